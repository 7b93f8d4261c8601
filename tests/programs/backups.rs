//! Backups of a running bank, and the banks that are restored from them.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, Money, Payment, Session};

use crate::narrow_link::pass_on;
use crate::support::Scratch;

const ACCOUNTS: [&str; 3] = ["shared", "a", "b"];

/// Moves money round the accounts, often more than there is, and counts its deposits.
async fn load(mut session: Session, first: usize, deposits: Arc<AtomicI64>) {
    for turn in first.. {
        let (from, to) = (ACCOUNTS[turn % 3], ACCOUNTS[(turn + 1) % 3]);
        let moved = session.transfer(from, to, (turn * 37 % 200) as i64).await;
        assert!(matches!(moved, Ok(_) | Err(Error::Refused { .. })), "{moved:?}");
        session.deposit("deposits", 1).await.unwrap();
        deposits.fetch_add(1, SeqCst);
    }
}

#[tokio::test]
async fn a_backup_under_load_holds_all_that_was_acknowledged_and_each_balance_pays_out_once() {
    let scratch = Scratch::new();
    let builder = Bank::builder().delay(Duration::from_millis(20));
    let old = builder.clone().opening_balance(300).start().await.unwrap();
    let (deposits, mut customers) = (Arc::new(AtomicI64::new(0)), tokio::task::JoinSet::new());
    for number in 0..9 {
        let mut session = old.session(Guarantees::ALL);
        session.visit(BranchId(number / 3 + 1)).set_retry(Duration::from_millis(5));
        customers.spawn(load(session, number as usize, deposits.clone()));
    }
    let mut acknowledged = Vec::new();
    for round in 1..=3 {
        while deposits.load(SeqCst) < 30 * round {
            assert!(customers.try_join_next().is_none(), "a customer has failed");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        acknowledged.push(Money::from(deposits.load(SeqCst)));
        old.backup(scratch.path(&format!("backup-{round}"))).await.unwrap();
    }
    customers.shutdown().await;
    old.stop().await.unwrap();

    for ((round, branches), acknowledged) in (1..).zip([1, 2, 5]).zip(acknowledged) {
        let new = builder.clone().branches(branches).data_dir(scratch.path(&format!("d{round}")));
        let new = new.restore(scratch.path(&format!("backup-{round}"))).unwrap();
        let new = new.start().await.unwrap();
        let (mut session, mut total) = (new.session(Guarantees::ALL), Money::ZERO);
        assert!(session.balance("deposits").await.unwrap() >= acknowledged);
        for account in ACCOUNTS {
            let balance = session.balance(account).await.unwrap();
            assert!(balance >= Money::ZERO);
            total += balance;
            // Every branch is asked for all of it at once, and one pays.
            let mut rivals = tokio::task::JoinSet::new();
            for branch in (1..=branches).filter(|_| balance > Money::ZERO) {
                let mut rival = new.session(Guarantees::ALL);
                rival.visit(BranchId(branch)).set_retry(Duration::from_millis(5));
                rivals.spawn(async move { rival.withdraw(account, balance).await });
            }
            let paid = rivals.join_all().await.into_iter().filter(Result::is_ok).count();
            assert_eq!(paid, usize::from(balance > Money::ZERO));
        }
        assert_eq!(total, 300.into());
        new.stop().await.unwrap();
    }
}

/// A bank from `launcher init`, whose file has an id.
fn initialised(branches: u16) -> Scratch {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let addresses: Vec<_> = (1..=branches).map(|id| format!("127.0.0.1:{}", base + id)).collect();
    scratch.run(&format!("launcher init . --address {}", addresses.join(","))).exits(0);
    scratch
}

#[test]
fn a_restore_with_the_old_file_makes_a_new_bank_that_refuses_what_is_old() {
    let scratch = initialised(2);
    let old = [1, 2].map(|id| scratch.branch(id, &format!("--delay 1h --data-dir old/{id}")));
    scratch.wait_for_agreement("");
    scratch.customer("deposit 30 --dest 1 --account a").exits(0);
    scratch.customer("deposit 12 --dest 2 --account a").exits(0);
    scratch.customer("set owner Zoë --dest 2 --account a").exits(0);
    scratch.run("launcher backup bank.json --output b").says(0, "2 accounts after 3 writes");
    scratch.customer("deposit 1 --dest 1 --session late").exits(0);
    assert_eq!(fs::metadata(scratch.path("b")).unwrap().permissions().mode() & 0o777, 0o600);
    scratch.run("launcher backup bank.json --output b").says(2, "never overwritten");
    drop(old);
    scratch.run("launcher restore b --check").says(0, "2 accounts after 3 writes");

    let file = scratch.read("bank.json");
    scratch
        .run("launcher restore b bank.json --data-dir new")
        .says(0, "branch new/bank.json --id 2");
    scratch.run("launcher restore b bank.json --data-dir new").says(2, "never overwritten");
    assert_eq!(scratch.read("bank.json"), file);
    scratch.run("branch bank.json --id 1 --data-dir new/branch-1").says(2, "another bank");
    scratch.run("branch new/bank.json --id 1 --data-dir old/1").says(2, "another bank");

    // Branch 2 has lost its directory already, and gets the accounts and their rights back.
    let _new = [(1, "new/branch-1"), (2, "empty")].map(|(id, directory)| {
        let flags = format!("--id {id} --data-dir {directory} --delay 0 -v -q");
        let branch = scratch.start(&format!("branch new/bank.json {flags}"));
        branch.wait_to_say("Listen on");
        branch
    });
    scratch.customer("deposit 1").says(3, "another bank");
    scratch.write("bank.json", &scratch.read("new/bank.json"));
    scratch.wait_for_agreement("");
    scratch.customer("query --dest 1 --session late").says(3, "start a new session");
    scratch.customer("get owner --dest 2 --account a").says(0, "Zoë");
    scratch.customer("withdraw 42 --dest 2 --account a --fail-on-refusal").exits(0);
}

#[test]
fn a_bank_without_an_id_gets_over_a_branch_that_is_gone() {
    let scratch = Scratch::with_bank(2, 100);
    let [first, second] = [1, 2].map(|id| scratch.branch(id, &format!("--data-dir old/{id}")));
    scratch.wait_for_agreement("");
    drop(second);
    let partial = scratch.run("launcher backup bank.json --output b").says(1, "it is partial");
    partial.says(1, "branch 2: it cannot be reached");
    drop(first);
    scratch.run("launcher backup bank.json --output none").says(1, "no backup was written");
    assert!(!scratch.path("none").exists());

    let bytes = fs::read(scratch.path("b")).unwrap();
    fs::write(scratch.path("cut"), &bytes[..bytes.len() - 8]).unwrap();
    scratch.run("launcher restore cut bank.json --data-dir new").says(2, "cut short");
    scratch.run("launcher restore cut --check").says(1, "cut short");
    scratch.run("launcher restore b --check").says(1, "only at branch 2");
    scratch.run("launcher restore bank.json b --data-dir new").says(2, "not a backup");
    assert!(!scratch.path("new").exists());
    scratch.run("launcher restore b bank.json --data-dir new").says(0, "only at branch 2");

    // The branch that was gone comes back, and is no part of the new bank or of its backup.
    let stray = scratch.branch(2, "--data-dir old/2");
    let first = scratch.branch(1, "--data-dir new/branch-1");
    let is_refused = || [&stray, &first].iter().any(|it| it.errors().contains("another bank"));
    crate::support::until("the two refuse each other", || is_refused().then_some(()));
    drop((stray, first));
    let _new = [1, 2].map(|id| scratch.branch(id, &format!("--data-dir new/branch-{id}")));
    scratch.customer("withdraw 100 --dest 1 --fail-on-refusal").exits(0);
}

#[test]
fn a_backup_that_spans_a_lost_disk_does_not_hold_a_lost_withdrawal_beside_its_repeat() {
    let scratch = Scratch::with_bank(2, 100);
    let start = |id, data| scratch.branch(id, &format!("--delay 1h --data-dir {data}"));
    let (first, _second) = (start(1, "lost"), start(2, "kept"));
    scratch.wait_for_agreement("");
    let file: serde_json::Value = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    let second = file[1]["address"].as_str().unwrap().to_owned();
    scratch.customer("withdraw 30 --dest 1 --fail-on-refusal").exits(0);

    // The backup is held up on its way to branch 2, and so it has the snapshot of branch 1.
    let gate = TcpListener::bind("127.0.0.1:0").unwrap();
    let slow = scratch.read("bank.json").replace(&second, &gate.local_addr().unwrap().to_string());
    scratch.write("slow.json", &slow);
    let backup = scratch.start("launcher backup slow.json --output b");
    let (held, _) = gate.accept().unwrap();
    drop(first);
    let _first = start(1, "empty");
    scratch.wait_for_agreement("");
    scratch.customer("withdraw 30 --dest 2 --fail-on-refusal").exits(0);
    std::thread::spawn(move || {
        for near in [held].into_iter().chain(gate.incoming().flatten()) {
            pass_on(near, &second, u32::MAX, &Arc::default());
        }
    });
    backup.wait().says(0, "after 1 write, from branches 1 and 2");
}

#[tokio::test]
async fn a_private_certificate_takes_no_backup_and_resolves_only_its_own_payments() {
    let scratch = initialised(1);
    let _branch = scratch.branch(1, "--tls .");
    scratch.run("launcher certify . --account ann --output ann").exits(0);
    scratch.run("launcher backup bank.json --output b --tls ann").says(1, "permission denied");
    scratch.run("launcher backup bank.json --output b --tls .").exits(0);

    let bank = Bank::connector().file(scratch.path("bank.json")).tls(scratch.path("."));
    let bank = bank.connect().unwrap();
    for account in ["ann", "bob"] {
        let token = bank.session(Guarantees::ALL).prepare(Payment::withdraw(account, 1)).await;
        scratch.write(&format!("{account}.json"), &token.unwrap().to_string());
    }
    scratch.customer("resolve --session ann.json --tls ann").says(0, "cancelled");
    scratch.customer("resolve --session bob.json --tls ann").says(3, "permission denied");
    scratch.customer("query --session bob.json --tls .").says(0, "refused: not enough money");
}

#[test]
fn a_backup_goes_through_pipes_and_into_places_that_are_there_already() {
    let scratch = Scratch::with_bank(1, 70);
    let old = scratch.branch(1, "");
    let shell = |line: &str| scratch.run(&format!("sh -ec '{line}'"));
    let (backup, restore) = ("launcher backup bank.json --output", "launcher restore");
    for (at, line) in [
        format!("{backup} - | {restore} -"),
        format!("{backup} /dev/stdout | {restore} /dev/stdin"),
        format!("{backup} /dev/stdout >redirected; {restore} redirected"),
        format!("mkfifo pipe; {backup} pipe & {restore} pipe"),
        format!(": >empty; {backup} empty; {restore} empty"),
    ]
    .iter()
    .enumerate()
    {
        shell(&format!("{line} bank.json --data-dir new-{at}")).says(0, "Restored 1 account");
    }
    shell(&format!("{backup} - | head -c 40 | {restore} - bank.json --data-dir cut"))
        .says(2, "standard input: the backup is damaged: it is cut short");

    // A link stands in for a mount: neither can be replaced by another directory.
    shell("mkdir -p volume/lost+found mounts; ln -s ../volume mounts/branch-1").exits(0);
    scratch.run("launcher restore empty bank.json --data-dir mounts").exits(0);
    assert_eq!(scratch.path("volume").read_dir().unwrap().count(), 2);
    drop(old);
    let _new = scratch.branch(1, "--data-dir volume");
    scratch.customer("withdraw 70").says(0, "success");
}
