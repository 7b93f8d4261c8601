//! What a customer makes of a call's result: it goes on, tries again, or gives up.

use super::{CallError, Customer, Failure, Job, Outbox, Phase, Purpose};
use crate::bank::{
    BranchId, Done, Event, Outcome, ProblemKind, Reply, SetView, Stamp, Target, Time,
    name_branches, show_duration,
};
use crate::causal::{Access, VersionVector};

impl Customer {
    /// Lets a write leave its branch if every try has had its answer, and so none has changed
    /// anything. One that lacks only rights stays for half of its time, since the branch is gathering
    /// them for it. After that, they are more likely beyond a partition.
    fn unbind_after(&self, now: Time, job: &mut Job, error: &CallError) {
        let is_early = job.deadline - now > self.pacing.timeout / 2;
        if !(job.in_doubt || error.kind() == Some(ProblemKind::OutOfReach) && is_early) {
            job.bound = None;
        }
    }

    /// Takes the result of the customer's one call under way.
    pub fn handle_result(
        &mut self,
        now: Time,
        result: Result<Reply, CallError>,
        outbox: &mut Outbox,
    ) {
        let Some(mut job) = self.job.take() else { return };
        if let Phase::Probing(branch) | Phase::Sending(branch) = job.phase {
            match result {
                Err(CallError::NoReply(_)) => job.silent.insert(branch),
                _ => job.silent.remove(&branch),
            };
        }
        match (job.phase, result) {
            (Phase::Probing(branch), Ok(reply)) => {
                self.known.insert(branch, (reply.stamp, reply.applied));
                self.send(now, job, branch, outbox);
            }
            (Phase::Probing(branch), Err(CallError::Unsupported)) => {
                self.known.insert(branch, (None, VersionVector::default()));
                self.send(now, job, branch, outbox);
            }
            // A branch that is leaving still tells what became of a write.
            (Phase::Probing(branch), Err(error))
                if error.kind() == Some(ProblemKind::Elsewhere) && job.in_doubt =>
            {
                self.send(now, job, branch, outbox);
            }
            (Phase::Probing(branch), Err(error)) => {
                if error.kind().is_none() && job.warned_of.insert(branch) {
                    let text = format!("Does not answer Client({}): {error}", self.id);
                    outbox.emit(now, || Event::Note { branch, warning: true, text });
                }
                self.unbind_after(now, &mut job, &error);
                self.try_again(now, job, branch, &error, outbox);
            }
            (Phase::Sending(branch), Ok(reply)) => self.on_reply(now, job, branch, reply, outbox),
            (Phase::Sending(branch), Err(error)) => self.on_error(now, job, branch, &error, outbox),
            (Phase::Sleeping(_), _) => self.job = Some(job),
        }
    }

    fn on_reply(
        &mut self,
        now: Time,
        mut job: Job,
        branch: BranchId,
        reply: Reply,
        outbox: &mut Outbox,
    ) {
        let count = reply.answers.len();
        if !(1..=job.operations.len()).contains(&count) {
            let error = CallError::NoReply(format!("its reply holds {count} answers"));
            return self.on_error(now, job, branch, &error, outbox);
        }
        // The branch served the batch without a pause, so each answer reflects the reply's writes
        // but for those that later operations of the batch added.
        let mut later = reply
            .answers
            .iter()
            .filter(|answer| answer.write.is_some() && !answer.repeated)
            .count() as u64;
        for (index, (answer, operation)) in
            reply.answers.into_iter().zip(&job.operations).enumerate()
        {
            later -= u64::from(answer.write.is_some() && !answer.repeated);
            let moves = answer.moves(operation);
            match (&reply.token, &mut self.list) {
                (None, Some(list)) => *list += u64::from(moves == Access::Write),
                _ => self.list = None,
            }
            if outbox.observed {
                let origin = reply.stamp.map(|Stamp { origin, .. }| origin);
                let reflects = origin.filter(|_| outbox.is_judged).map(|origin| {
                    reply.applied.with(origin, reply.applied.get(origin).saturating_sub(later))
                });
                let write_set = match (self.list, &reply.token, origin) {
                    (None, Some(token), Some(origin)) => token.show_written().before(origin, later),
                    (list, ..) => SetView::Chain(list.unwrap_or_default()),
                };
                outbox.emit(now, || Event::Received {
                    attempt: self.attempt(&job, index),
                    branch,
                    outcome: Outcome::Answered(answer.clone()),
                    reflects,
                    write_set: (moves == Access::Write).then_some(write_set),
                });
            }
            self.done.push(Done { branch, answer });
        }
        if let Some(token) = reply.token {
            self.saved.token = token;
        }
        self.known.insert(branch, (reply.stamp, reply.applied));
        (self.last_used, self.last_answered) = (Some(branch), now);
        job.operations.drain(..count);
        if !job.operations.is_empty() {
            job.step += count as u64;
            job.deadline = now + self.pacing.timeout;
            job.bound = job.needs_ticket().then_some(branch);
            job.in_doubt &= job.writes();
            job.is_applied = false;
            self.send(now, job, branch, outbox);
        }
    }

