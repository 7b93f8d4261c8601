//! Writes results and input files, straight to text: a tree for a million events would be large.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::dialect::Dialect;
use super::quoted::Quoted;
use super::{End, Fault, Format, Mistake, Scenario, Step, Stray, Visit};
use crate::bank::{Done, Operation, SHARED, Target, exact_duration};

impl Format {
    /// The result of a run. `done[i]` holds the finished steps of `visits[i]`, perhaps not all.
    pub fn result(self, visits: &[Visit], done: &[Vec<Done>]) -> String {
        ResultText { format: self, visits, done }.to_string()
    }
}

struct ResultText<'a> {
    format: Format,
    visits: &'a [Visit],
    done: &'a [Vec<Done>],
}

impl ResultText<'_> {
    /// Each visit with its finished steps.
    fn visits(&self) -> impl Iterator<Item = (&Visit, impl Iterator<Item = (&Step, &Done)>)> {
        self.visits.iter().enumerate().map(|(index, visit)| {
            (visit, visit.steps.iter().zip(self.done.get(index).into_iter().flatten()))
        })
    }

    /// The steps that have an entry of their own.
    fn steps(&self) -> impl Iterator<Item = (&Visit, &Step, &Done)> {
        self.visits()
            .flat_map(|(visit, steps)| steps.map(move |(step, done)| (visit, step, done)))
            .filter(|(_, step, _)| self.format == Format::Events || !step.operation.is_write())
    }
}

