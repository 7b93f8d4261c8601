//! The driver that runs branches and customers in one process, on a virtual clock.
//!
//! Nothing here waits: the clock jumps to whatever happens next. All chance comes from one seed and
//! all ties are broken by the order of scheduling, so a run repeats exactly.
//!
//! | part | what it does |
//! | --- | --- |
//! | [`world`] | plays the customers, and lets time pass |
//! | [`cluster`] | steps the processes on each [`host`], and carries their messages over the [`network`] |
//! | [`calls`] | keeps the customers' open calls |
//! | [`operator`] | stages crashes and mistakes, and mends a branch that has stopped |
//! | [`changes`], [`backup`] | add branches, retire them, and back them up |
//! | [`lineage`] | tells apart the writes of two directories of one life |
//! | [`judge`] | says whether a run has a [`flaw`], with the world's own [`evidence`] |
//! | [`progress`] | says what a fault that lasts may stop |
//! | [`explore()`] | searches for a run that has one, with [`generate`] and [`shrink`] |

mod agenda;
mod backup;
mod calls;
mod changes;
mod cluster;
mod evidence;
mod explore;
mod flaw;
mod generate;
mod host;
mod judge;
mod lineage;
mod network;
mod operator;
mod progress;
mod shrink;
mod statements;
mod world;

pub(crate) use explore::{Exploration, explore};
pub(crate) use flaw::Flaw;
pub(crate) use judge::{Case, audit};
pub(crate) use network::Traffic;
pub(crate) use world::{Stored, World, check_size};

#[cfg(test)]
mod tests;
