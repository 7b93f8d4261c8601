//! The checker passes the statements of a run, and no falsified one. A wipe takes no line from them.

use std::time::Duration;

use fastrand::Rng;

use crate::bank::{BranchId, LineKind, SHARED, Sizes, StatementLine, Timed};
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
