//! The hosts of a bank: steps their processes, and carries what these put out.
//!
//! Each branch has an address, which one host holds. An answer goes back to the process that asked,
//! as the reply to a call does. All else goes to the address.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::agenda::{Agenda, START};
use super::calls::{CallEvent, Calls};
use super::evidence::{Evidence, Fork, Telling};
use super::host::{Host, HostId, Process, Provenance};
use super::lineage::Lineage;
use super::network::Network;
use crate::bank::roster::Change;
use crate::bank::{
    BROKEN_INVARIANT, Backup, BankConfig, Branch, BranchId, CallId, Envelope, Event, HAS_LEFT,
    Output, PROTOCOL, Parcel, Request, Response, Settings, State, Time, Timed,
};
use crate::causal::Origin;
use crate::encoding::MemoryStore;
use crate::scenario::{Arrival, Fault, Purpose, Rules, Scenario};

/// How long a commit takes in a bank with copies, unless the rules say otherwise.
pub(super) const COMMIT: Duration = Duration::from_millis(2);
/// How many writes a journal that has been trimmed gives to a peer.
const SHORT_JOURNAL: u64 = 8;

pub(super) struct Cluster<'a> {
    pub faults: &'a [Fault],
    /// Its branches are those that the bank's file lists now. No other can start.
    pub config: BankConfig,
    pub settings: Settings,
    /// How long a commit takes on a disk that no fault slows down.
    commit: Duration,
    pub random: fastrand::Rng,
    salt: u64,
    pub now: Time,
    pub agenda: Agenda<Scheduled>,
    pub hosts: Vec<Host>,
    pub addresses: BTreeMap<BranchId, HostId>,
    pub network: Network<'a>,
    /// Nothing that was sent before this arrives.
    pub silence_before: Time,
    pub calls: Calls,
    pub lineage: Lineage,
    pub evidence: Evidence,
    pub observer: Option<&'a mut dyn FnMut(Timed)>,
    /// The processes that have stopped by themselves and wait for the operator, and why.
    pub halted: Vec<(HostId, String)>,
    /// The branches that have left, or have had a stand-in. Their directories are out of the bank.
    pub given_up: BTreeSet<BranchId>,
    pub backups: Vec<Backup>,
    /// The operators' calls, each with its answer once that has come.
    pub verdicts: BTreeMap<CallId, Option<Response>>,
}

pub(super) enum Scheduled {
    Input(HostId, Input),
    Call(CallId, CallEvent),
}

/// What comes to a process.
pub(super) enum Input {
    Message(Packet),
    /// With whether a second copy comes right behind it.
    Request(CallId, Box<Request>, bool),
    /// The caller has stopped waiting for this call.
    HangUp(CallId),
    Change(CallId, Box<Change>),
    Timer,
    Committed,
}

/// An envelope on its way, in the encoding of a real link.
#[derive(Clone)]
pub(super) struct Packet {
    from: HostId,
    /// When it joined its link's queue, and when it left that.
    queued: Time,
    left: Time,
    parcel: Parcel,
}

impl Packet {
    fn open(&self) -> Envelope {
        self.parcel.open(PROTOCOL).ok().and_then(|mut all| all.pop()).expect("it was encoded here")
    }
}

impl<'a> Cluster<'a> {
    /// A host for each branch, with nothing running yet.
    pub fn new(
        scenario: &'a Scenario,
        rules: &Rules,
        (seed, salt): (u64, u64),
        observer: Option<&'a mut dyn FnMut(Timed)>,
    ) -> Self {
        let ids = || scenario.branches.keys().copied();
        let mut config = rules.config(scenario);
        for joiner in scenario.faults.iter().filter_map(Fault::joiner) {
            config.founders.remove(&joiner);
            config.branches.remove(&joiner);
        }
        // A disk that only a fault calls for takes no time, and no branch catches up from it. Either
        // would let the fault change its own past.
        let keep = if all_have_disks(rules) { rules.keep } else { 0 };
        Self {
            faults: &scenario.faults,
            config,
            settings: Settings {
                observed: observer.is_some(),
                checked: true,
                keep,
                ..rules.settings()
            },
            random: fastrand::Rng::with_seed(seed),
            salt,
            commit: rules.disk.unwrap_or(if rules.copies > 1 { COMMIT } else { Duration::ZERO }),
            now: START,
            agenda: Agenda::default(),
            hosts: ids().map(|id| Host::new(id, needs_disk(id, scenario, rules))).collect(),
            addresses: ids().zip(0..).collect(),
            network: Network::new(&scenario.faults),
            silence_before: START,
            calls: Calls::default(),
            lineage: Lineage::default(),
            evidence: Evidence::new(rules.copies),
            observer,
            halted: Vec::new(),
            given_up: BTreeSet::new(),
            backups: Vec::new(),
            verdicts: BTreeMap::new(),
        }
    }

