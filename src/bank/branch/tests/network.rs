//! Branches whose network, disks and clock are in a script's hands.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::bank::roster::Change;
use crate::bank::{
    BankConfig, Branch, BranchId, CallId, Envelope, Event, OLDEST_PROTOCOL, OnBehind, PROTOCOL,
    Parcel, Request, Response, Settings, Sizes, State, Time, Withdrawals,
};
use crate::causal::Origin;
use crate::encoding::MemoryStore;

/// Added to a branch's id, it names a second host of that branch, which does not hold its address.
pub const ELSEWHERE: u32 = 100;

pub struct Network {
    pub config: BankConfig,
    pub settings: Settings,
    pub now: Time,
    pub hosts: BTreeMap<u32, Host>,
    pub in_flight: VecDeque<(BranchId, Envelope)>,
    /// Branches that can neither send nor receive.
    pub cut_off: BTreeSet<u32>,
    /// Hosts whose calls reach a second host, as a load balancer may have it.
    pub routes: BTreeSet<(u32, u32)>,
    /// Branches that pass for the last release.
    pub old: BTreeSet<u32>,
    /// The journal of each life, and how many writes it keeps if that is not all.
    journals: BTreeMap<Origin, MemoryStore>,
    pub kept: BTreeMap<u32, u64>,
    /// What has happened since the script last looked.
    pub seen: Vec<(Time, Seen)>,
    /// Real start ids are random. These count down, so that a later start has smaller serials.
    start: u32,
    lives: u64,
}

pub struct Host {
    pub branch: Branch,
    pub disk: State,
    start: u32,
    /// The branch is killed in its next step that has anything to store.
    pub crash: Option<Crash>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Crash {
    BeforeCommit,
    AfterCommit,
}

pub enum Seen {
    Message { from: u32, to: u32, envelope: Envelope, is_lost: bool },
    Reply(u32, CallId, Response),
    Event(u32, Event),
    Crash(u32),
    Halt(u32, String),
}

impl Network {
    /// A whole new bank, whose branches all begin with this life.
    pub fn new(config: BankConfig, settings: Settings, life: u64) -> Self {
        let mut network = Self {
            config: config.clone(),
            settings,
            now: Time(0),
            hosts: BTreeMap::new(),
            in_flight: VecDeque::new(),
            cut_off: BTreeSet::new(),
            routes: BTreeSet::new(),
            old: BTreeSet::new(),
            journals: BTreeMap::new(),
            kept: BTreeMap::new(),
            seen: Vec::new(),
            start: u32::MAX,
            lives: life,
        };
        for &BranchId(id) in &config.branches {
            network.start(id, State::founding(&config, Origin::new(id, life)), true);
        }
        network
    }

    /// Two branches with disks, no delay and 100 in the account.
    pub fn two_branches(sizes: Sizes) -> (BankConfig, Settings) {
        let config =
            BankConfig::new([1, 2].map(BranchId).into(), 100.into(), Withdrawals::Escrow, None);
        let settings = Settings {
            copies: 1,
            delay: Duration::ZERO,
            on_behind: OnBehind::Fail,
            sizes,
            keep: 0,
            durable: true,
            observed: false,
            checked: true,
            levels: false,
        };
        (config, settings)
    }

    pub fn start(&mut self, id: u32, disk: State, founding: bool) {
        self.start -= 1;
        let (config, state) = (self.config.clone(), disk.clone());
        let branch = Branch::start(config, self.settings, state, founding, self.start, self.now);
        self.hosts.insert(id, Host { branch, disk, start: self.start, crash: None });
        self.step(id, |_, _| {});
    }

    pub fn restart(&mut self, id: u32) {
        self.start(id, self.hosts[&id].disk.clone(), false);
    }

    /// Lives count on in the order of the wipes.
    pub fn wipe(&mut self, id: u32) {
        self.lives += 1;
        self.start(id, State::blank(&self.config, Origin::new(id % ELSEWHERE, self.lives)), false);
    }

    pub fn request(&mut self, id: u32, call: CallId, request: Request) {
        self.step(id, |branch, now| branch.handle_request(now, call, request));
    }

    pub fn change(&mut self, id: u32, call: CallId, change: &Change) {
        self.step(id, |branch, now| branch.handle_change(now, call, change));
    }

