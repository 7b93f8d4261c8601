//! What sessions are owed.

use super::builder::*;
use crate::bank::Event;
use crate::causal::Guarantee::{self, *};
use crate::causal::{Guarantees, VersionVector};
use crate::check::ViolationKind::{self, Disagreement};

/// Customer 1 moves from branch 1 to branch 2, which has heard of write 1 in time, or has not.
fn anomaly(guarantee: Guarantee, in_time: bool) -> HistoryBuilder {
    let mut script = HistoryBuilder::new(2, 0);
    match guarantee {
        ReadYourWrites | MonotonicWrites => script.ask(1, 1, deposit(400)),
        MonotonicReads | WritesFollowReads => script.ask(2, 1, deposit(400)).ask(1, 1, query()),
    };
    if in_time {
        script.apply(2, 1);
    }
    match guarantee {
        ReadYourWrites | MonotonicReads => script.ask(1, 2, query()),
        MonotonicWrites => script.ask(1, 2, withdraw(400)),
        WritesFollowReads => script.ask(1, 2, deposit(5)),
    };
    script.end();
    script
}

#[test]
fn each_anomaly_is_told_under_its_own_guarantee_and_no_other() {
    let stories = [
        "customer 1 deposited 400 at branch 1 (write 1), then read 0 at branch 2, which lacked write 1",
        "customer 1 read 400 at branch 1, which had write 1, then read 0 at branch 2, which lacked write 1",
        "customer 1 deposited 400 at branch 1 (write 1), then was refused a withdrawal of 400 at branch 2, \
         which lacked write 1",
        "customer 1 read 400 at branch 1, which had write 1:1, then deposited 5 at branch 2, \
         which lacked write 1:1",
    ];
    for (guarantee, story) in Guarantees::ALL.iter().zip(stories) {
        anomaly(guarantee, true).assert_proven();
        let script = anomaly(guarantee, false);
        script.assert_only(ViolationKind::Guarantee(guarantee), story);
        assert!(script.judge(Guarantees::ALL.without(guarantee)).is_clean());
        let shown = script.verdict().to_string();
        for named in Guarantees::ALL.iter() {
            assert_eq!(shown.contains(named.name()), named == guarantee, "{shown}");
        }
    }
}

#[test]
fn a_verdict_counts_the_run_and_points_at_the_event() {
    assert_eq!(
        anomaly(ReadYourWrites, true).judge("ryw,mw".parse().unwrap()).to_string(),
        "ok: no violation in 2 operations and 1 write\n\
         guarantees checked: read-your-writes, monotonic-writes"
    );
    let script = anomaly(ReadYourWrites, false);
    let event = &script.events[script.verdict().violations[0].event].event;
    assert!(matches!(event, Event::Received { attempt, .. } if attempt.step == 2));
}

#[test]
fn stories_are_bounded_the_shortest_comes_first_and_no_kind_is_crowded_out() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1_000, 1, deposit(400)).ask(1_000, 2, withdraw(400));
    for _ in 0..100 {
        script.ask(1_000, 2, query());
    }
    let verdict = script.ask(1, 1, deposit(1)).ask(1, 2, query()).end().verdict();
    assert_eq!((verdict.total, verdict.violations.len()), (102, 21));
    assert!(verdict.violations[0].story.starts_with("customer 1 deposited 1 "));
    assert_eq!(verdict.violations[20].kind, ViolationKind::Guarantee(MonotonicWrites));
    assert!(verdict.to_string().ends_with("and 100 more of the same kind"), "{verdict}");
}

#[test]
fn a_write_does_not_count_as_a_read_but_a_refusal_does() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(2, 1, deposit(400)).ask(1, 1, deposit(1)).ask(1, 2, query()).end();
    assert!(script.judge(Guarantees::ALL.without(ReadYourWrites)).is_clean());

    let mut script = HistoryBuilder::new(2, 0);
    script.ask(2, 1, deposit(400)).ask(1, 1, withdraw(500)).ask(1, 2, query()).end();
    script.assert_only(
        ViolationKind::Guarantee(MonotonicReads),
        "customer 1 was refused a withdrawal of 500 at branch 1, which had write 1, \
         then read 0 at branch 2, which lacked write 1",
    );
}

