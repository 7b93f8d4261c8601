//! A program's own gRPC calls, as marks and arrows.

use std::collections::BTreeMap;

use super::sketch::Sketch;
use crate::bank::{BranchId, Escaped, Time, count};
use crate::grade::Spot;
use crate::grade::messages::{Call, Role, Traffic};
use crate::report::labels::{Background, LabelLine, Span, Tone};
use crate::report::layout::PAUSE;
use crate::report::scene::{Glyph, Stroke};
use crate::report::text::{clip, elapsed};
use crate::report::timeline::{LANES, Lane, Subject};

const CALLS: usize = 400;
/// The pixels that a method's name may take, and those of a message's values.
const METHOD: i32 = 140;
const VALUES: i32 = 190;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Sent,
    Delivered,
    Answered,
}

/// A call that is drawn, which also stands for its repeats that ended alike.
struct Drawn<'a> {
    call: &'a Call,
    from: Lane,
    to: Lane,
    times: usize,
    /// Its latest mark, and the one at which it was sent.
    mark: usize,
    departure: usize,
}

pub(super) fn sketch(traffic: &Traffic, spots: &[Option<&Spot>]) -> Sketch {
    let start = traffic.calls.first().map_or(Time(0), |call| call.sent);
    let mut sketch = Sketch::blank(Subject::Calls, start);
    sketch.timeline.lanes.extend(traffic.branches.iter().copied().map(Lane::Branch));
    let (mut drawn, left_out) = choose(traffic);
    if left_out > 0 {
        let calls = count(left_out as u64, "more call");
        sketch.timeline.omissions.push(format!("The picture leaves out {calls}."));
    }
    if !traffic.is_telling() || !traffic.is_followed() {
        let doubt = "The amounts do not tell the writes apart, so who made a call is a guess.";
        sketch.timeline.omissions.push(doubt.into());
    }
    let mut stages = Vec::new();
    for (place, Drawn { call, .. }) in drawn.iter().enumerate() {
        stages.push((call.sent, Stage::Sent, place));
        stages.extend(
            call.delivered.filter(|_| call.was_held).map(|at| (at, Stage::Delivered, place)),
        );
        stages.extend(call.reply.as_ref().map(|reply| (reply.at, Stage::Answered, place)));
    }
    stages.sort();
    for (at, stage, place) in stages {
        sketch.add_stage(at, stage, &mut drawn[place]);
    }
    let mark_of = |spot: &Option<&Spot>| {
        let Some(Spot::Event(event)) = spot else { return None };
        drawn.iter().rfind(|it| it.call.role == Role::Request(*event)).map(|it| it.mark)
    };
    sketch.scene.violations = spots.iter().map(mark_of).collect();
    sketch
}

/// The calls that are drawn, and how many are not.
fn choose(traffic: &Traffic) -> (Vec<Drawn<'_>>, usize) {
    let branches = branches_by_port(traffic);
    let branch = |port: u16| branches.get(&port).copied().map(Lane::Branch);
    let (mut drawn, mut left_out, mut customers) = (Vec::<Drawn>::new(), 0, Vec::new());
    for call in &traffic.calls {
        let from = match call.role {
            Role::Request(event) => Some(Lane::Customer(traffic.events[event].customer)),
            Role::Propagation(write) => traffic.port_of(write).and_then(branch),
            Role::Other(serving) => serving.filter(|port| *port != call.port).and_then(branch),
        };
        let from = from.unwrap_or(Lane::Stranger);
        if !from.is_branch() && !customers.contains(&from) && customers.len() < LANES {
            customers.push(from);
        }
        let content = |call: &Call| call.reply.as_ref().map(|reply| reply.content.clone());
        let is_repeat = |last: &&mut Drawn| {
            let Call { port, method, request, role, .. } = last.call;
            (port, method, request, role) == (&call.port, &call.method, &call.request, &call.role)
                && content(last.call) == content(call)
        };
        let has_room = drawn.len() < CALLS && (from.is_branch() || customers.contains(&from));
        match (drawn.last_mut().filter(is_repeat), branch(call.port)) {
            (Some(last), _) => last.times += 1,
            (_, Some(to)) if has_room => {
                drawn.push(Drawn { call, from, to, times: 1, mark: 0, departure: 0 });
            }
            _ => left_out += 1,
        }
    }
    (drawn, left_out)
}

