//! What happened to an account, in the order in which one branch applied it.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::state::{Change, Entry, Ledger, Place};
use super::{Money, Time};
use crate::causal::{Write, WriteId};

/// One change to an account's balance. The lines of a statement add up from 0.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StatementLine {
    /// What kind of change it is.
    pub kind: LineKind,
    /// The amount, which is negative if money left the account.
    pub change: Money,
    /// The balance after it.
    pub balance: Money,
    /// The other account of a transfer.
    pub other_account: Option<String>,
    /// The write, unless the line is brought forward. Its origin is the branch that took it.
    pub write: Option<WriteId>,
    /// When that branch took it, by its own clock. Version 0.1 kept no times.
    pub time: Option<SystemTime>,
    /// The words that the customer gave the write.
    pub reference: Option<String>,
}

/// What a [`StatementLine`] stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LineKind {
    /// The sum of what has no lines of its own: the opening balance, and writes that were not asked
    /// for, are not kept, or came in a peer's state.
    BroughtForward,
    /// Money was paid in.
    Deposit,
    /// Money was taken out.
    Withdraw,
    /// Money came from, or went to, the other account.
    Transfer,
}

/// Each kind with its name on the wire and in the output.
pub(crate) const LINE_KINDS: [(LineKind, &str); 4] = [
    (LineKind::BroughtForward, "brought_forward"),
    (LineKind::Deposit, "deposit"),
    (LineKind::Withdraw, "withdraw"),
    (LineKind::Transfer, "transfer"),
];

impl LineKind {
    pub(crate) fn name(self) -> &'static str {
        LINE_KINDS.iter().find(|(kind, _)| *kind == self).expect("each kind is listed").1
    }
}

/// Which payments a statement lists. The earlier ones are brought forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Period {
    pub(crate) last: Option<u64>,
    pub(crate) since: Time,
}

impl Period {
    /// All that the branch keeps.
    pub const ALL: Self = Self { last: None, since: Time(0) };

    /// Only the latest so many payments.
    pub fn last(self, payments: u64) -> Self {
        Self { last: Some(payments), ..self }
    }

    /// Only the payments that the branch has applied since then. One that it heard of late may have
    /// been taken earlier.
    pub fn since(self, time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { since: Time(0) + since, ..self }
    }
}

/// A walk back along an account's payments, each of which names the one before.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Walk {
    /// The next payment, and the balance that the lines still to come must add up to.
    place: Place,
    balance: Money,
    /// What is left of the period.
    last: Option<u64>,
    since: Time,
}

impl Walk {
    pub fn begin(ledger: &Ledger, account: &str, Period { last, since }: Period) -> Self {
        Self { place: ledger.last_payment(account), balance: ledger.balance(account), last, since }
    }

    /// The place of the write that [`Self::step`] needs next, if it needs one.
    pub fn wanted(&self) -> Option<Place> {
        (self.place > 0 && self.last != Some(0)).then_some(self.place)
    }

    /// Adds the lines for the wanted write, latest first. If it is not `found`, or lies before the
    /// period, the rest is brought forward and the walk is over.
    pub fn step(
        self,
        account: &str,
        found: Option<(&Write<Change>, &Entry)>,
        lines: &mut Vec<StatementLine>,
    ) -> Option<Self> {
        let in_period =
            found.filter(|(write, entry)| entry.applied.max(write.payload.time) >= self.since);
        let Some((line, previous)) =
            in_period.and_then(|(write, entry)| line(account, write, entry))
        else {
            lines.extend(brought_forward(Money::ZERO, self.balance));
            return None;
        };
        // Only a merge changes a balance between two payments.
        lines.extend(brought_forward(line.balance, self.balance));
        let last = self.last.map(|last| last.saturating_sub(1));
        let next = Self { place: previous, balance: line.balance - line.change, last, ..self };
        lines.push(line);
        Some(next)
    }
}

fn brought_forward(before: Money, balance: Money) -> Option<StatementLine> {
    (before != balance).then_some(StatementLine {
        kind: LineKind::BroughtForward,
        change: balance - before,
        balance,
        other_account: None,
        write: None,
        time: None,
        reference: None,
    })
}

/// A write's line and the account's payment before it, if the write is a payment of this account.
fn line(account: &str, write: &Write<Change>, entry: &Entry) -> Option<(StatementLine, Place)> {
    let Change { operation, time, .. } = &write.payload;
    let (alone, change, posting, other) = match (operation.debit(), operation.credit()) {
        (Some((from, money)), to) if from == account => {
            (LineKind::Withdraw, -money, entry.debit, to)
        }
        (from, Some((to, money))) if to == account => {
            (LineKind::Deposit, money, entry.credit, from)
        }
        _ => return None,
    };
    let line = StatementLine {
        kind: if other.is_some() { LineKind::Transfer } else { alone },
        change,
        balance: posting.balance,
        other_account: other.map(|(name, _)| name.as_str().into()),
        write: Some(write.id),
        time: time_of_day(*time),
        reference: operation.reference().map(|text| text.as_str().into()),
    };
    Some((line, posting.previous))
}

/// The time of a write, if it has one.
pub(crate) fn time_of_day(time: Time) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(time.0)).filter(|_| time.0 > 0)
}
