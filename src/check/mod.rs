//! The checker: judges a recorded run, and tells the story of what went wrong.
//!
//! Checking a history is usually a search for an order that would explain it. Here the branches
//! say which writes they applied, and in which order, so there is nothing to search for. The
//! checker replays what they say, and holds everything else against that:
//!
//! | module | its question |
//! | --- | --- |
//! | [`branches`] | Did each branch apply each write once, after its causes, and keep it? |
//! | [`audit`] | Does each balance, detail and refusal follow from the writes that it reflects? |
//! | [`replies`] | Did customers get what the branches sent, and did each step write at most once? |
//! | [`sessions`] | Did each operation get the writes that its session was owed? |
//! | [`ending`] | Do the branches agree in the end, and hold every acknowledged write? |
//!
//! It shares no logic with the code that it judges: it uses neither the causal log nor sessions,
//! and never looks at a customer's token. Only each process's own order is reliable, so a reply
//! may come before the events that explain it. Hence events are only noted as they come, in a
//! [`Record`], and judged at the end, in a fixed number of passes.
//!
//! # Caveats
//!
//! - A history may tell only part of a run. What cannot be judged then is counted as a
//!   [`Gap`], and the verdict has a note on it.
//! - Sessions that use the same customer id are told apart by their step numbers and by time. That
//!   is exact if they follow one another, and a guess if they overlap.

mod audit;
pub(crate) mod balances;
mod branches;
mod customers;
mod ending;
mod ledger;
mod lookup;
mod record;
mod replies;
mod results;
mod sessions;
mod story;
mod verdict;

pub(crate) use results::{Expected, Grade, Mark};
#[cfg(test)]
pub(crate) use verdict::Violation;
pub(crate) use verdict::{Verdict, ViolationKind};

use self::audit::Audit;
use self::customers::Customers;
use self::record::Record;
use self::verdict::Gap;
use crate::bank::Timed;
use crate::causal::Guarantees;

/// Takes the events of a history one by one, and then judges them.
pub(crate) struct Checker {
    guarantees: Guarantees,
    record: Record,
}

impl Checker {
    /// A checker that holds every session to these guarantees, whichever the run enforced.
    pub fn new(guarantees: Guarantees) -> Self {
        Self { guarantees, record: Record::default() }
    }

    /// Notes the next event.
    pub fn record(&mut self, timed: &Timed) {
        self.record.add(timed);
    }

    /// Judges all that was recorded.
    pub fn finish(self) -> Verdict {
        let Self { guarantees, mut record } = self;
        let mut acts = std::mem::take(&mut record.acts);
        branches::replay(&mut record);
        let mut customers = Customers::follow(&mut acts, &mut record);

        let mut audit = Audit::new(&record);
        let held = branches::check(&mut audit);
        let strangers = replies::check(&mut customers, &mut audit);
        sessions::check(&customers, guarantees, &mut audit);
        let lost = ending::check(&held, &strangers.writes, &mut audit);

        let mut findings = audit.finish();
        findings.gaps(Gap::NoRequest, customers.unasked);
        let operations = customers.steps.len() as u64 + strangers.operations;
        findings.into_verdict(guarantees, operations, record.writes.len() as u64, lost)
    }
}

#[cfg(test)]
mod tests;
