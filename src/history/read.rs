//! Reads history files: one [`Timed`] in JSON on each line.
//!
//! Parsing costs more than checking, so a file is cut into blocks of whole lines, which a few
//! threads parse in turn. The caller still gets the events in the file's order, on its own thread.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, Scope};

use encoding_rs::WINDOWS_1252;
use encoding_rs_io::DecodeReaderBytes;

use crate::bank::{Escaped, Event, HISTORY_FORMAT, Timed};
use crate::scenario::Scenario;

/// The longest line. The final state of a large bank is one line.
const LINE_BYTES: u64 = 1 << 30;
/// The longest first line, so that a large file of another kind is refused without being loaded.
const FIRST_LINE_BYTES: u64 = 1 << 20;
const BLOCK_BYTES: u64 = 128 << 10;
const MOST_PARSERS: usize = 4;
/// Blocks that each parser may be ahead of the caller.
const BLOCKS_AHEAD: usize = 4;
const MOST_WARNINGS: usize = 100;
/// How every line begins. Inside a JSON string the quotes would be escaped.
const LINE_START: &[u8] = br#"{"at":"#;

/// Why a history cannot be read.
#[derive(Debug, thiserror::Error)]
#[error(
    "{}{}: {cause}",
    Escaped(&path.to_string_lossy()),
    line.map(|line| format!(":{line}")).unwrap_or_default()
)]
pub(crate) struct HistoryError {
    path: PathBuf,
    line: Option<u64>,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot read the history: {0}")]
    Io(#[from] io::Error),
    #[error("the history is empty")]
    Empty,
    #[error("this is not a history, as --history records one: {0}")]
    Foreign(String),
    #[error(
        "this is an input file, not a history: `launcher FILE --check` runs and judges it, and \
         `launcher FILE --history HISTORY` records the run"
    )]
    Input,
    #[error(
        "the history has format {0}, and this program reads up to {HISTORY_FORMAT}: \
         use the newer version that recorded it"
    )]
    Newer(u64),
    #[error("the line is not an event: {0}")]
    Damaged(String),
    #[error("the line is cut short, and is not the last that its process wrote")]
    Torn,
    #[error("the line has more than {0} bytes")]
    TooLong(u64),
}

/// Hands every event of these files to `each`, file after file, and returns the warnings.
pub(crate) fn read(
    paths: &[PathBuf],
    mut each: impl FnMut(Timed),
) -> Result<Vec<String>, HistoryError> {
    let mut warnings = Vec::new();
    for path in paths {
        let mut reading = Reading { path, line: 1, begun: false, torn: None, warnings };
        let file = File::open(path).map_err(|error| reading.error(error.into()))?;
        // A file with a byte-order mark is turned into UTF-8, and any other is passed on as it is.
        let file = DecodeReaderBytes::new(file);
        reading.stream(file, LINE_BYTES, &mut each).map_err(|cause| reading.error(cause))?;
        warnings = reading.warnings;
    }
    Ok(warnings)
}

/// How far one file has been read.
struct Reading<'a> {
    path: &'a Path,
    line: u64,
    /// Whether an event has been found.
    begun: bool,
    /// A line that was cut short. Only the end of the file or a new process may follow it.
    torn: Option<u64>,
    warnings: Vec<String>,
}

