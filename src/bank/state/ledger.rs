//! The accounts: what the applied writes add up to.
//!
//! An account keeps one total per origin, and each detail keeps the rank of its write. So two
//! ledgers can be merged without the writes that made them: for each origin take the side that has
//! applied more of it, and for each detail the higher rank.
//!
//! That lets a branch trim its log by size alone, without waiting for a peer that is down.

use std::collections::BTreeMap;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::amounts::Amounts;
use super::ids::{IdCursor, IdPage, Ids};
use super::table::Table;
use crate::bank::likeness::look_alikes;
use crate::bank::{AccountView, Money, Operation, Refusal, SHARED, Text, limits};
use crate::causal::{Origin, Rank, WriteId};

/// About what a total or a rank takes up in a page.
const ENTRY_BYTES: usize = 24;

/// A write's place in one branch's own order: how many writes that had with it. 0 is no write.
pub(crate) type Place = u64;

/// What a payment did to one account. These link an account's payments, from the latest back.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Posting {
    /// The balance after it.
    pub balance: Money,
    /// The account's payment before it.
    pub previous: Place,
}

/// What a write did to its accounts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Postings {
    /// For the account that money left, and the one that it entered.
    pub debit: Posting,
    pub credit: Posting,
    /// In their place, for a payment with legs: one for each of its changes.
    pub netted: Box<[Posting]>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    accounts: Table<Account>,
    /// Their names, in order.
    names: OrdSet<Text>,
    all_money: Money,
    /// Each origin that has a total, with the sum of those. An account names it by its place here.
    origins: Vec<(Origin, Money)>,
    keys: BTreeMap<Origin, u32>,
    /// By account and key.
    details: OrdMap<(Text, Text), (Rank, Text)>,
    /// The bytes in all names, keys and values.
    bytes: usize,
    pub ids: Ids,
}

#[derive(Clone, Debug, Default)]
struct Account {
    balance: Money,
    /// What each origin has paid in, less what it has paid out.
    totals: Amounts<3>,
    last_payment: Place,
}

/// A part of a ledger that is small enough to store, send or merge in one step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Page {
    /// Each account with its totals.
    pub accounts: Vec<(Text, Vec<(Origin, Money)>)>,
    pub details: Vec<Detail>,
    /// That of each account. They mean nothing to another branch.
    #[serde(skip)]
    pub last_payments: Vec<Place>,
    /// A page of ids has nothing else, and is a kind of message of its own.
    #[serde(skip)]
    pub ids: Option<IdPage>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Detail {
    pub account: Text,
    pub key: Text,
    pub rank: Rank,
    pub value: Text,
}

/// Where a page begins. All accounts come first, then all details, and then all ids.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Cursor {
    Account(Text),
    Detail(Text, Text),
    /// In a download of a journal, which goes backwards from this place, and not into those writes.
    Journal {
        place: Place,
        after: Vec<WriteId>,
    },
    Ids(IdCursor),
}

impl Cursor {
    pub const START: Self = Self::Account(Text::new_inline(""));
}

impl Ledger {
    pub fn new(opening: Money) -> Self {
        let mut ledger = Self { all_money: opening, ..Self::default() };
        ledger.open(&SHARED).balance = opening;
        ledger
    }

    pub fn balance(&self, account: &str) -> Money {
        self.accounts.get(account).map_or(Money::ZERO, |account| account.balance)
    }

