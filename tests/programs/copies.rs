//! `--copies`: what it keeps, and what it costs.

use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, SHARED_ACCOUNT};

use crate::support::Scratch;

#[test]
fn a_write_with_two_copies_outlives_the_disk_that_took_it() {
    let scratch = Scratch::with_bank(3, 0);
    // With this delay, only the wait for a copy can get the write to a peer.
    let start = |id, dir: &str| {
        scratch.branch(id, &format!("--copies 2 --delay 1h --on-behind pull --data-dir {dir}"))
    };
    let (first, _second, _third) = (start(1, "a"), start(2, "b"), start(3, "c"));
    scratch.wait_for_agreement("");
    scratch.customer("deposit 400 --dest 1 --session s").says(0, "success");
    drop(first);
    let _first = start(1, "empty");
    assert_eq!(scratch.customer("query --dest 1 --session s").balances(), [400]);
}

#[test]
fn a_write_without_its_copies_stays_in_the_session_until_it_is_safe() {
    let scratch = Scratch::with_bank(2, 0);
    let _first = scratch.branch(1, "--data-dir a");
    // A peer without a disk answers, but is no copy.
    let second = scratch.branch(2, "");
    scratch.wait_for_agreement("");
    scratch
        .customer("deposit 400 --dest 1 --copies 2 --session s --timeout 2s")
        .says(3, "The write is applied, but not yet safe");
    assert_eq!(scratch.customer("query --dest 1").balances(), [400]);

    drop(second);
    let _second = scratch.branch(2, "--data-dir b");
    let settled = scratch.customer("query --dest 2 --copies 2 --session s");
    assert_eq!(settled.says(0, "it is applied, once").balances(), [400]);
}

#[test]
fn more_copies_than_branches_are_refused_before_anything_starts() {
    let scratch = Scratch::with_bank(2, 0);
    for program in ["launcher bank.json", "branch bank.json --id 1", "customer bank.json query"] {
        scratch.run(&format!("{program} --copies 3")).says(2, "3 copies need as many branches");
    }
}

#[test]
fn init_gives_the_bank_an_id_and_two_copies_where_there_are_three_branches() {
    let scratch = Scratch::new();
    scratch.run("launcher init three").exits(0);
    scratch.run("launcher init two --branches 2").exits(0);
    let settings = |bank: &str| {
        serde_json::from_str::<serde_json::Value>(&scratch.read(bank)).unwrap()[0].take()
    };
    let (three, two) = (settings("three/bank.json"), settings("two/bank.json"));
    assert_eq!((three["copies"].as_u64(), two["copies"].as_u64()), (Some(2), None));
    assert_eq!((two["delay"].as_str(), two["on-behind"].as_str()), (Some("0"), Some("pull")));
    assert_ne!(two["bank"], three["bank"]);
}

#[tokio::test]
async fn the_library_has_a_write_at_a_second_branch_when_it_is_acknowledged() {
    let builder = Bank::builder().branches(2).delay(Duration::from_secs(3_600));
    assert!(matches!(builder.clone().copies(3).start().await, Err(Error::Invalid { .. })));
    let bank = builder.copies(2).start().await.unwrap();
    bank.session(Guarantees::ALL).visit(BranchId(1)).deposit(SHARED_ACCOUNT, 7).await.unwrap();
    let mut other = bank.session(Guarantees::NONE);
    assert_eq!(other.visit(BranchId(2)).balance(SHARED_ACCOUNT).await.unwrap(), 7.into());
    bank.stop().await.unwrap();
}
