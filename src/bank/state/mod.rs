//! All that a branch must not forget, and the records that change it.
//!
//! [`State::apply`] is the only way to change the state. A running branch calls it and hands the
//! record to its driver to store; a restart calls it on the stored records. `store` has the stored
//! form of both.
//!
//! The large tables are persistent: a clone shares them, and a change copies only the few entries
//! around it. So a clone is a snapshot that costs next to nothing, and can be stored or sent in
//! small steps while the branch goes on.

mod amounts;
mod backup;
mod excess;
mod gaps;
mod ids;
mod ledger;
mod merge;
mod outcomes;
mod pasts;
mod promises;
mod rights;
mod table;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::binary::BinaryOperation;
use super::roster::{Roster, Stage, Stages};
use super::{BankConfig, BranchId, IdKey, Money, Operation, Sizes, Text, Time, limits};
use crate::causal::{Log, Origin, Shared, Write, WriteId};
pub(crate) use backup::Backup;
pub(crate) use gaps::{Gaps, Span};
pub(crate) use ids::{Decided, IdPage};
pub(crate) use ledger::{Cursor, Detail, Ledger, Page, Place, Posting, Postings};
pub(crate) use merge::Contents;
use merge::Merge;
pub(crate) use outcomes::{Decision, Outcomes, Recalled, Recent, Remembered};
pub(crate) use pasts::{Pasts, StartId};
pub(crate) use promises::{ClaimId, Promises};
pub(crate) use rights::{Flow, Rights};

/// How many operations are preloaded together. Many more would push each other out of the cache.
pub(crate) const PRELOAD: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct State {
    pub log: Log<Change, Shared<Change>>,
    pub ledger: Ledger,
    pub pasts: Pasts,
    pub rights: Rights,
    pub outcomes: Outcomes,
    pub promises: Promises,
    /// Shared by the branches that have one past. `None` until this one knows which that is.
    pub cluster_id: Option<u64>,
    pub roster: Roster,
    /// Whether it has taken over all of its part of the rights that earlier lives left.
    pub recovered: bool,
    pub gaps: Gaps,
    /// Per origin, the bytes in the values of the writes that the log keeps.
    kept_bytes: BTreeMap<Origin, usize>,
    all_kept_bytes: usize,
    merge: Option<Box<Merge>>,
}

/// The payload of a write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Change {
    #[serde(with = "BinaryOperation")]
    pub operation: Operation,
    /// When its origin took it, by the clock there. It is 0 in a write of format 1.
    pub time: Time,
    /// The start id of the origin's previous write.
    pub previous: StartId,
    pub start: StartId,
}

impl Change {
    /// Roughly its size in a message.
    pub fn bytes(&self) -> usize {
        const OVERHEAD: usize = 32;
        let bytes = |leg: &Operation| {
            let texts = [Some(leg.account()), leg.to(), leg.key().or(leg.reference()), leg.value()];
            OVERHEAD + texts.into_iter().flatten().map(Text::len).sum::<usize>()
        };
        let id = self.operation.payment_id().map_or(0, |id| id.text().len());
        id + self.operation.asked().legs().iter().map(bytes).sum::<usize>()
    }
}

/// How a branch applied a write. It is stored with the write, for those who read the journal.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(skip)]
    pub place: Place,
    /// By this branch's clock, or by that of the journal from which it was filled in.
    pub applied: Time,
    /// A write that was filled in has none.
    #[serde(skip)]
    pub postings: Postings,
    /// Of a write that was restored from a backup: the id under which customers know it.
    pub former: Option<WriteId>,
}

