//! When what is sent arrives, if it does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::agenda::START;
use super::host::HostId;
use crate::bank::{BranchId, Time};
use crate::scenario::{Arrival, Fault, arrival, bandwidth};

/// How long a message takes if no fault holds it up.
pub(super) const LATENCY: Duration = Duration::from_micros(500);
/// A narrow link drops a message that finds this many bytes waiting.
const QUEUE_BYTES: f64 = (8 << 20) as f64;

pub(super) struct Network<'a> {
    faults: &'a [Fault],
    /// When each narrow link will have sent all that waits for it.
    busy_until: BTreeMap<(HostId, BranchId), Time>,
    /// Of all the messages that have gone onto a link between branches.
    pub bytes_sent: u64,
}

impl<'a> Network<'a> {
    pub fn new(faults: &'a [Fault]) -> Self {
        Self { faults, busy_until: BTreeMap::new(), bytes_sent: 0 }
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
        &self,
        now: Time,
        from: Option<BranchId>,
        to: Option<BranchId>,
        random: &mut fastrand::Rng,
    ) -> Option<Arrival> {
        let Arrival { lag, repeat } = arrival(self.faults, now - START, from, to, random)?;
        Some(Arrival { lag: lag + LATENCY, repeat: repeat.map(|repeat| repeat + LATENCY) })
    }
}