impl Reading<'_> {
    fn stream(
        &mut self,
        source: impl Read,
        line_bytes: u64,
        each: &mut impl FnMut(Timed),
    ) -> Result<(), Cause> {
        let mut source = BufReader::new(source);
        let mut first = Vec::new();
        finish_line(&mut source, &mut first, FIRST_LINE_BYTES)
            .map_err(|cause| self.in_context(cause))?;
        self.accept(parse_block(&first), each)?;

        thread::scope(|scope| {
            let count = thread::available_parallelism().map_or(1, usize::from).min(MOST_PARSERS);
            let parsers: Vec<_> =
                (0..count).map(|_| Parser::start(scope)).collect::<io::Result<_>>()?;
            let (mut given, mut taken, mut bytes_ahead) = (0, 0, 0);
            let mut end = None;
            loop {
                // Counting bytes too keeps huge lines from piling up.
                while end.is_none()
                    && given - taken < count * BLOCKS_AHEAD
                    && bytes_ahead < 64 * BLOCK_BYTES as usize
                {
                    let (block, result) = next_block(&mut source, line_bytes);
                    if block.is_empty() || result.is_err() {
                        end = Some(result);
                    }
                    bytes_ahead += block.len();
                    parsers[given % count].blocks.send(block).map_err(io::Error::other)?;
                    given += 1;
                }
                if taken == given {
                    return end.unwrap_or(Ok(()));
                }
                let (bytes, lines) =
                    parsers[taken % count].lines.recv().map_err(io::Error::other)?;
                bytes_ahead -= bytes;
                taken += 1;
                self.accept(lines, each)?;
            }
        })?;

        if let Some(line) = self.torn.take() {
            self.warn(line);
        }
        if self.begun { Ok(()) } else { Err(Cause::Empty) }
    }

    fn accept(&mut self, lines: Vec<Parsed>, each: &mut impl FnMut(Timed)) -> Result<(), Cause> {
        for line in lines {
            match line {
                Parsed::Blank => {}
                Parsed::Bad(cause) => return Err(self.in_context(cause)),
                Parsed::Torn if !self.begun && self.torn.is_some() => {
                    return Err(self.in_context(Cause::Torn));
                }
                Parsed::Torn => {
                    if let Some(earlier) = self.torn.replace(self.line) {
                        self.line = earlier;
                        return Err(Cause::Torn);
                    }
                }
                Parsed::Event { timed, after_torn } => {
                    if let Some(line) = self.torn.take() {
                        if !matches!(timed.event, Event::Began { .. }) {
                            self.line = line;
                            return Err(Cause::Torn);
                        }
                        self.warn(line);
                    }
                    if after_torn {
                        self.warn(self.line);
                    }
                    self.begun = true;
                    each(timed);
                }
            }
            self.line += 1;
        }
        Ok(())
    }

    /// A file that goes wrong before its first event is not a damaged history, but something else.
    fn in_context(&self, cause: Cause) -> Cause {
        match cause {
            Cause::Damaged(_) | Cause::TooLong(_) | Cause::Torn if !self.begun => {
                Cause::Foreign(cause.to_string())
            }
            _ => cause,
        }
    }

    fn warn(&mut self, line: u64) {
        if self.warnings.len() < MOST_WARNINGS {
            self.warnings.push(format!(
                "{}:{line}: skipped an event that is cut short, as when a process is killed",
                Escaped(&self.path.to_string_lossy())
            ));
        }
    }

    fn error(&self, cause: Cause) -> HistoryError {
        // A pipe cannot be read a second time.
        let is_input = || self.path.is_file() && Scenario::read(self.path).is_ok();
        let cause = match cause {
            Cause::Foreign(_) if is_input() => Cause::Input,
            other => other,
        };
        let line =
            (!matches!(cause, Cause::Io(_) | Cause::Empty | Cause::Input)).then_some(self.line);
        HistoryError { path: self.path.into(), line, cause }
    }
}

/// The next whole lines. An error belongs to the line after them.
fn next_block(source: &mut impl BufRead, line_bytes: u64) -> (Vec<u8>, Result<(), Cause>) {
    let mut block = Vec::with_capacity(BLOCK_BYTES as usize + 4_096);
    let result = match source.by_ref().take(BLOCK_BYTES).read_to_end(&mut block) {
        Ok(_) => finish_line(source, &mut block, line_bytes),
        Err(error) => Err(error.into()),
    };
    if result.is_err() {
        block.truncate(last_line_start(&block));
    }
    (block, result)
}

/// Reads on to the end of the line that `block` stops in.
fn finish_line(source: &mut impl BufRead, block: &mut Vec<u8>, limit: u64) -> Result<(), Cause> {
    let begun = (block.len() - last_line_start(block)) as u64;
    let room = (limit + 1).saturating_sub(begun);
    let added = source.by_ref().take(room).read_until(b'\n', block)? as u64;
    if added == room && !block.ends_with(b"\n") { Err(Cause::TooLong(limit)) } else { Ok(()) }
}

