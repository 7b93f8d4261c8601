//! Faults that an input file stages. Times count from the start of the customers.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::MessageFault;
use crate::bank::{BranchId, CustomerId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Fault {
    Link(LinkFault),
    Message(MessageFault),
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
    /// A branch stands still, and then takes up all that has come meanwhile.
    Pause {
        branch: BranchId,
        at: Duration,
        until: Duration,
    },
    /// Each commit of a branch takes `delay` longer.
    SlowDisk {
        branch: BranchId,
        delay: Duration,
        at: Duration,
        until: Option<Duration>,
    },
    /// A customer is killed just before its first reply from `at` on, and goes on from its saved
    /// session. It settles a pending write, or else it `resolves` it.
    CustomerCrash {
        customer: CustomerId,
        at: Duration,
        restart: Duration,
        resolves: bool,
    },
    Mistake(Mistake),
    /// An operator takes a snapshot of one branch after another, the last at `until`.
    Backup {
        at: Duration,
        until: Duration,
    },
    /// A branch is no founder. An operator adds it, and starts it empty.
    Join {
        branch: BranchId,
        at: Duration,
    },
    /// An operator retires branches, with a stand-in for each that is dead.
    Leave {
        branches: BTreeSet<BranchId>,
        at: Duration,
    },
}

/// Trouble for the messages that go one way between two ends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// In bytes a second, for each pair of branches.
    pub bandwidth: Option<u64>,
    pub at: Duration,
    pub until: Option<Duration>,
}

/// One end of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum End {
    Branch(BranchId),
    /// Every branch.
    #[default]
    Branches,
    /// Every customer.
    Customers,
}

/// What an operator does wrong with a host or a data directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Mistake {
    /// A second process starts, on a copy of the directory as it was at `backup`.
    Copy { stray: Stray, backup: Duration },
    /// An empty host takes the branch's address, and the old process runs on.
    Replace(Stray),
    /// A branch restarts on its directory as it was at `backup`. Without a branch, all do.
    Restore { branch: Option<BranchId>, backup: Duration, at: Duration },
    /// A branch restarts on a directory of another bank, and gets its own back by `until`.
    Foreign { branch: BranchId, at: Duration, until: Duration },
}

/// A process of a branch that runs away from the branch's address. It can call its peers, but they
/// can only answer it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stray {
    pub branch: BranchId,
    pub at: Duration,
    /// When it is killed, unless it has stopped by then.
    pub until: Duration,
    /// Those who reach it in place of the branch, for as long as it runs.
    pub customers: Vec<CustomerId>,
}
