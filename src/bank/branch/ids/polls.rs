//! Asking the peers about the payment ids of a request, and claiming those that are new.
//!
//! A request has at most one poll, for all of its ids. If two claims stand in each other's way, that
//! of the higher branch yields.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::voting::Voting;
use super::{may_vote, pause};
use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::Timer;
use crate::bank::message::{Message, Poll, Vote, Votes};
use crate::bank::state::{ClaimId, Decided};
use crate::bank::{BranchId, IdKey, Operation, Problem, ProblemKind, Time, name_branches};

/// For how many pauses a request that has yielded claims nothing.
const YIELD_PAUSES: u32 = 3;

#[derive(Default)]
pub(in crate::bank::branch) struct Polls {
    open: BTreeMap<ClaimId, Tally>,
    /// This branch's own vote: the ids that an open poll claims.
    claimed: HashMap<IdKey, ClaimId>,
}

struct Tally {
    /// Sorted. Those marked `true` are claimed.
    keys: Vec<(IdKey, bool)>,
    /// That of the request's first operation, which is all that the request waits for.
    first: IdKey,
    votes: BTreeMap<BranchId, Votes>,
    has_news: bool,
    repeat_at: Time,
    may_claim_at: Time,
}

/// What a request may rely on about an id.
pub(in crate::bank::branch) enum Finding {
    /// The write that decided it is here, and has its copies.
    Decided(Decided),
    /// It is this request's to decide.
    Won,
    /// Every peer in reach has answered, and they are a majority. None has decided it.
    Undecided { is_claimed: bool },
}

impl Tally {
    fn place(&self, key: IdKey) -> Option<usize> {
        self.keys.binary_search_by_key(&key, |(key, _)| *key).ok()
    }

    fn claims(&self, key: IdKey) -> bool {
        self.place(key).is_some_and(|at| self.keys[at].1)
    }

    fn votes_on(&self, key: IdKey) -> impl Iterator<Item = (Vote, &Votes)> {
        let at = self.place(key);
        self.votes.values().filter_map(move |votes| Some((*votes.votes.get(at?)?, votes)))
    }

    fn holders(&self, key: IdKey) -> impl Iterator<Item = BranchId> {
        self.votes_on(key).filter_map(|it| if let Vote::Held(by) = it.0 { Some(by) } else { None })
    }
}

impl Polls {
    /// What a request with this poll, which needs so many copies, may rely on so far.
    pub fn finding(
        &self,
        poll: Option<ClaimId>,
        key: IdKey,
        copies: usize,
        replica: &Replica,
    ) -> Option<Finding> {
        let tally = poll.and_then(|poll| self.open.get(&poll));
        let votes = || tally.into_iter().flat_map(|tally| tally.votes_on(key));
        let free = votes().filter(|(vote, _)| *vote == Vote::Free).count();
        let is_won = tally.is_some_and(|it| it.claims(key)) && is_majority(free, replica);
        let mut stored = votes().filter(|(vote, _)| *vote == Vote::Decided);
        if let Some(decided) = replica.state().ledger.ids.get(key) {
            let stored = stored.filter(|(_, it)| it.has_disk || !replica.settings().durable);
            // If the request has decided it itself, its reply waits for the copies.
            return (is_won || 1 + stored.count() >= copies).then_some(Finding::Decided(decided));
        } else if is_won {
            return may_vote(replica).then_some(Finding::Won);
        }
        let tally = tally?;
        let has_said =
            |peer: &BranchId| tally.votes.contains_key(peer) || is_silent(*peer, replica);
        let is_whole =
            replica.peers().iter().all(has_said) && is_majority(votes().count(), replica);
        (is_whole && stored.next().is_none()).then(|| Finding::Undecided {
            is_claimed: self.holders(poll, key, replica).next().is_some(),
        })
    }

