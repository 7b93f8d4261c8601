//! Pairs each request with what became of it.
//!
//! A network may lose or repeat either leg, and a history may lack either side's events, so every
//! part of a try is optional.

use std::collections::BTreeMap;

use super::timeline::{Lane, Timeline};
use crate::bank::{Attempt, BranchId, Event, Outcome};

/// One try of one operation. The numbers are moments.
pub(super) struct Try {
    pub customer: Lane,
    pub branch: BranchId,
    step: u64,
    pub sent: Option<usize>,
    /// Several, if the request arrived more than once.
    pub served: Vec<usize>,
    /// The reply, or the end of waiting for one.
    pub ended: Option<usize>,
    /// The next tries of the operation, for as long as they fail in just the same way.
    pub repeats: Vec<Try>,
}

/// The tries of a run, with those that only repeat a failure folded into the first.
pub(super) fn pair(timeline: &Timeline<'_>) -> Vec<Try> {
    let mut tries = Vec::<Try>::new();
    // A new session uses the same numbers again, so an event belongs to the latest such try.
    let mut latest = BTreeMap::<(Attempt, BranchId), usize>::new();
    for (moment, entry) in timeline.entries.iter().enumerate() {
        let (attempt, branch) = match entry.event {
            Event::Sent { attempt, branch, .. }
            | Event::Received { attempt, branch, .. }
            | Event::Unanswered { attempt, branch, .. } => (Some(*attempt), *branch),
            Event::Served { attempt, origin, .. } => (*attempt, (*origin).into()),
            _ => continue,
        };
        let is_request = matches!(entry.event, Event::Sent { .. });
        let known = attempt.and_then(|attempt| latest.get(&(attempt, branch)).copied());
        // Where hosts' clocks disagree, a try may be served before it is sent.
        let place = known.filter(|place| !is_request || tries[*place].sent.is_none());
        let place = place.unwrap_or_else(|| {
            latest.extend(attempt.map(|attempt| ((attempt, branch), tries.len())));
            tries.push(Try {
                customer: attempt.map_or(Lane::Stranger, |asked| Lane::Customer(asked.customer)),
                branch,
                step: attempt.map_or(0, |attempt| attempt.step),
                sent: None,
                served: Vec::new(),
                ended: None,
                repeats: Vec::new(),
            });
            tries.len() - 1
        });
        match entry.event {
            Event::Sent { .. } => tries[place].sent = Some(moment),
            Event::Served { .. } => tries[place].served.push(moment),
            _ => tries[place].ended = Some(moment),
        }
    }
    fold(tries, timeline)
}

fn fold(tries: Vec<Try>, timeline: &Timeline<'_>) -> Vec<Try> {
    let mut folded = Vec::<Try>::new();
    let mut latest = BTreeMap::new();
    for next in tries {
        let operation = (next.customer, next.step);
        match latest.get(&operation).and_then(|place| folded.get_mut::<usize>(*place)) {
            Some(first) if first.fails_like(&next, timeline) => first.repeats.push(next),
            _ => {
                latest.insert(operation, folded.len());
                folded.push(next);
            }
        }
    }
    folded
}

impl Try {
    fn fails_like(&self, other: &Self, timeline: &Timeline<'_>) -> bool {
        let event = |moment: &usize| timeline.entries[*moment].event;
        let same = |pair: (&Event, &Event)| match pair {
            (
                Event::Served { operation, set, outcome, .. },
                Event::Served { operation: again, set: same_set, outcome: same_outcome, .. },
            ) => {
                is_retried(outcome) && (operation, set, outcome) == (again, same_set, same_outcome)
            }
            (Event::Received { outcome, .. }, Event::Received { outcome: again, .. }) => {
                is_retried(outcome) && outcome == again
            }
            (Event::Unanswered { .. }, Event::Unanswered { .. }) => true,
            _ => false,
        };
        let legs = self.served.iter().chain(&self.ended).map(event);
        let other_legs = other.served.iter().chain(&other.ended).map(event);
        self.branch == other.branch
            && self.served.len() == other.served.len()
            && self.ended.is_some() == other.ended.is_some()
            && (self.ended.is_some() || !self.served.is_empty())
            && legs.zip(other_legs).all(same)
    }

    /// The moments of one part of this try and of its repeats.
    pub fn with_repeats<I>(&self, part: impl Fn(&Self) -> I) -> Vec<usize>
    where
        I: IntoIterator<Item = usize>,
    {
        std::iter::once(self).chain(&self.repeats).flat_map(part).collect()
    }
}

fn is_retried(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Behind | Outcome::Failed(_))
}
