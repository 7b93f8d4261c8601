//! Fetching, page by page, what is too large for one message: a peer's state, its inventory,
//! or a part of its journal.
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
//! A journal needs no clone, since each question says which writes the receiver still lacks.
//!
//! Repeats must not fill a slow link. So the first page is small, each is at most twice the one
//! before, and an answer is overdue only after three times what the last one took.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{DOWNLOAD_PATIENCE, FIRST_REMINDER, LAST_PAGE_REPEAT, Timer};
use crate::bank::message::{AskPage, Body, DownloadKind, Message, Page};
use crate::bank::roster::Stage;
use crate::bank::state::Cursor;
use crate::bank::{BranchId, State, Time};
use crate::causal::VersionVector;

const FIRST_PAGE_BYTES: usize = 8 << 10;
const SLOW_BYTES_PER_MILLISECOND: usize = 24;

/// The receiver's side of one download.
pub(in crate::bank::branch) struct Download {
    peer: BranchId,
    /// The question that has no answer yet.
    ask: AskPage,
    /// When the last page came, or else when the download began.
    moved: Time,
    pause: Duration,
    repeat_at: Time,
}

impl Download {
    pub fn begin(peer: BranchId, kind: DownloadKind, replica: &mut Replica) -> Self {
        let has = (kind == DownloadKind::State).then(|| replica.applied().clone());
        Self::begin_at(peer, kind, Cursor::START, has.unwrap_or_default(), replica)
    }

    pub fn begin_at(
        peer: BranchId,
        kind: DownloadKind,
        from: Cursor,
        has: VersionVector,
        replica: &mut Replica,
    ) -> Self {
        let bytes = FIRST_PAGE_BYTES.min(replica.settings().sizes.page);
        let ask = AskPage { kind, number: replica.next_serial(), snapshot: None, from, bytes, has };
        let now = replica.now();
        let mut download = Self { peer, ask, moved: now, pause: FIRST_REMINDER, repeat_at: now };
        download.ask(replica);
        download
    }

    pub fn peer(&self) -> BranchId {
        self.peer
    }

    pub fn number(&self) -> u64 {
        self.ask.number
    }

    pub fn moved(&self) -> Time {
        self.moved
    }

    /// Whether this is the page that comes next. Any other is a repeat, or of another download.
    pub fn expects(&self, peer: BranchId, page: &Page) -> bool {
        (peer, page.number, &page.from) == (self.peer, self.ask.number, &self.ask.from)
            && self.ask.snapshot.is_none_or(|snapshot| snapshot == page.snapshot)
    }

    /// Asks for the page after this one, which begins at `next`.
    pub fn go_on(&mut self, page: &Page, next: Cursor, replica: &mut Replica) {
        self.go_on_with(page, next, VersionVector::default(), replica);
    }

    /// The same, for a question that names writes.
    pub fn go_on_with(
        &mut self,
        page: &Page,
        next: Cursor,
        has: VersionVector,
        replica: &mut Replica,
    ) {
        (self.ask.snapshot, self.ask.from, self.ask.has) = (Some(page.snapshot), next, has);
        self.ask.bytes = (2 * self.ask.bytes).min(replica.settings().sizes.page);
        self.moved = replica.now();
        self.pause =
            FIRST_REMINDER.max(3 * (replica.now() - page.asked)).min(DOWNLOAD_PATIENCE / 2);
        self.ask(replica);
    }

    /// Asks again if the answer is overdue. Returns false if it is time to give up.
    pub fn on_timeout(&mut self, replica: &mut Replica) -> bool {
        if self.repeat_at <= replica.now() {
            let slow = Duration::from_millis((self.ask.bytes / SLOW_BYTES_PER_MILLISECOND) as u64);
            self.pause = (2 * self.pause).min(LAST_PAGE_REPEAT.max(slow)).max(self.pause);
            self.ask(replica);
        }
        replica.set_timer(Timer::Download, self.repeat_at);
        replica.now() - self.moved < DOWNLOAD_PATIENCE
    }

