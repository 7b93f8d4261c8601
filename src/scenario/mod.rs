//! Input files in, results out.

mod fault;

use std::collections::BTreeMap;

pub(crate) use fault::{End, Fault, LinkFault};

use crate::bank::{BranchId, Money, Visit};

/// What an input file describes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scenario {
    /// Each branch, with its `host:port` if the file gives one.
    pub branches: BTreeMap<BranchId, Option<String>>,
    /// The opening balance of the shared account.
    pub opening: Money,
    /// The customer entries, in file order.
    pub visits: Vec<Visit>,
    pub faults: Vec<Fault>,
    /// The result format that the file's style calls for.
    pub format: Format,
}

/// The shape of a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// One entry per query
    Balance,
    /// One entry per event
    Events,
    /// One entry per customer entry
    Recv,
}
