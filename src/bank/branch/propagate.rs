//! Getting every write to every branch.
//!
//! A write becomes *ripe* when the delay has passed. Its origin then pushes it to each peer, and
//! pushes again if it is not acknowledged. Anti-entropy repairs the rest: once a second a branch
//! asks one peer, in turn, for the ripe writes that it lacks, whoever made them. Only a pull gets
//! writes that are not ripe. A peer that is behind the trimmed log is offered the state instead.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::divergence::Divergence;
use super::replica::Replica;
use crate::bank::message::{Message, Reason, Summary, TransferKind};
use crate::bank::state::Change;
use crate::bank::{BranchId, Event, Hop, Record, SHARED, Time};
use crate::causal::{VersionVector, Write, WriteId};

const GOSSIP_PERIOD: Duration = Duration::from_secs(1);
/// After pushing n writes a branch pauses for n² milliseconds, up to this many, so that a quiet
/// branch is quick and a busy one sends few, large messages.
const PAUSE_MS: u64 = 10;
/// A push costs a call per peer, so the pause also grows with each two peers, up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// The most that a write ripens late, so that a customer who allows for the delay still gets it.
const LONGEST_ROUNDING: Duration = Duration::from_millis(500);
/// How many batches may be unacknowledged.
const WINDOW: u64 = 16;

pub(super) struct Propagation {
    ripe: VersionVector,
    /// The writes that ripen at each coming moment, earliest first.
    ripening: VecDeque<(Time, VersionVector)>,
    /// This origin's last write whose delay has begun, and its last that was offered to the peers.
    scheduled: u64,
    pushed: u64,
    push_at: Time,
    pushes: BTreeMap<BranchId, Push>,
    gossip_at: Time,
    gossiped_with: BranchId,
}

/// How far this origin's own writes have got to one peer.
#[derive(Default)]
struct Push {
    /// Unknown after a start. Nothing is pushed until the peer has said, so that a branch restored
    /// from an old backup finds out before it spreads a second past.
    acknowledged: Option<u64>,
    sent: u64,
    /// What was acknowledged at the last reminder, if more had been sent.
    stalled_at: Option<u64>,
    /// The peer has been asked where it stands, and pushing goes on from its answer.
    rewind: bool,
}

impl Propagation {
    /// In a bank that is `founding`, the peers are known to have nothing.
    pub fn new(founding: bool, replica: &mut Replica) -> Self {
        let push = || Push { acknowledged: founding.then_some(0), ..Push::default() };
        let mut propagation = Self {
            ripe: VersionVector::default(),
            ripening: VecDeque::new(),
            scheduled: replica.own_writes(),
            pushed: 0,
            push_at: replica.now(),
            pushes: replica.peers().iter().map(|peer| (*peer, push())).collect(),
            gossip_at: replica.now() + GOSSIP_PERIOD,
            gossiped_with: replica.id(),
        };
        propagation.delay(&replica.applied().clone(), replica);
        propagation
    }

    pub fn forget(&mut self, peer: BranchId) {
        self.pushes.insert(peer, Push::default());
    }

    /// Per peer, how many of this branch's own writes it has not acknowledged.
    pub fn lag(&self, replica: &Replica) -> Vec<(BranchId, u64)> {
        let lag = |push: &Push| replica.own_writes().saturating_sub(push.acknowledged.unwrap_or(0));
        self.pushes.iter().map(|(peer, push)| (*peer, lag(push))).collect()
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        self.ripen(replica);
        self.push_to_all(replica);
        self.gossip(replica);
    }

    // The delay.

    /// Starts the delay of the writes that this branch has just taken.
    pub fn schedule_own_writes(&mut self, replica: &mut Replica) {
        let last = WriteId { origin: replica.origin(), sequence: replica.own_writes() };
        if std::mem::replace(&mut self.scheduled, last.sequence) == last.sequence {
            return;
        }
        self.ripens_later(replica).insert(last);
        if replica.settings().delay.is_zero() {
            let full = last.sequence - self.pushed >= replica.settings().sizes.batch as u64;
            replica.wake_at(if full { replica.now() } else { self.push_at });
        }
    }

    /// Starts the delay of writes whose age is unknown.
    fn delay(&mut self, writes: &VersionVector, replica: &mut Replica) {
        if !writes.is_empty() {
            self.ripens_later(replica).merge(writes);
        }
    }

