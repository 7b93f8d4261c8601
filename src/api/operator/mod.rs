//! Changing the branches of a running bank. `launcher add` and `launcher retire` do this.
//!
//! The bank's roster is the truth, and the file only follows it. Each command first changes the
//! roster and then brings the file in line, so it can be killed at any moment and run again.

mod file;
mod retire;
mod stand_in;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::bank::read_file;
use super::credentials::Credentials;
use super::error::Context;
use super::status::{Reported, ask_all};
use super::{Error, SHARED_ACCOUNT};
use crate::bank::roster::{Change, Entry, Stage};
use crate::bank::{BranchId, CallError, ProblemKind, name_branches};
use crate::grpc::{Client, Holder, Routes, StatusReport, issue_branch_certificate};
use crate::scenario::BASE_PORT;

/// How long a branch may put a change off, and how often it is asked meanwhile.
const PATIENCE: Duration = Duration::from_secs(10);
const PERIOD: Duration = Duration::from_millis(200);

/// Adds branches to a running bank and retires them, and keeps the bank's file up to date.
///
/// The other branches need no restart, and sessions go on. If a call is cut short, make it again.
///
/// ```no_run
/// # use session_bank::*;
/// # async fn run() -> Result<(), Error> {
/// let operator = Operator::new("bank/bank.json").tls("bank");
/// let id = operator.add("d.example:5001").await?;
/// println!("Now start branch {id}");
/// operator.retire(&[BranchId(1)]).await
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Operator {
    file: PathBuf,
    tls: Option<PathBuf>,
    pub(crate) base_port: u16,
    is_forced: bool,
    progress: Arc<dyn Fn(&str) + Send + Sync>,
}

/// What the branches say of themselves, and of each other.
struct Survey {
    client: Client,
    /// Of every branch that has not left.
    reports: BTreeMap<BranchId, Reported>,
    /// The highest stage that any of them knows of each branch.
    roster: BTreeMap<BranchId, Entry>,
}

impl Operator {
    /// For the bank of this file, such as the one that `launcher init` writes.
    pub fn new(file: impl AsRef<Path>) -> Self {
        Self {
            file: file.as_ref().into(),
            tls: None,
            base_port: BASE_PORT,
            is_forced: false,
            progress: Arc::new(|_| {}),
        }
    }

    /// Uses mutual TLS, with the directory that `launcher init` wrote. A branch's certificate is
    /// made from its `ca.key`.
    pub fn tls(self, directory: impl AsRef<Path>) -> Self {
        Self { tls: Some(directory.as_ref().into()), ..self }
    }

    /// Retires branches that seem dead even if a peer still reaches one, or if they are half of the
    /// bank or more. If they are only cut off, they can then pay out the same money as the others.
    pub fn force(self) -> Self {
        Self { is_forced: true, ..self }
    }

    /// Calls this with a line for a person to read, whenever there is news.
    pub fn on_progress(self, progress: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(progress), ..self }
    }

    /// Admits a branch at `host:port` under the next id, writes it into the file, and makes its
    /// certificate. Start it soon: until it runs, no branch that loses its disk can recover.
    pub async fn add(&self, address: &str) -> Result<BranchId, Error> {
        loop {
            let survey = self.survey().await?;
            // The roster has the address at which a branch began, and the file may have moved it.
            let is_there = |(id, entry): &(&BranchId, &Entry)| {
                entry.stage <= Stage::Member
                    && entry.address.as_deref() == Some(address)
                    && survey.client.routes.address(**id).as_deref() == Some(address)
            };
            if let Some((&id, _)) = survey.roster.iter().find(is_there) {
                self.certify(id, address)?;
                file::update(&self.file, &survey.roster)?;
                return Ok(id);
            }
            survey.check_all_up(
                |id| survey.roster[&id].stage == Stage::Joining,
                |down| {
                    format!(
                        "a branch can join only while all are up: start {down}, on an empty \
                         directory if the disk is lost, or use `launcher retire`"
                    )
                },
            )?;
            let last = survey.roster.keys().next_back().map_or(0, |id| id.0);
            let branch = last.checked_add(1).map(BranchId);
            let branch = branch.ok_or_else(|| Error::invalid("the bank has used its last id"))?;
            let change = Change::Admit { branch, address: address.into() };
            file::check(
                &self.file,
                &survey.roster.clone().into_iter().chain(change.stages()).collect(),
            )?;
            // A branch that is admitted and cannot start keeps the others from recovering.
            self.missing_files(branch, address)?;
            if let Err(error) = survey.make(&change).await {
                // Another operator may have just taken the id.
                if !self.survey().await?.roster.contains_key(&branch) {
                    return Err(error);
                }
            }
        }
    }

    /// Writes a branch's certificate and key, unless they are there.
    fn certify(&self, id: BranchId, address: &str) -> Result<(), Error> {
        let Some(directory) = &self.tls else { return Ok(()) };
        let _lock = file::lock(directory);
        let files = self.missing_files(id, address)?;
        files.iter().try_for_each(|(name, text)| file::replace(&directory.join(name), text))
    }

    /// The names and texts of those. The key goes first, since the certificate shows that both are there.
    fn missing_files(&self, id: BranchId, address: &str) -> Result<Vec<(String, String)>, Error> {
        let directory =
            self.tls.as_ref().filter(|it| !it.join(format!("branch-{id}.pem")).exists());
        match directory.map(|directory| issue_branch_certificate(directory, id, address)) {
            None => Ok(Vec::new()),
            Some(Ok([certificate, key])) => Ok(vec![key, certificate]),
            Some(Err(why)) => Err(Error::invalid(format!(
                "branch {id} can get no certificate: {why}. Mend that, or put branch-{id}.pem and \
                 branch-{id}.key there, and run this again"
            ))),
        }
    }

    /// Asks the file's branches, and those that they know beyond it.
    async fn survey(&self) -> Result<Survey, Error> {
        let scenario = read_file(&self.file)?;
        let addresses = scenario.addresses(self.base_port).map_err(Error::invalid)?;
        let tls = self.tls.clone().map(|it| Credentials::Directory(it).load(Holder::Customer));
        let routes = Routes::new(addresses, tls.transpose()?);
        let routes = routes.of_bank(scenario.settings.rules().bank);
        routes.validate().map_err(Error::invalid)?;
        let mut survey =
            Survey { client: Client { routes }, reports: BTreeMap::new(), roster: BTreeMap::new() };
        survey.refresh(|_| true).await;
        survey.check_answers()?;
        Ok(survey)
    }
}

