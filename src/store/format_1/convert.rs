//! Turns a state of format 1 into today's.

use std::collections::BTreeMap;

use super::stored;
use crate::bank::state::{Change, Decision, Detail, Flow, Outcomes, Page, Pasts, Recent};
use crate::bank::{BankConfig, BranchId, Money, Operation, Refusal, State, Time, Withdrawals};
use crate::causal::{Log, Origin, Rank, VersionVector, Write, WriteId};

pub(super) fn config(charter: stored::Charter) -> BankConfig {
    BankConfig::new(
        charter.branches.into_iter().map(BranchId).collect(),
        charter.opening.into(),
        match charter.withdrawals {
            stored::Withdrawals::Escrow => Withdrawals::Escrow,
            stored::Withdrawals::Local => Withdrawals::Local,
        },
        None,
    )
}

pub(super) fn state(old: stored::State, config: &BankConfig) -> State {
    let lives = |lives: BTreeMap<u32, u64>| {
        lives.into_iter().map(|(branch, life)| (BranchId(branch), life)).collect()
    };
    let (own, log) = (origin(old.log.origin), &old.log);
    let mut state = State::blank(config, own);
    state.pasts = pasts(&old);
    state.log = Log::restore(own, vector(&log.applied), vector(&log.news), log.forked);
    old.log.kept.into_values().flatten().for_each(|kept| state.keep(write(kept)));
    old.ledger.accounts.into_iter().for_each(|account| state.ledger.restore(page(account)));
    for (account, money) in old.inherited {
        state.rights.inherit(&account, Money(money));
    }
    for (account, flows) in old.flows {
        for (peer, flow) in flows {
            let flow = Flow { granted: Money(flow.granted), received: Money(flow.received) };
            state.rights.update(&account, BranchId(peer), |new| *new = flow);
        }
    }
    state.outcomes = outcomes(old.outcomes);
    state.recovered = !old.witnesses.is_empty();
    let replaced = old.retired.into_iter().map(origin).collect();
    state.roster.restore(lives(old.lives), replaced, lives(old.witnesses));
    state
}

/// Format 1 had the starts of its own origin only. The kept writes tell the latest of the others.
fn pasts(old: &stored::State) -> Pasts {
    let own = (!old.starts.is_empty()).then(|| (origin(old.log.origin), old.starts.clone()));
    let mut pasts = Pasts::restore(own.into_iter(), heads(&old.log));
    for (from, last) in old.log.applied.iter().filter(|(from, _)| **from != old.log.origin) {
        let mut note =
            |sequence, mark| pasts.extend(WriteId { origin: origin(*from), sequence }, mark);
        for write in old.log.kept.get(from).into_iter().flatten() {
            if write.sequence > 1 {
                note(write.sequence - 1, write.previous);
            }
            note(write.sequence, write.mark);
        }
        note(*last, old.marks.get(from).copied().unwrap_or_default());
    }
    pasts
}

/// The last write of each origin, less those that the branch's own or a kept write follows.
fn heads(log: &stored::Log) -> VersionVector {
    let mut heads = log.applied.clone();
    heads.retain(|from, _| *from == log.origin || log.news.contains_key(from));
    for (from, cause) in log.kept.values().flatten().flat_map(|write| &write.after) {
        if heads.get(from) == Some(cause) {
            heads.remove(from);
        }
    }
    vector(&heads)
}

fn page((name, account): (smol_str::SmolStr, stored::Account)) -> Page {
    let totals = account.totals.into_iter().map(|(from, total)| (origin(from), Money(total)));
    let details = account.details.into_iter().map(|(key, ((number, from), value))| Detail {
        account: name.clone(),
        key,
        rank: Rank { number, origin: origin(from) },
        value,
    });
    Page { details: details.collect(), accounts: vec![(name, totals.collect())], ..Page::default() }
}

fn outcomes(old: stored::Outcomes) -> Outcomes {
    let decision = |decision| match decision {
        stored::Decision::Taken(sequence) => Decision::Taken(sequence),
        stored::Decision::Refused(refusal) => Decision::Refused(match refusal {
            stored::Refusal::InsufficientFunds => Refusal::InsufficientFunds,
            stored::Refusal::Overflow => Refusal::Overflow,
            stored::Refusal::Full => Refusal::Full,
        }),
    };
    let mut outcomes = Outcomes::restore(old.position, old.horizon);
    for (session, stored::Recent { floor, age, latest, decided }) in old.sessions {
        let decided = decided
            .into_iter()
            .map(|(counter, fingerprint, old)| (counter, fingerprint, decision(old)));
        outcomes
            .restore_session(session, Recent { floor, age, latest, decided: decided.collect() });
    }
    outcomes
}

fn write(old: stored::Write) -> Write<Change> {
    use stored::Operation::*;
    let operation = match old.operation {
        Query { account } => Operation::Query { account },
        Deposit { account, money } => {
            Operation::Deposit { account, money: Money(money), reference: None }
        }
        Withdraw { account, money } => {
            Operation::Withdraw { account, money: Money(money), reference: None }
        }
        Transfer { account, to, money } => {
            Operation::Transfer { account, to, money: Money(money), reference: None }
        }
        Set { account, key, value } => Operation::Set { account, key, value },
        Get { account, key } => Operation::Get { account, key },
    };
    Write {
        id: WriteId { origin: origin(old.origin), sequence: old.sequence },
        number: old.number,
        after: vector(&old.after),
        payload: Change { operation, time: Time(0), previous: old.previous, start: old.mark },
    }
}

fn origin((branch, life): stored::Origin) -> Origin {
    Origin::new(branch, life)
}

fn vector(old: &stored::Vector) -> VersionVector {
    old.iter().map(|(from, last)| WriteId { origin: origin(*from), sequence: *last }).collect()
}
