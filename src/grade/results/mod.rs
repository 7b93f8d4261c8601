//! Judging a result: against the run that it is expected of, or against its input.
//!
//! Either way there is a *reference*: what a result could say of each event. [`align`] pairs the
//! saved replies with the reference, and [`fields`] compares a pair. [`expected`] then lists the
//! differences. [`paper`] hands the balances to [`crate::check::balances`], because with customers
//! at once many results are right.

mod align;
mod expected;
mod fields;
mod paper;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub(crate) use expected::Expected;
pub(crate) use paper::{Terms, grade};

use crate::scenario::Reported;

/// The entries without replies that are not of a customer entry without events.
fn surplus_empty_entries<'a>(
    saved: &'a [Reported],
    reference: &[Reported],
) -> impl Iterator<Item = &'a Reported> {
    let mut left: BTreeMap<_, isize> = BTreeMap::new();
    reference.iter().for_each(|entry| *left.entry(entry.customer).or_default() += 1);
    saved.iter().filter(move |entry| {
        let left = left.entry(entry.customer).or_default();
        *left -= 1;
        *left < 0
    })
}
