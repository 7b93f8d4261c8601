//! Payments with several legs.

use serde_json::{Value, json};
use session_bank::{Bank, Batch, BranchId, Guarantees, Money, Payment};

use crate::support::Scratch;

fn changes_and_balances(statement: &Value) -> Value {
    let lines = statement.as_array().unwrap().iter();
    lines.map(|line| json!([line["change"], line["balance"]])).collect()
}

#[test]
fn a_payment_is_taken_or_refused_whole_and_outlives_a_kill_and_a_restore() {
    let scratch = Scratch::with_bank(2, 0);
    let start = |id| scratch.branch(id, &format!("--data-dir d{id} --delay 100ms"));
    let (first, second) = (start(1), start(2));
    scratch.wait_for_agreement("");
    let run = |words: &str| scratch.customer(&format!("{words} --session s --history h"));
    run("deposit 99 --account buyer --dest 1").exits(0);

    let order = "pay --transfer 95 buyer seller --transfer 5 buyer fees --reference evt_1 --dest 2";
    run(&format!("{order} --fail-on-refusal")).says(1, "not enough money");
    assert_eq!(run("query --account seller").balances(), [0]);
    // The seller passes on what comes in, and the buyer's last coin comes with the order.
    run(&format!("{order} --withdraw 90 seller --deposit 1 buyer")).says(0, "success");

    let accounts = run("accounts --dest 1").json();
    let balances: Vec<_> = accounts.as_array().unwrap().iter().map(|it| &it["balance"]).collect();
    assert_eq!(balances, [0, 5, 5, 0], "{accounts}");
    let buyer = run("statement --account buyer --dest 1").json();
    assert_eq!(changes_and_balances(&buyer), json!([[99, 99], [1, 100], [-95, 5], [-5, 0]]));
    let last = run("statement --account seller --last 1").json();
    assert_eq!(changes_and_balances(&last), json!([[95, 95], [-90, 5]]));
    assert_eq!(last[0]["write"], last[1]["write"]);
    run("statement --account fees --csv").says(0, r#","evt_1""#);

    drop(second);
    let second = start(2);
    assert_eq!(run("statement --account buyer --dest 2").json(), buyer);
    scratch.run("launcher backup bank.json -o b").exits(0);
    drop((first, second));
    scratch.run("launcher restore b bank.json --data-dir new").exits(0);
    let _restored = [1, 2].map(|id| scratch.branch(id, &format!("--data-dir new/branch-{id}")));
    assert_eq!(scratch.customer("accounts --dest 2").json(), accounts);
}

#[test]
fn a_payment_that_cannot_be_read_names_its_leg() {
    let scratch = Scratch::with_bank(1, 0);
    scratch.customer("pay").says(2, "--transfer");
    scratch.customer("pay --deposit 1 a --account b").says(2, "drop --account");
    scratch.customer("pay --deposit 1 a --deposit 1 ''").says(2, "leg 2");
    scratch.customer("pay --withdraw 1.50 a").says(2, "1.50");
    scratch
        .customer(&format!("pay{}", " --deposit 1 a".repeat(17)))
        .says(2, "1 to 16 legs, not 17");
}

#[test]
fn each_leg_obeys_a_private_certificate() {
    let mut scratch = Scratch::new();
    let port = scratch.base_port();
    scratch.run(&format!("launcher init . --address 127.0.0.1:{port}")).exits(0);
    let _branch = scratch.branch(1, "--tls . --copies 1");
    scratch.run("launcher certify . --account ann -o ann").exits(0);
    scratch.customer("pay --deposit 10 ann --deposit 76543210987654 bob --tls .").exits(0);

    let ann = |legs: &str| scratch.customer(&format!("pay {legs} --tls ann --history h"));
    ann("--transfer 5 ann bob --transfer 1 bob ann").says(3, "permission denied");
    ann("--deposit 1 ann --withdraw 1 bob").says(3, "permission denied");
    ann("--deposit 600000000 bob --deposit 600000000 bob").says(3, "pays at most");
    let paid = ann("--deposit 1 bob --withdraw 1 ann").says(0, "success");
    assert!(!(paid.err + &paid.out + &scratch.read("h")).contains("76543210987655"));
    assert_eq!(scratch.customer("query --account bob --tls .").balances(), [76543210987655]);
}

#[test]
fn an_input_file_has_payments_and_references() {
    let scratch = Scratch::new();
    let legs = json!([
        {"interface": "transfer", "money": 95, "to": "seller", "reference": "order 7"},
        {"interface": "transfer", "money": 5, "to": "fees"},
    ]);
    let pay = |dest| json!({"interface": "payment", "legs": legs, "reference": 7, "dest": dest});
    let ask = json!({"interface": "query", "account": "seller", "dest": 1});
    let input = json!([
        {"id": 1, "type": "branch", "balance": 199},
        {"id": 2, "type": "branch", "balance": 199},
        {"id": 1, "type": "customer", "events": [pay(1), pay(2), ask]},
    ]);
    scratch.write("in.json", &input.to_string());
    let run = scratch.run("launcher in.json --simulate --check --history h --report r.html");
    assert_eq!(run.balances(), [95]);
    assert!(scratch.read("h").contains("order 7"));
    scratch.run("launcher check h").exits(0);
}

/// Each payment needs rights to two accounts, which lie at different branches.
#[tokio::test]
async fn payments_that_race_for_two_accounts_never_overdraw_or_show_a_part() {
    let bank = Bank::builder().branches(3).delay(std::time::Duration::ZERO).start().await.unwrap();
    let mut founder = bank.session(Guarantees::ALL);
    for (branch, account) in [(1, "a"), (2, "b")] {
        founder.visit(BranchId(branch)).deposit(account, 20).await.unwrap();
    }
    let racers = (1..=3).map(|branch| {
        let mut session = bank.resume(founder.token());
        tokio::spawn(async move {
            let mut batch = Batch::new();
            for _ in 0..10 {
                batch.pay(Payment::transfer("a", "x", 1).and(Payment::transfer("b", "y", 1)));
            }
            session.visit(BranchId(branch)).run(&mut batch).await.unwrap();
            let accounts = session.accounts().await.unwrap();
            assert_eq!(accounts.get("x"), accounts.get("y"));
            session.token()
        })
    });
    let mut token = founder.token();
    for racer in racers.collect::<Vec<_>>() {
        token = token.merge(&racer.await.unwrap()).unwrap();
    }
    let accounts = bank.resume(token).accounts().await.unwrap();
    assert_eq!(["a", "b", "x", "y"].map(|it| accounts[it]), [0, 0, 20, 20].map(Money::from));
    bank.stop().await.unwrap();
}
