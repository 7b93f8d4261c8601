//! Notices a branch that runs from an old copy, by comparing its past with what a peer knows.
//!
//! Such a branch gives old ids to new writes, and forgets rights that it gave away. If it is this
//! one, it halts. If it is another, this one warns.

use std::collections::BTreeSet;

use crate::bank::branch::replica::Replica;
use crate::bank::state::{Contents, StartId};
use crate::bank::{BranchId, Money};
use crate::causal::{Origin, VersionVector, WriteId};

#[derive(Default)]
pub(in crate::bank::branch) struct Divergence {
    /// Origins of which a peer knows another past. Each is warned about once.
    warned_of: BTreeSet<Origin>,
}

impl Divergence {
    /// Compares a peer's last write of each origin, and its start id, with this branch's.
    pub fn compare_writes(
        &mut self,
        peer: BranchId,
        theirs: &VersionVector,
        start_ids: &[StartId],
        replica: &mut Replica,
    ) {
        let (applied, pasts) = (replica.applied(), &replica.state().pasts);
        // In a large bank, the look-ups below would be most of a quiet branch's work.
        if theirs == applied && pasts.start_ids().eq(start_ids.iter().copied()) {
            return;
        }
        for (last, &start) in theirs.iter().zip(start_ids) {
            if last.origin == replica.origin() {
                compare_own_write(peer, last, start, replica);
            } else if replica.applied().get(last.origin) == last.sequence
                && replica.state().pasts.last(last.origin) != start
            {
                self.warn_of_two_pasts(last.origin, replica);
            }
        }
    }

    /// Whether a peer's state and this one differ in the last write of an origin that both hold.
    pub fn has_other_past(&mut self, theirs: &Contents, replica: &mut Replica) -> bool {
        let differs = |last: &WriteId| {
            let sequence = last.sequence.min(replica.applied().get(last.origin));
            let shared = WriteId { sequence, ..*last };
            let start_ids = theirs.pasts.start_of(shared).zip(replica.state().start_of(shared));
            start_ids.is_some_and(|(theirs, ours)| theirs != ours)
        };
        let parted = theirs.applied.iter().find(differs);
        parted.inspect(|last| self.warn_of_two_pasts(last.origin, replica)).is_some()
    }

    pub fn warn_of_two_pasts(&mut self, origin: Origin, replica: &mut Replica) {
        if self.warned_of.insert(origin) {
            replica.warn(format!(
                "The branches know two different pasts of branch {}, which must have run from an old copy. \
                 They cannot agree until those on one side start again with empty data directories",
                origin.replica
            ));
        }
    }
}

/// `last` is the last of this branch's writes that the peer has.
pub(in crate::bank::branch) fn compare_own_write(
    peer: BranchId,
    last: WriteId,
    start: StartId,
    replica: &mut Replica,
) {
    let (known, made) = (last.sequence, replica.own_writes());
    if known > made {
        let evidence =
            format!("branch {peer} has {known} of this branch's writes, but it has only {made}");
        halt_as_old_copy(evidence, replica);
    } else if replica.state().start_of(last).is_some_and(|own| own != start) {
        let evidence = format!("branch {peer} has a different write {known} of this branch");
        halt_as_old_copy(evidence, replica);
    }
}

/// The same for rights: a peer cannot have received more than this branch remembers giving.
pub(in crate::bank::branch) fn compare_grants(
    peer: BranchId,
    received: Money,
    replica: &mut Replica,
) {
    if received > replica.state().rights.sum(peer).granted {
        let evidence =
            format!("branch {peer} holds rights that this branch does not remember giving");
        halt_as_old_copy(evidence, replica);
    }
}

/// A session names a write of this very life that is not here. Only the peers can tell why.
pub(in crate::bank::branch) fn warn_of_old_copy(replica: &mut Replica) {
    let text = "A session names a write of this branch that its data directory lacks, so the \
                directory may be an old copy. The session must wait until the peers have spoken";
    replica.report_trouble(replica.id(), text.into());
}

pub(super) fn halt_as_old_copy(evidence: String, replica: &mut Replica) {
    replica.halt(format!(
        "its data directory is an old copy: {evidence}. Move all files out of it. Then put the \
         latest ones back, or start with none, so that the branch catches up from its peers"
    ));
}
