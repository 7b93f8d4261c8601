//! Serving a customer: check the session, then read or write.
//!
//! [`serve_one`] is the heart of the bank. For each operation it asks, in this order:
//!
//! 1. Is this a write that was decided before? Then it gets the same answer.
//! 2. Has this branch applied every write that the session is owed? If not, it is *behind*.
//! 3. Does the balance allow it? If not, it is refused for good.
//! 4. Does this branch hold the rights to spend the money? If not, it must fetch them.

use super::replica::Replica;
use crate::bank::state::{Change, Decision, Recalled, Remembered};
use crate::bank::{
    Answer, Attempt, CallId, Claim, Event, Operation, Outcome, Problem, ProblemKind, Record, Reply,
    Request, SetView, Stamp, Ticket, Withdrawals,
};
use crate::causal::{Access, Guarantees, WriteId};

/// Why an operation cannot be served now.
pub(super) enum Obstacle {
    /// The session is owed writes that have not been applied here.
    Behind,
    /// The balance is large enough, but this branch's rights are not.
    Rights,
    /// Waiting would not help.
    Final(Problem),
}

/// Answers as many operations as can be served at once, or says what stops the first.
pub(super) fn serve(
    call: CallId,
    request: &mut Request,
    replica: &mut Replica,
) -> Result<(), Obstacle> {
    if request.is_probe() {
        check_session(&request.claim, Access::Read, replica)?;
    }
    let mut answers = Vec::with_capacity(request.operations.len());
    for index in 0..request.operations.len() {
        let access = request.operations[index].access();
        let before = (replica.settings().observed)
            .then(|| (replica.set(), request.claim.waived(replica.applied(), access)));
        let answer = match serve_one(request, index, replica) {
            Ok(answer) => answer,
            Err(obstacle) if index == 0 => return Err(obstacle),
            // The customer sends the rest again, and meets the obstacle then.
            Err(_) => break,
        };
        if let Claim::Token { token, .. } = &mut request.claim {
            let access = answer.moves(&request.operations[index]);
            token.record(access, replica.applied(), replica.state().log.is_forked());
        }
        if let Some((set, waived)) = before {
            log_served(request, index, set, waived, Outcome::Answered(answer.clone()), replica);
        }
        answers.push(answer);
    }
    let reply = reply_with(answers, &mut request.claim, replica);
    replica.reply(call, Ok(reply));
    Ok(())
}

fn serve_one(request: &Request, index: usize, replica: &mut Replica) -> Result<Answer, Obstacle> {
    let operation = &request.operations[index];
    let ticket = request.ticket.as_ref().filter(|_| operation.is_write());
    if let Some(ticket) = ticket
        && let Some(decision) =
            recall(ticket, index, operation, replica).map_err(Obstacle::Final)?
    {
        return Ok(Answer { repeated: true, ..answer(operation, Some(decision), replica) });
    }

    check_session(&request.claim, operation.access(), replica)?;
    if !operation.is_write() {
        return Ok(answer(operation, None, replica));
    }

    let decision = match replica.state().ledger.refusal(operation) {
        Some(refusal) => Decision::Refused(refusal),
        None if !may_spend(operation, replica) => return Err(Obstacle::Rights),
        None => Decision::Taken(take(operation, replica).sequence),
    };
    if let Some(ticket) = ticket {
        replica.commit(Record::Outcome(Remembered::new(ticket, index, operation, decision)));
    }
    Ok(answer(operation, Some(decision), replica))
}

/// The check of the write set: a session is served only by a branch that covers it.
fn check_session(claim: &Claim, access: Access, replica: &Replica) -> Result<(), Obstacle> {
    let covered = match claim {
        Claim::Token { token, .. } => token.session.is_served_by(replica.applied(), access),
        Claim::Plain { writes } => replica.applied().count() >= *writes,
    };
    if covered { Ok(()) } else { Err(Obstacle::Behind) }
}

