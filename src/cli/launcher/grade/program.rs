//! Grades a program: on seeded inputs that it cannot have seen, and on the given one.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use crate::bank::{count, exact_duration, parse_duration};
use crate::causal::Guarantees;
use crate::cli::{Exit, block_on, check_outputs, interruption, print, quote, write_file};
use crate::grade::run::{CommandLine, Commands, Exam, Sitting, Trouble, fill_in};
use crate::grade::{Mark, Marksheet, Output, Score, Syllabus};
use crate::scenario::{Dialect, Rules, Scenario};

const HEADING: &str = "Grading a program";
/// How long an interrupted grader waits for the program to be gone, before it tidies up.
const LAST_MOMENT: Duration = Duration::from_secs(5);

#[derive(Args)]
#[group(skip)]
pub(super) struct Options {
    /// Run this command, with your rights, and grade its result and its gRPC calls. {input} stands for the input's path
    #[arg(long, value_name = "COMMAND", value_parser = CommandLine::parse, help_heading = HEADING)]
    pub run: Option<CommandLine>,
    /// Start this command first, and stop it when the other has ended
    #[arg(long, value_name = "COMMAND", value_parser = CommandLine::parse, requires = "run", help_heading = HEADING)]
    server: Option<CommandLine>,
    /// The program writes its result to this file. {name} stands for the input's name. Repeat it for three files of clocks
    #[arg(long, value_name = "FILE", requires = "run", help_heading = HEADING)]
    result: Vec<PathBuf>,
    /// How long the program may take for one input [default: 60s, and more for a large input]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "run", help_heading = HEADING)]
    timeout: Option<Duration>,
    /// The seed of the further inputs [default: a new one each time]
    #[arg(long, value_name = "N", requires = "run", help_heading = HEADING)]
    seed: Option<u64>,
}

/// A program, and the inputs that it is to be graded on.
pub(super) struct Plan<'a> {
    pub syllabus: Syllabus,
    /// An absolute path cannot pass for a flag, and holds if the program changes its directory.
    pub input: PathBuf,
    pub seed: u64,
    commands: Commands<'a>,
    timeout: Option<Duration>,
}

impl From<Trouble> for Exit {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Usage(why) => Self::Usage(why),
            Trouble::System(error) => error.into(),
        }
    }
}

impl Options {
    /// Refuses what would lose a file. The program may itself make a result's directory.
    pub fn check_files(&self, input: &Path, outputs: &[Option<&Path>]) -> Result<(), Exit> {
        if self.run.is_some() && input.exists() && !input.is_file() {
            let why = "the input must be a regular file, because the program reads it too";
            return Err(Exit::Usage(why.into()));
        }
        let has_directory = |file: &&Path| {
            std::path::absolute(file).is_ok_and(|file| file.parent().is_some_and(Path::exists))
        };
        let results: Vec<_> = self.result.iter().map(|path| fill_in(path, input)).collect();
        let results = results.iter().map(PathBuf::as_path).filter(has_directory).map(Some);
        check_outputs(&[Some(input)], &Vec::from_iter(results.chain(outputs.iter().copied())))
    }

    pub fn plan<'a>(
        &'a self,
        client: &'a CommandLine,
        name: String,
        input: &Path,
        scenario: Scenario,
        rules: Rules,
        chosen: Option<Guarantees>,
    ) -> Result<Plan<'a>, Exit> {
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
        let syllabus = Syllabus::new(name, scenario, &Dialect::read(input)?, rules, chosen, seed);
        if self.result.len() > 1 && !syllabus.is_of_clocks {
            let why = "only Lamport clocks come in several files, and this input does not ask for \
                       them with \"customer-requests\": give --result once";
            return Err(Exit::Usage(why.into()));
        }
        let commands = Commands { client, server: self.server.as_ref(), results: &self.result };
        Ok(Plan {
            syllabus,
            input: std::path::absolute(input)?,
            seed,
            commands,
            timeout: self.timeout,
        })
    }
}

impl Plan<'_> {
    /// The flags that have another grader do the same.
    pub fn flags(&self) -> Vec<OsString> {
        let Commands { client, server, results } = self.commands;
        let mut flags = vec![format!("--run={}", client.line), format!("--seed={}", self.seed)];
        flags.extend(server.map(|server| format!("--server={}", server.line)));
        flags.extend(self.timeout.map(|time| format!("--timeout={}", exact_duration(time))));
        let results =
            results.iter().map(|path| ["--result".as_ref(), path.as_os_str()].join("=".as_ref()));
        flags.into_iter().map(OsString::from).chain(results).collect()
    }

    /// Prints each input's grade as it comes, and then their sum.
    pub fn grade(&self) -> Result<Marksheet, Exit> {
        let interrupted = interruption()?;
        let directory = tempfile::Builder::new().prefix("session-bank-grade-").tempdir()?;
        let sheet = block_on(async {
            let mut exam = Exam::new(&self.syllabus, self.commands, self.timeout);
            let scores = tokio::select! {
                biased;
                () = interrupted => Err(Exit::interrupted()),
                scores = self.sit_all(&mut exam, directory.path()) => scores,
            };
            let _ = tokio::time::timeout(LAST_MOMENT, exam.stop()).await;
            Ok(exam.finish(scores?, self.seed))
        })?;
        print(sheet.summary())?;
        if sheet.mark() == Mark::Wrong {
            print(format_args!(
                "note: it earns {} of {}",
                sheet.points(),
                count(sheet.scores.len() as u64, "point")
            ))?;
        }
        if sheet.scores.iter().any(|score| score.input.is_some()) {
            let _ = directory.keep();
        }
        Ok(sheet)
    }

    async fn sit_all(&self, exam: &mut Exam<'_>, directory: &Path) -> Result<Vec<Score>, Exit> {
        let mut scores = Vec::new();
        for case in &self.syllabus.cases {
            let case = exam.choose(case);
            let path = match case.text {
                Some(_) => directory.join(case.name.replace(' ', "-") + ".json"),
                None => self.input.clone(),
            };
            let Sitting { mut score, result } = exam.sit(case, &path).await?;
            let mut text = score.text.clone();
            if let Some(input) = case.text.as_ref().filter(|_| score.mark != Mark::Right) {
                text += &keep(&path, input, result)?;
                score.input = Some(input.clone());
            } else if case.text.is_some() {
                let _ = std::fs::remove_file(&path);
            }
            print(format_args!("{}: {}", score.name, text.replace('\n', "\n  ")))?;
            scores.push(score);
        }
        Ok(scores)
    }
}

/// Keeps a seeded input that was failed, with its result, and gives a line that says where.
fn keep(path: &Path, input: &str, result: Vec<Output>) -> Result<String, Exit> {
    // The program may have changed the file.
    write_file(path, input)?;
    let mut kept = format!("\nthe input is kept as {}", quote(path));
    let bytes = Vec::from_iter(result.into_iter().map(|output| output.bytes)).join(&b'\n');
    if !bytes.is_empty() {
        let path = path.with_extension("result.txt");
        write_file(&path, bytes)?;
        kept += &format!(", and the result as {}", quote(&path));
    }
    Ok(kept)
}
