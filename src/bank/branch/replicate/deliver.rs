//! Causal delivery: a peer's write is applied when its causes are here, and is *early* until then.
//!
//! Its origin is told once it is applied, and so stored, whichever message brought the last cause.

use std::collections::{BTreeMap, BTreeSet};

use super::fetch::{Fetching, Scope};
use super::propagate::Propagation;
use crate::bank::branch::identity::divergence::Divergence;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{CAUSES_PAUSE, CAUSES_REPEAT, Timer};
use crate::bank::message::{Ack, Message, Reason};
use crate::bank::state::{Change, PRELOAD};
use crate::bank::{BranchId, Event, Hop, SHARED, Time};
use crate::causal::{Origin, VersionVector, Write, WriteId};

#[derive(Default)]
pub(in crate::bank::branch) struct Delivery {
    pub divergence: Divergence,
    /// The origins that are owed an acknowledgement.
    unacknowledged: BTreeSet<Origin>,
    /// Per peer, an early write that a reply there waits for, and when to pull its causes.
    urgent: BTreeMap<BranchId, (WriteId, Time)>,
}

impl Delivery {
    pub fn on_writes(
        &mut self,
        via: Hop,
        writes: &[Write<Change>],
        reason: Reason,
        propagation: &mut Propagation,
        replica: &mut Replica,
    ) {
        let (own, last) = (replica.origin(), writes.last().map(Write::id));
        let is_ripe = reason != Reason::Fetch { pull: true };
        // Whether writes have been applied since the early ones were last looked at.
        let mut has_applied = false;
        for (index, write) in writes.iter().enumerate().filter(|(_, it)| it.id.origin != own) {
            let mut is_ready = replica.is_ready(write);
            if !is_ready && std::mem::take(&mut has_applied) {
                self.apply_early(is_ripe, propagation, replica);
                is_ready = replica.is_ready(write);
            }
            let (id, number) = (write.id, write.number);
            let was_early = replica.state().log.is_early(id);
            if is_ready {
                if index % PRELOAD == 0 {
                    replica.state().preload(writes[index..].iter().map(|it| &it.payload.operation));
                }
                self.apply(write, Some(via), is_ripe, propagation, replica);
                self.unacknowledged.extend(was_early.then_some(id.origin));
                has_applied = true;
                continue;
            }
            replica.hold_early(write.clone());
            if !was_early && replica.state().log.is_early(id) {
                replica.emit(|_| Event::HeldBack { origin: own, write: id, number, via });
            }
        }
        if has_applied {
            self.apply_early(is_ripe, propagation, replica);
        }
        if let (Reason::Push { is_urgent }, Some(last)) = (reason, last) {
            self.unacknowledged.insert(last.origin);
            if is_urgent && !replica.applied().contains(last) {
                self.expect_causes(via.from, last, replica);
            }
        }
        self.acknowledge(replica);
    }

    /// A peer's state has been merged, and has brought the writes that are `gained`.
    pub fn on_merged(
        &mut self,
        via: Hop,
        gained: &VersionVector,
        propagation: &mut Propagation,
        replica: &mut Replica,
    ) {
        replica.assert("a merge brings all of the peer's writes", |it| it.applied().covers(gained));
        propagation.delay(gained, replica);
        replica.emit(|replica| Event::Merged {
            origin: replica.origin(),
            via,
            applied: replica.applied().clone(),
            set: replica.set(),
            balance: replica.state().ledger.balance(&SHARED),
        });
        self.unacknowledged.extend(gained.iter().map(|last| last.origin));
        self.apply_early(false, propagation, replica);
        self.acknowledge(replica);
    }

    /// Pulls the causes of urgent writes from the peer that sent them, which has them all.
    pub fn on_timeout(&mut self, fetching: &mut Fetching, replica: &mut Replica) {
        self.urgent.retain(|_, (write, _)| replica.state().log.is_early(*write));
        for (peer, (_, at)) in &mut self.urgent {
            if *at <= replica.now() {
                *at = replica.now() + CAUSES_REPEAT;
                fetching.ask(*peer, Scope::All, replica);
            }
            replica.set_timer(Timer::Causes, *at);
        }
    }

    fn expect_causes(&mut self, peer: BranchId, write: WriteId, replica: &mut Replica) {
        let fresh = replica.now() + CAUSES_PAUSE;
        let earlier =
            self.urgent.get(&peer).filter(|(write, _)| !replica.applied().contains(*write));
        let at = earlier.map_or(fresh, |(_, at)| fresh.min(*at));
        self.urgent.insert(peer, (write, at));
        replica.set_timer(Timer::Causes, at);
    }

    fn apply_early(&mut self, is_ripe: bool, propagation: &mut Propagation, replica: &mut Replica) {
        let mut last = None;
        while let Some(write) = replica.release_write(last) {
            last = Some(write.id);
            if write.id.sequence % PRELOAD as u64 == 0 {
                let next = WriteId { sequence: write.id.sequence + 1, ..write.id };
                let state = replica.state();
                state.preload(state.log.early_from(next).map(|it| &it.payload.operation));
            }
            self.unacknowledged.insert(write.id.origin);
            self.apply(&write, None, is_ripe, propagation, replica);
        }
    }

    /// Applies a peer's write whose causes are all here.
    fn apply(
        &mut self,
        write: &Write<Change>,
        via: Option<Hop>,
        is_ripe: bool,
        propagation: &mut Propagation,
        replica: &mut Replica,
    ) {
        let (id, number) = (write.id, write.number);
        replica.assert("only a life itself gives out its ids", |it| id.origin != it.origin());
        if write.payload.previous != replica.state().pasts.last(id.origin) {
            return self.divergence.warn_of_two_pasts(id.origin, replica);
        }
        replica.commit_write(write);
        propagation.schedule_other(id, is_ripe, replica);
        let operation = &write.payload.operation;
        replica.emit(|replica| Event::Applied {
            origin: replica.origin(),
            write: id,
            number,
            via,
            set: replica.set(),
            balance: replica.state().ledger.balance(operation.account()),
            operation: operation.clone(),
        });
    }

    fn acknowledge(&mut self, replica: &mut Replica) {
        for origin in std::mem::take(&mut self.unacknowledged) {
            let (state, has_disk) = (replica.state(), replica.settings().durable);
            if state.roster.is_live(origin) {
                let writes = replica.applied().get(origin);
                replica.send(origin.into(), Message::Ack(Ack { writes, has_disk }));
            }
        }
    }
}
