//! Fetching a page of the feed, from whichever branch can give it.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Client, proto};
use crate::bank::{BranchId, CallError, Escaped, Failure, Pacing, Target};
use crate::wire;

/// How long a branch may take to find the beginning of a long journal.
const FIRST_PAGE: Duration = Duration::from_secs(120);

impl Client {
    /// Tries each branch of the target in turn, from the `last` that gave a page.
    pub async fn feed(
        &self,
        (target, last): (Target, &mut BranchId),
        cursor: &str,
        pacing: Pacing,
    ) -> Result<proto::FeedReply, Failure> {
        let mut branches: Vec<_> = match target {
            Target::Branch(branch) => vec![branch],
            Target::Any => self.routes.addresses().into_keys().collect(),
        };
        branches.sort_by_key(|branch| (*branch < *last, *branch));
        let (began, mut errors) = (Instant::now(), BTreeMap::new());
        loop {
            for branch in &branches {
                match self.feed_page(*branch, cursor, pacing).await {
                    Ok(page) => {
                        *last = *branch;
                        return Ok(page);
                    }
                    Err(error) => errors.insert(*branch, self.advise(*branch, error)),
                };
            }
            let may_pass = errors.values().any(|error| match error {
                CallError::Problem(problem) => problem.kind.passes(),
                error => !matches!(error, CallError::Unsupported),
            });
            if !may_pass || began.elapsed() >= pacing.timeout {
                return Err(failure(errors, may_pass));
            }
            sleep(pacing.retry).await;
        }
    }

    async fn feed_page(
        &self,
        branch: BranchId,
        cursor: &str,
        pacing: Pacing,
    ) -> Result<proto::FeedReply, CallError> {
        let patience = if cursor.is_empty() { FIRST_PAGE } else { pacing.patience + pacing.slack };
        let mut stub = self.stub(branch)?;
        let call = stub.feed(proto::FeedRequest { cursor: cursor.into() });
        let Ok(page) = timeout(patience, call).await else {
            self.routes.hang_up(branch);
            return Err(CallError::timed_out());
        };
        let page = page?.into_inner();
        self.routes.check_bank(wire::read_bank(&page.bank)).map_err(CallError::Problem)?;
        Ok(page)
    }
}

fn failure(mut errors: BTreeMap<BranchId, CallError>, timed_out: bool) -> Failure {
    let line = |(branch, error): (_, &CallError)| match error {
        CallError::Unsupported => {
            format!("\n  branch {branch}: it has no feed before version 0.1.2")
        }
        error => format!("\n  branch {branch}: {}", Escaped(&error.to_string())),
    };
    let text =
        format!("no branch gave the next payments:{}", String::from_iter(errors.iter().map(line)));
    let last_try = errors.pop_first();
    let kind = match &last_try {
        Some((_, CallError::Problem(problem))) if !timed_out => Some(problem.kind),
        _ => None,
    };
    Failure { kind, timed_out, unknown: false, applied: false, last_try, text }
}
