//! Balances and details, recomputed for any set of writes.
//!
//! A set holds a prefix of each origin's writes. So with a running total for each account and
//! origin, a balance is one look-up per origin, however long the history is.

use std::collections::{BTreeMap, HashMap};

use super::lookup::SearchHint;
use super::record::{Record, Write};
use crate::bank::{Money, Operation, Text};
use crate::causal::{Origin, VersionVector, WriteId};

pub(super) struct Ledger<'a> {
    accounts: HashMap<&'a str, Account<'a>>,
    /// The first and last id of each unbroken stretch of known writes, in order.
    known: Vec<(WriteId, WriteId)>,
}

#[derive(Default)]
struct Account<'a> {
    /// What each origin had added to the balance, up to and with each write.
    totals: Column<Money>,
    debits: Column<&'a Write>,
    details: BTreeMap<&'a Text, Column<&'a Write>>,
}

/// Something about each of some writes, by origin.
struct Column<T>(Vec<Lane<T>>);

struct Lane<T> {
    origin: Origin,
    /// By sequence.
    entries: Vec<(u64, T)>,
    hint: SearchHint,
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Column<T> {
    /// Adds an entry, made from the origin's previous one. Ids must come in order.
    fn push(&mut self, id: WriteId, value: impl FnOnce(Option<T>) -> T) {
        match self.0.last_mut().filter(|lane| lane.origin == id.origin) {
            Some(Lane { entries, .. }) => {
                entries.push((id.sequence, value(entries.last().map(|last| last.1))));
            }
            None => self.0.push(Lane {
                origin: id.origin,
                entries: vec![(id.sequence, value(None))],
                hint: SearchHint::default(),
            }),
        }
    }

    /// For each origin, the last entry that is in the set.
    fn latest(&self, set: &VersionVector) -> impl Iterator<Item = T> {
        set.iter().filter_map(|head| {
            let lane =
                &self.0[self.0.binary_search_by_key(&head.origin, |lane| lane.origin).ok()?];
            let end = lane.hint.partition_point(&lane.entries, |entry| entry.0 <= head.sequence);
            Some(lane.entries[..end].last()?.1)
        })
    }
}

impl Account<'_> {
    fn add(&mut self, id: WriteId, money: Money) {
        self.totals.push(id, |total| total.unwrap_or_default() + money);
    }
}

impl<'a> Ledger<'a> {
    pub fn new(record: &'a Record) -> Self {
        let mut writes: Vec<_> = record.writes.iter().map(|write| (write.id, write)).collect();
        writes.sort_by_key(|(id, _)| *id);
        let mut accounts = HashMap::<_, Account>::new();
        let mut known: Vec<(WriteId, WriteId)> = Vec::new();
        for (id, write) in writes.into_iter().filter(|(id, _)| id.sequence > 0) {
            match known.last_mut() {
                Some((_, last)) if *last == previous(id) => *last = id,
                _ => known.push((id, id)),
            }
            let operation = &record.operations[write.operation];
            // The checker nets the legs for itself.
            for leg in operation.legs() {
                let sides = [leg.debit().map(|(name, money)| (name, -money)), leg.credit()];
                for (name, money) in sides.into_iter().flatten() {
                    let account = accounts.entry(name.as_str()).or_default();
                    account.add(id, money);
                    if money < Money::ZERO {
                        account.debits.push(id, |_| write);
                    }
                }
            }
            if let Operation::Set { account, key, .. } = operation {
                let account = accounts.entry(account.as_str()).or_default();
                account.details.entry(key).or_default().push(id, |_| write);
            }
        }
        Self { accounts, known }
    }

    /// For each origin, the last write of the set whose operation the history does not tell. Two
    /// sets with the same result lack the very same writes.
    pub fn untold(&self, set: &VersionVector) -> VersionVector {
        let last_untold = |head: WriteId| match self
            .known
            .get(self.known.partition_point(|(_, last)| *last < head))
        {
            Some((first, _)) if *first <= head => previous(*first),
            _ => head,
        };
        set.iter().map(last_untold).collect()
    }

    /// What the known writes of the set add to an account.
    pub fn change(&self, account: &str, set: &VersionVector) -> Money {
        self.accounts.get(account).map_or(Money::ZERO, |account| account.totals.latest(set).sum())
    }

    /// Each origin's last write in the set that takes money from the account.
    pub fn last_debits(&self, account: &str, set: &VersionVector) -> Vec<&'a Write> {
        self.accounts.get(account).iter().flat_map(|account| account.debits.latest(set)).collect()
    }

    /// Each origin's last write in the set to this detail.
    pub fn last_writers(&self, account: &str, key: &Text, set: &VersionVector) -> Vec<&'a Write> {
        let column = self.accounts.get(account).and_then(|account| account.details.get(key));
        column.iter().flat_map(|column| column.latest(set)).collect()
    }

    /// The accounts that any write touches, in order.
    pub fn accounts(&self) -> Vec<&'a str> {
        let mut names: Vec<_> = self.accounts.keys().copied().collect();
        names.sort_unstable();
        names
    }

    /// The details of an account that any write sets, in order.
    pub fn keys(&self, account: &str) -> Vec<&'a Text> {
        self.accounts
            .get(account)
            .iter()
            .flat_map(|account| account.details.keys())
            .copied()
            .collect()
    }
}

/// The write that the same origin took just before. Sequence 0 is in every set.
pub(super) fn previous(id: WriteId) -> WriteId {
    WriteId { sequence: id.sequence.saturating_sub(1), ..id }
}
