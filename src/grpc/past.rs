//! Reading the journal of merged snapshots from running branches, latest writes first.
//!
//! No branch may have all of those writes yet. So it reads what the last snapshot added, then what
//! the one before added, and so on. Each of these *layers* comes from the branch that gave it, and
//! from the others where that one's journal ends.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::Streaming;

use super::Client;
use super::proto::{BackupPage, JournalRequest};
use crate::bank::journal::{Commit, take_off};
use crate::bank::state::Span;
use crate::bank::{BranchId, CallError, Escaped};
use crate::causal::VersionVector;
use crate::encoding::decode_writes;
use crate::store::backup::PART_BYTES;
use crate::wire;

/// How long a branch may take over one page, or go on saying that it is starting, behind or overloaded.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(300);

pub(crate) struct Past {
    client: Client,
    sources: Vec<BranchId>,
    /// For each of the first sources, the writes below its layer.
    floors: Vec<VersionVector>,
    /// What is left of the layer at hand.
    span: Span,
    /// The branches that may have that, the next one last.
    untried: Vec<BranchId>,
    pages: Option<Streaming<BackupPage>>,
    /// A line for each branch that has failed to give it.
    troubles: String,
}

impl Past {
    pub(super) fn new(client: Client) -> Self {
        let (sources, floors, span, untried, troubles) = Default::default();
        Self { client, sources, floors, span, untried, pages: None, troubles }
    }

    /// Adds the layer of the next snapshot.
    pub(super) fn add(&mut self, source: BranchId, applied: &VersionVector) {
        self.sources.push(source);
        self.floors.push(self.span.to.clone());
        self.span.to.merge(applied);
        self.span.from.clone_from(&self.span.to);
    }

    /// The writes before the last ones, unless no branch has them.
    pub async fn earlier(&mut self) -> Option<Commit> {
        loop {
            while self.span.is_empty() {
                (self.span.from, self.pages) = (self.floors.pop()?, None);
                self.untried.clone_from(&self.sources);
                self.untried.swap(self.floors.len(), self.sources.len() - 1);
                self.troubles.clear();
            }
            let branch = *self.untried.last()?;
            match self.page(branch).await {
                Ok(Some(writes)) if writes.is_empty() => continue,
                Ok(Some(writes)) => return Some(writes),
                // Version 0.1.1 does not give its journal.
                Ok(None) | Err(CallError::Unsupported) => {}
                Err(error) => {
                    let error = self.client.advise(branch, error).to_string();
                    self.troubles += &format!("\n  branch {branch}: {}", Escaped(&error));
                }
            }
            self.pages = None;
            self.untried.pop();
        }
    }

    /// The writes that have not been read.
    pub fn lacking(&self) -> &VersionVector {
        &self.span.to
    }

    /// Why some of those might have been had, if they might.
    pub fn troubles(&self) -> Option<&str> {
        Some(self.troubles.as_str()).filter(|it| !it.is_empty() && !self.span.is_empty())
    }

    async fn page(&mut self, branch: BranchId) -> Result<Option<Commit>, CallError> {
        let late = |_| CallError::timed_out();
        let (client, Span { from, to }) = (&self.client, &self.span);
        let open = || async {
            let mut stub = client.stub(branch)?.max_decoding_message_size(PART_BYTES);
            let request = JournalRequest { from: wire::vector(from), to: wire::vector(to) };
            Ok(timeout(PATIENCE, stub.journal(request)).await.map_err(late)??.into_inner())
        };
        let pages = match &mut self.pages {
            Some(pages) => pages,
            none => none.insert(patiently(open).await?),
        };
        let Some(page) = timeout(PATIENCE, pages.message()).await.map_err(late)?? else {
            return Ok(None);
        };
        let (writes, mut rest) = (decode_writes(&page.data).ok(), self.span.clone());
        let writes =
            writes.and_then(|mut writes| take_off(&mut rest, &mut writes).then_some(writes));
        let writes =
            writes.ok_or_else(|| CallError::NoReply("its journal cannot be read".into()))?;
        self.span = rest;
        Ok(Some(writes))
    }
}

/// Repeats a call for as long as the branch says that its trouble will pass.
pub(super) async fn patiently<T, F>(call: impl Fn() -> F) -> Result<T, CallError>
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
