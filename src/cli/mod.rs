//! The three programs: their arguments, their start-up, and how they end.

pub(crate) mod branch;
pub(crate) mod customer;
pub(crate) mod launcher;
mod logging;
mod options;
mod progress;
mod results;

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

use crate::bench::BenchError;
use crate::check::Verdict;
use crate::grpc::{StartError, TlsError};
use crate::history::HistoryError;
use crate::scenario::{InputError, Scenario};
use crate::store::{Cause, StoreError};

const EXIT_CODES: &str = "Exit codes: 0 fine, 1 a comparison or check failed, 2 bad input or usage, 3 the run failed or could not be judged.";

/// How a program ends, if not well.
#[derive(Debug, Serialize, Deserialize)]
enum Exit {
    /// A comparison or a check failed, and has said so.
    Mismatch,
    /// A check found nothing that it could judge, and has said so.
    Unjudged,
    Usage(String),
    Failed(String),
}

impl Exit {
    /// Passes only a verdict that has judged something, and found nothing wrong.
    fn unless_passed(verdict: &Verdict) -> Result<(), Self> {
        if verdict.is_unjudged() {
            Err(Self::Unjudged)
        } else if verdict.is_clean() {
            Ok(())
        } else {
            Err(Self::Mismatch)
        }
    }
}

impl From<InputError> for Exit {
    fn from(error: InputError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<HistoryError> for Exit {
    fn from(error: HistoryError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<TlsError> for Exit {
    fn from(error: TlsError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<StoreError> for Exit {
    fn from(error: StoreError) -> Self {
        match error.cause {
            Cause::Write(_) => Self::Failed(error.to_string()),
            _ => Self::Usage(error.to_string()),
        }
    }
}

impl From<StartError> for Exit {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Store(error) => error.into(),
            StartError::Tls(_) => Self::Usage(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<BenchError> for Exit {
    fn from(error: BenchError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<std::io::Error> for Exit {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Reads the arguments. A variable that is set but empty, as templates leave them, counts as unset.
fn parse<T: clap::FromArgMatches>(command: clap::Command) -> Result<T, clap::Error> {
    fn without_empty_variables(command: clap::Command) -> clap::Command {
        command.mut_subcommands(without_empty_variables).mut_args(|argument| {
            let value = argument.get_env().and_then(std::env::var_os);
            if value.is_some_and(|value| value.is_empty()) { argument.env(None) } else { argument }
        })
    }
    T::from_arg_matches(&without_empty_variables(command).try_get_matches()?)
}

/// Runs a program, and ends it with its message and exit code.
fn conclude(program: impl FnOnce() -> Result<(), Exit>) -> ExitCode {
    // A panic in one task must not leave a branch that listens and does nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(3);
    }));
    let (code, message) = match program() {
        Ok(()) => (0, None),
        Err(Exit::Mismatch) => (1, None),
        Err(Exit::Unjudged) => (3, None),
        Err(Exit::Usage(message)) => (2, Some(message)),
        Err(Exit::Failed(message)) => (3, Some(message)),
    };
    message.iter().for_each(|message| logging::say(format_args!("error: {message}")));
    logging::flush();
    ExitCode::from(code)
}

/// Runs a program's async part on this thread. One thread is the fastest for a branch, whose steps
/// take turns anyway, and it keeps a hundred of them on one machine small.
fn block_on<T>(work: impl Future<Output = Result<T, Exit>>) -> Result<T, Exit> {
    // A large bank needs a few files per branch, and the usual soft limit is 1,024.
    let _ = rlimit::increase_nofile_limit(16_384);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Catches Ctrl-C and SIGTERM from now on. The future ends when one comes.
fn interruption() -> Result<impl Future<Output = ()>, Exit> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // Uncaught, SIGXFSZ would kill the process at a file size limit before it could say so.
        drop(signal(SignalKind::from_raw(25))?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

fn read_scenario(path: &Path) -> Result<Scenario, Exit> {
    let (scenario, warnings) = Scenario::read(path)?;
    warnings.iter().for_each(logging::say);
    Ok(scenario)
}

/// Prints a line on standard output. A reader that has gone away is no error.
fn print(text: impl Display) -> Result<(), Exit> {
    match writeln!(std::io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Exit::Failed(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

fn write_file(path: &Path, contents: &str) -> Result<(), Exit> {
    std::fs::write(path, contents)
        .map_err(|error| Exit::Failed(format!("cannot write {}: {error}", path.display())))
}

/// Refuses, before anything runs, an output that has no directory or would overwrite another file
/// of the run.
fn check_outputs(inputs: &[Option<&Path>], outputs: &[Option<&Path>]) -> Result<(), Exit> {
    let mut taken: Vec<_> =
        inputs.iter().flatten().filter_map(|path| path.canonicalize().ok()).collect();
    for path in outputs.iter().flatten() {
        let refuse =
            |why: &str| Err(Exit::Usage(format!("cannot write {}: {why}", path.display())));
        if path.is_dir() {
            return refuse("it is a directory");
        } else if path.exists() && !path.is_file() {
            continue;
        }
        let fresh = || {
            Some(
                std::path::absolute(path)
                    .ok()?
                    .parent()?
                    .canonicalize()
                    .ok()?
                    .join(path.file_name()?),
            )
        };
        match path.canonicalize().ok().or_else(fresh) {
            None => return refuse("its directory does not exist"),
            Some(resolved) if taken.contains(&resolved) => {
                return refuse("the run uses that file for something else");
            }
            Some(resolved) => taken.push(resolved),
        }
    }
    Ok(())
}

/// A word as a POSIX shell needs it, for commands that are printed to be pasted.
fn quote(path: &Path) -> String {
    let word = path.to_string_lossy();
    let is_plain =
        word.chars().all(|letter| letter.is_alphanumeric() || "/._-+:@,".contains(letter));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
