//! `launcher FILE`: a whole run, with processes or in virtual time.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use tokio::sync::oneshot;

use super::child::ChildConfig;
use super::fleet::Fleet;
use super::review::{Pictures, Review};
use crate::bank::{Event, Time, Timed, encode};
use crate::causal::Guarantees;
use crate::cli::logging::{self, LogOptions};
use crate::cli::options::{BranchRules, CustomerRules, DEPLOYMENT, Security};
use crate::cli::progress::Progress;
use crate::cli::results::ResultOptions;
use crate::cli::{Exit, block_on, check_outputs, interruption, read_scenario, write_file};
use crate::grpc::{
    Client, Holder, Routes, StagedFaults, founding_life, new_life, now, sleep_until,
};
use crate::history::{LogTarget, Recorder};
use crate::scenario::{Results, Rules, Scenario, Script};
use crate::sim::{Flaw, Stored, World, audit};
use crate::store::Store;

const ADVICE: &str = "To go faster, add --simulate, or --delay 0 --retry 5ms.";
/// How many events of a virtual run are written at once.
const EVENTS_PER_WRITE: usize = 256;

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// Run in one process on a virtual clock: at once, and the same every time
    #[arg(long)]
    simulate: bool,
    /// Judge the run by all four guarantees, as `launcher check` does
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    pictures: Pictures,
    /// The seed for the faults that depend on chance
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    branches: BranchRules,
    #[command(flatten)]
    customers: CustomerRules,
    #[command(flatten)]
    logging: LogOptions,
    /// Keep the branches' state under this directory, and go on from what it holds
    #[arg(long, value_name = "DIR", help_heading = DEPLOYMENT)]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    security: Security,
}

/// How a run ended.
struct Ending {
    results: Results,
    at: Time,
    /// Only a virtual run can be audited for progress.
    stall: Option<Flaw>,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { results: output, logging: log, pictures, .. } = arguments;
    let file = arguments.file.as_deref().expect("clap requires the file");
    let scenario = read_scenario(file)?;
    let expected = output.expectation.read()?;
    let outputs = [
        output.output.as_deref(),
        log.file(),
        log.history.as_deref(),
        pictures.diagram.as_deref(),
        pictures.report.as_deref(),
    ];
    check_outputs(&[Some(file), output.expectation.expect.as_deref()], &outputs)?;
    let mut rules = Rules::default();
    arguments.branches.apply(&mut rules);
    arguments.customers.apply(&mut rules);
    if !arguments.simulate
        && log.history.as_ref().is_some_and(|path| path.exists() && !path.is_file())
    {
        return Err(Exit::Usage(
            "the history must be a regular file, because several processes append to it".into(),
        ));
    }
    // Each process appends, so the files are emptied here.
    [log.file(), log.history.as_deref()]
        .into_iter()
        .flatten()
        .filter(|path| path.is_file())
        .try_for_each(|path| write_file(path, ""))?;

    let mut recorder = log.start(Duration::MAX)?;
    let mut review =
        (arguments.check || pictures.are_wanted()).then(|| Review::new(Guarantees::ALL, pictures));
    let ending = if arguments.simulate {
        simulate(arguments, &scenario, &rules, &mut recorder, review.as_mut())
    } else {
        launch(arguments, &scenario, &rules, &mut recorder, review.as_mut())
    };
    recorder.flush(Duration::MAX);
    let ending = ending?;

    let result = output.text(&scenario, &ending.results);
    let mut differences = None;
    if let Ok(result) = &result {
        output.deliver(result)?;
        differences = expected.map(|expected| expected.differences(result));
        if log.history.is_some() || pictures.are_wanted() {
            let value = serde_json::from_str(result).map_err(std::io::Error::from)?;
            let event = [Timed { at: ending.at, event: Event::Result(value) }];
            recorder.record(&event)?;
            review.iter_mut().for_each(|review| review.record(&event[0]));
        }
    }
    let mut judged = output.expectation.report(differences.as_deref());
    if let Some(review) = review {
        let verdict = review.finish(file, differences.as_deref())?;
        if arguments.check {
            logging::say(&verdict);
            ending.stall.iter().for_each(|flaw| logging::say(format_args!("failed: {flaw}")));
            if !verdict.is_clean() || ending.stall.is_some() {
                judged = Err(Exit::Mismatch);
            }
        }
    }
    result.and(judged)
}

