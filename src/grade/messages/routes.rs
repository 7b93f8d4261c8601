//! Finds the requests that did not go to the branch that their event names, or got no further.
//!
//! Which call is which query is partly a guess. So a query is blamed only if no call at all, between
//! the writes before and after it, could have been that query.

use std::collections::BTreeMap;

use super::traffic::{Call, Event, Role, Traffic};
use crate::bank::{BranchId, Escaped};
use crate::check::story::request;

impl Traffic {
    /// Each such event's place, with its story.
    pub fn strays(&self) -> Vec<(usize, String)> {
        // One amount may turn up in a message by chance, but not all of them.
        let is_unseen = |event: &Event| event.operation.is_write() && event.tries.is_empty();
        let has_seen_all = self.is_followed() && !self.events.iter().any(is_unseen);
        if !self.is_telling() || !has_seen_all || self.is_full() {
            return Vec::new();
        }
        let homes = self.homes();
        let owner = |port: u16| homes.iter().find(|(_, home)| **home == port).map(|(id, _)| *id);
        let is_write = |event: &usize| self.events[*event].operation.is_write();
        let first_try = |event: usize| self.events[event].tries.first().copied();
        let mut strays = Vec::new();
        for (visit, place) in self.visits.iter().flat_map(|it| it.clone().map(move |at| (it, at))) {
            let event = &self.events[place];
            let is_there = |call: &Call| is_at(event.branch, call.port, &homes);
            let has_gone_there = if is_write(&place) {
                first_try(place).is_none_or(|call| is_there(&self.calls[call]))
            } else {
                let from = (visit.start..place).rfind(is_write).and_then(first_try).unwrap_or(0);
                let until = (place..visit.end).find(is_write).and_then(first_try);
                let may_be_query = |call: &&Call| match call.role {
                    Role::Request(other) => !is_write(&other),
                    Role::Propagation(_) => false,
                    Role::Other(_) => true,
                };
                let calls = &self.calls[from..until.unwrap_or(self.calls.len())];
                calls.iter().filter(may_be_query).any(is_there)
            };
            if !has_gone_there {
                let (what, customer) = (request(&event.operation), event.customer);
                let taker = self.port_of(place).and_then(owner).filter(|id| *id != event.branch);
                let instead = taker.map_or(String::new(), |id| format!(": it went to branch {id}"));
                let branch = event.branch;
                let story =
                    format!("{what} by customer {customer} never went to branch {branch}{instead}");
                strays.push((place, story));
            }
        }
        strays
    }

    /// The last request of a run that did not finish, and what became of it.
    pub fn last_request(&self) -> Option<String> {
        let event =
            self.events.iter().filter(|it| !it.tries.is_empty()).max_by_key(|it| it.tries.last());
        let event = event.filter(|_| self.is_telling())?;
        let call = &self.calls[*event.tries.last()?];
        let outcome = match call.reply.as_ref().map(|reply| &reply.content) {
            Some(Ok(message)) => format!("was answered {message}"),
            Some(Err(error)) => format!("failed with {}", Escaped(error)),
            None => "was never answered".into(),
        };
        let tries = match event.tries.len() {
            1 => String::new(),
            tries => format!(", tried {tries} times"),
        };
        let Event { operation, customer, branch, .. } = event;
        Some(format!(
            "the last request was {} by customer {customer} at branch {branch}{tries}: {} {} {outcome}",
            request(operation),
            Escaped(&call.method),
            call.request,
        ))
    }
}

/// Whether a port is a branch's, or may be.
fn is_at(branch: BranchId, port: u16, homes: &BTreeMap<BranchId, u16>) -> bool {
    homes.get(&branch).map_or_else(|| !homes.values().any(|it| *it == port), |home| *home == port)
}
