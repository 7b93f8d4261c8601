//! A virtual machine: a data directory, and the process that runs on it.

use std::collections::BTreeMap;

use crate::bank::state::StartId;
use crate::bank::{Branch, BranchId, Output, Record, Time};
use crate::causal::Origin;
use crate::encoding::MemoryStore;

/// A host's place among all hosts.
pub(super) type HostId = usize;

pub(super) struct Host {
    pub branch: BranchId,
    pub process: Option<Process>,
    /// Without a disk, the directory stays empty.
    pub has_disk: bool,
    pub directory: Directory,
    /// When a process last ended here.
    pub ended: Time,
    /// For a stand-in: the hosts of all that its operator runs. For any other host it is empty.
    pub team: BTreeMap<BranchId, HostId>,
}

#[derive(Clone, Default)]
pub(super) struct Directory {
    pub store: Option<MemoryStore>,
    pub provenance: Provenance,
    /// The life under which the history tells of it, if not its own. See `lineage`.
    pub alias: Option<Origin>,
    /// That, or else its life, once a process has run on it.
    pub name: Option<Origin>,
    /// When the backup was made that it came from, if it did.
    pub backed_up: Time,
    /// How many writes and grants it and its forerunners on the host have made. A backup with fewer
    /// has forgotten some.
    pub commitments: u64,
}

/// How a directory came to be where it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Provenance {
    #[default]
    Own,
    /// It was put back together with those of all other branches.
    Rewound,
    /// It was put back alone. It `is_stale` if that has undone a write or a grant.
    Restored {
        is_stale: bool,
    },
    /// It runs beside the directory that it was copied from.
    Copied,
    Foreign,
}

pub(super) struct Process {
    pub branch: Branch,
    pub start: StartId,
    pub timer: Option<Time>,
    pub paused_until: Time,
    /// When the commit under way ends, and the output that waits for it.
    pub commit: Option<(Time, Output)>,
    /// The output for the next commit.
    pub queued: Output,
}

impl Host {
    pub fn new(branch: BranchId, has_disk: bool) -> Self {
        let (directory, team) = Default::default();
        Self { branch, process: None, has_disk, directory, ended: Time(0), team }
    }
}

impl Directory {
    /// The life that runs on it, and the name of that in the history.
    pub fn names(&self, life: Origin) -> (Origin, Origin) {
        (life, self.alias.unwrap_or(life))
    }

    /// Stores the records of a process of this life.
    pub fn append(&mut self, records: &[Record], life: Origin) {
        let is_commitment = |record: &&Record| match record {
            Record::Write(write, _) => write.id.origin == life,
            record => matches!(record, Record::Granted { .. }),
        };
        self.commitments += records.iter().filter(is_commitment).count() as u64;
        self.store.iter_mut().for_each(|store| store.append(records));
    }
}

impl Process {
    pub fn new(branch: Branch, start: StartId) -> Self {
        let queued = Output::default();
        Self { branch, start, timer: None, paused_until: Time(0), commit: None, queued }
    }

    pub fn life(&self) -> Origin {
        self.branch.state().origin()
    }
}
