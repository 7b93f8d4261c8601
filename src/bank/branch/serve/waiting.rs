//! The one place where a request waits. It does so for one of four [reasons](Reason).
//!
//! A request that waits for [writes](super::search), an id or rights is served the moment that it can
//! be, fails at its deadline, or turns out to name a write that no branch has. It never gets an
//! answer that breaks its session's guarantees, and it is dropped when its caller goes, so that no
//! money moves for one who has left. By default a branch that is behind does not wait for writes:
//! it fails the request, and the customer tries again (`OnBehind`).
//!
//! A request that waits for copies has been served. If its time runs out, it is *applied, but not
//! yet safe*: the customer must neither count on it nor send it as a new write. A retry with the
//! same ticket applies nothing, and waits for the copies again.

use std::collections::BTreeSet;
use std::time::Duration;

use super::search::{self, Search, Searches};
use super::{Gathered, Obstacle, reject, send_elsewhere, serve};
use crate::bank::branch::ids::{polls::Polls, voting::Voting};
use crate::bank::branch::replica::Replica;
use crate::bank::branch::replicate::{copies::Copies, fetch::Fetching, propagate::Propagation};
use crate::bank::branch::rights::{escrow, escrow::Escrow, reservations::ReservationId};
use crate::bank::branch::timers::{LONGEST_POLL, LONGEST_WAIT, Timer};
use crate::bank::message::Summary;
use crate::bank::state::ClaimId;
use crate::bank::{
    BranchId, CallId, Operation, Problem, ProblemKind, Reply, Request, Time, limits, name_branches,
};

/// The other parts that a request may need.
pub(in crate::bank::branch) struct Uses<'a> {
    pub escrow: &'a mut Escrow,
    pub fetching: &'a mut Fetching,
    pub propagation: &'a mut Propagation,
    pub copies: &'a Copies,
    pub polls: &'a mut Polls,
    pub voting: &'a mut Voting,
    pub replica: &'a mut Replica,
}

#[derive(Default)]
pub(in crate::bank::branch) struct Waiting {
    /// In the order of arrival.
    queue: Vec<Waiter>,
    /// How many operations wait for each reason. Each has a limit of its own, so that those which
    /// wait in vain cannot crowd out the others.
    operations: [usize; 4],
    searches: Searches,
}

struct Waiter {
    reason: Reason,
    /// When this wait ends: at the request's deadline, or sooner.
    until: Time,
}

enum Reason {
    /// The session is owed writes that have not been applied here.
    Writes(Box<(Open, Search)>),
    /// The peers have not said enough about its first payment id.
    Id(Box<Open>),
    /// The money is there, but other branches may spend it.
    Rights(Box<Open>),
    /// Too few branches have stored its writes.
    Copies(Box<Served>),
}

const WRITES: usize = 0;
const RIGHTS: usize = 1;
const COPIES: usize = 2;
const ID: usize = 3;

/// A request that has not been served.
struct Open {
    call: CallId,
    request: Request,
    came: Time,
    deadline: Time,
    reservation: Option<ReservationId>,
    poll: Option<ClaimId>,
    /// Whether it may be served in part, although the rest lacks only rights.
    settles_for_part: bool,
}

/// A reply that may go once `copies` branches have stored this branch's writes up to `write`.
struct Served {
    call: CallId,
    reply: Reply,
    write: u64,
    copies: usize,
}

#[derive(PartialEq)]
enum Attempt {
    /// It has been served or has failed, which may clear the way for another.
    Ended,
    Waits,
}

impl Waiting {
    pub fn operations(&self) -> usize {
        self.operations.iter().sum()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.queue.iter().map(|waiter| waiter.until).min()
    }

    /// Takes a new request.
    pub fn admit(&mut self, call: CallId, request: Request, uses: &mut Uses<'_>) {
        if self.operations[COPIES] >= limits::AWAITING_COPIES && request.writes() {
            return reject(call, &request, overloaded(), uses.replica);
        }
        let longest = uses.replica.settings().delay + LONGEST_WAIT;
        let came = uses.replica.now();
        let deadline = came + request.patience.min(longest);
        let reservation = uses.escrow.reservations.resume(&request);
        let may_help = self.is_concerned_by(&request, uses);
        let open = Open {
            call,
            request,
            came,
            deadline,
            reservation,
            poll: None,
            settles_for_part: false,
        };
        if self.attempt(open, uses) == Attempt::Ended && may_help {
            self.retry(uses);
        }
    }

