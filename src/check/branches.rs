//! Replays what each life of each branch applied, and checks the order and the balances.
//!
//! It takes two passes, because a write's causes are what its origin had applied, and the origin's
//! events may be recorded after those of a peer that applied the write.

use std::collections::BTreeMap;

use super::audit::{Audit, Scene};
use super::ledger::previous;
use super::order::sort_runs;
use super::record::{Clash, Fact, Record, Served, Write};
use super::story::{request, who};
use super::verdict::{About, Gap, ViolationKind};
use crate::bank::{BranchId, SHARED};
use crate::causal::{Origin, VersionVector, WriteId};

/// The first pass: finds the set behind each answer, and so each write's causes and number.
pub(super) fn replay(record: &mut Record) {
    let Record { lives, served, writes, clashes, .. } = record;
    for runs in lives.values_mut() {
        sort_runs(runs, served);
        let mut set = VersionVector::default();
        for (event, fact) in runs.iter().flat_map(|run| &run.facts) {
            match fact {
                Fact::Started(state) | Fact::Merged(state) => set.clone_from(&state.applied),
                Fact::Applied { write, .. } => set.insert(writes[*write].id),
                Fact::Served(index) => {
                    let served = &mut served[*index];
                    if let Some(taken) = served.taken() {
                        let write = &mut writes[taken];
                        if write.served.is_none() {
                            let number = Some(set.count().saturating_add(1));
                            if write.number.is_some() && write.number != number {
                                let (event, operation) = (*event, served.operation);
                                clashes.push(Clash {
                                    event,
                                    write: taken,
                                    operation,
                                    number: write.number,
                                });
                            }
                            write.number = number;
                            write.served = Some(*index);
                            write.customer = served.attempt.map(|attempt| attempt.customer);
                        }
                        set.insert(write.id);
                    }
                    served.set.clone_from(&set);
                }
                Fact::Final(_) => {}
            }
        }
    }
}

/// The second pass. Returns what each life held when it was last heard of.
pub(super) fn check(audit: &mut Audit) -> BTreeMap<Origin, VersionVector> {
    let record = audit.record;
    for clash in &record.clashes {
        let write = &record.writes[clash.write];
        let other = match clash.number {
            Some(number) if clash.operation == write.operation => format!("write {number}"),
            _ => request(&record.operations[clash.operation]),
        };
        let story = format!("{}, but its id {} also names {other}", record.tell(write), write.id);
        audit.findings.violation(
            ViolationKind::ReusedId,
            clash.event,
            story,
            About::writes([write.id]),
        );
    }
    let untraced = record.writes.iter().filter(|write| record.past(write).is_none());
    audit.findings.gaps(Gap::Causes, untraced.count() as u64);

    let mut held = BTreeMap::new();
    for (origin, runs) in &record.lives {
        let mut life = Life { audit, branch: (*origin).into(), set: VersionVector::default() };
        for (event, fact) in runs.iter().flat_map(|run| &run.facts) {
            life.check(*event, fact);
        }
        held.insert(*origin, life.set);
    }
    held
}

/// One life of a branch, part of the way through its events.
struct Life<'a, 'b> {
    audit: &'b mut Audit<'a>,
    branch: BranchId,
    set: VersionVector,
}

impl Life<'_, '_> {
    fn check(&mut self, event: usize, fact: &Fact) {
        let (record, branch) = (self.audit.record, self.branch);
        match fact {
            Fact::Started(state) | Fact::Merged(state) => {
                let started = matches!(fact, Fact::Started(_));
                let when = if started { "when it started" } else { "after merging a peer's state" };
                self.check_kept(event, &state.applied, when);
                let before = std::mem::replace(&mut self.set, state.applied.clone());
                for write in state.applied.beyond(&before).filter_map(|id| record.write(id)) {
                    self.check_causes(event, write, None);
                }
                let scene = Scene { event, branch, set: &self.set };
                self.audit.balance(scene, &SHARED, state.balance, || when.into());
            }
            Fact::Applied { write, balance } => {
                let write = &record.writes[*write];
                self.apply(event, write);
                let scene = Scene { event, branch, set: &self.set };
                let when = || format!("after applying {}", record.name(write.id));
                self.audit.balance(
                    scene,
                    record.operations[write.operation].account(),
                    *balance,
                    when,
                );
            }
            Fact::Served(index) => self.check_served(*index, &record.served[*index]),
            Fact::Final(state) => {
                self.check_kept(event, &state.applied, "at its end");
                let extra = state.applied.beyond(&self.set).next();
                if let Some(extra) = extra {
                    let name = record.name(extra);
                    let story =
                        format!("branch {branch} ended with {name}, which it never applied");
                    self.violation(ViolationKind::Disagreement, event, story, [extra]);
                }
                self.audit.last_state(event, branch, state);
            }
        }
    }

