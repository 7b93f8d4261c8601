//! A write that is acknowledged with K copies must be stored at K branches by then.
//!
//! A branch's events tell only of what it has stored, and [`super::branches`] holds it to the
//! causes. Where a branch's events and the customer's are interleaved, the history also shows which
//! came first. Elsewhere it is enough that the branch has the write at some time.

use std::collections::{BTreeMap, BTreeSet};

use super::audit::Audit;
use super::customers::Customers;
use super::record::{Fact, Record, Run};
use super::verdict::{About, Gap, ViolationKind};
use crate::bank::{BranchId, count};
use crate::causal::{Origin, WriteId};

/// How far one process of a branch had got with the writes of one origin, event by event.
struct Progress {
    branch: BranchId,
    began: usize,
    /// Each new last sequence, and its event.
    steps: Vec<(u64, usize)>,
}

pub(super) fn check(customers: &Customers, audit: &mut Audit) {
    let record = audit.record;
    let is_recorded = |id: &&BranchId| record.lives.keys().any(|life| life.replica == id.0);
    let mut known = None;
    for answered in &customers.answers {
        let Some(served) = answered.served.map(|served| &record.served[served]) else { continue };
        let write = answered.write.or_else(|| audit.deciders.of(served, record));
        let Some((write, copies)) = write.zip(served.copies) else { continue };
        let (progress, unrecorded) = known.get_or_insert_with(|| {
            (progress(record), record.declared.iter().filter(|id| !is_recorded(id)).count())
        });
        let write = &record.writes[write];
        let holders = progress.get(&write.id.origin).into_iter().flatten();
        let holders = holders.filter(|process| process.had(write.id, answered.event));
        let stored = holders.map(|process| process.branch).collect::<BTreeSet<_>>().len();
        if stored + *unrecorded < copies {
            let (told, stored) = (record.tell(write), count(stored as u64, "disk"));
            let story = format!("{told} with {copies} copies, but it was on only {stored} then");
            audit.findings.violation(
                ViolationKind::TooFewCopies,
                answered.event,
                story,
                About::writes([write.id]),
            );
        } else if stored < copies {
            audit.findings.gap(Gap::Copies);
        }
    }
}

impl Progress {
    /// Whether the process can have had the write at this event.
    fn had(&self, write: WriteId, event: usize) -> bool {
        let first = self.steps.partition_point(|(sequence, _)| *sequence < write.sequence);
        self.steps.get(first).is_some_and(|(_, stored)| *stored < event || self.began > event)
    }
}

fn progress(record: &Record) -> BTreeMap<Origin, Vec<Progress>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for (life, run) in
        record.lives.iter().flat_map(|(life, runs)| runs.iter().map(move |run| (life, run)))
    {
        for (origin, steps) in steps(run, record) {
            let progress = Progress { branch: (*life).into(), began: run.began.1, steps };
            all.entry(origin).or_default().push(progress);
        }
    }
    all
}

fn steps(run: &Run, record: &Record) -> BTreeMap<Origin, Vec<(u64, usize)>> {
    let mut steps = BTreeMap::<_, Vec<(u64, usize)>>::new();
    for (event, fact) in &run.facts {
        let mut gain = |write: WriteId| {
            let steps = steps.entry(write.origin).or_default();
            if steps.last().is_none_or(|(last, _)| *last < write.sequence) {
                steps.push((write.sequence, *event));
            }
        };
        match fact {
            Fact::Started(state) | Fact::Merged(state) => state.applied.iter().for_each(gain),
            Fact::Applied { write, .. } => gain(record.writes[*write].id),
            Fact::Served(index) => {
                let taken = record.served[*index].taken();
                taken.into_iter().for_each(|write| gain(record.writes[write].id));
            }
            Fact::Final(_) => {}
        }
    }
    steps
}
