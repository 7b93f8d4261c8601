//! Holding the reply to a write until enough branches have stored it.
//!
//! With one copy, a dead disk takes with it the writes that no peer had yet. With K copies, the
//! reply waits until K − 1 peers have acknowledged the write. A peer does that only when it has
//! applied and stored it, and so all of its causes too.
//!
//! The write is applied here either way. If the time runs out, it is *applied, but not yet safe*:
//! the customer must neither count on it nor send it as a new write. A retry with the same ticket
//! applies nothing, and waits for the copies again.

use std::collections::{BTreeMap, BTreeSet};

use super::replica::Replica;
use crate::bank::{BranchId, CallId, ProblemKind, Reply, Time, limits, name_branches};

#[derive(Default)]
pub(super) struct Copies {
    /// Per peer that counts as a copy, how many of this branch's writes it has stored.
    stored: BTreeMap<BranchId, u64>,
    waiting: Vec<Waiting>,
    operations: usize,
    /// A reply has begun to wait since [`Copies::take_urgency`].
    is_urgent: bool,
}

struct Waiting {
    call: CallId,
    reply: Reply,
    /// The sequence of the last write that the reply acknowledges.
    write: u64,
    copies: usize,
    deadline: Time,
}

impl Copies {
    pub fn operations(&self) -> usize {
        self.operations
    }

    pub fn is_full(&self) -> bool {
        self.operations >= limits::HELD
    }

    /// Sends a reply as soon as its writes have this many copies.
    pub fn reply(
        &mut self,
        call: CallId,
        reply: Reply,
        copies: usize,
        deadline: Time,
        replica: &mut Replica,
    ) {
        let last = reply.answers.iter().rev().find_map(|answer| answer.write);
        match last.map(|write| write.sequence) {
            Some(write) if self.count(write) < copies => {
                self.operations += reply.answers.len();
                self.waiting.push(Waiting { call, reply, write, copies, deadline });
                self.is_urgent = true;
                replica.wake_at(deadline);
            }
            _ => replica.reply(call, Ok(reply)),
        }
    }

    /// Whether this branch's writes should skip the propagation delay, because a reply waits.
    pub fn take_urgency(&mut self) -> bool {
        std::mem::take(&mut self.is_urgent)
    }

    /// A peer has this many of this branch's writes. If this branch has a disk, a peer counts as a
    /// copy only if it has one too.
    pub fn on_stored(
        &mut self,
        peer: BranchId,
        writes: u64,
        has_disk: bool,
        replica: &mut Replica,
    ) {
        let stored = self.stored.entry(peer).or_default();
        if writes > *stored && (has_disk || !replica.settings().durable) {
            *stored = writes;
            self.answer(Time(0), replica);
        }
    }

    /// A peer has started again, and must say anew what it has.
    pub fn forget(&mut self, peer: BranchId) {
        self.stored.remove(&peer);
    }

    /// Forgets the replies to these calls. Their writes stay applied, and spread like any other.
    pub fn drop_calls(&mut self, calls: &BTreeSet<CallId>) {
        self.waiting.retain(|waiting| !calls.contains(&waiting.call));
        self.operations = self.waiting.iter().map(|waiting| waiting.reply.answers.len()).sum();
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        self.answer(replica.now(), replica);
        self.waiting.iter().for_each(|waiting| replica.wake_at(waiting.deadline));
    }

    pub fn fail_all(&mut self, replica: &mut Replica) {
        self.answer(Time::NEVER, replica);
    }

    /// Answers the calls whose writes are safe, and those whose deadline is no later than `expired`.
    fn answer(&mut self, expired: Time, replica: &mut Replica) {
        for waiting in std::mem::take(&mut self.waiting) {
            let is_safe = self.count(waiting.write) >= waiting.copies;
            if !is_safe && waiting.deadline > expired {
                self.waiting.push(waiting);
                continue;
            }
            self.operations -= waiting.reply.answers.len();
            let response = if is_safe {
                Ok(waiting.reply)
            } else {
                Err(ProblemKind::NotYetSafe.because(self.describe(&waiting, replica)))
            };
            replica.reply(waiting.call, response);
        }
    }

    /// How many branches have stored a write of this one.
    fn count(&self, write: u64) -> usize {
        1 + self.stored.values().filter(|stored| **stored >= write).count()
    }

    fn describe(&self, Waiting { write, copies, .. }: &Waiting, replica: &Replica) -> String {
        let mut lacking = replica.peers().to_vec();
        lacking.retain(|peer| self.stored.get(peer).is_none_or(|stored| stored < write));
        format!(
            "applied, not yet safe: it has {} of {copies} copies, and is not known to be stored at {}",
            self.count(*write),
            name_branches(lacking)
        )
    }
}
