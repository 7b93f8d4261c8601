//! Envelopes as bytes, in a form that the release before this one can read.
//!
//! Each envelope goes in the oldest encoding that holds it, so no link has to agree on one first.
//! Protocol 2 has one envelope after another, and a message that it does not know spoils all that
//! follow. So whatever is newer travels beside them, where a branch of that protocol does not look.
//! There each envelope has its length in front, and one that is not understood is passed over.

use super::message::Envelope;
use super::roster::Stages;

/// The oldest version of the protocol that a branch speaks: that of the release before it.
pub(crate) const OLDEST_PROTOCOL: u32 = 2;

#[derive(Clone, Debug, Default)]
pub(crate) struct Parcel {
    /// In the encoding of [`OLDEST_PROTOCOL`].
    pub plain: Vec<u8>,
    pub framed: Vec<u8>,
}

impl Parcel {
    pub fn of(envelope: &Envelope) -> Self {
        if envelope.stages.is_empty() && !envelope.message.is_newer() {
            return Self { plain: super::encode(envelope), framed: Vec::new() };
        }
        let frame = super::encode(&(envelope, &envelope.stages));
        Self { plain: Vec::new(), framed: [super::encode(&frame.len()), frame].concat() }
    }

    pub fn len(&self) -> usize {
        self.plain.len() + self.framed.len()
    }

    pub fn append(&mut self, other: &Self) {
        self.plain.extend_from_slice(&other.plain);
        self.framed.extend_from_slice(&other.framed);
    }

    /// Reads the envelopes of a sender whose newest protocol is this one.
    pub fn open(&self, protocol: u32) -> Result<Vec<Envelope>, postcard::Error> {
        let (mut plain, mut framed) = (&self.plain[..], &self.framed[..]);
        let mut envelopes = Vec::new();
        while !plain.is_empty() {
            let envelope: Envelope;
            (envelope, plain) = postcard::take_from_bytes(plain)?;
            envelopes.push(Envelope { protocol, ..envelope });
        }
        while !framed.is_empty() {
            let frame: &[u8];
            (frame, framed) = postcard::take_from_bytes(framed)?;
            if let Ok((envelope, stages)) = postcard::from_bytes::<(Envelope, Stages)>(frame) {
                envelopes.push(Envelope { protocol, stages, ..envelope });
            }
        }
        Ok(envelopes)
    }
}
