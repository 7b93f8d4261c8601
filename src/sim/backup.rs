//! `launcher backup` in virtual time. The judge founds a new bank on what it gives.

use std::time::Duration;

use super::cluster::Cluster;
use crate::bank::{Backup, BranchId, State, name_branches};
use crate::causal::VersionVector;

/// A backup that is being taken, from one branch after another.
pub(super) struct Gathering {
    /// The branches that are still to be asked, last first.
    left: Vec<BranchId>,
    pause: Duration,
    merged: Option<Backup>,
}

fn state<'a>(cluster: &'a Cluster<'_>, branch: BranchId) -> Option<&'a State> {
    let host = &cluster.hosts[cluster.addresses[&branch]];
    let process = host.process.as_ref().filter(|it| it.paused_until <= cluster.now)?;
    // A real snapshot waits for the commit under way.
    process.commit.is_none().then(|| process.branch.state())
}

impl Gathering {
    /// The last snapshot is taken `span` after the first.
    pub fn new(span: Duration, cluster: &Cluster<'_>) -> Self {
        let left: Vec<_> = cluster.config.branches.iter().rev().copied().collect();
        Self { pause: span / (left.len() as u32).saturating_sub(1).max(1), left, merged: None }
    }

    /// Takes the next snapshot. Returns the pause before another, unless the backup is over.
    pub fn go_on(&mut self, cluster: &mut Cluster<'_>) -> Option<Duration> {
        let branch = self.left.pop()?;
        let snapshot = state(cluster, branch).map(|state| Backup::of(&cluster.config, state));
        let merging = match (snapshot, &mut self.merged) {
            (Some(snapshot), Some(merged)) => merged.merge(snapshot),
            (snapshot, merged) => {
                *merged = merged.take().or(snapshot);
                Ok(())
            }
        };
        if merging.is_ok() && !self.left.is_empty() {
            return Some(self.pause);
        }
        match merging.and_then(|()| self.finish(cluster)) {
            Ok(backup) => cluster.backups.push(backup),
            Err(why) => cluster.warn(branch, format!("The operator gets no backup: {why}")),
        }
        None
    }

    /// The money of a withdrawal that has been lost meanwhile may have been paid out again.
    fn finish(&mut self, cluster: &Cluster<'_>) -> Result<Backup, String> {
        let backup = self.merged.take().ok_or("no branch gave one")?;
        let mut kept = VersionVector::default();
        let sources = || backup.sources.iter().copied();
        sources().filter_map(|id| state(cluster, id)).for_each(|it| kept.merge(it.log.applied()));
        if !kept.covers(&backup.contents.applied) {
            return Err(format!("one of {} failed meanwhile", name_branches(sources())));
        }
        Ok(backup)
    }
}
