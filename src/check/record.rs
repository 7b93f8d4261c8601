//! The events of a history, sorted by who did them and cut down to what the checker needs.
//!
//! Numbers in a history may be anything, so no table here is sized or indexed by one.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::ops::Index;

use super::lookup::Numbered;
use crate::bank::roster::Stage;
use crate::bank::{
    AccountView, Answer, Attempt, BranchId, CustomerId, Event, Holder, Money, Operation, Outcome,
    Text, Time, Timed,
};
use crate::causal::{Origin, VersionVector, WriteId};

#[derive(Default)]
pub(super) struct Record {
    events: usize,
    /// Counts the files, and the processes that have begun to record.
    pub file: usize,
    processes: usize,
    /// The file and the count of processes at each customer's last act.
    last_seen: BTreeMap<CustomerId, (usize, usize)>,
    /// The bank is known to have had customers that are not recorded.
    pub is_partial: bool,
    /// The opening balances and the branches that the recording processes declare.
    pub openings: BTreeSet<Money>,
    pub declared: BTreeSet<BranchId>,
    /// The branches that have left the bank, each with the life that said so and its event.
    pub left: BTreeMap<BranchId, (Origin, usize)>,
    pub operations: Operations,
    /// The runs of each life of each branch.
    pub lives: BTreeMap<Origin, Vec<Run>>,
    /// Every answer that a branch gave.
    pub served: Vec<Served>,
    pub acts: BTreeMap<CustomerId, Vec<Act>>,
    pub writes: Vec<Write>,
    write_index: BTreeMap<Origin, Numbered>,
    pub clashes: Vec<Clash>,
    /// Whether several writes have one number. Only stories need it.
    pub is_forked: OnceCell<bool>,
}

/// What one process of a branch did, from its start.
pub(super) struct Run {
    /// When it started, and at which event.
    pub began: (Time, usize),
    pub file: usize,
    pub facts: Vec<(usize, Fact)>,
}

impl Run {
    /// Its final state and the event, if it ended cleanly.
    pub fn end(&self) -> Option<(usize, &Final)> {
        self.facts.iter().rev().find_map(|(event, fact)| match fact {
            Fact::Final(state) => Some((*event, &**state)),
            _ => None,
        })
    }
}

pub(super) enum Fact {
    /// An index into [`Record::served`].
    Served(usize),
    Applied {
        write: usize,
        balance: Money,
    },
    Started(Box<State>),
    Merged(Box<State>),
    Final(Box<Final>),
}

pub(super) struct State {
    pub applied: VersionVector,
    pub balance: Money,
}

pub(super) struct Final {
    pub applied: VersionVector,
    pub accounts: BTreeMap<Text, AccountView>,
}

pub(super) struct Served {
    pub event: usize,
    pub at: Time,
    pub origin: Origin,
    pub attempt: Option<Attempt>,
    pub operation: OperationId,
    pub holder: Holder,
    pub answer: Answer,
    /// How many branches must store the write before it is acknowledged, if more than one.
    pub copies: Option<usize>,
    /// The index of the answer's write.
    pub write: Option<usize>,
    /// The branch's writes after the answer, filled in by the replay.
    pub set: VersionVector,
}

impl Served {
    /// The write that the branch took with this very answer.
    pub fn taken(&self) -> Option<usize> {
        self.write.filter(|_| !self.answer.repeated)
    }
}

/// An event of a customer.
pub(super) struct Act {
    pub event: usize,
    pub at: Time,
    /// Acts of one stretch are known to be in order. Another file begins a new one, and so does a
    /// new process whose clock is behind.
    pub stretch: usize,
    pub step: u64,
    pub kind: ActKind,
}