impl Survey {
    /// Asks these branches again, and takes in their rosters.
    async fn refresh(&mut self, is_asked: impl Fn(BranchId) -> bool) {
        let mut asked = BTreeMap::new();
        loop {
            let mut next = self.client.routes.addresses();
            next.retain(|id, _| is_asked(*id) && asked.insert(*id, ()).is_none());
            if next.is_empty() {
                return;
            }
            self.reports.extend(ask_all(&self.client, next, SHARED_ACCOUNT).await);
            let entries = self.reports.values().flatten().flat_map(|it| &it.insight.roster);
            for (id, (entry, _)) in entries {
                if self.roster.get(id).is_none_or(|known| known.stage < entry.stage) {
                    self.roster.insert(*id, entry.clone());
                }
            }
            self.client.routes.follow(&self.roster);
            self.reports
                .retain(|id, _| self.roster.get(id).is_none_or(|it| it.stage < Stage::Left));
        }
    }

    /// Fails unless some branch has told its roster, and no branch is too old to have one.
    fn check_answers(&self) -> Result<(), Error> {
        let old: Vec<_> = self.up().filter(|(_, it)| it.is_older()).map(|(id, _)| id).collect();
        if !old.is_empty() {
            return Err(Error::invalid(format!(
                "the branches can change only once all of them are upgraded, and an older version \
                 still runs at {}",
                name_branches(old)
            )));
        }
        if !self.roster.is_empty() {
            return Ok(());
        }
        let context = Context::default();
        if self.up().next().is_some() || self.reports.values().any(super::status::is_denied) {
            let message = "permission denied: a private certificate cannot change the branches";
            return Err(Error::Denied { message: message.into(), context });
        }
        Err(unavailable(format!("no branch has answered:{}", self.troubles(|_| true))))
    }

    fn up(&self) -> impl Iterator<Item = (BranchId, &StatusReport)> {
        self.reports.iter().filter_map(|(id, report)| Some((*id, report.as_ref().ok()?)))
    }

    /// The branches of the roster that have not left, and have given no status.
    fn down(&self) -> impl Iterator<Item = BranchId> {
        let present = self.roster.iter().filter(|(_, entry)| entry.stage < Stage::Left);
        present.map(|(id, _)| *id).filter(|id| !matches!(self.reports.get(id), Some(Ok(_))))
    }

    fn check_all_up(
        &self,
        may_be_down: impl Fn(BranchId) -> bool,
        advice: impl Fn(String) -> String,
    ) -> Result<(), Error> {
        let down: Vec<_> = self.down().filter(|id| !may_be_down(*id)).collect();
        if down.is_empty() {
            return Ok(());
        }
        let troubles = self.troubles(|id| down.contains(&id));
        Err(unavailable(advice(name_branches(down)) + &troubles))
    }

    /// A line for each of these branches that has given no status.
    fn troubles(&self, is_meant: impl Fn(BranchId) -> bool) -> String {
        let line = |(id, reported): (&BranchId, &Reported)| {
            let troubles = reported.as_ref().err().filter(|_| is_meant(*id))?.troubles.join("; ");
            Some(format!("\n  branch {id}: {}", crate::bank::Escaped(&troubles)))
        };
        self.reports.iter().filter_map(line).collect()
    }

    /// Has the lowest branch that answers make the change, as every other operator would.
    async fn make(&self, change: &Change) -> Result<(), Error> {
        let deadline = Instant::now() + PATIENCE;
        let Some((branch, _)) = self.up().next() else { return self.check_answers() };
        loop {
            let error = match self.client.change(branch, change).await {
                Ok(()) => return Ok(()),
                Err(error) => error,
            };
            let (message, context) = (format!("branch {branch}: {error}"), Context::at(branch));
            match error {
                _ if error.kind() == Some(ProblemKind::Denied) => {
                    return Err(Error::Denied { message, context });
                }
                _ if error.is_final() => return Err(Error::Invalid { message, context }),
                CallError::Problem(_) if Instant::now() < deadline => sleep(PERIOD).await,
                _ => return Err(Error::Unavailable { message, context }),
            }
        }
    }
}

fn unavailable(message: String) -> Error {
    Error::Unavailable { message, context: Context::default() }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operator").field("file", &self.file).finish_non_exhaustive()
    }
}
