//! The writes that came in a merged state, and that the journal therefore lacks.
//!
//! A merge leaves their places free, so they can be put in later. A gap is filled from its end
//! backwards, and the latest gap first. So the part of the journal that is whole only ever grows.
//!
//! The peer that is asked may have a gap of its own, as both sides of a long partition do. It passes
//! over that gap if none of the wanted writes lie in it. If some do, the asker *splits* its gap there,
//! and first gets the later part from another peer. A write never lies in a gap of its own origin, so
//! one of the peers can always go on.

use std::ops::Range;

use super::ledger::Place;
use crate::causal::{VersionVector, WriteId};

/// With more gaps than this, the oldest is given up.
const MOST_OPEN: usize = 16;

/// The writes that `to` has and `from` lacks. `to` covers `from`, and each holds its own causes.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Span {
    pub from: VersionVector,
    pub to: VersionVector,
}

impl Span {
    pub fn len(&self) -> u64 {
        self.to.count().saturating_sub(self.from.count())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, write: WriteId) -> bool {
        self.to.contains(write) && !self.from.contains(write)
    }

    /// Where it would end without the writes that a set lacks. The set must hold its own causes.
    fn end_within(&self, set: &VersionVector) -> VersionVector {
        self.from.iter().chain(self.to.common(set).iter()).collect()
    }

    /// Takes a write off the end and gives its place, if it is the last of its origin here.
    pub fn pop(&mut self, write: WriteId) -> Option<Place> {
        if !self.contains(write) || self.to.get(write.origin) != write.sequence {
            return None;
        }
        let place = self.to.count();
        self.to.remove(write.origin);
        self.to.insert(WriteId { sequence: write.sequence - 1, ..write });
        Some(place)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Gaps {
    /// Those that may yet be filled, oldest first.
    pub open: Vec<Span>,
    /// The last place of the latest gap that was given up, or 0.
    pub lost: Place,
    /// The last place of the latest gap that there ever was, or 0.
    pub last: Place,
}

impl Gaps {
    pub fn add(&mut self, gap: Span) {
        if gap.is_empty() {
            return;
        }
        self.last = gap.to.count();
        self.open.push(gap);
        if self.open.len() > MOST_OPEN {
            self.lost = self.open.remove(0).to.count();
        }
    }

    /// How many writes the open gaps hold.
    pub fn writes(&self) -> u64 {
        self.open.iter().map(Span::len).sum()
    }

    /// The place after which the journal has no gap.
    pub fn whole_after(&self) -> Place {
        self.open.last().map_or(self.lost, |gap| gap.to.count())
    }

    /// Where the writes lie that were filled in, and that have no gap after them.
    pub fn filled(&self) -> Range<Place> {
        self.whole_after() + 1..self.last + 1
    }

    /// The same gaps, of the latest of which only this is left.
    pub fn narrowed(&self, rest: Span) -> Self {
        let mut gaps = self.clone();
        gaps.open.pop();
        gaps.open.extend((!rest.is_empty()).then_some(rest));
        gaps
    }

    /// The same gaps, with the latest in two: its writes that are in this set, and then the others.
    /// `None` if one part would be empty.
    pub fn split(&self, set: &VersionVector) -> Option<Self> {
        let mut gaps = self.clone();
        let whole = gaps.open.pop()?;
        let middle = whole.end_within(set);
        let parts =
            [Span { from: whole.from, to: middle.clone() }, Span { from: middle, to: whole.to }];
        (!parts.iter().any(Span::is_empty)).then(|| {
            gaps.open.extend(parts);
            gaps
        })
    }

    /// The place from which to look backwards for the last writes of a span, or else the gap that
    /// some of them lie in. `None` if there is no gap to mind.
    pub fn way_to(&self, span: &Span) -> Result<Option<Place>, &Span> {
        let ends_within = |set| span.end_within(set) == span.to;
        let mut place = (!self.open.is_empty()).then_some(Place::MAX);
        for gap in self.open.iter().rev().take_while(|gap| ends_within(&gap.to)) {
            if !ends_within(&gap.from) {
                return Err(gap);
            }
            place = Some(gap.from.count());
        }
        Ok(place)
    }

    pub fn given_up(&self) -> Self {
        Self { open: Vec::new(), lost: self.whole_after(), last: self.last }
    }
}
