//! `customer`: replays a file's events, or sends one command, to running branches.

mod absent;
mod command;
mod feed;
mod import;
mod look_alikes;
mod session_commands;
mod session_file;
mod sheet;
mod statement;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{CommandFactory, Parser, Subcommand};

use super::logging::{self, LogOptions};
use super::options::{CustomerRules, Network};
use super::outputs::print_or_fail;
use super::progress::Progress;
use super::results::ResultOptions;
use super::{
    EXIT_CODES, Exit, answer_arguments, block_on, check_outputs, conclude, interruption, parse,
    read_scenario,
};
use crate::api::{Feed, Token};
use crate::bank::{
    Customer, CustomerId, Done, Event, Fate, PaymentId, Saved, Target, Text, Timed, name_branches,
};
use crate::causal::Guarantees;
use crate::check::Checker;
use crate::grpc::{Client, Holder, entropy, now};
use crate::scenario::{Format, Plan, Rules, Scenario, Script, Step, Visit};
use command::{Command, parse_target};
use session_commands::{SessionCommand, settle};
use session_file::SessionFile;
use statement::Listing;

const EXAMPLES: &str = "\
Examples:
  customer input/monotonic_writes.json
  customer input/monotonic_writes.json deposit 400 --dest 1 --session me.json
  customer input/monotonic_writes.json query --dest 2 --session me.json
  customer input/monotonic_writes.json statement --last 10 --session me.json";

/// Replays an input file's events against running branches, or sends one command
#[derive(Parser)]
#[command(name = "customer", version, after_help = format!("{EXIT_CODES}\n\n{EXAMPLES}"))]
#[command(override_usage = "customer <FILE> [COMMAND] [OPTIONS]", disable_help_subcommand = true)]
struct Arguments {
    /// The input file
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    #[command(subcommand)]
    command: Option<AnyCommand>,
    /// Replay only this customer. For a command: who sends it [default: 1]
    #[arg(long, value_name = "N")]
    id: Option<u64>,
    /// The branch to send a command to, or any [default: any]
    #[arg(long, visible_alias = "branch", value_name = "N", value_parser = parse_target)]
    dest: Option<Target>,
    /// The account that a command is about [default: shared]
    #[arg(long, value_name = "NAME")]
    account: Option<Text>,
    /// Your own words on a payment, which the statements of its accounts show
    #[arg(long, value_name = "TEXT")]
    reference: Option<String>,
    /// Make a payment count at most once in the whole bank, however often it is sent
    #[arg(long, value_name = "TEXT")]
    payment_id: Option<String>,
    /// Have each write stored at this many branches, if that is more than their own --copies
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..))]
    copies: Option<u16>,
    /// Keep the session in this file between calls
    #[arg(long, value_name = "FILE")]
    session: Option<PathBuf>,
    /// Exit with 1 if a write is refused or cancelled
    #[arg(long)]
    fail_on_refusal: bool,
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

#[derive(Subcommand)]
enum AnyCommand {
    #[command(flatten)]
    Operation(Command),
    #[command(flatten)]
    Listing(Listing),
    /// Print each payment of the whole bank once, as a line of JSON
    Feed(feed::FeedArguments),
    /// Make the payments in a CSV file, each at most once however often it is run
    Import {
        /// With the columns id, kind, account, to, money and reference
        #[arg(value_name = "PAYMENTS.csv")]
        payments: PathBuf,
    },
    #[command(flatten)]
    Session(SessionCommand),
}

