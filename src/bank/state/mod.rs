//! All that a branch must not forget, and the records that change it.
//!
//! [`State::apply`] is the only way to change the state. A running branch calls it and hands the
//! record to its driver to store; a restart calls it on the stored records. `store` has the stored
//! form of both.
//!
//! The large tables are persistent: a clone shares them, and a change copies only the few entries
//! around it. So a clone is a snapshot that costs next to nothing, and can be stored or sent in
//! small steps while the branch goes on.

mod backup;
mod kept;
mod ledger;
mod merge;
mod outcomes;
mod pasts;
mod rights;
mod table;

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::operation::BinaryOperation;
use super::{BankConfig, BranchId, Money, Operation, Sizes, Text, Time, limits};
use crate::causal::{Log, Origin, Write, WriteId};
pub(crate) use backup::Backup;
use kept::Kept;
pub(crate) use ledger::{Cursor, Detail, Ledger, Page, Place, Posting};
pub(crate) use merge::Contents;
use merge::Merge;
pub(crate) use outcomes::{Decision, Outcomes, Recalled, Recent, Remembered};
pub(crate) use pasts::{Mark, Pasts};
pub(crate) use rights::{Flow, Rights};

/// How many replaced lives are remembered, to tell one that returns from a backup.
const RETIRED_LIVES: usize = 1_024;

#[derive(Clone, Debug)]
pub(crate) struct State {
    pub log: Log<Change>,
    pub kept: Kept,
    pub ledger: Ledger,
    pub pasts: Pasts,
    pub rights: Rights,
    pub outcomes: Outcomes,
    /// Shared by the branches that have one past. `None` until this one knows which that is.
    pub cluster_id: Option<u64>,
    /// The one life of each branch that this one listens to, its own included.
    pub lives: BTreeMap<BranchId, u64>,
    /// Lives that have been replaced, latest first.
    pub retired: VecDeque<Origin>,
    /// The lives that were known when this one last took over rights that earlier lives left.
    /// Empty until then.
    pub witnesses: BTreeMap<BranchId, u64>,
    /// Whether it has taken over all of its part.
    pub settled: bool,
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
    /// The mark of the origin's previous write.
    pub previous: Mark,
    pub mark: Mark,
}

/// How a branch applied a write. It is stored with the write, and only a statement reads it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    pub place: Place,
    /// By this branch's clock.
    pub applied: Time,
    /// For the account that money left, and the one that it entered.
    pub debit: Posting,
    pub credit: Posting,
}

/// One change to the state.
#[derive(Clone, Debug)]
pub(crate) enum Record {
    /// A write is applied: this branch's own, or a peer's.
    Write(Write<Change>, Entry),
    /// A session's write is taken or refused.
    Outcome(Remembered),
    /// A merge of a peer's state begins, in place of any that is under way.
    MergeBegun(Box<Contents>),
    /// The next page of that state.
    MergePage(Page),
    /// All pages have come, and the merge takes effect.
    MergeEnded,
    /// The merge is given up, and has no effect.
    MergeAbandoned,
    /// The branch has this cluster id from now on.
    ClusterId(u64),
    /// A peer is known in this life from now on.
    Life(Origin),
    /// These lives are known to have been replaced.
    Retired(Vec<Origin>),
    /// The running total of rights given to a peer.
    Granted { account: Text, peer: BranchId, total: Money },
    /// The running total of rights that have counted from a peer.
    Received { account: Text, peer: BranchId, total: Money },
    /// This life takes over these rights from earlier lives, and more are to come.
    Inherited(Vec<(Text, Money)>),
    /// The same, and they are the last.
    Settled(Vec<(Text, Money)>),
}

