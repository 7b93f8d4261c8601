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
//! - Every peer has sent its inventory, and all listen to the same lives. Then no write or grant of a dead
//!   life can still turn up, not even one passed on by another dead life.
//! - This branch has applied all that they had. So it knows every write of the dead that survived.
//! - The lives that it takes for dead are dead. A write can come by way of a third branch from a life
//!   that is newer than the one known here. So a peer's other lives count as dead only if its inventory
//!   holds a write of each, which shows that they came before it.
//!
//! Branches that recover together take turns, and each takes an equal part. A bank
//! whose branches are all started by hand shares out its opening balance in just this way. Until a
//! branch has recovered, it spends only its new deposits and what its peers grant it.
//!
//! Inventories come in pages, and the rights are taken over a few accounts at a time. Each step checks
//! the three conditions anew. What earlier steps took counts as inherited, so after a restart or a
//! change of lives the sum is still right, and the branch simply begins again at the first account.
//!
//! Adding up the peers' records of grants would not do: that fails when both ends of a grant are
//! wiped. A dead life's grant that had not yet counted is void, and its rights are recovered too.

use std::collections::{BTreeMap, BTreeSet};

use crate::bank::branch::replica::Replica;
use crate::bank::branch::replicate::download::{Download, Uploads};
use crate::bank::branch::timers::{STEP_PAUSE, Timer};
use crate::bank::message::{AskPage, Body, DownloadKind, Inventory, Message, Page};
use crate::bank::roster::{RollCall, Stage, Stages, View};
use crate::bank::state::Cursor;
use crate::bank::{BranchId, Money, Record, Sizes, State, Text, Time, Withdrawals};
use crate::causal::Origin;

/// How many replaced lives an inventory passes on.
const REPLACED_IN_INVENTORY: usize = 256;

#[derive(Default)]
pub(in crate::bank::branch) struct Recovery {
    /// The inventories that are on their way to this branch.
    downloads: BTreeMap<BranchId, Download>,
    /// What the peers have sent. One that is still on its way is not whole.
    inventories: RollCall<Received>,
    /// The first account whose rights have not been taken over on these inventories.
    next_account: Text,
    has_warned: bool,
    /// The peers that are offered another inventory when this branch has more to say.
    waiting_for_inventory: BTreeSet<BranchId>,
}

struct Received {
    inventory: Inventory,
    /// Per account, the rights that the peer holds from the opening balance and from dead lives.
    inherited: BTreeMap<Text, Money>,
}

fn is_recovering(replica: &Replica) -> bool {
    !replica.state().is_recovered()
}

impl Recovery {
    pub fn forget(&mut self, peer: BranchId, replica: &mut Replica) {
        self.drop_inventory(peer, replica);
        self.waiting_for_inventory.remove(&peer);
    }

    /// A peer has started again. If it did so from an old copy, the writes that its inventory still
    /// waits for may never come.
    pub fn on_restart(&mut self, peer: BranchId, replica: &mut Replica) {
        let waits =
            |received: &mut Received| !replica.applied().covers(&received.inventory.applied);
        if self.inventories.get_mut(peer).is_some_and(waits) {
            self.drop_inventory(peer, replica);
        }
    }

    /// The stages have changed, and no inventory counts any more.
    pub fn begin_anew(&mut self, replica: &mut Replica) {
        replica.peers().iter().for_each(|peer| self.drop_inventory(*peer, replica));
    }

    // Helping a peer to recover.

    /// The inventory of an old copy would leave out money that was spent.
    fn may_answer(&self, replica: &Replica) -> bool {
        replica.is_sure_of_its_past() && replica.roster().knows_everyone()
    }

    /// Answers as soon as every peer is known, and again if this branch has yet to recover.
    pub fn on_ask_page(
        &mut self,
        peer: BranchId,
        ask: AskPage,
        asked: Time,
        uploads: &mut Uploads,
        replica: &mut Replica,
    ) {
        if ask.snapshot.is_none() && !uploads.is_serving(peer, &ask) {
            if self.may_answer(replica) && replica.state().is_recovered() {
                self.waiting_for_inventory.remove(&peer);
            } else {
                self.waiting_for_inventory.insert(peer);
            }
            if self.may_answer(replica) {
                uploads.begin(peer, &ask, replica);
            }
            // If the peer is a stand-in, this is the only chance to ask it.
            let roster = replica.roster();
            if roster.stage(peer) >= Some(Stage::Dismissed) && roster.recovers_before(peer) {
                self.fetch_inventory(peer, replica);
            }
        }
        uploads.answer(peer, ask, asked, inventory_page, replica);
    }

