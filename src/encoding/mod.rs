//! Turns records and states into the messages of `proto/store.proto`, and back.
//!
//! To store something new, give it a field there and a line in each direction here: in [`records`]
//! for a kind of record, and in [`slices`] for a part of the state.
//!
//! It has no files, so both drivers store their branches through it.
//!
//! The stored messages are types of their own, so that those in memory can change freely.

mod fields;
mod gaps;
mod memory;
mod records;
mod slices;
mod statement;
mod values;

pub(crate) use memory::MemoryStore;
pub(crate) use records::{
    decode_commit, decode_writes, decode_writes_at, encode_commit, encode_writes,
};
pub(crate) use slices::{Slices, decode_slice, encode_slices};
pub(crate) use statement::read_statement;

#[allow(clippy::all)]
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/session_bank.store.rs"));
}

/// Why stored bytes make no sense.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error(transparent)]
    Bytes(#[from] prost::DecodeError),
    #[error("it has {0}")]
    Has(&'static str),
}
