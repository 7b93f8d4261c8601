//! Catching up from a peer's state, when its log no longer has the missing writes.
//!
//! Every peer that is too far ahead offers its state. This branch fetches one at a time, and merges
//! each page as it comes: see `state::merge`. Nothing of it shows until the last page is in.

use super::download::{Download, Uploads};
use crate::bank::branch::identity::divergence::Divergence;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::DOWNLOAD_STALL;
use crate::bank::message::{AskPage, Body, DownloadKind, Page};
use crate::bank::state::{self, Contents, Cursor};
use crate::bank::{BranchId, Record, State, Time};
use crate::causal::VersionVector;

#[derive(Default)]
pub(in crate::bank::branch) struct Merging {
    incoming: Option<Incoming>,
    /// How often a download has given way to another since one last ended well.
    switches: u32,
}

struct Incoming {
    download: Download,
    begun: Time,
    /// The writes in the peer's state, once the first page has told.
    theirs: Option<Contents>,
}

impl Merging {
    /// A merge that the last start left unfinished cannot go on.
    pub fn new(replica: &mut Replica) -> Self {
        abandon_merge(replica);
        Self::default()
    }

    pub fn on_offer(&mut self, peer: BranchId, replica: &mut Replica) {
        if let Some(Incoming { download, begun, .. }) = &self.incoming {
            // The wait grows with the work that would be lost, and with each switch, so that one
            // download ends even if all links are slow.
            let wait =
                (DOWNLOAD_STALL * (1 << self.switches.min(6))).max(download.moved() - *begun);
            if download.peer() == peer || replica.now() - download.moved() < wait {
                return;
            }
            self.switches += 1;
            self.stop(replica);
        }
        let download = Download::begin(peer, DownloadKind::State, replica);
        self.incoming = Some(Incoming { download, begun: replica.now(), theirs: None });
    }

    /// Merges a page. If it was the last, returns the writes that this branch has gained.
    pub fn on_page(
        &mut self,
        peer: BranchId,
        mut page: Page,
        divergence: &mut Divergence,
        replica: &mut Replica,
    ) -> Option<VersionVector> {
        let incoming = self.incoming.as_mut().filter(|it| it.download.expects(peer, &page))?;
        let (contents, ledger) = match &mut page.body {
            Body::State { contents, ledger } => (contents.take(), std::mem::take(ledger)),
            Body::Ids(ids) => (None, state::Page { ids: Some(ids.clone()), ..Default::default() }),
            _ => return None,
        };
        if let Some(contents) = contents {
            let start_ids: Vec<_> = contents.pasts.start_ids().collect();
            divergence.compare_writes(peer, &contents.applied, &start_ids, replica);
            if replica.halted().is_some() {
                return None;
            }
            incoming.theirs = Some(contents.clone());
            replica.commit(Record::MergeBegun(Box::new(contents)));
        }
        let theirs = incoming.theirs.as_ref()?;
        let gained: VersionVector = theirs.applied.beyond(replica.applied()).collect();
        // The writes may have come from another peer's log meanwhile, and so may another past.
        if gained.is_empty() || divergence.has_other_past(theirs, replica) {
            self.stop(replica);
            return None;
        }
        replica.commit(Record::MergePage(ledger));
        if let Some(next) = page.next.take() {
            incoming.download.go_on(&page, next, replica);
            return None;
        }
        replica.commit(Record::MergeEnded);
        self.switches = 0;
        self.stop(replica);
        Some(gained)
    }

    pub fn on_no_page(&mut self, peer: BranchId, number: u64, replica: &mut Replica) {
        if self.incoming.as_ref().is_some_and(|it| it.download.number() == number) {
            self.forget(peer, replica);
        }
    }

    /// Gives up a download from this peer. It will offer again if there is still need.
    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        if self.incoming.take_if(|it| it.download.peer() == peer).is_some() {
            abandon_merge(replica);
        }
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        if self.incoming.as_mut().is_some_and(|it| !it.download.on_timeout(replica)) {
            self.stop(replica);
        }
    }

    fn stop(&mut self, replica: &mut Replica) {
        if let Some(incoming) = self.incoming.take() {
            incoming.download.end(replica);
            abandon_merge(replica);
        }
    }
}

fn abandon_merge(replica: &mut Replica) {
    if replica.state().is_merging() {
        replica.commit(Record::MergeAbandoned);
    }
}

/// Sends a peer a page of the state, unless it took an old offer and the log will do by now.
pub(in crate::bank::branch) fn on_ask_page(
    peer: BranchId,
    ask: AskPage,
    asked: Time,
    uploads: &mut Uploads,
    replica: &mut Replica,
) {
    let is_new = ask.snapshot.is_none() && !uploads.is_serving(peer, &ask);
    if is_new && replica.state().log.kept.between(&ask.has, replica.applied(), 1).is_none() {
        replica.note(|| format!("Send the state to Branch({peer}), which is behind the log"));
        uploads.begin(peer, &ask, replica);
    }
    uploads.answer(peer, ask, asked, state_page, replica);
}

fn state_page(state: &State, from: &Cursor, bytes: usize) -> (Body, Option<Cursor>) {
    let (mut ledger, next) = state.ledger.page(from, bytes);
    let contents = (*from == Cursor::START).then(|| state.contents());
    (ledger.ids.take().map_or(Body::State { contents, ledger }, Body::Ids), next)
}
