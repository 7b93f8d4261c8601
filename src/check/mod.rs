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
//! | [`ids`] | Was each payment id decided once, and did each repeat and lookup tell that decision? |
//! | [`copies`] | Was each write stored at as many branches as its acknowledgement promised? |
//! | [`ending`] | Do the branches agree in the end, and hold every acknowledged write? |
//! | [`statements`] | Does each statement add up, and list what its branch applied, in that order? |
//! | [`balances_only`] | Where replies name no writes: does any set of writes explain each balance? |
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
//! - Sessions that use the same customer id are told apart by their step numbers and their place in
//!   a file. That is exact if they follow one another, and a guess if they overlap.
//! - The hosts' clocks are not trusted: see [`order`].

mod audit;
pub(crate) mod balances;
mod balances_only;
mod branches;
mod copies;
mod customers;
mod deciders;
mod ending;
mod ids;
mod ledger;
mod lookup;
mod order;
mod record;
mod replies;
mod sessions;
mod statements;
pub(crate) mod story;
mod verdict;

pub(crate) use statements::Statement;
pub(crate) use verdict::{About, Verdict, Violation, ViolationKind};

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
    statements: Vec<Statement>,
    keeps_all: bool,
}

impl Checker {
    /// A checker that holds every session to these guarantees, whichever the run enforced.
    pub fn new(guarantees: Guarantees) -> Self {
        Self { guarantees, record: Record::default(), statements: Vec::new(), keeps_all: false }
    }

    /// Has the verdict list every violation, however many there are of a kind.
    pub fn keeping_all(self) -> Self {
        Self { keeps_all: true, ..self }
    }

    /// Notes the next event.
    pub fn record(&mut self, timed: &Timed) {
        self.record.add(timed);
    }

    /// Notes a statement, which no history holds.
    pub fn record_statement(&mut self, statement: Statement) {
        self.statements.push(statement);
    }

    /// Says that the events from here on are those of another file.
    pub fn next_file(&mut self) {
        self.record.file += 1;
    }

    /// Says that the bank may have had other customers, whose writes are not recorded.
    pub fn expect_others(&mut self) {
        self.record.is_partial = true;
    }

    /// Judges all that was recorded.
    pub fn finish(self) -> Verdict {
        let Self { guarantees, mut record, statements, keeps_all } = self;
        let mut acts = std::mem::take(&mut record.acts);
        branches::replay(&mut record);
        let mut customers = Customers::follow(&mut acts, &mut record);

        let mut audit = Audit::new(&record);
        audit.findings.keeps_all = keeps_all;
        let held = branches::check(&mut audit);
        let strangers = replies::check(&mut customers, &mut audit);
        sessions::check(&customers, guarantees, &mut audit);
        ids::check(&held, &mut audit);
        copies::check(&customers, &mut audit);
        statements::check(&statements, &mut audit);
        let lost = ending::check(&held, &strangers.writes, &mut audit);

        let mut findings = audit.finish();
        findings.gaps(Gap::NoRequest, customers.unasked);
        findings.gaps(Gap::NoBeginning, customers.resumed.len() as u64);
        let mut writes = record.writes.len() as u64;
        if let Some(opening) = balances_only::opening(&customers, &record) {
            let taken =
                balances_only::check(opening, &customers, &record, guarantees, &mut findings);
            writes = writes.max(taken);
        } else {
            let setless = customers.answers.iter().filter(|answer| answer.set(&record).is_none());
            findings.gaps(Gap::NoSet, setless.count() as u64);
        }
        let judged = customers.steps.iter().filter(|step| step.judged.get()).count() as u64;
        Verdict {
            operations: customers.steps.len() as u64 + strangers.operations,
            judged: judged + strangers.operations,
            writes,
            lost,
            ..findings.into_verdict(guarantees)
        }
    }
}

#[cfg(test)]
mod tests;