    /// The set that ripens one delay from now. Moments are rounded up to a thousandth of the delay,
    /// which bounds the queue.
    fn ripens_later(&mut self, replica: &mut Replica) -> &mut VersionVector {
        let delay = replica.settings().delay;
        if delay.is_zero() {
            return &mut self.ripe;
        }
        let at = replica.now() + delay;
        if self.ripening.back().is_none_or(|(last, _)| *last < at) {
            let at = at + (delay / 1_000).min(LONGEST_ROUNDING);
            self.ripening.push_back((at, VersionVector::default()));
            replica.wake_at(at);
        }
        let last = self.ripening.len() - 1;
        &mut self.ripening[last].1
    }

    fn ripen(&mut self, replica: &mut Replica) {
        while let Some(&(at, _)) = self.ripening.front()
            && replica.is_due(at)
            && let Some((_, writes)) = self.ripening.pop_front()
        {
            self.ripe.merge(&writes);
        }
    }

    // Pushing this branch's own writes.

    fn push_to_all(&mut self, replica: &mut Replica) {
        let ripe = self.ripe.get(replica.origin());
        let fresh = ripe - self.pushed;
        let is_full = fresh >= replica.settings().sizes.batch as u64;
        if is_full || fresh > 0 && replica.is_due(self.push_at) {
            self.pushed = ripe;
            let peers = replica.peers();
            let pause = fresh.saturating_pow(2).min(PAUSE_MS) * peers.len().div_ceil(2) as u64;
            self.push_at = replica.now() + Duration::from_millis(pause).min(LONGEST_PAUSE);
            for peer in peers.iter() {
                self.push(*peer, replica);
            }
        }
    }

    /// Sends the peer what the window allows. Returns false if the log no longer has what it needs.
    fn push(&mut self, peer: BranchId, replica: &mut Replica) -> bool {
        let (origin, batch) = (replica.origin(), replica.settings().sizes.batch);
        let upto = |sequence| VersionVector::from_iter([WriteId { origin, sequence }]);
        let push = self.pushes.entry(peer).or_default();
        let Some(acknowledged) = push.acknowledged.filter(|last| *last < self.pushed) else {
            return true;
        };
        replica.expect_answer(peer);
        let last = self.pushed.min(acknowledged + WINDOW * batch as u64);
        while push.sent < last {
            let log = &replica.state().log;
            let Some(writes) = log.between(&upto(push.sent), &upto(last), batch) else {
                return false;
            };
            push.sent += writes.len() as u64;
            replica.send(peer, Message::Writes { writes, reason: Reason::Push });
        }
        true
    }

    /// A peer has said how many of this branch's writes it has, perhaps because it `was_asked`.
    pub fn on_acknowledged(
        &mut self,
        peer: BranchId,
        theirs: u64,
        was_asked: bool,
        replica: &mut Replica,
    ) {
        let push = self.pushes.entry(peer).or_default();
        let rewind = was_asked && std::mem::take(&mut push.rewind);
        push.acknowledged = Some(theirs);
        push.sent = if rewind { theirs } else { push.sent.max(theirs) };
        if !self.push(peer, replica) {
            replica.send(peer, Message::Offer(TransferKind::State));
        }
    }

    /// Asks a peer where it stands if that is unknown, or if pushing to it has stalled.
    pub fn remind(&mut self, peer: BranchId, replica: &mut Replica) -> bool {
        let push = self.pushes.entry(peer).or_default();
        let lagging = push.acknowledged.is_none_or(|last| last < self.pushed);
        let stalled = lagging && push.acknowledged == push.stalled_at;
        push.stalled_at = push.acknowledged.filter(|_| lagging);
        if stalled {
            push.rewind = true;
            ask(peer, false, replica);
        }
        lagging
    }

    // Anti-entropy and pulls.

    fn gossip(&mut self, replica: &mut Replica) {
        if !replica.is_due(self.gossip_at) {
            return;
        }
        let peers = replica.peers();
        let later = peers.iter().find(|peer| **peer > self.gossiped_with);
        if let Some(&peer) = later.or(peers.first()) {
            self.gossiped_with = peer;
            self.gossip_at = replica.now() + GOSSIP_PERIOD;
            replica.wake_at(self.gossip_at);
            ask(peer, false, replica);
        }
    }

