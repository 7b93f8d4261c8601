//! What passes between branches. Any message may be lost, repeated, delayed or overtaken.

use serde::{Deserialize, Serialize};

use super::journal::{Commit, Rewinding};
use super::roster::{Lives, Stages, View};
use super::state::{self, Change, ClaimId, Contents, Cursor, IdPage, Place, StartId};
use super::{BranchId, Content, Event, Hop, IdKey, Money, Text, Time};
use crate::causal::{Origin, VersionVector, Write};

/// The newest version of the protocol that a branch speaks. See [`Parcel`](super::Parcel).
pub(crate) const PROTOCOL: u32 = 3;

/// The size at which a message takes no more writes, so that even a narrow link soon delivers it.
const MESSAGE_BYTES: usize = 64 * 1_024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    /// The sender's life, and its start of that life.
    pub from: Origin,
    pub start: StartId,
    /// It is the start that founded the bank. No copy of a directory is.
    pub(super) is_founder: bool,
    /// The start of the receiver whose message this answers. An answer should go back to that very
    /// process, on the reply to its call. All else goes to whoever holds the receiver's address.
    pub answers: Option<StartId>,
    /// The life in which the sender knows the receiver.
    pub(super) to: Option<u64>,
    /// How many writes of that life the sender has, and the start id of the last. So an old copy finds
    /// out before it takes in anything that rests on a past which it lacks.
    pub(super) knows: (u64, StartId),
    pub(super) cluster_id: Option<u64>,
    pub(super) standing: Standing,
    /// No rule compares it with another branch's clock.
    pub(super) sent: Time,
    pub(super) message: Message,
    /// The sender's newest protocol, and its roster's stages. A parcel carries both beside it.
    #[serde(skip)]
    pub(super) protocol: u32,
    #[serde(skip)]
    pub(super) stages: Stages,
}

impl Envelope {
    /// The event that tells of its loss, if it is a message that a diagram shows.
    pub fn loss(&self, to: BranchId) -> Option<Event> {
        let via = Hop { from: self.from.into(), sent: self.sent };
        let content = match &self.message {
            Message::Writes { writes, .. } => {
                Content::Writes { first: writes.first()?.id, count: writes.len() as u64 }
            }
            other => other.about_rights()?,
        };
        Some(Event::Message { via, to, content, lost: true })
    }

    /// What the driver must read from the disk before it sends this, if anything.
    pub fn take_reading(&mut self) -> Option<Rewinding> {
        let Message::Page(page) = &mut self.message else { return None };
        let Body::Journal { reading, .. } = &mut page.body else { return None };
        reading.take()
    }

    /// Puts in what was read, and where that stopped. Without this, it says that there is no more.
    pub fn fill(&mut self, (read, has_more): (Commit, bool), place: Place) {
        if let Message::Page(page) = &mut self.message
            && let Body::Journal { writes, .. } = &mut page.body
            && let Cursor::Journal { after, .. } = &page.from
        {
            *writes = read;
            page.next = has_more.then(|| Cursor::Journal { place, after: after.clone() });
        }
    }

    pub(super) fn hello(&self) -> Option<&Hello> {
        match &self.message {
            Message::Hello(hello) => Some(hello),
            _ => None,
        }
    }
}

