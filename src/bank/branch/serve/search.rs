//! Looking for the writes that a session is owed, and finding out that one is lost.
//!
//! A write is lost if every peer, asked after the request arrived, says that it lacks it. Even its
//! origin's word alone is not enough, since that may run on an old copy of its directory.
//!
//! Asking everybody is costly, so a branch does that only to pull, or when the write is overdue.
//! For that it briefly keeps even a request that it would fail at once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::bank::branch::identity::divergence::warn_of_old_copy;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::replicate::fetch::{Fetching, Scope};
use crate::bank::branch::timers::{GRACE, INQUIRY, PULL_PAUSE, TIMED_FOR, Timer};
use crate::bank::message::Summary;
use crate::bank::roster::RollCall;
use crate::bank::{BranchId, OnBehind, Problem, ProblemKind, Request, Time, count, name_branches};
use crate::causal::{Origin, WriteId};

/// How many missing writes are timed.
const TIMED_WRITES: usize = 1_024;

/// What all searches share.
#[derive(Default)]
pub(super) struct Searches {
    /// When each write that a session has missed will be overdue.
    overdue: BTreeMap<WriteId, Time>,
    /// The peers are not all asked again before this.
    quiet_until: Time,
}

/// The search for one request.
pub(super) struct Search {
    /// One write that is missing. A plain request names none.
    write: Option<WriteId>,
    /// Questions with a later number than this were asked after the request arrived.
    serial: u64,
    /// The peers that have answered such a question, and lack the write or this cause of it.
    lacking: RollCall<WriteId>,
    ask_at: Time,
    pull: bool,
}

impl Searches {
    /// Begins to look for what a request lacks. Also says how long it may wait for that.
    pub fn begin(
        &mut self,
        request: &Request,
        fetching: &mut Fetching,
        replica: &mut Replica,
    ) -> Result<(Search, Duration), Problem> {
        let now = replica.now();
        let missing: Vec<_> =
            request.required().unwrap_or_default().beyond(replica.applied()).collect();
        if let Some(write) = missing.iter().find(|write| !could_exist(**write, replica)) {
            return Err(lost(*write));
        }
        let lacks_own = missing.iter().any(|write| write.origin == replica.origin());
        if lacks_own && !replica.is_sure_of_its_past() {
            warn_of_old_copy(replica);
        }
        let on_behind =
            if request.is_probe() { OnBehind::Wait } else { replica.settings().on_behind };
        let write = missing.first().copied();
        let mut search = Search {
            write,
            serial: replica.serial(),
            lacking: RollCall::default(),
            ask_at: write.map_or(Time::NEVER, |write| self.overdue_at(write, replica)),
            pull: on_behind == OnBehind::Pull,
        };
        let longest = match on_behind {
            OnBehind::Wait => Duration::MAX,
            OnBehind::Fail if search.ask_at <= now => replica.beyond_round_trips(INQUIRY),
            OnBehind::Fail => Duration::ZERO,
            OnBehind::Pull => {
                let origins = missing.iter().map(|write| write.origin);
                let living: Vec<_> =
                    origins.filter(|life| is_living_peer(*life, replica)).collect();
                search.ask_at = if living.is_empty() { now } else { now + PULL_PAUSE };
                for origin in living {
                    fetching.ask(origin.into(), Scope::Living, replica);
                }
                Duration::MAX
            }
        };
        replica.set_timer(Timer::Inquiry, search.ask_at.max(self.quiet_until));
        Ok((search, longest))
    }

    fn overdue_at(&mut self, write: WriteId, replica: &Replica) -> Time {
        let now = replica.now();
        // The origin of a write from another life will not send it.
        let expected = if is_living_peer(write.origin, replica) {
            replica.settings().delay + GRACE
        } else {
            Duration::ZERO
        };
        if self.overdue.len() >= TIMED_WRITES {
            let applied = replica.applied();
            self.overdue.retain(|write, at| !applied.contains(*write) && *at + TIMED_FOR > now);
            while self.overdue.len() >= TIMED_WRITES / 2 {
                self.overdue.pop_last();
            }
        }
        *self.overdue.entry(write).or_insert(now + expected)
    }

