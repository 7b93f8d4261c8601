use super::*;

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
