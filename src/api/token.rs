//! A session at rest.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Error;
use crate::bank::{CustomerId, Saved, limits};

const FORMAT: u32 = 1;

/// A saved session: its guarantees, its read and write sets, and any write that is unsettled.
///
/// Its text, from `to_string`, is one line of JSON, and is also what `customer --session` keeps in
/// its file. Read it back with `parse`.
#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    pub(crate) customer: CustomerId,
    pub(crate) saved: Saved,
}

impl Token {
    /// One session that is owed all that either is owed, as when a phone and a laptop are one
    /// person's. It has the guarantees of both, and the unsettled write of either. If each has its
    /// own, the error is [`Error::Unsettled`].
    pub fn merge(&self, other: &Self) -> Result<Self, Error> {
        let saved = self.saved.merged(&other.saved).ok_or(Error::Unsettled)?;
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
        let malformed = |cause: &dyn fmt::Display| {
            Error::invalid(format!("the session token is malformed: {cause}"))
        };
        let Version { format } = serde_json::from_str(text).map_err(|error| malformed(&error))?;
        if format != FORMAT {
            return Err(Error::invalid(format!(
                "the session token has format {format}, and this program reads format {FORMAT}"
            )));
        }
        let TokenJson { customer, state, .. } =
            serde_json::from_str(text).map_err(|error| malformed(&error))?;
        let pending = state.pending.as_ref();
        if pending.is_some_and(|pending| !(1..=limits::BATCH).contains(&pending.operations.len())) {
            return Err(malformed(&"its unsettled request has no operations, or too many"));
        }
        if state.steps.max(pending.map_or(0, |pending| pending.ticket.counter)) > u64::MAX / 4 {
            return Err(malformed(&"its count of operations is too large"));
        }
        Ok(Self { customer, saved: state })
    }
}
