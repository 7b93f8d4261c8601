//! Counting the branches that have stored a write of this one.
//!
//! With one copy, a dead disk takes with it the writes that no peer had yet. With K copies, the
//! reply waits until K − 1 peers have acknowledged the write. A peer does that only when it has
//! applied and stored it, and so all of its causes too.

use std::collections::BTreeMap;

use crate::bank::BranchId;
use crate::bank::branch::replica::Replica;
use crate::bank::message::Ack;

/// Per peer that counts as a copy, how many of this branch's writes it has stored.
#[derive(Default)]
pub(in crate::bank::branch) struct Copies(BTreeMap<BranchId, u64>);

impl Copies {
    /// Returns whether that is news. If this branch has a disk, a peer counts as a copy only if it
    /// has one too. One that is leaving must hand over only what it had until then.
    pub fn on_ack(&mut self, peer: BranchId, ack: Ack, replica: &Replica) -> bool {
        let stored = self.0.entry(peer).or_default();
        let counts = ack.has_disk || !replica.settings().durable;
        let is_news = ack.writes > *stored && counts && replica.roster().is_member(peer);
        if is_news {
            *stored = ack.writes;
        }
        is_news
    }

    /// A peer has started again, and must say anew what it has.
    pub fn forget(&mut self, peer: BranchId) {
        self.0.remove(&peer);
    }

    /// How many branches have stored the write with this sequence.
    pub fn count(&self, write: u64) -> usize {
        1 + self.0.values().filter(|stored| **stored >= write).count()
    }

    /// The peers that are not known to have stored it.
    pub fn lacking(&self, write: u64, replica: &Replica) -> Vec<BranchId> {
        let mut peers = replica.peers().to_vec();
        peers.retain(|peer| self.0.get(peer).is_none_or(|stored| *stored < write));
        peers
    }
}
