//! A branch that the launcher has started, by running its own executable.
//!
//! The two talk in JSON lines. The child reads its [`ChildConfig`] and then each [`Update`] from standard
//! input. On standard output it reports the port that it got, and later why it failed, if it does.
//! It stops when its input ends, which happens however the launcher ends, `kill -9` included.
//!
//! The executable is the launcher's own because `cargo run` builds only one. The child picks its
//! port because one that was picked for it could be taken meanwhile.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::bank::{BankConfig, BranchId, Settings};
use crate::bench::baseline;
use crate::cli::logging::{self, BRIEFLY};
use crate::cli::options::Security;
use crate::cli::{Exit, block_on, print, signals};
use crate::grpc::{Holder, Routes, Server, Setup, StagedFaults};
use crate::history::{LogTarget, Recorder, Style};
use crate::store::Store;

pub(super) const COMMAND: &str = "child-process";
/// After its input has ended, a child is gone within this time, whatever state it is in.
pub(super) const LAST_MOMENT: Duration = Duration::from_secs(6);

/// What all children of one launcher are told. Paths are `OsString`s, which need not be UTF-8.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ChildConfig {
    pub config: BankConfig,
    pub settings: Settings,
    pub founding: Option<u64>,
    /// The directory of the whole bank.
    pub data_dir: Option<OsString>,
    pub tls: Option<OsString>,
    /// Of the event log, which goes to standard error.
    pub style: Style,
    pub history: Option<OsString>,
    /// Be the benchmark's server that does nothing, and no branch.
    pub baseline: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Update {
    pub addresses: BTreeMap<BranchId, String>,
    pub faults: Option<StagedFaults>,
    /// How long the child is to stand still from now.
    pub pause: Option<Duration>,
    /// The run has come to its end. In one that is cut short, the branches need not agree.
    pub is_finished: bool,
}

impl Update {
    pub fn apply(self, routes: &Routes) {
        if let Some(faults) = self.faults {
            routes.set_faults(faults);
        }
        routes.set_addresses(self.addresses);
    }
}

/// Where the child listens, or why it has failed.
pub(super) type ChildReport = Result<SocketAddr, Exit>;

pub(super) fn run() -> Result<(), Exit> {
    match serve().and_then(|()| logging::finish()) {
        Ok(()) => Ok(()),
        Err(exit) => report(&Err(exit)),
    }
}

fn report(report: &ChildReport) -> Result<(), Exit> {
    print(serde_json::to_string(report).map_err(std::io::Error::from)?)
}

fn serve() -> Result<(), Exit> {
    signals::ignore()?;
    let mut first = String::new();
    std::io::stdin().read_line(&mut first)?;
    let (id, child_config, update): (BranchId, ChildConfig, Update) =
        serde_json::from_str(&first).map_err(std::io::Error::from)?;
    let ChildConfig { config, settings, founding, style, .. } = child_config;
    let routes = Routes::new(
        BTreeMap::new(),
        Security { tls: child_config.tls.map(PathBuf::from) }.load(Holder::Branch(id))?,
    );
    update.apply(&routes);

    let (pause, pauses) = mpsc::unbounded_channel();
    let input_ended = follow_updates(routes.clone(), pause);

    let outlet = logging::start_diagnostics(style, BRIEFLY);
    let history = logging::open_history(child_config.history.as_deref().map(Path::new))?;
    let recorder = Recorder {
        log: Some(LogTarget::Outlet(outlet)),
        style,
        skew: Some(crate::grpc::skew),
        history,
        kept: None,
    };
    let listen = (Ipv4Addr::LOCALHOST, 0).into();
    block_on(async {
        if child_config.baseline {
            report(&Ok(baseline::start(listen).await?))?;
            drop(input_ended.await);
            return Ok(());
        }
        let data_dir = child_config.data_dir.map(|bank| Store::directory(bank.as_ref(), id));
        let server = Server::start(Setup {
            id,
            config,
            settings,
            founding,
            data_dir,
            listen,
            metrics: None,
            routes,
            recorder,
        })
        .await?;
        report(&Ok(server.address))?;
        tokio::spawn(stand_still(pauses));
        tokio::select! {
            is_finished = input_ended => if is_finished != Ok(true) { server.cut_short() },
            _ = server.failed() => {}
        }
        server
            .stop()
            .await
            .map_err(|reason| Exit::Failed(format!("branch {id} has stopped: {reason}")))
    })
}

/// Blocks the one thread on which the branch runs, until each of these moments or until the run is
/// cut short.
async fn stand_still(mut pauses: mpsc::UnboundedReceiver<Instant>) {
    while let Some(until) = pauses.recv().await {
        while Instant::now() < until && !pauses.is_closed() {
            std::thread::park_timeout(until.saturating_duration_since(Instant::now()));
        }
    }
}

/// Applies the launcher's updates until its input ends, and then says whether the run was finished.
/// The process exits [`LAST_MOMENT`] later, if it has not by then.
fn follow_updates(
    routes: Routes,
    pause: mpsc::UnboundedSender<Instant>,
) -> oneshot::Receiver<bool> {
    let (ended, input_ended) = oneshot::channel();
    let branch = std::thread::current();
    std::thread::spawn(move || {
        let lines = std::io::stdin().lines();
        let mut is_finished = false;
        for update in lines.map_while(|line| serde_json::from_str::<Update>(&line.ok()?).ok()) {
            is_finished = update.is_finished;
            if let Some(span) = update.pause {
                let _ = pause.send(Instant::now() + span);
            }
            update.apply(&routes);
        }
        let _ = ended.send(is_finished);
        if !is_finished {
            drop(pause);
            branch.unpark();
        }
        std::thread::sleep(LAST_MOMENT);
        std::process::exit(3);
    });
    input_ended
}
