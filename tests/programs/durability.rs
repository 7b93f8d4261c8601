//! Branches that are killed, wiped, restored or damaged.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use session_bank::{Bank, BranchId, Guarantees, SHARED_ACCOUNT};

use crate::support::{Running, Scratch, copy_tree, root, until};

fn durable(scratch: &Scratch, id: u32) -> Running {
    scratch.branch(id, &format!("--delay 0 --data-dir d{id}"))
}

fn contents(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = directory.read_dir().unwrap().map(|entry| entry.unwrap());
    files
        .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
        .collect()
}

#[track_caller]
fn assert_refused_untouched(scratch: &Scratch, directory: &str, branch: &str, cause: &str) {
    let before = contents(&scratch.path(directory));
    scratch.run(&format!("branch {branch} --data-dir {directory}")).says(2, cause);
    assert!(contents(&scratch.path(directory)) == before, "the directory has changed");
}

#[test]
fn kill_9_under_load_neither_loses_nor_doubles_an_acknowledged_write() {
    let scratch = Scratch::with_bank(3, 1_000);
    let mut branches: Vec<_> = (1..=3).map(|id| durable(&scratch, id)).collect();
    let bank = Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
    let (done, balance) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicI64::new(1_000)));
    let acknowledged = Arc::new([0; 3].map(AtomicI64::new));
    let sessions = (0..12).map(|index: usize| {
        let (mut session, done, balance, acknowledged) =
            (bank.session(Guarantees::ALL), done.clone(), balance.clone(), acknowledged.clone());
        session
            .visit(BranchId(index as u32 % 3 + 1))
            .set_retry(Duration::from_millis(10))
            .set_timeout(Duration::from_secs(90));
        async move {
            while !done.load(SeqCst) {
                session.deposit(SHARED_ACCOUNT, 7).await.unwrap();
                session.withdraw(SHARED_ACCOUNT, 4).await.unwrap();
                balance.fetch_add(3, SeqCst);
                acknowledged[index % 3].fetch_add(1, SeqCst);
            }
        }
    });
    let sessions: Vec<_> = sessions.collect();
    let load = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            sessions.into_iter().collect::<tokio::task::JoinSet<_>>().join_all().await
        });
    });

    for round in 0..15 {
        let (victim, before) = (round % 3, acknowledged[round % 3].load(SeqCst));
        until("the branch is under load", || {
            (load.is_finished() || acknowledged[victim].load(SeqCst) > before + 8).then_some(())
        });
        drop(branches.remove(victim));
        branches.insert(victim, durable(&scratch, victim as u32 + 1));
    }
    done.store(true, SeqCst);
    load.join().unwrap();
    scratch.wait_for_agreement("");
    let balance = balance.load(SeqCst);
    (1..=3).for_each(|id| {
        assert_eq!(scratch.customer(&format!("query --dest {id}")).balances(), [balance])
    });
    scratch.customer(&format!("withdraw {balance} --dest 2")).says(0, "success");
    branches.into_iter().for_each(Running::stop);
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn a_write_with_an_unknown_outcome_is_settled_by_the_next_call() {
    let scratch = Scratch::with_bank(2, 100);
    let [first, second] = [1, 2].map(|id| durable(&scratch, id));
    scratch.wait_for_agreement("");
    drop(second);
    scratch
        .customer("withdraw 80 --dest 1 --timeout 300ms")
        .says(3, "no answer from branch 2. The write failed");

    // Branch 1 holds the withdrawal while it asks for rights, and is killed before it answers.
    let waiting = scratch
        .start("customer bank.json withdraw 80 --dest 1 --session me --timeout 3s --retry 1ms");
    until("the withdrawal is held", || {
        first.signal("CONT");
        let table = scratch.run("launcher status bank.json").out;
        let is_held = table.lines().nth(1)?.split_whitespace().nth(7) == Some("1");
        first.signal("STOP");
        is_held.then_some(())
    });
    waiting.wait().says(3, "The outcome is unknown");
    drop(first);
    scratch.customer("deposit 1 --session me --timeout 0").says(3, "nothing new was sent");

    let _branches = [1, 2].map(|id| durable(&scratch, id));
    fs::copy(scratch.path("me"), scratch.path("copy")).unwrap();
    for session in ["me", "copy"] {
        let settled = scratch
            .customer(&format!("query --dest 2 --session {session}"))
            .says(0, "settled the earlier withdraw of 80");
        assert_eq!(settled.balances(), [20]);
    }
}

