//! `launcher grade`: judges someone else's result.

use std::path::PathBuf;

use clap::Args;

use crate::check::{Grade, Mark};
use crate::cli::results::read_result;
use crate::cli::{Exit, print, read_scenario};
use crate::scenario::Rules;

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    input: PathBuf,
    /// The result that a program gave for it
    #[arg(value_name = "RESULT")]
    saved: PathBuf,
    /// Take the customers to have run at once, and not one after another
    #[arg(long)]
    concurrent: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let scenario = read_scenario(&arguments.input)?;
    let rules = Rules { concurrent: arguments.concurrent, ..Rules::default() };
    let grade = Grade::new(&scenario, &rules, read_result(&arguments.saved)?);
    print(&grade)?;
    match grade.mark() {
        Mark::Right => Ok(()),
        Mark::Wrong => Err(Exit::Mismatch),
        Mark::NotJudged => Err(Exit::Failed("the result could not be judged in full".into())),
    }
}
