//! Adding, retiring and moving the branches of a running bank, and going on without one.

use session_bank::{Bank, BranchId, BranchServer, BranchState, Guarantees, Operator, Payment};

use crate::support::{Running, Scratch, until};

/// A bank of `launcher init`, in the scratch directory itself. Its first free port is returned too.
fn bank(branches: u16, flags: &str) -> (Scratch, u16, Vec<Running>) {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let addresses: Vec<_> = (0..branches).map(|id| format!("127.0.0.1:{}", base + id)).collect();
    scratch
        .run(&format!("launcher init . --balance 900 --address {}", addresses.join(",")))
        .exits(0);
    let running = (1..=branches).map(|id| start(&scratch, id.into(), flags)).collect();
    scratch.wait_for_agreement(flags);
    (scratch, base + branches, running)
}

fn start(scratch: &Scratch, id: u32, flags: &str) -> Running {
    scratch.branch(id, &format!("--data-dir data/{id} {flags}"))
}

#[test]
fn a_branch_joins_and_another_leaves_while_a_session_goes_on() {
    let (scratch, port, mut running) = bank(3, "--tls .");
    scratch.run("cp bank.json old.json").exits(0);
    scratch.customer("deposit 100 --dest 1 --session s --tls .").exits(0);

    scratch.run("launcher certify . --account ann -o ann").exits(0);
    let add = format!("launcher add bank.json --address 127.0.0.1:{port}");
    scratch.run(&format!("{add} --tls ann")).says(3, "private certificate");
    scratch.run("mv ca.key away.key").exits(0);
    scratch.run(&format!("{add} --tls .")).says(2, "can get no certificate");
    scratch.run("launcher status bank.json --tls .").exits(0);
    scratch.run("mv away.key ca.key").exits(0);
    for _ in 0..2 {
        scratch.run(&format!("{add} --tls .")).says(0, "branch bank.json --id 4 --tls .");
    }
    let fourth = start(&scratch, 4, "--tls .");
    scratch.wait_for_agreement("--tls .");
    scratch.run("launcher status old.json --tls .").says(1, "which this file lacks");

    scratch.run("launcher retire bank.json 1 --tls .").says(0, "Branch 1 has left");
    running.remove(0).wait().says(0, "has left the bank");
    scratch.run("launcher status bank.json --tls .").exits(0);
    scratch.run("launcher retire old.json 1 --tls .").exits(0);
    assert_eq!(scratch.read("old.json"), scratch.read("bank.json"));

    // The roster is on the disks, and the whole balance is within reach.
    running.remove(0).stop();
    let second = start(&scratch, 2, "--tls .");
    scratch.customer("withdraw 1000 --dest 4 --session s --tls .").says(0, "success");
    assert_eq!(scratch.customer("query --dest 2 --session s --tls .").balances(), [0]);

    // A bank that is restored with the same file has the branches of today, and no others.
    scratch.customer("deposit 60 --session s --tls .").exits(0);
    scratch.run("launcher backup bank.json -o last --tls .").says(0, "from branches 2, 3 and 4");
    drop((running, second, fourth));
    scratch.run("launcher restore last bank.json --data-dir new").exits(0);
    scratch.write("bank.json", &scratch.read("new/bank.json"));
    let _new = [2, 3, 4].map(|id| scratch.branch(id, &format!("--data-dir new/branch-{id}")));
    scratch.customer("withdraw 60 --fail-on-refusal").exits(0);
}

#[test]
fn two_dead_branches_of_five_are_retired_together() {
    let (scratch, _, mut running) = bank(5, "");
    scratch.customer("deposit 100 --dest 5 --session s").exits(0);
    scratch.wait_for_agreement("");
    running.truncate(3);
    scratch.run("launcher status bank.json").says(1, "of the 1000 in all accounts");
    scratch.run("launcher retire bank.json 4").says(3, "start branch 5");
    scratch.run("launcher retire bank.json 4 5").says(0, "Retired branches 4 and 5");
    scratch.customer("withdraw 1000 --dest 1 --session s").says(0, "success");
    scratch.run("launcher retire bank.json 2 3").says(2, "only 1 member would stay");
}

