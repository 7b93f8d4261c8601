//! A session at rest, and the write that it may hold whose outcome is not known.
//!
//! Such a write ends in one of two ways. To *settle* it is to send it again, which applies it if it
//! never arrived. To *resolve* it is to ask, which cancels it if it never arrived.

use serde::{Deserialize, Serialize};

use super::{CallError, Customer, Done, Job, Outbox, Phase, Purpose};
use crate::bank::{BranchId, Event, Operation, SessionId, Target, Text, Ticket, Time, Token};

/// All that a session needs to go on later, in another process.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Saved {
    pub token: Token,
    /// How many operations the session has begun.
    pub steps: u64,
    pub pending: Option<Pending>,
}

/// Operations that may have been sent, and may or may not have been applied.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub branch: BranchId,
    pub ticket: Ticket,
    pub operations: Vec<Operation>,
    pub tries: u32,
    /// The copies that the customer asked for, if more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<usize>,
}

impl Saved {
    /// Both sessions as one. `None` if each has a pending write of its own.
    pub fn merged(&self, other: &Self) -> Option<Self> {
        let pending = match (&self.pending, &other.pending) {
            (Some(ours), Some(theirs)) if ours.ticket != theirs.ticket => return None,
            (ours, theirs) => ours.as_ref().or(theirs.as_ref()).cloned(),
        };
        let mut token = self.token.clone();
        token.merge(&other.token);
        Some(Self { token, steps: self.steps.max(other.steps), pending })
    }
}

impl Customer {
    /// Begins to find a branch and a ticket for a write, and then leaves it pending, unsent. With a
    /// `session` id of its own, drawn at random, no later write displaces its outcome at the branch.
    pub fn prepare(
        &mut self,
        now: Time,
        target: Target,
        write: Operation,
        session: SessionId,
        outbox: &mut Outbox,
    ) {
        self.saved.steps += 1;
        // A stamp that has gone stale could not be replaced once the ticket is saved.
        self.known.clear();
        let job = self.new_job(now, target, vec![write], self.saved.steps);
        self.advance(now, Job { purpose: Purpose::Prepare(session), ..job }, outbox);
    }

    pub(super) fn end_preparing(
        &mut self,
        now: Time,
        job: &Job,
        branch: BranchId,
        session: SessionId,
        outbox: &mut Outbox,
    ) {
        let Some((Some(stamp), _)) = self.known.get(&branch) else {
            return self.give_up(now, job, branch, &CallError::Unsupported, false, outbox);
        };
        let ticket = Ticket { session, counter: job.step, stamp: *stamp };
        self.saved.pending = Some(job.pending_at(branch, ticket));
    }

    /// The branch of the pending write, if there is one.
    pub fn pending_branch(&self) -> Option<BranchId> {
        self.saved.pending.as_ref().map(|pending| pending.branch)
    }

    /// The job's first account, if its write may have been applied already.
    pub fn account_in_doubt(&self) -> Option<&Text> {
        Some(self.job.as_ref().filter(|job| job.in_doubt)?.operations.first()?.account())
    }

    /// Begins to settle what is pending, and returns its operations.
    pub fn settle(&mut self, now: Time, outbox: &mut Outbox) -> Option<Vec<Operation>> {
        self.take_up(now, Purpose::Send, outbox)
    }

    /// Begins to resolve what is pending, and returns its operations.
    pub fn resolve(&mut self, now: Time, outbox: &mut Outbox) -> Option<Vec<Operation>> {
        self.take_up(now, Purpose::Resolve, outbox)
    }

    fn take_up(
        &mut self,
        now: Time,
        purpose: Purpose,
        outbox: &mut Outbox,
    ) -> Option<Vec<Operation>> {
        let Pending { branch, ticket, operations, tries, copies } = self.saved.pending.take()?;
        let job = Job {
            purpose,
            copies: self.copies.max(copies.unwrap_or(1)),
            bound: Some(branch),
            ticket: Some(ticket),
            in_doubt: true,
            tries,
            ..self.new_job(now, Target::Branch(branch), operations.clone(), ticket.counter)
        };
        self.advance(now, job, outbox);
        Some(operations)
    }

    /// Leaves a job whose call will never be heard of again. A write in it becomes pending.
    /// Returns the answers that it had had.
    pub fn abandon(&mut self) -> Vec<Done> {
        self.saved = self.saved();
        self.job = None;
        std::mem::take(&mut self.done)
    }

    /// Forgets what a process forgets when it is killed, and moves the session id on by `offset`.
    /// The answers that it has had stay to be taken.
    pub fn restart(&mut self, now: Time, offset: SessionId, outbox: &mut Outbox) {
        self.saved = self.saved();
        if let Some(job) = self.job.take()
            && let Phase::Sending(branch) = job.phase
        {
            let (attempt, cause) = (self.attempt(&job, 0), "the customer was killed".into());
            outbox.emit(now, || Event::Unanswered { attempt, branch, cause });
        }
        self.session = self.session.wrapping_add(offset);
        self.known.clear();
    }
}
