//! What can go wrong, where, and why.

use std::error::Error as StdError;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::bank::{BranchId, Done, Failure, Money, ProblemKind, Refusal};

/// What can go wrong. After any error but [`Error::OutcomeUnknown`], the operation that failed
/// changed nothing in the bank.
///
/// The message tells the whole story, so there is no need to print the source after it. The
/// [`source`](StdError::source) is for programs. It is the innermost cause: an [`std::io::Error`]
/// where a file, a directory or a port could not be used, and the last try's fault where a branch
/// did not serve. Neither it nor the [branch](Self::branch) counts when errors are compared.
///
/// ```
/// use std::error::Error;
/// use std::io;
///
/// let error = session_bank::Bank::connector().file("no such file").connect().unwrap_err();
/// let source = error.source().and_then(|source| source.downcast_ref::<io::Error>());
/// assert_eq!(source.map(io::Error::kind), Some(io::ErrorKind::NotFound));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The branch refused a write for good.
    #[non_exhaustive]
    Refused {
        /// Why.
        reason: Refusal,
        /// The balance of the account that the write was to take from, or to change.
        balance: Money,
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// The branch did not catch up with the session in time.
    #[non_exhaustive]
    Behind {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// The money is there, but the branch could not get the rights to it in time.
    #[non_exhaustive]
    OutOfReach {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// The branch was down or overloaded until the time-out.
    #[non_exhaustive]
    Unavailable {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// A write may or may not have been applied. Sending it again could apply it twice.
    #[non_exhaustive]
    OutcomeUnknown {
        /// Whether [`settle`](crate::Session::settle) and [`resolve`](crate::Session::resolve) can
        /// still find out. If not, the record of the write is lost, and only the account can tell.
        can_settle: bool,
        /// The write is *applied, but not yet safe*: fewer branches have stored it than it needs
        /// copies, so it could still be lost with a disk. Settling goes on waiting for them.
        applied: bool,
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// Nothing was done, because an earlier write waits for [`settle`](crate::Session::settle) or
    /// [`resolve`](crate::Session::resolve).
    #[non_exhaustive]
    Unsettled {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// The session names a write that no branch has any more. Only a new session can go on.
    #[non_exhaustive]
    SessionLost {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// An argument, a token or a file is not valid.
    #[non_exhaustive]
    Invalid {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// The certificate is private, and does not allow the operation.
    #[non_exhaustive]
    Denied {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// A backup was written, but a branch could not be reached, so it may lack that branch's latest
    /// writes.
    #[non_exhaustive]
    PartialBackup {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
    /// A branch in this process could not start, or stopped by itself.
    #[non_exhaustive]
    Branch {
        /// The details, for a person to read.
        message: String,
        #[doc(hidden)]
        context: Context,
    },
}

impl Error {
    /// The branch at which it went wrong, if there is one. Of several that were tried, the last.
    pub fn branch(&self) -> Option<BranchId> {
        self.parts().1.branch
    }

    fn parts(&self) -> (&str, &Context) {
        match self {
            Self::Refused { message, context, .. }
            | Self::Behind { message, context }
            | Self::OutOfReach { message, context }
            | Self::Unavailable { message, context }
            | Self::OutcomeUnknown { message, context, .. }
            | Self::Unsettled { message, context }
            | Self::SessionLost { message, context }
            | Self::Invalid { message, context }
            | Self::Denied { message, context }
            | Self::PartialBackup { message, context }
            | Self::Branch { message, context } => (message, context),
        }
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid { message: message.into(), context: Context::default() }
    }

    /// Says what the `error` says, and has its innermost cause as the source.
    pub(super) fn invalid_from(error: impl StdError + Send + Sync + 'static) -> Self {
        let message = error.to_string();
        let context =
            if error.source().is_some() { Context::of(error) } else { Context::default() };
        Self::Invalid { message, context }
    }

    /// For an operation that must wait for the write that is pending at this branch.
    pub(super) fn unsettled(branch: BranchId) -> Self {
        let message =
            "the outcome of an earlier write is unknown, so nothing was sent: settle it first";
        Self::Unsettled { message: message.into(), context: Context::at(branch) }
    }

    pub(super) fn refused(Done { branch, answer }: &Done, reason: Refusal) -> Self {
        let (balance, message) = (answer.balance, answer.explain(reason));
        Self::Refused { reason, balance, message, context: Context::at(*branch) }
    }

    pub(super) fn from_failure(failure: Failure, can_settle: bool) -> Self {
        let message = failure.text;
        let context = match failure.last_try {
            Some((branch, error)) => Context::of(error).with_branch(branch),
            None => Context::default(),
        };
        match failure.kind {
            _ if failure.unknown => {
                Self::OutcomeUnknown { can_settle, applied: failure.applied, message, context }
            }
            Some(ProblemKind::Behind) => Self::Behind { message, context },
            Some(ProblemKind::OutOfReach) => Self::OutOfReach { message, context },
            Some(ProblemKind::Lost) => Self::SessionLost { message, context },
            Some(ProblemKind::Denied) => Self::Denied { message, context },
            Some(ProblemKind::Invalid) => Self::Invalid { message, context },
            Some(ProblemKind::Overloaded | ProblemKind::Forgotten | ProblemKind::NotYetSafe)
            | Some(ProblemKind::Elsewhere)
            | None => Self::Unavailable { message, context },
        }
    }

    #[cfg(feature = "full")]
    pub(super) fn cannot_start(branch: BranchId, error: crate::grpc::StartError) -> Self {
        let message = format!("branch {branch}: {error}");
        Self::Branch { message, context: Context::of(error).with_branch(branch) }
    }

    #[cfg(feature = "full")]
    pub(super) fn stopped(branch: BranchId, reason: String) -> Self {
        Self::Branch { message: reason, context: Context::at(branch) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.parts().0)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let cause: &dyn StdError = self.parts().1.cause.as_deref()?;
        std::iter::successors(Some(cause), |cause| StdError::source(*cause)).last()
    }
}

/// Where and why an error arose. Users cannot name this type, and reach it only through
/// [`Error::branch`] and `source`.
#[derive(Clone, Debug, Default)]
pub struct Context {
    branch: Option<BranchId>,
    cause: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Context {
    pub(super) fn at(branch: BranchId) -> Self {
        Self::default().with_branch(branch)
    }

    pub(super) fn of(cause: impl StdError + Send + Sync + 'static) -> Self {
        Self { branch: None, cause: Some(Arc::new(cause)) }
    }

    fn with_branch(self, branch: BranchId) -> Self {
        Self { branch: Some(branch), ..self }
    }
}

// `Error` has always had these four traits, which a `dyn` cause would take from it. A cause is only
// ever read, so no panic can leave it half changed.
impl UnwindSafe for Context {}
impl RefUnwindSafe for Context {}
impl Eq for Context {}
impl PartialEq for Context {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
