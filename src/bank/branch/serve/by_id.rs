//! Answering a lookup, or a payment whose id has been decided before.

use super::{Gathered, Obstacle, answer};
use crate::bank::branch::identity::membership::elsewhere;
use crate::bank::branch::ids::polls::{Finding, why_no_polls};
use crate::bank::branch::replica::Replica;
use crate::bank::{Answer, Escaped, Fate, Operation, ProblemKind, Request};

/// The answer that an operation's id gives. `None` if it has no id, or is this request's to decide.
pub(super) fn recall(
    request: &Request,
    operation: &Operation,
    has: Gathered<'_>,
    replica: &Replica,
) -> Result<Option<Answer>, Obstacle> {
    let Some(id) = operation.payment_id() else { return Ok(None) };
    let found = has.polls.finding(has.poll, id.key(), replica.copies_for(request), replica);
    let fate = match (found, operation.is_write()) {
        (Some(Finding::Won), true) => return Ok(None),
        (Some(Finding::Decided(decided)), true) if decided.is_of(operation) => {
            let refusal = decided.refusal();
            return Ok(Some(Answer {
                repeated: true,
                refusal,
                ..answer(operation, None, replica)
            }));
        }
        (Some(Finding::Decided(_)), true) => {
            let why = format!("the id \"{}\" belongs to another payment", Escaped(id.text()));
            return Err(Obstacle::Final(ProblemKind::Invalid.because(why)));
        }
        (Some(Finding::Decided(decided)), false) => {
            decided.refusal().map_or(Fate::Applied, Fate::Refused)
        }
        (found, is_write) => match (why_no_polls(replica), found.filter(|_| !is_write)) {
            (Some(why), _) => return Err(Obstacle::Final(elsewhere(why))),
            (None, None) => return Err(Obstacle::Id),
            (None, Some(Finding::Undecided { is_claimed: true })) => Fate::Pending,
            (None, Some(_)) => Fate::Unknown,
        },
    };
    Ok(Some(Answer { fate: Some(fate), withheld: true, ..Answer::default() }))
}