    /// The branches whose other claims are known to have this id.
    fn holders(
        &self,
        poll: Option<ClaimId>,
        key: IdKey,
        replica: &Replica,
    ) -> impl Iterator<Item = BranchId> {
        let own = self.claimed.get(&key).copied().filter(|claim| Some(*claim) != poll);
        let here = own.or(replica.state().promises.get(key)).map(|claim| claim.branch);
        let tally = poll.and_then(|poll| self.open.get(&poll));
        here.into_iter().chain(tally.into_iter().flat_map(move |tally| tally.holders(key)))
    }

    fn is_free(&self, key: IdKey, replica: &Replica) -> bool {
        self.holders(None, key, replica).next().is_none()
    }

    /// Takes the next step for a request whose first operation waits for its id. Returns whether it
    /// has a new poll, which a bank of one branch has already won.
    pub fn pursue(
        &mut self,
        poll: &mut Option<ClaimId>,
        operations: &[Operation],
        voting: &mut Voting,
        replica: &mut Replica,
    ) -> bool {
        let (now, mut may_claim_at) = (replica.now(), replica.now());
        if let Some((claim, tally)) = poll.and_then(|it| Some((it, self.open.get(&it)?))) {
            let key = tally.first;
            voting.chase_promise(key, replica);
            let is_new = operations[0].is_write() && !replica.state().has_decided(key);
            let is_outranked = tally.claims(key) && tally.holders(key).any(|by| by < replica.id());
            if is_new && is_outranked && tally.repeat_at <= now {
                may_claim_at = now + YIELD_PAUSES * pause(replica);
            } else if !(is_new && tally.may_claim_at <= now && self.is_free(key, replica)) {
                self.ask(claim, replica);
                return false;
            }
        }
        self.close(poll.take(), replica);
        *poll = self.begin(operations, may_claim_at, replica);
        poll.is_some()
    }

    fn begin(
        &mut self,
        operations: &[Operation],
        may_claim_at: Time,
        replica: &mut Replica,
    ) -> Option<ClaimId> {
        let first = operations.first()?.payment_id()?.key();
        let number = replica.next_serial();
        let claim = ClaimId { branch: replica.id(), start: replica.start_id(), number };
        let (mut keys, mut may_claim) = (BTreeMap::new(), may_claim_at <= replica.now());
        for (operation, id) in operations.iter().filter_map(|it| Some((it, it.payment_id()?))) {
            let key = id.key();
            let is_new = operation.is_write() && !replica.state().has_decided(key);
            // The request would not get past an id that another has.
            may_claim &= !is_new || self.is_free(key, replica);
            *keys.entry(key).or_default() |= is_new && may_claim;
        }
        self.claimed.extend(keys.iter().filter(|(_, claims)| **claims).map(|it| (*it.0, claim)));
        let (keys, votes, repeat_at) = (keys.into_iter().collect(), BTreeMap::new(), replica.now());
        let tally = Tally { keys, first, votes, has_news: false, repeat_at, may_claim_at };
        self.open.insert(claim, tally);
        self.ask(claim, replica);
        Some(claim)
    }

    fn ask(&mut self, claim: ClaimId, replica: &mut Replica) {
        let Some(tally) = self.open.get_mut(&claim) else { return };
        tally.has_news = false;
        if tally.repeat_at <= replica.now() {
            tally.repeat_at = replica.now() + pause(replica);
            for &peer in replica.peers().iter() {
                let poll = Poll { claim, keys: tally.keys.clone() };
                replica.send_to_address(peer, Message::Poll(poll));
            }
        }
        replica.set_timer(Timer::Ids, tally.repeat_at);
    }

    /// Whether there is anything to do for the request that has this poll.
    pub fn needs_a_look(&self, poll: Option<ClaimId>, replica: &mut Replica) -> bool {
        poll.and_then(|poll| self.open.get(&poll)).is_none_or(|tally| {
            if tally.repeat_at > replica.now() {
                replica.set_timer(Timer::Ids, tally.repeat_at);
            }
            tally.has_news
                || tally.repeat_at <= replica.now()
                || replica.state().has_decided(tally.first)
        })
    }

