//! `launcher status`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::api::SHARED_ACCOUNT;
use crate::bank::{BranchId, CallError, Escaped, ProblemKind, Text};
use crate::causal::VersionVector;
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, print, read_scenario};
use crate::grpc::{Client, Holder, NoStatus};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(
    after_help = "Exits with 1 if a branch is down or another bank's, or if it refuses or cannot reach a peer."
)]
pub(super) struct Arguments {
    /// The bank's input file
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    /// The account whose balance and rights to show
    #[arg(long, value_name = "NAME", default_value = SHARED_ACCOUNT)]
    account: Text,
    #[command(flatten)]
    network: Network,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let client = Client {
        routes: arguments.network.routes(&read_scenario(&arguments.file)?, Holder::Customer)?,
    };
    let mut answers = block_on(async {
        let ask = |(id, address): (_, String)| {
            let (client, account) = (client.clone(), arguments.account.clone());
            async move {
                let (report, connection) = tokio::join!(
                    client.status(id, &account, TIMEOUT),
                    tokio::time::timeout(TIMEOUT, TcpStream::connect(&address))
                );
                let listens = matches!(connection, Ok(Ok(_)));
                (id, address, report.map_err(|why| name_state(why, listens)))
            }
        };
        Ok(client.routes.addresses().into_iter().map(ask).collect::<JoinSet<_>>().join_all().await)
    })?;
    answers.sort_by_key(|(id, ..)| *id);
    let all: VersionVector = answers
        .iter()
        .flat_map(|(.., report)| report)
        .flat_map(|report| report.applied.iter())
        .collect();

    let mut rows = vec![
        ["branch", "address", "state", "writes", "behind", "balance", "rights", "held"]
            .map(String::from)
            .to_vec(),
    ];
    let mut troubles = Vec::new();
    for (id, address, report) in &answers {
        let mut row = vec![id.to_string(), address.clone()];
        match report {
            Ok(report) => row.extend([
                if report.recovering { "recovering" } else { "up" }.into(),
                report.applied.count().to_string(),
                (all.count() - report.applied.count()).to_string(),
                report.balance.to_string(),
                report.rights.map_or("-".into(), |rights| rights.to_string()),
                report.held.to_string(),
            ]),
            Err((state, error)) => {
                row.push(Escaped(state).to_string());
                troubles.push(format!("branch {id}: {}", Escaped(&error.to_string())));
            }
        }
        let refusals = report.iter().flat_map(|report| &report.refusals);
        troubles.extend(refusals.map(|why| format!("branch {id}: {}", Escaped(why))));
        let is_up = |peer: &&BranchId| answers.iter().any(|(id, _, it)| id == *peer && it.is_ok());
        let unreachable = report.iter().flat_map(|report| &report.unreachable).filter(is_up);
        troubles.extend(unreachable.map(|peer| {
            format!("branch {id}: cannot reach branch {peer}, which is up. Its file may have an old address")
        }));
        rows.push(row);
    }
    print_table(&rows)?;
    troubles.iter().try_for_each(print)?;
    if troubles.is_empty() { Ok(()) } else { Err(Exit::Mismatch) }
}

/// The state of a branch that gave no figures, and the reason.
fn name_state(NoStatus { state, error }: NoStatus, listens: bool) -> (String, CallError) {
    let apparent = match error.kind() {
        Some(ProblemKind::Denied) => "denied",
        Some(ProblemKind::Overloaded) => "busy",
        Some(ProblemKind::Behind) => "starting",
        Some(_) => "foreign",
        None if matches!(error, CallError::Unsupported) => "foreign",
        None if listens => "silent",
        None => "down",
    };
    (state.unwrap_or_else(|| apparent.into()), error)
}

/// Prints rows in aligned columns. A row may be shorter than the first.
fn print_table(rows: &[Vec<String>]) -> Result<(), Exit> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(String::len).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    for row in rows {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        print(cells.join("  ").trim_end())?;
    }
    Ok(())
}
