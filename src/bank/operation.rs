//! What a customer can ask for, and how it can turn out.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Fate, Money, PaymentId, Refusal, SHARED, Text, limits};
use crate::causal::Access;

/// The id of a branch, as the input file gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BranchId(pub u32);

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<crate::causal::Origin> for BranchId {
    fn from(origin: crate::causal::Origin) -> Self {
        Self(origin.replica)
    }
}

/// The id of a customer, as the input file gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct CustomerId(pub u64);

impl fmt::Display for CustomerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a customer sends an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// This branch and no other, even while it is down or behind.
    Branch(BranchId),
    /// Any branch that is up and covers the session.
    Any,
}

impl From<BranchId> for Target {
    fn from(branch: BranchId) -> Self {
        Self::Branch(branch)
    }
}

/// One thing that a customer asks of a branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation {
    Query {
        account: Text,
    },
    Deposit {
        account: Text,
        money: Money,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reference: Option<Text>,
    },
    Withdraw {
        account: Text,
        money: Money,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reference: Option<Text>,
    },
    Transfer {
        account: Text,
        to: Text,
        money: Money,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reference: Option<Text>,
    },
    Set {
        account: Text,
        key: Text,
        value: Text,
    },
    Get {
        account: Text,
        key: Text,
    },
    /// Deposits, withdrawals and transfers that are taken or refused together. They are one write,
    /// since a peer could show half of a chain of writes.
    Payment {
        legs: Arc<[Operation]>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<PaymentId>,
    },
    /// Asks what became of the payment with this id.
    Lookup {
        id: PaymentId,
    },
    /// No customer asks for this. It is the write by which a branch refuses a payment that has an
    /// id, so that every branch gives the same answer from then on. It changes no account.
    Refused {
        payment: Box<Operation>,
        refusal: Refusal,
    },
}

