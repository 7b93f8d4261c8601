//! One replica's log: it names new writes, and delivers others' writes in causal order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::kept::Kept;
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
    kept: Kept<P>,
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
            kept: Kept::new(),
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
            self.forget_oldest();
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
            let have = theirs.get(last.origin);
            let writes = self.kept.starting_at(WriteId { sequence: have + 1, ..last })?;
            found.extend(writes.take(((last.sequence - have) as usize).min(limit)));
        }
        found.sort_by_key(|write| write.rank());
        Some(found.into_iter().take(limit).cloned().collect())
    }

    /// How many applied writes are still kept.
    pub(crate) fn kept(&self) -> usize {
        self.kept.len()
    }

    /// Forgets the oldest applied write, and returns it.
    pub(crate) fn forget_oldest(&mut self) -> Option<Write<P>> {
        self.kept.pop()
    }

    /// What was applied since this origin's last write.
    pub(crate) fn news(&self) -> &VersionVector {
        &self.news
    }

    /// The writes that are kept, origin by origin.
    pub(crate) fn into_kept(self) -> impl Iterator<Item = Write<P>> {
        self.kept.into_writes()
    }

    /// A stored log, as yet without the writes that it kept.
    pub(crate) fn restore(
        origin: Origin,
        applied: VersionVector,
        news: VersionVector,
        forked: bool,
    ) -> Self {
        Self { applied, news, forked, ..Self::new(origin) }
    }

    /// Puts back a write that a stored log kept. Each origin's must come in order.
    pub(crate) fn restore_kept(&mut self, write: Write<P>) {
        self.kept.push(write);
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
        self.kept.push(write);
    }

    /// Counts the writes of another log as applied, because their effect came as merged state.
    pub(crate) fn absorb(&mut self, theirs: &VersionVector, forked: bool) {
        self.forked |= forked || !(theirs.covers(&self.applied) || self.applied.covers(theirs));
        for last in theirs.beyond(&self.applied) {
            self.kept.remove(last.origin);
            self.news.insert(last);
        }
        self.applied.merge(theirs);
    }
}
