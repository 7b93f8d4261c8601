//! Requests that cannot be served yet.
//!
//! A held request ends in one of three ways: it is served the moment that it can be, it fails at its
//! deadline, or it turns out to name a write that no branch has. It never gets a stale answer.
//!
//! A write is known to be lost only when, asked after the request arrived, its origin or else every
//! peer says that it lacks it. Asking everybody is costly, so a branch does that only to pull, or
//! when the write is overdue. For that it briefly holds even a request that it would fail at once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Branch;
use super::serve::Obstacle;
use crate::bank::{
    BranchId, CallId, Money, OnBehind, Problem, ProblemKind, Request, Time, count, limits,
    name_branches,
};
use crate::causal::{Origin, VersionVector, WriteId};

/// Beyond the delay, the longest that any request is held.
const LONGEST_HOLD: Duration = Duration::from_secs(30);
/// Beyond the delay, how long a write or a grant may take before something seems wrong.
const GRACE: Duration = Duration::from_secs(1);
/// How long the origin has to answer a pull before all peers are asked.
const PULL_PAUSE: Duration = Duration::from_millis(50);
/// How long the peers have to say whether they have a write.
const INQUIRY: Duration = Duration::from_millis(250);
/// How many missing writes are timed.
const TIMED_WRITES: usize = 1_024;

#[derive(Default)]
pub(super) struct Holding {
    /// In the order of arrival.
    requests: Vec<Held>,
    operations: usize,
    /// When each write that a session has missed will be overdue.
    overdue: BTreeMap<WriteId, Time>,
    /// The peers are not all asked again before this.
    quiet_until: Time,
}

struct Held {
    call: CallId,
    request: Request,
    deadline: Time,
    wait: Wait,
}

enum Wait {
    Writes(Search),
    /// The lower `priority` is served first, at every branch.
    Rights {
        since: Time,
        priority: u64,
    },
}

struct Search {
    /// One write that is missing. A plain request names none.
    write: Option<WriteId>,
    /// Questions with a later number than this were asked after the request arrived.
    serial: u64,
    /// The peers that have answered such a question, and lack the write.
    lacking: BTreeSet<BranchId>,
    ask_at: Time,
    pull: bool,
}

impl Holding {
    pub fn operations(&self) -> usize {
        self.operations
    }

    /// The priority and amount of each request that waits for rights to this account.
    pub fn wanting<'a>(&'a self, account: &'a str) -> impl Iterator<Item = (u64, Money)> + 'a {
        self.requests.iter().filter_map(move |held| match held.wait {
            Wait::Rights { priority, .. } => Some((priority, held.request.takes_from(account)?)),
            Wait::Writes(_) => None,
        })
    }

    fn take_all(&mut self) -> Vec<Held> {
        self.operations = 0;
        std::mem::take(&mut self.requests)
    }

    fn keep(&mut self, held: Held) {
        self.operations += held.request.operations.len().max(1);
        self.requests.push(held);
    }
}

impl Branch {
    /// Decides whether a request that met an obstacle waits, and for how long.
    pub(super) fn hold(&mut self, call: CallId, request: Request, obstacle: Obstacle) {
        let deadline = self.now + request.patience.min(self.settings.delay + LONGEST_HOLD);
        self.hold_until(call, request, obstacle, deadline);
    }

