//! The real state machines under every schedule with at most k deviations from a calm one.
//!
//! A *deviation* strikes at a moment when one branch sends to another: what is sent is lost or
//! late, or the receiver is killed or wiped before it arrives, or the sender just after. Each is an
//! entry of an input file, so a run that fails can be replayed.

use std::time::Duration;

use crate::scenario::{End, Fault, LinkFault, Scenario};
use crate::sim::agenda::START;
use crate::sim::{Case, Stored, World};

const CUSTOMERS: &str = r#"
    {"type": "settings", "concurrent": true, "delay": 0, "timeout": "20s"},
    {"id": 1, "type": "branch", "balance": 90},
    {"id": 2, "type": "branch", "balance": 90},
    {"id": 3, "type": "branch", "balance": 90},
    {"id": 1, "type": "customer", "events": [
        {"interface": "deposit", "money": 10, "dest": 2},
        {"interface": "withdraw", "money": 70, "dest": 1, "at": "1ms"}]}"#;

/// Two customers send one payment to two branches at once, and one then looks it up.
const RIVALS: &str = r#"
    {"id": 2, "type": "customer", "events": [
        {"interface": "deposit", "money": 5, "payment-id": "x", "dest": 1, "at": "9ms"}]},
    {"id": 3, "type": "customer", "events": [
        {"interface": "deposit", "money": 5, "payment-id": "x", "dest": 2, "at": "9ms"},
        {"interface": "lookup", "payment-id": "x", "dest": 1}]}"#;

const JOIN: &str = r#"{"type": "join", "branch": 3, "at": "10ms"}"#;
const LEAVE: &str = r#"{"type": "leave", "branch": 3, "at": "10ms"}"#;
const RECOVERY: &str = r#"{"type": "wipe", "branch": 2, "at": "3ms"}"#;
const STAND_IN: &str = r#"{"type": "crash", "branch": 3}, {"type": "leave", "branch": 3}"#;
const SWAP: &str = r#"{"type": "join", "branch": 3}, {"type": "leave", "branch": 2}"#;

/// Every deviation at the moments from `from` to `until`.
fn deviations(case: &Case, from: Duration, until: Duration) -> Vec<Fault> {
    let mut world = World::new(&case.scenario, &case.rules, 0, Stored::default(), None);
    world.run(case.rules.whole_run(&case.scenario));
    let mut all = Vec::new();
    let tick = Duration::from_micros(1);
    for &(at, sender, receiver) in world.departures() {
        let at = at - START;
        let (from_end, to) = (End::Branch(sender), End::Branch(receiver));
        let link =
            LinkFault { from: from_end, to, at, until: Some(at + tick), ..Default::default() };
        let crash =
            |branch, wipe| Fault::Crash { branch, wipe, at: at + tick, restart: Some(at + tick) };
        let is_dead = |branch| !case.scenario.survivors().contains(&branch);
        let crashes = [sender, receiver].into_iter().filter(|branch| !is_dead(*branch));
        let faults =
            crashes.flat_map(|branch| [crash(branch, false), crash(branch, true)]).chain([
                Fault::Link(LinkFault { loss: 1.0, ..link.clone() }),
                Fault::Link(LinkFault { delay: Duration::from_millis(1_500), ..link }),
            ]);
        for fault in faults.filter(|_| (from..until).contains(&at)) {
            if !all.contains(&fault) && !case.scenario.faults.contains(&fault) {
                all.push(fault);
            }
        }
    }
    all
}

/// Judges a case, and all with up to `k` more deviations. Returns how many those are.
fn check(case: &Case, k: u32, from: Duration, until: Duration) -> u64 {
    let flaws = case.try_out().flaws;
    assert!(flaws.is_empty(), "{}\n{}", flaws[0], case.scenario.to_json());
    let Some(k) = k.checked_sub(1) else { return 1 };
    let deviate = |fault: Fault| {
        let (mut case, (at, _)) = (case.clone(), fault.span());
        case.scenario.faults.push(fault);
        check(&case, k, at, until)
    };
    1 + deviations(case, from, until).into_iter().map(deviate).sum::<u64>()
}

/// Each story comes with the milliseconds in which it happens.
fn check_stories(k: u32, stories: &[(&str, u64)]) {
    for (story, millis) in stories {
        let file = format!("[{CUSTOMERS}, {story}]");
        let (scenario, _) = Scenario::parse("story", file.as_bytes()).unwrap();
        let case = Case { rules: scenario.settings.rules(), scenario, seed: 0 };
        let runs = check(&case, k, Duration::ZERO, Duration::from_millis(*millis));
        println!("{runs} runs of {story}");
        assert!(runs > 40, "{story} has only {runs} schedules");
    }
}

#[test]
fn no_one_deviation_breaks_a_join_a_leave_or_a_recovery() {
    check_stories(1, &[(JOIN, 500), (LEAVE, 500), (RECOVERY, 100)]);
}

#[test]
fn no_one_deviation_has_a_payment_id_decided_twice() {
    let [join, leave] = [JOIN, LEAVE].map(|change| format!("{RIVALS}, {change}"));
    check_stories(1, &[(RIVALS, 200), (&join, 30), (&leave, 30)]);
}

#[test]
#[ignore = "it takes minutes"]
fn nor_do_two() {
    check_stories(1, &[(STAND_IN, 8_000), (SWAP, 6_000)]);
    check_stories(2, &[(RIVALS, 200), (JOIN, 500), (LEAVE, 500), (RECOVERY, 100)]);
}
