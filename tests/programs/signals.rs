//! SIGHUP, and stopping at once. `tests/python/test_signals.py` has terminals, and programs that
//! are stuck.

use std::fs;

use crate::support::{Scratch, until};

#[test]
fn a_hangup_has_a_branch_reopen_its_log_and_history() {
    let scratch = Scratch::with_bank(2, 0);
    let branches = scratch.start("branch bank.json --delay 0 --log log --history history");
    branches.wait_to_say("Serving");
    scratch.customer("deposit 11 --dest 1 --history customer").exits(0);
    for name in ["log", "history"] {
        fs::rename(scratch.path(name), scratch.path(&format!("{name}.1"))).unwrap();
    }
    branches.signal("HUP");
    let are_back = || ["log", "history"].iter().all(|name| scratch.path(name).exists());
    until("the files are reopened", || are_back().then_some(()));
    scratch.customer("deposit 22 --dest 2 --history customer").exits(0);
    scratch.wait_for_agreement("");
    let takers = |name| {
        [1, 2]
            .map(|id| scratch.read(name).contains(&format!("Branch({id}): Execute Client request")))
    };
    assert_eq!([takers("log.1"), takers("log")], [[true, false], [false, true]]);

    fs::rename(scratch.path("log"), scratch.path("log.2")).unwrap();
    fs::create_dir(scratch.path("log")).unwrap();
    branches.signal("HUP");
    branches.wait_to_say("Keep to the file that was open before SIGHUP: cannot write log");
    scratch.customer("query --dest 1 --history customer").exits(0);
    assert!(scratch.read("log.2").contains("intf(query)"));
    branches.stop();
    scratch.run("launcher check history.1 history customer").says(0, "ok:");
    for parts in ["history", "history history.1"] {
        scratch.run(&format!("launcher check {parts}")).says(2, "its parts, the oldest first");
    }
}

#[test]
fn a_branch_that_is_still_reading_its_disk_stops_when_told_to() {
    let mut scratch = Scratch::with_bank(1, 0);
    let port = scratch.base_port();
    scratch.branch(1, "--data-dir d").stop();
    // Reading a pipe that nobody writes to never ends. The branch reads this file twice.
    fs::remove_file(scratch.path("d/branch.acknowledged")).unwrap();
    scratch.run("mkfifo d/branch.acknowledged").exits(0);
    let branch =
        scratch.start(&format!("branch bank.json --id 1 --data-dir d --metrics 127.0.0.1:{port}"));
    scratch.run("sh -c ': > d/branch.acknowledged'").exits(0);
    until("it is alive", || crate::health::get(port, "/livez").contains(" 200 ").then_some(()));
    branch.stop();
}
