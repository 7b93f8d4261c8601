use super::*;
use crate::bank::roster::{Entry, Stage};

fn rows(store: &Store, table: &str) -> i64 {
    store
        .database
        .query_row(&format!("SELECT count(*) FROM {table}"), (), |row| row.get(0))
        .unwrap()
}

#[test]
fn commits_go_on_beside_a_checkpoint_and_a_kill_at_any_step_loses_none() {
    let mut branch = Running::new();
    branch.store.keep = 0;
    branch.commit(600);
    assert!(branch.store.wants_checkpoint());
    branch.store.do_upkeep().unwrap();
    branch.store.begin_checkpoint(branch.state.clone());
    let mut commits = 0;
    while branch.store.has_upkeep() {
        branch.store.do_upkeep().unwrap();
        branch.commit(1);
        commits += 1;

        let mut restarted = branch.files().open(&config()).unwrap();
        assert!(agree(&restarted.state, &branch.state), "after step {commits}");
        restarted.finish_upkeep();
        let slices = &restarted.store.checkpoint.slices;
        assert_eq!(
            rows(&restarted.store, "slices"),
            slices.end - slices.start,
            "some are left over"
        );
    }
    assert!(commits > 6, "the checkpoint took only {commits} steps");
    assert_eq!(rows(&branch.store, "commits"), commits, "those that it includes are deleted");
    assert!(!branch.store.wants_checkpoint());
}

#[test]
fn a_merge_that_a_kill_cut_short_has_no_effect() {
    let (mut branch, mut peer) =
        (Running::new(), State::founding(&config(), Origin::new(2, 0xabc)));
    write(&mut peer, Operation::Deposit { account: SHARED, money: 5.into(), reference: None }, 1);
    let mut records = vec![Record::MergeBegun(Box::new(peer.contents()))];
    records.extend(peer.ledger.into_pages(1).map(Record::MergePage));
    for (records, balance) in [(records, 900), (vec![Record::MergeEnded], 905)] {
        branch.store.append(&records).unwrap();
        let restarted = branch.files().open(&config()).unwrap();
        assert_eq!(restarted.state.ledger.balance(&SHARED).0, balance);
    }
}

#[test]
fn stages_outlive_a_checkpoint_and_only_they_raise_the_format() {
    let mut branch = Running::new();
    branch.store.keep = 0;
    branch.commit(1);
    assert_eq!(branch.files().open(&config()).unwrap().store.format, Some(PLAIN_FORMAT));

    let joining = Entry { stage: Stage::Joining, address: Some("d.example:5001".into()) };
    let record = Record::Stages([(BranchId(2), Stage::Left.into()), (BranchId(4), joining)].into());
    branch.state.apply(record.clone(), &SIZES);
    branch.store.append(&[record]).unwrap();
    let from_commits = branch.files();
    branch.store.begin_checkpoint(branch.state.clone());
    branch.finish_upkeep();
    assert_eq!(rows(&branch.store, "commits"), 0);

    for files in [from_commits, branch.files()] {
        let restarted = files.open(&config()).unwrap();
        assert_eq!(restarted.state.roster.stages(), branch.state.roster.stages());
        assert_eq!(restarted.state.roster.peers()[..], [3, 4].map(BranchId));
        assert_eq!(restarted.store.format, Some(FORMAT));
    }
}
