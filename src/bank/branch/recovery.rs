//! Finding the rights of a branch that came back empty.
//!
//! What a dead life could still spend is not written down anywhere, but it can be worked out: it is
//! whatever nobody alive holds. Grants between living branches cancel, so per account
//!
//! ```text
//! unclaimed = opening balance + paid in - paid out by dead lives - what the living have inherited
//! ```
//!
//! The sum is safe when three things hold:
//!
//! - Every peer has reported, and all listen to the same lives. Then no write or grant of a dead
//!   life can still turn up, not even one passed on by another dead life.
//! - This branch has applied all that they had. So it knows every write of the dead that survived.
//! - The lives that it takes for dead are dead. A write can come by way of a third branch from a life
//!   that is newer than the one known here. So a peer's other lives count as dead only if its report
//!   holds a write of each, which shows that they came before it.
//!
//! Branches that recover together go in the order of their ids, and each takes an equal part. A bank
//! whose branches are all started by hand shares out its opening balance in just this way. Until a
//! branch has recovered, it spends only its new deposits and what its peers grant it.
//!
//! Reports come in pages, and the rights are taken over a few accounts at a time. Each step checks
//! the three conditions anew. What earlier steps took counts as inherited, so after a restart or a
//! change of lives the sum is still right, and the branch simply begins again at the first account.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::replica::Replica;
use super::transfer::{Download, Uploads};
use crate::bank::message::{AskPage, Body, Message, Page, Report, TransferKind};
use crate::bank::state::Cursor;
use crate::bank::{BranchId, Money, Record, State, Text, Time, Withdrawals};
use crate::causal::Origin;

/// What an account counts for, in the bytes of a page or a step.
const ACCOUNT_BYTES: usize = 128;
/// How many replaced lives a report passes on.
const RETIRED_IN_REPORT: usize = 256;
/// The pause between two steps, in which the branch serves requests.
const STEP_PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Recovery {
    /// The reports that are on their way to this branch.
    downloads: BTreeMap<BranchId, Download>,
    /// What the peers have reported. One that is still on its way is not whole.
    reports: BTreeMap<BranchId, Received>,
    /// The first account whose rights have not been taken over on these reports.
    next_account: Text,
    has_warned: bool,
    /// The peers that are offered another report when this branch has more to say.
    waiting_for_report: BTreeSet<BranchId>,
    /// The peers that have not spoken since this branch started from its disk. Any of them may know
    /// that the disk is an old backup, whose report would leave out money that was spent.
    unheard: BTreeSet<BranchId>,
}

struct Received {
    report: Report,
    /// Per account, the rights that the peer holds from the opening balance and from dead lives.
    inherited: BTreeMap<Text, Money>,
}

fn is_recovering(replica: &Replica) -> bool {
    !replica.state().is_settled()
}

