//! Gives everything in a scene its place, in whole pixels.
//!
//! Branches stand in the middle and customers on both sides, with their labels facing outwards,
//! away from their arrows. Marks are then placed in the order of time. Each starts level with the
//! one before, and sinks until it and its label touch nothing. So lower never means earlier, and
//! labels cannot overlap.

use std::collections::BTreeMap;
use std::time::Duration;

use super::labels::{Background, LabelLine, Tone};
use super::scene::{Glyph, Mark, Scene, Stroke, Tip, When};
use super::text::{elapsed, wrap};
use super::timeline::{Lane, Subject, Timeline};
use crate::bank::{Escaped, FaultKind, Time};

pub(super) const MARGIN: i32 = 14;
/// The height of a line of text.
pub(super) const LINE: i32 = 17;
/// The height of a row of lane names.
pub(super) const HEADING: i32 = 24;
/// Half the room that a glyph takes.
const GLYPH: i32 = 6;
/// How far back from its mark an arrowhead begins.
const HEAD: i32 = 13;
/// The most that a mark sinks to keep its arrow off a label.
const DODGE: i32 = 28;
const NARROWEST: i32 = 640;
/// In a file, the names of the lanes come again after this many pixels, about once a screen.
const HEADING_EVERY: i32 = 720;
/// A time without events that is this long is marked.
pub(super) const PAUSE: Duration = Duration::from_millis(40);
/// With more customers than this, they share the room for labels and get short names.
const ROOMY: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Rect {
    pub left: i32,
    pub top: i32,
    pub right: i32,
    pub bottom: i32,
}

impl Rect {
    fn spans(&self, left: i32, right: i32) -> bool {
        self.left < right && left < self.right
    }

    /// Whether it lies between the ends of a falling line, and on it.
    fn blocks(&self, (x1, y1): (i32, i32), (x2, y2): (i32, i32)) -> bool {
        if self.left <= x1.min(x2) || x1.max(x2) <= self.right {
            return false;
        }
        let [a, b] = [self.left, self.right].map(|x| y1 + (y2 - y1) * (x - x1) / (x2 - x1));
        a.min(b) <= self.bottom + 1 && self.top <= a.max(b)
    }
}

pub(super) struct Column {
    pub x: i32,
    /// How far a branch's labels may reach to each side.
    pub reach: i32,
    pub name: LabelLine,
    /// Which way a customer's labels face: -1 or 1. For a branch, 0.
    side: i32,
}

#[derive(Default)]
pub(super) struct Layout {
    pub width: i32,
    /// Where the margin with the times ends.
    pub left: i32,
    /// Where the lanes end.
    pub bottom: i32,
    pub columns: BTreeMap<Lane, Column>,
    /// The height of each mark.
    pub heights: Vec<i32>,
    /// The top and bottom of each fault.
    pub faults: Vec<(i32, i32)>,
    /// The tops of the rows of lane names.
    pub headings: Vec<i32>,
    repeats_headings: bool,
    /// The height and the time of each mark, and of each fault's beginning and end, from the top.
    pub instants: Vec<(i32, Time)>,
    /// These three hold the height of a line's middle, and its text.
    pub times: Vec<(i32, String)>,
    pub pauses: Vec<(i32, String)>,
    pub captions: Vec<(i32, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Mark(usize),
    FaultBegins(usize),
    FaultEnds(usize),
}

/// How far down the layout has got.
struct Cursor {
    y: i32,
    /// Nothing may reach above this: it is the bottom of the last thing as wide as the diagram.
    ceiling: i32,
    /// What is placed and may still be in the way.
    obstacles: Vec<Rect>,
}

impl Cursor {
    /// Takes a strip of the full width, below all that is placed, and gives its top.
    fn strip(&mut self, height: i32) -> i32 {
        let top = self.obstacles.drain(..).map(|rect| rect.bottom + 3).fold(self.ceiling, i32::max);
        self.ceiling = top + height;
        self.y = self.ceiling;
        top
    }
}

impl Layout {
    pub fn new(timeline: &Timeline<'_>, scene: &Scene<'_>, repeats_headings: bool) -> Self {
        let mut steps: Vec<(When, Item)> = Vec::new();
        steps.extend(scene.marks.iter().enumerate().map(|(at, mark)| (mark.when, Item::Mark(at))));
        for (at, fault) in scene.faults.iter().enumerate() {
            steps.push((fault.from, Item::FaultBegins(at)));
            steps.extend(fault.until.map(|until| (until, Item::FaultEnds(at))));
        }
        steps.sort();

        let longest = steps.last().map_or(Duration::ZERO, |((at, ..), _)| *at - timeline.start);
        let digits = longest.as_secs().to_string().len() as i32;
        let mut layout = Self {
            left: MARGIN + 42 + 7 * digits,
            heights: vec![0; scene.marks.len()],
            faults: vec![(0, i32::MAX); scene.faults.len()],
            repeats_headings,
            ..Self::default()
        };
        layout.place_columns(timeline, scene);
        layout.place_steps(&steps, timeline, scene);
        layout
    }

