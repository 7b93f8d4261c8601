//! Histories with only balances, and verdicts that claim no more than was checked.

use super::builder::*;
use crate::bank::{Event, Outcome};
use crate::causal::Guarantee::{MonotonicReads, ReadYourWrites};
use crate::causal::Guarantees;
use crate::check::ViolationKind::*;

/// Leaves what a customer of the course's branches would have recorded.
fn with_balances_only(script: &mut HistoryBuilder) -> &mut HistoryBuilder {
    script.events.retain(|timed| process(&timed.event).is_none());
    for timed in &mut script.events {
        if let Event::Received { reflects, outcome: Outcome::Answered(answer), .. } =
            &mut timed.event
        {
            (*reflects, answer.write) = (None, None);
        }
    }
    script
}

#[test]
fn balances_alone_show_a_stale_read() {
    let mut script = HistoryBuilder::new(2, 0);
    with_balances_only(script.ask(1, 1, deposit(400)).ask(1, 2, query())).assert_only(
        Guarantee(ReadYourWrites),
        "customer 1 deposited 400 at branch 1 and was shown 400, then read 0 at branch 2",
    );
    assert!(script.judge(Guarantees::ALL.without(ReadYourWrites)).is_clean());

    let mut script = HistoryBuilder::new(2, 0);
    script.ask(1, 1, deposit(400)).ask(2, 1, query()).ask(2, 2, query());
    with_balances_only(&mut script).assert_found(Guarantee(MonotonicReads), "then read 0");
}

#[test]
fn balances_alone_let_another_customer_lag_but_not_see_money_from_nowhere() {
    let mut script = HistoryBuilder::new(2, 0);
    with_balances_only(script.ask(1, 1, deposit(400)).ask(2, 2, query()));
    assert!(
        script.verdict().to_string().starts_with("ok: no violation in 2 operations and 1 write")
    );
    script.doctor_answer(|answer| answer.balance = 7.into()).assert_found(WrongBalance, "read 7");
}

#[test]
fn a_write_without_an_answer_may_explain_a_balance() {
    let mut script = HistoryBuilder::new(1, 0);
    script.lose_reply(1, 1, deposit(400));
    with_balances_only(script.ask(2, 1, query())).assert_noted("had only the balance of 1 answer");
    assert_eq!((script.verdict().judged, script.verdict().operations), (1, 2));
}

#[test]
fn the_balance_of_a_repeated_refusal_does_not_count_against_it() {
    let mut script = HistoryBuilder::new(1, 0);
    let lost = script.lose_reply(1, 1, withdraw(50));
    script.ask(2, 1, deposit(400)).settle(&lost);
    with_balances_only(&mut script).assert_noted("had only the balance of 2 answers");
}

#[test]
fn a_verdict_names_only_the_guarantees_that_an_operation_was_held_to() {
    let mut script = HistoryBuilder::new(1, 0);
    assert_eq!(script.ask(1, 1, query()).verdict().guarantees.to_string(), "ryw,mr");
    assert_eq!(script.ask(1, 1, deposit(1)).verdict().guarantees, Guarantees::ALL);
    script.events.retain(|timed| process(&timed.event).is_some());
    assert_eq!(script.verdict().guarantees, Guarantees::NONE);
}

#[test]
fn a_history_in_which_nothing_can_be_held_against_anything_is_not_judged() {
    let mut script = HistoryBuilder::new(1, 0);
    assert!(script.verdict().to_string().starts_with("not judged: the history has no operations"));
    script.ask(1, 1, deposit(400)).events.truncate(1);
    script.ask(1, 1, query()).events.retain(|timed| process(&timed.event).is_none());
    assert!(script.verdict().is_unjudged(), "{}", script.verdict());
    assert!(with_balances_only(&mut script).verdict().is_unjudged(), "{}", script.verdict());
}
