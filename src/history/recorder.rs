//! Writes events to the log and the history.

use std::io::{self, Write};

use anstyle::AnsiColor;
use serde::{Deserialize, Serialize};

use super::Outlet;
use super::log::{LogLine, Process, lines, timestamp};
use crate::bank::{Event, Skew, Time, Timed};

/// How log lines look.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Style {
    /// Only warnings are logged.
    pub quiet: bool,
    pub verbose: bool,
    pub colour: bool,
    pub json: bool,
    /// Seconds east of UTC.
    pub utc_offset: i32,
}

impl Style {
    /// The course's form for people, and RFC 3339 in UTC for programs.
    pub fn timestamp(&self, at: Time) -> String {
        if self.json {
            timestamp(at, 0).replace(' ', "T") + "Z"
        } else {
            timestamp(at, self.utc_offset)
        }
    }

    /// A line as it is printed, with its line end.
    pub fn render(&self, at: Time, line: &LogLine) -> String {
        let time = self.timestamp(at);
        if self.json {
            let fields = serde_json::json!({"timestamp": time, "process": line.process.to_string(), "message": line.text});
            return format!("{fields}\n");
        }
        let paint = if self.colour { colour(line.process) } else { anstyle::Style::new() };
        format!("[{time}] {paint}{}{paint:#}\n", line.text)
    }
}

fn colour(process: Process) -> anstyle::Style {
    use AnsiColor::*;
    const COLOURS: [AnsiColor; 5] = [Cyan, Green, Yellow, Magenta, Blue];
    match process {
        Process::Branch(id) => COLOURS[id.0 as usize % COLOURS.len()].on_default(),
        Process::Customer(id) => {
            COLOURS[(id.0 % 5 + 4) as usize % COLOURS.len()].on_default().bold()
        }
        Process::Launcher => Red.on_default(),
    }
}

pub(crate) enum LogTarget {
    /// Every write is waited for: a file, or a run whose clock can stand still.
    Direct(Box<dyn Write + Send>),
    Outlet(Outlet),
}

/// The default records nothing, and hands warnings to `tracing`.
#[derive(Default)]
pub(crate) struct Recorder {
    pub log: Option<LogTarget>,
    pub style: Style,
    /// Makes the log show the host's time. A history keeps the time that never runs backwards.
    pub skew: Option<fn() -> Skew>,
    /// Opened for appending, so that several processes can share it.
    pub history: Option<Box<dyn Write + Send>>,
    /// The events so far, for a process that is to judge its own.
    pub kept: Option<Vec<Timed>>,
}

impl Recorder {
    /// Whether any event but a warning would be written.
    pub fn is_observing(&self) -> bool {
        self.log.is_some() && !self.style.quiet || self.history.is_some() || self.kept.is_some()
    }

    /// Writes events, each file's in one piece.
    pub fn record(&mut self, events: &[Timed]) -> io::Result<()> {
        let explain = |what: &str, error: io::Error| {
            io::Error::new(error.kind(), format!("cannot write the {what}: {error}"))
        };
        if events.is_empty() {
            return Ok(());
        }
        self.kept.iter_mut().for_each(|kept| kept.extend_from_slice(events));
        if let Some(history) = &mut self.history {
            let mut bytes = Vec::with_capacity(256 * events.len());
            for event in events {
                serde_json::to_writer(&mut bytes, event)?;
                bytes.push(b'\n');
            }
            history.write_all(&bytes).map_err(|error| explain("history", error))?;
        }
        let is_warning = |timed: &&Timed| matches!(timed.event, Event::Note { warning: true, .. });
        let Some(log) = &mut self.log else {
            let warnings =
                events.iter().filter(is_warning).flat_map(|timed| lines(&timed.event, false));
            warnings.for_each(|line| tracing::warn!("{}", line.text));
            return Ok(());
        };
        let (mut text, skew) = (String::new(), self.skew.map(|read| read()).unwrap_or_default());
        for timed in events.iter().filter(|timed| !self.style.quiet || is_warning(timed)) {
            text.extend(
                lines(&timed.event, self.style.verbose)
                    .iter()
                    .map(|line| self.style.render(timed.at + skew, line)),
            );
        }
        match log {
            _ if text.is_empty() => {}
            LogTarget::Outlet(outlet) => outlet.write(text.as_bytes()),
            LogTarget::Direct(stream) => match stream.write_all(text.as_bytes()) {
                Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                    return Err(explain("log", error));
                }
                _ => {}
            },
        }
        Ok(())
    }
}
