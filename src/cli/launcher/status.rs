//! `launcher status`.

use std::path::PathBuf;

use clap::Args;

use crate::api::{SHARED_ACCOUNT, survey};
use crate::bank::{Escaped, Text};
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, print, read_scenario};
use crate::grpc::{Client, Holder};

#[derive(Args)]
#[command(
    after_help = "Exits with 1 if a branch is down or foreign, or if it refuses or cannot reach a peer."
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
    let statuses = block_on(async { Ok(survey(&client, &arguments.account).await) })?;

    let mut rows = vec![
        ["branch", "address", "state", "writes", "behind", "balance", "rights", "held"]
            .map(String::from)
            .to_vec(),
    ];
    let mut troubles = Vec::new();
    for (id, status) in &statuses {
        let address = client.routes.address(*id).unwrap_or_default();
        let mut row = vec![id.to_string(), address, status.state.to_string()];
        if let Some(figures) = &status.figures {
            row.extend([
                figures.applied.count().to_string(),
                figures.behind.to_string(),
                figures.balance.to_string(),
                figures.rights.map_or("-".into(), |rights| rights.to_string()),
                figures.held.to_string(),
            ]);
        }
        troubles.extend(status.troubles.iter().map(|why| format!("branch {id}: {}", Escaped(why))));
        rows.push(row);
    }
    print_table(&rows)?;
    troubles.iter().try_for_each(print)?;
    if troubles.is_empty() { Ok(()) } else { Err(Exit::Mismatch) }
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
