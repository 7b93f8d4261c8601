//! The spellings of one input file. Another program may read only files that look like its own.

use std::path::Path;

use super::document::{Document, Node};
use super::quoted::Quoted;
use super::source::{InputError, Source};

/// How a file writes what can be written in several ways. Each word is a JSON string.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Dialect {
    pub(super) customer: String,
    pub(super) branch: String,
    pub(super) events: String,
    pub(super) event_id: String,
    /// Whether a query has an amount, which means nothing.
    pub(super) has_money_on_queries: bool,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            customer: r#""customer""#.into(),
            branch: r#""branch""#.into(),
            events: r#""events""#.into(),
            event_id: r#""id""#.into(),
            has_money_on_queries: false,
        }
    }
}

impl Dialect {
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let document = Document::parse(Source::read(path)?)?;
        let mut dialect = Self::default();
        for entry in document.root().children() {
            let Some((_, kind)) = entry.member(&["type"]) else { continue };
            if kind.is_name("branch") || kind.is_name("bank") {
                dialect.branch = spelling(kind);
            } else if let Some((key, events)) = entry.member(&["events", "customer-requests"]) {
                (dialect.customer, dialect.events) = (spelling(kind), spelling(key));
                events.children().for_each(|event| dialect.learn_from(event));
            }
        }
        Ok(dialect)
    }

    /// Whether the file is in the form of the assignment on Lamport clocks.
    pub fn asks_for_clocks(&self) -> bool {
        [&self.events, &self.event_id].iter().any(|word| word.to_lowercase().contains("request"))
    }

    fn learn_from(&mut self, event: Node<'_>) {
        if let Some((key, _)) = event.member(&["id", "customer-request-id"]) {
            self.event_id = spelling(key);
        }
        let is_query = event.member(&["interface"]).is_some_and(|(_, name)| name.is_name("query"));
        self.has_money_on_queries |= is_query && event.member(&["money"]).is_some();
    }
}

fn spelling(word: Node<'_>) -> String {
    Quoted(&word.text()).to_string()
}
