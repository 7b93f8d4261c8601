//! The one right answer to each operation, if they all ran in turn on one ledger.

use std::collections::BTreeMap;

use super::observed::{Observed, Outcome};
use crate::bank::{Answer, Money, Operation, Refusal, SHARED, Text};
use crate::causal::Guarantee;

/// Works the answers out from the operations alone, whatever was reported.
pub(crate) fn answers_in_turn(opening: Money, operations: &[Observed]) -> Vec<Answer> {
    let mut balances = BTreeMap::from([(SHARED, opening)]);
    let mut details: BTreeMap<(&Text, &Text), &Text> = BTreeMap::new();
    let mut answers = Vec::with_capacity(operations.len());
    for observed in operations {
        let operation = &observed.operation;
        let held = |account: &Text| balances.get(account).copied().unwrap_or_default();
        let refusal = if operation.debits().any(|(from, money)| held(from) < money) {
            Some(Refusal::InsufficientFunds)
        } else if operation
            .changes()
            .any(|(to, money)| money > Money::ZERO && held(to) + money > Money::MAX)
        {
            Some(Refusal::Overflow)
        } else {
            None
        };
        for account in observed.accounts().filter(|_| refusal.is_none()) {
            *balances.entry(account.clone()).or_default() += observed.change(account);
        }
        let value = match operation {
            Operation::Set { account, key, value } => {
                details.insert((account, key), value);
                None
            }
            Operation::Get { account, key } => details.get(&(account, key)).copied().cloned(),
            _ => None,
        };
        let balance = balances.get(operation.account()).copied().unwrap_or_default();
        answers.push(Answer { balance, value, refusal, ..Answer::default() });
    }
    answers
}

/// The operations, with each unreported outcome taken from the answers.
pub(super) fn settle(operations: &[Observed], answers: &[Answer]) -> Vec<Observed> {
    let settle = |(observed, answer): (&Observed, &Answer)| {
        let outcome = match observed.outcome {
            Outcome::Unreported if answer.refusal.is_some() => Outcome::Refused,
            Outcome::Unreported => Outcome::Served,
            reported => reported,
        };
        Observed { outcome, ..observed.clone() }
    };
    operations.iter().zip(answers).map(settle).collect()
}

/// Whether nothing that was seen contradicts the answer.
pub(super) fn agrees(observed: &Observed, answer: &Answer) -> bool {
    observed.outcome == Outcome::Unknown
        || (observed.outcome == Outcome::Refused) == answer.refusal.is_some()
            && observed.balance.is_none_or(|balance| balance == answer.balance)
            && observed.value.as_ref().is_none_or(|value| *value == answer.value)
}

/// The unreported withdrawals and transfers that some order of the operations would refuse.
pub(super) fn doubtful_debits(opening: Money, operations: &[Observed]) -> Vec<usize> {
    let debits = || operations.iter().filter(|observed| observed.may_be_applied());
    // The least that each account can hold, but for what a session is sure to find of its own:
    // its earlier deposits, and the debits that it has yet to make.
    let mut least = BTreeMap::from([(SHARED, opening)]);
    let mut own: BTreeMap<_, Money> = BTreeMap::new();
    for observed in debits() {
        for (account, money) in observed.operation.debits() {
            *least.entry(account.clone()).or_default() += -money;
            *own.entry((observed.session_key(), account, Side::Debit)).or_default() += money;
        }
    }
    let mut doubtful = Vec::new();
    for (index, observed) in operations.iter().enumerate() {
        let session = observed.session_key();
        if let Operation::Deposit { account, money, .. } = &observed.operation
            && matches!(observed.outcome, Outcome::Served | Outcome::Unreported)
        {
            *own.entry((session, account, Side::Credit)).or_default() += *money;
        }
        for (account, money) in observed.operation.debits().filter(|_| observed.may_be_applied()) {
            let sure_of = |side| own.get(&(session, account, side)).copied().unwrap_or_default();
            let mut found = least[account] + sure_of(Side::Debit);
            if observed.guarantees.contains(Guarantee::MonotonicWrites) {
                found += sure_of(Side::Credit);
            }
            if observed.outcome == Outcome::Unreported && found < money {
                doubtful.push(index);
            }
            *own.entry((session, account, Side::Debit)).or_default() += -money;
        }
    }
    doubtful.dedup();
    doubtful
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Debit,
    Credit,
}
