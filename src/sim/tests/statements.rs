//! The checker passes the statements of a run, and no falsified one.

use fastrand::Rng;

use crate::bank::{LineKind, StatementLine, Timed};
use crate::causal::Guarantees;
use crate::check::{Checker, ViolationKind};
use crate::scenario::Rules;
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
