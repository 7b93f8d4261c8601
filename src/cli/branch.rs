//! `branch`: one branch of a file, or all of them, until told to stop.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use clap::{CommandFactory, Parser};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::log_file::LogFile;
use super::logging::{self, BRIEFLY, LogOptions};
use super::options::{BranchRules, DEPLOYMENT, Network, Retention};
use super::ports::{Given, cannot_listen};
use super::{
    EXIT_CODES, Exit, answer_arguments, block_on, check_outputs, conclude, interruption, quote,
    read_scenario, signals,
};
use crate::api::follow_file;
use crate::bank::{BranchId, HAS_LEFT, name_branches};
use crate::grpc::{Holder, Placement, Routes, Server, Setup, StartError, founding_life};
use crate::scenario::{Rules, Scenario};
use crate::store::Store;

const EXAMPLES: &str = "\
Examples:
  branch input/monotonic_writes.json
  branch input/monotonic_writes.json --id 1
  branch bank/bank.json --id 2 --tls bank --data-dir bank/data/branch-2 --delay 0 --quiet";

/// Serves the branches of an input file, or one of them, until Ctrl-C
#[derive(Parser)]
#[command(name = "branch", version, after_help = format!("SIGHUP reopens the log and the history, and reads the addresses in the file again.\n{EXIT_CODES}\n\n{EXAMPLES}"))]
struct Arguments {
    /// The input file. Only its branches and settings are used
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    /// Serve only this branch [default: all of the file's]
    #[arg(long, value_name = "N", env = "SESSION_BANK_ID")]
    id: Option<u32>,
    #[command(flatten)]
    rules: BranchRules,
    #[command(flatten)]
    logging: LogOptions,
    /// Keep the state in this directory, and not only in memory. Without --id, in DIR/branch-N
    #[arg(long, value_name = "DIR", env = "SESSION_BANK_DATA_DIR", help_heading = DEPLOYMENT)]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    network: Network,
    /// Listen here, and not at the branch's own address
    #[arg(long, value_name = "ADDR", requires = "id", env = "SESSION_BANK_LISTEN", help_heading = DEPLOYMENT)]
    listen: Option<String>,
    /// Listen beyond loopback even without TLS, so that anyone who can connect can move money
    #[arg(long, env = "SESSION_BANK_INSECURE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = DEPLOYMENT)]
    insecure: bool,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", requires = "id", env = "SESSION_BANK_METRICS", help_heading = DEPLOYMENT)]
    metrics: Option<String>,
}

/// The `branch` program.
pub fn main() -> ExitCode {
    signals::on_hangup(on_hangup);
    match super::parse(Arguments::command()) {
        Ok(arguments) => conclude(|| run(&arguments)),
        Err(answer) => answer_arguments(&answer),
    }
}

/// The file, the base port, and the routes of each branch that runs here.
static FOLLOWERS: OnceLock<(PathBuf, u16, Vec<Routes>)> = OnceLock::new();

fn on_hangup() {
    LogFile::reopen_all();
    // A pipe has given all that it had.
    let Some((file, port, all)) = FOLLOWERS.get().filter(|(file, ..)| file.is_file()) else {
        return;
    };
    if let Err(error) = all.iter().try_for_each(|routes| follow_file(file, *port, routes)) {
        tracing::warn!("Keeps the addresses that it had: {error}");
    }
}

fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { file, logging: log, .. } = arguments;
    let interrupted = interruption()?;
    let scenario = read_scenario(file)?;
    let mut rules = scenario.settings.rules();
    arguments.rules.apply(&mut rules);
    arguments.retention.apply(&mut rules);
    rules.config(&scenario).check_copies(rules.copies).map_err(Exit::Usage)?;
    check_outputs(&[Some(file)], &[log.file(), log.history.as_deref()])?;
    // A large bank needs more files than the usual limit, which `block_on` raises.
    block_on(async {
        let setting_up = async {
            match arguments.id {
                Some(id) => Ok(vec![set_up_one(arguments, &scenario, &rules, BranchId(id)).await?]),
                None => set_up_all(arguments, &scenario, &rules).await,
            }
        };
        let mut interrupted = std::pin::pin!(interrupted);
        let setups = tokio::select! {
            setups = setting_up => setups?,
            () = &mut interrupted => return Ok(()),
        };
        if !scenario.faults.is_empty() {
            tracing::warn!("Only the launcher stages the file's faults");
        }
        let greeting = (arguments.id.is_none() && !log.quiet).then(|| {
            let branches = name_branches(scenario.branches.keys().copied());
            format!("Serving {branches} until Ctrl-C. In another terminal: {}", client(arguments))
        });
        let routes = setups.iter().map(|setup| setup.routes.clone()).collect();
        FOLLOWERS.get_or_init(|| (file.clone(), arguments.network.base_port, routes));
        let given = |setup: Setup| (given(arguments, &scenario, setup.id), setup);
        let setups = setups.into_iter().map(given).collect();
        drop(scenario);
        serve(setups, greeting, interrupted).await
    })
}

