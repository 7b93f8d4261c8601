//! The statements that the branches' disks give at the end of a run, for the checker.

use super::cluster::Cluster;
use crate::bank::{Period, State, StatementLine, Text, Walk};
use crate::check::Statement;
use crate::encoding::{MemoryStore, Unreadable, read_statement};

/// So few that even a short statement has several pages.
const PAGE_LINES: usize = 3;

/// One for each account at each branch that is up and has a disk. There are none once a directory
/// has been copied or put back, since the history then has other names for writes.
pub(super) fn draw_up(cluster: &Cluster<'_>) -> Vec<Statement> {
    let mut statements = Vec::new();
    for host in cluster.addresses.values().filter(|_| cluster.lineage.is_empty()) {
        let host = &cluster.hosts[*host];
        let (Some(process), Some(store)) = (&host.process, &host.directory.store) else { continue };
        // As for any reply, what the ledger shows must be on the disk first.
        if process.commit.is_some() {
            continue;
        }
        let state = process.branch.state();
        for (account, _) in state.ledger.balances_without(Text::default(), |_| false) {
            let lines = read_all(account, state, store);
            statements.push(Statement { life: process.life(), account: account.clone(), lines });
        }
    }
    statements
}

fn read_all(account: &str, state: &State, store: &MemoryStore) -> Vec<StatementLine> {
    let (mut pages, mut next) =
        (Vec::new(), Some(Walk::begin(&state.ledger, &state.gaps, account, Period::ALL)));
    while let Some(walk) = next {
        let page;
        (page, next) = read_statement(account, walk, PAGE_LINES, |wanted| {
            Ok::<_, Unreadable>(store.find(wanted))
        })
        .expect("what was encoded can be decoded");
        pages.push(page);
    }
    pages.into_iter().rev().flatten().collect()
}
