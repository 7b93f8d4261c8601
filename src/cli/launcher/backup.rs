//! `launcher backup` and `launcher restore`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::Args;

use super::init::{FILE, write_new_files};
use crate::bank::{Backup, BankId, count, name_branches};
use crate::cli::options::Network;
use crate::cli::outputs::{cannot_print, standard_output, standard_stream};
use crate::cli::signals::unless_interrupted;
use crate::cli::{Exit, block_on, interruption, logging, print, quote, read_scenario};
use crate::grpc::{Client, Holder, entropy, new_life};
use crate::scenario::{FileSettings, Scenario};
use crate::store::Store;
use crate::store::backup::{self, BackupError, Draft};

/// In place of a file, a standard stream.
const STANDARD: &str = "-";

#[derive(Args)]
#[command(
    after_help = "Exits with 1 if a branch cannot be reached. What the others have is still written."
)]
pub(super) struct BackupArguments {
    /// The bank's input file
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    /// The file to write, which must be new or empty. Or a pipe, or - for standard output
    #[arg(short, long, value_name = "BACKUP")]
    output: PathBuf,
    #[command(flatten)]
    network: Network,
}

#[derive(Args)]
pub(super) struct RestoreArguments {
    /// A file that `launcher backup` wrote, or - for standard input
    backup: PathBuf,
    /// The input file of the new bank. If it has the old bank's id, DIR gets a copy with a new one
    file: PathBuf,
    /// Where to make DIR/branch-N for each branch of the file
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
}

impl From<BackupError> for Exit {
    fn from(error: BackupError) -> Self {
        match error {
            BackupError::Write(..) | BackupError::Store(_) => Self::Failed(error.to_string()),
            _ => Self::Usage(error.to_string()),
        }
    }
}

pub(super) fn backup(arguments: &BackupArguments) -> Result<(), Exit> {
    let scenario = read_scenario(&arguments.file)?;
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let incomplete = |why: String| {
        logging::say(format_args!("error: {why}"));
        Exit::Mismatch
    };
    let interrupted = interruption()?;
    let output = arguments.output.clone();
    let stream = stream_of(&output)?;
    let is_printed = stream.is_some();
    // A pipe may wait for its reader.
    let draft = unless_interrupted(move || {
        stream.map_or_else(|| Draft::create(&output), |stream| Ok(Draft::to(stream, &output)))
    })??;
    let (backup, gap) = block_on(async {
        tokio::select! {
            gathered = client.backup() => gathered.map_err(incomplete),
            () = interrupted => Err(Exit::Failed("interrupted: no backup was written".into())),
        }
    })?;
    let summary = describe(&backup);
    unless_interrupted(move || draft.write(backup))??;
    let wrote = format!("Wrote {}: {summary}", quote(&arguments.output));
    if is_printed {
        logging::say(wrote)
    } else {
        print(wrote)?
    }
    gap.map_or(Ok(()), |gap| Err(incomplete(gap)))
}

/// The standard stream that the output stands for, if any.
fn stream_of(output: &Path) -> Result<Option<File>, Exit> {
    let stream = match output.to_str() {
        Some(STANDARD) => Some(standard_output().map_err(cannot_print)?),
        _ => standard_stream(output),
    };
    if stream.as_ref().is_some_and(File::is_terminal) {
        return Err(Exit::Usage("a backup is not text: send it to a file or a pipe".into()));
    }
    Ok(stream)
}

pub(super) fn restore(arguments: &RestoreArguments) -> Result<(), Exit> {
    let RestoreArguments { file, data_dir, .. } = arguments;
    let backup = match arguments.backup.to_str() {
        Some(STANDARD) => backup::read_from(io::stdin(), Path::new("standard input"))?,
        _ => backup::read(&arguments.backup)?,
    };
    let mut scenario = read_scenario(file)?;
    let mut rules = scenario.settings.rules();
    // With the old id, the old bank's customers could not tell the two banks apart.
    let needs_new_id = rules.bank.is_some() && rules.bank == backup.config.id;
    let new_file = data_dir.join(FILE);
    if needs_new_id {
        backup::check_free(&new_file)?;
        rules.bank = Some(BankId(entropy()));
        scenario.settings = FileSettings::of(&rules);
    }
    backup::restore(&backup, &rules.config(&scenario), new_life(), data_dir)?;
    if needs_new_id {
        write_new_files(data_dir, &[(FILE.into(), scenario.to_json())])?;
    }

    if !backup.missing().is_empty() {
        logging::say(format_args!(
            "warning: the backup is partial: it lacks any write that was only at {}",
            name_branches(backup.missing())
        ));
    }
    print(format_args!("Restored {} as a new bank.", describe(&backup)))?;
    if needs_new_id {
        let (old, new) = (quote(file), quote(&new_file));
        print(format_args!(
            "{old} has the old bank's id, so the new bank refuses it. Give its branches and \
             customers {new}, which is the same with a new id."
        ))?;
    }
    print_next_steps(if needs_new_id { &new_file } else { file }, &scenario, data_dir)
}

fn print_next_steps(file: &Path, scenario: &Scenario, data_dir: &Path) -> Result<(), Exit> {
    print("Stop the old bank for good. Then start each branch, with your usual flags:")?;
    scenario.branches.keys().try_for_each(|id| {
        let directory = quote(&Store::directory(data_dir, *id));
        print(format_args!("  branch {} --id {id} --data-dir {directory}", quote(file)))
    })
}

fn describe(backup: &Backup) -> String {
    let accounts = backup.ledger.balances_without(Default::default(), |_| false).count();
    format!(
        "{} after {}, from {}",
        count(accounts as u64, "account"),
        count(backup.contents.applied.count(), "write"),
        name_branches(backup.sources.iter().copied())
    )
}