    /// Returns whether the peer has decided an id whose write is not here.
    pub fn on_votes(&mut self, peer: BranchId, votes: Votes, replica: &Replica) -> bool {
        let Some(tally) = self.open.get_mut(&votes.claim) else { return false };
        let is_missing = |((key, _), vote): (&(IdKey, bool), &Vote)| {
            *vote == Vote::Decided && !replica.state().has_decided(*key)
        };
        let is_ahead = tally.keys.iter().zip(&votes.votes).any(is_missing);
        tally.votes.insert(peer, votes);
        tally.has_news = true;
        is_ahead
    }

    /// The peer has started again, and may have lost its promises.
    pub fn forget(&mut self, peer: BranchId) {
        self.open.values_mut().for_each(|tally| drop(tally.votes.remove(&peer)));
    }

    /// Ends a poll. The peers learn that from its writes, unless it leaves an id undecided.
    pub fn close(&mut self, poll: Option<ClaimId>, replica: &mut Replica) {
        let Some((claim, tally)) = poll.and_then(|it| self.open.remove_entry(&it)) else { return };
        let mut is_spent = true;
        for (key, _) in tally.keys.into_iter().filter(|(_, claims)| *claims) {
            self.claimed.remove(&key);
            is_spent = is_spent && replica.state().has_decided(key);
        }
        if !is_spent {
            replica.peers().iter().for_each(|peer| self.tell_over(*peer, vec![claim], replica));
        }
    }

    /// Tells a peer which of these claims are over. A life that has not recovered cannot say what an
    /// earlier one has decided.
    pub fn tell_over(&self, peer: BranchId, mut claims: Vec<ClaimId>, replica: &mut Replica) {
        claims.retain(|claim| claim.branch == replica.id() && !self.open.contains_key(claim));
        if replica.state().is_recovered() && !claims.is_empty() {
            replica.send(peer, Message::ClaimsOver { claims, after: replica.frontier() });
        }
    }

    pub fn has_claimed(&self, key: IdKey) -> bool {
        self.claimed.contains_key(&key)
    }

    /// A branch whose claim stands in the way of the request that has this poll.
    pub fn holder(&self, poll: Option<ClaimId>, replica: &Replica) -> Option<BranchId> {
        self.holders(poll, self.open.get(&poll?)?.first, replica).next()
    }

    /// Why a request that has waited for its first id has had no answer.
    pub fn why_unanswered(&self, poll: Option<ClaimId>, replica: &Replica) -> Problem {
        let key = poll.and_then(|poll| Some(self.open.get(&poll)?.first));
        match self.holder(poll, replica) {
            _ if key.is_some_and(|key| replica.state().has_decided(key)) => {
                let why = "decided, not yet safe: too few branches are known to have stored it";
                ProblemKind::NotYetSafe.because(why)
            }
            Some(branch) => ProblemKind::OutOfReach.because(format!(
                "the payment is pending: branch {branch} has begun to decide its id, and has not \
                 said how that ended"
            )),
            None => ProblemKind::OutOfReach.because("too few branches have answered about its id"),
        }
    }
}

/// Whether this branch and so many peers are more than half of the bank.
fn is_majority(peers: usize, replica: &Replica) -> bool {
    2 * (1 + peers) > 1 + replica.roster().peers().len()
}

fn is_silent(peer: BranchId, replica: &Replica) -> bool {
    replica.contacts.reach(peer) == Reach::Silent
}

/// Why this branch cannot settle an id that it does not know, if it cannot.
pub(in crate::bank::branch) fn why_no_polls(replica: &Replica) -> Option<String> {
    let peers = replica.peers();
    let silent = || peers.iter().copied().filter(|peer| is_silent(*peer, replica));
    if !may_vote(replica) {
        let why = if replica.state().is_recovered() { "is leaving" } else { "started empty" };
        Some(format!("it decides no payment id now, because it {why}"))
    } else {
        (!is_majority(peers.len() - silent().count(), replica)).then(|| {
            let silent = name_branches(silent());
            format!(
                "a payment id needs a majority of the branches, and it has no answer from {silent}"
            )
        })
    }
}
