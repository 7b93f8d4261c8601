//! A session at rest.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Error;
use super::error::Context;
use crate::bank::{CustomerId, Saved, limits};
use crate::grpc::entropy;
use crate::wire::{decode_token, encode_token};

const FORMAT: u32 = 1;

/// A saved session: its guarantees, its read and write sets, and any write that is unsettled.
///
/// Its text, from `to_string`, is one line of JSON, and is also what `customer --session` keeps in
/// its file. Read it back with `parse`. To serde a token is that text, as one string, so it fits
/// into a struct of yours in any format.
///
/// A client in another language carries a shorter form: see [`Self::to_wire`].
#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    pub(crate) customer: CustomerId,
    pub(crate) saved: Saved,
}

impl Token {
    /// The id is drawn at random. It only tells sessions apart in the branches' logs and histories.
    pub(super) fn of_new_customer(saved: Saved) -> Self {
        Self { customer: CustomerId((entropy() as u32).into()), saved }
    }

    /// The bytes that a gRPC client sends as `Session.token` of `bank.proto`. They have no room for
    /// an unsettled write, so with one the error is [`Error::Unsettled`].
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let bank = Bank::builder().on_behind(OnBehind::Pull).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// session.visit(BranchId(1)).deposit("ann", 5).await?;
    /// let bytes = session.token().to_wire()?;
    ///
    /// let mut heir = bank.resume(Token::from_wire(&bytes)?);
    /// assert_eq!(heir.visit(BranchId(2)).balance("ann").await?, 5.into());
    /// # bank.stop().await
    /// # }
    /// ```
    pub fn to_wire(&self) -> Result<Vec<u8>, Error> {
        match &self.saved.pending {
            None => Ok(encode_token(&self.saved.token)),
            Some(pending) => Err(Error::Unsettled {
                message: "the session holds a write whose outcome is unknown, which the wire's \
                          token cannot carry: settle it first"
                    .into(),
                context: Context::at(pending.branch),
            }),
        }
    }

    /// The session of a gRPC client, from the `Receipt.token` of its last reply. As on the wire, no
    /// bytes at all are a new session with all four guarantees.
    pub fn from_wire(bytes: &[u8]) -> Result<Self, Error> {
        let mut saved = Saved::default();
        if !bytes.is_empty() {
            saved.token = decode_token(bytes).map_err(Error::invalid)?;
        }
        Ok(Self::of_new_customer(saved))
    }

    /// One session that is owed all that either is owed, as when a phone and a laptop are one
    /// person's. It has the guarantees of both, and the unsettled write of either. If each has its
    /// own, the error is [`Error::Unsettled`].
    pub fn merge(&self, other: &Self) -> Result<Self, Error> {
        let saved = self.saved.merged(&other.saved).ok_or_else(|| Error::Unsettled {
            message: "each session holds a write whose outcome is unknown: resolve one first"
                .into(),
            context: Context::default(),
        })?;
        Ok(Self { customer: self.customer, saved })
    }
}

#[derive(Serialize, Deserialize)]
struct TokenJson {
    format: u32,
    customer: CustomerId,
    state: Saved,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = TokenJson { format: FORMAT, customer: self.customer, state: self.saved.clone() };
        f.write_str(&serde_json::to_string(&json).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim_start_matches('\u{feff}');
        const MALFORMED: &str = "the session token is malformed";
        let malformed = |cause: &str| Error::invalid(format!("{MALFORMED}: {cause}"));
        let unreadable = |error: serde_json::Error| Error::Invalid {
            message: format!("{MALFORMED}: {error}"),
            context: Context::of(error),
        };
        let Version { format } = serde_json::from_str(text).map_err(unreadable)?;
        if format != FORMAT {
            return Err(Error::invalid(format!(
                "the session token has format {format}, and this program reads format {FORMAT}"
            )));
        }
        let TokenJson { customer, state, .. } = serde_json::from_str(text).map_err(unreadable)?;
        let pending = state.pending.as_ref();
        if pending.is_some_and(|pending| !(1..=limits::BATCH).contains(&pending.operations.len())) {
            return Err(malformed("its unsettled request has no operations, or too many"));
        }
        if state.steps.max(pending.map_or(0, |pending| pending.ticket.counter)) > u64::MAX / 4 {
            return Err(malformed("its count of operations is too large"));
        }
        Ok(Self { customer, saved: state })
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
