//! `launcher`: runs a whole input file, and holds the tools around a run.

mod audit;
mod backup;
mod bench;
mod certify;
mod change;
mod child;
mod explore;
mod fleet;
mod grade;
mod init;
mod play;
mod review;
mod run;
mod status;

use std::process::ExitCode;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};

use super::{EXIT_CODES, answer_arguments, conclude, parse};
use crate::grade::run::keeper;

const EXAMPLES: &str = "\
Examples:
  launcher input/monotonic_writes.json
  launcher input/monotonic_writes.json --expect input/monotonic_writes.expected.json
  launcher input/three_customers.json --simulate --report run.html
  launcher input/anomalies/read_your_writes.json --guarantees none --check
  launcher play
  launcher grade input.json --run \"python main.py {input}\"";

/// What a student needs first, in this order. `--help` shows only these, and `launcher help` all.
const FIRST_FLAGS: [&str; 8] =
    ["expect", "output", "quiet", "simulate", "guarantees", "check", "report", "delay"];
const FIRST_TOOLS: [&str; 2] = ["play", "grade"];

const MORE: &str = "\
`launcher help` lists all flags and tools, such as those that run a lasting bank.
`launcher help TOOL` explains one tool.
";

/// Runs an input file: starts its branches, plays its customers, and prints the result
#[derive(Parser)]
#[command(name = "launcher", version)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    arg_required_else_help = true
)]
#[command(override_usage = "launcher <FILE> [OPTIONS]\n       launcher <TOOL> ...")]
struct Arguments {
    #[command(subcommand)]
    tool: Option<Tool>,
    #[command(flatten)]
    run: run::Arguments,
}

#[derive(Subcommand)]
enum Tool {
    /// Judge a recorded history
    Check(review::CheckArguments),
    /// Draw a recorded history, or work out its Lamport clocks
    Report(review::ReportArguments),
    /// Open a playground in the browser: edit a run, cause faults, and watch
    Play(play::Arguments),
    /// Judge someone else's result, or their program
    Grade(grade::Arguments),
    /// Search for a run that breaks a guarantee, in virtual time and under random faults
    Explore(explore::Arguments),
    /// Write the input file and the certificates for a bank on several hosts
    Init(init::Arguments),
    /// Write a certificate that opens only some accounts, or renew all certificates
    Certify(certify::Arguments),
    /// Show who is up, who lags and where the rights are
    Status(status::Arguments),
    /// Check that a running bank's balances add up, and that its journal explains them
    Audit(audit::Arguments),
    /// Add a branch to a running bank
    Add(change::AddArguments),
    /// Take a branch out of a running bank, whether it is alive or dead
    Retire(change::RetireArguments),
    /// Copy a running bank into one file, without pausing it
    Backup(backup::BackupArguments),
    /// Found a new bank from a backup, with the same branches or others
    Restore(backup::RestoreArguments),
    /// Measure a bank against a server that does nothing
    Bench(bench::Arguments),
    /// A process that the launcher starts for itself. The name is there for `ps`.
    #[command(name = child::COMMAND, hide = true)]
    Child { name: String },
    /// A process that `play` starts for itself.
    #[command(name = play::COMMAND, hide = true)]
    PlayAnswer,
    /// A process that `grade` starts for itself.
    #[command(name = keeper::COMMAND, hide = true)]
    Keeper(keeper::Arguments),
}

fn command(lists_all: bool) -> clap::Command {
    let command = Arguments::command().mut_args(|argument| {
        let id = argument.get_id().as_str();
        match FIRST_FLAGS.iter().position(|first| *first == id) {
            Some(place) => argument.help_heading(None).display_order(place).hide_env(!lists_all),
            None if argument.is_positional() => argument,
            // These variables name the files of a live bank, and a run would empty them.
            None if ["log", "history"].contains(&id) => argument.env(None).hide(!lists_all),
            None => argument.hide(!lists_all),
        }
    });
    // clap would list the tools before any flag.
    let tools = command.clone().disable_help_subcommand(true).mut_subcommands(|tool| {
        if lists_all || FIRST_TOOLS.contains(&tool.get_name()) { tool } else { tool.hide(true) }
    });
    let tools = tools.help_template("{subcommands}").render_help();
    let heading = command.get_styles().get_header();
    let end =
        format!("{heading}Tools:{heading:#}\n{}\n{MORE}\n{EXIT_CODES}\n\n{EXAMPLES}", tools.ansi());
    command.mut_subcommands(|tool| tool.hide(true)).after_help(end)
}

/// clap calls any word after the file a subcommand. It is more likely a second file, or follows a
/// tool that is misspelt or does not come first.
fn reword(error: clap::Error) -> clap::Error {
    let (ErrorKind::ArgumentConflict, Some(word)) =
        (error.kind(), error.get(ContextKind::InvalidSubcommand))
    else {
        return error;
    };
    let mut command = Arguments::command();
    let tools = command.get_subcommands().filter(|tool| !tool.is_hide_set());
    let tools = tools.map(clap::Command::get_name).collect::<Vec<_>>().join(", ");
    let message = format!(
        "unexpected argument {:?}\n\n  \
         tip: a run takes one file, and writes its result to --output FILE\n  \
         tip: a tool must be the first word: {tools}",
        word.to_string()
    );
    command.error(ErrorKind::UnknownArgument, message)
}

/// The `launcher` program.
pub fn main() -> ExitCode {
    let lists_all = std::env::args_os().nth(1).is_some_and(|word| word == "help");
    let Arguments { tool, run } = match parse(command(lists_all)) {
        Ok(arguments) => arguments,
        Err(answer) => {
            if answer.use_stderr() {
                grade::remove_grade_named_in(&Vec::from_iter(std::env::args_os()));
            }
            return answer_arguments(&reword(answer));
        }
    };
    conclude(|| match tool {
        None => run::run(&run),
        Some(Tool::Play(arguments)) => play::run(&arguments),
        Some(Tool::PlayAnswer) => play::answer(),
        Some(Tool::Check(arguments)) => review::check(&arguments),
        Some(Tool::Report(arguments)) => review::report(&arguments),
        Some(Tool::Grade(arguments)) => grade::run(&arguments),
        Some(Tool::Explore(arguments)) => explore::run(&arguments),
        Some(Tool::Init(arguments)) => init::run(&arguments),
        Some(Tool::Certify(arguments)) => certify::run(&arguments),
        Some(Tool::Status(arguments)) => status::run(&arguments),
        Some(Tool::Audit(arguments)) => audit::run(&arguments),
        Some(Tool::Add(arguments)) => change::add(&arguments),
        Some(Tool::Retire(arguments)) => change::retire(&arguments),
        Some(Tool::Backup(arguments)) => backup::backup(&arguments),
        Some(Tool::Restore(arguments)) => backup::restore(&arguments),
        Some(Tool::Bench(arguments)) => bench::run(&arguments),
        Some(Tool::Child { .. }) => child::run(),
        Some(Tool::Keeper(arguments)) => keeper::run(&arguments),
    })
}
