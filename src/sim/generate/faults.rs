//! Random faults that soon end.

use std::time::Duration;

use fastrand::Rng;

use super::random::{milliseconds, moment, pick};
use crate::bank::{BranchId, CustomerId};
use crate::scenario::{End, Fault, LinkFault, Mistake, Rules, Scenario, Stray};

/// The share of runs in which the operator makes a mistake.
const MISTAKE_SHARE: f64 = 0.3;

/// Draws the faults of one run.
struct Generator<'a> {
    random: &'a mut Rng,
    branches: Vec<BranchId>,
    customers: Vec<CustomerId>,
    /// A rough guess at how long the customers are busy.
    busy: Duration,
    faults: Vec<Fault>,
}

/// Up to four faults, or now and then a storm of up to twelve. Some runs have a mistake of the
/// operator besides, and in some every branch starts blank.
pub(in crate::sim) fn faults(random: &mut Rng, scenario: &Scenario, rules: &Rules) -> Vec<Fault> {
    let steps = || scenario.visits.iter().flat_map(|visit| &visit.steps);
    let last = steps().map(|step| step.at).max().unwrap_or_default();
    let waiting = (rules.delay + rules.retry / 4) * (steps().count() as u32 / 10 + 1);
    let mut generator = Generator {
        random,
        branches: scenario.branches.keys().copied().collect(),
        customers: scenario.visits.iter().map(|visit| visit.customer).collect(),
        busy: last.max(Duration::from_millis(100) + waiting),
        faults: Vec::new(),
    };
    if generator.random.f64() < MISTAKE_SHARE {
        generator.add_mistake();
    }
    if generator.random.u8(..6) == 0 && generator.may_wipe() {
        generator.start_blank();
    }
    let most = pick(generator.random, &[4, 4, 4, 12]);
    (0..generator.random.u8(..=most)).for_each(|_| generator.add_fault());
    generator.faults
}

impl Generator<'_> {
    /// A bank that is started by hand: its branches come up one by one, knowing nothing.
    fn start_blank(&mut self) {
        for &branch in &self.branches {
            let down = milliseconds(self.random, &[0, 0, 1, 30, 500]);
            // No input file could say that it is wiped for a mistake while it is still down.
            let wiped = self.faults.iter().find_map(|fault| match fault {
                Fault::Crash { branch: same, at, .. } if *same == branch => Some(*at),
                _ => None,
            });
            if wiped != Some(Duration::ZERO) {
                let restart = Some(down.min(wiped.unwrap_or(down)));
                self.faults.push(Fault::Crash { branch, wipe: true, at: Duration::ZERO, restart });
            }
        }
    }

    /// A blank branch cannot tell its own bank from another that has no id.
    fn may_wipe(&self) -> bool {
        !self.faults.iter().any(|fault| matches!(fault, Fault::Mistake(Mistake::Foreign { .. })))
    }

    fn add_mistake(&mut self) {
        let (branch, at) = (pick(self.random, &self.branches), moment(self.random, self.busy));
        let until = at + milliseconds(self.random, &[200, 3_000, 3_000, 6_000]);
        let backup = if self.random.bool() { at } else { moment(self.random, at) };
        let customers = self.customers.iter().copied().filter(|_| self.random.bool()).collect();
        let stray = Stray { branch, at, until, customers };
        let mistake = match self.random.u8(..6) {
            0 => Mistake::Copy { stray, backup },
            1 => {
                // The host is replaced by an empty one, and the old one boots again elsewhere.
                let restart = Some(backup + milliseconds(self.random, &[0, 20, 1_000]));
                self.faults.push(Fault::Crash { branch, wipe: true, at: backup, restart });
                Mistake::Copy { stray, backup }
            }
            2 => Mistake::Replace(stray),
            3 => Mistake::Restore { branch: Some(branch), backup: moment(self.random, at), at },
            4 => Mistake::Restore { branch: None, backup: moment(self.random, at), at },
            _ => Mistake::Foreign { branch, at, until },
        };
        self.faults.push(Fault::Mistake(mistake));
    }

    fn add_fault(&mut self) {
        // Faults that come in quick succession meet recoveries that are half done.
        let at = match self.faults.last() {
            Some(before) if self.random.bool() => {
                before.span().0 + moment(self.random, Duration::from_millis(30))
            }
            _ => moment(self.random, self.busy),
        };
        let until = at + milliseconds(self.random, &[1, 20, 200, 1_000, 2_500]);
        let (branch, other) =
            (pick(self.random, &self.branches), pick(self.random, &self.branches));
        let overlaps = |fault: &Fault| {
            matches!(fault, Fault::Crash { branch: same, .. } if *same == branch)
                && fault.span().0 <= until
                && fault.span().1.is_none_or(|end| at <= end)
        };
        let fault = match self.random.u8(..26) {
            0..4 if self.branches.len() > 1 => {
                let is_apart = |id: &&_| **id == branch || self.branches.len() > 3 && **id == other;
                let (apart, rest) = self.branches.iter().partition(is_apart);
                Fault::Partition { groups: vec![apart, rest], at, until }
            }
            kind @ 4..12 if !self.faults.iter().any(overlaps) => {
                Fault::Crash { branch, wipe: kind < 8 && self.may_wipe(), at, restart: Some(until) }
            }
            12..14 => Fault::Pause { branch, at, until },
            14 => {
                let delay = milliseconds(self.random, &[10, 100, 600]);
                Fault::SlowDisk { branch, delay, at, until: Some(until) }
            }
            roll @ 15..17 => {
                let customer = pick(self.random, &self.customers);
                Fault::CustomerCrash { customer, at, restart: until, resolves: roll == 16 }
            }
            _ => {
                let until = Some(until + Duration::from_millis(300));
                Fault::Link(LinkFault { at, until, ..self.link(branch, other) })
            }
        };
        self.faults.push(fault);
    }

    fn link(&mut self, branch: BranchId, other: BranchId) -> LinkFault {
        let (from, to) = match self.random.u8(..5) {
            0 => (End::Branches, End::Customers),
            1 => (End::Customers, End::Branches),
            2 => (End::Branches, End::Branches),
            _ if other != branch => (End::Branch(branch), End::Branch(other)),
            3 => (End::Branch(branch), End::Branches),
            _ => (End::Branches, End::Branch(branch)),
        };
        let bandwidth = pick(self.random, &[None, None, None, Some(2_000), Some(20_000)]);
        LinkFault {
            from,
            to,
            delay: milliseconds(self.random, &[0, 0, 30, 700]),
            jitter: milliseconds(self.random, &[0, 10, 300]),
            loss: pick(self.random, &[0.0, 0.0, 0.2, 0.6, 1.0]),
            duplication: pick(self.random, &[0.0, 0.5]),
            bandwidth: bandwidth.filter(|_| ![from, to].contains(&End::Customers)),
            ..LinkFault::default()
        }
    }
}
