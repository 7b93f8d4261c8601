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

use super::escrow::{Escrow, Place};
use super::propagate::ask;
use super::replica::Replica;
use super::serve::{Obstacle, reject, serve};
use crate::bank::{
    BranchId, CallId, OnBehind, Problem, ProblemKind, Request, Time, count, limits, name_branches,
};
use crate::causal::{VersionVector, WriteId};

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
    Rights { since: Time, place: Place },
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

    /// Decides whether a request that met an obstacle waits, and for how long.
    pub fn hold(
        &mut self,
        call: CallId,
        request: Request,
        obstacle: Obstacle,
        escrow: &mut Escrow,
        replica: &mut Replica,
    ) {
        let deadline =
            replica.now() + request.patience.min(replica.settings().delay + LONGEST_HOLD);
        self.hold_until(deadline, call, request, obstacle, escrow, replica);
    }

    fn hold_until(
        &mut self,
        deadline: Time,
        call: CallId,
        request: Request,
        obstacle: Obstacle,
        escrow: &mut Escrow,
        replica: &mut Replica,
    ) {
        let now = replica.now();
        let (wait, longest) = match obstacle {
            Obstacle::Final(problem) => return reject(call, &request, problem, replica),
            Obstacle::Rights => {
                let place = escrow.next_place(replica);
                (Wait::Rights { since: now, place }, replica.settings().delay + GRACE)
            }
            Obstacle::Behind => match self.search(&request, replica) {
                Ok((search, longest)) => (Wait::Writes(search), longest),
                Err(problem) => return reject(call, &request, problem, replica),
            },
        };
        let held = Held { call, request, deadline: deadline.min(now + longest), wait };
        if held.deadline <= now {
            return held.expire(escrow, replica);
        }
        if self.operations + held.size() > limits::HELD {
            let problem =
                ProblemKind::Overloaded.because("the branch holds too many waiting requests");
            return reject(call, &held.request, problem, replica);
        }
        replica.wake_at(held.deadline);
        match &held.wait {
            Wait::Writes(search) => replica.wake_at(search.ask_at),
            Wait::Rights { place, .. } => escrow.want(*place, &held.request.operations[0], replica),
        }
        self.keep(held);
    }

    /// Begins to look for what a request lacks. Also says how long it may be held for that.
    fn search(
        &mut self,
        request: &Request,
        replica: &mut Replica,
    ) -> Result<(Search, Duration), Problem> {
        let now = replica.now();
        let missing: Vec<_> =
            request.required().unwrap_or_default().beyond(replica.applied()).collect();
        if let Some(write) = missing.iter().find(|write| !could_exist(**write, replica)) {
            return Err(lost(*write));
        }
        let on_behind =
            if request.is_probe() { OnBehind::Wait } else { replica.settings().on_behind };
        let write = missing.first().copied();
        let mut search = Search {
            write,
            serial: replica.serial(),
            lacking: BTreeSet::new(),
            ask_at: write.map_or(Time::NEVER, |write| self.overdue_at(write, replica)),
            pull: on_behind == OnBehind::Pull,
        };
        let longest = match on_behind {
            OnBehind::Wait => Duration::MAX,
            OnBehind::Fail if search.ask_at <= now => INQUIRY,
            OnBehind::Fail => Duration::ZERO,
            OnBehind::Pull => {
                let origins = missing.iter().map(|write| write.origin.into());
                let origins: BTreeSet<_> = origins.filter(|id| replica.is_peer(*id)).collect();
                search.ask_at = if origins.is_empty() { now } else { now + PULL_PAUSE };
                origins.into_iter().for_each(|peer| ask(peer, true, replica));
                Duration::MAX
            }
        };
        Ok((search, longest))
    }

    fn overdue_at(&mut self, write: WriteId, replica: &Replica) -> Time {
        let now = replica.now();
        // The origin of a write from another life will not send it.
        let expected = if replica.state().is_live(write.origin) {
            replica.settings().delay + GRACE
        } else {
            Duration::ZERO
        };
        if self.overdue.len() >= TIMED_WRITES {
            let applied = replica.applied();
            self.overdue.retain(|write, at| !applied.contains(*write) && *at + LONGEST_HOLD > now);
            while self.overdue.len() >= TIMED_WRITES / 2 {
                self.overdue.pop_last();
            }
        }
        *self.overdue.entry(write).or_insert(now + expected)
    }

    /// Serves the held requests that can be served now that writes or rights have come.
    pub fn retry(&mut self, escrow: &mut Escrow, replica: &mut Replica) {
        while !self.requests.is_empty() {
            let before = replica.applied().count();
            let mut changed = Vec::new();
            for mut held in self.take_all() {
                match serve(held.call, &mut held.request, replica) {
                    Err(obstacle) if held.still_waits_at(&obstacle, replica) => self.keep(held),
                    served => {
                        held.leave_queue(escrow);
                        changed.extend(served.err().map(|obstacle| (held, obstacle)));
                    }
                }
            }
            for (Held { call, request, deadline, .. }, obstacle) in changed {
                self.hold_until(deadline, call, request, obstacle, escrow, replica);
            }
            // A held write that was just served may be what an earlier one waits for.
            if replica.applied().count() == before {
                break;
            }
        }
    }

    /// Fails the requests whose time is up, and asks the peers about writes that are late.
    pub fn on_timeout(&mut self, escrow: &mut Escrow, replica: &mut Replica) {
        let now = replica.now();
        let (mut inquire, mut pull) = (false, false);
        for mut held in self.take_all() {
            if replica.is_due(held.deadline) {
                held.expire(escrow, replica);
                continue;
            }
            if let Wait::Writes(search) = &mut held.wait
                && replica.is_due(search.ask_at.max(self.quiet_until))
            {
                (inquire, pull) = (true, pull || search.pull);
                search.ask_at = now + if search.pull { INQUIRY } else { GRACE };
                replica.wake_at(search.ask_at);
                if let Some(at) = search.write.and_then(|write| self.overdue.get_mut(&write)) {
                    *at = now + GRACE;
                }
            }
            self.keep(held);
        }
        if inquire {
            self.quiet_until = now + PULL_PAUSE;
            replica.peers().iter().for_each(|peer| ask(*peer, pull, replica));
        }
    }

    /// A peer has answered question `round` with the writes that it has.
    pub fn on_tell(
        &mut self,
        peer: BranchId,
        round: u64,
        theirs: &VersionVector,
        replica: &mut Replica,
    ) {
        for mut held in self.take_all() {
            if let Wait::Writes(search) = &mut held.wait
                && let Some(write) = search.write
                && search.serial < round
                && round <= replica.serial()
                && !theirs.contains(write)
            {
                search.lacking.insert(peer);
                let state = replica.state();
                let is_origin = BranchId::from(write.origin) == peer && state.is_live(write.origin);
                let nobody =
                    search.lacking.len() == replica.peers().len() && !state.log.is_waiting(write);
                if is_origin || nobody {
                    reject(held.call, &held.request, lost(write), replica);
                    continue;
                }
            }
            self.keep(held);
        }
    }

    /// A peer has begun a new life. It may have passed writes on before, so everyone is asked anew.
    pub fn restart_searches(&mut self, replica: &Replica) {
        for held in &mut self.requests {
            if let Wait::Writes(search) = &mut held.wait {
                search.serial = replica.serial();
                search.lacking.clear();
            }
        }
    }

    pub fn fail_all(&mut self, escrow: &mut Escrow, replica: &mut Replica) {
        self.take_all().iter().for_each(|held| held.expire(escrow, replica));
    }

    fn take_all(&mut self) -> Vec<Held> {
        self.operations = 0;
        std::mem::take(&mut self.requests)
    }

    fn keep(&mut self, held: Held) {
        self.operations += held.size();
        self.requests.push(held);
    }
}

