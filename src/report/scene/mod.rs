//! What the diagram shows, before anything has a place: marks on lanes, arrows and faults.

mod peers;

use std::collections::{BTreeMap, BTreeSet};

use self::peers::Messages;
use super::ending::Failure;
use super::labels::{self, Background, LabelLine, Tone};
use super::names::Names;
use super::state::States;
use super::timeline::{Lane, Timeline};
use super::tries::{self, Try};
use crate::bank::roster::Stage;
use crate::bank::{BranchId, Event, FaultKind, Operation, Outcome, SHARED, Time};
use crate::causal::WriteId;
use crate::check::Verdict;

/// The most violations that are named at one mark.
const ALARMS: usize = 3;

/// Orders what is drawn: a time, a moment, and a step before or after that moment's own event.
pub(super) type When = (Time, usize, i8);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Glyph {
    Dot,
    /// A try fails here.
    Cross,
    /// A write waits here for its causes.
    Square,
    /// A message to a peer leaves from here.
    Departure,
}

/// A point on a lane.
pub(super) struct Mark {
    pub when: When,
    pub lane: Lane,
    pub glyph: Glyph,
    pub label: Vec<LabelLine>,
    /// The events that it stands for, the main one first.
    pub moments: Vec<usize>,
    pub violated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stroke {
    Request,
    Reply,
    Failure,
    Propagation,
    /// A request for spending rights, or its answer.
    Rights,
    /// Along a lane, from a write's arrival until it is applied.
    Wait,
}

#[derive(Clone, Copy)]
pub(super) enum Tip {
    Mark(usize),
    /// The message is lost on its way to this lane.
    Lost(Lane),
}

pub(super) struct Arrow {
    pub stroke: Stroke,
    pub from: usize,
    pub to: Tip,
    /// The events that it stands for, the main one first.
    pub moments: Vec<usize>,
}

pub(super) struct FaultBand<'a> {
    pub kind: FaultKind,
    pub groups: &'a [Vec<BranchId>],
    pub text: &'a str,
    pub from: When,
    /// Absent if it lasts beyond the last event that is shown.
    pub until: Option<When>,
}

#[derive(Default)]
pub(super) struct Scene<'a> {
    /// The file that the run came from.
    pub source: Option<&'a str>,
    /// Whether it was asked to draw rights even where they do not matter.
    pub all_rights: bool,
    pub failure: Option<Failure>,
    pub marks: Vec<Mark>,
    pub arrows: Vec<Arrow>,
    pub faults: Vec<FaultBand<'a>>,
    /// For each of the verdict's violations, its mark, if it is in the part that is shown.
    pub violations: Vec<Option<usize>>,
}

struct Builder<'a, 'b> {
    timeline: &'b Timeline<'a>,
    states: &'b States,
    names: Names,
    scene: Scene<'a>,
    messages: Messages,
    operations: BTreeMap<WriteId, &'a Operation>,
    held: BTreeMap<(Lane, WriteId), usize>,
    started: BTreeSet<Lane>,
}

impl<'a> Scene<'a> {
    pub fn new(
        timeline: &Timeline<'a>,
        states: &States,
        verdict: &Verdict,
        all_rights: bool,
    ) -> Self {
        let mut builder = Builder {
            timeline,
            states,
            names: Names::of(timeline.entries.iter().map(|entry| entry.event)),
            scene: Self::default(),
            messages: Messages::default(),
            operations: BTreeMap::new(),
            held: BTreeMap::new(),
            started: BTreeSet::new(),
        };
        builder.messages.draws_rights = all_rights || peers::rights_matter(timeline);
        tries::pair(timeline).iter().for_each(|attempt| builder.add_try(attempt));
        (0..timeline.entries.len()).for_each(|moment| builder.add_event(moment));
        builder.name_departures();
        builder.add_violations(verdict);
        builder.scene
    }
}

