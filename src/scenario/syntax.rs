//! Checks a source's JSON with `jsonc_parser`, and lists its keys and values.
//!
//! The crate's scanner finds the tokens, except for curly quotes and `#` comments, which it does
//! not know. The crate's parser judges the grammar, but a tree of the whole file would be large and
//! would recurse. So it is given one list or object at a time, as an *outline* with two characters
//! for each token, in which whatever is nested has shrunk to `[]`.

use jsonc_parser::errors::{ParseError, ParseErrorKind};
use jsonc_parser::tokens::Token;

use super::document::{Document, Item, Kind, scanner, unquote};
use super::limits;
use super::source::{InputError, Source, ends_line};

const DOUBLE_CURLY: [char; 4] = ['“', '”', '„', '‟'];
const SINGLE_CURLY: [char; 3] = ['‘', '’', '‚'];
const PYTHON_WORDS: [(&str, Kind); 3] =
    [("None", Kind::Null), ("True", Kind::Word), ("False", Kind::Word)];
/// The characters that a token takes in an outline.
const WIDTH: usize = 2;

impl Document {
    /// Checks that the source is one list, and nothing more.
    pub fn parse(source: Source) -> Result<Self, InputError> {
        let items = Reader::new(&source).read_list()?;
        Ok(Self { source, items })
    }

    /// Checks that the source is lists and objects, one after another, as programs print them. The
    /// root is a list of them. Python's `None`, `True` and `False` count as JSON's words.
    pub fn parse_several(source: Source) -> Result<Self, InputError> {
        let items = Reader { takes_python: true, ..Reader::new(&source) }.read_several()?;
        Ok(Self { source, items })
    }
}

/// A list or an object whose end is still to come.
struct Open {
    item: usize,
    /// Its first token in the outline.
    token: usize,
    children: usize,
}

struct Reader<'a> {
    source: &'a Source,
    takes_python: bool,
    /// The offset of the next token.
    at: usize,
    items: Vec<Item>,
    open: Vec<Open>,
    /// The outlines of all that is open, outermost first.
    outline: String,
    /// Where each token of the outline is in the source.
    offsets: Vec<u32>,
}

impl<'a> Reader<'a> {
    fn new(source: &'a Source) -> Self {
        Self {
            source,
            takes_python: false,
            at: 0,
            items: Vec::new(),
            open: Vec::new(),
            outline: String::new(),
            offsets: Vec::new(),
        }
    }

    fn read_list(mut self) -> Result<Vec<Item>, InputError> {
        self.skip_to_content()?;
        if self.rest().starts_with("```") {
            return Err(self.error("this is a Markdown fence: remove the two lines with ```"));
        }
        if !self.rest().starts_with('[') {
            return Err(self.error("the file should be a JSON list of entries: start it with ["));
        }
        self.take_list_or_object()?;
        if !self.rest().is_empty() {
            let cause = "there is text after the end of the list: remove it, or move it inside";
            return Err(self.error(cause));
        }
        Ok(self.items)
    }

    fn read_several(mut self) -> Result<Vec<Item>, InputError> {
        self.skip_to_content()?;
        self.items.push(Item { kind: Kind::List, start: 0, end: 0 });
        while !self.rest().is_empty() {
            if !self.rest().starts_with(['[', '{']) {
                return Err(self.error(
                    "this is no part of a result, which holds only lists and objects: remove it",
                ));
            }
            self.take_list_or_object()?;
            self.at += usize::from(self.rest().starts_with(','));
            self.skip_blanks()?;
        }
        self.items[0].end = self.items.len() as u32;
        Ok(self.items)
    }

    fn skip_to_content(&mut self) -> Result<(), InputError> {
        self.skip_blanks()?;
        if self.rest().is_empty() {
            return Err(self.error("the file is empty: it should hold a JSON list of entries"));
        }
        Ok(())
    }

    /// Takes the list or object that starts here, and the blanks after it.
    fn take_list_or_object(&mut self) -> Result<(), InputError> {
        self.outline.clear();
        self.offsets.clear();
        loop {
            self.take_token()?;
            self.skip_blanks()?;
            if self.open.is_empty() {
                return Ok(());
            } else if self.rest().is_empty() {
                self.close()?;
            }
        }
    }

