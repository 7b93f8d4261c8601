//! Membership and recovery as a small abstract model around the real [`Roster`], checked in every
//! state that it can reach.
//!
//! The bank holds one coin, and there is no time, no write and no page. A branch *hears* a peer as
//! that is now, and keeps what it was told, so its knowledge goes stale in every possible way. A
//! grant stays in the network for ever, and can arrive at any moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::bank::BranchId;
use crate::bank::roster::{Change, RollCall, Roster, Stage};
use crate::causal::Origin;

const NEVER_TWICE: &str = "the coin is never owned twice";
const NEVER_STRANDED: &str = "a bank at rest owns the coin";
const ALL_HAPPENS: &str = "the bank comes to rest after all that may happen";

/// A rule of the protocol that a check can do without.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Guard {
    /// An answer counts only under the same lives, and under the same stages.
    SameLives,
    SameStages,
    /// A grant counts only from the life that its receiver listens to.
    OneLife,
    OnlyMembersGetGrants,
    /// Branches that recover together take turns.
    Turns,
    /// A branch leaves only when the grants have counted both ways.
    GrantsBalance,
    /// An empty branch waits for all that its file lists, and not only for the founders.
    FileIsBelieved,
}

/// How often each thing may still happen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Budget {
    joins: u8,
    leaves: u8,
    wipes: u8,
    grants: u8,
}

struct Scope {
    founders: BTreeSet<BranchId>,
    budget: Budget,
    without: Option<Guard>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Bank {
    branches: BTreeMap<BranchId, Arc<Node>>,
    /// Giver, receiver and running total.
    grants: BTreeSet<(Origin, Origin, i8)>,
    budget: Budget,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    life: Origin,
    roster: Roster,
    is_recovered: bool,
    owned: i8,
    /// What it has granted to each peer's present life, and received from it.
    flows: BTreeMap<BranchId, (i8, i8)>,
    /// What each peer has inherited.
    inventories: RollCall<i8>,
    /// Each peer's flow with this branch.
    releases: RollCall<(i8, i8)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Hear { branch: BranchId, peer: BranchId },
    Grant { branch: BranchId, peer: BranchId },
    Count(Origin, Origin, i8),
    Admit { at: BranchId },
    Dismiss { at: BranchId, branch: BranchId },
    Wipe { branch: BranchId, is_file_old: bool },
}

impl Node {
    fn flow(&self, peer: BranchId) -> (i8, i8) {
        self.flows.get(&peer).copied().unwrap_or_default()
    }

    fn inherited(&self) -> i8 {
        self.owned - self.flows.values().map(|(granted, received)| received - granted).sum::<i8>()
    }

    fn has_left(&self) -> bool {
        self.roster.own_stage() == Stage::Left
    }

    fn rise(&mut self, from: Stage, to: Stage) {
        if self.is_recovered && self.roster.own_stage() == from {
            self.roster.merge(&[(self.life.into(), to.into())].into());
        }
    }
}

impl Bank {
    fn node(&mut self, id: BranchId) -> &mut Node {
        Arc::make_mut(self.branches.get_mut(&id).unwrap())
    }

    fn present(&self) -> impl Iterator<Item = &Node> {
        self.branches.values().map(|node| &**node).filter(|node| !node.has_left())
    }

    fn owned(&self) -> i8 {
        self.present().map(|node| node.owned).sum()
    }

    /// Whether all have recovered and know each other as they are, and each grant has counted.
    fn is_at_rest(&self) -> bool {
        let agree = |one: &Node, other: &Node| {
            one.roster.view() == other.roster.view()
                && one.flow(other.life.into()).0 == other.flow(one.life.into()).1
        };
        self.present().all(|one| {
            one.is_recovered
                && one.roster.peers().len() + 1 == self.present().count()
                && one.roster.own_stage() == Stage::Member
                && self.present().all(|other| agree(one, other))
        })
    }
}

impl Scope {
    fn new(founders: u32, [joins, leaves, wipes, grants]: [u8; 4]) -> Self {
        let founders = (1..=founders).map(BranchId).collect();
        Self { founders, budget: Budget { joins, leaves, wipes, grants }, without: None }
    }

    fn has(&self, guard: Guard) -> bool {
        self.without != Some(guard)
    }

    fn blank(&self, life: Origin, file: &BTreeSet<BranchId>) -> Node {
        let mut roster = Roster::new(&self.founders, life);
        if self.has(Guard::FileIsBelieved) {
            roster.merge(&roster.joiners_among(file));
        }
        let (flows, inventories, releases) = Default::default();
        Node { life, roster, is_recovered: false, owned: 0, flows, inventories, releases }
    }

