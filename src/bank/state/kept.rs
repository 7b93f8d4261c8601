//! The latest applied writes of each origin, without gaps, for peers that lack them.
//!
//! A [`Log`](crate::causal::Log) can keep them itself, but its clone copies them all. Here they lie
//! in chunks that clones share, so a snapshot of the state copies one pointer for each chunk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::Change;
use crate::causal::{Origin, Rank, VersionVector, Write, WriteId, select_missing};

const CHUNK: usize = 1_024;

/// Some of one origin's writes, in order. No chunk is empty.
type Chunks = VecDeque<Arc<VecDeque<Write<Change>>>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Kept {
    origins: BTreeMap<Origin, Chunks>,
    /// The rank of each origin's first write, which finds the oldest without a search.
    firsts: BTreeSet<Rank>,
    len: usize,
}

impl Kept {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The first `limit` writes in `offered` that are not in `theirs`. `None` if one is not kept.
    pub fn between(
        &self,
        theirs: &VersionVector,
        offered: &VersionVector,
        limit: usize,
    ) -> Option<Vec<Write<Change>>> {
        select_missing(theirs, offered, limit, |first| self.starting_at(first))
    }

    /// This write and the later ones of its origin, if it is kept.
    fn starting_at(&self, first: WriteId) -> Option<impl Iterator<Item = &Write<Change>>> {
        let chunks = self.origins.get(&first.origin)?;
        let at = chunks.partition_point(|chunk| chunk[0].id.sequence <= first.sequence);
        let chunk = &chunks[at.checked_sub(1)?];
        let skip = ((first.sequence - chunk[0].id.sequence) as usize).min(chunk.len());
        Some(chunk.range(skip..).chain(chunks.range(at..).flat_map(|chunk| chunk.iter())))
    }

    /// Forgets all writes of one origin.
    pub fn remove(&mut self, origin: Origin) {
        if let Some(chunks) = self.origins.remove(&origin) {
            self.firsts.remove(&chunks[0][0].rank());
            self.len -= chunks.iter().map(|chunk| chunk.len()).sum::<usize>();
        }
    }

    pub fn push(&mut self, write: Write<Change>) {
        self.len += 1;
        let chunks = self.origins.entry(write.id.origin).or_default();
        if chunks.is_empty() {
            self.firsts.insert(write.rank());
        }
        match chunks.back_mut() {
            Some(last) if last.len() < CHUNK => Arc::make_mut(last).push_back(write),
            _ => chunks.push_back(Arc::new([write].into())),
        }
    }

    /// Takes out the write with the lowest rank.
    pub fn pop(&mut self) -> Option<Write<Change>> {
        let origin = self.firsts.pop_first()?.origin;
        let chunks = self.origins.get_mut(&origin)?;
        let oldest = Arc::make_mut(&mut chunks[0]).pop_front();
        self.len -= 1;
        if chunks[0].is_empty() {
            chunks.pop_front();
        }
        if let Some(next) = chunks.front() {
            self.firsts.insert(next[0].rank());
        } else {
            self.origins.remove(&origin);
        }
        oldest
    }

    /// All writes, origin by origin.
    pub fn into_writes(self) -> impl Iterator<Item = Write<Change>> {
        self.origins.into_values().flatten().flat_map(Arc::unwrap_or_clone)
    }
}
