//! Tells write sets apart in a run that forks.
//!
//! A branch calls its set `[0, 1]` until it meets a concurrent write, so two branches may both say
//! that of different writes. A picture knows the whole run, and names such sets by origin throughout.

use std::collections::BTreeMap;

use crate::bank::{BranchId, CustomerId, Event, Outcome, SetView};
use crate::causal::VersionVector;

/// What the events so far say that each party has.
#[derive(Default)]
struct Sets {
    branches: BTreeMap<BranchId, VersionVector>,
    /// The sets that each customer has been shown, by their size.
    shown: BTreeMap<(CustomerId, u64), VersionVector>,
    /// The first set that each chain has stood for.
    chains: BTreeMap<u64, VersionVector>,
    is_forked: bool,
}

/// The events with their chains renamed, by index. There are none unless the run forks.
pub(super) fn rename<'a>(
    events: impl Iterator<Item = (usize, &'a Event)>,
) -> BTreeMap<usize, Event> {
    let mut sets = Sets::default();
    let renamed = events.map(|(index, event)| (index, sets.follow(event.clone()))).collect();
    if sets.is_forked { renamed } else { BTreeMap::new() }
}

impl Sets {
    fn follow(&mut self, mut event: Event) -> Event {
        match &mut event {
            Event::Started { origin, applied, set, .. }
            | Event::Merged { origin, applied, set, .. } => {
                self.branches.insert((*origin).into(), applied.clone());
                self.rename(set, Some(applied.clone()));
            }
            // The log then calls it by its place among its branch's writes, as the sets do.
            Event::HeldBack { write, number, .. } => *number = write.sequence,
            Event::Applied { origin, write, set, .. } => {
                let applied = self.branches.entry((*origin).into()).or_default();
                applied.insert(*write);
                let applied = applied.clone();
                self.rename(set, Some(applied));
            }
            Event::Served { origin, set, outcome, .. } => {
                let mut applied = self.branches.remove(&(*origin).into()).unwrap_or_default();
                self.rename(set, Some(applied.clone()));
                if let Outcome::Answered(answer) = outcome {
                    answer.write.iter().for_each(|write| applied.insert(*write));
                    self.note(&applied);
                }
                self.branches.insert((*origin).into(), applied);
            }
            Event::Received { attempt, reflects, write_set, .. } => {
                let shown =
                    reflects.iter().map(|set| ((attempt.customer, set.count()), set.clone()));
                self.shown.extend(shown);
                write_set.iter_mut().for_each(|set| self.rename_session(attempt.customer, set));
            }
            Event::Sent { attempt, write_set, read_set, .. } => {
                for set in read_set.iter_mut().chain([write_set]) {
                    self.rename_session(attempt.customer, set);
                }
            }
            _ => {}
        }
        event
    }

    fn rename_session(&mut self, customer: CustomerId, set: &mut SetView) {
        let meaning = match *set {
            SetView::Chain(0) => Some(VersionVector::default()),
            SetView::Chain(size) => self.shown.get(&(customer, size)).cloned(),
            SetView::Vector(_) => None,
        };
        self.rename(set, meaning);
    }

    /// A chain stays as it is if the history lacks some of its writes.
    fn rename(&mut self, set: &mut SetView, meaning: Option<VersionVector>) {
        match (&*set, meaning) {
            (SetView::Vector(_), _) => self.is_forked = true,
            (SetView::Chain(size), Some(meaning)) if meaning.count() == *size => {
                self.note(&meaning);
                *set = SetView::Vector(meaning);
            }
            _ => {}
        }
    }

    fn note(&mut self, set: &VersionVector) {
        self.is_forked |= self.chains.entry(set.count()).or_insert_with(|| set.clone()) != set;
    }
}
