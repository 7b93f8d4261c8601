//! A customer: one session, which sends its operations and tries again until they are answered.
//!
//! A customer does one *job* at a time: an operation, or a batch of them for the same target. The
//! care is all about writes whose reply is lost:
//!
//! - Before a write is first sent, the customer gets a stamp from the branch, by an unlogged probe
//!   if it has none. Every try then carries the same ticket, so the branch can tell a retry.
//! - Once sent, a write stays with its branch. Sent elsewhere, it could be applied twice. So a
//!   customer that may choose picks a branch that has just answered, or else probes for one that is
//!   up and covers the session.
//!   It moves on only when that branch has answered every try.
//! - After a try without a reply the job is *in doubt*. If the customer gives up then, it says that
//!   the outcome is unknown and keeps the write as [`Pending`], to be settled or resolved later.
//!   So it does with a write that is applied, but not yet safe.
//!
//! Payments with ids need none of this. They can be sent again at any time, to any branch.

mod call;
mod outcome;
mod pending;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{
    Answer, Attempt, BranchId, Claim, CustomerId, Event, Operation, ProblemKind, Request,
    RequestKind, SessionId, SetView, Stamp, Target, Ticket, Time, limits,
};
use crate::causal::{Guarantees, VersionVector};
pub(crate) use call::{Call, CallError, Outbox, Pacing};
pub(crate) use pending::{Pending, Saved};

/// How much of the slack a branch may use for holding a call that the deadline cuts short.
const LAST_HOLD: Duration = Duration::from_millis(500);

/// A branch that has answered within this span is taken to be up, and gets a write without a probe.
const JUST_NOW: Duration = Duration::from_millis(250);

/// How an operation turned out, and where.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Done {
    pub branch: BranchId,
    pub answer: Answer,
}

/// Why a customer gave up.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    /// The branch's last problem. Absent if it did not answer.
    pub kind: Option<ProblemKind>,
    /// It ran out of time, as opposed to meeting a final error.
    pub timed_out: bool,
    /// A write may have been applied.
    pub unknown: bool,
    /// It has been, but too few branches have stored it.
    pub applied: bool,
    /// Where its last try went, and what came of it.
    pub last_try: Option<(BranchId, CallError)>,
    pub text: String,
}

pub(crate) struct Customer {
    id: CustomerId,
    branches: Arc<[BranchId]>,
    pacing: Pacing,
    /// How many branches must store each write, if that is more than a branch asks for itself.
    copies: usize,
    /// What the user asked for, if the operations only stand in for that.
    subject: Option<&'static str>,
    /// New for each process, so that a copy of a saved session cannot reuse a counter.
    session: SessionId,
    saved: Saved,
    /// The end of the course project's list, until a branch answers with a token.
    list: Option<u64>,
    /// What each branch last said. No stamp means that it speaks only the course project's fields.
    known: BTreeMap<BranchId, (Option<Stamp>, VersionVector)>,
    last_used: Option<BranchId>,
    last_answered: Time,
    /// The ids that the input file gives the steps of the job, for the history.
    ids: BTreeMap<u64, u64>,
    job: Option<Job>,
    done: Vec<Done>,
    failure: Option<Failure>,
}

struct Job {
    purpose: Purpose,
    /// How many branches must store its writes.
    copies: usize,
    target: Target,
    /// The operations that are not answered yet, and the step of the first.
    operations: Vec<Operation>,
    step: u64,
    tries: u32,
    deadline: Time,
    /// The branches to turn to next, last first. When they run out, the customer sleeps.
    candidates: Vec<BranchId>,
    sleeps: u32,
    /// The branch that a write has reached, and must stay with.
    bound: Option<BranchId>,
    ticket: Option<Ticket>,
    in_doubt: bool,
    /// The branch has said that the write is applied, but not yet safe.
    is_applied: bool,
    warned_of: BTreeSet<BranchId>,
    /// The branches whose last word was that they do not cover the session.
    behind: BTreeSet<BranchId>,
    /// The branches that left their last call unanswered.
    silent: BTreeSet<BranchId>,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// To have the operations served.
    Send,
    /// To make a write pending without sending it, with this session id in its ticket.
    Prepare(SessionId),
    /// To learn what became of pending writes, and cancel those that are not decided.
    Resolve,
}