impl Operation {
    /// The operation's name in files, in logs and on the wire.
    pub fn interface(&self) -> &'static str {
        match self {
            Self::Query { .. } => "query",
            Self::Deposit { .. } => "deposit",
            Self::Withdraw { .. } => "withdraw",
            Self::Transfer { .. } => "transfer",
            Self::Set { .. } => "set",
            Self::Get { .. } => "get",
            Self::Payment { .. } => "payment",
            Self::Lookup { .. } => "lookup",
            Self::Refused { .. } => "refusal",
        }
    }

    pub fn access(&self) -> Access {
        match self {
            Self::Query { .. } | Self::Get { .. } | Self::Lookup { .. } => Access::Read,
            _ => Access::Write,
        }
    }

    pub fn is_write(&self) -> bool {
        self.access() == Access::Write
    }

    /// The account whose balance the answer gives. For a payment it is that of the first leg.
    pub fn account(&self) -> &Text {
        static NO_ACCOUNT: Text = SHARED;
        match self {
            Self::Query { account }
            | Self::Deposit { account, .. }
            | Self::Withdraw { account, .. }
            | Self::Transfer { account, .. }
            | Self::Set { account, .. }
            | Self::Get { account, .. } => account,
            Self::Payment { legs, .. } => legs.first().map_or(&NO_ACCOUNT, Self::account),
            Self::Refused { payment, .. } => payment.account(),
            Self::Lookup { .. } => &NO_ACCOUNT,
        }
    }

    /// The legs of a payment. Any other operation is its own only leg.
    pub fn legs(&self) -> &[Self] {
        match self {
            Self::Payment { legs, .. } => legs,
            _ => std::slice::from_ref(self),
        }
    }

    /// The same legs, as a payment with this id.
    pub fn with_id(&self, id: PaymentId) -> Self {
        Self::Payment { legs: self.legs().into(), id: Some(id) }
    }

    /// The id that it has, or asks about.
    pub fn payment_id(&self) -> Option<&PaymentId> {
        match self.asked() {
            Self::Payment { id, .. } => id.as_ref(),
            Self::Lookup { id } => Some(id),
            _ => None,
        }
    }

    pub fn payment_id_mut(&mut self) -> Option<&mut PaymentId> {
        match self {
            Self::Payment { id, .. } => id.as_mut(),
            Self::Lookup { id } => Some(id),
            Self::Refused { payment, .. } => payment.payment_id_mut(),
            _ => None,
        }
    }

    /// Whether it would count twice if it were sent again without a ticket.
    pub fn needs_ticket(&self) -> bool {
        self.is_write() && self.payment_id().is_none()
    }

    /// The write that refuses this payment.
    pub fn refused(&self, refusal: Refusal) -> Self {
        Self::Refused { payment: Box::new(self.clone()), refusal }
    }

    pub fn refusal(&self) -> Option<Refusal> {
        if let Self::Refused { refusal, .. } = self { Some(*refusal) } else { None }
    }

    /// Of a write: what its customer asked for.
    pub fn asked(&self) -> &Self {
        if let Self::Refused { payment, .. } = self { payment } else { self }
    }

    /// How to show it beside its id. A deposit with an id is still a deposit to its customer.
    pub fn shown(&self) -> &Self {
        match (self.payment_id(), self.legs()) {
            (Some(_), [only]) => only,
            _ => self,
        }
    }

    pub fn has_legs(&self) -> bool {
        matches!(self, Self::Payment { .. })
    }

    /// How much of a batch it takes up.
    pub fn size(&self) -> usize {
        if self.has_legs() { 1 + self.legs().len() } else { 1 }
    }

    /// The amount moved, or 0.
    pub fn money(&self) -> Money {
        let amount = |leg: &Self| leg.debit().or(leg.credit()).map(|(_, money)| money);
        self.legs().iter().filter_map(amount).sum()
    }

    /// What it adds to each account that it touches. A payment's legs are netted, so one may spend
    /// what another pays in, whatever their order.
    pub fn changes(&self) -> impl Iterator<Item = (&Text, Money)> {
        let mut netted: Vec<(&Text, Money)> = Vec::new();
        if let Self::Payment { legs, .. } = self.shown() {
            for (account, money) in legs.iter().flat_map(Self::sides) {
                match netted.iter_mut().find(|(known, _)| *known == account) {
                    Some((_, sum)) => *sum += money,
                    None => netted.push((account, money)),
                }
            }
        }
        self.shown().sides().chain(netted)
    }

    fn sides(&self) -> impl Iterator<Item = (&Text, Money)> {
        self.debit().map(|(account, money)| (account, -money)).into_iter().chain(self.credit())
    }

    /// Each account that has less afterwards, and how much less.
    pub fn debits(&self) -> impl Iterator<Item = (&Text, Money)> {
        self.changes().filter(|(_, it)| *it < Money::ZERO).map(|(account, it)| (account, -it))
    }

    /// Of one leg: the account that money leaves, and how much.
    pub fn debit(&self) -> Option<(&Text, Money)> {
        match self {
            Self::Withdraw { account, money, .. } | Self::Transfer { account, money, .. } => {
                Some((account, *money))
            }
            _ => None,
        }
    }

    /// Of one leg: the account that money enters, and how much.
    pub fn credit(&self) -> Option<(&Text, Money)> {
        match self {
            Self::Deposit { account: to, money, .. } | Self::Transfer { to, money, .. } => {
                Some((to, *money))
            }
            _ => None,
        }
    }

    /// The account that a transfer pays into.
    pub fn to(&self) -> Option<&Text> {
        match self {
            Self::Transfer { to, .. } => Some(to),
            _ => None,
        }
    }

    /// The detail that is set or read.
    pub fn key(&self) -> Option<&Text> {
        match self {
            Self::Set { key, .. } | Self::Get { key, .. } => Some(key),
            _ => None,
        }
    }

    /// What a detail is set to.
    pub fn value(&self) -> Option<&Text> {
        match self {
            Self::Set { value, .. } => Some(value),
            _ => None,
        }
    }

    /// The customer's own words on a payment, for statements.
    pub fn reference(&self) -> Option<&Text> {
        match self {
            Self::Deposit { reference, .. }
            | Self::Withdraw { reference, .. }
            | Self::Transfer { reference, .. } => reference.as_ref(),
            _ => None,
        }
    }

    /// Gives this reference to each leg that has none of its own. An empty one is none.
    pub fn set_reference(&mut self, text: &str) -> Result<(), String> {
        match self {
            _ if text.is_empty() => {}
            Self::Deposit { reference, .. }
            | Self::Withdraw { reference, .. }
            | Self::Transfer { reference, .. } => *reference = Some(text.into()),
            Self::Payment { legs, .. } => {
                let mut bare =
                    Arc::make_mut(legs).iter_mut().filter(|leg| leg.reference().is_none());
                bare.try_for_each(|leg| leg.set_reference(text))?;
            }
            _ => return Err(format!("a {} has no `reference`", self.interface())),
        }
        Ok(())
    }

    /// Says what is wrong with an operation that no branch would take.
    pub fn validate(&self) -> Result<(), String> {
        check_name("payment id", self.payment_id().map(|id| id.text()))?;
        if self.refusal().is_some() {
            return Err("only a branch can refuse a payment".into());
        }
        if let Self::Payment { legs, .. } = self.shown() {
            if !(1..=limits::LEGS).contains(&legs.len()) {
                return Err(format!(
                    "a payment has 1 to {} legs, not {}",
                    limits::LEGS,
                    legs.len()
                ));
            }
            return (1..).zip(legs.iter()).try_for_each(|(number, leg)| match leg.sides().next() {
                Some(_) => leg.validate().map_err(|fault| format!("leg {number}: {fault}")),
                None => Err(format!(
                    "leg {number} is a {}, and must be a deposit, withdraw or transfer",
                    leg.interface()
                )),
            });
        }
        if let Self::Payment { legs, .. } = self {
            return match legs[0].sides().next() {
                Some(_) => legs[0].validate(),
                None => Err(format!("a {} has no payment id", legs[0].interface())),
            };
        }
        check_name("account name", Some(self.account()))?;
        check_name("account name", self.to())?;
        check_name("key", self.key())?;
        check_name("reference", self.reference())?;
        if let Some(bytes) =
            self.value().map(Text::len).filter(|bytes| *bytes > limits::VALUE_BYTES)
        {
            Err(format!("the value has {bytes} bytes, and the most is {}", limits::VALUE_BYTES))
        } else if !(Money::ZERO..=Money::MAX).contains(&self.money()) {
            Err(format!("the amount {} is not between 0 and {}", self.money(), Money::MAX))
        } else if self.to() == Some(self.account()) {
            Err("a transfer needs two different accounts".into())
        } else {
            Ok(())
        }
    }
}

