//! What the checker finds, and how it says so.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::bank::{CustomerId, Text, count};
use crate::causal::{Guarantee, Guarantees, WriteId};

/// Stories kept of each kind. A limit on all together would let one kind hide the others.
const KEPT_OF_A_KIND: usize = 20;

/// The judgement of a history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Verdict {
    /// The shortest story first. Every kind that occurred is here, up to a limit for each.
    pub violations: Vec<Violation>,
    /// How many violations there are, kept or not.
    pub total: u64,
    /// What could not be checked, and losses that break no promise.
    pub notes: Vec<String>,
    /// The guarantees that some operation was held to.
    pub guarantees: Guarantees,
    /// Operations, however many tries each took.
    pub operations: u64,
    /// Those of them whose outcome was held against something.
    pub judged: u64,
    /// Writes whose operation the history tells.
    pub writes: u64,
    /// Acknowledged writes that only wiped branches held.
    pub lost: u64,
}

impl Verdict {
    pub fn is_clean(&self) -> bool {
        self.violations.is_empty()
    }

    /// Whether it found nothing only because there was nothing that it could judge.
    pub fn is_unjudged(&self) -> bool {
        self.is_clean() && self.judged == 0
    }

    /// What was judged: `3 operations and 1 write`, or `2 of 3 operations and 1 write`.
    pub fn extent(&self) -> String {
        let (operations, writes) =
            (count(self.operations, "operation"), count(self.writes, "write"));
        if self.is_unjudged() && self.operations == 0 {
            "the history has no operations".into()
        } else if self.is_unjudged() {
            format!("the history tells too little of its {operations}")
        } else if self.judged < self.operations {
            format!("{} of {operations} and {writes}", self.judged)
        } else {
            format!("{operations} and {writes}")
        }
    }

    /// The guarantees that were checked, by name.
    pub fn guarantee_names(&self) -> String {
        let names: Vec<_> = self.guarantees.iter().map(Guarantee::name).collect();
        if names.is_empty() { "none".into() } else { names.join(", ") }
    }
}

/// The shortest story of each kind, or what was found to hold; then the notes. No final newline.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let extent = self.extent();
        if self.is_unjudged() {
            write!(f, "not judged: {extent}")?;
        } else if self.is_clean() {
            let names = self.guarantee_names();
            write!(f, "ok: no violation in {extent}\nguarantees checked: {names}")?;
        } else {
            write!(f, "failed: {} in {extent}", count(self.total, "violation"))?;
            let mut told = Vec::new();
            for violation in &self.violations {
                if !told.contains(&violation.kind) {
                    told.push(violation.kind);
                    write!(f, "\n{violation}")?;
                }
            }
            match self.total.saturating_sub(told.len() as u64) {
                0 => {}
                more => write!(f, "\nand {more} more of the same kind")?,
            }
        }
        self.notes.iter().try_for_each(|note| write!(f, "\nnote: {note}"))
    }
}

/// One thing that must not have happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Violation {
    pub kind: ViolationKind,
    /// One sentence on one line, without the kind.
    pub story: String,
    /// Where it happens: the index among the recorded events, from 0.
    pub event: usize,
    pub about: About,
}

/// What a violation's story names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct About {
    pub account: Option<Text>,
    pub writes: Vec<WriteId>,
    /// A customer, and the operation's place in its session.
    pub step: Option<(CustomerId, u64)>,
    /// The event of an earlier answer, to which a guarantee holds the step.
    pub earlier: Option<usize>,
}

impl About {
    pub(super) fn account(account: &str) -> Self {
        Self { account: Some(account.into()), ..Self::default() }
    }

    pub(super) fn writes(writes: impl IntoIterator<Item = WriteId>) -> Self {
        Self { writes: writes.into_iter().collect(), ..Self::default() }
    }
}

impl Violation {
    fn order(&self) -> (usize, usize) {
        (self.story.len(), self.event)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.story)
    }
}

/// Which promise is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum ViolationKind {
    /// A session was served without a write that it was owed.
    Guarantee(Guarantee),
    /// A branch showed a negative balance.
    Overdraft,
    /// A balance does not follow from the writes that it reflects.
    WrongBalance,
    /// A statement does not add up, or is not what its branch applied.
    WrongStatement,
    /// A detail is not the last one written.
    WrongDetail,
    /// A write was refused without cause, taken though it had to be refused, or applied though the
    /// customer was told that it had failed.
    WrongRefusal,
    /// A branch no longer has a write, or never stored one that it acknowledged.
    LostWrite,
    /// A write was acknowledged before as many branches had stored it as were promised.
    TooFewCopies,
    /// A branch applied a write twice, or one step became two writes.
    DoubledWrite,
    /// A branch applied a write before one of its causes.
    CausalOrder,
    /// One write id names two writes.
    ReusedId,
    /// The branches end in different states, or a reply or final state contradicts its branch.
    Disagreement,
}

