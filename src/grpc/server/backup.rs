//! Sends a snapshot of the branch, a page at a time between its other work.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::node::Node;
use crate::bank::{BankConfig, ProblemKind};
use crate::grpc::proto::BackupPage;
use crate::store::backup::encode;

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

    pub async fn begin(&self, node: &Node, config: &BankConfig) -> Result<Pages, Status> {
        let permit = self.0.clone().try_acquire_owned().map_err(|_| {
            ProblemKind::Overloaded.because(format!("it is already sending {AT_ONCE} backups"))
        })?;
        let snapshot = node.snapshot(config).await?;
        let (sender, pages) = mpsc::channel(1);
        tokio::task::spawn(async move {
            let mut pieces = encode(snapshot);
            for data in &mut pieces {
                if sender.send_timeout(Ok(BackupPage { data }), READER_PATIENCE).await.is_err() {
                    break;
                }
                tokio::task::yield_now().await;
            }
            tokio::task::spawn_blocking(move || drop((pieces, permit)));
        });
        Ok(pages.into())
    }
}
