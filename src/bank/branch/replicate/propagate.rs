//! Pushing this branch's writes to its peers.
//!
//! A write becomes *ripe* when the delay has passed, or at once if its reply waits for
//! [copies](super::copies). Its origin then pushes it to each peer, which acknowledges it.
//!
//! A write that is not acknowledged may be lost, or only queued on a slow link, where a repeat would
//! make things worse. So the origin first asks the peer what it has. The question queues behind the
//! writes, and the origin repeats only what the answer still lacks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{LONGEST_PUSH_PAUSE, LONGEST_ROUNDING, PUSH_PAUSE_MS, Timer};
use crate::bank::message::{DownloadKind, Message, Reason, fill_message};
use crate::bank::{BranchId, Time};
use crate::causal::{VersionVector, WriteId};

/// How many full messages may be unacknowledged, counted in writes, and at most how many bytes.
const WINDOW: u64 = 64;
const WINDOW_BYTES: usize = 2 << 20;

pub(in crate::bank::branch) struct Propagation {
    ripe: VersionVector,
    /// The writes that ripen at each coming moment, earliest first.
    ripening: VecDeque<(Time, VersionVector)>,
    /// This origin's last write whose delay has begun, its last that was offered to the peers, and
    /// its last that a reply has waited for.
    scheduled: u64,
    pushed: u64,
    urgent: u64,
    push_at: Time,
    pushes: BTreeMap<BranchId, Push>,
}

