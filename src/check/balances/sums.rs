//! Picks one amount from each of several lists, so that the sum falls in a range. That can take
//! exponential time, so every step is paid for from a [`Budget`].

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use crate::bank::Money;

/// Steps for a whole judgement, besides those that each operation brings.
const STEPS: usize = 5_000_000;
const STEPS_PER_OPERATION: usize = 100;
/// Steps for one question, so that a hard one leaves some for the others.
const STEPS_PER_QUESTION: usize = 200_000;
/// The most lists in one search, which recurses once for each.
const LISTS: usize = 1_000;

/// The steps that are left. They are counted, and not timed, so a verdict is the same everywhere.
pub(super) struct Budget {
    in_all: usize,
    for_question: usize,
}

impl Budget {
    pub fn new(operations: usize) -> Self {
        Self { in_all: STEPS + STEPS_PER_OPERATION * operations, for_question: 0 }
    }

    pub fn begin_question(&mut self) {
        self.for_question = self.in_all.min(STEPS_PER_QUESTION);
    }

    /// Whether there were this many steps left.
    #[must_use]
    pub fn spend(&mut self, steps: usize) -> bool {
        let paid = steps.min(self.for_question);
        self.for_question -= paid;
        self.in_all -= paid;
        paid == steps
    }
}

/// What a search found, and whether that is all there is.
pub(super) struct Found<T> {
    pub items: Vec<T>,
    pub is_all: bool,
}

impl<T> Found<T> {
    pub fn cut_short() -> Self {
        Self { items: Vec::new(), is_all: false }
    }

    /// Whether it is certain that there is nothing to find.
    pub fn is_none(&self) -> bool {
        self.items.is_empty() && self.is_all
    }
}

/// Up to `most` ways to pick, each as a position in every list. Earlier positions come first.
pub(super) fn pick(
    lists: &[Vec<Money>],
    wanted: &RangeInclusive<Money>,
    most: usize,
    budget: &mut Budget,
) -> Found<Vec<usize>> {
    if lists.len() > LISTS {
        return Found::cut_short();
    }
    let mut reach = vec![(Money::ZERO, Money::ZERO); lists.len() + 1];
    for (at, list) in lists.iter().enumerate().rev() {
        let (least, greatest) = reach[at + 1];
        let or_zero = |amount: Option<&Money>| amount.copied().unwrap_or_default();
        reach[at] = (least + or_zero(list.iter().min()), greatest + or_zero(list.iter().max()));
    }
    let mut search = Search {
        lists,
        wanted,
        most,
        budget,
        reach,
        dead_ends: BTreeSet::new(),
        picked: Vec::new(),
        ways: Vec::new(),
    };
    let is_all = wanted.is_empty() || search.extend(Money::ZERO);
    Found { items: search.ways, is_all }
}

struct Search<'a> {
    lists: &'a [Vec<Money>],
    wanted: &'a RangeInclusive<Money>,
    most: usize,
    budget: &'a mut Budget,
    /// The least and the greatest sum of the lists from each position on.
    reach: Vec<(Money, Money)>,
    /// A count of picked amounts and their sum, from which no way leads on.
    dead_ends: BTreeSet<(usize, Money)>,
    picked: Vec<usize>,
    ways: Vec<Vec<usize>>,
}

impl Search<'_> {
    /// Tries every way to go on from what is picked. False if it had to stop early.
    fn extend(&mut self, sum: Money) -> bool {
        let depth = self.picked.len();
        let (least, greatest) = self.reach[depth];
        if !self.budget.spend(1) {
            return false;
        }
        let out_of_reach =
            sum + least > *self.wanted.end() || sum + greatest < *self.wanted.start();
        if out_of_reach || self.dead_ends.contains(&(depth, sum)) {
            return true;
        }
        let Some(list) = self.lists.get(depth) else {
            self.ways.push(self.picked.clone());
            return self.ways.len() < self.most;
        };
        let ways_before = self.ways.len();
        for (position, amount) in list.iter().enumerate() {
            self.picked.push(position);
            let went_on = self.extend(sum + *amount);
            self.picked.pop();
            if !went_on {
                return false;
            }
        }
        if self.ways.len() == ways_before {
            self.dead_ends.insert((depth, sum));
        }
        true
    }
}
