//! Payment ids, and importing a sheet.

use std::fmt::Write;

use crate::support::{Scratch, until};

fn fate(scratch: &Scratch, words: &str) -> String {
    scratch.customer(&format!("lookup {words}")).json()[0]["recv"][0]["payment"].to_string()
}

#[test]
fn an_id_outlives_a_dead_branch_a_restart_replaced_hosts_and_a_restore() {
    let scratch = Scratch::with_bank(3, 0);
    let start = |id, data: &str| {
        Some(scratch.branch(id, &format!("--data-dir {data}{id} --delay 0 --copies 2")))
    };
    let mut branches = [1, 2, 3].map(|id| start(id, "d"));
    scratch.wait_for_agreement("");
    let pay =
        |id: &str, at: u32| scratch.customer(&format!("deposit 100 --payment-id {id} --dest {at}"));
    let overdraw = || scratch.customer("withdraw 150 --payment-id big --fail-on-refusal");
    assert!(!pay("evt_1", 1).exits(0).err.contains("made before"));
    pay("evt_1", 2).says(0, "made before");
    overdraw().says(1, "not enough money");
    scratch.customer("deposit 101 --payment-id evt_1").says(3, "belongs to another payment");

    branches[0] = None;
    pay("evt_2", 3).says(0, r#""payment-id": "evt_2", "result": "success""#);
    branches[1] = None;
    scratch.customer("deposit 1 --payment-id evt_3 --dest 3 --timeout 3s").says(3, "gave up");
    branches[..2].swap_with_slice(&mut [1, 2].map(|id| start(id, "d")));
    for id in 1..=3 {
        scratch.wait_for_agreement("");
        branches[id as usize - 1] = None;
        branches[id as usize - 1] = start(id, "new");
    }
    assert!(scratch.wait_for_agreement("").contains("payment ids: 3 known, back to the first"));
    scratch.customer("statement --csv").says(0, r#","evt_2""#);
    scratch.customer("feed").says(0, r#""id": "evt_1", "holder": null"#);
    scratch.run("launcher backup bank.json -o b").exits(0);
    drop(branches);
    scratch.run("launcher restore b bank.json --data-dir r").exits(0);
    let _restored = [1, 2, 3].map(|id| start(id, "r/branch-"));

    pay("evt_1", 3).says(0, "made before");
    overdraw().says(1, "decided at an earlier try");
    let fates = ["evt_2", "big", "evt_3"].map(|id| fate(&scratch, id));
    assert_eq!(fates, [r#""applied""#, r#""refused""#, r#""unknown""#]);
    assert_eq!(scratch.customer("query").balances(), [200]);
}

#[test]
fn a_private_holder_can_neither_read_nor_use_up_the_ids_of_another() {
    let mut scratch = Scratch::new();
    let port = scratch.base_port();
    scratch.run(&format!("launcher init . --address 127.0.0.1:{port}")).exits(0);
    let _branch = scratch.branch(1, "--tls . --copies 1 --data-dir d --history branch");
    for name in ["ann", "bob"] {
        scratch.run(&format!("launcher certify . --account {name} -o {name}")).exits(0);
    }
    scratch.customer("deposit 5 --account bob --payment-id secret --tls ann --history a").exits(0);
    assert_eq!(fate(&scratch, "secret --tls ann"), r#""applied""#);
    for other in ["bob", "."] {
        assert_eq!(fate(&scratch, &format!("secret --tls {other}")), r#""unknown""#);
    }
    let statement = || scratch.customer("statement --account bob --tls bob").exits(0).out;
    assert!(!statement().contains("secret"));
    scratch.customer("deposit 7 --account bob --payment-id secret --tls bob").exits(0);
    assert_eq!(statement().matches("secret").count(), 1);
    assert_eq!(scratch.customer("query --account bob --tls bob").balances(), [12]);
    scratch.run("launcher check branch a").exits(0);
}

#[test]
fn an_id_is_refused_where_it_would_protect_nothing() {
    let scratch = Scratch::with_bank(1, 0);
    scratch.customer("query --payment-id x").says(2, "a query has no payment id");
    scratch.customer("accounts --payment-id x").says(2, "--payment-id goes with");
    scratch.customer("deposit 1 --payment-id ''").says(2, "the payment id is empty");
    scratch.customer(&format!("lookup {}", "x".repeat(129))).says(2, "the most is 128");
}

#[test]
fn an_import_that_is_killed_and_run_again_pays_each_row_once() {
    let scratch = Scratch::with_bank(3, 0);
    let _branches = [1, 2, 3].map(|id| scratch.branch(id, "--delay 0"));
    scratch.wait_for_agreement("");
    let mut sheet = String::from("id,kind,account,to,money,reference\nbig,withdraw,a0,,9,\n");
    for row in 0..1_500 {
        writeln!(sheet, "in-{row},deposit,a{row},,10,").unwrap();
        writeln!(sheet, "o-{row},transfer,a{row},shop,7,\no-{row},transfer,a{row},fees,1,")
            .unwrap();
    }
    let fees = || scratch.customer("query --account fees --dest 1").balances()[0];
    scratch.write("bad.csv", &format!("{sheet}x,deposit,a,,1.000,\n"));
    scratch
        .customer("import bad.csv")
        .says(2, "bad.csv: row 4503: the amount 1.000 can be read two ways");
    assert_eq!(fees(), 0);

    scratch.write("p.csv", &sheet);
    let first = scratch.start("customer bank.json import p.csv --dest 1");
    until("a first payment", || (fees() > 0).then_some(()));
    drop(first);
    let again = scratch.customer("import p.csv --dest 2");
    assert!(
        !again
            .says(0, "row 2: \"big\" is refused: not enough money")
            .out
            .contains(" 0 made before")
    );
    scratch
        .customer("import p.csv --dest 1 --fail-on-refusal")
        .says(1, "3001 payments: 0 made now, 3000 made before, 1 refused");
    assert_eq!(fees(), 1_500);

    scratch.write("p.csv", &sheet.replace("in-9,deposit,a9,,10", "in-9,deposit,a9,,11"));
    scratch.customer("import p.csv").says(3, "stopped at row 30");
}

#[test]
fn the_checker_catches_an_id_that_is_decided_twice_or_told_wrongly() {
    let scratch = Scratch::new();
    let pay = |id, money| {
        format!(r#"{{"interface": "deposit", "money": {money}, "payment-id": "{id}"}}"#)
    };
    let events = [pay("first", 5), pay("second", 6), pay("second", 6)].join(", ");
    scratch.write("in.json", &format!(
        r#"[{{"id": 1, "type": "branch", "balance": 0}}, {{"id": 1, "type": "customer", "events": [
            {events}, {{"interface": "lookup", "payment-id": "first"}}]}}]"#
    ));
    scratch.run("launcher in.json --simulate --check --history h").says(0, "ok: no violation");
    for (truth, lie, story) in [
        (r#""second""#, r#""first""#, "one id, two writes"),
        (r#""fate":"applied""#, r#""fate":"unknown""#, "as unknown at branch 1, but customer 1"),
        (r#""repeated":true"#, r#""repeated":true,"refusal":"full""#, "was refused a deposit of 6"),
    ] {
        scratch.write("forged", &scratch.read("h").replace(truth, lie));
        scratch.run("launcher check forged").says(1, story);
    }
}
