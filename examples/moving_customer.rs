//! A customer who moves between branches and keeps the session.
//!
//! Run it with `cargo run --example moving_customer`.

use std::error::Error;
use std::io::Write;
use std::time::Duration;

use session_bank::{Bank, BranchId, Guarantees, OnBehind, SHARED_ACCOUNT, Token};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    run(&mut std::io::stdout()).await
}

/// Plays the story, and tells it to `out`.
pub async fn run(out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    // The branches tell each other of writes only after an hour, so each is stale until a session
    // makes it fetch what that session is owed.
    let hour = Duration::from_secs(3_600);
    let bank = Bank::builder().branches(3).delay(hour).on_behind(OnBehind::Pull).start().await?;

    let mut phone = bank.session(Guarantees::ALL);
    let balance = phone.visit(BranchId(1)).deposit(SHARED_ACCOUNT, 400).await?;
    writeln!(out, "Deposit at branch 1: {balance}")?;

    // A new session is owed nothing, so branch 2 answers from what it has.
    let balance = bank.session(Guarantees::ALL).visit(BranchId(2)).balance(SHARED_ACCOUNT).await?;
    writeln!(out, "A stranger at branch 2 sees: {balance}")?;

    // Read your writes: the depositor's session names the deposit.
    let balance = phone.visit(BranchId(2)).balance(SHARED_ACCOUNT).await?;
    writeln!(out, "The depositor at branch 2 sees: {balance}")?;

    // The token is text, so the session can go on in another process.
    let saved = phone.token().to_string();
    let mut laptop = bank.resume(saved.parse::<Token>()?);

    // Monotonic writes: the withdrawal comes after the deposit, even at a third branch.
    let balance = laptop.visit(BranchId(3)).withdraw(SHARED_ACCOUNT, 150).await?;
    writeln!(out, "Withdrawal at branch 3, from a saved token: {balance}")?;

    if let Err(refusal) = laptop.withdraw(SHARED_ACCOUNT, 300).await {
        writeln!(out, "A second withdrawal: {refusal}")?;
    }
    Ok(bank.stop().await?)
}
