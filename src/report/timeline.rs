//! The part of a run that is shown: which customers and branches, and which of their events.

use std::collections::{BTreeMap, BTreeSet};

use super::{Picture, text};
use crate::bank::{BranchId, CustomerId, Event, Setup, Time};
use crate::check::Verdict;

/// The most branches that get a line, and the most customers.
pub(super) const LANES: usize = 12;

/// The most events that are shown.
pub(super) const EVENTS: usize = 2_000;

/// Whose vertical line something is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    Customer(CustomerId),
    /// Every client that does not say who it is.
    Stranger,
    Branch(BranchId),
}

impl Lane {
    pub fn is_branch(self) -> bool {
        matches!(self, Self::Branch(_))
    }

    /// The customer whose first call to a branch, which comes before any try, got no answer.
    pub fn unanswered(event: &Event) -> Option<Self> {
        let Event::Note { text, .. } = event else { return None };
        let (id, _) = text.strip_prefix("Does not answer Client(")?.split_once(')')?;
        Some(Self::Customer(CustomerId(id.parse().ok()?)))
    }

    /// Where an event happens, and the other party if it is part of a try.
    fn of(event: &Event) -> (Option<Self>, Option<Self>) {
        match event {
            Event::Sent { attempt, branch, .. }
            | Event::Received { attempt, branch, .. }
            | Event::Unanswered { attempt, branch, .. } => {
                (Some(Self::Customer(attempt.customer)), Some(Self::Branch(*branch)))
            }
            Event::Served { origin, attempt, .. } => {
                let asker = attempt.map_or(Self::Stranger, |asked| Self::Customer(asked.customer));
                (Some(Self::Branch((*origin).into())), Some(asker))
            }
            Event::Slept { customer, .. } | Event::GaveUp { customer, .. } => {
                (Some(Self::Customer(*customer)), None)
            }
            Event::Started { origin, .. }
            | Event::HeldBack { origin, .. }
            | Event::Applied { origin, .. }
            | Event::Merged { origin, .. }
            | Event::Granted { origin, .. }
            | Event::Rose { origin, .. }
            | Event::Final { origin, .. } => (Some(Self::Branch((*origin).into())), None),
            Event::Message { via, to, lost, .. } => {
                (Some(Self::Branch(if *lost { via.from } else { *to })), None)
            }
            Event::Note { branch, .. } => (Some(Self::Branch(*branch)), Self::unanswered(event)),
            Event::Began { .. } | Event::Fault { .. } | Event::Result(_) => (None, None),
        }
    }
}

/// An event that is shown. Its place in [`Timeline::entries`] is called its *moment*.
pub(super) struct Entry<'a> {
    pub at: Time,
    /// Its place among the recorded events, by which a violation names it.
    pub index: usize,
    /// With its sets as they are drawn.
    pub event: &'a Event,
    pub lane: Option<Lane>,
}

/// What a picture is of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    /// A run of ours.
    Bank,
    /// Another program's gRPC calls.
    Calls,
    /// Lamport clocks, which tell no time.
    Clocks,
}

pub(super) struct Timeline<'a> {
    pub subject: Subject,
    /// In the order of time.
    pub entries: Vec<Entry<'a>>,
    pub lanes: BTreeSet<Lane>,
    /// When the customers start. The margin and the faults count from here.
    pub start: Time,
    pub utc_offset: i32,
    pub setup: Option<&'a Setup>,
    /// Whether sets are shown by their writes' origins, and not by number.
    pub is_forked: bool,
    /// A sentence for each thing that is left out.
    pub omissions: Vec<String>,
}

impl<'a> Timeline<'a> {
    pub fn new(
        picture: &'a Picture,
        renamed: &'a BTreeMap<usize, Event>,
        verdict: &Verdict,
    ) -> Self {
        let mut launch = None;
        let mut utc_offset = None;
        let mut declared = BTreeSet::new();
        let mut entries = Vec::new();
        for (&(at, index), event) in &picture.kept {
            if let Event::Began { branches, utc_offset: offset, setup, .. } = event {
                launch = launch.or(setup.as_deref().map(|setup| (at, setup)));
                utc_offset.get_or_insert(*offset);
                declared.extend(branches.iter().copied().map(Lane::Branch));
            } else {
                let event = renamed.get(&index).unwrap_or(event);
                entries.push(Entry { at, index, event, lane: Lane::of(event).0 });
            }
        }
        let first = entries.iter().find(|entry| !matches!(entry.event, Event::Started { .. }));
        let start = first.or(entries.last()).map_or(Time(0), |entry| entry.at);
        // Virtual branches take no time to start, and the first customer may wait.
        let start = launch.filter(|(_, setup)| setup.simulated).map_or(start, |(at, _)| at);

        let (branches, customers) = candidates(&entries, declared, verdict);
        let lanes: BTreeSet<_> =
            branches.iter().take(LANES).chain(customers.iter().take(LANES)).copied().collect();
        entries.retain(|entry| entry.lane.is_none_or(|lane| lanes.contains(&lane)));
        let cut = entries.len() > EVENTS || picture.horizon.is_some();
        entries.truncate(EVENTS);

        let mut omissions = Vec::new();
        // Customers that come after the last kept event have not been counted.
        let at_least = if picture.horizon.is_some() { "at least " } else { "" };
        for (all, bound, noun) in [(&branches, "", "branches"), (&customers, at_least, "customers")]
        {
            if all.len() > LANES {
                omissions.push(format!("Only {LANES} of {bound}{} {noun} are shown.", all.len()));
            }
        }
        if cut {
            let last = entries.last().map_or(start, |entry| entry.at);
            omissions.push(format!(
                "Only the first {} of {} are shown: {} of {} events.",
                text::elapsed(last - start),
                text::elapsed(picture.end - start),
                entries.len(),
                picture.showable,
            ));
        }
        let (utc_offset, setup) = (utc_offset.unwrap_or(0), launch.map(|(_, setup)| setup));
        let (subject, is_forked) = (Subject::Bank, !renamed.is_empty());
        Self { subject, entries, lanes, start, utc_offset, setup, is_forked, omissions }
    }
}

/// All branches and all customers, those that most deserve a line first: the parties to a
/// violation, then to the earliest requests.
fn candidates(
    entries: &[Entry<'_>],
    declared: BTreeSet<Lane>,
    verdict: &Verdict,
) -> (Vec<Lane>, Vec<Lane>) {
    let violated: BTreeSet<_> = verdict.violations.iter().map(|found| found.event).collect();
    let parties = entries.iter().map(|entry| (entry.index, Lane::of(entry.event)));
    let guilty = parties.clone().filter(|(index, _)| violated.contains(index));
    let asking = parties.clone().filter(|(_, (_, other))| other.is_some());
    let lanes = guilty.chain(asking).flat_map(|(_, (own, other))| [own, other]).flatten();
    let others = parties.filter_map(|(_, (own, _))| own);
    let mut seen = BTreeSet::new();
    let lanes = lanes.chain(declared).chain(others).filter(|lane| seen.insert(*lane));
    lanes.partition(|lane| lane.is_branch())
}
