//! Which branch may spend which part of a balance, so that no account is overdrawn.
//!
//! | part | what it does |
//! | --- | --- |
//! | [`reservations`] | queues the requests that are short of rights |
//! | [`escrow`] | asks the peers for what those lack |
//! | [`grants`] | gives rights to a peer, and counts those that it gives |
//! | [`recovery`] | finds the rights that were lost with a disk |

pub(super) mod escrow;
pub(super) mod grants;
pub(super) mod recovery;
pub(super) mod reservations;
