//! What a branch has seen of each peer since it started: whether it answers, and how soon.
//!
//! A peer that owes an answer is *reminded*: all that it has left unanswered is sent again. If that
//! goes on, it is *silent*. Only an answer ends that, and not a message of the peer's own, because a
//! link may fail one way.

use std::collections::BTreeMap;
use std::time::Duration;

use super::timers::{FIRST_REMINDER, LAST_REMINDER, LONGEST_ROUND_TRIP, OUT_OF_REACH};
use crate::bank::{BranchId, Time};

#[derive(Default)]
pub(super) struct Contacts(BTreeMap<BranchId, Contact>);

#[derive(Default)]
struct Contact {
    /// The newest version of the protocol that it speaks, once it has spoken.
    protocol: Option<u32>,
    reach: Reach,
    /// When the first question was sent that has had no answer since.
    asked: Option<Time>,
    round_trip: Duration,
    reminder: Option<Time>,
    /// Reminders since the peer was last heard.
    ignored: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Reach {
    /// It has not answered yet, and has not had much time to.
    #[default]
    Unknown,
    Answers,
    Silent,
}

impl Contacts {
    /// Returns whether this is the peer's first word.
    pub fn on_message(&mut self, peer: BranchId, protocol: u32) -> bool {
        let contact = self.contact(peer);
        contact.ignored = 0;
        contact.protocol.replace(protocol).is_none()
    }

    pub fn on_question(&mut self, peer: BranchId, now: Time) {
        self.contact(peer).asked.get_or_insert(now);
    }

    /// Returns whether the peer's reach has changed.
    pub fn on_answer(&mut self, peer: BranchId) -> bool {
        let contact = self.contact(peer);
        contact.asked = None;
        std::mem::replace(&mut contact.reach, Reach::Answers) != Reach::Answers
    }

    /// Looks at how long the peer has owed an answer. Returns whether its reach has changed.
    pub fn judge(&mut self, peer: BranchId, now: Time) -> bool {
        let patience = self.patience();
        self.unanswered_for(peer, now).is_some_and(|span| span >= patience)
            && std::mem::replace(&mut self.contact(peer).reach, Reach::Silent) != Reach::Silent
    }

    fn patience(&self) -> Duration {
        OUT_OF_REACH + 2 * self.longest_round_trip()
    }

    pub fn reach(&self, peer: BranchId) -> Reach {
        self.0.get(&peer).map_or(Reach::Unknown, |contact| contact.reach)
    }

    pub fn protocol(&self, peer: BranchId) -> Option<u32> {
        self.0.get(&peer)?.protocol
    }

    pub fn unanswered_for(&self, peer: BranchId, now: Time) -> Option<Duration> {
        Some(now - self.0.get(&peer)?.asked?)
    }

    /// Notes how long the peer's last answer took.
    pub fn measure(&mut self, peer: BranchId, round_trip: Duration) {
        self.contact(peer).round_trip = round_trip.min(LONGEST_ROUND_TRIP);
    }

    pub fn longest_round_trip(&self) -> Duration {
        self.0.values().map(|contact| contact.round_trip).max().unwrap_or_default()
    }

    /// Plans a reminder unless one is planned, and says when it is due.
    pub fn plan_reminder(&mut self, peer: BranchId, now: Time) -> Time {
        let (patience, contact) = (self.patience(), self.contact(peer));
        let pause = (FIRST_REMINDER * (1 << contact.ignored.min(8))).min(LAST_REMINDER);
        let falls_silent = contact.asked.filter(|_| contact.reach != Reach::Silent);
        let falls_silent = falls_silent.map_or(Time::NEVER, |asked| now.max(asked + patience));
        *contact.reminder.insert(contact.reminder.unwrap_or(now + pause).min(falls_silent))
    }

    /// Each planned reminder, and when it is due.
    pub fn reminders(&self) -> Vec<(BranchId, Time)> {
        self.0.iter().filter_map(|(peer, contact)| Some((*peer, contact.reminder?))).collect()
    }

    pub fn cancel_reminder(&mut self, peer: BranchId) {
        self.contact(peer).reminder = None;
    }

    /// Doubles the next pause.
    pub fn back_off(&mut self, peer: BranchId) {
        self.contact(peer).ignored += 1;
    }

    /// The peer has started again, or has left.
    pub fn forget(&mut self, peer: BranchId) {
        self.0.remove(&peer);
    }

    fn contact(&mut self, peer: BranchId) -> &mut Contact {
        self.0.entry(peer).or_default()
    }
}
