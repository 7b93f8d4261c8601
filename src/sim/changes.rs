//! `launcher add` and `launcher retire` in virtual time, with the guards of `api::operator`.
//!
//! Each command has an operator of its own, who reaches every branch that runs and is not paused.
//! A command that is cut short or put off is run again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::cluster::{Cluster, Input};
use super::host::{Host, HostId};
use super::progress::is_disturbed;
use crate::bank::roster::{Change, Stage, may_be_a_split};
use crate::bank::{
    BranchId, BranchStatus, CallId, ProblemKind, Reach, SHARED, Time, name_branches,
};

/// How often a command asks the branches, and how long it takes to run one again.
const PERIOD: Duration = Duration::from_millis(200);
const AGAIN: Duration = Duration::from_secs(1);
/// How long a branch has to make a change, and a retirement to end.
const PATIENCE: Duration = Duration::from_secs(10);
const STANDSTILL: Duration = Duration::from_secs(60);
/// After this long the operator stops running a command again.
const LAST_TRY: Duration = Duration::from_secs(200);

pub(super) struct Command {
    change: Change,
    /// Under which a branch answers it.
    call: CallId,
    began: Time,
    phase: Phase,
    /// When the phase began.
    since: Time,
    /// Those of its branches that did not answer when it was last started.
    dead: BTreeSet<BranchId>,
    stand_ins: Vec<HostId>,
    /// When a stand-in that has stopped is started again.
    restart_at: Time,
    last_obstacle: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Survey,
    /// The branches that are up must stop hearing the dead ones.
    AwaitSilence,
    AwaitAnswer,
    SeeOut,
}

/// Why a command has ended early.
enum Obstacle {
    /// It will be run again.
    Passing(String),
    Final(String),
}

/// What the branches at their addresses say.
struct Survey {
    up: BTreeMap<BranchId, BranchStatus>,
    /// The highest stage that any of them knows of each branch.
    stages: BTreeMap<BranchId, Stage>,
}

impl Survey {
    fn of(cluster: &Cluster<'_>, unasked: &BTreeSet<BranchId>) -> Self {
        let status = |(id, host): (&BranchId, &HostId)| {
            let process = cluster.hosts[*host].process.as_ref()?;
            (process.paused_until <= cluster.now && !unasked.contains(id))
                .then(|| (*id, process.branch.status(&SHARED)))
        };
        let mut up: BTreeMap<_, _> = cluster.addresses.iter().filter_map(status).collect();
        let mut stages = BTreeMap::new();
        for (id, (entry, _)) in up.values().flat_map(|status| &status.roster) {
            let stage = stages.entry(*id).or_insert(entry.stage);
            *stage = entry.stage.max(*stage);
        }
        up.retain(|id, _| stages.get(id) != Some(&Stage::Left));
        Self { up, stages }
    }

    fn down(&self) -> BTreeSet<BranchId> {
        let is_down = |id: &_| self.stages[id] < Stage::Left && !self.up.contains_key(id);
        self.stages.keys().copied().filter(is_down).collect()
    }

    fn check_all_up(&self, may_be_down: impl Fn(&BranchId) -> bool) -> Result<(), Obstacle> {
        let down: Vec<_> = self.down().into_iter().filter(|id| !may_be_down(id)).collect();
        match (self.up.is_empty(), down.is_empty()) {
            (true, _) => Err(Obstacle::Passing("no branch answers".into())),
            (_, false) => Err(Obstacle::Passing(format!("{} must be up", name_branches(down)))),
            _ => Ok(()),
        }
    }
}

impl Command {
    /// `number` tells it from the others.
    pub fn new(change: Change, number: usize, began: Time) -> Self {
        Self {
            change,
            call: CallId::MAX - number as CallId,
            began,
            phase: Phase::Survey,
            since: began,
            dead: BTreeSet::new(),
            stand_ins: Vec::new(),
            restart_at: began,
            last_obstacle: String::new(),
        }
    }

