//! Small random choices.

use std::time::Duration;

use fastrand::Rng;

/// Drawn with 64 bits, so that a seed names the same run in WebAssembly.
pub(super) fn index_below(random: &mut Rng, length: usize) -> usize {
    random.u64(..length as u64) as usize
}

pub(super) fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[index_below(random, choices.len())].clone()
}

pub(super) fn milliseconds(random: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(random, choices))
}

pub(super) fn moment(random: &mut Rng, within: Duration) -> Duration {
    Duration::from_millis(random.u64(..=within.as_millis() as u64))
}
