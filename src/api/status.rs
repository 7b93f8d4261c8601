//! How each branch of a bank stands. `launcher status` prints this.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{Bank, Error};
use crate::bank::roster::Stage;
use crate::bank::{BranchId, CallError, Money, Operation, ProblemKind, Text};
use crate::causal::VersionVector;
use crate::grpc::{Client, NoStatus, StatusReport};
use crate::wire::Insight;

const TIMEOUT: Duration = Duration::from_secs(3);

/// How one branch stands. See [`Bank::status`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BranchStatus {
    /// In a word.
    pub state: BranchState,
    /// What it says of itself, if it has given its status.
    pub figures: Option<BranchFigures>,
    /// What is wrong, for a person to read: why it gave no figures, or which peers it refuses or
    /// cannot reach, or that its journal is still being filled. In a healthy bank every list is empty.
    pub troubles: Vec<String>,
}

/// The figures in a [`BranchStatus`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BranchFigures {
    /// The writes that the branch has applied.
    pub applied: VersionVector,
    /// How many writes it lacks, of those that the other branches reported.
    pub behind: u64,
    /// The account's balance at this branch.
    pub balance: Money,
    /// The part of that balance which this branch may spend. `None` in a bank without escrow.
    pub rights: Option<Money>,
    /// How many operations wait there for writes, ids or rights. A private certificate is told 0.
    pub held: u64,
    /// The version of session-bank that it runs.
    pub version: String,
    /// Absent before version 0.1.2, and for a private certificate.
    pub setup: Option<BranchSetup>,
}

/// How a branch is set, and what it holds of all accounts together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BranchSetup {
    /// How many branches must store a write before it is acknowledged.
    pub copies: usize,
    /// How long a write stays there before it is propagated.
    pub delay: Duration,
    /// What it does for a session that it does not cover, as the flag names that.
    pub on_behind: String,
    /// The sum of all balances.
    pub all_money: Money,
    /// The part of that which this branch may spend.
    pub all_rights: Money,
    /// Its journal has a gap among its first so many writes, and none after. 0 means no gap.
    pub whole_after: u64,
    /// How many payment ids it remembers.
    pub ids: u64,
    /// It has forgotten no id that was decided after this. `None` if it has forgotten none at all.
    pub ids_since: Option<SystemTime>,
    /// How many ids it has promised to a peer that has yet to decide them.
    pub promised_ids: u64,
}

/// The state in a [`BranchStatus`]. It is displayed as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BranchState {
    /// It serves.
    Up,
    /// It serves, but started empty and is still recovering its rights.
    Recovering,
    /// It answers, but has too much work to give figures.
    Busy,
    /// It is reading its disk.
    Starting,
    /// A write to its disk is taking seconds.
    Stalled,
    /// It is shutting down.
    Stopping,
    /// The certificate is private, and does not open the account.
    Denied,
    /// What answers at its address is another branch, another bank or another program.
    Foreign,
    /// Its address takes connections, but no status came: it is frozen or starved, or TLS failed.
    Silent,
    /// Its address takes no connection.
    Down,
    /// It has been added, and serves nobody until every peer knows it.
    Joining,
    /// It has been told to leave the bank.
    Leaving,
    /// It answers reads, but reaches too few peers to get the copies of a write.
    CutOff,
}