    fn hold_until(&mut self, call: CallId, request: Request, obstacle: Obstacle, deadline: Time) {
        let (wait, longest) = match obstacle {
            Obstacle::Final(problem) => return self.reject(call, &request, problem),
            Obstacle::Rights => {
                let wait = Wait::Rights { since: self.now, priority: self.applied().count() };
                (wait, self.settings.delay + GRACE)
            }
            Obstacle::Behind => match self.search(&request) {
                Ok((search, longest)) => (Wait::Writes(search), longest),
                Err(problem) => return self.reject(call, &request, problem),
            },
        };
        let held = Held { call, request, deadline: deadline.min(self.now + longest), wait };
        if held.deadline <= self.now {
            return self.expire(&held);
        }
        if self.holding.operations + held.request.operations.len().max(1) > limits::HELD {
            let problem =
                ProblemKind::Overloaded.because("the branch holds too many waiting requests");
            return self.reject(call, &held.request, problem);
        }
        self.wake_at(held.deadline);
        let mut short_of = None;
        match &held.wait {
            Wait::Rights { .. } => {
                short_of = held.request.operations.first().map(|first| first.account().clone())
            }
            Wait::Writes(search) => self.wake_at(search.ask_at),
        }
        self.holding.keep(held);
        if let Some(account) = short_of {
            self.want(account);
        }
    }

    /// Begins to look for what a request lacks. Also says how long it may be held for that.
    fn search(&mut self, request: &Request) -> Result<(Search, Duration), Problem> {
        let missing: Vec<_> =
            request.required().unwrap_or_default().beyond(self.applied()).collect();
        let impossible = |write: &&WriteId| {
            write.origin == self.origin()
                || self.peers.is_empty()
                || !self.config.branches.contains(&write.origin.into())
        };
        if let Some(write) = missing.iter().find(impossible) {
            return Err(lost(*write));
        }
        let is_probe = request.operations.is_empty();
        let on_behind = if is_probe { OnBehind::Wait } else { self.settings.on_behind };
        let write = missing.first().copied();
        let mut search = Search {
            write,
            serial: self.serial,
            lacking: BTreeSet::new(),
            ask_at: write.map_or(Time(u64::MAX), |write| self.overdue_at(write)),
            pull: on_behind == OnBehind::Pull,
        };
        let mut longest = Duration::MAX;
        match on_behind {
            OnBehind::Wait => {}
            OnBehind::Fail if search.ask_at <= self.now => longest = INQUIRY,
            OnBehind::Fail => longest = Duration::ZERO,
            OnBehind::Pull => {
                let origins: BTreeSet<BranchId> =
                    missing.iter().map(|write| write.origin.into()).collect();
                let origins: Vec<_> =
                    origins.into_iter().filter(|peer| self.peers.contains_key(peer)).collect();
                search.ask_at = if origins.is_empty() { self.now } else { self.now + PULL_PAUSE };
                origins.into_iter().for_each(|peer| self.ask(peer, true));
            }
        }
        Ok((search, longest))
    }

    fn overdue_at(&mut self, write: WriteId) -> Time {
        // The origin of a write from another life will not send it.
        let expected = if self.state.is_live(write.origin) {
            self.settings.delay + GRACE
        } else {
            Duration::ZERO
        };
        let (overdue, applied) = (&mut self.holding.overdue, self.state.log.applied());
        if overdue.len() >= TIMED_WRITES {
            overdue.retain(|write, at| !applied.contains(*write) && *at + LONGEST_HOLD > self.now);
            while overdue.len() >= TIMED_WRITES / 2 {
                overdue.pop_last();
            }
        }
        *overdue.entry(write).or_insert(self.now + expected)
    }

    /// Serves the held requests that can be served now that writes or rights have come.
    pub(super) fn retry_held(&mut self) {
        while !self.holding.requests.is_empty() {
            let before = self.applied().count();
            let mut changed = Vec::new();
            for mut held in self.holding.take_all() {
                match (self.serve(held.call, &mut held.request), &held.wait) {
                    (Ok(()), _) => {}
                    (Err(Obstacle::Rights), Wait::Rights { .. }) => self.holding.keep(held),
                    (Err(Obstacle::Behind), Wait::Writes(search))
                        if search.write.is_none_or(|write| !self.applied().contains(write)) =>
                    {
                        self.holding.keep(held);
                    }
                    (Err(obstacle), _) => changed.push((held, obstacle)),
                }
            }
            for (held, obstacle) in changed {
                self.hold_until(held.call, held.request, obstacle, held.deadline);
            }
            // A held write that was just served may be what an earlier one waits for.
            if self.applied().count() == before {
                break;
            }
        }
    }

