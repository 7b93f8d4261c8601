//! The benchmark: a bank's speed, as a ratio to that of a server that does nothing.
//!
//! [`measure`] drives the [`baseline`] and the bank in turns with the same [`load`], and collects
//! the [`figures`]. A second load may take turns too, to compare two kinds of work. An audit then
//! shows that the bank did all that it acknowledged.

mod accounts;
pub(crate) mod baseline;
mod figures;
mod load;
mod mix;

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

pub(crate) use accounts::Accounts;
use figures::{Figures, Tally, histogram};
pub(crate) use load::Load;
pub(crate) use mix::Mix;

use crate::bank::{BranchId, Money, Text};

/// Long enough to connect and to fill the caches.
const WARM_UP: Duration = Duration::from_millis(200);
/// The baseline and the bank take turns of at most this length, so that both meet the same moods of
/// the machine.
const TURN: Duration = Duration::from_millis(500);
const FSYNCS_PER_TURN: usize = 50;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BenchError {
    #[error("{0}")]
    Call(String),
    #[error("branch {0} refused a deposit that was to fund an account")]
    Unfunded(BranchId),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A load on the bank, and what has come of it so far.
struct Trial<'a> {
    load: &'a Load,
    /// What the load's accounts should hold after the last turn.
    balances: Vec<Money>,
    tally: Tally,
}

impl<'a> Trial<'a> {
    async fn begin(load: &'a Load) -> Result<Self, BenchError> {
        load.fund().await?;
        let balances = load.balances(load.branches[0]).await?;
        Ok(Self { load, balances, tally: Tally::new() })
    }

    /// A turn lasts until every branch has its writes.
    async fn take_turn(&mut self, duration: Duration) -> Result<(), BenchError> {
        let mut lags = histogram();
        tokio::select! {
            result = self.load.run(duration, &mut self.tally) => result?,
            Err(error) = self.load.sample_lag(&mut lags) => return Err(error),
        }
        let sent = Instant::now();
        self.load.wait_until_applied(&self.tally.written).await?;
        self.tally.took += sent.elapsed();
        self.tally.lags += lags;
        self.tally.changes.drain(..).for_each(|(at, change)| self.balances[at] += change);
        Ok(())
    }

    /// Compares every branch's balances with what the acknowledged writes make them.
    async fn audit(&self) -> Result<Audit, BenchError> {
        for &branch in self.load.branches.iter() {
            for (at, found) in self.load.balances(branch).await?.into_iter().enumerate() {
                let expected = self.balances[at];
                if found != expected {
                    let account = self.load.accounts.names[at].clone();
                    return Ok(Audit::Differs { branch, account, found, expected });
                }
            }
        }
        Ok(Audit::Balanced { taken: self.tally.taken, refused: self.tally.refused })
    }
}

/// Drives the baseline at this address, the bank with `load`, and the bank with the `other` load,
/// for `duration` each. `disk` is a directory on the bank's disk, if it has one.
pub(crate) async fn measure(
    load: &Load,
    other: Option<&Load>,
    baseline: &str,
    disk: Option<&Path>,
    duration: Duration,
) -> Result<(Figures, Audit), BenchError> {
    let mut bank = Trial::begin(load).await?;
    let mut other = match other {
        Some(load) => Some(Trial::begin(load).await?),
        None => None,
    };
    // Queries move no rights, so time starts with the rights where the deposits left them.
    let idle = load.for_baseline(baseline);
    for load in [&idle, &load.queries()] {
        load.run(WARM_UP, &mut Tally::new()).await?;
    }

    let (mut baseline, mut fsyncs) = (Tally::new(), histogram());
    let turns = duration.div_duration_f64(TURN).ceil().max(1.0) as u32;
    for _ in 0..turns {
        idle.run(duration / turns, &mut baseline).await?;
        if let Some(directory) = disk {
            sample_fsyncs(directory, &mut fsyncs)?;
        }
        bank.take_turn(duration / turns).await?;
        if let Some(other) = &mut other {
            other.take_turn(duration / turns).await?;
        }
    }

    let mut audit = bank.audit().await?;
    if let Some(other) = &other {
        audit = audit.and(other.audit().await?);
    }
    let other = other.map(|other| other.tally);
    Ok((Figures { baseline, bank: bank.tally, other, fsyncs }, audit))
}

/// Times appending a page to a file and syncing it, in microseconds.
fn sample_fsyncs(directory: &Path, times: &mut Histogram<u64>) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(directory)?;
    for _ in 0..FSYNCS_PER_TURN {
        let began = Instant::now();
        file.write_all(&[1; 4_096]).and_then(|()| crate::store::sync_file(&file))?;
        times.saturating_record(began.elapsed().as_micros() as u64);
    }
    Ok(())
}

pub(crate) enum Audit {
    Balanced { taken: u64, refused: u64 },
    Differs { branch: BranchId, account: Text, found: Money, expected: Money },
}

impl Audit {
    /// The audit of two loads together.
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Balanced { taken, refused }, Self::Balanced { taken: t, refused: r }) => {
                Self::Balanced { taken: taken + t, refused: refused + r }
            }
            (Self::Balanced { .. }, differs) | (differs, _) => differs,
        }
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Balanced { taken, refused } => write!(
                f,
                "ok: every branch's balances equal what was acknowledged ({taken} operations, {refused} refused)"
            ),
            Self::Differs { branch, account, found, expected } => write!(
                f,
                "failed: branch {branch} has {found} in {account}, but the acknowledged writes make it {expected}"
            ),
        }
    }
}
