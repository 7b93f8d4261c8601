//! The diagram's words. They are short, and the log has them in full.

use super::names::Names;
use super::state::size;
use super::text::{clip, width, wrap};
use crate::bank::{Escaped, Fate, Money, Operation, Outcome, SHARED, SetView, Text, count};

/// The pixels that a user's text may take, and those of a set or of a line of a reason.
const NAME: i32 = 72;
const VALUE: i32 = 104;
const SET: i32 = 96;
const REASON: i32 = 220;
/// The lines that a reason may take. Those of our own programs need fewer.
const REASON_LINES: usize = 12;

/// The space between two spans of a line.
pub(super) const SPACE: i32 = 6;

/// How a span is set. Each is a class in `diagram.css`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Tone {
    Plain,
    Strong,
    Quiet,
    Set,
    Failed,
    Propagation,
    Rights,
    Inverse,
}

/// A piece of text in one tone.
#[derive(Clone, Debug)]
pub(super) struct Span(pub Tone, pub String);

impl Span {
    pub fn width(&self) -> i32 {
        let plain = width(&self.1);
        if matches!(self.0, Tone::Strong | Tone::Inverse) { plain + plain / 14 } else { plain }
    }
}

/// What a line of a label lies on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Background {
    Bare,
    State,
    Remark,
    Alarm,
    Caption,
}

/// One line of a label.
#[derive(Clone, Debug)]
pub(super) struct LabelLine(pub Background, pub Vec<Span>);

impl LabelLine {
    pub fn of(background: Background, tone: Tone, text: impl Into<String>) -> Self {
        Self(background, vec![Span(tone, text.into())])
    }

    pub fn padding(&self) -> i32 {
        if self.0 == Background::Bare { 2 } else { 6 }
    }

    pub fn width(&self) -> i32 {
        self.1.iter().map(|span| span.width() + SPACE).sum::<i32>() - SPACE + 2 * self.padding()
    }
}

fn user_text(text: &str, room: i32) -> String {
    clip(&Escaped(text).to_string(), room)
}

/// `alice: `, or nothing for the shared account.
fn owner(account: &Text, names: &Names) -> String {
    if *account == SHARED { String::new() } else { names.account(account) + ": " }
}

/// A set as the log has it if that is short, else as a range or a count.
fn set(set: &SetView) -> String {
    let in_full = set.to_string();
    match set {
        SetView::Chain(last @ 4..) => format!("[0..{last}]"),
        SetView::Vector(_) if width(&in_full) > SET => format!("{{{}}}", count(size(set), "write")),
        _ => in_full,
    }
}

fn operation(operation: &Operation, names: &Names) -> String {
    let (verb, owner) = (operation.interface(), owner(operation.account(), names));
    match operation {
        Operation::Query { .. } => format!("{owner}{verb}"),
        Operation::Deposit { money, .. } | Operation::Withdraw { money, .. } => {
            format!("{owner}{verb} {money}")
        }
        Operation::Transfer { to, money, .. } => {
            format!("{owner}{verb} {money} to {}", names.account(to))
        }
        Operation::Set { key, value, .. } => {
            format!("{owner}{verb} {} = {}", user_text(key, NAME), user_text(value, VALUE))
        }
        Operation::Get { key, .. } => format!("{owner}{verb} {}", user_text(key, NAME)),
        Operation::Lookup { id } => format!("{verb} {}", user_text(id.text(), NAME)),
        Operation::Refused { payment, .. } => {
            format!("refused: {}", self::operation(payment, names))
        }
        Operation::Payment { legs, id } => {
            let id = id.iter().map(|id| format!(", id {}", user_text(id.text(), NAME)));
            let what = match &legs[..] {
                [only] => self::operation(only, names),
                _ => format!("{verb} of {} in {} legs", operation.money(), legs.len()),
            };
            what + &id.collect::<String>()
        }
    }
}

pub(super) fn request(
    asked: &Operation,
    writes: Option<&SetView>,
    reads: Option<&SetView>,
    names: &Names,
) -> LabelLine {
    let mut line = LabelLine::of(Background::Bare, Tone::Strong, operation(asked, names));
    line.1.extend(writes.map(|writes| Span(Tone::Set, set(writes))));
    line.1.extend(reads.map(|reads| Span(Tone::Set, format!("read {}", set(reads)))));
    line
}

