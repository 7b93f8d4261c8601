//! Session guarantees, propagation and retries.

use super::*;
use crate::bank::{Refusal, limits};
use crate::causal::WriteId;

#[test]
fn a_withdrawal_waits_for_the_deposit_made_elsewhere() {
    let (mut net, mut token) = (Net::new(2, 0), Token::default());
    net.perform(1, &mut token, deposit(400)).unwrap();
    net.pass(DELAY - Duration::from_millis(1));
    assert_eq!(net.perform(2, &mut token, withdraw(400)), Err(ProblemKind::Behind));
    net.pass(Duration::from_millis(3));
    assert_eq!(net.perform(2, &mut token, withdraw(400)).unwrap().balance, Money::ZERO);
}

#[test]
fn a_write_moves_only_the_write_set_and_a_refusal_only_the_read_set() {
    let (mut net, mut token) = (Net::new(1, 0), Token::default());
    let sets =
        |token: &Token| (token.session.write_set().count(), token.session.read_set().count());
    net.perform(1, &mut token, deposit(5)).unwrap();
    assert_eq!(sets(&token), (1, 0));
    net.once(1, deposit(1)).unwrap();
    assert_eq!(
        net.perform(1, &mut token, withdraw(7)).unwrap().refusal,
        Some(Refusal::InsufficientFunds)
    );
    assert_eq!(sets(&token), (1, 2));
}

#[test]
fn a_deposit_that_would_overflow_is_refused_but_a_peers_is_not() {
    let mut net = Net::new(2, 0);
    net.once(1, deposit(i64::MAX)).unwrap();
    net.once(2, deposit(i64::MAX)).unwrap();
    assert_eq!(net.once(1, deposit(1)).unwrap().refusal, Some(Refusal::Overflow));
    net.pass(2 * DELAY);
    assert_eq!(net.balances(), [2 * i128::from(i64::MAX); 2]);
}

#[test]
fn waiting_answers_when_the_write_arrives_and_pulling_at_once() {
    for (on_behind, earliest, latest) in [(OnBehind::Wait, 1_000, 1_002), (OnBehind::Pull, 0, 0)] {
        let (mut net, mut token) = (Net::with(2, 0, on_behind, Sizes::NORMAL), Token::default());
        net.perform(1, &mut token, deposit(400)).unwrap();
        let start = net.now;
        assert_eq!(net.perform(2, &mut token, query()).unwrap().balance, 400.into());
        assert!((earliest..=latest).contains(&(net.now - start).as_millis()), "{on_behind:?}");
    }
}

#[test]
fn a_pull_turns_to_any_peer_and_does_not_hurry_the_write_to_others() {
    let (mut net, mut token) = (Net::with(4, 0, OnBehind::Pull, Sizes::NORMAL), Token::default());
    net.pass(DELAY / 2);
    net.perform(1, &mut token, deposit(400)).unwrap();
    net.perform(2, &mut token, query()).unwrap();
    net.cut_off.push(1);
    assert_eq!(net.perform(3, &mut token, query()).unwrap().balance, 400.into());
    net.pass(DELAY * 9 / 10);
    assert_eq!(net.balances(), [400, 400, 400, 0]);
}

#[test]
fn a_held_request_fails_at_its_deadline_and_is_never_answered_stale() {
    for on_behind in [OnBehind::Wait, OnBehind::Pull] {
        let (mut net, mut token) = (Net::with(2, 0, on_behind, Sizes::NORMAL), Token::default());
        net.perform(1, &mut token, deposit(400)).unwrap();
        net.cut_off.push(1);
        let start = net.now;
        assert_eq!(net.perform(2, &mut token, query()), Err(ProblemKind::Behind));
        assert_eq!(net.now - start, Duration::from_secs(10));
    }
}

#[test]
fn a_token_that_names_a_write_nobody_has_gets_an_error_in_every_mode() {
    for on_behind in [OnBehind::Fail, OnBehind::Wait, OnBehind::Pull] {
        for origin in [Origin::new(1, 0), Origin::new(2, 0), Origin::new(2, 77), Origin::new(9, 0)]
        {
            let (mut net, mut token) =
                (Net::with(3, 0, on_behind, Sizes::NORMAL), Token::default());
            token.session.write_set.insert(WriteId { origin, sequence: 5 });
            let last = (0..10).find_map(|_| {
                net.pass(Duration::from_millis(300));
                net.perform(1, &mut token, deposit(1))
                    .err()
                    .filter(|kind| *kind != ProblemKind::Behind)
            });
            assert_eq!(
                (last, net.balances()),
                (Some(ProblemKind::Lost), vec![0; 3]),
                "{on_behind:?} {origin}"
            );
        }
    }
}

