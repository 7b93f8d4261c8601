//! A fault that strikes one message. It names the message by what that is for, and not by its time,
//! so it stays with the message when something else moves that.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::bank::{
    BranchId, Content, CustomerId, Event, FaultKind, Time, Timed, exact_duration, show_duration,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MessageFault {
    pub purpose: Purpose,
    /// Which of the messages with that purpose it is, from 1.
    pub number: u32,
    /// How long it is held up. Without this it is lost.
    pub delay: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// The request for a customer's event with this place in its session, and the reply.
    Request(CustomerId, u64),
    Reply(CustomerId, u64),
    /// From the first branch to the second.
    Peer(BranchId, BranchId, Cargo),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Cargo {
    /// Writes, of which the first is this branch's with this sequence.
    Propagation(u32, u64),
    /// A request for rights, and its answer.
    Want,
    Grant,
}

impl From<&Content> for Cargo {
    fn from(content: &Content) -> Self {
        match content {
            Content::Writes { first, .. } => {
                Self::Propagation(first.origin.replica, first.sequence)
            }
            Content::Want { .. } => Self::Want,
            Content::Grant { .. } | Content::NoRights { .. } => Self::Grant,
        }
    }
}

impl Purpose {
    /// What an input file has under `"is"`.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Request(..) => "request",
            Self::Reply(..) => "reply",
            Self::Peer(.., Cargo::Propagation(..)) => "propagation",
            Self::Peer(.., Cargo::Want) => "want",
            Self::Peer(.., Cargo::Grant) => "grant",
        }
    }
}

impl MessageFault {
    /// The keys of its entry but for the type, each with its value.
    pub fn members(&self) -> Vec<(&'static str, Value)> {
        let mut members = vec![("is", json!(self.purpose.kind()))];
        match self.purpose {
            Purpose::Request(customer, event) | Purpose::Reply(customer, event) => {
                members.extend([("customer", json!(customer)), ("event", json!(event))]);
            }
            Purpose::Peer(from, to, cargo) => {
                members.extend([("from", json!(from)), ("to", json!(to))]);
                if let Cargo::Propagation(origin, sequence) = cargo {
                    members.push(("write", json!(format!("{origin}:{sequence}"))));
                }
            }
        }
        members.push(("try", json!(self.number)));
        members.extend(self.delay.map(|delay| ("delay", json!(exact_duration(delay)))));
        members
    }

    /// The event that tells of the fault as it strikes.
    pub fn announce(&self, at: Time) -> Timed {
        let (kind, text) = (FaultKind::Link, self.describe());
        Timed { at, event: Event::Fault { kind, groups: Vec::new(), from: at, until: None, text } }
    }

    pub(super) fn describe(&self) -> String {
        match self.delay {
            Some(delay) => format!("a delay of {} for the {self}", show_duration(delay)),
            None => format!("the loss of the {self}"),
        }
    }
}

/// The message: `request for event 2 of customer 1`.
impl fmt::Display for MessageFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.purpose {
            Purpose::Request(id, event) => write!(f, "request for event {event} of customer {id}"),
            Purpose::Reply(id, event) => write!(f, "reply to event {event} of customer {id}"),
            Purpose::Peer(from, to, cargo) => {
                match cargo {
                    Cargo::Propagation(origin, sequence) => {
                        write!(f, "propagation of write {origin}:{sequence}")
                    }
                    Cargo::Want => f.write_str("request for rights"),
                    Cargo::Grant => f.write_str("answer about rights"),
                }?;
                write!(f, " from branch {from} to branch {to}")
            }
        }?;
        if self.number > 1 { write!(f, ", try {}", self.number) } else { Ok(()) }
    }
}
