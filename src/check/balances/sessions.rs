//! Follows each session, and asks of each balance whether a view that it was owed explains it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::observed::{Observed, Order, Outcome};
use super::sums::{Budget, Found};
use super::views::{Causes, Question, View, Writes, intersection, union};
use crate::bank::{Money, Operation, SHARED, Text};
use crate::causal::Guarantee;

/// What the search makes of one operation. Numbers are indexes of operations.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Finding {
    Explained,
    /// The search hit its bound.
    TooHard,
    /// It is explained only if one of these guarantees is broken. There is at least one.
    Breaks(Vec<Breach>),
    /// It keeps the guarantees, but lacks these writes of earlier customers' turns.
    Lacks(Vec<usize>),
    /// It is explained by a write that was applied twice.
    Doubles(usize),
    Overdraft,
    Unexplained,
}

/// A guarantee that a view would have to break.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Breach {
    /// It lacks this write of its own session.
    OwnWrite(usize),
    /// It lacks something that its session had seen by this read.
    EarlierRead(usize),
    /// It holds a write without an earlier one of the same session.
    WriteOrder,
    /// It holds a write without one that the writer had read.
    WriteCauses,
}

impl Breach {
    pub fn guarantee(self, operation: &Operation) -> Guarantee {
        match (self, operation.is_write()) {
            (Self::OwnWrite(_), false) => Guarantee::ReadYourWrites,
            (Self::EarlierRead(_), false) => Guarantee::MonotonicReads,
            (Self::OwnWrite(_) | Self::WriteOrder, _) => Guarantee::MonotonicWrites,
            (Self::EarlierRead(_) | Self::WriteCauses, _) => Guarantee::WritesFollowReads,
        }
    }
}

/// What a session's reads have shown.
#[derive(Clone)]
struct ReadSet {
    /// The smallest views that explain them all.
    views: Vec<View>,
    /// Whether those are all such views, and not a sample.
    is_all: bool,
    /// What they are certain to have reflected.
    certain: View,
    /// The last of the reads that had to be explained.
    last: Option<usize>,
}

/// A finding for each operation. No outcome may be unreported.
pub(super) fn examine(
    opening: Money,
    operations: &[Observed],
    order: Order,
    budget: &mut Budget,
) -> Vec<Finding> {
    let writes = Writes::new(opening, operations, order);
    let mut examiner = Examiner { writes: &writes, order, causes: Causes::new(), budget };
    // A write's causes come out of its own session's reads, and bind everyone else's.
    let (mut findings, causes) = examiner.follow_sessions();
    if !causes.is_empty() {
        examiner.causes = causes;
        findings = examiner.follow_sessions().0;
    }
    if let Some(last) = overdrawing_write(opening, operations)
        && matches!(findings[last], Finding::Explained | Finding::TooHard)
    {
        findings[last] = Finding::Overdraft;
    }
    findings
}

/// The last debit of an account from which more was paid out than was ever paid in.
fn overdrawing_write(opening: Money, operations: &[Observed]) -> Option<usize> {
    let mut balances: BTreeMap<&Text, Money> = BTreeMap::new();
    for write in operations.iter().filter(|write| write.may_be_applied()) {
        for account in write.accounts() {
            let change = write.change(account);
            if write.outcome == Outcome::Served || change > Money::ZERO {
                *balances.entry(account).or_default() += change;
            }
        }
    }
    let is_overdrawn = |account: &Text| {
        let opening = if *account == SHARED { opening } else { Money::ZERO };
        opening + balances[account] < Money::ZERO
    };
    operations.iter().rposition(|write| {
        write.outcome == Outcome::Served
            && write.operation.debits().any(|(account, _)| is_overdrawn(account))
    })
}

