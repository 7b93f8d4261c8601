//! Promising payment ids to a peer's claim, and finding out when such a promise is over.

use std::collections::BTreeSet;

use super::{may_vote, pause};
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{PROMISE_AGE, Timer};
use crate::bank::message::{Message, Poll, Vote, Votes};
use crate::bank::state::ClaimId;
use crate::bank::{BranchId, IdKey, Record, Time};
use crate::causal::VersionVector;

/// How many ends of claims may wait for writes. One that finds no room is asked about again.
const ENDINGS: usize = 256;

#[derive(Default)]
pub(in crate::bank::branch) struct Voting {
    /// The claims to ask about next, and when.
    chased: BTreeSet<ClaimId>,
    ask_at: Time,
    /// The claims that had a promise at the last sweep, and when the next is.
    swept: BTreeSet<ClaimId>,
    sweep_at: Time,
    /// Claims of one branch that are over, and the writes that must be here before their promises are.
    endings: Vec<(Vec<ClaimId>, VersionVector)>,
}

impl Voting {
    /// `is_own` says whether this branch claims an id itself.
    pub fn on_poll(&mut self, poll: Poll, is_own: impl Fn(IdKey) -> bool, replica: &mut Replica) {
        let Poll { claim, keys } = poll;
        let (mut votes, mut promised) = (Vec::new(), Vec::new());
        for (key, claims) in if may_vote(replica) { keys } else { Vec::new() } {
            let vote = match replica.state().promises.get(key) {
                _ if replica.state().has_decided(key) => Vote::Decided,
                _ if is_own(key) => Vote::Held(replica.id()),
                Some(held) if held == claim => Vote::Free,
                Some(held) if !(claims && claim.replaces(held)) => {
                    self.chase_promise(key, replica);
                    Vote::Held(held.branch)
                }
                _ => {
                    promised.extend(claims.then_some(key));
                    Vote::Free
                }
            };
            votes.push(vote);
        }
        if !promised.is_empty() {
            replica.commit(Record::Promised(claim, promised));
            replica.set_timer(Timer::Ids, self.sweep_at.max(replica.now()));
        }
        let has_disk = replica.settings().durable;
        replica.send(claim.branch, Message::Votes(Votes { claim, votes, has_disk }));
    }

    /// Somebody waits for this id. If it is promised, its claimer is asked whether that still holds.
    pub fn chase_promise(&mut self, key: IdKey, replica: &mut Replica) {
        if let Some(claim) = replica.state().promises.get(key) {
            self.chased.insert(claim);
            replica.set_timer(Timer::Ids, self.ask_at.max(replica.now()));
        }
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        let now = replica.now();
        if self.sweep_at <= now {
            let claims = replica.state().promises.claims();
            self.chased.extend(claims.intersection(&self.swept));
            (self.swept, self.sweep_at) = (claims, now + replica.settings().delay + PROMISE_AGE);
        }
        if self.ask_at <= now && !self.chased.is_empty() {
            self.ask_at = now + pause(replica);
            let chased = Vec::from_iter(std::mem::take(&mut self.chased));
            for claims in chased.chunk_by(|one, other| one.branch == other.branch) {
                if replica.roster().is_peer(claims[0].branch) {
                    replica.send(claims[0].branch, Message::AskClaims(claims.to_vec()));
                }
            }
        }
        if !self.chased.is_empty() {
            replica.set_timer(Timer::Ids, self.ask_at);
        }
        if !replica.state().promises.is_empty() {
            replica.set_timer(Timer::Ids, self.sweep_at);
        }
    }

    /// Returns whether the peer has writes that must be fetched first.
    pub fn on_over(
        &mut self,
        claims: Vec<ClaimId>,
        after: VersionVector,
        it: &mut Replica,
    ) -> bool {
        if it.state().promises.is_empty() {
            return false;
        }
        let is_ahead = !it.applied().covers(&after);
        if self.endings.len() < ENDINGS || !is_ahead {
            self.endings.push((claims, after));
        }
        self.release(it);
        is_ahead
    }

    /// Ends the promises to claims that are over, once all that those decided is here.
    pub fn release(&mut self, replica: &mut Replica) {
        let ended = self.endings.extract_if(.., |(_, after)| replica.applied().covers(after));
        let claims: Vec<_> = ended.flat_map(|(claims, _)| claims).collect();
        if !claims.is_empty() {
            replica.commit(Record::Released(claims));
        }
    }

    /// The peer's life is over, and the writes that it named may be lost.
    pub fn forget(&mut self, peer: BranchId) {
        self.endings.retain(|(claims, _)| claims.iter().all(|claim| claim.branch != peer));
    }
}
