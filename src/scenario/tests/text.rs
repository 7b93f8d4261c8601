//! Encodings, loose JSON, broken JSON and the limits of a file.

use proptest::prelude::*;

use super::*;
use crate::scenario::limits;

const PLAIN: &str = r#"[
{"id": 1, "type": "customer", "events": [
{"interface": "deposit", "account": "Zoë €", "money": 400, "dest": 2},
{"interface": "query", "dest": 2}]},
{"id": 2, "type": "branch", "balance": 0}
]"#;

fn value(written: &str) -> String {
    let event = format!(r#"{{"interface": "set", "key": "k", "value": {written}, "dest": 1}}"#);
    step(&event).operation.value().unwrap().to_string()
}

#[test]
fn every_encoding_gives_the_same_scenario() {
    for text in [PLAIN.to_owned(), format!("\u{feff}{PLAIN}")] {
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.into_bytes(), little, big] {
            assert_eq!(accepted(bytes), accepted(PLAIN));
        }
    }
    let curly = PLAIN.replace("\"dest\"", "“dest”");
    assert_eq!(accepted(encoding_rs::WINDOWS_1252.encode(&curly).0), accepted(PLAIN));
}

#[test]
fn a_damaged_or_unknown_encoding_is_refused() {
    assert_refused(b"\xef\xbb\xbf[\n\"\xff\"]", "2:2: the file starts as UTF-8");
    assert_refused(b"\xff\xfe[\0]", "starts as UTF-16LE");
    assert_refused(b"\xff\xfe\0\0[\0\0\0", "UTF-32");
}

#[test]
fn loose_json_gives_the_same_scenario() {
    for (plain, loose) in [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", " // it's a “remark\n"),
        ("\n", " # \"remark\n"),
        (": ", " /* ] */ :\u{a0}"),
        (",", ""),
        ("}", ",}"),
        ("]", ",]"),
        ("\"", "'"),
        ("\"", "”"),
        ("\"", "’"),
        ("\"dest\"", "dest"),
        ("\"money\"", "“money\""),
        ("\"money\"", "\"money”"),
        ("\"balance\"", "\"balance”"),
        ("\"deposit\"", "\"deposit”"),
        ("\"query\"", "„query“"),
        ("\"interface\"", "\" Inter Face \""),
        ("\"deposit\"", "\" DEPOSIT\""),
        ("\"customer\"", "\"Client \""),
        ("\"branch\"", "\"BANK\""),
        ("\"events\"", "\"Customer_Requests\""),
        ("400", "\" 400 \""),
        ("400", "400.0"),
        ("400", "4e2"),
        ("400", "40000E-2"),
        (": 2", ": \"2\""),
        (": 2", ": 2.0"),
    ] {
        assert_eq!(accepted(PLAIN.replace(plain, loose)), accepted(PLAIN), "{loose}");
    }
}

