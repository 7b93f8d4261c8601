//! `customer`: replays a file's events, or sends one command, to running branches.

mod absent;
mod command;
mod session_file;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};

use super::logging::{self, LogOptions};
use super::options::{CustomerRules, Network};
use super::progress::Progress;
use super::results::ResultOptions;
use super::{
    EXIT_CODES, Exit, block_on, check_outputs, conclude, interruption, parse, read_scenario,
};
use crate::api::Token;
use crate::bank::{
    Customer, CustomerId, Done, Escaped, Event, Outbox, SHARED, Target, Text, Timed, name_branches,
};
use crate::causal::Guarantees;
use crate::check::Checker;
use crate::grpc::{Client, Holder, entropy, now};
use crate::history::Recorder;
use crate::scenario::{Format, Plan, Scenario, Script, Step, Visit};
use command::{Command, parse_target};
use session_file::SessionFile;

const EXAMPLES: &str = "\
Examples:
  customer input/monotonic_writes.json
  customer input/monotonic_writes.json deposit 400 --dest 1 --session me.json
  customer input/monotonic_writes.json query --dest 2 --session me.json";

/// Replays an input file's events against running branches, or sends one command
#[derive(Parser)]
#[command(name = "customer", version, after_help = format!("{EXIT_CODES}\n\n{EXAMPLES}"))]
#[command(override_usage = "customer <FILE> [COMMAND] [OPTIONS]", disable_help_subcommand = true)]
struct Arguments {
    /// The input file
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
    /// Replay only this customer. For a command: who sends it [default: 1]
    #[arg(long, value_name = "N")]
    id: Option<u64>,
    /// The branch to send a command to, or any [default: any]
    #[arg(long, visible_alias = "branch", value_name = "N", value_parser = parse_target)]
    dest: Option<Target>,
    /// The account that a command is about [default: shared]
    #[arg(long, value_name = "NAME")]
    account: Option<Text>,
    /// Have each write stored at this many branches, if that is more than their own --copies
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..))]
    copies: Option<u16>,
    /// Keep the session in this file between calls
    #[arg(long, value_name = "FILE")]
    session: Option<PathBuf>,
    /// Judge this call's events by all four guarantees, as `launcher check` does
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    rules: CustomerRules,
    #[command(flatten)]
    logging: LogOptions,
    #[command(flatten)]
    network: Network,
}

/// The `customer` program.
pub fn main() -> ExitCode {
    // Flags may stand before or after a command.
    let parser = Arguments::command().mut_args(|argument| {
        let is_flag = !argument.is_positional();
        argument.global(is_flag)
    });
    let arguments = parse(parser).unwrap_or_else(|error| error.exit());
    conclude(|| run(&arguments))
}

fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { file, results: output, logging: log, .. } = arguments;
    let mut scenario = read_scenario(file)?;
    let expected = output.expectation.read()?;
    let outputs = [
        output.output.as_deref(),
        log.file(),
        log.history.as_deref(),
        arguments.session.as_deref(),
    ];
    check_outputs(&[Some(file), output.expectation.expect.as_deref()], &outputs)?;
    let mut session = arguments.session.as_deref().map(SessionFile::open).transpose()?;
    let resumed = session.as_ref().and_then(|file| file.token.clone());
    let all_visits = scenario.visits.len();
    choose_visits(arguments, &mut scenario, resumed.as_ref())?;
    let plays_whole_file = arguments.command.is_none() && scenario.visits.len() == all_visits;

    let mut rules = scenario.settings.rules();
    resumed.iter().for_each(|token| rules.guarantees = token.saved.token.session.guarantees());
    arguments.rules.apply(&mut rules);
    rules.copies = arguments.copies.map_or(rules.copies, usize::from);
    rules.config(&scenario).check_copies(rules.copies).map_err(Exit::Usage)?;
    let plan = rules.customers(&scenario);
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let mut recorder = log.start(Duration::MAX)?;
    recorder.kept = arguments.check.then(Vec::new);
    recorder.record(&[Timed::began(&rules.config(&scenario), recorder.style.utc_offset, now())])?;

    let steps = scenario.visits.iter().map(|visit| visit.steps.len() as u64).sum();
    let advice = "To go faster, start the branches with --delay 0, and add --retry 5ms here.";
    let results = block_on(async {
        let interrupted = interruption()?;
        let mut script = None;
        let work = async {
            if let Some(file) = &mut session {
                settle(&client, &plan, file, &mut recorder).await?;
            }
            let saved = session.as_ref().and_then(|file| Some(file.token.clone()?.saved));
            let is_observed = recorder.is_observing();
            let script =
                script.insert(Script::start(plan.clone(), entropy(), saved, is_observed, now()));
            let mut progress = Progress::new(steps, "events", advice, log.is_on_terminal());
            let before_calls = |script: &Script| {
                progress.show(script.progress() as u64);
                let token = |saved| Token { customer: plan.visits[0].customer, saved };
                session.as_mut().map_or(Ok(()), |file| {
                    script.saved().map_or(Ok(()), |saved| file.save(token(saved)))
                })
            };
            Ok::<_, Exit>(client.run(script, &mut recorder, before_calls).await?)
        };
        let has_ended = tokio::select! {
            ended = work => ended.map(|()| true)?,
            () = interrupted => false,
            never = absent::watch(file, &arguments.network, &plan, &client.routes) => match never {},
        };
        match script {
            Some(script) if has_ended => Ok(script.into_results()),
            Some(script) if script.has_write_at_risk() => Err(Exit::Failed(
                "interrupted: the outcome of a write that was under way is unknown".into(),
            )),
            Some(_) => {
                Err(Exit::Failed("interrupted: what was not answered changed nothing".into()))
            }
            None => Err(Exit::Failed("interrupted: nothing new was sent".into())),
        }
    });
    recorder.flush(Duration::MAX);
    let answers = results.iter().flat_map(|results| results.done.iter().flatten());
    for Done { answer, .. } in answers.filter(|_| arguments.command.is_some()) {
        if let Some(refusal) = answer.refusal {
            logging::say(format_args!("note: {}", answer.explain(refusal)));
        }
    }
    let result = results.and_then(|results| Ok((output.text(&scenario, &results)?, results)));
    if session.is_some_and(|file| file.token.is_some_and(|token| token.saved.pending.is_some())) {
        logging::say(
            "note: the session holds a write that is unknown or not yet safe, and its next call settles it",
        );
    }
    let compared = result.and_then(|(result, results)| {
        output.deliver(&result)?;
        if log.history.is_some() {
            let value = serde_json::from_str(&result).map_err(std::io::Error::from)?;
            recorder.record(&[Timed { at: now(), event: Event::Result(value) }])?;
        }
        let differences =
            expected.map(|file| file.differences(&scenario, &results.done, output.format));
        output.expectation.report(differences.as_deref())
    });
    // A customer that gave up has no result, but what it was told is still judged.
    let checked = recorder.kept.map_or(Ok(()), |events| check(&events, plays_whole_file));
    compared.and(checked)
}

