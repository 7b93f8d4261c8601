//! `launcher status`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;

use crate::api::{BranchSetup, BranchState, BranchStatus, SHARED_ACCOUNT, survey};
use crate::bank::{BranchId, Escaped, Money, Text, count, show_duration};
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, print, read_scenario};
use crate::grpc::{Client, Holder};

#[derive(Args)]
#[command(
    after_help = "Exits with 1 if a branch is not ready, recovering or foreign, if it refuses or cannot reach a peer, or while a peer could fill a gap in its journal."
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

    let heads =
        "branch address state writes behind balance rights held version copies delay on-behind";
    let mut rows = vec![heads.split(' ').map(String::from).collect()];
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
                Escaped(&figures.version).to_string(),
            ]);
            if let Some(BranchSetup { copies, delay, on_behind, .. }) = &figures.setup {
                row.extend([
                    copies.to_string(),
                    show_duration(*delay),
                    Escaped(on_behind).to_string(),
                ]);
            }
        }
        troubles.extend(status.troubles.iter().map(|why| format!("branch {id}: {}", Escaped(why))));
        // An operator who replaces one host after another waits for the exit code.
        if status.state == BranchState::Recovering {
            troubles.push(format!(
                "branch {id}: it started empty and has not yet recovered, so replace no other branch now"
            ));
        }
        rows.push(row);
    }
    print_table(&rows)?;
    out_of_reach(&statuses, &arguments.account).iter().try_for_each(print)?;
    ids(&statuses).iter().try_for_each(print)?;
    statuses.iter().filter_map(gap).try_for_each(print)?;
    troubles.iter().try_for_each(print)?;
    if troubles.is_empty() { Ok(()) } else { Err(Exit::Mismatch) }
}

fn gap((id, status): (&BranchId, &BranchStatus)) -> Option<String> {
    let writes = status.figures.as_ref()?.setup.as_ref()?.whole_after;
    (writes > 0).then(|| {
        format!("branch {id}: its journal has a gap within its first {}", count(writes, "write"))
    })
}

/// How much money no branch that takes writes may spend, if some branch is not fully up. In a bank
/// that is, the sum would only show the grants and writes that are on their way.
fn out_of_reach(statuses: &BTreeMap<BranchId, BranchStatus>, account: &str) -> Option<String> {
    statuses.values().find(|status| status.state != BranchState::Up)?;
    let figures = || statuses.values().filter_map(|status| status.figures.as_ref());
    let latest = figures().max_by_key(|figures| figures.applied.count())?;
    let (mut own, mut all) = (latest.balance, latest.setup.as_ref()?.all_money);
    for status in statuses.values().filter(|status| status.state != BranchState::CutOff) {
        if let Some(figures) = &status.figures {
            (own, all) = (own - figures.rights?, all - figures.setup.as_ref()?.all_rights);
        }
    }
    Some(format!(
        "out of reach: {} of the {} in {}, and {} of the {} in all accounts",
        own.max(Money::ZERO),
        latest.balance,
        Escaped(account),
        all.max(Money::ZERO),
        latest.setup.as_ref()?.all_money
    ))
}

/// How far back every branch that answers knows the payment ids, if the bank has any.
fn ids(statuses: &BTreeMap<BranchId, BranchStatus>) -> Option<String> {
    let setups = || statuses.values().filter_map(|status| status.figures.as_ref()?.setup.as_ref());
    let (known, promised) =
        (setups().map(|it| it.ids).max()?, setups().map(|it| it.promised_ids).max()?);
    let since = setups().filter_map(|it| it.ids_since).max();
    let since = since
        .map_or("the first".into(), |time| humantime::format_rfc3339_seconds(time).to_string());
    (known + promised > 0)
        .then(|| format!("payment ids: {known} known, back to {since}; {promised} under way"))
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
