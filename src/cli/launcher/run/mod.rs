//! `launcher FILE`: a whole run, with [`processes`] or as a [`simulation`].

mod processes;
mod simulation;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::review::{Pictures, Review};
use crate::bank::{Time, Timed};
use crate::causal::Guarantees;
use crate::check::Verdict;
use crate::cli::logging::{self, LogOptions};
use crate::cli::options::{BranchRules, CustomerRules, DEPLOYMENT, Retention, Security, TIMING};
use crate::cli::outputs::{is_special, standard_stream};
use crate::cli::results::ResultOptions;
use crate::cli::{Exit, read_scenario, write_file};
use crate::scenario::{Results, Rules, Scenario};
use crate::sim::Flaw;

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// Run in one process on a virtual clock: at once, and the same every time
    #[arg(long)]
    simulate: bool,
    /// Judge the run by all four guarantees, as `launcher check` does
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    pictures: Pictures,
    /// The seed for the faults that depend on chance [default: 0]
    #[arg(long, value_name = "N", help_heading = TIMING)]
    seed: Option<u64>,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    branches: BranchRules,
    #[command(flatten)]
    customers: CustomerRules,
    #[command(flatten)]
    logging: LogOptions,
    /// Keep the branches' state under this directory, and go on from what it holds
    #[arg(long, value_name = "DIR", help_heading = DEPLOYMENT)]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    security: Security,
}

/// What is to be run, by either driver.
struct Run<'a> {
    arguments: &'a Arguments,
    scenario: &'a Scenario,
    rules: &'a Rules,
}

/// How a run ended.
struct Ending {
    results: Results,
    at: Time,
    /// Only a virtual run can be audited for progress.
    stall: Option<Flaw>,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { results: output, logging: log, pictures, .. } = arguments;
    let file = arguments.file.as_deref().expect("clap requires the file");
    let scenario = read_scenario(file)?;
    let expected = output.expectation.read()?;
    prepare_outputs(arguments, file)?;
    let mut rules = scenario.settings.rules();
    rules.seed = arguments.seed.unwrap_or(rules.seed);
    arguments.branches.apply(&mut rules);
    arguments.retention.apply(&mut rules);
    arguments.customers.apply(&mut rules);
    rules.config(&scenario).check_copies(rules.copies).map_err(Exit::Usage)?;

    let mut recorder = log.start(Duration::MAX)?;
    let mut review =
        (arguments.check || pictures.are_wanted()).then(|| Review::new(Guarantees::ALL, pictures));
    let run = Run { arguments, scenario: &scenario, rules: &rules };
    let driver = if arguments.simulate { simulation::run } else { processes::run };
    let ending = driver(&run, &mut recorder, review.as_mut())?;

    // A run in which a customer gave up has no result, but is still judged and drawn.
    let result = output.text(&scenario, &ending.results);
    let mut differences = None;
    if let Ok(result) = &result {
        output.deliver(result)?;
        differences = expected
            .map(|expected| expected.differences(&scenario, &ending.results.done, output.format));
    }
    if log.history.is_some() || pictures.are_wanted() {
        let format = output.format.unwrap_or(scenario.format);
        let event = Timed { at: ending.at, event: ending.results.ending(&scenario.visits, format) };
        recorder.record(std::slice::from_ref(&event))?;
        review.iter_mut().for_each(|review| review.record(&event));
    }
    let compared = output.expectation.report(differences.as_deref());
    let mut checked = Ok(());
    if let Some(mut review) = review {
        ending.stall.iter().for_each(|flaw| review.picture.note_flaw(flaw.to_string()));
        let verdict = review.finish(file, differences.as_deref())?;
        if arguments.check {
            checked = report_check(&verdict, ending.stall.as_ref());
        }
    }
    result.and(checked).and(compared)
}

/// Refuses outputs that cannot be written, and empties those that the processes append to.
fn prepare_outputs(arguments: &Arguments, file: &Path) -> Result<(), Exit> {
    let Arguments { results: output, logging: log, pictures, .. } = arguments;
    let history = log.history.as_deref();
    let outputs = [output.output.as_deref(), log.file(), history];
    pictures.prepare(&[Some(file), output.expectation.expect.as_deref()], &outputs)?;
    let is_stream = |path| is_special(path) || standard_stream(path).is_some();
    if !arguments.simulate && history.is_some_and(is_stream) {
        return Err(Exit::Usage(
            "the history must be a regular file of its own, because several processes append to it"
                .into(),
        ));
    }
    for path in [log.file(), history].into_iter().flatten().filter(|path| path.is_file()) {
        write_file(path, "")?;
    }
    Ok(())
}

/// Says what `--check` found, and fails if that is anything.
fn report_check(verdict: &Verdict, stall: Option<&Flaw>) -> Result<(), Exit> {
    logging::say(verdict);
    if let Some(flaw) = stall {
        logging::say(format_args!("failed: {flaw}"));
    }
    if stall.is_some() { Err(Exit::Mismatch) } else { Exit::unless_passed(verdict) }
}
