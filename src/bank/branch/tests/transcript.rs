//! Messages, replies and events in a transcript's words.

use crate::bank::message::{Body, Hindrance, Message, Reason};
use crate::bank::state::Cursor;
use crate::bank::{Answer, Event, Money, Response, Text};
use crate::causal::WriteId;

/// A message's kind, by which `show` picks it, and what it carries.
pub fn message(message: &Message) -> (String, String) {
    let (kind, details) = match message {
        Message::Writes { writes, reason, .. } => {
            let ids: Vec<_> = writes.iter().map(|write| write.id.to_string()).collect();
            (if matches!(reason, Reason::Push { .. }) { "push" } else { "writes" }, ids.join(" "))
        }
        Message::Ack(ack) => ("ack", ack.writes.to_string()),
        Message::Ask(ask) => {
            let is_pull = ask.fetch.as_ref().is_some_and(|fetch| fetch.pull);
            (if is_pull { "pull" } else { "ask" }, format!("has {}", ask.summary.applied))
        }
        Message::Tell(tell) => ("tell", format!("has {}", tell.summary.applied)),
        Message::Want(wants) => ("want", amounts(wants.iter().map(|it| (&it.account, it.money)))),
        Message::Grant(grant) => {
            let totals = amounts(grant.totals.iter().map(|(account, total)| (account, *total)));
            ("grant", format!("{totals} after {}", grant.after))
        }
        Message::Hello(hello) => {
            let parts = [hello.challenge.map(|_| "challenge"), hello.echo.map(|_| "echo")];
            ("hello", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
        }
        Message::Poll(poll) => {
            let keys = poll.keys.iter().map(|(_, claims)| if *claims { "claims" } else { "asks" });
            ("poll", keys.collect::<Vec<_>>().join(", "))
        }
        Message::Votes(votes) => ("votes", format!("{:?}", votes.votes).replace("BranchId", "by ")),
        Message::Offer(kind) => ("offer", format!("of the {kind:?}")),
        Message::AskPage(ask) => {
            ("ask-page", format!("of the {:?} {}", ask.kind, cursor(&ask.from)))
        }
        Message::Page(page) => {
            let kind = match &page.body {
                Body::State { .. } | Body::Ids(_) => "state",
                Body::Inventory { .. } => "inventory",
                Body::Journal { writes, hindrance, .. } => {
                    let ids = writes.iter().map(|(write, _)| write.id.to_string());
                    let end = match hindrance {
                        Some(Hindrance::Behind) => "later",
                        Some(Hindrance::GapAfter(_)) => "in its own gap",
                        None => "and no more",
                    };
                    let end = page.next.is_none().then(|| end.into());
                    return ("journal".into(), Vec::from_iter(ids.chain(end)).join(" "));
                }
            };
            let last = if page.next.is_none() { ", the last" } else { "" };
            ("page", format!("of the {kind} {}{last}", cursor(&page.from)))
        }
        other => return (kind_of(other), String::new()),
    };
    (kind.into(), details.to_lowercase())
}

fn amounts<'a>(amounts: impl Iterator<Item = (&'a Text, Money)>) -> String {
    let show = |(account, money): (&Text, Money)| match account.as_str() {
        "shared" => money.to_string(),
        account => format!("{money} of {account}"),
    };
    amounts.map(show).collect::<Vec<_>>().join(", ")
}

fn cursor(cursor: &Cursor) -> String {
    match cursor {
        _ if *cursor == Cursor::START => "from the start".into(),
        Cursor::Account(account) => format!("from account {account}"),
        Cursor::Detail(_, key) => format!("from detail {key}"),
        Cursor::Journal { place: u64::MAX, .. } => "from the end".into(),
        Cursor::Journal { place, .. } => format!("from place {place}"),
        Cursor::Ids((run, _)) => format!("from run {run} of the ids"),
    }
}

/// `NoPage` becomes `no-page`.
fn kind_of(value: &impl std::fmt::Debug) -> String {
    let mut kind = String::new();
    for letter in format!("{value:?}").chars().take_while(char::is_ascii_alphabetic) {
        if letter.is_ascii_uppercase() && !kind.is_empty() {
            kind.push('-');
        }
        kind.push(letter.to_ascii_lowercase());
    }
    kind
}

pub fn response(response: &Response) -> String {
    match response {
        Ok(reply) => match reply.answers.as_slice() {
            [only] => answer(only),
            [.., last] => format!("{} answers, the last: {}", reply.answers.len(), answer(last)),
            [] => "done".into(),
        },
        Err(problem) => format!("{}: {}", kind_of(&problem.kind), problem.detail),
    }
}

fn answer(answer: &Answer) -> String {
    if let Some(fate) = answer.fate {
        return fate.to_string();
    }
    let outcome = answer.refusal.map_or("success".into(), |why| format!("refused ({why})"));
    let mut parts = vec![outcome];
    parts.extend(answer.repeated.then(|| "as before".into()));
    parts.extend(answer.write.map(|write: WriteId| format!("write {write}")));
    parts.extend(answer.value.iter().map(|value| format!("value {value}")));
    parts.push(format!("balance {}", answer.balance));
    parts.join(", ")
}

/// The events that messages and replies do not show, with their kinds.
pub fn event(event: &Event) -> Option<(&'static str, String)> {
    match event {
        Event::HeldBack { write, .. } => Some(("held-back", format!("holds back {write}"))),
        Event::Applied { write, .. } => Some(("applied", format!("applies {write}"))),
        Event::Merged { applied, .. } => Some(("merged", format!("merges, and has {applied}"))),
        Event::Note { warning: true, text, .. } => Some(("warning", format!("warns: {text}"))),
        Event::Note { text, .. } => Some(("note", format!("notes: {text}"))),
        _ => None,
    }
}

/// Writes a run of equal lines once, with their number.
pub fn fold_repeats(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    let fold = |run: &[&str]| match run {
        [_, _, _, _, _, ..] => format!("{} ({} times)\n", run[0], run.len()),
        _ => run.iter().map(|line| format!("{line}\n")).collect(),
    };
    lines.chunk_by(|a, b| a == b).map(fold).collect()
}
