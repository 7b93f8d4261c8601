//! A file's text, and messages that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::limits;
use crate::bank::Escaped;

/// Why a file cannot be used: `file:line:column: cause`, then the line with a caret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InputError(String, #[source] Option<std::io::Error>);

impl InputError {
    /// An error about the file as a whole.
    fn of_file(name: &str, cause: impl Display) -> Self {
        Self(format!("{}: {cause}", printable(name)), None)
    }

    fn unreadable(name: &str, error: std::io::Error) -> Self {
        Self(format!("{}: cannot read the file: {error}", printable(name)), Some(error))
    }

    fn too_large(name: &str) -> Self {
        let most = limits::FILE_BYTES >> 20;
        Self::of_file(name, format!("the file is too large: the most is {most} MiB"))
    }
}

/// Reads a file or a pipe, and stops just past the size limit.
pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, InputError> {
    let name = path.to_string_lossy();
    let unreadable = |error| InputError::unreadable(&name, error);
    let file = File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    if size > limits::FILE_BYTES as u64 {
        return Err(InputError::too_large(&name));
    }
    let mut bytes = Vec::with_capacity(size as usize);
    file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// The text of a file in any encoding that an input or a result may have.
pub(crate) fn decode(name: &str, bytes: Vec<u8>) -> Result<String, InputError> {
    Ok(Source::decode(name, bytes)?.text)
}

/// The decoded text of a file.
#[derive(Clone, Debug)]
pub(super) struct Source {
    name: String,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::decode(&path.to_string_lossy(), read_bytes(path)?)
    }

    /// Decodes UTF-8 or UTF-16, with or without a byte-order mark, or else Windows-1252.
    pub fn decode(name: &str, bytes: Vec<u8>) -> Result<Self, InputError> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(InputError::too_large(name));
        }
        let encoding = match bytes[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                let cause = "the file is UTF-32, or not text at all: save it as UTF-8";
                return Err(InputError::of_file(name, cause));
            }
            // JSON starts with an ASCII character, whose other byte in UTF-16 is zero.
            [_, 0, ..] => Some(UTF_16LE),
            [0, _, ..] => Some(UTF_16BE),
            _ => Encoding::for_bom(&bytes).map(|(encoding, _)| encoding),
        };
        let decode = |encoding: &'static Encoding, bytes: &[u8]| {
            let (text, damaged) = encoding.decode_with_bom_removal(bytes);
            (text.into_owned(), damaged)
        };
        let (text, damaged) = match encoding {
            Some(encoding) => decode(encoding, &bytes),
            None => match String::from_utf8(bytes) {
                Ok(text) => (text, false),
                Err(error) => decode(WINDOWS_1252, error.as_bytes()),
            },
        };
        let source = Self { name: name.into(), text };
        if damaged {
            let at = source.text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
            let encoding = encoding.unwrap_or(UTF_8).name();
            let cause = format!("the file starts as {encoding}, but this is not: save it as UTF-8");
            return Err(source.error(at, cause));
        }
        Ok(source)
    }

    /// The line and column of a byte offset, both from 1. This reads all the text before it.
    pub fn position(&self, at: usize) -> (usize, usize) {
        let (before, _) = self.split(at);
        let lone_returns = before.matches('\r').count() - before.matches("\r\n").count();
        let line = 1 + before.matches('\n').count() + lone_returns;
        (line, 1 + before.chars().rev().take_while(|letter| !ends_line(*letter)).count())
    }

    /// `file:line:column`.
    pub fn place(&self, at: usize) -> String {
        let (line, column) = self.position(at);
        format!("{}:{line}:{column}", printable(&self.name))
    }

    /// An error at a byte offset.
    pub fn error(&self, at: usize, cause: impl Display) -> InputError {
        InputError(format!("{}: {cause}{}", self.place(at), self.excerpt(at)), None)
    }

    /// The text around an offset and a caret under it, or nothing if the line is blank.
    fn excerpt(&self, at: usize) -> String {
        const BEFORE: usize = 60;
        const AFTER: usize = 30;
        let (before, after) = self.split(at);
        let in_line = |letter: &char| !ends_line(*letter);
        let mut left: Vec<char> =
            before.chars().rev().take_while(in_line).take(BEFORE + 1).collect();
        if left.len() > BEFORE {
            left.splice(BEFORE.., ['.'; 3]);
        }
        let left = printable(String::from_iter(left.iter().rev()).trim_start());
        let right: String = after.chars().take_while(in_line).take(AFTER + 1).collect();
        let right = printable(clip(&right, AFTER).trim_end());
        if left.is_empty() && right.is_empty() {
            return String::new();
        }
        format!("\n    {left}{right}\n    {}^", " ".repeat(left.chars().count()))
    }

    fn split(&self, at: usize) -> (&str, &str) {
        self.text.split_at_checked(at).unwrap_or((&self.text, ""))
    }
}

pub(super) fn ends_line(letter: char) -> bool {
    matches!(letter, '\n' | '\r')
}

/// The first `most` characters, and dots if there were more.
pub(super) fn clip(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

/// Text that is safe for a terminal. Backslashes stay single, so JSON and paths look as written.
pub(super) fn printable(text: &str) -> String {
    let parts = text.split('\\').map(|part| Escaped(&part.replace('\t', " ")).to_string());
    parts.collect::<Vec<_>>().join("\\")
}

/// Words as a sentence lists them: `a, b and c`.
pub(super) fn listed(words: impl IntoIterator<Item = impl Display>, last_joint: &str) -> String {
    let words: Vec<String> = words.into_iter().map(|word| word.to_string()).collect();
    match words.split_last() {
        Some((last, others @ [_, ..])) => format!("{} {last_joint} {last}", others.join(", ")),
        _ => words.concat(),
    }
}