    fn place_columns(&mut self, timeline: &Timeline<'_>, scene: &Scene<'_>) {
        let (branches, customers): (Vec<Lane>, Vec<Lane>) =
            timeline.lanes.iter().partition(|lane| lane.is_branch());
        let crowded = customers.len() > ROOMY;
        let (before, after) = customers.split_at(customers.len().div_ceil(2));
        let sides = [(before, -1), (&branches[..], 0), (after, 1)];
        let lanes = sides.iter().flat_map(|(lanes, side)| lanes.iter().map(|lane| (*lane, *side)));

        // The right edge of the last lane with its labels, and of its name alone.
        let (mut edge, mut name_edge) = (self.left, self.left);
        let mut last_side = None;
        for (lane, side) in lanes {
            let name = LabelLine::of(
                Background::State,
                Tone::Strong,
                name(lane, timeline.subject, crowded),
            );
            let marks = scene.marks.iter().filter(|mark| mark.lane == lane);
            let widest =
                marks.flat_map(|mark| &mark.label).map(LabelLine::width).max().unwrap_or(0);
            let half_name = name.width() / 2 + 8;
            let outwards = (widest + GLYPH + 8).max(half_name);
            let reach =
                (widest / 2 + 6).max(half_name).max(if branches.len() > 5 { 0 } else { 72 });
            // Arrows need some length between the customers and the branches.
            let aisle = if last_side.is_some_and(|last| last != side) { 24 } else { 0 };
            let x = match side {
                0 => edge + aisle + reach,
                -1 if crowded => (name_edge + half_name).max(self.left + outwards),
                -1 => edge + outwards,
                _ if crowded && aisle == 0 => name_edge + half_name,
                _ => edge + aisle + half_name,
            };
            name_edge = x + half_name;
            edge = edge.max(x + [half_name, reach, outwards][(side + 1) as usize]);
            last_side = Some(side);
            self.columns.insert(lane, Column { x, reach, name, side });
        }
        self.width = (edge + MARGIN).max(NARROWEST);
        // Spread a small bank over the whole width.
        let (spare, lanes) = (self.width - edge - MARGIN, self.columns.len() as i32);
        let mut columns: Vec<_> = self.columns.values_mut().collect();
        columns.sort_by_key(|column| column.x);
        for (place, column) in (0..).zip(columns) {
            column.x += spare * place / lanes;
        }
    }

