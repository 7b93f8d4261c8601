//! A request is served at once, or held until it can be.
//!
//! A held request waits for [writes](super::search) or for [rights](super::escrow). It is served the
//! moment that it can be, fails at its deadline, or turns out to name a write that no branch has.
//! It never gets an answer that breaks its session's guarantees. By default a branch that is behind
//! does not wait for writes: it fails the request, and the customer tries again (`OnBehind`).
//!
//! A held request is dropped when its caller goes, so that no money moves for one who has left.

use std::collections::BTreeSet;
use std::time::Duration;

use super::copies::Copies;
use super::escrow::Escrow;
use super::fetch::Fetching;
use super::replica::Replica;
use super::reservations::{ReservationId, Reservations};
use super::search::{self, GRACE, Search, Searches};
use super::serve::{Obstacle, reject, serve};
use crate::bank::message::Summary;
use crate::bank::{
    BranchId, CallId, Problem, ProblemKind, Reply, Request, Time, limits, name_branches,
};

/// No request is held for longer than the propagation delay plus this.
const LONGEST_HOLD: Duration = Duration::from_secs(30);

/// The other parts that a request may need.
pub(super) struct Uses<'a> {
    pub escrow: &'a mut Escrow,
    pub fetching: &'a mut Fetching,
    pub copies: &'a mut Copies,
    pub replica: &'a mut Replica,
}

#[derive(Default)]
pub(super) struct Holding {
    /// In the order of arrival.
    held: Vec<Held>,
    operations: usize,
    searches: Searches,
}

/// A request that has no reply yet.
struct Open {
    call: CallId,
    request: Request,
    deadline: Time,
    reservation: Option<ReservationId>,
}

struct Held {
    open: Open,
    /// Absent if it waits for rights.
    search: Option<Search>,
    /// When this wait ends: at the request's deadline, or sooner.
    until: Time,
}

impl Holding {
    pub fn operations(&self) -> usize {
        self.operations
    }

    /// Takes a new request. Returns whether serving it may have cleared the way for a held one.
    pub fn admit(&mut self, call: CallId, request: Request, uses: &mut Uses<'_>) -> bool {
        let longest = uses.replica.settings().delay + LONGEST_HOLD;
        let deadline = uses.replica.now() + request.patience.min(longest);
        let reservation = uses.escrow.reservations.resume(&request);
        let concerns_held = self.is_concerned_by(&request, &uses.escrow.reservations);
        self.attempt(Open { call, request, deadline, reservation }, uses) && concerns_held
    }

    /// Serves a request, or else holds it. Returns whether it has been answered.
    fn attempt(&mut self, mut open: Open, uses: &mut Uses<'_>) -> bool {
        let reservations = &uses.escrow.reservations;
        match serve(&mut open.request, open.reservation, reservations, uses.replica) {
            Ok(reply) => open.succeed(reply, uses),
            Err(Obstacle::Final(problem)) => open.fail(problem, uses),
            Err(Obstacle::Behind) => return self.wait_for_writes(open, uses),
            Err(Obstacle::Rights) => return self.wait_for_rights(open, uses),
        }
        true
    }

    fn wait_for_writes(&mut self, open: Open, uses: &mut Uses<'_>) -> bool {
        match self.searches.begin(&open.request, uses.fetching, uses.replica) {
            Ok((search, longest)) => self.hold(open, Some(search), longest, uses),
            Err(problem) => {
                open.fail(problem, uses);
                true
            }
        }
    }

    fn wait_for_rights(&mut self, mut open: Open, uses: &mut Uses<'_>) -> bool {
        open.reservation = uses.escrow.reserve(&open.request, open.reservation, uses.replica);
        let longest = uses.replica.beyond_round_trips(uses.replica.settings().delay + GRACE);
        self.hold(open, None, longest, uses)
    }

    /// Keeps a request for at most `longest`. Returns true if it had to fail it at once instead.
    fn hold(
        &mut self,
        open: Open,
        search: Option<Search>,
        longest: Duration,
        uses: &mut Uses<'_>,
    ) -> bool {
        let until = open.deadline.min(uses.replica.now() + longest);
        let held = Held { open, search, until };
        if until <= uses.replica.now() {
            held.expire(uses);
        } else if self.operations + held.size() > limits::HELD {
            held.open.fail(overloaded(), uses);
        } else {
            uses.replica.wake_at(until);
            self.keep(held);
            return false;
        }
        true
    }

    /// Whether a held request may wait for what this one does.
    fn is_concerned_by(&self, request: &Request, reservations: &Reservations) -> bool {
        if self.held.is_empty() {
            return false;
        }
        let moved =
            request.operations.iter().flat_map(|it| it.debit().into_iter().chain(it.credit()));
        let mut searches = self.held.iter().flat_map(|held| &held.search);
        moved.into_iter().any(|(account, _)| reservations.is_wanted(account))
            || searches.any(Search::takes_any_write)
    }

