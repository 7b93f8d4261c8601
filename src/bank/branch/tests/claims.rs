//! The claims on one payment id as a small abstract model, checked in every state that it can reach.
//!
//! A poll or a vote stays in the network for ever, and can arrive at any moment. There is no time, so
//! a claim can be given up at any moment too. `sim::tests::deviations` adds joins and leaves.

use std::collections::BTreeSet;

use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::bank::BranchId;
use crate::bank::state::ClaimId;

const ONCE: &str = "the branches never hold two writes with the id";
const NEVER_STUCK: &str = "once all have heard each other, no promise outlasts its claim";
const ALL_HAPPENS: &str = "the id is decided after all that may happen";

/// A rule of the protocol that a check can do without.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Guard {
    Majority,
    PromisesAreStored,
    OwnClaimIsAVote,
    /// Only a later claim of the same start takes over a promise.
    SameStart,
    /// A promise ends only when the claimer's writes have come.
    WritesFirst,
    /// An empty branch has no vote, and cannot say that a claim is over.
    RecoverToVote,
    RecoverToEnd,
    /// The vote of a life that is over counts no more.
    VotesDie,
}

/// How often each thing may still happen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Budget {
    claims: u8,
    restarts: u8,
    wipes: u8,
}

struct Scope {
    /// At most five.
    branches: usize,
    budget: Budget,
    without: Option<Guard>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Bank {
    nodes: Vec<Node>,
    /// Each with the life of its sender.
    polls: BTreeSet<(ClaimId, u8)>,
    votes: BTreeSet<(ClaimId, usize, u8)>,
    budget: Budget,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Node {
    /// The life in which it knows each branch, itself included.
    lives: [u8; 5],
    start: u32,
    claims_made: u64,
    is_empty: bool,
    /// A bit for each write that has decided the id.
    writes: u8,
    promise: Option<ClaimId>,
    /// Its open claim, and a bit for each peer that has promised.
    claim: Option<(ClaimId, u8)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Claim,
    Vote(ClaimId, u8),
    Count(ClaimId, usize, u8),
    Decide,
    GiveUp,
    /// It meets a peer's present life, takes its writes, or learns that its claim is over.
    Meet(usize),
    Fetch(usize),
    Release,
    Recover,
    Restart,
    Wipe,
}

impl Bank {
    fn has_met(&self, one: usize, other: usize) -> bool {
        self.nodes[one].lives[other] == self.nodes[other].lives[other]
    }

    fn writes(&self) -> u8 {
        self.nodes.iter().fold(0, |all, node| all | node.writes)
    }
}

impl Scope {
    fn keeps(&self, guard: Guard) -> bool {
        self.without != Some(guard)
    }

    /// The bank after one branch has acted, if it can.
    fn act(&self, before: &Bank, at: usize, action: Action) -> Option<Bank> {
        let mut bank = before.clone();
        let (node, budget) = (&mut bank.nodes[at], &mut bank.budget);
        let (life, may_vote) =
            (node.lives[at], !node.is_empty || !self.keeps(Guard::RecoverToVote));
        match action {
            Action::Claim
                if may_vote && node.writes == 0 && (node.promise, node.claim) == (None, None) =>
            {
                budget.claims = budget.claims.checked_sub(1)?;
                node.claims_made += 1;
                let claim = ClaimId {
                    branch: BranchId(at as u32),
                    start: node.start,
                    number: node.claims_made,
                };
                node.claim = Some((claim, 0));
                bank.polls.insert((claim, life));
            }
            Action::Vote(claim, of)
                if may_vote && node.writes == 0 && node.lives[claim.branch.0 as usize] == of =>
            {
                let replaces = |held: ClaimId| match self.keeps(Guard::SameStart) {
                    true => claim.replaces(held),
                    false => claim.branch == held.branch,
                };
                let is_free = node.claim.is_none() || !self.keeps(Guard::OwnClaimIsAVote);
                (is_free && node.promise.is_none_or(|held| held == claim || replaces(held)))
                    .then_some(())?;
                node.promise = Some(claim);
                bank.votes.insert((claim, at, life));
            }
            Action::Count(claim, voter, of) if node.lives[voter] == of => {
                node.claim.as_mut().filter(|(open, _)| *open == claim)?.1 |= 1 << voter;
            }
            Action::Decide if node.writes == 0 => {
                let voters = 1 + node.claim.take()?.1.count_ones() as usize;
                (2 * voters > self.branches || !self.keeps(Guard::Majority)).then_some(())?;
                node.writes = 1 << (!before.writes()).trailing_zeros();
            }
            Action::GiveUp => _ = node.claim.take()?,
            Action::Meet(peer) if !before.has_met(at, peer) => {
                node.lives[peer] = before.nodes[peer].lives[peer];
                if let Some((_, voters)) =
                    node.claim.as_mut().filter(|_| self.keeps(Guard::VotesDie))
                {
                    *voters &= !(1 << peer);
                }
            }
            Action::Fetch(peer) if before.has_met(at, peer) && before.nodes[peer].writes != 0 => {
                (node.writes, node.promise) = (node.writes | before.nodes[peer].writes, None);
            }
            Action::Release => {
                let claim = node.promise.take()?;
                let claimer = &before.nodes[claim.branch.0 as usize];
                let is_over = before.has_met(at, claim.branch.0 as usize)
                    && claimer.claim.is_none_or(|(open, _)| open != claim)
                    && (!claimer.is_empty || !self.keeps(Guard::RecoverToEnd))
                    && (claimer.writes & !node.writes == 0 || !self.keeps(Guard::WritesFirst));
                is_over.then_some(())?;
            }
            Action::Recover if node.is_empty => {
                let have_met = |peer| before.has_met(at, peer) && before.has_met(peer, at);
                (0..self.branches).all(have_met).then_some(())?;
                (node.is_empty, node.writes) = (false, before.writes());
            }
            Action::Restart => {
                budget.restarts = budget.restarts.checked_sub(1)?;
                (node.start, node.claims_made, node.claim) = (node.start + 1, 0, None);
                node.promise = node.promise.filter(|_| self.keeps(Guard::PromisesAreStored));
            }
            Action::Wipe => {
                budget.wipes = budget.wipes.checked_sub(1)?;
                *node = Node {
                    lives: node.lives,
                    start: node.start + 1,
                    is_empty: true,
                    ..Node::default()
                };
                node.lives[at] += 1;
            }
            _ => return None,
        }
        // A vote for a claim that is over can do nothing more.
        let is_open =
            |claim: &ClaimId| bank.nodes.iter().any(|it| it.claim.is_some_and(|it| it.0 == *claim));
        bank.votes.retain(|(claim, ..)| is_open(claim));
        (bank != *before).then_some(bank)
    }

    /// Whether a promise is left when the branches have done all that needs no customer.
    fn is_stuck(&self, bank: &Bank) -> bool {
        let peers = (0..self.branches).flat_map(|peer| [Action::Meet(peer), Action::Fetch(peer)]);
        let mut actions = peers.chain([Action::GiveUp, Action::Recover, Action::Release]);
        let can_go_on =
            actions.any(|action| (0..self.branches).any(|at| self.act(bank, at, action).is_some()));
        !can_go_on && bank.nodes.iter().any(|node| node.promise.is_some())
    }
}

impl Model for Scope {
    type State = Bank;
    type Action = (usize, Action);

    fn init_states(&self) -> Vec<Bank> {
        vec![Bank {
            nodes: vec![Node::default(); self.branches],
            budget: self.budget,
            ..Bank::default()
        }]
    }

    fn actions(&self, bank: &Bank, actions: &mut Vec<Self::Action>) {
        use Action::*;
        for at in 0..self.branches {
            let peers = (0..self.branches)
                .filter(|peer| *peer != at)
                .flat_map(|peer| [Meet(peer), Fetch(peer)]);
            let polls = bank.polls.iter().filter(|(claim, _)| claim.branch.0 as usize != at);
            let messages = (polls.map(|(claim, life)| Vote(*claim, *life)))
                .chain(bank.votes.iter().map(|(claim, voter, life)| Count(*claim, *voter, *life)));
            let own = [Claim, Decide, GiveUp, Release, Recover, Restart, Wipe];
            actions.extend(own.into_iter().chain(peers).chain(messages).map(|action| (at, action)));
        }
    }

    fn next_state(&self, bank: &Bank, (at, action): Self::Action) -> Option<Bank> {
        self.act(bank, at, action)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONCE, |_, bank: &Bank| bank.writes().count_ones() <= 1),
            Property::always(NEVER_STUCK, |scope: &Self, bank| !scope.is_stuck(bank)),
            Property::sometimes(ALL_HAPPENS, |_, bank: &Bank| {
                bank.budget == Budget::default() && bank.writes() != 0
            }),
        ]
    }
}

