//! The bank's types as protobuf messages. The wire's strings are parsed here, once.

mod form;
mod reply;
mod request;
mod statement;
mod token;
#[cfg(feature = "full")]
mod transit;

pub(crate) use form::Form;
pub(super) use reply::*;
pub(super) use request::*;
pub(super) use statement::*;
pub(crate) use token::{decode_token, encode_token};
#[cfg(feature = "full")]
pub(crate) use transit::{carry_request, carry_response};

use super::proto;
use crate::bank::Stamp;
use crate::causal::Origin;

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
