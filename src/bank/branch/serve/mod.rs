//! Serving a customer: check the session, then read or write.
//!
//! [`serve_one`] is the heart of the bank. For each operation it asks, in this order:
//!
//! 1. Does its ticket show a retry of a write that was decided before? Then that decision stands.
//!    If not, and the request only asks what became of the write (*resolves* it), the write is
//!    cancelled: refused now, and at every later try. A payment with an id needs no ticket.
//! 2. Can this branch see a new write through? If it is cut off from its copies, or is leaving the
//!    bank, it decides nothing, and says to try *elsewhere*.
//! 3. Has this branch applied every write that the session is *owed*, which means required by its
//!    guarantees? If not, the branch is *behind*. Otherwise a read is answered here.
//! 4. Has it an id? Then the bank's decision on that id stands. If there is none, a majority must
//!    first let this request make it: see [`by_id`].
//! 5. Does the balance allow the write? If not, it is refused for good, except that a branch which
//!    started empty must catch up first.
//! 6. Does this branch own the rights to spend the money? If not, it must ask its peers for them.
//!    A batch waits for all of its rights at first, since it loses its place with a partial reply.
//!
//! A request that cannot be answered yet goes to [`waiting`], and [`search`] looks for the writes
//! that it lacks. [`tokens`] records in a session what it has been served.

mod by_id;
mod search;
mod tokens;
pub(super) mod waiting;

use crate::bank::branch::identity::membership;
use crate::bank::branch::ids::polls::Polls;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::rights::reservations::{ReservationId, Reservations};
use crate::bank::state::{Change, ClaimId, Decision, PRELOAD, Recalled, Remembered};
use crate::bank::{
    Answer, Attempt, BranchId, CallId, Claim, Event, Money, Operation, Outcome, Problem,
    ProblemKind, Record, Refusal, Reply, Request, RequestKind, SetView, Stamp, Ticket, Withdrawals,
};
use crate::causal::{Access, Guarantees, WriteId};
use tokens::Unrecorded;

/// Why an operation cannot be served now.
enum Obstacle {
    /// The session is owed writes that have not been applied here, or the branch has yet to catch up.
    Behind,
    /// The peers have not said enough about its payment id.
    Id,
    /// The balance is large enough, but this branch's rights are not.
    Rights,
    /// Waiting here would not help.
    Final(Problem),
}

/// What a request has gathered while it waited.
#[derive(Clone, Copy)]
struct Gathered<'a> {
    /// Its place among the reservations, if it has waited for rights.
    reservation: Option<ReservationId>,
    reservations: &'a Reservations,
    /// Whether it would rather wait for all of its rights than be served in part.
    waits_for_all: bool,
    /// Its own among the polls, if it has waited for an id.
    poll: Option<ClaimId>,
    polls: &'a Polls,
}

impl Gathered<'_> {
    fn rights_for(&self, request: &Request, index: usize, replica: &Replica) -> bool {
        let Self { reservations, reservation: own, .. } = *self;
        let mut debits = request.operations[index].debits();
        let lacks_later = || reservations.lacks_any(&request.operations[1..], own, replica);
        replica.config().withdrawals == Withdrawals::Local
            || debits.all(|(account, money)| reservations.may_spend(account, money, own, replica))
                && !(index == 0 && self.waits_for_all && lacks_later())
    }
}

