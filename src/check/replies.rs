//! Joins what customers got to what branches sent, and checks that a step writes at most once.
//!
//! An answer that a customer got must be one that its branch gave. An answer that no customer got
//! is a lost reply, and its write counts all the same: that is where retries double money.

use super::audit::{Audit, Scene};
use super::customers::{Answered, Customers, Exchange, NEARBY};
use super::lookup::SearchHint;
use super::record::{OperationId, Record, Served};
use super::story::{did, request};
use super::verdict::{Gap, ViolationKind};
use crate::bank::{Attempt, BranchId};
use crate::causal::VersionVector;

/// What was served to clients whose own events are not in the history.
#[derive(Default)]
pub(super) struct Strangers {
    pub operations: u64,
    /// Their writes, which count as acknowledged.
    pub writes: Vec<usize>,
}

pub(super) fn check(customers: &mut Customers, audit: &mut Audit) -> Strangers {
    let record = audit.record;
    let index = ServedIndex::new(record);
    let mut heard = vec![false; record.served.len()];
    for answered in &mut customers.answers {
        answered.served = index.find(answered, customers.steps[answered.step].operation);
        answered.served.into_iter().for_each(|served| heard[served] = true);
        check_answer(answered, &customers.steps[answered.step], audit);
        if let Some(write) = answered.write {
            check_owner(answered, write, &customers.steps, audit);
            settle(&mut customers.steps[answered.step], write, answered.event, audit);
        }
    }

    let mut strangers = Strangers::default();
    let mut sorted_steps = None;
    for (index, served) in record.served.iter().enumerate() {
        if heard[index] || served.answer.repeated {
            continue;
        }
        let acknowledged = served.write.and_then(|write| record.writes[write].acknowledged);
        let sender = acknowledged.map(|(step, _)| step).or_else(|| {
            let sorted = sorted_steps.get_or_insert_with(|| sort_steps(&customers.steps));
            find_sender(served, sorted, &customers.steps)
        });
        let Some(step) = sender.map(|step| &mut customers.steps[step]) else {
            strangers.operations += 1;
            strangers.writes.extend(served.write);
            continue;
        };
        step.judged.set(true);
        if served.write.is_some() || served.answer.refusal.is_some() {
            // A branch decides twice only if it has forgotten, and then it repeats the later answer.
            step.unheard = Some(index);
        }
        if let Some(write) = served.write.filter(|_| acknowledged.is_none()) {
            settle(step, write, served.event, audit);
        }
    }
    audit.findings.gaps(Gap::NoCustomer, strangers.operations);
    strangers
}

/// The branches' answers, sorted so that those to the same try lie together.
struct ServedIndex<'a> {
    record: &'a Record,
    /// The try, the size of the set behind the answer, and the answer's index.
    sorted: Vec<((Attempt, BranchId, OperationId), u64, usize)>,
    hint: SearchHint,
}

impl<'a> ServedIndex<'a> {
    fn new(record: &'a Record) -> Self {
        let entry = |(index, served): (usize, &Served)| {
            Some((
                (served.attempt?, served.origin.into(), served.operation),
                served.set.count(),
                index,
            ))
        };
        let mut sorted: Vec<_> = record.served.iter().enumerate().filter_map(entry).collect();
        sorted.sort();
        Self { record, sorted, hint: SearchHint::default() }
    }

    /// The branch's answer to this try. There are several if the request was duplicated, or if
    /// sessions share a customer id, and then the closest match is taken.
    fn find(&self, answered: &Answered, operation: OperationId) -> Option<usize> {
        let (key, reply) = ((answered.attempt, answered.branch, operation), answered.reply);
        let size = reply.reflects.as_ref().map_or(0, VersionVector::count);
        let at = self.hint.partition_point(&self.sorted, |entry| (entry.0, entry.1) < (key, size));
        let later = self.sorted[at..].iter().take_while(|entry| entry.0 == key).take(NEARBY);
        let earlier = self.sorted[..at].iter().rev().take_while(|entry| entry.0 == key).take(1);
        let best = later.chain(earlier).map(|entry| entry.2).min_by_key(|index| {
            let served = &self.record.served[*index];
            (reply.reflects.as_ref() != Some(&served.set), reply.answer != served.answer)
        })?;
        (reply.reflects.is_some() || reply.answer == self.record.served[best].answer)
            .then_some(best)
    }
}

