//! Judges a history whose replies give only balances, as those of the course's branches do.
//!
//! Such a history does not show when a write reached a branch, so nothing is assumed about the
//! order of different sessions. The search in [`balances`] does the rest.

use super::balances::{self, Observed, Order, Outcome, Ruling};
use super::customers::{Answered, Customers, Exchange};
use super::order::sort_chains;
use super::record::Record;
use super::verdict::{About, Findings, Gap, ViolationKind};
use crate::bank::Money;
use crate::causal::Guarantees;

/// The opening balance, if the history has only balances and may hold every write since then.
pub(super) fn opening(customers: &Customers, record: &Record) -> Option<Money> {
    let has_sets = !record.lives.is_empty()
        || customers.answers.iter().any(|answered| answered.reply.reflects.is_some());
    let is_whole = !record.is_partial && customers.resumed.is_empty() && customers.unasked == 0;
    record.opening().filter(|_| is_whole && !has_sets)
}

/// Judges every answer, and returns how many writes were acknowledged.
pub(super) fn check(
    opening: Money,
    customers: &Customers,
    record: &Record,
    guarantees: Guarantees,
    findings: &mut Findings,
) -> u64 {
    let steps = steps_that_count(customers, record);
    let observe = |(step, answered): &Step| observe(step, *answered, record, guarantees);
    let operations: Vec<_> = steps.iter().map(observe).collect();
    let rulings = balances::judge(opening, &operations, Order::AtOnce);
    for (((step, answered), observed), ruling) in steps.iter().zip(&operations).zip(rulings) {
        let Some(answered) = answered else { continue };
        match ruling {
            Ruling::Right => {}
            Ruling::Wrong(mistake) if is_asked_for(mistake.kind, guarantees) => {
                findings.violation(mistake.kind, answered.event, mistake.story, About::default());
            }
            Ruling::Wrong(_) | Ruling::NotJudged => {
                findings.gap(Gap::Search);
                continue;
            }
        }
        step.judged.set(true);
        findings.gap(Gap::OnlyBalance);
        for guarantee in super::sessions::guarantees_of(&observed.operation) {
            findings.checked(guarantee);
        }
    }
    let is_taken =
        |write: &&Observed| write.operation.is_write() && write.outcome == Outcome::Served;
    operations.iter().filter(is_taken).count() as u64
}

fn is_asked_for(kind: ViolationKind, guarantees: Guarantees) -> bool {
    !matches!(kind, ViolationKind::Guarantee(guarantee) if !guarantees.contains(guarantee))
}

type Step<'a> = (&'a Exchange, Option<&'a Answered<'a>>);

/// The steps that were answered, and the writes that may have been applied without an answer.
fn steps_that_count<'a>(customers: &'a Customers, record: &Record) -> Vec<Step<'a>> {
    let mut steps: Vec<Step> = customers.steps.iter().map(|step| (step, None)).collect();
    customers.answers.iter().for_each(|answered| steps[answered.step].1 = Some(answered));
    steps.retain(|(step, answered)| {
        answered.is_some() || record.operations[step.operation].is_write() && step.denied.is_none()
    });
    // The order of the clock is only the first that the search tries.
    let follows = |step: &Step, before: &Step| step.0.customer == before.0.customer;
    sort_chains(&mut steps, follows, |(step, _)| step.began);
    steps
}

fn observe(
    step: &Exchange,
    answered: Option<&Answered>,
    record: &Record,
    guarantees: Guarantees,
) -> Observed {
    let operation = record.operations[step.operation].clone();
    let answer = answered.map(|answered| &answered.reply.answer);
    let is_get = !operation.is_write() && operation.key().is_some();
    Observed {
        customer: step.customer,
        session: step.session,
        guarantees,
        branch: Some(step.last_try.branch),
        outcome: match answer {
            None => Outcome::Unknown,
            Some(answer) if answer.refusal.is_some() => Outcome::Refused,
            Some(_) => Outcome::Served,
        },
        // A repeat tells an old decision with a new balance.
        balance: answer.filter(|answer| !answer.repeated).map(|answer| answer.balance),
        value: answer.filter(|_| is_get).map(|answer| answer.value.clone()),
        operation,
    }
}