    fn check_served(&mut self, index: usize, served: &Served) {
        let (record, branch, event) = (self.audit.record, self.branch, served.event);
        let operation = &record.operations[served.operation];
        match served.write.map(|write| &record.writes[write]) {
            Some(write) if !served.answer.repeated => self.take(index, served, write),
            Some(write) if self.set.contains(write.id) => {}
            None if !operation.is_write() || served.answer.refusal.is_some() => {}
            None if served.answer.repeated && operation.payment_id().is_some() => {}
            _ => {
                let customer = who(served.attempt.map(|attempt| attempt.customer));
                let request = request(operation);
                let story = format!(
                    "branch {branch} acknowledged {request} to {customer}, but had no such write"
                );
                self.violation(ViolationKind::LostWrite, event, story, served.answer.write);
            }
        }
        self.audit.answer(Scene { event, branch, set: &self.set }, operation, &served.answer);
    }

    /// The branch takes a write, which must get a new id of its own.
    fn take(&mut self, index: usize, served: &Served, write: &Write) {
        let (record, branch, id) = (self.audit.record, self.branch, write.id);
        let earlier =
            write.served.filter(|first| *first != index).map(|first| &record.served[first]);
        let step = |served: &Served| served.attempt.map(|attempt| (attempt.customer, attempt.step));
        let reused = match earlier {
            // Another operation under the same id is already among the clashes.
            Some(first) if first.operation != served.operation => return self.set.insert(id),
            Some(first) => step(first) != step(served) || !self.set.contains(id),
            None => id.origin != served.origin || self.set.contains(id),
        };
        if reused {
            let story = format!("branch {branch} gave a new write the id {id}, which was not free");
            self.violation(ViolationKind::ReusedId, served.event, story, [id]);
            self.set.insert(id);
        } else {
            self.apply(served.event, write);
        }
    }

    fn apply(&mut self, event: usize, write: &Write) {
        if self.set.contains(write.id) {
            let told = self.audit.record.tell(write);
            let story = format!("{told}, and branch {} applied it twice", self.branch);
            return self.violation(ViolationKind::DoubledWrite, event, story, [write.id]);
        }
        let skipped = Some(previous(write.id)).filter(|id| !self.set.contains(*id));
        self.set.insert(write.id);
        self.check_causes(event, write, skipped);
    }

    /// The set has just gained `write`, so it must hold all that the write came after.
    fn check_causes(&mut self, event: usize, write: &Write, skipped: Option<WriteId>) {
        let record = self.audit.record;
        let past = record.past(write);
        let cause = skipped.or_else(|| past?.beyond(&self.set).next());
        let missing = match cause {
            Some(cause) => format!("{}, which came before it", record.name(cause)),
            // With no record of the causes, the number still says how many there are.
            None if past.is_none() && write.number > Some(self.set.count()) => {
                "all the writes that came before it".into()
            }
            None => return,
        };
        let story =
            format!("branch {} applied {} without {missing}", self.branch, record.name(write.id));
        self.violation(
            ViolationKind::CausalOrder,
            event,
            story,
            cause.into_iter().chain([write.id]),
        );
    }

    /// A branch's events tell only of what is stored, so no later state may lack any of it.
    fn check_kept(&mut self, event: usize, now: &VersionVector, when: &str) {
        let record = self.audit.record;
        let Some(gone) = self.set.beyond(now).next() else { return };
        let story = match record.write(gone) {
            Some(write) => {
                format!(
                    "{}; branch {} had it, but lacked it {when}",
                    record.tell(write),
                    self.branch
                )
            }
            None => format!("branch {} had write {gone}, but lacked it {when}", self.branch),
        };
        self.violation(ViolationKind::LostWrite, event, story, [gone]);
    }

    fn violation(
        &mut self,
        kind: ViolationKind,
        event: usize,
        story: String,
        writes: impl IntoIterator<Item = WriteId>,
    ) {
        self.audit.findings.violation(kind, event, story, About::writes(writes));
    }
}
