//! The points for each input, and the file that tells Gradescope of them.

use std::fmt::Display;

use serde_json::{Value, json};

use super::results::{Grade, Mark};

/// What was earned on one input, which is worth one point.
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
    /// The share of events that are right. A surplus reply counts as one more event.
    pub fn of(name: &str, grade: &Grade) -> Self {
        let mark = grade.mark();
        // Rounded down, so that only a right result gets the whole point.
        let thousandths = 1_000 * grade.right / (grade.events + grade.surplus).max(1);
        let thousandths = thousandths.min(if mark == Mark::Right { 1_000 } else { 999 });
        let points = thousandths as f64 / 1_000.0;
        Self { name: name.into(), mark, points, text: grade.to_string(), input: None }
    }

    /// The score where there is no result to grade.
    pub fn failed(name: &str, why: impl Display) -> Self {
        let text = format!("{}: {why}", Mark::Wrong);
        Self { name: name.into(), mark: Mark::Wrong, points: 0.0, text, input: None }
    }

    pub fn add_lines(&mut self, lines: impl IntoIterator<Item = String>) {
        lines.into_iter().for_each(|line| self.text += &format!("\n{line}"));
    }

    /// The worst of the marks.
    pub fn overall(scores: &[Self]) -> Mark {
        scores.iter().map(|score| score.mark).max().unwrap_or(Mark::NotJudged)
    }
}

/// The text of Gradescope's `results.json`, with a test for each input.
pub(crate) fn gradescope(scores: &[Score]) -> String {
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
            "visibility": "visible",
        })
    };
    let total = scores.iter().map(|score| (1_000.0 * score.points).round()).sum::<f64>() / 1_000.0;
    format!("{:#}\n", json!({"score": total, "tests": Value::from_iter(scores.iter().map(test))}))
}
