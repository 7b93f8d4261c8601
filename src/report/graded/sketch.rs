//! A scene that is put together mark by mark, with its log.

use std::collections::BTreeSet;

use crate::bank::Time;
use crate::report::labels::LabelLine;
use crate::report::scene::{Arrow, Glyph, Mark, Scene, Stroke, Tip};
use crate::report::timeline::{Lane, Subject, Timeline};

/// A scene, and a line of the log for each of its moments.
pub(super) struct Sketch {
    pub timeline: Timeline<'static>,
    pub scene: Scene<'static>,
    /// The time or the clock, and what happened then.
    pub log: Vec<(String, String)>,
}

impl Sketch {
    pub fn blank(subject: Subject, start: Time) -> Self {
        let timeline = Timeline {
            subject,
            entries: Vec::new(),
            lanes: BTreeSet::new(),
            start,
            utc_offset: 0,
            setup: None,
            is_forked: false,
            omissions: Vec::new(),
        };
        Self { timeline, scene: Scene::default(), log: Vec::new() }
    }

    /// Adds a line to the log, and gives its moment.
    pub fn moment(&mut self, when: String, text: String) -> usize {
        self.log.push((when, text));
        self.log.len() - 1
    }

    /// Adds a mark for the latest moment. Marks are drawn in the order in which they are added.
    pub fn mark(&mut self, at: Time, lane: Lane, glyph: Glyph, label: Vec<LabelLine>) -> usize {
        let moment = self.log.len().saturating_sub(1);
        self.timeline.lanes.insert(lane);
        let (when, moments) = ((at, moment, 0), vec![moment]);
        self.scene.marks.push(Mark { when, lane, glyph, label, moments, violated: false });
        self.scene.marks.len() - 1
    }

    pub fn arrow(&mut self, stroke: Stroke, from: usize, to: usize) {
        let mut moments = [from, to].map(|mark| self.scene.marks[mark].when.1).to_vec();
        moments.dedup();
        self.scene.arrows.push(Arrow { stroke, from, to: Tip::Mark(to), moments });
    }
}
