//! Runs in which the load and the slow links outlast a customer's patience.
//!
//! Most runs fall quiet, and then any request gets through. Here large withdrawals must be answered
//! while small writes go on beside them, so a request that can starve does.

use std::time::Duration;

use fastrand::Rng;

use super::random::{milliseconds, moment, pick};
use crate::bank::{BranchId, CustomerId, Operation, SHARED, Sizes, Target};
use crate::scenario::{Fault, FileSettings, Format, LinkFault, Rules, Scenario, Step, Visit};

/// Such a run costs about as much as ten others.
pub(in crate::sim) const LASTING_SHARE: f64 = 0.01;
const OPENING: i64 = 1_000_000;

/// Also sets the rules that such a run needs, and the time within which all must be answered.
pub(in crate::sim) fn lasting_load(random: &mut Rng, branches: u32, rules: &mut Rules) -> Scenario {
    let any_branch = |random: &mut Rng| BranchId(random.u32(1..=branches));
    let lag = milliseconds(random, &[1, 15, 100, 300, 600]);
    let mut faults = vec![Fault::Link(LinkFault {
        delay: lag,
        jitter: pick(random, &[Duration::ZERO, lag / 4]),
        bandwidth: pick(random, &[None, None, Some(48_000)]),
        ..LinkFault::default()
    })];
    let mut trips = 12 * branches;
    if random.u8(..3) == 0 {
        let (branch, at) = (any_branch(random), moment(random, Duration::from_millis(300)));
        faults.push(Fault::Crash { branch, wipe: true, at, restart: Some(at) });
        // A state and a report go in pages, each of which takes a round trip.
        trips += if rules.sizes == Sizes::TINY { 40 * branches } else { 8 };
    }
    rules.concurrent = true;
    rules.timeout = Duration::from_secs(3) + 4 * rules.delay + trips * lag;

    let span = rules.timeout + rules.delay + Duration::from_secs(1);
    let pace = (lag / 2).max(Duration::from_millis(25));
    let mut visits = Vec::new();
    for _ in 0..random.u8(1..=2) {
        let (account, money) = (SHARED, 1.into());
        let operation = match random.u8(..3) {
            0 => Operation::Deposit { account, money, reference: None },
            _ => Operation::Withdraw { account, money, reference: None },
        };
        let times = (0..).map(|index| pace * index).take_while(|at| *at < span);
        visits.push(visit(visits.len(), any_branch(random), &operation, times));
    }
    for _ in 0..random.u8(1..=2) {
        let money = (OPENING / 100 * pick(random, &[40, 60, 90])).into();
        let at = Duration::from_millis(300) + moment(random, Duration::from_millis(500));
        let operation = Operation::Withdraw { account: SHARED, money, reference: None };
        visits.push(visit(visits.len(), any_branch(random), &operation, [at].into_iter()));
    }
    Scenario {
        branches: (1..=branches).map(|id| (BranchId(id), None)).collect(),
        opening: OPENING.into(),
        visits,
        faults,
        settings: FileSettings::default(),
        format: Format::Events,
    }
}

/// A customer who sends the same operation to one branch at each of these times.
fn visit(
    index: usize,
    branch: BranchId,
    operation: &Operation,
    times: impl Iterator<Item = Duration>,
) -> Visit {
    let step =
        |at| Step { id: None, operation: operation.clone(), target: Target::Branch(branch), at };
    Visit {
        customer: CustomerId(index as u64 + 1),
        guarantees: None,
        steps: times.map(step).collect(),
    }
}
