//! `launcher bench`: a bank's speed, as a ratio to that of a server that does nothing.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use hdrhistogram::Histogram;

use super::child::ChildConfig;
use super::fleet::Fleet;
use super::load::{Load, Mix, Tally, histogram};
use crate::bank::{BankConfig, BranchId, Money, count, limits, parse_duration, show_duration};
use crate::causal::VersionVector;
use crate::cli::options::{BranchRules, Network};
use crate::cli::{Exit, block_on, interruption, print, read_scenario};
use crate::grpc::{Client, Holder, Routes, founding_life};
use crate::history::Style;
use crate::scenario::Rules;

/// Long enough to connect and to fill the caches.
const WARM_UP: Duration = Duration::from_millis(200);
/// The baseline and the bank take turns of at most this length, so that both meet the same moods of
/// the machine.
const TURN: Duration = Duration::from_millis(500);
const FSYNCS_PER_TURN: usize = 50;

#[derive(Args)]
#[command(
    after_help = "A bank that this starts has no delay unless --delay says so. Only accounts named bench-N are \
                        touched. Exits with 1 unless their final balances equal what was acknowledged."
)]
pub(super) struct Arguments {
    /// Drive the running bank that this file describes, and start none
    #[arg(conflicts_with_all = ["branches", "data_dir", "BranchRules"])]
    file: Option<PathBuf>,
    /// Operations and their weights, such as query=80,deposit=15,withdraw=5
    #[arg(long, default_value = "deposit")]
    mix: Mix,
    /// Sessions, each with one call open, spread over the branches
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=4_096))]
    in_flight: u16,
    /// Operations in each call
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=limits::BATCH as i64))]
    batch: u16,
    /// Accounts to spread the operations over
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=limits::LEDGER_ITEMS as i64 / 4))]
    accounts: u32,
    /// How long to drive the bank, and how long the baseline
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = parse_duration)]
    duration: Duration,
    /// Branches to start
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=limits::BRANCHES as i64))]
    branches: u32,
    /// Make the branches durable, in a temporary directory under this one
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Only serve the baseline, at this address, for another load generator
    #[arg(long, value_name = "ADDR", exclusive = true)]
    serve_baseline: Option<std::net::SocketAddr>,
    #[command(flatten)]
    rules: BranchRules,
    #[command(flatten)]
    network: Network,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    if let Some(address) = arguments.serve_baseline {
        return block_on(async {
            let interrupted = interruption()?;
            print(crate::grpc::baseline::start(address).await?)?;
            interrupted.await;
            Ok(())
        });
    }
    let mut rules = Rules { delay: Duration::ZERO, ..Rules::default() };
    arguments.rules.apply(&mut rules);
    let running = arguments.file.as_deref().map(read_scenario).transpose()?;
    let (routes, branches) = match &running {
        Some(scenario) => (
            arguments.network.routes(scenario, Holder::Customer)?,
            scenario.branches.keys().copied().collect(),
        ),
        None => (
            Routes::new(Default::default(), arguments.network.security.load(Holder::Customer)?),
            (1..=arguments.branches).map(BranchId).collect(),
        ),
    };
    let scratch = arguments.data_dir.as_ref().map(|under| {
        let made = std::fs::create_dir_all(under)
            .and_then(|()| tempfile::Builder::new().prefix("bench-").tempdir_in(under));
        made.map_err(|error| Exit::Usage(format!("cannot write in {}: {error}", under.display())))
    });
    let scratch = scratch.transpose()?;
    let config = BankConfig { branches, opening: Money::ZERO, withdrawals: rules.withdrawals };
    let load = Load {
        client: Client { routes },
        branches: config.branches.iter().copied().collect(),
        mix: arguments.mix.clone(),
        accounts: (0..=arguments.accounts).map(|number| format!("bench-{number}").into()).collect(),
        in_flight: arguments.in_flight.into(),
        batch: arguments.batch.into(),
    };
    let child_config = ChildConfig {
        founding: founding_life(None, &config),
        config,
        settings: rules.settings(),
        data_dir: scratch.as_ref().map(|directory| directory.path().into()),
        tls: arguments.network.security.tls.clone(),
        style: Style { quiet: true, ..Style::default() },
        history: None,
        baseline: false,
    };
    let bank = match (&running, &scratch) {
        (Some(_), _) => "running".into(),
        (None, disk) => format!(
            "{}, delay {}",
            if disk.is_some() { "durable" } else { "in memory" },
            show_duration(rules.delay)
        ),
    };
    print(format_args!(
        "{} branches ({bank}), mix {}, {} in flight, batches of {}, {}",
        load.branches.len(),
        load.mix.text,
        load.in_flight,
        load.batch,
        count(arguments.accounts.into(), "account")
    ))?;

    let baseline_routes = Routes::default();
    let mut baseline = Fleet::new(
        ChildConfig { baseline: true, tls: None, ..child_config.clone() },
        None,
        baseline_routes.clone(),
    );
    let mut fleet = Fleet::new(child_config, None, load.client.routes.clone());
    block_on(async {
        let interrupted = interruption()?;
        let work = async {
            baseline.start([BranchId(0)]).await?;
            if running.is_none() {
                fleet.start(load.branches.iter().copied()).await?;
            }
            let disk = scratch.as_ref().map(|directory| directory.path());
            compare(&load, &baseline_load(&load, &baseline_routes)?, disk, arguments.duration).await
        };
        let result = tokio::select! {
            () = interrupted => Err(Exit::Failed("interrupted".into())),
            result = work => result,
        };
        // If a branch has failed, that says more than what the load made of it.
        fleet.stop(false).await.and(baseline.stop(false).await).and(result)
    })
}

