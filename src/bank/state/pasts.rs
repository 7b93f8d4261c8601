//! Tells two pasts of one origin apart.
//!
//! A branch restored from an old backup gives old ids to new writes, and version vectors cannot see
//! that. So each start of a branch draws a random mark, and each write carries its own mark and
//! that of the write before it. Two pasts can only part at a start, so from there on their marks
//! differ. This does the work of a running hash, and also catches writes with equal content.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::causal::{Origin, WriteId};

pub(crate) type Mark = u32;

/// How many of its own starts a branch remembers.
const STARTS: usize = 1_024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pasts {
    /// The mark of each origin's last applied write.
    last: BTreeMap<Origin, Mark>,
    /// The first write of each of this origin's starts, latest first.
    starts: VecDeque<(u64, Mark)>,
}

impl Pasts {
    /// The mark of the origin's last applied write, or 0 before its first.
    pub fn last(&self, origin: Origin) -> Mark {
        self.last.get(&origin).copied().unwrap_or_default()
    }

    /// The last marks, in the order of the origins.
    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        self.last.values().copied()
    }

    /// The mark of one of this origin's own writes, if it is still known.
    pub fn own(&self, sequence: u64) -> Option<Mark> {
        self.starts.iter().find(|(first, _)| *first <= sequence).map(|(_, mark)| *mark)
    }

    pub fn extend(&mut self, write: WriteId, mark: Mark, own: Origin) {
        if self.last.insert(write.origin, mark) != Some(mark) && write.origin == own {
            self.starts.push_front((write.sequence, mark));
            self.starts.truncate(STARTS);
        }
    }
}
