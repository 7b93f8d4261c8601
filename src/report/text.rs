//! Text in a picture: how to keep it text, how wide it is, and how to make it fit.

use std::fmt::{self, Write};
use std::time::Duration;

/// The size of the diagram's letters, in pixels.
const SIZE: f64 = 12.0;

/// The widths of `' '..='~'` in Helvetica and Arial, in thousandths of the size.
#[rustfmt::skip]
const WIDTHS: [u16; 95] = [
    278, 278, 355, 556, 556, 889, 667, 191, 333, 333, 389, 584, 278, 333, 278, 278,
    556, 556, 556, 556, 556, 556, 556, 556, 556, 556, 278, 278, 584, 584, 584, 556,
    1015, 667, 667, 722, 722, 667, 611, 778, 722, 278, 500, 667, 556, 833, 722, 778,
    667, 778, 722, 667, 611, 722, 667, 944, 667, 667, 611, 278, 278, 278, 469, 556,
    333, 556, 556, 500, 556, 556, 278, 556, 556, 222, 222, 500, 222, 833, 556, 556,
    556, 556, 333, 500, 278, 556, 500, 722, 500, 500, 500, 334, 260, 334, 584,
];

/// Shows text as text in XML or HTML, in an element or in a quoted attribute. What XML forbids, or
/// would turn the line around, is spelt out.
pub(super) struct Markup<'a>(pub &'a str);

impl fmt::Display for Markup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\0'..='\u{1f}'
            | '\u{7f}'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}'
            | '\u{fffe}'
            | '\u{ffff}' => write!(f, "{}", letter.escape_debug()),
            _ => f.write_char(letter),
        })
    }
}

fn advance(letter: char) -> f64 {
    let thousandths = match letter {
        ' '..='~' => WIDTHS[letter as usize - ' ' as usize],
        '\u{300}'..='\u{36f}' => 60,
        '…' | '\u{2e80}'..='\u{d7ff}' | '\u{f900}'..='\u{faff}' | '\u{ff00}'..='\u{ff60}' => 1000,
        '\u{10000}'.. => 1200,
        _ => 600,
    };
    f64::from(thousandths) * SIZE / 1000.0
}

/// The pixels that a text takes. Beyond ASCII this is a guess, so the SVG holds each text to it.
pub(super) fn width(text: &str) -> i32 {
    text.chars().map(advance).sum::<f64>().round() as i32
}

/// The byte at which a text passes `room` pixels, if it does.
fn overflow(text: &str, room: i32) -> Option<usize> {
    let mut used = 0.0;
    let mut ends = text.char_indices().map(|(at, letter)| {
        used += advance(letter);
        (at, used)
    });
    ends.find(|(_, used)| *used > f64::from(room)).map(|(at, _)| at)
}

/// The text, or as much as fits in `room` pixels with an ellipsis.
pub(super) fn clip(text: &str, room: i32) -> String {
    match overflow(text, room).and(overflow(text, room - width("…"))) {
        Some(end) => format!("{}…", text[..end].trim_end()),
        None => text.into(),
    }
}

/// The text, or its first `most` characters with an ellipsis.
pub(super) fn shorten(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// Breaks a text into at most `most` lines of `room` pixels, between words where it can.
pub(super) fn wrap(mut text: &str, room: i32, most: usize) -> Vec<String> {
    let mut lines = Vec::new();
    while lines.len() + 1 < most
        && let Some(end) = overflow(text, room)
    {
        let (line, rest) = text.split_at(text[..end].rfind(' ').unwrap_or(end));
        lines.push(line.into());
        text = rest.trim_start();
    }
    lines.push(clip(text, room));
    lines
}

/// `0.5 ms`, `300 ms`, `1.002 s`: as exact as a reader has use for.
pub(super) fn elapsed(span: Duration) -> String {
    let (number, unit) = match span.as_micros() {
        micros @ ..100_000 => (format!("{}.{}", micros / 1000, micros % 1000 / 100), "ms"),
        micros @ ..1_000_000 => (format!("{}.0", micros / 1000), "ms"),
        _ => (format!("{}.{:03}", span.as_secs(), span.subsec_millis()), "s"),
    };
    format!("{} {unit}", number.trim_end_matches('0').trim_end_matches('.'))
}
