//! The points for each input, and the file that tells Gradescope of them.

use std::fmt::Display;

use serde_json::{Value, json};

use super::mark::{Grade, Mark, Mistake};
use super::messages::Traffic;
use crate::scenario::ClockFiles;

/// The part of its credit that work with slips keeps.
const AFTER_SLIPS: f64 = 0.9;

/// What was earned on one input, which is worth one point.
#[derive(Debug)]
pub(crate) struct Score {
    pub name: String,
    pub mark: Mark,
    pub points: f64,
    /// The grade as it is printed.
    pub text: String,
    /// The text of a seeded input that was failed.
    pub input: Option<String>,
}

impl Score {
    /// The score that a grade's share earns.
    pub fn of(name: &str, grade: &Grade) -> Self {
        let mark = grade.mark();
        let has_slips = grade.mistakes.iter().any(|mistake| mistake.is_slip);
        let thousandths = 1_000.0 * grade.share * if has_slips { AFTER_SLIPS } else { 1.0 };
        // Only a right result gets the whole point.
        let points = thousandths.round().min(if mark == Mark::Right { 1_000.0 } else { 999.0 });
        let (name, text) = (name.into(), grade.to_string());
        Self { name, mark, points: points / 1_000.0, text, input: None }
    }

    /// The score where there is no result to grade.
    pub fn failed(name: &str, why: impl Display) -> Self {
        Self::zero(name, Mark::Wrong, why)
    }

    pub fn zero(name: &str, mark: Mark, why: impl Display) -> Self {
        Self { name: name.into(), mark, points: 0.0, text: format!("{mark}: {why}"), input: None }
    }

    pub fn add_lines(&mut self, lines: impl IntoIterator<Item = String>) {
        lines.into_iter().for_each(|line| self.text += &format!("\n{line}"));
    }
}

/// What is known of a run's messages.
pub(crate) enum Record {
    Calls(Traffic),
    Clocks(ClockFiles),
}

/// A run that can be drawn.
pub(crate) struct Exhibit {
    /// Which run it is, as a sentence.
    pub title: String,
    pub record: Record,
    pub mistakes: Vec<Mistake>,
}

/// All that one submission is told.
#[derive(Default)]
pub(crate) struct Marksheet {
    /// The given input's comes first.
    pub scores: Vec<Score>,
    pub seed: Option<u64>,
    pub notes: Vec<String>,
    /// The run that has most to show.
    pub exhibit: Option<Exhibit>,
}

impl Marksheet {
    pub fn of(score: Score) -> Self {
        Self { scores: vec![score], ..Self::default() }
    }

    /// The worst of the marks.
    pub fn mark(&self) -> Mark {
        self.scores.iter().map(|score| score.mark).max().unwrap_or(Mark::NotJudged)
    }

    pub fn points(&self) -> f64 {
        self.scores.iter().map(|score| (1_000.0 * score.points).round()).sum::<f64>() / 1_000.0
    }

    /// `right: 6 of 6 inputs right, with --seed 1`.
    pub fn headline(&self) -> String {
        let right = self.scores.iter().filter(|score| score.mark == Mark::Right).count();
        let inputs = crate::bank::count(self.scores.len() as u64, "input");
        let seed = self.seed.map_or(String::new(), |seed| format!(", with --seed {seed}"));
        format!("{}: {right} of {inputs} right{seed}", self.mark())
    }

    /// The headline and the notes. No final newline.
    pub fn summary(&self) -> String {
        self.notes.iter().fold(self.headline(), |text, note| format!("{text}\nnote: {note}"))
    }

    /// The text of Gradescope's `results.json`, with a test for each input. It says nothing of
    /// visibility, which would overrule the assignment's settings.
    pub fn gradescope(&self) -> String {
        let test = |score: &Score| {
            // A student who reads this cannot open the files that were kept.
            let input = score.input.iter().map(|text| format!("\nthe input:\n{text}"));
            json!({
                "name": score.name,
                "score": score.points,
                "max_score": 1.0,
                "status": if score.mark == Mark::Right { "passed" } else { "failed" },
                "output": score.text.clone() + &input.collect::<String>(),
                "output_format": "text",
            })
        };
        let tests = Value::from_iter(self.scores.iter().map(test));
        let file = json!({
            "score": self.points(),
            "output": self.summary(),
            "output_format": "text",
            "tests": tests,
        });
        format!("{file:#}\n")
    }

    /// Reads what [`Self::gradescope`] wrote, as far as that tells it.
    pub fn from_gradescope(text: &[u8]) -> Option<Self> {
        let file: Value = serde_json::from_slice(text).ok()?;
        let score = |test: &Value| {
            let text = test["output"].as_str()?;
            let marks = [Mark::Right, Mark::NotJudged, Mark::Wrong];
            Some(Score {
                name: test["name"].as_str()?.into(),
                mark: marks.into_iter().find(|mark| text.starts_with(&mark.to_string()))?,
                points: test["score"].as_f64()?,
                text: text.into(),
                input: None,
            })
        };
        let scores = file["tests"].as_array()?.iter().map(score).collect::<Option<_>>()?;
        let lines = file["output"].as_str().unwrap_or_default().lines();
        let notes = lines.filter_map(|line| Some(line.strip_prefix("note: ")?.into())).collect();
        Some(Self { scores, notes, ..Self::default() })
    }

    /// The line that says most of the first input that is not right.
    pub fn first_mistake(&self) -> Option<String> {
        let score = self.scores.iter().find(|score| score.mark != Mark::Right)?;
        let mut lines = score.text.lines();
        let headline = lines.next()?;
        let line = lines.next().filter(|_| headline.contains(" right")).unwrap_or(headline);
        Some(format!("{}: {line}", score.name))
    }
}
