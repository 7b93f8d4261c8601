//! The thread that stores and logs a branch's output, so that no async thread waits for either.

use std::sync::mpsc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::metrics::Metrics;
use crate::bank::Output;
use crate::history::Recorder;
use crate::store::Store;

const GONE: &str = "the thread that stores and logs has ended";

pub(super) struct Writer {
    commits: mpsc::Sender<(Commit, oneshot::Sender<Result<Commit, String>>)>,
    closed: oneshot::Receiver<()>,
    wants_checkpoint: bool,
}

/// Goes to the thread and comes back, so that its buffers are used again.
struct Commit {
    output: Output,
    checkpoint: Option<Vec<u8>>,
    wants_checkpoint: bool,
}

impl Writer {
    pub fn start(
        mut store: Option<Store>,
        mut recorder: Recorder,
        metrics: Option<Metrics>,
    ) -> Self {
        let (commits, queue) = mpsc::channel();
        let (closing, closed) = oneshot::channel();
        let writer =
            Self { commits, closed, wants_checkpoint: store.iter().any(Store::wants_checkpoint) };
        std::thread::spawn(move || {
            for (mut commit, done) in queue {
                let result = commit.run(store.as_mut(), &mut recorder, metrics.as_ref());
                let _ = done.send(result.map(|()| commit));
            }
            drop((store, recorder, closing));
        });
        writer
    }

    /// Whether the next records should come with a checkpoint.
    pub fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint
    }

    /// Stores the records, or a checkpoint that includes them, and then logs the events. Returns
    /// the rest of the output, which may now be sent.
    pub async fn commit(
        &mut self,
        output: Output,
        checkpoint: Option<Vec<u8>>,
    ) -> Result<Output, String> {
        if output.records.is_empty() && output.events.is_empty() {
            return Ok(output);
        }
        let (done, result) = oneshot::channel();
        let commit = Commit { output, checkpoint, wants_checkpoint: false };
        self.commits.send((commit, done)).map_err(|_| GONE)?;
        let commit = result.await.map_err(|_| GONE)??;
        self.wants_checkpoint = commit.wants_checkpoint;
        Ok(commit.output)
    }

    /// Returns when the data directory is unlocked.
    pub async fn close(self) {
        drop(self.commits);
        let _ = self.closed.await;
    }
}

impl Commit {
    fn run(
        &mut self,
        store: Option<&mut Store>,
        recorder: &mut Recorder,
        metrics: Option<&Metrics>,
    ) -> Result<(), String> {
        let Output { records, events, .. } = &mut self.output;
        if let Some(store) = store {
            if !records.is_empty() {
                let began = Instant::now();
                match self.checkpoint.take() {
                    Some(state) => store.checkpoint(&state),
                    None => store.append(records),
                }
                .map_err(|error| error.to_string())?;
                metrics.iter().for_each(|metrics| metrics.committed(began.elapsed()));
            }
            self.wants_checkpoint = store.wants_checkpoint();
        }
        recorder.record(events).map_err(|error| error.to_string())?;
        records.clear();
        events.clear();
        Ok(())
    }
}
