//! Written results and input files, and comparisons with an expected result.

use super::*;
use crate::bank::{Answer, BranchId, Done, Money, Refusal};
use crate::scenario::source::Source;
use crate::scenario::{Expected, Format};

fn at_branch_2(answer: Answer) -> Done {
    Done { branch: BranchId(2), answer }
}

/// The result of a run whose last step, and second customer, did not finish.
fn result(format: Format) -> String {
    let scenario = accepted(with_entries(
        r#"{"id": 1, "type": "customer", "events": [
            {"interface": "transfer", "money": 1, "to": "b"},
            {"interface": "withdraw", "money": 9, "account": "b"},
            {"interface": "query"},
            {"interface": "get", "key": "k", "account": "b"},
            {"interface": "get", "key": "k"},
            {"interface": "query"}]},
        {"id": 2, "type": "customer", "events": [{"interface": "query"}]}"#,
    ));
    let answers = [
        Answer::default(),
        Answer { refusal: Some(Refusal::InsufficientFunds), ..Answer::default() },
        Answer { balance: Money::MAX + Money::MAX + Money::MAX, ..Answer::default() },
        Answer::default(),
        Answer { value: Some("\"é\u{1b}\u{9b}".into()), ..Answer::default() },
    ];
    format.result(&scenario.visits, &[answers.map(at_branch_2).to_vec()])
}

#[test]
fn the_balance_format_has_an_entry_per_read() {
    assert_eq!(
        result(Format::Balance),
        r#"[
  {"id": 1, "balance": 27670116110564327421},
  {"id": 1, "account": "b", "key": "k", "value": null},
  {"id": 1, "key": "k", "value": "\"é\u001b\u009b"}
]
"#
    );
}

#[test]
fn the_events_format_has_an_entry_per_event() {
    assert_eq!(
        result(Format::Events),
        r#"[
  {"id": 1, "recv": [{"interface": "transfer", "branch": 2, "result": "success"}]},
  {"id": 1, "recv": [{"interface": "withdraw", "branch": 2, "account": "b", "result": "fail"}]},
  {"id": 1, "recv": [{"interface": "query", "branch": 2, "balance": 27670116110564327421}]},
  {"id": 1, "recv": [{"interface": "get", "branch": 2, "account": "b", "key": "k", "value": null}]},
  {"id": 1, "recv": [{"interface": "get", "branch": 2, "key": "k", "value": "\"é\u001b\u009b"}]}
]
"#
    );
}

#[test]
fn the_recv_format_has_an_entry_per_customer_entry() {
    assert_eq!(
        result(Format::Recv),
        concat!(
            "[\n",
            r#"  {"id": 1, "recv": [{"interface": "transfer", "result": "success"}, "#,
            r#"{"interface": "withdraw", "account": "b", "result": "fail"}, "#,
            r#"{"interface": "query", "balance": 27670116110564327421}, "#,
            r#"{"interface": "get", "account": "b", "key": "k", "value": null}, "#,
            r#"{"interface": "get", "key": "k", "value": "\"é\u001b\u009b"}]},"#,
            "\n  {\"id\": 2, \"recv\": []}\n]\n",
        )
    );
}

