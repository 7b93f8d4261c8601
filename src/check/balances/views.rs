//! The sets of writes that a branch may have held when it gave a balance.
//!
//! Writes are sorted into *chains*, in which a branch applies each after the one before. A session
//! with monotonic writes is one chain. So a set of writes is a [`View`]: a count for each chain.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::observed::{Observed, Order, Outcome};
use super::sums::{self, Budget, Found};
use crate::bank::{Money, SHARED, Text};
use crate::causal::Guarantee;

/// The most views that are kept as explanations of one balance.
const KEPT: usize = 32;

/// How many writes of each chain a branch holds.
pub(super) type View = Vec<usize>;

/// For a write, a view that its session had read before it, as chains and their counts.
pub(super) type Causes = BTreeMap<usize, Rc<[(usize, usize)]>>;

#[derive(Default)]
struct Chain<'a> {
    /// Indexes of operations.
    writes: Vec<usize>,
    /// For an account, each count that changes its balance, and the sum of the changes so far.
    totals: BTreeMap<&'a Text, Vec<(usize, Money)>>,
}

impl Chain<'_> {
    /// The sum of the first `count` writes, and the totals that come later.
    fn split(&self, account: &Text, count: usize) -> (Money, &[(usize, Money)]) {
        let totals = self.totals.get(account).map_or(&[][..], Vec::as_slice);
        let (within, later) = totals.split_at(totals.partition_point(|(at, _)| *at <= count));
        (within.last().map_or(Money::ZERO, |(_, total)| *total), later)
    }
}

/// Which views are sought: those that an operation could have met, with a balance in a range.
pub(super) struct Question {
    pub index: usize,
    pub balance: RangeInclusive<Money>,
}

/// All writes that move money.
pub(super) struct Writes<'a> {
    pub operations: &'a [Observed],
    opening: Money,
    order: Order,
    chains: Vec<Chain<'a>>,
}

impl<'a> Writes<'a> {
    pub fn new(opening: Money, operations: &'a [Observed], order: Order) -> Self {
        let (mut chains, mut latest) = (Vec::<Chain>::new(), BTreeMap::new());
        for (index, write) in operations.iter().enumerate() {
            if !write.may_be_applied() || write.operation.money() == Money::ZERO {
                continue;
            }
            let is_certain = write.outcome != Outcome::Unknown;
            let follows = is_certain && write.guarantees.contains(Guarantee::MonotonicWrites);
            let continued = latest.get(&write.session_key()).copied().filter(|_| follows);
            let at = continued.unwrap_or_else(|| {
                chains.push(Chain::default());
                chains.len() - 1
            });
            if is_certain {
                latest.insert(write.session_key(), at);
            }
            let chain = &mut chains[at];
            chain.writes.push(index);
            for account in write.accounts() {
                let totals = chain.totals.entry(account).or_default();
                let before = totals.last().map_or(Money::ZERO, |(_, total)| *total);
                totals.push((chain.writes.len(), before + write.change(account)));
            }
        }
        Self { operations, opening, order, chains }
    }

    /// The length of a view.
    pub fn width(&self) -> usize {
        self.chains.len()
    }

    pub fn same_session(&self, one: usize, other: usize) -> bool {
        self.operations[one].session_key() == self.operations[other].session_key()
    }

    /// The acknowledged writes before an operation, of the chains whose first write is `wanted`.
    pub fn before(&self, index: usize, wanted: impl Fn(usize) -> bool) -> View {
        let count = |chain: &Chain| match chain.writes[0] {
            first if self.operations[first].outcome == Outcome::Unknown || !wanted(first) => 0,
            _ => chain.writes.partition_point(|write| *write < index),
        };
        self.chains.iter().map(count).collect()
    }

    /// All writes that an operation could have met.
    fn ceiling(&self, index: usize) -> View {
        let count = |chain: &Chain| match self.order {
            Order::AtOnce if !self.same_session(chain.writes[0], index) => chain.writes.len(),
            _ => chain.writes.partition_point(|write| *write < index),
        };
        self.chains.iter().map(count).collect()
    }

    /// The writes that `more` holds and `view` lacks, of the operation's account, oldest first.
    pub fn between(&self, index: usize, view: &View, more: &View) -> Vec<usize> {
        let account = self.operations[index].operation.account();
        let chains = self.chains.iter().zip(view.iter().zip(more));
        let mut writes: Vec<usize> = chains
            .flat_map(|(chain, (from, to))| chain.writes.get(*from..*to).unwrap_or_default())
            .copied()
            .filter(|write| self.operations[*write].change(account) != Money::ZERO)
            .collect();
        writes.sort_unstable();
        writes
    }

    /// The balance of the operation's account in a view.
    pub fn balance(&self, index: usize, view: &View) -> Money {
        let account = self.operations[index].operation.account();
        let opening = if *account == SHARED { self.opening } else { Money::ZERO };
        let chains = self.chains.iter().zip(view);
        opening + chains.map(|(chain, count)| chain.split(account, *count).0).sum()
    }

