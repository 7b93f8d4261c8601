//! Random joins, leaves and backups, and faults that outlast every customer's patience.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::random::{milliseconds, moment, pick};
use crate::bank::{BranchId, Target};
use crate::scenario::{End, Fault, LinkFault, Rules, Scenario};

/// The share of runs with a fault that lasts, with joins or leaves, and with a backup.
const OUTAGE_SHARE: f64 = 0.08;
const CHANGE_SHARE: f64 = 0.2;
const BACKUP_SHARE: f64 = 0.05;

/// A customer who waits in vain costs time, so here none waits for longer than this.
const TIMEOUT: Duration = Duration::from_secs(40);

/// Turns some random runs into ones with an outage, or with changes, or both.
pub(in crate::sim) fn add_upheaval(random: &mut Rng, scenario: &mut Scenario, rules: &mut Rules) {
    let (has_outage, has_changes) = (random.f64() < OUTAGE_SHARE, random.f64() < CHANGE_SHARE);
    if !(has_outage || has_changes) || !rules.concurrent {
        return;
    }
    (rules.timeout, rules.retry) = (TIMEOUT, Duration::from_millis(300));
    scenario.faults.retain(|fault| !matches!(fault, Fault::Mistake(_)));
    // A change takes seconds, and the customers and the other faults are to meet all of it.
    let stretch = pick(random, &[1, 3, 8]);
    let pace = milliseconds(random, &[0, 20, 60]) * stretch;
    let mut busy = Duration::from_millis(100);
    for visit in &mut scenario.visits {
        for (index, step) in (0..).zip(&mut visit.steps) {
            step.at = step.at.max(pace * 3 * index);
            busy = busy.max(step.at);
        }
    }
    if random.u8(..3) == 0 {
        scenario.faults.clear();
    }
    let dead = has_outage.then(|| add_outage(random, scenario, busy)).flatten();
    if has_changes || dead.is_some() && random.bool() {
        add_changes(random, scenario, dead, busy, rules.copies);
    }
}

/// Has a backup span one of the faults, now and then.
pub(in crate::sim) fn add_backup(random: &mut Rng, faults: &mut Vec<Fault>) {
    if random.f64() < BACKUP_SHARE && !faults.is_empty() {
        let (at, _) = pick(random, faults).span();
        let at = at.saturating_sub(milliseconds(random, &[1, 10, 100]));
        faults.push(Fault::Backup { at, until: at + milliseconds(random, &[20, 500, 4_000]) });
    }
}

/// Returns the branch that dies for good, if one does.
fn add_outage(random: &mut Rng, scenario: &mut Scenario, busy: Duration) -> Option<BranchId> {
    let ids: Vec<_> = scenario.branches.keys().copied().collect();
    let (branch, at) = (pick(random, &ids), moment(random, busy));
    let rest: Vec<_> = ids.into_iter().filter(|id| *id != branch).collect();
    if rest.is_empty() {
        return None;
    }
    // It ends when the customers have given up, so that the ending can be judged too.
    let until = busy + TIMEOUT * 3 / 2;
    let (one, other) = (End::Branch(branch), End::Branch(pick(random, &rest)));
    let cut = |(from, to)| {
        Fault::Link(LinkFault { from, to, loss: 1.0, at, until: Some(until), ..Default::default() })
    };
    scenario.faults.push(match random.u8(..3) {
        0 => cut(pick(random, &[(one, other), (one, End::Branches), (End::Branches, one)])),
        1 => Fault::Partition { groups: vec![vec![branch], rest], at, until },
        _ => {
            kill(random, scenario, branch, at);
            return Some(branch);
        }
    });
    None
}

fn kill(random: &mut Rng, scenario: &mut Scenario, branch: BranchId, at: Duration) {
    scenario.faults.retain(|fault| match fault {
        Fault::Crash { branch: same, restart, .. } if *same == branch => {
            restart.is_some_and(|restart| restart < at)
        }
        _ => true,
    });
    scenario.faults.push(Fault::Crash { branch, wipe: false, at, restart: None });
    free_steps(random, scenario, branch, at);
}

/// Lets most steps for a branch that is gone from then on go to any other.
fn free_steps(random: &mut Rng, scenario: &mut Scenario, branch: BranchId, from: Duration) {
    let from = if random.bool() { from } else { Duration::ZERO };
    for step in scenario.visits.iter_mut().flat_map(|visit| &mut visit.steps) {
        if step.target == Target::Branch(branch) && step.at >= from {
            step.target = Target::Any;
        }
    }
}

/// Some branches join late, and some leave, alive or dead, by one command or by several.
fn add_changes(
    random: &mut Rng,
    scenario: &mut Scenario,
    dead: Option<BranchId>,
    busy: Duration,
    copies: usize,
) {
    let mut ids: Vec<_> = scenario.branches.keys().copied().collect();
    // A change comes with the last one, or just before a fault, or at any time.
    let when = |random: &mut Rng, faults: &[Fault]| match random.u8(..3) {
        0 if !faults.is_empty() => faults[faults.len() - 1].span().0,
        1 if !faults.is_empty() => {
            let lead = milliseconds(random, &[1, 10, 210, 410, 2_000, 5_000]);
            pick(random, faults).span().0.saturating_sub(lead)
        }
        _ => moment(random, busy),
    };
    for place in (copies..ids.len()).rev().take(pick(random, &[0, 1, 1, 2])) {
        let at = when(random, &scenario.faults);
        scenario.faults.push(Fault::Join { branch: ids[place], at });
    }
    let mut leaving: BTreeSet<_> = dead.into_iter().collect();
    for _ in 0..pick(random, &[0, 1, 1, 2]).min(ids.len() - 1) {
        let branch = pick(random, &ids);
        ids.retain(|id| *id != branch);
        let at = when(random, &scenario.faults);
        if leaving.insert(branch) && random.u8(..4) == 0 {
            kill(random, scenario, branch, at);
        }
        free_steps(random, scenario, branch, at);
        if random.bool() {
            scenario.faults.push(Fault::Leave { branches: std::mem::take(&mut leaving), at });
        }
    }
    if !leaving.is_empty() {
        let at = when(random, &scenario.faults);
        scenario.faults.push(Fault::Leave { branches: leaving, at });
    }
}