    /// Lets the sender drop its clone, if it is known to have kept one.
    pub fn end(self, replica: &mut Replica) {
        if self.ask.snapshot.is_some() {
            replica.send(self.peer, Message::Done { number: self.ask.number });
        }
    }

    fn ask(&mut self, replica: &mut Replica) {
        let question = Message::AskPage(self.ask.clone());
        if replica.roster().stage(self.peer) >= Some(Stage::Dismissed) {
            // It may be a stand-in, which has no address, and hears only answers.
            replica.send(self.peer, question);
        } else {
            // By a call of its own, so that the page comes on the reply and holds up nothing else.
            replica.send_to_address(self.peer, question);
        }
        self.repeat_at = replica.now() + self.pause;
        replica.set_timer(Timer::Download, self.repeat_at);
    }
}

/// Makes the page of a state that begins at a cursor and has about so many bytes. Also says where
/// the next begins.
pub(in crate::bank::branch) type Paging = fn(&State, &Cursor, usize) -> (Body, Option<Cursor>);

/// The sender's side: at most one download of each kind to each peer.
#[derive(Default)]
pub(in crate::bank::branch) struct Uploads(BTreeMap<(BranchId, DownloadKind), Upload>);

struct Upload {
    kind: DownloadKind,
    number: u64,
    /// Tells this clone from one that an earlier start took for the same download.
    snapshot: u64,
    state: State,
    last_asked: Time,
}

impl Uploads {
    /// Whether this question belongs to a download that is under way.
    pub fn is_serving(&self, peer: BranchId, ask: &AskPage) -> bool {
        self.0.get(&(peer, ask.kind)).is_some_and(|upload| {
            upload.number == ask.number
                && ask.snapshot.is_none_or(|snapshot| snapshot == upload.snapshot)
        })
    }

    /// Begins the download that a first question asks for, with the state as it is now.
    pub fn begin(&mut self, peer: BranchId, ask: &AskPage, replica: &mut Replica) {
        let upload = Upload {
            kind: ask.kind,
            number: ask.number,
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
        let AskPage { kind, number, from, bytes, .. } = ask;
        let Some(upload) = self.0.get_mut(&(peer, kind)).filter(|_| is_serving) else {
            return replica.send(peer, Message::NoPage { number });
        };
        upload.last_asked = replica.now();
        let (body, next) =
            paging(&upload.state, &from, bytes.clamp(1, replica.settings().sizes.page));
        let snapshot = upload.snapshot;
        if from == Cursor::START && next.is_none() {
            self.on_done(peer, number, replica);
        } else {
            replica.set_timer(Timer::Download, replica.now() + DOWNLOAD_PATIENCE);
        }
        let page = Page { number, snapshot, asked, from, next, body };
        replica.send(peer, Message::Page(Box::new(page)));
    }

    pub fn on_done(&mut self, peer: BranchId, number: u64, replica: &mut Replica) {
        self.end(replica, |to, upload| (to, upload.number) == (peer, number));
    }

    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        self.end(replica, |to, _| to == peer);
    }

    /// An inventory is given under the stages in its envelopes, so it must not outlast those.
    pub fn forget_inventories(&mut self, replica: &mut Replica) {
        self.end(replica, |_, upload| upload.kind == DownloadKind::Inventory);
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        let (now, end) = (replica.now(), |upload: &Upload| upload.last_asked + DOWNLOAD_PATIENCE);
        self.end(replica, |_, upload| end(upload) <= now);
        self.0.values().for_each(|upload| replica.set_timer(Timer::Download, end(upload)));
    }

    fn end(&mut self, replica: &mut Replica, is_over: impl Fn(BranchId, &Upload) -> bool) {
        for (key, upload) in std::mem::take(&mut self.0) {
            if is_over(key.0, &upload) {
                replica.discard(upload);
            } else {
                self.0.insert(key, upload);
            }
        }
    }
}