    pub fn offer_again(&mut self, replica: &mut Replica) {
        if self.may_answer(replica) {
            for peer in std::mem::take(&mut self.waiting_for_inventory) {
                replica.send(peer, Message::Offer(DownloadKind::Inventory));
            }
        }
    }

    // Collecting the inventories.

    pub fn remind(&mut self, peer: BranchId, replica: &mut Replica) -> bool {
        if !self.downloads.contains_key(&peer) {
            self.fetch_inventory(peer, replica);
        }
        // An inventory that is usable now stops being so when another peer begins a new life.
        is_recovering(replica)
    }

    /// Asks for a new inventory, unless one that can be relied on is here or has begun to arrive.
    pub fn fetch_inventory(&mut self, peer: BranchId, replica: &mut Replica) {
        if is_recovering(replica) && self.usable_inventory(peer, replica).is_none() {
            self.drop_inventory(peer, replica);
            self.downloads.insert(peer, Download::begin(peer, DownloadKind::Inventory, replica));
        }
    }

    pub fn on_page(
        &mut self,
        peer: BranchId,
        mut page: Page,
        stages: &Stages,
        replica: &mut Replica,
    ) {
        if !self.downloads.get(&peer).is_some_and(|download| download.expects(peer, &page)) {
            return;
        }
        let Body::Inventory { inventory, inherited } = &mut page.body else { return };
        if let Some(inventory) = inventory.take() {
            learn_of_replaced(&inventory, replica);
            let view = View::of(&inventory.lives, stages);
            self.inventories.note(peer, view, Received { inventory, inherited: BTreeMap::new() });
        }
        let Some(received) = self.inventories.get_mut(peer) else { return };
        received.inherited.extend(inherited.drain(..));
        let is_usable = self.usable_inventory(peer, replica).is_some();
        match (page.next.take(), self.downloads.get_mut(&peer)) {
            (Some(next), Some(download)) if is_usable => download.go_on(&page, next, replica),
            (Some(_), _) => self.drop_inventory(peer, replica),
            (None, _) => self.end_download(peer, replica),
        }
    }

    pub fn on_no_page(&mut self, peer: BranchId, number: u64, replica: &mut Replica) {
        if self.downloads.get(&peer).is_some_and(|download| download.number() == number) {
            self.drop_inventory(peer, replica);
        }
    }

    pub fn on_timeout(&mut self, replica: &mut Replica) {
        let downloads = self.downloads.iter_mut();
        let stalled: Vec<_> = downloads
            .filter_map(|(peer, download)| (!download.on_timeout(replica)).then_some(*peer))
            .collect();
        stalled.into_iter().for_each(|peer| self.drop_inventory(peer, replica));
    }

