//! Judges someone's result by its input.

use std::collections::BTreeMap;
use std::fmt;

use super::align::{Stretch, align, in_place, places, settle_money};
use super::fields::{flaw, same_event, same_outcome};
use super::{shorten, surplus_empty_entries};
use crate::bank::{Money, Target, count};
use crate::causal::Guarantees;
use crate::check::balances::{self, Observed, Order, Outcome, Ruling};
use crate::check::story::request;
use crate::scenario::{Reported, ResultFile, Rules, Scenario};

/// What a grade comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    Right,
    NotJudged,
    Wrong,
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Right => "right",
            Self::NotJudged => "not judged",
            Self::Wrong => "wrong",
        })
    }
}

/// The judgement of one result.
#[derive(Debug, Default)]
pub(crate) struct Grade {
    /// The events that the result's shape has a reply for.
    pub events: usize,
    pub right: usize,
    /// Replies to no event.
    pub surplus: usize,
    not_judged: usize,
    /// One line for each.
    mistakes: Vec<String>,
    notes: Vec<String>,
}

impl Grade {
    /// Grades a result by the order of customers and the guarantees that the rules give.
    pub fn new(scenario: &Scenario, rules: &Rules, result: ResultFile) -> Self {
        let paper = Paper::new(scenario, rules.guarantees, result);
        let mut grade = paper.grade(if rules.concurrent { Order::AtOnce } else { Order::InTurn });
        if !rules.concurrent
            && grade.mark() == Mark::Wrong
            && paper.grade(Order::AtOnce).mark() == Mark::Right
        {
            let note = "the result is right only if the customers ran at once: if they may, add \
                        --concurrent";
            grade.notes.push(note.into());
        }
        grade
    }

    /// The grade of so many events, of which every one was judged.
    pub fn of_mistakes(events: usize, right: usize, surplus: usize, mistakes: Vec<String>) -> Self {
        Self { events, right, surplus, mistakes, ..Self::default() }
    }

    pub fn mark(&self) -> Mark {
        if !self.mistakes.is_empty() {
            Mark::Wrong
        } else if self.not_judged > 0 || self.events == 0 {
            Mark::NotJudged
        } else {
            Mark::Right
        }
    }
}

/// A headline, the mistakes and the notes. No final newline.
impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = self.mark();
        match self.events {
            0 => write!(f, "{mark}: the input has no event that this result would show")?,
            all => write!(f, "{mark}: {} of {} right", self.right, count(all as u64, "event"))?,
        }
        if self.surplus > 0 {
            write!(f, ", and {} surplus", self.surplus)?;
        }
        shorten(self.mistakes.iter().cloned()).iter().try_for_each(|line| write!(f, "\n{line}"))?;
        self.notes.iter().try_for_each(|note| write!(f, "\nnote: {note}"))
    }
}

/// A result laid beside its input. Each list has an item for each of the input's events.
struct Paper {
    opening: Money,
    operations: Vec<Observed>,
    /// The number by which each event is called.
    numbers: Vec<u64>,
    states: Vec<State>,
    /// Mistakes that are of no event, and how many replies they concern.
    surplus: Vec<(String, usize)>,
}

#[derive(Clone)]
enum State {
    /// The result's shape says nothing of such events.
    Hidden,
    Answered,
    /// It is wrong whatever its outcome. Of several missing in a row, only the first tells so.
    Flawed(Option<String>),
}

impl Paper {
    fn new(scenario: &Scenario, guarantees: Guarantees, result: ResultFile) -> Self {
        let mut paper = Self::blank(scenario, guarantees);
        let format = result.format.unwrap_or(scenario.format);
        let answers = balances::answers_in_turn(paper.opening, &paper.operations);
        let mut answers = paper.operations.iter().map(|observed| observed.branch).zip(&answers);
        let reference = ResultFile::of_visits(&scenario.visits, format, |_, _| answers.next());
        let shown = paper.operations.iter().enumerate();
        let shown = shown.filter(|(_, observed)| format.shows(&observed.operation));
        let mut events: Vec<_> = shown.map(|(index, _)| index).zip(reference.replies).collect();

        // Customers who run at once finish in any order, so only each one's own order counts.
        let mut saved = result.replies;
        let ranks: BTreeMap<_, _> =
            events.iter().rev().map(|(index, reply)| (reply.customer, *index)).collect();
        if saved.iter().all(|reply| ranks.contains_key(&reply.customer)) {
            saved.sort_by_key(|reply| ranks[&reply.customer]);
            events.sort_by_key(|(_, reply)| ranks[&reply.customer]);
        }
        let (events, replies): (Vec<_>, Vec<_>) = events.into_iter().unzip();
        paper.fill_in(saved, &replies, &events);
        if !paper.states.iter().any(|state| matches!(state, State::Flawed(_))) {
            for entry in surplus_empty_entries(&result.empty_entries, &reference.empty_entries) {
                paper.surplus.push((format!("{} is surplus: {entry}", entry.place), 1));
            }
        }
        paper
    }

