//! Writes whose outcome is unknown, and sessions that become one.

use std::fs;
use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, Payment, Refusal, Resolution, Token};

use crate::support::Scratch;

const HOUR: Duration = Duration::from_secs(3_600);

#[tokio::test]
async fn a_prepared_payment_is_made_once_or_never_whatever_its_copies_do() {
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    assert!(matches!(session.send().await, Err(Error::Invalid { .. })));
    let sent = session.prepare(Payment::deposit("a", 1_000)).await.unwrap();
    assert_eq!(bank.session(Guarantees::ALL).balance("a").await, Ok(0.into()));
    assert!(matches!(session.deposit("a", 1).await, Err(Error::Unsettled { .. })));
    assert_eq!(session.send().await, Ok(1_000.into()));

    let unsent = session.prepare(Payment::transfer("a", "b", 700)).await.unwrap();
    assert_eq!(
        bank.resume(unsent).resolve().await,
        Ok(vec![Resolution::NotApplied(Refusal::Cancelled)])
    );
    let late = session.send().await.unwrap_err();
    assert_eq!(late.to_string(), "the write was cancelled: the balance is 1000");
    assert_eq!(session.resolve().await, Ok(vec![]));

    // The session has gone on since, and the first token still finds its outcome.
    assert_eq!(bank.resume(sent.clone()).resolve().await, Ok(vec![Resolution::Applied]));
    assert_eq!(bank.resume(sent).send().await, Ok(1_000.into()));
    bank.stop().await.unwrap();
}

#[tokio::test]
async fn a_merged_token_is_owed_what_either_was_and_keeps_one_unsettled_write() {
    let bank = Bank::builder().delay(HOUR).start().await.unwrap();
    let [mut phone, mut laptop] = [Guarantees::ALL, Guarantees::NONE].map(|it| bank.session(it));
    phone.visit(BranchId(1)).deposit("a", 1).await.unwrap();
    laptop.visit(BranchId(2)).deposit("a", 2).await.unwrap();
    let merged = laptop.token().merge(&phone.token()).unwrap();
    let text = merged.to_string();
    let json: serde_json::Value = serde_json::from_str(&text).unwrap();
    let heads = json["state"]["token"]["written"]["heads"].as_array().map(Vec::len);
    assert_eq!(heads, Some(2), "both heads keep their marks: {text}");
    for (branch, lacking) in [(1, "at branch 2"), (2, "at branch 1")] {
        let mut both = bank.resume(merged.clone());
        let read = both.visit(BranchId(branch)).set_timeout(Duration::ZERO).balance("a").await;
        assert!(read.unwrap_err().to_string().contains(&format!("1 write made {lacking}")));
    }

    let first = phone.prepare(Payment::deposit("a", 4)).await.unwrap();
    let mut heir = bank.resume(laptop.token().merge(&first).unwrap());
    assert_eq!(heir.resolve().await, Ok(vec![Resolution::NotApplied(Refusal::Cancelled)]));
    let second = laptop.prepare(Payment::deposit("a", 8)).await.unwrap();
    assert!(matches!(first.merge(&second), Err(Error::Unsettled { .. })));
    bank.stop().await.unwrap();
}

#[tokio::test]
async fn resolve_pays_nothing_and_the_session_reads_elsewhere_until_its_branch_is_back() {
    let scratch = Scratch::with_bank(2, 2_000);
    let start = |id| scratch.branch(id, &format!("--delay 0 --data-dir d{id}"));
    let [first, _second] = [1, 2].map(start);
    scratch.wait_for_agreement("");
    let bank = Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let payment = Payment::withdraw("shared", 700);
    let token: Token = session.visit(BranchId(1)).prepare(payment).await.unwrap();
    for name in ["me", "copy"] {
        scratch.write(name, &token.to_string());
    }

    drop(first);
    assert_eq!(session.visit(BranchId(2)).balance("shared").await, Ok(2_000.into()));
    let read = scratch.customer("query --session me").says(0, "stays unknown");
    assert_eq!(read.balances(), [2_000]);
    scratch.customer("query --dest 1 --session me --timeout 0").exits(3);
    scratch.customer("deposit 1 --dest 2 --session me --timeout 0").says(3, "nothing new was sent");
    scratch.customer("resolve --session me --timeout 0").says(3, "The outcome is unknown");

    let first = start(1);
    let resolved = scratch.customer("resolve --session me").json();
    assert_eq!(
        (&resolved[0]["money"], &resolved[0]["outcome"]),
        (&700.into(), &"cancelled".into())
    );
    assert_eq!(scratch.customer("resolve --session me").exits(0).out, "[]\n");
    drop(first);
    let _first = start(1);
    let late = scratch.customer("query --dest 1 --session copy").says(0, "was cancelled");
    assert_eq!(late.balances(), [2_000]);
    scratch.customer("resolve").says(2, "give --session");
    scratch.customer("resolve --session me --check").says(2, "do not go with this command");
    scratch.customer("merge copy --session me --dest 2").says(2, "drop --dest");
    scratch.customer("resolve --session misspelt").says(2, "there is no session");
}

#[test]
fn sessions_merge_in_the_shell_and_a_flag_makes_a_refusal_fail() {
    let scratch = Scratch::with_bank(2, 0);
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 1h --on-behind pull"));
    scratch.wait_for_agreement("");
    scratch.customer("withdraw 5").says(0, "fail");
    scratch.customer("withdraw 5 --fail-on-refusal").says(1, "not enough money");
    scratch.customer("deposit 1 --dest 1 --session phone --fail-on-refusal").exits(0);
    scratch.customer("deposit 2 --dest 2 --session laptop").exits(0);
    let phone = fs::read(scratch.path("phone")).unwrap();
    scratch.customer("merge phone --session laptop").exits(0);
    assert_eq!(scratch.customer("query --dest 2 --session laptop").balances(), [3]);
    assert_eq!(fs::read(scratch.path("phone")).unwrap(), phone);
}