    /// A number that no earlier run on the same directories has drawn.
    pub fn draw(&mut self) -> u64 {
        self.random.u64(..) ^ self.salt
    }

    /// What a host would find in its directory if it started now.
    pub fn stored_state(&self, host: HostId) -> Option<State> {
        let store = self.hosts[host].directory.store.as_ref()?;
        Some(store.load(&self.config, &self.settings.sizes))
    }

    /// Starts a process on the host's directory, unless one runs.
    pub fn start(&mut self, host: HostId) {
        let Host { branch, process, .. } = &self.hosts[host];
        if process.is_none() && self.config.branches.contains(branch) {
            self.start_with(host, self.stored_state(host), false);
        }
    }

    pub fn start_with(&mut self, id: HostId, state: Option<State>, founding: bool) {
        let (life, start) = (self.draw(), self.draw() as u32);
        let host = &mut self.hosts[id];
        let directory = &mut host.directory;
        let is_duplicate = !matches!(directory.provenance, Provenance::Own | Provenance::Foreign);
        if let Some(state) = state.as_ref().filter(|_| is_duplicate) {
            let alias = *directory.alias.get_or_insert_with(|| {
                let (alias, twin) = self.lineage.fork(state);
                let (provenance, parted) = (directory.provenance, directory.backed_up);
                self.evidence.on_fork(Fork { alias, twin, provenance, parted, started: self.now });
                alias
            });
            self.lineage.start(state.origin(), start, alias);
            self.evidence.old_clusters.extend(state.cluster_id);
        }
        let blank = || State::blank(&self.config, Origin::new(host.branch.0, life));
        let state = state.unwrap_or_else(blank);
        directory.name = directory.alias.or(Some(state.origin()));
        if self.addresses[&host.branch] != id {
            self.evidence.on_displaced(directory.name);
        }
        directory.store = host.has_disk.then(|| match directory.store.take() {
            Some(store) => store.checkpoint(&state),
            None => MemoryStore::new(&state),
        });
        let mut settings = Settings { durable: host.has_disk, ..self.settings };
        if !host.team.is_empty() {
            (settings.delay, settings.copies) = (Duration::ZERO, 1);
        }
        let branch = Branch::start(self.config.clone(), settings, state, founding, start, self.now);
        host.process = Some(Process::new(branch, start));
        self.step(id, |_, _| {});
    }

    /// Ends a host's process, and says whether it had one.
    pub fn kill(&mut self, id: HostId) -> bool {
        let host = &mut self.hosts[id];
        let Some(process) = host.process.take() else { return false };
        host.ended = self.now;
        // The commit under way may have reached the disk, though nobody has been told.
        if let Some((_, output)) = process.commit.as_ref().filter(|_| self.random.bool()) {
            host.directory.append(&output.records, process.life());
            let names = host.directory.names(process.life());
            self.evidence.on_stored(self.now, names, &output.records);
        }
        self.network.close(id);
        for (at, call, reset) in self.calls.reset(id, self.now) {
            self.agenda.add(at, Scheduled::Call(call, reset));
        }
        true
    }

    pub fn handle(&mut self, id: HostId, input: Input) {
        let now = self.now;
        let Some(process) = &mut self.hosts[id].process else {
            if let Input::Request(call, ..) = input {
                self.agenda.add(now, Scheduled::Call(call, self.calls.refuse(call)));
            } else if let Input::Message(packet) = input {
                self.tell_loss(self.hosts[id].branch, &packet.open());
            }
            return;
        };
        if let Input::Request(call, ..) = input {
            self.calls.hold(call, id);
        }
        match input {
            _ if process.paused_until > now => {
                self.agenda.add(process.paused_until, Scheduled::Input(id, input));
            }
            Input::Request(call, request, is_doubled) => {
                let copy = is_doubled.then(|| request.clone());
                self.step(id, |branch, now| branch.handle_request(now, call, *request));
                if let Some(copy) = copy {
                    // No call has the id 0, so the reply to the copy goes nowhere.
                    self.step(id, |branch, now| branch.handle_request(now, 0, *copy));
                }
            }
            Input::Message(packet @ Packet { from, queued, left, .. }) => {
                let died_in_queue = (queued..left).contains(&self.hosts[from].ended);
                // A message may outlive the process at one end of its link, but not both.
                let is_orphan = [from, id].iter().all(|end| self.hosts[*end].ended > queued);
                if queued >= self.silence_before && !died_in_queue && !is_orphan {
                    self.step(id, |branch, now| branch.handle_message(now, packet.open()));
                }
            }
            Input::HangUp(call) => {
                self.step(id, |branch, now| branch.handle_hang_ups(now, &[call].into()));
            }
            Input::Change(call, change) => {
                self.step(id, |branch, now| branch.handle_change(now, call, &change));
            }
            Input::Timer => {
                if process.timer.take_if(|at| *at <= now).is_some() {
                    self.step(id, Branch::handle_timeout);
                }
            }
            Input::Committed => {
                if process.commit.as_ref().is_some_and(|(ends, _)| *ends <= now) {
                    self.finish_commit(id);
                }
            }
        }
    }