fn check(branches: usize, claims: u8, restarts: u8, wipes: u8) {
    let checker = Scope { branches, budget: Budget { claims, restarts, wipes }, without: None }
        .checker()
        .spawn_dfs()
        .join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn an_id_is_decided_once_whatever_becomes_of_its_claims() {
    check(3, 2, 1, 1);
    check(3, 3, 0, 0);
}

#[test]
#[ignore = "it takes minutes"]
fn or_of_more_at_more_branches() {
    check(3, 3, 1, 1);
    check(3, 2, 0, 2);
    check(3, 4, 0, 0);
    check(4, 2, 0, 1);
    check(5, 2, 0, 0);
}

#[test]
fn without_any_one_guard_it_can_be_decided_twice() {
    for (guard, claims, restarts, wipes) in [
        (Guard::Majority, 2, 0, 0),
        (Guard::PromisesAreStored, 2, 1, 0),
        (Guard::OwnClaimIsAVote, 2, 0, 0),
        (Guard::SameStart, 3, 1, 0),
        (Guard::WritesFirst, 2, 0, 0),
        (Guard::RecoverToVote, 2, 0, 1),
        (Guard::VotesDie, 2, 0, 1),
    ] {
        let checker =
            Scope { branches: 3, budget: Budget { claims, restarts, wipes }, without: Some(guard) }
                .checker();
        let checker = checker.finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        assert!(checker.discovery(ONCE).is_some(), "{guard:?} is not needed");
    }
}

/// This guard is needed only with five branches, whose states take minutes to search.
#[test]
fn nor_may_an_empty_branch_end_a_claim_whose_write_only_a_bystander_has() {
    use Action::*;
    let [first, second] = [0, 1].map(|id| ClaimId { branch: BranchId(id), start: 0, number: 1 });
    let win = |at, claim, voters: [usize; 2]| {
        let votes = voters.map(|voter| [(voter, Vote(claim, 0)), (at, Count(claim, voter, 0))]);
        [&[(at, Claim)], votes.as_flattened(), &[(at, Decide)]].concat()
    };
    let loss = [(4, Fetch(0)), (0, Wipe), (1, Meet(0)), (1, Release), (2, Meet(0)), (2, Release)];
    let story = [win(0, first, [1, 2]), loss.into(), win(1, second, [2, 3])].concat();
    for (without, writes) in [(None, None), (Some(Guard::RecoverToEnd), Some(2))] {
        let scope =
            Scope { branches: 5, budget: Budget { claims: 2, restarts: 0, wipes: 1 }, without };
        let start = scope.init_states().remove(0);
        let end = story.iter().try_fold(start, |bank, step| scope.next_state(&bank, *step));
        assert_eq!(end.map(|bank| bank.writes().count_ones()), writes);
    }
}