/// Answers as many operations as can be served at once, or says what stops the first.
fn serve(
    request: &mut Request,
    has: Gathered<'_>,
    replica: &mut Replica,
) -> Result<Reply, Obstacle> {
    if let Claim::Token { token, .. } = &request.claim {
        tokens::check_starts(token, replica).map_err(Obstacle::Final)?;
    }
    if request.is_probe() {
        send_elsewhere(request, Access::Read, replica)?;
        check_session(&request.claim, Access::Read, replica)?;
    }
    let mut answers = Vec::with_capacity(request.operations.len());
    let mut outcomes = Vec::new();
    let mut unrecorded = Unrecorded::default();
    for index in 0..request.operations.len() {
        if index % PRELOAD == 1 {
            replica.state().preload_to_serve(&request.operations[index..]);
        }
        let access = request.operations[index].access();
        unrecorded.before(access, &mut request.claim, replica);
        let seen = (replica.settings().observed)
            .then(|| (replica.set(), request.claim.waived(replica.applied(), access)));
        let answer = match serve_one(request, index, has, &mut outcomes, replica) {
            Ok(answer) => answer,
            Err(obstacle) if index == 0 => return Err(obstacle),
            // The customer sends the rest again, and meets the obstacle then.
            Err(_) => break,
        };
        replica.assert("a session is served only after the writes that it is owed", |replica| {
            let Claim::Token { token, .. } = &request.claim else { return true };
            let is_anew = !answer.repeated && request.kind != RequestKind::Resolve;
            !is_anew || replica.applied().covers(&token.session.required(access))
        });
        unrecorded.add(answer.moves(&request.operations[index]));
        if let Some((set, waived)) = seen {
            log_served(request, index, set, waived, Outcome::Answered(answer.clone()), replica);
        }
        answers.push(answer);
    }
    if !outcomes.is_empty() {
        replica.commit(Record::Outcomes(outcomes));
    }
    unrecorded.record(&mut request.claim, replica);
    Ok(reply_with(answers, request, replica))
}

/// What is decided under a ticket is added to the `outcomes`, which are stored together.
fn serve_one(
    request: &Request,
    index: usize,
    has: Gathered<'_>,
    outcomes: &mut Vec<Remembered>,
    replica: &mut Replica,
) -> Result<Answer, Obstacle> {
    let operation = &request.operations[index];
    let ticket = request.ticket.as_ref().filter(|_| operation.needs_ticket());
    if let Some(ticket) = ticket
        && let Some(decision) =
            recall(ticket, index, operation, replica).map_err(Obstacle::Final)?
    {
        return Ok(Answer { repeated: true, ..answer(operation, Some(decision), replica) });
    }

    if let Some(ticket) = ticket.filter(|_| request.kind == RequestKind::Resolve) {
        let decision = Decision::Refused(Refusal::Cancelled);
        outcomes.push(Remembered::new(ticket, index, operation, decision));
        return Ok(answer(operation, Some(decision), replica));
    }

    send_elsewhere(request, operation.access(), replica)?;
    check_session(&request.claim, operation.access(), replica)?;
    if let Some(answer) = by_id::recall(request, operation, has, replica)? {
        return Ok(answer);
    } else if !operation.is_write() {
        return Ok(answer(operation, None, replica));
    }

    let refusal = match request.kind {
        RequestKind::Resolve => Some(Refusal::Cancelled),
        _ => replica.state().ledger.refusal(operation),
    };
    // A branch that started empty may yet learn of the money, or of a later value of a detail.
    if !replica.is_caught_up() && (refusal.is_some() || operation.value().is_some()) {
        return Err(Obstacle::Behind);
    }
    let decision = match refusal {
        Some(refusal) if operation.payment_id().is_some() => {
            let write = Some(take(&operation.refused(refusal), replica));
            return Ok(Answer {
                write,
                refusal: Some(refusal),
                ..answer(operation, None, replica)
            });
        }
        Some(refusal) => Decision::Refused(refusal),
        None if has.rights_for(request, index, replica) => {
            Decision::Taken(take(operation, replica).sequence)
        }
        None => return Err(Obstacle::Rights),
    };
    if let Some(ticket) = ticket {
        outcomes.push(Remembered::new(ticket, index, operation, decision));
    }
    Ok(answer(operation, Some(decision), replica))
}

