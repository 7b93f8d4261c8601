//! Serving a customer: check the session, then read or write.
//!
//! [`Branch::serve_one`] is the heart of the bank. For each operation it asks, in this order:
//!
//! 1. Is this a write that was decided before? Then it gets the same answer.
//! 2. Has this branch applied every write that the session is owed? If not, it is *behind*.
//! 3. Does the balance allow it? If not, it is refused for good.
//! 4. Does this branch hold the rights to spend the money? If not, it must fetch them.

use super::Branch;
use crate::bank::state::{Change, Decision, Recalled, Remembered};
use crate::bank::{
    Answer, Attempt, CallId, Claim, Event, Money, Operation, Outcome, Problem, ProblemKind, Record,
    Reply, Request, SetView, Stamp, Ticket, Time, Withdrawals, limits,
};
use crate::causal::{Access, VersionVector, WriteId};

/// Why an operation cannot be served now.
pub(super) enum Obstacle {
    /// The session is owed writes that have not been applied here.
    Behind,
    /// The balance is large enough, but this branch's rights are not.
    Rights,
    /// Waiting would not help.
    Final(Problem),
}

impl Branch {
    /// Takes a customer's request. Its response comes out under `call`, now or later.
    pub fn handle_request(&mut self, now: Time, call: CallId, mut request: Request) {
        self.now = now;
        if let Some(reason) = &self.halted {
            let problem =
                ProblemKind::Overloaded.because(format!("the branch has stopped: {reason}"));
            return self.reject(call, &request, problem);
        }
        if let Err(fault) = validate(&request) {
            // What is wrong may be its size, so it is not logged.
            return self.output.replies.push((call, Err(ProblemKind::Invalid.because(fault))));
        }
        let before = self.applied().get(self.origin());
        if let Err(obstacle) = self.serve(call, &mut request) {
            self.hold(call, request, obstacle);
        } else if self.applied().get(self.origin()) != before {
            self.retry_held();
        }
    }

    /// Answers as many operations as can be served at once, or says what stops the first.
    pub(super) fn serve(&mut self, call: CallId, request: &mut Request) -> Result<(), Obstacle> {
        if request.operations.is_empty() {
            self.check_session(&request.claim, Access::Read)?;
        }
        let mut answers = Vec::with_capacity(request.operations.len());
        for (index, operation) in request.operations.iter().enumerate() {
            let set = self.settings.observed.then(|| self.set());
            let answer =
                match self.serve_one(&request.claim, request.ticket.as_ref(), index, operation) {
                    Ok(answer) => answer,
                    Err(obstacle) if index == 0 => return Err(obstacle),
                    // The customer sends the rest again, and meets the obstacle then.
                    Err(_) => break,
                };
            if let Claim::Token { token, .. } = &mut request.claim {
                token.record(answer.moves(operation), self.applied(), self.state.log.is_forked());
            }
            if let Some(set) = set {
                self.log_served(request, index, set, Outcome::Answered(answer.clone()));
            }
            answers.push(answer);
        }
        let mut reply = Reply { answers, ..Reply::default() };
        if let Claim::Token { token, .. } = &mut request.claim {
            reply.token = (!reply.answers.is_empty()).then(|| std::mem::take(token));
            reply.stamp =
                Some(Stamp { origin: self.origin(), position: self.state.outcomes.position() });
            reply.applied = self.applied().clone();
            reply.forked = self.state.log.is_forked();
        }
        self.output.replies.push((call, Ok(reply)));
        Ok(())
    }

    fn serve_one(
        &mut self,
        claim: &Claim,
        ticket: Option<&Ticket>,
        index: usize,
        operation: &Operation,
    ) -> Result<Answer, Obstacle> {
        let ticket = ticket.filter(|_| operation.is_write());
        if let Some(ticket) = ticket
            && let Some(decision) =
                self.recall(ticket, index, operation).map_err(Obstacle::Final)?
        {
            return Ok(Answer { repeated: true, ..self.answer(operation, Some(decision)) });
        }

        self.check_session(claim, operation.access())?;
        if !operation.is_write() {
            return Ok(self.answer(operation, None));
        }

        let decision = match self.state.ledger.refusal(operation) {
            Some(refusal) => Decision::Refused(refusal),
            None if !self.may_spend(operation) => return Err(Obstacle::Rights),
            None => Decision::Taken(self.take(operation).sequence),
        };
        if let Some(ticket) = ticket {
            self.commit(Record::Outcome(Remembered::new(ticket, index, operation, decision)));
        }
        Ok(self.answer(operation, Some(decision)))
    }