fn may_spend(operation: &Operation, replica: &Replica) -> bool {
    match (replica.config().withdrawals, operation.debit()) {
        (Withdrawals::Escrow, Some((account, money))) => {
            money <= replica.state().spendable(account)
        }
        _ => true,
    }
}

/// Makes the operation a write of this branch.
fn take(operation: &Operation, replica: &mut Replica) -> WriteId {
    let previous = replica.state().pasts.last(replica.origin());
    let change = Change { operation: operation.clone(), previous, mark: replica.mark() };
    let write = replica.state().log.draft(change);
    let id = write.id;
    replica.commit(Record::Write(write));
    id
}

/// What was decided at an earlier try of this write, if there was one.
fn recall(
    ticket: &Ticket,
    index: usize,
    write: &Operation,
    replica: &Replica,
) -> Result<Option<Decision>, Problem> {
    let forgotten = |why: &str| {
        ProblemKind::Forgotten
            .because(format!("the branch cannot tell whether it applied this write, because {why}"))
    };
    if ticket.stamp.origin != replica.origin() {
        return Err(forgotten("it has lost its state since the write's stamp"));
    }
    match replica.state().outcomes.recall(ticket, index, write) {
        Recalled::New => Ok(None),
        Recalled::Decided(decision) => Ok(Some(decision)),
        Recalled::Forgotten => {
            Err(forgotten("its table of outcomes no longer reaches back that far"))
        }
        Recalled::Different => {
            Err(ProblemKind::Invalid.because("the session has used this counter for another write"))
        }
    }
}

fn answer(operation: &Operation, decision: Option<Decision>, replica: &Replica) -> Answer {
    let ledger = &replica.state().ledger;
    let mut answer = Answer { balance: ledger.balance(operation.account()), ..Answer::default() };
    match (decision, operation) {
        (Some(Decision::Taken(sequence)), _) => {
            answer.write = Some(WriteId { origin: replica.origin(), sequence })
        }
        (Some(Decision::Refused(refusal)), _) => answer.refusal = Some(refusal),
        (None, Operation::Get { account, key }) => {
            answer.value = ledger.detail(account, key).cloned()
        }
        (None, _) => {}
    }
    answer
}

/// A plain request gets only its answers. A session also gets what it needs for its next request.
fn reply_with(answers: Vec<Answer>, claim: &mut Claim, replica: &Replica) -> Reply {
    let Claim::Token { token, .. } = claim else { return Reply { answers, ..Reply::default() } };
    let state = replica.state();
    Reply {
        token: (!answers.is_empty()).then(|| std::mem::take(token)),
        stamp: Some(Stamp { origin: replica.origin(), position: state.outcomes.position() }),
        applied: replica.applied().clone(),
        forked: state.log.is_forked(),
        answers,
    }
}

/// Answers a request with a problem.
pub(super) fn reject(call: CallId, request: &Request, problem: Problem, replica: &mut Replica) {
    if replica.settings().observed && !request.is_probe() {
        // Two sets that are concurrent could both read `[0, 1]`.
        let applied = replica.applied();
        let concurrent =
            request.required().is_some_and(|set| !set.covers(applied) && !applied.covers(&set));
        let set = SetView::new(applied, concurrent || replica.state().log.is_forked());
        log_served(request, 0, set, None, (&problem).into(), replica);
    }
    replica.reply(call, Err(problem));
}

fn log_served(
    request: &Request,
    index: usize,
    set: SetView,
    waived: Option<Guarantees>,
    outcome: Outcome,
    replica: &mut Replica,
) {
    let step = |first: Attempt| Attempt { step: first.step.saturating_add(index as u64), ..first };
    replica.emit(|replica| Event::Served {
        origin: replica.origin(),
        attempt: request.attempt.map(step),
        operation: request.operations[index].clone(),
        set,
        outcome,
        waived,
    });
}
