//! Someone's command: its words, and the running of it with bounded output.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::files::RESULT_BYTES;
use super::{keeper, system};
use crate::bank::Escaped;

const PLACEHOLDER: &str = "{input}";
/// How much is kept of the end of a log, and how much of that is shown.
const LOG_BYTES: usize = 1 << 20;
const LOG_LINES: usize = 8;
const LINE_CHARACTERS: usize = 300;
/// How long a keeper, and then its output, may take to end.
const LAST_MOMENT: Duration = Duration::from_secs(10);

/// On a pipe Python would keep back what it prints, and lose it when it is stopped. On Windows it
/// would also fail at the first sign that the system's code page lacks.
const AS_IN_A_TERMINAL: [(&str, &str); 2] =
    [("PYTHONUNBUFFERED", "1"), ("PYTHONIOENCODING", "utf-8")];

/// A command, split into words as a shell would. No shell runs it.
#[derive(Clone, Debug)]
pub(crate) struct CommandLine {
    /// As it was typed.
    pub line: String,
    words: Vec<String>,
}

impl CommandLine {
    pub fn parse(line: &str) -> Result<Self, String> {
        // On Windows a backslash is part of a path, and escapes nothing.
        let escaped = if cfg!(windows) { line.replace('\\', r"\\") } else { line.into() };
        let words = shlex::split(&escaped).ok_or("a quote is never closed")?;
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
        if words.is_empty() {
            return Err("the command is empty".into());
        }
        Ok(Self { line: line.into(), words })
    }

    pub fn takes_input(&self) -> bool {
        self.words.iter().any(|word| word.contains(PLACEHOLDER))
    }

    /// The words, with the path put in after the splitting, so that it stays one argument.
    pub fn words(&self, input: &Path) -> Vec<OsString> {
        let fill_in = |word: &String| {
            let parts: Vec<OsString> = word.split(PLACEHOLDER).map(OsString::from).collect();
            parts.join(input.as_os_str())
        };
        self.words.iter().map(fill_in).collect()
    }
}

/// What has come out of a pipe so far.
#[derive(Default)]
struct Captured {
    bytes: Vec<u8>,
    total: usize,
}

/// A pipe that is being read.
struct Stream {
    captured: Arc<Mutex<Captured>>,
    reader: JoinHandle<()>,
}

impl Stream {
    /// A result is kept up to just past [`RESULT_BYTES`]. Of a log only the end is kept.
    fn read(mut pipe: impl AsyncRead + Unpin + Send + 'static, is_result: bool) -> Self {
        let captured = Arc::<Mutex<Captured>>::default();
        let shared = captured.clone();
        let reader = tokio::spawn(async move {
            let mut chunk = vec![0; 1 << 16];
            while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
                let Captured { bytes, total } = &mut *lock(&shared);
                bytes.extend_from_slice(&chunk[..length]);
                *total += length;
                if is_result && *total > RESULT_BYTES {
                    return;
                } else if !is_result && bytes.len() > 2 * LOG_BYTES {
                    bytes.drain(..LOG_BYTES);
                }
            }
        });
        Self { captured, reader }
    }

    async fn finish(self) -> Vec<u8> {
        let _ = timeout(LAST_MOMENT, self.reader).await;
        std::mem::take(&mut lock(&self.captured).bytes)
    }
}

fn lock(captured: &Mutex<Captured>) -> MutexGuard<'_, Captured> {
    captured.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A running command. Dropping it ends it too, but does not wait for that.
pub(crate) struct Process {
    keeper: Child,
    output: Stream,
    errors: Stream,
}

/// What a command left.
pub(crate) struct Ended {
    /// 0 if it was stopped.
    pub code: Option<i32>,
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
}

