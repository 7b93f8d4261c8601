//! All that a branch must not forget, and the records that change it.
//!
//! [`State::apply`] is the only way to change the state. A running branch calls it and hands the
//! record to its driver to store; a restart calls it on the stored records.
//!
//! These types are the data directory's format, field for field and variant for variant: changing
//! one needs a new format version in `store`.

mod ledger;
mod outcomes;
mod pasts;
mod rights;

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{BankConfig, BranchId, Money, Operation, SHARED, Sizes, Text};
use crate::causal::{Log, Origin, VersionVector, Write};
use ledger::Ledger;
use outcomes::Outcomes;
pub(super) use outcomes::{Decision, Recalled, Remembered};
pub(super) use pasts::Mark;
use pasts::Pasts;
use rights::Rights;

/// How many replaced lives are remembered, to tell one that returns from a backup.
const RETIRED_LIVES: usize = 1_024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct State {
    pub(super) log: Log<Change>,
    pub(super) ledger: Ledger,
    pub(super) pasts: Pasts,
    pub(super) rights: Rights,
    pub(super) outcomes: Outcomes,
    /// The one life of each branch that this one listens to, its own included.
    pub(super) lives: BTreeMap<BranchId, u64>,
    pub(super) retired: VecDeque<Origin>,
    /// The lives that were known when this one took over the rights that earlier lives left.
    /// Empty until then.
    pub(super) witnesses: BTreeMap<BranchId, u64>,
}

/// The payload of a write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(super) operation: Operation,
    /// The mark of the origin's previous write.
    pub(super) previous: Mark,
    pub(super) mark: Mark,
}

/// The part of the state that all branches share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(super) applied: VersionVector,
    forked: bool,
    pub(super) marks: Vec<Mark>,
    ledger: Ledger,
}

/// One change to the state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    /// A write is applied: this branch's own, or a peer's.
    Write(Write<Change>),
    /// A session's write is taken or refused.
    Outcome(Remembered),
    /// A peer's state is merged.
    Merge(Box<Snapshot>),
    /// A peer is known in this life from now on.
    Life(Origin),
    /// The running total of rights given to a peer.
    Granted { account: Text, peer: BranchId, total: Money },
    /// The running total of rights that have counted from a peer.
    Received { account: Text, peer: BranchId, total: Money },
    /// This life takes over these rights from earlier lives.
    Settled(Vec<(Text, Money)>),
}

impl State {
    /// The state of a branch that cannot know whether it has lived before.
    pub fn blank(config: &BankConfig, origin: Origin) -> Self {
        Self {
            log: Log::new(origin),
            ledger: Ledger::new(config.opening),
            pasts: Pasts::default(),
            rights: Rights::default(),
            outcomes: Outcomes::default(),
            lives: BTreeMap::from([(origin.into(), origin.life)]),
            retired: VecDeque::new(),
            witnesses: BTreeMap::new(),
        }
    }

    /// The state of a branch in a whole new bank, all of whose branches begin with this life.
    pub fn founding(config: &BankConfig, origin: Origin) -> Self {
        let mut state = Self::blank(config, origin);
        state.lives = config.branches.iter().map(|branch| (*branch, origin.life)).collect();
        let count = config.branches.len() as i128;
        let place = config.branches.range(..BranchId::from(origin)).count() as i128;
        let share = config.opening.0 / count + i128::from(place < config.opening.0 % count);
        state.apply(Record::Settled(vec![(SHARED, Money(share))]), &Sizes::NORMAL);
        state
    }

    pub fn origin(&self) -> Origin {
        self.log.origin()
    }

    pub fn apply(&mut self, record: Record, sizes: &Sizes) {
        match record {
            Record::Write(write) => {
                self.ledger.apply(&write.payload.operation, write.rank());
                self.pasts.extend(write.id, write.payload.mark, self.origin());
                self.log.apply(write);
                self.log.trim(sizes.log + self.ledger.items());
            }
            Record::Outcome(outcome) => self.outcomes.remember(outcome, sizes.outcomes),
            Record::Merge(theirs) => {
                let ours = self.log.applied();
                for (last, mark) in theirs.applied.iter().zip(&theirs.marks) {
                    if !ours.contains(last) {
                        self.pasts.extend(last, *mark, self.log.origin());
                    }
                }
                self.ledger
                    .merge(&theirs.ledger, |origin| theirs.applied.get(origin) > ours.get(origin));
                self.log.absorb(&theirs.applied, theirs.forked);
            }
            Record::Life(origin) => {
                if let Some(life) = self.lives.insert(origin.into(), origin.life) {
                    self.rights.close(origin.into());
                    self.retired.push_front(Origin { life, ..origin });
                    self.retired.truncate(RETIRED_LIVES);
                }
            }
            Record::Granted { account, peer, total } => {
                self.rights.update(account, peer, |flow| flow.granted = total);
            }
            Record::Received { account, peer, total } => {
                self.rights.update(account, peer, |flow| flow.received = total);
            }
            Record::Settled(shares) => {
                shares.into_iter().for_each(|(account, share)| self.rights.inherit(account, share));
                self.witnesses = self.lives.clone();
            }
        }
    }

    /// How much of the account's balance this branch alone may spend.
    pub(super) fn spendable(&self, account: &str) -> Money {
        self.rights.held(account) + self.ledger.total(account, self.origin())
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            applied: self.log.applied().clone(),
            forked: self.log.is_forked(),
            marks: self.pasts.marks().collect(),
            ledger: self.ledger.clone(),
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.witnesses.is_empty()
    }

    /// Whether this is the life in which its branch is known now.
    pub(super) fn is_live(&self, origin: Origin) -> bool {
        self.lives.get(&origin.into()) == Some(&origin.life)
    }
}
