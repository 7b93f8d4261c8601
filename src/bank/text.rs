//! Users' text, and how to show it safely.

use std::fmt;

use smol_str::SmolStr;

/// A user's own text: the name of an account, a key or a value. Show it through [`Escaped`].
pub(crate) type Text = SmolStr;

/// The account that holds the opening balance, and that an operation means if it names none.
pub(crate) const SHARED: Text = Text::new_inline("shared");

/// Shows a user's text on one line, with nothing in it that a terminal would act on.
pub(crate) struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter {
            '"' | '\'' => write!(f, "{letter}"),
            // The debug escape would also spell out the accents and vowel signs of many scripts.
            _ if format!("a{letter}").escape_debug().count() == 2 => write!(f, "{letter}"),
            _ => write!(f, "{}", letter.escape_debug()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_letters_and_disarms_controls() {
        assert_eq!(Escaped("Zoë's \"नमस्ते\" 北京").to_string(), "Zoë's \"नमस्ते\" 北京");
        assert_eq!(Escaped("a\n\u{1b}[2J\u{202e}\\").to_string(), r"a\n\u{1b}[2J\u{202e}\\");
    }
}