type Variables<'a> = &'a [(&'a str, String)];

impl Process {
    /// Starts a command that may go into the background.
    pub fn server(words: &[OsString], variables: Variables<'_>) -> std::io::Result<Self> {
        Self::start(keeper::command(words, true)?, variables, false)
    }

    pub fn client(
        words: &[OsString],
        variables: Variables<'_>,
        prints_result: bool,
    ) -> std::io::Result<Self> {
        Self::start(keeper::command(words, false)?, variables, prints_result)
    }

    /// Runs a command to its end, with its own directories to work in and for temporary files.
    pub async fn run(words: &[OsString], work: &Path, temporary: &Path) -> std::io::Result<Ended> {
        let mut command = keeper::command(words, false)?;
        command.current_dir(work).envs(["TMPDIR", "TMP", "TEMP"].map(|name| (name, temporary)));
        let mut process = Self::start(command, &[], false)?;
        while !process.has_ended() {
            tokio::time::sleep(keeper::POLL).await;
        }
        Ok(process.stop().await)
    }

    fn start(
        command: std::process::Command,
        variables: Variables<'_>,
        prints_result: bool,
    ) -> std::io::Result<Self> {
        let mut command = Command::from(command);
        command.envs(AS_IN_A_TERMINAL).envs(variables.iter().cloned());
        let mut keeper =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let output =
            Stream::read(keeper.stdout.take().expect("the output is piped"), prints_result);
        let errors = Stream::read(keeper.stderr.take().expect("the errors are piped"), false);
        Ok(Self { keeper, output, errors })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.keeper.try_wait(), Ok(None))
    }

    /// The keeper holds the output open, so the reading ends early only at the limit.
    pub fn has_printed_too_much(&self) -> bool {
        self.output.reader.is_finished()
    }

    /// How many bytes it has printed.
    pub fn printed(&self) -> usize {
        lock(&self.output.captured).total + lock(&self.errors.captured).total
    }

    /// Its standard output and error.
    pub fn so_far(&self) -> [Vec<u8>; 2] {
        [&self.output, &self.errors].map(|stream| lock(&stream.captured).bytes.clone())
    }

    /// The ports on which it listens. None where the system does not tell.
    pub fn ports(&self) -> BTreeSet<u16> {
        self.keeper.id().map(system::ports_of).unwrap_or_default()
    }

    /// Gives the command an empty line to read, and then the end of its input.
    pub async fn press_enter(&mut self) {
        if let Some(input) = &mut self.keeper.stdin {
            let _ = input.write_all(b"\n").await;
        }
    }

    /// Ends the command and all that it started, and waits until they are gone.
    pub async fn stop(mut self) -> Ended {
        // This closes the keeper's input.
        let status = timeout(LAST_MOMENT, self.keeper.wait()).await.ok().and_then(Result::ok);
        let (output, errors) = (self.output.finish().await, self.errors.finish().await);
        Ended { code: status.and_then(|status| status.code()), output, errors }
    }
}

impl Ended {
    /// Why the command could not be started, if it could not.
    pub fn failure_to_start(&self) -> Option<String> {
        let is_ours =
            |line: &String| self.code == Some(127) && line.starts_with(keeper::CANNOT_START);
        let first = String::from_utf8_lossy(&self.errors).lines().next().map(printable);
        first.filter(is_ours)
    }

    /// Whether it exited badly, or printed the report of an exception.
    pub fn has_failed(&self) -> bool {
        let errors = String::from_utf8_lossy(&self.errors);
        self.code != Some(0) || ["Traceback", "Exception"].iter().any(|word| errors.contains(word))
    }

    /// How it ended, unless that was well.
    pub fn ending(&self) -> Option<String> {
        Some(match self.code {
            Some(0) => return None,
            Some(code @ 129..160) if cfg!(unix) => format!("was ended by signal {}", code - 128),
            Some(code) => format!("exited with code {code}"),
            None => "was killed".into(),
        })
    }

    /// How it ended and the last that it printed. Nothing, if it was silent and did not fail.
    pub fn tell(&self, name: &str) -> Option<String> {
        let lines = [last_lines(&self.output), last_lines(&self.errors)].concat();
        let log =
            (!lines.is_empty()).then(|| format!("last printed:\n    {}", lines.join("\n    ")));
        let parts: Vec<_> = self.ending().into_iter().chain(log).collect();
        (!parts.is_empty()).then(|| format!("{name} {}", parts.join(", and ")))
    }
}

fn printable(line: &str) -> String {
    Escaped(&line.replace('\t', " ")).to_string()
}

/// The end of a log, safe for a terminal.
fn last_lines(log: &[u8]) -> Vec<String> {
    let log = String::from_utf8_lossy(&log[log.len().saturating_sub(LOG_BYTES)..]);
    let lines = log.lines().rev().filter(|line| !line.trim().is_empty()).take(LOG_LINES);
    let clip = |line: &str| match line.char_indices().nth(LINE_CHARACTERS) {
        Some((end, _)) => printable(&line[..end]) + "...",
        None => printable(line),
    };
    let mut lines: Vec<_> = lines.map(clip).collect();
    lines.reverse();
    lines
}
