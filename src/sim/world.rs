//! A virtual network, virtual disks, and the branches and customers that use them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::agenda::Agenda;
use crate::bank::{
    BankConfig, Branch, BranchId, Call, CallError, CallId, CustomerId, Envelope, Output, Record,
    Reply, Request, Settings, State, Time, Timed,
};
use crate::causal::Origin;
use crate::scenario::{Arrival, HostAction, Plan, Results, Rules, Scenario, Script, arrival};
use crate::store::MemoryStore;

/// When every virtual run begins: 2000-01-01 00:00:00 UTC.
const START: Time = Time(946_684_800_000_000);
/// How long a message takes if no fault holds it up.
const LATENCY: Duration = Duration::from_micros(500);
/// How long a commit takes. Only a branch that is going to crash needs a disk.
const COMMIT: Duration = Duration::from_millis(2);

/// The states that an earlier run left. `salt` is drawn at random, so that this run's lives, marks
/// and sessions are not those of an earlier one with the same seed.
#[derive(Default)]
pub(crate) struct Stored {
    pub states: BTreeMap<BranchId, State>,
    pub salt: u64,
}

pub(crate) struct World<'a> {
    scenario: &'a Scenario,
    config: BankConfig,
    settings: Settings,
    random: fastrand::Rng,
    salt: u64,
    lives: u64,
    now: Time,
    agenda: Agenda<Scheduled>,
    hosts: BTreeMap<BranchId, Host>,
    /// The calls that have no result yet.
    calls: BTreeMap<CallId, OpenCall>,
    last_call: CallId,
    observer: Option<&'a mut dyn FnMut(Timed)>,
}

enum Scheduled {
    Message(BranchId, Envelope),
    /// With whether a second copy comes right behind it.
    Request(BranchId, CallId, Box<Request>, bool),
    Result(CallId, Box<Result<Reply, CallError>>),
    Deadline(CallId),
    Timer(BranchId),
    Committed(BranchId),
    HostAction(BranchId, HostAction),
}

struct OpenCall {
    customer: Option<CustomerId>,
    branch: BranchId,
    /// Whether the branch has the request and has not replied.
    held: bool,
}

#[derive(Default)]
struct Host {
    branch: Option<Branch>,
    timer: Option<Time>,
    disk: Option<Disk>,
}

