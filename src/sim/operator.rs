//! The operator, who stages the file's crashes and mistakes, and mends a branch that has stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::agenda::{Agenda, START};
use super::backup::Gathering;
use super::changes::Command;
use super::cluster::Cluster;
use super::evidence::Excuse;
use super::host::{Directory, Host, HostId, Provenance};
use crate::bank::roster::Change;
use crate::bank::{
    BankConfig, Branch, BranchId, Claim, CustomerId, Operation, Request, SHARED, State, Time,
};
use crate::causal::Origin;
use crate::encoding::MemoryStore;
use crate::scenario::{End, Fault, HostAction, Mistake, Rules, Scenario, Stray};

/// How long the operator takes to mend a branch.
const REACTION: Duration = Duration::from_millis(500);
/// On a calm network, a process that does not belong to the bank has stopped after this long.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
/// On a network that is slower than this, a branch may seem to have left its address.
const CALM_LAG: Duration = Duration::from_millis(300);

pub(super) struct Operator<'a> {
    scenario: &'a Scenario,
    /// Each is named by its place among the faults.
    mistakes: BTreeMap<usize, &'a Mistake>,
    tasks: Agenda<Task>,
    backups: BTreeMap<(usize, BranchId), Directory>,
    /// The host of each stray that has been started.
    strays: BTreeMap<usize, (HostId, &'a Stray)>,
    /// The branches' own directories, while others' are in their place.
    set_aside: BTreeMap<BranchId, Directory>,
    /// The branches that a crash keeps down.
    down: BTreeSet<BranchId>,
    /// The branches that have stopped by themselves, and wait to be mended.
    broken: BTreeSet<BranchId>,
    /// The joins and leaves that are not over, by their places among the faults.
    commands: BTreeMap<usize, Command>,
}

enum Task {
    Host(BranchId, HostAction),
    BackUp(usize),
    Make(usize),
    End(usize),
    Mend(BranchId),
    Command(usize),
    BeginBackup(Duration),
    Snapshot(Box<Gathering>),
}

