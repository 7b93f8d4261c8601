//! What the benchmark counts, and how it is printed.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::bank::{Money, Operation};
use crate::causal::VersionVector;

/// All that one measurement found. Times are in microseconds.
pub(crate) struct Figures {
    pub(super) baseline: Tally,
    pub(super) bank: Tally,
    /// Empty for a bank without a disk.
    pub(super) fsyncs: Histogram<u64>,
    /// How long writes took to reach every branch.
    pub(super) lags: Histogram<u64>,
}

impl Default for Figures {
    fn default() -> Self {
        let (baseline, bank) = Default::default();
        Self { baseline, bank, fsyncs: histogram(), lags: histogram() }
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { baseline, bank, fsyncs, lags } = self;
        writeln!(f, "baseline  {baseline}")?;
        if !fsyncs.is_empty() {
            writeln!(f, "fsync     {}", percentiles(fsyncs))?;
        }
        writeln!(f, "bank      {bank}")?;
        if !bank.written.is_empty() {
            writeln!(f, "lag       {}", percentiles(lags))?;
        }
        let median = |times: &Histogram<u64>| times.value_at_quantile(0.5) as f64;
        write!(
            f,
            "ratio     {:.2} x the baseline's rate; p50 {:.2} x one baseline call{}",
            bank.rate() / baseline.rate(),
            median(&bank.latency) / (median(&baseline.latency) + median(fsyncs)).max(1.0),
            if fsyncs.is_empty() { "" } else { " and one fsync" }
        )
    }
}

/// What an operation does to the accounts if it is taken, by their places in the load's list.
pub(super) struct Effect {
    debit: Option<(usize, Money)>,
    credit: Option<(usize, Money)>,
}

impl Effect {
    /// Of an operation on the account at this place. A transfer pays into the next.
    pub fn of(operation: &Operation, at: usize) -> Self {
        let to = if operation.to().is_some() { at + 1 } else { at };
        Self {
            debit: operation.debit().map(|(_, money)| (at, -money)),
            credit: operation.credit().map(|(_, money)| (to, money)),
        }
    }
}

/// What some sessions were told.
pub(super) struct Tally {
    pub operations: u64,
    pub refused: u64,
    pub took: Duration,
    /// Of whole calls, in microseconds.
    pub latency: Histogram<u64>,
    /// The acknowledged change of each account, by its place in the list.
    pub changes: BTreeMap<usize, Money>,
    pub written: VersionVector,
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 3).expect("the bounds are valid")
}

impl Tally {
    /// Operations a second.
    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.took.as_secs_f64()
    }

    /// Counts an operation that was answered.
    pub fn count(&mut self, effect: &Effect, is_refused: bool) {
        self.operations += 1;
        if is_refused {
            self.refused += 1;
            return;
        }
        for (at, money) in [effect.debit, effect.credit].into_iter().flatten() {
            *self.changes.entry(at).or_default() += money;
        }
    }

    pub fn add(&mut self, other: Self) {
        self.operations += other.operations;
        self.refused += other.refused;
        self.latency += other.latency;
        self.written.merge(&other.written);
        for (at, change) in other.changes {
            *self.changes.entry(at).or_default() += change;
        }
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            operations: 0,
            refused: 0,
            took: Duration::ZERO,
            latency: histogram(),
            changes: BTreeMap::new(),
            written: VersionVector::default(),
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {:.0} operations a second", percentiles(&self.latency), self.rate())
    }
}

fn percentiles(microseconds: &Histogram<u64>) -> String {
    let at = |quantile| microseconds.value_at_quantile(quantile) as f64 / 1e3;
    if microseconds.is_empty() {
        "no samples".into()
    } else {
        format!("p50 {:.3} ms, p99 {:.3} ms", at(0.5), at(0.99))
    }
}
