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

use super::table::Table;
use crate::bank::{BranchId, Money, Text};

#[derive(Clone, Debug, Default)]
pub(crate) struct Rights {
    /// Per account, inherited + received - granted.
    owned: Table<Money>,
    all_owned: Money,
    /// The flows with each peer's present life.
    peers: BTreeMap<BranchId, Flows>,
}

#[derive(Clone, Debug, Default)]
struct Flows {
    accounts: Table<Flow>,
    sum: Flow,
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
        self.owned.get(account).copied().unwrap_or_default()
    }

    /// Each account of which anything was ever owned.
    pub fn accounts(&self) -> impl Iterator<Item = &Text> {
        self.owned.iter().map(|(account, _)| account)
    }

    pub fn all_owned(&self) -> Money {
        self.all_owned
    }

    pub fn inherited(&self, account: &str) -> Money {
        let flows = self.peers.values().filter_map(|flows| flows.accounts.get(account));
        self.owned(account) - flows.map(Flow::net).sum()
    }

    /// What is inherited of each account from `first` on, in order. It may be nothing.
    pub fn inherited_from(&self, first: Text) -> impl Iterator<Item = (&Text, Money)> {
        self.owned.range(first..).map(|(account, _)| (account, self.inherited(account)))
    }

    pub fn flow(&self, account: &str, peer: BranchId) -> Flow {
        let flow = self.peers.get(&peer).and_then(|flows| flows.accounts.get(account));
        flow.copied().unwrap_or_default()
    }

    /// The flows with a peer, summed over the accounts.
    pub fn sum(&self, peer: BranchId) -> Flow {
        self.peers.get(&peer).map(|flows| flows.sum).unwrap_or_default()
    }

    /// How many accounts' rights have moved to or from a peer.
    pub fn accounts_with(&self, peer: BranchId) -> usize {
        self.peers.get(&peer).map_or(0, |flows| flows.accounts.len())
    }

    /// Each account that the peer has been given rights to.
    pub fn granted_accounts(&self, peer: BranchId) -> impl Iterator<Item = &Text> {
        let flows = self.peers.get(&peer).into_iter().flat_map(|flows| flows.accounts.iter());
        flows.filter(|(_, flow)| flow.granted > Money::ZERO).map(|(account, _)| account)
    }

    pub fn inherit(&mut self, account: Text, money: Money) {
        *self.owned.or_default(account) += money;
        self.all_owned += money;
    }

    pub fn update(&mut self, account: Text, peer: BranchId, change: impl FnOnce(&mut Flow)) {
        let flows = self.peers.entry(peer).or_default();
        let flow = flows.accounts.or_default(account.clone());
        let before = *flow;
        change(flow);
        flows.sum.granted += flow.granted - before.granted;
        flows.sum.received += flow.received - before.received;
        *self.owned.or_default(account) += flow.net() - before.net();
        self.all_owned += flow.net() - before.net();
    }

    /// Ends the flows with a life that is over. What this branch may spend stays the same.
    pub fn close(&mut self, peer: BranchId) {
        self.peers.remove(&peer);
    }

    /// What is inherited of each account. With [`Self::into_flows`] it makes up the whole.
    pub fn into_inherited(self) -> impl Iterator<Item = (Text, Money)> {
        self.owned.clone().into_entries().map(move |(account, _)| {
            let inherited = self.inherited(&account);
            (account, inherited)
        })
    }

    pub fn into_flows(self) -> impl Iterator<Item = (Text, BranchId, Flow)> {
        self.peers.into_iter().flat_map(|(peer, flows)| {
            flows.accounts.into_entries().map(move |(account, flow)| (account, peer, flow))
        })
    }
}
