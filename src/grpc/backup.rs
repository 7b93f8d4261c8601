//! Gathers a backup from running branches.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Client, proto};
use crate::bank::{Backup, BranchId, CallError, Escaped, ProblemKind, name_branches};
use crate::store::backup::{Decoder, PART_BYTES};

/// How long a branch may take over one page, or go on saying that it is starting or overloaded.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(300);

impl Client {
    /// Merges a snapshot of each branch. If some are missing, the text says which and why. An error
    /// means that there is nothing to keep.
    pub async fn backup(&self) -> Result<(Backup, Option<String>), String> {
        let mut merged: Option<Backup> = None;
        let mut troubles = Vec::new();
        for branch in self.routes.addresses().into_keys() {
            match (self.snapshot(branch).await, &mut merged) {
                (Ok(snapshot), None) => merged = Some(snapshot),
                (Ok(snapshot), Some(merged)) => merged.merge(snapshot).map_err(|why| {
                    let others = name_branches(merged.sources.iter().copied());
                    format!("no backup was written, as branch {branch} and {others} differ: {why}")
                })?,
                (Err(error), _) => {
                    let error = self.advise(branch, error).to_string();
                    troubles.push(format!("\n  branch {branch}: {}", Escaped(&error)));
                }
            }
        }
        let Some(backup) = merged else {
            return Err(format!(
                "no backup was written, as no branch gave one:{}",
                troubles.concat()
            ));
        };
        let missing = backup.missing();
        let unlisted = missing.iter().filter(|branch| self.routes.address(**branch).is_none());
        troubles.extend(unlisted.map(|id| format!("\n  branch {id}: no address is given for it")));
        let gap = (!troubles.is_empty()).then(|| {
            format!(
                "the backup is written, but it is partial: it holds what {} had, and lacks any write \
                 that had not reached them{}",
                name_branches(backup.sources.iter().copied()),
                troubles.concat()
            )
        });
        Ok((backup, gap))
    }

    async fn snapshot(&self, branch: BranchId) -> Result<Backup, CallError> {
        let deadline = Instant::now() + PATIENCE;
        let snapshot = loop {
            match self.download(branch).await {
                Err(CallError::Problem(it)) if it.kind.passes() && Instant::now() < deadline => {
                    sleep(RETRY).await;
                }
                result => break result?,
            }
        };
        self.routes.check_bank(snapshot.config.id).map_err(CallError::Problem)?;
        if !snapshot.sources.contains(&branch) {
            let why = format!("its address belongs to {}", name_branches(snapshot.sources));
            return Err(CallError::Problem(ProblemKind::Invalid.because(why)));
        }
        Ok(snapshot)
    }

    async fn download(&self, branch: BranchId) -> Result<Backup, CallError> {
        let mut stub = self.stub(branch)?.max_decoding_message_size(PART_BYTES);
        let late = |_| CallError::timed_out();
        let call = timeout(PATIENCE, stub.backup(proto::BackupRequest {}));
        let mut pages = call.await.map_err(late)??.into_inner();
        let mut decoder = Decoder::default();
        while let Some(page) = timeout(PATIENCE, pages.message()).await.map_err(late)?? {
            decoder.push(&page.data).map_err(|cause| CallError::NoReply(cause.to_string()))?;
        }
        decoder.finish().map_err(|cause| CallError::NoReply(cause.to_string()))
    }
}
