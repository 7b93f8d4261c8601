//! Time as the state machines see it: a value that the driver hands in.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{check_dots, limits};

/// Microseconds since 1970 on a clock that never runs backwards, real or virtual.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub u64);

impl Time {
    /// Later than anything that happens.
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let whole = span.as_secs().saturating_mul(1_000_000);
        Self(self.0.saturating_add(whole).saturating_add(span.subsec_micros().into()))
    }
}

/// The span from `earlier` to `self`, or zero if it is not earlier.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// How far the host's clock is ahead of the one that never runs backwards, in microseconds. They
/// part when the host sleeps or its clock is set. Timers keep to the second, and dates to the first.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Skew(pub i64);

impl Add<Skew> for Time {
    type Output = Self;

    fn add(self, skew: Skew) -> Self {
        Self(self.0.saturating_add_signed(skew.0))
    }
}

/// Reads a duration such as `0`, `300ms` or `1.5s`. The error says what is wrong.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    check_dots(text)?;
    let shown: String = text.chars().take(40).collect();
    match humantime::parse_duration(&text.trim().to_lowercase()) {
        Ok(span) if span <= limits::DURATION => Ok(span),
        Ok(_) => Err(format!("the duration {shown:?} is too long: the most is 24h")),
        Err(_) => Err(format!("{shown:?} is not a duration: write it as 0, 300ms or 1s")),
    }
}

/// Writes a duration in one unit, as [`parse_duration`] reads it.
pub(crate) fn show_duration(span: Duration) -> String {
    match span.as_micros() {
        0 => "0".into(),
        micros if micros % 1_000_000 == 0 => format!("{}s", micros / 1_000_000),
        micros if micros % 1_000 == 0 => format!("{}ms", micros / 1_000),
        micros => format!("{micros}us"),
    }
}

/// Like [`show_duration`], but to the nanosecond, for a file that is read again.
pub(crate) fn exact_duration(span: Duration) -> String {
    match span.subsec_nanos() % 1_000 {
        0 => show_duration(span),
        _ => format!("{}ns", span.as_nanos()),
    }
}