/// The `customer` program.
pub fn main() -> ExitCode {
    // Flags may stand before or after a command.
    let parser = Arguments::command().mut_args(|argument| {
        let is_flag = !argument.is_positional();
        argument.global(is_flag)
    });
    let doubled = doubled_flag(parser.clone());
    let arguments: Arguments = match parse(parser) {
        Ok(arguments) => arguments,
        Err(answer) => return answer_arguments(&answer),
    };
    if let Some(flag) = doubled {
        let why = format!("--{flag} is given twice, with different values: drop one");
        return conclude(|| Err(Exit::Usage(why)));
    }
    conclude(|| match (&arguments.command, &arguments.session) {
        (command, _)
            if arguments.payment_id.is_some()
                && !matches!(command, Some(AnyCommand::Operation(_))) =>
        {
            Err(Exit::Usage("--payment-id goes with deposit, withdraw, transfer or pay".into()))
        }
        (Some(AnyCommand::Feed(feed)), _) => print_feed(&arguments, feed),
        (Some(AnyCommand::Import { payments }), _) => import(&arguments, payments),
        (None | Some(AnyCommand::Listing(_) | AnyCommand::Session(_)), _)
            if arguments.reference.is_some() =>
        {
            Err(Exit::Usage("--reference goes with deposit, withdraw, transfer or pay".into()))
        }
        (Some(AnyCommand::Listing(_) | AnyCommand::Session(_)), _) if arguments.wants_events() => {
            Err(Exit::Usage("--check, --expect and --format do not go with this command".into()))
        }
        (Some(AnyCommand::Session(_)), _)
            if arguments.dest.is_some() || arguments.account.is_some() =>
        {
            Err(Exit::Usage(
                "this command is about the whole session: drop --dest and --account".into(),
            ))
        }
        (Some(AnyCommand::Listing(listing)), _) => list(&arguments, listing),
        (Some(AnyCommand::Session(_)), None) => {
            Err(Exit::Usage("this command needs the session's file: give --session FILE".into()))
        }
        (Some(AnyCommand::Session(SessionCommand::Resolve)), Some(path)) => {
            resolve(&arguments, path)
        }
        (Some(AnyCommand::Session(SessionCommand::Merge { other })), Some(path)) => {
            session_commands::merge(path, other)
        }
        _ => run(&arguments),
    })
}

/// A flag that has one value before the command and another after it. clap would take the second.
fn doubled_flag(parser: clap::Command) -> Option<String> {
    let before = Arguments::command().ignore_errors(true).try_get_matches().ok()?;
    let taken = parser.try_get_matches().ok()?;
    let is_doubled = |id: &str| {
        before.value_source(id) == Some(ValueSource::CommandLine)
            && !before.get_raw(id).into_iter().flatten().eq(taken.get_raw(id).into_iter().flatten())
    };
    let flags = Arguments::command();
    flags
        .get_arguments()
        .find(|flag| is_doubled(flag.get_id().as_str()))?
        .get_long()
        .map(Into::into)
}

impl Arguments {
    /// The file's rules, then the session's guarantees, and then the flags.
    fn choose_rules(&self, scenario: &Scenario, resumed: Option<&Token>) -> Result<Rules, Exit> {
        let mut rules = scenario.settings.rules();
        resumed.iter().for_each(|token| rules.guarantees = token.saved.token.session.guarantees());
        self.rules.apply(&mut rules);
        rules.copies = self.copies.map_or(rules.copies, usize::from);
        rules.config(scenario).check_copies(rules.copies).map_err(Exit::Usage)?;
        Ok(rules)
    }

    /// Whether a flag is given that needs the result of events.
    fn wants_events(&self) -> bool {
        self.check || self.results.expectation.expect.is_some() || self.results.format.is_some()
    }

    /// Refuses an output that would overwrite another file of the call.
    fn check_outputs(&self) -> Result<(), Exit> {
        let Self { file, results, logging: log, session, .. } = self;
        let outputs =
            [results.output.as_deref(), log.file(), log.history.as_deref(), session.as_deref()];
        check_outputs(&[Some(file), results.expectation.expect.as_deref()], &outputs)
    }

    fn judge_refusals<'a>(&self, mut answers: impl Iterator<Item = &'a Done>) -> Result<(), Exit> {
        let fails = self.fail_on_refusal && answers.any(|done| done.answer.refusal.is_some());
        if fails { Err(Exit::Mismatch) } else { Ok(()) }
    }
}

fn resolve(arguments: &Arguments, path: &Path) -> Result<(), Exit> {
    let scenario = read_scenario(&arguments.file)?;
    arguments.check_outputs()?;
    let mut file = SessionFile::open(path)?;
    let token = session_commands::existing(&file, path)?;
    if token.saved.pending.is_none() {
        logging::say("note: the session holds no write whose outcome is unknown");
    }
    let rules = arguments.choose_rules(&scenario, Some(&token))?;
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let mut recorder = arguments.logging.start(Duration::MAX)?;
    recorder.record(&[Timed::began(&rules.config(&scenario), recorder.style.utc_offset, now())])?;
    let plan = rules.customers(&scenario);
    let found = block_on(session_commands::take_up(
        Customer::resolve,
        token,
        &client,
        &plan,
        &mut recorder,
    ));
    let found = found?;
    // The answer goes out before the session forgets the write, so a crash in between loses nothing.
    if found.failure.is_none() || !found.writes.is_empty() {
        logging::flush()?;
        match arguments.results.output {
            Some(_) => arguments.results.deliver(&found.to_json())?,
            None => print_or_fail(found.to_json())?,
        }
    }
    file.save(found.token)?;
    match found.failure {
        Some(failure) => Err(Exit::Failed(failure.text)),
        None => arguments.judge_refusals(found.writes.iter().map(|(_, done)| done)),
    }
}