    /// Takes the next step. Returns the pause before another, unless the command is over.
    pub fn go_on(&mut self, cluster: &mut Cluster<'_>) -> Option<Duration> {
        let outcome = match self.change.clone() {
            Change::Admit { branch, .. } => self.add(branch, cluster),
            Change::Dismiss { branches } => self.retire(&branches, cluster),
        };
        if matches!(outcome, Ok(false)) {
            return Some(PERIOD);
        }
        self.stand_ins.drain(..).for_each(|host| _ = cluster.kill(host));
        self.dead.clear();
        self.phase = Phase::Survey;
        let named = self.change.stages().into_keys().collect::<Vec<_>>();
        let verb = if matches!(self.change, Change::Admit { .. }) { "add" } else { "retire" };
        let cannot = format!("The operator cannot {verb} {}", name_branches(named.clone()));
        match outcome.err()? {
            Obstacle::Passing(why) if cluster.now - self.began < LAST_TRY => {
                if why != self.last_obstacle {
                    cluster.warn(named[0], format!("{cannot} yet: {why}"));
                    self.last_obstacle = why;
                }
                return Some(AGAIN);
            }
            Obstacle::Passing(why) => {
                let survey = Survey::of(cluster, &BTreeSet::new());
                let down = survey.down();
                // Only a branch that has recovered, and has heard of it, can vouch for the one asked.
                let vouches = |status: &BranchStatus| {
                    let mut asked = survey.up.keys().take(1);
                    !status.recovering && asked.all(|id| status.roster.contains_key(id))
                };
                let is_blocked = down.iter().any(|id| !named.contains(id))
                    || !down.is_empty() && !survey.up.values().any(vouches)
                    || named.iter().any(|id| verb == "retire" && !survey.stages.contains_key(id))
                    || may_be_a_split(down.len(), survey.up.len())
                    || survey.stages.values().filter(|stage| **stage == Stage::Member).count()
                        < cluster.settings.copies;
                if !is_blocked && !is_disturbed(cluster, STANDSTILL) {
                    cluster.evidence.flaw(format!("{cannot}, without cause: {why}"));
                }
                cluster.warn(named[0], format!("{cannot}, and gives up: {why}"));
            }
            Obstacle::Final(why) => cluster.warn(named[0], format!("{cannot}: {why}")),
        }
        None
    }

    /// Returns whether it is done.
    fn add(&mut self, branch: BranchId, cluster: &mut Cluster<'_>) -> Result<bool, Obstacle> {
        if self.phase == Phase::AwaitAnswer && !self.is_answered(cluster)? {
            return Ok(false);
        }
        let survey = Survey::of(cluster, &BTreeSet::new());
        if survey.stages.contains_key(&branch) {
            cluster.config.branches.insert(branch);
            return Ok(true);
        }
        survey.check_all_up(|id| survey.stages[id] == Stage::Joining)?;
        self.make(&survey, cluster);
        Ok(false)
    }