#[test]
fn a_branch_holds_only_so_many_operations() {
    let (mut net, mut token) = (Net::with(2, 0, OnBehind::Wait, Sizes::NORMAL), Token::default());
    net.perform(1, &mut token, deposit(1)).unwrap();
    let batch = Request { operations: vec![query(); limits::BATCH], ..request(&token, query()) };
    let held: Vec<_> =
        (0..limits::HELD / limits::BATCH).map(|_| net.send(2, batch.clone())).collect();
    assert_eq!(net.perform(2, &mut token, query()), Err(ProblemKind::Overloaded));
    assert!(
        held.into_iter().all(|call| net.wait_for(call).unwrap().answers.len() == limits::BATCH)
    );
}

#[test]
fn a_write_reaches_every_branch_though_its_origin_stops_after_telling_one() {
    let mut net = Net::new(4, 0);
    net.once(1, deposit(9)).unwrap();
    net.cut_off = vec![3, 4];
    net.pass(DELAY + Duration::from_millis(5));
    assert_eq!(net.balances(), [9, 9, 0, 0]);
    net.cut_off = vec![1];
    net.pass(4 * DELAY);
    assert_eq!(net.balances(), [9; 4]);
}

#[test]
fn a_peer_behind_the_trimmed_log_gets_the_state_in_pages_and_keeps_its_own_writes() {
    let mut net = Net::with(2, 0, OnBehind::Fail, Sizes::TINY);
    net.cut_off.push(2);
    net.once(2, deposit(1_000)).unwrap();
    let long = Operation::Set { account: SHARED, key: "key".into(), value: "v".repeat(500).into() };
    net.once(1, long).unwrap();
    (0..20).for_each(|_| drop(net.once(1, deposit(1))));
    net.pass(2 * DELAY);
    assert_eq!(net.branch(1).state().log.kept(), 3);
    net.cut_off.clear();
    net.pass(5 * DELAY);
    net.restart(2);
    assert_eq!(net.balances(), [1_020; 2]);
    assert_eq!(net.branch(2).state().ledger.view(), net.branch(1).state().ledger.view());
}

#[test]
fn a_restart_delivers_what_was_not_yet_propagated() {
    let mut net = Net::new(2, 0);
    net.once(1, deposit(9)).unwrap();
    net.restart(1);
    net.pass(DELAY + Duration::from_millis(5));
    assert_eq!(net.balances(), [9, 9]);
}

#[test]
fn a_write_whose_reply_is_lost_before_or_after_the_commit_is_applied_once() {
    for committed in [false, true] {
        let mut net = Net::new(1, 0);
        let write = net.ticketed(1, 7, 1, deposit(50));
        net.submit(1, write.clone());
        if committed {
            net.store(1);
        }
        net.restart(1);
        let repeats: Vec<_> =
            (0..3).map(|_| net.call(1, write.clone()).unwrap().answers[0].repeated).collect();
        assert_eq!((repeats, net.balances()), (vec![committed, true, true], vec![50]));
    }
}

#[test]
fn a_refused_write_stays_refused_when_the_money_has_come() {
    let mut net = Net::new(1, 0);
    let write = net.ticketed(1, 7, 1, withdraw(50));
    net.call(1, write.clone()).unwrap();
    net.once(1, deposit(100)).unwrap();
    net.restart(1);
    assert_eq!(net.call(1, write).unwrap().answers[0].refusal, Some(Refusal::InsufficientFunds));
    assert_eq!(net.balances(), [100]);
}

#[test]
fn a_retry_that_the_branch_cannot_recognise_is_an_error_and_not_a_second_write() {
    let mut net = Net::with(1, 0, OnBehind::Fail, Sizes::TINY);
    let mut write = |session, counter| {
        let write = net.ticketed(1, session, counter, deposit(1));
        net.call(1, write.clone()).unwrap();
        write
    };
    let [evicted, _, _, superseded, latest] =
        [(1, 1), (2, 1), (3, 1), (4, 1), (4, 2)].map(|(id, count)| write(id, count));
    assert_eq!(net.call(1, evicted).unwrap_err().kind, ProblemKind::Forgotten);
    assert_eq!(net.call(1, superseded).unwrap_err().kind, ProblemKind::Forgotten);
    let other = Request { operations: vec![deposit(2)], ..latest.clone() };
    assert_eq!(net.call(1, other).unwrap_err().kind, ProblemKind::Invalid);
    assert_eq!(net.balances(), [5]);

    net.wipe(1);
    (5..15).for_each(|session| {
        let write = net.ticketed(1, session, 1, deposit(0));
        drop(net.call(1, write));
    });
    let position = net.branch(1).state().outcomes.position();
    let mut from_another_life = latest;
    from_another_life.ticket.as_mut().unwrap().stamp.position = position;
    assert_eq!(net.call(1, from_another_life).unwrap_err().kind, ProblemKind::Forgotten);
}
