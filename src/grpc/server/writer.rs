//! The thread that stores and logs a branch's output, so that no async thread waits for either.
//! Between commits it does the store's upkeep, one small step at a time.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::metrics::Metrics;
use crate::bank::{Output, State};
use crate::grpc::lock;
use crate::history::Recorder;
use crate::store::{Store, StoreError};

/// How the reasons begin that no restart mends. A supervisor would restart the branch all the same,
/// and each time it would take writes until it met a peer, so its directory remembers them.
const FOR_GOOD: [&str; 3] =
    ["its data directory is an old copy", "it has been replaced", "it has been retired"];
const GONE: &str = "the thread that stores and logs has ended";
/// How often a branch that stores nothing makes sure that its files are still there.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Writer {
    store: Arc<Mutex<Option<Store>>>,
    commits: mpsc::Sender<(Commit, oneshot::Sender<Commit>)>,
    /// Why the thread has ended, if it failed. The channel closes when it has let go of the store.
    failure: watch::Receiver<Option<String>>,
    wants_checkpoint: bool,
    pub disk_wait: DiskWait,
}

/// When the thread began the step that it is at, unless it is idle.
#[derive(Clone, Default)]
pub(super) struct DiskWait(Arc<Mutex<Option<Instant>>>);

impl DiskWait {
    pub fn elapsed(&self) -> Duration {
        lock(&self.0).map_or(Duration::ZERO, |began| began.elapsed())
    }

    fn set(&self, began: Option<Instant>) {
        *lock(&self.0) = began;
    }
}

/// Goes to the thread and comes back, so that its buffers are used again.
struct Commit {
    output: Output,
    checkpoint: Option<State>,
    wants_checkpoint: bool,
}

struct Thread {
    /// Statements read it too.
    store: Arc<Mutex<Option<Store>>>,
    recorder: Recorder,
    metrics: Option<Metrics>,
    disk_wait: DiskWait,
}

impl Writer {
    pub fn start(
        store: Arc<Mutex<Option<Store>>>,
        recorder: Recorder,
        metrics: Option<Metrics>,
    ) -> Self {
        let (commits, queue) = mpsc::channel();
        let (ending, failure) = watch::channel(None);
        let disk_wait = DiskWait::default();
        let thread =
            Thread { store: store.clone(), recorder, metrics, disk_wait: disk_wait.clone() };
        std::thread::spawn(move || ending.send_replace(thread.run(queue).err()));
        Self { store, commits, failure, wants_checkpoint: false, disk_wait }
    }

    /// Whether the next records should come with a clone of the state that they lead to.
    pub fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint
    }

    /// Stores the records and then logs the events. Returns the rest of the output, which may now
    /// be sent. The `checkpoint` is written later.
    pub async fn commit(
        &mut self,
        output: Output,
        checkpoint: Option<State>,
    ) -> Result<Output, String> {
        if output.records.is_empty() && output.events.is_empty() {
            return Ok(output);
        }
        let (done, result) = oneshot::channel();
        // If the thread has ended, this drops `done`.
        let _ = self.commits.send((Commit { output, checkpoint, wants_checkpoint: false }, done));
        let Ok(commit) = result.await else { return Err(self.failed().await) };
        self.wants_checkpoint = commit.wants_checkpoint;
        Ok(commit.output)
    }

    /// Ends, with the reason, if the thread does.
    pub async fn failed(&mut self) -> String {
        let failure = self.failure.wait_for(Option::is_some).await;
        failure.ok().and_then(|failure| failure.clone()).unwrap_or_else(|| GONE.into())
    }

    /// Returns when the data directory is unlocked. `reason` is why the branch stopped by itself.
    pub async fn close(mut self, reason: Option<String>) {
        if let Some(reason) = reason.filter(|it| FOR_GOOD.iter().any(|words| it.starts_with(words)))
        {
            let note = move || lock(&self.store).as_ref().map(|store| store.note_stop(&reason));
            if let Ok(Some(Err(error))) = tokio::task::spawn_blocking(note).await {
                tracing::warn!("Cannot note in the data directory why the branch stopped: {error}");
            }
        }
        drop(self.commits);
        while self.failure.changed().await.is_ok() {}
    }
}

impl Drop for Thread {
    /// Unlocks the data directory.
    fn drop(&mut self) {
        lock(&self.store).take();
    }
}

impl Thread {
    fn run(
        mut self,
        queue: mpsc::Receiver<(Commit, oneshot::Sender<Commit>)>,
    ) -> Result<(), String> {
        loop {
            let has_upkeep = lock(&self.store).as_ref().is_some_and(Store::has_upkeep);
            let wait = if has_upkeep { Duration::ZERO } else { CHECK_PERIOD };
            self.disk_wait.set(None);
            let next = queue.recv_timeout(wait);
            self.disk_wait.set(Some(Instant::now()));
            match next {
                Ok((mut commit, done)) => {
                    self.commit(&mut commit)?;
                    let _ = done.send(commit);
                }
                Err(RecvTimeoutError::Timeout) => self.with_store(|store| store.check_files())?,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            self.with_store(Store::do_upkeep)?;
        }
    }

    fn commit(&mut self, commit: &mut Commit) -> Result<(), String> {
        let Output { records, events, .. } = &mut commit.output;
        if let Some(store) = &mut *lock(&self.store) {
            if !records.is_empty() {
                let began = Instant::now();
                store.append(records).map_err(|error| error.to_string())?;
                self.metrics.iter().for_each(|metrics| metrics.committed(began.elapsed()));
            }
            if let Some(state) = commit.checkpoint.take() {
                store.begin_checkpoint(state);
            }
            commit.wants_checkpoint = store.wants_checkpoint();
        }
        self.recorder.record(events).map_err(|error| error.to_string())?;
        records.clear();
        events.clear();
        Ok(())
    }

    fn with_store(
        &mut self,
        action: impl FnOnce(&mut Store) -> Result<(), StoreError>,
    ) -> Result<(), String> {
        lock(&self.store).as_mut().map_or(Ok(()), action).map_err(|error| error.to_string())
    }
}