/// `outcome` is absent if no reply came. `times` is how many tries in a row ended so.
pub(super) fn reply(
    asked: &Operation,
    outcome: Option<&Outcome>,
    writes: Option<&SetView>,
    times: usize,
) -> Vec<LabelLine> {
    let times = if times > 1 { format!(" {times} times") } else { String::new() };
    let (tone, text) = match outcome {
        None => (Tone::Failed, format!("no answer{times}")),
        Some(Outcome::Behind) => (Tone::Failed, format!("failed{times}")),
        Some(Outcome::Failed(why)) => (Tone::Failed, format!("failed{times}: {}", Escaped(why))),
        Some(Outcome::Error(why)) => (Tone::Failed, format!("error: {}", Escaped(why))),
        Some(Outcome::Answered(answer)) => match (answer.refusal, &answer.value, asked) {
            (Some(why), ..) => (Tone::Failed, format!("refused: {why}")),
            (_, Some(value), _) => (Tone::Plain, format!("value {}", user_text(value, VALUE))),
            (.., Operation::Get { .. }) => (Tone::Plain, "not set".into()),
            (.., Operation::Lookup { .. }) => {
                (Tone::Plain, answer.fate.map_or("", Fate::name).into())
            }
            (.., Operation::Payment { id: Some(_), .. }) if answer.repeated => {
                (Tone::Plain, format!("paid before: balance {}", answer.balance))
            }
            (.., Operation::Set { .. }) => (Tone::Plain, "done".into()),
            _ if answer.withheld => (Tone::Plain, "done".into()),
            _ => (Tone::Plain, format!("balance {}", answer.balance)),
        },
    };
    let lines = if tone == Tone::Failed { wrap(&text, REASON, REASON_LINES) } else { vec![text] };
    let mut lines =
        Vec::from_iter(lines.into_iter().map(|it| LabelLine::of(Background::Bare, tone, it)));
    if let Some((last, writes)) = lines.last_mut().zip(writes) {
        last.1.push(Span(Tone::Set, set(writes)));
    }
    lines
}

/// A branch's writes, and one account's balance.
pub(super) fn balance(
    writes: &SetView,
    account: &Text,
    balance: Money,
    names: &Names,
) -> LabelLine {
    let balance = Span(Tone::Strong, format!("{}{balance}", owner(account, names)));
    LabelLine(Background::State, vec![Span(Tone::Set, set(writes)), balance])
}

/// A branch's state after a write. `winner` is the value of the detail that it set, if known.
pub(super) fn written(
    writes: &SetView,
    write: &Operation,
    after: Money,
    winner: Option<&Text>,
    names: &Names,
) -> Vec<LabelLine> {
    let Operation::Set { account, key, value } = write else {
        return vec![balance(writes, write.account(), after, names)];
    };
    let mut lines = vec![LabelLine::of(Background::State, Tone::Set, set(writes))];
    if let Some(winner) = winner {
        let verb = if winner == value { "=" } else { "stays" };
        let (key, winner) = (user_text(key, NAME), user_text(winner, VALUE));
        let detail = format!("{}{key} {verb} {winner}", owner(account, names));
        lines.push(LabelLine::of(Background::State, Tone::Plain, detail));
    }
    lines
}

pub(super) fn behind(writes: &SetView) -> LabelLine {
    LabelLine(
        Background::Remark,
        vec![Span(Tone::Failed, "has only".into()), Span(Tone::Set, set(writes))],
    )
}

pub(super) fn rights(account: &Text, verb: &str, money: Option<Money>, names: &Names) -> String {
    let amount = money.map_or(String::new(), |money| format!(" {money}"));
    format!("{}{verb}{amount}", owner(account, names))
}

pub(super) fn remark(text: impl Into<String>) -> LabelLine {
    LabelLine::of(Background::Remark, Tone::Quiet, text)
}

/// What a propagation carries.
pub(super) fn cargo(write: &Operation) -> String {
    match write {
        Operation::Set { key, .. } => format!("set {}", user_text(key, NAME)),
        _ => format!("{} {}", write.interface(), write.money()),
    }
}
