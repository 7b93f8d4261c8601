//! Spreading the rights to an account that is at rest.
//!
//! The rights to a deposit stay at the branch that took it, so that branch's death would freeze the
//! account. So once no payment has touched an account for a while, a branch that owns well over a
//! third of it gives two peers enough to own a third each. It first asks what they own, since it
//! does not see the grants between them. A busy branch leaves all this for later.

use std::collections::VecDeque;
use std::time::Duration;

use super::grants::Grants;
use super::reservations::Reservations;
use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{LEVEL_PERIOD, OUT_OF_REACH, REST, STEP_PAUSE, Timer};
use crate::bank::message::{Holding, Message, PROTOCOL};
use crate::bank::roster::Stage;
use crate::bank::{BranchId, Money, Operation, Text, Time, Withdrawals};
use crate::causal::VersionVector;

/// Among how many branches an account's rights are spread, this one included.
const OWNERS: usize = 3;
/// With more writes than this in the time of a rest, the branch is busy.
const BUSY: usize = 1_024;

#[derive(Default)]
pub(in crate::bank::branch) struct Levelling {
    /// What has happened lately, earliest first.
    resting: VecDeque<Resting>,
    /// The writes that have had their rest.
    rested: VersionVector,
    /// The accounts to look at: these, and then all from `sweep` on.
    queue: Vec<Text>,
    sweep: Option<Text>,
    /// Another sweep follows. To begin anew at once might never reach the last accounts.
    sweeps_again: bool,
    /// The next accounts wait for an answer about the last, but no longer than this.
    asked_until: Time,
}

/// What had happened by a time.
#[derive(Default)]
struct Resting {
    at: Time,
    applied: VersionVector,
    /// Their rights have moved without a write.
    accounts: Vec<Text>,
    /// Any account may have become uneven.
    is_all: bool,
}

impl Levelling {
    /// Notes that writes have been applied, if any have.
    pub fn on_step(&mut self, replica: &mut Replica) {
        let noted = self.resting.back().map_or(&self.rested, |last| &last.applied);
        if noted.count() != replica.applied().count() {
            self.present(replica).applied.merge(replica.applied());
        }
    }

    pub fn look_again(&mut self, accounts: &[Text], replica: &mut Replica) {
        if !accounts.is_empty() {
            let present = self.present(replica);
            present.is_all |= present.accounts.len() + accounts.len() > BUSY;
            present.accounts.extend(accounts.iter().filter(|_| !present.is_all).cloned());
        }
    }

    /// The branch has started or recovered, or its peers have changed.
    pub fn look_at_all(&mut self, replica: &mut Replica) {
        self.present(replica).is_all = true;
    }

    fn present(&mut self, replica: &mut Replica) -> &mut Resting {
        if self.resting.back().is_none_or(|last| last.at < replica.now()) {
            // Rounded up, which bounds the queue.
            let at = replica.now() + LEVEL_PERIOD.max(replica.settings().delay / 100);
            let applied = replica.applied().clone();
            self.resting.push_back(Resting { at, applied, ..Resting::default() });
            replica.set_timer(Timer::Level, at + rest(replica));
        }
        let last = self.resting.len() - 1;
        &mut self.resting[last]
    }

    pub fn on_timeout(&mut self, reservations: &Reservations, replica: &mut Replica) {
        self.end_rests(replica);
        let is_busy = replica.applied().count() - self.rested.count() > BUSY as u64;
        if is_busy || self.queue.is_empty() && self.sweep.is_none() {
            return;
        } else if self.asked_until > replica.now() {
            return replica.set_timer(Timer::Level, self.asked_until);
        }
        let peers = owners(replica);
        if peers.is_empty() {
            // A peer that begins to answer makes it look at all.
            return (self.queue, self.sweep) = Default::default();
        }
        let mut accounts = self.next_accounts(replica);
        replica.state().preload_rights(accounts.iter());
        accounts.retain(|account| {
            let (owned, share) =
                (replica.state().spendable(account), share(account, &peers, replica));
            owned > share && 5 * (1 + peers.len() as i128) * owned.0 > 6 * balance(account, replica)
        });
        // A message may be lost, so each is looked at until it is even.
        self.look_again(&accounts, replica);
        accounts.retain(|account| self.is_at_rest(account, reservations, replica));
        if !accounts.is_empty() {
            self.asked_until = replica.now() + replica.beyond_round_trips(OUT_OF_REACH);
            for peer in peers {
                replica.send(peer, Message::AskHoldings(accounts.clone()));
            }
        }
        replica.set_timer(Timer::Level, replica.now() + STEP_PAUSE);
    }

