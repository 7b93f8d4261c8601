//! The values that a `get` may find, where there is no single right one.

use std::collections::BTreeMap;

use super::observed::{Observed, Order, Outcome};
use crate::bank::Operation;
use crate::causal::Guarantee;

/// For each operation, whether any value that it found is one that it could have. That is a value
/// which another session sets, or else the last that its own session set.
pub(super) fn examine(operations: &[Observed], order: Order) -> Vec<bool> {
    let mut sets: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for (index, set) in operations.iter().enumerate().filter(|(_, set)| set.may_be_applied()) {
        if let Operation::Set { account, key, value } = &set.operation {
            sets.entry((account, key, value)).or_default().push(index);
        }
    }
    let mut last_own = BTreeMap::new();
    let mut is_possible = Vec::with_capacity(operations.len());
    for (index, observed) in operations.iter().enumerate() {
        let (session, operation) = (observed.session_key(), &observed.operation);
        let detail = operation.key().map(|key| (operation.account(), key));
        if operation.value().is_some() && observed.outcome == Outcome::Served {
            // Without monotonic writes an earlier value may still win.
            let is_ordered = observed.guarantees.contains(Guarantee::MonotonicWrites);
            last_own.insert((session, detail), if is_ordered { index } else { 0 });
        }
        let owed = last_own.get(&(session, detail)).copied();
        let owed = owed.filter(|_| observed.guarantees.contains(Guarantee::ReadYourWrites));
        let may_be_met = |set: &usize| match &operations[*set] {
            other if other.session_key() != session => order == Order::AtOnce || *set < index,
            own => *set < index && (own.outcome == Outcome::Unknown || Some(*set) >= owed),
        };
        is_possible.push(match (detail, &observed.value) {
            (Some((account, key)), Some(Some(value))) => {
                sets.get(&(account, key, value)).is_some_and(|sets| sets.iter().any(may_be_met))
            }
            (Some(_), Some(None)) => owed.is_none(),
            _ => true,
        });
    }
    is_possible
}
