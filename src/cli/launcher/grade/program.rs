//! Grades a program: on the given input, and then on seeded ones that it cannot have seen.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::process::CommandLine;
use super::result_path::ResultPath;
use super::trial::{Program, STANDARD_OUTPUT, Trial};
use crate::bank::parse_duration;
use crate::cli::{Exit, block_on, check_outputs, interruption, print, quote, write_file};
use crate::grade::{Grade, Mark, Score, seeded_inputs};
use crate::scenario::{Dialect, Format, ResultFile, Rules, Scenario};

const HEADING: &str = "Grading a program";
/// How long an interrupted grader waits for the program to be gone, before it tidies up.
const LAST_MOMENT: Duration = Duration::from_secs(5);

#[derive(Args)]
#[group(skip)]
pub(super) struct Options {
    /// Run this command, with your rights, and grade what it prints. {input} stands for the input's path
    #[arg(long, value_name = "COMMAND", value_parser = CommandLine::parse, help_heading = HEADING)]
    pub run: Option<CommandLine>,
    /// Start this command first, and stop it when the other has ended
    #[arg(long, value_name = "COMMAND", value_parser = CommandLine::parse, requires = "run", help_heading = HEADING)]
    server: Option<CommandLine>,
    /// The program writes its result to this file, and not to standard output
    #[arg(long, value_name = "FILE", requires = "run", help_heading = HEADING)]
    result: Option<PathBuf>,
    /// How long the program may take for one input
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "60s", requires = "run", help_heading = HEADING)]
    timeout: Duration,
    /// The seed of the further inputs [default: a new one each time]
    #[arg(long, value_name = "N", requires = "run", help_heading = HEADING)]
    seed: Option<u64>,
}

/// One input to run the program on.
struct Case {
    name: String,
    path: PathBuf,
    scenario: Scenario,
    /// The file's text, if it is a seeded one.
    text: Option<String>,
}

impl Options {
    /// Refuses what would lose a file. The program may itself make the result's directory.
    pub fn check_files(&self, input: &Path, json: Option<&Path>) -> Result<(), Exit> {
        if self.run.is_some() && input.exists() && !input.is_file() {
            let why = "the input must be a regular file, because the program reads it too";
            return Err(Exit::Usage(why.into()));
        }
        let has_directory = |file: &&Path| {
            std::path::absolute(file).is_ok_and(|file| file.parent().is_some_and(Path::exists))
        };
        check_outputs(&[Some(input)], &[self.result.as_deref().filter(has_directory), json])
    }

    /// Prints and gives a score for each input.
    pub fn grade(
        &self,
        client: &CommandLine,
        input: &Path,
        scenario: Scenario,
        rules: &Rules,
    ) -> Result<Vec<Score>, Exit> {
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
        let interrupted = interruption()?;
        let directory = tempfile::Builder::new().prefix("session-bank-grade-").tempdir()?;
        let notes = self.notes(client, &scenario, rules);
        let cases = cases(input, scenario, seed, directory.path())?;
        let scores = block_on(async {
            let result = self.result.as_deref().map(ResultPath::claim).transpose()?;
            let mut program = Program::new(client, self.server.as_ref(), result, self.timeout);
            let scores = tokio::select! {
                biased;
                () = interrupted => Err(Exit::interrupted()),
                scores = run_all(&mut program, &cases, rules) => scores,
            };
            let _ = tokio::time::timeout(LAST_MOMENT, program.stop()).await;
            scores
        })?;
        let right = scores.iter().filter(|score| score.mark == Mark::Right).count();
        let mark = Score::overall(&scores);
        print(format_args!(
            "{mark}: {right} of {} inputs right, with --seed {seed}",
            scores.len()
        ))?;
        notes.iter().try_for_each(|note| print(format_args!("note: {note}")))?;
        if scores.iter().any(|score| score.input.is_some()) {
            let _ = directory.keep();
        }
        Ok(scores)
    }

