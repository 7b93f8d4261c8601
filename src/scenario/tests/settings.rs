//! The settings entry.

use std::time::Duration;

use super::{accepted, assert_refused, with_entries};
use crate::bank::{OnBehind, Sizes, Withdrawals};
use crate::scenario::{FileSettings, Rules, Scenario};

fn with_settings(members: &str) -> String {
    with_entries(&format!(r#"{{"type": "settings", {members}}}"#))
}

#[test]
fn every_rule_is_read_and_written_back() {
    let mut scenario = accepted(with_settings(
        r#""concurrent": "True", "guarantees": ["ryw", "mw"], "withdrawals": "local", "delay": 0,
        "on_behind": "pull", "retry": "1500ns", "timeout": "2m", "batch": 8, "tinyTables": true,
        "copies": 2, "seed": 7, "disk": "3ms", "bank": "000000000000000000000000000000aF""#,
    ));
    let rules = Rules {
        bank: Some(crate::bank::BankId(0xaf)),
        copies: 2,
        seed: 7,
        disk: Some(Duration::from_millis(3)),
        delay: Duration::ZERO,
        on_behind: OnBehind::Pull,
        withdrawals: Withdrawals::Local,
        sizes: Sizes::TINY,
        keep: Rules::default().keep,
        guarantees: "ryw,mw".parse().unwrap(),
        concurrent: true,
        batch: 8,
        retry: Duration::from_nanos(1_500),
        timeout: Duration::from_secs(120),
    };
    assert_eq!(scenario.settings.rules(), rules);
    assert_eq!(scenario.settings, FileSettings::of(&rules));
    assert_eq!(accepted(scenario.to_json()), scenario);

    scenario.settings = FileSettings::of(&Rules::default());
    assert!(!scenario.to_json().contains("settings"));
}

#[test]
fn settings_change_only_the_rules_that_they_name() {
    let mut rules = Rules { concurrent: true, batch: 4, ..Rules::default() };
    accepted(with_settings(r#""concurrent": false"#)).settings.apply(&mut rules);
    assert_eq!(rules, Rules { batch: 4, ..Rules::default() });
}

#[test]
fn a_bad_setting_is_refused_and_an_unknown_one_is_named() {
    for (members, cause) in [
        (r#""concurrent": "maybe""#, r#""maybe" is not true or false"#),
        (r#""withdrawals": "locl""#, r#"did you mean "local"?"#),
        (r#""on-behind": "sleep""#, "write fail, wait or pull"),
        (r#""delay": 5"#, "not a duration"),
        (r#""batch": 0"#, "not a batch size"),
        (r#""batch": 2}, {"type": "settings", "batch": 3"#, "set twice, to 2 and to 3"),
    ] {
        assert_refused(with_settings(members), cause);
    }
    let file = with_settings(r#""concurent": true"#);
    let (_, warnings) = Scenario::parse("bank.json", file.as_bytes()).unwrap();
    assert!(warnings[0].ends_with(r#"the nearest known key is "concurrent""#), "{warnings:?}");
}
