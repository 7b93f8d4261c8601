//! One replica's log: it names new writes, and delivers others' writes in causal order.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Origin, VersionVector, Write, WriteId};

/// The most writes that wait for their causes. Further ones are dropped, as a network might.
const MAX_WAITING: usize = 16_384;

/// The writes that one replica has applied, and those that it cannot apply yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Log<P> {
    origin: Origin,
    applied: VersionVector,
    /// What was applied since this origin's last write.
    news: VersionVector,
    /// Whether two of the applied writes are concurrent.
    forked: bool,
    /// The latest applied writes of each origin, without gaps, for peers that lack them.
    kept: BTreeMap<Origin, VecDeque<Write<P>>>,
    #[serde(skip, default = "BTreeMap::new")]
    waiting: BTreeMap<WriteId, Write<P>>,
}

impl<P: Clone> Log<P> {
    /// An empty log for the replica that writes as `origin`.
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            applied: VersionVector::default(),
            news: VersionVector::default(),
            forked: false,
            kept: BTreeMap::new(),
            waiting: BTreeMap::new(),
        }
    }

    /// The origin of this log's own writes.
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// Every write applied so far.
    pub fn applied(&self) -> &VersionVector {
        &self.applied
    }

    /// Takes a new write. Apply its payload, and send the write to the other replicas.
    pub fn write(&mut self, payload: P) -> Write<P> {
        let write = self.draft(payload);
        self.apply(write.clone());
        write
    }

    /// Takes in another replica's write, and returns the writes to apply now, in order.
    ///
    /// That is none for a repeat or a write that came before its causes, and several when this was
    /// the write that others waited for. At most 16,384 writes wait; further ones are dropped.
    pub fn receive(&mut self, write: Write<P>) -> Vec<Write<P>> {
        let next = self.admit(write, MAX_WAITING);
        self.deliver_from(next)
    }

    /// Counts another replica's writes as applied, because you have merged its state into yours.
    /// Returns the waiting writes to apply now, in order.
    pub fn skip_to(&mut self, theirs: &VersionVector) -> Vec<Write<P>> {
        self.absorb(theirs, true);
        let next = self.release();
        self.deliver_from(next)
    }

    fn deliver_from(&mut self, mut next: Option<Write<P>>) -> Vec<Write<P>> {
        let mut delivered = Vec::new();
        while let Some(write) = next {
            self.apply(write.clone());
            delivered.push(write);
            next = self.release();
        }
        delivered
    }

    /// The first `limit` writes that a replica with `theirs` lacks, in an order that it can apply.
    ///
    /// `None` if one that it lacks has been trimmed: then it needs the state, and [`Self::skip_to`].
    pub fn missing(&self, theirs: &VersionVector, limit: usize) -> Option<Vec<Write<P>>> {
        select_missing(theirs, &self.applied, limit, |first| {
            let writes = self.kept.get(&first.origin)?;
            let skip = first.sequence.checked_sub(writes.front()?.id.sequence)?;
            Some(writes.iter().skip(skip as usize))
        })
    }

    /// Forgets the oldest applied writes until at most `keep` are left.
    pub fn trim(&mut self, keep: usize) {
        for _ in keep..self.kept() {
            let oldest = self.kept.values_mut().filter(|writes| !writes.is_empty());
            if let Some(writes) = oldest.min_by_key(|writes| writes.front().map(Write::rank)) {
                writes.pop_front();
            }
        }
    }

    /// How many applied writes are still kept.
    pub(crate) fn kept(&self) -> usize {
        self.kept.values().map(VecDeque::len).sum()
    }

    /// What was applied since this origin's last write.
    pub(crate) fn news(&self) -> &VersionVector {
        &self.news
    }

    /// A stored log that keeps no writes.
    pub(crate) fn restore(
        origin: Origin,
        applied: VersionVector,
        news: VersionVector,
        forked: bool,
    ) -> Self {
        Self { applied, news, forked, ..Self::new(origin) }
    }

    /// Whether two applied writes are concurrent. If not, their numbers are 1, 2, 3 and so on.
    pub(crate) fn is_forked(&self) -> bool {
        self.forked
    }

    /// The write that this origin would take next. It counts once it is applied.
    pub(crate) fn draft(&self, payload: P) -> Write<P> {
        let id = WriteId { origin: self.origin, sequence: self.applied.get(self.origin) + 1 };
        Write {
            id,
            number: self.applied.count().saturating_add(1),
            after: self.news.clone(),
            payload,
        }
    }

    /// The rule of causal delivery: a write is next from its origin, and its causes are here.
    pub(crate) fn is_ready(&self, write: &Write<P>) -> bool {
        write.id.sequence.checked_sub(1) == Some(self.applied.get(write.id.origin))
            && self.applied.covers(&write.after)
    }

    /// Hands back a write that is ready. One that is early waits if there is `room` for so many, and
    /// a repeat is dropped.
    pub(crate) fn admit(&mut self, write: Write<P>, room: usize) -> Option<Write<P>> {
        if self.is_ready(&write) {
            return Some(write);
        }
        if !self.applied.contains(write.id) && self.waiting.len() < room {
            self.waiting.insert(write.id, write);
        }
        None
    }

    /// Hands back a waiting write that has become ready.
    pub(crate) fn release(&mut self) -> Option<Write<P>> {
        let mut from = *self.waiting.first_key_value()?.0;
        loop {
            let (&id, write) = self.waiting.range(from..).next()?;
            if self.is_ready(write) {
                return self.waiting.remove(&id);
            } else if self.applied.contains(id) || id.sequence == u64::MAX {
                self.waiting.remove(&id);
            } else {
                // The later writes of this origin wait for this one.
                from = WriteId { sequence: u64::MAX, ..id };
            }
        }
    }

    /// Like [`Self::release`], but first tries the write after this one, which needs no search.
    pub(crate) fn release_after(&mut self, last: WriteId) -> Option<Write<P>> {
        let next = WriteId { sequence: last.sequence + 1, ..last };
        match self.waiting.get(&next) {
            Some(write) if self.is_ready(write) => self.waiting.remove(&next),
            _ => self.release(),
        }
    }

    /// Whether this write has arrived and waits for its causes.
    pub(crate) fn is_waiting(&self, write: WriteId) -> bool {
        self.waiting.contains_key(&write)
    }

    /// Drops the writes that wait for their causes.
    pub(crate) fn drop_waiting(&mut self) {
        self.waiting.clear();
    }

    fn apply(&mut self, write: Write<P>) {
        self.count_applied(&write);
        self.kept.entry(write.id.origin).or_default().push_back(write);
    }

    /// Counts a ready write as applied, and leaves it to the caller to keep it for peers.
    pub(crate) fn count_applied(&mut self, write: &Write<P>) {
        debug_assert!(self.is_ready(write), "write {} is out of order", write.id);
        self.applied.insert(write.id);
        self.forked |= write.number != self.applied.count();
        if write.id.origin == self.origin {
            self.news = VersionVector::default();
        } else {
            self.news.insert(write.id);
        }
    }

    /// Counts the writes of another log as applied, because their effect came as merged state.
    pub(crate) fn absorb(&mut self, theirs: &VersionVector, forked: bool) {
        self.forked |= forked || !(theirs.covers(&self.applied) || self.applied.covers(theirs));
        for last in theirs.beyond(&self.applied) {
            self.kept.remove(&last.origin);
            self.news.insert(last);
        }
        self.applied.merge(theirs);
    }
}

/// The first `limit` writes in `offered` that are not in `theirs`, in an order that can be applied.
/// `starting_at` gives a write and the later ones of its origin, if it is kept.
pub(crate) fn select_missing<'a, P: Clone + 'a, I: Iterator<Item = &'a Write<P>>>(
    theirs: &VersionVector,
    offered: &VersionVector,
    limit: usize,
    starting_at: impl Fn(WriteId) -> Option<I>,
) -> Option<Vec<Write<P>>> {
    let mut found = Vec::new();
    for last in offered.beyond(theirs) {
        let have = theirs.get(last.origin);
        let writes = starting_at(WriteId { sequence: have + 1, ..last })?;
        found.extend(writes.take(((last.sequence - have) as usize).min(limit)));
    }
    found.sort_by_key(|write| write.rank());
    Some(found.into_iter().take(limit).cloned().collect())
}
