//! Makes a failing case small enough to read.
//!
//! It tries one simplification after another, and keeps each that still shows the same kind of flaw,
//! until none does.

use std::time::Duration;

use super::flaw::FlawKind;
use super::{Case, Flaw};
use crate::bank::{BranchId, CustomerId, Operation, SHARED, Target};
use crate::scenario::{Fault, FileSettings, LinkFault, Mistake, Rules, Scenario, Step};

/// A limit on the search, in operations simulated, so that a large workload ends too.
const BUDGET: usize = 5_000_000;

struct Shrinker<'a> {
    case: Case,
    flaw: Flaw,
    /// Puts back the rules that the user chose.
    insist: &'a (dyn Fn(&mut Rules) + Sync),
    budget: usize,
    progressed: bool,
}

pub(super) fn shrink(case: Case, flaw: Flaw, insist: &(dyn Fn(&mut Rules) + Sync)) -> (Case, Flaw) {
    let mut shrinker = Shrinker { case, flaw, insist, budget: BUDGET, progressed: true };
    while std::mem::take(&mut shrinker.progressed) {
        shrinker.drop_faults();
        shrinker.drop_steps();
        shrinker.simplify_links();
        shrinker.simplify_rules();
        shrinker.simplify_steps();
        shrinker.drop_branches();
    }
    (shrinker.case, shrinker.flaw)
}

impl Case {
    pub fn steps(&self) -> usize {
        self.scenario.visits.iter().map(|visit| visit.steps.len()).sum()
    }

    /// The input file that runs as this case does, without any flag.
    pub fn into_file(self) -> Scenario {
        let settings = FileSettings::of(&Rules { seed: self.seed, ..self.rules });
        Scenario { settings, ..self.scenario }
    }

    fn each_step(&mut self) -> impl Iterator<Item = &mut Step> {
        self.scenario.visits.iter_mut().flat_map(|visit| &mut visit.steps)
    }

    /// Removes the steps with these places, counted through all visits.
    fn remove_steps(&mut self, doomed: impl Fn(usize) -> bool) {
        let mut places = 0..;
        for visit in &mut self.scenario.visits {
            visit.steps.retain(|_| !places.next().is_some_and(&doomed));
        }
        self.scenario.visits.retain(|visit| !visit.steps.is_empty());
        // A file may name only the customers that it has.
        let visits = &self.scenario.visits;
        let is_left = |id: &CustomerId| visits.iter().any(|visit| visit.customer == *id);
        self.scenario.faults.retain_mut(|fault| match fault {
            Fault::CustomerCrash { customer, .. } => is_left(customer),
            Fault::Mistake(Mistake::Copy { stray, .. } | Mistake::Replace(stray)) => {
                stray.customers.retain(is_left);
                true
            }
            _ => true,
        });
    }
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|second| (0..second).map(move |first| (first, second)))
}

