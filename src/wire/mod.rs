//! The bank's types as protobuf messages. The wire's strings are parsed here, once.
//!
//! It has no sockets, so both drivers send their customers' calls through it.

mod failure;
mod form;
mod operator;
mod reply;
mod request;
mod statement;
mod token;
#[cfg(feature = "sim")]
mod transit;

#[cfg(test)]
pub(crate) use failure::Code;
pub(crate) use failure::{Failure, PROBLEMS, problem_name, read_failure};
pub(crate) use form::Form;
pub(crate) use operator::*;
pub(crate) use reply::*;
pub(crate) use request::*;
pub(crate) use statement::*;
pub(crate) use token::{decode_token, encode_token};
#[cfg(feature = "sim")]
pub(crate) use transit::{carry_request, carry_response};

use crate::bank::Stamp;
use crate::causal::{Origin, WriteId};

#[allow(clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/client_centric_consistency.rs"));
}

impl From<WriteId> for proto::WriteId {
    fn from(WriteId { origin, sequence }: WriteId) -> Self {
        Self { branch: origin.replica, life: origin.life, sequence }
    }
}

impl From<proto::WriteId> for WriteId {
    fn from(proto::WriteId { branch, life, sequence }: proto::WriteId) -> Self {
        Self { origin: Origin::new(branch, life), sequence }
    }
}

impl From<Stamp> for proto::Stamp {
    fn from(Stamp { origin, position }: Stamp) -> Self {
        Self { branch: origin.replica, life: origin.life, position }
    }
}

impl From<proto::Stamp> for Stamp {
    fn from(proto::Stamp { branch, life, position }: proto::Stamp) -> Self {
        Self { origin: Origin::new(branch, life), position }
    }
}
