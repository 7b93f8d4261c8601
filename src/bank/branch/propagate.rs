//! Getting every write to every branch.
//!
//! A write becomes *ripe* when the delay has passed. Its origin then pushes it to each peer, and
//! pushes again if it is not acknowledged. Anti-entropy repairs the rest: once a second a branch
//! asks one peer, in turn, for the ripe writes that it lacks, whoever made them. Only a pull gets
//! writes that are not ripe. A peer that is behind the trimmed log gets the state instead.

use std::collections::VecDeque;
use std::time::Duration;

use super::Branch;
use crate::bank::message::{Cargo, Errand, Message, Status};
use crate::bank::state::{Change, Snapshot};
use crate::bank::{BranchId, Event, Hop, Record, SHARED, Time, encode};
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

pub(super) struct Schedule {
    ripe: VersionVector,
    /// The writes that ripen at each coming moment, earliest first.
    ripening: VecDeque<(Time, VersionVector)>,
    /// This origin's last write that has been offered to the peers.
    pushed: u64,
    push_at: Time,
    gossip_at: Time,
    gossiped_with: BranchId,
}

impl Schedule {
    pub fn new(id: BranchId, now: Time) -> Self {
        Self {
            ripe: VersionVector::default(),
            ripening: VecDeque::new(),
            pushed: 0,
            push_at: now,
            gossip_at: now + GOSSIP_PERIOD,
            gossiped_with: id,
        }
    }
}

/// How far this origin's own writes have got to one peer.
#[derive(Default)]
pub(super) struct Push {
    /// Unknown after a start. Nothing is pushed until the peer has said, so that a branch restored
    /// from an old backup finds out before it spreads a second past.
    acknowledged: Option<u64>,
    sent: u64,
    /// What was acknowledged at the last reminder, if more had been sent.
    stalled_at: Option<u64>,
    /// The peer has been asked where it stands, and pushing goes on from its answer.
    rewind: bool,
}

impl Push {
    pub fn new(founding: bool) -> Self {
        Self { acknowledged: founding.then_some(0), ..Self::default() }
    }

    pub fn lag(&self, own: u64) -> u64 {
        own.saturating_sub(self.acknowledged.unwrap_or(0))
    }
}

impl Branch {
    /// Starts the delay of a write that this branch has just taken.
    pub(super) fn schedule_push(&mut self, write: WriteId) {
        self.ripens_later().insert(write);
        if self.settings.delay.is_zero() {
            let full = write.sequence - self.schedule.pushed >= self.settings.sizes.batch as u64;
            self.wake_at(if full { self.now } else { self.schedule.push_at });
        }
    }

    /// Starts the delay of writes whose age is unknown.
    pub(super) fn delay(&mut self, writes: &VersionVector) {
        if !writes.is_empty() {
            self.ripens_later().merge(writes);
        }
    }

    /// The set that ripens one delay from now. Moments are rounded up to a thousandth of the delay,
    /// which bounds the queue.
    fn ripens_later(&mut self) -> &mut VersionVector {
        let delay = self.settings.delay;
        if delay.is_zero() {
            return &mut self.schedule.ripe;
        }
        let at = self.now + delay;
        if self.schedule.ripening.back().is_none_or(|(last, _)| *last < at) {
            let at = at + (delay / 1_000).min(LONGEST_ROUNDING);
            self.schedule.ripening.push_back((at, VersionVector::default()));
            self.wake_at(at);
        }
        let last = self.schedule.ripening.len() - 1;
        &mut self.schedule.ripening[last].1
    }

