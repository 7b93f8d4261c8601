//! Where the event log, the history and diagnostics go.

use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::Exit;
use super::log_file::LogFile;
use super::options::RECORDING;
use super::outputs::append;
use super::signals::unless_interrupted;
use crate::grpc::{now, skew};
use crate::history::{LogLine, LogTarget, Outlet, Process, Recorder, Style};

/// Standard error, once a reader that stops could stall a bank, and how long the exit waits for it.
static STANDARD_ERROR: OnceLock<(Outlet, Style, Duration)> = OnceLock::new();
/// The way to the log's file, if that has a reader too.
static LOG_PIPE: OnceLock<Outlet> = OnceLock::new();
/// Why a message could not be written, before there was an outlet to remember that.
static FAILURE: OnceLock<String> = OnceLock::new();

/// How long a branch that is told to stop waits for the reader of its log.
pub(super) const BRIEFLY: Duration = Duration::from_secs(1);

#[derive(Args, Clone, Debug)]
pub(super) struct LogOptions {
    /// Write the event log here, and not to standard error
    #[arg(long, value_name = "FILE", env = "SESSION_BANK_LOG", help_heading = RECORDING)]
    pub log: Option<PathBuf>,
    /// Drop the event log
    #[arg(short, long, env = "SESSION_BANK_QUIET", value_parser = clap::builder::BoolishValueParser::new(), help_heading = RECORDING)]
    pub quiet: bool,
    /// Also log grants of rights, writes held back and connections
    #[arg(short, long, help_heading = RECORDING)]
    pub verbose: bool,
    /// Record everything that happens as JSON Lines, for `launcher check` and `launcher report`
    #[arg(long, value_name = "FILE", env = "SESSION_BANK_HISTORY", help_heading = RECORDING)]
    pub history: Option<PathBuf>,
    /// The form of the log's lines
    #[arg(long, value_name = "FORM", default_value = "text", env = "SESSION_BANK_LOG_FORMAT", help_heading = RECORDING)]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

impl LogOptions {
    pub fn style(&self) -> Style {
        let wants_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        Style {
            quiet: self.quiet,
            verbose: self.verbose,
            colour: self.is_on_terminal() && wants_colour && can_show_colour(),
            json: self.log_format == LogFormat::Json,
            utc_offset: chrono::Local::now().offset().local_minus_utc(),
        }
    }

    pub fn is_on_terminal(&self) -> bool {
        !self.quiet && self.log.is_none() && io::stderr().is_terminal()
    }

    /// The log's file, if there is to be one.
    pub fn file(&self) -> Option<&Path> {
        self.log.as_deref().filter(|_| !self.quiet)
    }

    /// Starts diagnostics, and opens the log and the history for appending. The exit waits up to
    /// `linger` for whoever reads standard error.
    pub fn start(&self, linger: Duration) -> Result<Recorder, Exit> {
        let style = self.style();
        let outlet = start_diagnostics(style, linger);
        let log = match self.file() {
            Some(path) if has_reader(path) => {
                let pipe = append(path)?;
                LogTarget::Outlet(LOG_PIPE.get_or_init(|| new_outlet(pipe, style)).clone())
            }
            Some(path) => LogTarget::Direct(Box::new(LogFile::open(path)?)),
            None => LogTarget::Outlet(outlet),
        };
        let history = open_history(self.history.as_deref())?;
        Ok(Recorder { log: Some(log), style, skew: Some(skew), history, kept: None })
    }
}

pub(super) fn open_history(path: Option<&Path>) -> Result<Option<Box<dyn Write + Send>>, Exit> {
    path.map(|path| Ok(Box::new(LogFile::open(path)?) as _)).transpose()
}

/// Whether a write to this path can wait for someone who has stopped reading.
fn has_reader(path: &Path) -> bool {
    #[cfg(unix)]
    if let Ok(found) = path.metadata()
        && std::os::unix::fs::FileTypeExt::is_char_device(&found.file_type())
    {
        return append(path).is_ok_and(|device| device.is_terminal());
    }
    super::outputs::is_special(path)
}

/// The older console of Windows prints colour codes as text, unless it is asked not to.
fn can_show_colour() -> bool {
    #[cfg(windows)]
    return anstyle_query::windows::enable_ansi_colors() == Some(true);
    #[cfg(not(windows))]
    true
}

fn new_outlet(stream: impl Write + Send + 'static, style: Style) -> Outlet {
    Outlet::new(stream, move |count| {
        let text =
            format!("{count} lines were dropped here, because the log was not read fast enough");
        style.render(now() + skew(), &LogLine { process: Process::Launcher, text })
    })
}

/// Sends `tracing` to standard error, and returns the way there.
pub(super) fn start_diagnostics(style: Style, linger: Duration) -> Outlet {
    let (outlet, ..) =
        STANDARD_ERROR.get_or_init(|| (new_outlet(io::stderr(), style), style, linger));
    let level = if style.verbose { Level::DEBUG } else { Level::WARN };
    let filter =
        tracing_subscriber::filter::Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(|| Diagnostics)
        .with_target(false)
        .with_timer(Clock(style));
    let registry = tracing_subscriber::registry().with(filter);
    // This fails only if it has been done before.
    let _ = if style.json {
        registry.with(layer.json().flatten_event(true)).try_init()
    } else {
        registry.with(layer.with_level(false)).try_init()
    };
    outlet.clone()
}

/// Prints a message for the user on standard error, after the log lines so far.
pub(super) fn say(message: impl Display) {
    let text = match STANDARD_ERROR.get() {
        Some((_, style, _)) if style.json => style.render(
            now() + skew(),
            &LogLine { process: Process::Launcher, text: message.to_string() },
        ),
        _ => format!("{message}\n"),
    };
    if let Ok(Err(error)) = unless_interrupted(move || Diagnostics.write_all(text.as_bytes()))
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        FAILURE.get_or_init(|| error.to_string());
    }
}

/// Waits until the log and standard error are written.
pub(super) fn flush() -> Result<(), Exit> {
    let Some((_, _, linger)) = STANDARD_ERROR.get() else { return Ok(()) };
    let wait = || outlets().for_each(|outlet| outlet.flush(*linger));
    if *linger == Duration::MAX {
        return unless_interrupted(wait);
    }
    wait();
    Ok(())
}

/// Flushes, and fails if a line could not be written. The exit code may be all that can tell of it.
pub(super) fn finish() -> Result<(), Exit> {
    flush()?;
    match outlets().find_map(Outlet::failure).or_else(|| FAILURE.get().cloned()) {
        Some(why) => Err(Exit::Failed(format!("cannot write the log: {why}"))),
        None => Ok(()),
    }
}

fn outlets() -> impl Iterator<Item = &'static Outlet> {
    LOG_PIPE.get().into_iter().chain(STANDARD_ERROR.get().map(|(outlet, ..)| outlet))
}

struct Diagnostics;

impl Write for Diagnostics {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        match STANDARD_ERROR.get() {
            Some((outlet, ..)) => outlet.write(lines),
            None => io::stderr().write_all(lines)?,
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives diagnostics the event log's timestamps.
struct Clock(Style);

impl tracing_subscriber::fmt::time::FormatTime for Clock {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        let time = self.0.timestamp(now() + skew());
        if self.0.json { write!(writer, "{time}") } else { write!(writer, "[{time}]") }
    }
}
