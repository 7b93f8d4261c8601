//! A payment's id, which makes it count at most once in the whole bank.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Text, with_encoded};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Named")]
pub(crate) struct PaymentId {
    text: Text,
    /// The branch sets this from the caller's certificate.
    holder: Holder,
    /// It follows from those two, and a branch asks for it at every step.
    #[serde(skip)]
    key: IdKey,
}

#[derive(Deserialize)]
struct Named {
    text: Text,
    holder: Holder,
}

impl From<Named> for PaymentId {
    fn from(Named { text, holder }: Named) -> Self {
        Self::of(text, holder)
    }
}

/// Whose ids these are. Private certificates for the same accounts share theirs, and so do all
/// certificates that are not private, whose holder is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Holder(pub u64);

/// All that a branch keeps of an id: 80 bits of its digest. The odds that two of ten million ids
/// share one are below one in ten thousand million, and the second would get an error, not money.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct IdKey(u64, u16);

impl IdKey {
    pub fn from_bytes(bytes: [u8; 10]) -> Self {
        let [high @ .., ninth, tenth] = bytes;
        Self(u64::from_be_bytes(high), u16::from_be_bytes([ninth, tenth]))
    }

    pub fn to_bytes(self) -> [u8; 10] {
        let all = (self.number() << 48).to_be_bytes();
        std::array::from_fn(|at| all[at])
    }

    pub fn number(self) -> u128 {
        u128::from(self.0) << 16 | u128::from(self.1)
    }
}

impl PaymentId {
    pub fn new(text: &str) -> Self {
        Self::of(text.into(), Holder::default())
    }

    pub fn of(text: Text, holder: Holder) -> Self {
        Self { key: IdKey::from_bytes(digest(&(&text, holder))), text, holder }
    }

    pub fn text(&self) -> &Text {
        &self.text
    }

    pub fn holder(&self) -> Holder {
        self.holder
    }

    pub fn set_holder(&mut self, holder: Holder) {
        if holder != self.holder {
            *self = Self::of(self.text.clone(), holder);
        }
    }

    pub fn key(&self) -> IdKey {
        self.key
    }
}

impl Holder {
    /// Of a certificate that opens these accounts, or all.
    pub fn of(accounts: Option<&BTreeSet<Text>>) -> Self {
        Self(accounts.map_or(0, |accounts| u64::from_be_bytes(digest(accounts)) | 1))
    }
}

/// The first bytes of a value's SHA-256. A caller chooses its ids, so a weaker hash would let it aim
/// at another's. Digests are stored, so what goes into one must never change.
pub(super) fn digest<const BYTES: usize>(value: &impl Serialize) -> [u8; BYTES] {
    let whole = with_encoded(value, |bytes| Sha256::digest(bytes));
    std::array::from_fn(|at| whole[at])
}
