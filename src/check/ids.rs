//! A payment id is decided once, and every later answer about it tells that decision.
//!
//! A write that is lost with its disk takes its id along, which may then be decided anew. So two
//! writes with one id are a violation only where a branch has both.

use std::collections::BTreeMap;

use super::audit::Audit;
use super::record::Served;
use super::story::{did, request, who};
use super::verdict::{About, Gap, ViolationKind};
use crate::bank::Fate;
use crate::causal::{Origin, VersionVector};

/// `held` is what each life had last.
pub(super) fn check(held: &BTreeMap<Origin, VersionVector>, audit: &mut Audit) {
    let record = audit.record;
    let mut doubled = Vec::new();
    for writes in audit.deciders.rivals() {
        doubled.extend(held.values().find_map(|set| {
            let mut both =
                writes.iter().map(|it| &record.writes[*it]).filter(|it| set.contains(it.id));
            both.next().zip(both.next())
        }));
    }
    for (first, second) in doubled {
        let story =
            format!("{}, and {}: one id, two writes", record.tell(first), record.tell(second));
        let about = About::writes([first.id, second.id]);
        audit.findings.violation(ViolationKind::DoubledWrite, second.learnt, story, about);
    }
    record.served.iter().for_each(|served| check_answer(served, audit));
}

fn check_answer(served: &Served, audit: &mut Audit) {
    let (record, answer) = (audit.record, &served.answer);
    let operation = &record.operations[served.operation];
    if operation.payment_id().is_none() || operation.is_write() && !answer.repeated {
        return;
    }
    let fate = |refusal: Option<_>| refusal.map_or(Fate::Applied, Fate::Refused);
    let told = answer.fate.unwrap_or(fate(answer.refusal));
    let decider = audit.deciders.of(served, record).map(|write| &record.writes[write]);
    let truth = match decider.map(|write| (write, &record.operations[write.operation])) {
        None if matches!(told, Fate::Pending | Fate::Unknown) => return,
        None if !audit.is_told(&served.set) => return audit.findings.gap(Gap::NoTaking),
        None => "the branch had no write with that id".into(),
        Some((_, decided)) if operation.is_write() && decided.asked() != operation => {
            format!("that id was of {}", request(decided.asked()))
        }
        Some((_, decided)) if fate(decided.refusal()) == told => return,
        Some((write, _)) => record.tell(write),
    };
    let (customer, branch) = (who(served.attempt.map(|it| it.customer)), served.origin.replica);
    let story = format!("{customer} {} at branch {branch}, but {truth}", did(operation, answer));
    let about = About::writes(decider.map(|write| write.id));
    audit.findings.violation(ViolationKind::WrongRefusal, served.event, story, about);
}
