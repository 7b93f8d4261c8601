//! What is going to happen, in order of time and then of scheduling.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::bank::Time;

/// When every virtual run begins: 2000-01-01 00:00:00 UTC.
pub(super) const START: Time = Time(946_684_800_000_000);

pub(super) struct Agenda<T> {
    /// Time, count and slot. The items stay in their slots, so that the heap moves little.
    order: BinaryHeap<Reverse<(Time, u64, usize)>>,
    slots: Vec<Option<T>>,
    free: Vec<usize>,
    count: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { order: BinaryHeap::new(), slots: Vec::new(), free: Vec::new(), count: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn add(&mut self, at: Time, item: T) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(item);
        self.count += 1;
        self.order.push(Reverse((at, self.count, slot)));
    }

    /// When the next item is due.
    pub fn due(&self) -> Option<Time> {
        self.order.peek().map(|Reverse((at, ..))| *at)
    }

    /// The next item, unless it is later than `limit`.
    pub fn next(&mut self, limit: Option<Time>) -> Option<(Time, T)> {
        let Reverse((at, _, slot)) = *self.order.peek()?;
        if limit.is_some_and(|limit| at > limit) {
            return None;
        }
        self.order.pop();
        self.free.push(slot);
        Some((at, self.slots[slot].take()?))
    }
}
