//! `launcher explore`.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use clap::{Args, value_parser};

use crate::bank::{count, limits};
use crate::cli::options::{BranchRules, CustomerRules};
use crate::cli::progress::Progress;
use crate::cli::{Exit, check_outputs, print, quote, read_scenario, write_file};
use crate::scenario::Rules;
use crate::sim::{Exploration, explore};

#[derive(Args)]
#[command(
    after_help = "Rules that neither a flag nor the file sets are drawn at random for each run, but \
                  for the guarantees and the withdrawal mode."
)]
pub(super) struct Arguments {
    /// Run this file's customers under random faults, and not random customers
    file: Option<PathBuf>,
    /// How many runs to try
    #[arg(long, value_name = "N", default_value_t = 1_000, value_parser = value_parser!(u64).range(1..))]
    runs: u64,
    /// The seed of the first run
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Branches in a random run
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "file", value_parser = value_parser!(u32).range(1..=limits::BRANCHES as i64))]
    branches: u32,
    /// Operations in a random run
    #[arg(long, value_name = "N", default_value_t = 50, conflicts_with = "file", value_parser = value_parser!(u32).range(1..=100_000))]
    operations: u32,
    /// Threads to search with [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1_024))]
    threads: Option<u16>,
    /// Where to write a failing case [default: found-SEED.json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    branch_rules: BranchRules,
    #[command(flatten)]
    customer_rules: CustomerRules,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let workload = arguments.file.as_deref().map(read_scenario).transpose()?;
    if workload.iter().any(|file| file.visits.iter().all(|visit| visit.steps.is_empty())) {
        return Err(Exit::Usage(
            "the file has no events: leave it out to explore random ones".into(),
        ));
    }
    check_outputs(&[arguments.file.as_deref()], &[arguments.output.as_deref()])?;
    let exploration = Exploration {
        workload: workload.as_ref(),
        branches: arguments.branches,
        operations: arguments.operations as usize,
        first_seed: arguments.seed,
        runs: arguments.runs,
        threads: arguments.threads.map_or_else(
            || std::thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        ),
        insist: &|rules: &mut Rules| {
            workload.iter().for_each(|file| file.settings.apply(rules));
            arguments.branch_rules.apply(rules);
            arguments.customer_rules.apply(rules);
        },
    };
    let began = Instant::now();
    let progress = Mutex::new((Progress::new(arguments.runs, "runs", "", false), 0));
    let findings = explore(&exploration, &|| {
        if let Ok((progress, done)) = progress.lock().as_deref_mut() {
            *done += 1;
            progress.show(*done);
        }
    });
    drop(progress);

    let Some((case, flaw, steps_before)) = findings.found else {
        let rate = findings.runs as f64 / began.elapsed().as_secs_f64();
        print(format_args!(
            "ok: no violation in {} and {} ({rate:.0} runs a second)",
            count(findings.runs, "run"),
            count(findings.operations, "operation")
        ))?;
        if findings.lost > 0 {
            print(format_args!(
                "note: {} went with the only directories that held them",
                count(findings.lost, "write")
            ))?;
        }
        for (excuse, runs) in findings.excused {
            print(format_args!("note: in {} {}", count(runs, "run"), excuse.describe()))?;
        }
        return Ok(());
    };
    // The default name never replaces a file, which may be an earlier find that someone has edited.
    let names = (1..).map(|copy| if copy == 1 { String::new() } else { format!("-{copy}") });
    let mut unused = names
        .map(|copy| PathBuf::from(format!("found-{}{copy}.json", case.seed)))
        .filter(|path| path.symlink_metadata().is_err());
    let path = arguments.output.clone().or_else(|| unused.next()).unwrap_or_default();
    let command = format!("launcher {} --simulate --seed {} --check", quote(&path), case.seed);
    let comment = format!("{flaw}\nReplay: {command}")
        .lines()
        .map(|line| format!("// {line}\n"))
        .collect::<String>();
    write_file(&path, comment + &case.clone().into_file().to_json()).map_err(|exit| {
        exit.adding(format_args!(
            "The same search with --seed {} finds this again: {flaw}",
            case.seed
        ))
    })?;
    print(format_args!(
        "failed: run {} (seed {}) breaks a promise\n{flaw}\nShrunk from {steps_before} events to {}, with {}. Replay it:\n  {command}",
        findings.runs,
        case.seed,
        case.steps(),
        count(case.scenario.faults.len() as u64, "fault"),
    ))?;
    Err(Exit::Mismatch)
}