#[derive(Default)]
struct Disk {
    /// `None` once it is wiped.
    store: Option<MemoryStore>,
    /// Output that waits for the commit under way, and when that ends.
    unsynced: Output,
    commit_ends: Option<Time>,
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
        let mut world = Self {
            scenario,
            config: rules.config(scenario),
            settings: Settings { observed: observer.is_some(), ..rules.settings() },
            random: fastrand::Rng::with_seed(seed),
            salt: stored.salt,
            lives: 0,
            now: START,
            agenda: Agenda::default(),
            hosts: scenario.branches.keys().map(|id| (*id, Host::default())).collect(),
            calls: BTreeMap::new(),
            last_call: 0,
            observer,
        };
        world.tell(Timed::began(&world.config, 0, START));
        for (at, id, action) in scenario.host_actions() {
            world.host(id).disk.get_or_insert_default();
            world.agenda.add(START + at, Scheduled::HostAction(id, action));
        }
        let founding = stored.states.is_empty();
        for id in scenario.branches.keys() {
            let first =
                founding.then(|| State::founding(&world.config, Origin::new(id.0, world.salt)));
            world.boot(*id, first.or_else(|| stored.states.remove(id)), founding);
        }
        scenario.faults.iter().for_each(|fault| world.tell(fault.announce(START)));
        world
    }

    /// Runs the customers of a plan to the end.
    pub fn run(&mut self, plan: Plan) -> Results {
        let sessions = u128::from(self.salt ^ self.random.u64(..)) << 64;
        let mut script = Script::start(plan, sessions, None, self.observer.is_some(), self.now);
        loop {
            let outbox = script.outbox();
            outbox.events.drain(..).for_each(|event| self.tell(event));
            outbox.calls.drain(..).for_each(|call| self.dial(call));
            if script.is_finished() {
                return script.into_results();
            }
            let wake = script.wake();
            let Some((at, happening)) = self.agenda.next(wake) else {
                self.now = self.now.max(wake.expect("a script that has no call open has a timer"));
                script.handle_timeout(self.now);
                continue;
            };
            self.now = at;
            if let Some((call, result)) = self.happen(happening)
                && let Some(OpenCall { customer, branch, .. }) = self.calls.remove(&call)
            {
                script.handle_result(self.now, customer, branch, result);
            }
        }
    }

    /// Records the final state of each branch that is up. Nothing after this is observed.
    pub fn conclude(&mut self) {
        let ids: Vec<_> = self.hosts.keys().copied().collect();
        ids.into_iter().for_each(|id| self.finish_commit(id));
        if let Some(observer) = self.observer.take() {
            let branches = self.hosts.values().filter_map(|host| host.branch.as_ref());
            branches
                .for_each(|branch| observer(Timed { at: self.now, event: branch.final_state() }));
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// The branches that are up.
    pub(super) fn branches(&self) -> impl Iterator<Item = (BranchId, &Branch)> {
        self.hosts.iter().filter_map(|(id, host)| Some((*id, host.branch.as_ref()?)))
    }

    /// What each branch would find if it started again. One that is wiped and down has nothing.
    pub fn states(&self) -> impl Iterator<Item = (BranchId, Option<State>)> {
        self.hosts.iter().map(|(id, host)| {
            let running = host.branch.as_ref().map(|branch| branch.state().clone());
            (*id, running.or_else(|| host.disk.as_ref()?.read(&self.config, &self.settings)))
        })
    }

    /// Lets one thing happen. Returns a call's result if that was it.
    fn happen(&mut self, happening: Scheduled) -> Option<(CallId, Result<Reply, CallError>)> {
        match happening {
            Scheduled::Result(call, result) => return Some((call, *result)),
            Scheduled::Deadline(call) => {
                return self.calls.contains_key(&call).then(|| (call, Err(CallError::timed_out())));
            }
            Scheduled::Request(id, call, ..) if self.host(id).branch.is_none() => {
                return Some((call, Err(CallError::Unreachable("it is not running".into()))));
            }
            Scheduled::Request(id, call, request, is_doubled) => {
                self.calls.entry(call).and_modify(|open| open.held = true);
                let copy = is_doubled.then(|| request.clone());
                self.step(id, |branch, now| branch.handle_request(now, call, *request));
                if let Some(copy) = copy {
                    // No call has the id 0, so the reply to the copy goes nowhere.
                    self.step(id, |branch, now| branch.handle_request(now, 0, *copy));
                }
            }
            Scheduled::Message(id, envelope) => {
                self.step(id, |branch, now| branch.handle_message(now, envelope))
            }
            Scheduled::Timer(id) => {
                let now = self.now;
                if self.host(id).timer.take_if(|at| *at == now).is_some() {
                    self.step(id, Branch::handle_timeout);
                }
            }
            Scheduled::Committed(id) => {
                let now = self.now;
                if self.host(id).disk.as_ref().is_some_and(|disk| disk.commit_ends == Some(now)) {
                    self.finish_commit(id);
                }
            }
            Scheduled::HostAction(id, HostAction::Kill { wipe }) => self.kill(id, wipe),
            Scheduled::HostAction(id, HostAction::Restart) => {
                let state = self.hosts[&id]
                    .disk
                    .as_ref()
                    .and_then(|disk| disk.read(&self.config, &self.settings));
                self.boot(id, state, false);
            }
        }
        None
    }

    fn boot(&mut self, id: BranchId, state: Option<State>, founding: bool) {
        let state = state.unwrap_or_else(|| {
            self.lives += 1;
            State::blank(&self.config, Origin::new(id.0, self.salt.wrapping_add(self.lives)))
        });
        let disk =
            self.host(id).disk.as_mut().map(|disk| {
                *disk = Disk { store: Some(MemoryStore::new(&state)), ..Disk::default() }
            });
        let settings = Settings { durable: disk.is_some(), ..self.settings };
        let mark = self.random.u32(..) ^ self.salt as u32;
        self.host(id).branch =
            Some(Branch::start(self.config.clone(), settings, state, founding, mark, self.now));
        self.step(id, |_, _| {});
    }

    fn kill(&mut self, id: BranchId, wipe: bool) {
        // The commit under way may have reached the disk, though nobody has been told.
        let survives = self.random.bool();
        let host = self.host(id);
        (host.branch, host.timer) = (None, None);
        if let Some(disk) = &mut host.disk {
            let unsynced = std::mem::take(&mut disk.unsynced);
            if survives {
                disk.append(&unsynced.records);
            }
            disk.commit_ends = None;
            disk.store.take_if(|_| wipe);
        }
        for (call, _) in self.calls.iter().filter(|(_, open)| open.branch == id && open.held) {
            let reset = Err(CallError::NoReply("the connection was reset".into()));
            self.agenda.add(self.now + LATENCY, Scheduled::Result(*call, Box::new(reset)));
        }
    }

    /// Lets a branch that is up take one step, and carries out its output.
    fn step(&mut self, id: BranchId, action: impl FnOnce(&mut Branch, Time)) {
        let Some(Host { branch: Some(branch), timer, disk }) = self.hosts.get_mut(&id) else {
            return;
        };
        action(branch, self.now);
        let wake = branch.wake().max(self.now);
        if wake != Time::NEVER && timer.is_none_or(|at| wake < at) {
            *timer = Some(wake);
            self.agenda.add(wake, Scheduled::Timer(id));
        }
        match disk {
            _ if branch.output().is_empty() => {}
            Some(disk) if disk.commit_ends.is_some() || !branch.output().records.is_empty() => {
                disk.unsynced.append(branch.output());
                if disk.commit_ends.is_none() {
                    disk.commit_ends = Some(self.now + COMMIT);
                    self.agenda.add(self.now + COMMIT, Scheduled::Committed(id));
                }
            }
            _ => {
                // The emptied buffers go back, which saves allocating them at each step.
                let mut output = std::mem::take(branch.output());
                self.release(id, &mut output);
                self.host(id)
                    .branch
                    .iter_mut()
                    .for_each(|branch| std::mem::swap(branch.output(), &mut output));
            }
        }
    }

    fn finish_commit(&mut self, id: BranchId) {
        if let Some(disk) = &mut self.host(id).disk {
            let mut output = std::mem::take(&mut disk.unsynced);
            disk.append(&std::mem::take(&mut output.records));
            disk.commit_ends = None;
            self.release(id, &mut output);
        }
    }

    /// Tells and sends what a branch has put out, now that its records are stored.
    fn release(&mut self, id: BranchId, output: &mut Output) {
        output.events.drain(..).for_each(|event| self.tell(event));
        for (call, response) in output.replies.drain(..) {
            let Some(open) = self.calls.get_mut(&call) else { continue };
            open.held = false;
            let is_customer = open.customer.is_some();
            if let Some(Arrival { lag, .. }) = self.arrival(Some(id), None, is_customer) {
                self.agenda.add(
                    self.now + lag,
                    Scheduled::Result(call, Box::new(response.map_err(CallError::Problem))),
                );
            }
        }
        for (peer, envelope) in output.messages.drain(..) {
            let Some(Arrival { lag, repeat }) = self.arrival(Some(id), Some(peer), true) else {
                continue;
            };
            if let Some(lag) = repeat {
                self.agenda.add(self.now + lag, Scheduled::Message(peer, envelope.clone()));
            }
            self.agenda.add(self.now + lag, Scheduled::Message(peer, envelope));
        }
    }

    fn dial(&mut self, Call { customer, branch, request, timeout }: Call) {
        self.last_call += 1;
        self.calls.insert(self.last_call, OpenCall { customer, branch, held: false });
        self.agenda.add(self.now + timeout, Scheduled::Deadline(self.last_call));
        if let Some(Arrival { lag, repeat }) = self.arrival(None, Some(branch), customer.is_some())
        {
            let arrival =
                Scheduled::Request(branch, self.last_call, Box::new(request), repeat.is_some());
            self.agenda.add(self.now + lag, arrival);
        }
    }

    /// The launcher's own probes are not `subject` to faults.
    fn arrival(
        &mut self,
        from: Option<BranchId>,
        to: Option<BranchId>,
        subject: bool,
    ) -> Option<Arrival> {
        let faults = if subject { self.scenario.faults.as_slice() } else { &[] };
        let Arrival { lag, repeat } =
            arrival(faults, self.now - START, from, to, &mut self.random)?;
        Some(Arrival { lag: lag + LATENCY, repeat: repeat.map(|repeat| repeat + LATENCY) })
    }

    fn host(&mut self, id: BranchId) -> &mut Host {
        self.hosts.entry(id).or_default()
    }

    fn tell(&mut self, event: Timed) {
        if let Some(observer) = &mut self.observer {
            observer(event);
        }
    }
}

impl Disk {
    /// The state as a restart finds it, by way of the encoding that a real disk would hold.
    fn read(&self, config: &BankConfig, settings: &Settings) -> Option<State> {
        Some(self.store.as_ref()?.load(config, &settings.sizes))
    }

    fn append(&mut self, records: &[Record]) {
        self.store.iter_mut().for_each(|store| store.append(records));
    }
}
