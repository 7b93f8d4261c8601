//! The three files of the course's assignment on Lamport clocks, read and written.
//!
//! They hold the same events in three ways: by customer, by branch, and all in one list.

use std::collections::BTreeMap;
use std::fmt;

use super::document::{Kind, Node};
use super::fields::{Fields, Shape};
use super::quoted::Quoted;
use super::source::{InputError, Source};
use super::stray;
use crate::bank::Text;

/// A process that has a clock, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Party {
    Customer(u64),
    Branch(u64),
}

impl Party {
    fn kind_and_id(self) -> (&'static str, u64) {
        match self {
            Self::Customer(id) => ("customer", id),
            Self::Branch(id) => ("branch", id),
        }
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, id) = self.kind_and_id();
        write!(f, "{kind} {id}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Direction {
    /// A customer sends a request. The files do not say where to.
    Request,
    SentTo(Party),
    ReceivedFrom(Party),
}

/// One send or receive.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ClockEvent {
    /// The id of the customer's request that it is about.
    pub request: u64,
    pub clock: u64,
    pub party: Party,
    pub direction: Direction,
    /// `deposit`, or between branches `propagate_deposit`.
    pub interface: Text,
}

impl ClockEvent {
    /// The interface by which a write of this interface goes to the other branches.
    pub fn propagation(interface: &str) -> Text {
        format!("propagate_{interface}").into()
    }

    /// What the files of every shape say of it, without the braces.
    fn members(&self) -> String {
        let comment = match self.direction {
            Direction::Request => format!("event_sent from {}", self.party),
            Direction::SentTo(other) => format!("event_sent to {other}"),
            Direction::ReceivedFrom(other) => format!("event_recv from {other}"),
        };
        format!(
            r#""customer-request-id": {}, "logical_clock": {}, "interface": {}, "comment": "{comment}""#,
            self.request,
            self.clock,
            Quoted(&self.interface)
        )
    }
}

/// The id of each request, in the order of their customers' ids and then of sending. Those that
/// the input gives none count on from the highest that it gives.
pub(crate) fn request_ids(given: &[Option<u64>]) -> Vec<u64> {
    let mut last = given.iter().flatten().copied().max().unwrap_or(0);
    let mut next = || {
        last = last.wrapping_add(1);
        last
    };
    given.iter().map(|id| id.unwrap_or_else(&mut next)).collect()
}

/// The events of each of the three files, in the order in which they stand there.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ClockFiles {
    pub customers: Vec<ClockEvent>,
    pub branches: Vec<ClockEvent>,
    pub requests: Vec<ClockEvent>,
}

const PROCESS: Shape = Shape::new("entry", &["id", "type", "events"]);
const EVENT: Shape = Shape {
    aliases: &[
        ("clock", "logical_clock"),
        ("logical time", "logical_clock"),
        ("request-id", "customer-request-id"),
    ],
    ..Shape::new("event", &["customer-request-id", "logical_clock", "interface", "comment"])
};
type NewParty = fn(u64) -> Party;
const PARTIES: &[(&str, NewParty)] = &[
    ("customer", Party::Customer),
    ("client", Party::Customer),
    ("branch", Party::Branch),
    ("bank", Party::Branch),
];

impl ClockFiles {
    pub const NAMES: [&str; 3] = ["customers.json", "branches.json", "requests.json"];

    /// The files that hold these events. Each process's own must be in order.
    pub fn of(mut events: Vec<ClockEvent>) -> Self {
        let is_customers = |event: &ClockEvent| matches!(event.party, Party::Customer(_));
        let (customers, branches) = events.iter().cloned().partition(is_customers);
        events.sort();
        Self { customers, branches, requests: events }
    }

