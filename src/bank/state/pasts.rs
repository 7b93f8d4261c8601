//! What a version vector does not say about the applied writes: their start ids and their heads.
//!
//! A branch restored from an old copy gives old ids to new writes, and version vectors cannot see
//! that. So each start of a branch draws a random *start id*, and each write carries its own start id and
//! that of the write before it. Two pasts can only part at a start, so from there on their start ids
//! differ. This does the work of a running hash, and also catches writes with equal content.
//!
//! The *heads* are the applied writes that no other follows. No branch applies a write before its
//! causes, so one that has the heads has the whole set, however many lives wrote it.

use std::collections::VecDeque;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::causal::{Origin, VersionVector, WriteId};

pub(crate) type StartId = u32;

/// The first sequence and the start id of an origin's starts, latest first. Earlier starts are unknown,
/// and the earliest one here may have begun before its sequence.
pub(crate) type Starts = VecDeque<(u64, StartId)>;

/// How many starts of each origin are remembered.
const STARTS: usize = 1_024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pasts {
    /// One entry for each origin that has an applied write.
    starts: OrdMap<Origin, Starts>,
    heads: VersionVector,
}

impl Pasts {
    pub fn restore(starts: impl Iterator<Item = (Origin, Starts)>, heads: VersionVector) -> Self {
        Self { starts: starts.collect(), heads }
    }

    pub fn starts(&self) -> impl Iterator<Item = (&Origin, &Starts)> {
        self.starts.iter()
    }

    /// All heads. After a migration a few other applied writes may be among them.
    pub fn heads(&self) -> &VersionVector {
        &self.heads
    }

    /// The start id of the origin's last applied write, or 0 before its first.
    pub fn last(&self, origin: Origin) -> StartId {
        self.starts.get(&origin).map_or(0, latest_start)
    }

    /// The last start ids, in the order of the origins.
    pub fn start_ids(&self) -> impl Iterator<Item = StartId> {
        self.starts.values().map(latest_start)
    }

    /// The start id of a write that is applied, if it is still known.
    pub fn start_of(&self, write: WriteId) -> Option<StartId> {
        let starts = self.starts.get(&write.origin)?;
        let at = starts.partition_point(|(first, _)| *first > write.sequence);
        starts.get(at).map(|(_, start)| *start)
    }

    /// Notes the start id of an origin's next write.
    pub fn extend(&mut self, write: WriteId, start: StartId) {
        if self.starts.get(&write.origin).is_none_or(|starts| latest_start(starts) != start) {
            let starts = self.starts.entry(write.origin).or_default();
            starts.push_front((write.sequence, start));
            starts.truncate(STARTS);
        }
    }

    /// Makes a peer's write a head, in place of its causes.
    pub fn follow(&mut self, write: WriteId, causes: &VersionVector) {
        for cause in causes.iter() {
            if self.heads.get(cause.origin) <= cause.sequence {
                self.heads.remove(cause.origin);
            }
        }
        self.heads.insert(write);
    }

    /// Makes this branch's own write the only head, since it follows all that is applied.
    pub fn follow_all(&mut self, write: WriteId) {
        self.heads.clear();
        self.heads.insert(write);
    }

    /// Takes in the pasts of another set of writes. `ours` is the set that this one describes.
    pub fn merge(&mut self, ours: &VersionVector, other: &Self, theirs: &VersionVector) {
        for last in theirs.beyond(ours) {
            let mut starts = other.starts.get(&last.origin).cloned().unwrap_or_default();
            // Ours go further back only if no writes lie between the two.
            if let Some(&(earliest, _)) = starts.back()
                && earliest <= ours.get(last.origin) + 1
            {
                let older = self.starts.get(&last.origin).into_iter().flatten();
                starts.extend(older.filter(|(first, _)| *first < earliest));
            }
            starts.truncate(STARTS);
            self.starts.insert(last.origin, starts);
        }
        // A head of one side stays a head unless the other side has it and something after it.
        let stays = |head: &WriteId, set: &VersionVector, heads: &VersionVector| {
            !set.contains(*head) || heads.get(head.origin) == head.sequence
        };
        self.heads = (self.heads.iter().filter(|head| stays(head, theirs, &other.heads)))
            .chain(other.heads.iter().filter(|head| stays(head, ours, &self.heads)))
            .collect();
    }
}

fn latest_start(starts: &Starts) -> StartId {
    starts.front().map_or(0, |(_, start)| *start)
}
