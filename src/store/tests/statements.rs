use std::time::{Duration, UNIX_EPOCH};

use super::*;
use crate::bank::{Period, Walk};
use crate::encoding::read_statement;

fn deposit(account: &str, money: i64) -> Operation {
    Operation::Deposit { account: account.into(), money: money.into(), reference: None }
}

/// The lines of the shared account, read in pages of two, and how many commits that took.
fn statement(branch: &Running, period: Period) -> (String, usize) {
    let (mut next, mut reads) = (Some(Walk::begin(&branch.state.ledger, &SHARED, period)), 0);
    let mut shown = Vec::new();
    while let Some(walk) = next {
        let lines;
        (lines, next) = read_statement(&SHARED, walk, 2, |place| {
            reads += 1;
            branch.store.commit_at(place)
        })
        .unwrap();
        shown.splice(
            ..0,
            lines.iter().map(|it| format!("{} {} = {}", it.kind.name(), it.change, it.balance)),
        );
    }
    (shown.join(", "), reads)
}

fn checkpoint(branch: &mut Running) {
    branch.store.begin_checkpoint(branch.state.clone());
    branch.finish_upkeep();
}

#[test]
fn a_statement_outlives_checkpoints_and_reads_only_the_commits_of_its_lines() {
    let mut branch = Running::new();
    for money in 1..=3 {
        branch.try_commit([deposit("ann", 7), deposit(&SHARED, money), deposit("ann", 7)]).unwrap();
        (0..5).for_each(|_| branch.commit(1));
        checkpoint(&mut branch);
    }
    let branch = branch.files().open(&config()).unwrap();
    let all = "brought_forward 900 = 900, deposit 1 = 901, deposit 2 = 903, deposit 3 = 906";
    assert_eq!(statement(&branch, Period::ALL), (all.into(), 3));
    let last = "brought_forward 903 = 903, deposit 3 = 906";
    assert_eq!(statement(&branch, Period::ALL.last(1)), (last.into(), 1));
    assert_eq!(statement(&branch, Period::ALL.last(0)), ("brought_forward 906 = 906".into(), 0));
    let since = |second| Period::ALL.since(UNIX_EPOCH + Duration::from_secs(second));
    assert_eq!(statement(&branch, since(18)), (last.into(), 2));
    assert_eq!(statement(&branch, since(19)).0, "brought_forward 906 = 906");
}

#[test]
fn what_came_in_a_merged_state_is_brought_forward_where_it_came() {
    let (mut branch, mut peer) =
        (Running::new(), State::founding(&config(), Origin::new(2, 0xabc)));
    write(&mut peer, deposit(&SHARED, 20), 1);
    write(&mut peer, deposit(&SHARED, 30), 1);
    branch.try_commit([deposit(&SHARED, 1)]).unwrap();
    let mut merge = vec![Record::MergeBegun(Box::new(peer.contents()))];
    merge.extend(peer.ledger.into_pages(1).map(Record::MergePage).chain([Record::MergeEnded]));
    branch.store.append(&merge).unwrap();
    let mut branch = branch.files().open(&config()).unwrap();
    branch.try_commit([deposit(&SHARED, 2)]).unwrap();
    assert_eq!(
        statement(&branch, Period::ALL).0,
        "brought_forward 900 = 900, deposit 1 = 901, brought_forward 50 = 951, deposit 2 = 953"
    );
}

#[test]
fn commits_beyond_the_limit_are_deleted_and_brought_forward() {
    let mut branch = Running::new();
    branch.store.keep = 250_000;
    let value = || "v".repeat(1_000).into();
    for money in [1, 2, 4, 8] {
        let set = |_| Operation::Set { account: SHARED, key: "k".into(), value: value() };
        branch.try_commit((0..100).map(set).chain([deposit(&SHARED, money)])).unwrap();
    }
    checkpoint(&mut branch);
    assert_eq!(
        statement(&branch, Period::ALL).0,
        "brought_forward 903 = 903, deposit 4 = 907, deposit 8 = 915"
    );
}

#[test]
fn a_start_does_not_read_the_kept_commits_and_a_statement_names_their_damage() {
    let mut branch = Running::new();
    branch.try_commit([deposit(&SHARED, 1)]).unwrap();
    checkpoint(&mut branch);
    branch.store.database.execute_batch("UPDATE commits SET checksum = 0").unwrap();
    let branch = branch.stop().open(&config()).unwrap();
    assert!(branch.store.commit_at(1).unwrap_err().to_string().contains("checksum"));
    database::verify(&branch.store.database, false).unwrap();
}
