//! The customers of a whole run: who goes when, and what they were told.
//!
//! Visits run in *lanes*. By default there is one, and between two visits it waits until the
//! branches have applied the writes so far. A concurrent run has a lane per customer and never waits.

mod barrier;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Format, Step, Visit};
use crate::bank::{
    BranchId, CallError, Customer, CustomerId, Done, Event, Failure, Outbox, Pacing, Reply, Saved,
    SessionId, Target, Time,
};
use crate::causal::{Guarantees, VersionVector};
use barrier::Barrier;

/// The most customers that run at once. Further ones start as others finish.
const MAX_LANES: usize = 4_096;

/// What to run, and how.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub branches: Arc<[BranchId]>,
    pub visits: Arc<[Visit]>,
    pub guarantees: Guarantees,
    pub concurrent: bool,
    /// The most operations in one request.
    pub batch: usize,
    /// How many branches must store each write.
    pub copies: usize,
    pub pacing: Pacing,
    /// From when on messages may take how much longer. Nobody waits longer for that before then.
    pub lags: Vec<(Duration, Duration)>,
    /// If given, the run ends only when these branches agree, and no earlier than this.
    pub agreement: Option<(Vec<BranchId>, Duration)>,
    /// Each customer that is yet to crash, when, when it starts again, and whether it then resolves.
    pub crashes: Vec<(CustomerId, Duration, Duration, bool)>,
}

pub(crate) struct Script {
    plan: Plan,
    start: Time,
    /// The session id of customer 0. The others count on from it.
    sessions: SessionId,
    customers: BTreeMap<CustomerId, Customer>,
    /// Each running lane under its present customer: the visits that it has left, that one first.
    lanes: BTreeMap<CustomerId, VecDeque<usize>>,
    waiting: VecDeque<VecDeque<usize>>,
    timers: BTreeSet<(Time, CustomerId)>,
    /// The customers that have crashed, and whether each resolves what is pending when its timer
    /// fires. If not, it settles it.
    crashed: BTreeMap<CustomerId, bool>,
    barrier: Option<Barrier>,
    /// The writes of the finished visits, and those that all branches are known to have applied.
    written: VersionVector,
    spread: VersionVector,
    list: u64,
    ending: bool,
    done: Vec<Vec<Done>>,
    steps_done: usize,
    failures: Vec<Failure>,
    /// The visit of the latest failure.
    given_up: Option<usize>,
    outbox: Outbox,
}

