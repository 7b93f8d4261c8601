//! What a branch tells an operator.

use std::collections::BTreeMap;

use super::Branch;
use super::contacts::Reach;
use super::identity::membership;
use crate::bank::roster::Entry;
use crate::bank::state::Place;
use crate::bank::{BranchId, Money, Settings, Text, Time, limits};
use crate::causal::VersionVector;

#[derive(Clone, Debug)]
pub(crate) struct BranchStatus {
    pub applied: VersionVector,
    /// Of one account.
    pub balance: Money,
    pub rights: Money,
    /// Other accounts whose names look like its name.
    pub look_alikes: Vec<Text>,
    /// Of all accounts together.
    pub all_money: Money,
    pub all_rights: Money,
    pub recovering: bool,
    /// Why it is not [ready](Branch::why_not_ready), if it is not.
    pub not_ready: Option<String>,
    /// Every branch that it knows the bank to have had.
    pub roster: BTreeMap<BranchId, (Entry, Reach)>,
    pub settings: Settings,
    /// The accounts and details, as their limits count them.
    pub items: usize,
    pub bytes: usize,
    pub fullness: f64,
    /// The payment ids that it remembers, back to when, and those that it has promised to a peer.
    pub ids: usize,
    pub ids_since: Time,
    pub promised_ids: usize,
    pub waiting: usize,
    /// How many pages have come, which shows that a download moves.
    pub downloaded: u64,
    /// How many of this branch's own writes no peer has acknowledged.
    pub unshared: u64,
    /// Per peer, how many of the applied writes it is not known to have.
    pub lag: Vec<(BranchId, u64)>,
    /// The place after which its journal has no gap. It is 0 if it never had one, or keeps none.
    pub whole_after: Place,
    /// What is wrong with the processes that have lately called as its peers, or with its journal.
    pub troubles: Vec<String>,
}

impl Branch {
    pub fn status(&self, account: &str) -> BranchStatus {
        let (replica, state) = (&self.replica, self.state());
        let with_reach = |(id, entry)| (id, (entry, replica.contacts.reach(id)));
        BranchStatus {
            applied: replica.applied().clone(),
            balance: state.ledger.balance(account),
            rights: state.spendable(account),
            look_alikes: state.ledger.look_alikes(account),
            all_money: state.ledger.all_money(),
            all_rights: state.all_spendable(),
            recovering: !state.is_recovered(),
            not_ready: self.why_not_ready(),
            roster: state.roster.all().into_iter().map(with_reach).collect(),
            settings: *replica.settings(),
            items: state.ledger.items(),
            fullness: state.ledger.fullness(),
            bytes: state.ledger.bytes(),
            ids: state.ledger.ids.len(),
            ids_since: state.ledger.ids.horizon(),
            promised_ids: state.promises.len(),
            waiting: self.waiting.operations(),
            downloaded: self.pages,
            unshared: self.propagation.unshared(replica),
            lag: self.propagation.lag(replica),
            whole_after: if replica.settings().keeps_journal() {
                state.gaps.whole_after()
            } else {
                0
            },
            troubles: replica.troubles().into_iter().chain(self.gap_being_filled()).collect(),
        }
    }

    /// Says so if the journal has a gap that a peer may yet fill.
    pub fn gap_being_filled(&self) -> Option<String> {
        self.filling.trouble(&self.replica)
    }

    /// Warns once in each start, well before writes are refused for lack of room.
    pub(super) fn watch_size(&mut self) {
        let ledger = &self.replica.state().ledger;
        if !self.has_warned_of_size && ledger.fullness() >= limits::NEARLY_FULL {
            self.has_warned_of_size = true;
            self.replica.warn(format!(
                "The bank is {:.0}% full, with {} of {} accounts and details, and {} of {} MiB of \
                 text. At either limit, a write that adds to it is refused",
                100.0 * ledger.fullness(),
                ledger.items(),
                limits::LEDGER_ITEMS,
                ledger.bytes() >> 20,
                limits::LEDGER_BYTES >> 20
            ));
        }
    }

    /// Why customers should be sent to another branch, if they should.
    pub fn why_not_ready(&self) -> Option<String> {
        membership::why_no_sessions(&self.replica)
            .or_else(|| membership::why_no_writes(self.replica.settings().copies, &self.replica))
    }
}
