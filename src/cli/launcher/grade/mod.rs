//! `launcher grade`: judges someone else's result, or their program.
//!
//! [`program`] chooses the inputs, and [`trial`] runs a program on one. Each of its commands is a
//! [`process`] under a [`keeper`].

pub(super) mod keeper;
mod process;
mod program;
mod result_path;
mod trial;

use std::path::PathBuf;

use clap::Args;

use crate::cli::results::read_result;
use crate::cli::shell::expand;
use crate::cli::{Exit, check_outputs, print, read_scenario, write_file};
use crate::grade::{Grade, Mark, Score, clocks, gradescope};
use crate::scenario::{ClockFiles, Rules, Scenario};

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    input: PathBuf,
    /// The result that a program gave for it, or its three files of Lamport clocks
    #[arg(value_name = "RESULT", required_unless_present = "run")]
    #[arg(conflicts_with_all = ["run", "server", "result", "timeout", "seed"])]
    saved: Vec<PathBuf>,
    /// Take the customers to have run at once, and not one after another. `=false` overrules the file's settings
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    concurrent: Option<bool>,
    /// Write the grade here, in the form of Gradescope's results.json
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    program: program::Options,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { input, saved, json, program, .. } = arguments;
    let saved = &expand(saved);
    let inputs: Vec<_> = saved.iter().chain([input]).map(|path| Some(path.as_path())).collect();
    check_outputs(&inputs, &[json.as_deref()])?;
    program.check_files(input, json.as_deref())?;
    let scenario = read_scenario(input)?;
    let mut rules = scenario.settings.rules();
    rules.concurrent = arguments.concurrent.unwrap_or(rules.concurrent);
    let scores = match &program.run {
        Some(client) => program.grade(client, input, scenario, &rules),
        None => grade_saved(&scenario, &rules, saved).map(|score| vec![score]),
    };
    match (json, &scores) {
        (Some(json), Ok(scores)) => write_file(json, gradescope(scores))?,
        // What was handed in cannot be read or started, and its author should hear why.
        (Some(json), Err(Exit::Usage(why))) => {
            write_file(json, gradescope(&[Score::failed(&input.display().to_string(), why)]))?;
        }
        _ => {}
    }
    match Score::overall(&scores?) {
        Mark::Right => Ok(()),
        Mark::Wrong => Err(Exit::Mismatch),
        Mark::NotJudged => Err(Exit::Failed("the result could not be judged in full".into())),
    }
}

fn grade_saved(scenario: &Scenario, rules: &Rules, paths: &[PathBuf]) -> Result<Score, Exit> {
    let grade = match paths {
        [result] => Grade::new(scenario, rules, read_result(result)?),
        [a, b, c] if a == b || a == c || b == c => {
            let twice = if b == c { b } else { a }.display();
            return Err(Exit::Usage(format!("{twice} is given twice among the three files")));
        }
        [_, _, _] => clocks::grade(scenario, &ClockFiles::read(paths)?),
        _ => {
            return Err(Exit::Usage(format!(
                "after the input, give one result or three files of Lamport clocks, and not {}",
                paths.len()
            )));
        }
    };
    print(&grade)?;
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    Ok(Score::of(&names.join(", "), &grade))
}
