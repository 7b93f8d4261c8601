//! Faults that an input file stages. Times count from the start of the customers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bank::BranchId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Fault {
    Link(LinkFault),
    /// Branches in different groups cannot reach each other. Every branch is in one group.
    Partition {
        groups: Vec<Vec<BranchId>>,
        at: Duration,
        until: Duration,
    },
    /// A branch is killed, and started again unless `restart` is absent. `wipe` erases its disk.
    Crash {
        branch: BranchId,
        wipe: bool,
        at: Duration,
        restart: Option<Duration>,
    },
}

/// Trouble for the messages that go one way between two ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinkFault {
    pub from: End,
    pub to: End,
    pub delay: Duration,
    /// Each message takes up to this much longer, so messages overtake each other.
    pub jitter: Duration,
    /// The chance, from 0 to 1, that a message is lost.
    pub loss: f64,
    /// The chance, from 0 to 1, that a message arrives twice.
    pub duplication: f64,
    pub at: Duration,
    pub until: Option<Duration>,
}

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum End {
    Branch(BranchId),
    /// Every branch.
    Branches,
    /// Every customer.
    Customers,
}
