//! The library's face: a bank, its sessions and their errors.

mod bank;
mod session;
mod token;

pub use bank::{Bank, BankBuilder, Connector};
pub use session::Session;
pub use token::Token;

use crate::bank::{Failure, Money, ProblemKind, Refusal};

/// The account that holds the opening balance. Every other account opens at 0 when it is first used.
pub const SHARED_ACCOUNT: &str = "shared";

/// What can go wrong. After any error but [`Error::OutcomeUnknown`], the operation changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The branch refused a write for good.
    #[error("{reason}: the balance is {balance}")]
    #[non_exhaustive]
    Refused {
        /// Why.
        reason: Refusal,
        /// The balance of the account that the write was to take from, or to change.
        balance: Money,
    },
    /// The branch did not catch up with the session in time.
    #[error("{0}")]
    Behind(String),
    /// The money is there, but the branch could not get the rights to it in time.
    #[error("{0}")]
    OutOfReach(String),
    /// The branch was down or overloaded until the time-out.
    #[error("{0}")]
    Unavailable(String),
    /// A write may or may not have been applied. See [`Session::settle`].
    #[error("{0}")]
    OutcomeUnknown(String),
    /// The operation was not sent, because an earlier write is still unsettled.
    #[error("an earlier write could not be settled, so this operation was not sent: {0}")]
    Unsettled(String),
    /// The session names a write that no branch has any more. Only a new session can go on.
    #[error("{0}")]
    SessionLost(String),
    /// An argument, a token or a file is not valid.
    #[error("{0}")]
    Invalid(String),
    /// A branch in this process could not start, or stopped by itself.
    #[error("{0}")]
    Branch(String),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let variant = match failure.kind {
            _ if failure.unknown => Self::OutcomeUnknown,
            Some(ProblemKind::Behind) => Self::Behind,
            Some(ProblemKind::OutOfReach) => Self::OutOfReach,
            Some(ProblemKind::Lost) => Self::SessionLost,
            Some(ProblemKind::Invalid) => Self::Invalid,
            Some(ProblemKind::Overloaded | ProblemKind::Forgotten) | None => Self::Unavailable,
        };
        variant(failure.text)
    }
}
