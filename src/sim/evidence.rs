//! What the world knows of a run and no branch does, by which each error is judged on its merits.

use std::collections::{BTreeMap, BTreeSet};

use super::host::Provenance;
use crate::bank::{
    Answer, Attempt, BranchId, CustomerId, Event, Outcome, Problem, ProblemKind, Refusal, Time,
    Timed,
};
use crate::causal::{Origin, VersionVector, WriteId};

/// Something that no protocol can prevent. `docs/faults.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Excuse {
    /// A process that had forgotten what its branch spent talked with a peer that could not know.
    SpentTwice,
    /// Two processes of one life each gave their writes to different peers.
    TwoPasts,
    /// The tries of one write reached two directories of one life.
    RetriedElsewhere,
    /// An error rested on the word of a process that did not yet know that it must stop.
    Misinformed,
    /// An empty branch met a backup from before the bank began anew, and took that for the bank.
    JoinedThePast,
}

impl Excuse {
    /// Completes "in 3 runs ...".
    pub fn describe(self) -> &'static str {
        match self {
            Self::SpentTwice => "an old directory spent or forgot rights before a peer could tell",
            Self::TwoPasts => "two directories of one branch each gave their writes to a peer",
            Self::RetriedElsewhere => "two directories of one branch each decided a retried write",
            Self::Misinformed => "an old or foreign directory called a write lost that was not",
            Self::JoinedThePast => "an empty branch joined a backup of a bank that had begun anew",
        }
    }
}

#[derive(Default)]
pub(super) struct Evidence {
    /// The writes of each life, under the names of the history.
    held: BTreeMap<Origin, VersionVector>,
    /// The life that each branch last started.
    latest: BTreeMap<BranchId, Origin>,
    /// What all the peers of a blank life had when it began.
    owed: BTreeMap<Origin, VersionVector>,
    /// What the branches ended with.
    ending: VersionVector,
    /// All that the answers to each customer have reflected.
    seen: BTreeMap<CustomerId, VersionVector>,
    /// The life that first answered each step, and the write that it named.
    deciders: BTreeMap<(CustomerId, u64), (Origin, Option<WriteId>)>,
    forks: BTreeMap<Origin, Fork>,
    foreign: Vec<Origin>,
    losses: Vec<Loss>,
    has_warned: bool,
    /// A process has run away from its branch's address, where no peer could ask it for a write.
    pub has_stray: bool,
    /// The cluster ids that a copy or a backup has brought back.
    pub old_clusters: BTreeSet<u64>,
    excuses: BTreeSet<Excuse>,
    flaws: Vec<String>,
}

/// A directory that was copied or put back.
struct Fork {
    at: Time,
    provenance: Provenance,
    /// The first write that its twin took without it.
    twin: WriteId,
    has_written: bool,
    /// It has given rights away, put a peer's writes on top of its own, or is the branch in the end.
    has_mingled: bool,
}

/// A customer was told that its session names a lost write.
struct Loss {
    at: Time,
    customer: CustomerId,
    seen: VersionVector,
    is_from_stray: bool,
}

impl Evidence {
    pub fn observe(&mut self, timed: &Timed) {
        match &timed.event {
            Event::Started { origin, applied, .. } => self.on_start(*origin, applied),
            Event::Merged { origin, applied, .. } => {
                self.held.entry(*origin).or_default().merge(applied);
                self.on_peers_writes(*origin);
            }
            Event::Applied { origin, write, .. } => {
                self.held.entry(*origin).or_default().insert(*write);
                self.on_peers_writes(*origin);
            }
            Event::Served {
                origin,
                attempt: Some(attempt),
                operation,
                outcome: Outcome::Answered(answer),
                ..
            } if operation.is_write() => {
                self.compare_decisions(*origin, *attempt, answer);
                if let Some(fork) = self.forks.get_mut(origin) {
                    fork.has_written |= answer.write.is_some() && !answer.repeated;
                }
                // A cancellation rests on no write, so it is right at any branch.
                let is_final = match answer.refusal {
                    Some(refusal) => refusal != Refusal::Cancelled,
                    None => operation.value().is_some(),
                };
                if is_final && !answer.repeated {
                    self.on_final_decision(*origin, *attempt);
                }
            }
            Event::Received { attempt, reflects: Some(set), .. } => {
                self.seen.entry(attempt.customer).or_default().merge(set);
            }
            Event::Granted { origin, .. } => self.on_mingling(*origin),
            Event::Final { origin, applied, .. } => {
                self.on_mingling(*origin);
                self.ending.merge(applied);
            }
            Event::Note { warning: true, .. } => self.has_warned = true,
            _ => {}
        }
    }