    /// Serves a request, or else lets it wait.
    fn attempt(&mut self, mut open: Open, uses: &mut Uses<'_>) -> Attempt {
        match open.serve(uses) {
            Ok(reply) => self.succeed(open, reply, uses),
            Err(Obstacle::Final(problem)) => open.fail(problem, uses),
            Err(Obstacle::Behind) => {
                match self.searches.begin(&open.request, uses.fetching, uses.replica) {
                    Ok((search, longest)) => {
                        let until = open.deadline_within(longest, uses.replica);
                        return self.wait(Reason::Writes(Box::new((open, search))), until, uses);
                    }
                    Err(problem) => open.fail(problem, uses),
                }
            }
            Err(Obstacle::Id) => {
                let Uses { polls, voting, replica, .. } = uses;
                if polls.pursue(&mut open.poll, &open.request.operations, voting, replica) {
                    return self.attempt(open, uses);
                }
                // The request that has the id may need the very rights that this one has reserved.
                if let Some(id) =
                    open.reservation.take_if(|_| polls.holder(open.poll, replica).is_some())
                {
                    uses.escrow.reservations.release(id);
                }
                let until = open.deadline.min(open.came + replica.beyond_round_trips(LONGEST_POLL));
                return self.wait(Reason::Id(Box::new(open)), until, uses);
            }
            Err(Obstacle::Rights) => {
                open.reservation =
                    uses.escrow.reserve(&open.request, open.reservation, uses.replica);
                // A batch may bring the rights that its later operations seem to lack.
                if open.has_rights(uses) && !std::mem::replace(&mut open.settles_for_part, true) {
                    return self.attempt(open, uses);
                }
                let until = open.deadline_within(escrow::turn(uses.replica), uses.replica);
                return self.wait(Reason::Rights(Box::new(open)), until, uses);
            }
        }
        Attempt::Ended
    }

    /// Sends a reply as soon as its writes have their copies.
    fn succeed(&mut self, open: Open, reply: Reply, uses: &mut Uses<'_>) {
        let Open { call, request, deadline, reservation, poll, .. } = open;
        uses.polls.close(poll, uses.replica);
        reservation.into_iter().for_each(|id| uses.escrow.reservations.release(id));
        let copies = uses.replica.copies_for(&request);
        match reply.answers.iter().rev().find_map(|answer| Some(answer.write?.sequence)) {
            Some(write) if uses.copies.count(write) < copies => {
                uses.propagation.hurry(uses.replica);
                let reason = Reason::Copies(Box::new(Served { call, reply, write, copies }));
                self.keep(Waiter { reason, until: deadline }, uses.replica);
            }
            _ => uses.replica.reply(call, Ok(reply)),
        }
    }

    /// Keeps a request that has not been served, unless there is no time or no room for that.
    fn wait(&mut self, reason: Reason, until: Time, uses: &mut Uses<'_>) -> Attempt {
        let (kind, operations) = reason.size();
        if until <= uses.replica.now() {
            reason.expire(uses);
        } else if self.operations[kind] + operations > limits::WAITING {
            reason.fail(overloaded(), uses);
        } else {
            self.keep(Waiter { reason, until }, uses.replica);
            return Attempt::Waits;
        }
        Attempt::Ended
    }

    /// Whether a waiting request may wait for what this one does.
    fn is_concerned_by(&self, request: &Request, uses: &Uses<'_>) -> bool {
        let mut moved = request.operations.iter().flat_map(Operation::changes);
        let takes_any_write = |it: &Waiter| match &it.reason {
            Reason::Writes(waits) => waits.1.takes_any_write(),
            _ => false,
        };
        self.operations[RIGHTS] > 0
            && moved.any(|(account, _)| uses.escrow.reservations.is_wanted(account))
            || self.operations[WRITES] > 0 && self.queue.iter().any(takes_any_write)
    }

    /// Serves the requests that can be served now that writes, votes or rights have come.
    pub fn retry(&mut self, uses: &mut Uses<'_>) {
        // One that ends may be what an earlier one waits for.
        let mut any_ended = self.operations() > self.operations[COPIES];
        while std::mem::take(&mut any_ended) {
            for Waiter { reason, until } in self.take_all() {
                let open = match reason {
                    Reason::Writes(waits) if waits.1.may_be_over(uses.replica) => waits.0,
                    Reason::Id(mut open) if uses.polls.needs_a_look(open.poll, uses.replica) => {
                        // The request that had the id may have left a reservation.
                        let reservations = &mut uses.escrow.reservations;
                        open.reservation =
                            open.reservation.or_else(|| reservations.resume(&open.request));
                        *open
                    }
                    Reason::Rights(open) if open.has_rights(uses) => *open,
                    reason => {
                        self.keep(Waiter { reason, until }, uses.replica);
                        continue;
                    }
                };
                any_ended |= self.attempt(open, uses) == Attempt::Ended;
            }
        }
    }

