//! The messages between branches: propagation, rights, and those that are lost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Builder, Glyph, Stroke, Tip};
use crate::bank::{BranchId, Content, Event, Hop, Money, Outcome, Text, count};
use crate::causal::WriteId;
use crate::report::labels::{self, Background, LabelLine, Tone};
use crate::report::timeline::{Lane, Timeline};

/// Copies of a write that leave a branch within this time are drawn from one point.
const ONE_DEPARTURE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Messages {
    pub draws_rights: bool,
    departures: Vec<Departure>,
    /// What each branch last granted each peer of each account.
    granted: BTreeMap<(BranchId, BranchId, Text), Money>,
    /// The arrows since a branch last changed, by their ends, their content and whether they are
    /// lost. A message that only repeats one of them is counted there.
    recent: BTreeMap<(BranchId, BranchId, Content, bool), usize>,
}

/// The writes that leave one branch together.
struct Departure {
    via: Hop,
    mark: usize,
    /// `None` stands for the branch's whole state.
    cargo: BTreeSet<Option<WriteId>>,
}

/// Whether a withdrawal fails, or may have to wait, for want of rights.
pub(super) fn rights_matter(timeline: &Timeline<'_>) -> bool {
    timeline.entries.iter().any(|entry| match entry.event {
        Event::Message { content, lost, .. } => *lost && !matches!(content, Content::Writes { .. }),
        Event::Served { operation, outcome, .. } if operation.debits().next().is_some() => {
            match outcome {
                Outcome::Answered(answer) => answer.refusal.is_some(),
                other => matches!(other, Outcome::Failed(_)),
            }
        }
        _ => false,
    })
}

impl Builder<'_, '_> {
    /// Draws an event if it is a message, and notes what later messages need to know of it.
    pub(super) fn follow_messages(&mut self, moment: usize) {
        match self.event(moment) {
            Event::Message { via, to, content, lost }
                if self.messages.draws_rights || matches!(content, Content::Writes { .. }) =>
            {
                self.add_message(moment, *via, *to, content, *lost);
            }
            Event::Granted { origin, to, account, money } => {
                self.messages.granted.insert(((*origin).into(), *to, account.clone()), *money);
                self.messages.recent.clear();
            }
            Event::Applied { .. }
            | Event::Merged { .. }
            | Event::Started { .. }
            | Event::Served { outcome: Outcome::Answered(_), .. } => self.messages.recent.clear(),
            _ => {}
        }
    }

    fn add_message(
        &mut self,
        moment: usize,
        via: Hop,
        to: BranchId,
        content: &Content,
        lost: bool,
    ) {
        let key = (via.from, to, content.clone(), lost);
        let (stroke, words) = match content {
            Content::Writes { first, count: writes } => {
                let only = self.operations.get(first).filter(|_| *writes == 1);
                let words = only.map_or_else(|| count(*writes, "write"), |one| labels::cargo(one));
                (Stroke::Propagation, words)
            }
            Content::Want { account, money } => {
                (Stroke::Rights, labels::rights(account, "wants", Some(*money), &self.names))
            }
            Content::Grant { account } => {
                let money = self.messages.granted.get(&(via.from, to, account.clone()));
                (Stroke::Rights, labels::rights(account, "grants", money.copied(), &self.names))
            }
            Content::NoRights { account } => {
                (Stroke::Rights, labels::rights(account, "grants nothing", None, &self.names))
            }
        };
        let tone = if stroke == Stroke::Rights { Tone::Rights } else { Tone::Propagation };
        let label = |words| vec![LabelLine::of(Background::Bare, tone, words)];
        if let Some(arrow) = self.messages.recent.get(&key) {
            let arrow = &mut self.scene.arrows[*arrow];
            arrow.moments.push(moment);
            let mark = &mut self.scene.marks[arrow.from];
            mark.label = label(format!("{words}, {} times", arrow.moments.len()));
            return mark.moments.push(moment);
        }
        let (sender, receiver) = (Lane::Branch(via.from), Lane::Branch(to));
        if !self.timeline.lanes.contains(&sender) || !self.timeline.lanes.contains(&receiver) {
            return;
        }
        let arrival = self.when(moment, 0);
        let departure = (via.sent.min(arrival.0), moment, -1);
        let from = self.mark(departure, sender, Glyph::Departure, label(words), vec![moment]);
        let tip = match lost {
            true => Some(Tip::Lost(receiver)),
            false => {
                self.mark(arrival, receiver, Glyph::Dot, Vec::new(), vec![moment]).map(Tip::Mark)
            }
        };
        self.messages.recent.insert(key, self.scene.arrows.len());
        self.arrow(stroke, from, tip, &[moment]);
    }

    pub(super) fn add_propagation(&mut self, mut via: Hop, cargo: Option<WriteId>, arrival: usize) {
        let (arrived, moment, _) = self.scene.marks[arrival].when;
        // The sender's clock may be ahead of the receiver's.
        via.sent = via.sent.min(arrived);
        let shared = self.messages.departures.iter_mut().rev().find(|other| {
            let apart = (other.via.sent - via.sent).max(via.sent - other.via.sent);
            let copy = other.cargo.contains(&cargo) && apart <= ONE_DEPARTURE;
            other.via.from == via.from && other.via.sent <= arrived && (apart.is_zero() || copy)
        });
        let from = if let Some(departure) = shared {
            departure.cargo.insert(cargo);
            Some(departure.mark)
        } else {
            let (when, lane) = ((via.sent, moment, -1), Lane::Branch(via.from));
            let mark = self.mark(when, lane, Glyph::Departure, Vec::new(), Vec::new());
            self.messages.departures.extend(mark.map(|mark| Departure {
                via,
                mark,
                cargo: [cargo].into(),
            }));
            mark
        };
        if from.is_none() {
            self.scene.marks[arrival]
                .label
                .push(labels::remark(format!("from branch {}", via.from)));
        }
        self.arrow(Stroke::Propagation, from, Some(Tip::Mark(arrival)), &[moment]);
    }

    pub(super) fn name_departures(&mut self) {
        for Departure { mark, cargo, .. } in &self.messages.departures {
            let only = cargo.first().copied().flatten().filter(|_| cargo.len() == 1);
            let text = match only.and_then(|write| self.operations.get(&write)) {
                Some(operation) => labels::cargo(operation),
                None if cargo.contains(&None) => "its state".into(),
                None => count(cargo.len() as u64, "write"),
            };
            self.scene.marks[*mark].label.push(LabelLine::of(
                Background::Bare,
                Tone::Propagation,
                text,
            ));
        }
    }
}
