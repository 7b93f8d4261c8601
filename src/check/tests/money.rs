//! Balances, details, refusals and overdrafts.

use super::builder::*;
use crate::bank::{Answer, Event, Money, Operation, Outcome, Refusal, SHARED};
use crate::check::ViolationKind::*;

#[test]
fn a_correct_busy_run_is_proven() {
    for seed in 0..20 {
        let script = busy_run(200, seed);
        script.assert_proven();
        let verdict = script.verdict();
        assert_eq!((verdict.operations, verdict.writes), (200, script.writes() as u64));
    }
}

#[test]
fn any_one_wrong_balance_is_found_where_it_is() {
    let mut script = busy_run(40, 1);
    let honest = script.events.clone();
    for index in 0..honest.len() {
        script.events.clone_from(&honest);
        let balance = match &mut script.events[index].event {
            Event::Started { balance, .. } | Event::Applied { balance, .. } => balance,
            Event::Served { outcome: Outcome::Answered(answer), .. }
            | Event::Received { outcome: Outcome::Answered(answer), .. } => &mut answer.balance,
            Event::Final { accounts, .. } => &mut accounts.values_mut().next().unwrap().balance,
            _ => continue,
        };
        *balance += 1.into();
        let found = script.verdict().violations;
        assert!(found.iter().any(|it| (it.kind, it.event) == (WrongBalance, index)), "{index}");
    }
}

#[test]
fn a_transfer_moves_money_between_two_accounts() {
    let mut script = HistoryBuilder::new(1, 100);
    script.ask(1, 1, transfer(30, "a\n")).ask(1, 1, Operation::Query { account: "a\n".into() });
    script.doctor_answer(|answer| answer.balance = 0.into()).end().assert_only(
        WrongBalance,
        r#"branch 1 showed 0 in "a\n" in answer to a query of "a\n", but the writes that it had make 30"#,
    );
}

#[test]
fn a_final_state_may_not_leave_out_an_account_or_a_detail() {
    let mut script = HistoryBuilder::new(1, 100);
    script.ask(1, 1, transfer(30, "savings")).ask(1, 1, set("Oslo")).end();
    let Event::Final { accounts, .. } = script.last() else { panic!() };
    accounts.remove("savings");
    accounts.get_mut(&SHARED).unwrap().details.clear();
    script.assert_found(WrongBalance, r#"showed 0 in "savings" at its end"#);
    script.assert_found(WrongDetail, r#"showed "city" as unset at its end"#);
}

#[test]
fn the_last_writer_is_the_highest_number_and_then_the_highest_origin() {
    for (head_start, winner, loser) in [(false, "Rome", "Oslo"), (true, "Oslo", "Rome")] {
        let mut script = HistoryBuilder::new(2, 0);
        if head_start {
            script.ask(1, 1, deposit(1));
        }
        script.ask(1, 1, set("Oslo")).ask(2, 2, set("Rome")).catch_up(1, 1).ask(1, 1, get());
        script.doctor_answer(|answer| answer.value = Some(winner.into())).end().assert_proven();
        script.doctor_answer(|answer| answer.value = Some(loser.into()));
        script.assert_found(WrongDetail, &format!("set \"city\" to \"{winner}\""));
    }
}

#[test]
fn a_withdrawal_is_refused_exactly_when_the_balance_is_too_small() {
    HistoryBuilder::new(1, 100)
        .ask(1, 1, withdraw(101))
        .ask(1, 1, withdraw(100))
        .end()
        .assert_proven();

    let mut script = HistoryBuilder::new(1, 100);
    script.ask(1, 1, withdraw(101));
    for timed in &mut script.events {
        if let Event::Sent { operation, .. } | Event::Served { operation, .. } = &mut timed.event {
            *operation = withdraw(100);
        }
    }
    script.assert_only(
        WrongRefusal,
        "branch 1 refused a withdrawal of 100, though the balance was 100",
    );

    let mut script = HistoryBuilder::new(1, 100);
    script.ask(1, 1, withdraw(100)).doctor_answer(|answer| answer.balance = (-1).into());
    for timed in &mut script.events {
        if let Event::Sent { operation, .. } | Event::Served { operation, .. } = &mut timed.event {
            *operation = withdraw(101);
        }
    }
    script.assert_found(WrongRefusal, "took a withdrawal of 101, though the balance was 100");
    script.assert_found(Overdraft, "withdrew 101 at branch 1 (write 1), and branch 1 showed -1");
}

#[test]
fn a_repeated_refusal_need_not_match_the_present_balance() {
    let mut script = HistoryBuilder::new(1, 0);
    let lost = script.lose_reply(1, 1, withdraw(50));
    script.ask(2, 1, deposit(400)).settle(&lost).end().assert_proven();
}

#[test]
fn a_deposit_is_refused_exactly_when_the_balance_would_overflow() {
    let refuse = |money| {
        let mut script = HistoryBuilder::new(1, i64::MAX - 1);
        let request = script.send(1, 1, deposit(money));
        script.answer(&request, Answer { refusal: Some(Refusal::Overflow), ..Answer::default() });
        script.end();
        script
    };
    refuse(2).assert_proven();
    refuse(1).assert_found(WrongRefusal, "though no balance would overflow");
    let too_much = (Money::MAX + 1.into()).to_string();
    HistoryBuilder::new(1, i64::MAX).ask(1, 1, deposit(1)).assert_found(WrongRefusal, &too_much);
}

#[test]
fn an_overdraft_is_told_once_as_the_double_spend() {
    let mut script = HistoryBuilder::new(3, 101);
    script.ask(3, 3, withdraw(1)).apply(1, 1).apply(2, 1);
    script.ask(1, 1, withdraw(80)).ask(2, 2, withdraw(80)).end().assert_only(
        Overdraft,
        "customer 1 withdrew 80 at branch 1 (write 1:1) and customer 2 withdrew 80 at \
         branch 2 (write 2:1): a double spend, after which branch 1 showed -60",
    );
    assert_eq!(script.verdict().total, 1);
}
