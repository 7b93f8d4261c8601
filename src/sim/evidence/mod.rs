//! What the world knows of a run and no branch does, by which each error is judged on its merits.
//!
//! An excuse covers only what it is about: an account, a write or a step, from the time of its cause.

mod forks;
mod holdings;
mod losses;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use self::forks::Fork;
use self::forks::{Deed, Weighed};
use self::holdings::Holdings;
pub(super) use self::losses::Telling;
use self::losses::{Loss, Misplaced, Truth};
use super::flaw::{Flaw, FlawKind};
use crate::bank::roster::Stage;
use crate::bank::{
    Answer, Attempt, BranchId, CustomerId, Event, IdKey, Outcome, Problem, ProblemKind, Record,
    Refusal, Text, Time,
};
use crate::causal::{Origin, VersionVector, WriteId};
use crate::check::ViolationKind;

/// Something that no protocol can prevent. Each excuses only this:
///
/// - `SpentTwice`: an overdraft of an account whose rights both directories have used since they
///   parted, or if one has, rights that do not add up in the end. With copies, a payment counts only
///   once a peer has stored it.
/// - `TwoPasts`: violations that name those writes or their accounts, and branches that do not
///   agree, but not too few copies. The peers must warn, unless one past is wiped first.
/// - `RetriedElsewhere`: each directory decides the write, and one decision is lost.
/// - `Misinformed`: every directory that has the write is away from its address, or the session met
///   a foreign directory or another past.
/// - `JoinedThePast`: the backup looks like a branch that kept its data, and one side then stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Excuse {
    /// A process that had forgotten what its branch spent talked with a peer that could not know.
    SpentTwice,
    /// Two processes of one life each gave their writes to different peers.
    TwoPasts,
    /// The tries of one write reached two directories of one life.
    RetriedElsewhere,
    /// A write was called lost while a mistake of the operator kept it out of reach.
    Misinformed,
    /// An empty branch met a backup from before the bank began anew, and took that for the bank.
    JoinedThePast,
    /// A directory had forgotten, or never knew, that its branch had promised or decided a payment id.
    DecidedTwice,
    /// Every directory that knew of a retirement was lost, so the branches wait for the one that left.
    ForgotALeave,
}

impl Excuse {
    /// Completes "in 3 runs ...".
    pub fn describe(self) -> &'static str {
        match self {
            Self::SpentTwice => "an old directory spent or forgot rights before a peer could tell",
            Self::TwoPasts => "two directories of one branch each gave their writes to a peer",
            Self::RetriedElsewhere => "two directories of one branch each decided a retried write",
            Self::Misinformed => "a write was called lost while a misplaced directory had it",
            Self::JoinedThePast => "an empty branch joined a backup of a bank that had begun anew",
            Self::DecidedTwice => {
                "an old directory had forgotten a payment id, which was decided again"
            }
            Self::ForgotALeave => "all directories were lost, and with them that a branch had left",
        }
    }
}

#[derive(Default)]
pub(super) struct Evidence {
    /// How many branches store a write before it is acknowledged.
    copies: usize,
    /// When each event came out, and at which life if a branch showed a balance in it.
    moments: Vec<(Time, Option<Origin>)>,
    holdings: Holdings,
    deeds: Vec<Deed>,
    /// How many writes each directory has taken under its name.
    written: BTreeMap<Origin, u64>,
    /// What all the peers of a blank life had when it began.
    owed: BTreeMap<Origin, VersionVector>,
    /// The branches that have left the bank.
    pub left: BTreeSet<BranchId>,
    /// What the branches ended with.
    ending: VersionVector,
    /// All that the answers to each customer have reflected.
    seen: BTreeMap<CustomerId, VersionVector>,
    /// The life that first answered each step, and the write that it named.
    deciders: BTreeMap<(CustomerId, u64), (Origin, Option<WriteId>)>,
    /// The steps that two directories of one life have decided.
    decided_twice: BTreeSet<(CustomerId, u64)>,
    /// When each branch last stored a promise or a decision for each payment id, and each decision's id.
    ids_stored: BTreeMap<(u32, IdKey), Time>,
    ids_decided: BTreeMap<WriteId, IdKey>,
    /// In the end no branch has a past, and they all wait for one that has been retired.
    pub has_forgotten_a_leave: bool,
    misplaced: Misplaced,
    /// The forks that have given rights away, put a peer's writes on top of their own, or are the
    /// branch in the end.
    mingled: BTreeSet<Origin>,
    losses: Vec<Loss>,
    last_warning: Option<Time>,
    /// The cluster ids that a copy or a backup has brought back.
    pub old_clusters: BTreeSet<u64>,
    excuses: BTreeSet<Excuse>,
    flaws: Vec<String>,
}

impl Evidence {
    pub fn new(copies: usize) -> Self {
        Self { copies, ..Self::default() }
    }