    fn rest(&self) -> &'a str {
        &self.source.text[self.at..]
    }

    fn error(&self, cause: impl std::fmt::Display) -> InputError {
        self.source.error(self.at, cause)
    }

    /// Moves past spaces and comments.
    fn skip_blanks(&mut self) -> Result<(), InputError> {
        loop {
            let rest = self.rest().trim_start();
            self.at = self.source.text.len() - rest.len();
            self.at += match rest.as_bytes() {
                [b'#', ..] => rest.find(ends_line).unwrap_or(rest.len()),
                [b'/', b'/' | b'*', ..] => self.scan()?.1,
                _ => return Ok(()),
            };
        }
    }

    /// The next token as the crate reads it, and its length.
    fn scan(&self) -> Result<(Option<Token<'a>>, usize), InputError> {
        let mut scanner = scanner(self.rest());
        match scanner.scan() {
            Ok(token) => Ok((token, scanner.token_end())),
            Err(error) => Err(self.source.error(self.at + error.range().start, explain(&error))),
        }
    }

    fn take_token(&mut self) -> Result<(), InputError> {
        let rest = self.rest();
        if rest.starts_with(DOUBLE_CURLY) || rest.starts_with(SINGLE_CURLY) {
            return self.take_curly_string(rest);
        }
        let starts =
            |word| rest.strip_prefix(word).is_some_and(|end| !end.starts_with(continues_number));
        if let Some((word, kind)) =
            PYTHON_WORDS.into_iter().find(|(word, _)| self.takes_python && starts(*word))
        {
            return self.push(Some(kind), "0 ", word.len());
        }
        let scanned = self.scan();
        if rest.starts_with('"') {
            // A string that only a curly quote ends runs on to the start of the next one.
            let length = scanned.as_ref().map_or(rest.len(), |(_, length)| *length);
            let (string, after) = rest.split_at(length);
            let sound = scanned.is_ok() && !string.contains(ends_line) && may_follow_string(after);
            if !sound && curly_string_length(string).is_some_and(|curly| curly < length) {
                return self.take_curly_string(string);
            }
        }
        let (token, length) = scanned?;
        let (written, after) = rest.split_at(length);
        match token {
            Some(Token::OpenBracket) => self.push(Some(Kind::List), "[ ", length),
            Some(Token::OpenBrace) => self.push(Some(Kind::Object), "{ ", length),
            Some(Token::CloseBracket) => self.push(None, "] ", length).and_then(|()| self.close()),
            Some(Token::CloseBrace) => self.push(None, "} ", length).and_then(|()| self.close()),
            Some(Token::Comma) => self.push(None, ", ", length),
            Some(Token::Colon) => self.push(None, ": ", length),
            Some(Token::String(_)) if written.contains(ends_line) => Err(self.error(UNCLOSED)),
            Some(Token::String(_)) => self.push(Some(Kind::Text), "\"\"", length),
            // Commas are optional, so `012` or `1-2` would pass for two numbers.
            Some(Token::Number(_)) if after.starts_with(continues_number) => Err(self.error(
                "broken JSON: write a number in plain digits with no leading zero, \
                 and anything else in quotes",
            )),
            Some(Token::Number(_)) => self.push(Some(Kind::Number), "0 ", length),
            Some(Token::Boolean(_)) => self.push(Some(Kind::Word), "0 ", length),
            Some(Token::Null) => self.push(Some(Kind::Null), "0 ", length),
            _ => self.push(Some(Kind::Word), "a ", length),
        }
    }

    fn take_curly_string(&mut self, text: &str) -> Result<(), InputError> {
        let length = curly_string_length(text).ok_or_else(|| self.error(UNCLOSED))?;
        if unquote(&text[..length]).is_none() {
            return Err(self.error(BAD_ESCAPE));
        }
        self.push(Some(Kind::Text), "\"\"", length)
    }

    /// Adds a token to the outline, and to the items if it is a key or a value.
    fn push(&mut self, kind: Option<Kind>, outline: &str, length: usize) -> Result<(), InputError> {
        // Decoding makes a file at most three times as long, so offsets fit 32 bits.
        let (start, end) = (self.at as u32, (self.at + length) as u32);
        if let Some(kind) = kind {
            self.count_item()?;
            if matches!(kind, Kind::List | Kind::Object) {
                if self.open.len() == limits::NESTING {
                    let most = limits::NESTING;
                    let cause = format!("the nesting is too deep: the most is {most} levels");
                    return Err(self.error(cause));
                }
                let (item, token) = (self.items.len(), self.offsets.len());
                self.open.push(Open { item, token, children: 0 });
            }
            self.items.push(Item { kind, start, end });
        }
        let joints = [", ", ": "];
        let doubled =
            joints.contains(&outline) && joints.iter().any(|joint| self.outline.ends_with(joint));
        self.outline.push_str(outline);
        self.offsets.push(start);
        self.at += length;
        // A run of punctuation counts against no limit, so have the parser refuse it now.
        if doubled { self.close() } else { Ok(()) }
    }

    fn count_item(&mut self) -> Result<(), InputError> {
        let siblings = self.open.last_mut().map_or(0, |parent| {
            parent.children += 1;
            parent.children
        });
        let (holder, most) = if siblings > limits::CHILDREN {
            ("one list or object", limits::CHILDREN)
        } else if self.items.len() == limits::VALUES {
            ("the file", limits::VALUES)
        } else {
            return Ok(());
        };
        Err(self.error(format!("{holder} holds too many keys and values: the most is {most}")))
    }

    /// Has the parser judge the innermost open list or object, then shrinks its outline.
    fn close(&mut self) -> Result<(), InputError> {
        let Some(open) = self.open.pop() else { return Ok(()) };
        let outline = &self.outline[open.token * WIDTH..];
        let (collect, options) = Default::default();
        if let Err(error) = jsonc_parser::parse_to_ast(outline, &collect, &options) {
            let token = open.token + error.range().start / WIDTH;
            let at = self.offsets.get(token).map_or(self.at, |offset| *offset as usize);
            return Err(self.source.error(at, explain(&error)));
        }
        self.items[open.item].end = self.items.len() as u32;
        self.offsets.truncate(open.token + 1);
        self.outline.truncate(open.token * WIDTH);
        self.outline.push_str("[]");
        Ok(())
    }
}