#[test]
fn a_write_with_an_unknown_outcome_is_owed_to_nobody_until_it_is_settled() {
    let mut script = HistoryBuilder::new(2, 0);
    let lost = script.lose_reply(1, 1, deposit(400));
    script.give_up(&lost.0, true);
    script.ask(1, 2, query()).ask(1, 2, deposit(1)).settle(&lost);
    assert!(script.verdict().is_clean(), "{}", script.verdict());
    script.ask(1, 2, query()).end().assert_found(ViolationKind::Guarantee(ReadYourWrites), "400");
}

#[test]
fn a_repeated_answer_is_judged_on_the_try_that_was_served_first() {
    for operation in [deposit(5), withdraw(400)] {
        let mut script = HistoryBuilder::new(2, 0);
        let lost = script.ask(1, 1, deposit(400)).lose_reply(1, 2, operation);
        script.apply(2, 1).settle(&lost).end();
        script.assert_found(ViolationKind::Guarantee(MonotonicWrites), "which lacked write 1");
        assert_eq!(script.verdict().total, 1);
    }
}

#[test]
fn a_repeated_write_is_not_owed_what_its_batch_read_on_the_second_try() {
    let mut script = HistoryBuilder::new(2, 0);
    let (read, write) = (script.send(1, 1, query()), script.send(1, 1, deposit(5)));
    let (_, first) = (script.serve(&read), script.serve(&write));
    script.ask(2, 2, deposit(400)).apply(1, 2);
    let (read, write) = (script.send_again(&read), script.send_again(&write));
    let replies = (script.serve(&read), script.repeat(&write, &first));
    script.receive(&read, replies.0);
    script.receive(&write, replies.1);
    script.end().assert_proven();
}

#[test]
fn the_writes_of_a_batch_must_be_taken_in_order() {
    for replies_lost in [false, true] {
        let mut script = HistoryBuilder::new(1, 0);
        let (one, two) = (script.send(1, 1, deposit(1)), script.send(1, 1, deposit(2)));
        let (second, first) = (script.serve(&two), script.serve(&one));
        for (request, reply) in [(one, first), (two, second)] {
            if replies_lost {
                script.settle(&(request, reply));
            } else {
                script.receive(&request, reply);
            }
        }
        script.end().assert_found(ViolationKind::Guarantee(MonotonicWrites), "lacked write 2");
    }
}

#[test]
fn a_reply_cannot_hide_a_stale_read_by_claiming_the_write() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400));
    let Event::Received { reflects: claimed, .. } = script.last().clone() else { panic!() };
    let Event::Received { reflects, .. } = script.ask(1, 2, query()).last() else { panic!() };
    assert_eq!(std::mem::replace(reflects, claimed), Some(VersionVector::default()));
    script.assert_found(Disagreement, "the reply claimed write 1, which the branch lacked");
    script.assert_found(ViolationKind::Guarantee(ReadYourWrites), "lacked write 1");
}

#[test]
fn a_call_that_starts_at_step_one_is_a_new_session_and_is_owed_nothing() {
    let mut script = HistoryBuilder::new(2, 0);
    for _ in 0..40 {
        script.ask(1, 1, deposit(400)).steps.clear();
        script.ask(1, 2, query()).steps.clear();
    }
    script.end().assert_proven();
    assert_eq!(script.verdict().operations, 80);
}

#[test]
fn overlapping_calls_with_one_customer_id_each_get_their_own_answer() {
    let mut script = HistoryBuilder::new(1, 0);
    let one = script.send(1, 1, deposit(1));
    script.steps.clear();
    let two = script.send(1, 1, deposit(2));
    let replies = (script.serve(&one), script.serve(&two));
    script.receive(&one, replies.0);
    script.receive(&two, replies.1);
    script.end().assert_proven();
}