impl<'a> Operator<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mistakes =
            scenario.faults.iter().enumerate().filter_map(|(index, fault)| match fault {
                Fault::Mistake(mistake) => Some((index, mistake)),
                _ => None,
            });
        let mistakes: BTreeMap<_, _> = mistakes.collect();
        // At one moment a backup comes first, so that it can be of a branch that is wiped then.
        let mut tasks = Agenda::default();
        for (index, mistake) in &mistakes {
            if let Mistake::Copy { backup, .. } | Mistake::Restore { backup, .. } = mistake {
                tasks.add(START + *backup, Task::BackUp(*index));
            }
        }
        for (at, branch, action) in scenario.host_actions() {
            tasks.add(START + at, Task::Host(branch, action));
        }
        for index in mistakes.keys() {
            let (at, until) = scenario.faults[*index].span();
            tasks.add(START + at, Task::Make(*index));
            tasks.add(START + until.unwrap_or(at), Task::End(*index));
        }
        let mut commands = BTreeMap::new();
        for (index, fault) in scenario.faults.iter().enumerate() {
            let change = match fault.clone() {
                Fault::Join { branch, .. } => Change::Admit { branch, address: "host".into() },
                Fault::Leave { branches, .. } => Change::Dismiss { branches },
                Fault::Backup { at, until } => {
                    tasks.add(START + at, Task::BeginBackup(until - at));
                    continue;
                }
                _ => continue,
            };
            let at = START + fault.span().0;
            commands.insert(index, Command::new(change, index, at));
            tasks.add(at, Task::Command(index));
        }
        Self {
            commands,
            scenario,
            mistakes,
            tasks,
            backups: BTreeMap::new(),
            strays: BTreeMap::new(),
            set_aside: BTreeMap::new(),
            down: BTreeSet::new(),
            broken: BTreeSet::new(),
        }
    }

    /// When [`Self::do_next`] is needed.
    pub fn due(&self) -> Option<Time> {
        self.tasks.due()
    }

    pub fn is_mending(&self) -> bool {
        !self.broken.is_empty()
    }

    /// Whether a join or a leave is still to come, or under way.
    pub fn is_changing(&self) -> bool {
        !self.commands.is_empty()
    }

    /// The host that a customer reaches when it calls a branch.
    pub fn host_for(&self, caller: Option<CustomerId>, id: BranchId, cluster: &Cluster) -> HostId {
        let is_reached = |(host, stray): &&(HostId, &Stray)| {
            stray.branch == id
                && caller.is_some_and(|customer| stray.customers.contains(&customer))
                && cluster.hosts[*host].process.is_some()
        };
        self.strays.values().find(is_reached).map_or(cluster.addresses[&id], |(host, _)| *host)
    }

    pub fn do_next(&mut self, cluster: &mut Cluster<'_>) {
        let Some((at, task)) = self.tasks.next(None) else { return };
        cluster.now = cluster.now.max(at);
        match task {
            Task::Host(branch, action) => self.act_on_host(branch, action, cluster),
            Task::BackUp(index) => {
                for (branch, host) in self.concerned(index, cluster) {
                    let directory = cluster.hosts[host].directory.clone();
                    let backup = Directory { alias: None, name: None, backed_up: at, ..directory };
                    self.backups.insert((index, branch), backup);
                }
            }
            Task::Make(index) => self.make(index, cluster),
            Task::End(index) => self.end(index, cluster),
            Task::Mend(branch) if self.broken.contains(&branch) => self.mend(branch, cluster),
            Task::Mend(_) => {}
            Task::Command(index) => self.go_on(index, cluster),
            Task::BeginBackup(span) => {
                self.tasks.add(at, Task::Snapshot(Box::new(Gathering::new(span, cluster))));
            }
            Task::Snapshot(mut gathering) => {
                if let Some(pause) = gathering.go_on(cluster) {
                    self.tasks.add(at + pause, Task::Snapshot(gathering));
                }
            }
        }
    }

    fn go_on(&mut self, index: usize, cluster: &mut Cluster<'_>) {
        if let Some(pause) = self.commands.get_mut(&index).and_then(|it| it.go_on(cluster)) {
            return self.tasks.add(cluster.now + pause, Task::Command(index));
        }
        self.commands.remove(&index);
        let joiner = self.scenario.faults[index].joiner();
        if let Some(branch) = joiner.filter(|branch| !self.down.contains(branch)) {
            cluster.start(cluster.addresses[&branch]);
        }
    }

    fn act_on_host(&mut self, branch: BranchId, action: HostAction, cluster: &mut Cluster<'_>) {
        let host = cluster.addresses[&branch];
        match action {
            HostAction::Kill { wipe } => {
                self.down.insert(branch);
                cluster.kill(host);
                if wipe {
                    self.set_aside.remove(&branch);
                    self.restart_on(branch, Directory::default(), cluster);
                }
            }
            HostAction::Restart => {
                self.down.remove(&branch);
                if !self.broken.contains(&branch) {
                    cluster.start(host);
                }
            }
            HostAction::Pause(span) => {
                if let Some(process) = &mut cluster.hosts[host].process {
                    process.paused_until = process.paused_until.max(cluster.now + span);
                }
            }
        }
    }

    fn make(&mut self, index: usize, cluster: &mut Cluster<'_>) {
        let mistake = self.mistakes[&index];
        let concerned = self.concerned(index, cluster);
        if mistake.branch().is_none() {
            // All are stopped before any starts, so no message outlives that.
            concerned.iter().for_each(|(_, host)| _ = cluster.kill(*host));
            cluster.silence_before = cluster.now;
        }
        for (branch, host) in concerned {
            let backup = self.backups.remove(&(index, branch)).unwrap_or_default();
            let backup = |provenance| Directory { provenance, ..backup.clone() };
            match mistake {
                Mistake::Copy { stray, .. } => {
                    let copy = add_host(branch, backup(Provenance::Copied), cluster);
                    self.strays.insert(index, (copy, stray));
                    cluster.start(copy);
                }
                Mistake::Replace(stray) => {
                    self.strays.insert(index, (host, stray));
                    cluster.evidence.on_displaced(cluster.hosts[host].directory.name);
                    self.set_aside.remove(&branch);
                    let successor = add_host(branch, Directory::default(), cluster);
                    cluster.addresses.insert(branch, successor);
                    self.restart_on(branch, Directory::default(), cluster);
                }
                Mistake::Restore { branch: None, .. } => {
                    self.restart_on(branch, backup(Provenance::Rewound), cluster);
                }
                Mistake::Restore { .. } => {
                    cluster.kill(host);
                    let made = cluster.hosts[host].directory.commitments;
                    let is_stale = backup(Provenance::Own).commitments != made;
                    self.restart_on(branch, backup(Provenance::Restored { is_stale }), cluster);
                }
                Mistake::Foreign { .. } => {
                    cluster.kill(host);
                    let own = std::mem::take(&mut cluster.hosts[host].directory);
                    cluster.evidence.on_displaced(own.name);
                    self.set_aside.entry(branch).or_insert(own);
                    let life = Origin::new(branch.0, cluster.draw());
                    cluster.evidence.on_foreign(life);
                    self.restart_on(branch, foreign_directory(&cluster.config, life), cluster);
                }
            }
        }
    }

    /// Ends what is left of a mistake. On a calm network it must have ended by itself.
    fn end(&mut self, index: usize, cluster: &mut Cluster<'_>) {
        let (branch, was_running) = match (self.strays.get(&index), self.mistakes[&index]) {
            (Some((host, stray)), _) => (stray.branch, cluster.kill(*host)),
            (_, Mistake::Foreign { branch, .. }) if self.set_aside.contains_key(branch) => {
                let was_running = cluster.kill(cluster.addresses[branch]);
                self.mend(*branch, cluster);
                (*branch, was_running)
            }
            _ => return,
        };
        let (at, _) = self.scenario.faults[index].span();
        if was_running && cluster.now - (START + at) >= FIRST_CONTACT && self.is_calm(index) {
            let story = format!("a process that is not the bank's branch {branch} was not stopped");
            cluster.evidence.flaw(story);
        }
    }

    /// Looks at the processes that have stopped by themselves. One without cause stays down.
    pub fn look_at_halted(&mut self, cluster: &mut Cluster<'_>) {
        while let Some((host, reason)) = cluster.halted.pop() {
            let branch = cluster.hosts[host].branch;
            if cluster.addresses[&branch] != host || cluster.given_up.contains(&branch) {
                continue;
            }
            // It has lost its disk just after it had left.
            let is_named =
                |it: &Fault| matches!(it, Fault::Leave { .. }) && it.branches().contains(&branch);
            if reason.starts_with("it has been retired")
                && self.scenario.faults.iter().any(is_named)
            {
                cluster.given_up.insert(branch);
                continue;
            }
            let has_cause = match cluster.hosts[host].directory.provenance {
                Provenance::Own | Provenance::Rewound => {
                    self.may_have_lost_its_place(branch) || self.has_only_strangers(cluster)
                }
                _ => true,
            };
            if !has_cause {
                let is_foreign = reason.starts_with("its data directory belongs to another bank");
                let Some(excuse) = self.has_met_the_past(cluster).filter(|_| is_foreign) else {
                    cluster.evidence.flaw(format!("branch {branch} stopped: {reason}"));
                    continue;
                };
                cluster.evidence.excuse(excuse);
            }
            self.broken.insert(branch);
            self.tasks.add(cluster.now + REACTION, Task::Mend(branch));
        }
    }

    /// Whether the peers could take a stray for the branch, because its address seemed deserted.
    fn may_have_lost_its_place(&self, branch: BranchId) -> bool {
        self.strays
            .iter()
            .any(|(index, (_, stray))| stray.branch == branch && !self.is_calm(*index))
    }

    /// Whether the bank began anew and is split, because only some of its branches, or a stand-in,
    /// have an old cluster id. One side must then stop, and neither can tell that it is the right one.
    fn has_met_the_past(&self, cluster: &Cluster<'_>) -> Option<Excuse> {
        let wiped = |id: &BranchId| {
            let mut faults = self.scenario.faults.iter();
            faults.any(
                |fault| matches!(fault, Fault::Crash { branch, wipe: true, .. } if branch == id),
            )
        };
        let own = (cluster.addresses.values())
            .filter(|host| cluster.hosts[**host].directory.provenance == Provenance::Own);
        let (old, new): (Vec<u64>, Vec<u64>) = own
            .filter_map(|host| cluster.stored_state(*host)?.cluster_id)
            .partition(|id| cluster.evidence.old_clusters.contains(id));
        let stands_in = |host: &Host| !host.team.is_empty() && host.process.is_some();
        if cluster.addresses.keys().all(wiped) && !old.is_empty() && !new.is_empty() {
            return Some(Excuse::JoinedThePast);
        }
        (cluster.config.branches.iter().all(wiped) && cluster.hosts.iter().any(stands_in))
            .then_some(Excuse::ForgotALeave)
    }

    /// Of two branches that are strangers to each other, neither can tell which one is foreign.
    fn has_only_strangers(&self, cluster: &Cluster<'_>) -> bool {
        let is_foreign = |mistake: &&Mistake| matches!(mistake, Mistake::Foreign { .. });
        cluster.addresses.len() == 2 && self.mistakes.values().any(is_foreign)
    }

    /// Starts a branch again: on its own directory if that is sound, and else empty.
    fn mend(&mut self, branch: BranchId, cluster: &mut Cluster<'_>) {
        let (directory, how) = match self.set_aside.remove(&branch) {
            Some(own) => (own, "on its own directory"),
            None if self.has_only_strangers(cluster) => {
                (cluster.hosts[cluster.addresses[&branch]].directory.clone(), "as it is")
            }
            None => (Directory::default(), "empty"),
        };
        cluster.warn(branch, format!("The operator starts it again, {how}"));
        self.restart_on(branch, directory, cluster);
    }

    /// Gives the host at a branch's address another directory, and starts it unless it is down.
    fn restart_on(&mut self, branch: BranchId, directory: Directory, cluster: &mut Cluster<'_>) {
        let host = cluster.addresses[&branch];
        cluster.kill(host);
        let commitments = cluster.hosts[host].directory.commitments;
        cluster.hosts[host].directory = Directory { commitments, ..directory };
        self.broken.remove(&branch);
        if !self.down.contains(&branch) {
            cluster.start(host);
        }
    }

    /// The branches that a mistake concerns, each with the host at its address.
    fn concerned(&self, index: usize, cluster: &Cluster<'_>) -> Vec<(BranchId, HostId)> {
        let only = self.mistakes[&index].branch();
        let all = cluster.addresses.iter().map(|(branch, host)| (*branch, *host));
        all.filter(|(branch, _)| only.is_none_or(|only| only == *branch)).collect()
    }

    /// Whether there are peers, and they hear each other promptly while this mistake lasts.
    fn is_calm(&self, index: usize) -> bool {
        let (faults, lag) = (&self.scenario.faults, self.scenario.longest_lag());
        let (from, to) = faults[index].span();
        let disturbs = |fault: &Fault| match fault {
            Fault::Link(link) if [link.from, link.to].contains(&End::Customers) => false,
            Fault::Link(link) => link.loss > 0.0 || link.bandwidth.is_some() || lag > CALM_LAG,
            Fault::SlowDisk { .. } => lag > CALM_LAG,
            Fault::CustomerCrash { .. } | Fault::Backup { .. } => false,
            _ => true,
        };
        let overlaps = |fault: &Fault| {
            let (at, until) = fault.span();
            to.is_none_or(|to| at <= to) && until.is_none_or(|until| from <= until + lag)
        };
        let mut others = faults.iter().enumerate().filter(|(other, _)| *other != index);
        self.scenario.branches.len() > 1
            && !others.any(|(_, fault)| overlaps(fault) && disturbs(fault))
    }
}

fn add_host(branch: BranchId, directory: Directory, cluster: &mut Cluster<'_>) -> HostId {
    cluster.hosts.push(Host { directory, ..Host::new(branch, true) });
    cluster.hosts.len() - 1
}

/// The directory of a bank that is set up alike, and has had a million paid in.
fn foreign_directory(config: &BankConfig, life: Origin) -> Directory {
    let (settings, state) = (Rules::default().settings(), State::founding(config, life));
    let mut branch = Branch::start(config.clone(), settings, state, true, 1, START);
    let deposit = Operation::Deposit { account: SHARED, money: 1_000_000.into(), reference: None };
    let deposit = Request::new(Claim::Plain { writes: 0 }, vec![deposit], Duration::ZERO);
    branch.handle_request(START, 0, deposit);
    let store = Some(MemoryStore::new(branch.state()));
    Directory { store, provenance: Provenance::Foreign, ..Directory::default() }
}
