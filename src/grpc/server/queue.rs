//! Group commit: a branch's output waits here, and all that has gathered is stored at once.
//!
//! Customers who are answered together tend to come straight back. So a commit waits a moment for
//! as many replies as were under way at the last one. One commit then does for all of them, and a
//! lone customer is never delayed.

use std::time::Duration;

use crate::bank::Output;

/// With this much output waiting, a branch takes no more calls.
const BACKLOG: usize = 65_536;
/// With this much, it drops even what it has asked for itself.
const OVERFLOW: usize = 4 * BACKLOG;
/// With so many records, a commit is worth its sync and waits for nobody.
const LARGE_COMMIT: usize = 256;
/// The longest that a commit waits for its group.
pub(super) const GROUP_COMMIT_WINDOW: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct CommitQueue {
    waiting: Output,
    /// Without a disk there is nothing to gain from waiting for a group.
    is_durable: bool,
    /// How many replies the next commit should hold.
    group_size: usize,
    is_committing: bool,
}

impl CommitQueue {
    pub fn new(is_durable: bool) -> Self {
        Self { is_durable, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= BACKLOG
    }

    pub fn overflows(&self) -> bool {
        self.waiting.len() >= OVERFLOW
    }

    pub fn has_whole_group(&self) -> bool {
        self.waiting.replies.len() >= self.group_size || self.waiting.records.len() >= LARGE_COMMIT
    }

    /// Whether this output has nothing to store or log, and nothing before it has either.
    pub fn may_skip(&self, output: &Output) -> bool {
        output.records.is_empty()
            && output.events.is_empty()
            && !self.is_committing
            && self.is_empty()
    }

    /// Takes the output. Returns whether the commit loop may have been waiting for it.
    pub fn push(&mut self, output: &mut Output) -> bool {
        if self.overflows() {
            // Timers go on while the disk stalls. What they repeat, they repeat again later.
            output.messages.clear();
        }
        let (was_empty, had_whole_group) = (self.is_empty(), self.has_whole_group());
        self.waiting.append(output);
        let is_first = was_empty && !self.is_empty();
        let completes_group = !had_whole_group && self.has_whole_group();
        (is_first || completes_group) && !self.is_committing
    }

    /// Hands over all that waits, in exchange for empty buffers.
    pub fn begin_commit(&mut self, empty: Output) -> Output {
        self.is_committing = true;
        std::mem::replace(&mut self.waiting, empty)
    }

    /// Notes that this output is stored. It must be sent before anything more is pushed.
    pub fn end_commit(&mut self, stored: &Output) {
        self.is_committing = false;
        if self.is_durable {
            self.group_size = stored.replies.len() + self.waiting.replies.len();
        }
    }

    /// From now on no output skips the queue.
    pub fn close(&mut self) {
        self.is_committing = true;
    }
}
