//! What happened to an account, in the order in which one branch applied it.
//!
//! A row and an index entry for each write would cost more than the rest of the bank. Instead each
//! stored payment points to its account's previous one, and a statement walks back along them. Each
//! also has the balance after it, so a gap shows how much a merged state brought in.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::state::{Change, Entry, Gaps, Ledger, Place, Posting};
use super::{Holder, Money, Operation, Time};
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
    /// The payment's id. A private certificate is shown only its own.
    pub payment_id: Option<String>,
    pub(crate) holder: Holder,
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
    pub(crate) until: Option<Time>,
}

impl Period {
    /// All that the branch keeps.
    pub const ALL: Self = Self { last: None, since: Time(0), until: None };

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

    /// Only the payments that the branch applied before then. The statement ends with the balance
    /// after the last of them. If the branch no longer keeps that far back, it ends with the
    /// earliest balance that the branch knows.
    pub fn until(self, time: SystemTime) -> Self {
        let until = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { until: Some(Time(0) + until), ..self }
    }
}

/// A walk back along an account's payments, each of which names the one before. Those that were
/// filled into a gap name none, and are looked for on the way from one of the others to the next.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Walk {
    /// The next payment, and the balance that the lines still to come must add up to.
    place: Place,
    balance: Money,
    /// What is left of the period.
    last: Option<u64>,
    since: Time,
    /// Until the walk has come back to the period.
    until: Option<Time>,
    /// The places, from the first up to the second, that may have been filled in and are not passed.
    filled: (Place, Place),
}

/// What a walk needs next.
#[derive(Clone, Debug)]
pub(crate) enum Wanted {
    /// The write at this place.
    At(Place),
    /// The account's last payment among the writes that were filled in at these places.
    Among(Range<Place>),
}

impl Walk {
    pub fn begin(ledger: &Ledger, gaps: &Gaps, account: &str, period: Period) -> Self {
        let (Period { last, since, until }, filled) = (period, gaps.filled());
        Self {
            place: ledger.last_payment(account),
            balance: ledger.balance(account),
            last,
            since,
            until,
            filled: (filled.start, filled.end),
        }
    }

    /// What [`Self::step`] needs next, if it needs anything.
    pub fn wanted(&self) -> Option<Wanted> {
        let filled = self.filled.0.max(self.place + 1)..self.filled.1;
        match self.place {
            _ if self.last == Some(0) && self.until.is_none() => None,
            _ if !filled.is_empty() => Some(Wanted::Among(filled)),
            0 => None,
            place => Some(Wanted::At(place)),
        }
    }

    /// Leaves behind what was filled in at this place and later.
    pub fn pass(self, place: Place) -> Self {
        Self { filled: (self.filled.0, self.filled.1.min(place)), ..self }
    }

    /// Adds the lines for the wanted write, latest first. If it is not `found`, or lies before the
    /// period, the rest is brought forward and the walk is over.
    pub fn step(
        self,
        account: &str,
        found: Option<(&Write<Change>, &Entry)>,
        lines: &mut Vec<StatementLine>,
    ) -> Option<Self> {
        let in_period = found.filter(|(write, entry)| {
            entry.applied.max(write.payload.time) >= self.since
                || self.until.is_some_and(|until| entry.applied >= until)
        });
        let is_filled = found.is_some_and(|(_, entry)| entry.place > self.place);
        let posting = |(write, entry)| match is_filled {
            true => Some(Posting { balance: self.balance, previous: self.place }),
            false => posting(account, write, entry),
        };
        let Some(((write, entry), posting)) =
            in_period.and_then(|found| Some((found, posting(found)?)))
        else {
            // What the branch did while it was cut off stands before the gap, and may be later.
            if is_filled {
                return Some(self.pass(0));
            }
            lines.extend(brought_forward(Money::ZERO, self.balance));
            return None;
        };
        if self.last == Some(0) && self.until.is_some_and(|until| entry.applied < until) {
            return Some(Self { until: None, ..self });
        }
        // Only a merge changes a balance between two payments.
        lines.extend(brought_forward(posting.balance, self.balance));
        let legs = write.payload.operation.legs().iter();
        let mut own: Vec<_> = legs.filter_map(|leg| line(account, (write, entry), leg)).collect();
        // What comes in goes first, so that no line shows a debt that never was.
        own.sort_by_key(|line| line.change < Money::ZERO);
        let mut balance = posting.balance;
        for line in own.into_iter().rev() {
            let after = balance;
            balance = after - line.change;
            lines.push(StatementLine { balance: after, ..line });
        }
        // Once a payment is in the period, so are those before it, even if the clock was set back.
        if self.until.is_some_and(|until| entry.applied >= until) {
            lines.clear();
            return Some(Self { place: posting.previous, balance, ..self.pass(entry.place) });
        }
        let last = self.last.map(|last| last.saturating_sub(1));
        Some(Self { place: posting.previous, balance, last, until: None, ..self.pass(entry.place) })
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
        payment_id: None,
        holder: Holder::default(),
    })
}

/// What a write did to an account, if it is a payment of that account.
fn posting(account: &str, write: &Write<Change>, entry: &Entry) -> Option<Posting> {
    let (operation, postings) = (&write.payload.operation, &entry.postings);
    let at = operation.changes().position(|(changed, _)| changed == account)?;
    match operation.debit() {
        _ if operation.has_legs() => postings.netted.get(at).copied(),
        Some(_) if at == 0 => Some(postings.debit),
        _ => Some(postings.credit),
    }
}

/// The line of one leg, as yet without its balance, if the leg touches this account.
fn line(
    account: &str,
    (write, entry): (&Write<Change>, &Entry),
    leg: &Operation,
) -> Option<StatementLine> {
    let (alone, change, other) = match (leg.debit(), leg.credit()) {
        (Some((from, money)), to) if from == account => (LineKind::Withdraw, -money, to),
        (from, Some((to, money))) if to == account => (LineKind::Deposit, money, from),
        _ => return None,
    };
    let id = write.payload.operation.payment_id();
    Some(StatementLine {
        payment_id: id.map(|id| id.text().as_str().into()),
        holder: id.map(|id| id.holder()).unwrap_or_default(),
        kind: if other.is_some() { LineKind::Transfer } else { alone },
        change,
        balance: Money::ZERO,
        other_account: other.map(|(name, _)| name.as_str().into()),
        write: Some(entry.former.unwrap_or(write.id)),
        time: time_of_day(write.payload.time),
        reference: leg.reference().map(|text| text.as_str().into()),
    })
}

/// The time of a write, if it has one.
pub(crate) fn time_of_day(time: Time) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(time.0)).filter(|_| time.0 > 0)
}
