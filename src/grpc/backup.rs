//! Gathers a backup from running branches.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Client, proto};
use crate::bank::{Backup, BranchId, CallError, Escaped, ProblemKind, SHARED, name_branches};
use crate::causal::VersionVector;
use crate::store::backup::{Decoder, PART_BYTES};

/// How long a branch may take over one page, or go on saying that it is starting or overloaded.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(300);
/// How often all snapshots are taken, if the bank keeps losing writes meanwhile.
const TRIES: usize = 3;

/// Snapshots as one, with a line for each branch that gave none.
struct Gathered {
    backup: Backup,
    troubles: Vec<String>,
    /// The writes of the snapshot that was taken last.
    latest: VersionVector,
}

impl Client {
    /// Merges a snapshot of each branch. If some are missing, the text says which and why. An error
    /// means that there is nothing to keep.
    pub async fn backup(&self) -> Result<(Backup, Option<String>), String> {
        for _ in 0..TRIES {
            let Gathered { backup, troubles, latest } =
                self.gather().await.map_err(|why| format!("no backup was written, as {why}"))?;
            if self.is_still_kept(&backup, latest).await {
                backup.check(backup.config.withdrawals).map_err(|why| {
                    format!(
                        "no backup was written, as {why}. Two processes may have acted as one \
                         branch. Make up for it with a deposit"
                    )
                })?;
                let gap = self.describe_gap(&backup, troubles);
                return Ok((backup, gap));
            }
        }
        Err(format!(
            "no backup was written, as a branch failed or lost its state during each of {TRIES} tries"
        ))
    }

    /// The same merge, whatever is wrong with its balances.
    pub async fn cut(&self) -> Result<Backup, String> {
        Ok(self.gather().await?.backup)
    }

    async fn gather(&self) -> Result<Gathered, String> {
        let mut merged: Option<Backup> = None;
        let (mut troubles, mut latest) = (Vec::new(), VersionVector::default());
        for branch in self.routes.addresses().into_keys() {
            let snapshot = self.snapshot(branch).await;
            snapshot.iter().for_each(|snapshot| latest.clone_from(&snapshot.contents.applied));
            match (snapshot, &mut merged) {
                (Ok(snapshot), None) => merged = Some(snapshot),
                (Ok(snapshot), Some(merged)) => merged.merge(snapshot).map_err(|why| {
                    let others = name_branches(merged.sources.iter().copied());
                    format!("branch {branch} and {others} differ: {why}")
                })?,
                (Err(error), _) => {
                    let error = self.advise(branch, error).to_string();
                    troubles.push(format!("\n  branch {branch}: {}", Escaped(&error)));
                }
            }
        }
        match merged {
            Some(backup) => Ok(Gathered { backup, troubles, latest }),
            None => Err(format!("no branch gave a snapshot:{}", troubles.concat())),
        }
    }

    /// Whether each write of the backup has been seen at some branch since the last snapshot was
    /// taken. If not, its source may have been replaced meanwhile, and the write lost.
    async fn is_still_kept(&self, backup: &Backup, mut seen: VersionVector) -> bool {
        for &branch in &backup.sources {
            if seen.covers(&backup.contents.applied) {
                break;
            }
            let ask =
                || async { self.status(branch, &SHARED, PATIENCE).await.map_err(|it| it.error) };
            if let Ok(status) = patiently(ask).await {
                seen.merge(&status.applied);
            }
        }
        seen.covers(&backup.contents.applied)
    }

    fn describe_gap(&self, backup: &Backup, mut troubles: Vec<String>) -> Option<String> {
        let missing = backup.missing();
        let unlisted = missing.iter().filter(|branch| self.routes.address(**branch).is_none());
        troubles.extend(unlisted.map(|id| format!("\n  branch {id}: no address is given for it")));
        (!troubles.is_empty()).then(|| {
            format!(
                "the backup is written, but it is partial: it holds what {} had, and lacks any write \
                 that had not reached them{}",
                name_branches(backup.sources.iter().copied()),
                troubles.concat()
            )
        })
    }

    async fn snapshot(&self, branch: BranchId) -> Result<Backup, CallError> {
        let snapshot = patiently(|| self.download(branch)).await?;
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

/// Repeats a call for as long as the branch says that its trouble will pass.
async fn patiently<T, F>(call: impl Fn() -> F) -> Result<T, CallError>
where
    F: Future<Output = Result<T, CallError>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        match call().await {
            Err(CallError::Problem(it)) if it.kind.passes() && Instant::now() < deadline => {
                sleep(RETRY).await;
            }
            result => return result,
        }
    }
}
