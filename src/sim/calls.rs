//! The calls of customers, and of the launcher, that have no result yet.

use std::collections::BTreeMap;
use std::time::Duration;

use super::host::HostId;
use super::lineage::View;
use super::network::{LATENCY, Network};
use crate::bank::{
    BranchId, Call, CallError, CallId, CustomerId, Response, Sizes, Stamp, State, Time,
};
use crate::wire::Form;

#[derive(Default)]
pub(super) struct Calls {
    open: BTreeMap<CallId, OpenCall>,
    last: CallId,
}

#[derive(Clone, Copy)]
pub(super) struct OpenCall {
    /// The launcher's own probes have none, and no fault touches them.
    pub customer: Option<CustomerId>,
    pub branch: BranchId,
    pub form: Form,
    pub began: Time,
    /// The place in its session of the first operation, unless it is a probe.
    pub step: Option<u64>,
    stamp: Option<Stamp>,
    /// The host that has the request and has not replied.
    pub held_by: Option<HostId>,
}

/// How a call ends.
pub(super) enum CallEvent {
    /// With the view of the branch that replied.
    Reply(Box<(Response, View)>),
    Failure(Box<CallError>),
    Deadline,
}

impl Calls {
    pub fn open(&mut self, Call { customer, branch, request, .. }: &Call, began: Time) -> CallId {
        self.last += 1;
        let stamp = request.ticket.map(|ticket| ticket.stamp);
        let step = request.attempt.map(|attempt| attempt.step);
        let (customer, branch, form) = (*customer, *branch, Form::of(request));
        self.open.insert(
            self.last,
            OpenCall { customer, branch, form, began, step, stamp, held_by: None },
        );
        self.last
    }

    pub fn hold(&mut self, call: CallId, host: HostId) {
        self.open.entry(call).and_modify(|open| open.held_by = Some(host));
    }

    /// Notes that a call has been replied to.
    pub fn release(&mut self, call: CallId) -> Option<OpenCall> {
        let open = self.open.get_mut(&call)?;
        open.held_by = None;
        Some(*open)
    }

    /// What becomes of a request that finds no process.
    pub fn refuse(&self, call: CallId) -> CallEvent {
        let was_held = self.open.get(&call).is_some_and(|open| open.held_by.is_some());
        if was_held {
            return reset();
        }
        CallEvent::Failure(Box::new(CallError::Unreachable("it is not running".into())))
    }

    /// What becomes of the calls that a process holds when it ends, and when.
    pub fn reset(&self, host: HostId, now: Time) -> Vec<(Time, CallId, CallEvent)> {
        let held = self.open.iter().filter(|(_, open)| open.held_by == Some(host));
        held.map(|(call, _)| (now + LATENCY, *call, reset())).collect()
    }

    /// Ends a call, unless it has ended before.
    pub fn close(&mut self, call: CallId) -> Option<OpenCall> {
        self.open.remove(&call)
    }
}

fn reset() -> CallEvent {
    CallEvent::Failure(Box::new(CallError::NoReply("the connection was reset".into())))
}

impl OpenCall {
    /// How long the reply takes, unless it is lost.
    pub fn reply_lag(
        &self,
        now: Time,
        network: &mut Network<'_>,
        random: &mut fastrand::Rng,
    ) -> Option<Duration> {
        match self.customer {
            Some(_) => Some(network.arrival(now, Some(self.branch), None, random)?.lag),
            None => Some(LATENCY),
        }
    }

    /// Whether a branch in this state has cause not to know of an earlier try: it is another life
    /// than the one that gave the stamp, or its table of outcomes has overflowed since.
    pub fn may_be_forgotten(&self, state: &State, sizes: &Sizes) -> bool {
        self.stamp.is_some_and(|Stamp { origin, position }| {
            let stored = state.outcomes.position();
            origin != state.origin() || stored != position && stored > sizes.outcomes as u64
        })
    }
}
