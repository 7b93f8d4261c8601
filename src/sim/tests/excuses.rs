//! Runs that the search found, in which only what no protocol can prevent goes wrong.

use crate::scenario::{Rules, Scenario};
use crate::sim::Case;
use crate::sim::cluster::COMMIT;
use crate::sim::evidence::Excuse;
use crate::sim::judge::Trial;

/// With the disks that the search gave these runs.
fn try_out(scenario: Scenario, seed: u64) -> Trial {
    Case { rules: Rules { disk: Some(COMMIT), ..scenario.settings.rules() }, scenario, seed }
        .try_out()
}

fn assert_only_excused(file: &str, seed: u64, excuse: Excuse) {
    let (scenario, _) = Scenario::parse("case", file.as_bytes()).unwrap();
    let trial = try_out(scenario, seed);
    assert_eq!((trial.flaws, trial.excused), (Vec::new(), [excuse].into()));
}

#[test]
fn a_blank_branch_is_not_owed_the_writes_of_a_blank_copy() {
    let file = r#"[
        {"id": 1, "type": "customer", "events": [
            {"interface": "deposit", "money": 100, "branch": 2}
        ]},
        {"id": 2, "type": "customer", "events": [
            {"interface": "set", "account": "savings", "key": "address", "value": "v32", "branch": 1}
        ]},
        {"id": 1, "type": "branch", "balance": 100},
        {"id": 2, "type": "branch", "balance": 100},
        {"type": "wipe", "branch": 2, "restart": "142ms"},
        {"type": "copy", "branch": 2, "customers": [1], "at": "142ms", "until": "6142ms"},
        {"type": "wipe", "branch": 1, "restart": "500ms"}
    ]"#;
    let (scenario, _) = Scenario::parse("case", file.as_bytes()).unwrap();
    let trial = try_out(scenario, 11_003);
    assert_eq!(trial.flaws, []);
}

#[test]
fn a_replaced_host_cannot_ask_its_successor_for_a_write() {
    let file = r#"[
        {"type": "settings", "on-behind": "wait", "delay": "50ms"},
        {"id": 2, "type": "customer", "events": [
            {"interface": "deposit", "money": 1, "branch": 1, "at": "56ms"},
            {"interface": "withdraw", "money": 100, "branch": 2}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"type": "replace", "branch": 2, "customers": [2], "at": "103ms", "until": "3103ms"},
        {"type": "crash", "branch": 2, "at": "510ms", "restart": "3010ms"},
        {"type": "wipe", "branch": 1, "at": "531ms", "restart": "731ms"}
    ]"#;
    assert_only_excused(file, 42_462, Excuse::Misinformed);
}

