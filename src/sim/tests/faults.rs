//! Each fault does what it says.

use std::time::Duration;

use serde_json::{Value, json};

use crate::bank::roster::Stage;
use crate::bank::{Event, Outcome, ProblemKind, Timed};
use crate::scenario::{Results, Scenario};
use crate::sim::agenda::START;
use crate::sim::judge::Trial;
use crate::sim::{Case, Stored, World};

struct Ran {
    results: Results,
    events: Vec<Timed>,
    bytes_sent: u64,
    trial: Trial,
}

/// Runs these entries in a bank of three branches and 300, with no delay and all customers at once.
fn run(entries: Value) -> Ran {
    let mut file = vec![json!({"type": "settings", "delay": 0, "concurrent": true})];
    file.extend((1..=3).map(|id| json!({"id": id, "type": "branch", "balance": 300})));
    file.extend(entries.as_array().unwrap().iter().cloned());
    let (scenario, _) = Scenario::parse("case", Value::from(file).to_string().as_bytes()).unwrap();
    let (rules, mut events) = (scenario.settings.rules(), Vec::new());
    let mut observer = |event| events.push(event);
    let mut world = World::new(&scenario, &rules, 0, Stored::default(), Some(&mut observer));
    let (results, bytes_sent) = (world.run(rules.whole_run(&scenario)), world.bytes_sent());
    let trial = Case { scenario, rules, seed: 0 }.try_out();
    assert_eq!(trial.flaws, []);
    Ran { results, events, bytes_sent, trial }
}

impl Ran {
    /// When the first such event happened.
    fn first(&self, is_wanted: impl Fn(&Event) -> bool) -> Duration {
        self.events.iter().find(|timed| is_wanted(&timed.event)).unwrap().at - START
    }

    /// When a process first stopped for this cause.
    fn stopped(&self, cause: &str) -> Duration {
        let is_stop = |text: &str| text.starts_with("Has stopped") && text.contains(cause);
        self.first(|event| matches!(event, Event::Note { text, .. } if is_stop(text)))
    }

    /// The balances that the first customer was told.
    fn balances(&self) -> Vec<i128> {
        self.results.done[0].iter().map(|done| done.answer.balance.0).collect()
    }
}

fn customer(id: u64, events: Value) -> Value {
    json!({"id": id, "type": "customer", "events": events})
}

fn event(interface: &str, money: u64, branch: u32, at: &str) -> Value {
    json!({"interface": interface, "money": money, "branch": branch, "at": at})
}

#[test]
fn a_paused_branch_and_a_slow_disk_hold_up_the_reply() {
    for fault in [
        json!({"type": "pause", "branch": 1, "until": "800ms"}),
        json!({"type": "disk", "branch": 1, "delay": "800ms"}),
    ] {
        let ran = run(json!([customer(1, json!([event("deposit", 5, 1, "0")])), fault]));
        let answered = ran.first(|event| matches!(event, Event::Received { .. }));
        assert_eq!(answered.as_millis() / 100, 8);
    }
}

#[test]
fn a_narrow_link_takes_as_long_as_the_bytes_need() {
    let set = json!({"interface": "set", "key": "k", "value": "v".repeat(1_000), "branch": 1});
    let ran = run(json!([customer(1, json!([set])), {"type": "link", "bandwidth": "10kB/s"}]));
    assert_eq!(ran.first(|event| matches!(event, Event::Applied { .. })).as_millis() / 100, 1);
    assert!((2_000..3_000).contains(&ran.bytes_sent), "{} bytes to two peers", ran.bytes_sent);
}

#[test]
fn a_customer_that_crashes_before_its_reply_settles_the_write_once() {
    let events = json!([event("deposit", 1, 1, "0"), event("deposit", 5, 1, "100ms")]);
    let crash = json!({"type": "crash", "customer": 1, "at": "100ms", "restart": "1s"});
    let ran = run(json!([customer(1, events), crash]));
    assert_eq!(ran.balances(), [301, 306]);
    let is_repeat = |event: &Event| match event {
        Event::Received { outcome: Outcome::Answered(answer), .. } => answer.repeated,
        _ => false,
    };
    assert_eq!(ran.first(is_repeat).as_secs(), 1);
}

#[test]
fn a_customer_that_resolves_after_a_crash_keeps_a_write_only_if_it_had_arrived() {
    let events = json!([
        event("deposit", 1, 1, "0"),
        event("deposit", 5, 1, "100ms"),
        event("deposit", 20, 1, "20s"),
    ]);
    let lost =
        json!({"type": "link", "from": "customers", "loss": 1, "at": "100ms", "until": "101ms"});
    let crash = json!({"type": "crash", "customer": 1, "at": "100ms", "resolve": true});
    assert_eq!(run(json!([customer(1, events.clone()), lost, crash])).balances(), [301, 301, 321]);
    assert_eq!(run(json!([customer(1, events), crash])).balances(), [301, 306, 326]);
}

