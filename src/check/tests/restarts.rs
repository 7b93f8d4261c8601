//! Restarts on hosts whose clocks cannot be trusted.

use super::builder::*;
use crate::bank::roster::Stage;
use crate::bank::{Event, Time, Timed};
use crate::causal::Guarantee::ReadYourWrites;
use crate::causal::Guarantees;
use crate::check::ViolationKind::*;
use crate::check::{Checker, Verdict};

/// The verdicts on a history that starts anew at `cut`: with the clock right or set back, in one
/// file or two, and with either part first.
fn verdicts(script: &HistoryBuilder, cut: usize) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for case in 0..8 {
        let [is_set_back, is_split, is_swapped] = [1, 2, 4].map(|bit| case & bit != 0);
        let (first, second) = script.events.split_at(cut);
        let ahead = if is_set_back { 1_000_000 } else { 0 };
        let late = |timed: &Timed| Timed { at: Time(timed.at.0 + ahead), ..timed.clone() };
        let mut parts = [first.iter().map(late).collect(), second.to_vec()];
        if is_swapped && is_set_back && !is_split {
            // One file whose order and clock both lie shows another run than the true one.
            continue;
        }
        parts.rotate_left(is_swapped.into());
        let mut checker = Checker::new(Guarantees::ALL);
        for part in parts {
            if is_split {
                checker.next_file();
            }
            checker.record(&script.events[0]);
            part.iter().for_each(|event| checker.record(event));
        }
        verdicts.push(checker.finish());
    }
    verdicts
}

#[track_caller]
fn assert_always_clean(script: &HistoryBuilder, cut: usize) {
    for verdict in verdicts(script, cut) {
        let is_whole = !verdict.notes.iter().any(|note| note.contains("down at the end"));
        assert!(verdict.is_clean() && is_whole, "{verdict}");
    }
}

#[test]
fn no_clock_makes_a_restart_lose_a_write() {
    let mut script = HistoryBuilder::new(2, 0);
    let cut = script.ask(1, 1, deposit(400)).stop(1).stop(2).events.len();
    script.restart(1);
    script.restart(2);
    assert_always_clean(script.ask(1, 1, deposit(1)).ask(1, 1, query()).end(), cut);
}

#[test]
fn no_clock_makes_a_wiped_life_the_last() {
    let mut script = HistoryBuilder::new(2, 0);
    let cut = script.ask(1, 1, deposit(400)).stop(2).events.len();
    script.start_empty(2);
    assert_always_clean(script.ask(1, 1, deposit(1)).end(), cut);
}

#[test]
fn no_clock_reorders_the_calls_of_a_session_or_hides_its_stale_read() {
    let mut script = HistoryBuilder::new(2, 0);
    let cut = script.ask(1, 1, query()).ask(1, 1, query()).events.len();
    script.ask(1, 1, deposit(400)).ask(1, 1, query());
    script.events.retain(|timed| process(&timed.event).is_none());
    assert_always_clean(&script, cut - 4);

    script.ask(1, 2, query()).events.retain(|timed| process(&timed.event).is_none());
    for verdict in verdicts(&script, script.events.len() - 2) {
        assert!(verdict.violations.iter().any(|found| found.kind == Guarantee(ReadYourWrites)));
    }
}

#[test]
fn no_clock_joins_two_sessions_that_share_an_id() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).steps.clear();
    script.ask(1, 2, query()).ask(1, 2, query());
    script.events.retain(|timed| process(&timed.event).is_none());
    assert_always_clean(&script, script.events.len() - 2);
}

#[test]
fn a_restart_without_a_write_is_still_a_loss_where_file_and_clock_agree() {
    let mut script = HistoryBuilder::new(1, 0);
    let blank = script.events[1].event.clone();
    assert!(matches!(blank, Event::Started { .. }));
    script.ask(1, 1, deposit(400)).push(blank);
    script.assert_found(LostWrite, "lacked it when it started");
}

#[test]
fn a_branch_that_leaves_need_not_agree_but_must_have_passed_its_writes_on() {
    let leaving = |passes_on: bool| {
        let mut script = HistoryBuilder::new(2, 0);
        let Event::Started { origin, .. } = *script.last() else { panic!("branch 2 starts last") };
        script.ask(1, 2, deposit(400));
        if passes_on {
            script.apply(1, 1);
        }
        script.push(Event::Rose { origin, stage: Stage::Left });
        script.ask(2, 1, deposit(1)).stop(1);
        script
    };
    leaving(true).assert_proven();
    leaving(false).assert_found(LostWrite, "left the bank, and no peer had it");
}
