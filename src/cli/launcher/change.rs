//! `launcher add` and `launcher retire`.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::api::{Error, Operator};
use crate::bank::{BranchId, name_branches};
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, logging, print, quote};
use crate::store::Store;

#[derive(Args)]
pub(super) struct AddArguments {
    /// The bank's input file, which gains the branch
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    /// Where the new branch will listen
    #[arg(long, value_name = "HOST:PORT")]
    address: String,
    #[command(flatten)]
    network: Network,
}

#[derive(Args)]
pub(super) struct RetireArguments {
    /// The bank's input file, which loses the branch
    file: PathBuf,
    /// The branch. If several are dead, name them all
    #[arg(value_name = "ID", required = true)]
    branches: Vec<u32>,
    /// Go on although a peer still reaches it, or half of the bank does not answer. If the silent
    /// branches are only cut off, money can then be paid out twice
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    network: Network,
}

pub(super) fn add(AddArguments { file, address, network }: &AddArguments) -> Result<(), Exit> {
    let id = block_on(async { operator(file, network).add(address).await.map_err(exit) })?;
    let data = quote(&Store::directory(&file.with_file_name("data"), id));
    let file = quote(file);
    let certificate = network
        .security
        .tls
        .as_ref()
        .map(|_| format!(", ca.pem, branch-{id}.pem and branch-{id}.key"));
    print(format_args!(
        "Added branch {id}. Its host needs {file}{}. Start it there now:\n  \
         branch {file} --id {id}{} --data-dir {data}\n\
         The other branches need no restart. Give the new file to them and to the customers.",
        certificate.unwrap_or_default(),
        network.flags()
    ))
}

pub(super) fn retire(arguments: &RetireArguments) -> Result<(), Exit> {
    let RetireArguments { file, network, force, .. } = arguments;
    let branches: Vec<_> = arguments.branches.iter().copied().map(BranchId).collect();
    let operator = operator(file, network).on_progress(|line| logging::say(line));
    let operator = if *force { operator.force() } else { operator };
    block_on(async { operator.retire(&branches).await.map_err(exit) })?;
    print(format_args!(
        "Retired {}. Give the new {} to the other hosts and to the customers.",
        name_branches(branches),
        quote(file)
    ))
}

fn operator(file: &Path, network: &Network) -> Operator {
    let mut operator = network.security.tls.iter().fold(Operator::new(file), Operator::tls);
    operator.base_port = network.base_port;
    operator
}

fn exit(error: Error) -> Exit {
    match error {
        Error::Invalid { .. } => Exit::Usage(error.to_string()),
        _ => Exit::Failed(error.to_string()),
    }
}