/// The balances before an operation that fit what was seen of it. None if any would.
fn question(index: usize, observed: &Observed) -> Option<Question> {
    let (lowest, highest, one) = (Money(i128::MIN), Money(i128::MAX), Money(1));
    let (debit, credit) = (observed.operation.debit(), observed.operation.credit());
    let (mut least, mut most) = match (observed.outcome, debit, credit) {
        (Outcome::Unknown, ..) => return None,
        // Any of its accounts may have decided it, and a question is about one.
        _ if observed.operation.has_legs() => observed.balance.map(|_| (lowest, highest))?,
        (Outcome::Refused, Some((_, money)), _) => (lowest, money - one),
        (Outcome::Refused, None, Some((_, money))) => (Money::MAX - money + one, highest),
        (Outcome::Refused, None, None) => (highest, lowest),
        (_, Some((_, money)), _) => (money, highest),
        _ => observed.balance.map(|_| (lowest, highest))?,
    };
    if let Some(mut before) = observed.balance {
        if observed.may_be_applied() {
            before = before - observed.change(observed.operation.account());
        }
        (least, most) = (least.max(before), most.min(before));
    }
    Some(Question { index, balance: least..=most })
}

struct Examiner<'a> {
    writes: &'a Writes<'a>,
    order: Order,
    causes: Causes,
    budget: &'a mut Budget,
}

