//! Keeps out the branches of another bank that is set up just like this one.
//!
//! If the bank's file has an id, the driver refuses the call of another bank. For the others, a
//! true successor starts blank, and can have recovered only on the inventories of all its peers. So a
//! stranger is foreign if
//!
//! - it has another *cluster id*. The lowest branch draws one when it has recovered, and a branch that
//!   has none takes that of the first peer whom it accepts;
//! - or both have recovered, and yet they have never met;
//! - or it has writes of a life that this bank never had.
//!
//! Each then takes the other for foreign, and neither applies anything of the other's. The one that
//! stops is the one that no peer has confirmed since it started.
//!
//! Without the cluster id, one empty branch could join two banks, and carry the writes of one into
//! the other.

use std::collections::BTreeSet;

use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::BENEFIT_OF_DOUBT;
use crate::bank::message::{Envelope, Message, Standing};
use crate::bank::{BranchId, Record, Time, encode};
use crate::causal::Origin;

/// How many of the lives that wrote a greeting names.
const WRITERS_IN_HELLO: usize = 32;

pub(super) enum Kinship {
    Plausible,
    /// It has the writes of an unknown life of a third branch, and only that branch can judge it.
    /// A bank with an id has no such doubt.
    Doubtful,
    Foreign,
}

pub(super) struct Foreigners {
    started: Time,
    /// The peers in whose place a foreigner has been heard.
    heard: BTreeSet<BranchId>,
}

/// Whether the sender can be of this bank. `has_newcomer` says if a new life of a branch is calling.
pub(super) fn kinship(
    envelope: &Envelope,
    has_newcomer: impl Fn(BranchId) -> bool,
    replica: &Replica,
) -> Kinship {
    let state = replica.state();
    if state.cluster_id.zip(envelope.cluster_id).is_some_and(|(ours, theirs)| ours != theirs) {
        return Kinship::Foreign;
    }
    if state.roster.is_live(envelope.from) {
        return Kinship::Plausible;
    }
    let both_recovered = state.is_recovered() && envelope.standing != Standing::Recovering;
    if both_recovered || matches!(envelope.message, Message::Foreign) {
        return Kinship::Foreign;
    }
    if !state.is_recovered() {
        return Kinship::Plausible;
    }
    let is_unknown = |life: &&Origin| {
        replica.applied().get(**life) == 0
            && !state.roster.is_live(**life)
            && !state.roster.replaced().contains(life)
    };
    let writers = envelope.hello().into_iter().flat_map(|hello| &hello.writers);
    let unknown: Vec<_> = writers.filter(is_unknown).map(|life| BranchId::from(*life)).collect();
    if unknown.contains(&replica.id()) {
        Kinship::Foreign
    } else if replica.config().id.is_some() || unknown.into_iter().all(has_newcomer) {
        Kinship::Plausible
    } else {
        Kinship::Doubtful
    }
}

/// The lives of other branches whose writes this one has. A cluster id makes the list needless.
pub(super) fn writers(replica: &Replica) -> Vec<Origin> {
    let origins = replica.applied().iter().map(|write| write.origin);
    let others = origins.filter(|origin| BranchId::from(*origin) != replica.id());
    others.take(if replica.state().cluster_id.is_some() { 0 } else { WRITERS_IN_HELLO }).collect()
}

/// Gives the bank its cluster id, if that is due. The same past gives the same id.
pub(in crate::bank::branch) fn draw_cluster_id(replica: &mut Replica) {
    let state = replica.state();
    if state.cluster_id.is_none()
        && state.is_recovered()
        && state.roster.peers().first().is_none_or(|peer| replica.id() < *peer)
    {
        let checksum = crc32fast::hash(&encode(state.roster.witnesses()));
        replica.commit(Record::ClusterId(replica.origin().life ^ u64::from(checksum) << 32));
    }
}

impl Foreigners {
    pub fn new(now: Time) -> Self {
        Self { started: now, heard: BTreeSet::new() }
    }

    /// A message has come from the process that this branch takes for its peer.
    pub fn on_member(&mut self, envelope: &Envelope, replica: &mut Replica) {
        self.heard.remove(&envelope.from.into());
        if let (None, Some(id)) = (replica.state().cluster_id, envelope.cluster_id) {
            replica.commit(Record::ClusterId(id));
        }
        if envelope.standing != Standing::Recovering {
            replica.confirm();
        }
    }

    pub fn on_foreigner(&mut self, envelope: &Envelope, replica: &mut Replica) {
        let peer = BranchId::from(envelope.from);
        // A refusal comes from the peer's address. Any other message could be a stray's.
        let is_refusal = matches!(envelope.message, Message::Foreign);
        if !is_refusal {
            replica.send(peer, Message::Foreign);
        }
        // When a bank begins anew, the last words of its dead processes may still be on their way.
        // So a branch that is recovering counts only refusals, which answer its own messages.
        if is_refusal || replica.state().is_recovered() {
            self.heard.insert(peer);
        }
        let is_outvoted = replica.peers().iter().all(|peer| self.heard.contains(peer))
            || is_refusal
                && envelope.standing == Standing::Confirmed
                && replica.now() - self.started >= BENEFIT_OF_DOUBT;
        if is_outvoted && replica.standing() != Standing::Confirmed {
            halt_as_foreign(peer, replica);
        } else {
            let text = format!(
                "Branch({peer}) has a past that this bank does not know, and is refused: it is \
                 another bank's, or runs on the wrong data directory"
            );
            replica.report_trouble(peer, text);
        }
    }
}

fn halt_as_foreign(peer: BranchId, replica: &mut Replica) {
    replica.halt(format!(
        "its data directory belongs to another bank than that of branch {peer}, or to a past which \
         that bank has left behind. Nothing of it was passed on. Give the branch its own directory \
         or an empty one, and check the addresses in its file"
    ));
}