    fn on_start(&mut self, life: Origin, applied: &VersionVector) {
        if self.latest.insert(life.into(), life).is_some_and(|earlier| earlier != life) {
            // What that one knew may be gone for good.
            self.owed.clear();
            let others = self.latest.values().filter(|other| **other != life);
            let common = others.map(|other| self.held[other].clone()).reduce(|one, other| {
                let in_both = |last: WriteId| WriteId {
                    sequence: last.sequence.min(other.get(last.origin)),
                    ..last
                };
                one.iter().map(in_both).collect()
            });
            let is_blank = !self.held.contains_key(&life) && !self.may_mislead();
            self.owed.extend(common.filter(|_| is_blank).map(|common| (life, common)));
        }
        self.held.entry(life).or_default().merge(applied);
    }

    fn may_mislead(&self) -> bool {
        !self.forks.is_empty() || !self.foreign.is_empty()
    }

    /// Notes whether a second directory has decided a step. A process that is killed right after a
    /// commit tells nobody, so its decision may show only when it is repeated.
    fn compare_decisions(&mut self, life: Origin, attempt: Attempt, answer: &Answer) {
        let step = (attempt.customer, attempt.step);
        let (first, write) = *self.deciders.entry(step).or_insert((life, answer.write));
        let is_another = first != life && (!answer.repeated || answer.write != write);
        if is_another && [first, life].iter().any(|by| self.forks.contains_key(by)) {
            self.excuses.insert(Excuse::RetriedElsewhere);
        }
    }

    /// A life makes a decision that a missing write could make wrong.
    fn on_final_decision(&mut self, life: Origin, attempt: Attempt) {
        if self.owed.get(&life).is_some_and(|owed| !self.held[&life].covers(owed)) {
            self.flaw(format!(
                "branch {} refused a write or set a detail for customer {}, before it had caught up",
                life.replica, attempt.customer
            ));
        }
    }

    fn on_peers_writes(&mut self, life: Origin) {
        self.forks.entry(life).and_modify(|fork| fork.has_mingled |= fork.has_written);
    }

    fn on_mingling(&mut self, life: Origin) {
        self.forks.entry(life).and_modify(|fork| fork.has_mingled = true);
    }

    pub fn on_fork(&mut self, at: Time, alias: Origin, twin: WriteId, provenance: Provenance) {
        self.forks
            .insert(alias, Fork { at, provenance, twin, has_written: false, has_mingled: false });
    }

    pub fn on_foreign(&mut self, life: Origin) {
        self.foreign.push(life);
    }

    /// A process answers a customer with a problem. It `may_forget` if it has cause to.
    pub fn on_problem(
        &mut self,
        at: Time,
        customer: CustomerId,
        problem: &Problem,
        is_from_stray: bool,
        may_forget: bool,
    ) {
        match problem.kind {
            ProblemKind::Lost => {
                let seen = self.seen.get(&customer).cloned().unwrap_or_default();
                self.losses.push(Loss { at, customer, seen, is_from_stray });
            }
            ProblemKind::Forgotten if !may_forget => {
                self.flaw(format!(
                    "customer {customer} was told without cause that {}",
                    problem.detail
                ));
            }
            _ => {}
        }
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        self.excuses.insert(excuse);
    }

