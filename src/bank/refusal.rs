//! Why a write is refused, and what a lookup can find.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a write is refused for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// The balance is smaller than the amount.
    #[error("not enough money")]
    InsufficientFunds,
    /// The balance would pass [`Money::MAX`](crate::Money::MAX).
    #[error("the balance would overflow")]
    Overflow,
    /// The bank holds as many accounts or details as it can.
    #[error("the bank has no room for another account or detail")]
    Full,
    /// The write was [resolved](crate::Session::resolve) before the branch had decided it.
    #[error("the write was cancelled")]
    Cancelled,
}

/// What became of the payment with some id. See [`Session::lookup`](crate::Session::lookup).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fate {
    /// It was applied, once.
    Applied,
    /// It was refused, and will be whenever it is sent again.
    Refused(Refusal),
    /// A branch has begun to decide it, and may have done so.
    Pending,
    /// No branch has begun to decide it, or the bank has forgotten it.
    Unknown,
}

impl Fate {
    /// Its name in logs, in results and on the wire.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Applied => "applied",
            Self::Refused(_) => "refused",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
        }
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => write!(f, "refused ({refusal})"),
            _ => f.write_str(self.name()),
        }
    }
}