#[test]
fn a_wiped_branch_catches_up_and_does_not_pass_for_having_what_it_lost() {
    let scratch = Scratch::with_bank(2, 100);
    let [_first, second] = [1, 2].map(|id| scratch.branch(id, "--delay 1h --on-behind pull"));
    scratch.customer("withdraw 30 --dest 2 --session kept").says(0, "success");
    assert_eq!(scratch.customer("query --dest 1 --session kept").balances(), [70]);
    scratch.customer("deposit 5 --dest 2 --session lost").exits(0);
    drop(second);

    let _second = scratch.branch(2, "--delay 1h --on-behind pull");
    scratch.customer("deposit 1 --dest 2 --session kept").exits(0);
    scratch.customer("deposit 1 --dest 2 --session kept").exits(0);
    scratch.customer("query --dest 2 --session lost").says(3, "which no branch has");
    scratch.customer("withdraw 73 --dest 2 --session kept").says(0, r#""result": "fail""#);
    scratch.customer("withdraw 72 --dest 2 --session kept").says(0, "success");
}

#[test]
fn a_branch_on_an_old_backup_stops_with_advice() {
    let scratch = Scratch::with_bank(2, 0);
    let (first, _second) = (durable(&scratch, 1), durable(&scratch, 2));
    scratch.wait_for_agreement("");
    first.stop();
    copy_tree(&scratch.path("d1"), &scratch.path("backup"));
    let first = durable(&scratch, 1);
    scratch.customer("deposit 5 --dest 1").exits(0);
    scratch.wait_for_agreement("");
    first.stop();
    scratch
        .run("branch bank.json --id 1 --data-dir backup")
        .says(3, "old copy")
        .says(3, "or start with none");
}

#[test]
fn a_directory_that_is_not_this_branchs_to_use_is_refused_and_left_untouched() {
    let scratch = Scratch::with_bank(2, 0);
    let first = durable(&scratch, 1);
    scratch.customer("deposit 5 --dest 1").exits(0);
    assert_refused_untouched(&scratch, "d1", "bank.json --id 1", "in use");
    drop(first);
    // Once as kill -9 leaves it, with a write-ahead log, and once after a clean stop.
    for _ in 0..2 {
        assert_refused_untouched(&scratch, "d1", "bank.json --id 2", "belongs to branch 1");
        assert_refused_untouched(
            &scratch,
            "d1",
            "bank.json --id 1 --withdrawals local",
            "withdrawal mode is escrow",
        );
        durable(&scratch, 1).stop();
    }
    let database = rusqlite::Connection::open(scratch.path("d1/branch.sqlite")).unwrap();
    database.pragma_update(None, "user_version", 99).unwrap();
    drop(database);
    assert_refused_untouched(&scratch, "d1", "bank.json --id 1", "format 99, which is newer");
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn a_flipped_bit_is_refused_in_the_database_and_in_its_log() {
    for (file, stop) in
        [("d1/branch.sqlite", Running::stop as fn(Running)), ("d1/branch.sqlite-wal", drop)]
    {
        let scratch = Scratch::with_bank(1, 0);
        let branch = durable(&scratch, 1);
        ["set mark needle", "deposit 1", "deposit 1"]
            .iter()
            .for_each(|command| drop(scratch.customer(command).exits(0)));
        stop(branch);
        let mut bytes = fs::read(scratch.path(file)).unwrap();
        let at = bytes.windows(6).position(|window| window == b"needle").unwrap();
        bytes[at] ^= 1;
        fs::write(scratch.path(file), bytes).unwrap();
        assert_refused_untouched(&scratch, "d1", "bank.json --id 1", "does not match its checksum");
    }
}

#[test]
fn a_torn_commit_is_dropped_only_if_it_was_never_acknowledged() {
    let scratch = Scratch::with_bank(1, 0);
    let branch = durable(&scratch, 1);
    scratch.customer("deposit 1").exits(0);
    let note = fs::read(scratch.path("d1/branch.acknowledged")).unwrap();
    scratch.customer("deposit 20").exits(0);
    drop(branch);
    let mut bytes = fs::read(scratch.path("d1/branch.sqlite-wal")).unwrap();
    let end = bytes.len();
    bytes[end - 512..].fill(0xff);
    fs::write(scratch.path("d1/branch.sqlite-wal"), bytes).unwrap();
    assert_refused_untouched(&scratch, "d1", "bank.json --id 1", "the rest were lost");

    // A power cut in the middle of that commit would have left the note as it was before.
    fs::write(scratch.path("d1/branch.acknowledged"), note).unwrap();
    let _branch = durable(&scratch, 1);
    assert_eq!(scratch.customer("query").balances(), [1]);
}

#[test]
#[cfg_attr(windows, ignore = "a file that is open cannot be deleted")]
fn a_branch_whose_directory_is_deleted_acknowledges_nothing_more_and_exits() {
    for is_idle in [false, true] {
        let scratch = Scratch::with_bank(1, 0);
        let branch = durable(&scratch, 1);
        scratch.customer("deposit 1").exits(0);
        fs::remove_dir_all(scratch.path("d1")).unwrap();
        if !is_idle {
            scratch.customer("deposit 1 --timeout 0").exits(3);
        }
        branch.wait().says(3, "was deleted or moved while the branch ran");
    }
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_branch_whose_disk_fails_exits_and_has_all_that_it_acknowledged() {
    let scratch = Scratch::with_bank(1, 0);
    let limited =
        scratch.command("ulimit -f 200; exec branch bank.json --id 1 --data-dir d1 -q -v");
    let branch = scratch.start_with(limited, None);
    branch.wait_to_say("Listen on");
    let acknowledged =
        (0..500).take_while(|_| scratch.customer("deposit 1 --timeout 0").code == Some(0)).count();
    branch.wait().says(3, "cannot write to the disk");
    assert!((1..500).contains(&acknowledged));
    let _branch = durable(&scratch, 1);
    assert_eq!(scratch.customer("query").balances(), [acknowledged as i64]);
}

#[test]
fn checkpoints_keep_the_directory_small_and_the_state_whole() {
    let scratch = Scratch::with_bank(1, 0);
    let flags = "--delay 0 --data-dir d1 --keep 0 --tiny-tables";
    let branch = scratch.branch(1, flags);
    let set = format!(
        r#"{{"interface": "set", "key": "k", "value": "{}"}}, {{"interface": "deposit", "money": 1}}"#,
        "v".repeat(1_000)
    );
    let customer =
        format!(r#"[{{"id": 1, "type": "customer", "events": [{}]}},"#, vec![set; 3_000].join(","));
    scratch.write("load.json", &scratch.read("bank.json").replacen('[', &customer, 1));
    scratch.run("customer load.json --batch 100 -q").exits(0);
    drop(branch);
    let branch = scratch.branch(1, flags);
    assert_eq!(scratch.customer("query").balances(), [3_000]);
    branch.stop();
    assert!(
        fs::metadata(scratch.path("d1/branch.sqlite")).unwrap().len() < 1_000_000,
        "3 MB were written"
    );
}

/// The files in tests/fixtures/format-1 are never made again: every later version must open them.
#[test]
fn what_was_stored_in_format_1_opens_whole() {
    let scratch = Scratch::with_bank(3, 90);
    copy_tree(&root().join("tests/fixtures/format-1"), &scratch.path("old"));
    scratch.run("launcher check old/history.jsonl").says(0, "ok: no violation");
    let _branches = [1, 2, 3]
        .map(|id| scratch.branch(id, &format!("--delay 0 --data-dir old/data/branch-{id}")));
    let settled = scratch
        .customer("query --dest 3 --session old/session.json")
        .says(0, "settled the earlier deposit of 7");
    assert_eq!(settled.balances(), [47]);
    scratch.wait_for_agreement("");
    for id in 1..=3 {
        assert_eq!(
            scratch.customer(&format!("query --dest {id} --account savings")).balances(),
            [25]
        );
        scratch
            .customer(&format!("get address --dest {id} --account savings"))
            .says(0, "12 Harbour Road");
    }
    scratch.customer("withdraw 47 --dest 2").says(0, "success");
}

#[test]
fn the_launcher_adds_nothing_to_the_directory_of_another_bank() {
    let scratch = Scratch::new();
    let right = "launcher input/read_your_writes.json --delay 0 --retry 5ms --data-dir d";
    scratch.run(right).exits(0);
    std::fs::remove_dir_all(scratch.path("d/branch-1")).unwrap();
    for flag in ["", "--simulate"] {
        let wrong = format!("launcher input/five_branch_tour.json --data-dir d {flag}");
        scratch.run(&wrong).says(2, "belongs to another bank");
        assert_eq!(scratch.path("d").read_dir().unwrap().count(), 1);
    }
    scratch.run(right).exits(0);
}