    /// Fails the writes that this branch has ceased to take while they waited.
    pub fn turn_away(&mut self, uses: &mut Uses<'_>) {
        for waiter in self.take_all() {
            let request = waiter.reason.open().map(|open| &open.request);
            match request.map(|it| send_elsewhere(it, it.access(), uses.replica)) {
                Some(Err(Obstacle::Final(problem))) => waiter.reason.fail(problem, uses),
                _ => self.keep(waiter, uses.replica),
            }
        }
    }

    /// Sends the replies whose writes have their copies now.
    pub fn on_copies(&mut self, uses: &mut Uses<'_>) {
        let is_safe = |it: &mut Waiter| match &it.reason {
            Reason::Copies(served) => uses.copies.count(served.write) >= served.copies,
            _ => false,
        };
        for Waiter { reason, .. } in self.queue.extract_if(.., is_safe) {
            self.operations[COPIES] -= reason.size().1;
            if let Reason::Copies(served) = reason {
                uses.replica.reply(served.call, Ok(served.reply));
            }
        }
    }

    /// Ends the waits whose time is up.
    pub fn on_deadline(&mut self, uses: &mut Uses<'_>) {
        for Waiter { reason, until } in self.take_all() {
            match reason {
                reason if until > uses.replica.now() => {
                    self.keep(Waiter { reason, until }, uses.replica);
                }
                // A batch that waits for all of its rights may have those for its first operations.
                Reason::Rights(mut open) => {
                    open.settles_for_part = true;
                    match open.serve(uses) {
                        Ok(reply) => self.succeed(*open, reply, uses),
                        Err(_) => Reason::Rights(open).expire(uses),
                    }
                }
                reason => reason.expire(uses),
            }
        }
    }

    /// Asks the peers about writes that are late.
    pub fn inquire(&mut self, uses: &mut Uses<'_>) {
        let searches = self.queue.iter_mut().filter_map(|it| it.reason.search());
        self.searches.inquire(searches, uses.fetching, uses.replica);
    }

    /// Drops the requests of these calls, and lets others have the rights that they had reserved.
    /// The writes of one that was served stay applied, and spread like any other.
    pub fn drop_calls(&mut self, calls: &BTreeSet<CallId>, uses: &mut Uses<'_>) {
        let mut freed = BTreeSet::new();
        for waiter in self.take_all() {
            match (waiter.reason.open(), &waiter.reason) {
                (Some(open), _) if calls.contains(&open.call) => {
                    freed.extend(open.reservation);
                    uses.polls.close(open.poll, uses.replica);
                    let problem = ProblemKind::Overloaded.because("its caller has gone");
                    reject(open.call, &open.request, problem, uses.replica);
                }
                (_, Reason::Copies(served)) if calls.contains(&served.call) => {}
                _ => self.keep(waiter, uses.replica),
            }
        }
        // A later try with the same ticket shares the reservation, and keeps its place.
        for id in self.queue.iter().filter_map(|it| it.reason.open()?.reservation) {
            freed.remove(&id);
        }
        if !freed.is_empty() {
            freed.into_iter().for_each(|id| uses.escrow.reservations.release(id));
            self.retry(uses);
        }
    }

    /// A peer has answered question `round` with the writes that it has.
    pub fn on_tell(&mut self, peer: BranchId, round: u64, theirs: &Summary, uses: &mut Uses<'_>) {
        if self.operations[WRITES] == 0 {
            return;
        }
        for mut waiter in self.take_all() {
            let search = waiter.reason.search();
            match search.and_then(|search| search.on_tell(peer, round, theirs, uses.replica)) {
                Some(lost) => waiter.reason.fail(lost, uses),
                None => self.keep(waiter, uses.replica),
            }
        }
    }

    pub fn fail_all(&mut self, uses: &mut Uses<'_>) {
        self.take_all().into_iter().for_each(|waiter| waiter.reason.expire(uses));
    }