impl Recovery {
    pub fn new(founding: bool, replica: &Replica) -> Self {
        let has_past = !founding && replica.state().lives.len() > 1;
        let unheard = replica.peers().iter().copied().filter(|_| has_past).collect();
        Self { unheard, ..Self::default() }
    }

    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        self.drop_report(peer, replica);
        self.waiting_for_report.remove(&peer);
    }

    /// A peer has started again. If it did so from an old backup, the writes that its report still
    /// waits for may never come.
    pub fn on_restart(&mut self, peer: BranchId, replica: &mut Replica) {
        let waits = |received: &Received| !replica.applied().covers(&received.report.applied);
        if self.reports.get(&peer).is_some_and(waits) {
            self.drop_report(peer, replica);
        }
    }

    // Helping a peer to recover.

    pub fn heard_from(&mut self, peer: BranchId, replica: &mut Replica) {
        if self.unheard.remove(&peer) {
            self.offer_again(replica);
        }
    }

    fn may_report(&self, replica: &Replica) -> bool {
        self.unheard.is_empty() && replica.state().lives.len() == replica.config().branches.len()
    }

    /// Reports as soon as every peer is known, and again if this branch has yet to recover.
    pub fn on_ask_page(
        &mut self,
        peer: BranchId,
        ask: AskPage,
        asked: Time,
        uploads: &mut Uploads,
        replica: &mut Replica,
    ) {
        if ask.snapshot.is_none() && !uploads.is_serving(peer, &ask) {
            if self.may_report(replica) && replica.state().is_settled() {
                self.waiting_for_report.remove(&peer);
            } else {
                self.waiting_for_report.insert(peer);
            }
            if self.may_report(replica) {
                uploads.begin(peer, &ask, replica);
            }
        }
        uploads.answer(peer, ask, asked, report_page, replica);
    }

    pub fn offer_again(&mut self, replica: &mut Replica) {
        if self.may_report(replica) {
            for peer in std::mem::take(&mut self.waiting_for_report) {
                replica.send(peer, Message::Offer(TransferKind::Report));
            }
        }
    }

    // Collecting the reports.

    pub fn remind(&mut self, peer: BranchId, replica: &mut Replica) -> bool {
        if !self.downloads.contains_key(&peer) {
            self.fetch_report(peer, replica);
        }
        // A report that is usable now stops being so when another peer begins a new life.
        is_recovering(replica)
    }

    /// Asks for a new report, unless one that can be relied on is here or has begun to arrive.
    pub fn fetch_report(&mut self, peer: BranchId, replica: &mut Replica) {
        if is_recovering(replica) && self.usable_report(peer, replica).is_none() {
            self.drop_report(peer, replica);
            self.downloads.insert(peer, Download::begin(peer, TransferKind::Report, replica));
        }
    }

    pub fn on_page(&mut self, peer: BranchId, mut page: Page, replica: &mut Replica) {
        if !self.downloads.get(&peer).is_some_and(|download| download.expects(peer, &page)) {
            return;
        }
        let Body::Report { report, inherited } = &mut page.body else { return };
        if let Some(report) = report.take() {
            learn_of_retired(&report, replica);
            self.reports.insert(peer, Received { report, inherited: BTreeMap::new() });
        }
        let Some(received) = self.reports.get_mut(&peer) else { return };
        received.inherited.extend(inherited.drain(..));
        let is_usable = self.usable_report(peer, replica).is_some();
        match (page.next.take(), self.downloads.get_mut(&peer)) {
            (Some(next), Some(download)) if is_usable => download.go_on(&page, next, replica),
            (Some(_), _) => self.drop_report(peer, replica),
            (None, _) => self.end_download(peer, replica),
        }
    }

    pub fn on_no_page(&mut self, peer: BranchId, transfer: u64, replica: &mut Replica) {
        if self.downloads.get(&peer).is_some_and(|download| download.number() == transfer) {
            self.drop_report(peer, replica);
        }
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        let downloads = self.downloads.iter_mut();
        let stalled: Vec<_> = downloads
            .filter_map(|(peer, download)| (!download.on_timeout(replica)).then_some(*peer))
            .collect();
        stalled.into_iter().for_each(|peer| self.drop_report(peer, replica));
    }

    fn drop_report(&mut self, peer: BranchId, replica: &mut Replica) {
        self.end_download(peer, replica);
        if let Some(received) = self.reports.remove(&peer) {
            replica.discard(received);
        }
        self.next_account = Text::default();
    }

    fn end_download(&mut self, peer: BranchId, replica: &mut Replica) {
        if let Some(download) = self.downloads.remove(&peer) {
            download.end(replica);
        }
    }

    // Taking over the rights.

    /// Takes over this branch's part of the next accounts' unclaimed rights, if the time has come.
    pub fn step(&mut self, replica: &mut Replica) {
        if !is_recovering(replica) {
            return;
        }
        let Some(reports) = self.all_reports(replica) else { return };
        let heirs = 1 + reports.iter().filter(|received| !received.report.settled).count() as i128;
        let accounts = replica.settings().sizes.page.div_ceil(ACCOUNT_BYTES);
        let mut shares: Vec<_> = unclaimed(self.next_account.clone(), &reports, replica.state())
            .take(accounts + 1)
            .collect();
        let next_account =
            shares.drain(accounts.min(shares.len())..).next().map(|(account, _)| account);

        let is_overclaimed = shares.iter().any(|(_, money)| *money < Money::ZERO);
        if is_overclaimed && replica.config().withdrawals == Withdrawals::Escrow && !self.has_warned
        {
            self.has_warned = true;
            replica.warn("The branches hold more rights than there is money, so one of them must run from an old backup. Start that one again, empty".into());
        }
        shares.retain(|(_, money)| *money > Money::ZERO);
        // Rounded up, so that the last heir leaves nothing over.
        shares.iter_mut().for_each(|(_, money)| *money = Money((money.0 - 1) / heirs + 1));
        match next_account {
            Some(account) => {
                replica.commit(Record::Inherited(shares));
                self.next_account = account;
                replica.wake_at(replica.now() + STEP_PAUSE);
            }
            None => {
                replica.commit(Record::Settled(shares));
                replica.note(|| "Recover the spending rights that no other branch holds".into());
                replica.discard(std::mem::take(&mut self.reports));
                self.offer_again(replica);
            }
        }
    }

    /// Every peer's report, once all are whole and can be relied on, and their writes are here.
    fn all_reports(&self, replica: &Replica) -> Option<Vec<&Received>> {
        if !self.downloads.is_empty() {
            return None;
        }
        let caught_up = |peer: &BranchId| {
            let received = self.usable_report(*peer, replica)?;
            replica.applied().covers(&received.report.applied).then_some(received)
        };
        replica.peers().iter().map(caught_up).collect()
    }

    /// The peer's report, if it can be relied on.
    fn usable_report(&self, peer: BranchId, replica: &Replica) -> Option<&Received> {
        let (received, state) = (self.reports.get(&peer)?, replica.state());
        let report = &received.report;
        let origins = replica.applied().iter().map(|write| write.origin);
        let is_latest_life = origins
            .filter(|origin| BranchId::from(*origin) == peer && !state.is_live(*origin))
            .all(|other_life| report.applied.get(other_life) > 0);
        let is_our_turn = report.settled || peer > replica.id();
        (report.lives == state.lives && is_latest_life && is_our_turn).then_some(received)
    }
}

