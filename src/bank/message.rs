//! What passes between branches. Any message may be lost, repeated, delayed or overtaken.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::state::{self, Change, Contents, Cursor, Mark};
use super::{BranchId, Money, Text, Time};
use crate::causal::{Origin, VersionVector, Write};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: Origin,
    /// The life in which the sender knows the receiver.
    pub(super) to: Option<u64>,
    /// For drawing the message. No rule depends on another branch's clock.
    pub(super) sent: Time,
    pub(super) message: Message,
}

impl Envelope {
    /// Whether this is a short answer, which loses nothing by overtaking other messages.
    pub fn is_answer(&self) -> bool {
        use Message::{Counted, Grant, NoRights, Tell};
        matches!(self.message, Tell { .. } | Grant(_) | NoRights | Counted { .. })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Message {
    /// Introduces a life. `echo` is the `from` life and the `to` of the envelope that it answers.
    /// `witness` is the receiver's life on whose report the sender recovered its rights.
    Hello {
        echo: Option<(u64, Option<u64>)>,
        witness: Option<u64>,
    },
    /// This life of the receiver has been replaced by a later one.
    Retired {
        life: u64,
    },
    /// Asks for the writes that `summary` lacks, and for a [`Message::Tell`]. A pull also gets those
    /// whose delay has not passed.
    Ask {
        summary: Summary,
        round: u64,
        pull: bool,
    },
    /// Acknowledges writes, or ends the answer to the [`Message::Ask`] of this round.
    Tell {
        summary: Summary,
        round: Option<u64>,
    },
    Writes {
        writes: Vec<Write<Change>>,
        reason: Reason,
    },
    Want(Want),
    Grant(Grant),
    /// Answers a [`Message::Want`] with nothing.
    NoRights,
    /// Acknowledges a [`Message::Grant`].
    Counted {
        account: Text,
        total: Money,
    },
    /// The sender has something that the receiver should fetch.
    Offer(TransferKind),
    AskPage(AskPage),
    Page(Box<Page>),
    /// The sender cannot begin this transfer, or cannot go on with it.
    NoPage {
        transfer: u64,
    },
    /// The receiver needs no more pages of this transfer.
    Done {
        transfer: u64,
    },
}

/// Asks for rights.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Want {
    pub account: Text,
    pub money: Money,
    /// The lower goes first, at every branch.
    pub priority: u64,
    /// The running total that has counted from the receiver.
    pub received: Money,
}

/// The running total of rights given. It counts once the receiver covers `after`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Grant {
    pub account: Text,
    pub total: Money,
    pub after: VersionVector,
}

/// Asks for one page of a transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct AskPage {
    pub kind: TransferKind,
    /// The receiver's number for the transfer.
    pub transfer: u64,
    /// The sender's number for its clone of the state, once the first page has told it.
    pub snapshot: Option<u64>,
    pub from: Cursor,
    /// About how large the page should be.
    pub bytes: usize,
    /// With the first question for a state, the writes that the receiver has.
    pub has: VersionVector,
}

/// Answers an [`AskPage`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Page {
    pub transfer: u64,
    pub snapshot: u64,
    /// When the question was sent, on the receiver's own clock.
    pub asked: Time,
    pub from: Cursor,
    /// Where the next page begins, if there is one.
    pub next: Option<Cursor>,
    pub body: Body,
}

/// What a page holds. Only the first has the `contents` or the `report`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Body {
    State { contents: Option<Contents>, ledger: state::Page },
    Report { report: Option<Report>, inherited: Vec<(Text, Money)> },
}

/// Why writes are sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Reason {
    /// Their origin propagates them.
    Push,
    /// They answer a [`Message::Ask`], and there may be `more`.
    Fetch { pull: bool, more: bool },
}

/// How far a branch has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Summary {
    pub applied: VersionVector,
    /// The mark of each last write in `applied`, in the same order.
    pub marks: Vec<Mark>,
    /// The rights that have counted from the receiver, summed over all accounts.
    pub received: Money,
}

/// What a transfer holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum TransferKind {
    /// The ledger, and which writes it holds.
    State,
    /// A [`Report`], and the rights that the sender has inherited.
    Report,
}

/// What a branch tells a peer that is recovering its rights.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Report {
    /// The one life of each branch that the sender listens to, its own included.
    pub lives: BTreeMap<BranchId, u64>,
    pub applied: VersionVector,
    /// Whether the sender has recovered its own rights.
    pub settled: bool,
}
