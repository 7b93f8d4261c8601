//! Histories that are incomplete, out of order or hostile.

use serde_json::Value;

use super::builder::*;
use crate::bank::{Event, Timed};
use crate::causal::Guarantee::ReadYourWrites;
use crate::check::ViolationKind::*;

#[test]
fn only_the_order_within_each_process_matters() {
    let mut script = busy_run(200, 3);
    script.events.sort_by_key(|timed| process(&timed.event));
    script.assert_proven();
    script.events.sort_by_key(|timed| std::cmp::Reverse(process(&timed.event)));
    script.assert_proven();
}

#[test]
fn the_files_of_two_runs_may_come_in_either_order() {
    let mut script = HistoryBuilder::new(2, 0);
    let first_run = script.ask(1, 1, deposit(400)).stop(1).stop(2).events.len();
    script.restart(1);
    script.restart(2);
    script.ask(1, 2, query()).end().events.rotate_left(first_run);
    script.assert_found(Guarantee(ReadYourWrites), "lacked write 1");
    assert_eq!(script.verdict().total, 1);
}

#[test]
fn a_branch_killed_before_its_event_may_restart_with_more() {
    let mut script = HistoryBuilder::new(2, 0);
    let lost = script.lose_reply(1, 1, deposit(400));
    script.events.retain(|timed| !matches!(timed.event, Event::Served { .. }));
    script.restart(1);
    script.assert_noted("could not recompute 1 balance");
    script.settle(&lost).end().assert_noted("could not check the causes of 1 write");
    assert!(!script.verdict().to_string().contains("could not recompute"));
}

#[test]
fn on_an_old_data_directory_later_changes_are_still_checked() {
    let mut script = HistoryBuilder::new(1, 0);
    script.ask(1, 1, deposit(400)).ask(1, 1, set("Oslo")).events.truncate(1);
    script.restart(1);
    script.ask(2, 1, get()).ask(2, 1, withdraw(30)).assert_noted("could not recompute 3 balances");
    script.assert_noted("could not recompute 1 detail");
    script.doctor_answer(|answer| answer.balance = 371.into());
    script.assert_found(WrongBalance, "another balance and the writes between make 370");
    script.ask(2, 1, set("Rome")).ask(2, 1, get());
    script
        .doctor_answer(|answer| answer.value = Some("Oslo".into()))
        .assert_found(WrongDetail, "Rome");
}

#[test]
fn the_customers_events_alone_show_guarantees_and_balances() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).ask(1, 1, query());
    script.events.retain(|timed| process(&timed.event).is_none());
    script.assert_noted("2 answers: the branch's own events are absent");
    script.assert_noted("the history has no final state");

    script.ask(1, 2, query()).doctor_answer(|answer| answer.balance = 7.into());
    script.events.retain(|timed| process(&timed.event).is_none());
    script.assert_found(Guarantee(ReadYourWrites), "lacked write 1");
    script.assert_found(WrongBalance, "showed 7");
}

#[test]
fn a_reply_that_names_no_writes_is_judged_by_its_branch_or_noted() {
    let mut script = HistoryBuilder::new(2, 0);
    let Event::Received { reflects, .. } = script.ask(1, 1, deposit(400)).ask(1, 2, query()).last()
    else {
        panic!()
    };
    *reflects = None;
    script.assert_found(Guarantee(ReadYourWrites), "lacked write 1");
    script.events.retain(|timed| process(&timed.event).is_none());
    script.assert_noted("neither the reply nor the branch says which writes were reflected");
    assert!(script.verdict().to_string().starts_with("ok: no violation in 1 of 2 operations"));
}

#[test]
fn plain_clients_have_their_money_checked_but_no_guarantees() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).ask(1, 1, deposit(400)).ask(1, 2, query()).end();
    script
        .events
        .retain(|timed| !matches!(timed.event, Event::Sent { .. } | Event::Received { .. }));
    for timed in &mut script.events {
        if let Event::Served { attempt, .. } = &mut timed.event {
            *attempt = None;
        }
    }
    script.assert_noted("3 operations: the client's own events are absent");
    script.doctor_answer(|answer| answer.balance = 1.into()).assert_found(WrongBalance, "showed 1");
}

#[test]
fn different_opening_balances_are_noted() {
    let mut script = HistoryBuilder::new(1, 100);
    script.push(HistoryBuilder::new(1, 5).events.remove(0).event);
    script.ask(1, 1, query()).end().assert_noted("different opening balances: 5 and 100");
}

/// Replaces some numbers, ids and amounts with the most awkward ones.
fn mangle(value: &mut Value, random: &mut fastrand::Rng) {
    match value {
        Value::Object(fields) => fields.values_mut().for_each(|field| mangle(field, random)),
        Value::Array(items) => items.iter_mut().for_each(|item| mangle(item, random)),
        _ if random.u8(..10) > 0 => {}
        Value::Number(_) => {
            let (most, least) = (i128::MAX.to_string(), i128::MIN.to_string());
            let awkward: [Value; 7] = [
                0.into(),
                1.into(),
                2.into(),
                u32::MAX.into(),
                u64::MAX.into(),
                most.into(),
                least.into(),
            ];
            *value = random.choice(awkward).unwrap();
        }
        Value::String(text) => {
            if let Some((origin, _)) = text.split_once(':') {
                *text = format!("{origin}:{}", random.choice([0, 1, 2, u64::MAX]).unwrap());
            }
        }
        _ => {}
    }
}

#[test]
fn a_hostile_history_is_rejected_the_same_way_every_time() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut script = busy_run(40, seed);
        for timed in &mut script.events {
            let mut value = serde_json::to_value(&timed).unwrap();
            mangle(&mut value, &mut random);
            if let Ok(mangled) = serde_json::from_value::<Timed>(value) {
                *timed = mangled;
            }
        }
        if seed % 2 == 0 {
            random.shuffle(&mut script.events);
        }
        let verdict = script.verdict();
        assert!(!verdict.is_clean(), "seed {seed}");
        assert_eq!(verdict, script.verdict(), "seed {seed}");
    }
}

#[test]
fn the_sample_in_the_manual_is_an_event() {
    let mut lines = include_str!("../../../docs/history.md").lines();
    let sample = lines.find(|line| line.starts_with("{\"at\"")).unwrap();
    let timed: Timed = serde_json::from_str(sample).unwrap();
    assert_eq!(serde_json::to_string(&timed).unwrap(), sample);
}