/// Runs each branch as a process of its own, and the customers in this one.
fn launch(
    arguments: &Arguments,
    scenario: &Scenario,
    rules: &Rules,
    recorder: &mut Recorder,
    review: Option<&mut Review>,
) -> Result<Ending, Exit> {
    let host_actions = scenario.host_actions();
    // A review needs a history, and a branch that is to outlive a crash needs a disk.
    let needs_history = review.is_some() && recorder.history.is_none();
    let needs_disk = !host_actions.is_empty() && arguments.data_dir.is_none();
    let scratch = (needs_history || needs_disk)
        .then(|| tempfile::Builder::new().prefix("session-bank-").tempdir())
        .transpose()?;
    let in_scratch =
        |name: &str, needed: bool| Some(scratch.as_ref().filter(|_| needed)?.path().join(name));
    let history = in_scratch("history.jsonl", needs_history).or(arguments.logging.history.clone());
    let data_dir = in_scratch("data", needs_disk).or(arguments.data_dir.clone());
    recorder.history = history.as_deref().map(logging::append).transpose()?;

    let config = rules.config(scenario);
    recorder.record(&[Timed::began(&config, recorder.style.utc_offset, now())])?;
    let groups = Store::old_before_new(data_dir.as_deref(), &config);
    let child_config = ChildConfig {
        founding: founding_life(data_dir.as_deref(), &config),
        config,
        settings: rules.settings(),
        data_dir,
        tls: arguments.security.tls.clone(),
        style: recorder.style,
        history: history.clone(),
        baseline: false,
    };
    let client =
        Client { routes: Routes::new(BTreeMap::new(), arguments.security.load(Holder::Customer)?) };
    let mut fleet = Fleet::new(
        child_config,
        arguments.logging.file().map(logging::append).transpose()?,
        client.routes.clone(),
    );
    let steps = scenario.visits.iter().map(|visit| visit.steps.len() as u64).sum();

    let results = block_on(async {
        let interrupted = interruption()?;
        let work = async {
            for group in groups.into_iter().filter(|group| !group.is_empty()) {
                fleet.start(group).await?;
            }
            let plan = rules.whole_run(scenario);
            let start = now();
            if !scenario.faults.is_empty() {
                recorder.record(
                    &scenario.faults.iter().map(|fault| fault.announce(start)).collect::<Vec<_>>(),
                )?;
                fleet
                    .stage(StagedFaults {
                        faults: scenario.faults.clone(),
                        start,
                        seed: arguments.seed,
                    })
                    .await?;
            }
            let mut host_actions = host_actions.into_iter().peekable();
            while let Some((_, branch, action)) = host_actions.next_if(|(at, ..)| at.is_zero()) {
                fleet.follow(branch, action).await?;
            }
            let (customers_done, wait_for_customers) = oneshot::channel::<()>();
            let customers = async {
                let mut script = Script::start(
                    plan,
                    crate::grpc::entropy(),
                    None,
                    recorder.is_observing(),
                    now(),
                );
                let mut progress =
                    Progress::new(steps, "events", ADVICE, arguments.logging.is_on_terminal());
                let show = |script: &Script| {
                    progress.show(script.progress() as u64);
                    Ok(())
                };
                client.run(&mut script, recorder, show).await?;
                drop(customers_done);
                Ok(script.into_results())
            };
            let crashes = async {
                for (at, branch, action) in host_actions {
                    tokio::select! {
                        () = sleep_until(Some(start + at)) => fleet.follow(branch, action).await?,
                        exit = fleet.failed() => return Err(exit),
                    }
                }
                tokio::select! {
                    _ = wait_for_customers => Ok(()),
                    exit = fleet.failed() => Err(exit),
                }
            };
            tokio::try_join!(customers, crashes).map(|(results, ())| results)
        };
        let results = tokio::select! {
            biased;
            () = interrupted => Err(Exit::Failed("interrupted".into())),
            results = work => results,
        };
        // A child waits only briefly for the reader of the log, so that reader catches up first.
        recorder.flush(if results.is_ok() { Duration::MAX } else { logging::BRIEFLY });
        let stopped = fleet.stop(results.is_ok()).await;
        results.and_then(|results| stopped.map(|()| results))
    })?;
    if let Some((review, history)) = review.zip(history) {
        review.read(&[history])?;
    }
    Ok(Ending { results, at: now(), stall: None })
}

/// Runs everything in this process, on a virtual clock.
fn simulate(
    arguments: &Arguments,
    scenario: &Scenario,
    rules: &Rules,
    recorder: &mut Recorder,
    mut review: Option<&mut Review>,
) -> Result<Ending, Exit> {
    // Virtual time is the same everywhere, and it can stand still for a slow reader.
    recorder.style.utc_offset = 0;
    recorder.log = Some(LogTarget::Direct(match arguments.logging.file() {
        Some(path) => Box::new(logging::append(path)?),
        None => Box::new(std::io::stderr()),
    }));
    let (mut stores, mut stored) = (BTreeMap::new(), Stored::default());
    if let Some(bank) = &arguments.data_dir {
        stored.salt = new_life();
        let config = rules.config(scenario);
        for id in Store::old_before_new(Some(bank), &config).concat() {
            let mut store = Store::open(&Store::directory(bank, id), id, &config)?;
            stored.states.extend(store.load(&rules.sizes)?.map(|state| (id, state)));
            stores.insert(id, store);
        }
    }

    let is_observed = recorder.is_observing() || review.is_some();
    let (mut events, mut recorded) = (Vec::new(), Ok(()));
    let mut observer = |event: Timed| {
        review.iter_mut().for_each(|review| review.record(&event));
        events.push(event);
        if events.len() == EVENTS_PER_WRITE {
            recorded =
                std::mem::replace(&mut recorded, Ok(())).and_then(|()| recorder.record(&events));
            events.clear();
        }
    };
    let mut world = World::new(
        scenario,
        rules,
        arguments.seed,
        stored,
        is_observed.then_some(&mut observer as _),
    );
    let results = world.run(rules.whole_run(scenario));
    world.conclude();
    let at = world.now();
    if let Some(bank) = arguments.data_dir.as_deref() {
        keep_states(&world, stores, bank)?;
    }
    let stall = arguments.check.then(|| audit(&mut world, scenario, rules, &results)).flatten();
    recorded.and_then(|()| recorder.record(&events))?;
    Ok(Ending { results, at, stall })
}

fn keep_states(
    world: &World<'_>,
    mut stores: BTreeMap<crate::bank::BranchId, Store>,
    bank: &Path,
) -> Result<(), Exit> {
    for (id, state) in world.states() {
        match state.zip(stores.remove(&id)) {
            Some((state, mut store)) => store.checkpoint(&encode(&state))?,
            None => Store::wipe(&Store::directory(bank, id))?,
        }
    }
    Ok(())
}
