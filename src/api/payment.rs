//! A payment that is described before it is sent, and what became of one.

use crate::bank::{Money, Operation, Refusal};

/// A movement of money, for [`Session::prepare`](super::Session::prepare) or a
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

    /// Adds up to 128 bytes of your own words, which the statements of its accounts show.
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
