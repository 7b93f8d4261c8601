//! Reading a branch's *journal*: the writes on its disk, in the order in which it applied them.
//!
//! A feed reads forwards. It names the writes that it has, and gets the others, causes first. It may
//! have got its writes from a journal with another order, so a [`Bookmark`] only says where to look.
//! A wrong one costs time, and never a write.
//!
//! A peer with a gap and a backup read backwards, since they want as much as is still kept.

use super::state::{Change, Entry, Place, Span};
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

/// Where a reader has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bookmark {
    /// The next write may be at this place, or later.
    From(Place),
    /// This write is needed next, and lies before this place.
    Before(Place, WriteId),
}

/// Writes whose places follow each other, such as those of one stored commit.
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
    fn left(&self) -> u64 {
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

/// Takes the writes of a commit off the end of a span, and gives them their places in it. Returns
/// false if they are not its last.
pub(crate) fn take_off(span: &mut Span, writes: &mut Commit) -> bool {
    let mut latest_first = writes.iter_mut().rev();
    latest_first.all(|(write, entry)| span.pop(write.id).map(|it| entry.place = it).is_some())
}

/// A reading of the writes of a span, from its end backwards.
#[derive(Clone, Debug)]
pub(crate) struct Rewinding {
    /// What is still to be read.
    pub span: Span,
    /// The last place that has not been looked at.
    pub place: Place,
    /// A journal that lacks this place has next to none of the span, and is not searched for that.
    telltale: Option<Place>,
    /// About how large a page should be.
    bytes: usize,
}

impl Rewinding {
    /// At a branch that has `applied` these writes. It must have the whole span: if it passed over
    /// a write, the causes of that would come to stand after it.
    pub fn begin(span: Span, applied: &VersionVector, bytes: usize) -> Option<Self> {
        let telltale = span.to.common(applied).count();
        let has_all = span.to.beyond(&span.from).all(|last| applied.contains(last));
        has_all.then(|| Self { span, place: applied.count(), telltale: Some(telltale), bytes })
    }

    /// Looks no later than this place, such as the one that an earlier page came to.
    pub fn resumed(self, place: Place) -> Self {
        Self { place: place.min(self.place), telltale: None, ..self }
    }

    /// The page before the last, and whether there may be another. Each write gets its
    /// place in the span. `commit_at` is as for [`Reading::read`].
    pub fn read<E>(
        &mut self,
        mut commit_at: impl FnMut(Place) -> Result<Commit, E>,
    ) -> Result<(Commit, bool), E> {
        let (mut page, mut bytes, first) = (Commit::new(), 0, self.place);
        if let Some(place) = self.telltale.take()
            && commit_at(place)?.iter().all(|(_, entry)| entry.place != place)
        {
            return Ok((page, false));
        }
        let (mut commit, mut has_more) = (Commit::new(), false);
        while !self.span.is_empty() {
            if bytes >= self.bytes || first - self.place >= LOOKS as u64 {
                has_more = true;
                break;
            }
            if commit.is_empty() {
                commit = commit_at(self.place)?;
                commit.retain(|(_, entry)| entry.place <= self.place);
            }
            let Some((write, entry)) = commit.pop_if(|(_, it)| it.place == self.place) else {
                break;
            };
            self.place -= 1;
            if self.span.contains(write.id) {
                let Some(place) = self.span.pop(write.id) else { break };
                bytes += write.payload.bytes();
                page.push((write, Entry { place, postings: Default::default(), ..entry }));
            }
        }
        page.reverse();
        Ok((page, has_more))
    }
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

            let all = Span { from: Default::default(), to: end.clone() };
            let mut rewinding = Rewinding::begin(all, &end, 99).unwrap();
            while let Ok((_, true)) = rewinding.read(disk(&kept)) {}
            reading.has = rewinding.span.to;
            let Ok((page, stop)) = reading.read(disk(&kept));
            assert_eq!((page.len(), stop), (35 - first, Stop::End), "seed {seed}");
        }
    }

    #[test]
    fn a_span_that_is_read_backwards_at_two_branches_fits_between_its_ends() {
        for seed in 0..500 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let writes = history(random);
            let [own, journals @ ..] = [(); 3].map(|()| journal(&writes, random));
            let first = |count| VersionVector::from_iter(own[..count].iter().map(|it| it.0.id));
            let whole = Span { from: first(random.usize(..15)), to: first(random.usize(15..40)) };
            assert!(Rewinding::begin(whole.clone(), &whole.from, 1).is_none());

            let (mut span, mut read) = (whole.clone(), Commit::new());
            while !span.is_empty() {
                let mut rewinding = Rewinding::begin(span, &first(40), 99).unwrap();
                let Ok((page, _)) = rewinding.read(disk(&journals[random.usize(..2)]));
                assert!(!page.is_empty(), "seed {seed}");
                span = rewinding.span;
                read.splice(..0, page);
            }
            let mut has = whole.from;
            for (write, entry) in read {
                assert!(is_next(&has, &write) && entry.place == has.count() + 1, "seed {seed}");
                has.insert(write.id);
            }
            assert_eq!(has, whole.to, "seed {seed}");
        }
    }
}