/// Checks an answer against the branch's record of it, which the audit has already seen.
fn check_answer(answered: &Answered, step: &Exchange, audit: &mut Audit) {
    let (record, &Answered { event, branch, reply, .. }) = (audit.record, answered);
    let operation = &record.operations[step.operation];
    let Some(set) = answered.set(record) else { return };
    step.judged.set(answered.served.is_some() || audit.can_check(operation.account(), set));
    let Some(served) = answered.served.map(|served| &record.served[served]) else {
        audit.findings.gap(Gap::NoServed);
        return audit.answer(Scene { event, branch, set }, operation, &reply.answer);
    };
    if reply.answer != served.answer {
        audit.answer(Scene { event, branch, set }, operation, &reply.answer);
    }
    let claimed = reply.reflects.as_ref().unwrap_or(set);
    let difference = if let Some(write) = claimed.beyond(set).next() {
        format!("the reply claimed {}, which the branch lacked", record.name(write))
    } else if let Some(write) = set.beyond(claimed).next() {
        format!("the reply left out {}, which the branch had", record.name(write))
    } else if (reply.answer.write, reply.answer.refusal)
        != (served.answer.write, served.answer.refusal)
    {
        "the branch recorded another outcome".into()
    } else {
        return;
    };
    let did = did(operation, &reply.answer);
    let story = format!("customer {} {did} at branch {branch}, but {difference}", step.customer);
    audit.findings.violation(
        ViolationKind::Disagreement,
        event,
        story,
        step.about(claimed.beyond(set).chain(set.beyond(claimed))),
    );
}

/// One write must not be the answer to two steps: one of them would vanish.
fn check_owner(answered: &Answered, write: usize, steps: &[Exchange], audit: &mut Audit) {
    let write = &audit.record.writes[write];
    let Some((owner, _)) = write.acknowledged.filter(|(owner, _)| *owner != answered.step) else {
        return;
    };
    let (owner, step) = (&steps[owner], &steps[answered.step]);
    // A call that takes up step 1 again looks like a new session.
    let resumed = answered.reply.answer.repeated
        && (owner.customer, owner.number) == (step.customer, step.number);
    if !resumed && owner.operation == step.operation {
        let story = format!(
            "{}, and step {} of customer {} was answered with the same write",
            audit.record.tell(write),
            step.number,
            step.customer
        );
        audit.findings.violation(
            ViolationKind::ReusedId,
            answered.event,
            story,
            step.about([write.id]),
        );
    }
}

/// Notes that a step became this write, which it may do once, and only if it did not fail.
fn settle(step: &mut Exchange, index: usize, event: usize, audit: &mut Audit) {
    let record = audit.record;
    let write = &record.writes[index];
    let taken_at = write.served.and_then(|served| record.served[served].attempt);
    let denied = taken_at.is_some_and(|attempt| Some(attempt.number) <= step.denied);
    if !denied && record.operations[step.operation].payment_id().is_some() {
        // It may be decided anew after a loss. `ids` judges that.
        return;
    }
    let mut writes = vec![write.id];
    let (kind, ending) = match step.write.replace(index) {
        Some(other) if other == index => return,
        Some(other) => {
            let mut both = [&record.writes[other], write];
            both.sort_by_key(|write| (write.number, write.id));
            let [first, second] = both.map(|write| {
                format!("{} at branch {}", record.name(write.id), write.id.origin.replica)
            });
            step.write = Some(other);
            writes.push(record.writes[other].id);
            (ViolationKind::DoubledWrite, format!("once, but it became both {first} and {second}"))
        }
        None if step.refused || denied => {
            let told = if step.refused { "was refused" } else { "gave it up as failed" };
            let (branch, name) = (write.id.origin.replica, record.name(write.id));
            (
                ViolationKind::WrongRefusal,
                format!("and {told}, but branch {branch} applied it ({name})"),
            )
        }
        None => return,
    };
    let request = request(&record.operations[step.operation]);
    let story = format!("customer {} asked for {request} {ending}", step.customer);
    audit.findings.violation(kind, event, story, step.about(writes));
}

fn sort_steps(steps: &[Exchange]) -> Vec<usize> {
    let mut sorted: Vec<_> = (0..steps.len()).collect();
    sorted.sort_by_key(|step| {
        let step = &steps[*step];
        (step.customer, step.number, step.operation, step.began)
    });
    sorted
}

/// The step behind an answer that no customer got. Of several that look alike, one that explains
/// it innocently is preferred, because the clocks of two hosts need not agree.
fn find_sender(served: &Served, sorted: &[usize], steps: &[Exchange]) -> Option<usize> {
    let attempt = served.attempt?;
    let key = (attempt.customer, attempt.step, served.operation);
    let key_of = |step: &Exchange| (step.customer, step.number, step.operation);
    let at = sorted
        .partition_point(|step| (key_of(&steps[*step]), steps[*step].began) <= (key, served.at));
    let nearby = &sorted[at.saturating_sub(NEARBY)..sorted.len().min(at + NEARBY)];
    let could_have_sent = |step: &Exchange| {
        // A step that began later and was answered at once is not the sender, on any clock.
        let too_late = step.began > served.at && step.answered && step.last_try.number == 1;
        key_of(step) == key && !too_late
    };
    nearby.iter().copied().filter(|step| could_have_sent(&steps[*step])).min_by_key(|step| {
        let step = &steps[*step];
        let settled = step.write.is_some() || step.refused || step.denied.is_some();
        (
            served.write.is_some() && settled,
            step.began > served.at,
            step.began.0.abs_diff(served.at.0),
        )
    })
}
