//! The checker passes the statements of a run, and no falsified one. A wipe takes no line from them.

use std::time::Duration;

use fastrand::Rng;

use crate::bank::{BranchId, LineKind, SHARED, Sizes, StatementLine, Target, Timed};
use crate::causal::Guarantees;
use crate::check::{Checker, ViolationKind};
use crate::scenario::{Fault, Rules};
use crate::sim::{Stored, World, generate};

/// What the checker finds if one statement of a run is changed like this.
fn findings(change: fn(&mut Vec<StatementLine>)) -> Vec<ViolationKind> {
    let scenario = generate::workload(&mut Rng::with_seed(1), 3, 40);
    // With copies, each branch has a disk.
    let rules = Rules { copies: 2, ..Rules::default() };
    let mut checker = Checker::new(Guarantees::ALL);
    let mut observer = |event: Timed| checker.record(&event);
    let mut world = World::new(&scenario, &rules, 1, Stored::default(), Some(&mut observer));
    world.run(rules.whole_run(&scenario));
    world.conclude();
    let mut longest = world.statements().into_iter().max_by_key(|it| it.lines.len()).unwrap();
    drop(world);
    change(&mut longest.lines);
    checker.record_statement(longest);
    checker.finish().violations.iter().map(|found| found.kind).collect()
}

#[test]
fn the_checker_finds_a_line_that_is_wrong_missing_or_out_of_order() {
    assert_eq!(findings(|_| {}), []);
    let changes: [fn(&mut Vec<StatementLine>); 4] = [
        |lines| lines[2].balance += 1.into(),
        |lines| lines[2].reference = Some("forged".into()),
        |lines| (lines[2].kind, lines[2].write) = (LineKind::BroughtForward, None),
        |lines| {
            let before = lines[1].balance;
            lines.swap(2, 3);
            (lines[3].balance, lines[2].balance) = (lines[2].balance, before + lines[2].change);
        },
    ];
    for change in changes {
        assert_eq!(findings(change), [ViolationKind::WrongStatement]);
    }
}

#[test]
fn a_wiped_branch_fills_its_journal_while_the_customers_go_on() {
    let mut filled = 0;
    for seed in 0..40 {
        let random = &mut Rng::with_seed(seed);
        let mut scenario = generate::workload(random, 3, 60);
        let at = Duration::from_millis(random.u64(100..1_500));
        scenario.faults.push(Fault::Crash {
            branch: BranchId(1),
            at,
            restart: Some(at),
            wipe: true,
        });
        let rules = Rules { copies: 2, sizes: Sizes::TINY, ..generate::rules(random, 3) };
        let mut checker = Checker::new(Guarantees::ALL);
        let mut observer = |event: Timed| checker.record(&event);
        let mut world = World::new(&scenario, &rules, seed, Stored::default(), Some(&mut observer));
        world.run(rules.whole_run(&scenario));
        world.pass(Duration::from_secs(5));
        world.conclude();
        filled += world.branches().map(|(_, it)| it.state().gaps.filled().count()).sum::<usize>();
        let statements = world.statements();
        drop(world);
        // Branch 2 has the whole journal, and branch 3 only its end.
        for statement in statements.into_iter().filter(|it| it.life.replica == 1) {
            let opening = usize::from(statement.account == SHARED && scenario.opening > 0.into());
            let summed = statement.lines.iter().filter(|it| it.kind == LineKind::BroughtForward);
            assert_eq!(summed.count(), opening, "seed {seed}");
            checker.record_statement(statement);
        }
        assert!(checker.finish().violations.is_empty(), "seed {seed}");
    }
    assert!(filled > 200, "only {filled} writes were filled in");
}

#[test]
fn branches_that_all_have_gaps_fill_them_from_each_other() {
    let mut all_had_gaps = 0;
    for seed in 0..100 {
        let random = &mut Rng::with_seed(seed);
        // Branches with even ids keep their whole journals.
        let mut scenario = generate::workload(random, 3, 80);
        scenario.branches = [2, 4, 6].map(|id| (BranchId(id), None)).into();
        for (visit, id) in scenario.visits.iter_mut().zip([2, 4, 6, 2]) {
            visit.steps.retain(|step| step.operation.debits().next().is_none());
            visit.steps.retain(|step| step.operation.payment_id().is_none());
            for (index, step) in (0..).zip(&mut visit.steps) {
                step.at = Duration::from_millis(500) * index;
                step.target = Target::Branch(BranchId(id));
            }
        }
        scenario.visits.retain(|visit| !visit.steps.is_empty());
        for _ in 0..3 {
            let at = Duration::from_millis(random.u64(..4_000));
            let alone = 2 * random.u32(1..=3);
            let others = [2, 4, 6].into_iter().filter(|id| *id != alone).map(BranchId);
            scenario.faults.push(Fault::Partition {
                groups: vec![[BranchId(alone)].into(), others.collect()],
                at,
                until: at + Duration::from_millis(random.u64(2_000..6_000)),
            });
        }
        let (sizes, disk) = (Sizes::TINY, Some(Duration::from_millis(2)));
        let rules =
            Rules { copies: 1, sizes, disk, concurrent: true, ..generate::rules(random, 3) };
        let mut checker = Checker::new(Guarantees::ALL);
        let mut observer = |event: Timed| checker.record(&event);
        let mut world = World::new(&scenario, &rules, seed, Stored::default(), Some(&mut observer));
        world.run(rules.whole_run(&scenario));
        world.pass(Duration::from_secs(10));
        world.conclude();
        for (id, branch) in world.branches() {
            assert_eq!(branch.state().gaps.whole_after(), 0, "seed {seed}, branch {id}");
        }
        all_had_gaps += usize::from(world.branches().all(|(_, it)| it.state().gaps.last > 0));
        let statements = world.statements();
        drop(world);
        statements.into_iter().for_each(|statement| checker.record_statement(statement));
        assert!(checker.finish().violations.is_empty(), "seed {seed}");
    }
    assert!(all_had_gaps > 20, "all branches had gaps in only {all_had_gaps} runs");
}
