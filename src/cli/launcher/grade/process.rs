//! Someone's command: its words, and the running of it with bounded output.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::keeper;
use crate::bank::Escaped;

const PLACEHOLDER: &str = "{input}";
/// The most bytes in a result.
pub(super) const RESULT_BYTES: usize = 64 << 20;
/// How much is kept of the end of a log.
const LOG_BYTES: usize = 2_000;
const LOG_LINES: usize = 8;
/// How long a keeper, and then its output, may take to end.
const LAST_MOMENT: Duration = Duration::from_secs(10);

/// A command, split into words as a shell would. No shell runs it.
#[derive(Clone, Debug)]
pub(super) struct CommandLine(Vec<String>);

impl CommandLine {
    pub fn parse(line: &str) -> Result<Self, String> {
        // On Windows a backslash is part of a path, and escapes nothing.
        let line = if cfg!(windows) { line.replace('\\', r"\\") } else { line.into() };
        let words = shlex::split(&line).ok_or("a quote is never closed")?;
        let is_operator = |word: &&String| {
            ["&&", "||", "|", "&", ";", "<", ">", ">>", "2>", "2>&1"].contains(&word.as_str())
        };
        if let Some(operator) = words.iter().find(is_operator) {
            let script = if cfg!(windows) {
                "a .bat file".into()
            } else {
                format!("a script, or write sh -c 'COMMAND \"$1\"' sh {PLACEHOLDER}")
            };
            return Err(format!(
                "no shell runs the command, so {operator} would be an argument: put the command in \
                 {script}"
            ));
        }
        if words.is_empty() { Err("the command is empty".into()) } else { Ok(Self(words)) }
    }

    pub fn takes_input(&self) -> bool {
        self.0.iter().any(|word| word.contains(PLACEHOLDER))
    }

    /// The words, with the path put in after the splitting, so that it stays one argument.
    fn words(&self, input: &Path) -> Vec<OsString> {
        let fill_in = |word: &String| {
            let parts: Vec<OsString> = word.split(PLACEHOLDER).map(OsString::from).collect();
            parts.join(input.as_os_str())
        };
        self.0.iter().map(fill_in).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// It may go into the background.
    Server,
    /// Its standard output is the result.
    PrintsResult,
    WritesResult,
}

/// A running command. Dropping it ends it too, but does not wait for that.
pub(super) struct Process {
    keeper: Child,
    role: Role,
    output: JoinHandle<Vec<u8>>,
    errors: JoinHandle<Vec<u8>>,
}

/// What a command left.
pub(super) struct Ended {
    /// 0 if it was stopped.
    pub code: Option<i32>,
    /// The result, if it prints one, cut off just past [`RESULT_BYTES`].
    pub result: Vec<u8>,
    /// The last lines of all else that it printed, safe for a terminal.
    pub log: Vec<String>,
}

impl Process {
    pub fn start(line: &CommandLine, input: &Path, role: Role) -> std::io::Result<Self> {
        let mut command = Command::from(keeper::command(&line.words(input), role == Role::Server)?);
        let mut keeper =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let output = keeper.stdout.take().expect("the output is piped");
        let errors = keeper.stderr.take().expect("the errors are piped");
        let output = match role {
            Role::PrintsResult => tokio::spawn(read_result(output)),
            _ => tokio::spawn(read_log(output)),
        };
        Ok(Self { keeper, role, output, errors: tokio::spawn(read_log(errors)) })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.keeper.try_wait(), Ok(None))
    }

    /// The keeper holds the output open, so the reading ends early only at the limit.
    pub fn has_printed_too_much(&self) -> bool {
        self.output.is_finished()
    }

    pub fn listening_ports(&self) -> usize {
        self.keeper.id().map_or(0, keeper::listening_ports)
    }

    /// Ends the command and all that it started, and waits until they are gone.
    pub async fn stop(mut self) -> Ended {
        // This closes the keeper's input.
        let status = timeout(LAST_MOMENT, self.keeper.wait()).await.ok().and_then(Result::ok);
        let read = async |task| timeout(LAST_MOMENT, task).await.ok().and_then(Result::ok);
        let (mut result, errors): (Vec<u8>, Vec<u8>) = (
            read(self.output).await.unwrap_or_default(),
            read(self.errors).await.unwrap_or_default(),
        );
        let mut log =
            if self.role == Role::PrintsResult { Vec::new() } else { std::mem::take(&mut result) };
        log.extend(errors);
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
        let last = lines[lines.len().saturating_sub(LOG_LINES)..].iter();
        Ended {
            code: status.and_then(|status| status.code()),
            result,
            log: last.map(|line| Escaped(line).to_string()).collect(),
        }
    }
}

impl Ended {
    /// Why the command could not be started, if it could not.
    pub fn failure_to_start(&self) -> Option<&String> {
        self.log
            .first()
            .filter(|line| self.code == Some(127) && line.starts_with(keeper::CANNOT_START))
    }
}

async fn read_result(pipe: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut result = Vec::new();
    let _ = pipe.take(RESULT_BYTES as u64 + 1).read_to_end(&mut result).await;
    result
}

async fn read_log(mut pipe: impl AsyncRead + Unpin) -> Vec<u8> {
    let (mut log, mut chunk) = (Vec::new(), vec![0; 1 << 16]);
    while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
        log.extend_from_slice(&chunk[..length]);
        log.drain(..log.len().saturating_sub(LOG_BYTES));
    }
    log
}