    /// The text of each file, in the order of [`Self::NAMES`].
    pub fn texts(&self) -> [String; 3] {
        let requests = self.requests.iter().map(|event| {
            let (kind, id) = event.party.kind_and_id();
            format!(r#"  {{"id": {id}, "type": "{kind}", {}}}"#, event.members())
        });
        [by_party(&self.customers), by_party(&self.branches), list(requests)]
    }

    /// Adds what a file holds, and warns if it has other text as well. An entry's shape tells
    /// which part it is of, so the parts may come in one file or in three, in any order.
    pub fn parse(&mut self, name: &str, bytes: Vec<u8>) -> Result<Option<String>, InputError> {
        let (document, stray) = stray::parse_among_text(Source::decode(name, bytes)?)?;
        self.add(document.root()).map(|()| stray)
    }

    pub fn is_empty(&self) -> bool {
        self.customers.is_empty() && self.branches.is_empty() && self.requests.is_empty()
    }

    fn add(&mut self, node: Node<'_>) -> Result<(), InputError> {
        if node.kind() == Kind::List {
            return node.children().try_for_each(|child| self.add(child));
        }
        let fields = Fields::peek(node, &PROCESS)?;
        let party = fields.require("type")?.choice("type", PARTIES)?(whole(&fields, "id")?);
        let Some(events) = fields.get("events") else {
            self.requests.push(read_event(node, party)?);
            return Ok(());
        };
        for event in events.list("events")? {
            match party {
                Party::Customer(_) => self.customers.push(read_event(event, party)?),
                Party::Branch(_) => self.branches.push(read_event(event, party)?),
            }
        }
        Ok(())
    }
}

fn list(entries: impl Iterator<Item = String>) -> String {
    format!("[\n{}\n]\n", entries.collect::<Vec<_>>().join(",\n"))
}

fn by_party(events: &[ClockEvent]) -> String {
    let mut parties = BTreeMap::<Party, Vec<String>>::new();
    for event in events {
        parties.entry(event.party).or_default().push(format!("    {{{}}}", event.members()));
    }
    list(parties.into_iter().map(|(party, events)| {
        let ((kind, id), events) = (party.kind_and_id(), events.join(",\n"));
        format!("  {{\"id\": {id}, \"type\": \"{kind}\", \"events\": [\n{events}\n  ]}}")
    }))
}

fn whole(fields: &Fields<'_>, key: &str) -> Result<u64, InputError> {
    let written = fields.require(key)?;
    written.whole().ok_or_else(|| written.is_not("a whole number from 0 up"))
}

fn read_event(node: Node<'_>, party: Party) -> Result<ClockEvent, InputError> {
    let fields = Fields::peek(node, &EVENT)?;
    let comment = fields.require("comment")?;
    let direction = direction(&comment.text(), party).ok_or_else(|| {
        comment.is_not(&match party {
            Party::Customer(_) => {
                format!("a comment of {party}: write \"event_sent from {party}\"")
            }
            Party::Branch(_) => "a branch's comment, such as \"event_recv from customer 1\" or \
                                 \"event_sent to branch 2\""
                .into(),
        })
    })?;
    // The handout spells it `propogate`.
    let interface = words(&fields.require("interface")?.user_text()?).join("_");
    Ok(ClockEvent {
        request: whole(&fields, "customer-request-id")?,
        clock: whole(&fields, "logical_clock")?,
        party,
        direction,
        interface: interface.replace("propogate", "propagate").into(),
    })
}

fn words(text: &str) -> Vec<String> {
    let words = text.split(|letter: char| !letter.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// What a comment such as `event_recv from branch 2` says that the `party` did.
fn direction(comment: &str, party: Party) -> Option<Direction> {
    let words = words(comment);
    let [.., verb, _, kind, id] = &words[..] else { return None };
    let (_, new_party) = PARTIES.iter().find(|(name, _)| name == kind)?;
    let other = new_party(id.parse().ok()?);
    match (verb.as_str(), party, other) {
        ("sent" | "send", Party::Customer(_), Party::Branch(_)) => Some(Direction::Request),
        ("sent" | "send", Party::Customer(_), _) => (other == party).then_some(Direction::Request),
        ("sent" | "send", ..) => Some(Direction::SentTo(other)),
        ("recv" | "received" | "receive", ..) => Some(Direction::ReceivedFrom(other)),
        _ => None,
    }
}
