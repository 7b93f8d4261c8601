//! Spending rights, wiped branches and old backups.

use super::*;
use crate::bank::Refusal;

#[test]
fn a_branch_with_enough_rights_pays_without_a_message() {
    let mut net = Net::new(3, 100);
    assert_eq!(net.rights(), [34, 33, 33]);
    let call = net.send(1, request(&Token::default(), withdraw(34)));
    assert!(net.wire.is_empty());
    assert_eq!(net.responses[&call].as_ref().unwrap().answers[0].balance, 66.into());
}

#[test]
fn money_that_is_out_of_reach_is_not_money_that_is_missing() {
    let mut net = Net::new(3, 90);
    net.cut_off.push(3);
    assert_eq!(net.once(1, withdraw(91)).unwrap().refusal, Some(Refusal::InsufficientFunds));
    let problem = net.call(1, request(&Token::default(), withdraw(90))).unwrap_err();
    assert_eq!(
        problem,
        ProblemKind::OutOfReach.because("the money cannot be reached now: no answer from branch 3")
    );
    net.cut_off.clear();
    assert_eq!(net.once(1, withdraw(90)).unwrap().balance, Money::ZERO);
}

#[test]
fn of_two_who_want_80_out_of_100_exactly_one_is_paid() {
    let mut net = Net::new(2, 100);
    let calls = [1, 2].map(|id| net.send(id, request(&Token::default(), withdraw(80))));
    let refusals = calls.map(|call| net.wait_for(call).unwrap().answers[0].refusal);
    assert_eq!(
        (refusals, net.balances()),
        ([None, Some(Refusal::InsufficientFunds)], vec![20, 20])
    );
}

#[test]
fn a_repeated_want_or_grant_moves_the_rights_once() {
    let mut net = Net::new(2, 100);
    net.send(1, request(&Token::default(), withdraw(60)));
    let want = net.wire.pop_front().unwrap();
    for _ in 0..3 {
        net.hand(want.clone());
        net.flush(2);
    }
    assert_eq!(net.wire.len(), 3, "each want is answered with the same grant");
    net.deliver();
    assert_eq!(net.rights(), [0, 40]);
}

#[test]
fn a_crash_between_granting_and_storing_or_sending_neither_doubles_nor_strands_rights() {
    for (stored, rights) in [(false, [50, 50]), (true, [60, 40])] {
        let mut net = Net::new(2, 100);
        net.send(1, request(&Token::default(), withdraw(60)));
        let want = net.wire.pop_front().unwrap();
        net.hand(want);
        if stored {
            net.store(2);
        }
        net.restart(2);
        net.restart(1);
        net.pass(DELAY);
        assert_eq!(net.rights(), rights);
    }
}

#[test]
fn a_grant_counts_only_after_the_deposit_behind_it() {
    let mut net = Net::new(2, 100);
    net.once(2, deposit(500)).unwrap();
    let call = net.send(1, request(&Token::default(), withdraw(100)));
    net.pass(DELAY / 2);
    assert_eq!(net.rights(), [50, 500], "the grant is given, and does not count yet");
    assert_eq!(net.wait_for(call).unwrap().answers[0].balance, 500.into());
}

#[test]
fn branches_started_empty_share_out_the_opening_balance() {
    let mut net = Net::new(3, 100);
    (1..=3).for_each(|id| net.wipe(id));
    net.deliver();
    assert_eq!(net.rights(), [34, 33, 33]);
}

#[test]
fn an_empty_branch_spends_only_new_deposits_until_every_peer_has_answered() {
    let mut net = Net::new(2, 100);
    net.once(2, withdraw(20)).unwrap();
    net.pass(2 * DELAY);
    net.cut_off.push(1);
    net.wipe(2);
    net.once(2, deposit(5)).unwrap();
    assert_eq!(net.once(2, withdraw(6)), Err(ProblemKind::OutOfReach));
    assert!(net.once(2, withdraw(5)).unwrap().write.is_some());
    net.cut_off.clear();
    net.pass(5 * DELAY);
    assert_eq!((net.balances(), net.rights()), (vec![80, 80], vec![50, 30]));
}

#[test]
fn rights_are_recovered_when_both_ends_of_a_grant_are_wiped() {
    let mut net = Net::new(3, 90);
    net.cut_off.push(3);
    net.once(1, withdraw(55)).unwrap();
    net.cut_off.clear();
    net.pass(3 * DELAY);
    net.wipe(1);
    net.wipe(2);
    net.pass(5 * DELAY);
    assert_eq!((net.balances(), net.rights()), (vec![35; 3], vec![3, 2, 30]));
}

#[test]
fn a_dead_lifes_withdrawal_that_arrives_after_the_recovery_is_ignored() {
    let (mut net, mut token) = (Net::new(2, 100), Token::default());
    net.perform(1, &mut token, withdraw(50)).unwrap();
    while !net.wire.iter().any(|(_, envelope)| matches!(envelope.message, Message::Writes { .. })) {
        net.tick(Time(u64::MAX));
    }
    let late: Vec<_> = net.wire.drain(..).collect();
    net.wipe(1);
    net.pass(DELAY);
    assert_eq!(net.once(1, withdraw(100)).unwrap().balance, Money::ZERO);
    net.wire.extend(late);
    net.pass(3 * DELAY);
    assert_eq!(net.balances(), [0, 0]);
    assert_eq!(net.perform(1, &mut token, query()), Err(ProblemKind::Lost));
}

#[test]
fn an_old_backup_halts_on_meeting_a_peer_and_spreads_nothing() {
    type Past = fn(&mut Net);
    let wrote: Past = |net| drop(net.once(1, deposit(1)));
    let granted: Past = |net| drop(net.once(2, withdraw(100)));
    let granted_to_a_dead_life: Past = |net| {
        net.once(2, withdraw(100)).unwrap();
        net.pass(2 * DELAY);
        net.wipe(2);
    };
    let was_replaced: Past = |net| net.wipe(1);
    for (past, writes_alone, evidence) in [
        (wrote, 0, "has 1 of this branch's writes"),
        (wrote, 1, "has a different write 1"),
        (wrote, 9, "has a different write 1"),
        (granted, 0, "does not remember giving"),
        (granted_to_a_dead_life, 0, "relies on a report"),
        (was_replaced, 0, "a later life"),
    ] {
        let mut net = Net::with(2, 100, OnBehind::Fail, Sizes::TINY);
        let backup = net.disks[&1].clone();
        past(&mut net);
        net.pass(3 * DELAY);
        let known_to_peer = net.balances()[1];
        net.cut_off.push(1);
        net.start(1, backup, false);
        (0..writes_alone).for_each(|_| drop(net.once(1, deposit(1))));
        net.pass(2 * DELAY);
        net.cut_off.clear();
        net.pass(5 * DELAY);
        assert!(
            net.branch(1).halted().is_some_and(|advice| advice.contains(evidence)),
            "{evidence}"
        );
        assert_eq!((net.balances()[1], net.branch(2).halted()), (known_to_peer, None));
    }
}
