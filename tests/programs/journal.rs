//! The journal through downtime and replaced hosts, the feed and the audit.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use session_bank::{Bank, Batch, BranchId, Error, Guarantees, Payment};

use crate::support::{Running, Scratch, until};

/// More than a branch keeps in memory for its peers.
const MANY: usize = 70_000;

fn start(scratch: &Scratch, id: u32, flags: &str) -> Running {
    scratch.branch(id, &format!("--delay 0 --data-dir {flags}"))
}

fn with_bank<T>(scratch: &Scratch, work: impl AsyncFnOnce(Bank) -> T) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let bank = || Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
    runtime.block_on(async { work(bank()).await })
}

fn deposit_many(scratch: &Scratch) {
    with_bank(scratch, async |bank| {
        let mut batch = Batch::new();
        (0..MANY).for_each(|_| _ = batch.pay(Payment::deposit("busy", 1)));
        bank.session(Guarantees::ALL).visit(BranchId(1)).run(&mut batch).await.unwrap();
    });
}

fn feed(scratch: &Scratch, flags: &str) -> Vec<Value> {
    let out = scratch.customer(&format!("feed {flags}")).exits(0).out;
    out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn statements_outlive_long_downtime_and_the_replacement_of_every_host() {
    let scratch = Scratch::with_bank(2, 0);
    let (first, second) = (start(&scratch, 1, "a"), start(&scratch, 2, "b"));
    scratch.wait_for_agreement("");
    drop(second);
    scratch.customer("deposit 7 --account ann --reference first --dest 1").exits(0);
    deposit_many(&scratch);
    let lines = scratch.customer("statement --account ann --dest 1").json();
    assert_eq!(lines[0]["reference"], "first");

    let second = start(&scratch, 2, "b");
    scratch.wait_for_agreement("");
    drop(first);
    let _first = start(&scratch, 1, "new-a");
    // As soon as the manual allows it.
    until("status passes", || scratch.run("launcher status bank.json").code.filter(|it| *it == 0));
    drop(second);
    let _second = start(&scratch, 2, "new-b");
    scratch.wait_for_agreement("");
    assert_eq!(scratch.customer("statement --account ann --dest 2").json(), lines);
    assert_eq!(scratch.customer("query --account busy --dest 2").balances(), [MANY as i64]);
}

#[test]
fn a_gap_is_told_and_the_feed_never_passes_over_it() {
    let scratch = Scratch::with_bank(2, 0);
    // It has no journal to give.
    let _first = scratch.branch(1, "--delay 0");
    let second = start(&scratch, 2, "b");
    scratch.wait_for_agreement("");
    scratch.customer("deposit 7 --dest 2").exits(0);
    let early = feed(&scratch, "--dest 2")[0]["cursor"].clone();
    scratch.wait_for_agreement("");
    drop(second);
    deposit_many(&scratch);
    let second = start(&scratch, 2, "b");
    second.wait_to_say(&format!("a gap of {MANY} writes"));
    scratch.customer("deposit 8 --dest 2").exits(0);

    let after = scratch.customer(&format!("feed --after {early}")).says(3, "before a gap");
    assert!(after.out.is_empty() && after.err.contains("branch 1: it runs without --data-dir"));
    scratch.run("launcher audit bank.json").says(3, "without --data-dir");
    let anew = scratch.customer("feed").says(0, &format!("after {} writes", MANY + 1)).json();
    assert_eq!(
        anew["legs"],
        json!([{"from": null, "to": "shared", "money": 8, "reference": null}])
    );
    with_bank(&scratch, async |bank| {
        let read = bank.feed(early.as_str().unwrap()).visit(BranchId(2)).read().await;
        assert!(matches!(read, Err(Error::SessionLost { .. })), "{read:?}");
    });
}

#[test]
fn a_feed_resumes_after_any_line_at_a_branch_with_another_order() {
    let scratch = Scratch::with_bank(2, 0);
    let start = |id| scratch.branch(id, &format!("--data-dir d{id} --delay 300ms"));
    let _branches = [1, 2].map(start);
    scratch.wait_for_agreement("");
    for (money, branch) in [(1, 1), (2, 2), (3, 1), (4, 2)] {
        scratch.customer(&format!("deposit {money} --account ann --dest {branch}")).exits(0);
    }
    scratch.customer("set address here --dest 1").exits(0);
    scratch.wait_for_agreement("");
    scratch.customer("pay --transfer 9 ann bob --withdraw 1 ann --reference '\"x\"'").exits(0);
    scratch.wait_for_agreement("");

    let all = feed(&scratch, "--dest 1");
    assert_eq!(all.len(), 5);
    let legs = json!([
        {"from": "ann", "to": "bob", "money": 9, "reference": "\"x\""},
        {"from": "ann", "to": null, "money": 1, "reference": "\"x\""},
    ]);
    assert_eq!(all[4]["legs"], legs);
    let names = |lines: &[Value]| Vec::from_iter(lines.iter().map(|it| it["write"].to_string()));
    for (read, line) in (1..).zip(&all) {
        let rest = names(&feed(&scratch, &format!("--dest 2 --after {}", line["cursor"])));
        assert_eq!(rest.len(), all.len() - read);
        assert_eq!(rest.last(), names(&all[read..]).last());
        assert_eq!(BTreeSet::from_iter(rest), BTreeSet::from_iter(names(&all[read..])));
    }
    let cut_short = &all[0]["cursor"].as_str().unwrap()[..20];
    scratch.customer(&format!("feed --after {cut_short}")).says(3, "cut short");
    scratch.customer("feed --account ann").says(2, "drop --account");
}

#[test]
fn a_follower_goes_on_at_another_branch_when_its_own_dies() {
    let scratch = Scratch::with_bank(3, 0);
    let mut branches = Vec::from([1, 2, 3].map(|id| start(&scratch, id, &format!("d{id}"))));
    scratch.wait_for_agreement("");
    let follower = scratch.start("customer bank.json feed --follow");
    let wait_for = |count| {
        until("it follows", || (follower.output().lines().count() >= count).then_some(()));
    };
    scratch.customer("deposit 1 --dest 2").exits(0);
    wait_for(1);
    branches.remove(0);
    scratch.customer("deposit 2 --dest 3").exits(0);
    wait_for(2);
    let money = |line| serde_json::from_str::<Value>(line).unwrap()["legs"][0]["money"].clone();
    assert_eq!(Vec::from_iter(follower.output().lines().map(money)), [1, 2]);
}

#[test]
fn an_audit_adds_up_a_busy_bank() {
    let scratch = Scratch::with_bank(2, 1_000);
    let _branches = [1, 2].map(|id| scratch.branch(id, &format!("--data-dir d{id} --delay 50ms")));
    scratch.wait_for_agreement("");
    scratch.customer("pay --deposit 30 ann --withdraw 10 shared --dest 2").exits(0);
    let transfer = |to| json!({"interface": "transfer", "money": 1, "to": to, "dest": to % 2 + 1});
    let mut file: Vec<Value> = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    for id in 1..=2 {
        let events = Vec::from_iter((0..400).map(|to| transfer(2 * to + id)));
        file.push(json!({"id": id, "type": "customer", "events": events}));
    }
    scratch.write("load.json", &json!(file).to_string());
    let _load = [1, 2].map(|id| scratch.start(&format!("customer load.json --id {id} -q")));
    for _ in 0..5 {
        let audit = scratch.run("launcher audit bank.json").says(0, "add up to 1020");
        assert!(!audit.says(0, "paid in 30 and paid out 10").out.contains("Not checked"));
    }
}

#[test]
fn an_audit_fails_a_bank_that_has_paid_the_same_money_twice() {
    let scratch = Scratch::with_bank(2, 100);
    let flags = |id| format!("--data-dir d{id} --delay 1h --withdrawals local");
    let _branches = [1, 2].map(|id| scratch.branch(id, &flags(id)));
    scratch.wait_for_agreement("");
    for branch in [1, 2] {
        scratch.customer(&format!("withdraw 80 --dest {branch}")).says(0, "success");
    }
    scratch.run("launcher audit bank.json").says(1, r#"WRONG: "shared" has -60"#);
}
