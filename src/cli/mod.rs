//! The three programs: their arguments, their start-up, and how they end.

pub(crate) mod branch;
mod csv;
pub(crate) mod customer;
pub(crate) mod launcher;
mod log_file;
mod logging;
mod options;
mod outputs;
mod ports;
mod progress;
mod results;
mod shell;
mod signals;

use std::path::Path;
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

use self::outputs::{check_outputs, print, write_file};
use self::shell::quote;
use self::signals::interruption;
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
    fn interrupted() -> Self {
        Self::Failed("interrupted".into())
    }

    /// Adds to the message, if there is one.
    fn adding(self, more: impl std::fmt::Display) -> Self {
        match self {
            Self::Usage(message) => Self::Usage(format!("{message}. {more}")),
            Self::Failed(message) => Self::Failed(format!("{message}. {more}")),
            silent => silent,
        }
    }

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
            Cause::Write(_) | Cause::Stopped(_) => Self::Failed(error.to_string()),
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

/// Ends a program whose arguments were wrong, or asked for the help or the version.
fn answer_arguments(answer: &clap::Error) -> ExitCode {
    match answer.print() {
        Err(error) if !answer.use_stderr() && error.kind() != std::io::ErrorKind::BrokenPipe => {
            conclude(|| Err(outputs::cannot_print(error)))
        }
        _ => ExitCode::from(if answer.use_stderr() { 2 } else { 0 }),
    }
}

/// Runs a program, and ends it with its message and exit code.
fn conclude(program: impl FnOnce() -> Result<(), Exit>) -> ExitCode {
    // A panic in one task must not leave a branch that listens and does nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(3);
    }));
    let (code, message) =
        match signals::prepare().and_then(|()| program()).and_then(|()| logging::finish()) {
            Ok(()) => (0, None),
            Err(Exit::Mismatch) => (1, None),
            Err(Exit::Unjudged) => (3, None),
            Err(Exit::Usage(message)) => (2, Some(message)),
            Err(Exit::Failed(message)) => (3, Some(message)),
        };
    message.iter().for_each(|message| logging::say(format_args!("error: {message}")));
    if code != 0 {
        let _ = logging::flush();
    }
    ExitCode::from(code)
}

/// Ends a program that was interrupted, and is stuck. Its files are as safe as after a crash.
fn abandon() -> ! {
    logging::say("error: interrupted: what was under way may or may not have been done");
    std::process::exit(3)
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

fn read_scenario(path: &Path) -> Result<Scenario, Exit> {
    let (scenario, warnings) = Scenario::read(path)?;
    warnings.iter().for_each(logging::say);
    Ok(scenario)
}