/// How firmly a branch belongs to its bank.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Standing {
    /// It started empty, and has not yet had every peer's inventory.
    Recovering,
    /// It has *recovered*: it holds its part of the rights. But no such peer has spoken since it started.
    Recovered,
    Confirmed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Message {
    Hello(Box<Hello>),
    /// This life of the receiver is over: a later one has replaced it, or it has left.
    Replaced {
        life: u64,
    },
    /// Another process than this one answers at the receiver's address.
    Duplicate {
        life: u64,
        start: StartId,
    },
    /// The sender and the receiver are of different banks.
    Foreign,
    /// Writes in an order that can be applied, and whether `more` are to follow.
    Writes {
        writes: Vec<Write<Change>>,
        reason: Reason,
        more: bool,
    },
    Ack(Ack),
    Ask(Box<Ask>),
    Tell(Box<Tell>),
    Want(Vec<Want>),
    Grant(Grant),
    /// Answers the wants for these accounts with nothing.
    NoRights(Vec<Text>),
    /// Acknowledges the totals of a [`Grant`].
    Counted(Vec<(Text, Money)>),
    /// The sender has something that the receiver should fetch.
    Offer(DownloadKind),
    AskPage(AskPage),
    Page(Box<Page>),
    /// The sender cannot begin this number, or cannot go on with it.
    NoPage {
        number: u64,
    },
    /// The receiver needs no more pages of this download.
    Done {
        number: u64,
    },

    // Protocol 3. These go only to a peer that is known to speak it.
    /// Asks what the receiver owns of these accounts.
    AskHoldings(Vec<Text>),
    Holdings(Vec<Holding>),
    /// The sender is leaving the bank, and asks for a [`Release`].
    Leaving,
    Release(Release),
    Poll(Poll),
    Votes(Votes),
    /// Asks whether these claims of the receiver's branch are over.
    AskClaims(Vec<ClaimId>),
    /// These are over, and whoever covers `after` has all that they decided.
    ClaimsOver {
        claims: Vec<ClaimId>,
        after: VersionVector,
    },
}

impl Message {
    /// Whether the release before this one could not read it.
    pub fn is_newer(&self) -> bool {
        match self {
            Self::AskHoldings(_) | Self::Holdings(_) | Self::Leaving | Self::Release(_) => true,
            Self::Poll(_) | Self::Votes(_) | Self::AskClaims(_) | Self::ClaimsOver { .. } => true,
            Self::AskPage(ask) => ask.kind == DownloadKind::Journal,
            Self::Page(page) => matches!(page.body, Body::Journal { .. } | Body::Ids(_)),
            _ => false,
        }
    }

    /// Whether a peer that gets it always answers.
    pub fn is_question(&self) -> bool {
        match self {
            Self::Hello(hello) => hello.challenge.is_some(),
            Self::Writes { reason, .. } => matches!(reason, Reason::Push { .. }),
            _ => matches!(self, Self::Ask(_) | Self::Want(_) | Self::Poll(_)),
        }
    }

    pub fn about_rights(&self) -> Option<Content> {
        Some(match self {
            Self::Want(wants) => {
                let Want { account, money, .. } = wants.first()?;
                Content::Want { account: account.clone(), money: *money }
            }
            Self::Grant(grant) => Content::Grant { account: grant.totals.first()?.0.clone() },
            Self::NoRights(accounts) => Content::NoRights { account: accounts.first()?.clone() },
            _ => return None,
        })
    }
}

/// A step of the handshake.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    /// A new number for the receiver to send back, and the receiver's own sent back.
    pub challenge: Option<u64>,
    pub echo: Option<u64>,
    /// The receiver's life on whose inventory the sender recovered its rights.
    pub witness: Option<u64>,
    /// From a sender without a cluster id: the lives of other branches whose writes it has.
    pub writers: Vec<Origin>,
}

/// Why writes are sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Reason {
    /// Their origin propagates them. They are urgent if a reply waits for them to be stored.
    Push { is_urgent: bool },
    /// They answer an [`Ask`].
    Fetch { pull: bool },
}

/// Keeps as many writes as one message takes, and at least one. Returns roughly their size.
pub(super) fn fill_message(writes: &mut Vec<Write<Change>>) -> usize {
    let mut bytes = 0;
    writes.retain(|write| {
        let has_room = bytes < MESSAGE_BYTES;
        if has_room {
            bytes += write.payload.bytes();
        }
        has_room
    });
    bytes
}

/// The sender has applied this many of the receiver's own writes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Ack {
    pub writes: u64,
    pub has_disk: bool,
}

/// Says what the sender has, and asks for a [`Tell`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Ask {
    pub summary: Summary,
    pub round: u64,
    pub fetch: Option<Fetch>,
}

/// Also asks for the writes that the sender lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fetch {
    /// Even those whose delay has not passed.
    pub pull: bool,
    /// But none of these origins.
    pub except: Vec<Origin>,
}

/// Ends the answer to the [`Ask`] of this round, which was sent at `asked`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Tell {
    pub summary: Summary,
    pub round: u64,
    pub asked: Time,
    /// How many of the receiver's own writes have arrived, applied or early.
    pub arrived: u64,
}

