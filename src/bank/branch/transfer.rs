//! Fetching, page by page, what is too large for one message: a peer's state, or its report.
//!
//! The sender answers the first question with a page from a clone of its state, and keeps that clone
//! for the later pages, so all come from one moment. Only the receiver has a timer. It asks for one
//! page after another, and again if an answer is overdue.
//!
//! ```text
//! receiver                          sender
//!    | <---------------------- Offer -- |   there is something worth fetching
//!    | -- AskPage, the first ---------> |
//!    | <-- Page, and where the next is  |
//!    | -- AskPage, from there --------> |
//!    | <------------- Page, the last -- |
//!    | -- Done -----------------------> |   the sender drops its clone
//! ```
//!
//! Repeats must not fill a slow link. So the first page is small, each is at most twice the one
//! before, and an answer is overdue only after three times what the last one took.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reminders::FIRST_REMINDER;
use super::replica::Replica;
use crate::bank::message::{AskPage, Body, Message, Page, TransferKind};
use crate::bank::state::Cursor;
use crate::bank::{BranchId, State, Time};
use crate::causal::VersionVector;

/// Both sides give up a transfer that has not moved for this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_PAGE_BYTES: usize = 8 << 10;
/// The pause between repeats doubles up to this, or to the time that the page takes on a slow link.
const LAST_REPEAT: Duration = Duration::from_secs(2);
const SLOW_BYTES_PER_MILLISECOND: usize = 24;

/// The receiver's side of one transfer.
pub(super) struct Download {
    peer: BranchId,
    /// The question that has no answer yet.
    ask: AskPage,
    /// When the last page came, or else when the transfer began.
    moved: Time,
    pause: Duration,
    repeat_at: Time,
}

impl Download {
    pub fn begin(peer: BranchId, kind: TransferKind, replica: &mut Replica) -> Self {
        let ask = AskPage {
            kind,
            transfer: replica.next_serial(),
            snapshot: None,
            from: Cursor::START,
            bytes: FIRST_PAGE_BYTES.min(replica.settings().sizes.page),
            has: match kind {
                TransferKind::State => replica.applied().clone(),
                TransferKind::Report => VersionVector::default(),
            },
        };
        let now = replica.now();
        let mut download = Self { peer, ask, moved: now, pause: FIRST_REMINDER, repeat_at: now };
        download.ask(replica);
        download
    }

    pub fn peer(&self) -> BranchId {
        self.peer
    }

    pub fn number(&self) -> u64 {
        self.ask.transfer
    }

    pub fn moved(&self) -> Time {
        self.moved
    }

    /// Whether this is the page that comes next. Any other is a repeat, or of another transfer.
    pub fn expects(&self, peer: BranchId, page: &Page) -> bool {
        (peer, page.transfer, &page.from) == (self.peer, self.ask.transfer, &self.ask.from)
            && self.ask.snapshot.is_none_or(|snapshot| snapshot == page.snapshot)
    }

    /// Asks for the page after this one, which begins at `next`.
    pub fn go_on(&mut self, page: &Page, next: Cursor, replica: &mut Replica) {
        self.ask.snapshot = Some(page.snapshot);
        self.ask.from = next;
        self.ask.bytes = (2 * self.ask.bytes).min(replica.settings().sizes.page);
        self.ask.has.clear();
        self.moved = replica.now();
        self.pause = FIRST_REMINDER.max(3 * (replica.now() - page.asked)).min(PATIENCE / 2);
        self.ask(replica);
    }

    /// Asks again if the answer is overdue. Returns false if it is time to give up.
    pub fn on_timeout(&mut self, replica: &mut Replica) -> bool {
        if replica.is_due(self.repeat_at) {
            let slow = Duration::from_millis((self.ask.bytes / SLOW_BYTES_PER_MILLISECOND) as u64);
            self.pause = (2 * self.pause).min(LAST_REPEAT.max(slow)).max(self.pause);
            self.ask(replica);
        }
        replica.now() - self.moved < PATIENCE
    }

