//! The public API, as another crate sees it.

mod batches;
mod errors;
mod serving;
mod tokens;

use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, Money, SHARED_ACCOUNT, Token};

use crate::support::Scratch;

#[path = "../../examples/moving_customer.rs"]
#[allow(dead_code)]
mod moving_customer;

const HOUR: Duration = Duration::from_secs(3_600);

#[tokio::test]
async fn the_moving_customer_sees_what_a_stranger_does_not() {
    let mut printed = Vec::new();
    moving_customer::run(&mut printed).await.unwrap();
    let expected = "Deposit at branch 1: 400\nA stranger at branch 2 sees: 0\nThe depositor at branch 2 sees: 400\n\
                    Withdrawal at branch 3, from a saved token: 250\nA second withdrawal: not enough money: the balance is 250\n";
    assert_eq!(String::from_utf8(printed).unwrap(), expected);
}

#[tokio::test]
async fn each_kind_of_failure_has_its_error() {
    let bank = Bank::builder().branches(2).opening_balance(100).delay(HOUR).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    session.visit(BranchId(1)).deposit(SHARED_ACCOUNT, 1).await.unwrap();
    assert!(matches!(session.deposit(SHARED_ACCOUNT, -1).await, Err(Error::Invalid { .. })));
    assert!(matches!(
        session.deposit(SHARED_ACCOUNT, Money::MAX).await,
        Err(Error::Refused { .. })
    ));
    assert!(matches!(session.visit(BranchId(9)).balance("a").await, Err(Error::Invalid { .. })));
    session.set_timeout(Duration::ZERO);
    assert!(matches!(session.visit(BranchId(2)).balance("a").await, Err(Error::Behind { .. })));
    let mut stranger = bank.session(Guarantees::NONE);
    stranger.visit(BranchId(2)).set_timeout(Duration::ZERO);
    assert!(matches!(stranger.withdraw(SHARED_ACCOUNT, 100).await, Err(Error::OutOfReach { .. })));

    let other = Bank::builder().branches(2).start().await.unwrap();
    assert!(matches!(
        other.resume(session.token()).balance("a").await,
        Err(Error::SessionLost { .. })
    ));
    bank.stop().await.unwrap();
    assert!(matches!(session.balance("a").await, Err(Error::Unavailable { .. })));
    assert!(matches!("{}".parse::<Token>(), Err(Error::Invalid { .. })));
    assert!(matches!(Bank::builder().branches(0).start().await, Err(Error::Invalid { .. })));
    assert!(matches!(
        Bank::connector().branch(BranchId(1), "no port").connect(),
        Err(Error::Invalid { .. })
    ));
}

#[tokio::test]
async fn a_write_whose_future_is_dropped_is_applied_once() {
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    // At a branch that the session has been to, a write goes out with no probe before it.
    session.visit(BranchId(1)).deposit("a", 1).await.unwrap();
    tokio::select! {
        biased;
        _ = session.deposit("a", 10) => unreachable!("a call takes more than one poll"),
        () = std::future::ready(()) => {}
    }
    let mut resumed = bank.resume(session.token().to_string().parse().unwrap());
    assert_eq!(resumed.settle().await, Ok(Some(11.into())));
    assert!(matches!(session.deposit("a", 10).await, Err(Error::Unsettled { .. })));
    assert_eq!(session.settle().await, Ok(Some(11.into())));
    assert_eq!(session.balance("a").await, Ok(11.into()));
    assert_eq!(session.settle().await, Ok(None));
}

#[tokio::test]
async fn a_bank_goes_on_from_its_data_directory() {
    let scratch = Scratch::new();
    let builder =
        Bank::builder().opening_balance(90).delay(Duration::ZERO).data_dir(scratch.path("d"));
    let bank = builder.clone().start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    assert_eq!(session.transfer(SHARED_ACCOUNT, "rent", 90).await, Ok(Money::ZERO));
    session.set("rent", "due", "monthly").await.unwrap();
    assert!(
        matches!(builder.clone().start().await, Err(Error::Branch { message, .. }) if message.contains("in use"))
    );
    bank.stop().await.unwrap();

    let bank = builder.start().await.unwrap();
    let mut session = bank.resume(session.token());
    assert_eq!(session.visit(BranchId(3)).get("rent", "due").await, Ok(Some("monthly".into())));
    assert_eq!(session.withdraw("rent", 90).await, Ok(Money::ZERO));
    bank.stop().await.unwrap();
}

#[tokio::test]
async fn a_start_that_fails_leaves_every_directory_free() {
    let scratch = Scratch::new();
    let builder = Bank::builder().data_dir(scratch.path("d"));
    builder.clone().start().await.unwrap().stop().await.unwrap();
    scratch.write("d/branch-3/branch.sqlite", "This is no database, as its first bytes show.");
    let refused = builder.clone().start().await.unwrap_err();
    assert!(refused.to_string().contains("damaged"), "{refused}");
    std::fs::remove_dir_all(scratch.path("d/branch-3")).unwrap();
    builder.start().await.unwrap().stop().await.unwrap();
}

#[tokio::test]
async fn clones_of_a_bank_share_its_branches_until_one_stops_them_or_all_are_gone() {
    let scratch = Scratch::new();
    let builder = Bank::builder().branches(1).data_dir(scratch.path("d"));
    let bank = builder.clone().start().await.unwrap();
    let deposit = |bank: Bank| async move { bank.session(Guarantees::ALL).deposit("a", 1).await };
    for task in [bank.clone(), bank.clone()].map(|clone| tokio::spawn(deposit(clone))) {
        task.await.unwrap().unwrap();
    }
    let last = bank.clone();
    drop(bank);
    assert_eq!(deposit(last.clone()).await, Ok(3.into()));

    // Whichever `stop` returns, the directory is free.
    let first = last.clone().stop();
    let (first, bank) = tokio::join!(biased; first, async {
        last.stop().await.unwrap();
        builder.start().await.unwrap()
    });
    first.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    assert_eq!(session.balance("a").await, Ok(3.into()));
    drop(bank);
    let gone = session.set_timeout(Duration::ZERO).deposit("a", 1).await;
    assert!(gone.is_err(), "{gone:?}");
}
