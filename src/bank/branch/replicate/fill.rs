//! Filling the gap that a merged state has left in the journal, from the peers' journals.
//!
//! The branch serves meanwhile, since its balances are whole. It asks one peer after another for the
//! writes at the end of the gap, and stores each page as it comes. So it can go on after a restart
//! and at any peer, and it gets the latest writes even of a journal that is being trimmed. It gives
//! the rest up only once every peer has said that it has no more.

use std::collections::BTreeSet;

use super::download::Download;
use crate::bank::branch::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{FIRST_REMINDER, Timer};
use crate::bank::journal::{Commit, Rewinding, take_off};
use crate::bank::message::{AskPage, Body, DownloadKind, Hindrance, Message, Page};
use crate::bank::state::{Change, Cursor, Place, Span};
use crate::bank::{BranchId, OLDEST_PROTOCOL, Record, Time, count, name_branches};
use crate::causal::Write;

#[derive(Default)]
pub(in crate::bank::branch) struct Filling {
    download: Option<Download>,
    /// Whether that download has had a page.
    is_moving: bool,
    last_asked: Option<BranchId>,
    /// The peers that have had nothing for the latest gap, since that last changed.
    spent: BTreeSet<BranchId>,
}

impl Filling {
    /// A merge has left a new gap, which comes first.
    pub fn on_merged(&mut self, replica: &mut Replica) {
        if let Some(gap) = latest_gap(replica) {
            replica.warn(format!(
                "Its journal has a gap of {}, which it now asks its peers for. The balances are \
                 whole, but until then its statements and its feed lack those writes",
                count(gap.len(), "write")
            ));
        }
        *self = Self::default();
        self.ask_next(replica);
    }

    pub fn on_page(&mut self, peer: BranchId, mut page: Page, replica: &mut Replica) {
        let Some(mut download) = self.download.take_if(|it| it.expects(peer, &page)) else {
            return;
        };
        let (Body::Journal { writes, hindrance, .. }, Some(mut gap)) =
            (&mut page.body, latest_gap(replica).cloned())
        else {
            return;
        };
        let before = gap.len();
        let is_sound = store(std::mem::take(writes), &mut gap, replica);
        let split = match hindrance {
            Some(Hindrance::Behind) => {
                return replica.set_timer(Timer::Download, replica.now() + FIRST_REMINDER);
            }
            Some(Hindrance::GapAfter(writes)) => replica.state().gaps.split(writes),
            None => None,
        };
        let has_changed = gap.len() < before || split.is_some();
        split.into_iter().for_each(|gaps| replica.commit(Record::Gaps(gaps)));
        if has_changed {
            self.spent.clear();
        }
        match page.next.take() {
            _ if gap.is_empty() => replica.note(|| "Has filled the gap in its journal".into()),
            Some(next) if is_sound => {
                download.go_on_with(&page, next, gap.to, replica);
                (self.download, self.is_moving) = (Some(download), true);
            }
            _ => self.spent.extend((!has_changed).then_some(peer)),
        }
        self.ask_next(replica);
    }

