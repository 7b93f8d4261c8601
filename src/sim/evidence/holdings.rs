//! Which directory had which write, and since when. Each goes by its name in the history.

use std::collections::BTreeMap;

use crate::bank::{BranchId, Time};
use crate::causal::{Origin, VersionVector, WriteId};

#[derive(Default)]
pub(super) struct Holdings {
    held: BTreeMap<Origin, VersionVector>,
    /// When a life came to have a write, and those of its origin before it. The earliest first.
    gains: Vec<(Time, Origin, WriteId)>,
    /// The life that each branch last started.
    pub latest: BTreeMap<BranchId, Origin>,
}

impl Holdings {
    pub fn gain(&mut self, at: Time, life: Origin, writes: impl IntoIterator<Item = WriteId>) {
        let held = self.held.entry(life).or_default();
        for write in writes {
            if !held.contains(write) {
                held.insert(write);
                self.gains.push((at, life, write));
            }
        }
    }

    /// Nothing, of a life that has not started.
    pub fn of(&self, life: Origin) -> Option<&VersionVector> {
        self.held.get(&life)
    }

    /// The lives that have had a write, each with a time at which it did. The earliest first.
    pub fn holders(&self, write: WriteId) -> impl Iterator<Item = (Time, Origin)> {
        let brings = move |last: WriteId| last.origin == write.origin && last >= write;
        self.gains.iter().filter(move |gain| brings(gain.2)).map(|(at, life, _)| (*at, *life))
    }

    /// Those of them that are of another branch than the one which took the write.
    pub fn peers_with(&self, write: WriteId) -> impl Iterator<Item = (Time, Origin)> {
        self.holders(write).filter(move |(_, life)| life.replica != write.origin.replica)
    }

    pub fn is_latest(&self, life: Origin) -> bool {
        self.latest.get(&life.into()) == Some(&life)
    }
}
