//! A run in real time: each branch is a process of its own, and the customers are in this one.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::oneshot;

use super::{Ending, Run};
use crate::bank::{BranchId, Time, Timed};
use crate::cli::launcher::child::ChildConfig;
use crate::cli::launcher::fleet::Fleet;
use crate::cli::launcher::review::Review;
use crate::cli::outputs::{append, resolve};
use crate::cli::progress::Progress;
use crate::cli::signals::unless_interrupted;
use crate::cli::{Exit, block_on, interruption, logging};
use crate::grpc::{Client, Holder, Routes, StagedFaults, entropy, founding_life, now, sleep_until};
use crate::history::Recorder;
use crate::scenario::{Fault, HostAction, Plan, Results, Script};
use crate::store::Store;

const ADVICE: &str = "To go faster, add --simulate, or --delay 0 --retry 5ms.";

pub(super) fn run(
    run: &Run<'_>,
    recorder: &mut Recorder,
    review: Option<&mut Review>,
) -> Result<Ending, Exit> {
    if let Some(why) = run.scenario.faults.iter().find_map(Fault::needs_simulation) {
        return Err(Exit::Usage(format!("{why}. Add --simulate")));
    }
    let interrupted = interruption()?;
    let files = Files::new(run, review.is_some())?;
    recorder.history = logging::open_history(files.history.as_deref())?;
    let config = run.rules.config(run.scenario);
    let setup = run.rules.setup(run.scenario, run.rules.seed, false);
    recorder
        .record(&[Timed::began(&config, recorder.style.utc_offset, now()).with_setup(setup)])?;

    let start_order = Store::old_before_new(files.data_dir.as_deref(), &config);
    let child_config = ChildConfig {
        founding: founding_life(files.data_dir.as_deref(), &config),
        config,
        settings: run.rules.settings(),
        data_dir: files.data_dir.clone().map(Into::into),
        tls: run.arguments.security.tls.clone().map(Into::into),
        style: recorder.style,
        // A name such as /dev/fd/3 could mean another file to a child.
        history: files.history.as_deref().map(resolve).transpose()?.map(Into::into),
        baseline: false,
    };
    let routes = Routes::new(BTreeMap::new(), run.arguments.security.load(Holder::Customer)?);
    let log = run.arguments.logging.file().map(append).transpose()?;
    let mut fleet = Fleet::new(child_config, log, routes.clone());
    let client = Client { routes };

    let results = block_on(async {
        let results = tokio::select! {
            biased;
            () = interrupted => Err(Exit::interrupted()),
            results = start_and_play(run, start_order, &mut fleet, &client, recorder) => results,
        };
        // A child waits only briefly for the reader of the log, so that reader catches up first.
        let results = results.and_then(|results| logging::flush().map(|()| results));
        let stopped = fleet.stop(results.is_ok()).await;
        results.and_then(|results| stopped.map(|()| results))
    })?;
    if let Some((review, history)) = review.zip(files.history) {
        let mut reader = std::mem::take(review);
        *review = unless_interrupted(move || reader.read(&[history]).map(|()| reader))??;
    }
    Ok(Ending { results, at: now(), stall: None })
}

/// Where the history and the branches' data go: where the user says, or else in a scratch
/// directory if the run needs them.
struct Files {
    history: Option<PathBuf>,
    data_dir: Option<PathBuf>,
    _scratch: Option<TempDir>,
}

impl Files {
    fn new(run: &Run<'_>, is_reviewed: bool) -> Result<Self, Exit> {
        let mut history = run.arguments.logging.history.clone();
        let mut data_dir = run.arguments.data_dir.clone();
        // A review needs a history, and a branch that is to outlive a crash needs a disk.
        let lacks_history = is_reviewed && history.is_none();
        let lacks_disk = !run.scenario.host_actions().is_empty() && data_dir.is_none();
        if !lacks_history && !lacks_disk {
            return Ok(Self { history, data_dir, _scratch: None });
        }
        let scratch = tempfile::Builder::new().prefix("session-bank-").tempdir()?;
        if lacks_history {
            history = Some(scratch.path().join("history.jsonl"));
        }
        if lacks_disk {
            data_dir = Some(scratch.path().join("data"));
        }
        Ok(Self { history, data_dir, _scratch: Some(scratch) })
    }
}

/// Starts the branches, and plays the customers while the file's crashes and restarts happen.
async fn start_and_play(
    run: &Run<'_>,
    start_order: [Vec<BranchId>; 2],
    fleet: &mut Fleet,
    client: &Client,
    recorder: &mut Recorder,
) -> Result<Results, Exit> {
    for group in start_order.into_iter().filter(|group| !group.is_empty()) {
        fleet.start(group).await?;
    }
    let plan = run.rules.whole_run(run.scenario);
    let start = now();
    stage_faults(run, start, fleet, recorder).await?;
    let mut actions = run.scenario.host_actions().into_iter().peekable();
    while let Some((_, branch, action)) = actions.next_if(|(at, ..)| at.is_zero()) {
        fleet.carry_out(branch, action).await?;
    }

    let (playing, played) = oneshot::channel();
    let customers = async {
        let results = play_customers(run, plan, client, recorder).await?;
        drop(playing);
        Ok(results)
    };
    let (results, ()) = tokio::try_join!(customers, supervise(fleet, actions, start, played))?;
    Ok(results)
}

/// Records the file's faults, and tells every process of them.
async fn stage_faults(
    run: &Run<'_>,
    start: Time,
    fleet: &mut Fleet,
    recorder: &mut Recorder,
) -> Result<(), Exit> {
    let faults = run.scenario.faults.clone();
    if faults.is_empty() {
        return Ok(());
    }
    let announcements: Vec<_> = faults.iter().map(|fault| fault.announce(start)).collect();
    recorder.record(&announcements)?;
    fleet.stage(StagedFaults { faults, start, seed: run.rules.seed }).await
}

async fn play_customers(
    run: &Run<'_>,
    plan: Plan,
    client: &Client,
    recorder: &mut Recorder,
) -> Result<Results, Exit> {
    let mut script = Script::start(plan, entropy(), None, recorder.is_observing(), now());
    let steps = run.scenario.visits.iter().map(|visit| visit.steps.len() as u64).sum();
    let mut progress =
        Progress::new(steps, "events", ADVICE, run.arguments.logging.is_on_terminal());
    let show_progress = |script: &Script| {
        progress.show(script.progress() as u64);
        Ok(())
    };
    client.run(&mut script, recorder, show_progress).await?;
    Ok(script.into_results())
}

/// Kills and restarts branches on time, and then waits for the customers. Fails as soon as a
/// branch ends by itself.
async fn supervise(
    fleet: &mut Fleet,
    actions: impl Iterator<Item = (Duration, BranchId, HostAction)>,
    start: Time,
    played: oneshot::Receiver<()>,
) -> Result<(), Exit> {
    for (at, branch, action) in actions {
        tokio::select! {
            () = sleep_until(Some(start + at)) => fleet.carry_out(branch, action).await?,
            exit = fleet.failed() => return Err(exit),
        }
    }
    tokio::select! {
        _ = played => Ok(()),
        exit = fleet.failed() => Err(exit),
    }
}
