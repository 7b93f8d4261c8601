//! The event log's lines. Those of a plain run are the course project's, word for word.

use std::fmt::{self, Write};
use std::time::Duration;

use crate::bank::{
    Answer, Attempt, BranchId, Content, CustomerId, Escaped, Event, Money, Operation, Outcome,
    Refusal, SHARED, SetView, Time, count, show_duration,
};
use crate::causal::{Guarantee, Guarantees};

/// Whose line it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Process {
    Customer(CustomerId),
    Branch(BranchId),
    Launcher,
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Customer(id) => write!(f, "Client({id})"),
            Self::Branch(id) => write!(f, "Branch({id})"),
            Self::Launcher => f.write_str("Launcher"),
        }
    }
}

/// One line of the log, without its timestamp.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LogLine {
    pub process: Process,
    pub text: String,
}

/// `2022-11-30 01:44:00.412`, at `utc_offset` seconds east of UTC.
pub(crate) fn timestamp(at: Time, utc_offset: i32) -> String {
    let micros =
        i64::try_from(at.0).unwrap_or(i64::MAX).saturating_add(i64::from(utc_offset) * 1_000_000);
    let moment = chrono::DateTime::from_timestamp_micros(micros).unwrap_or_default();
    moment.format("%Y-%m-%d %H:%M:%S%.3f").to_string()
}

/// The lines that tell of an event: none for most that a plain run does not show, unless `verbose`.
pub(crate) fn lines(event: &Event, verbose: bool) -> Vec<LogLine> {
    let says = |process: Process, text: fmt::Arguments<'_>| {
        vec![LogLine { process, text: format!("{process}: {text}") }]
    };
    let branch = |origin| Process::Branch(BranchId::from(origin));
    match event {
        Event::Sent { attempt, branch, operation, write_set, read_set, .. } => {
            let process = Process::Customer(attempt.customer);
            let mut text = format!(
                "{process} ---> Branch({branch}): {}",
                fields(operation, operation.money())
            );
            let operation = operation.shown();
            for (name, text_of) in [("to", operation.to()), ("value", operation.value())] {
                text_of.iter().for_each(|value| field(&mut text, name, FieldText(value)));
            }
            if operation.has_legs() {
                field(&mut text, "legs", operation.legs().len());
            }
            field(&mut text, "writeSet", write_set);
            read_set.iter().for_each(|set| field(&mut text, "readSet", set));
            vec![LogLine { process, text }]
        }
        Event::Served { origin, attempt, operation, set, outcome, waived, copies } => {
            let process = branch(*origin);
            let mut lines = served(process, *attempt, operation, set, outcome, *waived);
            if let (Outcome::Answered(Answer { write: Some(_), .. }), Some(copies)) =
                (outcome, copies)
            {
                // The reply has not gone yet. The customer's log tells how it ends.
                lines.pop();
                lines.extend(says(
                    process,
                    format_args!("Reply once {copies} branches have stored the write"),
                ));
            }
            lines
        }
        Event::Received { attempt, write_set: Some(set), .. } => says(
            Process::Customer(attempt.customer),
            format_args!("Receive successful reply and update current writeSet to {set}"),
        ),
        Event::Unanswered { attempt, branch, cause } => says(
            Process::Customer(attempt.customer),
            format_args!("No answer from Branch({branch}): {}", Escaped(cause)),
        ),
        Event::Slept { customer, micros } => says(
            Process::Customer(*customer),
            format_args!("Sleep {} and retry", show_duration(Duration::from_micros(*micros))),
        ),
        Event::GaveUp { customer, step, unknown, reason } => {
            let outcome = if *unknown { ", whose outcome is unknown" } else { "" };
            says(
                Process::Customer(*customer),
                format_args!("Give up on event {step}{outcome}: {}", Escaped(reason)),
            )
        }
        Event::Applied { origin, set, .. } => says(
            branch(*origin),
            format_args!("Receive Branch propagate request and update current writeSet to {set}"),
        ),
        Event::Merged { origin, via, set, .. } => says(
            branch(*origin),
            format_args!(
                "Receive the state of Branch({}) and update current writeSet to {set}",
                via.from
            ),
        ),
        Event::Rose { origin, stage } => {
            says(branch(*origin), format_args!("{}", stage.announcement()))
        }
        Event::Fault { text, .. } => {
            says(Process::Launcher, format_args!("Stage a fault: {}", Escaped(text)))
        }
        Event::Note { branch, warning, text } if *warning || verbose => {
            says(Process::Branch(*branch), format_args!("{}", Escaped(text)))
        }
        Event::Started { origin, set, balance, .. } if verbose => {
            says(branch(*origin), format_args!("Start with balance {balance} and writeSet({set})"))
        }
        Event::HeldBack { origin, write, number, .. } if verbose => says(
            branch(*origin),
            format_args!(
                "Hold back write {number} of Branch({}) until its causes arrive",
                write.origin.replica
            ),
        ),
        Event::Granted { origin, to, account, money } if verbose => says(
            branch(*origin),
            format_args!(
                "Grant Branch({to}) the rights to {money} of account({})",
                FieldText(account)
            ),
        ),
        Event::Message { via, to, content, lost: false } if verbose => says(
            Process::Branch(*to),
            format_args!("Receive from Branch({}) {}", via.from, describe(content)),
        ),
        Event::Message { via, to, content, lost: true } if verbose => says(
            Process::Branch(via.from),
            format_args!("Send Branch({to}) {}, which is lost", describe(content)),
        ),
        Event::Final { origin, applied, .. } if verbose => says(
            branch(*origin),
            format_args!("Stop with {} applied", count(applied.count(), "write")),
        ),
        _ => Vec::new(),
    }
}

