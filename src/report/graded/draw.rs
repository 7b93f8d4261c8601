//! A graded run with its mistakes marked.

use super::sketch::Sketch;
use super::{calls, clocks};
use crate::bank::Time;
use crate::grade::{Exhibit, Record, Spot};
use crate::report::footer::{Stories, Story};
use crate::report::labels::{Background, LabelLine, Tone};
use crate::report::scene::Scene;
use crate::report::svg;
use crate::report::timeline::Subject;

/// The most mistakes that are numbered and marked.
const MISTAKES: usize = 6;

const NOTHING_SEEN: &str = "There is no run to draw: neither gRPC calls nor clocks were seen.";

pub(super) fn sketch(exhibit: Option<&Exhibit>) -> Sketch {
    let Some(exhibit) = exhibit else {
        let mut sketch = Sketch::blank(Subject::Calls, Time(0));
        sketch.timeline.omissions.push(NOTHING_SEEN.into());
        return sketch;
    };
    let spots = exhibit.mistakes.iter().take(MISTAKES).map(|mistake| mistake.spot.as_ref());
    let spots: Vec<Option<&Spot>> = spots.collect();
    let mut sketch = match &exhibit.record {
        Record::Calls(traffic) => calls::sketch(traffic, &spots),
        Record::Clocks(files) => clocks::sketch(files, &spots),
    };
    let Scene { marks, violations, .. } = &mut sketch.scene;
    for (number, (mistake, mark)) in (1..).zip(exhibit.mistakes.iter().zip(violations)) {
        if let Some(mark) = mark.map(|mark| &mut marks[mark]) {
            let name = format!("({number}) {}", mistake.name);
            mark.label.push(LabelLine::of(Background::Alarm, Tone::Inverse, name));
            mark.violated = true;
        }
    }
    sketch.timeline.omissions.insert(0, exhibit.title.clone());
    sketch
}

/// The diagram of a run, as an SVG file.
pub(crate) fn diagram(exhibit: Option<&Exhibit>) -> String {
    let Sketch { timeline, scene, .. } = &sketch(exhibit);
    let mistakes = exhibit.map_or(&[][..], |exhibit| &exhibit.mistakes);
    let told = mistakes.iter().take(MISTAKES);
    let told = told.map(|mistake| Story { name: mistake.name.clone(), text: &mistake.text });
    svg::file(timeline, scene, &Stories { told: told.collect(), total: mistakes.len() as u64 })
}
