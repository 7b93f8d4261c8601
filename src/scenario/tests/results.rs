//! Written results and input files.

use super::*;
use crate::bank::{Answer, BranchId, Done, Money, Refusal};
use crate::scenario::Format;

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
