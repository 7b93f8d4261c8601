//! The ids that this branch has promised to a peer's claim, and so gives to no other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::StartId;
use crate::bank::{BranchId, IdKey};

/// Names one claim of a branch on some ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ClaimId {
    pub branch: BranchId,
    pub start: StartId,
    pub number: u64,
}

impl ClaimId {
    /// A branch has one claim on an id at a time, so its later claim shows the earlier to be over.
    /// Two starts have no order that a peer could tell.
    pub fn replaces(self, earlier: Self) -> bool {
        (self.branch, self.start) == (earlier.branch, earlier.start) && self.number > earlier.number
    }
}

/// There are only as many as requests under way, so a change after a clone may copy them all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Promises(Arc<HashMap<IdKey, ClaimId>>);

impl Promises {
    pub fn get(&self, key: IdKey) -> Option<ClaimId> {
        self.0.get(&key).copied()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn claims(&self) -> BTreeSet<ClaimId> {
        self.0.values().copied().collect()
    }

    pub fn insert(&mut self, claim: ClaimId, keys: Vec<IdKey>) {
        Arc::make_mut(&mut self.0).extend(keys.into_iter().map(|key| (key, claim)));
    }

    /// The id has been decided, so the ledger stands in for its promise.
    pub fn remove(&mut self, key: IdKey) {
        Arc::make_mut(&mut self.0).remove(&key);
    }

    pub fn release(&mut self, is_over: impl Fn(&ClaimId) -> bool) {
        Arc::make_mut(&mut self.0).retain(|_, claim| !is_over(claim));
    }

    pub fn into_entries(self) -> impl Iterator<Item = (IdKey, ClaimId)> {
        BTreeMap::from_iter(Arc::unwrap_or_clone(self.0)).into_iter()
    }
}
