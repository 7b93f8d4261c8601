//! Anyone's Lamport clocks, as marks and arrows.
//!
//! The clocks may be wrong, so they do not decide what stands above what. Each process keeps the
//! order of its file, and a receive stands below its send.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::sketch::Sketch;
use crate::bank::{BranchId, CustomerId, Escaped, Time};
use crate::grade::Spot;
use crate::grade::clocks::{Route, tell};
use crate::report::labels::{Background, LabelLine, Span, Tone};
use crate::report::scene::{Glyph, Stroke};
use crate::report::text::clip;
use crate::report::timeline::{LANES, Lane, Subject};
use crate::scenario::{ClockEvent, ClockFiles, Direction, Party};

const EVENTS: usize = 600;
const INTERFACE: i32 = 130;

pub(super) fn sketch(files: &ClockFiles, spots: &[Option<&Spot>]) -> Sketch {
    let guilty = spots.iter().filter_map(|spot| match spot {
        Some(Spot::Clock(event)) => Some(event),
        _ => None,
    });
    let all: Vec<_> = files.customers.iter().chain(&files.branches).collect();
    let shown = choose(&all, &guilty.collect::<Vec<_>>());
    let mut sketch = Sketch::blank(Subject::Clocks, Time(0));
    if shown.len() < all.len() {
        let omission = format!("Only {} of {} events are shown.", shown.len(), all.len());
        sketch.timeline.omissions.push(omission);
    }
    let mut marks = BTreeMap::new();
    let mut under_way = BTreeMap::<Route, VecDeque<usize>>::new();
    for event in in_causal_order(&shown) {
        sketch
            .moment(event.clock.to_string(), format!("request {}: {}", event.request, tell(event)));
        // The arrows show what a propagation is, and short labels leave them room.
        let what = match Route::of(event).from {
            Party::Customer(_) => clip(&Escaped(&event.interface).to_string(), INTERFACE) + " ",
            Party::Branch(_) => String::new(),
        };
        let spans = vec![
            Span(Tone::Strong, event.clock.to_string()),
            Span(Tone::Quiet, format!("{what}#{}", event.request)),
        ];
        let mark = sketch.mark(
            Time(0),
            lane(event.party),
            Glyph::Dot,
            vec![LabelLine(Background::State, spans)],
        );
        marks.insert(event, mark);
        let sends = under_way.entry(Route::of(event)).or_default();
        let stroke = match event.direction {
            Direction::ReceivedFrom(Party::Customer(_)) => Stroke::Request,
            Direction::ReceivedFrom(_) => Stroke::Propagation,
            _ => {
                sends.push_back(mark);
                continue;
            }
        };
        sends.pop_front().into_iter().for_each(|send| sketch.arrow(stroke, send, mark));
    }
    let mark_of = |spot: &Option<&Spot>| match spot {
        Some(Spot::Clock(event)) => marks.get(event).copied(),
        _ => None,
    };
    sketch.scene.violations = spots.iter().map(mark_of).collect();
    sketch
}

fn lane(party: Party) -> Lane {
    match party {
        Party::Customer(id) => Lane::Customer(CustomerId(id)),
        Party::Branch(id) => Lane::Branch(BranchId(u32::try_from(id).unwrap_or(u32::MAX))),
    }
}

/// The events that fit: first the parties to a mistake, and the clocks around the first mistake's.
fn choose<'a>(all: &[&'a ClockEvent], guilty: &[&ClockEvent]) -> Vec<&'a ClockEvent> {
    let senders = guilty.iter().flat_map(|event| [event.party, Route::of(event).from]);
    let (mut customers, mut branches) = (BTreeSet::new(), BTreeSet::new());
    for party in senders.chain(all.iter().map(|event| event.party)) {
        let kind = if lane(party).is_branch() { &mut branches } else { &mut customers };
        if kind.len() < LANES {
            kind.insert(party);
        }
    }
    let has_lane =
        |event: &&ClockEvent| customers.contains(&event.party) || branches.contains(&event.party);
    let mut shown: Vec<_> = all.iter().copied().filter(has_lane).enumerate().collect();
    let centre = guilty.first().map_or(0, |event| event.clock);
    shown.sort_by_key(|(_, event)| event.clock.abs_diff(centre));
    shown.truncate(EVENTS);
    shown.sort_by_key(|(place, _)| *place);
    shown.into_iter().map(|(_, event)| event).collect()
}

/// Of the events that may come next, the one with the lowest clock does. But a customer's clock
/// lags far behind, so its request waits for the turn of its arrival.
fn in_causal_order<'a>(events: &[&'a ClockEvent]) -> Vec<&'a ClockEvent> {
    let is_receive = |event: &ClockEvent| matches!(event.direction, Direction::ReceivedFrom(_));
    let mut queues = BTreeMap::<Party, VecDeque<&ClockEvent>>::new();
    // For each route, the sends that are still to come and those that are under way.
    let mut sends = BTreeMap::<Route, (usize, usize)>::new();
    let mut arrivals = BTreeMap::new();
    for event in events {
        if matches!(event.direction, Direction::ReceivedFrom(Party::Customer(_))) {
            arrivals.entry(Route::of(event)).or_insert(event.clock);
        }
        queues.entry(event.party).or_default().push_back(event);
        sends.entry(Route::of(event)).or_default().0 += usize::from(!is_receive(event));
    }
    let mut order = Vec::new();
    loop {
        let is_early = |event| is_receive(event) && matches!(sends[&Route::of(event)], (1.., 0));
        let turn = |event: &ClockEvent| *arrivals.get(&Route::of(event)).unwrap_or(&event.clock);
        let heads = queues.values().filter_map(|queue| queue.front().copied());
        let Some(next) =
            heads.min_by_key(|event| (is_early(event), turn(event), !is_receive(event)))
        else {
            return order;
        };
        queues.entry(next.party).or_default().pop_front();
        let (to_come, under_way) = sends.entry(Route::of(next)).or_default();
        if is_receive(next) {
            *under_way = under_way.saturating_sub(1);
        } else {
            (*to_come, *under_way) = (*to_come - 1, *under_way + 1);
        }
        order.push(next);
    }
}
