//! Printing a run's result, and comparing it with what was expected.

use std::path::{Path, PathBuf};

use clap::Args;

use super::{Exit, logging, print, write_file};
use crate::grade::Expected;
use crate::scenario::{Format, ResultFile, Results, Scenario};

const HEADING: &str = "Result";

#[derive(Args, Clone, Debug)]
pub(super) struct ResultOptions {
    #[command(flatten)]
    pub expectation: Expectation,
    /// Write the result here, and not to standard output
    #[arg(short, long, value_name = "FILE", help_heading = HEADING)]
    pub output: Option<PathBuf>,
    /// The shape of the result [default: follows the input file]
    #[arg(long, help_heading = HEADING)]
    pub format: Option<Format>,
}

#[derive(Args, Clone, Debug)]
pub(super) struct Expectation {
    /// Compare the result with this file, and show the entries that differ
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    pub expect: Option<PathBuf>,
}

pub(super) fn read_result(path: &Path) -> Result<ResultFile, Exit> {
    let (result, warnings) = ResultFile::read(path)?;
    warnings.iter().for_each(logging::say);
    Ok(result)
}

impl Expectation {
    pub fn read(&self) -> Result<Option<Expected>, Exit> {
        Ok(self.expect.as_deref().map(read_result).transpose()?.map(Expected))
    }

    /// Shows the differences, and fails if there are any.
    pub fn report(&self, differences: Option<&[String]>) -> Result<(), Exit> {
        let Some((path, differences)) =
            self.expect.as_ref().zip(differences).filter(|(_, found)| !found.is_empty())
        else {
            return Ok(());
        };
        logging::say(format_args!(
            "The result differs from {}:\n  {}",
            path.display(),
            differences.join("\n  ")
        ));
        Err(Exit::Mismatch)
    }
}

impl ResultOptions {
    /// The result of a run, or why there is none.
    pub fn text(&self, scenario: &Scenario, results: &Results) -> Result<String, Exit> {
        match results.failure(&scenario.visits) {
            Some(lines) => Err(Exit::Failed(lines.join("\n       "))),
            None => {
                Ok(self.format.unwrap_or(scenario.format).result(&scenario.visits, &results.done))
            }
        }
    }

    pub fn deliver(&self, result: &str) -> Result<(), Exit> {
        logging::flush()?;
        match &self.output {
            Some(path) => write_file(path, result),
            None => print(result.trim_end()),
        }
    }
}
