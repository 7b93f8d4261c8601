//! The driver that runs branches and customers in one process, on a virtual clock.
//!
//! Nothing here waits: the clock jumps to whatever happens next. All chance comes from one seed and
//! all ties are broken by the order of scheduling, so a run repeats exactly.
//!
//! [`world`] is the network and the disks, [`judge`] says whether a run kept the bank's promises,
//! and [`explore()`] searches for one that does not, with [`generate`] and [`shrink`].

mod agenda;
mod explore;
mod generate;
mod judge;
mod shrink;
mod world;

pub(crate) use explore::{Exploration, explore};
pub(crate) use judge::{Case, Flaw, audit};
pub(crate) use world::{Stored, World};

#[cfg(test)]
mod tests;
