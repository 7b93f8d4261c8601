//! Which branch may spend which part of a balance, so that no account is overdrawn.
//!
//! | part | what it does |
//! | --- | --- |
//! | [`reservations`] | queues the requests that are short of rights |
//! | [`escrow`] | asks the peers for what those lack |
//! | [`grants`] | gives rights to a peer, and counts those that it gives |
//! | [`recovery`] | finds the rights that were lost with a disk |
//! | [`level`] | spreads the rights to accounts that are at rest |
//! | [`handover`] | gives all rights away, and leaves the bank |

pub(super) mod escrow;
pub(super) mod grants;
pub(super) mod handover;
pub(super) mod level;
pub(super) mod recovery;
pub(super) mod reservations;