    /// The input's events, with nothing reported yet.
    fn blank(scenario: &Scenario, guarantees: Guarantees) -> Self {
        let (mut operations, mut numbers) = (Vec::new(), Vec::new());
        for visit in &scenario.visits {
            for (place, step) in (1..).zip(&visit.steps) {
                numbers.push(step.id.unwrap_or(place));
                operations.push(Observed {
                    customer: visit.customer,
                    session: 0,
                    guarantees: visit.guarantees.unwrap_or(guarantees),
                    branch: if let Target::Branch(id) = step.target { Some(id) } else { None },
                    operation: step.operation.clone(),
                    outcome: Outcome::Unreported,
                    balance: None,
                    value: None,
                });
            }
        }
        let states = vec![State::Hidden; operations.len()];
        Self { opening: scenario.opening, operations, numbers, states, surplus: Vec::new() }
    }

    /// Notes what the saved replies say. `events[i]` is the event of `reference[i]`.
    fn fill_in(&mut self, mut saved: Vec<Reported>, reference: &[Reported], events: &[usize]) {
        // Reads that all lag behind look like a shift, so a result that fits as it is stays so.
        let stretches = in_place(&saved, reference).unwrap_or_else(|| align(&saved, reference));
        settle_money(&mut saved, reference, &stretches);
        for stretch in stretches {
            match stretch {
                Stretch::Pair { saved: at, reference: of } => {
                    self.answer(events[of], &saved[at], &reference[of]);
                }
                Stretch::OnlyReference(range) => self.miss(&events[range]),
                Stretch::OnlySaved(range) => {
                    let (earlier, replies) = (&saved[..range.start], &saved[range]);
                    self.surplus.push((tell_surplus(earlier, replies), replies.len()));
                }
            }
        }
    }

    fn answer(&mut self, event: usize, saved: &Reported, reference: &Reported) {
        if let Some(flaw) = flaw(saved, reference) {
            let mistake = format!("the reply to {} {flaw}", self.request(event));
            self.states[event] = State::Flawed(Some(mistake));
            return;
        }
        self.states[event] = State::Answered;
        let observed = &mut self.operations[event];
        observed.outcome = match saved.is_refused {
            Some(true) => Outcome::Refused,
            None if observed.operation.is_write() => Outcome::Unreported,
            _ => Outcome::Served,
        };
        observed.branch = observed.branch.or(saved.branch);
        observed.balance = saved.balance;
        observed.value = saved.value.clone().filter(|_| reference.is_get());
    }

    fn miss(&mut self, events: &[usize]) {
        events.iter().for_each(|event| self.states[*event] = State::Flawed(None));
        let others = match events.len() - 1 {
            0 => String::new(),
            1 => ", and so is the next".into(),
            more => format!(", and so are the next {more}"),
        };
        let mistake = format!("the reply to {} is missing{others}", self.request(events[0]));
        self.states[events[0]] = State::Flawed(Some(mistake));
    }

    /// `a deposit of 10 by customer 1`.
    fn request(&self, event: usize) -> String {
        let observed = &self.operations[event];
        format!("{} by customer {}", request(&observed.operation), observed.customer)
    }

    fn grade(&self, order: Order) -> Grade {
        let mut grade = Grade::default();
        let rulings = balances::judge(self.opening, &self.operations, order);
        for ((state, ruling), number) in self.states.iter().zip(rulings).zip(&self.numbers) {
            let is_shown = !matches!(state, State::Hidden);
            grade.events += usize::from(is_shown);
            let mut tell =
                |mistake: String| grade.mistakes.push(format!("event {number}: {mistake}"));
            match (state, ruling) {
                (State::Flawed(mistake), _) => mistake.iter().cloned().for_each(tell),
                (_, Ruling::Wrong(mistake)) => tell(mistake.to_string()),
                (_, Ruling::NotJudged) => grade.not_judged += 1,
                (_, Ruling::Right) => grade.right += usize::from(is_shown),
            }
        }
        for (mistake, replies) in &self.surplus {
            grade.mistakes.push(mistake.clone());
            grade.surplus += replies;
        }
        if grade.not_judged > 0 {
            let events = count(grade.not_judged as u64, "event");
            grade.notes.push(format!("{events} not judged: there are too many orders to try"));
        }
        if grade.events < self.states.len() {
            grade.notes.push(
                "only reads are counted, since a result of this shape shows no writes".into(),
            );
        }
        grade
    }
}

/// Tells of replies to no event. They are a repeat if the replies before them say the same.
fn tell_surplus(earlier: &[Reported], replies: &[Reported]) -> String {
    let is_same =
        |(one, other): (&Reported, &Reported)| same_event(one, other) && same_outcome(one, other);
    let originals = &earlier[earlier.len().saturating_sub(replies.len())..];
    let (verb, ending) = if replies.len() == 1 { ("is", "s") } else { ("are", "") };
    if originals.len() == replies.len() && replies.iter().zip(originals).all(is_same) {
        format!("{} repeat{ending} {}", places(replies), places(originals))
    } else {
        format!("{} {verb} surplus: no event is left for {}", places(replies), replies[0])
    }
}
