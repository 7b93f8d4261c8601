//! Writes a scene as SVG.
//!
//! It keeps to plain shapes and classes, without markers, filters or scripts, since the file is
//! meant for word processors and LaTeX as well as browsers. It brings its own white ground.

use super::canvas::{Canvas, Point};
use super::footer;
use super::labels::{Background, LabelLine, Span, Tone};
use super::layout::{HEADING, LINE, Layout, MARGIN, Rect};
use super::scene::{Arrow, FaultBand, Mark, Scene, Tip};
use super::timeline::{Lane, Timeline};
use crate::bank::FaultKind;
use crate::check::Verdict;

const STYLE: &str = include_str!("diagram.css");

/// Where the diagram goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Medium {
    File,
    /// Arrows and marks can be clicked, and the page tells the violations' stories.
    Page,
}

pub(super) fn draw(
    timeline: &Timeline<'_>,
    scene: &Scene<'_>,
    verdict: &Verdict,
    medium: Medium,
) -> String {
    let layout = Layout::new(timeline, scene);
    let mut drawing = Drawing { canvas: Canvas::default(), scene, layout: &layout, medium };
    drawing.all();
    let mut canvas = drawing.canvas;
    let told = (medium == Medium::File).then_some(verdict);
    let (width, height) = (layout.width, footer::draw(&mut canvas, &layout, timeline, scene, told));
    let (inner_width, inner_height, body) = (width - 1, height - 1, canvas.into_markup());
    let title = match medium {
        Medium::File => "<title>Space-time diagram of a run</title>\n",
        // It would hover over every part of the diagram.
        Medium::Page => "",
    };
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" class=\"diagram\" width=\"{width}\" \
         height=\"{height}\" viewBox=\"0 0 {width} {height}\" font-size=\"12\" \
         font-family=\"Helvetica, Arial, 'Liberation Sans', sans-serif\">\n\
         {title}<style>\n{STYLE}</style>\n\
         <rect class=\"ground\" x=\"0.5\" y=\"0.5\" width=\"{inner_width}\" \
         height=\"{inner_height}\" rx=\"8\"/>\n{body}</svg>\n"
    )
}

/// The attribute by which the page's script finds the log lines of an element.
pub(super) fn tie(moments: &[usize]) -> String {
    let moments: Vec<_> = moments.iter().map(usize::to_string).collect();
    format!(r#"data-moments="{}""#, moments.join(" "))
}

struct Drawing<'a> {
    canvas: Canvas,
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
        layout.headings.iter().for_each(|top| self.heading(*top));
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
            // It ends short of any lane, so that it does not seem to arrive.
            Tip::Lost(lane) => (from.0 + 52 * (self.layout.x(lane) - from.0).signum(), from.1 + 3),
        };
        let is_ringed = matches!(arrow.to, Tip::Mark(mark) if self.scene.marks[mark].violated);
        self.clickable("arrow", &arrow.moments, |canvas, is_clickable| {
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
        self.clickable("mark", &mark.moments, |canvas, _| {
            if mark.violated {
                canvas.put(format_args!(r#"<circle class="violation" cx="{x}" cy="{y}" r="8"/>"#));
            }
            canvas.glyph(mark.glyph, (x, y));
            for (line, rect) in mark.label.iter().zip(rects) {
                canvas.line(line, (rect.left, rect.top));
            }
        });
    }

    /// On a page, groups what `draw` draws and ties it to the log lines of `moments`.
    fn clickable(&mut self, class: &str, moments: &[usize], draw: impl FnOnce(&mut Canvas, bool)) {
        if self.medium == Medium::File || moments.is_empty() {
            return draw(&mut self.canvas, false);
        }
        self.canvas.put(format_args!(r#"<g class="{class}" {}>"#, tie(moments)));
        draw(&mut self.canvas, true);
        self.canvas.put(format_args!("</g>"));
    }
}
