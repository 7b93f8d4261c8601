//! Small random choices.

use std::time::Duration;

use fastrand::Rng;

pub(super) fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

pub(super) fn milliseconds(random: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(random, choices))
}

pub(super) fn moment(random: &mut Rng, within: Duration) -> Duration {
    Duration::from_millis(random.u64(..=within.as_millis() as u64))
}