/// Ports that no request tells of go to the branches that are left, the lowest to the lowest.
fn branches_by_port(traffic: &Traffic) -> BTreeMap<u16, BranchId> {
    let homes = traffic.homes();
    let mut ports: Vec<_> = traffic.calls.iter().map(|call| call.port).collect();
    ports.retain(|port| !homes.values().any(|home| home == port));
    ports.sort_unstable();
    ports.dedup();
    let left = traffic.branches.iter().copied().filter(|branch| !homes.contains_key(branch));
    homes.iter().map(|(branch, port)| (*port, *branch)).chain(ports.into_iter().zip(left)).collect()
}

fn name(lane: Lane) -> String {
    match lane {
        Lane::Customer(id) => format!("Customer {id}"),
        Lane::Branch(id) => format!("Branch {id}"),
        Lane::Stranger => "Someone".into(),
    }
}

impl Sketch {
    fn add_stage(&mut self, at: Time, stage: Stage, drawn: &mut Drawn<'_>) {
        let Drawn { call, from, to, times, .. } = *drawn;
        let (method, port) = (Escaped(&call.method).to_string(), call.port);
        let (caller, callee, when) = (name(from), name(to), elapsed(at - self.timeline.start));
        let times = if times > 1 { format!(" ({times} times)") } else { String::new() };
        let (is_held, is_passed_on) = (call.was_held, from.is_branch());
        let remark = |text| vec![LabelLine::of(Background::Remark, Tone::Propagation, text)];
        match (stage, &call.reply) {
            (Stage::Sent, _) => {
                let request = &call.request;
                let held = if is_held { ", which the grader holds back" } else { "" };
                let text = format!("{caller} calls {callee} (port {port}): {method} {request}");
                self.moment(when, text + &times + held);
                let tone = if is_passed_on { Tone::Propagation } else { Tone::Strong };
                let mut label = LabelLine::of(Background::Bare, tone, clip(&method, METHOD));
                let values = clip(&request.values(), VALUES);
                label.1.extend((!values.is_empty()).then_some(Span(Tone::Plain, values)));
                let (glyph, stroke) = match is_passed_on {
                    true => (Glyph::Departure, Stroke::Propagation),
                    false => (Glyph::Dot, Stroke::Request),
                };
                drawn.departure = self.mark(at, from, glyph, vec![label]);
                drawn.mark = match is_held {
                    true => self.mark(at, to, Glyph::Square, remark("held back")),
                    false => self.mark(at, to, Glyph::Dot, Vec::new()),
                };
                self.arrow(stroke, drawn.departure, drawn.mark);
            }
            (Stage::Delivered, _) => {
                let span = elapsed(at - call.sent);
                self.moment(when, format!("{callee} gets the {method} of {caller}, {span} late"));
                let arrival = self.mark(at, to, Glyph::Dot, remark("let through"));
                self.arrow(Stroke::Wait, drawn.mark, arrival);
                drawn.mark = arrival;
            }
            (Stage::Answered, Some(reply)) => {
                let (told, values, tone, stroke) = match &reply.content {
                    Ok(message) => {
                        (message.to_string(), message.values(), Tone::Plain, Stroke::Reply)
                    }
                    Err(error) => {
                        let error = Escaped(error).to_string();
                        (error.clone(), error, Tone::Failed, Stroke::Failure)
                    }
                };
                let moment = self.moment(when, format!("{callee} answers {caller}: {told}{times}"));
                let values = if values.is_empty() { "empty".into() } else { clip(&values, VALUES) };
                if is_passed_on {
                    let arrival = &mut self.scene.marks[drawn.mark];
                    arrival.label.push(LabelLine::of(Background::State, tone, values + &times));
                    arrival.moments.push(moment);
                    return;
                }
                // A branch that has done something in between answers from further down.
                if self.scene.marks.len() > drawn.mark + 1 || at - call.sent >= PAUSE {
                    drawn.mark = self.mark(at, to, Glyph::Dot, Vec::new());
                }
                let label = LabelLine::of(Background::Bare, tone, values + &times);
                let heard = self.mark(at, from, Glyph::Dot, vec![label]);
                self.arrow(stroke, drawn.mark, heard);
                drawn.mark = heard;
            }
            (Stage::Answered, None) => {}
        }
    }
}