    /// Serves the held requests that can be served now that writes or rights have come.
    pub fn retry(&mut self, uses: &mut Uses<'_>) {
        // One that is answered may be what an earlier one waits for.
        let mut any_answered = true;
        while std::mem::take(&mut any_answered) {
            for held in self.take_all() {
                if held.may_be_served(uses) {
                    any_answered |= self.attempt(held.open, uses);
                } else {
                    self.keep(held);
                }
            }
        }
    }

    /// Fails the requests whose time is up, and asks the peers about writes that are late.
    pub fn on_timeout(&mut self, uses: &mut Uses<'_>) {
        for mut held in self.take_all() {
            if !uses.replica.is_due(held.until) {
                self.keep(held);
                continue;
            }
            // A batch that waits for all of its rights may have those for its first operations.
            let Open { request, reservation, .. } = &mut held.open;
            match serve(request, *reservation, &uses.escrow.reservations, uses.replica) {
                Ok(reply) => held.open.succeed(reply, uses),
                Err(_) => held.expire(uses),
            }
        }
        let searches = self.held.iter_mut().flat_map(|held| &mut held.search);
        self.searches.inquire(searches, uses.fetching, uses.replica);
    }

    /// Drops the requests of these calls, and lets others have the rights that they had reserved.
    pub fn drop_calls(&mut self, calls: &BTreeSet<CallId>, uses: &mut Uses<'_>) {
        let mut freed = BTreeSet::new();
        for held in self.take_all() {
            if calls.contains(&held.open.call) {
                freed.extend(held.open.reservation);
                let problem = ProblemKind::Overloaded.because("its caller has gone");
                reject(held.open.call, &held.open.request, problem, uses.replica);
            } else {
                self.keep(held);
            }
        }
        // A later try with the same ticket shares the reservation, and keeps its place.
        for id in self.held.iter().flat_map(|held| held.open.reservation) {
            freed.remove(&id);
        }
        if !freed.is_empty() {
            freed.into_iter().for_each(|id| uses.escrow.reservations.release(id));
            self.retry(uses);
        }
    }

    /// A peer has answered question `round` with the writes that it has.
    pub fn on_tell(&mut self, peer: BranchId, round: u64, theirs: &Summary, uses: &mut Uses<'_>) {
        for mut held in self.take_all() {
            let search = held.search.as_mut();
            match search.and_then(|search| search.on_tell(peer, round, theirs, uses.replica)) {
                Some(lost) => held.open.fail(lost, uses),
                None => self.keep(held),
            }
        }
    }

    pub fn restart_searches(&mut self, replica: &Replica) {
        let searches = self.held.iter_mut().flat_map(|held| &mut held.search);
        searches.for_each(|search| search.restart(replica));
    }

    pub fn fail_all(&mut self, uses: &mut Uses<'_>) {
        self.take_all().into_iter().for_each(|held| held.expire(uses));
    }

    fn take_all(&mut self) -> Vec<Held> {
        self.operations = 0;
        let room = Vec::with_capacity(self.held.len());
        std::mem::replace(&mut self.held, room)
    }

    fn keep(&mut self, held: Held) {
        self.operations += held.size();
        self.held.push(held);
    }
}

impl Open {
    fn succeed(self, reply: Reply, uses: &mut Uses<'_>) {
        self.reservation.into_iter().for_each(|id| uses.escrow.reservations.release(id));
        let copies = uses.replica.copies_for(&self.request);
        uses.copies.reply(self.call, reply, copies, self.deadline, uses.replica);
    }

    fn fail(self, problem: Problem, uses: &mut Uses<'_>) {
        match self.reservation {
            Some(id) if problem.kind.passes() => uses.escrow.keep_for_next_try(id, uses.replica),
            Some(id) => uses.escrow.reservations.release(id),
            None => {}
        }
        reject(self.call, &self.request, problem, uses.replica);
    }
}

impl Held {
    fn size(&self) -> usize {
        self.open.request.operations.len().max(1)
    }

    fn may_be_served(&self, uses: &mut Uses<'_>) -> bool {
        match (&self.search, self.open.reservation) {
            (Some(search), _) => search.may_be_over(uses.replica),
            (None, Some(id)) => uses.escrow.reservations.is_met(id, uses.replica),
            (None, None) => true,
        }
    }

    fn expire(self, uses: &mut Uses<'_>) {
        let problem = match self.search {
            Some(_) => search::behind(&self.open.request, uses.replica),
            None => out_of_reach(uses.escrow.silent_peers().collect()),
        };
        self.open.fail(problem, uses);
    }
}

pub(super) fn overloaded() -> Problem {
    ProblemKind::Overloaded.because("the branch holds too many waiting requests")
}

fn out_of_reach(silent: Vec<BranchId>) -> Problem {
    let why = match silent.len() {
        0 => "the rights to spend it are on their way between branches".into(),
        _ => format!("no answer from {}", name_branches(silent)),
    };
    ProblemKind::OutOfReach.because(format!("the money cannot be reached now: {why}"))
}
