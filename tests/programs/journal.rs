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

/// Replaces each host with an empty one, as soon as the manual allows it.
pub fn replace_in_turn(scratch: &Scratch, branches: &mut Vec<Running>) {
    for id in 1..=branches.len() as u32 {
        wait_for_status(scratch);
        drop(branches.remove(0));
        branches.push(start(scratch, id, &format!("replaced-{id}")));
    }
    wait_for_status(scratch);
}

fn wait_for_status(scratch: &Scratch) {
    scratch.wait_for_agreement("");
    until("status passes", || scratch.run("launcher status bank.json").code.filter(|it| *it == 0));
}

/// The statement of an account, which must be the same at these branches.
fn statement(scratch: &Scratch, words: &str, branches: &[u32]) -> Value {
    let at = |id| scratch.customer(&format!("statement {words} --dest {id}")).json();
    let lines = at(&branches[0]);
    branches[1..].iter().for_each(|id| assert_eq!(at(id), lines, "{words} at branch {id}"));
    lines
}

/// Three payments of ann's, and the flag for the time before the last.
fn pay_ann(scratch: &Scratch) -> String {
    let pay = |words: &str| {
        scratch.customer(words).says(0, "success");
        scratch.wait_for_agreement("");
    };
    pay("deposit 7 --account ann --reference first --dest 1");
    pay("pay --transfer 3 ann bob --withdraw 1 ann --dest 2");
    let until = humantime::format_rfc3339_micros(std::time::SystemTime::now());
    pay("deposit 2 --account ann --dest 1");
    format!("--account ann --until {until}")
}

#[test]
fn statements_outlive_long_downtime_and_the_replacement_of_every_host() {
    let scratch = Scratch::with_bank(3, 0);
    let mut branches = Vec::from([1, 2, 3].map(|id| start(&scratch, id, &format!("d{id}"))));
    scratch.wait_for_agreement("");
    let until = pay_ann(&scratch);
    drop(branches.pop());
    scratch.customer("deposit 9 --account ann --reference missed --dest 1").exits(0);
    deposit_many(&scratch);
    branches.push(start(&scratch, 3, "d3"));
    wait_for_status(&scratch);
    scratch.customer("withdraw 1 --account ann --dest 1").exits(0);
    scratch.wait_for_agreement("");
    let periods = ["--account ann", "--account ann --last 3", &until, "--account busy --last 9000"];
    let statements = || periods.map(|words| statement(&scratch, words, &[1, 2, 3]));
    let before = statements();
    assert_eq!(before.each_ref().map(|it| it.as_array().unwrap().len()), [6, 4, 3, 9_001]);

    replace_in_turn(&scratch, &mut branches);
    assert_eq!(statements(), before);
    assert_eq!(feed(&scratch, "--dest 3").len(), MANY + 5);
    assert!(!scratch.run("launcher audit bank.json").exits(0).out.contains("Not checked"));
}

#[test]
fn a_new_host_of_a_young_bank_has_the_same_statements_for_past_periods() {
    let scratch = Scratch::with_bank(2, 0);
    let mut branches = Vec::from([1, 2].map(|id| start(&scratch, id, &format!("d{id}"))));
    scratch.wait_for_agreement("");
    let until = pay_ann(&scratch);
    let before = statement(&scratch, &until, &[1, 2]);
    replace_in_turn(&scratch, &mut branches);
    assert_eq!(statement(&scratch, &until, &[1, 2]), before);
}

#[test]
fn a_new_host_and_a_backup_get_all_that_is_left_of_a_trimmed_journal() {
    let scratch = Scratch::with_bank(2, 0);
    let _first = start(&scratch, 1, "a --keep 1MiB");
    let second = start(&scratch, 2, "b");
    scratch.wait_for_agreement("");
    drop(second);
    (0..2).for_each(|_| deposit_many(&scratch));
    let second = start(&scratch, 2, "new-b");
    second.wait_to_say("which no peer's journal has either");
    scratch
        .run("launcher status bank.json")
        .says(0, "branch 2: its journal has a gap within its first");
    // The first may have been trimmed further since.
    let lengths = [2, 1].map(|id| feed(&scratch, &format!("--dest {id}")).len());
    assert!(0 < lengths[1] && lengths[1] <= lengths[0] && lengths[0] < 2 * MANY, "{lengths:?}");
    let lacking = format!("lacks its first {} writes", 2 * MANY - lengths[0]);
    scratch.run("launcher backup bank.json --output b.backup").says(0, &lacking);
}

#[test]
fn statements_and_the_feed_outlive_two_restores_and_the_replacement_of_every_host() {
    let scratch = Scratch::with_bank(3, 20);
    let mut branches = Vec::from([1, 2, 3].map(|id| start(&scratch, id, &format!("d{id}"))));
    scratch.wait_for_agreement("");
    let until = pay_ann(&scratch);
    let told = || {
        let periods = ["--account ann", "--account shared", &until];
        let mut payments = feed(&scratch, "--dest 2");
        payments.iter_mut().for_each(|payment| payment["cursor"] = Value::Null);
        (periods.map(|words| statement(&scratch, words, &[1, 2, 3])), payments)
    };
    for round in 1..=2 {
        scratch.customer("transfer 1 --to ann --dest 3").says(0, "success");
        scratch.wait_for_agreement("");
        let before = told();
        let restore = format!("launcher restore - bank.json --data-dir new{round}");
        let line = format!("sh -ec 'launcher backup bank.json --output - | {restore}'");
        assert!(!scratch.run(&line).exits(0).err.contains("lacks"));
        branches.clear();
        branches
            .extend([1, 2, 3].map(|id| start(&scratch, id, &format!("new{round}/branch-{id}"))));
        wait_for_status(&scratch);
        assert_eq!(told(), before);
    }
    let before = told();
    replace_in_turn(&scratch, &mut branches);
    assert_eq!(told(), before);
    let audit = scratch.run("launcher audit bank.json").says(0, "5 payments paid in 9");
    assert!(!audit.out.contains("Not checked"));
}

