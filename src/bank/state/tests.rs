//! States that write, pass on writes and merge at random, judged by the whole past of each write.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::bank::{Refusal, SHARED, Withdrawals};
use crate::causal::VersionVector;

const SIZES: Sizes = Sizes { log: 1_000, ..Sizes::TINY };

fn blank(replica: u32) -> State {
    let branches = BTreeSet::new();
    let config = BankConfig::new(branches, 7.into(), Withdrawals::Local, None);
    State::blank(&config, Origin::new(replica, 0))
}

fn write(state: &mut State, operation: Operation, start: StartId) -> Write<Change> {
    let previous = state.pasts.last(state.origin());
    let write = state.log.draft(Change { operation, time: Time(0), previous, start });
    state.apply(Record::Write(write.clone(), Entry::default()), &SIZES);
    write
}

fn operation(random: &mut Rng) -> Operation {
    let (account, money) = (random.u8(..4).to_string().into(), random.i64(1..100).into());
    match random.u8(..3) {
        0 => Operation::Deposit { account, money, reference: None },
        1 => Operation::Transfer { account, to: SHARED, money, reference: None },
        _ => Operation::Set {
            account,
            key: "key".into(),
            value: "v".repeat(random.usize(..9)).into(),
        },
    }
}

/// `all` has every write, causes first, with what its origin had applied before it.
fn judge(state: &State, all: &[(Write<Change>, VersionVector)]) {
    let applied = || all.iter().filter(|(write, _)| state.log.applied().contains(write.id));
    let mut replayed = blank(9);
    applied().for_each(|(write, _)| {
        replayed.apply(Record::Write(write.clone(), Entry::default()), &SIZES)
    });
    assert_eq!(state.ledger.view(), replayed.ledger.view());
    assert_eq!(state.ledger.bytes(), replayed.ledger.bytes());

    let is_head = |id: &WriteId| !applied().any(|(_, past)| past.contains(*id));
    let heads: VersionVector = applied().map(|(write, _)| write.id).filter(is_head).collect();
    assert_eq!(state.pasts.heads(), &heads);
    for (write, _) in all {
        let start = state.log.applied().contains(write.id).then_some(write.payload.start);
        assert_eq!(state.start_of(write.id), start);
    }
}

#[test]
fn merges_in_pages_give_the_ledger_the_heads_and_the_marks_of_the_writes_themselves() {
    let mut merges = 0;
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let (mut states, mut all) = ([1, 2, 3].map(blank), Vec::<(Write<Change>, _)>::new());
        // The records that each state has yet to take from a peer, last first.
        let mut merging: [Vec<Record>; 3] = Default::default();
        for step in 0..120 {
            let (at, peer) = (random.usize(..3), states[random.usize(..3)].clone());
            let state = &mut states[at];
            match random.u8(..8) {
                0..2 => {
                    let past = state.log.applied().clone();
                    all.push((write(state, operation(random), step / 30), past));
                }
                2..4 => {
                    let ready = all.iter().find(|(write, _)| state.log.is_ready(write));
                    ready.into_iter().for_each(|(write, _)| {
                        state.apply(Record::Write(write.clone(), Entry::default()), &SIZES)
                    });
                }
                _ if merging[at].is_empty() => {
                    state.apply(Record::MergeBegun(Box::new(peer.contents())), &SIZES);
                    merging[at].extend(peer.ledger.into_pages(100).map(Record::MergePage));
                    merging[at].push(Record::MergeEnded);
                    merging[at].reverse();
                    merges += 1;
                }
                _ => state.apply(merging[at].pop().unwrap(), &SIZES),
            }
            judge(state, &all);
        }
    }
    assert!(merges > 500);
}

#[test]
fn a_quiet_branch_keeps_its_new_write_when_its_old_one_is_trimmed() {
    let sizes = Sizes { log: 8_192, ..SIZES };
    let deposit = || Operation::Deposit { account: SHARED, money: 1.into(), reference: None };
    let (mut quiet, mut busy) = (blank(1), blank(2));
    let old = write(&mut blank(1), deposit(), 0);
    for state in [&mut quiet, &mut busy] {
        state.apply_write(&old, Time(0), &sizes);
    }
    for count in 0..8_300 {
        quiet.apply_write(&write(&mut busy, deposit(), 0), Time(0), &sizes);
        if count == 8_000 {
            quiet.apply_write(&quiet.log.draft(old.payload.clone()), Time(0), &sizes);
        }
    }
    let (kept, all) = (&quiet.log.kept, quiet.log.applied());
    assert!(kept.between(&all.with(old.id.origin, 0), all, 9).is_none());
    assert_eq!(kept.between(&all.with(old.id.origin, 1), all, 9).map(|it| it.len()), Some(1));
}

#[test]
fn a_full_ledger_takes_only_writes_that_add_no_bytes() {
    let mut state = blank(1);
    let set = |key: &str, value: &Text| Operation::Set {
        account: SHARED,
        key: key.into(),
        value: value.clone(),
    };
    // Clones of a text share its bytes, so the test needs little memory.
    let (large, small): (Text, Text) = ("v".repeat(limits::LEDGER_BYTES / 512).into(), "v".into());
    write(&mut state, set("small", &small), 0);
    for number in 0..512 {
        let next = set(&number.to_string(), &large);
        assert_eq!(state.ledger.refusal(&next), None);
        write(&mut state, next, 0);
    }
    let deposit = |account: &str| Operation::Deposit {
        account: account.into(),
        money: 1.into(),
        reference: None,
    };
    assert!((1.0..1.001).contains(&state.ledger.fullness()));
    for adding in [set("new", &small), set("small", &"vv".into()), deposit("new")] {
        assert_eq!(state.ledger.refusal(&adding), Some(Refusal::Full));
    }
    for keeping in [set("small", &"w".into()), deposit("shared"), set("0", &small)] {
        assert_eq!(state.ledger.refusal(&keeping), None);
        write(&mut state, keeping, 0);
    }
    assert_eq!(state.ledger.refusal(&deposit("new")), None, "a shorter value has made room");
    assert!(state.log.kept.len() <= 512 / 8 + 3, "the log is bounded in bytes");
}

#[test]
fn a_peers_new_life_turns_its_flows_into_inherited_rights() {
    let (mut state, peer) = (blank(1), BranchId(2));
    for record in [
        Record::Life(Origin::new(2, 1)),
        Record::Received { account: SHARED, peer, total: 30.into() },
        Record::Granted { account: SHARED, peer, total: 10.into() },
        Record::Life(Origin::new(2, 2)),
        Record::Received { account: SHARED, peer, total: 5.into() },
    ] {
        state.apply(record, &SIZES);
    }
    assert_eq!((state.spendable(&SHARED).0, state.rights.inherited(&SHARED).0), (25, 20));
    assert_eq!(state.rights.sum(peer).granted, Money::ZERO);
}
