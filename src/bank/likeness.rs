//! Account names that a person could take for one another. Names are exact, so each is an account
//! of its own, and all that the bank can do is warn.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;
use unicode_security::skeleton;

use super::Text;

/// The most names that one search looks at.
const SEARCHED: usize = 20_000;
const FOUND: usize = 3;

/// What is left of a name without its case, accents, spaces and punctuation, and with Latin letters
/// for those of other scripts that are drawn alike. It is the same for names that look the same.
pub(crate) fn likeness(name: &str) -> String {
    let is_accent = |letter: &char| ('\u{300}'..='\u{36f}').contains(letter);
    let counts = |letter: &char| letter.is_alphanumeric() || is_combining_mark(*letter);
    let letters =
        name.nfkd().flat_map(char::to_lowercase).filter(|it| counts(it) && !is_accent(it));
    let mut likeness = String::new();
    for letter in letters {
        match as_latin(letter) {
            Some(latin) => likeness.push_str(&latin),
            None => likeness.push(letter),
        }
    }
    likeness
}

/// The Latin letters that one of another script passes for, in either of its cases.
fn as_latin(letter: char) -> Option<String> {
    if letter.is_ascii() {
        return None;
    }
    let cases = [letter.to_string(), letter.to_uppercase().collect()];
    let mut drawn = cases.iter().map(|case| skeleton(case).collect::<String>().to_lowercase());
    drawn.find(|drawn| drawn.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

/// The warning for two such names. What cannot be seen is spelt out.
pub(crate) fn tell_apart(name: &str, other: &str) -> String {
    format!("\"{}\" is another account than \"{}\"", name.escape_default(), other.escape_default())
}

/// Some other names that look like this one. `first_from` gives the first name that is not before
/// its argument. Sorted names are a tree of their beginnings, and the search follows only those that
/// look like a beginning of this name, so it needs no index.
pub(crate) fn look_alikes(name: &str, first_from: impl Fn(&str) -> Option<Text>) -> Vec<Text> {
    let (wanted, mut found, mut from) = (likeness(name), Vec::new(), String::new());
    // Names without any letter have nothing in common.
    for _ in 0..if wanted.is_empty() { 0 } else { SEARCHED } {
        let Some(next) = first_from(&from).filter(|_| found.len() < FOUND) else { break };
        let mut rest = Some(wanted.as_str());
        let stray = next.char_indices().find(|(_, letter)| {
            rest =
                rest.and_then(|rest| rest.strip_prefix(&likeness(letter.encode_utf8(&mut [0; 4]))));
            rest.is_none()
        });
        from = match stray {
            // Skips all names that begin the same way.
            Some((at, letter)) => match (letter..=char::MAX).nth(1) {
                Some(later) => format!("{}{later}", &next[..at]),
                None => format!("{next}\0"),
            },
            None => format!("{next}\0"),
        };
        if rest == Some("") && next != name {
            found.push(next);
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const ALIKE: [&[&str]; 8] = [
        &["ann", "Ann ", "a\u{200b}nn", "\u{430}nn"],
        &["Ren\u{e9}e", "Rene\u{301}e", "RENEE"],
        &["Анна", "анна"],
        &["\u{d55c}", "\u{1112}\u{1161}\u{11ab}"],
        &["office", "o\u{fb03}ce", "ｏｆｆｉｃｅ"],
        &["till-7", "Till 7"],
        &["till-77"],
        &["anne"],
    ];

    #[test]
    fn a_search_finds_just_the_names_that_look_the_same_among_many() {
        let others = (100..50_000).map(|number| format!("till-{number}").into());
        let alike = ALIKE.concat().into_iter().map(Text::from);
        let names: BTreeSet<Text> = alike.chain(others).chain(["💰".into()]).collect();
        let first_from = |from: &str| names.range(Text::from(from)..).next().cloned();
        for group in ALIKE {
            for name in group {
                let expected: BTreeSet<Text> =
                    group.iter().filter(|it| *it != name).map(|it| Text::from(*it)).collect();
                assert_eq!(look_alikes(name, first_from), Vec::from_iter(expected), "{name}");
            }
        }
        assert_eq!(look_alikes("TILL 49999", first_from), ["till-49999"]);
        assert!(look_alikes("🏠", first_from).is_empty());
    }
}
