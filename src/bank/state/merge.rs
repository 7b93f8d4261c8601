//! Merging a peer's state, one page at a time, while the branch goes on.
//!
//! Half a merged ledger would show writes without their causes. So the pages go into a copy of the
//! ledger, which takes its place at the end. For each origin where the peer was ahead at the start,
//! the copy gains the peer's total less ours at the start. A write that is applied meanwhile goes
//! into the copy too, unless the peer's totals hold it.

use serde::{Deserialize, Serialize};

use super::ledger::{Ledger, Page, Place};
use super::pasts::Pasts;
use crate::bank::Operation;
use crate::causal::{Rank, VersionVector, WriteId};

/// Which writes a state holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub applied: VersionVector,
    pub has_concurrent: bool,
    pub pasts: Pasts,
}

#[derive(Clone, Debug)]
pub(super) struct Merge {
    theirs: Contents,
    /// This branch's writes and ledger at the start.
    base: (VersionVector, Ledger),
    merged: Ledger,
}

impl Merge {
    pub fn begin(theirs: Contents, applied: &VersionVector, ledger: &Ledger) -> Self {
        Self { theirs, base: (applied.clone(), ledger.clone()), merged: ledger.clone() }
    }

    /// Takes in the next page. Each must come exactly once.
    pub fn add_page(&mut self, mut page: Page) {
        let (applied, ledger) = &self.base;
        page.ids.iter_mut().for_each(|ids| ledger.ids.sift(ids));
        self.merged.merge(page, |account, origin, total| {
            (self.theirs.applied.get(origin) > applied.get(origin))
                .then(|| total - ledger.total(account, origin))
        });
    }

    /// Takes in a write that the branch has applied since the start.
    pub fn add_write(&mut self, id: WriteId, operation: &Operation, rank: Rank, place: Place) {
        if self.theirs.applied.contains(id) {
            operation
                .changes()
                .for_each(|(account, _)| self.merged.set_last_payment(account, place));
        } else {
            self.merged.apply(operation, rank, place);
        }
    }

    pub fn end(self) -> (Contents, Ledger) {
        (self.theirs, self.merged)
    }
}
