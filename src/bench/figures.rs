//! What the benchmark counts, and how it is printed.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::mix::Effect;
use crate::bank::Money;
use crate::causal::VersionVector;

/// All that one measurement found. Times are in microseconds.
pub(crate) struct Figures {
    pub(super) baseline: Tally,
    pub(super) bank: Tally,
    /// Of the second load on the bank, if there is one.
    pub(super) other: Option<Tally>,
    /// Empty for a bank without a disk.
    pub(super) fsyncs: Histogram<u64>,
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { baseline, bank, other, fsyncs } = self;
        writeln!(f, "baseline  {baseline}")?;
        if !fsyncs.is_empty() {
            writeln!(f, "fsync     {}", percentiles(fsyncs))?;
        }
        writeln!(f, "bank      {bank}")?;
        if !bank.written.is_empty() {
            writeln!(f, "lag       {}", percentiles(&bank.lags))?;
        }
        if let Some(other) = other {
            writeln!(f, "other     {other}")?;
            writeln!(f, "against   {:.3} x the other load's rate", bank.rate() / other.rate())?;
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

/// What some sessions were told.
pub(super) struct Tally {
    /// Operations that were answered and not refused.
    pub taken: u64,
    pub refused: u64,
    pub took: Duration,
    /// Of whole calls, in microseconds.
    pub latency: Histogram<u64>,
    /// How long writes took to reach every branch, in microseconds.
    pub lags: Histogram<u64>,
    /// Each acknowledged change of an account, which goes by its place in the list.
    pub changes: Vec<(usize, Money)>,
    pub written: VersionVector,
}

pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 3).expect("the bounds are valid")
}

impl Tally {
    pub fn new() -> Self {
        Self {
            taken: 0,
            refused: 0,
            took: Duration::ZERO,
            latency: histogram(),
            lags: histogram(),
            changes: Vec::new(),
            written: VersionVector::default(),
        }
    }

    /// Operations taken in a second.
    pub fn rate(&self) -> f64 {
        self.taken as f64 / self.took.as_secs_f64()
    }

    /// Counts an operation that was answered.
    pub fn count(&mut self, effect: &Effect, is_refused: bool) {
        if is_refused {
            self.refused += 1;
            return;
        }
        self.taken += 1;
        self.changes.extend(effect.from.map(|from| (from, -effect.money)));
        self.changes.extend(effect.to.map(|to| (to, effect.money)));
    }

    pub fn add(&mut self, other: &Self) {
        self.taken += other.taken;
        self.refused += other.refused;
        self.latency += &other.latency;
        self.written.merge(&other.written);
        self.changes.extend(&other.changes);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (latency, slowest) = (percentiles(&self.latency), self.latency.max() as f64 / 1e3);
        write!(f, "{latency}, slowest {slowest:.3} ms, {:.0} operations a second", self.rate())?;
        if self.refused > 0 {
            write!(f, ", not counting {} refused", self.refused)?;
        }
        Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_shown_apart_and_adds_nothing_to_the_rate() {
        let mut tally = Tally { took: Duration::from_secs(1), ..Tally::new() };
        for is_refused in [false, true, true] {
            tally.count(&Effect { from: Some(0), to: Some(1), money: Money(7) }, is_refused);
        }
        assert_eq!(tally.changes, [(0, Money(-7)), (1, Money(7))]);
        assert!(tally.to_string().ends_with(" 1 operations a second, not counting 2 refused"));
    }
}
