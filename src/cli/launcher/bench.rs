//! `launcher bench`: a bank's speed, as a ratio to that of a server that does nothing.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};
use tempfile::TempDir;

use super::child::ChildConfig;
use super::fleet::Fleet;
use crate::bank::{BankConfig, BranchId, Money, count, limits, parse_duration, show_duration};
use crate::bench::{self, Accounts, Audit, Load, Mix};
use crate::cli::options::{BranchRules, Network, Retention};
use crate::cli::{Exit, block_on, interruption, print, read_scenario};
use crate::grpc::{Client, Holder, Routes, founding_life};
use crate::history::Style;
use crate::scenario::Rules;

#[derive(Args)]
#[command(
    after_help = "A bank that this starts has no delay unless --delay says so. Only accounts named bench-N are \
                        touched. Exits with 1 unless their final balances equal what was acknowledged."
)]
pub(super) struct Arguments {
    /// Drive the running bank that this file describes, and start none
    #[arg(conflicts_with_all = ["branches", "data_dir", "BranchRules", "keep"])]
    file: Option<PathBuf>,
    /// Operations and their weights, such as query=80,deposit=15,withdraw=5
    #[arg(long, default_value = "deposit")]
    mix: Mix,
    /// Take turns with a second load of this mix, whose sessions stay, and print the ratio
    #[arg(long, value_name = "MIX")]
    against: Option<Mix>,
    /// Make each call of a session at the next branch
    #[arg(long)]
    moving: bool,
    /// Sessions, each with one call open, spread over the branches
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=4_096))]
    in_flight: u16,
    /// Operations in each call
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=limits::BATCH as i64))]
    batch: u16,
    /// Accounts to spread the operations over
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=limits::LEDGER_ITEMS as i64 - 1))]
    accounts: u32,
    /// Favour a few accounts: the kth is chosen about 1/k as often as the first
    #[arg(long)]
    skewed: bool,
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
    serve_baseline: Option<SocketAddr>,
    #[command(flatten)]
    rules: BranchRules,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    network: Network,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    if let Some(address) = arguments.serve_baseline {
        return serve_baseline(address);
    }
    let mut rules = Rules { delay: Duration::ZERO, ..Rules::default() };
    arguments.rules.apply(&mut rules);
    arguments.retention.apply(&mut rules);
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
    let interrupted = interruption()?;
    let scratch = arguments.data_dir.as_deref().map(make_scratch).transpose()?;
    let disk = scratch.as_ref().map(TempDir::path);
    let config = BankConfig::new(branches, Money::ZERO, rules.withdrawals, None);
    let load = Load {
        client: Client { routes },
        branches: config.branches.iter().copied().collect(),
        mix: arguments.mix.clone(),
        accounts: Accounts::new(arguments.accounts as usize, arguments.skewed),
        in_flight: arguments.in_flight.into(),
        batch: arguments.batch.into(),
        is_moving: arguments.moving,
    };
    let child_config = ChildConfig {
        founding: founding_life(None, &config),
        config,
        settings: rules.settings(),
        data_dir: disk.map(Into::into),
        tls: arguments.network.security.tls.clone().map(Into::into),
        style: Style { quiet: true, ..Style::default() },
        history: None,
        baseline: false,
    };
    let copies = if rules.copies > 1 { format!(", {} copies", rules.copies) } else { "".into() };
    let delay = show_duration(rules.delay);
    let bank = match (&running, disk) {
        (Some(_), _) => "running".into(),
        (None, Some(_)) => format!("durable, delay {delay}{copies}"),
        (None, None) => format!("in memory, delay {delay}{copies}"),
    };
    print(heading(arguments, load.branches.len(), &bank))?;

    let baseline_routes = Routes::default();
    let mut baseline = Fleet::new(
        ChildConfig { baseline: true, tls: None, ..child_config.clone() },
        None,
        baseline_routes.clone(),
    );
    let mut fleet = Fleet::new(child_config, None, load.client.routes.clone());
    block_on(async {
        let work = async {
            baseline.start([BranchId(0)]).await?;
            if running.is_none() {
                fleet.start(load.branches.iter().copied()).await?;
            }
            let address = baseline_routes.addresses().into_values().next().unwrap_or_default();
            measure_and_audit(&load, &address, disk, arguments).await
        };
        let result = tokio::select! {
            () = interrupted => Err(Exit::interrupted()),
            result = work => result,
        };
        // If a branch has failed, that says more than what the load made of it.
        fleet.stop(false).await.and(baseline.stop(false).await).and(result)
    })
}

fn serve_baseline(address: SocketAddr) -> Result<(), Exit> {
    block_on(async {
        let interrupted = interruption()?;
        print(bench::baseline::start(address).await?)?;
        interrupted.await;
        Ok(())
    })
}

fn make_scratch(under: &Path) -> Result<TempDir, Exit> {
    std::fs::create_dir_all(under)
        .and_then(|()| tempfile::Builder::new().prefix("bench-").tempdir_in(under))
        .map_err(|error| Exit::Usage(format!("cannot write in {}: {error}", under.display())))
}

fn heading(arguments: &Arguments, branches: usize, bank: &str) -> String {
    let Arguments { mix, in_flight, batch, accounts, .. } = arguments;
    let (mix, accounts) = (&mix.text, count((*accounts).into(), "account"));
    let mut heading = format!(
        "{branches} branches ({bank}), mix {mix}, {in_flight} in flight, batches of {batch}, {accounts}"
    );
    if arguments.skewed {
        heading += ", skewed";
    }
    if arguments.moving {
        heading += ", moving";
    }
    if let Some(other) = &arguments.against {
        heading += &format!(", against {}", other.text);
    }
    heading
}

/// Measures the bank beside the baseline, prints the figures, and audits the balances.
async fn measure_and_audit(
    load: &Load,
    baseline: &str,
    disk: Option<&Path>,
    arguments: &Arguments,
) -> Result<(), Exit> {
    let other = arguments.against.clone().map(|mix| load.other(mix));
    let (figures, audit) =
        bench::measure(load, other.as_ref(), baseline, disk, arguments.duration).await?;
    print(&figures)?;
    print(&audit)?;
    if matches!(audit, Audit::Balanced { .. }) { Ok(()) } else { Err(Exit::Mismatch) }
}