    fn on_error(
        &mut self,
        now: Time,
        mut job: Job,
        branch: BranchId,
        error: &CallError,
        outbox: &mut Outbox,
    ) {
        let attempt = self.attempt(&job, 0);
        let is_applied = error.kind() == Some(ProblemKind::NotYetSafe);
        job.is_applied |= is_applied;
        outbox.emit(now, || match error {
            CallError::Problem(problem) if !is_applied => Event::Received {
                attempt,
                branch,
                outcome: problem.into(),
                reflects: None,
                write_set: None,
            },
            _ => Event::Unanswered { attempt, branch, cause: error.to_string() },
        });
        if job.writes() && !matches!(error, CallError::Unreachable(_)) {
            job.bound = job.needs_ticket().then_some(branch);
            job.in_doubt |= is_applied || matches!(error, CallError::NoReply(_));
        }
        self.unbind_after(now, &mut job, error);
        if job.in_doubt && job.ticket.is_none() && job.needs_ticket() {
            // The branch cannot tell a retry from a new write.
            return self.give_up(now, &job, branch, error, false, outbox);
        }
        if error.kind().is_none() || job.bound.is_none() && job.target == Target::Any {
            self.known.remove(&branch);
        }
        if error.kind() == Some(ProblemKind::Forgotten) && !job.in_doubt && now < job.deadline {
            // No try can have been applied, so the stamp has merely gone stale.
            self.known.remove(&branch);
            return self.advance(now, job, outbox);
        }
        self.try_again(now, job, branch, error, outbox);
    }

    /// Turns to the next branch, or sleeps, or gives up.
    fn try_again(
        &mut self,
        now: Time,
        mut job: Job,
        branch: BranchId,
        error: &CallError,
        outbox: &mut Outbox,
    ) {
        job.phase = Phase::Sleeping(now);
        if error.kind() == Some(ProblemKind::Behind) {
            job.behind.insert(branch);
        } else {
            job.behind.remove(&branch);
        }
        if error.is_final() {
            // With another certificate, file or version, a write in doubt can still be found out.
            let can_be_mended = match error.kind() {
                Some(ProblemKind::Denied) => true,
                Some(ProblemKind::Forgotten | ProblemKind::Lost) => false,
                _ => job.purpose == Purpose::Resolve,
            };
            if can_be_mended {
                self.keep_pending(&job);
            }
            self.give_up(now, &job, branch, error, false, outbox);
        } else if now >= job.deadline {
            self.keep_pending(&job);
            self.give_up(now, &job, branch, error, true, outbox);
        } else if job.bound.is_none() && !job.candidates.is_empty() {
            self.advance(now, job, outbox);
        } else {
            let pause = self.pacing.retry.min(job.deadline - now);
            if job.tries > 0 {
                outbox.emit(now, || Event::slept(self.id, pause));
            }
            self.job = Some(Job {
                phase: Phase::Sleeping(now + pause),
                sleeps: job.sleeps.saturating_add(1),
                ..job
            });
        }
    }

    /// A read that is given up leaves an earlier pending write as it is.
    fn keep_pending(&mut self, job: &Job) {
        self.saved.pending = job.pending().or(self.saved.pending.take());
    }

    pub(super) fn give_up(
        &mut self,
        now: Time,
        job: &Job,
        branch: BranchId,
        error: &CallError,
        late: bool,
        outbox: &mut Outbox,
    ) {
        let after = if late {
            format!(" after {}", show_duration(self.pacing.timeout))
        } else {
            String::new()
        };
        let applied = job.is_applied && !error.is_final();
        let verdict = match (job.writes(), job.in_doubt) {
            (true, _) if !job.needs_ticket() && !error.is_final() => {
                ". It is safe to send again with the same id"
            }
            _ if applied => ". The write is applied, but not yet safe: do not send it anew",
            (true, true) => ". The outcome is unknown: the write may or may not have been applied",
            (true, false) => ". The write failed, and changed nothing",
            (false, _) => "",
        };
        let others: Vec<_> = job.behind.iter().copied().filter(|other| *other != branch).collect();
        let others = if others.is_empty() || !late || job.bound.is_some() {
            String::new()
        } else {
            format!(
                "; {} answered, but lacked writes that the session is owed",
                name_branches(others)
            )
        };
        let subject = self.subject.unwrap_or(job.operations[0].interface());
        let text = format!(
            "customer {} gave up{after} on its {subject} at branch {branch}: {error}{others}{verdict}",
            self.id
        );
        for (step, operation) in (job.step..).zip(&job.operations) {
            let unknown = job.in_doubt && operation.is_write();
            outbox.emit(now, || Event::GaveUp {
                customer: self.id,
                step,
                unknown,
                reason: error.to_string(),
            });
        }
        self.failure = Some(Failure {
            kind: error.kind(),
            timed_out: late,
            unknown: job.in_doubt,
            applied,
            last_try: Some((branch, error.clone())),
            text,
        });
    }
}
