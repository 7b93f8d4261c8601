//! Users' text in a table for a spreadsheet.

/// One cell, in quotes.
pub(super) fn cell(text: &str) -> String {
    format!("\"{}\"", as_text(text).replace('"', "\"\""))
}

/// Keeps a spreadsheet from taking a user's text for a formula, a number or a date, and a terminal
/// from acting on it. Quotes alone do neither.
fn as_text(text: &str) -> String {
    let is_plain = text.starts_with(char::is_alphabetic)
        && !text.contains(|letter: char| letter.is_ascii_digit() || letter == ';')
        && !["true", "false"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    let mut shown = String::from(if is_plain { "" } else { "'" });
    for letter in text.chars() {
        match letter {
            // Where `;` parts the columns, a cell would begin after it.
            ';' => shown.push_str(";'"),
            _ if letter.is_control() => shown.extend(letter.escape_debug()),
            _ => shown.push(letter),
        }
    }
    shown
}
