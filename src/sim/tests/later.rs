//! A fault changes nothing that happened before it.

use std::time::Duration;

use crate::bank::{Event, Time, Timed};
use crate::scenario::Fault;
use crate::sim::agenda::START;
use crate::sim::{Case, Exploration, Stored, World};

/// The events before a time, but for the announcements of faults and the branches' last states.
fn events_before(Case { scenario, rules, seed }: &Case, end: Time) -> Vec<Timed> {
    let mut events = Vec::new();
    let mut observer = |timed| events.push(timed);
    let mut world = World::new(scenario, rules, *seed, Stored::default(), Some(&mut observer));
    world.run(rules.whole_run(scenario));
    let end = end.min(world.now());
    drop(world);
    events.retain(|timed| timed.at < end && !matches!(timed.event, Event::Fault { .. }));
    events
}

#[test]
fn a_run_is_the_same_until_its_last_fault_begins() {
    let search = Exploration {
        workload: None,
        branches: 3,
        operations: 15,
        first_seed: 0,
        runs: 0,
        threads: 1,
        // An event comes out only once it is stored, so a disk that takes time may lose an earlier one.
        insist: &|rules| rules.disk = Some(Duration::ZERO).filter(|_| rules.copies > 1),
    };
    let mut compared = 0;
    for seed in 0..150 {
        let mut with = search.case(seed);
        with.scenario.faults.retain(|fault| !matches!(fault, Fault::SlowDisk { .. }));
        // A branch that joins is absent until then, and the run goes on until a change is over.
        with.scenario.faults.retain(|fault| !fault.is_change());
        let mut without = with.clone();
        let faults = &mut without.scenario.faults;
        let Some(last) = (0..faults.len()).max_by_key(|place| faults[*place].span().0) else {
            continue;
        };
        let begins = START + faults.remove(last).span().0;
        let earlier = events_before(&without, begins);
        // The fault may keep the run going for longer.
        assert!(events_before(&with, begins).starts_with(&earlier), "seed {seed}");
        compared += earlier.len();
    }
    assert!(compared > 5_000, "{compared}");
}
