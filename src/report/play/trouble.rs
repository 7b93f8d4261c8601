//! What is wrong with a question, or doubtful in it, and where.

use serde::Serialize;
use serde_json::{Value, json};

use crate::scenario::InputError;

/// What the input is called in messages, and what the page saves it as.
pub(super) const FILE: &str = "playground.json";

/// A cause, with its place in the text or the key of the control at fault.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Trouble {
    pub cause: String,
    line: Option<usize>,
    column: Option<usize>,
    key: Option<&'static str>,
}

impl Trouble {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..Self::default() }
    }

    pub(super) fn about(key: &'static str, cause: impl Into<String>) -> Self {
        Self { key: Some(key), ..Self::new(cause) }
    }

    /// From an error or a warning as the terminal has it: `playground.json:line:column: cause`,
    /// above an excerpt that the page has no use for.
    pub(super) fn from_message(message: &str) -> Self {
        let first = message.lines().next().unwrap_or_default();
        let Some(rest) = first.strip_prefix(FILE).and_then(|rest| rest.strip_prefix(':')) else {
            return Self::new(first);
        };
        let placed = || {
            let (line, rest) = rest.split_once(':')?;
            let (column, cause) = rest.split_once(':')?;
            let (line, column) = (Some(line.parse().ok()?), Some(column.parse().ok()?));
            Some(Self { line, column, ..Self::new(cause.trim()) })
        };
        placed().unwrap_or_else(|| Self::new(rest.trim()))
    }

    pub fn to_answer(&self) -> Value {
        json!({ "trouble": self })
    }
}

impl From<InputError> for Trouble {
    fn from(error: InputError) -> Self {
        Self::from_message(&error.to_string())
    }
}