fn last_line_start(block: &[u8]) -> usize {
    block.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1)
}

/// A thread that answers each block with its size and its lines, until it is dropped.
struct Parser {
    blocks: SyncSender<Vec<u8>>,
    lines: Receiver<(usize, Vec<Parsed>)>,
}

impl Parser {
    fn start<'scope>(scope: &'scope Scope<'scope, '_>) -> io::Result<Self> {
        let (blocks, inbox) = mpsc::sync_channel::<Vec<u8>>(BLOCKS_AHEAD);
        let (outbox, lines) = mpsc::sync_channel(BLOCKS_AHEAD);
        thread::Builder::new().spawn_scoped(scope, move || {
            inbox.iter().all(|block| outbox.send((block.len(), parse_block(&block))).is_ok())
        })?;
        Ok(Self { blocks, lines })
    }
}

#[expect(clippy::large_enum_variant, reason = "nearly every line is an event")]
enum Parsed {
    /// `after_torn`: it was appended to what a killed process had left of its last line.
    Event {
        timed: Timed,
        after_torn: bool,
    },
    Blank,
    Torn,
    Bad(Cause),
}

fn parse_block(block: &[u8]) -> Vec<Parsed> {
    // Text is split and parsed much faster than bytes, whose every string must be validated.
    match str::from_utf8(block) {
        Ok(text) => {
            let mut lines = Vec::with_capacity(text.len().min(BLOCK_BYTES as usize) / 128);
            lines.extend(
                text.lines().map(|line| judge(line.as_bytes(), serde_json::from_str(line))),
            );
            lines
        }
        Err(_) => (block.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end))
            .map(|line| match str::from_utf8(line) {
                Ok(text) => judge(line, serde_json::from_str(text)),
                Err(_) => judge(line, serde_json::from_str(&WINDOWS_1252.decode(line).0)),
            })
            .collect(),
    }
}

fn judge(line: &[u8], parsed: serde_json::Result<Timed>) -> Parsed {
    let event = |timed: Timed, after_torn| match timed.event {
        Event::Began { format, .. } if format > HISTORY_FORMAT => {
            Parsed::Bad(Cause::Newer(format.into()))
        }
        _ => Parsed::Event { timed, after_torn },
    };
    let error = match parsed {
        Ok(timed) => return event(timed, false),
        Err(_) if line.trim_ascii().is_empty() => return Parsed::Blank,
        Err(error) => error,
    };
    if let Some(start) = line.windows(LINE_START.len()).rposition(|part| part == LINE_START)
        && is_torn(&line[..start])
        && let Ok(timed) = serde_json::from_slice(&line[start..])
    {
        event(timed, true)
    } else if is_torn(line) {
        Parsed::Torn
    } else if let Some(format) = format_of(line).filter(|format| *format > HISTORY_FORMAT.into()) {
        Parsed::Bad(Cause::Newer(format))
    } else {
        // The message can quote the line, and ends with a position that counts lines from this one.
        let message = error.to_string();
        let message = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let short: String = message.chars().take(300).collect();
        Parsed::Bad(Cause::Damaged(format!("{} (column {})", Escaped(&short), error.column())))
    }
}

/// Whether this is the beginning of an event, and no more.
fn is_torn(line: &[u8]) -> bool {
    !line.is_empty()
        && (line.starts_with(LINE_START) || LINE_START.starts_with(line))
        && serde_json::from_slice::<Timed>(line).is_err_and(|error| error.is_eof())
}