    /// Fails the requests whose time is up, and asks the peers about writes that are late.
    pub(super) fn tend_held(&mut self) {
        let mut inquiry = None;
        for mut held in self.holding.take_all() {
            if self.is_due(held.deadline) {
                self.expire(&held);
                continue;
            }
            if let Wait::Writes(search) = &mut held.wait
                && self.is_due(search.ask_at.max(self.holding.quiet_until))
            {
                inquiry = inquiry.max(Some(search.pull));
                search.ask_at = self.now + if search.pull { INQUIRY } else { GRACE };
                self.wake_at(search.ask_at);
                if let Some(at) =
                    search.write.and_then(|write| self.holding.overdue.get_mut(&write))
                {
                    *at = self.now + GRACE;
                }
            }
            self.holding.keep(held);
        }
        if let Some(pull) = inquiry {
            self.holding.quiet_until = self.now + PULL_PAUSE;
            self.each_peer(|branch, peer| branch.ask(peer, pull));
        }
    }

    /// A peer has answered question `round` with the writes that it has.
    pub(super) fn hear_of_writes(&mut self, peer: BranchId, round: u64, theirs: &VersionVector) {
        let speaker = self.state.lives.get(&peer).map(|life| Origin::new(peer.0, *life));
        for mut held in self.holding.take_all() {
            if let Wait::Writes(search) = &mut held.wait
                && let Some(write) = search.write
                && search.serial < round
                && round <= self.serial
                && !theirs.contains(write)
            {
                search.lacking.insert(peer);
                let nobody =
                    search.lacking.len() == self.peers.len() && !self.state.log.is_waiting(write);
                if nobody || speaker == Some(write.origin) {
                    self.reject(held.call, &held.request, lost(write));
                    continue;
                }
            }
            self.holding.keep(held);
        }
    }

    /// A peer has begun a new life. It may have passed writes on before, so everyone is asked anew.
    pub(super) fn restart_searches(&mut self) {
        for held in &mut self.holding.requests {
            if let Wait::Writes(search) = &mut held.wait {
                search.serial = self.serial;
                search.lacking.clear();
            }
        }
    }

    pub(super) fn fail_held(&mut self) {
        self.holding.take_all().iter().for_each(|held| self.expire(held));
    }

    fn expire(&mut self, held: &Held) {
        let problem = match &held.wait {
            Wait::Writes(_) => ProblemKind::Behind.because(self.describe_lack(&held.request)),
            Wait::Rights { since, .. } => {
                let silent: Vec<_> = self
                    .peers
                    .iter()
                    .filter(|(_, peer)| peer.heard <= *since)
                    .map(|(id, _)| *id)
                    .collect();
                let why = match silent.len() {
                    0 => "the rights to spend it are on their way between branches".into(),
                    _ => format!("no answer from {}", name_branches(silent)),
                };
                ProblemKind::OutOfReach.because(format!("the money cannot be reached now: {why}"))
            }
        };
        self.reject(held.call, &held.request, problem);
    }

    fn describe_lack(&self, request: &Request) -> String {
        let Some(required) = request.required() else {
            return format!("it has applied only {}", count(self.applied().count(), "write"));
        };
        let lacking: u64 = required.beyond(self.applied()).fold(0, |sum, last| {
            sum.saturating_add(last.sequence - self.applied().get(last.origin))
        });
        let origins: BTreeSet<BranchId> =
            required.beyond(self.applied()).map(|last| last.origin.into()).collect();
        format!("it still lacks {} made at {}", count(lacking, "write"), name_branches(origins))
    }
}

fn lost(write: WriteId) -> Problem {
    ProblemKind::Lost.because(format!(
        "the session names write {} of branch {}, which no branch has: it was lost with that branch's state, \
         or the token is from another bank; start a new session",
        write.sequence, write.origin.replica
    ))
}