impl fmt::Display for ViolationKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Guarantee(guarantee) => guarantee.name(),
            Self::Overdraft => "overdraft",
            Self::WrongBalance => "wrong balance",
            Self::WrongStatement => "wrong statement",
            Self::WrongDetail => "wrong detail",
            Self::WrongRefusal => "wrong refusal",
            Self::LostWrite => "lost write",
            Self::TooFewCopies => "too few copies",
            Self::DoubledWrite => "doubled write",
            Self::CausalOrder => "causal order",
            Self::ReusedId => "reused write id",
            Self::Disagreement => "disagreement",
        })
    }
}

/// Something that the history tells too little to judge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Gap {
    Balance,
    Detail,
    Refusal,
    Causes,
    Copies,
    NoSet,
    NoServed,
    NoRequest,
    NoCustomer,
    NoTaking,
    NoBeginning,
    OnlyBalance,
    Search,
}

impl Gap {
    fn note(self, times: u64) -> String {
        let (what, noun, why) = match self {
            Self::Balance => (
                "could not recompute",
                "balance",
                "the history lacks the opening balance or some writes, so balances that rest on \
                 the same missing ones were only compared with each other",
            ),
            Self::Detail => ("could not recompute", "detail", "the history lacks some writes"),
            Self::Refusal => {
                ("could not check", "refusal", "the history does not show how full the bank was")
            }
            Self::Causes => (
                "could not check the causes of",
                "write",
                "there is no record of the taking, nor of who asked and how often",
            ),
            Self::Copies => {
                ("could not count the copies of", "write", "some branches' events are absent")
            }
            Self::NoSet => (
                "could not check the guarantees, balance or fate of",
                "operation",
                "neither the reply nor the branch says which writes were reflected",
            ),
            Self::NoServed => (
                "took on trust the writes reflected by",
                "answer",
                "the branch's own events are absent",
            ),
            Self::NoRequest => ("could not check", "answer", "the request is not recorded"),
            Self::NoCustomer => (
                "could not check guarantees or retries for",
                "operation",
                "the client's own events are absent",
            ),
            Self::NoTaking => (
                "could not check the guarantees of",
                "repeated answer",
                "there is no record of the try that was served first",
            ),
            Self::NoBeginning => (
                "could not check all that was owed to",
                "session",
                "the earlier steps are not recorded, or not told apart from another session's",
            ),
            Self::OnlyBalance => (
                "had only the balance of",
                "answer",
                "the history is taken to hold every write since the bank opened",
            ),
            Self::Search => (
                "could not judge",
                "answer",
                "the search for writes that explain it gave no verdict",
            ),
        };
        format!("{what} {}: {why}", count(times, noun))
    }
}

/// Violations and notes as they are found.
#[derive(Default)]
pub(super) struct Findings {
    pub keeps_all: bool,
    kept: BTreeMap<ViolationKind, Vec<Violation>>,
    total: u64,
    checked: BTreeSet<Guarantee>,
    gaps: BTreeMap<Gap, u64>,
    notes: Vec<String>,
}

impl Findings {
    pub fn violation(&mut self, kind: ViolationKind, event: usize, story: String, about: About) {
        self.total += 1;
        let violation = Violation { kind, story, event, about };
        let kept = self.kept.entry(kind).or_default();
        let at = kept.partition_point(|other| other.order() <= violation.order());
        kept.insert(at, violation);
        if !self.keeps_all {
            kept.truncate(KEPT_OF_A_KIND);
        }
    }

    /// Notes that the history tells enough to hold an operation to this guarantee.
    pub fn checked(&mut self, guarantee: Guarantee) {
        self.checked.insert(guarantee);
    }

    pub fn gap(&mut self, gap: Gap) {
        self.gaps(gap, 1);
    }

    pub fn gaps(&mut self, gap: Gap, times: u64) {
        if times > 0 {
            *self.gaps.entry(gap).or_default() += times;
        }
    }

    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// The verdict by the guarantees that were `asked` for, with its counts still at zero.
    pub fn into_verdict(self, asked: Guarantees) -> Verdict {
        let Self { kept, total, checked, gaps, mut notes, .. } = self;
        let guarantees = asked.iter().filter(|guarantee| checked.contains(guarantee));
        let guarantees = guarantees.fold(Guarantees::NONE, Guarantees::with);
        let mut violations: Vec<_> = kept.into_values().flatten().collect();
        violations.sort_by_key(Violation::order);
        notes.extend(gaps.into_iter().map(|(gap, times)| gap.note(times)));
        Verdict {
            violations,
            total,
            notes,
            guarantees,
            operations: 0,
            judged: 0,
            writes: 0,
            lost: 0,
        }
    }
}
