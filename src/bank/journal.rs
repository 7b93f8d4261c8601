//! Reading on in a branch's *journal*: the writes on its disk, in the order in which it applied them.
//!
//! A feed does this, and so does a peer that is far behind. Each names the writes that it has, and
//! gets the others, causes first. The reader may have got its writes from a journal with another
//! order, so a [`Bookmark`] only says where to look. A wrong one costs time, and never a write.

use super::state::{Bookmark, Change, Entry, Place};
use crate::causal::{VersionVector, Write, WriteId};

/// A page also ends when so many stored writes have been looked at.
const LOOKS: usize = 200_000;

/// The reading of one page.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    /// The reader's writes. Those of the page are added.
    pub has: VersionVector,
    /// The branch's writes.
    pub end: VersionVector,
    pub bookmark: Option<Bookmark>,
    /// About how large the page should be.
    pub bytes: usize,
}

/// The writes of one stored commit, in order.
pub(crate) type Commit = Vec<(Write<Change>, Entry)>;

/// Why a page ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The reader has all of the branch's writes.
    End,
    Full(Bookmark),
    /// This write comes next, and the journal lacks it: it was too old, or came in a merged state.
    Gap(WriteId),
}

impl Reading {
    /// How many of the branch's writes the reader lacks.
    pub fn left(&self) -> u64 {
        self.end.beyond(&self.has).map(|last| last.sequence - self.has.get(last.origin)).sum()
    }

    /// `commit_at` gives the first kept commit that has a write at this place or later, if any.
    pub fn read<E>(
        &mut self,
        mut commit_at: impl FnMut(Place) -> Result<Commit, E>,
    ) -> Result<(Commit, Stop), E> {
        let last = self.end.count();
        let mut at = self.bookmark.unwrap_or(Bookmark::From(last - self.left() + 1));
        let (mut page, mut bytes, mut looks) = (Vec::new(), 0, 0);
        while let Some(lacking) = self.first_lacking(&self.end) {
            if bytes >= self.bytes || looks >= LOOKS {
                return Ok((page, Stop::Full(at)));
            }
            match at {
                Bookmark::From(place) => {
                    at = Bookmark::Before(place.min(last + 1), lacking);
                    let commit = commit_at(place)?;
                    looks += commit.len();
                    let ahead =
                        commit.into_iter().filter(|it| (place..=last).contains(&it.1.place));
                    for (write, entry) in ahead {
                        if let Some(cause) = self.lacking_cause(&write) {
                            at = Bookmark::Before(entry.place, cause);
                            break;
                        }
                        at = Bookmark::From(entry.place + 1);
                        if !self.has.contains(write.id) {
                            self.has.insert(write.id);
                            bytes += write.payload.bytes();
                            page.push((write, entry));
                        }
                        if bytes >= self.bytes {
                            break;
                        }
                    }
                }
                Bookmark::Before(place, wanted) if self.has.contains(wanted) => {
                    at = Bookmark::From(place);
                }
                Bookmark::Before(place, wanted) => {
                    let mut commit = commit_at(place.saturating_sub(1))?;
                    looks += commit.len();
                    commit.retain(|(_, entry)| entry.place < place);
                    let found = commit.iter().find(|(write, _)| write.id == wanted);
                    at = match (found, commit.first()) {
                        (Some((_, entry)), _) => Bookmark::From(entry.place),
                        (None, Some((_, entry))) => Bookmark::Before(entry.place, wanted),
                        (None, None) => return Ok((page, Stop::Gap(wanted))),
                    };
                }
            }
        }
        Ok((page, Stop::End))
    }

    fn first_lacking(&self, set: &VersionVector) -> Option<WriteId> {
        let origin = set.beyond(&self.has).next()?.origin;
        Some(WriteId { origin, sequence: self.has.get(origin) + 1 })
    }

    fn lacking_cause(&self, write: &Write<Change>) -> Option<WriteId> {
        let next = WriteId { sequence: self.has.get(write.id.origin) + 1, ..write.id };
        match write.id.sequence.cmp(&next.sequence) {
            std::cmp::Ordering::Less => None,
            std::cmp::Ordering::Equal => self.first_lacking(&write.after),
            std::cmp::Ordering::Greater => Some(next),
        }
    }
}