    /// Lets a process take one step, and carries out its output.
    fn step(&mut self, id: HostId, action: impl FnOnce(&mut Branch, Time)) {
        let Host { process: Some(process), directory, .. } = &mut self.hosts[id] else { return };
        let branch = &mut process.branch;
        action(branch, self.now);
        let wake = branch.wake().max(self.now);
        if wake != Time::NEVER && process.timer.is_none_or(|at| wake < at) {
            process.timer = Some(wake);
            self.agenda.add(wake, Scheduled::Input(id, Input::Timer));
        }
        if !self.lineage.is_empty() {
            let view = self.lineage.view(branch.state());
            for timed in &mut branch.output().events {
                self.lineage.rename(&mut timed.event, &view, directory.alias);
            }
        }
        process.queued.append(branch.output());
        self.flush(id);
    }

    /// Begins the next commit, or releases what needs none. A process that has halted then ends.
    fn flush(&mut self, id: HostId) {
        let Host { process: Some(process), branch, .. } = &mut self.hosts[id] else { return };
        if process.commit.is_some() {
            return;
        }
        if !process.queued.records.is_empty() {
            let ends = self.now + self.commit + disk_delay(self.faults, *branch, self.now - START);
            process.commit = Some((ends, std::mem::take(&mut process.queued)));
            if ends == self.now {
                self.finish_commit(id);
                return;
            }
            return self.agenda.add(ends, Scheduled::Input(id, Input::Committed));
        }
        let (branch, halted) = (*branch, process.branch.halted().map(String::from));
        if !process.queued.is_empty() {
            let mut output = std::mem::take(&mut process.queued);
            self.release(id, &mut output);
            // The emptied buffers go back, which saves allocating them at each step.
            if let Some(process) = &mut self.hosts[id].process {
                process.queued = output;
            }
        }
        if let Some(reason) = halted {
            self.kill(id);
            if reason == HAS_LEFT {
                self.given_up.insert(branch);
                return;
            }
            self.warn(branch, format!("Has stopped: {reason}"));
            if reason.starts_with(BROKEN_INVARIANT) {
                self.evidence.flaw(format!("branch {branch} stopped: {reason}"));
            }
            self.halted.push((id, reason));
        }
    }

    /// Returns whether a commit was under way.
    pub fn finish_commit(&mut self, id: HostId) -> bool {
        let Host { process: Some(process), directory, .. } = &mut self.hosts[id] else {
            return false;
        };
        let Some((_, mut output)) = process.commit.take() else { return false };
        directory.append(&output.records, process.life());
        self.evidence.on_stored(self.now, directory.names(process.life()), &output.records);
        self.release(id, &mut output);
        self.flush(id);
        true
    }

    /// Tells and sends what a process has put out, now that its records are stored.
    fn release(&mut self, id: HostId, output: &mut Output) {
        output.events.drain(..).for_each(|event| self.tell(event));
        for (call, response) in output.replies.drain(..) {
            if let Some(verdict) = self.verdicts.get_mut(&call) {
                *verdict = Some(response);
                continue;
            }
            let host = &self.hosts[id];
            let Some(process) = &host.process else { return };
            let Some(open) = self.calls.release(call) else { continue };
            let state = process.branch.state();
            if let Some((customer, problem)) = open.customer.zip(response.as_ref().err()) {
                let may_forget = self.lineage.has_forked(state.origin())
                    || open.may_be_forgotten(state, &self.settings.sizes);
                let peers = self
                    .addresses
                    .iter()
                    .filter(|(peer, _)| **peer != host.branch && !self.given_up.contains(peer))
                    .filter(|(peer, _)| !self.evidence.left.contains(peer));
                let peers = peers.filter_map(|(_, peer)| self.hosts[*peer].directory.name);
                let (_, teller) = host.directory.names(process.life());
                let within_reach = peers.chain([teller]).collect();
                let telling = Telling { customer, asked: open.began, teller, within_reach };
                self.evidence.on_problem(telling, problem, may_forget);
            }
            let view = self.lineage.view(state);
            let lag = open.reply_lag(self.now, &mut self.network, &mut self.random);
            let purpose = open.customer.zip(open.step).map(|(id, step)| Purpose::Reply(id, step));
            if let Some((lag, held)) = lag.zip(self.strike(open.began, purpose)) {
                let reply = CallEvent::Reply(Box::new((response, view)));
                self.agenda.add(self.now + lag + held, Scheduled::Call(call, reply));
            }
        }
        for (peer, mut envelope) in output.messages.drain(..) {
            let Host { branch, directory, .. } = &self.hosts[id];
            // Every other journal is short, so that a gap may need several peers, or stay.
            let kept = if branch.0 % 2 == 1 { SHORT_JOURNAL } else { u64::MAX };
            directory.store.iter().for_each(|store| store.fill(&mut envelope, kept));
            self.send(id, peer, &envelope);
        }
    }

