//! `launcher certify`: more certificates for a bank that `launcher init` set up.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};

use super::init::{FILE, issue_for, write_new_files};
use crate::bank::{Operation, Text, count};
use crate::cli::shell::quote_text;
use crate::cli::{Exit, print, quote, read_scenario};
use crate::grpc::issue_private_certificate;

/// With the longest names, this many still fit in a TLS handshake.
const MOST_ACCOUNTS: usize = 100;
/// The old authority and the new one, for as long as certificates of both are in use.
const BOTH: &str = "both.pem";

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true))]
pub(super) struct Arguments {
    /// The directory that `launcher init` wrote
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Make a private certificate, which opens only this account. Repeat it for more accounts
    #[arg(long = "account", value_name = "NAME", group = "what")]
    accounts: Vec<Text>,
    /// Make a new authority and new certificates, to replace those of a running bank
    #[arg(long, group = "what")]
    renew: bool,
    /// The directory to write to, which then works as --tls OUT
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { directory, accounts, output, .. } = arguments;
    if arguments.renew {
        renew(directory, output)
    } else {
        certify(directory, &accounts.iter().cloned().collect(), output)
    }
}

fn certify(directory: &Path, accounts: &BTreeSet<Text>, output: &Path) -> Result<(), Exit> {
    if accounts.len() > MOST_ACCOUNTS {
        return Err(Exit::Usage(format!("a certificate opens at most {MOST_ACCOUNTS} accounts")));
    }
    for account in accounts {
        Operation::Query { account: account.clone() }.validate().map_err(Exit::Usage)?;
    }
    let (authorities, key) = (read(directory, "ca.pem")?, read(directory, "ca.key")?);
    let mut files = issue_private_certificate(&authorities, &key, accounts)
        .map_err(|why| Exit::Usage(format!("{}: {why}", directory.display())))?;
    files.push((FILE.into(), read(directory, FILE)?));
    write_new_files(output, &files)?;

    let (file, tls) = (quote(&output.join(FILE)), quote(output));
    let first = quote_text(accounts.first().map_or("", Text::as_str));
    print(format_args!(
        "Wrote {tls}, which opens {} and may pay into any. Its holder can now run:\n  \
         customer {file} query --account={first} --tls {tls}",
        count(accounts.len() as u64, "account")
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
         restart the branches one at a time, with the same flags as before, and then the customers.\n  \
         1. Copy {both} over ca.pem.\n  \
         2. Replace the host's own .pem and .key. Make private certificates again, from the new directory.\n  \
         3. Copy {new} over ca.pem. From then on the old certificates open nothing.",
        quote(output)
    ))
}

fn read(directory: &Path, name: &str) -> Result<String, Exit> {
    let path = directory.join(name);
    std::fs::read_to_string(&path).map_err(|error| {
        Exit::Usage(format!(
            "cannot read {}: {error}; give the directory that `launcher init` wrote",
            path.display()
        ))
    })
}