/// Where a branch's address comes from.
fn given(arguments: &Arguments, scenario: &Scenario, id: BranchId) -> Given {
    match (&arguments.listen, &scenario.branches[&id]) {
        (Some(_), _) => Given::Flag("--listen"),
        (None, Some(_)) => Given::InFile,
        (None, None) => Given::ByBasePort,
    }
}

/// The command that plays the file's customers against these branches.
fn client(Arguments { file, network, .. }: &Arguments) -> String {
    format!("customer {}{}", quote(file), network.flags())
}

async fn set_up_one(
    arguments: &Arguments,
    scenario: &Scenario,
    rules: &Rules,
    id: BranchId,
) -> Result<Setup, Exit> {
    scenario.check_branch(&arguments.file, id).map_err(Exit::Usage)?;
    let routes = arguments.network.routes(scenario, Holder::Branch(id))?;
    let placement = Placement {
        data_dir: arguments.data_dir.clone(),
        listen: arguments.listen.clone(),
        metrics: arguments.metrics.clone(),
        insecure: arguments.insecure,
    };
    let recorder = arguments.logging.start(BRIEFLY)?;
    let setup = placement.set_up(id, scenario, rules, routes, "--tls DIR, or else --insecure");
    let setup = setup.await.map_err(Exit::Usage)?;
    Ok(Setup { recorder, ..setup })
}

/// Sets up a whole bank, with its data laid out as the launcher does it.
///
/// Someone who merely forgot `--id` must not found a second bank beside the true one. So nothing
/// starts unless every branch's address is free on this host.
async fn set_up_all(
    arguments: &Arguments,
    scenario: &Scenario,
    rules: &Rules,
) -> Result<Vec<Setup>, Exit> {
    const ADVICE: &str = "Without --id N, this serves all of the file's branches";
    let (config, bank) = (rules.config(scenario), arguments.data_dir.as_deref());
    if let Some(directory) = bank.filter(|directory| Store::is_in(directory)) {
        let directory = directory.display();
        return Err(Exit::Usage(format!("{directory} holds the data of one branch. {ADVICE}")));
    }
    let founding = founding_life(bank, &config);
    let mut setups = Vec::new();
    for id in Store::old_before_new(bank, &config).concat() {
        let setup = set_up_one(arguments, scenario, rules, id).await?;
        TcpListener::bind(setup.listen).map_err(|error| {
            let given = given(arguments, scenario, id);
            Exit::Failed(cannot_listen(id, setup.listen, &error, given)).adding(ADVICE)
        })?;
        setups.push(Setup {
            founding,
            data_dir: bank.map(|bank| Store::directory(bank, id)),
            ..setup
        });
    }
    Ok(setups)
}

/// Runs the branches until a signal comes one of them fails or all have left, and then stops them all.
async fn serve(
    setups: Vec<(Given, Setup)>,
    greeting: Option<String>,
    interrupted: impl Future<Output = ()>,
) -> Result<(), Exit> {
    let stopping = watch::Sender::new(false);
    let mut branches = JoinSet::new();
    let present = Arc::new(AtomicUsize::new(setups.len()));
    let running = async {
        for (given, setup) in setups {
            let (id, is_durable) = (setup.id, setup.data_dir.is_some());
            let server = start(setup, given).await?;
            let (stopping, mut told) = (stopping.clone(), stopping.subscribe());
            let present = present.clone();
            branches.spawn(async move {
                let has_left = tokio::select! {
                    _ = told.wait_for(|is_stopping| *is_stopping) => false,
                    reason = server.failed() => reason == HAS_LEFT,
                };
                if has_left {
                    logging::say(format_args!("Branch {id} has stopped: {HAS_LEFT}"));
                }
                if !has_left || present.fetch_sub(1, SeqCst) == 1 {
                    stopping.send_replace(true);
                }
                stop(id, server, is_durable).await
            });
        }
        greeting.iter().for_each(logging::say);
        let _ = stopping.subscribe().wait_for(|is_stopping| *is_stopping).await;
        Ok(())
    };
    let started = tokio::select! {
        () = interrupted => Ok(()),
        started = running => started,
    };
    stopping.send_replace(true);
    started.and(branches.join_all().await.into_iter().collect())
}

async fn start(setup: Setup, given: Given) -> Result<Server, Exit> {
    let (id, metrics) = (setup.id, setup.metrics);
    let server = Server::start(setup).await.map_err(|error| match error {
        StartError::Listen(address, error) => {
            let given = if Some(address) == metrics { Given::Flag("--metrics") } else { given };
            Exit::Failed(cannot_listen(id, address, &error, given))
        }
        other => other.into(),
    })?;
    tracing::debug!("Branch({id}): Listen on {}", server.address);
    if let Some(address) = server.metrics_address {
        tracing::debug!("Branch({id}): Serve metrics on {address}");
    }
    Ok(server)
}

async fn stop(id: BranchId, server: Server, is_durable: bool) -> Result<(), Exit> {
    if !is_durable {
        server.warn_of_unshared_writes(id, "--data-dir").await;
    }
    server.stop().await.map_err(|reason| Exit::Failed(format!("branch {id} has stopped: {reason}")))
}