fn check(events: &[Timed], plays_whole_file: bool) -> Result<(), Exit> {
    let mut checker = Checker::new(Guarantees::ALL);
    if !plays_whole_file {
        checker.expect_others();
    }
    events.iter().for_each(|event| checker.record(event));
    let verdict = checker.finish();
    logging::say(&verdict);
    Exit::unless_passed(&verdict)
}

/// Leaves in the scenario just what this call is to do.
fn choose_visits(
    arguments: &Arguments,
    scenario: &mut Scenario,
    resumed: Option<&Token>,
) -> Result<(), Exit> {
    let refuse = |why: String| Err(Exit::Usage(why));
    let file = arguments.file.display();
    let owner = resumed.map(|token| token.customer);
    let id = arguments.id.map(CustomerId).or(owner);
    if let Some(owner) = owner.filter(|owner| Some(*owner) != id) {
        return refuse(format!(
            "the session belongs to customer {owner}: leave out --id, or use another session file"
        ));
    }
    if let Some(command) = arguments.command.clone() {
        let operation = command.operation(arguments.account.clone().unwrap_or(SHARED));
        operation.validate().map_err(Exit::Usage)?;
        let target = arguments.dest.unwrap_or(Target::Any);
        if let Target::Branch(branch) = target
            && !scenario.branches.contains_key(&branch)
        {
            return refuse(format!(
                "{file} has no branch {branch}: it declares {}",
                name_branches(scenario.branches.keys().copied())
            ));
        }
        let steps = vec![Step { id: None, operation, target, at: Duration::ZERO }];
        scenario.visits =
            vec![Visit { customer: id.unwrap_or(CustomerId(1)), guarantees: None, steps }];
        scenario.format = Format::Events;
        return Ok(());
    }
    if arguments.dest.is_some() || arguments.account.is_some() {
        return refuse("--dest and --account go with a command, such as `deposit 400`".into());
    }
    scenario.visits.retain(|visit| id.is_none_or(|id| visit.customer == id));
    let Some(first) = scenario.visits.first() else {
        return refuse(match id {
            Some(id) => format!("{file} has no customer {id}"),
            None => format!("{file} has no customers: give a command, such as `query`"),
        });
    };
    if arguments.session.is_some()
        && scenario.visits.iter().any(|visit| visit.customer != first.customer)
    {
        return refuse(format!(
            "a session is one customer's, and {file} has several: choose one with --id"
        ));
    }
    Ok(())
}

/// Finds out what became of a write that an earlier call gave up on.
async fn settle(
    client: &Client,
    plan: &Plan,
    file: &mut SessionFile,
    recorder: &mut Recorder,
) -> Result<(), Exit> {
    let Some(Token { customer: id, saved }) = file.token.clone() else { return Ok(()) };
    let mut customer = Customer::new(id, plan.branches.clone(), plan.pacing, entropy(), saved);
    customer.set_copies(plan.copies);
    let mut outbox = Outbox::new(recorder.is_observing());
    let Some(operations) = customer.settle(now(), &mut outbox) else { return Ok(()) };
    let mut recorded = Ok(());
    let record = |events: &[Timed]| {
        recorded = std::mem::replace(&mut recorded, Ok(())).and(recorder.record(events))
    };
    let (done, failure) = client.complete(&mut customer, &mut outbox, record).await;
    file.save(Token { customer: id, saved: customer.saved() })?;
    for (operation, done) in
        operations.iter().zip(done).filter(|(operation, _)| operation.is_write())
    {
        let outcome = done
            .answer
            .refusal
            .map_or("it is applied, once".into(), |refusal| format!("it was refused: {refusal}"));
        let what =
            operation.key().map_or(operation.money().to_string(), |key| Escaped(key).to_string());
        logging::say(format_args!(
            "note: settled the earlier {} of {what} at branch {}: {outcome}",
            operation.interface(),
            done.branch
        ));
    }
    recorded?;
    failure.map_or(Ok(()), |failure| {
        Err(Exit::Failed(format!(
            "an earlier write is not settled, so nothing new was sent: {}",
            failure.text
        )))
    })
}