/// One change to the state.
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "the largest kind is the commonest")]
pub(crate) enum Record {
    /// A write is applied: this branch's own, or a peer's.
    Write(Write<Change>, Entry),
    /// These writes of one request are taken or refused.
    Outcomes(Vec<Remembered>),
    /// These payment ids are promised to a peer's claim.
    Promised(ClaimId, Vec<IdKey>),
    /// These claims are over, and all that they decided has been applied.
    Released(Vec<ClaimId>),
    /// A merge of a peer's state begins, in place of any that is under way.
    MergeBegun(Box<Contents>),
    /// The next page of that state.
    MergePage(Page),
    /// All pages have come, and the merge takes effect.
    MergeEnded,
    /// The merge is given up, and has no effect.
    MergeAbandoned,
    /// These writes are filled into a gap of the journal. They are applied already.
    Filled(Vec<(Write<Change>, Entry)>),
    /// The journal has these gaps from now on.
    Gaps(Gaps),
    /// The branch has this cluster id from now on.
    ClusterId(u64),
    /// A peer is known in this life from now on.
    Life(Origin),
    /// These lives are known to have been replaced.
    Replaced(Vec<Origin>),
    /// These branches have reached these stages.
    Stages(Stages),
    /// The running total of rights given to a peer.
    Granted { account: Text, peer: BranchId, total: Money },
    /// The running total of rights that have counted from a peer.
    Received { account: Text, peer: BranchId, total: Money },
    /// This life takes over these rights from earlier lives, and more are to come.
    Inherited(Vec<(Text, Money)>),
    /// The same, and they are the last.
    Recovered(Vec<(Text, Money)>),
}

impl State {
    /// The state of a branch that cannot know whether it has lived before.
    pub fn blank(config: &BankConfig, origin: Origin) -> Self {
        Self {
            log: Log::restore(origin, Default::default(), Default::default(), false),
            ledger: Ledger::new(config.opening),
            pasts: Pasts::default(),
            rights: Rights::default(),
            outcomes: Outcomes::default(),
            promises: Promises::default(),
            cluster_id: None,
            roster: Roster::new(&config.founders, origin),
            recovered: false,
            gaps: Gaps::default(),
            kept_bytes: BTreeMap::new(),
            all_kept_bytes: 0,
            merge: None,
        }
    }

    /// The state of a branch in a whole new bank, all of whose branches begin with this life.
    pub fn founding(config: &BankConfig, origin: Origin) -> Self {
        Self::founding_with(config, origin, Ledger::new(config.opening))
    }

    /// The same with these accounts, whose rights are shared out evenly.
    fn founding_with(config: &BankConfig, origin: Origin, ledger: Ledger) -> Self {
        let mut state = Self::blank(config, origin);
        state.cluster_id = Some(origin.life);
        let joined = config.branches.difference(&config.founders).map(|id| (*id, Stage::Member));
        let gone = config.founders.difference(&config.branches).map(|id| (*id, Stage::Left));
        state.roster.merge(&joined.chain(gone).map(|(id, stage)| (id, stage.into())).collect());
        for peer in state.roster.peers().clone().iter() {
            state.roster.meet(Origin::new(peer.0, origin.life));
        }
        let count = config.branches.len() as i128;
        let place = config.branches.range(..BranchId::from(origin)).count() as i128;
        let share = |(account, Money(all)): (&Text, Money)| {
            let share = all.div_euclid(count) + i128::from(place < all.rem_euclid(count));
            (account.clone(), Money(share))
        };
        let shares = ledger.balances_without(Text::default(), |_| false).map(share).collect();
        state.apply(Record::Recovered(shares), &Sizes::NORMAL);
        state.ledger = ledger;
        state
    }

    pub fn origin(&self) -> Origin {
        self.log.origin()
    }

