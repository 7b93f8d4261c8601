//! What passes between a customer and a branch.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::settings::check_copies;
use super::state::{Gaps, Ledger};
use super::ticket::{Stamp, Ticket};
use super::{Answer, Attempt, BankId, Operation, Outcome, SetView, limits};
use crate::causal::{Access, Guarantee, Guarantees, Session, VersionVector, WriteId};

/// A driver's handle for one call, which pairs it with its response.
pub(crate) type CallId = u64;

/// Some operations of one session, to be served in order.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub kind: RequestKind,
    pub claim: Claim,
    pub operations: Vec<Operation>,
    /// Without one, a write counts each time that it arrives.
    pub ticket: Option<Ticket>,
    /// Names the first operation in logs and histories.
    pub attempt: Option<Attempt>,
    /// How long the branch may hold the request.
    pub patience: Duration,
    /// How many branches must store its writes, if that is more than the branch asks for itself.
    pub copies: usize,
    /// The reply may give the branch's frontier in place of its whole version vector.
    pub is_brief: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RequestKind {
    /// To have the operations served.
    Serve,
    /// It has no operations. It is answered once the branch covers the write set in its token,
    /// changes nothing, and is not logged.
    Probe,
    /// To learn what became of its writes. One that has not been decided is cancelled, and not
    /// taken. This needs a ticket.
    Resolve,
    /// To have the operations served, and a snapshot of the ledger after them.
    Snapshot,
}

impl Request {
    pub fn probe(writes: VersionVector, patience: Duration) -> Self {
        let session = Session { write_set: writes, ..Session::new(Guarantees::ALL) };
        let claim = Claim::Token { token: Token { session, ..Token::default() }, list: None };
        Self { kind: RequestKind::Probe, ..Self::new(claim, Vec::new(), patience) }
    }

    /// A request to serve these operations, without a ticket.
    pub fn new(claim: Claim, operations: Vec<Operation>, patience: Duration) -> Self {
        Self {
            kind: RequestKind::Serve,
            claim,
            operations,
            ticket: None,
            attempt: None,
            patience,
            copies: 1,
            is_brief: false,
        }
    }

    pub fn is_probe(&self) -> bool {
        self.kind == RequestKind::Probe
    }

    pub fn writes(&self) -> bool {
        self.operations.iter().any(Operation::is_write)
    }

    /// That of the first operation.
    pub fn access(&self) -> Access {
        self.operations.first().map_or(Access::Read, Operation::access)
    }

    /// The writes that the first operation is owed. A plain request names none.
    pub fn required(&self) -> Option<VersionVector> {
        match &self.claim {
            Claim::Token { token, .. } => Some(token.session.required(self.access())),
            Claim::Plain { .. } => None,
        }
    }

    /// Says what is wrong with a request that no branch of so many would take.
    pub fn validate(&self, branches: usize) -> Result<(), String> {
        let (size, most) =
            (self.operations.iter().map(Operation::size).sum::<usize>(), limits::BATCH);
        if size > most {
            return Err(format!("the batch has {size} operations, and the most is {most}"));
        }
        if self.kind == RequestKind::Resolve && self.ticket.is_none() {
            return Err("only a write with a ticket can be resolved".into());
        }
        debug_assert_eq!(self.is_probe(), self.operations.is_empty());
        check_copies(self.copies, branches)?;
        self.operations.iter().try_for_each(Operation::validate)
    }
}

/// What a request says about the writes that it must come after.
#[derive(Clone, Debug)]
pub(crate) enum Claim {
    /// The course project's list `[0, 1, ..., writes]`: exact for one customer, no promise for more.
    Plain { writes: u64 },
    /// A session. Until a branch has answered with a token, `list` gives the end of the course
    /// project's list too, for a branch that knows nothing else.
    Token { token: Token, list: Option<u64> },
}

impl Claim {
    /// The guarantees that the session has switched off, and that a branch which has `applied`
    /// these writes would break by serving it.
    pub fn waived(&self, applied: &VersionVector, access: Access) -> Option<Guarantees> {
        let Self::Token { token: Token { session, .. }, .. } = self else { return None };
        let is_broken = |guarantee: &Guarantee| {
            let guarantees = Guarantees::NONE.with(*guarantee);
            !Session { guarantees, ..session.clone() }.is_served_by(applied, access)
        };
        let off = Guarantees::ALL.iter().filter(|each| !session.guarantees().contains(*each));
        let waived = off.filter(is_broken).fold(Guarantees::NONE, Guarantees::with);
        (waived != Guarantees::NONE).then_some(waived)
    }
}

