//! Small inputs that are built to expose each guarantee and an overdraft, with amounts drawn from a seed.
//!
//! Each amount is larger than the sum of those before it, and the opening balance larger than all,
//! so a balance names its writes. A second customer starts where the first one wrote, so a program
//! that keeps the guarantees passes without waiting for its branches between customers. It reads
//! there more than once, so that it has seen the writes even if both customers start together.
//! No two amounts or balances are alike, so a number in a message tells which write it is about.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bank::{BranchId, CustomerId, Money, Operation, SHARED, Target};
use crate::causal::Guarantee;
use crate::scenario::{Format, Scenario, Step, Visit};

#[derive(Clone, Copy)]
enum Act {
    Query,
    Deposit,
    Withdraw,
    /// Withdraws so much that it is refused unless every earlier deposit has arrived.
    WithdrawMost,
}

/// A customer, the first, second or third branch, and what is done there.
type Line = (u64, usize, Act);

const PLOTS: [(Guarantee, &[Line]); 4] = {
    use Act::*;
    [
        (
            Guarantee::ReadYourWrites,
            &[
                (1, 0, Query),
                (1, 0, Deposit),
                (1, 1, Query),
                (1, 1, Withdraw),
                (1, 2, Query),
                (1, 2, Deposit),
                (1, 2, Query),
                (1, 1, Query),
            ],
        ),
        (
            Guarantee::MonotonicReads,
            &[
                (1, 0, Deposit),
                (1, 0, Withdraw),
                (1, 0, Query),
                (2, 0, Query),
                (2, 0, Query),
                (2, 1, Query),
                (2, 0, Query),
                (2, 2, Query),
            ],
        ),
        (
            Guarantee::MonotonicWrites,
            &[(1, 0, Query), (1, 0, Deposit), (1, 1, Deposit), (1, 2, WithdrawMost), (1, 2, Query)],
        ),
        (
            Guarantee::WritesFollowReads,
            &[
                (1, 0, Deposit),
                (1, 0, Query),
                (2, 0, Query),
                (2, 0, Query),
                (2, 1, WithdrawMost),
                (2, 1, Query),
            ],
        ),
    ]
};

/// The second withdrawal is more than is left. A program that retries every failure never gets
/// past it.
const OVERDRAFT: &[Line] = &[(1, 0, Act::WithdrawMost), (1, 0, Act::Withdraw), (1, 0, Act::Query)];

/// The assignment on clocks has no queries and no refusals. Each plot lets a branch hear of a clock
/// that is ahead of its own.
const CLOCKS: [(&str, &[Line]); 5] = {
    use Act::*;
    [
        ("one-request", &[(1, 0, Deposit)]),
        ("one-customer", &[(1, 0, Deposit), (1, 0, Withdraw), (1, 0, Deposit)]),
        ("two-customers", &[(1, 0, Withdraw), (2, 1, Deposit), (2, 1, Withdraw)]),
        ("each-branch", &[(1, 0, Deposit), (2, 1, Withdraw), (3, 2, Deposit)]),
        (
            "busy-branch",
            &[
                (1, 0, Withdraw),
                (2, 1, Deposit),
                (2, 1, Deposit),
                (2, 1, Withdraw),
                (3, 2, Deposit),
            ],
        ),
    ]
};

/// An input that the grader made up.
pub(crate) struct Seeded {
    pub name: String,
    pub scenario: Scenario,
    /// The guarantee that it is built to expose.
    pub guarantee: Option<Guarantee>,
}

/// Inputs in the style of `model`: with its first branches, its settings and its targets.
pub(crate) fn seeded_inputs(model: &Scenario, for_clocks: bool, seed: u64) -> Vec<Seeded> {
    let mut random = fastrand::Rng::with_seed(seed);
    let first_three = model.branches.iter().take(3);
    let mut branches: BTreeMap<_, _> = first_three.map(|(id, at)| (*id, at.clone())).collect();
    if let [BranchId(only)] = Vec::from_iter(branches.keys().copied())[..] {
        branches.insert(BranchId(only.checked_add(1).unwrap_or(0)), None);
    }
    // Customers who cannot move show no guarantee, only whether writes reach other branches.
    let named = (1..).zip(PLOTS).map(|(number, (guarantee, plot))| match model.format {
        Format::Recv => (format!("propagation-{number}"), plot, None),
        _ => (guarantee.name().into(), plot, Some(guarantee)),
    });
    let plots: Vec<_> = if for_clocks {
        CLOCKS.iter().map(|(name, plot)| (name.to_string(), *plot, None)).collect()
    } else {
        named.chain([("overdraft".into(), OVERDRAFT, None)]).collect()
    };
    let mut inputs = Vec::new();
    for (name, plot, guarantee) in plots {
        let (opening, operations) = operations(plot, &mut random);
        let mut visits = visits(model, &Vec::from_iter(branches.keys().copied()), plot, operations);
        if for_clocks {
            // Their files have one entry for each customer, so each comes only once.
            visits.truncate(branches.len());
        }
        let (branches, settings) = (branches.clone(), model.settings.clone());
        let (faults, format) = (Vec::new(), model.format);
        let scenario = Scenario { branches, opening, visits, faults, settings, format };
        inputs.push(Seeded { name, scenario, guarantee });
    }
    inputs
}

/// The opening balance, and an operation for each line. All stays far below 2²⁴, up to which a
/// 32-bit float is exact.
fn operations(plot: &[Line], random: &mut fastrand::Rng) -> (Money, Vec<Operation>) {
    let opening = Money(random.i128(20_000..100_000));
    let (mut moved, mut balance) = (Money::ZERO, opening);
    let mut operations = Vec::new();
    for (.., act) in plot {
        let (account, money) = (SHARED, moved + Money(random.i128(300..1_000)));
        let operation = match act {
            Act::Query => Operation::Query { account },
            Act::Deposit => Operation::Deposit { account, money, reference: None },
            Act::Withdraw => Operation::Withdraw { account, money, reference: None },
            Act::WithdrawMost => Operation::Withdraw {
                account,
                money: balance - Money(random.i128(100..300)),
                reference: None,
            },
        };
        moved += operation.money();
        balance += if operation.debit().is_some() { -operation.money() } else { operation.money() };
        operations.push(operation);
    }
    (opening, operations)
}

fn visits(
    model: &Scenario,
    branches: &[BranchId],
    plot: &[Line],
    operations: Vec<Operation>,
) -> Vec<Visit> {
    let has_ids = model.visits.iter().flat_map(|visit| &visit.steps).any(|step| step.id.is_some());
    let mut visits: Vec<Visit> = Vec::new();
    for (id, (&(customer, branch, _), operation)) in (1..).zip(plot.iter().zip(operations)) {
        let branch = branches[branch % branches.len()];
        // Where events name no branch, each customer stays at the branch with its id.
        let customer =
            CustomerId(if model.format == Format::Recv { branch.0.into() } else { customer });
        let (id, target) = (has_ids.then_some(id), Target::Branch(branch));
        let step = Step { id, operation, target, at: Duration::ZERO };
        match visits.last_mut() {
            Some(visit) if visit.customer == customer => visit.steps.push(step),
            _ => visits.push(Visit { customer, guarantees: None, steps: vec![step] }),
        }
    }
    visits
}
