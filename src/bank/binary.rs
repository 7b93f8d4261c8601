//! The binary form in which values travel between branches, and go into digests.

use std::sync::Arc;

use postcard::ser_flavors::Flavor;
use serde::{Deserialize, Serialize};

use super::{Money, Operation, PaymentId, Refusal, Text};

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::serialize_with_flavor(value, Bytes(Vec::with_capacity(128)))
        .expect("plain data can always be encoded")
}

/// Lends the same bytes, which for a short value spares the heap.
pub(super) fn with_encoded<T>(value: &impl Serialize, read: impl FnOnce(&[u8]) -> T) -> T {
    match postcard::to_slice(value, &mut [0; 96]) {
        Ok(short) => read(short),
        Err(_) => read(&encode(value)),
    }
}

/// Most pieces are numbers of a few bytes, which are pushed sooner than a copy has begun.
struct Bytes(Vec<u8>);

impl Flavor for Bytes {
    type Output = Vec<u8>;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, piece: &[u8]) -> postcard::Result<()> {
        match piece.len() {
            ..=10 => piece.iter().for_each(|byte| self.0.push(*byte)),
            _ => self.0.extend_from_slice(piece),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}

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
        legs: Arc<[Operation]>,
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

    use super::{Arc, BinaryOperation, Operation};

    #[derive(Serialize, Deserialize)]
    struct Leg(#[serde(with = "BinaryOperation")] Operation);

    pub fn serialize<S: Serializer>(legs: &[Operation], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(legs.iter().cloned().map(Leg))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Arc<[Operation]>, D::Error> {
        Ok(Vec::<Leg>::deserialize(from)?.into_iter().map(|leg| leg.0).collect())
    }
}
