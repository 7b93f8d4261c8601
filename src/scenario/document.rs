//! A checked JSON document, small enough in memory for a million events.
//!
//! A syntax tree takes some 500 bytes per event. Here each key and value is one 12-byte [`Item`]
//! in a flat list, in file order, and its text stays in the source. A [`Node`] points at one.

use std::borrow::Cow;
use std::fmt::{self, Display};

use jsonc_parser::tokens::Token;
use jsonc_parser::{Scanner, ScannerOptions};

use super::quoted::Quoted;
use super::source::{InputError, Source, clip, printable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    List,
    Object,
    /// A string, in quotes of any sort.
    Text,
    Number,
    /// `true`, `false`, or a key without quotes.
    Word,
    Null,
}

/// One key or value.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub kind: Kind,
    /// The offset of its first byte.
    pub start: u32,
    /// For a list or an object, the index of the first item that is not inside it. For the
    /// others, the offset after the last byte.
    pub end: u32,
}

/// A source and its items, of which the first is the list that holds all others.
#[derive(Debug)]
pub(super) struct Document {
    pub source: Source,
    pub items: Vec<Item>,
}

impl Document {
    pub fn root(&self) -> Node<'_> {
        Node { document: self, index: 0 }
    }
}

/// A key or a value in a document.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    document: &'a Document,
    index: usize,
}

impl<'a> Node<'a> {
    fn item(self) -> Item {
        self.document.items[self.index]
    }

    /// The index of the first item after this one and all that it holds.
    fn after(self) -> usize {
        match self.kind() {
            Kind::List | Kind::Object => self.item().end as usize,
            _ => self.index + 1,
        }
    }

    pub fn kind(self) -> Kind {
        self.item().kind
    }

    /// The elements of a list, or the keys and values of an object in turn.
    pub fn children(self) -> impl Iterator<Item = Self> {
        let inside = move |index| (index < self.after()).then_some(Self { index, ..self });
        std::iter::successors(inside(self.index + 1), move |child| inside(child.after()))
    }

    /// The keys of an object, each with its value.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut children = self.children();
        std::iter::from_fn(move || Some((children.next()?, children.next()?)))
    }

    /// A string's content, or a number or word as written. Empty for a list or an object.
    pub fn text(self) -> Cow<'a, str> {
        match self.kind() {
            Kind::Text => unquote(self.written()).unwrap_or_default(),
            _ => self.written().into(),
        }
    }

    fn written(self) -> &'a str {
        match self.item() {
            Item { kind: Kind::List | Kind::Object, .. } => "",
            Item { start, end, .. } => &self.document.source.text[start as usize..end as usize],
        }
    }

    /// The text of a string or a number, which may stand for each other.
    pub fn scalar(self) -> Option<Cow<'a, str>> {
        matches!(self.kind(), Kind::Text | Kind::Number).then(|| self.text())
    }

    /// Whether two values differ in nothing but the spaces, commas and comments inside them.
    pub fn is_written_like(self, other: Node<'_>) -> bool {
        self.written_parts().eq(other.written_parts())
    }

    /// Each item of this value: how many items it spans, and its text if it is not a container.
    fn written_parts(self) -> impl Iterator<Item = (Kind, usize, &'a str)> {
        (self.index..self.after()).map(move |index| {
            let part = Self { index, ..self };
            (part.kind(), part.after() - index, part.written())
        })
    }

    pub fn error(self, cause: impl Display) -> InputError {
        self.document.source.error(self.item().start as usize, cause)
    }

    /// `file:line:column`. Like [`Self::line`], too slow to call for every node.
    pub fn place(self) -> String {
        self.document.source.place(self.item().start as usize)
    }

    pub fn line(self) -> usize {
        self.document.source.position(self.item().start as usize).0
    }

    /// JSON on one line for a message, cut off after `most` characters.
    pub fn show(self, most: usize) -> String {
        let mut json = String::new();
        self.write(&mut json, most);
        printable(&clip(&json, most))
    }

    fn write(self, json: &mut String, most: usize) {
        let (open, close, joints) = match self.kind() {
            Kind::List => ('[', ']', [", ", ", "]),
            Kind::Object => ('{', '}', [", ", ": "]),
            Kind::Text => return json.push_str(&Quoted(&clip(&self.text(), most)).to_string()),
            _ => return json.push_str(&clip(&self.text(), most)),
        };
        json.push(open);
        for (index, child) in self.children().enumerate() {
            if json.chars().count() > most {
                break;
            }
            if index > 0 {
                json.push_str(joints[index % 2]);
            }
            child.write(json, most);
        }
        json.push(close);
    }
}

impl Display for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.show(40))
    }
}

/// The content of a string that is written with its quotes, or `None` if an escape is broken.
pub(super) fn unquote(written: &str) -> Option<Cow<'_, str>> {
    let mut letters = written.chars();
    let (open, _close) = (letters.next()?, letters.next_back()?);
    let content = letters.as_str();
    if !content.contains('\\') {
        return Some(content.into());
    }
    // The scanner knows the escapes, but only straight quotes.
    let quote = if open == '\'' { '\'' } else { '"' };
    let mut straight = String::from(quote);
    let mut escaped = false;
    for letter in content.chars() {
        if letter == quote && !escaped {
            straight.push('\\');
        }
        straight.push(letter);
        escaped = letter == '\\' && !escaped;
    }
    straight.push(quote);
    match scanner(&straight).scan() {
        Ok(Some(Token::String(text))) => Some(text.into_owned().into()),
        _ => None,
    }
}

/// A scanner that takes only JSON's escapes, so that `"C:\data"` is refused and not read as
/// `C:data`.
pub(super) fn scanner(text: &str) -> Scanner<'_> {
    let options = ScannerOptions { allow_extended_string_escapes: false, ..Default::default() };
    Scanner::new(text, &options)
}
