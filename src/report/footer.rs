//! What stands under the diagram: the legend, the setup, the violations' stories, and what was left out.

use std::collections::BTreeSet;

use super::canvas::{Canvas, Point};
use super::ending::Failure;
use super::labels::{Background, LabelLine, Span, Tone};
use super::layout::{LINE, Layout, MARGIN, Rect};
use super::scene::{Glyph, Scene, Stroke, Tip};
use super::setup;
use super::text::wrap;
use super::timeline::{Subject, Timeline};
use crate::bank::{Escaped, FaultKind, count};
use crate::check::Verdict;

/// Stories are told up to this many, and beyond that only the first of each kind.
const STORIES: usize = 6;

const FORKED: &str = "Some writes are concurrent, so a set counts each branch's: {1:2, 2:1} is two \
                      of branch 1 and one of branch 2.";

/// The width of a sample in the legend.
const SAMPLE: i32 = 24;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Arrow(Stroke),
    Lost,
    Partition,
    Outage,
    State,
}

/// What went wrong in a run: the stories that were kept, and how many there are in all.
pub(super) struct Stories<'a> {
    pub told: Vec<Story<'a>>,
    pub total: u64,
}

pub(super) struct Story<'a> {
    /// Its kind.
    pub name: String,
    pub text: &'a str,
}

impl<'a> From<&'a Verdict> for Stories<'a> {
    fn from(verdict: &'a Verdict) -> Self {
        let violations = verdict.violations.iter();
        let told =
            violations.map(|found| Story { name: found.kind.to_string(), text: &found.story });
        Self { told: told.collect(), total: verdict.total }
    }
}

/// Draws the footer, and gives the height of the whole diagram.
pub(super) fn draw(
    canvas: &mut Canvas,
    layout: &Layout,
    timeline: &Timeline<'_>,
    scene: &Scene<'_>,
    stories: Option<&Stories<'_>>,
) -> i32 {
    let top = layout.bottom + 8;
    canvas.segment("rule", (MARGIN, top), (layout.width - MARGIN, top));
    let mut footer =
        Footer { canvas, subject: timeline.subject, right: layout.width - MARGIN, y: top + 16 };
    footer.legend(scene);
    if timeline.is_forked {
        footer.paragraph(MARGIN, Tone::Quiet, FORKED);
    }
    if let Some(stories) = stories {
        let facts = timeline.setup.into_iter().flat_map(setup::facts).map(|fact| fact.text);
        let source = scene.source.map(|name| format!("Run of {}", Escaped(name)));
        let rights = scene.all_rights.then(|| "All moves of rights are drawn".into());
        let facts: Vec<_> =
            source.into_iter().chain(facts).chain(rights).map(|fact| fact + ".").collect();
        if !facts.is_empty() {
            footer.paragraph(MARGIN, Tone::Quiet, &facts.join(" "));
        }
        if let Some(Failure { headline, lines, .. }) = &scene.failure {
            footer.paragraph(MARGIN, Tone::Failed, &format!("{headline}: {}", lines.join(". ")));
        }
        footer.stories(stories, scene);
    }
    if scene.marks.is_empty() && timeline.subject == Subject::Bank {
        footer.paragraph(MARGIN, Tone::Plain, "The history has no events to draw.");
    }
    if !timeline.omissions.is_empty() {
        footer.paragraph(MARGIN, Tone::Plain, &timeline.omissions.join(" "));
    }
    footer.y - 4
}

struct Footer<'a> {
    canvas: &'a mut Canvas,
    subject: Subject,
    right: i32,
    /// The middle of the next line.
    y: i32,
}

