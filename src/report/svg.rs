//! Writes a scene as SVG.
//!
//! It keeps to plain shapes and classes, without markers, filters or scripts, since the file is
//! meant for word processors and LaTeX as well as browsers. It brings its own white ground.

use std::ops::Range;

use super::arrow_key;
use super::canvas::{Canvas, Point};
use super::footer::{self, Stories};
use super::labels::{Background, LabelLine, Span, Tone};
use super::layout::{HEADING, LINE, Layout, MARGIN, Rect};
use super::scene::{Arrow, FaultBand, Mark, Scene, Stroke, Tip};
use super::timeline::{Lane, Timeline};
use crate::bank::FaultKind;

const STYLE: &str = include_str!("diagram.css");

/// The height of the first row of names, which a page keeps in view.
const HEADS: i32 = MARGIN + HEADING + 2;

/// Where the diagram goes.
#[derive(Clone, Copy, PartialEq)]
enum Medium {
    File,
    /// Arrows and marks can be clicked.
    Page,
}

/// The diagram as a file, which also tells the setup and the violations' stories.
pub(super) fn file(timeline: &Timeline<'_>, scene: &Scene<'_>, stories: &Stories<'_>) -> String {
    let layout = &Layout::new(timeline, scene, true);
    let mut drawing =
        Drawing { canvas: Canvas::default(), timeline, scene, layout, medium: Medium::File };
    drawing.all();
    layout.headings.iter().for_each(|top| drawing.heading(*top));
    let height = footer::draw(&mut drawing.canvas, layout, timeline, scene, Some(stories));
    let body = format!(
        "<title>Space-time diagram of a run</title>\n<style>\n{STYLE}</style>\n\
         <rect class=\"ground\" x=\"0.5\" y=\"0.5\" width=\"{}\" height=\"{}\" rx=\"8\"/>\n{}",
        layout.width - 1,
        height - 1,
        drawing.canvas.into_markup()
    );
    frame("diagram", layout.width, 0..height, &body)
}

/// The diagram for a page, as one element with the names and one with the rest, and its width.
pub(super) fn parts(timeline: &Timeline<'_>, scene: &Scene<'_>) -> (String, i32) {
    let layout = &Layout::new(timeline, scene, false);
    let mut drawing =
        Drawing { canvas: Canvas::default(), timeline, scene, layout, medium: Medium::Page };
    drawing.heading(MARGIN);
    let names = std::mem::take(&mut drawing.canvas).into_markup();
    drawing.all();
    let (mut canvas, width) = (drawing.canvas, layout.width);
    // The script lowers it step by step. It hides the times and faults that are yet to come.
    canvas.rect(
        "curtain",
        Rect { left: 0, top: HEADS, right: width, bottom: layout.bottom + 6 },
        0,
    );
    let height = footer::draw(&mut canvas, layout, timeline, scene, None);
    let body = format!("<style>\n{STYLE}</style>\n{}", canvas.into_markup());
    let markup = frame("heads", width, MARGIN / 2..HEADS, &names)
        + &frame("diagram", width, HEADS..height, &body);
    (markup, width)
}

fn frame(class: &str, width: i32, rows: Range<i32>, body: &str) -> String {
    let (top, height) = (rows.start, rows.len());
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" class=\"{class}\" width=\"{width}\" \
         height=\"{height}\" viewBox=\"0 {top} {width} {height}\" font-size=\"12\" \
         font-family=\"Helvetica, Arial, 'Liberation Sans', sans-serif\">\n{body}</svg>\n"
    )
}

/// The attributes by which the page's script finds the log lines of an element, and the moment from
/// which it has happened.
pub(super) fn tie(moments: &[usize], step: usize) -> String {
    let moments: Vec<_> = moments.iter().map(usize::to_string).collect();
    format!(r#"data-moments="{}" data-step="{step}""#, moments.join(" "))
}

struct Drawing<'a> {
    canvas: Canvas,
    timeline: &'a Timeline<'a>,
    scene: &'a Scene<'a>,
    layout: &'a Layout,
    medium: Medium,
}

