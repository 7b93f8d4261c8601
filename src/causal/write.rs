//! A write, and its place among all writes.

use serde::{Deserialize, Serialize};

use super::{Origin, VersionVector, WriteId};

/// A payload with its name and its causes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write<P> {
    pub(crate) id: WriteId,
    pub(crate) number: u64,
    /// What the origin applied since its own previous write. The rest of the causes are that
    /// write's, so a run of writes from one origin carries no vectors at all.
    pub(crate) after: VersionVector,
    pub(crate) payload: P,
}

impl<P> Write<P> {
    /// The write's name.
    pub fn id(&self) -> WriteId {
        self.id
    }

    /// What was written.
    pub fn payload(&self) -> &P {
        &self.payload
    }

    /// The write's place in an order that all replicas agree on.
    pub fn rank(&self) -> Rank {
        Rank { number: self.number, origin: self.id.origin }
    }
}

/// A total order of writes in which a cause comes before its effect: the order for last writer wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rank {
    /// One more than the count of writes that the origin had applied. While no writes are
    /// concurrent, the numbers are simply 1, 2, 3.
    pub number: u64,
    /// Breaks the tie between concurrent writes.
    pub origin: Origin,
}
