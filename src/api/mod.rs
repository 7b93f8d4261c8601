//! The library's face: a bank, its sessions and their errors.

#[cfg(feature = "full")]
mod backup;
mod bank;
#[cfg(feature = "full")]
mod builder;
mod payment;
mod session;
mod token;

pub use bank::{Bank, Connector};
#[cfg(feature = "full")]
pub use builder::BankBuilder;
pub use payment::{Payment, Resolution};
pub use session::Session;
pub use token::Token;

use crate::bank::{Failure, Money, ProblemKind, Refusal};

/// The account that holds the opening balance. Every other account opens at 0 when it is first used.
pub const SHARED_ACCOUNT: &str = "shared";

/// What can go wrong. After any error but [`Error::OutcomeUnknown`], the operation changed nothing
/// in the bank.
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
    #[error("{message}")]
    #[non_exhaustive]
    Behind {
        /// The details, for a person to read.
        message: String,
    },
    /// The money is there, but the branch could not get the rights to it in time.
    #[error("{message}")]
    #[non_exhaustive]
    OutOfReach {
        /// The details, for a person to read.
        message: String,
    },
    /// The branch was down or overloaded until the time-out.
    #[error("{message}")]
    #[non_exhaustive]
    Unavailable {
        /// The details, for a person to read.
        message: String,
    },
    /// A write may or may not have been applied. Sending it again could apply it twice.
    #[error("{message}")]
    #[non_exhaustive]
    OutcomeUnknown {
        /// The details, for a person to read.
        message: String,
        /// Whether [`Session::settle`] and [`Session::resolve`] can still find out. If not, the
        /// branch has lost its record of the write, and only the balance can tell.
        can_settle: bool,
        /// The write is *applied, but not yet safe*: fewer branches have stored it than it needs
        /// copies, so it could still be lost with a disk. Settling goes on waiting for them.
        applied: bool,
    },
    /// The operation was not sent, because an earlier write waits for [`Session::settle`] or
    /// [`Session::resolve`].
    #[error("the outcome of an earlier write is unknown, so nothing was sent: settle it first")]
    #[non_exhaustive]
    Unsettled,
    /// The session names a write that no branch has any more. Only a new session can go on.
    #[error("{message}")]
    #[non_exhaustive]
    SessionLost {
        /// The details, for a person to read.
        message: String,
    },
    /// An argument, a token or a file is not valid.
    #[error("{message}")]
    #[non_exhaustive]
    Invalid {
        /// The details, for a person to read.
        message: String,
    },
    /// The certificate is private, and does not allow the operation.
    #[error("{message}")]
    #[non_exhaustive]
    Denied {
        /// The details, for a person to read.
        message: String,
    },
    /// A backup was written, but a branch could not be reached, so it may lack that branch's latest
    /// writes.
    #[error("{message}")]
    #[non_exhaustive]
    PartialBackup {
        /// The details, for a person to read.
        message: String,
    },
    /// A branch in this process could not start, or stopped by itself.
    #[error("{message}")]
    #[non_exhaustive]
    Branch {
        /// The details, for a person to read.
        message: String,
    },
}

impl Error {
    fn invalid(cause: impl std::fmt::Display) -> Self {
        Self::Invalid { message: cause.to_string() }
    }

    fn from_failure(failure: Failure, can_settle: bool) -> Self {
        let message = failure.text;
        match failure.kind {
            _ if failure.unknown => {
                Self::OutcomeUnknown { message, can_settle, applied: failure.applied }
            }
            Some(ProblemKind::Behind) => Self::Behind { message },
            Some(ProblemKind::OutOfReach) => Self::OutOfReach { message },
            Some(ProblemKind::Lost) => Self::SessionLost { message },
            Some(ProblemKind::Denied) => Self::Denied { message },
            Some(ProblemKind::Invalid) => Self::Invalid { message },
            Some(ProblemKind::Overloaded | ProblemKind::Forgotten | ProblemKind::NotYetSafe)
            | None => Self::Unavailable { message },
        }
    }
}
