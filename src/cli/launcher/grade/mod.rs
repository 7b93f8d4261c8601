//! `launcher grade`: judges someone else's result, or their program.
//!
//! [`program`] chooses the inputs, and [`trial`] runs a program on one. Each of its commands is a
//! [`process`] under a [`keeper`]. [`score`] turns a grade into points.

pub(super) mod keeper;
mod process;
mod program;
mod result_path;
mod score;
mod trial;

use std::path::{Path, PathBuf};

use clap::Args;

use self::score::{Score, gradescope};
use crate::check::{Grade, Mark};
use crate::cli::results::read_result;
use crate::cli::{Exit, check_outputs, print, read_scenario, write_file};
use crate::scenario::{Rules, Scenario};

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    input: PathBuf,
    /// The result that a program gave for it
    #[arg(value_name = "RESULT", required_unless_present = "run")]
    #[arg(conflicts_with_all = ["run", "server", "result", "timeout", "seed"])]
    saved: Option<PathBuf>,
    /// Take the customers to have run at once, and not one after another
    #[arg(long)]
    concurrent: bool,
    /// Write the grade here, in the form of Gradescope's results.json
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    program: program::Options,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { input, saved, json, program, .. } = arguments;
    check_outputs(&[Some(input), saved.as_deref()], &[json.as_deref()])?;
    program.check_files(input, json.as_deref())?;
    let scenario = read_scenario(input)?;
    let mut rules = scenario.settings.rules();
    rules.concurrent |= arguments.concurrent;
    let scores = match (&program.run, saved) {
        (Some(client), _) => program.grade(client, input, scenario, &rules),
        (None, Some(saved)) => grade_result(&scenario, &rules, saved).map(|score| vec![score]),
        (None, None) => unreachable!("clap requires a result or a program"),
    };
    match (json, &scores) {
        (Some(json), Ok(scores)) => write_file(json, &gradescope(scores))?,
        // What was handed in cannot be read or started, and its author should hear why.
        (Some(json), Err(Exit::Usage(why))) => {
            write_file(json, &gradescope(&[Score::failed(&input.display().to_string(), why)]))?;
        }
        _ => {}
    }
    match Score::overall(&scores?) {
        Mark::Right => Ok(()),
        Mark::Wrong => Err(Exit::Mismatch),
        Mark::NotJudged => Err(Exit::Failed("the result could not be judged in full".into())),
    }
}

fn grade_result(scenario: &Scenario, rules: &Rules, path: &Path) -> Result<Score, Exit> {
    let grade = Grade::new(scenario, rules, read_result(path)?);
    print(&grade)?;
    Ok(Score::of(&path.display().to_string(), &grade))
}
