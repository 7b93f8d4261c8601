//! Version vectors, causal delivery and session guarantees, for any payload.
//!
//! Replicas take writes on their own and tell each other later, so two replicas rarely hold the
//! same writes. Three ideas keep that bearable:
//!
//! 1. A write is named by its [`Origin`] and a sequence number. A replica applies each origin's
//!    writes in order, so any set that it can hold is one number per origin: a [`VersionVector`].
//! 2. A [`Log`] holds a write back until everything that its origin had applied before it has been
//!    applied here too. An effect is never seen before its cause.
//! 3. A [`Session`] remembers what one client wrote and what it read. A replica serves the client
//!    only if it has applied what the session's [`Guarantees`] require.
//!
//! ```
//! use session_bank::causal::{Access, Guarantees, Log, Origin, Session};
//!
//! let mut here = Log::new(Origin::new(1, 0));
//! let mut there = Log::new(Origin::new(2, 0));
//! let mut session = Session::new(Guarantees::ALL);
//!
//! let write = here.write("hello");
//! session.record(Access::Write, here.applied());
//! assert!(!session.is_served_by(there.applied(), Access::Read));
//!
//! assert_eq!(there.receive(write).len(), 1);
//! assert!(session.is_served_by(there.applied(), Access::Read));
//! ```
//!
//! # Caveats
//!
//! - Nothing here sends or stores anything. Messages may be reordered, repeated or lost, but it
//!   is the caller who must send a lost write again: see [`Log::missing`].
//! - Causal delivery leaves concurrent writes in any order. They must commute, or be decided by
//!   [`Write::rank`].
//! - A replica that loses its state must come back as a new [`Origin`], or it would give an old
//!   name to a new write. The same goes for a clone of a [`Log`], and for a stored one that is not
//!   the latest: store the log before a write leaves it.
//! - The serde forms of these types can be stored, and later versions read them. A stored log leaves
//!   out the writes that wait for their causes, as if the network had lost them.

mod early;
mod kept;
mod log;
mod session;
mod vector;
mod write;

pub(crate) use kept::Shared;
pub use log::Log;
pub use session::{Access, Guarantee, Guarantees, Session, UnknownGuarantee};
pub use vector::{Origin, VersionVector, WriteId};
pub use write::{Rank, Write};

#[cfg(test)]
mod tests;
