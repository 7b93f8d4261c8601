//! One replica's log: it names new writes, and delivers others' writes in causal order.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Origin, VersionVector, WriteId};

/// The most writes that wait for their causes. Further ones are dropped, as a network might.
const MAX_WAITING: usize = 16_384;

/// A payload with its name and its causes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write<P> {
    pub(crate) id: WriteId,
    pub(crate) number: u64,
    /// What the origin applied since its own previous write. The rest of the causes are that
    /// write's, so a run of writes from one origin carries no vectors at all.
    pub(crate) after: VersionVector,
    pub(crate) payload: P,
}

impl<P> Write<P> {
    /// The write's name.
    pub fn id(&self) -> WriteId {
        self.id
    }

    /// What was written.
    pub fn payload(&self) -> &P {
        &self.payload
    }

    /// The write's place in an order that all replicas agree on.
    pub fn rank(&self) -> Rank {
        Rank { number: self.number, origin: self.id.origin }
    }
}

/// A total order of writes in which a cause comes before its effect: the order for last writer wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rank {
    /// One more than the count of writes that the origin had applied.
    pub number: u64,
    /// Breaks the tie between concurrent writes.
    pub origin: Origin,
}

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
        let next = self.admit(write);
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
        self.between(theirs, &self.applied, limit)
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

    /// Like [`Self::missing`], among the applied writes that are in `offered`.
    pub(crate) fn between(
        &self,
        theirs: &VersionVector,
        offered: &VersionVector,
        limit: usize,
    ) -> Option<Vec<Write<P>>> {
        let mut found = Vec::new();
        for last in offered.beyond(theirs) {
            let writes = self.kept.get(&last.origin)?;
            let have = theirs.get(last.origin);
            let skip = (have + 1).checked_sub(writes.front()?.id.sequence)?;
            let lacking = ((last.sequence - have) as usize).min(limit);
            found.extend(writes.iter().skip(skip as usize).take(lacking));
        }
        found.sort_by_key(|write| write.rank());
        Some(found.into_iter().take(limit).cloned().collect())
    }

    /// How many applied writes are still kept.
    pub(crate) fn kept(&self) -> usize {
        self.kept.values().map(VecDeque::len).sum()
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

    /// Hands back a write that is ready. One that is early waits, and a repeat is dropped.
    pub(crate) fn admit(&mut self, write: Write<P>) -> Option<Write<P>> {
        if self.is_ready(&write) {
            return Some(write);
        }
        if !self.applied.contains(write.id) && self.waiting.len() < MAX_WAITING {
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

    /// Whether this write has arrived and waits for its causes.
    pub(crate) fn is_waiting(&self, write: WriteId) -> bool {
        self.waiting.contains_key(&write)
    }

    /// Drops the writes that wait for their causes.
    pub(crate) fn drop_waiting(&mut self) {
        self.waiting.clear();
    }

    /// Counts a ready write as applied.
    pub(crate) fn apply(&mut self, write: Write<P>) {
        debug_assert!(self.is_ready(&write), "write {} is out of order", write.id);
        self.applied.insert(write.id);
        self.forked |= write.number != self.applied.count();
        if write.id.origin == self.origin {
            self.news = VersionVector::default();
        } else {
            self.news.insert(write.id);
        }
        self.kept.entry(write.id.origin).or_default().push_back(write);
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
