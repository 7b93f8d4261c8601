//! What a customer did and saw, as far as anyone wrote it down.

use crate::bank::{BranchId, CustomerId, Money, Operation, Text};
use crate::causal::Guarantees;

/// How the customers ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// One after another, each starting when every branch has the earlier ones' writes.
    InTurn,
    /// Nothing is known of the order of different sessions' operations.
    AtOnce,
}

/// One operation, and what its customer learnt.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Observed {
    pub customer: CustomerId,
    /// Tells apart sessions that have the same customer.
    pub session: usize,
    /// The guarantees that the operation is held to.
    pub guarantees: Guarantees,
    /// Where it was served, if that is known.
    pub branch: Option<BranchId>,
    pub operation: Operation,
    pub outcome: Outcome,
    /// The balance of the operation's account after it, if the reply gave one.
    pub balance: Option<Money>,
    /// What a `get` found, if the reply said: a value, or that none is set.
    pub value: Option<Option<Text>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// A read was answered, or a write taken.
    Served,
    /// It was refused for good.
    Refused,
    /// The customer got an answer, but did not write down which. It is taken to be a right one.
    Unreported,
    /// The customer got no answer. The write may have been applied, and is owed to nobody.
    Unknown,
}

impl Observed {
    pub(super) fn session_key(&self) -> (CustomerId, usize) {
        (self.customer, self.session)
    }

    /// What the operation adds to an account, if it is applied.
    pub(super) fn change(&self, account: &Text) -> Money {
        self.operation.changes().filter(|(name, _)| *name == account).map(|(_, it)| it).sum()
    }

    /// The accounts that the operation moves money into or out of.
    pub(super) fn accounts(&self) -> impl Iterator<Item = &Text> {
        self.operation.changes().map(|(account, _)| account)
    }

    /// Whether it is a write that was, or may have been, applied.
    pub(super) fn may_be_applied(&self) -> bool {
        self.operation.is_write() && self.outcome != Outcome::Refused
    }
}