/// A session as it travels with its customer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Token {
    pub session: Session,
    /// The session has met concurrent writes, so logs show its sets as vectors.
    #[serde(rename = "forked")]
    pub has_concurrent: bool,
    #[serde(default, skip_serializing_if = "Extent::is_empty")]
    pub written: Extent,
    #[serde(default, skip_serializing_if = "Extent::is_empty")]
    pub read: Extent,
}

/// What a token knows of one of its two sets, beyond the frontier. An older token has none of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// How many writes the set stands for, while they form one chain.
    pub writes: u64,
    /// The writes in it that no other follows, each with its start id.
    pub heads: Vec<(WriteId, u32)>,
}

impl Extent {
    fn is_empty(&self) -> bool {
        self.writes == 0
    }

    /// A head that the other set follows stays too. Only a branch can tell, and it then drops it.
    fn merge(&mut self, other: &Self) {
        self.writes = self.writes.max(other.writes);
        self.heads.extend(&other.heads);
        self.heads.sort_unstable();
        self.heads.dedup();
    }
}

impl Token {
    /// Makes this session owed all that either is owed.
    pub fn merge(&mut self, other: &Self) {
        let (ours, theirs) = (&mut self.session, &other.session);
        ours.guarantees = theirs.guarantees.iter().fold(ours.guarantees, Guarantees::with);
        self.has_concurrent |= other.has_concurrent;
        for (ours, theirs) in
            [(&mut ours.write_set, &theirs.write_set), (&mut ours.read_set, &theirs.read_set)]
        {
            self.has_concurrent |= !ours.covers(theirs) && !theirs.covers(ours);
            *ours = ours.iter().chain(theirs.iter()).collect();
        }
        self.written.merge(&other.written);
        self.read.merge(&other.read);
    }

    /// The write set, as a log shows it.
    pub fn show_written(&self) -> SetView {
        self.show(self.session.write_set(), &self.written)
    }

    /// The read set, where it holds more than the write set.
    pub fn show_read(&self) -> Option<SetView> {
        let read = self.show(self.session.read_set(), &self.read);
        let holds_more = match (&read, self.show_written()) {
            (SetView::Chain(read), SetView::Chain(written)) => *read > written,
            _ => !self.session.write_set().covers(self.session.read_set()),
        };
        holds_more.then_some(read)
    }

    fn show(&self, set: &VersionVector, extent: &Extent) -> SetView {
        if self.has_concurrent {
            SetView::new(set, true)
        } else {
            SetView::Chain(extent.writes.max(set.count()))
        }
    }
}

pub(crate) type Response = Result<Reply, Problem>;

/// The answers to the first operations of a request: all that the branch could serve at once.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reply {
    pub answers: Vec<Answer>,
    /// The session after those answers. Absent in the reply to a plain request or a probe.
    pub token: Option<Token>,
    /// Absent in the reply to a plain request.
    pub stamp: Option<Stamp>,
    /// The branch's writes after those answers.
    pub applied: VersionVector,
    pub has_concurrent: bool,
    pub bank: Option<BankId>,
    /// The ledger after those answers, if the request wanted it.
    pub ledger: Option<Box<(Ledger, Gaps)>>,
}

/// Why a branch did not serve the first operation. Nothing has changed, unless it is
/// [`ProblemKind::NotYetSafe`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Problem {
    pub kind: ProblemKind,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProblemKind {
    /// The branch lacks writes that the session is owed. Try again.
    Behind,
    /// The money is there, but the rights to spend it did not come in time. Try again.
    OutOfReach,
    /// The branch holds too many requests. Try again.
    Overloaded,
    /// The branch takes no such request for now, but another may. Try again, there if you can.
    Elsewhere,
    /// No branch would take this request.
    Invalid,
    /// The caller's certificate does not allow it.
    Denied,
    /// The token names a write that no branch has.
    Lost,
    /// The branch cannot tell whether it has applied this write before.
    Forgotten,
    /// The writes are applied, but too few branches have stored them. Try again, with the ticket.
    NotYetSafe,
}

impl ProblemKind {
    pub fn because(self, detail: impl Into<String>) -> Problem {
        Problem { kind: self, detail: detail.into() }
    }

    /// Whether the same request may succeed later.
    pub fn passes(self) -> bool {
        !matches!(self, Self::Invalid | Self::Denied | Self::Lost | Self::Forgotten)
    }
}

impl From<&Problem> for Outcome {
    fn from(problem: &Problem) -> Self {
        match problem.kind {
            ProblemKind::Behind => Self::Behind,
            kind if kind.passes() => Self::Failed(problem.detail.clone()),
            _ => Self::Error(problem.detail.clone()),
        }
    }
}
