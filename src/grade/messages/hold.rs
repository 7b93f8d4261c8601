//! Holds each propagation back until a customer has asked another branch.
//!
//! A program that keeps its guarantees then turns the customer away, or makes it wait. One that
//! only sleeps and hopes gives a stale answer. A hold ends as soon as it stands in the way of a
//! program that waits, and before any deadline, so it looks like a slow network and loses nothing.

use std::time::Duration;

use super::traffic::{Call, Role, Traffic};
use crate::bank::Time;

/// A call that takes this much longer than twice the usual is taken to be waiting.
const WAITING: Duration = Duration::from_millis(700);
/// The same for what is known not to wait, and is only slow.
const STUCK: Duration = Duration::from_secs(10);
/// How long a propagation waits for the answer to the one before it, so that none overtakes.
const IN_ORDER: Duration = Duration::from_millis(200);

/// How fast a program goes when nothing is held back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// The longest time from one request to the next.
    pause: Duration,
    /// The longest time that a request took.
    answer: Duration,
    /// Whether each write had reached the other branches before it was answered.
    propagates_first: bool,
}

/// What a run with holds came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lateness {
    /// A customer asked a branch that had not yet been sent a write.
    Met,
    /// No write was answered before its propagation had arrived.
    ReplyWaits,
    /// The customers did not go on before it had arrived.
    CustomerWaits,
    /// No call was seen to pass a write on.
    NothingToHold,
}

impl Traffic {
    fn requests(&self) -> impl Iterator<Item = &Call> + Clone {
        self.calls.iter().filter(|call| matches!(call.role, Role::Request(_)))
    }

    /// Each propagation, with the event of its write.
    fn propagations(&self) -> impl Iterator<Item = (&Call, usize)> + Clone {
        self.calls.iter().filter_map(|call| match call.role {
            Role::Propagation(write) => Some((call, write)),
            _ => None,
        })
    }

    pub fn pace(&self) -> Pace {
        let pauses = self.requests().zip(self.requests().skip(1)).map(|(a, b)| b.sent - a.sent);
        let answers = self.requests().filter_map(|call| Some(call.reply.as_ref()?.at - call.sent));
        Pace {
            pause: pauses.max().unwrap_or_default(),
            answer: answers.max().unwrap_or_default(),
            propagates_first: self.propagates_first(),
        }
    }

    fn propagates_first(&self) -> bool {
        self.propagations().all(|(call, write)| {
            let reply = self.last_try(write).and_then(|write| write.reply.as_ref());
            call.delivered.is_some_and(|at| reply.is_none_or(|reply| at <= reply.at))
        })
    }

    /// The first request after a write that went to another branch.
    fn probe(&self, write: usize) -> Option<&Call> {
        let later = &self.calls[*self.events[write].tries.first()?..];
        let is_request = |call: &&Call| matches!(call.role, Role::Request(_));
        later.iter().filter(is_request).find(|call| Some(call.port) != self.port_of(write))
    }

    /// Delivers a call, unless it is to be held back for now. Without a pace, none is.
    pub fn deliver(&mut self, place: usize, pace: Option<Pace>, now: Time) -> bool {
        let is_held = pace.is_some_and(|pace| self.is_held(place, pace, now));
        self.calls[place].was_held |= is_held;
        self.calls[place].delivered = (!is_held).then_some(now);
        !is_held
    }

    fn is_held(&self, place: usize, pace: Pace, now: Time) -> bool {
        let call = &self.calls[place];
        let Role::Propagation(write) = call.role else { return false };
        let has_waited = |call: &Call, patience: Duration| {
            now - call.sent >= call.deadline.map_or(patience, |most| patience.min(most / 3))
        };
        if has_waited(call, 2 * pace.pause + STUCK) {
            return false;
        }
        let is_in_the_way = |earlier: &Call| {
            earlier.port == call.port
                && matches!(earlier.role, Role::Propagation(_))
                && earlier.reply.is_none()
                && earlier.delivered.is_none_or(|at| now - at < IN_ORDER)
        };
        if self.calls[..place].iter().any(is_in_the_way) {
            return true;
        }
        let branch = self.events[write].branch;
        let is_waiting = |request: &Call| {
            let is_own = request.role == Role::Request(write);
            let patience = if is_own && !pace.propagates_first { STUCK } else { WAITING };
            request.reply.is_none() && has_waited(request, 2 * pace.answer + patience)
        };
        // The write's reply may wait for one peer after another, and each gets its own hold.
        let is_blocked = |request: &Call| {
            is_waiting(request)
                && (request.role != Role::Request(write) || has_waited(call, WAITING / 2))
        };
        self.events[write..].iter().any(|later| later.branch != branch)
            && self.probe(write).is_none_or(|probe| probe.reply.is_none())
            && !self.requests().any(is_blocked)
    }

    pub fn lateness(&self) -> Lateness {
        let was_late = |(call, write): (&Call, usize)| {
            let probe = self.probe(write).filter(|probe| probe.port == call.port);
            probe.is_some_and(|probe| call.delivered.is_none_or(|at| at > probe.sent))
        };
        if self.propagations().next().is_none() {
            Lateness::NothingToHold
        } else if self.propagates_first() {
            Lateness::ReplyWaits
        } else if self.propagations().any(was_late) {
            Lateness::Met
        } else {
            Lateness::CustomerWaits
        }
    }
}
