//! The spending rights that a branch has inherited, given away and received.
//!
//! Together with what the branch has itself paid in and out, these make up what it may spend:
//!
//! ```text
//! rights = inherited + deposited here - withdrawn here + received - granted
//! ```

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::bank::{BranchId, Money, Text};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Rights {
    /// The share of the opening balance, and whatever came from or went to lives that are over.
    inherited: BTreeMap<Text, Money>,
    /// Per account, the flow with each peer's present life.
    flows: BTreeMap<Text, BTreeMap<BranchId, Flow>>,
    /// The same flows, summed over the accounts.
    sums: BTreeMap<BranchId, Flow>,
}

/// Running totals, so that a repeated message changes nothing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Flow {
    pub granted: Money,
    pub received: Money,
}

impl Flow {
    fn net(&self) -> Money {
        self.received - self.granted
    }
}

impl Rights {
    /// Inherited + received - granted.
    pub fn held(&self, account: &str) -> Money {
        let flows = self.flows.get(account).into_iter().flat_map(BTreeMap::values);
        self.inherited.get(account).copied().unwrap_or_default() + flows.map(Flow::net).sum()
    }

    pub fn inherited(&self) -> &BTreeMap<Text, Money> {
        &self.inherited
    }

    pub fn flow(&self, account: &str, peer: BranchId) -> Flow {
        self.flows.get(account).and_then(|flows| flows.get(&peer)).copied().unwrap_or_default()
    }

    pub fn sum(&self, peer: BranchId) -> Flow {
        self.sums.get(&peer).copied().unwrap_or_default()
    }

    /// Each account and peer that rights have been given for.
    pub fn grants(&self) -> impl Iterator<Item = (&Text, BranchId)> {
        self.flows.iter().flat_map(|(account, flows)| {
            let given = flows.iter().filter(|(_, flow)| flow.granted > Money::ZERO);
            given.map(move |(peer, _)| (account, *peer))
        })
    }

    pub fn inherit(&mut self, account: Text, money: Money) {
        *self.inherited.entry(account).or_default() += money;
    }

    pub fn update(&mut self, account: Text, peer: BranchId, change: impl FnOnce(&mut Flow)) {
        let flow = self.flows.entry(account).or_default().entry(peer).or_default();
        let before = *flow;
        change(flow);
        let sum = self.sums.entry(peer).or_default();
        sum.granted += flow.granted - before.granted;
        sum.received += flow.received - before.received;
    }

    /// Ends the flows with a life that is over. What this branch may spend stays the same.
    pub fn close(&mut self, peer: BranchId) {
        self.sums.remove(&peer);
        for (account, flows) in &mut self.flows {
            if let Some(flow) = flows.remove(&peer) {
                *self.inherited.entry(account.clone()).or_default() += flow.net();
            }
        }
    }
}