    fn retire(
        &mut self,
        leaving: &BTreeSet<BranchId>,
        cluster: &mut Cluster<'_>,
    ) -> Result<bool, Obstacle> {
        let survey = Survey::of(cluster, &self.dead);
        let knows = |status: &BranchStatus, id| {
            status.roster.get(id).is_some_and(|(entry, _)| entry.stage == Stage::Left)
        };
        let is_whole = survey.down().iter().all(|id| survey.stages[id] != Stage::Member);
        let is_known = |id| is_whole && survey.up.values().all(|status| knows(status, id));
        let has_left = |id| survey.stages.get(id) == Some(&Stage::Left);
        if leaving.iter().all(|id| has_left(id) && (self.phase == Phase::Survey || is_known(id))) {
            cluster.config.branches.retain(|id| !leaving.contains(id));
            return Ok(true);
        }
        if self.phase == Phase::Survey {
            survey.check_all_up(|id| leaving.contains(id))?;
            if let Some(unknown) = leaving.iter().find(|id| !survey.stages.contains_key(id)) {
                return Err(Obstacle::Passing(format!("the bank has no branch {unknown}")));
            }
            self.dead = survey.down();
            let has_served = |id: &&BranchId| survey.stages[id] != Stage::Joining;
            if may_be_a_split(self.dead.iter().filter(has_served).count(), survey.up.len()) {
                return Err(Obstacle::Passing("half of the bank or more does not answer".into()));
            }
            self.enter(Phase::AwaitSilence, cluster);
        }
        if self.phase == Phase::AwaitSilence {
            let reaches = |status: &BranchStatus| {
                let mut entries = self.dead.iter().filter_map(|id| status.roster.get(id));
                entries.any(|(_, reach)| *reach == Reach::Answers)
            };
            if !survey.up.values().any(reaches) {
                self.make(&survey, cluster);
            } else if cluster.now - self.since
                >= Duration::from_secs(3 + survey.stages.len() as u64)
            {
                return Err(Obstacle::Passing("a peer still reaches it".into()));
            }
            return Ok(false);
        }
        if self.phase == Phase::AwaitAnswer {
            if !self.is_answered(cluster)? {
                return Ok(false);
            }
            self.enter(Phase::SeeOut, cluster);
            self.restart_at = cluster.now;
        }
        if cluster.now - self.since >= STANDSTILL {
            return Err(Obstacle::Passing("nothing has moved for a minute".into()));
        }
        self.stand_in(&(&survey.down() & &self.dead), cluster);
        Ok(false)
    }

    /// Keeps a stand-in running for each of these branches. They know each other's addresses.
    fn stand_in(&mut self, waiting: &BTreeSet<BranchId>, cluster: &mut Cluster<'_>) {
        let running = self.stand_ins.iter().filter(|host| cluster.hosts[**host].process.is_some());
        if running.count() >= waiting.len() {
            self.restart_at = cluster.now + Duration::from_millis(cluster.random.u64(3_000..9_000));
        } else if self.restart_at <= cluster.now {
            self.stand_ins.drain(..).for_each(|host| _ = cluster.kill(host));
            let team: BTreeMap<_, _> = waiting.iter().copied().zip(cluster.hosts.len()..).collect();
            let host = |id: &BranchId| Host { team: team.clone(), ..Host::new(*id, false) };
            cluster.hosts.extend(waiting.iter().map(host));
            cluster.given_up.extend(waiting);
            for (branch, host) in team {
                cluster.warn(branch, "The operator starts a stand-in for it".into());
                cluster.start(host);
                self.stand_ins.push(host);
            }
        }
    }

    /// Has the lowest branch that answers make the change, as every other operator would.
    fn make(&mut self, survey: &Survey, cluster: &mut Cluster<'_>) {
        cluster.verdicts.insert(self.call, None);
        self.enter(Phase::AwaitAnswer, cluster);
        if let Some(lowest) = survey.up.keys().next() {
            let change = Input::Change(self.call, Box::new(self.change.clone()));
            cluster.handle(cluster.addresses[lowest], change);
        }
    }

    fn is_answered(&self, cluster: &mut Cluster<'_>) -> Result<bool, Obstacle> {
        match cluster.verdicts.get_mut(&self.call).and_then(Option::take) {
            Some(Ok(_)) => Ok(true),
            Some(Err(it)) if it.kind == ProblemKind::Invalid => Err(Obstacle::Final(it.detail)),
            Some(Err(it)) => Err(Obstacle::Passing(it.detail)),
            None if cluster.now - self.since < PATIENCE => Ok(false),
            None => Err(Obstacle::Passing("the branch that was asked has not answered".into())),
        }
    }

    fn enter(&mut self, phase: Phase, cluster: &Cluster<'_>) {
        (self.phase, self.since) = (phase, cluster.now);
    }
}