    fn place_steps(&mut self, steps: &[(When, Item)], timeline: &Timeline<'_>, scene: &Scene<'_>) {
        let Timeline { start, subject, .. } = *timeline;
        let mut cursor = Cursor { y: MARGIN, ceiling: MARGIN, obstacles: Vec::new() };
        self.headings.push(cursor.strip(HEADING + 2));
        let mut previous = start;
        for &((at, ..), step) in steps {
            if at - previous >= PAUSE {
                let text = format!("{} later", elapsed(at - previous));
                self.pauses.push((cursor.strip(LINE + 2) + LINE / 2, text));
            }
            previous = previous.max(at);
            let is_due = self.repeats_headings
                && self.headings.last().is_some_and(|last| cursor.y > last + HEADING_EVERY);
            let y = match step {
                Item::Mark(mark) => {
                    // Between exchanges, so that the names do not stretch an arrow.
                    let is_tip = |to| matches!(to, Tip::Mark(tip) if tip == mark);
                    if is_due && !scene.arrows.iter().any(|arrow| is_tip(arrow.to)) {
                        self.headings.push(cursor.strip(HEADING + 6) + 3);
                    }
                    // A call's label is wide and stands above its mark, among the arrows before it.
                    if subject == Subject::Calls && scene.marks[mark].glyph == Glyph::Departure {
                        cursor.y += LINE + GLYPH;
                    }
                    self.place_mark(mark, scene, &mut cursor)
                }
                Item::FaultBegins(fault) => {
                    let text = Escaped(scene.faults[fault].text).to_string();
                    let y = self.caption(&format!("Fault: {text}"), &mut cursor);
                    self.faults[fault].0 = cursor.ceiling - 2;
                    cursor.strip(4);
                    y
                }
                Item::FaultEnds(fault) => {
                    self.faults[fault].1 = cursor.strip(2);
                    let text = match scene.faults[fault].kind {
                        FaultKind::Partition => "The partition heals".into(),
                        FaultKind::Link | FaultKind::Other => {
                            format!("Over: {}", Escaped(scene.faults[fault].text))
                        }
                        // The branch's own mark tells of its restart.
                        FaultKind::Crash | FaultKind::Wipe => continue,
                    };
                    self.caption(&text, &mut cursor)
                }
            };
            self.instants.push((y, at));
            let is_start =
                matches!(step, Item::Mark(mark) if is_opening(&scene.marks[mark], start));
            let time = elapsed(at - start);
            let is_news = |(last, said): &(i32, String)| y >= last + LINE && *said != time;
            if !is_start && subject != Subject::Clocks && self.times.last().is_none_or(is_news) {
                self.times.push((y, time));
            }
        }
        self.bottom = cursor.strip(0) + 4;
        self.faults.iter_mut().for_each(|(_, bottom)| *bottom = self.bottom.min(*bottom));
    }

    /// Adds a text across the diagram, and gives the height of its first line.
    fn caption(&mut self, text: &str, cursor: &mut Cursor) -> i32 {
        let lines = wrap(text, self.width - self.left - MARGIN - 16, 3);
        let first = cursor.strip(lines.len() as i32 * LINE + 4) + 2 + LINE / 2;
        self.captions.extend((0..).map(|row| first + row * LINE).zip(lines));
        first
    }

    fn place_mark(&mut self, at: usize, scene: &Scene<'_>, cursor: &mut Cursor) -> i32 {
        let mark = &scene.marks[at];
        let x = self.x(mark.lane);
        let mut y = cursor.y;
        for arrow in &scene.arrows {
            let far = match arrow.to {
                Tip::Mark(tip) => self.x(scene.marks[tip].lane),
                Tip::Lost(lane) => self.x(lane),
            };
            if arrow.from == at {
                // An arrow sets out below what lies in its way.
                let in_way = |rect: &&Rect| rect.spans(x.min(far), x.max(far) + 1);
                let below = cursor.obstacles.iter().filter(in_way).map(|rect| rect.bottom + 3);
                y = below.fold(y, i32::max);
            } else if matches!(arrow.to, Tip::Mark(tip) if tip == at) {
                // A message takes time, so it slopes, and a fan of them needs room to open.
                let run = (x - self.x(scene.marks[arrow.from].lane)).abs();
                let drop = match arrow.stroke {
                    Stroke::Propagation if self.columns.len() > 6 => 44,
                    Stroke::Propagation | Stroke::Rights => 20 + run / 24,
                    _ => 9,
                };
                y = y.max(self.heights[arrow.from] + drop);
            }
        }

        let size = if mark.violated { GLYPH + 3 } else { GLYPH };
        let mut shape = self.label_rects(mark, 0);
        shape.push(Rect { left: x - size, top: -size, right: x + size, bottom: size });
        for arrow in scene.arrows.iter().filter(|arrow| arrow.from == at) {
            if let Tip::Lost(lane) = arrow.to {
                let (end, drop) = self.lost_end((x, 0), lane);
                shape.push(Rect {
                    left: end - HEAD,
                    top: drop - 4,
                    right: end + HEAD,
                    bottom: drop + 4,
                });
            }
        }
        for own in &shape {
            y = y.max(cursor.ceiling - own.top);
            let above = cursor.obstacles.iter().filter(|rect| rect.spans(own.left, own.right));
            y = above.map(|rect| rect.bottom + 1 - own.top).fold(y, i32::max);
        }
        y = self.dodge(at, y, scene, &cursor.obstacles);
        let is_covered = |head: &Rect| {
            let covers = |rect: &Rect| rect.spans(head.left, head.right) && head.top < rect.bottom;
            head.top < cursor.ceiling || cursor.obstacles.iter().any(covers)
        };
        while self.heads(at, y, scene).iter().any(is_covered) {
            y += 1;
        }
        cursor.obstacles.extend(self.heads(at, y, scene));
        cursor.y = y;
        cursor.obstacles.retain(|rect| rect.bottom > y - 2 * LINE);
        let lowered = |rect: Rect| Rect { top: rect.top + y, bottom: rect.bottom + y, ..rect };
        cursor.obstacles.extend(shape.into_iter().map(lowered));
        self.heights[at] = y;
        y
    }