    /// A place in the journal of one life means nothing to the next.
    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        if self.download.take_if(|download| download.peer() == peer).is_some() {
            replica.set_timer(Timer::Download, replica.now());
        }
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        self.download.take_if(|download| {
            replica.contacts.reach(download.peer()) == Reach::Silent
                || !download.on_timeout(replica)
        });
        self.ask_next(replica);
    }

    /// Whether pages are coming. Their sender must not leave the bank meanwhile.
    pub fn is_moving(&self) -> bool {
        self.download.is_some() && self.is_moving
    }

    /// Says so if the journal has a gap that a peer within reach could fill.
    pub fn trouble(&self, replica: &Replica) -> Option<String> {
        latest_gap(replica)?;
        let sources = Some(self.sources(replica)).filter(|peers| !peers.is_empty())?;
        Some(format!(
            "its journal has a gap of {}, which it is filling from {}, so replace no other branch now",
            count(replica.state().gaps.writes(), "write"),
            name_branches(sources)
        ))
    }

    /// The peers that may have more of the gap, and are not known to be unable to give it now.
    fn sources(&self, replica: &Replica) -> Vec<BranchId> {
        let mut peers = replica.peers().to_vec();
        peers.retain(|peer| {
            !self.spent.contains(peer)
                && replica.contacts.protocol(*peer) != Some(OLDEST_PROTOCOL)
                && replica.contacts.reach(*peer) != Reach::Silent
        });
        peers
    }

    fn ask_next(&mut self, replica: &mut Replica) {
        let Some(gap) = latest_gap(replica).filter(|_| self.download.is_none()) else { return };
        let mut sources = self.sources(replica);
        sources.retain(|peer| replica.contacts.protocol(*peer).is_some());
        let later = sources.iter().find(|peer| Some(**peer) > self.last_asked);
        if let Some(&peer) = later.or(sources.first()) {
            let first = Cursor::Journal { place: Place::MAX, after: gap.from.iter().collect() };
            let download =
                Download::begin_at(peer, DownloadKind::Journal, first, gap.to.clone(), replica);
            (self.download, self.is_moving, self.last_asked) = (Some(download), false, Some(peer));
        } else if replica.peers().iter().all(|peer| self.spent.contains(peer)) {
            let gaps = replica.state().gaps.clone();
            replica.warn(format!(
                "Its journal keeps a gap of {}, which no peer's journal has either",
                count(gaps.writes(), "write")
            ));
            replica.commit(Record::Gaps(gaps.given_up()));
        } else {
            replica.set_timer(Timer::Download, replica.now() + FIRST_REMINDER);
        }
    }
}

fn latest_gap(replica: &Replica) -> Option<&Span> {
    replica.state().gaps.open.last().filter(|_| replica.settings().keeps_journal())
}

/// Stores the writes that end the gap, and takes them off it. Returns false if they are others.
fn store(mut writes: Commit, gap: &mut Span, replica: &mut Replica) -> bool {
    // A peer with another past has other writes under the same ids.
    let is_ours = |(write, _): &(Write<Change>, _)| {
        replica.state().start_of(write.id).is_none_or(|start| start == write.payload.start)
    };
    let mut rest = gap.clone();
    let is_sound = writes.iter().all(is_ours) && take_off(&mut rest, &mut writes);
    if is_sound && !writes.is_empty() {
        gap.clone_from(&rest);
        replica.commit(Record::Filled(writes));
        replica.commit(Record::Gaps(replica.state().gaps.narrowed(rest)));
    }
    is_sound
}

/// Answers with a page that the driver reads from the disk.
pub(in crate::bank::branch) fn on_ask_page(
    peer: BranchId,
    AskPage { number, from, bytes, has, .. }: AskPage,
    asked: Time,
    own: &Filling,
    replica: &mut Replica,
) {
    let Cursor::Journal { place, after } = &from else { return };
    let gap = Span { from: after.iter().copied().collect(), to: has };
    let bytes = bytes.clamp(1, replica.settings().sizes.page);
    let way = replica.state().gaps.way_to(&gap);
    let (reading, hindrance) = match (Rewinding::begin(gap, replica.applied(), bytes), way) {
        _ if !replica.settings().keeps_journal() => (None, None),
        (None, _) => (None, Some(Hindrance::Behind)),
        // The peer might take what is about to be filled in for lost.
        (_, Err(_)) if own.is_moving() => (None, Some(Hindrance::Behind)),
        (_, Err(own)) => (None, Some(Hindrance::GapAfter(own.from.clone()))),
        (Some(reading), Ok(None)) if *place == Place::MAX => (Some(reading), None),
        (Some(reading), Ok(past_gaps)) => {
            (Some(reading.resumed(past_gaps.unwrap_or(Place::MAX).min(*place))), None)
        }
    };
    let body = Body::Journal { writes: Vec::new(), hindrance, reading };
    let page = Page { number, snapshot: 0, asked, from, next: None, body };
    // The reply to the peer's call does not wait for the disk.
    replica.send_to_address(peer, Message::Page(Box::new(page)));
}