    /// Queues the accounts of all that has had its rest.
    fn end_rests(&mut self, replica: &mut Replica) {
        let (now, rest) = (replica.now(), rest(replica));
        let over = self.resting.partition_point(|it| it.at + rest <= now);
        for Resting { applied, accounts, is_all, .. } in self.resting.drain(..over) {
            let is_few =
                (applied.count() - self.rested.count()) as usize + self.queue.len() <= BUSY;
            let kept = &replica.state().log.kept;
            match (is_few && !is_all).then(|| kept.between(&self.rested, &applied, BUSY)).flatten()
            {
                Some(writes) => {
                    let operations = writes.iter().map(|write| &write.payload.operation);
                    let moved = operations.flat_map(Operation::changes);
                    self.queue.extend(moved.map(|(account, _)| account.clone()).chain(accounts));
                }
                None => (self.queue, self.sweeps_again) = (Vec::new(), true),
            }
            self.rested = applied;
        }
        if self.sweep.is_none() && std::mem::take(&mut self.sweeps_again) {
            self.sweep = Some(Text::default());
        }
        self.queue.sort_unstable();
        self.queue.dedup();
        if let Some(next) = self.resting.front() {
            replica.set_timer(Timer::Level, next.at + rest);
        }
    }

    fn next_accounts(&mut self, replica: &Replica) -> Vec<Text> {
        let page = replica.settings().sizes.accounts();
        let Some(first) = self.sweep.take_if(|_| self.queue.is_empty()) else {
            return self.queue.split_off(self.queue.len().saturating_sub(page));
        };
        let mut names = replica.state().ledger.names_from(first).cloned();
        let accounts = names.by_ref().take(page).collect();
        self.sweep = names.next();
        accounts
    }

    fn is_at_rest(&self, account: &str, reservations: &Reservations, replica: &Replica) -> bool {
        replica.state().ledger.last_payment(account) <= self.rested.count()
            && !reservations.is_wanted(account)
    }

    /// Gives a peer what it lacks of its share, out of what this branch owns beyond its own.
    pub fn on_holdings(
        &mut self,
        peer: BranchId,
        holdings: Vec<Holding>,
        grants: &mut Grants,
        reservations: &Reservations,
        replica: &mut Replica,
    ) {
        self.asked_until = Time(0);
        replica.set_timer(Timer::Level, replica.now() + STEP_PAUSE);
        let peers = owners(replica);
        if !peers.contains(&peer) {
            return;
        }
        replica.state().preload_rights(holdings.iter().map(|it| &it.account));
        let gift = |Holding { account, owned, received }| {
            let (state, share) = (replica.state(), share(&account, &peers, replica));
            // With a grant on its way, the peer will own more than it has said.
            let is_true = received == state.rights.flow(&account, peer).granted;
            let money = (share - owned).min(state.spendable(&account) - share);
            (is_true && self.is_at_rest(&account, reservations, replica))
                .then_some((account, money))
        };
        let gifts: Vec<_> = holdings.into_iter().filter_map(gift).collect();
        grants.give_unasked(peer, gifts.into_iter(), replica);
    }
}

pub(in crate::bank::branch) fn tell_holdings(
    peer: BranchId,
    accounts: Vec<Text>,
    replica: &mut Replica,
) {
    let state = replica.state();
    state.preload_rights(accounts.iter());
    let holding = |account: Text| Holding {
        owned: state.spendable(&account),
        received: state.rights.flow(&account, peer).received,
        account,
    };
    let holdings = accounts.into_iter().map(holding).collect();
    replica.send(peer, Message::Holdings(holdings));
}

/// How long an account must go without a payment. In the course's run the next one is here sooner:
/// it is made when the last has been propagated, and is then propagated itself.
fn rest(replica: &Replica) -> Duration {
    2 * replica.settings().delay + REST
}

/// The peers that this branch shares with: the next members that answer, in the order of the ids.
fn owners(replica: &Replica) -> Vec<BranchId> {
    let (roster, contacts) = (replica.roster(), &replica.contacts);
    let levels = replica.settings().levels && replica.config().withdrawals == Withdrawals::Escrow;
    if !levels || roster.own_stage() != Stage::Member {
        return Vec::new();
    }
    let peers = roster.peers();
    let (before, after) = peers.split_at(peers.partition_point(|peer| *peer < replica.id()));
    let takes_part = |peer: &BranchId| {
        roster.stage(*peer) == Some(Stage::Member)
            && contacts.reach(*peer) == Reach::Answers
            && contacts.protocol(*peer) >= Some(PROTOCOL)
    };
    after.iter().chain(before).copied().filter(takes_part).take(OWNERS - 1).collect()
}

fn balance(account: &str, replica: &Replica) -> i128 {
    replica.state().ledger.balance(account).0.max(0)
}

/// An owner's even part of an account, rounded up.
fn share(account: &str, peers: &[BranchId], replica: &Replica) -> Money {
    let owners = 1 + peers.len() as i128;
    Money((balance(account, replica) + owners - 1) / owners)
}
