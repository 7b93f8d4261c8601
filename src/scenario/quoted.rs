//! A user's text in JSON.

use std::fmt::{self, Display, Formatter};

/// A JSON string. Results go to terminals, so it also escapes the controls that JSON lets through.
pub(super) struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let json = serde_json::to_string(self.0).map_err(|_| fmt::Error)?;
        json.chars().try_for_each(|letter| match letter {
            '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                write!(f, "\\u{:04x}", u32::from(letter))
            }
            _ => fmt::Write::write_char(f, letter),
        })
    }
}
