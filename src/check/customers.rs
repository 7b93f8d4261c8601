//! Gathers each customer's tries into steps, and its steps into sessions.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use super::lookup::Numbered;
use super::order::sort_acts;
use super::record::{Act, ActKind, OperationId, Record, Reply, Try};
use super::verdict::About;
use crate::bank::{Attempt, BranchId, CustomerId, Time};
use crate::causal::{VersionVector, WriteId};

/// How many look-alikes are considered where sessions share a customer id.
pub(super) const NEARBY: usize = 16;

#[derive(Default)]
pub(super) struct Customers<'a> {
    pub steps: Vec<Exchange>,
    /// Each customer's answers in the order in which it got them, one customer after another.
    pub answers: Vec<Answered<'a>>,
    /// For each session, the number of its last step.
    pub sessions: Vec<u64>,
    /// The sessions whose first steps are not in the history.
    pub resumed: BTreeSet<usize>,
    /// Answers to requests that are not in the history.
    pub unasked: u64,
}

/// One operation of a session, with all its tries.
pub(super) struct Exchange {
    pub customer: CustomerId,
    pub session: usize,
    pub number: u64,
    pub operation: OperationId,
    pub began: Time,
    stretch: usize,
    /// How many of [`Customers::answers`] came before the first try.
    pub answers_before: usize,
    pub last_try: Try,
    waiting: bool,
    pub answered: bool,
    pub refused: bool,
    pub gave_up: bool,
    /// The customer said that no try up to this one was applied.
    pub denied: Option<u32>,
    /// The write that it became.
    pub write: Option<usize>,
    /// The branch's last decision to take or refuse it, if the reply to that try never came.
    pub unheard: Option<usize>,
    /// Its outcome has been held against something.
    pub judged: Cell<bool>,
    /// The customer's previous step with the same number, in an earlier session.
    namesake: Option<usize>,
}

impl Exchange {
    /// For a story of this step and these writes.
    pub fn about(&self, writes: impl IntoIterator<Item = WriteId>) -> About {
        About { step: Some((self.customer, self.number)), ..About::writes(writes) }
    }
}

/// An answer as the customer got it.
pub(super) struct Answered<'a> {
    pub event: usize,
    pub step: usize,
    pub attempt: Attempt,
    pub branch: BranchId,
    pub reply: &'a Reply,
    pub write: Option<usize>,
    /// The branch's own record of it.
    pub served: Option<usize>,
}

impl<'a> Answered<'a> {
    /// The writes behind the answer: by the branch's own events, or else by the reply's word.
    pub fn set(&self, record: &'a Record) -> Option<&'a VersionVector> {
        self.served.map(|served| &record.served[served].set).or(self.reply.reflects.as_ref())
    }
}

/// A customer's latest step of each number.
type Latest = Numbered;

impl<'a> Customers<'a> {
    /// Follows every customer, and adds to the record what their answers tell of writes.
    pub fn follow(acts: &'a mut BTreeMap<CustomerId, Vec<Act>>, record: &mut Record) -> Self {
        let mut customers = Self::default();
        for (customer, acts) in acts {
            sort_acts(acts);
            let mut latest = Latest::default();
            let (mut session, mut stretch) = (None, 0);
            for act in &*acts {
                if std::mem::replace(&mut stretch, act.stretch) != act.stretch {
                    session = None;
                }
                match &act.kind {
                    ActKind::Sent(tried, operation) => {
                        let step = customers.retried(&latest, act.step, *tried, *operation);
                        let step = step.unwrap_or_else(|| {
                            customers.begin(
                                *customer,
                                &mut latest,
                                session,
                                act,
                                *tried,
                                *operation,
                            )
                        });
                        let step = &mut customers.steps[step];
                        step.denied = step.denied.filter(|denied| *denied < tried.number);
                        (step.last_try, step.waiting) = (*tried, true);
                        session = Some(step.session);
                    }
                    ActKind::Answered(tried, reply) => {
                        customers.answer(&latest, act, *tried, reply, record);
                    }
                    ActKind::Missed(tried) => {
                        let step = customers.awaiting(&latest, act.step, *tried).next();
                        step.into_iter().for_each(|step| customers.steps[step].waiting = false);
                    }
                    ActKind::GaveUp { unknown } => {
                        let Some(step) = latest.get(act.step) else { continue };
                        let step = &mut customers.steps[step];
                        (step.waiting, step.gave_up) = (false, true);
                        if !unknown {
                            step.denied = Some(step.last_try.number);
                        }
                    }
                }
            }
        }
        customers
    }

