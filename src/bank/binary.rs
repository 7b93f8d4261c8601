//! Operations as they travel between branches.

use serde::{Deserialize, Serialize};

use super::{Money, Operation, PaymentId, Refusal, Text};

/// An operation in the binary form between branches, which cannot leave a field out.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Operation")]
pub(super) enum BinaryOperation {
    Query {
        account: Text,
    },
    Deposit {
        account: Text,
        money: Money,
        reference: Option<Text>,
    },
    Withdraw {
        account: Text,
        money: Money,
        reference: Option<Text>,
    },
    Transfer {
        account: Text,
        to: Text,
        money: Money,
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
    Payment {
        #[serde(with = "binary_legs")]
        legs: Vec<Operation>,
        id: Option<PaymentId>,
    },
    Lookup {
        id: PaymentId,
    },
    Refused {
        #[serde(with = "binary_box")]
        payment: Box<Operation>,
        refusal: Refusal,
    },
}

mod binary_box {
    use serde::{Deserializer, Serializer};

    use super::{BinaryOperation, Operation};

    pub fn serialize<S: Serializer>(payment: &Operation, to: S) -> Result<S::Ok, S::Error> {
        BinaryOperation::serialize(payment, to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Box<Operation>, D::Error> {
        BinaryOperation::deserialize(from).map(Box::new)
    }
}

mod binary_legs {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{BinaryOperation, Operation};

    #[derive(Serialize, Deserialize)]
    struct Leg(#[serde(with = "BinaryOperation")] Operation);

    pub fn serialize<S: Serializer>(legs: &[Operation], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(legs.iter().cloned().map(Leg))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Operation>, D::Error> {
        Ok(Vec::<Leg>::deserialize(from)?.into_iter().map(|leg| leg.0).collect())
    }
}