impl Drawing<'_> {
    /// Paints from the back to the front, so that no line strikes through a text.
    fn all(&mut self) {
        let (scene, layout) = (self.scene, self.layout);
        let right = layout.width - MARGIN;
        for (fault, (top, bottom)) in scene.faults.iter().zip(&layout.faults) {
            self.fault(fault, *top, *bottom);
        }
        for (y, _) in &layout.pauses {
            self.canvas.segment("pause", (MARGIN, *y), (right, *y));
        }
        for (lane, column) in &layout.columns {
            let class = if lane.is_branch() { "lane branch" } else { "lane" };
            self.canvas.segment(class, (column.x, MARGIN + HEADING), (column.x, layout.bottom));
        }
        for (y, _) in &layout.captions {
            let top = y - LINE / 2;
            self.canvas.rect(
                "caption",
                Rect { left: layout.left, top, right, bottom: top + LINE },
                0,
            );
        }
        if self.medium == Medium::Page {
            self.branch_targets();
        }
        scene.arrows.iter().for_each(|arrow| self.arrow(arrow));
        for (y, text) in &layout.captions {
            let line = LabelLine::of(Background::Caption, Tone::Plain, text);
            self.canvas.line(&line, (layout.left + 2, y - LINE / 2));
        }
        for (y, text) in &layout.pauses {
            let line = LabelLine::of(Background::Bare, Tone::Quiet, text);
            self.canvas.line(&line, (layout.left + 6, y - LINE / 2));
        }
        for (y, text) in &layout.times {
            let span = Span(Tone::Quiet, text.clone());
            self.canvas.span(&span, (layout.left - 6 - span.width(), *y));
        }
        scene.marks.iter().zip(&layout.heights).for_each(|(mark, y)| self.mark(mark, *y));
    }

    fn heading(&mut self, top: i32) {
        for (lane, column) in &self.layout.columns {
            let (half, bottom) = (column.name.width() / 2 + 3, top + HEADING);
            let rect = Rect { left: column.x - half, top, right: column.x + half, bottom };
            let (class, radius) = if lane.is_branch() { ("name branch", 4) } else { ("name", 12) };
            self.canvas.rect(class, rect, radius);
            for span in &column.name.1 {
                self.canvas.span(span, (column.x - span.width() / 2, top + HEADING / 2));
            }
        }
    }

    fn fault(&mut self, fault: &FaultBand<'_>, top: i32, bottom: i32) {
        let branches = self.layout.columns.iter().filter_map(|(lane, column)| match lane {
            Lane::Branch(id) => {
                Some((fault.groups.iter().position(|group| group.contains(id)), column))
            }
            _ => None,
        });
        let branches: Vec<_> = branches.collect();
        match fault.kind {
            FaultKind::Link | FaultKind::Other => {}
            FaultKind::Partition => {
                let Some(((_, first), (_, last))) = branches.first().zip(branches.last()) else {
                    return;
                };
                let (left, right) = (first.x - first.reach, last.x + last.reach);
                self.canvas.rect("partition", Rect { left, top, right, bottom }, 0);
                for ((side, before), (other, after)) in branches.iter().zip(&branches[1..]) {
                    if side != other {
                        let between = (before.x + before.reach + after.x - after.reach) / 2;
                        self.canvas.wall(between, top, bottom);
                    }
                }
            }
            FaultKind::Crash | FaultKind::Wipe => {
                for (_, column) in branches.iter().filter(|(group, _)| group.is_some()) {
                    let (left, right) = (column.x - 14, column.x + 14);
                    self.canvas.outage(Rect { left, top, right, bottom });
                }
            }
        }
    }

    fn point(&self, mark: usize) -> Point {
        (self.layout.x(self.scene.marks[mark].lane), self.layout.heights[mark])
    }

    fn arrow(&mut self, arrow: &Arrow) {
        let from = self.point(arrow.from);
        let to = match arrow.to {
            Tip::Mark(mark) => self.point(mark),
            Tip::Lost(lane) => self.layout.lost_end(from, lane),
        };
        let is_ringed = matches!(arrow.to, Tip::Mark(mark) if self.scene.marks[mark].violated);
        let ties = self.arrow_ties(arrow);
        self.clickable("arrow", &ties, |canvas, is_clickable| {
            if is_clickable {
                canvas.segment("target", from, to);
            }
            match arrow.to {
                Tip::Mark(_) => {
                    canvas.arrow(arrow.stroke, from, to, if is_ringed { 10.0 } else { 5.0 })
                }
                Tip::Lost(_) => canvas.lost(arrow.stroke, from, to),
            }
        });
    }

    fn mark(&mut self, mark: &Mark, y: i32) {
        let (x, rects) = (self.layout.x(mark.lane), self.layout.label_rects(mark, y));
        self.clickable("mark", &tie(&mark.moments, mark.when.1), |canvas, _| {
            if mark.violated {
                canvas.put(format_args!(r#"<circle class="violation" cx="{x}" cy="{y}" r="8"/>"#));
            }
            canvas.glyph(mark.glyph, (x, y));
            for (line, rect) in mark.label.iter().zip(rects) {
                canvas.line(line, (rect.left, rect.top));
            }
        });
    }

    /// Lets the playground find the branch and the time under the pointer.
    fn branch_targets(&mut self) {
        let Self { layout, timeline, .. } = *self;
        let instants = layout.instants.iter();
        let instants =
            instants.map(|(y, at)| format!("{y}:{}", (*at - timeline.start).as_micros()));
        let instants = instants.collect::<Vec<_>>().join(" ");
        self.canvas.put(format_args!(r#"<g id="instants" data-instants="{instants}">"#));
        for (lane, column) in &layout.columns {
            let Lane::Branch(id) = lane else { continue };
            let (x, height) = (column.x - 10, (layout.bottom - HEADS).max(0));
            self.canvas.put(format_args!(
                r#"<rect data-line="{id}" x="{x}" y="{HEADS}" width="20" height="{height}"/>"#
            ));
        }
        self.canvas.put(format_args!("</g>"));
    }

    /// An arrow's place in the steps. One that arrives also has a key, so that the playground can
    /// stage a fault for it.
    fn arrow_ties(&self, arrow: &Arrow) -> String {
        let from = &self.scene.marks[arrow.from];
        let Tip::Mark(tip) = arrow.to else { return tie(&arrow.moments, from.when.1) };
        let to = &self.scene.marks[tip];
        let step = if arrow.stroke == Stroke::Request { from.when.1 } else { to.when.1 };
        let mut ties = tie(&arrow.moments, step);
        if arrow.stroke == Stroke::Propagation {
            ties += &format!(r#" data-departure="{}""#, arrow.from);
        }
        if let Some(key) = arrow_key::of_arrow(arrow, self.timeline) {
            ties += &format!(r#" data-message="{key}""#);
        }
        ties
    }

    /// On a page, groups what `draw` draws under the attributes `ties`.
    fn clickable(&mut self, class: &str, ties: &str, draw: impl FnOnce(&mut Canvas, bool)) {
        if self.medium == Medium::File {
            return draw(&mut self.canvas, false);
        }
        self.canvas.put(format_args!(r#"<g class="{class}" {ties}>"#));
        draw(&mut self.canvas, true);
        self.canvas.put(format_args!("</g>"));
    }
}