#[test]
fn a_users_text_stays_exact() {
    for text in ["“Oak”, ‘Elm’: 1", " a // b /* c */ # d ", "MiXed", "”", ""] {
        assert_eq!(value(&format!("\"{text}\"")), text);
    }
    assert_eq!(value(r#""a\n\"\u00e9\\""#), "a\n\"é\\");
    assert_eq!(value(r#"“the "Oak" inn\tand “Elm” lane”"#), "the \"Oak\" inn\tand “Elm” lane");
    assert_eq!(value("‘Zoë’s’"), "Zoë’s");
    assert_eq!(value("12.50"), "12.50");
}

#[test]
fn broken_json_is_refused_at_its_place() {
    for (file, cause) in [
        (" // nothing", "1:12: the file is empty"),
        ("{}", "1:1: the file should be a JSON list"),
        ("[]\n]", "2:1: there is text after the end"),
        ("[] thanks!", "1:4: there is text after the end"),
        ("[{},\n", "1:1: broken JSON: this list is never closed"),
        ("[\r\n\r {\"a\": [1]", "3:2: broken JSON: this object is never closed"),
        ("[{\"a\": 1, {\"b\": 2}]", "1:11: broken JSON: expected a key"),
        ("[[1}]", "1:4: broken JSON: expected a value"),
        ("[{\"é\" 1}]", "1:7: broken JSON: expected a colon"),
        ("[{\"a\": }]", "1:8: broken JSON: expected a value"),
        ("[{\"a\":", "1:7: broken JSON: expected a value"),
        ("[1,,2]", "1:4: broken JSON: expected a value"),
        ("[{\"a\": query}]", "1:8: broken JSON: unexpected text"),
        ("[{\"a\": \"b},\n{\"c\": 1}]", "1:8: broken JSON: this string does not end"),
        ("[“b]", "1:2: broken JSON: this string does not end"),
        ("[\"C:\\data\"]", "unknown escape"),
        ("[“C:\\data”]", "unknown escape"),
        ("[/* ]", "1:2: broken JSON: this comment is never closed"),
        ("[[012]]", "1:3: broken JSON: write a number in plain digits"),
        ("[200ms]", "anything else in quotes"),
    ] {
        assert_refused(file, cause);
    }
}

#[test]
fn an_error_quotes_its_line_clipped_and_disarmed() {
    let long = "x".repeat(5_000);
    let message = refusal(format!("[\"{long}\u{1b}[2J\",\t@ \"{long}\"]"));
    let [_, line, caret] = message.lines().collect::<Vec<_>>()[..] else { panic!("{message}") };
    assert_eq!(line.find('@'), caret.find('^'));
    assert!(line.len() < 120 && line.contains(r"\u{1b}[2J"), "{line}");
}

#[test]
fn deep_nesting_is_refused_without_recursion() {
    assert_refused("[".repeat(1_000_000), "1:33: the nesting is too deep");
}

#[test]
fn an_endless_list_is_refused() {
    assert_refused(format!("[{}]", "0,".repeat(limits::CHILDREN + 1)), "too many keys and values");
}

#[test]
fn a_file_that_is_absent_or_too_large_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("bank.json");
    let message = || Scenario::read(&path).unwrap_err().to_string();
    assert!(message().contains("bank.json: cannot read the file"));
    std::fs::File::create(&path).unwrap().set_len(limits::FILE_BYTES as u64 + 1).unwrap();
    assert!(message().contains("bank.json: the file is too large"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_pipe_is_read_like_a_file() {
    use std::io::Write;
    use std::os::fd::AsRawFd;

    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(PLAIN.as_bytes()).unwrap();
    drop(writer);
    let path = format!("/dev/fd/{}", reader.as_raw_fd());
    assert_eq!(Scenario::read(path.as_ref()).unwrap().0, accepted(PLAIN));
}

#[test]
fn a_million_events_are_read() {
    let scenario = accepted(with_events(&"{\"interface\": \"query\"},\n".repeat(1_000_000)));
    assert_eq!(scenario.visits[0].steps.len(), 1_000_000);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5_000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_mangled_file_is_refused_with_a_place_or_read_in_full(
        edits in prop::collection::vec(
            (0..150usize, 0..3usize, r#"[\[\]{}:,"'“”‘’\\/*#\n0-9eu. é-]{0,3}"#),
            1..4,
        ),
    ) {
        let mut letters: Vec<char> = PLAIN.chars().collect();
        for (at, removed, added) in edits {
            letters.splice(at..at + removed, added.chars());
        }
        match Scenario::parse("f", String::from_iter(letters).as_bytes()) {
            Ok((scenario, _)) => prop_assert_eq!(accepted(scenario.to_json()), scenario),
            Err(error) => {
                let message = error.to_string();
                let mut place = message.split(':').skip(1).take(2);
                prop_assert!(place.all(|number| number.parse::<u32>().is_ok()), "{}", message);
            }
        }
    }

    #[test]
    fn any_text_in_strict_json_is_read_exactly(text in r#"([“”‘’"'\\,:/#\] ]|\PC|\s){0,12}"#) {
        prop_assert_eq!(value(&serde_json::to_string(&text).unwrap()), text);
    }
}
