//! The four guarantees: what each session was owed, and whether it got it.
//!
//! | | owed the session's acknowledged writes | owed all that its reads reflected |
//! | --- | --- | --- |
//! | a read | read-your-writes | monotonic-reads |
//! | a write, taken or refused | monotonic-writes | writes-follow-reads |
//!
//! A refused write has seen the balance, so afterwards it counts as a read. A write whose outcome
//! the customer never learnt is owed to nobody.

use super::audit::Audit;
use super::customers::{Answered, Customers, Exchange};
use super::story::did;
use super::verdict::{About, Gap, ViolationKind};
use crate::bank::{Answer, BranchId, Operation, Refusal};
use crate::causal::{Guarantee, Guarantees, VersionVector, WriteId};

/// For each origin, the last write that a session is owed, and the answer that it is owed for.
#[derive(Clone, Default)]
struct Owed(Vec<(WriteId, usize)>);

impl Owed {
    fn add(&mut self, write: WriteId, answer: usize) {
        match self.0.binary_search_by_key(&write.origin, |(owed, _)| owed.origin) {
            Ok(at) if self.0[at].0 < write => self.0[at] = (write, answer),
            Ok(_) => {}
            Err(at) => self.0.insert(at, (write, answer)),
        }
    }

    fn missing_from(&self, set: &VersionVector) -> Option<(WriteId, usize)> {
        self.0.iter().copied().filter(|(write, _)| !set.contains(*write)).min_by_key(|owed| owed.1)
    }
}

#[derive(Clone, Default)]
struct SessionDebt {
    written: Owed,
    read: Owed,
    /// The last acknowledged write, and its answer.
    last_write: Option<(WriteId, usize)>,
}

/// A branch serves a step, holding these writes.
#[derive(Clone, Copy)]
struct Service<'a> {
    event: usize,
    step: &'a Exchange,
    branch: BranchId,
    answer: &'a Answer,
    set: &'a VersionVector,
}

pub(super) fn check(customers: &Customers, guarantees: Guarantees, audit: &mut Audit) {
    let record = audit.record;
    let mut judge = Judge { customers, guarantees, audit };
    let mut sessions = vec![SessionDebt::default(); customers.sessions.len()];
    let mut steps = customers.steps.iter().peekable();
    for index in 0..=customers.answers.len() {
        // A decision whose reply was lost was made in the past. It was owed what the session had
        // when it sent the step, and not what the session has learnt since.
        while let Some(step) = steps.next_if(|step| step.answers_before <= index) {
            if let Some(service) = judge.unheard(step) {
                judge.judge(service, &sessions[step.session]);
            }
        }
        let Some(answered) = customers.answers.get(index) else { break };
        let &Answered { event, branch, reply, .. } = answered;
        let (step, answer) = (&customers.steps[answered.step], &reply.answer);
        let (session, set) = (&mut sessions[step.session], answered.set(record));
        let operation = &record.operations[step.operation];
        let (is_write, has_id) = (operation.is_write(), operation.payment_id().is_some());
        match set {
            Some(_) if is_write && answer.repeated && !has_id => {
                judge.judge_repeat(step, answered, session)
            }
            Some(set) => judge.judge(Service { event, step, branch, answer, set }, session),
            None => {}
        }
        let repeats = answered.served.filter(|_| is_write && answer.refusal.is_none());
        let repeated = repeats.and_then(|it| judge.audit.deciders.of(&record.served[it], record));
        if let Some(write) = answer.write.or(repeated.map(|write| record.writes[write].id)) {
            session.written.add(write, index);
            session.last_write = Some((write, index));
        } else if let Some(set) = set.filter(|_| !is_write || answer.refusal.is_some()) {
            set.iter().for_each(|write| session.read.add(write, index));
        }
    }
}

/// The guarantees that owe an operation its session's writes, and what its reads reflected.
pub(super) fn guarantees_of(operation: &Operation) -> [Guarantee; 2] {
    if operation.is_write() {
        [Guarantee::MonotonicWrites, Guarantee::WritesFollowReads]
    } else {
        [Guarantee::ReadYourWrites, Guarantee::MonotonicReads]
    }
}

struct Judge<'a, 'b> {
    customers: &'b Customers<'b>,
    guarantees: Guarantees,
    audit: &'b mut Audit<'a>,
}

impl<'a: 'b, 'b> Judge<'a, 'b> {
    fn unheard(&self, step: &'b Exchange) -> Option<Service<'b>> {
        let served = &self.audit.record.served[step.unheard?];
        let (event, branch) = (served.event, served.origin.into());
        Some(Service { event, step, branch, answer: &served.answer, set: &served.set })
    }

    fn judge(&mut self, service: Service, session: &SessionDebt) {
        let step = service.step;
        let guarantees = guarantees_of(&self.audit.record.operations[step.operation]);
        for (guarantee, owed) in guarantees.into_iter().zip([&session.written, &session.read]) {
            // A session that began before the history did may be owed what no event shows.
            if !owed.0.is_empty() || !self.customers.resumed.contains(&step.session) {
                self.audit.findings.checked(guarantee);
            }
            if !owed.0.is_empty() && self.guarantees.contains(guarantee) {
                step.judged.set(true);
            }
            if let Some(missing) = owed.missing_from(service.set) {
                self.report(guarantee, service, missing);
            }
        }
    }

    /// A repeated answer was judged as of its first try. What remains is the write before it in
    /// the same batch, which was not yet acknowledged then.
    fn judge_repeat(&mut self, step: &'b Exchange, repeated: &Answered, session: &SessionDebt) {
        let Some(service) = self.unheard(step) else {
            return self.audit.findings.gap(Gap::NoTaking);
        };
        // A rival decision, by a copy of the branch, followed the copy's own write. That a step
        // was decided twice is reported elsewhere.
        let life = |served: usize| self.audit.record.served[served].origin;
        if repeated.served.is_some_and(|served| Some(life(served)) != step.unheard.map(life)) {
            return;
        }
        let Some((write, answer)) = session.last_write else { return };
        let before = &self.customers.steps[self.customers.answers[answer].step];
        let in_batch =
            answer >= step.answers_before && before.number < step.number && !before.gave_up;
        if in_batch && !service.set.contains(write) {
            self.report(Guarantee::MonotonicWrites, service, (write, answer));
        }
    }

    fn report(
        &mut self,
        guarantee: Guarantee,
        service: Service,
        (write, owed_for): (WriteId, usize),
    ) {
        // Cancelling a write rests on no balance, so it is owed nothing.
        if !self.guarantees.contains(guarantee)
            || service.answer.refusal == Some(Refusal::Cancelled)
        {
            return;
        }
        let record = self.audit.record;
        let earlier = &self.customers.answers[owed_for];
        let deed = |step: &Exchange, answer, branch| {
            format!("{} at branch {branch}", did(&record.operations[step.operation], answer))
        };
        let first =
            deed(&self.customers.steps[earlier.step], &earlier.reply.answer, earlier.branch);
        let then = deed(service.step, service.answer, service.branch);
        let name = record.name(write);
        let link = if earlier.write.is_some() {
            format!(" ({name})")
        } else {
            format!(", which had {name}")
        };
        let customer = service.step.customer;
        let story = format!("customer {customer} {first}{link}, then {then}, which lacked {name}");
        let about = About { earlier: Some(earlier.event), ..service.step.about([write]) };
        self.audit.findings.violation(
            ViolationKind::Guarantee(guarantee),
            service.event,
            story,
            about,
        );
    }
}