impl BranchState {
    /// The state of a branch that gave no figures.
    fn without_figures(NoStatus { state, error }: &NoStatus, listens: bool) -> Self {
        let own_words = [Self::Busy, Self::Starting, Self::Stalled, Self::Stopping];
        let said = own_words.into_iter().find(|known| state.as_deref() == Some(known.name()));
        said.unwrap_or(match error.kind() {
            Some(ProblemKind::Denied) => Self::Denied,
            Some(ProblemKind::Overloaded) => Self::Busy,
            Some(ProblemKind::Behind) => Self::Starting,
            Some(_) => Self::Foreign,
            None if matches!(error, CallError::Unsupported) => Self::Foreign,
            None if listens => Self::Silent,
            None => Self::Down,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Recovering => "recovering",
            Self::Busy => "busy",
            Self::Starting => "starting",
            Self::Stalled => "stalled",
            Self::Stopping => "stopping",
            Self::Denied => "denied",
            Self::Foreign => "foreign",
            Self::Silent => "silent",
            Self::Down => "down",
            Self::Joining => "joining",
            Self::Leaving => "leaving",
            Self::CutOff => "cut-off",
        }
    }
}

impl fmt::Display for BranchState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Bank {
    /// Asks all branches at once how they stand, and for their balance of one account. This belongs
    /// to no session, and takes at most three seconds once their names are looked up. A branch that
    /// does not answer is no error, but has a state that says so.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let bank = Bank::builder().start().await?;
    /// for (branch, status) in bank.status(SHARED_ACCOUNT).await? {
    ///     println!("Branch {branch} is {}", status.state);
    ///     if let Some(figures) = status.figures {
    ///         println!("It lacks {} writes, and holds {}", figures.behind, figures.balance);
    ///     }
    /// }
    /// # bank.stop().await
    /// # }
    /// ```
    pub async fn status(&self, account: &str) -> Result<BTreeMap<BranchId, BranchStatus>, Error> {
        Operation::Query { account: account.into() }.validate().map_err(Error::invalid)?;
        Ok(survey(&self.client, account).await)
    }
}

/// A branch's own report, or else the status that its silence earns.
pub(super) type Reported = Result<StatusReport, BranchStatus>;

/// Asks every branch, and holds each report against the others.
pub(crate) async fn survey(client: &Client, account: &str) -> BTreeMap<BranchId, BranchStatus> {
    let reports = ask_all(client, client.routes.addresses(), account).await;
    let all: VersionVector = reports.values().flatten().flat_map(|it| it.applied.iter()).collect();
    let is_up = |peer: &BranchId| reports.get(peer).is_some_and(Result::is_ok);
    let status = |id, reported: &Reported| match reported {
        Ok(report) => {
            let mut status = status_of(id, report.clone(), &all, is_up);
            status.troubles.extend(differences(report, &reports));
            status
        }
        Err(status) => status.clone(),
    };
    reports.iter().map(|(id, reported)| (*id, status(*id, reported))).collect()
}

pub(super) async fn ask_all(
    client: &Client,
    addresses: BTreeMap<BranchId, String>,
    account: &str,
) -> BTreeMap<BranchId, Reported> {
    let ask = |(id, address)| ask(client.clone(), id, address, account.into());
    let asking: JoinSet<_> = addresses.into_iter().map(ask).collect();
    asking.join_all().await.into_iter().collect()
}

pub(super) fn is_denied(reported: &Reported) -> bool {
    reported.as_ref().is_err_and(|status| status.state == BranchState::Denied)
}

/// Where a branch's roster shows the list of those that were asked to be out of date. A list that
/// names only some of the founders may be meant so.
fn differences(
    report: &StatusReport,
    asked: &BTreeMap<BranchId, Reported>,
) -> impl Iterator<Item = String> {
    report.insight.roster.iter().filter_map(|(id, (entry, _))| match &entry.address {
        Some(address) if !asked.contains_key(id) => {
            Some(format!("knows branch {id} at {address}, which this file lacks"))
        }
        _ => (entry.stage == Stage::Left && asked.contains_key(id))
            .then(|| format!("knows that branch {id} has left, which this file still lists")),
    })
}

async fn ask(client: Client, id: BranchId, address: String, account: Text) -> (BranchId, Reported) {
    let sockets = match client.routes.look_up(&address).await {
        Ok(sockets) => sockets,
        Err(error) => {
            let troubles = vec![format!("it cannot be reached ({address}: {error})")];
            return (id, Err(BranchStatus { state: BranchState::Down, figures: None, troubles }));
        }
    };
    let (report, connection) = tokio::join!(
        client.status(id, &account, TIMEOUT),
        tokio::time::timeout(TIMEOUT, TcpStream::connect(&sockets[..]))
    );
    let reported = report.map_err(|why| BranchStatus {
        state: BranchState::without_figures(&why, matches!(connection, Ok(Ok(_)))),
        figures: None,
        troubles: vec![why.error.to_string()],
    });
    (id, reported)
}

/// `all` holds every write that some branch has applied.
fn status_of(
    id: BranchId,
    report: StatusReport,
    all: &VersionVector,
    is_up: impl Fn(&BranchId) -> bool,
) -> BranchStatus {
    let StatusReport {
        applied,
        balance,
        rights,
        recovering,
        held,
        refusals,
        unreachable,
        version,
        insight,
        ..
    } = report;
    let unreachable = unreachable.into_iter().filter(is_up).map(|peer| {
        format!("cannot reach branch {peer}, though this program can. Its log says why")
    });
    let Insight { roster, not_ready, copies, delay, on_behind, all_money, all_rights, .. } =
        insight;
    let Insight { whole_after, ids, ids_since, promised_ids, .. } = insight;
    let ids_since = crate::bank::time_of_day(ids_since);
    let state = match roster.get(&id).map(|(entry, _)| entry.stage) {
        None | Some(Stage::Joining) if not_ready.is_some() => BranchState::Joining,
        Some(Stage::Dismissed | Stage::Leaving | Stage::Left) => BranchState::Leaving,
        _ if not_ready.is_some() => BranchState::CutOff,
        _ if recovering => BranchState::Recovering,
        _ => BranchState::Up,
    };
    let setup = BranchSetup {
        copies,
        delay,
        on_behind,
        all_money,
        all_rights,
        whole_after,
        ids,
        ids_since,
        promised_ids,
    };
    let setup = (!roster.is_empty()).then_some(setup);
    let behind = all.count() - applied.count();
    BranchStatus {
        state,
        figures: Some(BranchFigures { applied, behind, balance, rights, held, version, setup }),
        troubles: not_ready.into_iter().chain(refusals).chain(unreachable).collect(),
    }
}
