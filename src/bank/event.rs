//! What happened in a run. The log, the history, the checker and the pictures all read these.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::roster::Stage;
use super::{Answer, BankConfig, BranchId, CustomerId, Money, Operation, Text, Time, Withdrawals};
use crate::causal::{Guarantees, Origin, VersionVector, WriteId};

/// An event and when it happened: one line of a history.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "HistoryLine<Event, Box<Event>>")]
pub(crate) struct Timed {
    pub at: Time,
    pub event: Event,
}

/// A reader refuses an event that it does not know, but passes over a field. So a kind of event that
/// version 0.1 lacks is written as the `detail` of a note.
#[derive(Serialize, Deserialize)]
struct HistoryLine<E, D> {
    at: Time,
    event: E,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<D>,
}

impl Serialize for Timed {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { at, event } = self;
        let note = match event {
            Event::Message { via, to, lost, .. } => {
                let fate = if *lost { "Miss" } else { "Receive" };
                let text = format!("{fate} a message from Branch({})", via.from);
                Some(Event::Note { branch: *to, warning: false, text })
            }
            Event::Rose { origin, stage } => {
                let text = stage.announcement().into();
                Some(Event::Note { branch: (*origin).into(), warning: false, text })
            }
            _ => None,
        };
        let detail = note.is_some().then_some(event);
        HistoryLine { at: *at, event: note.as_ref().unwrap_or(event), detail }.serialize(serializer)
    }
}

impl From<HistoryLine<Event, Box<Event>>> for Timed {
    fn from(HistoryLine { at, event, detail }: HistoryLine<Event, Box<Event>>) -> Self {
        Self { at, event: detail.map_or(event, |detail| *detail) }
    }
}

impl Timed {
    /// The event with which a process begins to record.
    pub fn began(config: &BankConfig, utc_offset: i32, at: Time) -> Self {
        let branches = config.branches.iter().copied().collect();
        Self {
            at,
            event: Event::Began {
                format: HISTORY_FORMAT,
                branches,
                opening: config.opening,
                utc_offset,
                setup: None,
            },
        }
    }

    /// The same for the launcher, which knows how the whole run is set.
    pub fn with_setup(mut self, known: Setup) -> Self {
        if let Event::Began { setup, .. } = &mut self.event {
            *setup = Some(Box::new(known));
        }
        self
    }
}

/// Something that a customer, a branch or the launcher did.
///
/// A branch's events come out after the state that they tell of is stored, and before any message
/// that reveals it is sent. So a branch that is killed may have stored more than its events say,
/// and its next [`Event::Started`] shows how much.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Event {
    /// A process begins to record. Several that share a history each write one.
    Began {
        format: u32,
        branches: Vec<BranchId>,
        opening: Money,
        /// Seconds east of UTC, for showing times as the log did.
        utc_offset: i32,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        setup: Option<Box<Setup>>,
    },
    /// A branch starts, empty or with what its disk held. `balance` is the shared account's.
    Started { origin: Origin, applied: VersionVector, set: SetView, balance: Money },
    /// A customer sends one try of an operation.
    Sent {
        attempt: Attempt,
        branch: BranchId,
        operation: Operation,
        write_set: SetView,
        /// Given where it holds more than the write set.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        read_set: Option<SetView>,
        /// The id that the input file gives the event.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<u64>,
    },
    /// A branch answers a try. If the answer holds a write that is not `repeated`, the branch has
    /// just taken and applied it.
    Served {
        origin: Origin,
        /// Absent for a client that does not say who it is.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        attempt: Option<Attempt>,
        operation: Operation,
        /// The branch's writes before the operation.
        set: SetView,
        outcome: Outcome,
        /// The guarantees that would have made the branch wait, had the session asked for them.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        waived: Option<Guarantees>,
        /// How many branches must store a write before it is acknowledged, if more than one.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        copies: Option<usize>,
    },
    /// A customer gets the reply to a try.
    Received {
        attempt: Attempt,
        branch: BranchId,
        outcome: Outcome,
        /// With an answer: the writes that the branch says it reflects, a new write included.
        /// Absent from a branch that speaks only the course project's fields.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reflects: Option<VersionVector>,
        /// The session's write set, where the answer moved it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        write_set: Option<SetView>,
    },
    /// A try got no reply. It may have arrived all the same.
    Unanswered { attempt: Attempt, branch: BranchId, cause: String },
    /// A customer sleeps before its next try.
    Slept { customer: CustomerId, micros: u64 },
    /// A customer stops trying. `unknown`: the operation is a write that may have been applied.
    GaveUp { customer: CustomerId, step: u64, unknown: bool, reason: String },
    /// A peer's write arrives before its causes, and waits.
    HeldBack { origin: Origin, write: WriteId, number: u64, via: Hop },
    /// A branch applies a peer's write. `set` and the `balance` of its account are as of after it.
    Applied {
        origin: Origin,
        write: WriteId,
        number: u64,
        operation: Operation,
        /// Absent if the write had been held back.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        via: Option<Hop>,
        set: SetView,
        balance: Money,
    },
    /// A branch merges a peer's state, and now has `applied`. `balance` is the shared account's.
    Merged { origin: Origin, via: Hop, applied: VersionVector, set: SetView, balance: Money },
    /// A branch gives spending rights to a peer.
    Granted { origin: Origin, to: BranchId, account: Text, money: Money },
    /// A branch has joined the bank, has begun to hand over its rights, or has left.
    Rose { origin: Origin, stage: Stage },
    /// A message about rights arrives, or the simulator loses one, or a propagation.
    Message { via: Hop, to: BranchId, content: Content, lost: bool },
    /// A branch has something to say: a warning, or detail for the verbose log.
    Note { branch: BranchId, warning: bool, text: String },
    /// A fault is staged. It is recorded when the customers start, ahead of its time.
    Fault {
        kind: FaultKind,
        /// The sides of a partition. For other faults, one group of the branches concerned.
        groups: Vec<Vec<BranchId>>,
        from: Time,
        until: Option<Time>,
        text: String,
    },
    /// The state of a branch that ends cleanly.
    Final { origin: Origin, applied: VersionVector, accounts: BTreeMap<Text, AccountView> },
    /// The result that the run printed.
    Result(Box<serde_json::Value>),
}

