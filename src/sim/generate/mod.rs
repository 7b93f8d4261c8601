//! Random workloads, faults and rules.
//!
//! The choices lean towards trouble: few accounts, amounts near the balance, customers who move
//! between branches, and faults that fall while they do.
//!
//! - The delay, `on-behind`, the copies, the batch size and the size of the tables vary, unless a
//!   flag or the file fixes them. Most runs with a crash have disks that take 2 ms, so that it can
//!   come in the middle of a write.
//! - About one run in six has joins and leaves, and one in fourteen a fault that outlasts the
//!   customers' patience. Of the others, three in ten have one mistake of the operator.
//! - One run in six starts all branches empty, one in 25 has a backup, and one in a hundred has a
//!   lasting load in place of the random customers.

mod changes;
mod faults;
mod lasting;
mod random;

use std::time::Duration;

use fastrand::Rng;

use crate::bank::{
    BranchId, CustomerId, OnBehind, Operation, PaymentId, SHARED, Sizes, Target, Text,
};
use crate::scenario::{FileSettings, Format, Rules, Scenario, Step, Visit};
pub(super) use changes::{add_backup, add_upheaval};
pub(super) use faults::faults;
pub(super) use lasting::{LASTING_SHARE, lasting_load};
use random::{index_below, milliseconds, pick};

pub(super) fn rules(random: &mut Rng, branches: usize) -> Rules {
    let delay = milliseconds(random, &[0, 0, 10, 10, 50, 50, 200, 1_000]);
    Rules {
        delay,
        on_behind: pick(random, &[OnBehind::Fail, OnBehind::Wait, OnBehind::Pull]),
        sizes: pick(random, &[Sizes::NORMAL, Sizes::NORMAL, Sizes::TINY]),
        concurrent: random.u8(..8) != 0,
        copies: pick(random, &[1, 1, 1, 2, 2, 3]).min(branches),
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
            5..10 => Operation::Deposit { account, money, reference: None },
            10..15 => Operation::Withdraw { account, money, reference: None },
            // Its legs pay out of one account, and may spend what they pay into the other.
            15 if random.bool() => {
                let to = accounts[if account == SHARED { 3 } else { 0 }].clone();
                let fee = pick(random, &[1, 10, 50]).into();
                let legs = vec![
                    Operation::Withdraw { account: to.clone(), money: fee, reference: None },
                    Operation::Transfer { account, to, money, reference: None },
                ];
                Operation::Payment { legs: legs.into(), id: None }
            }
            15..17 => Operation::Transfer {
                to: accounts[if account == SHARED { 3 } else { 0 }].clone(),
                account,
                money,
                reference: None,
            },
            17..19 => Operation::Set { account, key, value: format!("v{index}").into() },
            _ => Operation::Get { account, key },
        };
        let customer = index_below(random, visits.len());
        let steps = &mut visits[customer].steps;
        let target = match (random.u8(..10), steps.last()) {
            (0, _) => Target::Any,
            (1..5, Some(last)) => last.target,
            _ => Target::Branch(BranchId(random.u32(1..=branches))),
        };
        steps.push(Step { id: None, operation, target, at: pace * index as u32 });
    }
    visits.retain(|visit| !visit.steps.is_empty());
    give_ids(&mut visits, &mut Rng::with_seed(!random.get_seed()));
    Scenario {
        branches: (1..=branches).map(|id| (BranchId(id), None)).collect(),
        opening: pick(random, &[0, 100, 100, 250]).into(),
        visits,
        faults: Vec::new(),
        settings: FileSettings::default(),
        format: Format::Events,
    }
}

/// In one workload of four, most payments get ids, and later steps repeat them or look them up.
fn give_ids(visits: &mut [Visit], random: &mut Rng) {
    if random.u8(..4) != 0 {
        return;
    }
    let mut steps: Vec<_> = visits.iter_mut().flat_map(|visit| &mut visit.steps).collect();
    steps.sort_by_key(|step| step.at);
    // A restored bank knows the ids of another workload.
    let series = random.u32(..);
    let mut sent: Vec<(PaymentId, Operation)> = Vec::new();
    for Step { operation, .. } in steps {
        let recent = &sent[sent.len().saturating_sub(2)..];
        let earlier = (!recent.is_empty()).then(|| pick(random, recent));
        match (random.u8(..8), earlier) {
            (0..3, Some((_, payment))) => *operation = payment,
            (3, Some((id, _))) => *operation = Operation::Lookup { id },
            (..7, _) if operation.changes().next().is_some() => {
                let id = PaymentId::new(&format!("{series:x}-{}", sent.len() + 1));
                *operation = operation.with_id(id.clone());
                sent.push((id, operation.clone()));
            }
            _ => {}
        }
    }
}