#[test]
fn a_batch_that_is_decided_again_after_a_restore_is_judged_by_the_later_decision() {
    let file = r#"[
        {"type": "settings", "copies": 3, "retry": "100ms", "batch": 4},
        {"id": 2, "type": "customer", "events": [
            {"interface": "withdraw", "money": 1, "branch": 2},
            {"interface": "withdraw", "money": 80, "branch": 2}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": "all", "backup": "3ms", "at": "4ms"},
        {"type": "crash", "branch": 2, "at": "238ms", "restart": "258ms"},
        {"type": "link", "jitter": "300ms", "at": "94ms", "until": "414ms"}
    ]"#;
    assert_only_excused(file, 195_602, Excuse::RetriedElsewhere);
}

#[test]
fn a_second_decision_that_a_crash_hides_is_known_by_its_repetition() {
    let file = r#"[
        {"type": "settings", "copies": 3, "retry": "100ms"},
        {"id": 1, "type": "customer", "events": [
            {"interface": "deposit", "money": 10, "branch": 3}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": "all", "backup": "3ms", "at": "4ms"},
        {"type": "crash", "branch": 3, "at": "106ms", "restart": "1s"}
    ]"#;
    assert_only_excused(file, 2, Excuse::RetriedElsewhere);
}

#[test]
fn a_repeated_batch_is_not_judged_by_what_a_copy_made_of_it() {
    let file = r#"[
        {"type": "settings", "batch": 4},
        {"id": 1, "type": "customer", "events": [
            {"interface": "withdraw", "money": 1, "branch": 3, "at": "33ms"},
            {"interface": "deposit", "money": 50, "branch": 3}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "copy", "branch": 3, "customers": [1], "backup": "20ms", "at": "172ms", "until": "5s"},
        {"type": "partition", "groups": [[3]], "at": "20ms", "until": "5s"},
        {"type": "link", "to": "customers", "loss": 1, "at": "34ms", "until": "5s"}
    ]"#;
    assert_only_excused(file, 1, Excuse::RetriedElsewhere);
}

#[test]
fn a_backup_that_pays_before_it_meets_a_peer_may_show_the_overdraft_itself() {
    let file = r#"[
        {"type": "settings", "concurrent": true, "delay": "10ms"},
        {"id": 1, "type": "customer", "events": [
            {"interface": "deposit", "money": 80, "branch": 3},
            {"interface": "withdraw", "money": 30, "branch": 3, "at": "660ms"}
        ]},
        {"id": 3, "type": "customer", "events": [
            {"interface": "withdraw", "money": 80, "branch": 2, "at": "600ms"}
        ]},
        {"id": 1, "type": "branch", "balance": 0},
        {"id": 2, "type": "branch", "balance": 0},
        {"id": 3, "type": "branch", "balance": 0},
        {"type": "restore", "branch": 3, "backup": "559ms", "at": "658ms"},
        {"type": "wipe", "branch": 2, "restart": "30ms"}
    ]"#;
    assert_only_excused(file, 7_202_672, Excuse::SpentTwice);
}

#[test]
fn an_empty_branch_that_joins_a_backup_of_a_bank_begun_anew_stops_and_is_mended() {
    let file = r#"[
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": 2, "backup": "0", "at": "10ms"},
        {"type": "wipe", "branch": 1},
        {"type": "wipe", "branch": 2, "restart": "1ms"},
        {"type": "wipe", "branch": 3, "restart": "1ms"}
    ]"#;
    assert_only_excused(file, 6_033_489, Excuse::JoinedThePast);
}

#[test]
fn a_repeated_refusal_is_not_judged_by_what_the_other_copy_made_of_its_batch() {
    let file = r#"[
        {"type": "settings", "concurrent": true, "delay": "10ms", "retry": "100ms", "batch": 4},
        {"id": 1, "type": "customer", "events": [
            {"interface": "withdraw", "money": 1, "branch": 3},
            {"interface": "withdraw", "money": 50, "branch": 1},
            {"interface": "set", "account": "savings", "key": "address", "value": "v40", "branch": 3}
        ]},
        {"id": 2, "type": "customer", "events": [
            {"interface": "set", "account": "savings", "key": "address", "value": "v3", "branch": 1},
            {"interface": "withdraw", "money": 10, "branch": 3},
            {"interface": "withdraw", "money": 100, "branch": 3}
        ]},
        {"id": 3, "type": "customer", "events": [
            {"interface": "deposit", "money": 30, "branch": 3}
        ]},
        {"id": 1, "type": "branch", "balance": 0},
        {"id": 2, "type": "branch", "balance": 0},
        {"id": 3, "type": "branch", "balance": 0},
        {"type": "copy", "branch": 3, "customers": [2], "at": "244ms", "until": "6244ms"},
        {"type": "crash", "branch": 3, "at": "253ms", "restart": "453ms"},
        {"type": "crash", "customer": 2, "resolve": true, "at": "323ms", "restart": "2823ms"},
        {"type": "pause", "branch": 3, "at": "103ms", "until": "2603ms"},
        {"type": "link", "from": 3, "loss": 0.2, "at": "218ms", "until": "1518ms"}
    ]"#;
    assert_only_excused(file, 3_608_208, Excuse::RetriedElsewhere);
}