fn check_name(what: &str, name: Option<&Text>) -> Result<(), String> {
    match name.map(Text::len) {
        Some(0) => Err(format!("the {what} is empty")),
        Some(bytes) if bytes > limits::NAME_BYTES => {
            Err(format!("the {what} has {bytes} bytes, and the most is {}", limits::NAME_BYTES))
        }
        _ => Ok(()),
    }
}

/// A branch's final word on one operation.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Answer {
    /// The balance of the operation's account, after it.
    pub balance: Money,
    /// What a `get` found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Text>,
    /// What a `lookup` found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fate: Option<Fate>,
    /// The write that was taken, or that refuses a payment with an id. A repeat of such a payment
    /// names none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write: Option<crate::causal::WriteId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Refusal>,
    /// The write or refusal happened at an earlier try. The balance is as of this one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeated: bool,
    /// The account is not the caller's to read, so the balance is given as 0.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withheld: bool,
}

impl Answer {
    /// The answer's refusal in words.
    pub fn explain(&self, refusal: Refusal) -> String {
        // A repeated refusal rests on the balance as it was. A cancellation rests on none.
        let is_dated = self.repeated && refusal != Refusal::Cancelled;
        let (when, now) =
            if is_dated { (" (decided at an earlier try)", " now") } else { ("", "") };
        if self.withheld {
            format!("{refusal}{when}")
        } else {
            format!("{refusal}{when}: the balance is{now} {}", self.balance)
        }
    }

    /// Which of the session's sets the answer moves. A refused write has only seen the balance,
    /// unless its refusal is a write.
    pub fn moves(&self, operation: &Operation) -> Access {
        if self.refusal.is_some() && self.write.is_none() {
            Access::Read
        } else {
            operation.access()
        }
    }
}