fn send_elsewhere(request: &Request, access: Access, replica: &Replica) -> Result<(), Obstacle> {
    let why = match access {
        _ if request.is_probe() => membership::why_no_sessions(replica),
        Access::Read => membership::why_no_reads(replica),
        Access::Write => membership::why_no_writes(replica.copies_for(request), replica),
    };
    why.map_or(Ok(()), |why| Err(Obstacle::Final(membership::elsewhere(why))))
}

/// Enforces the guarantees, which `Session::owed` defines. A plain request has no session, and only
/// says how many writes the branch must have applied.
fn check_session(claim: &Claim, access: Access, replica: &Replica) -> Result<(), Obstacle> {
    let covered = match claim {
        Claim::Token { token, .. } => token.session.is_served_by(replica.applied(), access),
        Claim::Plain { writes } => replica.applied().count() >= *writes,
    };
    if covered { Ok(()) } else { Err(Obstacle::Behind) }
}

/// Makes the operation a write of this branch.
fn take(operation: &Operation, replica: &mut Replica) -> WriteId {
    replica.assert("a payment id is decided once", |replica| {
        operation.payment_id().is_none_or(|id| !replica.state().has_decided(id.key()))
    });
    let previous = replica.state().pasts.last(replica.origin());
    let change = Change {
        operation: operation.clone(),
        time: replica.now() + replica.skew,
        previous,
        start: replica.start_id(),
    };
    let write = replica.state().log.draft(change);
    replica.commit_write(&write);
    replica.assert("a branch spends only its own rights", |replica| {
        replica.config().withdrawals == Withdrawals::Local
            || operation.debits().all(|(it, _)| replica.state().spendable(it) >= Money::ZERO)
    });
    write.id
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
    let (issuer, here) = (BranchId::from(ticket.stamp.origin), replica.id());
    if issuer != here {
        return Err(ProblemKind::Forgotten.because(format!(
            "the ticket's stamp is from branch {issuer}, and this is branch {here}: send every try \
             of a write to the branch that gave its stamp"
        )));
    }
    if ticket.stamp.origin != replica.origin() {
        return Err(forgotten(
            "it has lost its state since the write's stamp, or the stamp is from another bank",
        ));
    }
    let outcomes = &replica.state().outcomes;
    match outcomes.recall(ticket, index, write) {
        Recalled::New => Ok(None),
        Recalled::Decided(decision) => Ok(Some(decision)),
        Recalled::Forgotten if ticket.stamp.position > outcomes.position() => {
            Err(forgotten("its data is older than the write's stamp"))
        }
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
fn reply_with(answers: Vec<Answer>, request: &mut Request, replica: &Replica) -> Reply {
    let Claim::Token { token, .. } = &mut request.claim else {
        return Reply { answers, ..Reply::default() };
    };
    let state = replica.state();
    Reply {
        token: (!answers.is_empty()).then(|| std::mem::take(token)),
        stamp: Some(Stamp { origin: replica.origin(), position: state.outcomes.position() }),
        applied: if request.is_brief { replica.frontier() } else { replica.applied().clone() },
        has_concurrent: state.log.has_concurrent(),
        bank: replica.config().id,
        ledger: (request.kind == RequestKind::Snapshot)
            .then(|| Box::new((state.ledger.clone(), state.gaps.clone()))),
        answers,
    }
}

/// Answers a request with a problem.
pub(super) fn reject(call: CallId, request: &Request, problem: Problem, replica: &mut Replica) {
    if replica.settings().observed && !request.is_probe() {
        // If each side has a write that the other lacks, log a vector: both lists could be `[0, 1]`.
        let (applied, frontier) = (replica.applied(), replica.frontier());
        let concurrent =
            request.required().is_some_and(|set| !set.covers(&frontier) && !applied.covers(&set));
        let set = if concurrent { SetView::new(&frontier, true) } else { replica.set() };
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
        copies: Some(replica.copies_for(request)).filter(|copies| *copies > 1),
    });
}