impl Shrinker<'_> {
    /// Keeps a change if the flaw survives it.
    fn attempt(&mut self, change: impl FnOnce(&mut Case)) -> bool {
        let Some(budget) = self.budget.checked_sub(self.case.steps() + 10) else { return false };
        self.budget = budget;
        let mut case = self.case.clone();
        change(&mut case);
        (self.insist)(&mut case.rules);
        if case.scenario == self.case.scenario && case.rules == self.case.rules {
            return false;
        }
        let Some(flaw) = case.try_out().flaws.into_iter().find(|flaw| flaw.is_like(&self.flaw))
        else {
            return false;
        };
        (self.case, self.flaw, self.progressed) = (case, flaw, true);
        true
    }

    fn drop_faults(&mut self) {
        for index in (0..self.case.scenario.faults.len()).rev() {
            self.attempt(|case| drop(case.scenario.faults.remove(index)));
        }
    }

    fn simplify_links(&mut self) {
        let changes: [fn(&mut LinkFault); 5] = [
            |link| link.delay = Duration::ZERO,
            |link| link.jitter = Duration::ZERO,
            |link| link.loss = 0.0,
            |link| link.duplication = 0.0,
            |link| link.bandwidth = None,
        ];
        for index in 0..self.case.scenario.faults.len() {
            for change in changes {
                self.attempt(|case| {
                    if let Fault::Link(link) = &mut case.scenario.faults[index] {
                        change(link);
                    }
                });
            }
        }
    }

    /// Long runs of steps first, then single ones, then pairs, such as a deposit and its withdrawal.
    fn drop_steps(&mut self) {
        let mut length = self.case.steps().div_ceil(2);
        while length > 0 {
            let mut start = 0;
            while start < self.case.steps() {
                if !self.attempt(|case| {
                    case.remove_steps(|place| (start..start + length).contains(&place))
                }) {
                    start += length;
                }
            }
            length /= 2;
        }
        for (first, second) in pairs(self.case.steps().min(24)) {
            self.attempt(|case| case.remove_steps(|place| place == first || place == second));
        }
        // The others may serve only to make two steps meet.
        for (first, second) in pairs(self.case.steps().min(12)) {
            self.attempt(|case| {
                case.remove_steps(|place| place != first && place != second);
                case.each_step().for_each(|step| step.at = Duration::ZERO);
            });
        }
        // A step that only paid money in can give way to a larger opening balance.
        for place in (0..self.case.steps().min(24)).rev() {
            self.attempt(|case| {
                let credit =
                    case.each_step().nth(place).and_then(|step| Some(step.operation.credit()?.1));
                case.scenario.opening = (case.scenario.opening + credit.unwrap_or_default())
                    .min(crate::bank::Money::MAX);
                case.remove_steps(|doomed| doomed == place);
            });
        }
    }

    /// Moves each rule to its default, so that the command to replay the case is short.
    fn simplify_rules(&mut self) {
        let plain = Rules::default();
        self.attempt(|case| case.rules.delay = plain.delay);
        self.attempt(|case| case.rules.on_behind = plain.on_behind);
        self.attempt(|case| case.rules.sizes = plain.sizes);
        self.attempt(|case| case.rules.copies = plain.copies);
        self.attempt(|case| case.rules.disk = plain.disk);
        self.attempt(|case| case.rules.batch = plain.batch);
        self.attempt(|case| case.rules.retry = plain.retry);
        self.attempt(|case| case.rules.concurrent = plain.concurrent);
        // With less time a run could stall for another reason.
        if matches!(self.flaw.kind, FlawKind::Violation(_)) {
            self.attempt(|case| case.rules.timeout = plain.timeout);
        }
    }

    fn simplify_steps(&mut self) {
        self.attempt(|case| case.each_step().for_each(|step| step.at = Duration::ZERO));
        for place in 0..self.case.steps() {
            let mut change = |change: fn(&mut Step)| {
                self.attempt(|case| case.each_step().nth(place).into_iter().for_each(change))
            };
            change(|step| step.at = Duration::ZERO);
            change(|step| step.operation = step.operation.shown().clone());
            change(|step| {
                if let Operation::Transfer { account, money, .. } = step.operation.clone() {
                    step.operation = Operation::Withdraw { account, money, reference: None };
                }
            });
            change(|step| match &mut step.operation {
                Operation::Query { account }
                | Operation::Deposit { account, .. }
                | Operation::Withdraw { account, .. } => {
                    *account = SHARED;
                }
                Operation::Get { .. } => step.operation = Operation::Query { account: SHARED },
                _ => {}
            });
            // A step that names its branch no longer depends on where the earlier steps went.
            for id in self.case.scenario.branches.keys().copied().collect::<Vec<_>>() {
                self.attempt(|case| {
                    let step =
                        case.each_step().nth(place).filter(|step| step.target == Target::Any);
                    step.into_iter().for_each(|step| step.target = Target::Branch(id));
                });
            }
        }
    }

    fn drop_branches(&mut self) {
        let ids: Vec<BranchId> = self.case.scenario.branches.keys().rev().copied().collect();
        for id in ids {
            let is_named = |fault: &Fault| fault.branches().contains(&id);
            let is_used = self.case.each_step().any(|step| step.target == Target::Branch(id));
            let founders = self.case.scenario.branches.len()
                - self.case.scenario.faults.iter().filter_map(Fault::joiner).count();
            if !is_used
                && !self.case.scenario.faults.iter().any(is_named)
                && founders > self.case.rules.copies
            {
                self.attempt(|case| drop(case.scenario.branches.remove(&id)));
            }
        }
    }
}
