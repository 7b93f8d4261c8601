//! When what is sent arrives, if it does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::agenda::START;
use super::host::HostId;
use crate::bank::{BranchId, Time};
use crate::scenario::{Arrival, Fault, MessageFault, Purpose, arrival, bandwidth};

/// How long a message takes if no fault holds it up.
pub(super) const LATENCY: Duration = Duration::from_micros(500);
/// A narrow link drops a message that finds this many bytes waiting.
const QUEUE_BYTES: f64 = (8 << 20) as f64;

/// The most messages that are listed, which is more than a diagram shows.
const LISTED: usize = 10_000;

/// What the messages of a run were, and which faults met none.
#[derive(Clone)]
pub(crate) struct Traffic {
    /// If they are listed: each as the fault that would lose it, with when a branch sent it or when
    /// its call began.
    pub sent: Vec<(Time, MessageFault)>,
    /// Their places among the faults.
    pub idle: Vec<usize>,
}

pub(super) struct Network<'a> {
    faults: &'a [Fault],
    /// When each narrow link will have sent all that waits for it.
    busy_until: BTreeMap<(HostId, BranchId), Time>,
    /// Of all the messages that have gone onto a link between branches.
    pub bytes_sent: u64,
    /// When each of those left, from which branch, and for which.
    #[cfg(test)]
    pub departures: Vec<(Time, BranchId, BranchId)>,
    pub traffic: Traffic,
    /// How many messages each purpose has had, if a fault or the list needs to know.
    pub counts: Option<BTreeMap<Purpose, u32>>,
}

impl<'a> Network<'a> {
    pub fn new(faults: &'a [Fault]) -> Self {
        let is_on_messages = |place: &usize| {
            matches!(faults[*place], Fault::Link(_) | Fault::Message(_) | Fault::Partition { .. })
        };
        let idle = (0..faults.len()).filter(is_on_messages).collect();
        let counts = faults.iter().any(|it| matches!(it, Fault::Message(_))).then(BTreeMap::new);
        let traffic = Traffic { sent: Vec::new(), idle };
        Self {
            faults,
            busy_until: BTreeMap::new(),
            bytes_sent: 0,
            #[cfg(test)]
            departures: Vec::new(),
            traffic,
            counts,
        }
    }

    /// Counts a message, and gives the faults that name it.
    pub fn count(&mut self, at: Time, purpose: Purpose) -> Vec<&'a MessageFault> {
        let Some(counts) = &mut self.counts else { return Vec::new() };
        let number = *counts.entry(purpose).and_modify(|count| *count += 1).or_insert(1);
        let (faults, mut named) = (self.faults, Vec::new());
        self.traffic.idle.retain(|place| match &faults[*place] {
            Fault::Message(fault) if (fault.purpose, fault.number) == (purpose, number) => {
                named.push(fault);
                false
            }
            _ => true,
        });
        // One that is lost already must not hide a like message of the same moment.
        if self.traffic.sent.len() < LISTED && named.iter().all(|fault| fault.delay.is_some()) {
            self.traffic.sent.push((at, MessageFault { purpose, number, delay: None }));
        }
        named
    }

    /// Queues a message to a peer. Returns when its last byte leaves, unless the queue is full.
    pub fn enqueue(
        &mut self,
        now: Time,
        (host, from): (HostId, BranchId),
        to: BranchId,
        bytes: usize,
    ) -> Option<Time> {
        let mut leaves = now;
        if let Some(rate) = bandwidth(self.faults, now - START, from, to) {
            let busy_until = self.busy_until.entry((host, to)).or_default();
            if (*busy_until - now).as_secs_f64() * rate as f64 > QUEUE_BYTES {
                return None;
            }
            leaves = now.max(*busy_until) + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *busy_until = leaves;
        }
        self.bytes_sent += bytes as u64;
        Some(leaves)
    }

    /// Empties the queues of a process that has ended.
    pub fn close(&mut self, host: HostId) {
        self.busy_until.retain(|(from, _), _| *from != host);
    }

    /// What becomes of something that leaves now. An end that is `None` is a customer.
    pub fn arrival(
        &mut self,
        now: Time,
        from: Option<BranchId>,
        to: Option<BranchId>,
        random: &mut fastrand::Rng,
    ) -> Option<Arrival> {
        self.traffic.idle.retain(|place| !self.faults[*place].meets(now - START, from, to));
        let Arrival { lag, repeat } = arrival(self.faults, now - START, from, to, random)?;
        Some(Arrival { lag: lag + LATENCY, repeat: repeat.map(|repeat| repeat + LATENCY) })
    }
}
