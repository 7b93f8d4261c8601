//! Moving spending rights to where they are needed (the bounded counter of Balegas et al., 2015).
//!
//! If each branch checked only its own balance, two could pay out the same money. So each unit of
//! an account may be spent by one branch only, and a branch that is short asks its peers.
//!
//! - A grant is a running total, so a repeat changes nothing. It is sent until it is acknowledged,
//!   and the next one for that account and peer waits for that.
//! - A grant counts only when the receiver has applied all that the giver had. Otherwise a third
//!   branch could see the withdrawal before the deposit that paid for it, and show a debt.
//! - Waiting requests have one order at all branches, and a giver keeps what its own earlier
//!   requests need. Otherwise two branches could pass the same rights back and forth.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Branch;
use crate::bank::message::Message;
use crate::bank::{BranchId, Event, Money, Record, Text, Time, limits};
use crate::causal::VersionVector;

const FIRST_REPEAT: Duration = Duration::from_millis(20);
const LAST_REPEAT: Duration = Duration::from_millis(320);
const GRANTS_PER_REMINDER: usize = 512;

#[derive(Default)]
pub(super) struct Escrow {
    /// For each account that rights are wanted for: when to ask again, and the pause before that.
    wants: BTreeMap<Text, (Time, Duration)>,
    /// Grants that wait for the giver's writes: their total, and those writes.
    early: BTreeMap<(BranchId, Text), (Money, VersionVector)>,
}

impl Escrow {
    /// Drops the grants of a life that is over. Its successor recovers those rights.
    pub fn void_grants_from(&mut self, peer: BranchId) {
        self.early.retain(|(giver, _), _| *giver != peer);
    }
}

impl Branch {
    /// A request has begun to wait for rights to this account.
    pub(super) fn want(&mut self, account: Text) {
        // The more peers there are, the longer it takes until all have answered.
        let first =
            FIRST_REPEAT.max(Duration::from_millis(self.peers.len() as u64)).min(LAST_REPEAT / 2);
        let soon = self.now + first;
        match self.escrow.wants.get_mut(&account) {
            // Requests that come in a burst share one question.
            Some((at, pause)) if *pause == first && *at > self.now => {}
            _ => {
                self.escrow.wants.insert(account.clone(), (soon, first));
                self.wake_at(soon);
                self.ask_for_rights(&account);
            }
        }
    }

    pub(super) fn repeat_wants(&mut self) {
        for (account, (mut at, mut pause)) in std::mem::take(&mut self.escrow.wants) {
            if self.is_due(at) {
                if !self.ask_for_rights(&account) {
                    continue;
                }
                pause = (pause * 2).min(LAST_REPEAT);
                at = self.now + pause;
                self.wake_at(at);
            }
            self.escrow.wants.insert(account, (at, pause));
        }
    }

    /// Asks every peer for what the waiting requests lack. Returns whether any wait.
    fn ask_for_rights(&mut self, account: &Text) -> bool {
        let Some(priority) = self.holding.wanting(account).map(|(priority, _)| priority).min()
        else {
            return false;
        };
        let needed: Money = self.holding.wanting(account).map(|(_, money)| money).sum();
        let money = needed.min(self.state.ledger.balance(account)) - self.state.spendable(account);
        self.each_peer(|branch, peer| {
            let received = branch.state.rights.flow(account, peer).received;
            branch
                .send(peer, Message::Want { account: account.clone(), money, priority, received });
        });
        true
    }

    /// Forgets the question for an account once nothing waits, so that the next request asks at once.
    fn close_want(&mut self, account: &Text) {
        if self.holding.wanting(account).next().is_none() {
            self.escrow.wants.remove(account);
        }
    }

    pub(super) fn on_want(
        &mut self,
        peer: BranchId,
        account: Text,
        money: Money,
        priority: u64,
        received: Money,
    ) {
        let granted = self.state.rights.flow(&account, peer).granted;
        if received < granted {
            return self.send_grant(peer, account);
        }
        let earlier = self
            .holding
            .wanting(&account)
            .filter(|(ours, _)| (*ours, self.id()) < (priority, peer));
        let spare = self.state.spendable(&account) - earlier.map(|(_, money)| money).sum();
        let money = money.min(spare);
        if money <= Money::ZERO || received > granted {
            return self.send(peer, Message::NoRights);
        }
        self.commit(Record::Granted { account: account.clone(), peer, total: granted + money });
        self.emit(|branch| Event::Granted {
            origin: branch.origin(),
            to: peer,
            account: account.clone(),
            money,
        });
        self.peer(peer).uncounted.insert(account.clone());
        self.expect_answer(peer);
        self.send_grant(peer, account);
    }

    fn send_grant(&mut self, peer: BranchId, account: Text) {
        let total = self.state.rights.flow(&account, peer).granted;
        self.send(peer, Message::Grant { account, total, after: self.applied().clone() });
    }

    pub(super) fn on_grant(
        &mut self,
        peer: BranchId,
        account: Text,
        total: Money,
        after: VersionVector,
    ) {
        if total <= self.state.rights.flow(&account, peer).received {
            return self.send(peer, Message::Counted { account, total });
        }
        // A repeat names more writes than the first copy did. Waiting for those would let a busy
        // giver stay ahead for ever.
        let key = (peer, account);
        let is_new = self.escrow.early.get(&key).is_none_or(|(waiting, _)| *waiting < total);
        if is_new && (self.escrow.early.len() < limits::HELD || self.applied().covers(&after)) {
            self.escrow.early.insert(key, (total, after));
            self.count_grants();
        }
    }

    /// Counts the grants whose writes have all been applied, and serves what waited for them.
    pub(super) fn count_grants(&mut self) {
        let mut counted = Vec::new();
        for ((peer, account), (total, after)) in std::mem::take(&mut self.escrow.early) {
            if self.applied().covers(&after) {
                self.commit(Record::Received { account: account.clone(), peer, total });
                self.send(peer, Message::Counted { account: account.clone(), total });
                counted.push(account);
            } else {
                self.escrow.early.insert((peer, account), (total, after));
            }
        }
        if !counted.is_empty() {
            self.retry_held();
            counted.iter().for_each(|account| self.close_want(account));
        }
    }

    pub(super) fn on_counted(&mut self, peer: BranchId, account: &Text, total: Money) {
        if total >= self.state.rights.flow(account, peer).granted {
            self.peer(peer).uncounted.remove(account);
        }
    }

    /// After a start it is unknown which grants arrived, so all are sent again.
    pub(super) fn resume_grants(&mut self) {
        for (account, peer) in self.state.rights.grants() {
            self.peers.entry(peer).and_modify(|peer| {
                peer.uncounted.insert(account.clone());
            });
        }
    }

    /// Sends unacknowledged grants again. Rights that are in no branch's hands cannot be spent.
    pub(super) fn remind_grants(&mut self, peer: BranchId) -> bool {
        let accounts: Vec<_> =
            self.peer(peer).uncounted.iter().take(GRANTS_PER_REMINDER).cloned().collect();
        let waiting = !accounts.is_empty();
        accounts.into_iter().for_each(|account| self.send_grant(peer, account));
        waiting
    }
}
