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

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::replica::Replica;
use crate::bank::message::{Grant, Message, Want};
use crate::bank::{BranchId, Event, Money, Operation, Record, Text, Time, limits};
use crate::causal::VersionVector;

const FIRST_REPEAT: Duration = Duration::from_millis(20);
const LAST_REPEAT: Duration = Duration::from_millis(320);
const GRANTS_PER_REMINDER: usize = 512;

#[derive(Default)]
pub(super) struct Escrow {
    /// The account and amount of each request that waits for rights.
    waiting: BTreeMap<Place, (Text, Money)>,
    places_given: u64,
    /// For each account that rights are wanted for: when to ask again, and the pause before that.
    wants: BTreeMap<Text, (Time, Duration)>,
    /// Grants that wait for the giver's writes: their total, and those writes.
    early: BTreeMap<(BranchId, Text), (Money, VersionVector)>,
    /// Per peer, the accounts whose last grant it has not acknowledged.
    uncounted: BTreeMap<BranchId, BTreeSet<Text>>,
}

/// A request's place in the queue for rights. The lower `priority` goes first, at every branch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    priority: u64,
    number: u64,
}

impl Escrow {
    /// After a start it is unknown which grants arrived, so all are sent again.
    pub fn new(replica: &Replica) -> Self {
        let mut escrow = Self::default();
        for (account, peer) in replica.state().rights.grants() {
            escrow.uncounted.entry(peer).or_default().insert(account.clone());
        }
        escrow
    }

    /// Drops the grants to and from a life that is over. Its successor recovers those rights.
    pub fn forget(&mut self, peer: BranchId) {
        self.uncounted.remove(&peer);
        self.early.retain(|(giver, _), _| *giver != peer);
    }

    // Asking.

    pub fn next_place(&mut self, replica: &Replica) -> Place {
        self.places_given += 1;
        Place { priority: replica.applied().count(), number: self.places_given }
    }

    /// A request begins to wait for the rights to this operation.
    pub fn want(&mut self, place: Place, operation: &Operation, replica: &mut Replica) {
        let account = operation.account();
        self.waiting.insert(place, (account.clone(), operation.money()));
        // The more peers there are, the longer it takes until all have answered.
        let per_peer = Duration::from_millis(replica.peers().len() as u64);
        let first = per_peer.clamp(FIRST_REPEAT, LAST_REPEAT / 2);
        // Requests that come in a burst share one question.
        let was_just_asked = self
            .wants
            .get(account)
            .is_some_and(|(at, pause)| *pause == first && *at > replica.now());
        if !was_just_asked {
            self.wants.insert(account.clone(), (replica.now() + first, first));
            replica.wake_at(replica.now() + first);
            self.ask_for_rights(account, replica);
        }
    }

    /// A request no longer waits.
    pub fn leave(&mut self, place: Place) {
        self.waiting.remove(&place);
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        for (account, (mut at, mut pause)) in std::mem::take(&mut self.wants) {
            if replica.is_due(at) {
                if !self.ask_for_rights(&account, replica) {
                    continue;
                }
                pause = (pause * 2).min(LAST_REPEAT);
                at = replica.now() + pause;
                replica.wake_at(at);
            }
            self.wants.insert(account, (at, pause));
        }
    }

    /// Forgets the question for an account once nothing waits, so that the next request asks at once.
    pub fn stop_asking_if_served(&mut self, accounts: &[Text]) {
        for account in accounts {
            if self.waiting_for(account).next().is_none() {
                self.wants.remove(account);
            }
        }
    }

    /// The priority and amount of each request that waits for rights to this account, in order.
    fn waiting_for<'a>(&'a self, account: &'a Text) -> impl Iterator<Item = (u64, Money)> + 'a {
        let wanting = self.waiting.iter().filter(move |(_, (wanted, _))| wanted == account);
        wanting.map(|(place, (_, money))| (place.priority, *money))
    }