impl Examiner<'_> {
    fn follow_sessions(&mut self) -> (Vec<Finding>, Causes) {
        let (mut findings, mut causes) = (Vec::new(), Causes::new());
        let mut sessions = BTreeMap::new();
        for (index, observed) in self.writes.operations.iter().enumerate() {
            let question = question(index, observed);
            self.budget.begin_question();
            if !self.budget.spend(self.writes.width()) {
                findings.push(question.map_or(Finding::Explained, |_| Finding::TooHard));
                continue;
            }
            let reads = sessions.entry(observed.session_key()).or_insert_with(|| self.no_reads());
            findings.push(question.map_or(Finding::Explained, |asked| self.answer(&asked, reads)));
            if observed.may_be_applied()
                && observed.guarantees.contains(Guarantee::WritesFollowReads)
            {
                let counts = reads.certain.iter().copied().enumerate();
                let seen: Rc<[_]> = counts.filter(|(_, count)| *count > 0).collect();
                causes.extend((!seen.is_empty()).then_some((index, seen)));
            }
        }
        (findings, causes)
    }

    fn no_reads(&self) -> ReadSet {
        let nothing = vec![0; self.writes.width()];
        ReadSet { views: vec![nothing.clone()], is_all: true, certain: nothing, last: None }
    }

    /// Judges one balance, and adds what a read shows to its session's read set.
    fn answer(&mut self, question: &Question, reads: &mut ReadSet) -> Finding {
        let (index, writes) = (question.index, self.writes);
        let observed = &writes.operations[index];
        if observed.balance.is_some_and(|balance| balance < Money::ZERO) {
            return Finding::Overdraft;
        }
        let is_owed =
            |breach: Breach| observed.guarantees.contains(breach.guarantee(&observed.operation));
        let owes_own = is_owed(Breach::OwnWrite(index));
        let own = writes.before(index, |write| owes_own && writes.same_session(write, index));
        let no_reads = self.no_reads();
        let owed = if is_owed(Breach::EarlierRead(index)) { &*reads } else { &no_reads };

        let mut found = self.search(question, &own, owed);
        let mut is_certain = true;
        if found.items.is_empty() && !found.is_all {
            // The sample of views may have been unlucky. What they all share can still refute it.
            found =
                writes.views(question, &[union(&own, &owed.certain)], &self.causes, self.budget);
            is_certain = false;
        }
        let Some(view) = found.items.first() else {
            return if found.is_all {
                self.explain(question, &own, owed)
            } else {
                Finding::TooHard
            };
        };
        let finding = match self.order {
            _ if !is_certain => Finding::TooHard,
            Order::AtOnce => Finding::Explained,
            Order::InTurn => self.check_turn(question, &own, owed, view),
        };
        // A refused write has seen the balance, so it counts as a read.
        if !observed.may_be_applied() {
            let certain =
                if found.is_all { intersection(&found.items) } else { union(&own, &owed.certain) };
            let is_all = found.is_all && is_certain;
            *reads = ReadSet { views: found.items, is_all, certain, last: Some(index) };
        }
        finding
    }

    /// The views that answer the question, and hold both `floor` and what the reads have shown.
    fn search(&mut self, question: &Question, floor: &View, reads: &ReadSet) -> Found<View> {
        let floors: Vec<_> = reads.views.iter().map(|view| union(view, floor)).collect();
        let found = self.writes.views(question, &floors, &self.causes, self.budget);
        Found { is_all: found.is_all && reads.is_all, ..found }
    }

    /// With customers in turn, an operation must also find all writes of the earlier turns.
    fn check_turn(
        &mut self,
        question: &Question,
        own: &View,
        reads: &ReadSet,
        view: &View,
    ) -> Finding {
        let (index, writes) = (question.index, self.writes);
        let owed = union(own, &writes.before(index, |write| !writes.same_session(write, index)));
        let floor = [union(&owed, &reads.certain)];
        match writes.views(question, &floor, &self.causes, self.budget) {
            found if found.is_none() => Finding::Lacks(self.lacking(index, view, &owed)),
            found if found.items.is_empty() => Finding::TooHard,
            _ => Finding::Explained,
        }
    }

    /// Says why no view fits. Guarantees are given up one at a time, to see which is in the way.
    fn explain(&mut self, question: &Question, own: &View, reads: &ReadSet) -> Finding {
        let (index, writes, no_reads) = (question.index, self.writes, self.no_reads());
        let without_own = self.search(question, &no_reads.certain, reads);
        // The session's own writes follow its reads, so the causes would bring those back.
        let causes = std::mem::take(&mut self.causes);
        let without_reads = self.search(question, own, &no_reads);
        let without_causes = self.search(question, own, reads);
        self.causes = causes;

        let lacking = |view| self.lacking(index, view, own).pop();
        let mut breaches = Vec::new();
        breaches.extend(without_own.items.first().and_then(lacking).map(Breach::OwnWrite));
        if !without_causes.items.is_empty() {
            breaches.push(Breach::WriteCauses);
        } else if !without_reads.items.is_empty() {
            breaches.extend(reads.last.map(Breach::EarlierRead));
        }
        if [without_own, without_reads, without_causes].iter().all(Found::is_none) {
            breaches.extend(self.breach_out_of_order(question, own, reads));
        }
        if !breaches.is_empty() {
            return Finding::Breaks(breaches);
        }
        let views = [writes.before(index, |_| true), union(own, &reads.certain)];
        let doubled = views.iter().find_map(|view| self.doubled(question, view));
        doubled.map_or(Finding::Unexplained, Finding::Doubles)
    }

    /// The owed writes that a view lacks, or none if there are too many to list.
    fn lacking(&mut self, index: usize, view: &View, owed: &View) -> Vec<usize> {
        self.budget.begin_question();
        let count = owed.iter().zip(view).map(|(owed, held)| owed.saturating_sub(*held)).sum();
        if self.budget.spend(count) { self.writes.between(index, view, owed) } else { Vec::new() }
    }

    /// What a set of writes in any order must lack to fit, demanding less and less of it.
    fn breach_out_of_order(
        &mut self,
        question: &Question,
        own: &View,
        reads: &ReadSet,
    ) -> Option<Breach> {
        let (writes, nothing) = (self.writes, vec![0; own.len()]);
        for (floor, breach) in [
            (&union(own, &reads.certain), Some(Breach::WriteOrder)),
            (own, reads.last.map(Breach::EarlierRead)),
        ] {
            let found = writes.any_set(question, floor, self.budget);
            if !found.is_none() {
                return found.items.first().and(breach);
            }
        }
        let set = writes.any_set(question, &nothing, self.budget).items.pop()?;
        let mut owed = writes.between(question.index, &nothing, own).into_iter();
        owed.rfind(|write| set.binary_search(write).is_err()).map(Breach::OwnWrite)
    }

    /// A write that explains the balance if it counts twice: one in the view, or the operation.
    fn doubled(&mut self, question: &Question, view: &View) -> Option<usize> {
        let (index, writes) = (question.index, self.writes);
        let observed = &writes.operations[index];
        self.budget.begin_question();
        if observed.balance.is_none() || !self.budget.spend(view.iter().sum()) {
            return None;
        }
        let surplus = *question.balance.start() - writes.balance(index, view);
        let mut held = writes.between(index, &vec![0; view.len()], view);
        held.extend(observed.may_be_applied().then_some(index));
        let change = |write: usize| writes.operations[write].change(observed.operation.account());
        held.into_iter().rfind(|write| !question.balance.is_empty() && change(*write) == surplus)
    }
}
