//! Customers, events, branches and unknown keys.

use std::time::Duration;

use super::*;
use crate::bank::{BranchId, Money, Operation, SHARED, Target, limits};
use crate::causal::Guarantees;
use crate::scenario::Format;

fn warnings(file: String) -> Vec<String> {
    Scenario::parse("bank.json", file.as_bytes()).unwrap().1
}

#[test]
fn the_target_is_dest_or_branch_or_the_customers_own() {
    let branch = |id| Target::Branch(BranchId(id));
    for (keys, target, format) in [
        ("", branch(1), Format::Recv),
        (r#""dest": null"#, branch(1), Format::Recv),
        (r#""dest": 9"#, branch(9), Format::Balance),
        (r#""branch": 2"#, branch(2), Format::Events),
        (r#""branch": 2, "dest": "2""#, branch(2), Format::Balance),
        (r#""dest": " Any""#, Target::Any, Format::Balance),
    ] {
        let scenario = accepted(with_events(&format!(r#"{{"interface": "query", {keys}}}"#)));
        assert_eq!((scenario.visits[0].steps[0].target, scenario.format), (target, format));
    }
    let mixed = r#"{"interface": "query", "dest": 1}, {"interface": "query", "branch": 1}"#;
    assert_eq!(accepted(with_events(mixed)).format, Format::Balance);
}

#[test]
fn repeated_customers_and_event_ids_keep_file_order() {
    let scenario = accepted(with_entries(
        r#"{"id": 2, "type": "customer", "events": [{"id": 7, "interface": "deposit", "money": 1},
            {"id": 7, "interface": "deposit", "money": 2}, {"interface": "query", "money": -1}]},
        {"id": 18446744073709551615, "type": "client", "events": []},
        {"id": 2, "type": "customer", "customer-requests": [
            {"customer-request-id": 1, "interface": "withdraw", "money": 3}]}"#,
    ));
    let customers: Vec<_> = scenario.visits.iter().map(|visit| visit.customer.0).collect();
    assert_eq!(customers, [2, u64::MAX, 2]);
    let steps = scenario.visits.iter().flat_map(|visit| &visit.steps);
    assert_eq!(steps.map(|step| step.operation.money().units()).collect::<Vec<_>>(), [1, 2, 0, 3]);
}

#[test]
fn events_name_accounts_details_and_times() {
    let transfer = step(r#"{"interface": "transfer", "money": 5, "to": 77, "at": "1.5s"}"#);
    let money = 5.into();
    assert_eq!(
        transfer.operation,
        Operation::Transfer { account: SHARED, to: "77".into(), money, reference: None }
    );
    assert_eq!(transfer.at, Duration::from_millis(1_500));
    let get = step(r#"{"interface": "get", "account": "A", "key": "City", "money": 4, "at": 0}"#);
    assert_eq!(get.operation, Operation::Get { account: "A".into(), key: "City".into() });
    assert_eq!(get.at, Duration::ZERO);
    let most = step(r#"{"interface": "deposit", "money": 9223372036854775807.0}"#);
    assert_eq!(most.operation.money(), Money::MAX);
}

#[test]
fn a_bad_amount_is_refused_with_its_cause() {
    for (money, cause) in [
        ("null", "2:1: the amount \"money\" is missing"),
        ("\"\"", "2:35: the amount is missing"),
        ("-5", "negative"),
        ("0.5", "fractional"),
        ("5e-1", "fractional"),
        ("9223372036854775808", "too large"),
        ("1e30", "too large"),
        ("\"ten\"", "not a whole number"),
        ("NaN", "not a whole number"),
        ("true", "not an amount"),
    ] {
        let event = format!(r#"{{"interface": "deposit", "money": {money}}}"#);
        assert_refused(with_events(&event), cause);
    }
}

#[test]
fn a_bad_event_is_refused_with_its_cause() {
    for (rest, cause) in [
        (r#""withdrawl", "money": 1"#, r#"interface "withdrawl": did you mean "withdraw"?"#),
        (r#""loan""#, "write query, deposit, withdraw, transfer, set, get, payment or lookup"),
        (r#""deposit", "mony": 1"#, r#"is "mony" a misspelling"#),
        (r#""deposit", "money": 1, "to": "b""#, r#""to" means nothing on a deposit"#),
        (r#""query", "key": "k""#, r#""key" means nothing on a query"#),
        (r#""get", "key": "k", "value": 1"#, r#""value" means nothing on a get"#),
        (r#""set", "key": "k", "value": 1, "money": 1"#, r#""money" means nothing on a set"#),
        (r#""set", "key": "k""#, r#""value" is missing"#),
        (r#""transfer", "money": 1, "to": "shared""#, "two different accounts"),
        (r#""query", "account": """#, "the account name is empty"),
        (r#""query", "account": ["a"]"#, r#"["a"] is not text"#),
        (r#""query", "at": 5"#, "not a duration"),
        (r#""query", "dest": 1.5"#, "not a branch id"),
        (r#""query", "dest": 4294967297"#, "not a branch id"),
        (r#""query", "dest": 1, "branch": 2"#, "disagree"),
        (r#""query", "dest": 1, "Dest": 2"#, r#""dest" is given twice, as 1 and as 2"#),
        (r#""query", "account": "a", "account": "A""#, "given twice"),
    ] {
        assert_refused(with_events(&format!(r#"{{"interface": {rest}}}"#)), cause);
    }
}

#[test]
fn a_key_may_be_repeated_with_the_same_meaning() {
    let repeated = r#"{"interface": "deposit", "money": 4, "Interface": "DEPOSIT", "money": "4"}"#;
    assert_eq!(step(repeated), step(r#"{"interface": "deposit", "money": 4}"#));
}

#[test]
fn an_undeclared_branch_is_refused_with_the_declared_ones() {
    assert_eq!(
        refusal(with_events(r#"{"id": 4, "interface": "query", "dest": 7}"#)),
        r#"bank.json:2:41: customer 1 sends event 4 to branch 7, but the file declares branches 1, 2 and 9
    {"id": 4, "interface": "query", "dest": 7}]},
                                            ^"#
    );
    let stranger = r#"{"id": 4294967297, "type": "customer", "events": [{"interface": "query"}]}"#;
    assert_refused(with_entries(stranger), "so it goes to branch 4294967297, but");
}

#[test]
fn a_bad_entry_is_refused_with_its_cause() {
    assert_refused("[]", "declares no branches");
    for (entry, cause) in [
        ("5", "5 is not an object"),
        (r#"{"id": 1}"#, r#""type" is missing"#),
        (r#"{"id": 1, "type": "costumer"}"#, r#"type "costumer": did you mean "customer"?"#),
        (r#"{"id": -1, "type": "customer", "events": []}"#, "not a customer id"),
        (r#"{"id": 1, "type": "customer", "event": []}"#, r#""events" is missing"#),
        (r#"{"id": 1, "type": "customer", "events": {}}"#, "not a list of events"),
        (r#"{"id": 1, "type": "customer", "events": [], "dest": 2}"#, "on each event"),
        (r#"{"id": 3, "type": "branch"}"#, r#""balance" is missing"#),
        (r#"{"id": 2, "type": "bank", "balance": 50}"#, "2 is declared twice, first on line 1"),
        (r#"{"id": 3, "type": "bank", "balance": 7}"#, "balance of 50, but branch 3 with 7"),
    ] {
        assert_refused(with_entries(entry), cause);
    }
}

#[test]
fn branches_alone_are_a_file_up_to_the_limit() {
    let file = |count| {
        let branch = |id| format!(r#"{{"id": {id}, "type": "branch", "balance": 0}}"#);
        format!("[{}]", (0..count).map(branch).collect::<Vec<_>>().join(","))
    };
    assert_eq!(accepted(file(limits::BRANCHES)).branches.len(), limits::BRANCHES);
    assert_refused(file(limits::BRANCHES + 1), "too many branches");
}

#[test]
fn an_unknown_key_is_warned_of_once_with_the_nearest() {
    assert_eq!(
        warnings(with_events(&r#"{"interface": "query", "acount": "a"}"#.repeat(3))),
        ["bank.json:2:24: warning: unknown key \"acount\" in this event is ignored; \
          the nearest known key is \"account\""]
    );
}

#[test]
fn an_account_that_looks_like_a_slip_for_another_is_warned_of_once() {
    let query = |account| format!(r#"{{"interface": "query", "account": "{account}"}}"#);
    let found = warnings(with_events(&["ann", "Ann ", "ann", "Ann ", "anna"].map(query).concat()));
    let [only] = &found[..] else { panic!("{found:?}") };
    assert!(only.ends_with(r#"warning: "Ann " is another account than "ann""#), "{only}");
}

#[test]
fn warnings_are_bounded() {
    let keys: String = (0..100).map(|number| format!(r#""note{number}": 0,"#)).collect();
    let warnings = warnings(with_events(&format!(r#"{{{keys} "interface": "query"}}"#)));
    assert_eq!(warnings[20..], ["warning: and 80 more unknown keys"]);
}

#[test]
fn a_misspelt_target_is_an_error_and_a_remark_is_not() {
    for key in ["dst", "dets", "Destination", "brnach", "branch_id", "to_branch", "target"] {
        let event = format!(r#"{{"interface": "query", "{key}": 2}}"#);
        assert_refused(with_events(&event), "looks like a target");
    }
    assert_eq!(warnings(with_events(r#"{"interface": "query", "desc": "rent"}"#)).len(), 1);
}

#[test]
fn a_customer_may_choose_guarantees() {
    let file = |chosen: &str| {
        with_entries(&format!(
            r#"{{"id": 1, "type": "client", "events": [], "guarantees": {chosen}}}"#
        ))
    };
    let chosen = |written| accepted(file(written)).visits[0].guarantees;
    assert_eq!(chosen("null"), None);
    assert_eq!(chosen("[]"), Some(Guarantees::NONE));
    assert_eq!(chosen(r#""None""#), Some(Guarantees::NONE));
    assert_eq!(chosen(r#"["RYW", "monotonic-reads"]"#), Some("ryw,mr".parse().unwrap()));
    assert_refused(file(r#""ryw,strong""#), r#""strong" is not a guarantee"#);
    assert_refused(file(r#"["none", "mr"]"#), "cannot stand beside");
    assert_refused(file("true"), "not a guarantee");
}

fn with_addresses(addresses: &[&str]) -> String {
    let branches = addresses.iter().enumerate().map(|(id, address)| {
        format!(r#"{{"id": {id}, "type": "branch", "balance": 0, "address": "{address}"}}"#)
    });
    format!("[{}]", branches.collect::<Vec<_>>().join(","))
}

#[test]
fn an_address_is_a_host_and_a_port_that_fit_a_uri() {
    for address in ["bank-1.example.:1", "branch_2:65535", "10.0.0.1:80", "[::1]:5001"] {
        let scenario = accepted(with_addresses(&[address]));
        assert_eq!(scenario.branches[&BranchId(0)].as_deref(), Some(address));
        assert!(address.parse::<tonic::codegen::http::uri::Authority>().is_ok());
    }
    for address in [
        "host",
        ":1",
        "h:0",
        "h:65536",
        "h:+1",
        "::1:80",
        "[::1]",
        "[h]:1",
        "1.2.3.256:1",
        "a b:1",
        "http://h:1",
        "u@h:1",
        "h:1/path",
        "é:1",
        "a..b:1",
    ] {
        assert_refused(with_addresses(&[address]), "is not an address");
    }
}

#[test]
fn two_branches_cannot_share_an_address() {
    assert_refused(with_addresses(&["Host:1", "host:01"]), "same address as branch 0");
    assert_refused(with_addresses(&["[::1]:1", "[0::0001]:1"]), "same address as branch 0");
    assert_eq!(accepted(with_addresses(&["host:1", "host:2"])).branches.len(), 2);
}
