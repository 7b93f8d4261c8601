//! Warnings of an account whose name looks like another's.

use std::collections::HashMap;
use std::time::Duration;

use crate::bank::{BranchId, Operation, SHARED, likeness, tell_apart};
use crate::cli::logging;
use crate::grpc::Client;

/// The operation has its answer by now, so a slow branch costs only the warning.
const PATIENCE: Duration = Duration::from_secs(3);
const MOST_WARNINGS: usize = 20;

fn warn(name: &str, other: &str) {
    logging::say(format_args!("warning: {}", tell_apart(name, other)));
}

/// Asks the branch that has served an operation about the accounts that it named.
pub(super) async fn warn_at(client: &Client, branch: BranchId, operation: &Operation) {
    let named = operation.changes().map(|(name, _)| name).chain([operation.account()]);
    for name in
        named.collect::<std::collections::BTreeSet<_>>().into_iter().filter(|it| **it != SHARED)
    {
        if let Ok(status) = client.status(branch, name, PATIENCE).await {
            status.look_alikes.iter().for_each(|other| warn(name, other));
        }
    }
}

pub(super) fn warn_among<'a>(names: impl Iterator<Item = &'a String>) {
    let mut firsts = HashMap::new();
    let pairs = names.filter_map(|name| {
        let first =
            *firsts.entry(Some(likeness(name)).filter(|it| !it.is_empty())?).or_insert(name);
        (first != name).then_some((name, first))
    });
    pairs.take(MOST_WARNINGS).for_each(|(name, first)| warn(name, first));
}
