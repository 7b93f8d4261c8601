//! Every timer of a branch, and every span of time that its protocol uses.
//!
//! A timer keeps only the earliest time that it was set for. When it fires, its part does what is
//! due and sets it again for the rest. [`Branch::fire`](super::Branch::fire) says which part that is.

use std::time::Duration;

use crate::bank::Time;

/// Timers that are due together fire in this order.
#[derive(Clone, Copy)]
pub(super) enum Timer {
    /// The delay of some writes is over, or the pause after a push.
    Propagate,
    /// It is time to ask the next peer for missing writes.
    Gossip,
    /// The causes of an urgent write have not come by themselves.
    Causes,
    /// The peers are to be asked for rights again.
    Rights,
    /// The peers are to be asked about payment ids again.
    Ids,
    /// A waiting request has run out of time.
    Deadline,
    /// A write that a session is owed is overdue.
    Inquiry,
    /// A page is overdue, or nobody has asked for the next.
    Download,
    /// A peer has left something unanswered.
    Reminder,
    /// The rights to the next accounts can be recovered.
    Recovery,
    /// Accounts have had their rest, or the next ones can be evened out.
    Level,
    /// A branch that is leaving can take its next step.
    Handover,
}

impl Timer {
    pub const ALL: [Self; 12] = [
        Self::Propagate,
        Self::Gossip,
        Self::Causes,
        Self::Rights,
        Self::Ids,
        Self::Deadline,
        Self::Inquiry,
        Self::Download,
        Self::Reminder,
        Self::Recovery,
        Self::Level,
        Self::Handover,
    ];
}

pub(super) struct Timers([Time; Timer::ALL.len()]);

impl Timers {
    /// At a start all are due, so that each part sets its own.
    pub fn new(now: Time) -> Self {
        Self([now; _])
    }

    /// Makes sure that the timer fires no later than this.
    pub fn set(&mut self, timer: Timer, at: Time) {
        self.0[timer as usize] = self.0[timer as usize].min(at);
    }

    /// Stops the timer if it is due, and says whether it was.
    pub fn take_due(&mut self, timer: Timer, now: Time) -> bool {
        let is_due = self.0[timer as usize] <= now;
        if is_due {
            self.0[timer as usize] = Time::NEVER;
        }
        is_due
    }

    pub fn next(&self) -> Time {
        self.0.into_iter().fold(Time::NEVER, Time::min)
    }
}

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

// Propagate.

/// After pushing n writes a branch pauses for n² milliseconds, up to this many, so that a quiet
/// branch is quick and a busy one sends few, large messages.
pub(super) const PUSH_PAUSE_MS: u64 = 10;
/// A push costs a call per peer, so the pause also grows with each two peers, up to this.
pub(super) const LONGEST_PUSH_PAUSE: Duration = ms(200);
/// The most that a write ripens late, so that a customer who allows for the delay still gets it.
pub(super) const LONGEST_ROUNDING: Duration = ms(500);

// Gossip.

pub(super) const GOSSIP_PERIOD: Duration = ms(1_000);
/// While a question is open, the peer is asked whether it was lost no more often than this.
pub(super) const NUDGE_PAUSE: Duration = ms(50);
/// How long the next message of a stream of writes may take.
pub(super) const STREAM_PAUSE: Duration = ms(5_000);

// Causes.

/// How long the causes of an urgent write have to come by themselves, and then after each pull.
pub(super) const CAUSES_PAUSE: Duration = ms(20);
pub(super) const CAUSES_REPEAT: Duration = ms(250);

// Rights.

/// The pause before asking peers again who had nothing to give. It doubles up to the second.
pub(super) const FIRST_WANT_PAUSE: Duration = ms(2);
pub(super) const LAST_WANT_PAUSE: Duration = ms(320);
/// Each of these is added to two round trips. A want that has no answer is sent again; a
/// reservation waits for its next try.
pub(super) const UNANSWERED: Duration = ms(200);
pub(super) const BETWEEN_TRIES: Duration = ms(2_000);

// Ids.

/// Each of these is added to two round trips. A question about ids is asked again; a request gives
/// up on its id, by when a peer that is down counts as silent.
pub(super) const POLL_PAUSE: Duration = ms(50);
pub(super) const LONGEST_POLL: Duration = ms(2_000);
/// Beyond the delay, how old a promise gets before its claimer is asked about it.
pub(super) const PROMISE_AGE: Duration = ms(1_000);

// Deadline.

/// No request waits for longer than the propagation delay plus this.
pub(super) const LONGEST_WAIT: Duration = ms(30_000);
/// Beyond the delay, how long a write or a grant may take before something seems wrong.
pub(super) const GRACE: Duration = ms(1_000);

// Inquiry.

/// How long the origin has to answer a pull before all peers are asked.
pub(super) const PULL_PAUSE: Duration = ms(50);
/// Beyond two round trips, how long the peers have to say whether they have a write.
pub(super) const INQUIRY: Duration = ms(250);
/// For how long a missing write is timed.
pub(super) const TIMED_FOR: Duration = ms(30_000);

// Download.

/// The pause between repeats doubles up to this, or to the time that the page takes on a slow link.
pub(super) const LAST_PAGE_REPEAT: Duration = ms(2_000);
/// How long a download may stand still, at the least, before another peer's offer is taken.
pub(super) const DOWNLOAD_STALL: Duration = ms(2_000);
/// Both sides give up a download that has not moved for this long.
pub(super) const DOWNLOAD_PATIENCE: Duration = ms(120_000);

// Reminder.

/// How long a peer has to answer before what it owes is asked for again. While it is silent, the
/// pause doubles up to the second.
pub(super) const FIRST_REMINDER: Duration = ms(400);
pub(super) const LAST_REMINDER: Duration = ms(2_000);
/// Beyond two round trips, how long a peer may owe an answer before it counts as silent.
pub(super) const OUT_OF_REACH: Duration = ms(1_000);
/// A longer round trip is taken for an accident, such as a process that was paused.
pub(super) const LONGEST_ROUND_TRIP: Duration = ms(10_000);

// Recovery.

/// The pause between two steps, in which the branch serves requests.
pub(super) const STEP_PAUSE: Duration = ms(1);

// Level.

/// Beyond twice the delay, how long an account rests before its rights are spread.
pub(super) const REST: Duration = ms(1_000);
/// What happens within this span rests together.
pub(super) const LEVEL_PERIOD: Duration = ms(250);

// Handover.

pub(super) const HANDOVER_PERIOD: Duration = ms(100);
/// How long a dismissed branch still takes the writes of customers who had just chosen it.
pub(super) const DRAIN: Duration = ms(2_000);
/// How long it then stays at least, so that a write whose reply was lost can be settled.
pub(super) const LAST_RETRIES: Duration = ms(3_000);

// No timer waits for these. They are looked at when a message comes.

/// How long a peer's address has to answer, before a newcomer from elsewhere is let in.
pub(super) const PROBATION: Duration = ms(2_000);
/// How long a replacement that some peer may have accepted waits for the others to find it.
pub(super) const TAKEOVER: Duration = ms(10_000);
/// How long a branch that has just started waits for its own peers, before it believes another.
pub(super) const BENEFIT_OF_DOUBT: Duration = ms(1_000);
/// How long a trouble is told to an operator after it was last seen.
pub(super) const TROUBLE_LASTS: Duration = ms(10_000);