    fn notes(&self, client: &CommandLine, scenario: &Scenario, rules: &Rules) -> Vec<&'static str> {
        let mut notes = Vec::new();
        if !client.takes_input() && !self.server.as_ref().is_some_and(CommandLine::takes_input) {
            notes
                .push("the command has no {input}, so the program was not told which file to read");
        }
        if scenario.format == Format::Recv && rules.concurrent {
            notes.push(
                "customers who run at once and never move need not see each other's writes, so \
                 propagation was not checked",
            );
        }
        notes
    }
}

/// The given input, and the seeded ones, which are written to the directory.
fn cases(input: &Path, scenario: Scenario, seed: u64, directory: &Path) -> Result<Vec<Case>, Exit> {
    let dialect = Dialect::read(input)?;
    let seeded = seeded_inputs(&scenario, seed);
    // An absolute path cannot pass for a flag, and holds if the program changes its directory.
    let (name, path) = (input.display().to_string(), std::path::absolute(input)?);
    let mut cases = vec![Case { name, path, scenario, text: None }];
    for (name, scenario) in seeded {
        let (path, text) = (directory.join(format!("{name}.json")), scenario.to_json_in(&dialect));
        cases.push(Case { name: format!("seeded {name}"), path, scenario, text: Some(text) });
    }
    Ok(cases)
}

async fn run_all(
    program: &mut Program<'_>,
    cases: &[Case],
    rules: &Rules,
) -> Result<Vec<Score>, Exit> {
    let (mut scores, mut has_timed_out) = (Vec::new(), false);
    for case in cases {
        let score = if has_timed_out {
            Some(Score::failed(&case.name, "not run, since the program ran out of time before"))
        } else {
            case.text.iter().try_for_each(|text| write_file(&case.path, text.as_str()))?;
            let trial = program.run(&case.path, case.scenario.branches.len()).await?;
            has_timed_out = trial.has_timed_out;
            judge(case, rules, &program.result_name(), trial)?
        };
        if let Some(score) = score {
            print(format_args!("{}: {}", score.name, score.text.replace('\n', "\n  ")))?;
            scores.push(score);
        }
    }
    Ok(scores)
}

/// Scores a run, unless its input has nothing to judge. A seeded input stays only if it was failed.
fn judge(
    case: &Case,
    rules: &Rules,
    result_name: &str,
    trial: Trial,
) -> Result<Option<Score>, Exit> {
    let read = |bytes: &Vec<u8>| ResultFile::parse(result_name, bytes.clone());
    let mut score = match trial.result.as_ref().map(read) {
        Ok(Ok((result, warnings))) => {
            let grade = Grade::new(&case.scenario, rules, result);
            if grade.events == 0 && grade.surplus == 0 {
                return Ok(None);
            }
            let mut score = Score::of(&case.name, &grade);
            if score.mark != Mark::Right {
                score.add_lines(warnings);
            }
            score
        }
        Ok(Err(error)) => {
            let advice = "if the program saves its result in a file, name that with --result";
            let mut score =
                Score::failed(&case.name, format!("the result cannot be read: {error}"));
            score.add_lines((result_name == STANDARD_OUTPUT).then(|| advice.into()));
            score
        }
        Err(why) => Score::failed(&case.name, why),
    };
    if score.mark == Mark::Right {
        let _ = case.text.as_ref().map(|_| fs::remove_file(&case.path));
        return Ok(Some(score));
    }
    // The log of a program that gave a result rarely says more than the grade does.
    if score.points == 0.0 {
        score.add_lines(trial.endings);
    }
    if let Some(text) = &case.text {
        // The program may have changed the file.
        write_file(&case.path, text.as_str())?;
        let mut kept = format!("the input is kept as {}", quote(&case.path));
        if let Ok(result) = trial.result {
            let path = case.path.with_extension("result.txt");
            write_file(&path, result)?;
            kept += &format!(", and the result as {}", quote(&path));
        }
        score.add_lines([kept]);
        score.input = Some(text.clone());
    }
    Ok(Some(score))
}
