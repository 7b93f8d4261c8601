//! Where the event log, the history and diagnostics go.

use std::fmt::{self, Display};
use std::fs::{File, OpenOptions};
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
use super::options::RECORDING;
use crate::grpc::now;
use crate::history::{LogLine, LogTarget, Outlet, Process, Recorder, Style};

/// Standard error, once a reader that stops could stall a bank, and how long the exit waits for it.
static STANDARD_ERROR: OnceLock<(Outlet, Style, Duration)> = OnceLock::new();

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
            colour: self.is_on_terminal() && wants_colour,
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
        let log = match self.file().map(append).transpose()? {
            Some(file) if file.metadata()?.is_file() => LogTarget::Direct(Box::new(file)),
            Some(pipe) => LogTarget::Outlet(new_outlet(pipe, style)),
            None => LogTarget::Outlet(outlet),
        };
        Ok(Recorder {
            log: Some(log),
            style,
            history: self.history.as_deref().map(append).transpose()?,
            kept: None,
        })
    }
}

pub(super) fn append(path: &Path) -> Result<File, Exit> {
    let file = OpenOptions::new().create(true).append(true).open(path);
    file.map_err(|error| Exit::Usage(format!("cannot write {}: {error}", path.display())))
}

fn new_outlet(stream: impl Write + Send + 'static, style: Style) -> Outlet {
    Outlet::new(stream, move |count| {
        let text =
            format!("{count} lines were dropped here, because the log was not read fast enough");
        style.render(now(), &LogLine { process: Process::Launcher, text })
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
        Some((_, style, _)) if style.json => {
            style.render(now(), &LogLine { process: Process::Launcher, text: message.to_string() })
        }
        _ => format!("{message}\n"),
    };
    // There is nowhere left to report that standard error is closed.
    let _ = Diagnostics.write_all(text.as_bytes());
}

/// Waits until standard error is written.
pub(super) fn flush() {
    STANDARD_ERROR.get().iter().for_each(|(outlet, _, linger)| outlet.flush(*linger));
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
        let time = self.0.timestamp(now());
        if self.0.json { write!(writer, "{time}") } else { write!(writer, "[{time}]") }
    }
}
