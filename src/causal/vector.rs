//! Names for writes, and sets of them.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserializer};
use serde::{Deserialize, Serialize, Serializer};

/// One life of a replica. A replica that starts with no state draws a new life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    /// Which replica this is.
    pub replica: u32,
    /// Tells the replica's lives apart. It says nothing about their order.
    pub life: u64,
}

impl Origin {
    /// The given life of the given replica.
    pub const fn new(replica: u32, life: u64) -> Self {
        Self { replica, life }
    }
}

/// The name of a write: the `sequence`-th that `origin` took, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId {
    /// Where the write was taken.
    pub origin: Origin,
    /// Its place among that origin's writes.
    pub sequence: u64,
}

/// A set of writes that holds, for each origin, its first so many.
///
/// Its size depends on the number of origins, not on the number of writes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct VersionVector {
    /// The last write of each origin, sorted by origin. No sequence is 0.
    heads: Vec<WriteId>,
    /// The sum of their sequences, which each write asks for.
    count: u64,
}

impl VersionVector {
    /// How many of `origin`'s writes the set holds.
    pub fn get(&self, origin: Origin) -> u64 {
        self.find(origin).map_or(0, |at| self.heads[at].sequence)
    }

    /// Whether the set holds this write.
    pub fn contains(&self, write: WriteId) -> bool {
        self.get(write.origin) >= write.sequence
    }

    /// Whether the set holds every write of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|write| self.contains(write))
    }

    /// Adds a write, and with it the earlier writes of its origin.
    pub fn insert(&mut self, write: WriteId) {
        let added = match self.find(write.origin) {
            Ok(at) if self.heads[at].sequence < write.sequence => {
                write.sequence - std::mem::replace(&mut self.heads[at], write).sequence
            }
            Err(at) if write.sequence > 0 => {
                self.heads.insert(at, write);
                write.sequence
            }
            _ => 0,
        };
        self.count = self.count.saturating_add(added);
    }

    /// Adds every write of `other`.
    pub fn merge(&mut self, other: &Self) {
        if self.is_empty() {
            self.heads.clone_from(&other.heads);
            self.count = other.count;
        } else {
            other.iter().for_each(|write| self.insert(write));
        }
    }

    /// The last write of each origin, in the order of the origins.
    pub fn iter(&self) -> impl Iterator<Item = WriteId> + '_ {
        self.heads.iter().copied()
    }

    /// The last write of each origin where this set goes further than `other`.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = WriteId> + 'a {
        self.iter().filter(|write| !other.contains(*write))
    }

    /// How many writes the set holds.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether the set holds no write.
    pub fn is_empty(&self) -> bool {
        self.heads.is_empty()
    }

    /// The writes that are in both sets.
    pub(crate) fn common(&self, other: &Self) -> Self {
        let in_both =
            |last: WriteId| WriteId { sequence: last.sequence.min(other.get(last.origin)), ..last };
        self.iter().map(in_both).collect()
    }

    /// The same set, but with exactly `sequence` writes of `origin`.
    pub(crate) fn with(&self, origin: Origin, sequence: u64) -> Self {
        let mut changed = self.clone();
        changed.remove(origin);
        changed.insert(WriteId { origin, sequence });
        changed
    }

    /// Takes out all writes of one origin.
    pub(crate) fn remove(&mut self, origin: Origin) {
        if let Ok(at) = self.find(origin) {
            let removed = self.heads.remove(at).sequence;
            self.count =
                if self.count == u64::MAX { sum(&self.heads) } else { self.count - removed };
        }
    }

    /// Takes out all writes.
    pub(crate) fn clear(&mut self) {
        self.heads.clear();
        self.count = 0;
    }

    fn from_heads(mut heads: Vec<WriteId>) -> Self {
        heads.retain(|write| write.sequence > 0);
        if !heads.is_sorted_by(|a, b| a.origin < b.origin) {
            heads.sort_unstable_by_key(|write| (write.origin, std::cmp::Reverse(write.sequence)));
            heads.dedup_by_key(|write| write.origin);
        }
        Self { count: sum(&heads), heads }
    }

    fn find(&self, origin: Origin) -> Result<usize, usize> {
        // Each write is looked up in several small sets, where a scan is quicker than halving.
        let scanned = self.heads.iter().take(4).position(|write| write.origin == origin);
        scanned.map_or_else(|| self.heads.binary_search_by_key(&origin, |write| write.origin), Ok)
    }
}

fn sum(heads: &[WriteId]) -> u64 {
    heads.iter().fold(0, |sum, write| sum.saturating_add(write.sequence))
}

impl FromIterator<WriteId> for VersionVector {
    fn from_iter<I: IntoIterator<Item = WriteId>>(writes: I) -> Self {
        Self::from_heads(writes.into_iter().collect())
    }
}

/// `2` for life 0 of replica 2, else the life follows in hexadecimal: `2.9f3c`.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.life {
            0 => write!(f, "{}", self.replica),
            life => write!(f, "{}.{life:x}", self.replica),
        }
    }
}

/// The origin and the sequence: `2.9f3c:5`.
impl fmt::Display for WriteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.origin, self.sequence)
    }
}

/// `{1:2, 2:1}`. Lives are spelt out only for a replica that appears more than once.
impl fmt::Display for VersionVector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        f.write_str("{")?;
        for lives in self.heads.chunk_by(|a, b| a.origin.replica == b.origin.replica) {
            for write in lives {
                match lives.len() {
                    1 => write!(f, "{separator}{}:{}", write.origin.replica, write.sequence)?,
                    _ => write!(f, "{separator}{write}")?,
                }
                separator = ", ";
            }
        }
        f.write_str("}")
    }
}

/// A name that is text in readable formats, such as JSON, and a pair of numbers in binary ones.
trait Name: Sized {
    const EXAMPLE: &str;
    fn parse(text: &str) -> Option<Self>;
}

impl Name for Origin {
    const EXAMPLE: &str = "an origin such as \"2.9f3c\"";

    fn parse(text: &str) -> Option<Self> {
        let (replica, life) = split(text, b'.').unwrap_or((text, "0"));
        Some(Self::new(replica.parse().ok()?, u64::from_str_radix(life, 16).ok()?))
    }
}

impl Name for WriteId {
    const EXAMPLE: &str = "a write id such as \"2.9f3c:5\"";

    fn parse(text: &str) -> Option<Self> {
        let (origin, sequence) = split(text, b':')?;
        Some(Self { origin: Origin::parse(origin)?, sequence: sequence.parse().ok()? })
    }
}

/// A history holds millions of names, and on text this short a plain loop beats `split_once`.
fn split(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == separator)?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

struct NameVisitor<T>(PhantomData<T>);

impl<T: Name> de::Visitor<'_> for NameVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXAMPLE)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        T::parse(text).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}

macro_rules! serde_as_name {
    ($name:ident { $first:ident, $second:ident }) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    (self.$first, self.$second).serialize(serializer)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    deserializer.deserialize_str(NameVisitor(PhantomData))
                } else {
                    let ($first, $second) = Deserialize::deserialize(deserializer)?;
                    Ok(Self { $first, $second })
                }
            }
        }
    };
}

serde_as_name!(Origin { replica, life });
serde_as_name!(WriteId { origin, sequence });

/// A list of each origin's last write: `["1:2", "2:1"]`.
impl Serialize for VersionVector {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.heads.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for VersionVector {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from_heads)
    }
}