/// Takes a page of writes off the end of a branch's `writes`, as far as its journal has them without
/// a gap. Returns whether it has come to the first such write.
pub(crate) fn rewind<E>(
    writes: &mut VersionVector,
    mut commit_at: impl FnMut(Place) -> Result<Commit, E>,
) -> Result<bool, E> {
    let mut heads: std::collections::BTreeMap<_, _> =
        writes.iter().map(|last| (last.origin, last.sequence)).collect();
    let (mut place, mut has_moved) = (writes.count(), true);
    while has_moved && writes.count() - place < LOOKS as u64 {
        has_moved = false;
        for (write, entry) in commit_at(place)?.into_iter().rev() {
            if entry.place == place {
                heads.insert(write.id.origin, write.id.sequence - 1);
                (place, has_moved) = (place - 1, true);
            }
        }
    }
    *writes = heads.into_iter().map(|(origin, sequence)| WriteId { origin, sequence }).collect();
    Ok(!has_moved)
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;
    use crate::bank::{Operation, SHARED, Time};
    use crate::causal::Origin;

    /// Writes of three origins, each of which has seen some of the earlier ones.
    fn history(random: &mut fastrand::Rng) -> Vec<Write<Change>> {
        let mut all = VersionVector::default();
        let write = |_| {
            let origin = Origin::new(random.u32(1..=3), 0);
            let id = WriteId { origin, sequence: all.get(origin) + 1 };
            let after =
                all.iter().filter(|it| it.origin != origin && random.u8(..4) == 0).collect();
            all.insert(id);
            let operation = Operation::Query { account: SHARED };
            let payload = Change { operation, time: Time(0), previous: 0, start: 0 };
            Write { id, number: 0, after, payload }
        };
        (0..40).map(write).collect()
    }

    fn is_next(has: &VersionVector, write: &Write<Change>) -> bool {
        has.get(write.id.origin) + 1 == write.id.sequence && has.covers(&write.after)
    }

    /// One branch's order of them.
    fn journal(writes: &[Write<Change>], random: &mut fastrand::Rng) -> Commit {
        let mut has = VersionVector::default();
        let next = |place| {
            let ready: Vec<_> = writes.iter().filter(|write| is_next(&has, write)).collect();
            let write = ready[random.usize(..ready.len())].clone();
            has.insert(write.id);
            (write, Entry { place, ..Entry::default() })
        };
        (1..=writes.len() as Place).map(next).collect()
    }

    fn disk(kept: &Commit) -> impl FnMut(Place) -> Result<Commit, Infallible> {
        move |place| {
            let mut commits = kept.chunks(3);
            Ok(commits.find(|it| it[it.len() - 1].1.place >= place).unwrap_or_default().to_vec())
        }
    }

    #[test]
    fn a_reader_gets_each_write_once_and_causes_first_whatever_its_bookmark() {
        for seed in 0..500 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let writes = history(random);
            let journals = [(); 2].map(|()| journal(&writes, random));
            let end: VersionVector = writes.iter().map(Write::id).collect();
            let (mut has, mut bookmark) = (VersionVector::default(), None);
            while has != end {
                let bytes = random.usize(1..200);
                let mut reading = Reading { has: has.clone(), end: end.clone(), bookmark, bytes };
                let Ok((page, stop)) = reading.read(disk(&journals[random.usize(..2)]));
                assert!(!page.is_empty(), "seed {seed}: {stop:?}");
                for (write, _) in page {
                    assert!(is_next(&has, &write), "seed {seed}");
                    has.insert(write.id);
                }
                assert_eq!(stop == Stop::End, has == end, "seed {seed}: {stop:?}");
                bookmark = random.bool().then(|| Bookmark::From(random.u64(..50)));
            }
        }
    }

    #[test]
    fn a_gap_is_never_passed_over_and_a_reader_can_begin_behind_it() {
        for seed in 0..500 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let writes = history(random);
            let mut kept = journal(&writes, random);
            let (end, first): (VersionVector, _) =
                (writes.iter().map(Write::id).collect(), random.usize(..30));
            let lost: Vec<_> = kept.drain(first..first + 5).map(|(write, _)| write.id).collect();
            let mut reading =
                Reading { has: Default::default(), end: end.clone(), bookmark: None, bytes: 9_999 };
            let Ok((_, stop)) = reading.read(disk(&kept));
            assert!(matches!(stop, Stop::Gap(write) if lost.contains(&write)), "seed {seed}");

            reading.has = end;
            assert_eq!(rewind(&mut reading.has, disk(&kept)), Ok(true));
            let Ok((page, stop)) = reading.read(disk(&kept));
            assert_eq!((page.len(), stop), (35 - first, Stop::End), "seed {seed}");
        }
    }
}