impl Script {
    /// `sessions` must be drawn at random. `resumed` is a session for the first visit's customer.
    pub fn start(
        plan: Plan,
        sessions: SessionId,
        resumed: Option<Saved>,
        observed: bool,
        now: Time,
    ) -> Self {
        let mut lanes: BTreeMap<Option<CustomerId>, VecDeque<usize>> = BTreeMap::new();
        for (index, visit) in plan.visits.iter().enumerate() {
            lanes.entry(plan.concurrent.then_some(visit.customer)).or_default().push_back(index);
        }
        let mut waiting: Vec<_> = lanes.into_values().collect();
        waiting.sort_by_key(|visits| visits[0]);
        let mut script = Self {
            start: now,
            sessions,
            customers: BTreeMap::new(),
            lanes: BTreeMap::new(),
            waiting: waiting.into(),
            timers: BTreeSet::new(),
            crashed: BTreeMap::new(),
            barrier: None,
            written: VersionVector::default(),
            spread: VersionVector::default(),
            list: 0,
            ending: false,
            done: vec![Vec::new(); plan.visits.len()],
            steps_done: 0,
            failures: Vec::new(),
            given_up: None,
            outbox: Outbox::new(observed),
            plan,
        };
        if let Some((saved, id)) =
            resumed.zip(script.plan.visits.first().map(|visit| visit.customer))
        {
            let customer = script.new_customer(id, saved);
            script.customers.insert(id, customer);
        }
        script.allow_for_lags(now);
        script.fill_lanes(now);
        script
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    pub fn is_finished(&self) -> bool {
        self.ending && self.barrier.is_none()
    }

    /// How many steps have been answered.
    pub fn progress(&self) -> usize {
        self.steps_done
    }

    /// The session of the first visit's customer, as it must be stored before calls are made.
    pub fn saved(&self) -> Option<Saved> {
        self.customers.get(&self.plan.visits.first()?.customer).map(Customer::saved)
    }

    /// Whether a write has gone out whose outcome is not known.
    pub fn has_write_at_risk(&self) -> bool {
        self.customers.values().any(Customer::has_write_at_risk)
    }

    /// If a customer has just given up: who, why, and the steps that its request can have held.
    pub fn take_given_up(&mut self) -> Option<(CustomerId, &Failure, &[Step])> {
        let visit = self.given_up.take()?;
        Some((self.plan.visits[visit].customer, self.failures.last()?, self.next_steps(visit)?))
    }

    /// The steps that a customer's present request can hold.
    pub fn under_way(&self, customer: CustomerId) -> Option<&[Step]> {
        self.next_steps(*self.lanes.get(&customer)?.front()?)
    }

    fn next_steps(&self, visit: usize) -> Option<&[Step]> {
        let steps = &self.plan.visits[visit].steps[self.done[visit].len()..];
        steps.chunks(self.plan.batch).next()?.chunk_by(|a, b| a.target == b.target).next()
    }

    /// What each visit was told, and what went wrong.
    pub fn into_results(self) -> Results {
        Results { done: self.done, failures: self.failures }
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn wake(&self) -> Option<Time> {
        let timer = self.timers.first().map(|(at, _)| *at);
        [timer, self.barrier.as_ref().and_then(Barrier::wake)].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.allow_for_lags(now);
        if let Some(barrier) = &mut self.barrier {
            barrier.handle_timeout(now, &mut self.outbox);
        }
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            if let Some(customer) = self.customers.get_mut(&id) {
                if let Some(resolves) = self.crashed.remove(&id) {
                    let take_up = if resolves { Customer::resolve } else { Customer::settle };
                    take_up(customer, now, &mut self.outbox);
                }
                customer.handle_timeout(now, &mut self.outbox);
            }
            self.run_lane(now, id);
        }
        self.fill_lanes(now);
    }

    /// Takes the result of a call from the outbox.
    pub fn handle_result(
        &mut self,
        now: Time,
        caller: Option<CustomerId>,
        branch: BranchId,
        result: Result<Reply, CallError>,
    ) {
        self.allow_for_lags(now);
        if let Some(id) = caller
            && let Some(customer) = self.customers.get_mut(&id)
        {
            let crashes = &mut self.plan.crashes;
            let due =
                crashes.iter().position(|(who, at, ..)| *who == id && self.start + *at <= now);
            if let Some((.., restart, resolves)) = due.map(|index| crashes.remove(index)) {
                // No customer's id reaches the upper half of a session id.
                customer.restart(now, (crashes.len() as u128 + 1) << 64, &mut self.outbox);
                self.crashed.insert(id, resolves);
                self.timers.insert((now.max(self.start + restart), id));
                return;
            }
            customer.handle_result(now, result, &mut self.outbox);
            self.run_lane(now, id);
        } else if let Some(barrier) = &mut self.barrier
            && let Some(passed) = barrier.handle_result(now, branch, result, &mut self.outbox)
        {
            self.barrier = None;
            match passed {
                Ok(passage) => {
                    if passage.by_all {
                        self.spread.clone_from(&passage.writes);
                    }
                    self.written = passage.writes;
                    if let Some(visits) = self.waiting.pop_front() {
                        self.open_lane(now, visits);
                    }
                }
                Err(text) => {
                    self.failures.push(Failure {
                        kind: None,
                        timed_out: true,
                        unknown: false,
                        applied: false,
                        last_try: None,
                        text,
                    });
                    self.waiting.clear();
                }
            }
        }
        self.fill_lanes(now);
    }

    fn allow_for_lags(&mut self, now: Time) {
        for (_, lag) in self.plan.lags.extract_if(.., |(at, _)| self.start + *at <= now) {
            let customers = self.customers.values_mut().map(Customer::pacing);
            let barrier = self.barrier.iter_mut().map(|barrier| &mut barrier.pacing);
            for pacing in customers.chain(barrier).chain([&mut self.plan.pacing]) {
                pacing.patience += 2 * lag;
                pacing.slack += 2 * lag;
            }
        }
    }

    fn new_customer(&self, id: CustomerId, saved: Saved) -> Customer {
        Customer::new(
            id,
            self.plan.branches.clone(),
            self.plan.pacing,
            self.sessions.wrapping_add(id.0.into()),
            saved,
        )
    }

    /// Starts the lanes that may start, or the wait that comes before them or after the last.
    fn fill_lanes(&mut self, now: Time) {
        while self.barrier.is_none()
            && self.lanes.len() < MAX_LANES
            && let Some(visits) = self.waiting.pop_front()
        {
            if self.plan.concurrent || self.spread.covers(&self.written) {
                self.open_lane(now, visits);
            } else {
                let steps = &self.plan.visits[visits[0]].steps;
                let needed = steps.iter().filter_map(|step| match step.target {
                    Target::Branch(branch) => Some(branch),
                    Target::Any => None,
                });
                let writes = self.written.clone();
                self.barrier = Some(Barrier::spread(
                    &self.plan,
                    writes,
                    needed.collect(),
                    now,
                    &mut self.outbox,
                ));
                self.waiting.push_front(visits);
            }
        }
        if !self.ending && self.barrier.is_none() && self.lanes.is_empty() {
            self.ending = true;
            if let Some((branches, earliest)) =
                self.plan.agreement.as_ref().filter(|(branches, _)| !branches.is_empty())
            {
                self.barrier = Some(Barrier::agreement(
                    branches,
                    self.plan.pacing,
                    now.max(self.start + *earliest),
                ));
            }
        }
    }

    fn open_lane(&mut self, now: Time, visits: VecDeque<usize>) {
        let visit = &self.plan.visits[visits[0]];
        let id = visit.customer;
        let mut customer =
            self.customers.remove(&id).unwrap_or_else(|| self.new_customer(id, Saved::default()));
        customer.set_guarantees(visit.guarantees.unwrap_or(self.plan.guarantees));
        customer.set_copies(self.plan.copies);
        if let Some(list) = customer.list() {
            *list = self.list.max(*list);
        }
        self.customers.insert(id, customer);
        self.lanes.insert(id, visits);
        self.run_lane(now, id);
    }

    /// Collects what a lane's customer has finished, and gives it its next job.
    fn run_lane(&mut self, now: Time, id: CustomerId) {
        let (Some(customer), Some(visits)) = (self.customers.get_mut(&id), self.lanes.get(&id))
        else {
            return;
        };
        let Some((answered, failure)) = customer.take_result() else {
            return self.timers.extend(customer.wake().map(|at| (at, id)));
        };
        let done = &mut self.done[visits[0]];
        self.steps_done += answered.len();
        done.extend(answered);
        let steps = &self.plan.visits[visits[0]].steps[done.len()..];
        if let Some(failure) = failure {
            self.failures.push(failure);
            self.given_up = Some(visits[0]);
            self.lanes.remove(&id);
        } else if let Some(first) = steps.first() {
            if self.start + first.at > now {
                self.timers.insert((self.start + first.at, id));
            } else {
                let batch = steps.iter().take(self.plan.batch);
                let batch = batch
                    .take_while(|step| step.target == first.target && self.start + step.at <= now);
                customer.set_ids(batch.clone().map(|step| step.id));
                customer.begin(
                    now,
                    first.target,
                    batch.map(|step| step.operation.clone()).collect(),
                    &mut self.outbox,
                );
            }
        } else if let Some(mut visits) = self.lanes.remove(&id) {
            self.written.merge(customer.write_set());
            self.list = customer.list().map_or(self.list, |list| *list);
            visits.pop_front();
            if !visits.is_empty() {
                self.waiting.push_front(visits);
            }
        }
    }
}

/// How a script ended.
#[derive(Debug)]
pub(crate) struct Results {
    /// For each visit, the steps that were answered.
    pub done: Vec<Vec<Done>>,
    pub failures: Vec<Failure>,
}

impl Results {
    /// Why the run has no result, a line for each cause.
    pub fn failure(&self, visits: &[Visit]) -> Option<Vec<String>> {
        const TOLD: usize = 5;
        let mut lines: Vec<_> =
            self.failures.iter().take(TOLD).map(|failure| failure.text.clone()).collect();
        if self.failures.len() > TOLD {
            lines.push(format!("and {} more customers gave up", self.failures.len() - TOLD));
        }
        let answered: usize = self.done.iter().map(Vec::len).sum();
        if answered > 0 {
            let all: usize = visits.iter().map(|visit| visit.steps.len()).sum();
            lines.push(format!("{answered} of {all} events were answered, and their writes stand"));
        }
        (!self.failures.is_empty()).then_some(lines)
    }

    /// The last event of a history: the result, or else why there is none and what was answered.
    pub fn ending(&self, visits: &[Visit], format: Format) -> Event {
        let result = serde_json::from_str(&format.result(visits, &self.done));
        let result: Value = result.expect("a result is JSON");
        Event::Result(Box::new(match self.failure(visits) {
            Some(lines) => json!({"failed": lines.join("\n"), "answered": result}),
            None => result,
        }))
    }
}