/// The version of the history format, as [`Event::Began`] gives it.
pub(crate) const HISTORY_FORMAT: u32 = 1;

/// How a run was set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setup {
    /// Of the customer entries that choose none of their own.
    pub guarantees: Guarantees,
    /// The entries that choose others, up to [`Self::EXCEPTIONS`], and how many more do.
    pub exceptions: Vec<(CustomerId, Guarantees)>,
    pub more_exceptions: usize,
    pub withdrawals: Withdrawals,
    pub on_behind: String,
    pub copies: usize,
    pub delay_micros: u64,
    pub concurrent: bool,
    pub seed: u64,
    pub simulated: bool,
    /// The further settings that are not at their defaults, as an input file has them.
    #[serde(default, skip_serializing_if = "serde_json::Map::is_empty")]
    pub others: serde_json::Map<String, serde_json::Value>,
}

impl Setup {
    pub const EXCEPTIONS: usize = 100;
}

/// What a message between branches holds. Of several accounts, the first stands for all.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Content {
    Writes { first: WriteId, count: u64 },
    Want { account: Text, money: Money },
    Grant { account: Text },
    NoRights { account: Text },
}

/// One try of one operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub customer: CustomerId,
    /// The operation's place in the session, from 1. A batch has several under way at once.
    /// Step 1, try 1 of a customer that was further on begins a new session.
    pub step: u64,
    /// Which try this is, from 1.
    #[serde(rename = "try")]
    pub number: u32,
}

/// How a try ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Answered(Answer),
    /// `failed`: the branch does not cover the session yet.
    Behind,
    /// `failed` for another passing reason, such as rights that cannot be reached.
    Failed(String),
    /// The branch cannot ever serve this try.
    Error(String),
}

/// The message that brought something to a branch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hop {
    pub from: BranchId,
    /// On the sender's clock.
    pub sent: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FaultKind {
    Link,
    Partition,
    Crash,
    Wipe,
    /// Only its text says what it is.
    Other,
}

/// An account in a final state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AccountView {
    pub balance: Money,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<Text, Text>,
}

/// A set of writes as a log shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SetView {
    /// The writes numbered 1 to this, each made after the one before: `[0, 1, 2]`.
    Chain(u64),
    /// Some writes are concurrent, so numbers would not tell them apart: `{1:2, 2:1}`.
    Vector(VersionVector),
}

impl SetView {
    pub fn new(set: &VersionVector, forked: bool) -> Self {
        if forked && !set.is_empty() { Self::Vector(set.clone()) } else { Self::Chain(set.count()) }
    }

    /// The set as it was before the last `writes` of this origin.
    pub fn before(&self, origin: Origin, writes: u64) -> Self {
        match self {
            Self::Chain(last) => Self::Chain(last.saturating_sub(writes)),
            Self::Vector(set) => {
                Self::Vector(set.with(origin, set.get(origin).saturating_sub(writes)))
            }
        }
    }

    /// A branch's set after it takes `write`.
    pub fn after(&self, write: WriteId) -> Self {
        match self {
            Self::Chain(last) => Self::Chain(last.saturating_add(1)),
            Self::Vector(set) => Self::Vector(set.with(write.origin, write.sequence)),
        }
    }
}

impl fmt::Display for SetView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// The longest chain that is written out in full.
        const SPELT_OUT: u64 = 10;
        match self {
            Self::Chain(last) if *last > SPELT_OUT => write!(f, "[0..{last}]"),
            Self::Chain(last) => {
                f.write_str("[0")?;
                (1..=*last).try_for_each(|number| write!(f, ", {number}"))?;
                f.write_str("]")
            }
            Self::Vector(set) => set.fmt(f),
        }
    }
}

impl Event {
    pub fn slept(customer: CustomerId, span: Duration) -> Self {
        Self::Slept { customer, micros: (Time(0) + span).0 }
    }
}