    pub fn apply(&mut self, record: Record, sizes: &Sizes) {
        match record {
            Record::Write(write, entry) => {
                self.apply_write(&write, entry.applied, sizes);
            }
            Record::Outcomes(outcomes) => self.outcomes.remember(&outcomes, sizes.outcomes),
            Record::Promised(claim, keys) => self.promises.insert(claim, keys),
            Record::Released(claims) => self.promises.release(|claim| claims.contains(claim)),
            Record::MergeBegun(theirs) => {
                self.merge =
                    Some(Box::new(Merge::begin(*theirs, self.log.applied(), &self.ledger)));
            }
            Record::MergePage(page) => {
                if let Some(merge) = &mut self.merge {
                    merge.add_page(page);
                }
            }
            Record::MergeEnded => self.end_merge(),
            Record::MergeAbandoned => self.merge = None,
            Record::Filled(_) => {}
            Record::Gaps(gaps) => self.gaps = gaps,
            Record::ClusterId(id) => self.cluster_id = Some(id),
            Record::Life(origin) => {
                if self.roster.meet(origin).is_some() {
                    self.rights.close(origin.into());
                }
            }
            Record::Replaced(lives) => {
                lives.into_iter().for_each(|life| self.roster.note_replaced(life))
            }
            Record::Stages(stages) => {
                for gone in self.roster.merge(&stages) {
                    self.rights.close(gone);
                    // It has left only after every peer had all of its writes.
                    self.promises.release(|claim| claim.branch == gone);
                }
            }
            Record::Granted { account, peer, total } => {
                self.rights.update(&account, peer, |flow| flow.granted = total);
            }
            Record::Received { account, peer, total } => {
                self.rights.update(&account, peer, |flow| flow.received = total);
            }
            Record::Inherited(shares) => self.inherit(shares),
            Record::Recovered(shares) => {
                self.inherit(shares);
                self.recovered = true;
            }
        }
    }

    /// Whether applying this record lets go of a whole table, unless a clone still holds it.
    pub fn frees_much(record: &Record) -> bool {
        matches!(record, Record::MergeEnded | Record::MergeAbandoned)
    }

    /// Applies a [`Record::Write`], and works out the entry to store in it.
    pub fn apply_write(&mut self, write: &Write<Change>, now: Time, sizes: &Sizes) -> Entry {
        let Change { operation, start, .. } = &write.payload;
        let place = self.log.applied().count() + 1;
        let postings = self.ledger.apply(operation, write.rank(), place);
        if let Some(id) = operation.payment_id() {
            self.ledger.ids.age(now, sizes.ids);
            self.promises.remove(id.key());
        }
        if let Some(merge) = &mut self.merge {
            merge.add_write(write.id, operation, write.rank(), place);
        }
        self.pasts.extend(write.id, *start);
        if write.id.origin == self.origin() {
            self.pasts.follow_all(write.id);
        } else {
            self.pasts.follow(write.id, &write.after);
        }
        self.count_kept_bytes(write);
        self.log.apply(write);
        self.trim_log(sizes);
        Entry { place, applied: now, postings, former: None }
    }

    /// Puts back a stored write that is kept for the peers. Each origin's must come in order.
    pub fn keep(&mut self, write: Write<Change>) {
        self.count_kept_bytes(&write);
        self.log.kept.push(write);
    }

    fn count_kept_bytes(&mut self, write: &Write<Change>) {
        if let Some(value) = write.payload.operation.value() {
            *self.kept_bytes.entry(write.id.origin).or_default() += value.len();
            self.all_kept_bytes += value.len();
        }
    }

    /// Keeps the log in proportion to the ledger, in writes and in bytes. It forgets only a few
    /// writes at a time, so that a log which is far too long shrinks without a pause.
    fn trim_log(&mut self, sizes: &Sizes) {
        const AT_ONCE: usize = 64;
        // A kept write takes about as much memory as an account.
        let items = self.ledger.items();
        let most_writes = sizes.log + items.min(Sizes::NORMAL.log.max(items / 8));
        let most_bytes = (sizes.log * limits::VALUE_BYTES / 2).max(self.ledger.bytes() / 8);
        // The oldest writes are not in the processor's cache, and several go as fast as one.
        let together = (most_writes / 2_048).clamp(1, AT_ONCE) as u64;
        for _ in 0..AT_ONCE {
            if self.log.kept.len() <= most_writes && self.all_kept_bytes <= most_bytes {
                break;
            }
            self.log.kept.forget_oldest(together, |write| {
                if let Some(value) = write.payload.operation.value() {
                    *self.kept_bytes.entry(write.id.origin).or_default() -= value.len();
                    self.all_kept_bytes -= value.len();
                }
            });
        }
    }