    /// Pushes this origin's writes that have ripened.
    pub(super) fn propagate(&mut self) {
        while let Some(&(at, _)) = self.schedule.ripening.front()
            && self.is_due(at)
            && let Some((_, writes)) = self.schedule.ripening.pop_front()
        {
            self.schedule.ripe.merge(&writes);
        }
        let ripe = self.schedule.ripe.get(self.origin());
        let fresh = ripe - self.schedule.pushed;
        if fresh >= self.settings.sizes.batch as u64
            || fresh > 0 && self.is_due(self.schedule.push_at)
        {
            self.schedule.pushed = ripe;
            let pause = fresh.saturating_pow(2).min(PAUSE_MS) * self.peers.len().div_ceil(2) as u64;
            self.schedule.push_at = self.now + Duration::from_millis(pause).min(LONGEST_PAUSE);
            self.each_peer(|branch, peer| {
                branch.push(peer);
            });
        }
    }

    /// Sends the peer what the window allows. Returns false if the log no longer has what it needs.
    fn push(&mut self, peer: BranchId) -> bool {
        let (origin, batch) = (self.origin(), self.settings.sizes.batch);
        let upto = |sequence| VersionVector::from_iter([WriteId { origin, sequence }]);
        let offered = self.schedule.pushed;
        let Some(acknowledged) = self.peer(peer).push.acknowledged.filter(|last| *last < offered)
        else {
            return true;
        };
        self.expect_answer(peer);
        let last = offered.min(acknowledged + WINDOW * batch as u64);
        while self.peer(peer).push.sent < last {
            let sent = self.peer(peer).push.sent;
            let Some(writes) = self.state.log.between(&upto(sent), &upto(last), batch) else {
                return false;
            };
            self.peer(peer).push.sent += writes.len() as u64;
            self.send(peer, Message::Writes { writes, errand: Errand::Push });
        }
        true
    }

    /// Asks a peer where it stands if that is unknown, or if pushing to it has stalled.
    pub(super) fn remind_writes(&mut self, peer: BranchId) -> bool {
        let offered = self.schedule.pushed;
        let push = &mut self.peer(peer).push;
        let lagging = push.acknowledged.is_none_or(|last| last < offered);
        let stalled = lagging && push.acknowledged == push.stalled_at;
        push.stalled_at = push.acknowledged.filter(|_| lagging);
        if stalled {
            push.rewind = true;
            self.ask(peer, false);
        }
        lagging
    }

    /// Anti-entropy.
    pub(super) fn gossip(&mut self) {
        if !self.is_due(self.schedule.gossip_at) {
            return;
        }
        let later = self.peers.keys().find(|peer| **peer > self.schedule.gossiped_with);
        if let Some(&peer) = later.or(self.peers.keys().next()) {
            self.schedule.gossiped_with = peer;
            self.schedule.gossip_at = self.now + GOSSIP_PERIOD;
            self.wake_at(self.schedule.gossip_at);
            self.ask(peer, false);
        }
    }

    pub(super) fn ask(&mut self, peer: BranchId, pull: bool) {
        let round = self.next_serial();
        self.send(peer, Message::Ask { status: self.summary(peer), round, pull });
    }

    fn tell(&mut self, peer: BranchId, round: Option<u64>) {
        self.send(peer, Message::Tell { status: self.summary(peer), round });
    }

    fn summary(&self, peer: BranchId) -> Status {
        Status {
            applied: self.applied().clone(),
            marks: self.state.pasts.marks().collect(),
            received: self.state.rights.sum(peer).received,
        }
    }

    pub(super) fn on_ask(&mut self, peer: BranchId, status: &Status, round: u64, pull: bool) {
        if !self.on_status(peer, status, false) {
            return;
        }
        let offered = if pull { self.applied() } else { &self.schedule.ripe };
        let batch = self.settings.sizes.batch;
        match self.state.log.between(&status.applied, offered, batch) {
            None => self.send_state(peer),
            Some(writes) if writes.is_empty() => {}
            Some(writes) => {
                let errand = Errand::Fetch { pull, more: writes.len() == batch };
                self.send(peer, Message::Writes { writes, errand });
            }
        }
        self.tell(peer, Some(round));
    }

