//! What a customer makes of a call that does not reach the branch that it meant.

use serde_json::Value;
use session_bank::{Bank, BranchId, Guarantees, Payment};

use crate::support::Scratch;

/// Writes `swapped.json`, in which the first two branches have each other's address.
fn swap_addresses(scratch: &Scratch) {
    let mut file: Value = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    let first = file[0]["address"].take();
    file[0]["address"] = std::mem::replace(&mut file[1]["address"], first);
    scratch.write("swapped.json", &file.to_string());
}

#[test]
fn status_does_not_pass_one_branch_off_as_another() {
    let scratch = Scratch::with_bank(2, 0);
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 0"));
    swap_addresses(&scratch);
    scratch
        .run("launcher status swapped.json")
        .says(1, "foreign")
        .says(1, "its address belongs to branch 1")
        .says(1, "its address belongs to branch 2");
}

#[test]
fn a_statement_that_fails_is_called_a_statement() {
    let scratch = Scratch::with_bank(1, 0);
    scratch.customer("statement --timeout 0").says(3, "on its statement at branch 1");
    scratch.customer("accounts --timeout 0").says(3, "on its list of accounts at branch 1");
}

#[tokio::test]
async fn a_write_in_doubt_that_meets_the_wrong_branch_can_still_be_settled() {
    let scratch = Scratch::with_bank(2, 0);
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 0"));
    let bank = Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let token = session.visit(BranchId(1)).prepare(Payment::deposit("shared", 400)).await.unwrap();
    scratch.write("me", &token.to_string());

    swap_addresses(&scratch);
    scratch
        .run("customer swapped.json deposit 1 --session me --timeout 0 -q")
        .says(3, "its address belongs to branch 2");

    let settled = scratch.customer("query --session me").says(0, "settled the earlier deposit");
    assert_eq!(settled.balances(), [400]);
}