impl<'a> Builder<'a, '_> {
    fn event(&self, moment: usize) -> &'a Event {
        self.timeline.entries[moment].event
    }

    fn when(&self, moment: usize, step: i8) -> When {
        (self.timeline.entries[moment].at, moment, step)
    }

    /// Adds a mark, unless its lane is not shown.
    fn mark(
        &mut self,
        when: When,
        lane: Lane,
        glyph: Glyph,
        label: Vec<LabelLine>,
        moments: Vec<usize>,
    ) -> Option<usize> {
        self.timeline.lanes.contains(&lane).then(|| {
            self.scene.marks.push(Mark { when, lane, glyph, label, moments, violated: false });
            self.scene.marks.len() - 1
        })
    }

    /// Adds an arrow, unless one of its ends is not shown.
    fn arrow(&mut self, stroke: Stroke, from: Option<usize>, to: Option<Tip>, moments: &[usize]) {
        let shown =
            |tip: &Tip| !matches!(tip, Tip::Lost(lane) if !self.timeline.lanes.contains(lane));
        if let Some((from, to)) = from.zip(to.filter(shown)) {
            self.scene.arrows.push(Arrow { stroke, from, to, moments: moments.to_vec() });
        }
    }

    fn add_try(&mut self, attempt: &Try) {
        let (customer, branch) = (attempt.customer, Lane::Branch(attempt.branch));
        let Some(first) = attempt.sent.or(attempt.served.first().copied()) else { return };
        let (asked, mut label) = match self.event(first) {
            Event::Sent { operation, write_set, read_set, .. } => (
                operation,
                vec![labels::request(operation, Some(write_set), read_set.as_ref(), &self.names)],
            ),
            Event::Served { operation, .. } => {
                (operation, vec![labels::request(operation, None, None, &self.names)])
            }
            _ => return,
        };
        if !self.timeline.lanes.contains(&branch) {
            label.push(LabelLine::of(
                Background::Bare,
                Tone::Quiet,
                format!("at branch {}", attempt.branch),
            ));
        }
        let requests = attempt.with_repeats(|one| one.sent.or(one.served.first().copied()));
        let sent = self.mark(self.when(first, -1), customer, Glyph::Dot, label, requests.clone());

        // A client that records nothing is taken to have heard the first reply.
        let unheard = attempt.served.first().copied().filter(|_| attempt.sent.is_none());
        let end = attempt.ended.or(unheard);
        let (outcome, writes) = match end.map(|moment| self.event(moment)) {
            Some(Event::Received { outcome, write_set, .. }) => (Some(outcome), write_set.as_ref()),
            Some(Event::Served { outcome, .. }) => (Some(outcome), None),
            _ => (None, None),
        };
        let endings = attempt.with_repeats(|one| one.ended);
        let replies = attempt.with_repeats(|one| one.served.clone().into_iter().chain(one.ended));
        let ended = end.and_then(|end| {
            let label = labels::reply(asked, outcome, writes, 1 + attempt.repeats.len());
            self.mark(self.when(end, 1), customer, Glyph::Dot, label, replies)
        });

        let mut heard = outcome;
        for (copy, &moment) in attempt.served.iter().enumerate() {
            let Event::Served { outcome, .. } = self.event(moment) else { continue };
            let mut moments = attempt.with_repeats(|one| one.served.get(copy).copied());
            let served = self.add_service(moment, branch, moments.clone());
            self.arrow(Stroke::Request, sent, served.map(Tip::Mark), &requests);
            if heard.take_if(|heard| *heard == outcome).is_some() {
                moments.extend(&endings);
                self.arrow(stroke(outcome), served, ended.map(Tip::Mark), &moments);
            } else if end.is_some() {
                self.arrow(stroke(outcome), served, Some(Tip::Lost(customer)), &moments);
            }
        }
        match (end, heard) {
            // The branch's own events are absent, but it did reply.
            (Some(end), Some(outcome)) => {
                let when = self.when(end, 0);
                let served = self.mark(when, branch, glyph(outcome), Vec::new(), Vec::new());
                self.arrow(Stroke::Request, sent, served.map(Tip::Mark), &requests);
                self.arrow(stroke(outcome), served, ended.map(Tip::Mark), &endings);
            }
            (Some(_), None) if attempt.served.is_empty() => {
                self.arrow(Stroke::Request, sent, Some(Tip::Lost(branch)), &requests);
            }
            _ => {}
        }
    }

    fn add_service(&mut self, moment: usize, lane: Lane, moments: Vec<usize>) -> Option<usize> {
        let Event::Served { operation, set, outcome, .. } = self.event(moment) else { return None };
        let label = match outcome {
            Outcome::Answered(answer) if answer.repeated => vec![labels::remark("seen before")],
            Outcome::Answered(answer) => answer.write.map_or(Vec::new(), |write| {
                self.operations.insert(write, operation);
                let winner = self.states.winners.get(&moment);
                labels::written(&set.after(write), operation, answer.balance, winner, &self.names)
            }),
            Outcome::Behind => vec![labels::behind(set)],
            Outcome::Failed(_) | Outcome::Error(_) => Vec::new(),
        };
        self.mark(self.when(moment, 0), lane, glyph(outcome), label, moments)
    }

    /// Adds an event that is no part of a try.
    fn add_event(&mut self, moment: usize) {
        self.follow_messages(moment);
        let event = self.event(moment);
        if let Event::Fault { kind, groups, from, until, text } = event {
            let last = self.timeline.entries.last().map_or(Time(0), |entry| entry.at);
            let until = until.filter(|until| *until <= last).map(|at| (at.max(*from), moment, 1));
            let fault = FaultBand { kind: *kind, groups, text, from: (*from, moment, 0), until };
            self.scene.faults.extend((*from <= last).then_some(fault));
        }
        let Some(lane) = self.timeline.entries[moment].lane else { return };
        if let Some(customer) = Lane::unanswered(event) {
            let label =
                vec![LabelLine::of(Background::Bare, Tone::Failed, "no answer to its greeting")];
            let called = self.mark(self.when(moment, 0), customer, Glyph::Dot, label, vec![moment]);
            return self.arrow(Stroke::Request, called, Some(Tip::Lost(lane)), &[moment]);
        }
        let (glyph, label) = match event {
            Event::Started { set, balance, .. } => {
                let mut label = vec![labels::balance(set, &SHARED, *balance, &self.names)];
                label.extend((!self.started.insert(lane)).then(|| labels::remark("restarted")));
                (Glyph::Dot, label)
            }
            Event::Merged { set, balance, .. } => {
                (Glyph::Dot, vec![labels::balance(set, &SHARED, *balance, &self.names)])
            }
            Event::Applied { write, operation, set, balance, .. } => {
                self.operations.insert(*write, operation);
                let winner = self.states.winners.get(&moment);
                (Glyph::Dot, labels::written(set, operation, *balance, winner, &self.names))
            }
            Event::HeldBack { .. } => (Glyph::Square, vec![labels::remark("held back")]),
            Event::Rose { stage, .. } => {
                let text = match stage {
                    Stage::Joining | Stage::Member => "has joined",
                    Stage::Dismissed | Stage::Leaving => "hands over its rights",
                    Stage::Left => "has left",
                };
                (Glyph::Dot, vec![labels::remark(text)])
            }
            Event::GaveUp { unknown, .. } => {
                let text = if *unknown { "gives up, outcome unknown" } else { "gives up" };
                (Glyph::Cross, vec![LabelLine::of(Background::Bare, Tone::Failed, text)])
            }
            _ => return,
        };
        let Some(mark) = self.mark(self.when(moment, 0), lane, glyph, label, vec![moment]) else {
            return;
        };
        match event {
            Event::Merged { via, .. } => self.add_propagation(*via, None, mark),
            Event::HeldBack { via, write, .. } => {
                self.held.insert((lane, *write), mark);
                self.add_propagation(*via, Some(*write), mark);
            }
            Event::Applied { via: Some(via), write, .. } => {
                self.add_propagation(*via, Some(*write), mark);
            }
            Event::Applied { write, .. } => {
                let since = self.held.remove(&(lane, *write));
                self.arrow(Stroke::Wait, since, Some(Tip::Mark(mark)), &[moment]);
            }
            _ => {}
        }
    }

    fn add_violations(&mut self, verdict: &Verdict) {
        for (place, violation) in verdict.violations.iter().enumerate() {
            let entries = &self.timeline.entries;
            let moment = entries.iter().position(|entry| entry.index == violation.event);
            let mark = moment.and_then(|moment| {
                // Both ends of an arrow stand for its events, so the lane decides.
                let lane = entries[moment].lane?;
                let tells = |mark: &Mark| mark.lane == lane && mark.moments.contains(&moment);
                self.scene.marks.iter().position(tells).or_else(|| {
                    let is_final = matches!(self.event(moment), Event::Final { .. });
                    let label = is_final.then(|| labels::remark("stops")).into_iter().collect();
                    self.mark(self.when(moment, 0), lane, Glyph::Dot, label, vec![moment])
                })
            });
            self.scene.violations.push(mark);
            if let Some(mark) = mark.map(|mark| &mut self.scene.marks[mark]) {
                mark.violated = true;
                if mark.label.iter().filter(|line| line.0 == Background::Alarm).count() < ALARMS {
                    let text = format!("({}) {}", place + 1, violation.kind);
                    mark.label.push(LabelLine::of(Background::Alarm, Tone::Inverse, text));
                }
            }
        }
    }
}

fn succeeded(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Answered(answer) if answer.refusal.is_none())
}

fn stroke(outcome: &Outcome) -> Stroke {
    if succeeded(outcome) { Stroke::Reply } else { Stroke::Failure }
}

fn glyph(outcome: &Outcome) -> Glyph {
    if succeeded(outcome) { Glyph::Dot } else { Glyph::Cross }
}
