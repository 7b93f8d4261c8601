//! `branch`: one branch, until it is told to stop.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use super::logging::{BRIEFLY, LogOptions};
use super::options::{BranchRules, DEPLOYMENT, Network};
use super::{EXIT_CODES, Exit, block_on, check_outputs, conclude, interruption, read_scenario};
use crate::bank::{BranchId, count, name_branches};
use crate::grpc::{Holder, Server, Setup};

const EXAMPLES: &str = "\
Examples:
  branch input/monotonic_writes.json --id 1
  branch bank/bank.json --id 2 --tls bank --data-dir bank/data/branch-2 --delay 0 --quiet";

/// Runs one branch of the bank that an input file describes
#[derive(Parser)]
#[command(name = "branch", version, after_help = format!("{EXIT_CODES}\n\n{EXAMPLES}"))]
struct Arguments {
    /// The input file. Only its branches and settings are used
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    /// Which of the file's branches this is
    #[arg(long, value_name = "N", env = "SESSION_BANK_ID")]
    id: u32,
    #[command(flatten)]
    rules: BranchRules,
    #[command(flatten)]
    logging: LogOptions,
    /// Keep the state in this directory, and not only in memory
    #[arg(long, value_name = "DIR", env = "SESSION_BANK_DATA_DIR", help_heading = DEPLOYMENT)]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    network: Network,
    /// Listen here, and not at the branch's own address
    #[arg(long, value_name = "ADDR", env = "SESSION_BANK_LISTEN", help_heading = DEPLOYMENT)]
    listen: Option<String>,
    /// Listen beyond loopback even without TLS, so that anyone who can connect can move money
    #[arg(long, env = "SESSION_BANK_INSECURE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = DEPLOYMENT)]
    insecure: bool,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", env = "SESSION_BANK_METRICS", help_heading = DEPLOYMENT)]
    metrics: Option<String>,
}

/// The `branch` program.
pub fn main() -> ExitCode {
    let arguments = super::parse(Arguments::command()).unwrap_or_else(|error| error.exit());
    conclude(|| run(arguments))
}

fn run(arguments: Arguments) -> Result<(), Exit> {
    let id = BranchId(arguments.id);
    let scenario = read_scenario(&arguments.file)?;
    if !scenario.branches.contains_key(&id) {
        let declared = name_branches(scenario.branches.keys().copied());
        return Err(Exit::Usage(format!(
            "{} has no branch {id}: it declares {declared}",
            arguments.file.display()
        )));
    }
    let mut rules = scenario.settings.rules();
    arguments.rules.apply(&mut rules);
    let routes = arguments.network.routes(&scenario, Holder::Branch(id))?;
    let may_leave_loopback = routes.tls().is_some() || arguments.insecure;
    let listen = arguments.listen.unwrap_or_else(|| routes.addresses()[&id].clone());
    let listen = resolve(&listen, may_leave_loopback)?;
    let metrics =
        arguments.metrics.map(|address| resolve(&address, may_leave_loopback)).transpose()?;
    check_outputs(
        &[Some(&arguments.file)],
        &[arguments.logging.file(), arguments.logging.history.as_deref()],
    )?;
    let recorder = arguments.logging.start(BRIEFLY)?;
    if !scenario.faults.is_empty() {
        tracing::warn!("Branch({id}): Only the launcher stages the file's faults");
    }
    let is_durable = arguments.data_dir.is_some();
    let (config, settings) = (rules.config(&scenario), rules.settings());
    let setup = Setup {
        id,
        config,
        settings,
        founding: None,
        data_dir: arguments.data_dir,
        listen,
        metrics,
        routes,
        recorder,
    };
    drop(scenario);

    block_on(async {
        let interrupted = interruption()?;
        let server = Server::start(setup).await?;
        tracing::debug!("Branch({id}): Listen on {}", server.address);
        server
            .metrics_address
            .iter()
            .for_each(|address| tracing::debug!("Branch({id}): Serve metrics on {address}"));
        tokio::select! {
            () = interrupted => {}
            _ = server.failed() => {}
        }
        let unshared = if is_durable { 0 } else { server.unshared_writes().await };
        if unshared > 0 {
            tracing::warn!(
                "Branch({id}): No peer has acknowledged its last {}, which only --data-dir would keep",
                count(unshared, "write")
            );
        }
        server
            .stop()
            .await
            .map_err(|reason| Exit::Failed(format!("branch {id} has stopped: {reason}")))
    })
}

fn resolve(address: &str, may_leave_loopback: bool) -> Result<SocketAddr, Exit> {
    let refuse =
        |why: &dyn std::fmt::Display| Exit::Usage(format!("cannot listen on {address}: {why}"));
    let found = address
        .to_socket_addrs()
        .map_err(|error| refuse(&format_args!("{error}; give host:port, such as 0.0.0.0:5001")))?;
    // A name with both kinds of address is reached over IPv4 by every client.
    let socket =
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| refuse(&"the name has no address"))?;
    if socket.ip().to_canonical().is_loopback() || may_leave_loopback {
        Ok(socket)
    } else {
        Err(refuse(
            &"beyond loopback, anyone who can connect could move money. Use --tls DIR, or else --insecure",
        ))
    }
}
