//! An operator's mistakes, made with real processes and real directories.

use crate::support::{Running, Scratch, copy_tree, until};

/// Starts the branches of `bank.json`, each on `DIR/branch-N`, and waits until they have recovered.
fn start<const N: usize>(scratch: &Scratch, directory: &str) -> [Running; N] {
    let branches = std::array::from_fn(|at| durable(scratch, at as u32 + 1, directory));
    scratch.wait_for_agreement("");
    branches
}

fn durable(scratch: &Scratch, id: u32, directory: &str) -> Running {
    scratch.branch(id, &format!("--delay 0 --data-dir {directory}/branch-{id}"))
}

/// Writes `name`: the bank's file, with one branch at a spare address.
fn with_new_address(scratch: &mut Scratch, id: usize, name: &str) {
    let mut entries: serde_json::Value = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    entries[id - 1]["address"] = format!("127.0.0.1:{}", scratch.base_port()).into();
    scratch.write(name, &entries.to_string());
}

fn with_id(file: &str, digit: &str) -> String {
    file.replacen('[', &format!(r#"[{{"type": "settings", "bank": "{}"}},"#, digit.repeat(32)), 1)
}

#[test]
fn a_branch_on_another_banks_directory_stops_and_nothing_of_it_is_applied() {
    let scratch = Scratch::with_bank(3, 100);
    let other: [Running; 3] = start(&scratch, "other");
    scratch.customer("deposit 1000000 --dest 3").exits(0);
    other.into_iter().for_each(Running::stop);

    let [first, _second, third] = start(&scratch, "ours");
    third.stop();
    scratch
        .run("branch bank.json --id 3 --delay 0 --data-dir other/branch-3")
        .says(3, "its data directory belongs to another bank");
    first.wait_to_say("Branch(3) has a past that this bank does not know");

    let _third = durable(&scratch, 3, "ours");
    scratch.wait_for_agreement("");
    for id in 1..=3 {
        assert_eq!(scratch.customer(&format!("query --dest {id}")).balances(), [100]);
    }
}

#[test]
fn a_branch_does_not_start_empty_in_the_directory_of_its_whole_bank() {
    let scratch = Scratch::with_bank(1, 100);
    durable(&scratch, 1, "data").stop();
    scratch.run("branch bank.json --id 1 --data-dir data").says(2, "is a whole bank's");
    assert!(!scratch.path("data/branch.sqlite").exists());
}

#[test]
fn a_directory_of_the_first_release_is_foreign_to_another_bank_too() {
    let scratch = Scratch::with_bank(3, 90);
    copy_tree(&crate::support::root().join("tests/fixtures/format-1/data"), &scratch.path("old"));
    let [_first, _second, third] = start(&scratch, "ours");
    third.stop();
    scratch
        .run("branch bank.json --id 3 --delay 0 --data-dir old/branch-3")
        .says(3, "its data directory belongs to another bank");
    assert!(scratch.run("launcher status bank.json").out.lines().skip(1).take(2).all(|row| {
        matches!(row.split_whitespace().collect::<Vec<_>>()[..], [_, _, "up", "0", _, "90", ..])
    }));
}

#[test]
fn a_bank_with_an_id_notices_another_bank_at_one_of_its_addresses() {
    let scratch = Scratch::with_bank(2, 100);
    let plain = scratch.read("bank.json");
    scratch.write("other.json", &with_id(&plain, "b"));
    scratch.write("bank.json", &with_id(&plain, "a"));
    let first = durable(&scratch, 1, "ours");
    let other = scratch.start("branch other.json --id 2 -v --data-dir other");
    first.wait_to_say("the bank's id is aaaa");

    for command in ["query", "deposit 5"] {
        scratch.customer(&format!("{command} --dest 2")).says(3, "belongs to another bank");
    }
    scratch
        .run("launcher status bank.json")
        .says(1, "branch 2: its address belongs to another bank");
    assert_eq!(scratch.run("customer other.json query --dest 2").balances(), [100]);
    other.stop();
    scratch.run("branch bank.json --id 2 --data-dir other").says(2, "belongs to another bank");
}

#[test]
fn a_replaced_host_that_boots_again_elsewhere_stops_and_its_peers_warn() {
    let mut scratch = Scratch::with_bank(2, 600);
    let [first, second] = start(&scratch, "data");
    first.stop();
    let _replacement = durable(&scratch, 1, "new");
    second.wait_to_say("Branch(1) has come back without its state");
    scratch.wait_for_agreement("");

    let elsewhere = scratch.base_port();
    scratch
        .run(&format!(
            "branch bank.json --id 1 --data-dir data/branch-1 --listen 127.0.0.1:{elsewhere}"
        ))
        .says(3, "it has been replaced");
    second.wait_to_say("A replaced life of Branch(1) has called");
    scratch.run("launcher status bank.json").says(1, "A replaced life of Branch(1)");
    scratch
        .run("branch bank.json --id 1 --data-dir data/branch-1")
        .says(3, "before, as it has been replaced");
}

#[test]
fn an_old_copy_remembers_why_it_stopped_until_its_files_are_gone() {
    let scratch = Scratch::with_bank(2, 0);
    let [first, second] = start(&scratch, "data");
    first.stop();
    copy_tree(&scratch.path("data/branch-1"), &scratch.path("old"));
    let first = durable(&scratch, 1, "data");
    scratch.customer("deposit 400 --dest 1 --copies 2").exits(0);
    first.stop();
    let restart =
        || scratch.run("branch bank.json --id 1 --data-dir old -v").says(3, "is an old copy");
    restart();

    // No peer is there to tell it now.
    second.stop();
    assert!(!restart().says(3, "stopped here before").err.contains("Listen on"));

    for file in ["sqlite", "acknowledged"] {
        std::fs::remove_file(scratch.path(&format!("old/branch.{file}"))).unwrap();
    }
    let _branches = [scratch.branch(1, "--data-dir old"), durable(&scratch, 2, "data")];
    scratch.wait_for_agreement("");
    assert_eq!(scratch.customer("query --dest 1").balances(), [400]);
    assert!(!scratch.path("old/branch.stopped").exists());
}

#[test]
fn a_copy_of_a_directory_beside_the_original_stops_and_the_original_goes_on() {
    let mut scratch = Scratch::with_bank(2, 600);
    let [first, second] = start(&scratch, "data");
    first.stop();
    copy_tree(&scratch.path("data/branch-1"), &scratch.path("copy"));
    let _first = durable(&scratch, 1, "data");

    let elsewhere = scratch.base_port();
    scratch
        .run(&format!("branch bank.json --id 1 --data-dir copy --listen 127.0.0.1:{elsewhere}"))
        .says(3, "this one is a second copy");
    second.wait_to_say("A second process runs as Branch(1)");
    scratch.customer("withdraw 600 --dest 1 --session s").says(0, "success");
    assert_eq!(scratch.customer("query --dest 2 --session s").balances(), [0]);
}

#[test]
fn a_session_is_refused_for_good_by_a_bank_that_was_put_back_without_its_deposit() {
    let scratch = Scratch::with_bank(2, 0);
    start::<2>(&scratch, "data").into_iter().for_each(Running::stop);
    copy_tree(&scratch.path("data"), &scratch.path("backup"));
    let branches: [Running; 2] = start(&scratch, "data");
    scratch.customer("deposit 400 --dest 1 --session ann").exits(0);
    branches.into_iter().for_each(Running::stop);

    let _branches: [Running; 2] = start(&scratch, "backup");
    scratch.customer("query --dest 1 --session ann").says(3, "which no branch has");
    scratch.customer("deposit 1 --dest 1").exits(0);
    scratch.wait_for_agreement("");
    for id in [1, 2] {
        scratch.customer(&format!("query --dest {id} --session ann")).says(3, "from an old copy");
    }
}

#[test]
fn a_replacement_at_a_new_address_catches_up_and_status_names_the_old_files() {
    let mut scratch = Scratch::with_bank(2, 600);
    let [first, second] = start(&scratch, "data");
    scratch.customer("deposit 30 --dest 2").exits(0);
    first.stop();
    with_new_address(&mut scratch, 1, "bank.json");
    let _replacement = durable(&scratch, 1, "new");
    scratch.wait_for_agreement("");
    scratch.customer("withdraw 630 --dest 1 --session s").says(0, "success");
    assert_eq!(scratch.customer("query --dest 2 --session s").balances(), [0]);

    second.wait_to_say("Cannot reach Branch(1)");
    until("status fails", || {
        let status = scratch.run("launcher status bank.json");
        (status.code == Some(1) && status.out.contains("branch 2: cannot reach branch 1"))
            .then_some(())
    });
}