    /// Asks all peers, if that is due for one of these searches.
    pub fn inquire<'a>(
        &mut self,
        searches: impl Iterator<Item = &'a mut Search>,
        fetching: &mut Fetching,
        replica: &mut Replica,
    ) {
        let now = replica.now();
        let mut scope = None;
        for search in searches {
            let due = search.ask_at.max(self.quiet_until);
            if due > now {
                replica.set_timer(Timer::Inquiry, due);
                continue;
            }
            scope = scope.max(Some(if search.pull { Scope::All } else { Scope::Ripe }));
            search.ask_at = now + if search.pull { INQUIRY } else { GRACE };
            replica.set_timer(Timer::Inquiry, search.ask_at);
            if let Some(at) = search.write.and_then(|write| self.overdue.get_mut(&write)) {
                *at = now + GRACE;
            }
        }
        if let Some(scope) = scope {
            self.quiet_until = now + PULL_PAUSE;
            replica.peers().iter().for_each(|peer| fetching.ask(*peer, scope, replica));
        }
    }
}

impl Search {
    /// Whether the write that is looked for has come. Without one, any write may be the one.
    pub fn may_be_over(&self, replica: &Replica) -> bool {
        self.write.is_none_or(|write| replica.applied().contains(write))
    }

    /// Whether a write of this branch's own could end the search, as for a plain request.
    pub fn takes_any_write(&self) -> bool {
        self.write.is_none()
    }

    /// A peer has answered question `round`. Returns the error if that shows the write to be lost.
    pub fn on_tell(
        &mut self,
        peer: BranchId,
        round: u64,
        theirs: &Summary,
        replica: &Replica,
    ) -> Option<Problem> {
        let write = self.write?;
        let wanted = replica.state().log.awaited_by(write);
        let is_fresh = self.serial < round && round <= replica.serial();
        if is_fresh && theirs.is_whole && !theirs.applied.contains(wanted) {
            self.lacking.note(peer, theirs.view, wanted);
        }
        let all = self.lacking.everyone(replica.roster())?;
        let is_lost = all.iter().all(|(_, lacked)| **lacked == wanted);
        (is_lost && !replica.applied().contains(write)).then(|| lost(write))
    }
}

fn is_living_peer(origin: Origin, replica: &Replica) -> bool {
    origin != replica.origin() && replica.roster().is_live(origin)
}

/// Whether some peer might have a write that this branch lacks.
fn could_exist(write: WriteId, replica: &Replica) -> bool {
    // A branch serves only once all have stored it, but an empty or old directory may lack it.
    let knows_all = replica.state().is_recovered() && replica.is_sure_of_its_past();
    let is_known = replica.roster().stage(write.origin.into()).is_some();
    !replica.peers().is_empty() && (is_known || !knows_all)
}

/// The problem of a request whose writes have not come in time.
pub(super) fn behind(request: &Request, replica: &Replica) -> Problem {
    let applied = replica.applied();
    let required = request.required().unwrap_or_default();
    let missing = || required.beyond(applied);
    let gaps = missing().map(|last| last.sequence - applied.get(last.origin));
    let lacking = gaps.fold(0, u64::saturating_add);
    ProblemKind::Behind.because(if lacking > 0 {
        let origins: BTreeSet<BranchId> = missing().map(|last| last.origin.into()).collect();
        format!("it still lacks {} made at {}", count(lacking, "write"), name_branches(origins))
    } else if replica.is_caught_up() {
        format!("it has applied only {}", count(applied.count(), "write"))
    } else {
        "it started empty, and has not yet caught up with its peers".into()
    })
}

fn lost(write: WriteId) -> Problem {
    ProblemKind::Lost.because(format!(
        "the session names write {} of branch {}, which no branch has: it was lost with that branch's state, \
         or the token is from another bank; start a new session",
        write.sequence, write.origin.replica
    ))
}
