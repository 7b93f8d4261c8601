//! The latest applied writes of each origin, without gaps, for peers that lack them.
//!
//! The writes lie in chunks that clones share, so a clone copies one pointer for each chunk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::write::{Rank, Write};
use super::{Origin, WriteId};

const CHUNK: usize = 1_024;

/// Some of one origin's writes, in order. No chunk is empty.
type Chunks<P> = VecDeque<Arc<VecDeque<Write<P>>>>;

#[derive(Clone, Debug)]
pub(super) struct Kept<P> {
    origins: BTreeMap<Origin, Chunks<P>>,
    /// The rank of each origin's first write, which finds the oldest without a search.
    firsts: BTreeSet<Rank>,
    len: usize,
}

impl<P> Kept<P> {
    pub fn new() -> Self {
        Self { origins: BTreeMap::new(), firsts: BTreeSet::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// This write and the later ones of its origin, if it is kept.
    pub fn starting_at(&self, first: WriteId) -> Option<impl Iterator<Item = &Write<P>>> {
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
}

impl<P: Clone> Kept<P> {
    pub fn push(&mut self, write: Write<P>) {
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
    pub fn pop(&mut self) -> Option<Write<P>> {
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
    pub fn into_writes(self) -> impl Iterator<Item = Write<P>> {
        self.origins.into_values().flatten().flat_map(Arc::unwrap_or_clone)
    }
}

/// A map from each origin to the list of its writes.
impl<P: Serialize> Serialize for Kept<P> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.origins.iter().map(|(origin, chunks)| {
            (origin, chunks.iter().flat_map(|chunk| chunk.iter()).collect::<Vec<_>>())
        }))
    }
}

impl<'de, P: Deserialize<'de>> Deserialize<'de> for Kept<P> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut kept = Self::new();
        for writes in
            BTreeMap::<Origin, VecDeque<Write<P>>>::deserialize(deserializer)?.into_values()
        {
            let Some(first) = writes.front().map(Write::rank) else { continue };
            kept.remove(first.origin);
            kept.firsts.insert(first);
            kept.len += writes.len();
            kept.origins.insert(first.origin, [Arc::new(writes)].into());
        }
        Ok(kept)
    }
}