    fn send(&mut self, from: HostId, peer: BranchId, envelope: &Envelope) {
        let address = *self.hosts[from].team.get(&peer).unwrap_or(&self.addresses[&peer]);
        let has_asked = |host: &HostId| {
            let Host { branch, process, .. } = &self.hosts[*host];
            *branch == peer && process.as_ref().map(|process| process.start) == envelope.answers
        };
        let to = match envelope.answers {
            None => Some(address),
            Some(_) => [address].into_iter().chain(0..self.hosts.len()).find(has_asked),
        };
        let Some(to) = to else { return };
        let (branch, parcel) = (self.hosts[from].branch, Parcel::of(envelope));
        #[cfg(test)]
        self.network.departures.push((self.now, branch, peer));
        let Some(left) = self.network.enqueue(self.now, (from, branch), peer, parcel.len()) else {
            return;
        };
        let arrival = self.network.arrival(left, Some(branch), Some(peer), &mut self.random);
        let held = match self.network.counts.as_ref().and_then(|_| envelope.loss(peer)) {
            Some(Event::Message { via, content, .. }) => {
                self.strike(via.sent, Some(Purpose::Peer(branch, peer, (&content).into())))
            }
            _ => Some(Duration::ZERO),
        };
        let Some((Arrival { lag, repeat }, held)) = arrival.zip(held) else {
            return self.tell_loss(peer, envelope);
        };
        let packet = Packet { from, queued: self.now, left, parcel };
        if let Some(lag) = repeat {
            self.agenda
                .add(left + lag + held, Scheduled::Input(to, Input::Message(packet.clone())));
        }
        self.agenda.add(left + lag + held, Scheduled::Input(to, Input::Message(packet)));
    }

    /// Stages the faults that name a message. Returns how long they hold it up, unless it is lost.
    pub fn strike(&mut self, at: Time, purpose: Option<Purpose>) -> Option<Duration> {
        let faults = purpose.map_or(Vec::new(), |purpose| self.network.count(at, purpose));
        faults.iter().for_each(|fault| self.tell(fault.announce(self.now)));
        faults.iter().map(|fault| fault.delay).sum()
    }

    fn tell_loss(&mut self, to: BranchId, envelope: &Envelope) {
        if let Some(event) = envelope.loss(to) {
            self.tell(Timed { at: self.now, event });
        }
    }

    pub fn warn(&mut self, branch: BranchId, text: String) {
        self.tell(Timed { at: self.now, event: Event::Note { branch, warning: true, text } });
    }

    pub fn tell(&mut self, event: Timed) {
        if let Some(observer) = &mut self.observer {
            self.evidence.observe(self.now, &event.event);
            observer(event);
        }
    }
}

fn all_have_disks(rules: &Rules) -> bool {
    rules.copies > 1 || rules.disk.is_some()
}

/// A disk costs time, so only a branch whose disk will matter has one.
fn needs_disk(branch: BranchId, scenario: &Scenario, rules: &Rules) -> bool {
    all_have_disks(rules)
        || scenario.faults.iter().any(|fault| match fault {
            Fault::Crash { branch: id, .. } | Fault::SlowDisk { branch: id, .. } => *id == branch,
            fault => matches!(fault, Fault::Mistake(_)),
        })
}

fn disk_delay(faults: &[Fault], id: BranchId, elapsed: Duration) -> Duration {
    let delays = faults.iter().filter_map(|fault| match fault {
        Fault::SlowDisk { branch, delay, .. } if *branch == id && fault.is_active(elapsed) => {
            Some(*delay)
        }
        _ => None,
    });
    delays.sum()
}