    /// Asks every peer for what the waiting requests lack. Returns whether any wait.
    fn ask_for_rights(&self, account: &Text, replica: &mut Replica) -> bool {
        let Some((priority, _)) = self.waiting_for(account).next() else { return false };
        let needed: Money = self.waiting_for(account).map(|(_, money)| money).sum();
        let state = replica.state();
        let money = needed.min(state.ledger.balance(account)) - state.spendable(account);
        for &peer in replica.peers().iter() {
            let received = replica.state().rights.flow(account, peer).received;
            let want = Want { account: account.clone(), money, priority, received };
            replica.send(peer, Message::Want(want));
        }
        true
    }

    // Giving.

    /// Gives a peer the rights that it asks for, less what this branch's earlier requests need.
    pub fn on_want(&mut self, peer: BranchId, want: Want, replica: &mut Replica) {
        let Want { account, money, priority, received } = want;
        let granted = replica.state().rights.flow(&account, peer).granted;
        if received < granted {
            return send_grant(peer, account, replica);
        }
        let earlier =
            self.waiting_for(&account).filter(|(ours, _)| (*ours, replica.id()) < (priority, peer));
        let spare = replica.state().spendable(&account) - earlier.map(|(_, money)| money).sum();
        let money = money.min(spare);
        if money <= Money::ZERO || received > granted {
            return replica.send(peer, Message::NoRights);
        }
        replica.commit(Record::Granted { account: account.clone(), peer, total: granted + money });
        replica.emit(|replica| Event::Granted {
            origin: replica.origin(),
            to: peer,
            account: account.clone(),
            money,
        });
        self.uncounted.entry(peer).or_default().insert(account.clone());
        replica.expect_answer(peer);
        send_grant(peer, account, replica);
    }

    pub fn on_counted(&mut self, peer: BranchId, account: &Text, total: Money, replica: &Replica) {
        if total >= replica.state().rights.flow(account, peer).granted {
            self.uncounted.entry(peer).or_default().remove(account);
        }
    }

    /// Sends unacknowledged grants again. Rights that are in no branch's hands cannot be spent.
    pub fn remind(&self, peer: BranchId, replica: &mut Replica) -> bool {
        let Some(accounts) = self.uncounted.get(&peer) else { return false };
        for account in accounts.iter().take(GRANTS_PER_REMINDER) {
            send_grant(peer, account.clone(), replica);
        }
        !accounts.is_empty()
    }

    // Receiving.

    /// Keeps a grant for [`Self::count_grants`]. Returns whether it is a new one.
    pub fn on_grant(&mut self, peer: BranchId, grant: Grant, replica: &mut Replica) -> bool {
        let Grant { account, total, after } = grant;
        if total <= replica.state().rights.flow(&account, peer).received {
            replica.send(peer, Message::Counted { account, total });
            return false;
        }
        // A repeat names more writes than the first copy did. Waiting for those would let a busy
        // giver stay ahead for ever.
        let key = (peer, account);
        let is_new = self.early.get(&key).is_none_or(|(waiting, _)| *waiting < total);
        let has_room = self.early.len() < limits::HELD || replica.applied().covers(&after);
        if is_new && has_room {
            self.early.insert(key, (total, after));
        }
        is_new && has_room
    }

    /// Counts the grants whose writes have all been applied, and returns their accounts.
    pub fn count_grants(&mut self, replica: &mut Replica) -> Vec<Text> {
        let mut counted = Vec::new();
        for ((peer, account), (total, after)) in std::mem::take(&mut self.early) {
            if replica.applied().covers(&after) {
                replica.commit(Record::Received { account: account.clone(), peer, total });
                replica.send(peer, Message::Counted { account: account.clone(), total });
                counted.push(account);
            } else {
                self.early.insert((peer, account), (total, after));
            }
        }
        counted
    }
}

fn send_grant(peer: BranchId, account: Text, replica: &mut Replica) {
    let total = replica.state().rights.flow(&account, peer).granted;
    replica.send(peer, Message::Grant(Grant { account, total, after: replica.applied().clone() }));
}
