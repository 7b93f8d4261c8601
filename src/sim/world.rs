//! A whole virtual run: the customers, the hosts that they call, and the operator.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::agenda::START;
use super::calls::{CallEvent, OpenCall};
use super::cluster::{Cluster, Input, Scheduled};
use super::evidence::Evidence;
use super::lineage::View;
use super::network::{LATENCY, Traffic};
use super::operator::Operator;
use super::progress::{self, Hindrances};
use super::statements;
use crate::bank::roster::Stage;
use crate::bank::{
    Backup, Branch, BranchId, Call, CallError, CallId, CustomerId, Event, Failure, State, Target,
    Time, Timed,
};
use crate::causal::Origin;
use crate::check::Statement;
use crate::scenario::{Arrival, Fault, Plan, Purpose, Results, Rules, Scenario, Script};
use crate::wire::{carry_request, carry_response};

/// Each branch hears from each one that writes, and their summaries name all of those. So the cost
/// of a run is the branches times the square of the writers, and this is the most that is run.
const LARGEST_BANK: usize = 400 * 400 * 400;

/// Says why a bank is too large for one process to simulate, if it is.
pub(crate) fn check_size(scenario: &Scenario) -> Result<(), String> {
    let writes = scenario.visits.iter().flat_map(|visit| {
        let writes = visit.steps.iter().filter(|step| step.operation.is_write());
        writes.map(|step| match step.target {
            Target::Branch(branch) => (Some(branch), None),
            // Each customer that may choose begins at another branch.
            Target::Any => (None, Some(visit.customer)),
        })
    });
    let branches = scenario.branches.len();
    let writers = writes.collect::<BTreeSet<_>>().len().min(branches);
    match (LARGEST_BANK / branches.max(1)).isqrt() {
        most if writers > most => Err(format!(
            "{writers} of the {branches} branches take writes, which is too many to simulate: in a \
             bank of this size the most is {most}. Use fewer branches, or write at fewer of them"
        )),
        _ => Ok(()),
    }
}

/// The states that an earlier run left. `salt` is drawn at random, so that this run's lives, marks
/// and sessions are not those of an earlier one with the same seed.
#[derive(Default)]
pub(crate) struct Stored {
    pub states: BTreeMap<BranchId, State>,
    pub salt: u64,
}

pub(crate) struct World<'a> {
    cluster: Cluster<'a>,
    operator: Operator<'a>,
    /// The customers who gave up on what a fault had put out of reach.
    cut_off: Vec<Failure>,
    hindrances: Hindrances,
}

impl<'a> World<'a> {
    /// Starts the branches. `observer` gets every event.
    pub fn new(
        scenario: &'a Scenario,
        rules: &Rules,
        seed: u64,
        mut stored: Stored,
        observer: Option<&'a mut dyn FnMut(Timed)>,
    ) -> Self {
        let mut cluster = Cluster::new(scenario, rules, (seed, stored.salt), observer);
        let setup = rules.setup(scenario, seed, true);
        cluster.tell(Timed::began(&cluster.config, 0, START).with_setup(setup));
        let founding = stored.states.is_empty();
        for id in cluster.config.branches.clone() {
            let host = cluster.addresses[&id];
            let first =
                founding.then(|| State::founding(&cluster.config, Origin::new(id.0, stored.salt)));
            cluster.start_with(host, first.or_else(|| stored.states.remove(&id)), founding);
        }
        let timed = scenario.faults.iter().filter(|fault| !matches!(fault, Fault::Message(_)));
        timed.for_each(|fault| cluster.tell(fault.announce(START)));
        let (cut_off, hindrances) = Default::default();
        Self { cluster, operator: Operator::new(scenario), cut_off, hindrances }
    }

    /// Runs the customers of a plan to the end.
    pub fn run(&mut self, plan: Plan) -> Results {
        let mut afterwards = Plan { visits: [].into(), ..plan.clone() };
        let began = self.now();
        // Who is to agree in the end is known only when the operator's commands are over.
        let is_changing = self.operator.is_changing();
        let agreement = plan.agreement.clone().filter(|_| !is_changing);
        let mut results = self.play(Plan { agreement, ..plan });
        while self.operator.is_changing() {
            self.pass(Duration::from_millis(100));
        }
        if let Some((branches, earliest)) = &mut afterwards.agreement {
            let calm = began + std::mem::take(earliest);
            if is_changing {
                self.pass(calm - self.now());
                // While a branch is dead, no other can finish joining. One that has not finished
                // leaving has been judged with its command.
                let stages =
                    if self.is_whole() { Stage::Joining } else { Stage::Member }..=Stage::Member;
                let up = self.branches();
                let up = up.filter(|(_, it)| stages.contains(&it.state().roster.own_stage()));
                *branches = up.map(|(id, _)| id).collect();
            }
        }
        if is_changing {
            results.failures.extend(self.play(afterwards.clone()).failures);
        }
        // A branch that stopped after it had agreed must agree again once it is mended.
        while self.operator.is_mending() && results.failures.iter().all(|one| !one.timed_out) {
            let Some(_) = afterwards.agreement else { break };
            results.failures.extend(self.play(afterwards.clone()).failures);
        }
        results
    }

