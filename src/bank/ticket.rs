//! What makes a write safe to send again.

use serde::{Deserialize, Serialize};

use crate::causal::Origin;

/// Drawn at random, and wide enough that no two sessions draw the same.
pub(crate) type SessionId = u128;

/// The identity of a request's writes, by which a branch knows a retry.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub session: SessionId,
    /// The counter of the first operation. The others count on from it.
    pub counter: u64,
    pub stamp: Stamp,
}

/// A branch's life, and how many outcomes it had stored, before a write was first sent to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub origin: Origin,
    pub position: u64,
}