/// Sets up a command that is about the whole bank, for this reason, and so has no session.
fn reach_bank(arguments: &Arguments, reason: &str) -> Result<(Client, Plan), Exit> {
    let Arguments { account, reference, session, results, .. } = arguments;
    let has_other = account.is_some() || reference.is_some() || session.is_some();
    if has_other || results.output.is_some() || arguments.wants_events() {
        return Err(Exit::Usage(format!(
            "{reason}: drop --account, --reference, --session, --output, --check, --expect and --format"
        )));
    }
    let mut scenario = read_scenario(&arguments.file)?;
    choose_visits(arguments, &mut scenario, None)?;
    let plan = arguments.choose_rules(&scenario, None)?.customers(&scenario);
    Ok((Client { routes: arguments.network.routes(&scenario, Holder::Customer)? }, plan))
}

fn import(arguments: &Arguments, path: &Path) -> Result<(), Exit> {
    let (client, plan) = reach_bank(arguments, "an import has all that it needs in its file")?;
    let sheet = import::read(path)?;
    // With all guarantees, a row sees those above it, at whichever branch and in whichever run.
    let mut customer = Customer::new(
        plan.visits[0].customer,
        plan.branches,
        plan.pacing,
        entropy(),
        Saved::default(),
    );
    customer.set_copies(plan.copies);
    let target = arguments.dest.unwrap_or(Target::Any);
    let refused = block_on(import::pay(&sheet, &client, &mut customer, target))?;
    if arguments.fail_on_refusal && refused > 0 { Err(Exit::Mismatch) } else { Ok(()) }
}

fn print_feed(arguments: &Arguments, options: &feed::FeedArguments) -> Result<(), Exit> {
    let (client, plan) = reach_bank(arguments, "a feed prints the whole bank's payments")?;
    let mut feed = Feed::new(client, plan.pacing, options.after.as_deref().unwrap_or_default());
    feed.visit(arguments.dest.unwrap_or(Target::Any));
    block_on(feed::print(options, feed))
}

fn list(arguments: &Arguments, listing: &Listing) -> Result<(), Exit> {
    let Arguments { results: output, .. } = arguments;
    let mut scenario = read_scenario(&arguments.file)?;
    arguments.check_outputs()?;
    let mut session = arguments.session.as_deref().map(SessionFile::open).transpose()?;
    let resumed = session.as_ref().and_then(|file| file.token.clone());
    choose_visits(arguments, &mut scenario, resumed.as_ref())?;
    let plan = arguments.choose_rules(&scenario, resumed.as_ref())?.customers(&scenario);
    let (id, query) = (plan.visits[0].customer, &plan.visits[0].steps[0]);
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let mut recorder = arguments.logging.start(Duration::MAX)?;
    let work = async {
        if let Some(file) = &mut session {
            settle(&client, &plan, file, &mut recorder).await?;
        }
        let saved = session.as_ref().and_then(|file| Some(file.token.clone()?.saved));
        let mut customer = Customer::new(
            id,
            plan.branches.clone(),
            plan.pacing,
            entropy(),
            saved.unwrap_or_default(),
        );
        customer.set_guarantees(plan.guarantees);
        let fetched =
            listing.fetch(&client, &mut customer, query.target, query.operation.account()).await;
        let text = fetched.map_err(|failure| Exit::Failed(failure.text))?;
        session
            .iter_mut()
            .try_for_each(|file| file.save(Token { customer: id, saved: customer.saved() }))?;
        Ok(text)
    };
    let text = block_on(async {
        tokio::select! {
            text = work => text,
            never = absent::watch(&arguments.file, &arguments.network, &plan, &client.routes) => match never {},
        }
    });
    output.deliver(&text?)
}

fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { file, results: output, logging: log, .. } = arguments;
    let mut scenario = read_scenario(file)?;
    let expected = output.expectation.read()?;
    arguments.check_outputs()?;
    let mut session = arguments.session.as_deref().map(SessionFile::open).transpose()?;
    let resumed = session.as_ref().and_then(|file| file.token.clone());
    let all_visits = scenario.visits.len();
    choose_visits(arguments, &mut scenario, resumed.as_ref())?;
    let plays_whole_file = arguments.command.is_none() && scenario.visits.len() == all_visits;

    let rules = arguments.choose_rules(&scenario, resumed.as_ref())?;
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
        let ended = tokio::select! {
            ended = work => Some(ended),
            () = interrupted => None,
            never = absent::watch(file, &arguments.network, &plan, &client.routes) => match never {},
        };
        let Some(script) = script else {
            ended.transpose()?;
            return Err(Exit::Failed("interrupted: nothing new was sent".into()));
        };
        match ended {
            Some(Ok(())) => {
                let results = script.into_results();
                if let (Some(_), Some(done)) =
                    (&arguments.command, results.done.iter().flatten().next())
                {
                    let operation = &plan.visits[0].steps[0].operation;
                    look_alikes::warn_at(&client, done.branch, operation).await;
                }
                Ok(results)
            }
            Some(Err(exit)) => Err(exit.adding(format_args!("Stopped: {}", what_stands(&script)))),
            None => Err(Exit::Failed(format!("interrupted: {}", what_stands(&script)))),
        }
    });
    let answers = results.iter().flat_map(|results| results.done.iter().flatten());
    let accepted = arguments.judge_refusals(answers.clone());
    for Done { answer, .. } in answers.filter(|_| arguments.command.is_some()) {
        if let Some(refusal) = answer.refusal {
            logging::say(format_args!("note: {}", answer.explain(refusal)));
        } else if let Some(Fate::Refused(refusal)) = answer.fate {
            logging::say(format_args!("note: {refusal}"));
        } else if answer.repeated && arguments.payment_id.is_some() {
            logging::say("note: the payment had been made before, and was not made again");
        }
    }
    let result = results.and_then(|results| Ok((output.text(&scenario, &results)?, results)));
    if session.is_some_and(|file| file.token.is_some_and(|token| token.saved.pending.is_some())) {
        logging::say(
            "note: the session holds a write that is unknown or not yet safe, and its next call settles it. \
             To find out without sending it again, use `resolve`",
        );
    }
    let compared = result.and_then(|(result, results)| {
        let has_written = scenario
            .visits
            .iter()
            .flat_map(|visit| &visit.steps)
            .any(|step| step.operation.is_write());
        let warn = |exit: Exit| {
            if has_written {
                exit.adding("Every event was answered, and its write stands")
            } else {
                exit
            }
        };
        output.deliver(&result).map_err(warn)?;
        if log.history.is_some() {
            let value = serde_json::from_str(&result).map_err(std::io::Error::from)?;
            recorder
                .record(&[Timed { at: now(), event: Event::Result(value) }])
                .map_err(|error| warn(error.into()))?;
        }
        let differences =
            expected.map(|file| file.differences(&scenario, &results.done, output.format));
        output.expectation.report(differences.as_deref())
    });
    // A customer that gave up has no result, but what it was told is still judged.
    let checked = recorder.kept.map_or(Ok(()), |events| check(&events, plays_whole_file));
    compared.and(checked).and(accepted)
}

/// What a call that was cut short may have done.
fn what_stands(script: &Script) -> &'static str {
    if script.has_write_at_risk() {
        "the outcome of a write that was under way is unknown"
    } else if script.progress() > 0 {
        "what was answered stands, and the rest changed nothing"
    } else {
        "what was not answered changed nothing"
    }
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
    let command = match &arguments.command {
        Some(AnyCommand::Operation(command)) => Some(command.clone()),
        Some(AnyCommand::Listing(_) | AnyCommand::Feed(_) | AnyCommand::Import { .. }) => {
            Some(Command::Query)
        }
        _ => None,
    };
    if let Some(command) = command {
        let mut operation = command.operation(arguments.account.clone()).map_err(Exit::Usage)?;
        operation
            .set_reference(arguments.reference.as_deref().unwrap_or_default())
            .map_err(Exit::Usage)?;
        if let Some(id) = &arguments.payment_id {
            operation = operation.with_id(PaymentId::new(id));
        }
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