impl Footer<'_> {
    /// Explains the symbols that this diagram uses, and no others.
    fn legend(&mut self, scene: &Scene<'_>) {
        let mut keys: BTreeSet<_> =
            scene.arrows.iter().map(|arrow| Key::Arrow(arrow.stroke)).collect();
        let is_lost = scene.arrows.iter().any(|arrow| matches!(arrow.to, Tip::Lost(_)));
        keys.extend(is_lost.then_some(Key::Lost));
        keys.extend(scene.faults.iter().filter_map(|fault| match fault.kind {
            FaultKind::Link | FaultKind::Other => None,
            FaultKind::Partition => Some(Key::Partition),
            FaultKind::Crash | FaultKind::Wipe => Some(Key::Outage),
        }));
        keys.insert(Key::State);

        let sample: &[_] = match self.subject {
            Subject::Bank => &[(Tone::Set, "write set"), (Tone::Strong, "balance")],
            Subject::Calls => &[(Tone::Plain, "reply to a branch")],
            Subject::Clocks => &[(Tone::Strong, "clock"), (Tone::Quiet, "interface #request")],
        };
        let sample = sample.iter().map(|(tone, text)| Span(*tone, text.to_string()));
        let label = LabelLine(Background::State, sample.collect());
        let mut x = MARGIN;
        for key in keys {
            let name = meaning(key, self.subject).map(|name| Span(Tone::Quiet, name.into()));
            let width = name.as_ref().map_or(label.width(), |name| SAMPLE + 6 + name.width());
            if x + width > self.right {
                (x, self.y) = (MARGIN, self.y + LINE + 3);
            }
            if let Some(name) = name {
                self.sample(key, (x, self.y));
                self.canvas.span(&name, (x + SAMPLE + 6, self.y));
            } else {
                self.canvas.line(&label, (x, self.y - LINE / 2));
            }
            x += width + 12;
        }
        self.y += LINE + 5;
    }

    fn sample(&mut self, key: Key, (x, y): Point) {
        let (start, end) = ((x, y), (x + SAMPLE, y));
        let patch = Rect { left: x, top: y - 7, right: x + SAMPLE, bottom: y + 7 };
        match key {
            Key::Arrow(Stroke::Failure) => {
                self.canvas.arrow(Stroke::Failure, (x + SAMPLE - 4, y), start, 0.0);
                self.canvas.glyph(Glyph::Cross, (x + SAMPLE - 4, y));
            }
            Key::Arrow(Stroke::Reply) => self.canvas.arrow(Stroke::Reply, end, start, 0.0),
            Key::Arrow(stroke) => self.canvas.arrow(stroke, start, end, 0.0),
            Key::Lost => self.canvas.lost(Stroke::Request, start, (x + SAMPLE - 4, y)),
            Key::Partition => {
                self.canvas.rect("partition", patch, 0);
                self.canvas.wall(x + SAMPLE / 2, y - 6, y + 6);
            }
            Key::Outage => self.canvas.outage(patch),
            Key::State => {}
        }
    }

    fn stories(&mut self, stories: &Stories<'_>, scene: &Scene<'_>) {
        let mut kinds = BTreeSet::new();
        let mut told = 0;
        let unmarked = match self.subject {
            Subject::Bank => "Outside the part that is shown: ",
            _ => "Not in the picture: ",
        };
        for (place, story) in stories.told.iter().enumerate() {
            if !kinds.insert(&story.name) && place >= STORIES {
                continue;
            }
            told += 1;
            let name = format!("({}) {}", place + 1, story.name);
            let badge = LabelLine::of(Background::Alarm, Tone::Inverse, name);
            self.canvas.line(&badge, (MARGIN, self.y - LINE / 2));
            let is_marked = scene.violations.get(place).is_some_and(Option::is_some);
            let aside = if is_marked { "" } else { unmarked };
            let story = format!("{aside}{}", story.text);
            self.paragraph(MARGIN + badge.width() + 8, Tone::Plain, &story);
        }
        if stories.total > told && self.subject != Subject::Bank {
            let more = count(stories.total - told, "more mistake");
            self.paragraph(MARGIN, Tone::Plain, &format!("And {more}."));
        } else if stories.total > told {
            let more = count(stories.total - told, "more violation");
            self.paragraph(MARGIN, Tone::Plain, &format!("And {more} of the same kinds."));
        }
    }

    fn paragraph(&mut self, left: i32, tone: Tone, text: &str) {
        for line in wrap(text, self.right - left, 8) {
            self.canvas.span(&Span(tone, line), (left, self.y));
            self.y += LINE;
        }
        self.y += 4;
    }
}

/// The words beside a key's sample. A key without them is a label that explains itself.
fn meaning(key: Key, subject: Subject) -> Option<&'static str> {
    Some(match key {
        Key::Arrow(Stroke::Reply) if subject == Subject::Calls => "reply",
        Key::Arrow(Stroke::Failure) if subject == Subject::Calls => "error",
        Key::Arrow(Stroke::Propagation) if subject == Subject::Calls => "call of a branch",
        Key::Arrow(Stroke::Wait) if subject == Subject::Calls => "held back by the grader",
        Key::Arrow(Stroke::Request) => "request",
        Key::Arrow(Stroke::Reply) => "success",
        Key::Arrow(Stroke::Failure) => "failure",
        Key::Arrow(Stroke::Propagation) => "propagation",
        Key::Arrow(Stroke::Rights) => "spending rights",
        Key::Arrow(Stroke::Wait) => "waits for its causes",
        Key::Lost => "lost or ignored",
        Key::Partition => "partition",
        Key::Outage => "down",
        Key::State => return None,
    })
}