#[tokio::test]
async fn a_session_whose_write_is_in_doubt_goes_on_once_its_branch_has_left() {
    let (scratch, _, mut running) = bank(3, "--tls .");
    scratch.run("cp bank.json old.json").exits(0);
    scratch.run("launcher certify . --account ann -o ann").exits(0);
    let bank = Bank::connector().file(scratch.path("bank.json")).tls(scratch.path("."));
    let mut session = bank.connect().unwrap().session(Guarantees::ALL);
    let token = session.visit(BranchId(3)).prepare(Payment::deposit("ann", 5)).await.unwrap();
    running.truncate(2);
    for file in ["old", "bank"] {
        scratch.write(&format!("{file}.session"), &token.to_string());
    }
    let deposit = |file, more| {
        let flags = format!("--account ann --tls ann --session {file}.session {more}");
        scratch.run(&format!("customer {file}.json deposit 1 {flags}"))
    };
    deposit("old", "--timeout 0").says(3, "cannot be reached");

    scratch.run("launcher retire bank.json 3 --tls .").exits(0);
    for file in ["old", "bank"] {
        until("a peer has told it in time", || {
            deposit(file, "--timeout 0").err.contains("it has left the bank").then_some(())
        });
        deposit(file, "").says(0, "success");
    }
}

#[test]
fn a_branch_that_may_only_be_cut_off_is_not_retired() {
    let (scratch, port, mut running) = bank(3, "");
    let wrong = scratch.read("bank.json").replace(&format!(":{}", port - 1), &format!(":{port}"));
    scratch.write("wrong.json", &wrong);
    scratch.run("launcher retire wrong.json 3").says(2, "still reaches it");
    running.truncate(1);
    scratch.run("launcher retire bank.json 2 3").says(2, "half of the bank or more");
    assert!(!scratch.read("bank.json").contains("founders"));
}

#[test]
fn a_branch_that_is_cut_off_sends_customers_elsewhere_until_it_has_the_new_addresses() {
    let (scratch, port, mut running) = bank(3, "");
    running.truncate(1);
    let moved =
        |text: String, by| text.replace(&format!(":{}", port - by), &format!(":{}", port + by));
    let (old, new) =
        (scratch.read("bank.json"), [1, 2].into_iter().fold(scratch.read("bank.json"), moved));
    until("it knows", || {
        scratch.run("launcher status bank.json").out.contains("cut-off").then_some(())
    });
    scratch.customer("deposit 5 --dest 1 --timeout 100ms").says(3, "failed, and changed nothing");

    // The others come back at new addresses, in a file that gives a wrong one for branch 1.
    scratch.write("bank.json", &new.replace(&format!(":{}", port - 3), &format!(":{port}")));
    let _others = [2, 3].map(|id| start(&scratch, id, ""));
    scratch.write("bank.json", &new);
    scratch.customer("deposit 7 --session s").says(0, r#""branch": 2"#);

    scratch.write("bank.json", &old[1..]);
    running[0].signal("HUP");
    running[0].wait_to_say("Keeps the addresses that it had");
    scratch.write("bank.json", &new);
    running[0].signal("HUP");
    scratch.customer("deposit 1 --dest 1 --session s").exits(0);
    assert_eq!(scratch.customer("query --dest 1 --session s").balances(), [908]);
}

#[test]
fn a_new_branch_can_take_the_address_that_an_added_one_has_moved_from() {
    let (scratch, port, _running) = bank(1, "");
    let add = format!("launcher add bank.json --address 127.0.0.1:{port}");
    scratch.run(&add).says(0, "Added branch 2");
    let moved = scratch.read("bank.json").replace(&format!(":{port}"), &format!(":{}", port + 1));
    scratch.write("bank.json", &moved);
    scratch.run(&add).says(0, "Added branch 3");
}

#[tokio::test]
async fn two_operators_add_a_branch_each_through_the_library() {
    let scratch = Scratch::with_bank(1, 50);
    let file = scratch.path("bank.json");
    let first = BranchServer::builder(&file, BranchId(1)).start().await.unwrap();
    let address = |step| format!("127.0.0.1:{}", first.address().port() + step);
    let (operator, addresses) = (Operator::new(&file), [address(1), address(2)]);
    let (one, other) = tokio::join!(operator.add(&addresses[0]), operator.add(&addresses[1]));
    let mut servers = Vec::new();
    for id in [one.unwrap(), other.unwrap()] {
        servers.push(BranchServer::builder(&file, id).start().await.unwrap());
    }
    let bank = Bank::connector().file(&file).connect().unwrap();
    assert_eq!(bank.addresses().len(), 3);
    while bank.status("a").await.unwrap().values().any(|it| it.state != BranchState::Up) {
        tokio::task::yield_now().await;
    }
    operator.retire(&[BranchId(1)]).await.unwrap();
    first.stop().await.unwrap();
    assert_eq!(bank.session(Guarantees::ALL).withdraw("shared", 50).await.unwrap(), 0.into());
}