impl Held {
    fn size(&self) -> usize {
        self.request.operations.len().max(1)
    }

    /// Whether the obstacle is the one that the request was already waiting at.
    fn still_waits_at(&self, obstacle: &Obstacle, replica: &Replica) -> bool {
        match (obstacle, &self.wait) {
            (Obstacle::Rights, Wait::Rights { .. }) => true,
            (Obstacle::Behind, Wait::Writes(search)) => {
                search.write.is_none_or(|write| !replica.applied().contains(write))
            }
            _ => false,
        }
    }

    fn leave_queue(&self, escrow: &mut Escrow) {
        if let Wait::Rights { place, .. } = self.wait {
            escrow.leave(place);
        }
    }

    fn expire(&self, escrow: &mut Escrow, replica: &mut Replica) {
        self.leave_queue(escrow);
        let problem = match &self.wait {
            Wait::Writes(_) => ProblemKind::Behind.because(describe_lack(&self.request, replica)),
            Wait::Rights { since, .. } => out_of_reach(*since, replica),
        };
        reject(self.call, &self.request, problem, replica);
    }
}

/// Whether some peer might have a write that this branch lacks.
fn could_exist(write: WriteId, replica: &Replica) -> bool {
    write.origin != replica.origin()
        && !replica.peers().is_empty()
        && replica.config().branches.contains(&write.origin.into())
}

fn describe_lack(request: &Request, replica: &Replica) -> String {
    let applied = replica.applied();
    let Some(required) = request.required() else {
        return format!("it has applied only {}", count(applied.count(), "write"));
    };
    let missing = || required.beyond(applied);
    let gaps = missing().map(|last| last.sequence - applied.get(last.origin));
    let lacking = gaps.fold(0, u64::saturating_add);
    let origins: BTreeSet<BranchId> = missing().map(|last| last.origin.into()).collect();
    format!("it still lacks {} made at {}", count(lacking, "write"), name_branches(origins))
}

fn out_of_reach(since: Time, replica: &Replica) -> Problem {
    let mut silent = replica.peers().to_vec();
    silent.retain(|peer| replica.reminders.last_heard(*peer) <= since);
    let why = match silent.len() {
        0 => "the rights to spend it are on their way between branches".into(),
        _ => format!("no answer from {}", name_branches(silent)),
    };
    ProblemKind::OutOfReach.because(format!("the money cannot be reached now: {why}"))
}

fn lost(write: WriteId) -> Problem {
    ProblemKind::Lost.because(format!(
        "the session names write {} of branch {}, which no branch has: it was lost with that branch's state, \
         or the token is from another bank; start a new session",
        write.sequence, write.origin.replica
    ))
}