fn learn_of_retired(report: &Report, replica: &mut Replica) {
    let state = replica.state();
    let is_news = |life: &Origin| !state.retired.contains(life) && *life != state.origin();
    let news: Vec<_> = report.retired.iter().rev().copied().filter(is_news).collect();
    if !news.is_empty() {
        replica.commit(Record::Retired(news));
    }
}

fn report_page(state: &State, from: &Cursor, bytes: usize) -> (Body, Option<Cursor>) {
    let report = (*from == Cursor::START).then(|| Report {
        lives: state.lives.clone(),
        applied: state.log.applied().clone(),
        settled: state.is_settled(),
        retired: state.retired.iter().copied().take(RETIRED_IN_REPORT).collect(),
    });
    let (Cursor::Account(first) | Cursor::Detail(first, _)) = from;
    let mut all =
        state.rights.inherited_from(first.clone()).map(|(account, money)| (account.clone(), money));
    let page = all.by_ref().take(bytes.div_ceil(ACCOUNT_BYTES));
    let inherited = page.filter(|(_, money)| *money != Money::ZERO).collect();
    (Body::Report { report, inherited }, all.next().map(|(account, _)| Cursor::Account(account)))
}

/// For each account from `first` on, the rights that no living branch holds.
fn unclaimed(
    first: Text,
    reports: &[&Received],
    state: &State,
) -> impl Iterator<Item = (Text, Money)> {
    let left_by_the_dead = state.ledger.balances_without(first, |origin| state.is_live(origin));
    left_by_the_dead.map(move |(account, left)| {
        let by_peers = reports.iter().filter_map(|received| received.inherited.get(account));
        (account.clone(), left - by_peers.copied().sum() - state.rights.inherited(account))
    })
}
