use crate::bank::Withdrawals;
use crate::causal::Guarantees;
use crate::check::ViolationKind;
use crate::scenario::{Rules, Scenario};
use crate::sim::evidence::Excuse;
use crate::sim::judge::FlawKind;
use crate::sim::{Case, Exploration, explore};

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

fn assert_only_excused(file: &str, seed: u64, excuse: Excuse) {
    let (scenario, _) = Scenario::parse("case", file.as_bytes()).unwrap();
    let trial = Case { rules: scenario.settings.rules(), scenario, seed }.try_out();
    assert_eq!((trial.flaws, trial.excused), (Vec::new(), [excuse].into()));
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
    for seed in 0..300 {
        let scenario = search(0, 0, &|_| {}).case(seed).scenario;
        assert_eq!(
            Scenario::parse("case", scenario.to_json().as_bytes()).unwrap(),
            (scenario, Vec::new())
        );
    }
}

#[test]
fn a_batch_that_is_decided_again_after_a_restore_is_judged_by_the_later_decision() {
    let file = r#"[
        {"type": "settings", "copies": 3, "retry": "100ms", "batch": 4},
        {"id": 2, "type": "customer", "events": [
            {"interface": "withdraw", "money": 1, "branch": 2},
            {"interface": "withdraw", "money": 80, "branch": 2}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": "all", "backup": "3ms", "at": "4ms"},
        {"type": "crash", "branch": 2, "at": "238ms", "restart": "258ms"},
        {"type": "link", "jitter": "300ms", "at": "94ms", "until": "414ms"}
    ]"#;
    assert_only_excused(file, 195_602, Excuse::RetriedElsewhere);
}

#[test]
fn a_second_decision_that_a_crash_hides_is_known_by_its_repetition() {
    let file = r#"[
        {"type": "settings", "copies": 3, "retry": "100ms"},
        {"id": 1, "type": "customer", "events": [
            {"interface": "deposit", "money": 10, "branch": 3}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": "all", "backup": "3ms", "at": "4ms"},
        {"type": "crash", "branch": 3, "at": "106ms", "restart": "1s"}
    ]"#;
    assert_only_excused(file, 2, Excuse::RetriedElsewhere);
}

#[test]
fn a_repeated_batch_is_not_judged_by_what_a_copy_made_of_it() {
    let file = r#"[
        {"type": "settings", "copies": 3, "batch": 4},
        {"id": 1, "type": "customer", "events": [
            {"interface": "withdraw", "money": 1, "branch": 3, "at": "33ms"},
            {"interface": "deposit", "money": 50, "branch": 3}
        ]},
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "copy", "branch": 3, "customers": [1], "at": "172ms", "until": "6172ms"},
        {"type": "pause", "branch": 3, "at": "35ms", "until": "2534ms"}
    ]"#;
    assert_only_excused(file, 1, Excuse::RetriedElsewhere);
}

#[test]
fn an_empty_branch_that_joins_a_backup_of_a_bank_begun_anew_stops_and_is_mended() {
    let file = r#"[
        {"id": 1, "type": "branch", "balance": 250},
        {"id": 2, "type": "branch", "balance": 250},
        {"id": 3, "type": "branch", "balance": 250},
        {"type": "restore", "branch": 2, "backup": "0", "at": "10ms"},
        {"type": "wipe", "branch": 1},
        {"type": "wipe", "branch": 2, "restart": "1ms"},
        {"type": "wipe", "branch": 3, "restart": "1ms"}
    ]"#;
    assert_only_excused(file, 6_033_489, Excuse::JoinedThePast);
}
