//! Users' text in a table for a spreadsheet.

/// One cell, in quotes.
pub(super) fn cell(text: &str) -> String {
    format!("\"{}\"", as_text(text).replace('"', "\"\""))
}

/// Whether a text that begins with this word, and has a digit, could be read as a date. Other
/// languages have other months, so any word counts as one if a space and a number follow.
fn may_be_month(word: &str, rest: &str) -> bool {
    const MONTHS: &str = "january february march april may june july august september october \
                          november december";
    let word = word.to_lowercase();
    let is_english = word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(&word));
    let is_date_like = rest.chars().all(|it| it.is_ascii_digit() || " -/.,:".contains(it));
    is_date_like && (is_english || rest.starts_with(' '))
}

/// Keeps a spreadsheet from taking a user's text for a formula, a number or a date, and a terminal
/// from acting on it. Quotes alone do neither.
fn as_text(text: &str) -> String {
    let word = text.split(|letter: char| !letter.is_alphabetic()).next().unwrap_or_default();
    let has_digit = text.contains(|letter: char| letter.is_ascii_digit());
    let is_doubtful = word.is_empty()
        || text.contains(';')
        || has_digit && may_be_month(word, &text[word.len()..])
        || ["true", "false"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    let mut shown = String::from(if is_doubtful { "'" } else { "" });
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
