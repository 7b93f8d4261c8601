//! Whether a branch that started empty has caught up with its bank.
//!
//! Until it has, its balances are too small and its writes rank too low. So it takes deposits and
//! answers queries, which no missing write could make wrong, but it refuses nothing for good and
//! sets no detail. It has caught up once it has all that one peer had which had caught up itself,
//! or all that every peer had.

use std::collections::BTreeMap;

use crate::bank::BranchId;
use crate::bank::branch::replica::Replica;
use crate::bank::message::Summary;
use crate::causal::VersionVector;

#[derive(Default)]
pub(in crate::bank::branch) struct CatchUp {
    /// What each peer first said that it has, and whether it had caught up. Going by its latest
    /// word would let a busy peer stay ahead for ever.
    targets: BTreeMap<BranchId, (VersionVector, bool)>,
}

impl CatchUp {
    pub fn on_summary(&mut self, peer: BranchId, summary: &Summary, replica: &Replica) {
        let is_better = |(_, was_caught_up): &(_, bool)| summary.is_caught_up && !was_caught_up;
        if !replica.is_caught_up() && self.targets.get(&peer).is_none_or(is_better) {
            self.targets.insert(peer, (summary.applied.clone(), summary.is_caught_up));
        }
    }

    pub fn forget(&mut self, peer: BranchId) {
        self.targets.remove(&peer);
    }

    /// Returns whether the branch has just caught up.
    pub fn try_to_finish(&mut self, replica: &mut Replica) -> bool {
        if replica.is_caught_up() {
            return false;
        }
        let reached = || self.targets.values().filter(|(set, _)| replica.applied().covers(set));
        let is_done = reached().any(|(_, was_caught_up)| *was_caught_up)
            || reached().count() == replica.peers().len();
        if is_done {
            self.targets.clear();
            replica.set_caught_up();
        }
        is_done
    }
}
