//! The writes that have come before their causes.
//!
//! They mostly come in long runs from one origin, and so a run stays in one piece.

use std::collections::{BTreeMap, VecDeque};

use super::{Write, WriteId};

#[derive(Clone, Debug)]
pub(super) struct Early<P> {
    /// Each run has no gap and is not empty. Its key is the write with which it began.
    runs: BTreeMap<WriteId, VecDeque<Write<P>>>,
    len: usize,
}

impl<P> Early<P> {
    pub fn new() -> Self {
        Self { runs: BTreeMap::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// This write and the rest of its run, or nothing.
    pub fn starting_at(&self, id: WriteId) -> impl Iterator<Item = &Write<P>> {
        let run = self.runs.range(..=id).next_back().map(|(_, run)| run);
        run.and_then(|run| Some(run.range(place(run, id)?..))).into_iter().flatten()
    }

    pub fn insert(&mut self, write: Write<P>) {
        if let Some((&key, run)) = self.runs.range_mut(..=write.id).next_back() {
            match place(run, write.id) {
                Some(at) if at < run.len() => return run[at] = write,
                Some(_) => {
                    self.len += 1;
                    return run.push_back(write);
                }
                // It was taken out of this run, whose key must now make way.
                None if write.id < run[0].id => {
                    let rest = self.runs.remove(&key);
                    self.runs.extend(rest.map(|run| (run[0].id, run)));
                }
                None => {}
            }
        }
        self.runs.insert(write.id, [write].into());
        self.len += 1;
    }

    /// Takes out this write, if it leads its run.
    pub fn take(&mut self, id: WriteId) -> Option<Write<P>> {
        let (&key, run) = self.runs.range_mut(..=id).next_back().filter(|it| it.1[0].id == id)?;
        let write = run.pop_front();
        if run.is_empty() {
            self.runs.remove(&key);
        }
        self.len -= 1;
        write
    }

    /// The lowest write of each origin.
    pub fn firsts(&self) -> impl Iterator<Item = &Write<P>> {
        let after = |write: &&Write<P>| {
            let mut later = self.runs.range(WriteId { sequence: u64::MAX, ..write.id }..);
            later.find(|(key, _)| key.origin != write.id.origin).map(|(_, run)| &run[0])
        };
        std::iter::successors(self.runs.values().next().map(|run| &run[0]), after)
    }
}

/// Where a write is in a run, or would be as its next.
fn place<P>(run: &VecDeque<Write<P>>, id: WriteId) -> Option<usize> {
    let at = usize::try_from(id.sequence.checked_sub(run[0].id.sequence)?).ok()?;
    (id.origin == run[0].id.origin && at <= run.len()).then_some(at)
}

#[cfg(test)]
mod tests {
    use super::super::{Origin, VersionVector};
    use super::*;

    #[test]
    fn it_holds_what_a_map_would_in_whatever_order_writes_come_and_go() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut early, mut map) = (Early::new(), BTreeMap::new());
        for payload in 0..20_000 {
            let sequence = [1, 2, 3, 4, 5, 6, u64::MAX][random.usize(..7)];
            let id = WriteId { origin: Origin::new(random.u32(..3), 0), sequence };
            let first = map.keys().copied().find(|it: &WriteId| it.origin == id.origin);
            assert_eq!(early.firsts().map(Write::id).find(|it| it.origin == id.origin), first);
            assert_eq!(early.starting_at(id).next().map(Write::payload), map.get(&id));
            if let Some(first) = first.filter(|_| random.bool()) {
                assert_eq!(early.take(first).map(|write| write.payload), map.remove(&first));
            } else {
                early.insert(Write { id, number: 1, after: VersionVector::default(), payload });
                map.insert(id, payload);
            }
            assert_eq!(early.len(), map.len());
        }
    }
}