#[test]
fn a_branch_on_an_old_backup_stops_and_is_started_again_empty() {
    let events = json!([event("deposit", 5, 1, "100ms"), event("withdraw", 305, 1, "3s")]);
    let restore = json!({"type": "restore", "branch": 1, "backup": 0, "at": "1s"});
    let ran = run(json!([customer(1, events), restore]));
    assert!(ran.stopped("old copy") < Duration::from_secs(2));
    assert_eq!((ran.balances(), ran.trial.lost), (vec![305, 0], 0));
}

#[test]
fn a_copy_pays_until_it_meets_a_peer_and_the_bank_never_sees_that() {
    let events = json!([event("withdraw", 100, 1, "1100ms")]);
    let copy = json!({"type": "copy", "branch": 1, "at": "1s", "until": "9s", "customers": [2]});
    let ran = run(json!([
        customer(1, json!([event("withdraw", 100, 1, "1100ms"), event("query", 0, 2, "8s")])),
        customer(2, events),
        copy,
        {"type": "partition", "groups": [[1]], "until": "1500ms"},
    ]));
    assert_eq!((ran.balances(), ran.trial.lost), (vec![200, 200], 1));
    assert!(ran.stopped("second copy") < Duration::from_secs(5));
}

#[test]
fn an_old_life_that_runs_on_and_a_foreign_directory_are_stopped() {
    for (kind, cause) in [("replace", "has been replaced"), ("foreign", "another bank")] {
        let mistake = json!({"type": kind, "branch": 1, "at": "1s", "until": "9s"});
        let ran = run(json!([customer(1, json!([event("withdraw", 300, 1, "5s")])), mistake]));
        assert!(ran.stopped(cause) < Duration::from_secs(3));
        assert_eq!(ran.balances(), [0]);
    }
}

#[test]
fn a_session_from_before_a_restore_is_refused_when_its_write_id_is_reused() {
    let ran = run(json!([
        customer(1, json!([event("deposit", 5, 1, "100ms"), event("query", 0, 2, "3s")])),
        customer(2, json!([event("deposit", 5, 1, "2s")])),
        {"type": "restore", "branch": "all", "backup": 0, "at": "1s"},
    ]));
    assert_eq!(ran.results.failures[0].kind, Some(ProblemKind::Lost));
    assert_eq!((ran.balances(), ran.trial.lost), (vec![305], 1));
}

#[test]
fn a_second_copy_of_each_write_outlives_a_wipe() {
    let lost = |copies: usize| {
        let ran = run(json!([
            {"type": "settings", "copies": copies},
            customer(1, json!([event("deposit", 5, 1, "0")])),
            {"type": "partition", "groups": [[1]], "until": "1s"},
            {"type": "wipe", "branch": 1, "at": "500ms"},
        ]));
        ran.trial.lost
    };
    assert_eq!((lost(1), lost(2)), (1, 0));
}

#[test]
fn a_branch_serves_once_it_has_joined_and_another_can_then_leave() {
    let ran = run(json!([
        customer(1, json!([event("deposit", 5, 1, "0"), event("withdraw", 305, 3, "0")])),
        {"type": "join", "branch": 3, "at": "1s"},
        {"type": "leave", "branch": 1, "at": "2s"}
    ]));
    let rose = |to| ran.first(|it| matches!(it, Event::Rose { stage, .. } if *stage == to));
    assert_eq!(
        [Stage::Member, Stage::Leaving, Stage::Left].map(|it| rose(it).as_secs()),
        [1, 4, 7]
    );
    assert_eq!(ran.balances(), [305, 0]);
}

#[test]
fn the_rights_of_a_dead_branch_come_back_only_when_it_is_retired() {
    let all = customer(1, json!([event("withdraw", 300, 1, "0")]));
    let death = json!({"type": "crash", "branch": 3});
    assert_eq!(run(json!([all, death])).results.failures[0].kind, Some(ProblemKind::OutOfReach));
    assert_eq!(run(json!([all, death, {"type": "leave", "branch": 3}])).balances(), [0]);
}

#[test]
fn the_operator_retires_neither_half_of_the_bank_unheard_nor_all_of_it() {
    let deaths = [2, 3].map(|id| json!({"type": "crash", "branch": id}));
    for (entries, why) in [
        (json!([deaths[0], deaths[1], {"type": "leave", "branch": [2, 3]}]), "half of the bank"),
        (json!([{"type": "leave", "branch": [1, 2, 3]}]), "no branch would be left"),
    ] {
        let ran = run(entries);
        ran.first(|event| matches!(event, Event::Note { text, .. } if text.contains(why)));
        assert!(!ran.events.iter().any(|timed| matches!(timed.event, Event::Rose { .. })));
    }
}
