//! The retransmission timer of each peer. When it fires, all that is unanswered is sent again.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bank::{BranchId, Time};

/// How long a peer has to answer before what it owes is asked for again.
pub(super) const FIRST_REMINDER: Duration = Duration::from_millis(400);
/// The pause between reminders doubles up to this while a peer is silent.
const LAST_REMINDER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reminders(BTreeMap<BranchId, Timer>);

#[derive(Default)]
struct Timer {
    heard: Time,
    due: Option<Time>,
    /// Reminders since the peer was last heard.
    ignored: u32,
}

impl Reminders {
    pub fn heard_from(&mut self, peer: BranchId, now: Time) {
        let timer = self.timer(peer);
        (timer.heard, timer.ignored) = (now, 0);
    }

    pub fn last_heard(&self, peer: BranchId) -> Time {
        self.0.get(&peer).map_or(Time(0), |timer| timer.heard)
    }

    /// Starts the timer unless it is running, and says when it fires.
    pub fn schedule(&mut self, peer: BranchId, now: Time) -> Time {
        let timer = self.timer(peer);
        let pause = (FIRST_REMINDER * (1 << timer.ignored.min(8))).min(LAST_REMINDER);
        *timer.due.get_or_insert(now + pause)
    }

    /// Each running timer, and when it fires.
    pub fn scheduled(&self) -> Vec<(BranchId, Time)> {
        self.0.iter().filter_map(|(peer, timer)| Some((*peer, timer.due?))).collect()
    }

    pub fn cancel(&mut self, peer: BranchId) {
        self.timer(peer).due = None;
    }

    /// Doubles the next pause.
    pub fn back_off(&mut self, peer: BranchId) {
        self.timer(peer).ignored += 1;
    }

    pub fn forget(&mut self, peer: BranchId) {
        self.0.remove(&peer);
    }

    fn timer(&mut self, peer: BranchId) -> &mut Timer {
        self.0.entry(peer).or_default()
    }
}
