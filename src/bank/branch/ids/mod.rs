//! Deciding a payment's id at most once in the whole bank.
//!
//! Two branches that cannot reach each other could each take the same payment, and the second could
//! not be undone, since its money may be spent. So before a branch decides an id, it *claims* it, and
//! a majority of the bank must store the *promise* to give it to no other claim. Any two majorities
//! share a branch. That branch keeps its promise until it has the write that decided the id, or the
//! claimer says that the claim is over. Only the claimer knows, so an id whose claimer is dead is
//! *pending*. No other id waits for it, as a third of them would if each had a home branch.
//!
//! [`polls`] is the claimer's side, and [`voting`] that of its peers.
//!
//! A claim itself is not stored: it ends with its request or its process. And no promise is ever
//! handed on, because of who may [vote](may_vote):
//!
//! - A branch that starts empty, or joins, has every peer's writes once it has recovered. Each peer
//!   has then met it, has dropped the votes of its earlier life, and counts it in the bank's size.
//! - One that leaves first waits for its promises to end, and then for its peers to have its writes.

pub(super) mod polls;
pub(super) mod voting;

use std::time::Duration;

use super::replica::Replica;
use super::timers::POLL_PAUSE;
use crate::bank::roster::Stage;

fn may_vote(replica: &Replica) -> bool {
    replica.state().is_recovered() && replica.roster().own_stage() < Stage::Leaving
}

/// The time from a question about ids to its repeat.
fn pause(replica: &Replica) -> Duration {
    replica.beyond_round_trips(POLL_PAUSE)
}