impl Display for ResultText<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let several = match self.format {
            Format::Recv => self.visits.len() > 1,
            _ => self.steps().nth(1).is_some(),
        };
        let (open, close) = if several { ("[\n  ", "\n]\n") } else { ("[", "]\n") };
        f.write_str(open)?;
        match self.format {
            Format::Balance => join(f, ",\n  ", self.steps(), |f, (visit, step, done)| {
                write!(f, r#"{{"id": {}"#, visit.customer)?;
                write_outcome(f, &step.operation, done)
            }),
            Format::Events => join(f, ",\n  ", self.steps(), |f, (visit, step, done)| {
                write!(f, r#"{{"id": {}, "recv": ["#, visit.customer)?;
                let interface = step.operation.shown().interface();
                write!(f, r#"{{"interface": "{interface}", "branch": {}"#, done.branch)?;
                write_outcome(f, &step.operation, done)?;
                f.write_str("]}")
            }),
            Format::Recv => join(f, ",\n  ", self.visits(), |f, (visit, steps)| {
                write!(f, r#"{{"id": {}, "recv": ["#, visit.customer)?;
                join(f, ", ", steps, |f, (step, done)| {
                    write!(f, r#"{{"interface": "{}""#, step.operation.shown().interface())?;
                    write_outcome(f, &step.operation, done)
                })?;
                f.write_str("]}")
            }),
        }?;
        f.write_str(close)
    }
}

/// Ends an object with what the customer learned.
fn write_outcome(f: &mut Formatter<'_>, operation: &Operation, done: &Done) -> fmt::Result {
    write_account(f, operation)?;
    member(f, "payment-id", operation.payment_id().map(|id| Quoted(id.text())))?;
    match operation {
        _ if done.answer.refusal.is_some() => f.write_str(r#", "result": "fail""#),
        Operation::Query { .. } => member(f, "balance", Some(done.answer.balance)),
        Operation::Lookup { .. } => {
            member(f, "payment", done.answer.fate.map(|fate| Quoted(fate.name())))
        }
        Operation::Get { key, .. } => {
            member(f, "key", Some(Quoted(key)))?;
            match &done.answer.value {
                Some(value) => member(f, "value", Some(Quoted(value))),
                None => f.write_str(r#", "value": null"#),
            }
        }
        _ => f.write_str(r#", "result": "success""#),
    }?;
    f.write_str("}")
}

impl Scenario {
    /// An input file that reads back as this scenario, with one event on each line. It names
    /// targets in the style that calls for the same result format, where the events allow.
    pub fn to_json(&self) -> String {
        self.to_json_in(&Dialect::default())
    }

    /// The same, with another file's spellings.
    pub fn to_json_in(&self, dialect: &Dialect) -> String {
        InputFile(self, dialect).to_string()
    }
}

struct InputFile<'a>(&'a Scenario, &'a Dialect);

impl Display for InputFile<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Scenario { branches, opening, visits, faults, settings, .. } = self.0;
        f.write_str("[\n  ")?;
        let settings = settings.members();
        if !settings.is_empty() {
            f.write_str(r#"{"type": "settings""#)?;
            settings.iter().try_for_each(|(key, value)| member(f, key, Some(value)))?;
            f.write_str("},\n  ")?;
        }
        for visit in visits {
            write!(f, r#"{{"id": {}, "type": {}"#, visit.customer, self.1.customer)?;
            member(f, "guarantees", visit.guarantees.map(|chosen| format!("\"{chosen}\"")))?;
            write!(f, ", {}: [", self.1.events)?;
            join(f, ",", &visit.steps, |f, step| self.write_event(f, visit, step))?;
            f.write_str(if visit.steps.is_empty() { "]},\n  " } else { "\n  ]},\n  " })?;
        }
        join(f, ",\n  ", branches, |f, (id, address)| {
            write!(f, r#"{{"id": {id}, "type": {}, "balance": {opening}"#, self.1.branch)?;
            member(f, "address", address.as_deref().map(Quoted))?;
            f.write_str("}")
        })?;
        for fault in faults {
            f.write_str(",\n  ")?;
            write_fault(f, fault)?;
        }
        f.write_str("\n]\n")
    }
}

impl InputFile<'_> {
    fn write_event(&self, f: &mut Formatter<'_>, visit: &Visit, step: &Step) -> fmt::Result {
        let Self(Scenario { format, opening, .. }, dialect) = *self;
        let operation = step.operation.shown();
        write!(f, "\n    {{\"interface\": \"{}\"", operation.interface())?;
        step.id.iter().try_for_each(|id| write!(f, ", {}: {id}", dialect.event_id))?;
        let idle = dialect.has_money_on_queries && matches!(operation, Operation::Query { .. });
        write_operation(f, operation)?;
        member(f, "payment-id", step.operation.payment_id().map(|id| Quoted(id.text())))?;
        member(f, "money", idle.then_some(*opening))?;
        let key = if *format == Format::Events { "branch" } else { "dest" };
        match step.target {
            Target::Branch(id)
                if *format == Format::Recv && visit.customer.0 == u64::from(id.0) => {}
            Target::Branch(id) => member(f, key, Some(id))?,
            Target::Any => member(f, key, Some(Quoted("any")))?,
        }
        member(f, "at", unless_zero(step.at))?;
        f.write_str("}")
    }
}

/// Writes the members of an event or a leg that follow its interface.
fn write_operation(f: &mut Formatter<'_>, operation: &Operation) -> fmt::Result {
    if let Operation::Payment { legs, .. } = operation {
        f.write_str(r#", "legs": ["#)?;
        join(f, ", ", &legs[..], |f, leg| {
            write!(f, r#"{{"interface": "{}""#, leg.interface())?;
            write_operation(f, leg)?;
            f.write_str("}")
        })?;
        return f.write_str("]");
    }
    write_account(f, operation)?;
    member(f, "money", operation.debit().or(operation.credit()).map(|(_, money)| money))?;
    let texts = [operation.to(), operation.key(), operation.value(), operation.reference()];
    let mut members = ["to", "key", "value", "reference"].into_iter().zip(texts);
    members.try_for_each(|(key, text)| member(f, key, text.map(|text| Quoted(text))))
}

fn write_fault(f: &mut Formatter<'_>, fault: &Fault) -> fmt::Result {
    let (at, until) = fault.span();
    let mut end = ("until", until.map(time));
    match fault {
        Fault::Link(link) => {
            f.write_str(r#"{"type": "link""#)?;
            for (key, end) in [("from", link.from), ("to", link.to)] {
                match end {
                    End::Branches => {}
                    End::Branch(id) => member(f, key, Some(id))?,
                    End::Customers => member(f, key, Some(Quoted("customers")))?,
                }
            }
            member(f, "delay", unless_zero(link.delay))?;
            member(f, "jitter", unless_zero(link.jitter))?;
            member(f, "loss", (link.loss != 0.0).then_some(link.loss))?;
            member(f, "duplication", (link.duplication != 0.0).then_some(link.duplication))?;
            member(f, "bandwidth", link.bandwidth.map(|bytes| format!("\"{bytes}B/s\"")))?;
        }
        Fault::Message(message) => {
            f.write_str(r#"{"type": "message""#)?;
            message.members().iter().try_for_each(|(key, value)| member(f, key, Some(value)))?;
            end.1 = None;
        }
        Fault::Partition { groups, .. } => {
            f.write_str(r#"{"type": "partition", "groups": [["#)?;
            join(f, "], [", groups, |f, group| join(f, ", ", group, |f, id| id.fmt(f)))?;
            f.write_str("]]")?;
        }
        Fault::Crash { branch, wipe, restart, .. } => {
            begin_fault(f, if *wipe { "wipe" } else { "crash" }, branch)?;
            let written = restart.map_or(r#""never""#.into(), time);
            end = ("restart", (*restart != wipe.then_some(at)).then_some(written));
        }
        Fault::Pause { branch, .. } => begin_fault(f, "pause", branch)?,
        Fault::SlowDisk { branch, delay, .. } => {
            begin_fault(f, "disk", branch)?;
            member(f, "delay", Some(time(*delay)))?;
        }
        Fault::CustomerCrash { customer, resolves, .. } => {
            write!(f, r#"{{"type": "crash", "customer": {customer}"#)?;
            member(f, "resolve", resolves.then_some(true))?;
            end.0 = "restart";
        }
        Fault::Mistake(Mistake::Copy { stray, backup }) => {
            begin_stray(f, "copy", stray)?;
            member(f, "backup", (*backup != at).then(|| time(*backup)))?;
        }
        Fault::Mistake(Mistake::Replace(stray)) => begin_stray(f, "replace", stray)?,
        Fault::Mistake(Mistake::Restore { branch, backup, .. }) => {
            begin_fault(f, "restore", branch.map_or(r#""all""#.into(), |id| id.to_string()))?;
            member(f, "backup", Some(time(*backup)))?;
            end.1 = None;
        }
        Fault::Mistake(Mistake::Foreign { branch, .. }) => begin_fault(f, "foreign", branch)?,
        Fault::Backup { .. } => f.write_str(r#"{"type": "backup""#)?,
        Fault::Join { branch, .. } => {
            begin_fault(f, "join", branch)?;
            end.1 = None;
        }
        Fault::Leave { branches, .. } => {
            let ids: Vec<_> = branches.iter().map(ToString::to_string).collect();
            begin_fault(f, "leave", format_args!("[{}]", ids.join(", ")))?;
            end.1 = None;
        }
    }
    member(f, "at", unless_zero(at))?;
    member(f, end.0, end.1)?;
    f.write_str("}")
}

fn begin_fault(f: &mut Formatter<'_>, name: &str, branch: impl Display) -> fmt::Result {
    write!(f, r#"{{"type": "{name}", "branch": {branch}"#)
}

fn begin_stray(f: &mut Formatter<'_>, name: &str, stray: &Stray) -> fmt::Result {
    begin_fault(f, name, stray.branch)?;
    let ids: Vec<_> = stray.customers.iter().map(ToString::to_string).collect();
    member(f, "customers", (!ids.is_empty()).then(|| format!("[{}]", ids.join(", "))))
}

fn write_account(f: &mut Formatter<'_>, operation: &Operation) -> fmt::Result {
    let account = operation.account();
    member(f, "account", (*account != SHARED).then_some(Quoted(account)))
}

/// Adds a key to an object that has one already, if there is a value.
fn member(f: &mut Formatter<'_>, key: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, r#", "{key}": {value}"#))
}

fn join<T>(
    f: &mut Formatter<'_>,
    joint: &str,
    items: impl IntoIterator<Item = T>,
    write: impl Fn(&mut Formatter<'_>, T) -> fmt::Result,
) -> fmt::Result {
    items.into_iter().enumerate().try_for_each(|(index, item)| {
        f.write_str(if index > 0 { joint } else { "" })?;
        write(f, item)
    })
}

/// A duration as a JSON string, to the nanosecond.
fn time(span: Duration) -> String {
    format!("\"{}\"", exact_duration(span))
}

fn unless_zero(span: Duration) -> Option<String> {
    (!span.is_zero()).then(|| time(span))
}
