//! Batches, and going on with one that was cut short.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use session_bank::{
    Bank, Batch, BranchId, Error, Guarantee, Guarantees, Money, Payment, Refusal, Resolution,
};

use super::HOUR;

fn balances(batch: &Batch) -> Vec<i128> {
    batch.answers().iter().map(|answer| answer.balance.units()).collect()
}

/// Drops the future unless it ends within so many polls.
async fn within<T>(mut polls: u32, future: impl Future<Output = T> + Send) -> Option<T> {
    let mut future = pin!(future);
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Pending if polls > 1 => {
            polls -= 1;
            Poll::Pending
        }
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(output) => Poll::Ready(Some(output)),
    })
    .await
}

#[tokio::test]
async fn a_batch_is_served_in_order_and_goes_on_after_a_refusal() {
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let mut batch = Batch::new();
    assert_eq!(session.run(&mut batch).await, Ok(()));
    batch.pay(Payment::deposit("a", 9)).pay(Payment::withdraw("a", 10));
    batch.pay(Payment::transfer("a", "b", 4)).set("b", "k", "v").get("b", "k").balance("a");
    session.run(&mut batch).await.unwrap();
    assert_eq!(balances(&batch), [9, 9, 5, 4, 4, 5]);
    let refusals: Vec<_> = batch.answers().iter().map(|answer| answer.refusal).collect();
    assert_eq!(refusals, [None, Some(Refusal::InsufficientFunds), None, None, None, None]);
    assert_eq!(batch.answers()[4].value.as_deref(), Some("v"));

    // What has been answered is not sent again, and one bad operation keeps back all the others.
    session.run(batch.pay(Payment::deposit("a", 1))).await.unwrap();
    batch.pay(Payment::deposit("a", 100)).pay(Payment::transfer("a", "a", 1));
    let error = session.run(&mut batch).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "operation 9 of the batch: a transfer needs two different accounts"
    );
    assert_eq!(session.balance("a").await, Ok(6.into()));
}

#[tokio::test]
async fn a_batch_that_fails_halfway_keeps_its_answers_and_goes_on_from_there() {
    let bank = Bank::builder().branches(2).delay(HOUR).start().await.unwrap();
    let mut session = bank.session(Guarantees::NONE.with(Guarantee::MonotonicWrites));
    session.visit(BranchId(2)).deposit("a", 1).await.unwrap();
    // Branch 1 may serve this session a read, but no write.
    let mut batch = Batch::new();
    batch.balance("a").pay(Payment::deposit("a", 2));
    session.visit(BranchId(1)).set_timeout(Duration::ZERO);
    assert!(matches!(session.run(&mut batch).await, Err(Error::Behind { .. })));
    assert_eq!(balances(&batch), [0]);
    session.visit(BranchId(2)).set_timeout(HOUR).run(&mut batch).await.unwrap();
    assert_eq!(balances(&batch), [0, 3]);
}

#[tokio::test]
async fn a_long_batch_that_is_dropped_again_and_again_pays_each_once() {
    const PAYMENTS: i64 = 2_100;
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let mut batch: Batch = (0..PAYMENTS).map(|_| Payment::deposit("a", 1)).collect();
    let mut cuts = Vec::new();
    while within(cuts.len() as u32 + 1, session.run(&mut batch))
        .await
        .transpose()
        .unwrap()
        .is_none()
    {
        cuts.push(batch.answers().len());
        // The batch goes on with any session that holds its unsettled writes.
        session = bank.resume(session.token());
    }
    assert!(cuts.contains(&0) && cuts.last() > Some(&0), "it was cut at {cuts:?}");
    assert_eq!(batch.answers().len(), PAYMENTS as usize);
    assert_eq!(session.balance("a").await, Ok(PAYMENTS.into()));
}

#[tokio::test]
async fn a_batch_in_doubt_is_never_sent_anew() {
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    // At a branch that the session has been to, a write goes out with no probe before it.
    session.visit(BranchId(1)).balance("a").await.unwrap();
    let mut batch: Batch = [1, 2].map(|money| Payment::deposit("a", money)).into_iter().collect();
    assert_eq!(within(1, session.run(&mut batch)).await, None);

    let mut another: Batch = [Payment::deposit("a", 4)].into_iter().collect();
    assert!(matches!(session.run(&mut another).await, Err(Error::Unsettled { .. })));
    let is_stuck = |ran| matches!(ran, Err(Error::OutcomeUnknown { can_settle: false, .. }));
    assert!(is_stuck(bank.session(Guarantees::ALL).run(&mut batch).await));

    let paid = match session.resolve().await.unwrap()[..] {
        [Resolution::Applied, Resolution::Applied] => Money::from(3),
        [Resolution::NotApplied(_), Resolution::NotApplied(_)] => Money::ZERO,
        ref other => panic!("{other:?}"),
    };
    assert!(is_stuck(session.run(&mut batch).await));
    assert_eq!(session.balance("a").await, Ok(paid));
}