    /// Sends a peer the writes that are not among `theirs`, and then says what this branch has.
    pub fn on_ask(
        &self,
        peer: BranchId,
        theirs: &VersionVector,
        round: u64,
        pull: bool,
        replica: &mut Replica,
    ) {
        let offered = if pull { replica.applied() } else { &self.ripe };
        let batch = replica.settings().sizes.batch;
        match replica.state().log.between(theirs, offered, batch) {
            None => replica.send(peer, Message::Offer(TransferKind::State)),
            Some(writes) if writes.is_empty() => {}
            Some(writes) => {
                let reason = Reason::Fetch { pull, more: writes.len() == batch };
                replica.send(peer, Message::Writes { writes, reason });
            }
        }
        tell(peer, Some(round), replica);
    }

    // Receiving.

    /// Causal delivery: applies each write whose causes are here, and holds the others back.
    pub fn on_writes(
        &mut self,
        via: Hop,
        writes: Vec<Write<Change>>,
        reason: Reason,
        divergence: &mut Divergence,
        replica: &mut Replica,
    ) {
        let (own, before) = (replica.origin(), replica.applied().count());
        let ripe = !matches!(reason, Reason::Fetch { pull: true, .. });
        for write in writes.into_iter().filter(|write| write.id.origin != own) {
            let (id, number) = (write.id, write.number);
            let was_waiting = replica.state().log.is_waiting(id);
            if let Some(write) = replica.admit_write(write) {
                self.deliver(write, Some(via), ripe, divergence, replica);
                self.deliver_waiting(ripe, divergence, replica);
            } else if !was_waiting && replica.state().log.is_waiting(id) {
                replica.emit(|_| Event::HeldBack { origin: own, write: id, number, via });
            }
        }
        match reason {
            Reason::Push => tell(via.from, None, replica),
            Reason::Fetch { pull, more: true } if replica.applied().count() > before => {
                ask(via.from, pull, replica)
            }
            Reason::Fetch { .. } => {}
        }
    }

    /// A peer's state has been merged, and has brought the writes that are `gained`.
    pub fn on_merged(
        &mut self,
        via: Hop,
        gained: &VersionVector,
        divergence: &mut Divergence,
        replica: &mut Replica,
    ) {
        self.delay(gained, replica);
        replica.emit(|replica| Event::Merged {
            origin: replica.origin(),
            via,
            applied: replica.applied().clone(),
            set: replica.set(),
            balance: replica.state().ledger.balance(&SHARED),
        });
        self.deliver_waiting(false, divergence, replica);
        tell(via.from, None, replica);
    }

    fn deliver_waiting(&mut self, ripe: bool, divergence: &mut Divergence, replica: &mut Replica) {
        while let Some(write) = replica.release_write() {
            self.deliver(write, None, ripe, divergence, replica);
        }
    }

    /// Applies a peer's write whose causes are all here.
    fn deliver(
        &mut self,
        write: Write<Change>,
        via: Option<Hop>,
        ripe: bool,
        divergence: &mut Divergence,
        replica: &mut Replica,
    ) {
        let (id, number) = (write.id, write.number);
        if write.payload.previous != replica.state().pasts.last(id.origin) {
            return divergence.warn_of_two_pasts(id.origin, replica);
        }
        let operation = replica.settings().observed.then(|| write.payload.operation.clone());
        replica.commit(Record::Write(write));
        if ripe {
            self.ripe.insert(id);
        } else {
            self.ripens_later(replica).insert(id);
        }
        if let Some(operation) = operation {
            replica.emit(|replica| Event::Applied {
                origin: replica.origin(),
                write: id,
                number,
                via,
                set: replica.set(),
                balance: replica.state().ledger.balance(operation.account()),
                operation,
            });
        }
    }
}

/// Asks a peer for the writes that this branch lacks. A `pull` also gets those that are not ripe.
pub(super) fn ask(peer: BranchId, pull: bool, replica: &mut Replica) {
    let round = replica.next_serial();
    replica.send(peer, Message::Ask { summary: summary(peer, replica), round, pull });
}

fn tell(peer: BranchId, round: Option<u64>, replica: &mut Replica) {
    replica.send(peer, Message::Tell { summary: summary(peer, replica), round });
}

fn summary(peer: BranchId, replica: &Replica) -> Summary {
    Summary {
        applied: replica.applied().clone(),
        marks: replica.state().pasts.marks().collect(),
        received: replica.state().rights.sum(peer).received,
    }
}