    pub(super) fn on_tell(&mut self, peer: BranchId, status: &Status, round: Option<u64>) {
        if self.on_status(peer, status, round.is_some())
            && let Some(round) = round
        {
            self.hear_of_writes(peer, round, &status.applied);
        }
    }

    /// Learns how far a peer has got. Returns false if that shows this branch to be an old backup.
    fn on_status(&mut self, peer: BranchId, status: &Status, was_asked: bool) -> bool {
        if !self.compare_pasts(peer, &status.applied, &status.marks)
            || !self.compare_grants(peer, status.received)
        {
            return false;
        }
        let theirs = status.applied.get(self.origin());
        let push = &mut self.peer(peer).push;
        push.acknowledged = Some(theirs);
        push.sent = if was_asked && std::mem::take(&mut push.rewind) {
            theirs
        } else {
            push.sent.max(theirs)
        };
        if !self.push(peer) {
            self.send_state(peer);
        }
        true
    }

    fn send_state(&mut self, peer: BranchId) {
        if !self.peer(peer).parcels.is_sending(Cargo::State) {
            self.note(|| format!("Send the state to Branch({peer}), which is behind the log"));
            self.send_parcel(peer, Cargo::State, encode(&self.state.snapshot()));
        }
    }

    pub(super) fn on_writes(&mut self, via: Hop, writes: Vec<Write<Change>>, errand: Errand) {
        let before = self.applied().count();
        let ripe = !matches!(errand, Errand::Fetch { pull: true, .. });
        for write in writes {
            let (id, number) = (write.id, write.number);
            if id.origin == self.origin() {
                continue;
            }
            let was_waiting = self.state.log.is_waiting(id);
            if let Some(write) = self.state.log.admit(write) {
                self.deliver(write, Some(via), ripe);
                self.deliver_waiting(ripe);
            } else if !was_waiting && self.state.log.is_waiting(id) {
                self.emit(|branch| Event::HeldBack {
                    origin: branch.origin(),
                    write: id,
                    number,
                    via,
                });
            }
        }
        match errand {
            Errand::Push => self.tell(via.from, None),
            Errand::Fetch { pull, more: true } if self.applied().count() > before => {
                self.ask(via.from, pull)
            }
            Errand::Fetch { .. } => {}
        }
    }

    pub(super) fn on_state(&mut self, via: Hop, theirs: Snapshot) {
        if !self.compare_pasts(via.from, &theirs.applied, &theirs.marks) {
            return;
        }
        if !self.applied().covers(&theirs.applied) {
            self.delay(&theirs.applied.beyond(self.applied()).collect());
            self.commit(Record::Merge(Box::new(theirs)));
            self.emit(|branch| Event::Merged {
                origin: branch.origin(),
                via,
                applied: branch.applied().clone(),
                set: branch.set(),
                balance: branch.state.ledger.balance(&SHARED),
            });
            self.deliver_waiting(false);
        }
        self.tell(via.from, None);
    }

    fn deliver_waiting(&mut self, ripe: bool) {
        while let Some(write) = self.state.log.release() {
            self.deliver(write, None, ripe);
        }
    }

    /// Applies a peer's write whose causes are all here.
    fn deliver(&mut self, write: Write<Change>, via: Option<Hop>, ripe: bool) {
        let (id, number) = (write.id, write.number);
        if write.payload.previous != self.state.pasts.last(id.origin) {
            return self.warn_of_two_pasts(id.origin);
        }
        let operation = self.settings.observed.then(|| write.payload.operation.clone());
        self.commit(Record::Write(write));
        if ripe { &mut self.schedule.ripe } else { self.ripens_later() }.insert(id);
        if let Some(operation) = operation {
            self.emit(|branch| Event::Applied {
                origin: branch.origin(),
                write: id,
                number,
                via,
                set: branch.set(),
                balance: branch.state.ledger.balance(operation.account()),
                operation,
            });
        }
    }
}
