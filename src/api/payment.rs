//! A payment that is described before it is sent, and what became of one.

use crate::bank::{Money, Operation, PaymentId, Refusal};

/// A movement of money, for [`Session::pay`](super::Session::pay), `prepare` or a
/// [`Batch`](super::Batch).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment(pub(super) Operation);

impl Payment {
    /// Pays money in.
    pub fn deposit(account: &str, money: impl Into<Money>) -> Self {
        Self(Operation::Deposit { account: account.into(), money: money.into(), reference: None })
    }

    /// Takes money out.
    pub fn withdraw(account: &str, money: impl Into<Money>) -> Self {
        Self(Operation::Withdraw { account: account.into(), money: money.into(), reference: None })
    }

    /// Moves money between two accounts in one write.
    pub fn transfer(from: &str, to: &str, money: impl Into<Money>) -> Self {
        Self(Operation::Transfer {
            account: from.into(),
            to: to.into(),
            money: money.into(),
            reference: None,
        })
    }

    /// Joins two payments into one, which is taken or refused whole. It may have up to 16 *legs*.
    /// They are netted for each account, so one may spend what another pays in.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let bank = Bank::builder().branches(1).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// session.deposit("buyer", 99).await?;
    /// let order = Payment::transfer("buyer", "seller", 95).and(Payment::transfer("buyer", "fees", 5));
    /// assert!(session.pay(order.clone()).await.is_err());
    /// assert_eq!(session.balance("seller").await?, 0.into());
    /// assert_eq!(session.pay(order.and(Payment::deposit("buyer", 1))).await?, 0.into());
    /// # bank.stop().await
    /// # }
    /// ```
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let id = self.0.payment_id().or(other.0.payment_id()).cloned();
        Self(Operation::Payment { legs: [self.0.legs(), other.0.legs()].concat().into(), id })
    }

    /// Gives the payment an id of up to 128 bytes. It then counts at most once in the whole bank,
    /// whichever sessions send it to whichever branches. A repeat gets the first outcome, even if
    /// that was a refusal, and another payment with the same id is [invalid](super::Error::Invalid).
    /// It needs a majority of the branches. Of payments that are [joined](Self::and), the first id stays.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let bank = Bank::builder().branches(3).start().await?;
    /// let webhook = Payment::deposit("ann", 100).with_id("evt_1");
    /// for branch in [1, 2] {
    ///     let mut session = bank.session(Guarantees::ALL);
    ///     assert_eq!(session.visit(BranchId(branch)).pay(webhook.clone()).await?, 100.into());
    /// }
    /// assert_eq!(bank.session(Guarantees::ALL).lookup("evt_1").await?, Fate::Applied);
    /// # bank.stop().await
    /// # }
    /// ```
    #[must_use]
    pub fn with_id(self, id: &str) -> Self {
        Self(self.0.with_id(PaymentId::new(id)))
    }

    /// Adds up to 128 bytes of your own words, which the statements of its accounts show. Of
    /// several legs, those get it that have none yet.
    #[must_use]
    pub fn with_reference(mut self, text: &str) -> Self {
        self.0.set_reference(text).expect("every payment can have a reference");
        self
    }
}

/// What became of a write, for good. See [`Session::resolve`](super::Session::resolve).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// It was applied once, and has the copies that it needs.
    Applied,
    /// It never will be applied: it had been refused, or is now [cancelled](Refusal::Cancelled).
    NotApplied(Refusal),
}