impl State {
    /// The state of a branch that cannot know whether it has lived before.
    pub fn blank(config: &BankConfig, origin: Origin) -> Self {
        Self {
            log: Log::new(origin),
            kept: Kept::default(),
            ledger: Ledger::new(config.opening),
            pasts: Pasts::default(),
            rights: Rights::default(),
            outcomes: Outcomes::default(),
            cluster_id: None,
            lives: BTreeMap::from([(origin.into(), origin.life)]),
            retired: VecDeque::new(),
            witnesses: BTreeMap::new(),
            settled: false,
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
        state.lives = config.branches.iter().map(|branch| (*branch, origin.life)).collect();
        let count = config.branches.len() as i128;
        let place = config.branches.range(..BranchId::from(origin)).count() as i128;
        let share = |(account, Money(all)): (&Text, Money)| {
            let share = all.div_euclid(count) + i128::from(place < all.rem_euclid(count));
            (account.clone(), Money(share))
        };
        let shares = ledger.balances_without(Text::default(), |_| false).map(share).collect();
        state.apply(Record::Settled(shares), &Sizes::NORMAL);
        state.ledger = ledger;
        state
    }

    pub fn origin(&self) -> Origin {
        self.log.origin()
    }

    pub fn apply(&mut self, record: Record, sizes: &Sizes) {
        match record {
            Record::Write(write, entry) => {
                self.apply_write(write, entry.applied, sizes);
            }
            Record::Outcome(outcome) => self.outcomes.remember(outcome, sizes.outcomes),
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
            Record::ClusterId(id) => self.cluster_id = Some(id),
            Record::Life(origin) => {
                if let Some(life) = self.lives.insert(origin.into(), origin.life) {
                    self.rights.close(origin.into());
                    self.retire(Origin { life, ..origin });
                }
            }
            Record::Retired(lives) => lives.into_iter().for_each(|life| self.retire(life)),
            Record::Granted { account, peer, total } => {
                self.rights.update(account, peer, |flow| flow.granted = total);
            }
            Record::Received { account, peer, total } => {
                self.rights.update(account, peer, |flow| flow.received = total);
            }
            Record::Inherited(shares) => self.inherit(shares),
            Record::Settled(shares) => {
                self.inherit(shares);
                self.settled = true;
            }
        }
    }

    /// Whether applying this record lets go of a whole table, unless a clone still holds it.
    pub fn frees_much(&self, record: &Record) -> bool {
        match record {
            Record::MergeEnded | Record::MergeAbandoned => true,
            Record::Life(origin) => self.lives.contains_key(&(*origin).into()),
            _ => false,
        }
    }

    /// Applies a [`Record::Write`], and works out the entry to store in it.
    pub fn apply_write(&mut self, write: Write<Change>, now: Time, sizes: &Sizes) -> Entry {
        let Change { operation, mark, .. } = &write.payload;
        let place = self.log.applied().count() + 1;
        let (debit, credit) = self.ledger.apply(operation, write.rank(), place);
        if let Some(merge) = &mut self.merge {
            merge.add_write(write.id, operation, write.rank(), place);
        }
        self.pasts.extend(write.id, *mark);
        if write.id.origin == self.origin() {
            self.pasts.follow_all(write.id);
        } else {
            self.pasts.follow(write.id, &write.after);
        }
        self.log.count_applied(&write);
        self.keep(write);
        self.trim_log(sizes);
        Entry { place, applied: now, debit, credit }
    }

    /// Keeps an applied write for the peers. Each origin's must come in order.
    pub fn keep(&mut self, write: Write<Change>) {
        if let Some(value) = write.payload.operation.value() {
            *self.kept_bytes.entry(write.id.origin).or_default() += value.len();
            self.all_kept_bytes += value.len();
        }
        self.kept.push(write);
    }

    /// Keeps the log in proportion to the ledger, in writes and in bytes. It forgets only a few
    /// writes at a time, so that a log which is far too long shrinks without a pause.
    fn trim_log(&mut self, sizes: &Sizes) {
        const AT_ONCE: usize = 64;
        let most_writes = sizes.log + self.ledger.items();
        let most_bytes = (sizes.log * limits::VALUE_BYTES / 2).max(self.ledger.bytes() / 8);
        for _ in 0..AT_ONCE {
            if self.kept.len() <= most_writes && self.all_kept_bytes <= most_bytes {
                break;
            }
            if let Some(write) = self.kept.pop()
                && let Some(value) = write.payload.operation.value()
            {
                *self.kept_bytes.entry(write.id.origin).or_default() -= value.len();
                self.all_kept_bytes -= value.len();
            }
        }
    }

    fn end_merge(&mut self) {
        let Some(merge) = self.merge.take() else { return };
        let theirs;
        (theirs, self.ledger) = merge.end();
        for last in theirs.applied.beyond(self.log.applied()) {
            self.all_kept_bytes -= self.kept_bytes.remove(&last.origin).unwrap_or(0);
            self.kept.remove(last.origin);
        }
        self.pasts.merge(self.log.applied(), &theirs.pasts, &theirs.applied);
        self.log.absorb(&theirs.applied, theirs.forked);
    }

    fn retire(&mut self, life: Origin) {
        if !self.retired.contains(&life) {
            self.retired.push_front(life);
            self.retired.truncate(RETIRED_LIVES);
        }
    }

    fn inherit(&mut self, shares: Vec<(Text, Money)>) {
        shares.into_iter().for_each(|(account, share)| self.rights.inherit(account, share));
        self.witnesses = self.lives.clone();
    }

    /// How much of the account's balance this branch alone may spend.
    pub fn spendable(&self, account: &str) -> Money {
        self.rights.held(account) + self.ledger.total(account, self.origin())
    }

    /// The mark of a write. `None` if it is not applied, or too many starts ago.
    pub fn mark_of(&self, write: WriteId) -> Option<Mark> {
        self.pasts.mark_of(write).filter(|_| self.log.applied().contains(write))
    }

    pub fn contents(&self) -> Contents {
        Contents {
            applied: self.log.applied().clone(),
            forked: self.log.is_forked(),
            pasts: self.pasts.clone(),
        }
    }

    /// Whether a merge is under way. A checkpoint leaves it out, so none may begin meanwhile.
    pub fn is_merging(&self) -> bool {
        self.merge.is_some()
    }

    pub fn is_settled(&self) -> bool {
        self.settled
    }

    /// Whether this is the life in which its branch is known now.
    pub fn is_live(&self, origin: Origin) -> bool {
        self.lives.get(&origin.into()) == Some(&origin.life)
    }
}

#[cfg(test)]
mod tests;
