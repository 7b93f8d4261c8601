//! The inputs that a program is graded on, and what each run of it is held to.

use std::time::Duration;

use super::answer::Reading;
use super::mark::{Grade, Mark};
use super::messages::Traffic;
use super::results::Terms;
use super::score::{Marksheet, Score};
use super::seeded::{Seeded, seeded_inputs};
use crate::causal::{Guarantee, Guarantees};
use crate::check::balances::Order;
use crate::scenario::{ClockFiles, Dialect, Format, Rules, Scenario};

/// The two guarantees that the course asks for.
const COURSE: [Guarantee; 2] = [Guarantee::ReadYourWrites, Guarantee::MonotonicWrites];

/// The handouts suggest sleeping 3 s, after a customer or before a query.
const TIME_FOR_EACH: Duration = Duration::from_secs(4);
const TIME_TO_START: Duration = Duration::from_secs(20);
const LEAST_TIME: Duration = Duration::from_secs(60);

/// One input, which is worth one point.
pub(crate) struct Case {
    pub name: String,
    pub scenario: Scenario,
    /// The file's text, if it is a seeded one.
    pub text: Option<String>,
    /// The guarantee that it is built to expose.
    pub guarantee: Option<Guarantee>,
    /// Whether it is run a second time, with propagation held back.
    pub is_held: bool,
    /// The same events by one customer. An assignment with one customer does not ask a program to
    /// cope with two, so this stands in wherever held runs can test what the assignment does ask.
    pub solo: Option<Box<Case>>,
}

impl Case {
    pub fn is_small(&self) -> bool {
        self.time() < 2 * LEAST_TIME
    }

    /// How long a program may take for it, unless the user says otherwise.
    pub fn time(&self) -> Duration {
        let pauses: usize = self.scenario.visits.iter().map(|visit| 1 + visit.steps.len()).sum();
        LEAST_TIME.max(TIME_TO_START + TIME_FOR_EACH * u32::try_from(pauses).unwrap_or(u32::MAX))
    }
}

pub(crate) struct Syllabus {
    /// In the order in which they are run: the seeded ones, which are small, and then the given one.
    pub cases: Vec<Case>,
    pub is_of_clocks: bool,
    /// Whether events name their branch.
    pub customers_move: bool,
    pub notes: Vec<String>,
    rules: Rules,
    /// The guarantees that must hold however late propagation is.
    demanded: Guarantees,
    /// What the given input leaves open, the seeded ones must too: the order of customers, and
    /// whether a result has each query's balance or each customer's last.
    has_one_customer: bool,
    ends_with_only_read: bool,
}

impl Syllabus {
    /// `chosen` are the guarantees that the user named, which the rules already have.
    pub fn new(
        name: String,
        given: Scenario,
        dialect: &Dialect,
        rules: Rules,
        chosen: Option<Guarantees>,
        seed: u64,
    ) -> Self {
        let is_of_clocks = dialect.asks_for_clocks() && given.format == Format::Recv;
        let customers_move = given.format != Format::Recv;
        let course = COURSE.into_iter().filter(|one| rules.guarantees.contains(*one));
        let demanded = chosen.unwrap_or(course.fold(Guarantees::NONE, Guarantees::with));
        let limit = chosen.filter(|chosen| customers_move && *chosen != Guarantees::ALL);
        let visits = &given.visits;
        let has_one_customer = visits.iter().all(|visit| visit.customer == visits[0].customer);
        let mut cases = Vec::new();
        for Seeded { name, scenario, guarantee } in seeded_inputs(&given, is_of_clocks, seed) {
            let is_held = guarantee.is_some_and(|one| demanded.contains(one));
            if is_held || limit.is_none() {
                let case = |scenario: Scenario, solo| {
                    let (name, text) =
                        (format!("seeded {name}"), Some(scenario.to_json_in(dialect)));
                    Case { name, scenario, text, guarantee, is_held, solo }
                };
                let may_be_solo =
                    has_one_customer && customers_move && !rules.concurrent && !is_held;
                let solo = by_one_customer(&scenario).filter(|_| may_be_solo);
                cases.push(case(scenario, solo.map(|solo| Box::new(case(solo, None)))));
            }
        }
        let mut notes = Vec::new();
        if !customers_move && !is_of_clocks && rules.concurrent {
            let note = "customers who run at once and never move need not see each other's writes, \
                        so propagation was not checked";
            notes.push(note.into());
        }
        if !customers_move && chosen.is_some() {
            notes.push("the input's events name no branch, so no guarantee was tested".into());
        }
        let ends_with_only_read = visits.iter().all(|visit| {
            let first_read = visit.steps.iter().position(|step| !step.operation.is_write());
            first_read.is_some_and(|place| place + 1 == visit.steps.len())
        });
        if visits.iter().any(|visit| !visit.steps.is_empty()) {
            cases.push(Case {
                name,
                scenario: given,
                text: None,
                guarantee: None,
                is_held: false,
                solo: None,
            });
        }
        Self {
            cases,
            is_of_clocks,
            customers_move,
            notes,
            rules,
            demanded,
            has_one_customer,
            ends_with_only_read,
        }
    }