    pub fn flaw(&mut self, story: String) {
        self.flaws.push(story);
    }

    /// Of a concluded run: what no protocol could have prevented, and what went wrong besides.
    pub fn weigh(&self) -> (BTreeSet<Excuse>, Vec<String>) {
        let (mut excuses, mut flaws) = (self.excuses.clone(), self.flaws.clone());
        for (alias, fork) in &self.forks {
            self.weigh_fork(*alias, fork, &mut excuses, &mut flaws);
        }
        for life in &self.foreign {
            if let Some(taker) = self.peers_with(WriteId { origin: *life, sequence: 1 }).next() {
                flaws.push(format!("branch {} took in a write of another bank", taker.replica));
            }
        }
        for loss in self.losses.iter().filter(|loss| self.ending.covers(&loss.seen)) {
            // An old directory may deny a write that it has forgotten, or bring a lost one back.
            let misleads =
                |fork: &Fork| fork.provenance != Provenance::Rewound || loss.at <= fork.at;
            if loss.is_from_stray || self.has_stray || self.forks.values().any(misleads) {
                excuses.insert(Excuse::Misinformed);
            } else {
                let customer = loss.customer;
                flaws.push(format!(
                    "customer {customer} was told that a write is lost, which is not"
                ));
            }
        }
        (excuses, flaws)
    }

    fn weigh_fork(
        &self,
        alias: Origin,
        fork: &Fork,
        excuses: &mut BTreeSet<Excuse>,
        flaws: &mut Vec<String>,
    ) {
        let takers: Vec<_> = self.peers_with(WriteId { origin: alias, sequence: 1 }).collect();
        if let Some(both) = self.peers_with(fork.twin).find(|life| takers.contains(life)) {
            let (taker, branch) = (both.replica, alias.replica);
            return flaws.push(format!("branch {taker} took in two pasts of branch {branch}"));
        }
        if !matches!(fork.provenance, Provenance::Copied | Provenance::Restored { is_stale: true })
        {
            return;
        }
        if fork.has_mingled || !takers.is_empty() {
            excuses.insert(Excuse::SpentTwice);
        }
        let holders = [takers, self.peers_with(fork.twin).collect()];
        // A past that went with the directories that held it leaves nothing to warn of.
        let remains = |life: &Origin| self.latest.get(&(*life).into()) == Some(life);
        if self.has_warned && holders.iter().all(|lives| !lives.is_empty()) {
            excuses.insert(Excuse::TwoPasts);
        } else if holders.iter().all(|lives| lives.iter().any(remains)) {
            flaws.push(format!("nobody warned of the two pasts of branch {}", alias.replica));
        }
    }

    /// The lives of other branches that have had a write.
    fn peers_with(&self, write: WriteId) -> impl Iterator<Item = Origin> {
        let has_it = move |(life, set): &(&Origin, &VersionVector)| {
            life.replica != write.origin.replica && set.contains(write)
        };
        self.held.iter().filter(has_it).map(|(life, _)| *life)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_pasts_need_a_warning_while_peers_hold_both() {
        let first = |origin| WriteId { origin, sequence: 1 };
        let (twin, alias) = (first(Origin::new(3, 1)), Origin::new(3, 2));
        let mut evidence = Evidence::default();
        evidence.on_fork(Time(0), alias, twin, Provenance::Copied);
        evidence.on_start(Origin::new(1, 1), &[twin].into_iter().collect());
        evidence.on_start(Origin::new(2, 1), &[first(alias)].into_iter().collect());
        assert_eq!(evidence.weigh().1, ["nobody warned of the two pasts of branch 3"]);

        evidence.on_start(Origin::new(1, 2), &VersionVector::default());
        assert_eq!(evidence.weigh(), ([Excuse::SpentTwice].into(), Vec::new()));
    }
}
