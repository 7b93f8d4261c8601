//! The latest applied writes of each origin, without gaps, for peers that lack them.
//!
//! They lie in chunks. If those are shared, a clone copies only one pointer for each chunk, which is
//! what makes a snapshot of a branch cheap.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Origin, Rank, VersionVector, Write, WriteId};

const CHUNK: usize = 1_024;

/// Some of one origin's writes, in order. No chunk is empty.
type Run<P> = VecDeque<Write<P>>;
/// A chunk that belongs to one log, so that the payload need not be `Sync`.
pub(crate) type Owned<P> = Box<Run<P>>;
/// A chunk that the clones of a log share.
pub(crate) type Shared<P> = Arc<Run<P>>;

/// How a log holds a chunk of its writes.
pub trait Chunk<P>: Deref<Target = Run<P>> + From<Run<P>> {
    fn edit(&mut self) -> &mut Run<P>;
}

impl<P> Chunk<P> for Owned<P> {
    fn edit(&mut self) -> &mut Run<P> {
        self
    }
}

impl<P: Clone> Chunk<P> for Shared<P> {
    fn edit(&mut self) -> &mut Run<P> {
        Arc::make_mut(self)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Kept<P, C> {
    origins: BTreeMap<Origin, VecDeque<C>>,
    /// The rank of each origin's first write, which finds the oldest without a search.
    firsts: BinaryHeap<Reverse<Rank>>,
    len: usize,
    payload: PhantomData<fn() -> P>,
}

impl<P, C: Chunk<P>> Kept<P, C> {
    pub fn new() -> Self {
        Self { origins: BTreeMap::new(), firsts: BinaryHeap::new(), len: 0, payload: PhantomData }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The first `limit` writes in `offered` that are not in `theirs`, in an order that can be
    /// applied. `None` if one is not kept.
    pub fn between(
        &self,
        theirs: &VersionVector,
        offered: &VersionVector,
        limit: usize,
    ) -> Option<Vec<Write<P>>>
    where
        P: Clone,
    {
        let mut found = Vec::new();
        for last in offered.beyond(theirs) {
            let have = theirs.get(last.origin);
            let writes = self.starting_at(WriteId { sequence: have + 1, ..last })?;
            found.extend(writes.take(((last.sequence - have) as usize).min(limit)));
        }
        found.sort_by_key(|write| write.rank());
        Some(found.into_iter().take(limit).cloned().collect())
    }

    /// This write and the later ones of its origin, if it is kept.
    fn starting_at(&self, first: WriteId) -> Option<impl Iterator<Item = &Write<P>>> {
        let chunks = self.origins.get(&first.origin)?;
        let at = chunks.partition_point(|chunk| chunk[0].id.sequence <= first.sequence);
        let chunk = &chunks[at.checked_sub(1)?];
        let skip = ((first.sequence - chunk[0].id.sequence) as usize).min(chunk.len());
        Some(chunk.range(skip..).chain(chunks.range(at..).flat_map(|chunk| chunk.iter())))
    }

    /// Forgets all writes of one origin.
    pub fn remove(&mut self, origin: Origin) {
        if let Some(chunks) = self.origins.remove(&origin) {
            self.firsts.retain(|first| first.0.origin != origin);
            self.len -= chunks.iter().map(|chunk| chunk.len()).sum::<usize>();
        }
    }

    #[inline]
    pub fn push(&mut self, write: Write<P>) {
        self.len += 1;
        let chunks = self.origins.entry(write.id.origin).or_default();
        if chunks.is_empty() {
            self.firsts.push(Reverse(write.rank()));
        }
        match chunks.back_mut() {
            Some(last) if last.len() < CHUNK => last.edit().push_back(write),
            last => {
                // An origin that has filled one chunk is likely to fill another.
                let mut next = Run::with_capacity(if last.is_some() { CHUNK } else { 1 });
                next.push_back(write);
                chunks.push_back(next.into());
            }
        }
    }

    /// Forgets the write with the lowest rank, and some of its origin's that are less than `span`
    /// numbers later. `note` sees each.
    pub fn forget_oldest(&mut self, span: u64, note: impl FnMut(&Write<P>)) {
        let Some(Reverse(Rank { origin, number })) = self.firsts.pop() else { return };
        let Some(chunks) = self.origins.get_mut(&origin) else { return };
        let is_as_old = |write: &&Write<P>| write.number.wrapping_sub(number) < span;
        let count = chunks[0].iter().take_while(is_as_old).count();
        chunks[0].range(..count).for_each(note);
        chunks[0].edit().drain(..count);
        self.len -= count;
        if chunks[0].is_empty() {
            chunks.pop_front();
        }
        if let Some(next) = chunks.front() {
            self.firsts.push(Reverse(next[0].rank()));
        } else {
            self.origins.remove(&origin);
        }
    }
}

impl<P: Clone> Kept<P, Shared<P>> {
    /// The latest writes of one origin after another: of each so many or a few more, if it has them.
    pub fn into_latest(self, least: usize) -> impl Iterator<Item = Write<P>> {
        let latest = move |mut chunks: VecDeque<_>| {
            chunks.split_off(chunks.len().saturating_sub(1 + least.div_ceil(CHUNK)))
        };
        self.origins.into_values().flat_map(latest).flat_map(Arc::unwrap_or_clone)
    }
}

/// A map from each origin to the list of its writes.
impl<P: Serialize, C: Chunk<P>> Serialize for Kept<P, C> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.origins.iter().map(|(origin, chunks)| {
            (origin, chunks.iter().flat_map(|chunk| chunk.iter()).collect::<Vec<_>>())
        }))
    }
}

impl<'de, P: Deserialize<'de>, C: Chunk<P>> Deserialize<'de> for Kept<P, C> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut kept = Self::new();
        let origins = BTreeMap::<Origin, Vec<Write<P>>>::deserialize(deserializer)?;
        origins.into_values().flatten().for_each(|write| kept.push(write));
        Ok(kept)
    }
}