#[derive(Clone, Copy)]
enum Phase {
    Probing(BranchId),
    Sending(BranchId),
    Sleeping(Time),
}

impl Job {
    fn writes(&self) -> bool {
        self.operations.iter().any(Operation::is_write)
    }

    /// Whether a write of it would count twice if it were sent again without its ticket.
    fn needs_ticket(&self) -> bool {
        self.operations.iter().any(Operation::needs_ticket)
            || self.writes() && (self.purpose != Purpose::Send || self.ticket.is_some())
    }

    /// Whether a try may have been applied with no word of it yet.
    fn is_at_risk(&self) -> bool {
        self.in_doubt || matches!(self.phase, Phase::Sending(_))
    }

    fn pending(&self) -> Option<Pending> {
        let branch = match self.phase {
            Phase::Sending(branch) => branch,
            _ => self.bound?,
        };
        let ticket = self.ticket.filter(|_| self.is_at_risk())?;
        Some(self.pending_at(branch, ticket))
    }

    fn pending_at(&self, branch: BranchId, ticket: Ticket) -> Pending {
        let (operations, tries) = (self.operations.clone(), self.tries);
        let copies = Some(self.copies).filter(|copies| *copies > 1);
        Pending { branch, ticket, operations, tries, copies }
    }
}

impl Customer {
    /// `session` must be drawn at random.
    pub fn new(
        id: CustomerId,
        branches: Arc<[BranchId]>,
        pacing: Pacing,
        session: SessionId,
        saved: Saved,
    ) -> Self {
        let sets = &saved.token.session;
        let list = (sets.write_set().is_empty() && sets.read_set().is_empty()).then_some(0);
        let known = BTreeMap::new();
        Self {
            id,
            branches,
            pacing,
            copies: 1,
            subject: None,
            session,
            saved,
            list,
            known,
            last_used: None,
            last_answered: Time(0),
            ids: BTreeMap::new(),
            job: None,
            done: Vec::new(),
            failure: None,
        }
    }

    pub fn set_guarantees(&mut self, guarantees: Guarantees) {
        self.saved.token.session.guarantees = guarantees;
    }

    /// An idle customer with the same token, for a read that is to count as no step of this one.
    /// Its messages call that read its `subject`.
    pub fn stand_in(&self, subject: &'static str) -> Self {
        let saved = Saved { token: self.saved.token.clone(), ..Saved::default() };
        let fresh = Self::new(self.id, self.branches.clone(), self.pacing, self.session, saved);
        Self { last_used: self.last_used, subject: Some(subject), ..fresh }
    }

    pub fn take_token_of(&mut self, stand_in: Self) {
        (self.saved.token, self.list) = (stand_in.saved.token, None);
    }

    pub fn set_copies(&mut self, copies: usize) {
        self.copies = copies;
    }

    pub fn pacing(&mut self) -> &mut Pacing {
        &mut self.pacing
    }

    pub fn write_set(&self) -> &VersionVector {
        self.saved.token.session.write_set()
    }

    /// The end of the course project's list. Branches that know only the list compare it for
    /// equality, so each customer must go on from where the one before stopped.
    pub fn list(&mut self) -> Option<&mut u64> {
        self.list.as_mut()
    }

    /// The session as it must be stored before the calls in the outbox are made.
    pub fn saved(&self) -> Saved {
        let under_way = self.job.as_ref().and_then(Job::pending);
        Saved { pending: under_way.or_else(|| self.saved.pending.clone()), ..self.saved.clone() }
    }

    /// Whether a write has gone out whose outcome is not known.
    pub fn has_write_at_risk(&self) -> bool {
        self.saved.pending.is_some()
            || self.job.iter().any(|job| job.needs_ticket() && job.is_at_risk())
    }