pub(super) enum ActKind {
    Sent(Try, OperationId),
    Answered(Try, Box<Reply>),
    /// A try ended with no answer.
    Missed(Try),
    GaveUp {
        unknown: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Try {
    pub number: u32,
    pub branch: BranchId,
}

pub(super) struct Reply {
    pub answer: Answer,
    pub reflects: Option<VersionVector>,
}

/// All that the history tells of one write.
pub(super) struct Write {
    pub id: WriteId,
    pub operation: OperationId,
    /// Of its payment id. Only a branch's events tell it.
    pub holder: Holder,
    /// The first event that tells of it.
    pub learnt: usize,
    pub number: Option<u64>,
    pub customer: Option<CustomerId>,
    /// The answer with which its origin took it.
    pub served: Option<usize>,
    /// What its origin held just after, by the customer's word. Kept only if `served` is not.
    pub reflects: Option<VersionVector>,
    /// The step that got it as an answer, and the event.
    pub acknowledged: Option<(usize, usize)>,
}

/// An event that gives a known write another content.
pub(super) struct Clash {
    pub event: usize,
    pub write: usize,
    pub operation: OperationId,
    pub number: Option<u64>,
}

impl Record {
    pub fn add(&mut self, Timed { at, event: what }: &Timed) {
        let (at, event) = (*at, self.events);
        self.events += 1;
        let state = |applied: &VersionVector, balance: &Money| {
            Box::new(State { applied: applied.clone(), balance: *balance })
        };
        let tried =
            |attempt: &Attempt, branch: &BranchId| Try { number: attempt.number, branch: *branch };
        self.processes += usize::from(matches!(what, Event::Began { .. }));
        let mut act = |customer, step, kind| {
            let here = (self.file, self.processes);
            let (file, processes) = self.last_seen.insert(customer, here).unwrap_or(here);
            let acts = self.acts.entry(customer).or_default();
            let stretch = acts.last().map_or(0, |last| {
                let is_break = file != self.file || processes != self.processes && at < last.at;
                last.stretch + usize::from(is_break)
            });
            acts.push(Act { event, at, stretch, step, kind });
        };
        let (origin, fact) = match what {
            // A process that knows no branches knows no opening balance either.
            Event::Began { branches, opening, .. } if !branches.is_empty() => {
                self.openings.insert(*opening);
                return self.declared.extend(branches);
            }
            Event::Sent { attempt, branch, operation, .. } => {
                let kind = ActKind::Sent(tried(attempt, branch), self.operations.intern(operation));
                return act(attempt.customer, attempt.step, kind);
            }
            Event::Received {
                attempt,
                branch,
                outcome: Outcome::Answered(answer),
                reflects,
                ..
            } => {
                let reply = Box::new(Reply { answer: answer.clone(), reflects: reflects.clone() });
                let kind = ActKind::Answered(tried(attempt, branch), reply);
                return act(attempt.customer, attempt.step, kind);
            }
            Event::Received { attempt, branch, .. } | Event::Unanswered { attempt, branch, .. } => {
                return act(
                    attempt.customer,
                    attempt.step,
                    ActKind::Missed(tried(attempt, branch)),
                );
            }
            Event::GaveUp { customer, step, unknown, .. } => {
                return act(*customer, *step, ActKind::GaveUp { unknown: *unknown });
            }
            Event::Rose { origin, stage: Stage::Left } => {
                self.left.insert((*origin).into(), (*origin, event));
                return;
            }
            Event::Started { origin, applied, balance, .. } => {
                (origin, Fact::Started(state(applied, balance)))
            }
            Event::Merged { origin, applied, balance, .. } => {
                (origin, Fact::Merged(state(applied, balance)))
            }
            Event::Final { origin, applied, accounts } => {
                let last = Final { applied: applied.clone(), accounts: accounts.clone() };
                (origin, Fact::Final(Box::new(last)))
            }
            Event::Applied { origin, write, number, operation, balance, .. } => {
                let write = self.learn(event, *write, operation, Some(*number));
                (origin, Fact::Applied { write, balance: *balance })
            }
            Event::Served {
                origin,
                attempt,
                operation,
                outcome: Outcome::Answered(answer),
                copies,
                ..
            } => {
                let served = Served {
                    event,
                    at,
                    origin: *origin,
                    attempt: *attempt,
                    operation: self.operations.intern(operation),
                    holder: holder(operation),
                    answer: answer.clone(),
                    copies: *copies,
                    write: self.learn_from_answer(event, operation, answer),
                    set: VersionVector::default(),
                };
                self.served.push(served);
                (origin, Fact::Served(self.served.len() - 1))
            }
            _ => return,
        };
        let runs = self.lives.entry(*origin).or_default();
        match runs.last_mut() {
            Some(run) if !matches!(fact, Fact::Started(_)) => run.facts.push((event, fact)),
            _ => runs.push(Run { began: (at, event), file: self.file, facts: vec![(event, fact)] }),
        }
    }

    /// Notes the write that an answer names, if it names one.
    pub fn learn_from_answer(
        &mut self,
        event: usize,
        asked: &Operation,
        answer: &Answer,
    ) -> Option<usize> {
        let refusal = answer.refusal.filter(|_| asked.payment_id().is_some());
        let refused = refusal.map(|refusal| asked.refused(refusal));
        Some(self.learn(event, answer.write?, refused.as_ref().unwrap_or(asked), None))
    }

    /// Notes what an event says of a write, and returns the write's index.
    fn learn(
        &mut self,
        event: usize,
        id: WriteId,
        operation: &Operation,
        number: Option<u64>,
    ) -> usize {
        let (holder, operation) = (holder(operation), self.operations.intern(operation));
        let sequences = self.write_index.entry(id.origin).or_default();
        let index = sequences.get(id.sequence).unwrap_or_else(|| {
            sequences.insert(id.sequence, self.writes.len());
            self.writes.push(Write {
                id,
                operation,
                holder,
                learnt: event,
                number,
                customer: None,
                served: None,
                reflects: None,
                acknowledged: None,
            });
            self.writes.len() - 1
        });
        let write = &mut self.writes[index];
        write.number = write.number.or(number);
        write.holder = write.holder.max(holder);
        if write.operation != operation || number.or(write.number) != write.number {
            self.clashes.push(Clash { event, write: index, operation, number });
        }
        index
    }

    /// The opening balance, if the processes agree on one.
    pub fn opening(&self) -> Option<Money> {
        self.openings.first().copied().filter(|_| self.openings.len() == 1)
    }

    pub fn write(&self, id: WriteId) -> Option<&Write> {
        Some(&self.writes[self.write_index.get(&id.origin)?.get(id.sequence)?])
    }

    /// The write together with all that its origin had applied before it.
    pub fn past<'a>(&'a self, write: &'a Write) -> Option<&'a VersionVector> {
        write.served.map(|served| &self.served[served].set).or(write.reflects.as_ref())
    }
}

fn holder(operation: &Operation) -> Holder {
    operation.payment_id().map(|id| id.holder()).unwrap_or_default()
}

/// Stands for an operation. Equal operations have equal ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OperationId(usize);

/// Every operation, stored once however many events repeat it.
#[derive(Default)]
pub(super) struct Operations {
    all: Vec<Operation>,
    ids: HashMap<Hashed, OperationId>,
}

impl Operations {
    fn intern(&mut self, operation: &Operation) -> OperationId {
        let mut operation = operation.clone();
        // A customer does not know as which holder a branch takes it.
        operation.payment_id_mut().into_iter().for_each(|id| id.set_holder(Holder::default()));
        *self.ids.entry(Hashed(operation)).or_insert_with_key(|Hashed(operation)| {
            self.all.push(operation.clone());
            OperationId(self.all.len() - 1)
        })
    }
}

impl Index<OperationId> for Operations {
    type Output = Operation;

    fn index(&self, id: OperationId) -> &Operation {
        &self.all[id.0]
    }
}

#[derive(PartialEq, Eq)]
struct Hashed(Operation);

impl Hash for Hashed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self(operation) = self;
        (operation.account(), operation.money()).hash(state);
        let id = operation.payment_id().map(|id| id.text());
        for text in [operation.to(), operation.key(), operation.value(), id].into_iter().flatten() {
            text.hash(state);
        }
    }
}
