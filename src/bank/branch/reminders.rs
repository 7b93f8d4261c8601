//! The retransmission timer of each peer. When it fires, all that is unanswered is sent again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::timers::{FIRST_REMINDER, LAST_REMINDER, LONGEST_ROUND_TRIP};
use crate::bank::{BranchId, Time};

#[derive(Default)]
pub(super) struct Reminders(BTreeMap<BranchId, Timer>);

#[derive(Default)]
struct Timer {
    round_trip: Duration,
    due: Option<Time>,
    /// Reminders since the peer was last heard.
    ignored: u32,
}

impl Reminders {
    pub fn heard_from(&mut self, peer: BranchId) {
        self.timer(peer).ignored = 0;
    }

    /// Notes how long the peer's last answer took.
    pub fn measure(&mut self, peer: BranchId, round_trip: Duration) {
        self.timer(peer).round_trip = round_trip.min(LONGEST_ROUND_TRIP);
    }

    pub fn longest_round_trip(&self) -> Duration {
        self.0.values().map(|timer| timer.round_trip).max().unwrap_or_default()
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