fn continues_number(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '.' | '+' | '-' | '_')
}

/// Whether the text can come after a string: punctuation, a comment or the end of the line, or a
/// further string where a comma is missing.
fn may_follow_string(text: &str) -> bool {
    let trimmed = text.trim_start_matches(|next: char| next.is_whitespace() && !ends_line(next));
    trimmed.chars().next().is_none_or(|next| {
        matches!(next, ',' | ':' | ']' | '}' | '/' | '#' | '\n' | '\r')
            || trimmed.len() < text.len() && matches!(next, '"' | '\'' | '“' | '„' | '‘')
    })
}

/// The length, with its quotes, of the string at the start of `text`. Word processors pair quotes
/// unreliably, so any quote of the same family ends it, if a string could end there.
fn curly_string_length(text: &str) -> Option<usize> {
    let (straight, curly) = match text.starts_with(SINGLE_CURLY) {
        true => ('\'', &SINGLE_CURLY[..]),
        false => ('"', &DOUBLE_CURLY[..]),
    };
    let mut escaped = false;
    for (at, letter) in text.char_indices().skip(1).take_while(|(_, letter)| !ends_line(*letter)) {
        let end = at + letter.len_utf8();
        let quote = !escaped && (letter == straight || curly.contains(&letter));
        if quote && may_follow_string(&text[end..]) {
            return Some(end);
        }
        escaped = letter == '\\' && !escaped;
    }
    None
}

const UNCLOSED: &str = "broken JSON: this string does not end on its line: add the closing quote";
const BAD_ESCAPE: &str = r"broken JSON: this string has an unknown escape: write a backslash as \\";

/// The crate's error, with what to do about it.
fn explain(error: &ParseError) -> String {
    use ParseErrorKind::*;
    use jsonc_parser::ParseStringErrorKind::UnterminatedStringLiteral;
    let cause = match error.kind() {
        String(UnterminatedStringLiteral) => return UNCLOSED.into(),
        String(_) => return BAD_ESCAPE.into(),
        UnterminatedArray => "this list is never closed: add a ]",
        UnterminatedObject => "this object is never closed: add a }",
        UnterminatedCommentBlock => "this comment is never closed: add a */",
        UnexpectedTokenInObject => "expected a key or the } that closes the object",
        UnexpectedCloseBrace => "expected a value before this }, or the ] that closes a list",
        UnexpectedCloseBracket | UnexpectedComma | ExpectedObjectValue => "expected a value",
        UnexpectedColon => "unexpected colon: a key and its value belong inside { and }",
        ExpectedColonAfterObjectKey => "expected a colon between a key and its value",
        UnexpectedToken | UnexpectedWord => "unexpected text: put it in quotes, or remove it",
        other => return format!("broken JSON: {}", other.to_string().to_lowercase()),
    };
    format!("broken JSON: {cause}")
}