    fn hear(&self, node: &mut Node, peer: &Node) {
        let id = BranchId::from(peer.life);
        if !node.roster.is_live(peer.life) {
            node.roster.meet(peer.life);
            node.flows.remove(&id);
        }
        for gone in node.roster.merge(peer.roster.stages()) {
            node.flows.remove(&gone);
        }
        let (ours, theirs) = (&node.roster, &peer.roster);
        let view = match self.without {
            Some(Guard::SameLives) if ours.stages() == theirs.stages() => ours.view(),
            Some(Guard::SameStages) if ours.lives() == theirs.lives() => ours.view(),
            _ => theirs.view(),
        };
        let must_go_first = !peer.is_recovered && !ours.recovers_before(id);
        if !node.is_recovered && theirs.knows_everyone() {
            if !must_go_first || !self.has(Guard::Turns) {
                node.inventories.note(id, view, peer.inherited());
            }
        } else if ours.own_stage() == Stage::Leaving {
            node.releases.note(id, view, peer.flow(node.life.into()));
        }
    }

    /// Takes the steps that a branch takes by itself as soon as it may.
    fn go_on(&self, node: &mut Node) {
        if !node.is_recovered
            && let Some(all) = node.inventories.everyone(&node.roster)
        {
            let claimed = node.inherited() + all.iter().map(|(_, it)| **it).sum::<i8>();
            node.owned += (1 - claimed).max(0);
            (node.is_recovered, node.inventories) = (true, RollCall::default());
        }
        node.rise(Stage::Joining, Stage::Member);
        node.rise(Stage::Dismissed, Stage::Leaving);
        let balances = |(peer, (granted, received)): (_, &(i8, i8))| {
            node.flow(peer) == (*received, *granted) || !self.has(Guard::GrantsBalance)
        };
        let releases = node.releases.everyone(&node.roster);
        if node.owned == 0 && releases.is_some_and(|all| all.into_iter().all(balances)) {
            node.rise(Stage::Leaving, Stage::Left);
        }
        // Answers that do not count would only multiply the states.
        let view = node.roster.view();
        for peer in node.roster.all().into_keys() {
            if node.inventories.answer(peer, view).is_none() {
                node.inventories.forget(peer);
            }
            if node.releases.answer(peer, view).is_none() {
                node.releases.forget(peer);
            }
        }
    }

    fn change(&self, node: &mut Node, change: &Change) -> Option<()> {
        node.roster.check(change, 1).ok().filter(|()| node.is_recovered)?;
        node.roster.merge(&change.stages());
        Some(())
    }
}

impl Model for Scope {
    type State = Bank;
    type Action = Action;

    /// The last founder owns the coin.
    fn init_states(&self) -> Vec<Bank> {
        let founder = |id: &BranchId| {
            let mut node = self.blank(Origin::new(id.0, 0), &self.founders);
            for peer in node.roster.peers().clone().iter() {
                node.roster.meet(Origin::new(peer.0, 0));
            }
            let owned = (Some(id) == self.founders.last()).into();
            (*id, Arc::new(Node { is_recovered: true, owned, ..node }))
        };
        let branches = self.founders.iter().map(founder).collect();
        vec![Bank { branches, grants: BTreeSet::new(), budget: self.budget }]
    }

    fn actions(&self, bank: &Bank, actions: &mut Vec<Action>) {
        let Budget { joins, leaves, wipes, grants } = bank.budget;
        actions.extend(bank.grants.iter().map(|&(from, to, total)| Action::Count(from, to, total)));
        for (&branch, node) in &bank.branches {
            // With an old file, only a founder that kept its state can tell of the others.
            let can_tell = |other: &Node| {
                let id = other.life.into();
                id != branch && other.is_recovered && self.founders.contains(&id)
            };
            if wipes > 0 {
                actions.push(Action::Wipe { branch, is_file_old: false });
                let is_safe = self.founders.contains(&branch) && bank.present().any(can_tell);
                actions.extend(is_safe.then_some(Action::Wipe { branch, is_file_old: true }));
            }
            if node.has_left() {
                continue;
            }
            actions.extend((joins > 0).then_some(Action::Admit { at: branch }));
            let all = node.roster.all().into_keys().filter(|_| leaves > 0);
            actions.extend(all.map(|other| Action::Dismiss { at: branch, branch: other }));
            for &peer in node.roster.peers().iter() {
                actions.push(Action::Hear { branch, peer });
                let is_leaving = node.roster.own_stage() == Stage::Leaving;
                if node.owned > 0 && (grants > 0 || is_leaving) {
                    actions.push(Action::Grant { branch, peer });
                }
            }
        }
    }