/// How far this origin's own writes have got to one peer.
#[derive(Default)]
struct Push {
    /// Unknown after a start. Nothing is pushed until the peer has said, so that a branch restored
    /// from an old copy finds out before it spreads a second past.
    acknowledged: Option<u64>,
    /// What the peer has said that it has, of every origin. Only operators are told of it.
    known: VersionVector,
    sent: u64,
    /// The last write and the size of each message that is not acknowledged.
    in_flight: VecDeque<(u64, usize)>,
    /// What was acknowledged at the last reminder, if more had been sent.
    stalled_at: Option<u64>,
    /// Questions with a later number than the first were asked after the second had been sent.
    check: Option<(u64, u64)>,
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
            urgent: 0,
            push_at: replica.now(),
            pushes: replica.peers().iter().map(|peer| (*peer, push())).collect(),
        };
        propagation.delay(&replica.applied().clone(), replica);
        propagation
    }

    pub fn forget(&mut self, peer: BranchId) {
        self.pushes.remove(&peer);
    }

    /// How many of this branch's own writes no peer has acknowledged.
    pub fn unshared(&self, replica: &Replica) -> u64 {
        let acknowledged = |peer| self.pushes.get(peer).and_then(|push| push.acknowledged);
        let most =
            replica.roster().peers().iter().map(|peer| acknowledged(peer).unwrap_or(0)).max();
        most.map_or(0, |most| replica.own_writes().saturating_sub(most))
    }

    pub fn note_known(&mut self, peer: BranchId, applied: &VersionVector) {
        self.pushes.entry(peer).or_default().known.merge(applied);
    }

    /// Per peer, how many writes it is not known to have. Peers tell only their frontier, so past
    /// lives that are behind it do not count. Nor do the peer's own writes.
    pub fn lag(&self, replica: &Replica) -> Vec<(BranchId, u64)> {
        let frontier = replica.frontier();
        let lag = |peer: BranchId| {
            let known = |origin| self.pushes.get(&peer).map_or(0, |push| push.known.get(origin));
            let own = replica.roster().life(peer);
            let others = frontier.iter().filter(|last| Some(last.origin) != own);
            others.map(|last| last.sequence.saturating_sub(known(last.origin))).sum()
        };
        replica.peers().iter().map(|peer| (*peer, lag(*peer))).collect()
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        let due = self.ripening.partition_point(|(at, _)| *at <= replica.now());
        self.ripening.drain(..due).for_each(|(_, writes)| self.ripe.merge(&writes));
        if let Some((at, _)) = self.ripening.front() {
            replica.set_timer(Timer::Propagate, *at);
        }
        self.push_to_all(replica);
    }

    // The delay.

    /// The writes that a peer gets without pulling.
    pub fn ripe(&self) -> &VersionVector {
        &self.ripe
    }

    /// Starts the delay of the writes that this branch has just taken.
    pub fn schedule_own_writes(&mut self, replica: &mut Replica) {
        let last = WriteId { origin: replica.origin(), sequence: replica.own_writes() };
        if std::mem::replace(&mut self.scheduled, last.sequence) == last.sequence {
            return;
        }
        self.ripens_later(replica).insert(last);
        if replica.settings().delay.is_zero() {
            let full = last.sequence - self.pushed >= replica.settings().sizes.batch as u64;
            replica.set_timer(Timer::Propagate, if full { replica.now() } else { self.push_at });
        }
    }

    /// Notes a peer's write that was just applied. Unless it is ripe, its delay starts anew.
    pub fn schedule_other(&mut self, write: WriteId, is_ripe: bool, replica: &mut Replica) {
        if is_ripe { &mut self.ripe } else { self.ripens_later(replica) }.insert(write);
    }

    /// Starts the delay of writes whose age is unknown.
    pub fn delay(&mut self, writes: &VersionVector, replica: &mut Replica) {
        if !writes.is_empty() {
            self.ripens_later(replica).merge(writes);
        }
    }

    /// A reply waits for copies, so all of this branch's writes skip the delay.
    pub fn hurry(&mut self, replica: &mut Replica) {
        self.urgent = replica.own_writes();
        self.ripe.insert(WriteId { origin: replica.origin(), sequence: self.urgent });
        self.end_pause(replica);
    }

    /// Pushes what is ripe without waiting for more, because a peer needs it.
    pub fn end_pause(&mut self, replica: &mut Replica) {
        if self.ripe.get(replica.origin()) > self.pushed {
            self.push_at = replica.now();
            replica.set_timer(Timer::Propagate, self.push_at);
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
            replica.set_timer(Timer::Propagate, at);
        }
        let last = self.ripening.len() - 1;
        &mut self.ripening[last].1
    }

    // Pushing.

    fn push_to_all(&mut self, replica: &mut Replica) {
        let ripe = self.ripe.get(replica.origin());
        let fresh = ripe - self.pushed;
        let is_full = fresh >= replica.settings().sizes.batch as u64;
        if is_full || fresh > 0 && self.push_at <= replica.now() {
            self.pushed = ripe;
            let peers = replica.peers();
            let pause = fresh.saturating_pow(2).min(PUSH_PAUSE_MS) * peers.len().div_ceil(2) as u64;
            self.push_at = replica.now() + Duration::from_millis(pause).min(LONGEST_PUSH_PAUSE);
            peers.iter().for_each(|peer| self.push(*peer, replica));
        } else if fresh > 0 {
            replica.set_timer(Timer::Propagate, self.push_at);
        }
    }

    /// Sends the peer what the window allows. If the log no longer has that, offers the state.
    fn push(&mut self, peer: BranchId, replica: &mut Replica) {
        let (origin, batch) = (replica.origin(), replica.settings().sizes.batch);
        let upto = |sequence| VersionVector::from_iter([WriteId { origin, sequence }]);
        let push = self.pushes.entry(peer).or_default();
        let Some(acknowledged) = push.acknowledged.filter(|last| *last < self.pushed) else {
            return;
        };
        replica.expect_answer(peer);
        let last = self.pushed.min(acknowledged + WINDOW * batch as u64);
        let mut in_flight: usize = push.in_flight.iter().map(|(_, bytes)| bytes).sum();
        while push.sent < last && in_flight < WINDOW_BYTES {
            let kept = replica.state().log.kept.between(&upto(push.sent), &upto(last), batch);
            let Some(mut writes) = kept else {
                if push.in_flight.is_empty() {
                    replica.send(peer, Message::Offer(DownloadKind::State));
                }
                return;
            };
            let bytes = fill_message(&mut writes);
            let is_urgent = push.sent < self.urgent;
            push.sent += writes.len() as u64;
            push.in_flight.push_back((push.sent, bytes));
            in_flight += bytes;
            let (reason, more) = (Reason::Push { is_urgent }, push.sent < self.pushed);
            replica.send_to_address(peer, Message::Writes { writes, reason, more });
        }
    }

    /// A peer has applied this many of this branch's writes.
    pub fn on_acknowledged(&mut self, peer: BranchId, theirs: u64, replica: &mut Replica) {
        let push = self.pushes.entry(peer).or_default();
        push.acknowledged = push.acknowledged.max(Some(theirs));
        push.sent = push.sent.max(theirs);
        let arrived = push.in_flight.partition_point(|(last, _)| *last <= theirs);
        push.in_flight.drain(..arrived);
        self.push(peer, replica);
    }

    /// In answer to question `round`, a peer has said how many of this branch's writes have arrived,
    /// early or not. Those that were sent before the question and have not, are lost.
    pub fn on_arrived(&mut self, peer: BranchId, round: u64, arrived: u64) {
        let push = self.pushes.entry(peer).or_default();
        let check = push.check.take_if(|(serial, _)| *serial < round);
        if check.is_some_and(|(_, sent)| arrived < sent) {
            push.sent = arrived;
            push.in_flight.retain(|(last, _)| *last <= arrived);
        }
    }

    /// Says whether the peer lacks writes, and whether to ask it where it stands: that is unknown,
    /// or pushing to it has stalled.
    pub fn remind(&mut self, peer: BranchId, replica: &Replica) -> (bool, bool) {
        let push = self.pushes.entry(peer).or_default();
        let is_lagging = push.acknowledged.is_none_or(|last| last < self.pushed);
        let is_stalled = is_lagging && push.acknowledged == push.stalled_at;
        push.stalled_at = push.acknowledged.filter(|_| is_lagging);
        if is_stalled {
            push.check.get_or_insert((replica.serial(), push.sent));
        }
        (is_lagging, is_stalled)
    }
}