    pub fn hang_up(&mut self, id: u32, calls: &BTreeSet<CallId>) {
        self.step(id, |branch, now| branch.handle_hang_ups(now, calls));
    }

    /// Delivers the oldest message. Returns false if there is none.
    pub fn deliver_one(&mut self) -> bool {
        let Some((to, envelope)) = self.in_flight.pop_front() else { return false };
        let is_old = |id: BranchId| self.old.contains(&id.0);
        let protocol = if is_old(envelope.from.into()) { OLDEST_PROTOCOL } else { PROTOCOL };
        let parcel = Parcel::of(&envelope);
        assert!(!is_old(to) || parcel.framed.is_empty(), "branch {to} could not read {envelope:?}");
        let envelope = parcel.open(protocol).unwrap().remove(0);
        let from = self.host_of(envelope.from.into(), Some(envelope.start));
        let is_routed =
            envelope.answers.is_none() && self.routes.contains(&(from, to.0 + ELSEWHERE));
        let to = if is_routed { to.0 + ELSEWHERE } else { self.host_of(to, envelope.answers) };
        let is_cut_off = [from, to].iter().any(|id| self.cut_off.contains(id));
        let is_lost = is_cut_off || !self.hosts.contains_key(&to);
        self.seen.push((self.now, Seen::Message { from, to, envelope: envelope.clone(), is_lost }));
        if !is_lost {
            self.step(to, |branch, now| branch.handle_message(now, envelope));
        }
        true
    }

    /// The host of that start of a branch, or else the one at its address.
    fn host_of(&self, BranchId(id): BranchId, start: Option<u32>) -> u32 {
        let second = self.hosts.get(&(id + ELSEWHERE));
        if second.is_some_and(|host| Some(host.start) == start) { id + ELSEWHERE } else { id }
    }

    pub fn deliver_all(&mut self) {
        assert!((0..10_000).any(|_| !self.deliver_one()), "the messages never end");
    }

    /// Fires the next timer, or else moves the clock to `limit` and returns false.
    pub fn fire_timer(&mut self, limit: Time) -> bool {
        let timers = self.hosts.iter().map(|(id, host)| (host.branch.wake(), *id));
        let (wake, id) = timers.min().unwrap();
        self.now = self.now.max(wake.min(limit));
        if wake <= limit {
            self.step(id, Branch::handle_timeout);
        }
        wake <= limit
    }

    /// Lets a branch take one step, and carries out its output as a driver must.
    fn step(&mut self, id: u32, action: impl FnOnce(&mut Branch, Time)) {
        let (now, host) = (self.now, self.hosts.get_mut(&id).unwrap());
        let was_running = host.branch.halted().is_none();
        action(&mut host.branch, now);
        let mut output = std::mem::take(host.branch.output());
        let crash = host.crash.filter(|_| !output.records.is_empty());
        if self.settings.keeps_journal() && crash != Some(Crash::BeforeCommit) {
            let journal = self.journals.entry(host.disk.origin());
            let journal = journal.or_insert_with(|| MemoryStore::new(&host.disk));
            journal.append(&output.records);
            let kept = self.kept.get(&id).copied().unwrap_or(u64::MAX);
            output.messages.iter_mut().for_each(|(_, envelope)| journal.fill(envelope, kept));
        }
        for record in output.records.into_iter().filter(|_| crash != Some(Crash::BeforeCommit)) {
            host.disk.apply(record, &self.settings.sizes);
        }
        if crash.is_some() {
            self.seen.push((now, Seen::Crash(id)));
            return self.restart(id);
        }
        let events = output.events.into_iter().map(|timed| Seen::Event(id, timed.event));
        let replies = output.replies.into_iter().map(|(call, reply)| Seen::Reply(id, call, reply));
        let halt = host.branch.halted().filter(|_| was_running);
        let halt = halt.map(|reason| Seen::Halt(id, reason.into()));
        self.seen.extend(events.chain(replies).chain(halt).map(|seen| (now, seen)));
        self.in_flight.extend(output.messages);
    }
}

/// `2`, or `2b` for its second host.
pub fn name(host: u32) -> String {
    if host >= ELSEWHERE { format!("{}b", host - ELSEWHERE) } else { host.to_string() }
}

pub fn host(name: &str) -> u32 {
    name.strip_suffix('b').map_or_else(|| name.parse().unwrap(), |id| host(id) + ELSEWHERE)
}
