//! Reading a message field by field, so that one with too many entries is refused before it has
//! taken the memory for them all. An empty operation has 2 bytes on the wire, and 168 in memory.

use std::any::Any;
use std::marker::PhantomData;

use prost::bytes::Buf;
use prost::encoding::{DecodeContext, decode_key};
use prost::{DecodeError, Message};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::bank::{ProblemKind, limits};
use crate::wire::proto::BatchRequest;

/// Says what a message that is being read has too much of. Each repeated field of a request belongs
/// here, but for `writeSet`: its entries take 8 bytes, and a request's size is its only limit.
fn excess(message: &dyn Any) -> Option<String> {
    let (batch, most) = (message.downcast_ref::<BatchRequest>()?, limits::BATCH);
    (batch.operations.len() > most)
        .then(|| format!("the batch has too many operations: the most is {most}"))
}

/// The generated services use this in place of tonic's own.
pub(crate) struct Bounded<Sent, Received>(PhantomData<(Sent, Received)>);

impl<Sent, Received> Default for Bounded<Sent, Received> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Sent: Message + 'static, Received: Message + Default + 'static> Codec
    for Bounded<Sent, Received>
{
    type Encode = Sent;
    type Decode = Received;
    type Encoder = ProstEncoder<Sent>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Sent, Received: Message + Default + 'static> Decoder for Bounded<Sent, Received> {
    type Item = Received;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<Received>, Status> {
        let malformed = |error: DecodeError| Status::internal(error.to_string());
        let mut message = Received::default();
        while bytes.has_remaining() {
            let (field, kind) = decode_key(bytes).map_err(malformed)?;
            message.merge_field(field, kind, bytes, DecodeContext::default()).map_err(malformed)?;
            if let Some(excess) = excess(&message) {
                return Err(ProblemKind::Invalid.because(excess).into());
            }
        }
        Ok(Some(message))
    }
}
