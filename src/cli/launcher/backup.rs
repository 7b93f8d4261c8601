//! `launcher backup` and `launcher restore`.

use std::fmt::Display;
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
use crate::grpc::{Client, Holder, Unwritten, Written, entropy, new_life};
use crate::scenario::{FileSettings, Scenario};
use crate::store::Store;
use crate::store::backup::{self, BackupError, Draft, Reader};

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
    #[arg(required_unless_present = "check")]
    file: Option<PathBuf>,
    /// Where to make DIR/branch-N for each branch of the file
    #[arg(long, value_name = "DIR", required_unless_present = "check")]
    data_dir: Option<PathBuf>,
    /// Only read the backup, and exit with 1 if it is damaged, partial or overdrawn
    #[arg(long, conflicts_with_all = ["file", "data_dir"])]
    check: bool,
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
    let interrupted = interruption()?;
    let output = arguments.output.clone();
    let stream = stream_of(&output)?;
    let is_printed = stream.is_some();
    // A pipe may wait for its reader.
    let draft = unless_interrupted(move || {
        stream.map_or_else(|| Draft::create(&output), |stream| Ok(Draft::to(stream, &output)))
    })??;
    let Written { backup, lacking, partial } = block_on(async {
        tokio::select! {
            written = client.backup(draft) => written.map_err(|error| match error {
                Unwritten::Bank(why) => incomplete(why),
                Unwritten::File(error) => error.into(),
            }),
            () = interrupted => Err(Exit::Failed("interrupted: no backup was written".into())),
        }
    })?;
    note_lack(lacking);
    if is_printed {
        logging::say(format!("Wrote the backup: {}", describe(&backup)))
    } else {
        print(format!("Wrote {}: {}", quote(&arguments.output), describe(&backup)))?
    }
    partial.map_or(Ok(()), |why| Err(incomplete(why)))
}

fn note_lack(writes: u64) {
    if writes > 0 {
        logging::say(format_args!(
            "note: the backup's journal lacks its first {}, which statements will bring forward",
            count(writes, "write")
        ));
    }
}

fn incomplete(why: impl Display) -> Exit {
    logging::say(format_args!("error: {why}"));
    Exit::Mismatch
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
    let read = match arguments.backup.to_str() {
        Some(STANDARD) => Reader::of(io::stdin(), Path::new("standard input")),
        _ => Reader::open(&arguments.backup),
    };
    if let Some((file, data_dir)) = arguments.file.as_ref().zip(arguments.data_dir.as_ref()) {
        let (backup, journal) = read?;
        return found(&backup, journal, file, data_dir);
    }
    match read.and_then(|(backup, journal)| Ok((backup, journal.finish()?))) {
        Ok((backup, lacking)) => check(&backup, lacking),
        Err(error @ BackupError::Unusable(..)) => Err(incomplete(error)),
        Err(error) => Err(error.into()),
    }
}

fn check(backup: &Backup, lacking: u64) -> Result<(), Exit> {
    note_lack(lacking);
    print(format_args!("Read {}", describe(backup)))?;
    backup.check(backup.config.withdrawals).map_err(incomplete)?;
    gap_in(backup).map_or(Ok(()), |gap| Err(incomplete(gap)))
}

fn found(backup: &Backup, mut journal: Reader, file: &Path, data_dir: &Path) -> Result<(), Exit> {
    let mut scenario = read_scenario(file)?;
    let mut rules = scenario.settings.rules();
    // With the old id, the old bank's customers could not tell the two banks apart.
    let has_old_id = rules.bank.is_some() && rules.bank == backup.config.id;
    // The new bank is founded by the branches that the file has now.
    let needs_new_file = has_old_id || scenario.settings.founders().is_some();
    let new_file = data_dir.join(FILE);
    if needs_new_file {
        backup::check_free(&new_file)?;
        rules.bank = Some(BankId(entropy()));
        scenario.settings = FileSettings::of(&rules);
    }
    backup::restore((backup, &mut journal), &rules.config(&scenario), new_life(), data_dir)?;
    note_lack(journal.lacking());
    if needs_new_file {
        write_new_files(data_dir, &[(FILE.into(), scenario.to_json())])?;
    }

    gap_in(backup).iter().for_each(|gap| logging::say(format_args!("warning: {gap}")));
    print(format_args!("Restored {} as a new bank.", describe(backup)))?;
    if needs_new_file {
        let (old, new) = (quote(file), quote(&new_file));
        print(format_args!(
            "{old} is an old bank's file, so the new bank refuses it. Give its branches and \
             customers {new}, which is the same with a new id."
        ))?;
    }
    print_next_steps(if needs_new_file { &new_file } else { file }, &scenario, data_dir)
}

fn gap_in(backup: &Backup) -> Option<String> {
    let missing = Some(backup.missing()).filter(|missing| !missing.is_empty())?;
    Some(format!(
        "the backup is partial: it lacks any write that was only at {}",
        name_branches(missing)
    ))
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
