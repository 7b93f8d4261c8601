//! Finds a result among the other things that a program printed.

use std::ops::Range;

use super::document::Document;
use super::source::{InputError, Source};

/// Like [`Document::parse_several`], but text around the lists and objects only earns a warning.
pub(super) fn parse_among_text(source: Source) -> Result<(Document, Option<String>), InputError> {
    let error = match Document::parse_several(source.clone()) {
        Ok(document) => return Ok((document, None)),
        Err(error) => error,
    };
    // A log quotes objects too, so those after other words count only if there are no others.
    let mut values = find_values(&source.text, false);
    if values.is_empty() {
        values = find_values(&source.text, true);
    }
    if values.is_empty() {
        return Err(error);
    }
    // Blanks take the place of the rest, so that messages still point at the right line.
    let (mut text, mut first_stray) = (String::new(), None);
    for value in values.into_iter().chain(std::iter::once(source.text.len()..source.text.len())) {
        let gap = &source.text[text.len()..value.start];
        let stray = gap.find(|letter: char| !letter.is_whitespace() && letter != ',');
        first_stray = first_stray.or(stray.map(|at| text.len() + at));
        text.extend(gap.bytes().map(|byte| if byte == b'\n' { '\n' } else { ' ' }));
        text += &source.text[value];
    }
    let Some(at) = first_stray else { return Err(error) };
    let warning = format!("{}: warning: the text around the result is ignored", source.place(at));
    let mut cleaned = source;
    cleaned.text = text;
    Ok((Document::parse_several(cleaned)?, Some(warning)))
}

/// The objects, and lists of objects, that begin a line, or else that stand anywhere in one.
fn find_values(text: &str, anywhere: bool) -> Vec<Range<usize>> {
    let (mut values, mut at, mut is_first) = (Vec::new(), 0, true);
    while let Some(letter) = text[at..].chars().next() {
        if (is_first || anywhere) && begins_value(&text[at..]) {
            let end = at + length(&text[at..]);
            values.push(at..end);
            (at, is_first) = (end, true);
        } else {
            is_first = letter == '\n' || is_first && (letter.is_whitespace() || letter == ',');
            at += letter.len_utf8();
        }
    }
    values
}

/// `{"id"` does, also inside lists, and `[PID 7]` and `{1: 2}` do not.
fn begins_value(text: &str) -> bool {
    let mut signs = text.chars().take(200).filter(|letter| !letter.is_whitespace());
    text.starts_with(['[', '{'])
        && signs.find(|sign| *sign != '[') == Some('{')
        && signs.next().is_some_and(|sign| !sign.is_ascii_digit() && sign != '}')
}

/// How far it is to the bracket that closes the first one, or else to the end.
fn length(text: &str) -> usize {
    let (mut depth, mut quote, mut is_escaped) = (0, None, false);
    for (at, letter) in text.char_indices() {
        match (quote, letter) {
            (Some(open), _) if letter == open && !is_escaped || letter == '\n' => quote = None,
            (None, '"' | '\'') => quote = Some(letter),
            (None, '[' | '{') => depth += 1,
            (None, ']' | '}') if depth == 1 => return at + 1,
            (None, ']' | '}') => depth -= 1,
            _ => {}
        }
        is_escaped = letter == '\\' && !is_escaped;
    }
    text.len()
}
