//! The order of a process's restarts, by what the history shows.
//!
//! A host's clock may be set back between two starts, and files may be given, or even joined, in
//! any order. So one event is known to follow another only where its file and its clock agree on
//! that. Elsewhere the events' content decides: a branch's writes only grow, and a session's steps
//! count up. A clock alone never puts them in an order that is a violation.

use std::collections::{BTreeMap, BTreeSet};

use super::record::{Act, ActKind, Fact, Record, Run, Served};
use crate::bank::{BranchId, Time};
use crate::causal::{Origin, VersionVector, WriteId};

/// Sorts by `key`, but never moves an item ahead of the one that it `follows`.
pub(super) fn sort_chains<T, K: Ord + Copy>(
    items: &mut Vec<T>,
    follows: impl Fn(&T, &T) -> bool,
    key: impl Fn(&T) -> K,
) {
    let mut keyed: Vec<(K, T)> = Vec::with_capacity(items.len());
    for item in items.drain(..) {
        let before = keyed.last().filter(|(_, before)| follows(&item, before));
        keyed.push((before.map_or(key(&item), |(least, _)| key(&item).max(*least)), item));
    }
    keyed.sort_by_key(|(key, _)| *key);
    items.extend(keyed.into_iter().map(|(_, item)| item));
}

impl Run {
    fn follows(&self, before: &Run) -> bool {
        self.file == before.file && self.began >= before.began
    }

    /// How many writes it had at its start, and at its end.
    fn sizes(&self, served: &[Served]) -> (u64, u64) {
        let (mut first, mut last) = (None, 0_u64);
        for (_, fact) in &self.facts {
            last = match fact {
                Fact::Started(state) | Fact::Merged(state) => state.applied.count(),
                Fact::Applied { .. } => last.saturating_add(1),
                Fact::Served(index) => last.saturating_add(served[*index].taken().is_some().into()),
                Fact::Final(_) => last,
            };
            first.get_or_insert(last);
        }
        (first.unwrap_or(0), last)
    }
}

/// Puts the runs of one life in order.
pub(super) fn sort_runs(runs: &mut Vec<Run>, served: &[Served]) {
    if runs.len() > 1 {
        sort_chains(runs, Run::follows, |run| (run.sizes(served), run.began));
    }
}

/// Puts a customer's acts in order, if they are those of one session. They are then one stretch.
///
/// Where sessions share the id, nothing but a clock says which of them a call in another stretch
/// carries on. They stay as they are, and each stretch is judged by itself.
pub(super) fn sort_acts(acts: &mut Vec<Act>) {
    if acts.iter().all(|act| act.stretch == 0) {
        return;
    }
    let mut steps = BTreeSet::new();
    let is_first_try =
        |act: &&Act| matches!(act.kind, ActKind::Sent(tried, _) if tried.number == 1);
    if !acts.iter().filter(is_first_try).all(|act| steps.insert(act.step)) {
        return;
    }
    // The tries of a batch are sent together, and rank as its last step.
    let mut ranks = BTreeMap::new();
    for act in &*acts {
        if let ActKind::Sent(tried, _) = act.kind {
            ranks.insert((act.stretch, act.at), (act.step, tried.number));
        }
    }
    let rank = |act: &Act| match act.kind {
        ActKind::Sent(..) => ranks[&(act.stretch, act.at)],
        _ => (act.step, 0),
    };
    sort_chains(acts, |act, before| act.stretch == before.stretch, rank);
    acts.iter_mut().for_each(|act| act.stretch = 0);
}

/// The run with which a branch ends.
pub(super) struct LastRun<'a> {
    pub origin: Origin,
    pub run: &'a Run,
    /// The clock would have chosen another.
    pub is_against_clock: bool,
}