/// Single queries, through the same client code and as many connections as the bank gets.
fn baseline_load(load: &Load, routes: &Routes) -> Result<Load, Exit> {
    let address = routes.addresses().into_values().next().unwrap_or_default();
    let routes = Routes::new(load.branches.iter().map(|id| (*id, address.clone())).collect(), None);
    let mix = "query".parse().map_err(Exit::Usage)?;
    Ok(Load { client: Client { routes }, mix, batch: 1, ..load.clone() })
}

/// Times appending a page to a file and syncing it, in microseconds.
fn sample_fsyncs(directory: &Path, times: &mut Histogram<u64>) -> Result<(), Exit> {
    let mut file = tempfile::tempfile_in(directory)?;
    for _ in 0..FSYNCS_PER_TURN {
        let began = Instant::now();
        file.write_all(&[1; 4_096]).and_then(|()| file.sync_all())?;
        times.saturating_record(began.elapsed().as_micros() as u64);
    }
    Ok(())
}

/// Drives both loads for `duration` each, reports, and audits the bank.
async fn compare(
    load: &Load,
    baseline: &Load,
    disk: Option<&Path>,
    duration: Duration,
) -> Result<(), Exit> {
    baseline.run(WARM_UP, &mut Tally::default()).await?;
    load.run(WARM_UP, &mut Tally::default()).await?;
    load.spread(&load.spread(&VersionVector::default()).await?).await?;
    let mut expected = load.balances(load.branches[0]).await?;

    let (mut bare, mut bank) = (Tally::default(), Tally::default());
    let (mut fsyncs, mut lags) = (histogram(), histogram());
    let turns = duration.div_duration_f64(TURN).ceil().max(1.0) as u32;
    for _ in 0..turns {
        baseline.run(duration / turns, &mut bare).await?;
        disk.map(|directory| sample_fsyncs(directory, &mut fsyncs)).transpose()?;
        tokio::select! {
            result = load.run(duration / turns, &mut bank) => result?,
            Err(exit) = load.sample_lag(&mut lags) => return Err(exit),
        }
        let sent = Instant::now();
        load.spread(&bank.written).await?;
        bank.took += sent.elapsed();
    }

    report("baseline", &bare)?;
    if disk.is_some() {
        print(format_args!("fsync     {}", percentiles(&fsyncs)))?;
    }
    report("bank", &bank)?;
    if !bank.written.is_empty() {
        print(format_args!("lag       {}", percentiles(&lags)))?;
    }
    let median = |times: &Histogram<u64>| times.value_at_quantile(0.5) as f64;
    print(format_args!(
        "ratio     {:.2} x the baseline's rate; p50 {:.2} x one baseline call{}",
        bank.rate() / bare.rate(),
        median(&bank.latency) / (median(&bare.latency) + median(&fsyncs)).max(1.0),
        if disk.is_some() { " and one fsync" } else { "" }
    ))?;

    bank.changes.iter().for_each(|(at, change)| expected[*at] += *change);
    for branch in load.branches.iter() {
        let found = load.balances(*branch).await?;
        if let Some(at) = (0..expected.len()).find(|at| found[*at] != expected[*at]) {
            let (account, found, expected) = (&load.accounts[at], found[at], expected[at]);
            print(format_args!(
                "failed: branch {branch} has {found} in {account}, but the acknowledged writes make it {expected}"
            ))?;
            return Err(Exit::Mismatch);
        }
    }
    print(format_args!(
        "ok: every branch's balances equal what was acknowledged ({} operations, {} refused)",
        bank.operations, bank.refused
    ))
}

fn report(name: &str, tally: &Tally) -> Result<(), Exit> {
    let (latency, rate) = (percentiles(&tally.latency), tally.rate());
    print(format_args!("{name:9} {latency}, {rate:.0} operations a second"))
}

fn percentiles(microseconds: &Histogram<u64>) -> String {
    let at = |quantile| microseconds.value_at_quantile(quantile) as f64 / 1e3;
    if microseconds.is_empty() {
        "no samples".into()
    } else {
        format!("p50 {:.3} ms, p99 {:.3} ms", at(0.5), at(0.99))
    }
}
