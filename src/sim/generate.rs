//! Random workloads, faults and rules.
//!
//! The choices lean towards trouble: few accounts, amounts near the balance, customers who move
//! between branches, and faults that fall while they do.

use std::time::Duration;

use fastrand::Rng;

use crate::bank::{BranchId, CustomerId, OnBehind, Operation, SHARED, Sizes, Target, Text};
use crate::scenario::{End, Fault, FileSettings, Format, LinkFault, Rules, Scenario};
use crate::scenario::{Step, Visit};

fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

fn milliseconds(random: &mut Rng, choices: &[u64]) -> Duration {
    Duration::from_millis(pick(random, choices))
}

fn moment(random: &mut Rng, within: Duration) -> Duration {
    Duration::from_millis(random.u64(..=within.as_millis() as u64))
}

pub(super) fn rules(random: &mut Rng) -> Rules {
    let delay = milliseconds(random, &[0, 0, 10, 10, 50, 50, 200, 1_000]);
    Rules {
        delay,
        on_behind: pick(random, &[OnBehind::Fail, OnBehind::Wait, OnBehind::Pull]),
        sizes: pick(random, &[Sizes::NORMAL, Sizes::NORMAL, Sizes::TINY]),
        concurrent: random.u8(..8) != 0,
        batch: pick(random, &[1, 1, 4]),
        retry: milliseconds(random, &[100, 300]),
        // Faults pile up, and a customer who merely gave up too early has found nothing.
        timeout: Duration::from_secs(120),
        ..Rules::default()
    }
}

pub(super) fn workload(random: &mut Rng, branches: u32, operations: usize) -> Scenario {
    let accounts = [SHARED, SHARED, SHARED, Text::new_inline("savings")];
    let mut visits: Vec<_> = (1..=random.u64(2..=4))
        .map(|id| Visit { customer: CustomerId(id), guarantees: None, steps: Vec::new() })
        .collect();
    let pace = milliseconds(random, &[0, 2, 20, 60]);
    for index in 0..operations {
        let account = pick(random, &accounts);
        let money = pick(random, &[1, 10, 30, 50, 80, 100]).into();
        let key = Text::new_inline("address");
        let operation = match random.u8(..20) {
            0..5 => Operation::Query { account },
            5..10 => Operation::Deposit { account, money },
            10..15 => Operation::Withdraw { account, money },
            15..17 => Operation::Transfer {
                to: accounts[if account == SHARED { 3 } else { 0 }].clone(),
                account,
                money,
            },
            17..19 => Operation::Set { account, key, value: format!("v{index}").into() },
            _ => Operation::Get { account, key },
        };
        let customer = random.usize(..visits.len());
        let steps = &mut visits[customer].steps;
        let target = match (random.u8(..10), steps.last()) {
            (0, _) => Target::Any,
            (1..5, Some(last)) => last.target,
            _ => Target::Branch(BranchId(random.u32(1..=branches))),
        };
        steps.push(Step { id: None, operation, target, at: pace * index as u32 });
    }
    Scenario {
        branches: (1..=branches).map(|id| (BranchId(id), None)).collect(),
        opening: pick(random, &[0, 100, 100, 250]).into(),
        visits,
        faults: Vec::new(),
        settings: FileSettings::default(),
        format: Format::Events,
    }
}

/// Up to four faults, or now and then a storm of up to twelve. All of them end.
pub(super) fn faults(random: &mut Rng, scenario: &Scenario, rules: &Rules) -> Vec<Fault> {
    let branches: Vec<_> = scenario.branches.keys().copied().collect();
    let steps = || scenario.visits.iter().flat_map(|visit| &visit.steps);
    let last = steps().map(|step| step.at).max().unwrap_or_default();
    // A rough guess at how long the customers are busy.
    let busy = last.max(
        Duration::from_millis(100)
            + (rules.delay + rules.retry / 4) * (steps().count() as u32 / 10 + 1),
    );
    let mut faults: Vec<Fault> = Vec::new();
    let most = pick(random, &[4, 4, 4, 12]);
    for _ in 0..random.u8(..=most) {
        // Faults that come in quick succession meet recoveries that are half done.
        let at = match faults.last() {
            Some(before) if random.bool() => {
                before.span().0 + moment(random, Duration::from_millis(30))
            }
            _ => moment(random, busy),
        };
        let until = at + milliseconds(random, &[1, 20, 200, 1_000, 2_500]);
        let branch = pick(random, &branches);
        let other = pick(random, &branches);
        let mut link = |from, to| LinkFault {
            from,
            to,
            delay: milliseconds(&mut random.fork(), &[0, 0, 30, 700]),
            jitter: milliseconds(&mut random.fork(), &[0, 10, 300]),
            loss: pick(&mut random.fork(), &[0.0, 0.2, 0.6]),
            duplication: pick(&mut random.fork(), &[0.0, 0.5]),
            at,
            until: Some(until + Duration::from_millis(300)),
        };
        let links = [
            link(End::Branches, End::Branches),
            link(
                End::Branch(branch),
                if other == branch { End::Branches } else { End::Branch(other) },
            ),
            link(End::Branches, End::Customers),
            link(End::Customers, End::Branches),
        ];
        let overlaps = |fault: &Fault| {
            matches!(fault, Fault::Crash { branch: same, .. } if *same == branch)
                && fault.span().0 <= until
                && fault.span().1.is_none_or(|end| at <= end)
        };
        faults.push(match random.u8(..10) {
            0..2 if branches.len() > 1 => {
                let (apart, rest) = branches
                    .iter()
                    .partition(|id| **id == branch || branches.len() > 3 && **id == other);
                Fault::Partition { groups: vec![apart, rest], at, until }
            }
            kind @ 2..6 if !faults.iter().any(overlaps) => {
                Fault::Crash { branch, wipe: kind < 4, at, restart: Some(until) }
            }
            _ => Fault::Link(pick(random, &links)),
        });
    }
    faults
}
