//! The key by which the playground finds the message that an arrow stands for.

use super::scene::{Arrow, Stroke};
use super::timeline::Timeline;
use crate::bank::{Event, Time};
use crate::scenario::{Cargo, Purpose};

/// `at` is when a branch sent it, or when the customer's call began. That is enough without the
/// event or the write, of which one message may have several.
pub(super) fn of(purpose: Purpose, at: Time) -> String {
    let (kind, at) = (purpose.kind(), at.0);
    match purpose {
        Purpose::Request(customer, _) | Purpose::Reply(customer, _) => {
            format!("{kind} {customer} {at}")
        }
        Purpose::Peer(from, to, _) => format!("{kind} {from} {to} {at}"),
    }
}

pub(super) fn of_arrow(arrow: &Arrow, timeline: &Timeline<'_>) -> Option<String> {
    let until_it = timeline.entries.get(..=*arrow.moments.first()?)?;
    let (purpose, at) = match until_it.last()?.event {
        Event::Sent { attempt, .. } | Event::Served { attempt: Some(attempt), .. } => {
            let is_call =
                |event| matches!(event, &Event::Sent { attempt: it, .. } if it == *attempt);
            let call = until_it.iter().rfind(|entry| is_call(entry.event))?;
            let leg =
                if arrow.stroke == Stroke::Request { Purpose::Request } else { Purpose::Reply };
            (leg(attempt.customer, attempt.step), call.at)
        }
        Event::Applied { origin, write, via: Some(via), .. }
        | Event::HeldBack { origin, write, via, .. } => {
            let cargo = Cargo::Propagation(write.origin.replica, write.sequence);
            (Purpose::Peer(via.from, (*origin).into(), cargo), via.sent)
        }
        Event::Message { via, to, content, .. } => {
            (Purpose::Peer(via.from, *to, content.into()), via.sent)
        }
        _ => return None,
    };
    Some(of(purpose, at))
}