    /// The smallest views that answer the question, hold one of the floors, and hold the causes
    /// of each of their writes.
    pub fn views(
        &self,
        question: &Question,
        floors: &[View],
        causes: &Causes,
        budget: &mut Budget,
    ) -> Found<View> {
        budget.begin_question();
        let ceiling = self.ceiling(question.index);
        let mut found = Found { items: Vec::new(), is_all: true };
        for floor in floors {
            if found.items.len() >= KEPT || !budget.spend(self.width()) {
                found.is_all = false;
                break;
            }
            let floor = self.with_causes(floor.clone(), causes);
            if !holds(&ceiling, &floor) {
                continue;
            }
            let above = self.views_above(question, floor, &ceiling, budget);
            found.is_all &= above.is_all;
            for view in above.items {
                found.is_all &= budget.spend(self.width());
                let view = self.with_causes(view, causes);
                let fits = holds(&ceiling, &view)
                    && question.balance.contains(&self.balance(question.index, &view));
                if fits && !found.items.iter().any(|kept| holds(&view, kept)) {
                    found.items.retain(|kept| !holds(kept, &view));
                    found.items.push(view);
                }
            }
        }
        found
    }

    fn views_above(
        &self,
        question: &Question,
        floor: View,
        ceiling: &View,
        budget: &mut Budget,
    ) -> Found<View> {
        let wanted = self.still_wanted(question, &floor);
        if wanted.contains(&Money::ZERO) {
            return Found { items: vec![floor], is_all: true };
        }
        let account = self.operations[question.index].operation.account();
        let (mut growing, mut lists) = (Vec::new(), Vec::new());
        for (at, chain) in self.chains.iter().enumerate() {
            let (held, later) = chain.split(account, floor[at]);
            let later = &later[..later.partition_point(|(count, _)| *count <= ceiling[at])];
            if !budget.spend(later.len()) {
                return Found::cut_short();
            } else if !later.is_empty() {
                let gains = later.iter().map(|(_, total)| *total - held);
                lists.push([Money::ZERO].into_iter().chain(gains).collect());
                growing.push((at, later));
            }
        }
        let Found { items, is_all } = sums::pick(&lists, &wanted, KEPT, budget);
        let grow = |picked: Vec<usize>| {
            let mut view = floor.clone();
            for ((at, later), position) in growing.iter().zip(picked).filter(|(_, at)| *at > 0) {
                view[*at] = later[position - 1].0;
            }
            view
        };
        Found { items: items.into_iter().map(grow).collect(), is_all }
    }

    /// One set of writes, in no order at all, that answers the question when added to the floor.
    pub fn any_set(
        &self,
        question: &Question,
        floor: &View,
        budget: &mut Budget,
    ) -> Found<Vec<usize>> {
        budget.begin_question();
        let ceiling = self.ceiling(question.index);
        if !budget.spend(ceiling.iter().sum()) {
            return Found::cut_short();
        }
        let account = self.operations[question.index].operation.account();
        let writes = self.between(question.index, floor, &ceiling);
        let choices = |write: &usize| vec![self.operations[*write].change(account), Money::ZERO];
        let lists: Vec<_> = writes.iter().map(choices).collect();
        let Found { items, is_all } =
            sums::pick(&lists, &self.still_wanted(question, floor), 1, budget);
        let set = |picked: Vec<usize>| {
            writes.iter().zip(picked).filter(|(_, at)| *at == 0).map(|(write, _)| *write).collect()
        };
        Found { items: items.into_iter().map(set).collect(), is_all }
    }

    /// What the writes beyond a floor must add up to.
    fn still_wanted(&self, question: &Question, floor: &View) -> RangeInclusive<Money> {
        let held = self.balance(question.index, floor);
        *question.balance.start() - held..=*question.balance.end() - held
    }

    fn with_causes(&self, mut view: View, causes: &Causes) -> View {
        let mut unvisited: Vec<usize> = (0..view.len()).filter(|_| !causes.is_empty()).collect();
        while let Some(at) = unvisited.pop() {
            let last = view[at].checked_sub(1).map(|position| self.chains[at].writes[position]);
            for &(chain, count) in last.and_then(|write| causes.get(&write)).map_or(&[][..], |c| c)
            {
                if view[chain] < count {
                    view[chain] = count;
                    unvisited.push(chain);
                }
            }
        }
        view
    }
}

fn holds(view: &View, other: &View) -> bool {
    view.iter().zip(other).all(|(count, other)| count >= other)
}

/// The writes that either view holds.
pub(super) fn union(view: &View, other: &View) -> View {
    view.iter().zip(other).map(|(count, other)| *count.max(other)).collect()
}

/// The writes that all of the views hold.
pub(super) fn intersection(views: &[View]) -> View {
    let least = |at: usize| views.iter().map(|view| view[at]).min().unwrap_or(0);
    (0..views.first().map_or(0, Vec::len)).map(least).collect()
}
