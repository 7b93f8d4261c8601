//! One replica's log: it names new writes, and delivers others' writes in causal order.

use serde::{Deserialize, Serialize};

use super::early::Early;
use super::kept::{Chunk, Kept, Owned};
use super::{Origin, VersionVector, Write, WriteId};

/// The most writes that wait for their causes. Further ones are dropped, as a network might.
const MOST_EARLY: usize = 16_384;

/// The writes that one replica has applied, and those that it cannot apply yet.
///
/// `P` is the payload of a write. Leave `C`, which is how the log holds them, at its default.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(bound(
    serialize = "P: Serialize, C: Chunk<P>",
    deserialize = "P: Deserialize<'de>, C: Chunk<P>"
))]
pub struct Log<P, C = Owned<P>> {
    origin: Origin,
    applied: VersionVector,
    /// What was applied since this origin's last write.
    news: VersionVector,
    /// Whether two of the applied writes are concurrent.
    #[serde(rename = "forked")]
    has_concurrent: bool,
    /// The latest applied writes of each origin, without gaps, for peers that lack them.
    pub(crate) kept: Kept<P, C>,
    /// The writes that have come before their causes.
    #[serde(skip, default = "Early::new")]
    early: Early<P>,
}

impl<P: Clone> Log<P> {
    /// An empty log for the replica that writes as `origin`.
    pub fn new(origin: Origin) -> Self {
        Self::restore(origin, VersionVector::default(), VersionVector::default(), false)
    }

    /// Takes a new write. Apply its payload, and send the write to the other replicas.
    pub fn write(&mut self, payload: P) -> Write<P> {
        let write = self.draft(payload);
        self.apply(&write);
        write
    }

    /// Takes in another replica's write, and returns the writes to apply now, in order.
    ///
    /// That is none for a repeat or a write that came before its causes, and several when this was
    /// the write that others waited for. At most 16,384 writes wait; further ones are dropped.
    pub fn receive(&mut self, write: Write<P>) -> Vec<Write<P>> {
        if self.is_ready(&write) {
            return self.deliver_from(Some(write));
        }
        self.hold(write, MOST_EARLY);
        Vec::new()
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
            self.apply(&write);
            delivered.push(write);
            next = self.release();
        }
        delivered
    }

    /// The first `limit` writes that a replica with `theirs` lacks, in an order that it can apply.
    ///
    /// `None` if one that it lacks has been trimmed: then it needs the state, and [`Self::skip_to`].
    pub fn missing(&self, theirs: &VersionVector, limit: usize) -> Option<Vec<Write<P>>> {
        self.kept.between(theirs, &self.applied, limit)
    }

    /// Forgets the oldest applied writes until at most `keep` are left.
    pub fn trim(&mut self, keep: usize) {
        while self.kept.len() > keep {
            self.kept.forget_oldest(1, |_| {});
        }
    }
}

impl<P, C: Chunk<P>> Log<P, C> {
    /// The origin of this log's own writes.
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// Every write applied so far.
    pub fn applied(&self) -> &VersionVector {
        &self.applied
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
        has_concurrent: bool,
    ) -> Self {
        Self { origin, applied, news, has_concurrent, kept: Kept::new(), early: Early::new() }
    }

    /// Whether two applied writes are concurrent. If not, their numbers are 1, 2, 3 and so on.
    pub(crate) fn has_concurrent(&self) -> bool {
        self.has_concurrent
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

    /// Lets a write that is not ready wait, if there is `room` for so many. A repeat is dropped.
    pub(crate) fn hold(&mut self, write: Write<P>, room: usize) {
        if !self.applied.contains(write.id) && self.early.len() < room {
            self.early.insert(write);
        }
    }

    /// Hands back a waiting write that has become ready.
    pub(crate) fn release(&mut self) -> Option<Write<P>> {
        loop {
            let is_due = |it: &&Write<P>| self.is_ready(it) || self.applied.contains(it.id);
            let id = self.early.firsts().find(is_due)?.id;
            let write = self.early.take(id)?;
            if self.is_ready(&write) {
                return Some(write);
            }
        }
    }

    /// Like [`Self::release`], but first tries the write after this one.
    pub(crate) fn release_after(&mut self, last: WriteId) -> Option<Write<P>> {
        let next = WriteId { sequence: last.sequence + 1, ..last };
        let is_ready = self.early_from(next).next().is_some_and(|write| self.is_ready(write));
        is_ready.then(|| self.early.take(next)).flatten().or_else(|| self.release())
    }

    /// Whether this write has arrived and waits for its causes.
    pub(crate) fn is_early(&self, write: WriteId) -> bool {
        self.early_from(write).next().is_some()
    }

    /// If this write is early: it, and some early ones that follow it.
    pub(crate) fn early_from(&self, first: WriteId) -> impl Iterator<Item = &Write<P>> {
        self.early.starting_at(first)
    }

    /// The write itself, or if that is early, a cause of it that has not arrived.
    pub(crate) fn awaited_by(&self, mut write: WriteId) -> WriteId {
        // Each step leads to an earlier write, unless a peer has sent nonsense.
        for _ in 0..self.early.len() {
            let Some(early) = self.early_from(write).next() else { break };
            let next = WriteId { sequence: self.applied.get(write.origin) + 1, ..write };
            let cause = early.after.beyond(&self.applied).next();
            write = if next != write { next } else { cause.unwrap_or(write) };
        }
        write
    }

    /// Drops the writes that wait for their causes.
    pub(crate) fn drop_early(&mut self) {
        self.early = Early::new();
    }

    /// Counts a ready write as applied, and keeps it for peers.
    pub(crate) fn apply(&mut self, write: &Write<P>)
    where
        P: Clone,
    {
        debug_assert!(self.is_ready(write), "write {} is out of order", write.id);
        self.applied.insert(write.id);
        self.has_concurrent |= write.number != self.applied.count();
        if write.id.origin == self.origin {
            self.news.clear();
        } else {
            self.news.insert(write.id);
        }
        self.kept.push(write.clone());
    }

    /// Counts the writes of another log as applied, because their effect came as merged state.
    pub(crate) fn absorb(&mut self, theirs: &VersionVector, has_concurrent: bool) {
        self.has_concurrent |=
            has_concurrent || !(theirs.covers(&self.applied) || self.applied.covers(theirs));
        for last in theirs.beyond(&self.applied) {
            self.kept.remove(last.origin);
            self.news.insert(last);
        }
        self.applied.merge(theirs);
    }
}
