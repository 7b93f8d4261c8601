//! What the diagram calls each account.

use std::collections::{BTreeMap, BTreeSet};

use super::text::clip;
use crate::bank::{Escaped, Event, Text};

/// The pixels that a name may take.
const ROOM: i32 = 72;

/// The short forms that more than one account of a run would have.
#[derive(Default)]
pub(super) struct Names(BTreeSet<String>);

impl Names {
    pub fn of<'a>(events: impl Iterator<Item = &'a Event>) -> Self {
        let mut accounts = BTreeSet::<&Text>::new();
        for event in events {
            if let Event::Sent { operation, .. }
            | Event::Served { operation, .. }
            | Event::Applied { operation, .. } = event
            {
                accounts.extend(operation.to().into_iter().chain([operation.account()]));
            }
        }
        let mut counts = BTreeMap::<_, usize>::new();
        accounts.iter().for_each(|account| *counts.entry(short(account)).or_default() += 1);
        Self(counts.into_iter().filter(|(_, count)| *count > 1).map(|(name, _)| name).collect())
    }

    /// Short, unless it could then be taken for another.
    pub fn account(&self, account: &str) -> String {
        let short = short(account);
        if self.0.contains(&short) { Escaped(account).to_string() } else { short }
    }
}

fn short(account: &str) -> String {
    clip(&Escaped(account).to_string(), ROOM)
}
