use std::time::{Duration, UNIX_EPOCH};

use super::*;
use crate::bank::journal::take_off;
use crate::bank::{Period, Walk};
use crate::encoding::{decode_writes_at, read_statement};

fn deposit(account: &str, money: i64) -> Operation {
    Operation::Deposit { account: account.into(), money: money.into(), reference: None }
}

/// The lines of the shared account, read in pages of two, and how many commits that took.
fn statement(branch: &Running, period: Period) -> (String, usize) {
    let (mut next, mut reads) =
        (Some(Walk::begin(&branch.state.ledger, &branch.state.gaps, &SHARED, period)), 0);
    let mut shown = Vec::new();
    while let Some(walk) = next {
        let lines;
        (lines, next) = read_statement(&SHARED, walk, 2, |wanted| {
            reads += 1;
            branch.store.find(&SHARED, wanted)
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
    branch.store.keep = 340_000;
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

/// Merges a peer that has taken these writes, in one commit with a deposit before and one after.
fn merge_between(branch: &mut Running, operations: Vec<Operation>) -> Commit {
    let mut peer = State::founding(&config(), Origin::new(2, branch.state.log.applied().count()));
    let take = |operation| match write(&mut peer, operation, 1) {
        Record::Write(write, entry) => (write, entry),
        _ => unreachable!(),
    };
    let writes = operations.into_iter().map(take).collect();
    let mut records = vec![write(&mut branch.state, deposit(&SHARED, 1), 7)];
    let pages = peer.ledger.clone().into_pages(usize::MAX).map(Record::MergePage);
    let begun = Record::MergeBegun(Box::new(peer.contents()));
    for record in [begun].into_iter().chain(pages).chain([Record::MergeEnded]) {
        branch.state.apply(record.clone(), &SIZES);
        records.push(record);
    }
    records.push(write(&mut branch.state, deposit(&SHARED, 2), 7));
    branch.store.append(&records).unwrap();
    writes
}

fn fill(
    branch: &mut Running,
    writes: &[(crate::causal::Write<Change>, crate::bank::state::Entry)],
) {
    let (mut writes, mut gap) = (writes.to_vec(), branch.state.gaps.open.last().unwrap().clone());
    assert!(take_off(&mut gap, &mut writes));
    branch.state.gaps = branch.state.gaps.narrowed(gap);
    branch
        .store
        .append(&[Record::Filled(writes), Record::Gaps(branch.state.gaps.clone())])
        .unwrap();
}

#[test]
fn writes_that_are_filled_in_take_the_place_of_what_was_brought_forward() {
    let mut branch = Running::new();
    let theirs = [deposit(&SHARED, 20), deposit("ann", 5), deposit("ann", 5), deposit(&SHARED, 30)];
    let writes = merge_between(&mut branch, theirs.into());
    fill(&mut branch, &writes[3..]);
    let mut branch = branch.files().open(&config()).unwrap();
    let lines = |middle| {
        format!(
            "brought_forward 900 = 900, deposit 1 = 901, {middle} 20 = 921, deposit 30 = 951, deposit 2 = 953"
        )
    };
    assert_eq!(statement(&branch, Period::ALL).0, lines("brought_forward"));

    fill(&mut branch, &writes[1..3]);
    fill(&mut branch, &writes[..1]);
    checkpoint(&mut branch);
    let branch = branch.stop().open(&config()).unwrap();
    // The row with only ann's payments is not read.
    assert_eq!(statement(&branch, Period::ALL), (lines("deposit"), 4));
    assert_eq!(branch.store.format, Some(PLAIN_FORMAT));
    for place in 1..=6 {
        let writes = decode_writes_at(&branch.store.commit_at(place).unwrap().unwrap(), place);
        let places = Vec::from_iter(writes.unwrap().iter().map(|(_, entry)| entry.place));
        assert_eq!(places, if (3..=4).contains(&place) { vec![3, 4] } else { vec![place] });
    }
}

#[test]
fn no_line_is_shown_whose_balance_an_open_gap_hides() {
    let mut branch = Running::new();
    let first = merge_between(&mut branch, vec![deposit(&SHARED, 20)]);
    fill(&mut branch, &first);
    let second = merge_between(&mut branch, vec![deposit(&SHARED, 30)]);
    assert!(!statement(&branch, Period::ALL).0.contains("deposit 20"));
    fill(&mut branch, &second);
    assert_eq!(statement(&branch, Period::ALL).0.matches("brought_forward").count(), 1);
}

#[test]
fn the_oldest_writes_that_were_filled_in_are_deleted_first_and_none_follows_them() {
    let mut branch = Running::new();
    branch.store.keep = 370_000;
    let set =
        |_| Operation::Set { account: SHARED, key: "k".into(), value: "v".repeat(1_000).into() };
    let row = |money| (0..100).map(set).chain([deposit(&SHARED, money)]);
    let writes = merge_between(&mut branch, [10, 20, 40, 80].into_iter().flat_map(row).collect());
    writes[101..].rchunks(101).for_each(|row| fill(&mut branch, row));
    checkpoint(&mut branch);
    fill(&mut branch, &writes[..101]);
    assert_eq!(
        statement(&branch, Period::ALL).0,
        "brought_forward 900 = 900, deposit 1 = 901, brought_forward 30 = 931, deposit 40 = 971, \
         deposit 80 = 1051, deposit 2 = 1053"
    );
    let rows = "SELECT count(DISTINCT position) FROM mentions";
    assert_eq!(branch.store.database.query_row(rows, (), |row| row.get(0)), Ok(2));
}
