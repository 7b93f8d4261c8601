//! The shapes that the diagram and its legend are made of.

use std::fmt::{self, Write};

use super::labels::{Background, LabelLine, SPACE, Span, Tone};
use super::layout::{LINE, Rect};
use super::scene::{Glyph, Stroke};
use super::text::Markup;

pub(super) type Point = (i32, i32);

/// The SVG elements drawn so far.
#[derive(Default)]
pub(super) struct Canvas(String);

impl Canvas {
    pub fn into_markup(self) -> String {
        self.0
    }

    pub fn put(&mut self, element: fmt::Arguments<'_>) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "{element}");
    }

    pub fn rect(&mut self, class: &str, rect: Rect, radius: i32) {
        let Rect { left, top, right, bottom } = rect;
        let (width, height) = (right - left, (bottom - top).max(0));
        self.put(format_args!(
            r#"<rect class="{class}" x="{left}" y="{top}" width="{width}" height="{height}" rx="{radius}"/>"#
        ));
    }

    pub fn segment(&mut self, class: &str, (x1, y1): Point, (x2, y2): Point) {
        self.put(format_args!(r#"<path class="{class}" d="M{x1} {y1}L{x2} {y2}"/>"#));
    }

    /// Text from `x` on, with its middle at height `y`. It takes its reckoned width in any font.
    pub fn span(&mut self, span: &Span, (x, y): Point) {
        let class = match span.0 {
            Tone::Plain => "plain",
            Tone::Strong => "strong",
            Tone::Quiet => "quiet",
            Tone::Set => "set",
            Tone::Failed => "failed",
            Tone::Propagation => "carried",
            Tone::Rights => "claim",
            Tone::Inverse => "inverse",
        };
        let (baseline, width, text) = (y + 4, span.width(), Markup(&span.1));
        self.put(format_args!(
            r#"<text class="{class}" x="{x}" y="{baseline}" textLength="{width}" lengthAdjust="spacingAndGlyphs">{text}</text>"#
        ));
    }

    /// A line of a label on its background, from its top left corner.
    pub fn line(&mut self, line: &LabelLine, (left, top): Point) {
        let class = match line.0 {
            Background::Bare => "bare",
            Background::State => "state",
            Background::Remark => "remark",
            Background::Alarm => "alarm",
            Background::Caption => "caption",
        };
        self.rect(class, Rect { left, top, right: left + line.width(), bottom: top + LINE }, 4);
        let mut x = left + line.padding();
        for span in &line.1 {
            self.span(span, (x, top + LINE / 2));
            x += span.width() + SPACE;
        }
    }

    pub fn glyph(&mut self, glyph: Glyph, (x, y): Point) {
        match glyph {
            Glyph::Dot => {
                self.put(format_args!(r#"<circle class="dot" cx="{x}" cy="{y}" r="3"/>"#))
            }
            Glyph::Departure => {
                self.put(format_args!(r#"<circle class="departure" cx="{x}" cy="{y}" r="3"/>"#));
            }
            Glyph::Cross => {
                let (x, y) = (x - 4, y - 4);
                self.put(format_args!(r#"<path class="cross" d="M{x} {y}l8 8m0 -8l-8 8"/>"#));
            }
            Glyph::Square => {
                self.rect(
                    "square",
                    Rect { left: x - 4, top: y - 4, right: x + 4, bottom: y + 4 },
                    0,
                );
            }
        }
    }

    /// An arrow that stops `short` pixels before `to`.
    pub fn arrow(&mut self, stroke: Stroke, from: Point, to: Point, short: f64) {
        let class = match stroke {
            Stroke::Request => "request",
            Stroke::Reply => "reply",
            Stroke::Failure => "failure",
            Stroke::Propagation => "propagation",
            Stroke::Rights => "rights",
            Stroke::Wait => return self.segment("wait", from, to),
        };
        let (run, drop) = (f64::from(to.0 - from.0), f64::from(to.1 - from.1));
        let length = (run * run + drop * drop).sqrt().max(1.0);
        // A point so far back along the arrow, and so far to its side.
        let point = |back: f64, aside: f64| {
            let x = f64::from(to.0) - (run * (short + back) + drop * aside) / length;
            let y = f64::from(to.1) - (drop * (short + back) - run * aside) / length;
            format!("{x:.1} {y:.1}")
        };
        let ((x, y), neck) = (from, point(7.0, 0.0));
        self.put(format_args!(r#"<path class="shaft {class}" d="M{x} {y}L{neck}"/>"#));
        let (tip, left, right) = (point(0.0, 0.0), point(7.0, 3.0), point(7.0, -3.0));
        self.put(format_args!(r#"<path class="head {class}" d="M{tip}L{left}L{right}z"/>"#));
    }

    /// A message that gets part of the way, to `end`.
    pub fn lost(&mut self, stroke: Stroke, from: Point, end: Point) {
        self.arrow(stroke, from, end, 6.0);
        let (x, y) = end;
        self.put(format_args!(r#"<circle class="lost" cx="{x}" cy="{y}" r="4"/>"#));
        self.segment("lost", (x - 3, y + 3), (x + 3, y - 3));
    }

    /// A zigzag that cuts the branches on its left off from those on its right.
    pub fn wall(&mut self, x: i32, top: i32, bottom: i32) {
        let teeth = "l6 6l-6 6".repeat(usize::try_from((bottom - top) / 12).unwrap_or(0));
        self.put(format_args!(r#"<path class="wall" d="M{} {top}{teeth}"/>"#, x - 3));
    }

    /// Hatches the time in which a branch is down.
    pub fn outage(&mut self, rect: Rect) {
        self.rect("outage", rect, 0);
        let (width, strokes) = (rect.right - rect.left, (rect.bottom - rect.top - 2) / 8);
        let hatch =
            format!("l{width} -8m-{width} 16").repeat(usize::try_from(strokes).unwrap_or(0));
        self.put(format_args!(
            r#"<path class="hatch" d="M{} {}{hatch}"/>"#,
            rect.left,
            rect.top + 9
        ));
    }
}
