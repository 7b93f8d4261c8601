//! `launcher init`: the files for a bank on several hosts.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};

use crate::bank::{BankId, BranchId, Money, OnBehind, limits, parse_amount};
use crate::cli::{Exit, print, quote};
use crate::grpc::{entropy, issue_certificates};
use crate::scenario::{BASE_PORT, FileSettings, Format, Rules, Scenario};

pub(super) const FILE: &str = "bank.json";

#[derive(Args)]
pub(super) struct Arguments {
    /// The directory to write to
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// A branch's host:port. Give one for each branch
    #[arg(long = "address", value_name = "HOST:PORT", value_delimiter = ',')]
    addresses: Vec<String>,
    /// Without addresses: how many branches there are, on this machine
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "addresses", value_parser = value_parser!(u16).range(1..=limits::BRANCHES as i64))]
    branches: u16,
    /// The opening balance of the shared account
    #[arg(long, value_name = "MONEY", default_value = "0", value_parser = parse_amount, allow_negative_numbers = true)]
    balance: Money,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let directory = &arguments.directory;
    let local = (1..=arguments.branches).map(|id| format!("127.0.0.1:{}", BASE_PORT + id));
    let addresses =
        if arguments.addresses.is_empty() { local.collect() } else { arguments.addresses.clone() };
    let branches: BTreeMap<_, _> =
        (1..).map(BranchId).zip(addresses.into_iter().map(Some)).collect();
    let rules = Rules {
        bank: Some(BankId(entropy())),
        // Of two branches, each would have to be up for the other to take a write.
        copies: if branches.len() >= 3 { 2 } else { 1 },
        delay: Duration::ZERO,
        on_behind: OnBehind::Pull,
        ..Rules::default()
    };
    let draft = Scenario {
        branches,
        opening: arguments.balance,
        visits: Vec::new(),
        faults: Vec::new(),
        settings: FileSettings::of(&rules),
        format: Format::Recv,
    };
    // Reading the file back applies the one set of rules for addresses.
    let (scenario, _) = Scenario::parse(FILE, draft.to_json().as_bytes()).map_err(|error| {
        Exit::Usage(format!("--address would make a file that is not valid: {error}"))
    })?;
    let mut files = issue_for(&scenario)?;
    files.push((FILE.into(), scenario.to_json()));

    write_new_files(directory, &files)?;

    let (file, tls) = (quote(&directory.join(FILE)), quote(directory));
    print(format_args!("Wrote {file} and the certificates. Start each branch on its host:"))?;
    for id in scenario.branches.keys() {
        let data = quote(&crate::store::Store::directory(&directory.join("data"), *id));
        print(format_args!("  branch {file} --id {id} --tls {tls} --data-dir {data}"))?;
    }
    print(format_args!(
        "Then:\n  launcher status {file} --tls {tls}\n  customer {file} deposit 100 --tls {tls}\n\
         Every host needs {FILE} and ca.pem, and only its own .pem and .key. No host needs ca.key."
    ))
}

/// A new authority, and certificates for the bank's branches and customers.
pub(super) fn issue_for(scenario: &Scenario) -> Result<Vec<(String, String)>, Exit> {
    let address =
        |(id, given): (&BranchId, &Option<String>)| (*id, given.clone().unwrap_or_default());
    issue_certificates(&scenario.branches.iter().map(address).collect())
        .map_err(|error| Exit::Failed(format!("cannot make the certificates: {error}")))
}

/// Writes the files, by name and contents, unless one of them exists.
pub(super) fn write_new_files(directory: &Path, files: &[(String, String)]) -> Result<(), Exit> {
    if let Some(path) = files
        .iter()
        .map(|(name, _)| directory.join(name))
        .find(|path| path.symlink_metadata().is_ok())
    {
        return Err(Exit::Usage(format!(
            "{} exists, and a bank's files are never replaced: choose another directory",
            path.display()
        )));
    }
    let cannot =
        |path: &Path, error| Exit::Usage(format!("cannot write {}: {error}", path.display()));
    fs::create_dir_all(directory).map_err(|error| cannot(directory, error))?;
    let mut made = Vec::new();
    let written = files.iter().try_for_each(|(name, contents)| {
        let path = directory.join(name);
        let mut file = create(&path, name.ends_with(".key")).map_err(|it| cannot(&path, it))?;
        made.push(path.clone());
        file.write_all(contents.as_bytes()).map_err(|error| cannot(&path, error))
    });
    // Some of the files would be of no use, and would stand in the way of the next try.
    if written.is_err() {
        made.iter().for_each(|path| drop(fs::remove_file(path)));
    }
    written
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn create(path: &Path, is_secret: bool) -> std::io::Result<fs::File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, if is_secret { 0o600 } else { 0o644 });
    options.write(true).create_new(true).open(path)
}