/// How far a branch has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Summary {
    /// The whole version vector, or only its frontier.
    pub applied: VersionVector,
    pub is_whole: bool,
    /// The start id of each last write in `applied`, in the same order.
    pub start_ids: Vec<StartId>,
    /// The rights that have counted from the receiver, summed over all accounts.
    pub received: Money,
    pub view: View,
    pub is_caught_up: bool,
    pub has_disk: bool,
}

/// Asks for rights to one account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Want {
    pub account: Text,
    pub money: Money,
    pub priority: Priority,
    /// The running total that has counted from the receiver.
    pub received: Money,
}

/// Orders the requests that wait for rights, at all branches alike. The lower goes first, and the
/// lower branch id breaks a tie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Priority {
    /// Its branch has a peer that does not answer, so it may never be paid.
    pub is_stuck: bool,
    /// How many writes its branch had applied at its first try, which is a logical clock. For one
    /// that is stuck it is the amount, since the smallest is the likeliest to be paid.
    pub rank: u64,
}

/// Per account, the running total of rights given. It counts once the receiver covers `after`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Grant {
    pub totals: Vec<(Text, Money)>,
    pub after: VersionVector,
}

/// What the sender may spend of an account, and the running total that has counted from the receiver.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Holding {
    pub account: Text,
    pub owned: Money,
    pub received: Money,
}

/// What a branch has, for a peer that is leaving. The totals are over all accounts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Release {
    pub view: View,
    pub applied: VersionVector,
    pub granted: Money,
    pub received: Money,
}

/// Asks about the payment ids of one request. Those marked `true` it also claims.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Poll {
    pub claim: ClaimId,
    pub keys: Vec<(IdKey, bool)>,
}

/// Answers a [`Poll`], for each of its ids. A branch that has no vote gives none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Votes {
    pub claim: ClaimId,
    pub votes: Vec<Vote>,
    pub has_disk: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Vote {
    /// No other claim has it. If the poll claims it, the sender has stored its promise.
    Free,
    /// A claim of this branch has it.
    Held(BranchId),
    /// The sender has stored the write that decided it.
    Decided,
}

/// Asks for one page of a download.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct AskPage {
    pub kind: DownloadKind,
    /// The receiver's number for the download.
    pub number: u64,
    /// The sender's number for its clone of the state, once the first page has told it.
    pub snapshot: Option<u64>,
    pub from: Cursor,
    /// About how large the page should be.
    pub bytes: usize,
    /// With the first question for a state: the writes that the receiver has. With each for a
    /// journal: those up to the end of its gap.
    pub has: VersionVector,
}

/// Answers an [`AskPage`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Page {
    pub number: u64,
    pub snapshot: u64,
    /// When the question was sent, on the receiver's own clock.
    pub asked: Time,
    pub from: Cursor,
    /// Where the next page begins, if there is one.
    pub next: Option<Cursor>,
    pub body: Body,
}

/// What a page holds. Only the first has the `contents` or the `inventory`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Body {
    State {
        contents: Option<Contents>,
        ledger: state::Page,
    },
    Inventory {
        inventory: Option<Inventory>,
        inherited: Vec<(Text, Money)>,
    },
    Journal {
        writes: Commit,
        hindrance: Option<Hindrance>,
        /// The branch has no disk of its own, so it leaves this for its driver.
        #[serde(skip)]
        reading: Option<Rewinding>,
    },
    /// The last pages of a state.
    Ids(IdPage),
}

/// What a download holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum DownloadKind {
    /// The ledger, and which writes it holds.
    State,
    /// An [`Inventory`], and the rights that the sender has inherited.
    Inventory,
    /// The writes that the receiver's journal lacks, from the sender's disk. Protocol 3.
    Journal,
}

/// Why a branch gives no writes from its journal now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Hindrance {
    /// It has yet to apply some of them, or is filling its own journal.
    Behind,
    /// The last of them lie in a gap of its own, which comes after these writes.
    GapAfter(VersionVector),
}

/// What a branch tells a peer that is recovering its rights.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Inventory {
    /// The one life of each branch that the sender listens to, its own included.
    pub lives: Lives,
    pub applied: VersionVector,
    /// Whether the sender has recovered its own rights.
    pub recovered: bool,
    /// The lives that it knows to be replaced, latest first. One of them may yet call.
    pub replaced: Vec<Origin>,
}
