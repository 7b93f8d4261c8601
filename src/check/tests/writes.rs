//! Writes that are doubled, lost, misordered or misnamed, and how runs end.

use super::builder::*;
use crate::bank::{Answer, Event, Refusal, SHARED};
use crate::check::ViolationKind::*;

#[test]
fn a_retry_must_get_the_same_write() {
    let mut script = HistoryBuilder::new(1, 0);
    let lost = script.lose_reply(1, 1, deposit(400));
    script.settle(&lost).end().assert_proven();

    let mut script = HistoryBuilder::new(1, 0);
    let (request, _) = script.lose_reply(1, 1, deposit(400));
    let request = script.send_again(&request);
    let reply = script.serve(&request);
    script.receive(&request, reply);
    script.end().assert_only(
        DoubledWrite,
        "customer 1 asked for a deposit of 400 once, but it became both write 1 at branch 1 and \
         write 2 at branch 1",
    );
}

#[test]
fn a_duplicated_request_must_not_be_taken_again() {
    let mut script = HistoryBuilder::new(1, 0);
    let request = script.send(1, 1, deposit(400));
    let reply = script.serve(&request);
    script.receive(&request, reply);
    script.serve(&request);
    script.end().assert_found(DoubledWrite, "both write 1");
}

#[test]
fn the_same_deposit_in_a_later_call_is_not_a_double_on_any_clock() {
    for customer_ahead in [0, 1_000] {
        let mut script = HistoryBuilder::new(1, 0);
        for _ in 0..3 {
            script.ask(1, 1, deposit(400)).steps.clear();
            let (request, _) = script.lose_reply(1, 1, deposit(400));
            script.give_up(&request, true);
            script.steps.clear();
        }
        for timed in script.events.iter_mut().filter(|timed| process(&timed.event).is_none()) {
            timed.at.0 += customer_ahead;
        }
        script.end().assert_proven();
    }
}

#[test]
fn a_write_that_was_reported_as_failed_must_not_be_applied() {
    let mut script = HistoryBuilder::new(1, 0);
    let (request, _) = script.lose_reply(1, 1, deposit(400));
    script.give_up(&request, false);
    script.end().assert_only(
        WrongRefusal,
        "customer 1 asked for a deposit of 400 and gave it up as failed, but branch 1 applied it (write 1)",
    );

    let mut script = HistoryBuilder::new(1, 0);
    let request = script.send(1, 1, withdraw(50));
    let reply = script.serve(&request);
    assert_eq!(reply.0.refusal, Some(Refusal::InsufficientFunds));
    script.receive(&request, reply);
    script.ask(2, 1, deposit(400)).serve(&request);
    script.end().assert_found(WrongRefusal, "and was refused, but branch 1 applied it (write 2)");
}

#[test]
fn a_step_that_failed_may_succeed_in_a_later_call() {
    let mut script = HistoryBuilder::new(1, 0);
    let request = script.send(1, 1, deposit(400));
    script.give_up(&request, false);
    let request = script.send_again(&request);
    let reply = script.serve(&request);
    script.receive(&request, reply);
    script.end().assert_proven();
}

#[test]
fn a_branch_applies_a_write_once() {
    HistoryBuilder::new(2, 0).ask(1, 1, deposit(400)).apply(2, 1).apply(2, 1).assert_found(
        DoubledWrite,
        "customer 1 deposited 400 at branch 1 (write 1), and branch 2 applied it twice",
    );
}

#[test]
fn a_branch_applies_a_write_after_its_causes() {
    for second_origin in [1, 2] {
        let mut script = HistoryBuilder::new(3, 0);
        script.ask(1, 1, deposit(400)).apply(2, 1).ask(1, second_origin, deposit(5)).apply(3, 2);
        script.assert_found(CausalOrder, "branch 3 applied write 2 without write 1");
    }
}

#[test]
fn a_merged_state_counts_as_applied_and_must_hold_the_causes() {
    let mut script = HistoryBuilder::new(3, 0);
    script.ask(1, 1, deposit(400)).apply(2, 1).ask(1, 2, withdraw(5));
    let merged = script.merge(3).events.len() - 1;
    script.ask(1, 3, query()).end().assert_proven();
    let Event::Merged { applied, .. } = &mut script.events[merged].event else { panic!() };
    *applied = applied.iter().skip(1).collect();
    script.assert_found(CausalOrder, "branch 3 applied write 2 without write 1");
}

