//! Judges someone's result by its input.

use std::collections::BTreeMap;

use super::align::{Stretch, align, in_place, places, settle_money};
use super::fields::{flaw, same_event, same_outcome};
use super::surplus_empty_entries;
use crate::bank::{Money, Target, count};
use crate::causal::Guarantees;
use crate::check::ViolationKind;
use crate::check::balances::{self, Observed, Order, Outcome, Ruling};
use crate::check::story::request;
use crate::grade::mark::{Grade, Mark, Mistake, Spot, share};
use crate::scenario::{Format, Reported, ResultFile, Rules, Scenario};

/// What a result is held to.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub guarantees: Guarantees,
    pub order: Order,
    /// A result of balances may have only each customer's last one.
    pub last_read_suffices: bool,
    /// The requests that were seen not to reach their branch: each one's place, and its story.
    pub strays: &'a [(usize, String)],
}

impl Terms<'_> {
    pub fn of(rules: &Rules) -> Self {
        let order = if rules.concurrent { Order::AtOnce } else { Order::InTurn };
        Self { guarantees: rules.guarantees, order, last_read_suffices: false, strays: &[] }
    }
}

pub(crate) fn grade(scenario: &Scenario, result: &ResultFile, terms: Terms<'_>) -> Grade {
    let judge = |result: &ResultFile, terms| Paper::new(scenario, result, terms).grade(terms);
    let mut grade = judge(result, terms);
    if grade.mark() != Mark::Wrong {
        return grade;
    }
    // The strictest terms leave one right answer, and so can say what it should have been.
    if (terms.guarantees, terms.order) != (Guarantees::ALL, Order::InTurn) {
        let strict = Terms { guarantees: Guarantees::ALL, order: Order::InTurn, ..terms };
        let strict = judge(result, strict);
        let spots = |grade: &Grade| Vec::from_iter(grade.mistakes.iter().map(|it| it.spot.clone()));
        if spots(&strict) == spots(&grade) && strict.not_judged == grade.not_judged {
            grade = strict;
        }
    }
    if terms.order == Order::InTurn
        && judge(result, Terms { order: Order::AtOnce, ..terms }).mark() == Mark::Right
    {
        let note = "the result is right only if the customers ran at once: if they may, add \
                    --concurrent";
        grade.notes.push(note.into());
    } else if grade.mistakes.iter().any(|mistake| mistake.name == MISLABELLED) {
        forgive_ids(&mut grade, &judge(&without_ids(result), terms));
    }
    grade
}

const MISLABELLED: &str = "wrong reply";

fn without_ids(result: &ResultFile) -> ResultFile {
    let bare = |reply: &Reported| Reported { customer: None, event: None, ..reply.clone() };
    ResultFile {
        replies: result.replies.iter().map(bare).collect(),
        empty_entries: Vec::new(),
        ..*result
    }
}

/// Gives credit for right answers under wrong ids. `bare` is the grade without the ids.
fn forgive_ids(grade: &mut Grade, bare: &Grade) {
    if bare.right <= grade.right {
        return;
    }
    grade.share = grade.share.max(bare.share);
    for mistake in &mut grade.mistakes {
        mistake.is_slip = bare.mistakes.iter().all(|left| left.spot != mistake.spot);
    }
    grade.notes.push(format!(
        "but for their ids, {} of the replies are right: an entry's \"id\" is its customer's",
        bare.right
    ));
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
    /// A withdrawal without a reply, which says that it was refused.
    LeftOut,
    /// It is wrong whatever its outcome.
    Flawed(String),
    /// Of several in a row, only the first tells so.
    Missing(Option<String>),
}