    /// Lets time pass with no customer.
    pub(super) fn pass(&mut self, span: Duration) {
        let end = self.now() + span;
        while self.next_result(Some(end)).is_some() {}
    }

    fn play(&mut self, plan: Plan) -> Results {
        let sessions = u128::from(self.cluster.draw()) << 64;
        let is_observed = self.cluster.observer.is_some();
        let timeout = plan.pacing.timeout;
        let mut script = Script::start(plan, sessions, None, is_observed, self.now());
        // That of the branch whose reply the script has just taken.
        let mut view = View::default();
        loop {
            let outbox = script.outbox();
            for mut timed in outbox.events.drain(..) {
                if !self.cluster.lineage.is_empty() {
                    self.cluster.lineage.rename(&mut timed.event, &view, None);
                }
                self.cluster.tell(timed);
            }
            outbox.calls.drain(..).for_each(|call| self.dial(call));
            if script.is_finished() {
                return script.into_results();
            }
            match self.next_result(script.wake()) {
                Some((call, ending)) => {
                    view = self.end_call(call, ending, &mut script);
                    self.weigh_failure(&mut script, timeout);
                }
                None => script.handle_timeout(self.now()),
            }
        }
    }

    /// If a customer has just run out of time, notes whether a fault left it no way.
    fn weigh_failure(&mut self, script: &mut Script, timeout: Duration) {
        if let Some((customer, failure, steps)) = script.take_given_up()
            && self.hindrances.have_cut_off(&self.cluster, customer, failure, steps, timeout / 2)
        {
            self.cut_off.push(failure.clone());
        }
    }

    /// Whether a customer gave up on something that a fault had put out of reach.
    pub(super) fn was_cut_off(&self, failure: &Failure) -> bool {
        self.cut_off.contains(failure)
    }

    /// Lets time pass until something ends a call, or until the script's timer.
    fn next_result(&mut self, wake: Option<Time>) -> Option<(CallId, CallEvent)> {
        let Self { cluster, operator, .. } = self;
        loop {
            operator.look_at_halted(cluster);
            let is_first =
                |task| [wake, cluster.agenda.due()].iter().flatten().all(|at| task <= *at);
            if operator.due().is_some_and(is_first) {
                operator.do_next(cluster);
                continue;
            }
            let Some((at, scheduled)) = cluster.agenda.next(wake) else {
                let wake = wake.expect("a script that has no call open has a timer");
                cluster.now = cluster.now.max(wake);
                return None;
            };
            cluster.now = at;
            match scheduled {
                Scheduled::Input(host, input) => progress::watch(cluster, host, input),
                Scheduled::Call(call, ending) => return Some((call, ending)),
            }
        }
    }

    /// Hands the script a call's result, and returns the view of the branch that gave it.
    fn end_call(&mut self, call: CallId, ending: CallEvent, script: &mut Script) -> View {
        let Some(open) = self.cluster.calls.close(call) else { return View::default() };
        let (result, view) = match ending {
            CallEvent::Reply(reply) => (carry_response(open.form, reply.0), reply.1),
            CallEvent::Failure(error) => (Err(*error), View::default()),
            CallEvent::Deadline => {
                self.hang_up(call, &open);
                (Err(CallError::timed_out()), View::default())
            }
        };
        if let Some(customer) = open.customer.filter(|_| result.is_err())
            && let Some(steps) = script.under_way(customer)
        {
            self.hindrances.note(&self.cluster, customer, steps);
        }
        script.handle_result(self.now(), open.customer, open.branch, result);
        view
    }

    fn dial(&mut self, call: Call) {
        let arrival = self.arrival(call.customer, call.branch);
        let cluster = &mut self.cluster;
        let (now, id) = (cluster.now, cluster.calls.open(&call, cluster.now));
        cluster.agenda.add(now + call.timeout, Scheduled::Call(id, CallEvent::Deadline));
        let purpose = call.request.attempt.map(|it| Purpose::Request(it.customer, it.step));
        if let Some((Arrival { lag, repeat }, held)) = arrival.zip(cluster.strike(now, purpose)) {
            let host = self.operator.host_for(call.customer, call.branch, cluster);
            let next = match carry_request(&call.request) {
                Ok(request) => {
                    Scheduled::Input(host, Input::Request(id, Box::new(request), repeat.is_some()))
                }
                Err(error) => Scheduled::Call(id, CallEvent::Failure(Box::new(error))),
            };
            cluster.agenda.add(now + lag + held, next);
        }
    }

