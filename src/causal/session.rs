//! A client's session and the four guarantees that it can ask for (Terry et al., 1994).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::VersionVector;

/// What a client does at a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It looks at the state.
    Read,
    /// It changes the state.
    Write,
}

/// One promise to a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Guarantee {
    /// A read reflects the session's earlier writes.
    ReadYourWrites,
    /// A read reflects all that the session's earlier reads did.
    MonotonicReads,
    /// A write is applied after the session's earlier writes.
    MonotonicWrites,
    /// A write is applied after all that the session's earlier reads reflected.
    WritesFollowReads,
}

impl Guarantee {
    /// The full name, such as `read-your-writes`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::ReadYourWrites => "read-your-writes",
            Self::MonotonicReads => "monotonic-reads",
            Self::MonotonicWrites => "monotonic-writes",
            Self::WritesFollowReads => "writes-follow-reads",
        }
    }

    const fn initials(self) -> &'static str {
        match self {
            Self::ReadYourWrites => "ryw",
            Self::MonotonicReads => "mr",
            Self::MonotonicWrites => "mw",
            Self::WritesFollowReads => "wfr",
        }
    }
}

impl fmt::Display for Guarantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A choice of guarantees, written as `all`, `none` or a list such as `ryw,monotonic-reads`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Guarantees(u8);

impl Guarantees {
    /// All four.
    pub const ALL: Self = Self(0b1111);
    /// None: any replica answers from what it has.
    pub const NONE: Self = Self(0);

    /// These and one more.
    #[must_use]
    pub const fn with(self, guarantee: Guarantee) -> Self {
        Self(self.0 | 1 << guarantee as u8)
    }

    /// These but one.
    #[must_use]
    pub const fn without(self, guarantee: Guarantee) -> Self {
        Self(self.0 & !(1 << guarantee as u8))
    }

    /// Whether this guarantee is among them.
    pub const fn contains(self, guarantee: Guarantee) -> bool {
        self.0 & 1 << guarantee as u8 != 0
    }

    /// Each guarantee among them.
    pub fn iter(self) -> impl Iterator<Item = Guarantee> {
        use Guarantee::*;
        [ReadYourWrites, MonotonicReads, MonotonicWrites, WritesFollowReads]
            .into_iter()
            .filter(move |guarantee| self.contains(*guarantee))
    }
}

impl Default for Guarantees {
    fn default() -> Self {
        Self::ALL
    }
}

/// A list of guarantees held a word that names none.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a guarantee: write a list of ryw, mr, mw and wfr, or just all or none")]
pub struct UnknownGuarantee(String);

impl FromStr for Guarantees {
    type Err = UnknownGuarantee;

    fn from_str(list: &str) -> Result<Self, Self::Err> {
        let plain = |word: &str| word.trim().to_lowercase().replace(['_', ' '], "-");
        // Textbooks differ on the plurals: `monotonic-write`, `write-follows-reads`.
        let singular = |name: &str| format!("{name}-").replace("s-", "-");
        match plain(list).as_str() {
            "all" => Ok(Self::ALL),
            "none" => Ok(Self::NONE),
            _ => list.split(',').try_fold(Self::NONE, |chosen, word| {
                let name = plain(word);
                Self::ALL
                    .iter()
                    .find(|known| {
                        name == known.initials() || singular(&name) == singular(known.name())
                    })
                    .map(|known| chosen.with(known))
                    .ok_or_else(|| UnknownGuarantee(word.trim().chars().take(40).collect()))
            }),
        }
    }
}

impl fmt::Display for Guarantees {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::ALL => f.write_str("all"),
            Self::NONE => f.write_str("none"),
            _ => f.write_str(&self.iter().map(Guarantee::initials).collect::<Vec<_>>().join(",")),
        }
    }
}

impl From<Guarantees> for String {
    fn from(guarantees: Guarantees) -> Self {
        guarantees.to_string()
    }
}

impl TryFrom<String> for Guarantees {
    type Error = UnknownGuarantee;

    fn try_from(list: String) -> Result<Self, Self::Error> {
        list.parse()
    }
}

/// What one client has written and read, and what it wants guaranteed.
///
/// The write set holds the session's writes together with their *causes*: all that a replica had
/// applied when it took them. That asks no more of a replica than the writes alone, because no
/// replica applies a write before its causes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub(crate) guarantees: Guarantees,
    pub(crate) write_set: VersionVector,
    pub(crate) read_set: VersionVector,
}

impl Session {
    /// A session that has done nothing yet.
    pub fn new(guarantees: Guarantees) -> Self {
        Self { guarantees, ..Self::default() }
    }

    /// The writes that a replica must have applied before it serves this access.
    pub fn required(&self, access: Access) -> VersionVector {
        let mut required = VersionVector::default();
        self.owed(access).for_each(|set| required.merge(set));
        required
    }

    /// Whether a replica that has applied these writes may serve this access.
    pub fn is_served_by(&self, applied: &VersionVector, access: Access) -> bool {
        self.owed(access).all(|set| applied.covers(set))
    }

    /// The sets that a replica must have applied before this access. This defines the guarantees:
    /// each one asks for one of the two sets, before one kind of access.
    fn owed(&self, access: Access) -> impl Iterator<Item = &VersionVector> {
        let (for_write_set, for_read_set) = match access {
            Access::Read => (Guarantee::ReadYourWrites, Guarantee::MonotonicReads),
            Access::Write => (Guarantee::MonotonicWrites, Guarantee::WritesFollowReads),
        };
        [(for_write_set, &self.write_set), (for_read_set, &self.read_set)]
            .into_iter()
            .filter(|(guarantee, _)| self.guarantees.contains(*guarantee))
            .map(|(_, set)| set)
    }

    /// Notes an access that was served. `applied` is what the replica held just after it.
    pub fn record(&mut self, access: Access, applied: &VersionVector) {
        match access {
            Access::Read => self.read_set.merge(applied),
            Access::Write => self.write_set.merge(applied),
        }
    }

    /// What the session wants guaranteed.
    pub fn guarantees(&self) -> Guarantees {
        self.guarantees
    }

    /// The session's writes, and the writes that they came after.
    pub fn write_set(&self) -> &VersionVector {
        &self.write_set
    }

    /// The writes that the session's reads reflected.
    pub fn read_set(&self) -> &VersionVector {
        &self.read_set
    }
}
