//! What a judgement comes to: a mark, the mistakes behind it, and the credit that is left.

use std::fmt;

use crate::bank::count;
use crate::scenario::ClockEvent;

/// The lines of a comparison or a grade that are shown one by one.
const SHOWN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    Right,
    NotJudged,
    Wrong,
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Right => "right",
            Self::NotJudged => "not judged",
            Self::Wrong => "wrong",
        })
    }
}

/// Where a picture of the run shows a mistake.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Spot {
    /// An event of the input, by its place among them all.
    Event(usize),
    Clock(ClockEvent),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mistake {
    /// A word or two for its kind, such as `read-your-writes`.
    pub name: String,
    /// The line that a grade has for it.
    pub text: String,
    pub spot: Option<Spot>,
    /// A *slip* leaves the bank's work right, as a wrong label on a right answer does.
    pub is_slip: bool,
}

impl Mistake {
    pub fn new(name: impl fmt::Display, text: String, spot: Option<Spot>) -> Self {
        Self { name: name.to_string(), text, spot, is_slip: false }
    }

    pub fn into_slip(self) -> Self {
        Self { is_slip: true, ..self }
    }
}

/// The judgement of one result.
#[derive(Debug, Default)]
pub(crate) struct Grade {
    /// The events that the result's shape has a reply for.
    pub events: usize,
    pub right: usize,
    /// Replies to no event.
    pub surplus: usize,
    pub not_judged: usize,
    /// How much of the work is right but for slips, from 0 to 1.
    pub share: f64,
    pub mistakes: Vec<Mistake>,
    pub notes: Vec<String>,
}

impl Grade {
    pub fn mark(&self) -> Mark {
        if !self.mistakes.is_empty() {
            Mark::Wrong
        } else if self.not_judged > 0 || self.events == 0 {
            Mark::NotJudged
        } else {
            Mark::Right
        }
    }

    /// Whether it has no mistake that is worse than a slip.
    pub fn is_sound(&self) -> bool {
        self.mistakes.iter().all(|mistake| mistake.is_slip)
    }
}

/// A headline, the mistakes and the notes. No final newline.
impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = self.mark();
        match self.events {
            0 => write!(f, "{mark}: the input has no event that this result would show")?,
            all => write!(f, "{mark}: {} of {} right", self.right, count(all as u64, "event"))?,
        }
        if self.surplus > 0 {
            write!(f, ", and {} surplus", self.surplus)?;
        }
        let lines = shorten(self.mistakes.iter().map(|mistake| mistake.text.clone()));
        lines.iter().try_for_each(|line| write!(f, "\n{line}"))?;
        self.notes.iter().try_for_each(|note| write!(f, "\nnote: {note}"))
    }
}

/// A part of a whole, which may be empty.
pub(super) fn share(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// The first lines, and a count of the rest.
pub(super) fn shorten(lines: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut lines = lines.into_iter();
    let mut shown: Vec<_> = lines.by_ref().take(SHOWN).collect();
    match lines.count() {
        0 => {}
        more => shown.push(format!("and {more} more")),
    }
    shown
}