    /// The room of the arrowheads that point at a mark at height `y`.
    fn heads(&self, at: usize, y: i32, scene: &Scene<'_>) -> Vec<Rect> {
        let (mark, x) = (&scene.marks[at], self.x(scene.marks[at].lane));
        let reach = if mark.violated { HEAD + 5 } else { HEAD };
        let incoming = scene.arrows.iter().filter(|arrow| {
            arrow.stroke != Stroke::Wait && matches!(arrow.to, Tip::Mark(tip) if tip == at)
        });
        let head = |from: usize| {
            let (run, rise) = (self.x(scene.marks[from].lane) - x, y - self.heights[from]);
            let length = (i64::from(run).pow(2) + i64::from(rise).pow(2)).isqrt().max(1) as i32;
            let (back, top) = (x + reach * run / length, y - reach * rise / length - 3);
            Rect { left: back.min(x) - 3, top, right: back.max(x) + 3, bottom: y + 3 }
        };
        incoming.map(|arrow| head(arrow.from)).collect()
    }

    /// Where a lost message ends: short of any lane, so that it does not seem to arrive.
    pub fn lost_end(&self, (x, y): (i32, i32), towards: Lane) -> (i32, i32) {
        (x + 52 * (self.x(towards) - x).signum(), y + 3)
    }

    /// Lowers a mark a little, if the messages to it then pass under the labels in between.
    fn dodge(&self, at: usize, y: i32, scene: &Scene<'_>, obstacles: &[Rect]) -> i32 {
        let x = self.x(scene.marks[at].lane);
        let incoming = scene.arrows.iter().filter(|arrow| {
            arrow.stroke != Stroke::Propagation && matches!(arrow.to, Tip::Mark(tip) if tip == at)
        });
        let starts: Vec<_> = incoming
            .map(|arrow| (self.x(scene.marks[arrow.from].lane), self.heights[arrow.from]))
            .collect();
        let is_clear = |y: &i32| {
            starts.iter().all(|from| !obstacles.iter().any(|rect| rect.blocks(*from, (x, *y))))
        };
        (y..=y + DODGE).find(is_clear).unwrap_or(y)
    }

    pub fn x(&self, lane: Lane) -> i32 {
        self.columns.get(&lane).map_or(self.left, |column| column.x)
    }

    /// The place of each line of a mark's label, for a mark at height `y`.
    pub fn label_rects(&self, mark: &Mark, y: i32) -> Vec<Rect> {
        let Some(Column { x, side, .. }) = self.columns.get(&mark.lane) else { return Vec::new() };
        let clear = if mark.violated { GLYPH + 4 } else { GLYPH + 1 };
        let first = match (side, mark.glyph) {
            (0, Glyph::Departure) => y - clear - LINE + 2,
            (0, _) => y + clear,
            _ => y - LINE / 2,
        };
        let rects = (0..).zip(&mark.label).map(|(row, line)| {
            let (width, top) = (line.width(), first + row * LINE);
            let left = match side {
                0 => x - width / 2,
                -1 => x - clear - width,
                _ => x + clear,
            };
            Rect { left, top, right: left + width, bottom: top + LINE }
        });
        rects.collect()
    }
}

fn name(lane: Lane, subject: Subject, short: bool) -> String {
    match lane {
        Lane::Customer(id) if short => format!("C{id}"),
        Lane::Customer(id) => format!("Customer {id}"),
        Lane::Stranger if subject == Subject::Calls => "Someone".into(),
        Lane::Stranger => "Plain clients".into(),
        Lane::Branch(id) => format!("Branch {id}"),
    }
}

/// Whether a mark is a branch's state before the customers start, which gets no time.
fn is_opening(mark: &Mark, start: Time) -> bool {
    mark.lane.is_branch() && mark.when.0 <= start
}
