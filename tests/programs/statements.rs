//! Statements, and the list of accounts.

use serde_json::{Value, json};
use session_bank::{Bank, Guarantees, Period};

use crate::support::Scratch;

fn column(rows: &Value, name: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

#[test]
fn a_statement_has_the_sessions_writes_at_any_branch_and_after_a_kill() {
    let scratch = Scratch::with_bank(2, 0);
    let start = |id| scratch.branch(id, &format!("--data-dir d{id} --delay 200ms"));
    let (_first, second) = (start(1), start(2));
    let ann = |words: &str| scratch.customer(&format!("{words} --account ann --session ann.json"));
    ann("deposit 500 --dest 2 --reference salary").exits(0);
    ann("transfer 120 --to bob --dest 1 --reference '=1+1, \"Zoë\"'").exits(0);
    ann("withdraw 9999 --dest 1").exits(0);
    ann("withdraw 30 --dest 1").exits(0);

    let lines = ann("statement --dest 2").json();
    for (name, values) in [
        ("change", json!([500, -120, -30])),
        ("balance", json!([500, 380, 350])),
        ("kind", json!(["deposit", "transfer", "withdraw"])),
        ("other_account", json!([null, "bob", null])),
        ("branch", json!([2, 1, 1])),
        ("reference", json!(["salary", "=1+1, \"Zoë\"", null])),
    ] {
        assert_eq!(column(&lines, name), values);
    }
    drop(second);
    let _second = start(2);
    assert_eq!(ann("statement --dest 2").json(), lines);
    assert_eq!(ann("statement --dest 1 --since 2001-01-01").json(), lines);

    assert_eq!(column(&ann("statement --last 1").json(), "change"), json!([380, -30]));
    let since = format!("statement --dest 1 --since {}", lines[2]["time"]);
    assert_eq!(column(&ann(&since).json(), "change"), json!([380, -30]));
    let until = |flags: &str| {
        let flags = format!("statement --dest 1 --until {} {flags}", lines[2]["time"]);
        column(&ann(&flags).json(), "change")
    };
    assert_eq!(until(""), json!([500, -120]));
    assert_eq!(until("--last 1"), json!([500, -120]));
    assert_eq!(until("--last 0"), json!([380]));
    assert_eq!(ann("statement --until 2001-01-01").json(), json!([]));
    ann("statement --csv")
        .says(0, "\n-120,380,transfer,\"bob\",1,")
        .says(0, r#","'=1+1, ""Zoë""""#);
    assert_eq!(
        ann("accounts --dest 2").json(),
        json!([{"account": "ann", "balance": 350}, {"account": "bob", "balance": 120}, {"account": "shared", "balance": 0}])
    );
    assert_eq!(scratch.customer("statement --account nobody").json(), json!([]));
    ann("statement --since soon").says(2, "2026-03-01");
    ann("query --reference why").says(2, "a query has no `reference`");
    ann(&format!("deposit 1 --reference {}", "x".repeat(129))).says(2, "129 bytes");
}

#[test]
fn what_a_statement_or_a_list_has_shown_is_owed_to_the_session() {
    let scratch = Scratch::with_bank(2, 0);
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 1h"));
    scratch.wait_for_agreement("");
    scratch.customer("deposit 5 --dest 1").exits(0);
    for command in ["statement", "accounts"] {
        let at = |branch| format!("{command} --dest {branch} --session {command}.json");
        assert_eq!(scratch.customer(&at(1)).balances(), [5]);
        scratch.customer(&format!("{} --timeout 100ms", at(2))).says(3, "gave up");
    }
    let without_a_disk = scratch.customer("statement --dest 1").says(0, "without --data-dir");
    assert_eq!(column(&without_a_disk.json(), "kind"), json!(["brought_forward"]));
}

#[test]
fn long_statements_and_lists_come_whole() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "--data-dir data");
    let own = (0..10_050).map(|number| format!("account {number}"));
    let events: Vec<_> = (own.chain(vec!["ann".into(); 2_100]))
        .map(|account| json!({"interface": "deposit", "money": 1, "account": account, "dest": 1}))
        .collect();
    let mut file: Vec<Value> = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    file.push(json!({"id": 1, "type": "customer", "events": events}));
    scratch.write("load.json", &json!(file).to_string());
    scratch.run("customer load.json --batch 1024 -q").exits(0);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let bank = Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
        let mut session = bank.session(Guarantees::ALL);
        for (period, first) in [(Period::ALL, 1), (Period::ALL.last(1_000), 1_100)] {
            let lines = session.statement("ann", period).await.unwrap();
            assert!(lines.iter().map(|line| line.balance.units()).eq(first..=2_100));
        }
        assert_eq!(session.accounts().await.unwrap().len(), 10_052);
    });
}