/// The last run of each branch. `held` is what each life had last.
///
/// Of the runs that nothing is known to follow, one that ends as another branch does is preferred,
/// and then one that has no final state to disagree with.
pub(super) fn last_runs<'a>(
    record: &'a Record,
    held: &BTreeMap<Origin, VersionVector>,
) -> BTreeMap<BranchId, LastRun<'a>> {
    let mut branches = BTreeMap::<BranchId, Vec<(Origin, &Run)>>::new();
    for (origin, runs) in &record.lives {
        branches.entry((*origin).into()).or_default().extend(runs.iter().map(|run| (*origin, run)));
    }
    let (succeeded, agreed) = (succeeded_lives(held), agreed_endings(record));
    let fullest: BTreeMap<Origin, u64> = (record.lives.iter())
        .filter_map(|(origin, runs)| Some((*origin, runs.last()?.sizes(&record.served).1)))
        .collect();
    let choose = |(branch, mut runs): (BranchId, Vec<(Origin, &'a Run)>)| {
        runs.sort_by_key(|(_, run)| run.began.1);
        if let Some((origin, run)) = outlasting(&runs) {
            return Some((branch, LastRun { origin, run, is_against_clock: false }));
        }
        let rank = |(index, (origin, run)): &(usize, &(Origin, &Run))| {
            let is_followed = runs.get(index + 1).is_some_and(|(_, next)| next.follows(run));
            let is_outgrown = run.sizes(&record.served).1 < fullest[origin];
            let ending = ending(run);
            let agreed_at = ending.as_ref().and_then(|ending| agreed.get(ending));
            let is_last = !is_followed && !is_outgrown && !succeeded.contains(origin);
            (is_last, agreed_at, ending.is_none(), run.began)
        };
        let (_, &(origin, run)) = runs.iter().enumerate().max_by_key(rank)?;
        let is_against_clock = runs.iter().any(|(_, other)| other.began > run.began);
        Some((branch, LastRun { origin, run, is_against_clock }))
    };
    branches.into_iter().filter_map(choose).collect()
}

/// The run with a branch's last event, if its life has outlasted another that began beside it.
fn outlasting<'a>(runs: &[(Origin, &'a Run)]) -> Option<(Origin, &'a Run)> {
    let last_event = |run: &Run| run.facts.last().map(|(event, _)| *event);
    let &(life, last) = runs.iter().max_by_key(|(_, run)| last_event(run))?;
    let first = runs.iter().position(|(origin, _)| *origin == life)?;
    let began_beside = |(origin, other): &(Origin, &Run)| {
        let is_within = other.began.1 > last.began.1 || last.follows(other);
        *origin != life && other.follows(runs[first].1) && is_within
    };
    runs[first..].iter().any(began_beside).then_some((life, last))
}

/// The lives whose writes another life of the same branch holds, which must have come later.
fn succeeded_lives(held: &BTreeMap<Origin, VersionVector>) -> BTreeSet<Origin> {
    let earlier = held.iter().flat_map(|(life, set)| {
        let origins = set.iter().map(|write| write.origin);
        origins.filter(move |origin| origin.replica == life.replica && origin != life)
    });
    earlier.collect()
}

fn ending(run: &Run) -> Option<Vec<WriteId>> {
    run.end().map(|(_, state)| state.applied.iter().collect())
}

/// The sets of writes that several branches end with, each with the latest start of such a run.
fn agreed_endings(record: &Record) -> BTreeMap<Vec<WriteId>, Time> {
    let mut endings = BTreeMap::<_, (BTreeSet<u32>, Time)>::new();
    for (origin, runs) in &record.lives {
        for (run, ending) in runs.iter().filter_map(|run| Some((run, ending(run)?))) {
            let (branches, latest) = endings.entry(ending).or_default();
            branches.insert(origin.replica);
            *latest = run.began.0.max(*latest);
        }
    }
    let shared = endings.into_iter().filter(|(_, (branches, _))| branches.len() > 1);
    shared.map(|(ending, (_, latest))| (ending, latest)).collect()
}