impl Paper {
    fn new(scenario: &Scenario, result: &ResultFile, terms: Terms<'_>) -> Self {
        let mut paper = Self::blank(scenario, terms.guarantees);
        let format = result.format.unwrap_or(scenario.format);
        let answers = balances::answers_in_turn(paper.opening, &paper.operations);
        let mut answers = paper.operations.iter().map(|observed| observed.branch).zip(&answers);
        let reference = ResultFile::of_visits(&scenario.visits, format, |_, _| answers.next());
        let shown = paper.operations.iter().enumerate();
        let shown = shown.filter(|(_, observed)| format.shows(&observed.operation));
        let mut events: Vec<_> = shown.map(|(index, _)| index).zip(reference.replies).collect();
        if terms.last_read_suffices
            && format == Format::Balance
            && result.replies.len() == scenario.visits.len()
        {
            events.reverse();
            events.dedup_by_key(|(_, reply)| reply.customer);
            events.reverse();
        }

        // Customers who run at once finish in any order, so only each one's own order counts.
        let mut saved = result.replies.clone();
        let ranks: BTreeMap<_, _> =
            events.iter().rev().map(|(index, reply)| (reply.customer, *index)).collect();
        if saved.iter().all(|reply| ranks.contains_key(&reply.customer)) {
            saved.sort_by_key(|reply| ranks[&reply.customer]);
            events.sort_by_key(|(_, reply)| ranks[&reply.customer]);
        }
        let (events, replies): (Vec<_>, Vec<_>) = events.into_iter().unzip();
        paper.fill_in(saved, &replies, &events);
        if !paper.states.iter().any(|state| matches!(state, State::Flawed(_) | State::Missing(_))) {
            let mut may_be_empty = reference.empty_entries;
            let left_out =
                events.iter().map(|event| matches!(paper.states[*event], State::LeftOut));
            let left_out =
                replies.into_iter().zip(left_out).filter(|(_, is_left_out)| *is_left_out);
            may_be_empty.extend(left_out.map(|(reply, _)| reply));
            for entry in surplus_empty_entries(&result.empty_entries, &may_be_empty) {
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
            self.states[event] = State::Flawed(mistake);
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
        if events.iter().all(|event| self.operations[*event].operation.debit().is_some()) {
            for event in events {
                self.states[*event] = State::LeftOut;
                self.operations[*event].outcome = Outcome::Refused;
            }
            return;
        }
        events.iter().for_each(|event| self.states[*event] = State::Missing(None));
        let others = match events.len() - 1 {
            0 => String::new(),
            1 => ", and so is the next".into(),
            more => format!(", and so are the next {more}"),
        };
        let mistake = format!("the reply to {} is missing{others}", self.request(events[0]));
        self.states[events[0]] = State::Missing(Some(mistake));
    }

    /// `a deposit of 10 by customer 1`.
    fn request(&self, event: usize) -> String {
        let observed = &self.operations[event];
        format!("{} by customer {}", request(&observed.operation), observed.customer)
    }

    /// What is wrong with an event, as a name and a story. The story may be another event's to tell.
    fn fault(
        &self,
        event: usize,
        ruling: &Ruling,
        terms: Terms<'_>,
    ) -> Option<(String, Option<String>)> {
        let stray = terms.strays.iter().find(|(stray, _)| *stray == event);
        let (name, story) = match (&self.states[event], ruling, stray) {
            (State::Missing(story), ..) => return Some(("no reply".into(), story.clone())),
            (.., Some((_, story))) => ("wrong branch".into(), story.clone()),
            (State::Flawed(story), ..) => (MISLABELLED.into(), story.clone()),
            (State::LeftOut, Ruling::Wrong(mistake), _) => {
                let mut story = format!("the reply to {} is missing", self.request(event));
                match mistake.kind {
                    ViolationKind::Guarantee(_) => {
                        story += &format!(". If it was refused: {mistake}")
                    }
                    _ => story += ", and only a rightly refused request may be left out",
                }
                ("no reply".into(), story)
            }
            (_, Ruling::Wrong(mistake), _) => (mistake.kind.to_string(), mistake.to_string()),
            _ => return None,
        };
        Some((name, Some(story)))
    }

    fn grade(&self, terms: Terms<'_>) -> Grade {
        let mut grade = Grade::default();
        let (mut reads, mut right_reads) = (0, 0);
        let rulings = balances::judge(self.opening, &self.operations, terms.order);
        for (event, ruling) in rulings.iter().enumerate() {
            let is_shown = !matches!(self.states[event], State::Hidden);
            let is_read = is_shown && !self.operations[event].operation.is_write();
            grade.events += usize::from(is_shown);
            reads += usize::from(is_read);
            if let Some((name, story)) = self.fault(event, ruling, terms) {
                let text = story.map(|story| format!("event {}: {story}", self.numbers[event]));
                let spot = Some(Spot::Event(event));
                grade.mistakes.extend(text.map(|text| Mistake::new(name, text, spot)));
            } else if *ruling == Ruling::NotJudged {
                grade.not_judged += 1;
            } else {
                grade.right += usize::from(is_shown);
                right_reads += usize::from(is_read);
            }
        }
        for (text, replies) in &self.surplus {
            grade.mistakes.push(Mistake::new("surplus", text.clone(), None));
            grade.surplus += replies;
        }
        // It takes no bank to say "success", so writes cannot make up for wrong reads.
        grade.share = share(grade.right, grade.events + grade.surplus);
        if reads > 0 {
            grade.share = grade.share.min(share(right_reads, reads));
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
