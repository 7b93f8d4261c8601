//! Compares a result with the one that a file expects.

use std::fmt::Display;
use std::path::Path;

use super::document::{Document, Kind, Node};
use super::limits;
use super::source::{InputError, Source};
use super::values::{all_pairs, letters, same_member};

/// The characters of an entry that a difference shows.
const WIDTH: usize = 200;

/// An expected result.
#[derive(Debug)]
pub(crate) struct Expected(Document);

impl Expected {
    /// Reads a result as leniently as an input.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::from_source(Source::read(path)?)
    }

    pub(super) fn from_source(source: Source) -> Result<Self, InputError> {
        let document = Document::parse(source)?;
        if let Some(entry) = document.root().children().find(|entry| entry.kind() != Kind::Object) {
            return Err(entry.is_not("an entry of a result, such as {\"id\": 1, \"balance\": 0}"));
        }
        Ok(Self(document))
    }

    /// A line for each entry that differs, is missing or is extra. None if the result is equal.
    pub fn differences(&self, result: &str) -> Vec<String> {
        let result = match Source::decode("the result", result.into()).and_then(Document::parse) {
            Ok(result) => result,
            Err(error) => return vec![error.to_string()],
        };
        let mut differences = Differences::default();
        differences.compare("entry", self.0.root(), result.root());
        if differences.left_out > 0 {
            differences.lines.push(format!("and {} more", differences.left_out));
        }
        differences.lines
    }
}

#[derive(Default)]
struct Differences {
    lines: Vec<String>,
    left_out: usize,
}

impl Differences {
    /// Compares two lists by position. What they end with in common is set aside first, so that
    /// one missing element does not make all later ones differ.
    fn compare(&mut self, label: impl Display, expected: Node<'_>, got: Node<'_>) {
        let (mut expected, mut got): (Vec<_>, Vec<_>) =
            (expected.children().collect(), got.children().collect());
        let same = |(a, b): &(&Node<'_>, &Node<'_>)| a.same(**b, false);
        let start = expected.iter().zip(&got).take_while(same).count();
        let ends = expected[start..].iter().rev().zip(got[start..].iter().rev());
        let common_end = ends.take_while(same).count();
        expected.truncate(expected.len() - common_end);
        got.truncate(got.len() - common_end);

        for index in start..expected.len().max(got.len()) {
            let number = index + 1;
            match (expected.get(index), got.get(index)) {
                (Some(a), Some(b)) if a.same(*b, false) => {}
                (Some(a), Some(b)) => match long_replies(*a, *b) {
                    Some((a, b)) => self.compare(format!("{label} {number}, reply"), a, b),
                    None => self.add(|| {
                        let (a, b) = (a.show(WIDTH), b.show(WIDTH));
                        format!("{label} {number}: expected {a}, got {b}")
                    }),
                },
                (Some(a), None) => {
                    self.add(|| format!("{label} {number} is missing: expected {}", a.show(WIDTH)));
                }
                (None, Some(b)) => {
                    self.add(|| format!("{label} {number} is extra: got {}", b.show(WIDTH)));
                }
                (None, None) => {}
            }
        }
    }

    fn add(&mut self, line: impl FnOnce() -> String) {
        if self.lines.len() < limits::SHOWN {
            self.lines.push(line());
        } else {
            self.left_out += 1;
        }
    }
}

/// The `recv` lists of two entries that differ in nothing else, if they hold several replies.
fn long_replies<'a, 'b>(expected: Node<'a>, got: Node<'b>) -> Option<(Node<'a>, Node<'b>)> {
    fn split(entry: Node<'_>) -> Option<(Node<'_>, Vec<(Node<'_>, Node<'_>)>)> {
        let mut members = (entry.kind() == Kind::Object).then(|| entry.sorted_members())?;
        let recv = members.iter().position(|(key, value)| {
            letters(&key.text()).eq("recv".chars()) && value.kind() == Kind::List
        })?;
        Some((members.remove(recv).1, members))
    }
    let ((a, rest_of_a), (b, rest_of_b)) = (split(expected)?, split(got)?);
    let several = a.children().nth(1).is_some() || b.children().nth(1).is_some();
    (several && all_pairs(rest_of_a, rest_of_b, same_member)).then_some((a, b))
}
