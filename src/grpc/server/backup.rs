//! Sends a snapshot of the branch, and its journal, a page at a time between its other work.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::journal::Journal;
use super::node::Node;
use crate::bank::journal::Rewinding;
use crate::bank::state::Span;
use crate::bank::{BankConfig, ProblemKind, Sizes};
use crate::encoding::{encode_slices, encode_writes};
use crate::grpc::proto::backup_request::Sequel;
use crate::grpc::proto::{BackupPage, JournalRequest};
use crate::store::backup::{Encoder, snapshot_parts};
use crate::wire;

/// Each snapshot keeps alive what the branch has changed since, so few are held, and not for a
/// caller who has stopped reading.
const AT_ONCE: usize = 2;
const READER_PATIENCE: Duration = Duration::from_secs(30);

pub(super) type Pages = ReceiverStream<Result<BackupPage, Status>>;

pub(super) struct Backups(Arc<Semaphore>);

impl Backups {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(AT_ONCE)))
    }

    pub async fn begin(
        &self,
        node: &Node,
        config: &BankConfig,
        sequel: Sequel,
    ) -> Result<Pages, Status> {
        let permit = self.0.clone().try_acquire_owned().map_err(|_| {
            ProblemKind::Overloaded.because(format!("it is already sending {AT_ONCE} backups"))
        })?;
        let mut snapshot = node.snapshot(config).await?;
        let (span, journal) = (snapshot.span(), node.journal.clone());
        let reading = Rewinding::begin(span, &snapshot.contents.applied, Sizes::NORMAL.page);
        let holder = snapshot.holders.pop().filter(|_| sequel == Sequel::Rights);
        let (sender, pages) = mpsc::channel(1);
        tokio::task::spawn(async move {
            let rights = holder.into_iter().flat_map(|it| encode_slices(it, Sizes::NORMAL.page));
            let (mut parts, mut encoder) =
                (snapshot_parts(snapshot).chain(rights), Encoder::default());
            let mut is_read = true;
            while is_read && let Some(part) = parts.next() {
                let page = Ok(BackupPage { data: encoder.frame(&part) });
                is_read = sender.send_timeout(page, READER_PATIENCE).await.is_ok();
                tokio::task::yield_now().await;
            }
            tokio::task::spawn_blocking(move || drop((parts, permit)));
            let reading = reading.filter(|_| sequel == Sequel::Journal);
            // An empty part would end the backup.
            let frame = |part: Vec<u8>| if part.is_empty() { part } else { encoder.frame(&part) };
            if is_read && send_journal(&journal, reading, frame, &sender).await {
                let _ = sender.send(Ok(BackupPage { data: encoder.frame(&[]) })).await;
            }
        });
        Ok(pages.into())
    }
}

pub(super) async fn journal(
    node: &Node,
    config: &BankConfig,
    JournalRequest { from, to }: JournalRequest,
) -> Result<Pages, Status> {
    let span = Span { from: wire::read_vector(&from), to: wire::read_vector(&to) };
    let applied = node.snapshot(config).await?.contents.applied;
    let reading = Rewinding::begin(span, &applied, Sizes::NORMAL.page);
    if reading.is_none() && node.journal.has_disk {
        return Err(ProblemKind::Behind.because("it has yet to apply some of those writes").into());
    }
    let ((sender, pages), journal) = (mpsc::channel(1), node.journal.clone());
    tokio::task::spawn(async move { send_journal(&journal, reading, |part| part, &sender).await });
    Ok(pages.into())
}

/// Sends a page for each step, so that a long search does not pass for silence. Returns whether
/// all were sent.
async fn send_journal(
    journal: &Journal,
    mut reading: Option<Rewinding>,
    mut frame: impl FnMut(Vec<u8>) -> Vec<u8>,
    sender: &mpsc::Sender<Result<BackupPage, Status>>,
) -> bool {
    while let Some(rest) = &mut reading {
        let page = journal.rewind(rest).await.map(|(writes, has_more)| {
            (BackupPage { data: frame(encode_writes(&writes)) }, has_more)
        });
        reading.take_if(|_| !matches!(page, Ok((_, true))));
        let has_failed = page.is_err();
        if sender.send(page.map(|(page, _)| page)).await.is_err() || has_failed {
            return false;
        }
    }
    true
}