    /// The check of the write set: a session is served only by a branch that covers it.
    fn check_session(&self, claim: &Claim, access: Access) -> Result<(), Obstacle> {
        let covered = match claim {
            Claim::Token { token, .. } => token.session.is_served_by(self.applied(), access),
            Claim::Plain { writes } => self.applied().count() >= *writes,
        };
        if covered { Ok(()) } else { Err(Obstacle::Behind) }
    }

    fn may_spend(&self, operation: &Operation) -> bool {
        self.config.withdrawals == Withdrawals::Local
            || operation
                .debit()
                .is_none_or(|(account, money)| money <= self.state.spendable(account))
    }

    /// Makes the operation a write of this branch.
    fn take(&mut self, operation: &Operation) -> WriteId {
        let previous = self.state.pasts.last(self.origin());
        let write = self.state.log.draft(Change {
            operation: operation.clone(),
            previous,
            mark: self.mark,
        });
        let id = write.id;
        self.commit(Record::Write(write));
        self.schedule_push(id);
        id
    }

    fn recall(
        &self,
        ticket: &Ticket,
        index: usize,
        write: &Operation,
    ) -> Result<Option<Decision>, Problem> {
        let forgotten = |why: &str| {
            ProblemKind::Forgotten.because(format!(
                "the branch cannot tell whether it applied this write, because {why}"
            ))
        };
        if ticket.stamp.origin != self.origin() {
            return Err(forgotten("it has lost its state since the write's stamp"));
        }
        match self.state.outcomes.recall(ticket, index, write) {
            Recalled::New => Ok(None),
            Recalled::Decided(decision) => Ok(Some(decision)),
            Recalled::Forgotten => {
                Err(forgotten("its table of outcomes no longer reaches back that far"))
            }
            Recalled::Different => {
                Err(ProblemKind::Invalid
                    .because("the session has used this counter for another write"))
            }
        }
    }

    fn answer(&self, operation: &Operation, decision: Option<Decision>) -> Answer {
        let ledger = &self.state.ledger;
        let mut answer =
            Answer { balance: ledger.balance(operation.account()), ..Answer::default() };
        match (decision, operation) {
            (Some(Decision::Taken(sequence)), _) => {
                answer.write = Some(WriteId { origin: self.origin(), sequence })
            }
            (Some(Decision::Refused(refusal)), _) => answer.refusal = Some(refusal),
            (None, Operation::Get { account, key }) => {
                answer.value = ledger.detail(account, key).cloned()
            }
            (None, _) => {}
        }
        answer
    }

    /// Answers a request with a problem.
    pub(super) fn reject(&mut self, call: CallId, request: &Request, problem: Problem) {
        if self.settings.observed && !request.operations.is_empty() {
            // Two sets that are concurrent could both read `[0, 1]`.
            let concurrent = request
                .required()
                .is_some_and(|set| !set.covers(self.applied()) && !self.applied().covers(&set));
            let set = SetView::new(self.applied(), concurrent || self.state.log.is_forked());
            self.log_served(request, 0, set, (&problem).into());
        }
        self.output.replies.push((call, Err(problem)));
    }

    fn log_served(&mut self, request: &Request, index: usize, set: SetView, outcome: Outcome) {
        self.emit(|branch| Event::Served {
            origin: branch.origin(),
            attempt: request
                .attempt
                .map(|first| Attempt { step: first.step.saturating_add(index as u64), ..first }),
            operation: request.operations[index].clone(),
            set,
            outcome,
        });
    }
}

impl Request {
    /// The writes that the first operation is owed. A plain request names none.
    pub(super) fn required(&self) -> Option<VersionVector> {
        let access = self.operations.first().map_or(Access::Read, Operation::access);
        match &self.claim {
            Claim::Token { token, .. } => Some(token.session.required(access)),
            Claim::Plain { .. } => None,
        }
    }

    /// What the first operation takes out of this account.
    pub(super) fn takes_from(&self, account: &str) -> Option<Money> {
        self.operations
            .first()?
            .debit()
            .filter(|(from, _)| *from == account)
            .map(|(_, money)| money)
    }
}

fn validate(request: &Request) -> Result<(), String> {
    if request.operations.len() > limits::BATCH {
        return Err(format!(
            "the batch has {} operations, and the most is {}",
            request.operations.len(),
            limits::BATCH
        ));
    }
    request.operations.iter().try_for_each(Operation::validate)
}