fn describe(content: &Content) -> String {
    let (what, account) = match content {
        Content::Writes { count: writes, .. } => {
            return format!("a propagation of {}", count(*writes, "write"));
        }
        Content::Want { account, money } => {
            (format!("a request for the rights to {money} of"), account)
        }
        Content::Grant { account } => ("a grant of rights to".into(), account),
        Content::NoRights { account } => ("a refusal of rights to".into(), account),
    };
    format!("{what} account({})", FieldText(account))
}

/// A branch's lines for one try. The last is the reply.
fn served(
    process: Process,
    attempt: Option<Attempt>,
    operation: &Operation,
    set: &SetView,
    outcome: &Outcome,
    waived: Option<Guarantees>,
) -> Vec<LogLine> {
    let mut lines = Vec::new();
    let mut say = |text: fmt::Arguments<'_>| {
        lines.push(LogLine { process, text: format!("{process}: {text}") })
    };
    let (money, result, reason) = match outcome {
        Outcome::Answered(answer) => {
            if answer.repeated && operation.payment_id().is_some() {
                say(format_args!(
                    "Receive Client request whose id is decided, and repeat its outcome"
                ));
            } else if answer.repeated {
                say(format_args!("Receive Client request again and repeat its outcome"));
            } else if answer.refusal == Some(Refusal::Cancelled) {
                say(format_args!("Receive Client request to resolve a write, and cancel it"));
            } else {
                say(format_args!("{}", admission(set, waived)));
                if let Some(write) = answer.write {
                    say(format_args!(
                        "Execute Client request and update current writeSet to {}",
                        set.after(write)
                    ));
                }
            }
            let result = if answer.refusal.is_some() { "refused" } else { "success" };
            (answer.balance, result, answer.refusal.map(|refusal| refusal.to_string()))
        }
        Outcome::Behind => {
            say(format_args!(
                "Receive Client request which does NOT match current writeSet({set})"
            ));
            (Money::ZERO, "failed", None)
        }
        Outcome::Failed(reason) => (Money::ZERO, "failed", Some(reason.clone())),
        Outcome::Error(reason) => (Money::ZERO, "error", Some(reason.clone())),
    };
    let customer = attempt.map_or("?".into(), |attempt| attempt.customer.to_string());
    let mut text = format!("{process} ---> Client({customer}): {}", fields(operation, money));
    if let Outcome::Answered(answer) = outcome {
        answer.value.iter().for_each(|value| field(&mut text, "value", FieldText(value)));
        answer.fate.iter().for_each(|fate| field(&mut text, "payment", fate.name()));
    }
    field(&mut text, "result", result);
    reason.iter().for_each(|reason| field(&mut text, "reason", FieldText(reason)));
    lines.push(LogLine { process, text });
    lines
}

/// Why a branch with this set serves a request.
fn admission(set: &SetView, waived: Option<Guarantees>) -> String {
    let Some(waived) = waived else {
        return format!("Receive Client request which matches current writeSet({set})");
    };
    let names: Vec<_> = waived.iter().map(Guarantee::name).collect();
    format!(
        "Receive Client request and serve it although current writeSet({set}) is behind: {} {} off",
        names.join(" and "),
        if names.len() == 1 { "is" } else { "are" }
    )
}

/// What a request and its reply both show.
fn fields(operation: &Operation, money: Money) -> String {
    let mut text = format!("intf({}), money({money})", operation.shown().interface());
    if *operation.account() != SHARED {
        field(&mut text, "account", FieldText(operation.account()));
    }
    operation.key().iter().for_each(|key| field(&mut text, "key", FieldText(key)));
    operation
        .payment_id()
        .iter()
        .for_each(|id| field(&mut text, "paymentId", FieldText(id.text())));
    text
}

fn field(text: &mut String, name: &str, value: impl fmt::Display) {
    // Writing to a string cannot fail.
    let _ = write!(text, ", {name}({value})");
}

/// A user's text inside a field's brackets. It is quoted if it could pass for the field's end.
struct FieldText<'a>(&'a str);

impl fmt::Display for FieldText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = Escaped(self.0).to_string();
        if text.contains(['(', ')']) || text.starts_with('"') {
            write!(f, "\"{}\"", text.replace('"', "\\\""))
        } else {
            f.write_str(&text)
        }
    }
}