    fn take_all(&mut self) -> Vec<Waiter> {
        self.operations = [0; _];
        let room = Vec::with_capacity(self.queue.len());
        std::mem::replace(&mut self.queue, room)
    }

    fn keep(&mut self, waiter: Waiter, replica: &mut Replica) {
        let (kind, operations) = waiter.reason.size();
        self.operations[kind] += operations;
        replica.assert("a queue has a limit", |_| {
            // Those that wait for something else may all be served, and then wait for copies.
            self.operations() <= 4 * limits::WAITING + limits::BATCH
        });
        replica.set_timer(Timer::Deadline, waiter.until);
        self.queue.push(waiter);
    }
}

impl Open {
    fn serve(&mut self, uses: &mut Uses<'_>) -> Result<Reply, Obstacle> {
        let (reservation, reservations) = (self.reservation, &uses.escrow.reservations);
        let waits_for_all = !self.settles_for_part
            && reservations.is_by_age()
            && uses.replica.now() < self.deadline;
        let (poll, polls) = (self.poll, &*uses.polls);
        let has = Gathered { reservation, reservations, waits_for_all, poll, polls };
        serve(&mut self.request, has, uses.replica)
    }

    fn deadline_within(&self, longest: Duration, replica: &Replica) -> Time {
        self.deadline.min(replica.now() + longest)
    }

    fn has_rights(&self, uses: &mut Uses<'_>) -> bool {
        self.reservation.is_none_or(|id| uses.escrow.reservations.is_met(id, uses.replica))
    }

    fn fail(&self, problem: Problem, uses: &mut Uses<'_>) {
        let comes_again = problem.kind.passes() && problem.kind != ProblemKind::Elsewhere;
        match self.reservation {
            Some(id) if comes_again => uses.escrow.keep_for_next_try(id, uses.replica),
            Some(id) => uses.escrow.reservations.release(id),
            None => {}
        }
        uses.polls.close(self.poll, uses.replica);
        reject(self.call, &self.request, problem, uses.replica);
    }
}

impl Reason {
    /// Which of the limits it counts against, and as how many operations.
    fn size(&self) -> (usize, usize) {
        match self {
            Self::Writes(waits) => (WRITES, waits.0.request.operations.len().max(1)),
            Self::Id(open) => (ID, open.request.operations.len()),
            Self::Rights(open) => (RIGHTS, open.request.operations.len()),
            Self::Copies(served) => (COPIES, served.reply.answers.len()),
        }
    }

    fn open(&self) -> Option<&Open> {
        match self {
            Self::Writes(waits) => Some(&waits.0),
            Self::Id(open) | Self::Rights(open) => Some(open),
            Self::Copies(_) => None,
        }
    }

    fn search(&mut self) -> Option<&mut Search> {
        match self {
            Self::Writes(waits) => Some(&mut waits.1),
            _ => None,
        }
    }

    fn fail(self, problem: Problem, uses: &mut Uses<'_>) {
        match self {
            Self::Writes(waits) => waits.0.fail(problem, uses),
            Self::Id(open) | Self::Rights(open) => open.fail(problem, uses),
            Self::Copies(served) => uses.replica.reply(served.call, Err(problem)),
        }
    }

    /// Fails a request whose time is up.
    fn expire(self, uses: &mut Uses<'_>) {
        let problem = match &self {
            Self::Writes(waits) => search::behind(&waits.0.request, uses.replica),
            Self::Id(open) => uses.polls.why_unanswered(open.poll, uses.replica),
            Self::Rights(_) => out_of_reach(uses.replica),
            Self::Copies(served) => ProblemKind::NotYetSafe.because(format!(
                "applied, not yet safe: it has {} of {} copies, and is not known to be stored at {}",
                uses.copies.count(served.write),
                served.copies,
                name_branches(uses.copies.lacking(served.write, uses.replica))
            )),
        };
        self.fail(problem, uses);
    }
}

fn overloaded() -> Problem {
    ProblemKind::Overloaded.because("the branch holds too many waiting requests")
}

fn out_of_reach(replica: &Replica) -> Problem {
    let mut silent = replica.peers().to_vec();
    silent.retain(|peer| replica.contacts.unanswered_for(*peer, replica.now()).is_some());
    let why = match silent.len() {
        0 => "the rights to spend it are on their way between branches".into(),
        _ => format!("no answer from {}", name_branches(silent)),
    };
    ProblemKind::OutOfReach.because(format!("the money cannot be reached now: {why}"))
}