    fn end_merge(&mut self) {
        let Some(merge) = self.merge.take() else { return };
        let theirs;
        (theirs, self.ledger) = merge.end();
        for last in theirs.applied.beyond(self.log.applied()) {
            self.all_kept_bytes -= self.kept_bytes.remove(&last.origin).unwrap_or(0);
        }
        self.pasts.merge(self.log.applied(), &theirs.pasts, &theirs.applied);
        let from = self.log.applied().clone();
        self.log.absorb(&theirs.applied, theirs.has_concurrent);
        self.gaps.add(Span { from, to: self.log.applied().clone() });
    }

    fn inherit(&mut self, shares: Vec<(Text, Money)>) {
        shares.into_iter().for_each(|(account, share)| self.rights.inherit(&account, share));
        self.roster.note_witnesses();
    }

    /// Makes it quick to apply the first of these operations. Nothing else changes.
    pub fn preload<'a>(&self, operations: impl Iterator<Item = &'a Operation>) {
        let legs = operations.take(PRELOAD).flat_map(Operation::legs);
        self.ledger.preload(legs.flat_map(|leg| [Some(leg.account()), leg.to()]).flatten());
    }

    /// The same for serving them.
    pub fn preload_to_serve(&self, operations: &[Operation]) {
        self.preload(operations.iter());
        let legs = operations.iter().take(PRELOAD).flat_map(Operation::legs);
        self.rights.preload(legs.filter_map(|leg| Some(leg.debit()?.0)));
    }

    /// The same for all that says how much of these accounts this branch may spend.
    pub fn preload_rights<'a>(&self, accounts: impl Iterator<Item = &'a Text> + Clone) {
        self.ledger.preload(accounts.clone());
        self.rights.preload(accounts);
    }

    /// Goes through these items, and preloads the rights of those ahead. The first comes at once,
    /// since a search often ends there.
    pub fn with_rights<'a, T>(
        &self,
        items: &'a [T],
        account: impl Fn(&T) -> &Text + Copy,
    ) -> impl Iterator<Item = &'a T> {
        items.iter().enumerate().map(move |(index, item)| {
            if index % PRELOAD == 1 {
                self.preload_rights(items[index..].iter().take(PRELOAD).map(account));
            }
            item
        })
    }

    /// Whether a write that has decided this payment id is here.
    pub fn has_decided(&self, key: IdKey) -> bool {
        self.ledger.ids.get(key).is_some()
    }

    /// How much of the account's balance this branch alone may spend.
    pub fn spendable(&self, account: &str) -> Money {
        self.rights.owned(account) + self.ledger.total(account, self.origin())
    }

    /// The same of all accounts together.
    pub fn all_spendable(&self) -> Money {
        self.rights.all_owned() + self.ledger.paid_in_by(self.origin())
    }

    /// The start id of a write. `None` if it is not applied, or too many starts ago.
    pub fn start_of(&self, write: WriteId) -> Option<StartId> {
        self.pasts.start_of(write).filter(|_| self.log.applied().contains(write))
    }

    pub fn contents(&self) -> Contents {
        Contents {
            applied: self.log.applied().clone(),
            has_concurrent: self.log.has_concurrent(),
            pasts: self.pasts.clone(),
        }
    }

    /// Whether a merge is under way. A checkpoint leaves it out, so none may begin meanwhile.
    pub fn is_merging(&self) -> bool {
        self.merge.is_some()
    }

    pub fn is_recovered(&self) -> bool {
        self.recovered
    }
}

#[cfg(test)]
mod tests;
