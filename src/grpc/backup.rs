//! Gathers a backup from running branches.

use std::io::{self, Write};

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Client;
use super::past::{PATIENCE, Past, patiently};
use super::proto::BackupRequest;
use super::proto::backup_request::Sequel;
use crate::bank::{Backup, BranchId, CallError, Escaped, ProblemKind, SHARED, name_branches};
use crate::causal::VersionVector;
use crate::encoding::{decode_slice, encode_writes};
use crate::store::backup::{BackupError, Decoder, Draft, Encoder, PART_BYTES, snapshot_parts};

/// How often all snapshots are taken, if the bank keeps losing writes meanwhile.
const TRIES: usize = 3;

/// Snapshots as one, with a line for each branch that gave none.
struct Gathered {
    backup: Backup,
    troubles: Vec<String>,
    /// The writes of the snapshot that was taken last.
    latest: VersionVector,
    past: Past,
}

/// A backup that has been written.
pub(crate) struct Written {
    pub backup: Backup,
    /// How many of its writes its journal lacks.
    pub lacking: u64,
    /// Which branches did not give all that they may have, and why.
    pub partial: Option<String>,
}

/// Why there is no backup.
pub(crate) enum Unwritten {
    Bank(String),
    File(BackupError),
}

impl Client {
    /// Writes the merged snapshots of the branches, and then the journal as it comes.
    pub async fn backup(&self, draft: Draft) -> Result<Written, Unwritten> {
        let Gathered { backup, troubles, mut past, .. } =
            self.sound_cut().await.map_err(Unwritten::Bank)?;
        let (failed, mut encoder) =
            (|error| Unwritten::File(draft.failed(error)), Encoder::default());
        for part in snapshot_parts(backup.clone()) {
            write(&draft, encoder.frame(&part)).await.map_err(failed)?;
        }
        while let Some(writes) = past.earlier().await {
            write(&draft, encoder.frame(&encode_writes(&writes))).await.map_err(failed)?;
        }
        write(&draft, encoder.frame(&[])).await.map_err(failed)?;
        let finished = spawn_blocking(|| draft.finish()).await;
        finished.map_err(|error| Unwritten::Bank(error.to_string()))?.map_err(Unwritten::File)?;
        let cut_short = past.troubles().map(|why| {
            format!("the backup is written, but it is partial: its journal ends early{why}")
        });
        let partial = self.describe_gap(&backup, troubles).or(cut_short);
        Ok(Written { backup, lacking: past.lacking().count(), partial })
    }

    async fn sound_cut(&self) -> Result<Gathered, String> {
        for _ in 0..TRIES {
            let gathered = self
                .gather(Sequel::Nothing)
                .await
                .map_err(|why| format!("no backup was written, as {why}"))?;
            let backup = &gathered.backup;
            if self.is_still_kept(backup, gathered.latest.clone()).await {
                backup.check(backup.config.withdrawals).map_err(|why| {
                    format!(
                        "no backup was written, as {why}. Two processes may have acted as one \
                         branch. Make up for it with a deposit"
                    )
                })?;
                return Ok(gathered);
            }
        }
        Err(format!(
            "no backup was written, as a branch failed or lost its state during each of {TRIES} tries"
        ))
    }

    /// The merged snapshots with their rights, whatever is wrong with the balances, and their journal.
    pub async fn cut(&self) -> Result<(Backup, Past), String> {
        self.gather(Sequel::Rights).await.map(|it| (it.backup, it.past))
    }

    async fn gather(&self, sequel: Sequel) -> Result<Gathered, String> {
        let mut merged: Option<Backup> = None;
        let (mut troubles, mut latest) = (Vec::new(), VersionVector::default());
        let mut past = Past::new(self.clone());
        for branch in self.routes.addresses().into_keys() {
            let snapshot = self.snapshot(branch, sequel).await;
            if let Ok(snapshot) = &snapshot {
                latest.clone_from(&snapshot.contents.applied);
                past.add(branch, &latest);
            }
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
            Some(backup) => Ok(Gathered { backup, troubles, latest, past }),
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

    async fn snapshot(&self, branch: BranchId, sequel: Sequel) -> Result<Backup, CallError> {
        let snapshot = patiently(|| self.download(branch, sequel)).await?;
        self.routes.check_bank(snapshot.config.id).map_err(CallError::Problem)?;
        if !snapshot.sources.contains(&branch) {
            let why = format!("its address belongs to {}", name_branches(snapshot.sources));
            return Err(CallError::Problem(ProblemKind::Invalid.because(why)));
        }
        Ok(snapshot)
    }

    async fn download(&self, branch: BranchId, sequel: Sequel) -> Result<Backup, CallError> {
        let mut stub = self.stub(branch)?.max_decoding_message_size(PART_BYTES);
        let late = |_| CallError::timed_out();
        let call = timeout(PATIENCE, stub.backup(BackupRequest { sequel: sequel.into() }));
        let mut pages = call.await.map_err(late)??.into_inner();
        let (mut decoder, mut snapshot, mut holder) = (Decoder::default(), None, None);
        while let Some(page) = timeout(PATIENCE, pages.message()).await.map_err(late)?? {
            decoder.push(&page.data).map_err(garbled)?;
            snapshot = snapshot.or_else(|| decoder.take_snapshot());
            while let Some(((_, slice), backup)) = decoder.take_part().zip(snapshot.as_ref()) {
                holder = Some(decode_slice(&slice, holder, &backup.config).map_err(garbled)?);
            }
        }
        decoder.finish().map_err(garbled)?;
        let snapshot = snapshot.ok_or_else(|| garbled(decoder.why_not_whole()))?;
        Ok(Backup { holders: holder.into_iter().collect(), ..snapshot })
    }
}

fn garbled(cause: impl ToString) -> CallError {
    CallError::NoReply(cause.to_string())
}

/// A pipe may keep the write waiting, and the draft must be free to be dropped meanwhile.
async fn write(draft: &Draft, bytes: Vec<u8>) -> io::Result<()> {
    let mut file = draft.file()?;
    spawn_blocking(move || file.write_all(&bytes)).await?
}
