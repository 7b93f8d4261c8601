//! `launcher certify`: more certificates for a bank that `launcher init` set up.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};

use super::init::{FILE, issue_for, write_new_files};
use crate::bank::{Operation, Text, count};
use crate::cli::shell::quote_text;
use crate::cli::{Exit, logging, print, quote, read_scenario};
use crate::grpc::{Allowance, Scope, issue_private_certificate};
use crate::scenario::decode_text;

/// With the longest names, this many still fit in a TLS handshake.
const MOST_ACCOUNTS: usize = 100;
/// The old authority and the new one, for as long as certificates of both are in use.
const BOTH: &str = "both.pem";

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub(super) struct Arguments {
    /// The directory that `launcher init` wrote
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Make a private certificate, which opens only this account. Repeat it for more accounts
    #[arg(long = "account", value_name = "NAME", group = "what")]
    accounts: Vec<Text>,
    /// The holder may spend, but not deposit, and so cannot make money. Without --account, from any account
    #[arg(long, group = "what")]
    no_deposits: bool,
    /// The holder may only read. Without --account, every account, and it may take backups
    #[arg(long, group = "what", conflicts_with = "no_deposits")]
    read_only: bool,
    /// Make a new authority and new certificates, to replace those of a running bank
    #[arg(long, group = "what", conflicts_with_all = ["accounts", "no_deposits", "read_only"])]
    renew: bool,
    /// The directory to write to, which then works as --tls OUT
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { directory, accounts, output, .. } = arguments;
    if arguments.renew {
        return renew(directory, output);
    }
    let allowance = match arguments {
        Arguments { read_only: true, .. } => Allowance::Read,
        Arguments { no_deposits: true, .. } => Allowance::Spend,
        _ => Allowance::Deposit,
    };
    certify(directory, &accounts.iter().cloned().collect(), allowance, output)
}

/// With no accounts, the certificate opens them all.
fn certify(
    directory: &Path,
    accounts: &BTreeSet<Text>,
    allowance: Allowance,
    output: &Path,
) -> Result<(), Exit> {
    if accounts.len() > MOST_ACCOUNTS {
        return Err(Exit::Usage(format!("a certificate opens at most {MOST_ACCOUNTS} accounts")));
    }
    for account in accounts {
        Operation::Query { account: account.clone() }.validate().map_err(Exit::Usage)?;
    }
    let (authorities, key) = (read(directory, "ca.pem")?, read(directory, "ca.key")?);
    let scope = Scope { accounts: (!accounts.is_empty()).then(|| accounts.clone()), allowance };
    let mut files = issue_private_certificate(&authorities, &key, &scope)
        .map_err(|why| Exit::Usage(format!("{}: {why}", directory.display())))?;
    files.push((FILE.into(), read(directory, FILE)?));
    write_new_files(output, &files)?;

    let (file, tls) = (quote(&output.join(FILE)), quote(output));
    let (opened, command) = match accounts.first() {
        Some(first) => (
            count(accounts.len() as u64, "account"),
            format!("query --account={}", quote_text(first)),
        ),
        None => ("every account".into(), "accounts".into()),
    };
    let may = match allowance {
        Allowance::Read => "only reads",
        Allowance::Spend => "may transfer to any, but not deposit",
        Allowance::Deposit => "may pay into any",
    };
    if allowance == Allowance::Deposit {
        logging::say(
            "note: its holder can deposit any amount, and so make money. --no-deposits prevents that",
        );
    }
    print(format_args!(
        "Wrote {tls}, which opens {opened} and {may}. Its holder can now run:\n  \
         customer {file} {command} --tls {tls}"
    ))
}

fn renew(directory: &Path, output: &Path) -> Result<(), Exit> {
    let (old, bank) = (read(directory, "ca.pem")?, read(directory, FILE)?);
    let mut files = issue_for(&read_scenario(&directory.join(FILE))?)?;
    let new = files.iter().find(|(name, _)| name == "ca.pem").map_or("", |(_, text)| text);
    files.push((BOTH.into(), format!("{}\n{new}", old.trim_end())));
    files.push((FILE.into(), bank));
    write_new_files(output, &files)?;

    let (both, new) = (quote(&output.join(BOTH)), quote(&output.join("ca.pem")));
    print(format_args!(
        "Wrote {}. Change the files in each host's --tls directory in three rounds. In each round,\n\
         wait until every branch has logged that it uses them, and restart the customers.\n  \
         1. Copy {both} over ca.pem.\n  \
         2. Replace the host's own .pem and .key. Make private certificates again, from the new directory.\n  \
         3. Copy {new} over ca.pem. From then on the old certificates open nothing.",
        quote(output)
    ))
}

fn read(directory: &Path, name: &str) -> Result<String, Exit> {
    let path = directory.join(name);
    let bytes = std::fs::read(&path).map_err(|error| {
        Exit::Usage(format!(
            "cannot read {}: {error}; give the directory that `launcher init` wrote",
            path.display()
        ))
    })?;
    Ok(decode_text(&path.to_string_lossy(), bytes)?)
}