    /// An event comes out, which for a branch is once its effect is stored.
    pub fn observe(&mut self, at: Time, event: &Event) {
        let witness = match *event {
            Event::Started { origin, .. }
            | Event::Merged { origin, .. }
            | Event::Applied { origin, .. }
            | Event::Served { origin, .. }
            | Event::Final { origin, .. } => Some(origin),
            _ => None,
        };
        self.moments.push((at, witness));
        match event {
            Event::Started { origin, applied, .. } => self.on_start(at, *origin, applied),
            Event::Merged { origin, applied, .. } => {
                self.holdings.gain(at, *origin, applied.iter());
                self.on_peers_writes(*origin);
            }
            Event::Applied { origin, write, .. } => {
                self.holdings.gain(at, *origin, [*write]);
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
                self.holdings.gain(at, *origin, answer.write);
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
            Event::Rose { origin, stage: Stage::Left } => self.on_leave((*origin).into()),
            Event::Granted { origin, .. } => self.on_mingling(*origin),
            Event::Final { origin, applied, .. } => {
                self.on_mingling(*origin);
                self.ending.merge(applied);
            }
            Event::Note { warning: true, .. } => self.last_warning = Some(at),
            _ => {}
        }
    }

    fn on_start(&mut self, at: Time, life: Origin, applied: &VersionVector) {
        let holdings = &mut self.holdings;
        if self.misplaced.displaced.contains(&life) && holdings.of(life).is_none() {
            // A blank branch may catch up from this stray, in place of the branch.
            self.owed.clear();
        } else if holdings.latest.insert(life.into(), life).is_some_and(|earlier| earlier != life) {
            // What that one knew may be gone for good.
            self.owed.clear();
            let is_peer =
                |other: &&Origin| **other != life && !self.left.contains(&(**other).into());
            let peers = holdings.latest.values().filter(is_peer);
            let held = peers.filter_map(|peer| holdings.of(*peer).cloned());
            let common = held.reduce(|one, other| one.common(&other));
            let is_blank = holdings.of(life).is_none() && !self.may_mislead();
            self.owed.extend(common.filter(|_| is_blank).map(|common| (life, common)));
        }
        self.holdings.gain(at, life, applied.iter());
    }

    /// A blank life that has no peer left is owed nothing.
    fn on_leave(&mut self, branch: BranchId) {
        self.left.insert(branch);
        if self.holdings.latest.keys().filter(|id| !self.left.contains(id)).count() == 1 {
            self.owed.clear();
        }
    }

    fn may_mislead(&self) -> bool {
        !self.misplaced.forks.is_empty() || !self.misplaced.foreign.is_empty()
    }

    /// Notes whether a second directory has decided a step. A process that is killed right after a
    /// commit tells nobody, so its decision may show only when it is repeated.
    fn compare_decisions(&mut self, life: Origin, attempt: Attempt, answer: &Answer) {
        let step = (attempt.customer, attempt.step);
        let (first, write) = *self.deciders.entry(step).or_insert((life, answer.write));
        let is_another = first != life && (!answer.repeated || answer.write != write);
        if is_another && [first, life].iter().any(|by| self.misplaced.forks.contains_key(by)) {
            self.decided_twice.insert(step);
        }
    }

    /// A life makes a decision that a missing write could make wrong.
    fn on_final_decision(&mut self, life: Origin, attempt: Attempt) {
        let known = self.owed.get(&life).zip(self.holdings.of(life));
        if known.is_some_and(|(owed, held)| !held.covers(owed)) {
            self.flaw(format!(
                "branch {} refused a write or set a detail for customer {}, before it had caught up",
                life.replica, attempt.customer
            ));
        }
    }

    fn on_peers_writes(&mut self, life: Origin) {
        if self.written.contains_key(&life) {
            self.on_mingling(life);
        }
    }

    fn on_mingling(&mut self, life: Origin) {
        self.mingled.extend(self.misplaced.forks.get(&life).map(|fork| fork.alias));
    }

    /// A directory of this life, with this name in the history, stores records. A process that is
    /// killed right after that has no event for them.
    pub fn on_stored(&mut self, at: Time, (life, by): (Origin, Origin), records: &[Record]) {
        for record in records {
            let mut note = |write, spent: Option<&Text>, changed: Option<&Text>| {
                let (spent, changed) = (spent.cloned(), changed.cloned());
                self.deeds.push(Deed { at, by, write, spent, changed });
            };
            match record {
                Record::Write(write, _) if write.id.origin == life => {
                    let written = self.written.entry(by).or_default();
                    *written += 1;
                    let id = WriteId { origin: by, sequence: *written };
                    for leg in
                        write.payload.operation.legs().iter().filter(|it| it.refusal().is_none())
                    {
                        let spent = leg.debit().map(|(account, _)| account);
                        note(Some(id), spent, Some(leg.to().unwrap_or(leg.account())));
                    }
                    if let Some(key) = write.payload.operation.payment_id().map(|it| it.key()) {
                        self.ids_stored.insert((life.replica, key), at);
                        self.ids_decided.insert(id, key);
                    }
                }
                Record::Promised(_, keys) => {
                    self.ids_stored.extend(keys.iter().map(|key| ((life.replica, *key), at)));
                }
                Record::Granted { account, .. } => note(None, Some(account), None),
                _ => {}
            }
        }
    }

    pub fn on_fork(&mut self, fork: Fork) {
        self.misplaced.forks.insert(fork.alias, fork);
    }

    pub fn on_foreign(&mut self, life: Origin) {
        self.misplaced.foreign.insert(life);
    }

    /// A directory is away from its branch's address, and is not wiped.
    pub fn on_displaced(&mut self, life: Option<Origin>) {
        self.misplaced.displaced.extend(life);
    }

    /// A process answers a customer with a problem. It `may_forget` if it has cause to.
    pub fn on_problem(&mut self, telling: Telling, problem: &Problem, may_forget: bool) {
        let customer = telling.customer;
        match problem.kind {
            ProblemKind::Lost => {
                self.losses.push(Loss { telling, seen: self.seen_by(customer) });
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

    /// All that the answers to a customer have reflected.
    pub fn seen_by(&self, customer: CustomerId) -> VersionVector {
        self.seen.get(&customer).cloned().unwrap_or_default()
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        self.excuses.insert(excuse);
    }

    pub fn flaw(&mut self, story: String) {
        self.flaws.push(story);
    }

    /// Of a concluded run: the wrongs that no protocol could have prevented, and the misjudgements.
    pub fn weigh(&self) -> (BTreeSet<Excuse>, Vec<String>) {
        let (mut excuses, mut flaws) = (self.excuses.clone(), self.flaws.clone());
        flaws.extend(self.forks().filter_map(|fork| fork.flaw(self.last_warning)));
        for life in &self.misplaced.foreign {
            let first = WriteId { origin: *life, sequence: 1 };
            if let Some((_, taker)) = self.holdings.peers_with(first).next() {
                flaws.push(format!("branch {} took in a write of another bank", taker.replica));
            }
        }
        for loss in &self.losses {
            match loss.weigh(&self.holdings, &self.ending, &self.misplaced) {
                Truth::Lost => {}
                Truth::OutOfReach => _ = excuses.insert(Excuse::Misinformed),
                Truth::False => flaws.push(format!(
                    "customer {} was told that a write is lost, which is not",
                    loss.telling.customer
                )),
            }
        }
        (excuses, flaws)
    }

    /// What no protocol could have prevented, and this very flaw can follow from.
    pub fn excuse_for(&self, flaw: &Flaw) -> Option<Excuse> {
        use FlawKind::{Misjudgement, Stall, StrandedMoney, Violation};
        use ViolationKind::{Disagreement, DoubledWrite, Overdraft, TooFewCopies, WrongRefusal};
        let (at, witness) = flaw.event.map_or((Time::NEVER, None), |event| self.moments[event]);
        let about = &flaw.about;
        let has_spent_twice = |fork: Weighed<'_>| {
            let first = WriteId { origin: fork.fork.alias, sequence: 1 };
            let has_mingled = self.mingled.contains(&first.origin)
                || self.holdings.peers_with(first).next().is_some();
            let spenders = about.account.as_ref().map(|name| fork.spenders(name, at, witness));
            // A balance is overdrawn only by both. One is enough to put the rights out of step.
            let needed = if flaw.event.is_some() { 2 } else { 1 };
            has_mingled && spenders.into_iter().flatten().filter(|has| *has).count() >= needed
        };
        let is_retried = about.step.is_some_and(|step| self.decided_twice.contains(&step));
        let is_split = |fork: Weighed<'_>| match flaw.kind {
            Misjudgement | Violation(TooFewCopies) => false,
            Stall | StrandedMoney | Violation(Disagreement) if about.step.is_none() => {
                fork.has_ever_split()
            }
            _ => fork.has_split(at, about),
        };
        let has_forgotten_id = |Weighed { fork, .. }: Weighed<'_>| {
            let keys = about.writes.iter().filter_map(|write| self.ids_decided.get(write));
            let mut stored =
                keys.filter_map(|key| self.ids_stored.get(&(fork.alias.replica, *key)));
            fork.started <= at && stored.any(|at| *at >= fork.parted)
        };
        match flaw.kind {
            Stall | StrandedMoney if self.has_forgotten_a_leave => Some(Excuse::ForgotALeave),
            Violation(DoubledWrite) if self.forks().any(has_forgotten_id) => {
                Some(Excuse::DecidedTwice)
            }
            Violation(Overdraft) | StrandedMoney if self.forks().any(has_spent_twice) => {
                Some(Excuse::SpentTwice)
            }
            _ if self.forks().any(is_split) => Some(Excuse::TwoPasts),
            Violation(DoubledWrite | WrongRefusal) if is_retried => Some(Excuse::RetriedElsewhere),
            _ => None,
        }
    }

    fn forks(&self) -> impl Iterator<Item = Weighed<'_>> {
        let Self { holdings, deeds, copies, .. } = self;
        self.misplaced.forks.values().map(|fork| Weighed { fork, holdings, deeds, copies: *copies })
    }
}

#[cfg(test)]
mod tests;
