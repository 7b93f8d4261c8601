//! Plays a file's customers: makes the script's calls, and records its events.

use std::io;

use tokio::task::JoinSet;

use super::{Client, now, sleep_until};
use crate::history::Recorder;
use crate::scenario::Script;

impl Client {
    /// Runs a script to its end. `before_calls` sees it after each step, before anything is sent.
    pub async fn run(
        &self,
        script: &mut Script,
        recorder: &mut Recorder,
        mut before_calls: impl FnMut(&Script) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut open = JoinSet::new();
        script.outbox().is_judged &= recorder.history.is_some() || recorder.kept.is_some();
        loop {
            before_calls(script)?;
            let outbox = script.outbox();
            recorder.record(&outbox.events)?;
            outbox.events.clear();
            for call in outbox.calls.drain(..) {
                let client = self.clone();
                open.spawn(async move { (call.customer, call.branch, client.call(&call).await) });
            }
            if script.is_finished() {
                return Ok(());
            }
            tokio::select! {
                Some(ended) = open.join_next() => {
                    let (caller, branch, result) = ended?;
                    script.handle_result(now(), caller, branch, result);
                }
                () = sleep_until(script.wake()) => script.handle_timeout(now()),
            }
        }
    }
}