#[test]
fn a_backup_has_the_payments_that_no_one_branch_has_all_of() {
    let scratch = Scratch::with_bank(3, 0);
    let old = [1, 2, 3].map(|id| scratch.branch(id, &format!("--delay 1h --data-dir d{id}")));
    scratch.wait_for_agreement("");
    for id in 1..=3 {
        scratch.customer(&format!("deposit {id} --dest {id}")).exits(0);
    }
    scratch.run("launcher backup bank.json --output b").exits(0);
    drop(old);
    // Another opening balance changes no line.
    scratch.write("bank.json", &scratch.read("bank.json").replace("ce\": 0", "ce\": 50"));
    scratch.run("launcher restore b bank.json --data-dir new").exits(0);
    let _first = start(&scratch, 1, "new/branch-1");
    let lines = statement(&scratch, "", &[1]);
    let line = |it: &Value| [&it["branch"], &it["balance"]].map(|it| it.as_i64().unwrap());
    assert_eq!(
        Vec::from_iter(lines.as_array().unwrap().iter().map(line)),
        [[1, 1], [2, 3], [3, 6]]
    );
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
    second.wait_to_say(&format!("keeps a gap of {MANY} writes"));
    scratch.run("launcher status bank.json").says(0, &format!("its first {} writes", MANY + 1));
    scratch.customer("deposit 8 --dest 2").exits(0);

    let after = scratch.customer(&format!("feed --after {early}")).says(3, "before a gap");
    assert!(after.out.is_empty() && after.err.contains("branch 1: it runs without --data-dir"));
    scratch.run("launcher audit bank.json").says(0, "Not checked: 70015 is brought forward");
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
        let audit = audit.says(0, "No account's rights exceed");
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

#[test]
fn an_audit_fails_a_branch_whose_stored_rights_are_damaged() {
    let scratch = Scratch::with_bank(2, 100);
    let [_first, second] = [1, 2].map(|id| start(&scratch, id, &format!("d{id}")));
    scratch.wait_for_agreement("");
    scratch.customer("deposit 1 --account ann --dest 2").exits(0);
    scratch.run("launcher audit bank.json").exits(0);
    second.stop();

    // A commit in which the branch inherits 7 more of the shared account, with a sound checksum.
    let nest = |key: u8, inner: &[u8]| [&[key, inner.len() as u8], inner].concat();
    let share = [nest(0x0a, b"shared"), nest(0x12, &[0x08, 2 * 7])].concat();
    let commit = nest(0x0a, &nest(0x62, &nest(0x0a, &share)));
    let database = rusqlite::Connection::open(scratch.path("d2/branch.sqlite")).unwrap();
    let next = "SELECT max(position) + 1, max(place) FROM commits";
    let (position, place): (i64, i64) = database.query_row(next, (), |row| row.try_into()).unwrap();
    let checksum = crc32fast::hash(&[&position.to_le_bytes()[..], &[2], &commit].concat());
    let insert = "INSERT INTO commits VALUES (?, ?, ?, ?)";
    database.execute(insert, (position, place, commit, checksum)).unwrap();
    drop(database);

    let _second = start(&scratch, 2, "d2");
    scratch.wait_for_agreement("");
    let wrong = r#"WRONG: "shared" has 100, but the branches may spend 107"#;
    scratch.run("launcher audit bank.json").says(1, wrong);
}

#[test]
fn a_private_certificate_gets_only_the_legs_that_touch_its_accounts() {
    let scratch = crate::certificates::bank_of(1);
    let _branch = start(&scratch, 1, "d --tls .");
    scratch.run("launcher certify . --account ann --output ann").exits(0);
    for words in [
        "deposit 50 --account bob",
        "pay --transfer 9 bob ann --transfer 1 bob fees",
        "set owner Ann --account ann",
        "withdraw 2 --account ann",
        "withdraw 3 --account bob",
    ] {
        scratch.customer(&format!("{words} --tls .")).says(0, "success");
    }
    let seen = feed(&scratch, "--tls ann");
    let legs = json!([
        [{"from": "bob", "to": "ann", "money": 9, "reference": null}],
        [{"from": "ann", "to": null, "money": 2, "reference": null}],
    ]);
    assert_eq!(Value::from_iter(seen.iter().map(|payment| payment["legs"].clone())), legs);
    assert_eq!(feed(&scratch, &format!("--tls ann --after {}", seen[0]["cursor"])), seen[1..]);
    assert_eq!(feed(&scratch, "--tls .").len(), 4);
    scratch.run("launcher audit bank.json --tls ann").says(3, "permission denied");
}
