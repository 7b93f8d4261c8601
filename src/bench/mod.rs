//! The benchmark: a bank's speed, as a ratio to that of a server that does nothing.
//!
//! [`measure`] drives the [`baseline`] and the bank in turns with the same [`load`], and collects
//! the [`figures`]. An audit then shows that the bank did all that it acknowledged.

pub(crate) mod baseline;
mod figures;
mod load;
mod mix;

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use figures::{Figures, Tally};
pub(crate) use load::Load;
pub(crate) use mix::Mix;

use crate::bank::{BranchId, Money, Text};
use crate::causal::VersionVector;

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
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(crate) struct Measurement {
    pub figures: Figures,
    /// Of the load's accounts, before the first turn.
    opening_balances: Vec<Money>,
}

/// Drives the bank, and the baseline at this address, for `duration` each. `disk` is a directory
/// on the bank's disk, if it has one.
pub(crate) async fn measure(
    load: &Load,
    baseline: &str,
    disk: Option<&Path>,
    duration: Duration,
) -> Result<Measurement, BenchError> {
    let baseline = load.for_baseline(baseline);
    baseline.run(WARM_UP, &mut Tally::default()).await?;
    load.run(WARM_UP, &mut Tally::default()).await?;
    let written = load.wait_until_applied(&VersionVector::default()).await?;
    load.wait_until_applied(&written).await?;
    let opening_balances = load.balances(load.branches[0]).await?;

    let mut figures = Figures::default();
    let turns = duration.div_duration_f64(TURN).ceil().max(1.0) as u32;
    for _ in 0..turns {
        baseline.run(duration / turns, &mut figures.baseline).await?;
        if let Some(directory) = disk {
            sample_fsyncs(directory, &mut figures.fsyncs)?;
        }
        tokio::select! {
            result = load.run(duration / turns, &mut figures.bank) => result?,
            Err(error) = load.sample_lag(&mut figures.lags) => return Err(error),
        }
        // The bank's turn lasts until every branch has its writes.
        let sent = Instant::now();
        load.wait_until_applied(&figures.bank.written).await?;
        figures.bank.took += sent.elapsed();
    }
    Ok(Measurement { figures, opening_balances })
}

/// Times appending a page to a file and syncing it, in microseconds.
fn sample_fsyncs(directory: &Path, times: &mut Histogram<u64>) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(directory)?;
    for _ in 0..FSYNCS_PER_TURN {
        let began = Instant::now();
        file.write_all(&[1; 4_096]).and_then(|()| file.sync_all())?;
        times.saturating_record(began.elapsed().as_micros() as u64);
    }
    Ok(())
}

impl Measurement {
    /// Compares every branch's balances with what the acknowledged writes make them.
    pub async fn audit(self, load: &Load) -> Result<Audit, BenchError> {
        let Tally { operations, refused, changes, .. } = self.figures.bank;
        let mut expected = self.opening_balances;
        for (at, change) in changes {
            expected[at] += change;
        }
        for &branch in load.branches.iter() {
            let found = load.balances(branch).await?;
            if let Some(at) = (0..expected.len()).find(|at| found[*at] != expected[*at]) {
                let account = load.accounts[at].clone();
                return Ok(Audit::Differs {
                    branch,
                    account,
                    found: found[at],
                    expected: expected[at],
                });
            }
        }
        Ok(Audit::Balanced { operations, refused })
    }
}

pub(crate) enum Audit {
    Balanced { operations: u64, refused: u64 },
    Differs { branch: BranchId, account: Text, found: Money, expected: Money },
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Balanced { operations, refused } => write!(
                f,
                "ok: every branch's balances equal what was acknowledged ({operations} operations, {refused} refused)"
            ),
            Self::Differs { branch, account, found, expected } => write!(
                f,
                "failed: branch {branch} has {found} in {account}, but the acknowledged writes make it {expected}"
            ),
        }
    }
}
