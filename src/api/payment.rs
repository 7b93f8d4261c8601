//! A payment that is described before it is sent, and what became of one.

use crate::bank::{Money, Operation, Refusal};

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
        Self(Operation::Payment { legs: [self.0.legs(), other.0.legs()].concat() })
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