/// The format that a `began` line names, whatever else a later version has changed in it.
fn format_of(line: &[u8]) -> Option<u64> {
    let line = Some(line).filter(|line| line.len() as u64 <= FIRST_LINE_BYTES)?;
    serde_json::from_slice::<serde_json::Value>(line).ok()?.pointer("/event/began/format")?.as_u64()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEGAN: &str =
        r#"{"at":0,"event":{"began":{"format":1,"branches":[1],"opening":0,"utc_offset":0}}}"#;

    fn note(at: u64) -> String {
        format!(r#"{{"at":{at},"event":{{"note":{{"branch":1,"warning":false,"text":"é"}}}}}}"#)
    }

    /// The times of the events and the warnings, or the error.
    fn read_files(contents: &[&[u8]]) -> Result<(Vec<u64>, Vec<String>), String> {
        let directory = tempfile::tempdir().unwrap();
        let paths: Vec<_> =
            (0..contents.len()).map(|at| directory.path().join(format!("{at}.jsonl"))).collect();
        for (path, content) in paths.iter().zip(contents) {
            std::fs::write(path, content).unwrap();
        }
        let mut times = Vec::new();
        let warnings = read(&paths, |timed| times.push(timed.at.0));
        warnings.map(|warnings| (times, warnings)).map_err(|error| error.to_string())
    }

    fn many_lines() -> String {
        (1..20_000).fold(format!("{BEGAN}\n"), |text, at| text + &note(at) + "\n")
    }

    #[test]
    fn events_come_in_order_across_blocks_and_files() {
        let second = format!("{BEGAN}\r\n\r\n{}", note(7));
        let (times, warnings) = read_files(&[many_lines().as_bytes(), second.as_bytes()]).unwrap();
        assert_eq!(times, (0..20_000).chain([0, 7]).collect::<Vec<_>>());
        assert!(warnings.is_empty());
    }

    #[test]
    fn a_line_torn_at_any_byte_is_a_warning_at_the_end_or_before_a_restart() {
        let whole = note(5);
        for cut in 1..whole.len() {
            let torn = [BEGAN.as_bytes(), b"\n", &whole.as_bytes()[..cut]].concat();
            for (rest, events) in [(String::new(), 1), (BEGAN.into(), 2), (format!("\n{BEGAN}"), 2)]
            {
                let (times, warnings) = read_files(&[&[&torn, rest.as_bytes()].concat()]).unwrap();
                assert_eq!((times.len(), warnings.len()), (events, 1), "cut at {cut}");
                assert!(warnings[0].contains("0.jsonl:2: skipped"), "{warnings:?}");
            }
        }
    }

    #[test]
    fn an_error_names_the_file_the_line_and_the_cause() {
        let newer = r#"{"at":0,"event":{"began":{"format":2,"shape":"new"}}}"#;
        for (content, expected) in [
            (String::new(), "1.jsonl: the history is empty"),
            ("\n\n".into(), "1.jsonl: the history is empty"),
            ("[\n  {\"id\": 1}\n]\n".into(), "1.jsonl:1: this is not a history"),
            ("{\n  \"id\": 1\n}\n".into(), "1.jsonl:2: this is not a history"),
            ("x".repeat(2 << 20), "1.jsonl:1: this is not a history"),
            (newer.into(), "1.jsonl:1: the history has format 2"),
            (format!("{BEGAN}\n{}", BEGAN.replace(":1,", ":9,")), ":2: the history has format 9"),
            (format!("{BEGAN}\n{{\"at\":3\n{}\n", note(4)), "1.jsonl:2: the line is cut short"),
            (many_lines() + "{\"at\":1}\n", ":20001: the line is not an event: missing field"),
            (format!("{BEGAN}\n{{\"at\":1,\"event\":\"\\u001b\"}}"), r"unknown variant `\u{1b}`"),
        ] {
            let error = read_files(&[BEGAN.as_bytes(), content.as_bytes()]).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_missing_file_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let error = read(&[directory.path().join("gone.jsonl")], drop).unwrap_err();
        assert!(error.to_string().contains("gone.jsonl: cannot read the history"), "{error}");
    }

    #[test]
    fn a_line_may_span_many_blocks_but_not_pass_the_limit() {
        let long = format!(r#"{{"at":9,"event":{{"result":"{}"}}}}"#, "x".repeat(2 << 20));
        let text = format!("{BEGAN}\n{}\n{long}\n{}\n", note(1), note(2));
        assert_eq!(read_files(&[text.as_bytes()]).unwrap().0, [0, 1, 9, 2]);

        let mut reading =
            Reading { path: Path::new("h"), line: 1, begun: false, torn: None, warnings: vec![] };
        let cause = reading.stream(text.as_bytes(), 1 << 20, &mut drop).unwrap_err();
        assert_eq!(reading.error(cause).to_string(), "h:3: the line has more than 1048576 bytes");
    }
}
