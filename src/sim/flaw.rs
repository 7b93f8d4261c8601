//! What can be wrong with a virtual run.

use std::fmt;

use crate::bank::Text;
use crate::check::{About, Violation, ViolationKind};

/// A broken promise.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flaw {
    pub kind: FlawKind,
    pub story: String,
    pub about: About,
    /// The index of the event that shows it, unless only the end of the run does.
    pub event: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FlawKind {
    Violation(ViolationKind),
    /// A branch stopped or gave an error without cause, or trusted what it should have refused.
    Misjudgement,
    /// A request was not answered, or the branches did not come to agree.
    Stall,
    /// The rights do not add up to the balance.
    StrandedMoney,
    /// One branch keeps too many of the rights to an account that is at rest.
    Hoard,
}

impl From<Violation> for Flaw {
    fn from(Violation { kind, story, event, about }: Violation) -> Self {
        Self { kind: FlawKind::Violation(kind), story, about, event: Some(event) }
    }
}

impl Flaw {
    pub(super) fn at_the_end(kind: FlawKind, story: String, account: Option<&Text>) -> Self {
        Self {
            kind,
            story,
            about: About { account: account.cloned(), ..About::default() },
            event: None,
        }
    }

    /// Whether both break the same rule. Only their words tell misjudgements apart, and only their
    /// causes stalls.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let words = |flaw: &Self| {
            let telling = match flaw.kind {
                FlawKind::Misjudgement => &flaw.story,
                FlawKind::Stall => flaw.story.split(": ").nth(1).unwrap_or_default(),
                _ => "",
            };
            telling.replace(|letter: char| letter.is_ascii_digit(), "")
        };
        self.kind == other.kind && words(self) == words(other)
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            FlawKind::Violation(kind) => write!(f, "{kind}: {}", self.story),
            FlawKind::Misjudgement => write!(f, "misjudgement: {}", self.story),
            FlawKind::Stall | FlawKind::StrandedMoney | FlawKind::Hoard => {
                write!(f, "no progress: {}", self.story)
            }
        }
    }
}
