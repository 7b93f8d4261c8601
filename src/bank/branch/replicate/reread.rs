//! Catching up from a peer's journal, when its log no longer has the writes that are missing here.
//!
//! Merging the peer's state would be quicker, but would leave a gap in this branch's own journal.
//! So it comes last: after no peer's journal had the writes, or could give them in time.

use std::collections::BTreeSet;

use super::download::Download;
use crate::bank::branch::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{DOWNLOAD_STALL, LONGEST_REREADING, REREADING_TRIAL};
use crate::bank::journal::Reading;
use crate::bank::message::{AskPage, Body, DownloadKind, Message, Page};
use crate::bank::state::Cursor;
use crate::bank::{BranchId, OLDEST_PROTOCOL, Time};

#[derive(Default)]
pub(in crate::bank::branch) struct Rereading(Option<Search>);

struct Search {
    /// The peer that has offered its state.
    offerer: BranchId,
    tried: BTreeSet<BranchId>,
    download: Download,
    begun: Time,
    /// When the pace was last judged, and how many writes were left then.
    judged: Option<(Time, u64)>,
}

/// A peer whose state must be merged after all.
pub(in crate::bank::branch) type GivenUp = Option<BranchId>;

impl Rereading {
    pub fn on_offer(&mut self, peer: BranchId, replica: &mut Replica) -> GivenUp {
        let Some(search) = &mut self.0 else {
            return self.ask_next(peer, BTreeSet::new(), replica);
        };
        // As for a state, the wait grows with the work that has been done.
        let (moved, stall) = (search.download.moved(), replica.beyond_round_trips(DOWNLOAD_STALL));
        if search.download.peer() == peer || replica.now() - moved < stall.max(moved - search.begun)
        {
            return None;
        }
        search.offerer = peer;
        self.turn_to_next(replica)
    }

    pub fn expects(&self, peer: BranchId, page: &Page) -> bool {
        self.0.as_ref().is_some_and(|search| search.download.expects(peer, page))
    }

    /// Goes on after a page that was expected, and whose writes have been delivered.
    pub fn on_page(&mut self, page: &Page, replica: &mut Replica) -> GivenUp {
        let (Some(search), Body::Journal { left, has_gap, .. }) = (&mut self.0, &page.body) else {
            return None;
        };
        match page.next.clone() {
            Some(next) if search.is_quick_enough(*left, replica.now()) => {
                search.download.go_on(page, next, replica);
            }
            None if !has_gap && search.download.peer() == search.offerer => self.0 = None,
            _ => return self.turn_to_next(replica),
        }
        None
    }

    /// Gives up a download from this peer. There will be another offer if there is still need.
    pub fn forget(&mut self, peer: BranchId) {
        self.0.take_if(|search| [search.offerer, search.download.peer()].contains(&peer));
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        self.0.take_if(|search| !search.download.on_timeout(replica));
    }

    fn turn_to_next(&mut self, replica: &mut Replica) -> GivenUp {
        let Search { offerer, tried, .. } = self.0.take()?;
        self.ask_next(offerer, tried, replica)
    }

    fn ask_next(
        &mut self,
        offerer: BranchId,
        mut tried: BTreeSet<BranchId>,
        replica: &mut Replica,
    ) -> GivenUp {
        let may_help = |peer: &BranchId| {
            replica.settings().keeps_journal()
                && !tried.contains(peer)
                && replica.contacts.protocol(*peer) > Some(OLDEST_PROTOCOL)
                && replica.contacts.reach(*peer) != Reach::Silent
        };
        let peers = [offerer].into_iter().chain(replica.peers().iter().copied()).find(may_help);
        let Some(peer) = peers else { return Some(offerer) };
        tried.insert(peer);
        let download = Download::begin(peer, DownloadKind::Journal, replica);
        self.0 = Some(Search { offerer, tried, download, begun: replica.now(), judged: None });
        None
    }
}

impl Search {
    /// A narrow link, or a bank that writes faster than this reads, must not keep a branch behind.
    fn is_quick_enough(&mut self, left: u64, now: Time) -> bool {
        let (then, before) = *self.judged.get_or_insert((now, left));
        if now - then < REREADING_TRIAL {
            return true;
        }
        self.judged = Some((now, left));
        let gained = u128::from(before.saturating_sub(left));
        u128::from(left) * (now - then).as_millis() <= gained * LONGEST_REREADING.as_millis()
    }
}

/// Answers with a page that the driver fills from the disk.
pub(in crate::bank::branch) fn on_ask_page(
    peer: BranchId,
    AskPage { number, from, bytes, has, .. }: AskPage,
    asked: Time,
    replica: &mut Replica,
) {
    let bookmark = if let Cursor::Journal(bookmark) = from { Some(bookmark) } else { None };
    let bytes = bytes.clamp(1, replica.settings().sizes.page);
    let reading = Reading { has, end: replica.applied().clone(), bookmark, bytes };
    let (writes, left) = (Vec::new(), reading.left());
    let body = Body::Journal { writes, left, has_gap: true, reading: Some(reading) };
    let page = Page { number, snapshot: 0, asked, from, next: None, body };
    // The reply to the peer's call does not wait for the disk.
    replica.send_to_address(peer, Message::Page(Box::new(page)));
}
