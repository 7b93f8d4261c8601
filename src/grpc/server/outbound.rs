//! The encoded messages that wait for one link, and how many of them one call takes.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;

use crate::bank::Parcel;
use crate::grpc::lock;

/// A queue that holds this much drops further messages.
const QUEUE_BYTES: usize = 8 << 20;
const SMALLEST_BUNDLE: usize = 32 << 10;
const LARGEST_BUNDLE: usize = 1 << 20;
/// A bundle may double after a call that was this quick, and halves after one that was this slow.
const QUICK: Duration = Duration::from_millis(250);
const SLOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Outbound {
    /// The messages, and their bytes in all.
    queue: Mutex<(VecDeque<Parcel>, usize)>,
    pushed: Notify,
}

impl Outbound {
    pub fn push(&self, message: Parcel) {
        let (messages, bytes) = &mut *lock(&self.queue);
        if *bytes < QUEUE_BYTES {
            *bytes += message.len();
            messages.push_back(message);
            self.pushed.notify_one();
        }
    }

    /// Waits until there is a message.
    pub async fn filled(&self) {
        while lock(&self.queue).0.is_empty() {
            self.pushed.notified().await;
        }
    }

    /// The oldest messages, one after another, until they pass this size.
    pub fn take(&self, size: usize) -> Parcel {
        let (messages, bytes) = &mut *lock(&self.queue);
        let mut bundle = messages.pop_front().unwrap_or_default();
        while bundle.len() < size
            && let Some(next) = messages.pop_front()
        {
            bundle.append(&next);
        }
        *bytes -= bundle.len();
        bundle
    }

    /// Drops the oldest messages until the rest have this size. A peer that is back needs the news.
    pub fn trim(&self, size: usize) {
        let (messages, bytes) = &mut *lock(&self.queue);
        while *bytes > size
            && let Some(oldest) = messages.pop_front()
        {
            *bytes -= oldest.len();
        }
    }
}

/// The size at which a bundle takes no more messages. It follows the speed of the link.
pub(super) struct BundleSize(usize);

impl Default for BundleSize {
    fn default() -> Self {
        Self(SMALLEST_BUNDLE)
    }
}

impl BundleSize {
    pub fn bytes(&self) -> usize {
        self.0
    }

    pub fn adapt(&mut self, sent: usize, took: Duration) {
        if took > SLOW {
            self.0 = (self.0 / 2).max(SMALLEST_BUNDLE);
        } else if took < QUICK && sent >= self.0 {
            self.0 = (self.0 * 2).min(LARGEST_BUNDLE);
        }
    }
}