#[test]
fn one_id_has_one_content() {
    let mut script = HistoryBuilder::new(2, 0);
    let Event::Applied { operation, .. } = script.ask(1, 1, deposit(400)).apply(2, 1).last() else {
        panic!()
    };
    *operation = deposit(5);
    script.assert_found(ReusedId, "also names a deposit of 5");

    let mut script = HistoryBuilder::new(2, 0);
    let Event::Applied { number, .. } = script.ask(1, 1, deposit(400)).apply(2, 1).last() else {
        panic!()
    };
    *number = 7;
    script.assert_found(ReusedId, "also names write 7");
}

#[test]
fn one_write_answers_one_step() {
    let mut script = HistoryBuilder::new(1, 0);
    let lost = script.lose_reply(1, 1, deposit(400));
    let other = script.settle(&lost).send(2, 1, deposit(400));
    let reply = script.repeat(&other, &lost.1);
    script.receive(&other, reply);
    script.assert_found(ReusedId, "step 1 of customer 2 was answered with the same write");
}

#[test]
fn a_restart_from_an_old_state_loses_a_write_and_reuses_its_id() {
    let mut script = HistoryBuilder::new(1, 0);
    let backup = script.fake.clone();
    script.ask(1, 1, deposit(400)).fake = backup;
    script.restart(1);
    script.assert_only(
        LostWrite,
        "customer 1 deposited 400 at branch 1 (write 1); branch 1 had it, but lacked it when it started",
    );
    script.ask(2, 1, deposit(400)).assert_found(ReusedId, "which was not free");
}

#[test]
fn an_acknowledged_write_must_exist() {
    let mut script = HistoryBuilder::new(1, 0);
    let request = script.send(1, 1, deposit(400));
    script.answer(&request, Answer::default());
    script.assert_found(
        LostWrite,
        "acknowledged a deposit of 400 to customer 1, but had no such write",
    );

    let mut script = HistoryBuilder::new(1, 0);
    let before = script.fake.clone();
    script.ask(1, 1, deposit(400)).fake = before;
    script.stop(1);
    script.assert_found(LostWrite, "had it, but lacked it at its end");
    script.events.retain(|timed| !matches!(timed.event, Event::Served { .. }));
    script.assert_only(
        LostWrite,
        "customer 1 deposited 400 at branch 1 (write 1), but no branch ended with it",
    );
}

#[test]
fn a_write_that_only_a_wiped_branch_held_is_lost_but_no_violation() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).apply(2, 1).ask(1, 1, deposit(5)).start_empty(1);
    script.apply(1, 1).stop(1).stop(2);
    script
        .assert_noted("1 acknowledged write is lost, because only wiped branches held it: write 2");
    assert_eq!(script.verdict().lost, 1);
}

#[test]
fn a_write_whose_only_holder_is_down_is_noted_but_not_lost() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).stop(1).restart(1);
    script.stop(2).assert_noted("is in no final state");
    script.assert_noted("the agreement of branch 1: down at the end");
    assert_eq!(script.verdict().lost, 0);
}

#[test]
fn branches_must_end_with_the_same_writes() {
    let mut script = HistoryBuilder::new(2, 0);
    script.stop(2).ask(1, 1, deposit(400)).stop(1);
    script.assert_only(Disagreement, "branch 2 ended without write 1, which branch 1 had");
    script.restart(2);
    script.apply(2, 1).stop(2).assert_proven();
}

#[test]
fn branches_must_end_in_the_same_state_even_where_it_cannot_be_recomputed() {
    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, set("Oslo")).apply(2, 1).events.truncate(1);
    script.restart(1);
    script.restart(2);
    let Event::Final { accounts, .. } = script.end().last() else { panic!() };
    accounts.get_mut(&SHARED).unwrap().details.insert("city".into(), "Rome".into());
    script.assert_only(
        Disagreement,
        "branches 1 and 2 ended with the same writes, but different states",
    );
}