    pub fn preload<'a>(&self, accounts: impl Iterator<Item = &'a Text>) {
        self.accounts.preload(accounts, |it| (it.balance < Money::ZERO) | it.totals.touch());
    }

    pub fn last_payment(&self, account: &str) -> Place {
        self.accounts.get(account).map_or(0, |account| account.last_payment)
    }

    /// What `origin` has paid into the account, less what it has paid out.
    pub fn total(&self, account: &str, origin: Origin) -> Money {
        let found = self.accounts.get(account).zip(self.keys.get(&origin));
        found.map_or(Money::ZERO, |(account, key)| account.totals.get(*key))
    }

    /// The balances of all accounts together.
    pub fn all_money(&self) -> Money {
        self.all_money
    }

    /// The totals of one origin in all accounts together.
    pub fn paid_in_by(&self, origin: Origin) -> Money {
        self.keys.get(&origin).map_or(Money::ZERO, |key| self.origins[*key as usize].1)
    }

    pub fn detail(&self, account: &Text, key: &Text) -> Option<&Text> {
        self.details.get(&(account.clone(), key.clone())).map(|(_, value)| value)
    }

    /// The number of accounts and details.
    pub fn items(&self) -> usize {
        self.accounts.len() + self.details.len()
    }

    /// The bytes in all names, keys and values.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// How near it is to the nearer of its limits, from 0 to 1.
    pub fn fullness(&self) -> f64 {
        let share = |used: usize, most: usize| used as f64 / most as f64;
        share(self.items(), limits::LEDGER_ITEMS).max(share(self.bytes, limits::LEDGER_BYTES))
    }

    /// Why a branch with this ledger must not take the write. A peer's write is never refused.
    pub fn refusal(&self, write: &Operation) -> Option<Refusal> {
        let overflows = |(account, change): (&Text, Money)| {
            change > Money::ZERO && self.balance(account) + change > Money::MAX
        };
        if write.debits().any(|(account, money)| self.balance(account) < money) {
            Some(Refusal::InsufficientFunds)
        } else if write.changes().any(overflows) {
            Some(Refusal::Overflow)
        } else if (self.items() >= limits::LEDGER_ITEMS && self.adds_item(write))
            || (self.bytes >= limits::LEDGER_BYTES && self.adds_bytes(write))
        {
            Some(Refusal::Full)
        } else {
            None
        }
    }

    fn adds_item(&self, write: &Operation) -> bool {
        let opens = |account: &Text| self.accounts.get(account).is_none();
        opens(write.account())
            || write.changes().any(|(account, _)| opens(account))
            || write.key().is_some_and(|key| self.detail(write.account(), key).is_none())
    }

    fn adds_bytes(&self, write: &Operation) -> bool {
        let replaced = write.key().and_then(|key| self.detail(write.account(), key));
        self.adds_item(write) || write.value().map(Text::len) > replaced.map(Text::len)
    }

    pub fn apply(&mut self, write: &Operation, rank: Rank, place: Place) -> Postings {
        let mut post = |name, money| {
            let account = self.add(name, rank.origin, money);
            let previous = std::mem::replace(&mut account.last_payment, place);
            Posting { balance: account.balance, previous }
        };
        let debit = write.debit().map(|(account, money)| post(account, -money));
        let credit = write.credit().map(|(account, money)| post(account, money));
        let netted = match write.has_legs() {
            true => write.changes().map(|(account, money)| post(account, money)).collect(),
            false => Box::default(),
        };
        self.ids.insert(write);
        if let Operation::Set { account, key, value } = write {
            self.open(account);
            self.set(Detail {
                account: account.clone(),
                key: key.clone(),
                rank,
                value: value.clone(),
            });
        }
        Postings { debit: debit.unwrap_or_default(), credit: credit.unwrap_or_default(), netted }
    }

    pub fn set_last_payment(&mut self, account: &Text, place: Place) {
        self.open(account).last_payment = place;
    }

    /// The page of about `bytes` that begins at `from`, and where the next begins if there is one.
    pub fn page(&self, from: &Cursor, bytes: usize) -> (Page, Option<Cursor>) {
        let (mut page, mut used) = (Page::default(), 0);
        let first_detail = match from {
            Cursor::Detail(account, key) => (account.clone(), key.clone()),
            Cursor::Journal { .. } => return (page, None),
            Cursor::Ids(first) => {
                let (ids, next) = self.ids.page(*first, bytes);
                return (Page { ids: Some(ids), ..page }, next.map(Cursor::Ids));
            }
            Cursor::Account(first) => {
                self.preload(self.names_from(first.clone()).take(bytes / (3 * ENTRY_BYTES)));
                for (name, account) in self.accounts_from(first.clone()) {
                    if used >= bytes {
                        return (page, Some(Cursor::Account(name.clone())));
                    }
                    let mut totals = Vec::from_iter(self.totals(account));
                    totals.sort_unstable();
                    used += name.len() + ENTRY_BYTES * totals.len().max(1);
                    page.accounts.push((name.clone(), totals));
                    page.last_payments.push(account.last_payment);
                }
                Default::default()
            }
        };
        for ((account, key), (rank, value)) in self.details.range(first_detail..) {
            let (account, key) = (account.clone(), key.clone());
            if used >= bytes {
                return (page, Some(Cursor::Detail(account, key)));
            }
            used += account.len() + key.len() + value.len() + ENTRY_BYTES;
            page.details.push(Detail { account, key, rank: *rank, value: value.clone() });
        }
        (page, (!self.ids.is_empty()).then_some(Cursor::Ids(Ids::START)))
    }

    /// The whole ledger, in pages of about `bytes`.
    pub fn into_pages(self, bytes: usize) -> impl Iterator<Item = Page> {
        let mut next = Some(Cursor::START);
        std::iter::from_fn(move || {
            let page;
            (page, next) = self.page(next.as_ref()?, bytes);
            Some(page)
        })
    }

    /// Takes in a page of another ledger: its ids, which must be new, its later details, and from each
    /// of its totals the part that `lacking` says is not here yet.
    pub fn merge(&mut self, page: Page, lacking: impl Fn(&Text, Origin, Money) -> Option<Money>) {
        for (name, totals) in page.accounts {
            self.open(&name);
            for (origin, total) in totals {
                if let Some(money) = lacking(&name, origin, total) {
                    self.add(&name, origin, money);
                }
            }
        }
        page.details.into_iter().for_each(|detail| self.set(detail));
        page.ids.into_iter().for_each(|ids| self.ids.add_page(ids));
    }

    /// Puts back a page of a stored ledger.
    pub fn restore(&mut self, page: Page) {
        for ((account, _), place) in page.accounts.iter().zip(&page.last_payments) {
            self.set_last_payment(account, *place);
        }
        self.merge(page, |_, _, total| Some(total));
    }

    pub fn names_from(&self, first: Text) -> impl Iterator<Item = &Text> {
        self.names.range(first..)
    }

    /// For each account from `first` on, its balance without the origins that are `left_out`.
    pub fn balances_without(
        &self,
        first: Text,
        left_out: impl Fn(Origin) -> bool,
    ) -> impl Iterator<Item = (&Text, Money)> {
        self.accounts_from(first).map(move |(name, account)| {
            let totals = self.totals(account).filter(|(origin, _)| left_out(*origin));
            (name, account.balance - totals.map(|(_, total)| total).sum())
        })
    }

    pub fn look_alikes(&self, account: &str) -> Vec<Text> {
        look_alikes(account, |from| self.names_from(from.into()).next().cloned())
    }

    pub fn view(&self) -> BTreeMap<Text, AccountView> {
        let view = |name: &Text, account: &Account| AccountView {
            balance: account.balance,
            details: (self.details.range((name.clone(), Text::default())..))
                .take_while(|((account, _), _)| account == name)
                .map(|((_, key), (_, value))| (key.clone(), value.clone()))
                .collect(),
        };
        self.accounts.iter().map(|(name, account)| (name.clone(), view(name, account))).collect()
    }

    fn accounts_from(&self, first: Text) -> impl Iterator<Item = (&Text, &Account)> {
        self.names_from(first).filter_map(|name| Some((name, self.accounts.get(name)?)))
    }

    fn totals(&self, account: &Account) -> impl Iterator<Item = (Origin, Money)> {
        account.totals.iter().map(|(key, total)| (self.origins[key as usize].0, total))
    }

    /// An account, which is opened if need be.
    fn open(&mut self, name: &Text) -> &mut Account {
        self.accounts.or_insert_with(name, || {
            self.names.insert(name.clone());
            self.bytes += name.len();
            Account::default()
        })
    }

    fn add(&mut self, name: &Text, origin: Origin, money: Money) -> &mut Account {
        let key = *self.keys.entry(origin).or_insert_with(|| {
            self.origins.push((origin, Money::ZERO));
            self.origins.len() as u32 - 1
        });
        self.origins[key as usize].1 += money;
        self.all_money += money;
        let account = self.open(name);
        account.balance += money;
        account.totals.add(key, money);
        account
    }

    /// Last writer wins.
    fn set(&mut self, Detail { account, key, rank, value }: Detail) {
        let name = (account, key);
        match self.details.get(&name) {
            Some((held, _)) if *held >= rank => return,
            Some((_, replaced)) => self.bytes -= replaced.len(),
            None => self.bytes += name.0.len() + name.1.len(),
        }
        self.bytes += value.len();
        self.details.insert(name, (rank, value));
    }
}
