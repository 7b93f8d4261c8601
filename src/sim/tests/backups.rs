//! Backups of random runs, and the banks that are restored from them.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::bank::{Backup, BranchId, Event, Money, Operation, Outcome, SHARED, Text, Timed};
use crate::causal::{Guarantees, WriteId};
use crate::check::Checker;
use crate::scenario::{Fault, Rules};
use crate::sim::{Stored, World, audit, generate};

fn rules(random: &mut Rng) -> Rules {
    Rules { delay: Duration::from_millis(random.u64(..500)), concurrent: true, ..Rules::default() }
}

/// Runs the customers before each branch's snapshot, so that no two are of the same moment.
fn back_up_under_load(random: &mut Rng, seed: u64) -> Backup {
    let (scenario, rules) = (generate::workload(random, 3, 15), rules(random));
    let mut writes: BTreeMap<WriteId, Operation> = BTreeMap::new();
    let mut observer = |timed: Timed| {
        if let Event::Served { operation, outcome: Outcome::Answered(answer), .. } = timed.event {
            writes.extend(
                answer.write.filter(|_| answer.refusal.is_none()).map(|it| (it, operation)),
            );
        }
    };
    let mut world = World::new(&scenario, &rules, seed, Stored::default(), Some(&mut observer));
    let mut rounds = Vec::new();
    let snapshots = (0..3).map(|place| {
        rounds.push(world.run(rules.customers(&scenario)));
        Backup::of(&rules.config(&scenario), &world.states().nth(place).unwrap().1.unwrap())
    });
    let merge = |mut merged: Backup, next| merged.merge(next).map(|()| merged).unwrap();
    let backup = snapshots.reduce(merge).unwrap();
    drop(world);

    let applied = &backup.contents.applied;
    let mut acknowledged = rounds[0].done.iter().flatten().filter_map(|done| done.answer.write);
    assert!(acknowledged.all(|write| applied.contains(write)), "seed {seed}");
    let mut sums = BTreeMap::from([(SHARED, scenario.opening)]);
    for (_, write) in writes.iter().filter(|(id, _)| applied.contains(**id)) {
        for (account, money) in write.changes() {
            *sums.entry(account.clone()).or_default() += money;
        }
    }
    for (account, sum) in sums {
        assert!(sum >= Money::ZERO && sum == backup.ledger.balance(&account), "seed {seed}");
    }
    backup
}

#[test]
fn a_backup_adds_up_and_its_restored_bank_keeps_every_promise_through_a_wipe() {
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let backup = back_up_under_load(random, seed);

        let branches = random.u32(2..=5);
        let mut scenario = generate::workload(random, branches, 20);
        let at = Duration::from_millis(random.u64(..200));
        scenario.faults.push(Fault::Crash {
            branch: BranchId(1),
            at,
            restart: Some(at),
            wipe: true,
        });
        let rules = rules(random);
        let states: BTreeMap<_, _> = (backup.restore(&rules.config(&scenario), seed + 2))
            .map(|state| (BranchId::from(state.origin()), state))
            .collect();
        assert!(states.values().all(|state| state.ledger.view() == backup.ledger.view()));
        for (account, balance) in backup.ledger.balances_without(Text::default(), |_| false) {
            assert_eq!(states.values().map(|it| it.spendable(account)).sum::<Money>(), balance);
        }

        let mut checker = Checker::new(Guarantees::ALL);
        let mut observer = |timed: Timed| checker.record(&timed);
        let stored = Stored { states, salt: seed };
        let mut world = World::new(&scenario, &rules, seed, stored, Some(&mut observer));
        let results = world.run(rules.whole_run(&scenario));
        world.conclude();
        assert_eq!(audit(&mut world, &scenario, &rules, &results), None, "seed {seed}");
        drop(world);
        let verdict = checker.finish();
        assert!(verdict.violations.is_empty(), "seed {seed}: {verdict}");
    }
}