    /// Lets the sender drop its clone, if it is known to have kept one.
    pub fn end(self, replica: &mut Replica) {
        if self.ask.snapshot.is_some() {
            replica.send(self.peer, Message::Done { transfer: self.ask.transfer });
        }
    }

    fn ask(&mut self, replica: &mut Replica) {
        // By a call of its own, so that the page comes on the reply, where it holds up nothing else.
        replica.send_to_address(self.peer, Message::AskPage(self.ask.clone()));
        self.repeat_at = replica.now() + self.pause;
        replica.wake_at(self.repeat_at);
    }
}

/// Makes the page of a state that begins at a cursor and has about so many bytes. Also says where
/// the next begins.
pub(super) type Paging = fn(&State, &Cursor, usize) -> (Body, Option<Cursor>);

/// The sender's side: at most one transfer of each kind to each peer.
#[derive(Default)]
pub(super) struct Uploads(BTreeMap<(BranchId, TransferKind), Upload>);

struct Upload {
    transfer: u64,
    /// Tells this clone from one that an earlier start took for the same transfer.
    snapshot: u64,
    state: State,
    last_asked: Time,
}

impl Uploads {
    /// Whether this question belongs to a transfer that is under way.
    pub fn is_serving(&self, peer: BranchId, ask: &AskPage) -> bool {
        self.0.get(&(peer, ask.kind)).is_some_and(|upload| {
            upload.transfer == ask.transfer
                && ask.snapshot.is_none_or(|snapshot| snapshot == upload.snapshot)
        })
    }

    /// Begins the transfer that a first question asks for, with the state as it is now.
    pub fn begin(&mut self, peer: BranchId, ask: &AskPage, replica: &mut Replica) {
        let upload = Upload {
            transfer: ask.transfer,
            snapshot: replica.next_serial(),
            state: replica.state().clone(),
            last_asked: replica.now(),
        };
        if let Some(replaced) = self.0.insert((peer, ask.kind), upload) {
            replica.discard(replaced);
        }
    }

    /// Sends the page that was `asked` for at that time of the peer's, or says that there is none.
    pub fn answer(
        &mut self,
        peer: BranchId,
        ask: AskPage,
        asked: Time,
        paging: Paging,
        replica: &mut Replica,
    ) {
        let is_serving = self.is_serving(peer, &ask);
        let AskPage { kind, transfer, from, bytes, .. } = ask;
        let Some(upload) = self.0.get_mut(&(peer, kind)).filter(|_| is_serving) else {
            return replica.send(peer, Message::NoPage { transfer });
        };
        upload.last_asked = replica.now();
        let (body, next) =
            paging(&upload.state, &from, bytes.clamp(1, replica.settings().sizes.page));
        let snapshot = upload.snapshot;
        if from == Cursor::START && next.is_none() {
            self.on_done(peer, transfer, replica);
        } else {
            replica.wake_at(replica.now() + PATIENCE);
        }
        let page = Page { transfer, snapshot, asked, from, next, body };
        replica.send(peer, Message::Page(Box::new(page)));
    }

    pub fn on_done(&mut self, peer: BranchId, transfer: u64, replica: &mut Replica) {
        self.end(replica, |to, upload, _| (to, upload.transfer) == (peer, transfer));
    }

    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        self.end(replica, |to, _, _| to == peer);
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        self.end(replica, |_, upload, replica| replica.is_due(upload.last_asked + PATIENCE));
    }

    fn end(
        &mut self,
        replica: &mut Replica,
        is_over: impl Fn(BranchId, &Upload, &mut Replica) -> bool,
    ) {
        for (key, upload) in std::mem::take(&mut self.0) {
            if is_over(key.0, &upload, replica) {
                replica.discard(upload);
            } else {
                self.0.insert(key, upload);
            }
        }
    }
}