    /// The marksheet for a score on each case, in their order.
    pub fn marksheet(&self, mut scores: Vec<Score>) -> Marksheet {
        if self.cases.last().is_some_and(|case| case.text.is_none()) {
            scores.rotate_right(1);
        }
        Marksheet { scores, ..Marksheet::default() }
    }

    /// The marksheet of a program that was not run. It has the same points on offer as any other.
    pub fn zero(&self, mark: Mark, why: &str) -> Marksheet {
        self.marksheet(self.cases.iter().map(|case| Score::zero(&case.name, mark, why)).collect())
    }

    /// Grades a run by its result and, if they were seen, by its calls. Also gives its clocks.
    pub(super) fn grade(
        &self,
        case: &Case,
        reading: &Reading,
        traffic: Option<&Traffic>,
        was_held: bool,
    ) -> (Grade, Option<ClockFiles>) {
        let is_seeded = case.text.is_some();
        let traffic = traffic.filter(|traffic| self.customers_move && traffic.is_followed());
        let strays = &traffic.map(Traffic::strays).unwrap_or_default();
        let last_read_suffices = is_seeded && self.customers_move && self.ends_with_only_read;
        let calm = Terms { strays, last_read_suffices, ..Terms::of(&self.rules) };
        // A program may sleep between customers, so a late run holds each session only to its own
        // guarantees. The plots read where they wrote, to learn what became of a write.
        let guarantees = self.demanded.with(Guarantee::ReadYourWrites);
        let by_session = Terms { guarantees, order: Order::AtOnce, ..calm };
        let (mut grade, clocks) =
            reading.grade(&case.scenario, if was_held { by_session } else { calm });

        let is_open = self.has_one_customer && case.scenario.visits.len() > 1 && traffic.is_some();
        if is_seeded && is_open && !was_held && grade.mark() == Mark::Wrong {
            grade = reading.grade(&case.scenario, by_session).0;
            grade.notes.push(format!(
                "the given input has one customer, so each customer here is held only to {}",
                Vec::from_iter(guarantees.iter().map(Guarantee::name)).join(" and ")
            ));
        }
        // A seeded input asks one question, and most of its events only prepare for that.
        if is_seeded && !grade.is_sound() {
            grade.share = 0.0;
        }
        (grade, clocks)
    }
}

/// The same events, all by the first customer. None if they already are.
fn by_one_customer(scenario: &Scenario) -> Option<Scenario> {
    let mut solo = scenario.clone();
    let others = solo.visits.split_off(1);
    solo.visits[0].steps.extend(others.into_iter().flat_map(|visit| visit.steps));
    (solo != *scenario).then_some(solo)
}