    /// Tells the host that holds a call that its caller has gone, if the news gets through.
    fn hang_up(&mut self, call: CallId, open: &OpenCall) {
        if let Some(host) = open.held_by
            && let Some(Arrival { lag, .. }) = self.arrival(open.customer, open.branch)
        {
            self.cluster.agenda.add(self.now() + lag, Scheduled::Input(host, Input::HangUp(call)));
        }
    }

    /// What the faults do to a message that a customer, or else the launcher, sends to a branch now.
    fn arrival(&mut self, customer: Option<CustomerId>, branch: BranchId) -> Option<Arrival> {
        let Cluster { network, now, random, .. } = &mut self.cluster;
        match customer {
            Some(_) => network.arrival(*now, None, Some(branch), random),
            None => Some(Arrival { lag: LATENCY, repeat: None }),
        }
    }

    /// Records the final state of each branch that is up. Nothing after this is observed.
    pub fn conclude(&mut self) {
        let cluster = &mut self.cluster;
        for branch in cluster.config.branches.clone() {
            let id = cluster.addresses[&branch];
            while cluster.finish_commit(id) {}
            let host = &cluster.hosts[id];
            let Some(process) = host.process.as_ref().filter(|_| cluster.observer.is_some()) else {
                continue;
            };
            if !is_member(&process.branch) {
                continue;
            }
            let mut event: Event = process.branch.final_state();
            let view = cluster.lineage.view(process.branch.state());
            cluster.lineage.rename(&mut event, &view, host.directory.alias);
            cluster.tell(Timed { at: cluster.now, event });
        }
        cluster.observer = None;
        let is_retired = |id: &BranchId| !self.cluster.config.branches.contains(id);
        let waits = |(_, branch): (_, &Branch)| {
            !branch.state().is_recovered() && branch.state().roster.peers().iter().any(is_retired)
        };
        let has_forgotten = self.is_whole() && self.branches().all(waits);
        self.cluster.evidence.has_forgotten_a_leave = has_forgotten;
    }

    /// Has [`Self::traffic`] list the messages from now on.
    pub fn list_messages(&mut self) {
        self.cluster.network.counts.get_or_insert_default();
    }

    pub fn traffic(&self) -> Traffic {
        self.cluster.network.traffic.clone()
    }

    pub fn now(&self) -> Time {
        self.cluster.now
    }

    /// The size of all the messages that the branches have sent each other.
    #[cfg(test)]
    pub fn bytes_sent(&self) -> u64 {
        self.cluster.network.bytes_sent
    }

    pub(super) fn evidence(&self) -> &Evidence {
        &self.cluster.evidence
    }

    pub(super) fn into_evidence(self) -> Evidence {
        self.cluster.evidence
    }

    pub(super) fn statements(&self) -> Vec<Statement> {
        statements::draw_up(&self.cluster)
    }

    #[cfg(test)]
    pub fn departures(&self) -> &[(Time, BranchId, BranchId)] {
        &self.cluster.network.departures
    }

    /// The backups that the operator has taken, unless two processes can have acted as one branch.
    pub(super) fn sound_backups(&self) -> &[Backup] {
        let Cluster { backups, hosts, addresses, faults, .. } = &self.cluster;
        let is_misplaced = faults.iter().any(|fault| matches!(fault, Fault::Mistake(_)));
        if hosts.len() > addresses.len() || is_misplaced { &[] } else { backups }
    }

    /// Whether every branch that the bank's file lists is up.
    pub(super) fn is_whole(&self) -> bool {
        self.branches().count() == self.cluster.config.branches.len()
    }

    /// The branches that are up, and have not been retired.
    pub(super) fn branches(&self) -> impl Iterator<Item = (BranchId, &Branch)> {
        let Cluster { config, hosts, addresses, .. } = &self.cluster;
        config
            .branches
            .iter()
            .filter_map(|id| Some((*id, &hosts[addresses[id]].process.as_ref()?.branch)))
    }

    /// What each branch would find if it started again. One that is wiped and down has nothing.
    pub fn states(&self) -> impl Iterator<Item = (BranchId, Option<State>)> {
        self.cluster.addresses.iter().map(|(id, host)| {
            let process = self.cluster.hosts[*host].process.as_ref();
            let running = process.map(|process| process.branch.state().clone());
            (*id, running.or_else(|| self.cluster.stored_state(*host)))
        })
    }
}

pub(super) fn is_member(branch: &Branch) -> bool {
    branch.state().roster.own_stage() == Stage::Member
}
