//! The launcher's side of its child processes: starting, watching, killing and stopping them.

use std::collections::BTreeMap;
use std::fs::File;
use std::future::poll_fn;
use std::pin::Pin;
use std::process::Stdio;
use std::task::Poll;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::child::{COMMAND, ChildConfig, ChildReport, LAST_MOMENT, Update};
use crate::bank::BranchId;
use crate::cli::Exit;
use crate::grpc::{Routes, StagedFaults};
use crate::scenario::HostAction;
use crate::store::Store;

pub(super) struct Fleet {
    child_config: ChildConfig,
    /// The children's standard error, if not the launcher's own.
    log: Option<File>,
    /// The launcher's own routes, which are kept up to date too.
    routes: Routes,
    update: Update,
    children: BTreeMap<BranchId, ChildProcess>,
}

struct ChildProcess {
    process: Child,
    reports: Lines<BufReader<ChildStdout>>,
}

impl ChildProcess {
    /// Runs this executable again, with `log` as its standard error if there is one.
    fn spawn(id: BranchId, log: Option<&File>) -> Result<Self, Exit> {
        let cannot = |error| Exit::Failed(format!("cannot start branch {id}: {error}"));
        let errors = match log {
            Some(file) => file.try_clone()?.into(),
            None => Stdio::inherit(),
        };
        let mut process = Command::new(std::env::current_exe().map_err(cannot)?)
            .args([COMMAND, &format!("branch-{id}")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(errors)
            .kill_on_drop(true)
            .spawn()
            .map_err(cannot)?;
        let reports = BufReader::new(process.stdout.take().expect("the output is piped")).lines();
        Ok(Self { process, reports })
    }

    async fn tell(&mut self, message: &impl Serialize) -> Result<(), Exit> {
        let mut line = serde_json::to_vec(message)
            .map_err(|error| Exit::Usage(format!("cannot instruct a branch: {error}")))?;
        line.push(b'\n');
        if let Some(input) = &mut self.process.stdin {
            // A child that has gone is noticed where its reports are read.
            let _ = input.write_all(&line).await;
        }
        Ok(())
    }

    /// The meaning of a line of the child's output, or of the end of it.
    async fn interpret(&mut self, id: BranchId, line: Option<String>) -> ChildReport {
        match line.and_then(|line| serde_json::from_str(&line).ok()) {
            Some(report) => report,
            None => {
                self.process.start_kill()?;
                Err(Exit::Failed(format!(
                    "branch {id} ended unexpectedly ({})",
                    self.process.wait().await?
                )))
            }
        }
    }
}

impl Fleet {
    pub fn new(child_config: ChildConfig, log: Option<File>, routes: Routes) -> Self {
        Self { child_config, log, routes, update: Update::default(), children: BTreeMap::new() }
    }

    /// Starts branches, and waits until each has said where it listens.
    pub async fn start(
        &mut self,
        ids: impl IntoIterator<Item = BranchId> + Clone,
    ) -> Result<(), Exit> {
        for id in ids.clone() {
            let mut child = ChildProcess::spawn(id, self.log.as_ref())?;
            child.tell(&(id, &self.child_config, &self.update)).await?;
            self.children.insert(id, child);
        }
        self.child_config.founding = None;
        for id in ids {
            if let Some(child) = self.children.get_mut(&id) {
                let line = child.reports.next_line().await?;
                self.update.addresses.insert(id, child.interpret(id, line).await?.to_string());
            }
        }
        self.broadcast().await
    }

    pub async fn stage(&mut self, faults: StagedFaults) -> Result<(), Exit> {
        self.update.faults = Some(faults);
        self.broadcast().await
    }

    /// Kills a branch, starts it again or pauses it.
    pub async fn carry_out(&mut self, id: BranchId, action: HostAction) -> Result<(), Exit> {
        match action {
            HostAction::Kill { wipe } => self.kill(id, wipe).await,
            HostAction::Restart => self.start([id]).await,
            HostAction::Pause(span) => match self.children.get_mut(&id) {
                Some(child) => {
                    child.tell(&Update { pause: Some(span), ..self.update.clone() }).await
                }
                None => Ok(()),
            },
        }
    }

    async fn kill(&mut self, id: BranchId, wipe: bool) -> Result<(), Exit> {
        self.update.addresses.remove(&id);
        if let Some(mut child) = self.children.remove(&id) {
            child.process.kill().await?;
        }
        if let Some(bank) = self.child_config.data_dir.as_ref().filter(|_| wipe) {
            Store::wipe(&Store::directory(bank.as_ref(), id))?;
        }
        self.broadcast().await
    }

    /// Ends, with the reason, if a child ends by itself.
    pub async fn failed(&mut self) -> Exit {
        let (id, line) = poll_fn(|context| {
            let mut children = self.children.iter_mut();
            let ended = children.find_map(|(id, child)| {
                match Pin::new(&mut child.reports).poll_next_line(context) {
                    Poll::Ready(line) => Some((*id, line.ok().flatten())),
                    Poll::Pending => None,
                }
            });
            ended.map_or(Poll::Pending, Poll::Ready)
        })
        .await;
        let report =
            self.children.get_mut(&id).expect("it was just polled").interpret(id, line).await;
        report
            .err()
            .unwrap_or_else(|| Exit::Failed(format!("branch {id} reported twice that it is ready")))
    }

    /// Stops all children, and waits until they are gone.
    pub async fn stop(mut self, is_finished: bool) -> Result<(), Exit> {
        if is_finished {
            self.update.is_finished = true;
            self.broadcast().await?;
        }
        self.children.values_mut().for_each(|child| drop(child.process.stdin.take()));
        let deadline = tokio::time::Instant::now() + LAST_MOMENT;
        let mut result = Ok(());
        for (id, child) in &mut self.children {
            if tokio::time::timeout_at(deadline, child.process.wait()).await.is_err() {
                child.process.kill().await?;
                result = result
                    .and(Err(Exit::Failed(format!("branch {id} did not stop, and was killed"))));
            } else if let Some(line) = child.reports.next_line().await? {
                result = result.and(child.interpret(*id, Some(line)).await.map(drop));
            }
        }
        result
    }

    async fn broadcast(&mut self) -> Result<(), Exit> {
        self.update.clone().apply(&self.routes);
        for child in self.children.values_mut() {
            child.tell(&self.update).await?;
        }
        Ok(())
    }
}