    fn drop_inventory(&mut self, peer: BranchId, replica: &mut Replica) {
        self.end_download(peer, replica);
        if let Some(received) = self.inventories.forget(peer) {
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
        let Some(inventories) = self.all_inventories(replica) else { return };
        let heirs =
            1 + inventories.iter().filter(|received| !received.inventory.recovered).count() as i128;
        let accounts = replica.settings().sizes.accounts();
        let mut shares: Vec<_> =
            unclaimed(self.next_account.clone(), &inventories, replica.state())
                .take(accounts + 1)
                .collect();
        let next_account =
            shares.drain(accounts.min(shares.len())..).next().map(|(account, _)| account);

        let is_overclaimed = shares.iter().any(|(_, money)| *money < Money::ZERO);
        if is_overclaimed && replica.config().withdrawals == Withdrawals::Escrow && !self.has_warned
        {
            self.has_warned = true;
            replica.warn("The branches hold more rights than there is money, so one of them must run from an old copy. Start that one again, empty".into());
        }
        shares.retain(|(_, money)| *money > Money::ZERO);
        // Rounded up, so that the last heir leaves nothing over.
        shares.iter_mut().for_each(|(_, money)| *money = Money((money.0 - 1) / heirs + 1));
        match next_account {
            Some(account) => {
                replica.commit(Record::Inherited(shares));
                self.next_account = account;
                replica.set_timer(Timer::Recovery, replica.now() + STEP_PAUSE);
            }
            None => {
                replica.commit(Record::Recovered(shares));
                replica.note(|| "Recover the spending rights that no other branch holds".into());
                replica.discard(std::mem::take(&mut self.inventories));
                self.offer_again(replica);
            }
        }
    }

    /// Every peer's inventory, once all are whole and can be relied on, and their writes are here.
    fn all_inventories(&self, replica: &Replica) -> Option<Vec<&Received>> {
        if !self.downloads.is_empty() {
            return None;
        }
        let caught_up = |(peer, received): (_, &Received)| {
            received.is_sound(peer, replica)
                && replica.applied().covers(&received.inventory.applied)
        };
        let all = self.inventories.everyone(replica.roster())?;
        all.iter().copied().all(caught_up).then(|| all.into_iter().map(|(_, it)| it).collect())
    }

    /// The peer's inventory, if it can be relied on.
    fn usable_inventory(&self, peer: BranchId, replica: &Replica) -> Option<&Received> {
        let received = self.inventories.answer(peer, replica.roster().view());
        received.filter(|received| received.is_sound(peer, replica))
    }
}

impl Received {
    /// Whether it is from the peer's latest life, and not from one that must recover first.
    fn is_sound(&self, peer: BranchId, replica: &Replica) -> bool {
        let origins = replica.applied().iter().map(|write| write.origin);
        let is_latest_life = origins
            .filter(|origin| BranchId::from(*origin) == peer && !replica.roster().is_live(*origin))
            .all(|other_life| self.inventory.applied.get(other_life) > 0);
        is_latest_life && (self.inventory.recovered || replica.roster().recovers_before(peer))
    }
}

fn learn_of_replaced(inventory: &Inventory, replica: &mut Replica) {
    let state = replica.state();
    let is_news =
        |life: &Origin| !state.roster.replaced().contains(life) && *life != state.origin();
    let news: Vec<_> = inventory.replaced.iter().rev().copied().filter(is_news).collect();
    if !news.is_empty() {
        replica.commit(Record::Replaced(news));
    }
}

fn inventory_page(state: &State, from: &Cursor, bytes: usize) -> (Body, Option<Cursor>) {
    let inventory = (*from == Cursor::START).then(|| Inventory {
        lives: state.roster.lives().clone(),
        applied: state.log.applied().clone(),
        recovered: state.is_recovered(),
        replaced: state.roster.replaced().iter().copied().take(REPLACED_IN_INVENTORY).collect(),
    });
    let (Cursor::Account(first) | Cursor::Detail(first, _)) = from else {
        return (Body::Inventory { inventory, inherited: Vec::new() }, None);
    };
    // A grant counts only after the giver's writes, so there are no rights without an account.
    let names = state.ledger.names_from(first.clone());
    let mut all = names.map(|account| (account.clone(), state.rights.inherited(account)));
    let page = all.by_ref().take(bytes.div_ceil(Sizes::ACCOUNT_BYTES));
    let inherited = page.filter(|(_, money)| *money != Money::ZERO).collect();
    (
        Body::Inventory { inventory, inherited },
        all.next().map(|(account, _)| Cursor::Account(account)),
    )
}

/// For each account from `first` on, the rights that no living branch holds.
fn unclaimed(
    first: Text,
    inventories: &[&Received],
    state: &State,
) -> impl Iterator<Item = (Text, Money)> {
    let left_by_the_dead =
        state.ledger.balances_without(first, |origin| state.roster.is_live(origin));
    left_by_the_dead.map(move |(account, left)| {
        let by_peers = inventories.iter().filter_map(|received| received.inherited.get(account));
        (account.clone(), left - by_peers.copied().sum() - state.rights.inherited(account))
    })
}