    /// The customer's steps with this number, the latest first.
    fn numbered(&self, latest: &Latest, number: u64) -> impl Iterator<Item = usize> {
        let first = latest.get(number);
        std::iter::successors(first, |step| self.steps[*step].namesake).take(NEARBY)
    }

    fn awaiting(&self, latest: &Latest, number: u64, tried: Try) -> impl Iterator<Item = usize> {
        self.numbered(latest, number)
            .filter(move |step| self.steps[*step].waiting && self.steps[*step].last_try == tried)
    }

    /// The step that this try repeats, if any.
    fn retried(
        &self,
        latest: &Latest,
        number: u64,
        tried: Try,
        operation: OperationId,
    ) -> Option<usize> {
        self.numbered(latest, number).find(|step| {
            let step = &self.steps[*step];
            // A later call of the same session may count its tries from 1 again.
            let resumed = number > 1
                && !step.answered
                && self.steps.last().map(|last| last.session) == Some(step.session);
            step.operation == operation && (tried.number > 1 || resumed)
        })
    }

    fn begin(
        &mut self,
        customer: CustomerId,
        latest: &mut Latest,
        current: Option<usize>,
        act: &Act,
        tried: Try,
        operation: OperationId,
    ) -> usize {
        // A step carries on the latest session that had got just as far.
        let before = act.step.saturating_sub(1);
        let steps = self.numbered(latest, before).map(|step| &self.steps[step]);
        let mut sessions =
            steps.filter(|step| step.stretch == act.stretch).map(|step| step.session);
        let carried_on = sessions.find(|session| self.sessions[*session] == before).or(current);
        drop(sessions);
        let session = carried_on.filter(|_| act.step > 1).unwrap_or_else(|| {
            self.resumed.extend((act.step > 1).then_some(self.sessions.len()));
            self.sessions.push(0);
            self.sessions.len() - 1
        });
        self.sessions[session] = act.step;
        let index = self.steps.len();
        self.steps.push(Exchange {
            customer,
            session,
            number: act.step,
            operation,
            began: act.at,
            stretch: act.stretch,
            answers_before: self.answers.len(),
            last_try: tried,
            waiting: true,
            answered: false,
            refused: false,
            gave_up: false,
            denied: None,
            write: None,
            unheard: None,
            judged: Cell::new(false),
            namesake: latest.insert(act.step, index),
        });
        index
    }

    fn answer(
        &mut self,
        latest: &Latest,
        act: &Act,
        tried: Try,
        reply: &'a Reply,
        record: &mut Record,
    ) {
        let Reply { answer, reflects } = reply;
        // Calls that overlap can wait for the very same try. Then the answer's content decides.
        let fits = |step: &usize| {
            let operation = self.steps[*step].operation;
            match answer.write.and_then(|id| record.write(id)) {
                Some(write) => write.operation == operation,
                None => {
                    record.operations[operation].is_write()
                        == (answer.write.is_some() || answer.refusal.is_some() || answer.repeated)
                }
            }
        };
        let awaiting = || self.awaiting(latest, act.step, tried);
        let found =
            awaiting().nth(1).and_then(|_| awaiting().find(fits)).or_else(|| awaiting().next());
        let Some(index) = found.or_else(|| latest.get(act.step)) else {
            self.unasked += 1;
            return;
        };
        let step = &mut self.steps[index];
        (step.waiting, step.answered) = (false, true);
        step.refused |= answer.refusal.is_some();

        let operation = record.operations[step.operation].clone();
        let write = record.learn_from_answer(act.event, &operation, answer).inspect(|&known| {
            let write = &mut record.writes[known];
            write.customer.get_or_insert(step.customer);
            write.acknowledged.get_or_insert((index, act.event));
            if write.served.is_none() && !answer.repeated {
                write.reflects.clone_from(reflects);
                write.number = write.number.or(reflects.as_ref().map(VersionVector::count));
            }
        });
        self.answers.push(Answered {
            event: act.event,
            step: index,
            attempt: Attempt { customer: step.customer, step: act.step, number: tried.number },
            branch: tried.branch,
            reply,
            write,
            served: None,
        });
    }
}