#[test]
fn a_result_of_one_entry_or_none_takes_one_line() {
    let visits = accepted(with_events(r#"{"interface": "query"}"#)).visits;
    let done = [vec![at_branch_2(Answer::default())]];
    assert_eq!(Format::Balance.result(&visits, &done), "[{\"id\": 1, \"balance\": 0}]\n");
    assert_eq!(Format::Balance.result(&visits, &[]), "[]\n");
}

#[test]
fn a_tidy_file_is_written_back_as_it_was() {
    let file = r#"[
  {"id": 1, "type": "customer", "guarantees": "none", "events": [
    {"interface": "deposit", "id": 7, "money": 0, "dest": 1},
    {"interface": "transfer", "account": "“a”", "money": 5, "to": "shared", "dest": "any"},
    {"interface": "set", "key": "k", "value": "\"\n", "dest": 2, "at": "1500ns"},
    {"interface": "get", "key": "k", "dest": 2, "at": "200ms"}
  ]},
  {"id": 5, "type": "customer", "events": []},
  {"id": 1, "type": "branch", "balance": 7, "address": "[::1]:5001"},
  {"id": 2, "type": "branch", "balance": 7},
  {"type": "link", "from": "customers", "to": 2, "delay": "2s", "jitter": "1ms", "loss": 0.1},
  {"type": "link", "duplication": 1, "at": "1s", "until": "2s"},
  {"type": "partition", "groups": [[2], [1]], "until": "0"},
  {"type": "crash", "branch": 1, "restart": "1s"},
  {"type": "crash", "branch": 1, "at": "2s"},
  {"type": "wipe", "branch": 2, "at": "1s"},
  {"type": "wipe", "branch": 2, "at": "2s", "restart": "never"}
]
"#;
    assert_eq!(accepted(file).to_json(), file);
}

#[test]
fn a_written_file_keeps_the_result_format() {
    for keys in ["", r#""dest": 1"#, r#""branch": 1"#] {
        let scenario = accepted(with_events(&format!(r#"{{"interface": "query", {keys}}}"#)));
        assert_eq!(accepted(scenario.to_json()), scenario);
    }
}

fn differences(expected: &str, result: &str) -> Vec<String> {
    let source = Source::decode("expected.json", expected.into()).unwrap();
    Expected::from_source(source).unwrap().differences(result)
}

fn balances(amounts: impl IntoIterator<Item = i128>) -> String {
    let entries = amounts.into_iter().map(|amount| format!(r#"{{"balance": {amount}}}"#));
    format!("[{}]", entries.collect::<Vec<_>>().join(", "))
}

#[test]
fn an_expected_file_is_read_as_leniently_as_an_input() {
    let text =
        "\u{feff}[ // by hand\r\n{“Recv”: [{' balance ': 400.0 interface: 'Query'},], ID: '1'}]";
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let result = r#"[{"id": 1, "recv": [{"interface": "query", "balance": 400}]}]"#;
    assert_eq!(Expected::read(file.path()).unwrap().differences(result), [""; 0]);
}

#[test]
fn an_expected_file_that_is_no_result_is_refused() {
    let source = Source::decode("expected.json", "[400]".into()).unwrap();
    let message = Expected::from_source(source).unwrap_err().to_string();
    assert!(message.starts_with("expected.json:1:2: 400 is not an entry"), "{message}");
}

#[test]
fn users_text_and_wide_numbers_compare_exactly() {
    for (expected, got) in [
        (r#""value": "Oak""#, r#""value": "oak""#),
        (r#""Account": "a ""#, r#""account": "a""#),
        (r#""key": 4.0"#, r#""key": "4""#),
        (r#""value": "null""#, r#""value": null"#),
        (r#""balance": -4"#, r#""balance": 4"#),
        (r#""balance": 4.5"#, r#""balance": 4"#),
        (r#""balance": 4, "balance": 5"#, r#""balance": 4"#),
        (r#""id": 1"#, r#""id": 1, "balance": 4"#),
        (r#""balance": 27670116110564327421"#, r#""balance": 27670116110564327420"#),
    ] {
        assert_eq!(
            differences(&format!("[{{{expected}}}]"), &format!("[{{{got}}}]")),
            [format!("entry 1: expected {{{expected}}}, got {{{got}}}")]
        );
    }
    assert_eq!(differences(r#"[{"value": 12}]"#, r#"[{"value": "12"}]"#), [""; 0]);
}

#[test]
fn one_missing_or_extra_entry_is_one_difference() {
    let (long, short) = (balances([1, 2, 3, 4]), balances([1, 3, 4]));
    assert_eq!(differences(&long, &short), [r#"entry 2 is missing: expected {"balance": 2}"#]);
    assert_eq!(differences(&short, &long), [r#"entry 2 is extra: got {"balance": 2}"#]);
}

#[test]
fn a_difference_in_a_long_entry_names_the_reply() {
    let entry = |amounts| format!(r#"[{{"id": 1, "recv": {}}}]"#, balances(amounts));
    assert_eq!(
        differences(&entry([1, 2, 3]), &entry([1, 5, 3])),
        [r#"entry 1, reply 2: expected {"balance": 2}, got {"balance": 5}"#]
    );
}

#[test]
fn differences_are_bounded() {
    assert_eq!(differences(&balances(0..100), &balances(100..200))[20..], ["and 80 more"]);
}
