//! The gaps of a journal.

use super::proto;
use super::values::{each, vector};
use crate::bank::state::{Gaps, Span};

impl From<&Gaps> for proto::Gaps {
    fn from(Gaps { open, lost, last }: &Gaps) -> Self {
        let span = |it: &Span| proto::Span { from: each(it.from.iter()), to: each(it.to.iter()) };
        Self { open: open.iter().map(span).collect(), lost: *lost, last: *last }
    }
}

impl From<proto::Gaps> for Gaps {
    fn from(proto::Gaps { open, lost, last }: proto::Gaps) -> Self {
        let span = |it: proto::Span| Span { from: vector(it.from), to: vector(it.to) };
        Self { open: open.into_iter().map(span).collect(), lost, last }
    }
}