    /// Gives the ids of the next job's operations.
    pub fn set_ids(&mut self, ids: impl Iterator<Item = Option<u64>>) {
        let steps = (self.saved.steps + 1..).zip(ids);
        self.ids = steps.filter_map(|(step, id)| Some((step, id?))).collect();
    }

    /// Begins a job. The customer must be idle, and may only read while a write is pending.
    pub fn begin(
        &mut self,
        now: Time,
        target: Target,
        operations: Vec<Operation>,
        outbox: &mut Outbox,
    ) {
        let step = self.saved.steps + 1;
        self.saved.steps += operations.len() as u64;
        let job = self.new_job(now, target, operations, step);
        self.advance(now, job, outbox);
    }

    /// Once the job is over: the operations that were answered, and why the rest were not.
    pub fn take_result(&mut self) -> Option<(Vec<Done>, Option<Failure>)> {
        self.job.is_none().then(|| (std::mem::take(&mut self.done), self.failure.take()))
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn wake(&self) -> Option<Time> {
        match self.job.as_ref()?.phase {
            Phase::Sleeping(until) => Some(until),
            _ => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) {
        if let Some(job) =
            self.job.take_if(|job| matches!(job.phase, Phase::Sleeping(until) if until <= now))
        {
            self.advance(now, job, outbox);
        }
    }

    fn new_job(&self, now: Time, target: Target, operations: Vec<Operation>, step: u64) -> Job {
        Job {
            purpose: Purpose::Send,
            copies: self.copies,
            target,
            operations,
            step,
            tries: 0,
            deadline: now + self.pacing.timeout,
            candidates: Vec::new(),
            sleeps: 0,
            bound: None,
            ticket: None,
            in_doubt: false,
            is_applied: false,
            warned_of: BTreeSet::new(),
            behind: BTreeSet::new(),
            silent: BTreeSet::new(),
            phase: Phase::Sleeping(now),
        }
    }

    /// Makes the job's next call: a probe if something must be found out first, else the request.
    fn advance(&mut self, now: Time, mut job: Job, outbox: &mut Outbox) {
        let (branch, must_cover) = match job.bound.map_or(job.target, Target::Branch) {
            Target::Branch(branch) => {
                let is_single_read = job.operations.len() == 1 && !job.writes();
                // The probe keeps a wrong address from ending a resolve with "forgotten".
                let is_retry = job.in_doubt && job.purpose == Purpose::Send;
                if is_single_read || is_retry || self.known.contains_key(&branch) {
                    return self.send(now, job, branch, outbox);
                }
                (branch, VersionVector::default())
            }
            Target::Any => {
                let required = self.saved.token.session.required(job.operations[0].access());
                if job.candidates.is_empty() {
                    job.candidates = self.rank_branches(&required);
                }
                let branch = job.candidates.pop().expect("a bank has a branch");
                let is_up = self.last_used == Some(branch) && now - self.last_answered < JUST_NOW;
                if (is_up || !job.needs_ticket()) && self.is_known_to_cover(branch, &required) {
                    return self.send(now, job, branch, outbox);
                }
                (branch, required)
            }
        };
        // When no branch has covered the session, one gets time to find out if a write is lost.
        let leads_round = job.sleeps > 0 && job.candidates.len() + 1 == self.branches.len();
        let patience = if leads_round { self.pacing.slack / 2 } else { Duration::ZERO };
        // A branch that hangs should not use up the time for the others.
        let timeout =
            self.pacing.slack + (self.pacing.slack * job.sleeps.min(8)).min(self.pacing.patience);
        let (patience, timeout) = self.fit(patience, timeout, now, &job, branch);
        outbox.calls.push(Call {
            customer: Some(self.id),
            branch,
            request: Request { is_brief: true, ..Request::probe(must_cover, patience) },
            timeout,
        });
        self.job = Some(Job { phase: Phase::Probing(branch), ..job });
    }

    fn is_known_to_cover(&self, branch: BranchId, required: &VersionVector) -> bool {
        self.known.get(&branch).is_some_and(|(_, applied)| applied.covers(required))
    }

    /// All branches, the most promising last. Customers start at different ones, to spread the load.
    fn rank_branches(&self, required: &VersionVector) -> Vec<BranchId> {
        let mut branches = self.branches.to_vec();
        branches.rotate_left((self.id.0.saturating_sub(1) % self.branches.len() as u64) as usize);
        branches.reverse();
        branches.sort_by_cached_key(|branch| {
            let made_one = required.iter().any(|write| BranchId::from(write.origin) == *branch);
            (self.is_known_to_cover(*branch, required), self.last_used == Some(*branch), made_one)
        });
        branches
    }

    fn send(&mut self, now: Time, mut job: Job, branch: BranchId, outbox: &mut Outbox) {
        let stamp = self.known.get(&branch).map(|(stamp, _)| *stamp);
        if let Purpose::Prepare(session) = job.purpose {
            return self.end_preparing(now, &job, branch, session, outbox);
        }
        job.ticket = match job.ticket.filter(|_| job.in_doubt) {
            Some(ticket) => Some(Ticket { counter: job.step, ..ticket }),
            None => stamp.flatten().filter(|_| job.needs_ticket()).map(|stamp| Ticket {
                session: self.session,
                counter: job.step,
                stamp,
            }),
        };
        job.tries = job.tries.saturating_add(1);
        let sizes = job.operations.iter().scan(0, |size, operation| {
            *size += operation.size();
            Some(*size)
        });
        let fitting = sizes.take_while(|size| *size <= limits::BATCH).count();
        let count = if stamp == Some(None) { 1 } else { fitting.max(1) };
        let operations = job.operations[..count].to_vec();
        for (index, operation) in operations.iter().enumerate() {
            outbox.emit(now, || {
                let token = &self.saved.token;
                Event::Sent {
                    attempt: self.attempt(&job, index),
                    branch,
                    operation: operation.clone(),
                    write_set: self.list.map_or_else(|| token.show_written(), SetView::Chain),
                    read_set: token.show_read(),
                    id: self.ids.get(&(job.step + index as u64)).copied(),
                }
            });
        }
        let Pacing { patience, slack, .. } = self.pacing;
        let (patience, timeout) = self.fit(patience, patience + slack, now, &job, branch);
        let resolves = job.purpose == Purpose::Resolve && job.writes();
        let request = Request {
            kind: if resolves { RequestKind::Resolve } else { RequestKind::Serve },
            claim: Claim::Token { token: self.saved.token.clone(), list: self.list },
            operations,
            ticket: job.ticket,
            attempt: Some(self.attempt(&job, 0)),
            patience,
            copies: job.copies,
            is_brief: !outbox.is_judged,
        };
        outbox.calls.push(Call { customer: Some(self.id), branch, request, timeout });
        self.job = Some(Job { phase: Phase::Sending(branch), ..job });
    }

    /// Shortens a call's patience and time-out, so that it ends by the job's deadline.
    ///
    /// A call that begins just before the deadline still gets the slack, or a write that it cut off
    /// would be in doubt for no reason. A branch that has stopped answering gets only a tenth.
    fn fit(
        &self,
        patience: Duration,
        timeout: Duration,
        now: Time,
        job: &Job,
        branch: BranchId,
    ) -> (Duration, Duration) {
        let (left, slack) = (job.deadline - now, self.pacing.slack);
        let least = if job.silent.contains(&branch) { slack / 10 } else { slack };
        let timeout = timeout.min(left.max(least));
        let way_back = slack.saturating_sub(LAST_HOLD);
        (patience.min(left).min(timeout.saturating_sub(way_back)), timeout)
    }

    fn attempt(&self, job: &Job, index: usize) -> Attempt {
        Attempt { customer: self.id, step: job.step + index as u64, number: job.tries }
    }
}

#[cfg(test)]
mod tests;
