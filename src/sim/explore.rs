//! The search for a run that breaks a promise.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::cluster::COMMIT;
use super::evidence::Excuse;
use super::shrink::shrink;
use super::{Case, Flaw, generate};
use crate::scenario::{Fault, Rules, Scenario};

/// What to search through.
pub(crate) struct Exploration<'a> {
    /// A workload to run under random faults, in place of its own. Without one, workloads are random.
    pub workload: Option<&'a Scenario>,
    pub branches: u32,
    pub operations: usize,
    pub first_seed: u64,
    pub runs: u64,
    pub threads: usize,
    /// Sets the rules that the user chose. The others are random.
    pub insist: &'a (dyn Fn(&mut Rules) + Sync),
}

pub(crate) struct Findings {
    pub runs: u64,
    pub operations: u64,
    /// Acknowledged writes that only a wiped branch held.
    pub lost: u64,
    /// In how many runs each thing happened that no protocol can prevent.
    pub excused: BTreeMap<Excuse, u64>,
    /// The failing case with the lowest seed, shrunk, and how many steps it had before.
    pub found: Option<(Case, Flaw, usize)>,
}

impl Exploration<'_> {
    pub(super) fn case(&self, seed: u64) -> Case {
        // Neighbouring seeds would otherwise give overlapping streams of numbers.
        let mut random = fastrand::Rng::with_seed(seed).fork();
        let branches = self.workload.map_or(self.branches as usize, |file| file.branches.len());
        let mut rules = generate::rules(&mut random, branches);
        // A given workload means what its customers would do one after another, unless told otherwise.
        rules.concurrent &= self.workload.is_none();
        (self.insist)(&mut rules);
        if self.workload.is_none() && random.f64() < generate::LASTING_SHARE {
            let scenario = generate::lasting_load(&mut random, self.branches, &mut rules);
            (self.insist)(&mut rules);
            return Case { scenario, rules, seed };
        }
        let mut scenario = self
            .workload
            .cloned()
            .unwrap_or_else(|| generate::workload(&mut random, self.branches, self.operations));
        scenario.faults = generate::faults(&mut random, &scenario, &rules);
        if self.workload.is_none() {
            let random = &mut random.clone().fork();
            generate::add_upheaval(random, &mut scenario, &mut rules);
            generate::add_backup(random, &mut scenario.faults);
            (self.insist)(&mut rules);
        }
        // A process can die in the middle of a commit only if that takes time.
        if scenario.faults.iter().any(Fault::needs_disk) && random.u8(..8) != 0 {
            rules.disk = Some(COMMIT);
            (self.insist)(&mut rules);
        }
        Case { scenario, rules, seed }
    }
}

/// Runs until the first flaw. The finding does not depend on the number of threads.
pub(crate) fn explore(exploration: &Exploration<'_>, on_run: &(dyn Fn() + Sync)) -> Findings {
    let [next, operations, lost] = [0, 0, 0].map(AtomicU64::new);
    let excused = Mutex::new(BTreeMap::new());
    let end = AtomicU64::new(exploration.runs);
    let search = || {
        let mut runs = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|run| *run < end.load(Relaxed));
        runs.find_map(|run| {
            let case = exploration.case(exploration.first_seed.wrapping_add(run));
            let trial = case.try_out();
            operations.fetch_add(trial.operations, Relaxed);
            lost.fetch_add(trial.lost, Relaxed);
            for excuse in trial.excused {
                let mut counts = excused.lock().unwrap_or_else(PoisonError::into_inner);
                *counts.entry(excuse).or_default() += 1;
            }
            on_run();
            let flaw = trial.flaws.into_iter().next()?;
            end.fetch_min(run + 1, Relaxed);
            Some((run, case, flaw))
        })
    };
    let first = std::thread::scope(|scope| {
        // This thread is one of them, since WebAssembly can start no other.
        let threads: Vec<_> = (1..exploration.threads).map(|_| scope.spawn(search)).collect();
        let own = search();
        let found = threads.into_iter().filter_map(|thread| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        found.chain(own).min_by_key(|(run, ..)| *run)
    });
    let found = first.map(|(_, case, flaw)| {
        let steps = case.steps();
        let (case, flaw) = shrink(case, flaw, exploration.insist);
        (case, flaw, steps)
    });
    Findings {
        runs: end.into_inner(),
        operations: operations.into_inner(),
        lost: lost.into_inner(),
        excused: excused.into_inner().unwrap_or_else(PoisonError::into_inner),
        found,
    }
}