    fn next_state(&self, before: &Bank, action: Action) -> Option<Bank> {
        let mut bank = before.clone();
        let mut file: BTreeSet<_> = bank.branches.keys().copied().collect();
        let actor = match action {
            Action::Hear { branch, peer } => {
                self.hear(bank.node(branch), &before.branches[&peer]);
                branch
            }
            Action::Grant { branch, peer } => {
                let node = bank.node(branch);
                // A dismissed branch gets only what it asks for, and asks only once it has recovered.
                let may_have = match node.roster.stage(peer)? {
                    Stage::Joining => !self.has(Guard::OnlyMembersGetGrants),
                    Stage::Dismissed => before.branches[&peer].is_recovered,
                    _ => node.roster.is_member(peer),
                };
                let to = node.roster.life(peer).filter(|_| may_have)?;
                node.owned -= 1;
                node.flows.entry(peer).or_default().0 += 1;
                let (grant, stage) = ((node.life, to, node.flow(peer).0), node.roster.own_stage());
                bank.grants.insert(grant);
                bank.budget.grants -= u8::from(stage != Stage::Leaving);
                branch
            }
            Action::Count(from, to, total) => {
                let node = bank.node(to.into());
                let is_heard = node.roster.is_live(from) || !self.has(Guard::OneLife);
                let new = total - node.flow(from.into()).1;
                (is_heard && node.life == to && !node.has_left() && new > 0).then_some(())?;
                node.owned += new;
                node.flows.entry(from.into()).or_default().1 = total;
                to.into()
            }
            Action::Admit { at } => {
                let branch = BranchId(file.len() as u32 + 1);
                self.change(bank.node(at), &Change::Admit { branch, address: "host".into() })?;
                file.insert(branch);
                let node = self.blank(Origin::new(branch.0, 0), &file);
                bank.branches.insert(branch, Arc::new(node));
                bank.budget.joins -= 1;
                at
            }
            Action::Dismiss { at, branch } => {
                self.change(bank.node(at), &Change::Dismiss { branches: [branch].into() })?;
                bank.budget.leaves -= 1;
                at
            }
            Action::Wipe { branch, is_file_old } => {
                file.retain(|id| !is_file_old || self.founders.contains(id));
                let node = bank.node(branch);
                *node = self.blank(Origin { life: node.life.life + 1, ..node.life }, &file);
                bank.budget.wipes -= 1;
                branch
            }
        };
        self.go_on(bank.node(actor));
        (bank != *before).then_some(bank)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NEVER_TWICE, |_, bank: &Bank| bank.owned() <= 1),
            Property::always(NEVER_STRANDED, |_, bank: &Bank| {
                !bank.is_at_rest() || bank.owned() > 0
            }),
            Property::sometimes(ALL_HAPPENS, |_, bank: &Bank| {
                bank.budget == Budget::default() && bank.is_at_rest()
            }),
        ]
    }
}

fn check(scope: Scope) -> impl Checker<Scope> {
    scope.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join()
}

fn assert_sound(founders: u32, budget: [u8; 4]) {
    let checker = check(Scope::new(founders, budget));
    println!("{founders} founders, {budget:?}: {} states", checker.unique_state_count());
    for property in [NEVER_TWICE, NEVER_STRANDED] {
        assert_eq!(checker.discovery(property).map(|path| path.into_actions()), None, "{property}");
    }
    checker.assert_any_discovery(ALL_HAPPENS);
}

#[test]
fn no_order_of_a_few_joins_leaves_wipes_and_grants_doubles_or_strands_the_coin() {
    for (founders, budget) in [(1, [1, 1, 2, 1]), (3, [0, 1, 0, 1])] {
        assert_sound(founders, budget);
    }
}

#[test]
#[ignore = "it takes minutes"]
fn nor_does_any_order_of_more() {
    for (founders, budget) in
        [(3, [0, 0, 2, 1]), (2, [1, 0, 1, 1]), (3, [0, 1, 1, 1]), (2, [1, 1, 1, 0])]
    {
        assert_sound(founders, budget);
    }
}

#[test]
fn each_guard_is_needed() {
    for (guard, founders, budget, property) in [
        (Guard::SameLives, 2, [0, 0, 1, 1], NEVER_TWICE),
        (Guard::SameStages, 2, [0, 1, 0, 1], NEVER_STRANDED),
        (Guard::OneLife, 2, [0, 0, 1, 1], NEVER_TWICE),
        (Guard::OnlyMembersGetGrants, 2, [1, 0, 1, 1], NEVER_TWICE),
        (Guard::Turns, 3, [0, 0, 2, 0], NEVER_TWICE),
        (Guard::GrantsBalance, 2, [0, 1, 0, 0], NEVER_STRANDED),
        (Guard::FileIsBelieved, 1, [1, 0, 1, 1], NEVER_TWICE),
    ] {
        let checker = check(Scope { without: Some(guard), ..Scope::new(founders, budget) });
        assert!(checker.discovery(property).is_some(), "without {guard:?}, still {property}");
    }
}
