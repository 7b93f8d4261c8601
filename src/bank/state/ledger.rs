//! The accounts: what the applied writes add up to.
//!
//! An account keeps one total per origin, and each detail keeps the rank of its write. So two
//! ledgers can be merged without the writes that made them: for each origin take the side that has
//! applied more of it, and for each detail the higher rank.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::bank::{AccountView, Money, Operation, Refusal, SHARED, Text, limits};
use crate::causal::{Origin, Rank};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ledger {
    accounts: BTreeMap<Text, Account>,
    /// The number of details in all accounts.
    details: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Account {
    balance: Money,
    /// What each origin has paid in, less what it has paid out. Sorted by origin.
    totals: Vec<(Origin, Money)>,
    details: BTreeMap<Text, (Rank, Text)>,
}

impl Account {
    fn find(&self, origin: Origin) -> Result<usize, usize> {
        self.totals.binary_search_by_key(&origin, |(origin, _)| *origin)
    }

    fn total(&self, origin: Origin) -> Money {
        self.find(origin).map_or(Money::ZERO, |at| self.totals[at].1)
    }

    fn add(&mut self, origin: Origin, money: Money) {
        self.balance += money;
        match self.find(origin) {
            Ok(at) => self.totals[at].1 += money,
            Err(at) => self.totals.insert(at, (origin, money)),
        }
    }

    /// Last writer wins. Returns whether the key is new.
    fn set(&mut self, key: &Text, rank: Rank, value: &Text) -> bool {
        let held = self.details.get(key).map(|(rank, _)| *rank);
        if held < Some(rank) {
            self.details.insert(key.clone(), (rank, value.clone()));
        }
        held.is_none()
    }
}

impl Ledger {
    pub fn new(opening: Money) -> Self {
        let shared = Account { balance: opening, ..Account::default() };
        Self { accounts: BTreeMap::from([(SHARED, shared)]), details: 0 }
    }

    pub fn balance(&self, account: &str) -> Money {
        self.accounts.get(account).map_or(Money::ZERO, |account| account.balance)
    }

    /// What `origin` has paid into the account, less what it has paid out.
    pub fn total(&self, account: &str, origin: Origin) -> Money {
        self.accounts.get(account).map_or(Money::ZERO, |account| account.total(origin))
    }

    pub fn detail(&self, account: &str, key: &str) -> Option<&Text> {
        self.accounts.get(account)?.details.get(key).map(|(_, value)| value)
    }

    /// The number of accounts and details.
    pub fn items(&self) -> usize {
        self.accounts.len() + self.details
    }

    /// Why a branch with this ledger must not take the write. A peer's write is never refused.
    pub fn refusal(&self, write: &Operation) -> Option<Refusal> {
        let opens = |account: &Text| !self.accounts.contains_key(account);
        let adds_item = || {
            opens(write.account())
                || write.to().is_some_and(opens)
                || write.key().is_some_and(|key| self.detail(write.account(), key).is_none())
        };
        if write.debit().is_some_and(|(account, money)| self.balance(account) < money) {
            Some(Refusal::InsufficientFunds)
        } else if write
            .credit()
            .is_some_and(|(account, money)| self.balance(account) + money > Money::MAX)
        {
            Some(Refusal::Overflow)
        } else if self.items() >= limits::LEDGER_ITEMS && adds_item() {
            Some(Refusal::Full)
        } else {
            None
        }
    }

    pub fn apply(&mut self, write: &Operation, rank: Rank) {
        if let Some((account, money)) = write.debit() {
            self.open(account).add(rank.origin, -money);
        }
        if let Some((account, money)) = write.credit() {
            self.open(account).add(rank.origin, money);
        }
        if let Operation::Set { account, key, value } = write {
            self.details += usize::from(self.open(account).set(key, rank, value));
        }
    }

    /// Takes from `theirs` the totals of the origins where it is ahead, and the later details.
    pub fn merge(&mut self, theirs: &Self, is_ahead: impl Fn(Origin) -> bool) {
        for (name, theirs) in &theirs.accounts {
            let ours = self.accounts.entry(name.clone()).or_default();
            for (origin, total) in theirs.totals.iter().filter(|(origin, _)| is_ahead(*origin)) {
                ours.add(*origin, *total - ours.total(*origin));
            }
            for (key, (rank, value)) in &theirs.details {
                self.details += usize::from(ours.set(key, *rank, value));
            }
        }
    }

    /// Each account's balance without the totals of the origins that are `left_out`.
    pub fn balances_without(
        &self,
        left_out: impl Fn(Origin) -> bool,
    ) -> impl Iterator<Item = (&Text, Money)> {
        self.accounts.iter().map(move |(name, account)| {
            let totals = account.totals.iter().filter(|(origin, _)| left_out(*origin));
            (name, account.balance - totals.map(|(_, total)| *total).sum())
        })
    }

    pub fn view(&self) -> BTreeMap<Text, AccountView> {
        let view = |account: &Account| AccountView {
            balance: account.balance,
            details: account
                .details
                .iter()
                .map(|(key, (_, value))| (key.clone(), value.clone()))
                .collect(),
        };
        self.accounts.iter().map(|(name, account)| (name.clone(), view(account))).collect()
    }

    fn open(&mut self, account: &Text) -> &mut Account {
        self.accounts.entry(account.clone()).or_default()
    }
}
