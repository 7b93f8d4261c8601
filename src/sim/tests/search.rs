use crate::bank::Withdrawals;
use crate::causal::Guarantees;
use crate::check::ViolationKind;
use crate::scenario::{Rules, Scenario};
use crate::sim::flaw::FlawKind;
use crate::sim::{Exploration, explore};

fn search<'a>(
    first_seed: u64,
    runs: u64,
    insist: &'a (dyn Fn(&mut Rules) + Sync),
) -> Exploration<'a> {
    Exploration {
        workload: None,
        branches: 3,
        operations: 50,
        first_seed,
        runs,
        threads: 2,
        insist,
    }
}

#[test]
fn hundreds_of_random_runs_keep_every_promise() {
    let findings = explore(&search(0, 600, &|_| {}), &|| {});
    assert_eq!(findings.found.map(|(case, flaw, _)| (case.seed, flaw)), None);
    assert!(findings.lost > 0, "no wipe took a write with it, so the faults are too mild");
}

#[test]
fn banks_of_other_sizes_keep_every_promise() {
    for branches in [1, 2, 6] {
        let findings =
            explore(&Exploration { branches, operations: 30, ..search(0, 60, &|_| {}) }, &|| {});
        assert_eq!(findings.found.map(|(case, flaw, _)| (branches, case.seed, flaw)), None);
    }
}

#[test]
fn the_search_finds_each_anomaly_and_shrinks_it_to_six_events() {
    let switched_off = Guarantees::ALL.iter().map(|one| {
        (Guarantees::ALL.without(one), Withdrawals::Escrow, ViolationKind::Guarantee(one))
    });
    for (guarantees, withdrawals, kind) in
        switched_off.chain([(Guarantees::ALL, Withdrawals::Local, ViolationKind::Overdraft)])
    {
        for first_seed in [0, 1_000, 2_000] {
            let insist = |rules: &mut Rules| {
                (rules.guarantees, rules.withdrawals) = (guarantees, withdrawals)
            };
            let (case, flaw, _) =
                explore(&search(first_seed, 1_000, &insist), &|| {}).found.expect("a find");
            assert_eq!(flaw.kind, FlawKind::Violation(kind));
            assert!(
                case.steps() <= 6,
                "{kind} from seed {first_seed}: {}",
                case.scenario.to_json()
            );
        }
    }
}

#[test]
fn every_random_case_can_be_written_as_an_input_file() {
    for seed in 0..2_000 {
        let scenario = search(0, 0, &|_| {}).case(seed).scenario;
        assert_eq!(
            Scenario::parse("case", scenario.to_json().as_bytes()).unwrap(),
            (scenario, Vec::new())
        );
    }
}
