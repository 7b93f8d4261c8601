//! Judging from balances alone, for banks whose replies do not say which writes they reflect.
//!
//! With customers in turn, each operation has one right answer. With customers at once, an
//! operation is right if some *view* explains it: a set of writes that holds what its session is
//! owed, and a prefix of each other session's writes. The same search explains a wrong answer: a
//! guarantee is named if a view explains the answer only once that guarantee is given up.
//!
//! | module | its job |
//! | --- | --- |
//! | [`observed`] | what a customer did and saw |
//! | [`replay`] | the one right answer, with customers in turn |
//! | [`sums`] | the bounded search for amounts that add up |
//! | [`views`] | the views that explain one balance |
//! | [`sessions`] | what each session is owed, and which guarantee a balance breaks |
//! | [`details`] | the values that a `get` may find |
//! | [`mistake`] | telling what is wrong |

mod details;
mod mistake;
mod observed;
mod replay;
mod sessions;
mod sums;
#[cfg(test)]
mod tests;
mod views;

pub(crate) use mistake::Ruling;
pub(crate) use observed::{Observed, Order, Outcome};
pub(crate) use replay::answers_in_turn;

use self::mistake::Narrator;
use self::sessions::Finding;
use self::sums::Budget;
use crate::bank::{Answer, Money};
use crate::causal::Guarantees;

/// The most unreported withdrawals whose outcomes are tried in every combination.
const GUESSED: usize = 8;

/// Rules on each operation. They stand in the order in which they were sent: all of them with
/// customers in turn, and each session's among themselves with customers at once.
pub(crate) fn judge(opening: Money, operations: &[Observed], order: Order) -> Vec<Ruling> {
    let answers = answers_in_turn(opening, operations);
    let in_turn = replay::settle(operations, &answers);
    let agrees = |index: usize| replay::agrees(&in_turn[index], &answers[index]);
    // Customers who run at once may happen to run in turn, so this holds for either order.
    if (0..in_turn.len()).all(agrees) {
        return in_turn.iter().map(|observed| Ruling::Right.unless_unknown(observed)).collect();
    }
    let mut budget = Budget::new(operations.len());
    let is_determined = |observed: &Observed| {
        observed.guarantees == Guarantees::ALL && observed.outcome != Outcome::Unknown
    };
    if order == Order::AtOnce || !operations.iter().all(is_determined) {
        return guess_outcomes(opening, operations, in_turn, order, &mut budget);
    }
    let findings = sessions::examine(opening, &in_turn, order, &mut budget);
    let narrator = Narrator { reported: operations, settled: &in_turn };
    let rule = |(index, finding): (usize, Finding)| {
        let right: &Answer = &answers[index];
        if agrees(index) {
            return Ruling::Right;
        }
        Ruling::Wrong(narrator.mistake(index, &finding, Some(right)))
    };
    findings.into_iter().enumerate().map(rule).collect()
}

/// Judges by the search alone. A withdrawal that was not reported and might have been refused is
/// tried both ways, starting from `in_turn`, and the guess with the fewest mistakes stands.
fn guess_outcomes(
    opening: Money,
    reported: &[Observed],
    in_turn: Vec<Observed>,
    order: Order,
    budget: &mut Budget,
) -> Vec<Ruling> {
    let mut rule_on = |settled: &[Observed]| -> Vec<Ruling> {
        let narrator = Narrator { reported, settled };
        let findings = sessions::examine(opening, settled, order, budget);
        let findings = findings.into_iter().zip(details::examine(settled, order));
        let rule = |(index, findings)| match findings {
            (Finding::Explained, true) => Ruling::Right.unless_unknown(&settled[index]),
            (Finding::TooHard, true) => Ruling::NotJudged,
            (finding, _) => Ruling::Wrong(narrator.mistake(index, &finding, None)),
        };
        findings.enumerate().map(rule).collect()
    };
    let doubtful = replay::doubtful_debits(opening, reported);
    let faults = |rulings: &[Ruling]| {
        let is_wrong = |ruling: &Ruling| matches!(ruling, Ruling::Wrong(_));
        (
            doubtful.iter().filter(|index| is_wrong(&rulings[**index])).count(),
            rulings.iter().filter(|ruling| is_wrong(ruling)).count(),
            rulings.iter().filter(|ruling| **ruling == Ruling::NotJudged).count(),
        )
    };
    let mut best = rule_on(&in_turn);
    if doubtful.len() > GUESSED && faults(&best) != (0, 0, 0) {
        // What is wrong whatever became of them is still wrong. They themselves are not judged.
        let mut open = in_turn;
        doubtful.iter().for_each(|index| open[*index].outcome = Outcome::Unknown);
        return rule_on(&open);
    }
    for flips in 1..1_usize << doubtful.len().min(GUESSED) {
        if faults(&best) == (0, 0, 0) {
            break;
        }
        let mut guess = in_turn.clone();
        for (_, index) in doubtful.iter().enumerate().filter(|(bit, _)| flips >> bit & 1 == 1) {
            let outcome = &mut guess[*index].outcome;
            *outcome = if *outcome == Outcome::Served { Outcome::Refused } else { Outcome::Served };
        }
        best = std::cmp::min_by_key(best, rule_on(&guess), |rulings| faults(rulings));
    }
    best
}
