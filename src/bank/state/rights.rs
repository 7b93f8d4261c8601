//! The spending rights that a branch has inherited, given away and received.
//!
//! Together with what the branch has itself paid in and out, these make up what it may spend:
//!
//! ```text
//! rights = inherited + deposited here - withdrawn here + received - granted
//! ```
//!
//! *Inherited* is the share of the opening balance, and whatever came from or went to lives that
//! are over. It is not kept, but found as what is owned less the flows with present lives. So when a
//! life ends, forgetting its flows is all there is to do.

use std::collections::BTreeMap;

use super::amounts::Amounts;
use super::table::Table;
use crate::bank::{BranchId, Money, Text};

/// An account's row has inherited + received - granted under this key, and its flows under others.
const OWNED: u32 = 0;
type Row = Amounts<5>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Rights {
    rows: Table<Row>,
    all_owned: Money,
    /// The flows with each peer's present life.
    peers: BTreeMap<BranchId, Flows>,
    /// Each life gets new keys, so no row need change when one ends.
    last_key: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Flows {
    /// The keys of what was granted and received.
    keys: [u32; 2],
    accounts: usize,
    sum: Flow,
}

impl Flows {
    fn of(&self, row: &Row) -> Flow {
        Flow { granted: row.get(self.keys[0]), received: row.get(self.keys[1]) }
    }
}

/// Running totals, so that a repeated message changes nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flow {
    pub granted: Money,
    pub received: Money,
}

impl Flow {
    pub fn is_empty(&self) -> bool {
        self.granted == Money::ZERO && self.received == Money::ZERO
    }

    fn net(&self) -> Money {
        self.received - self.granted
    }
}

impl Rights {
    /// Inherited + received - granted.
    pub fn owned(&self, account: &str) -> Money {
        self.rows.get(account).map_or(Money::ZERO, |row| row.get(OWNED))
    }

    pub fn preload<'a>(&self, accounts: impl Iterator<Item = &'a Text>) {
        self.rows.preload(accounts, Row::touch);
    }

    /// Each account of which anything was ever owned.
    pub fn accounts(&self) -> impl Iterator<Item = &Text> {
        self.rows.iter().map(|(account, _)| account)
    }

    pub fn all_owned(&self) -> Money {
        self.all_owned
    }

    pub fn inherited(&self, account: &str) -> Money {
        self.rows.get(account).map_or(Money::ZERO, |row| inherited(row, &self.peers))
    }

    pub fn flow(&self, account: &str, peer: BranchId) -> Flow {
        let found = self.peers.get(&peer).zip(self.rows.get(account));
        found.map(|(flows, row)| flows.of(row)).unwrap_or_default()
    }

    /// The flows with a peer, summed over the accounts.
    pub fn sum(&self, peer: BranchId) -> Flow {
        self.peers.get(&peer).map(|flows| flows.sum).unwrap_or_default()
    }

    /// How many accounts' rights have moved to or from a peer.
    pub fn accounts_with(&self, peer: BranchId) -> usize {
        self.peers.get(&peer).map_or(0, |flows| flows.accounts)
    }

    /// Each account that the peer has been given rights to.
    pub fn granted_accounts(&self, peer: BranchId) -> impl Iterator<Item = &Text> {
        self.peers.get(&peer).into_iter().flat_map(|flows| {
            let given = self.rows.iter().filter(|(_, row)| flows.of(row).granted > Money::ZERO);
            given.map(|(account, _)| account)
        })
    }

    pub fn inherit(&mut self, account: &Text, money: Money) {
        self.rows.or_insert_with(account, Row::default).add(OWNED, money);
        self.all_owned += money;
    }

    pub fn update(&mut self, account: &Text, peer: BranchId, change: impl FnOnce(&mut Flow)) {
        let row = self.rows.or_insert_with(account, Row::default);
        if self.last_key as usize > 2 * self.peers.len() {
            row.retain(|key| key == OWNED || self.peers.values().any(|it| it.keys.contains(&key)));
        }
        let flows = self.peers.entry(peer).or_insert_with(|| {
            self.last_key += 2;
            Flows { keys: [self.last_key - 1, self.last_key], ..Flows::default() }
        });
        let (before, mut flow) = (flows.of(row), flows.of(row));
        change(&mut flow);
        let added = Flow {
            granted: flow.granted - before.granted,
            received: flow.received - before.received,
        };
        let changes =
            [(OWNED, added.net()), (flows.keys[0], added.granted), (flows.keys[1], added.received)];
        changes
            .into_iter()
            .filter(|it| it.1 != Money::ZERO)
            .for_each(|(key, money)| row.add(key, money));
        flows.accounts += usize::from(before.is_empty());
        flows.sum.granted += added.granted;
        flows.sum.received += added.received;
        self.all_owned += added.net();
    }

    /// Ends the flows with a life that is over. What this branch may spend stays the same.
    pub fn close(&mut self, peer: BranchId) {
        self.peers.remove(&peer);
    }

    /// What is inherited of each account, and its flows.
    pub fn into_accounts(self) -> impl Iterator<Item = (Text, Money, Vec<(BranchId, Flow)>)> {
        self.rows.into_rows().map(move |(account, row)| {
            let flows = self.peers.iter().map(|(peer, flows)| (*peer, flows.of(&row)));
            let flows = flows.filter(|(_, flow)| !flow.is_empty()).collect();
            (account, inherited(&row, &self.peers), flows)
        })
    }
}

fn inherited(row: &Row, peers: &BTreeMap<BranchId, Flows>) -> Money {
    row.get(OWNED) - peers.values().map(|flows| flows.of(row).net()).sum()
}
