//! The types of format 1, field for field and variant for variant, and how its records changed its
//! state. Nothing here may ever change, so it uses none of the bank's own types.

use std::collections::{BTreeMap, VecDeque};

use serde::Deserialize;
use smol_str::SmolStr as Text;

/// A branch and a life.
pub type Origin = (u32, u64);
/// The last sequence of each origin.
pub type Vector = BTreeMap<Origin, u64>;
/// A number and an origin.
type Rank = (u64, Origin);

/// How many starts and replaced lives were remembered.
const REMEMBERED: usize = 1_024;

#[derive(Deserialize)]
pub struct Identity {
    pub branch: u32,
    pub charter: Charter,
}

#[derive(Deserialize)]
pub struct Charter {
    pub branches: Vec<u32>,
    pub opening: i64,
    pub withdrawals: Withdrawals,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Withdrawals {
    Escrow,
    Local,
}

#[derive(Deserialize)]
pub struct State {
    pub log: Log,
    pub ledger: Ledger,
    /// The mark of each origin's last write.
    pub marks: BTreeMap<Origin, u32>,
    /// The first sequence and the mark of this origin's starts, latest first.
    pub starts: VecDeque<(u64, u32)>,
    pub inherited: BTreeMap<Text, i128>,
    pub flows: BTreeMap<Text, BTreeMap<u32, Flow>>,
    _flow_sums: BTreeMap<u32, Flow>,
    pub outcomes: Outcomes,
    pub lives: BTreeMap<u32, u64>,
    pub retired: VecDeque<Origin>,
    pub witnesses: BTreeMap<u32, u64>,
}

#[derive(Deserialize)]
pub struct Log {
    pub origin: Origin,
    pub applied: Vector,
    pub news: Vector,
    pub forked: bool,
    pub kept: BTreeMap<Origin, Vec<Write>>,
}

#[derive(Deserialize)]
pub struct Write {
    pub origin: Origin,
    pub sequence: u64,
    pub number: u64,
    pub after: Vector,
    pub operation: Operation,
    pub previous: u32,
    pub mark: u32,
}

#[derive(Deserialize)]
pub enum Operation {
    Query { account: Text },
    Deposit { account: Text, money: i128 },
    Withdraw { account: Text, money: i128 },
    Transfer { account: Text, to: Text, money: i128 },
    Set { account: Text, key: Text, value: Text },
    Get { account: Text, key: Text },
}

#[derive(Deserialize)]
pub struct Ledger {
    pub accounts: BTreeMap<Text, Account>,
    _details: u64,
}

#[derive(Default, Deserialize)]
pub struct Account {
    /// The sum of the totals, and for the shared account the opening balance.
    _balance: i128,
    pub totals: BTreeMap<Origin, i128>,
    pub details: BTreeMap<Text, (Rank, Text)>,
}

#[derive(Default, Deserialize)]
pub struct Flow {
    pub granted: i128,
    pub received: i128,
}

#[derive(Deserialize)]
pub struct Outcomes {
    pub sessions: BTreeMap<u128, Recent>,
    by_age: BTreeMap<u64, u128>,
    kept: usize,
    pub position: u64,
    pub horizon: u64,
}

#[derive(Default, Deserialize)]
pub struct Recent {
    pub floor: u64,
    pub age: u64,
    pub latest: u64,
    pub decided: VecDeque<(u64, u32, Decision)>,
}

#[derive(Deserialize)]
pub enum Decision {
    Taken(u64),
    Refused(Refusal),
}

#[derive(Deserialize)]
pub enum Refusal {
    InsufficientFunds,
    Overflow,
    Full,
}

#[derive(Deserialize)]
pub struct Outcome {
    session: u128,
    floor: u64,
    counter: u64,
    fingerprint: u32,
    decision: Decision,
}

#[derive(Deserialize)]
pub enum Record {
    Write(Write),
    Outcome(Outcome),
    Merge { applied: Vector, forked: bool, marks: Vec<u32>, ledger: Ledger },
    Life(Origin),
    Granted { account: Text, peer: u32, total: i128 },
    Received { account: Text, peer: u32, total: i128 },
    Settled(Vec<(Text, i128)>),
}

impl State {
    /// Replays a record. At most `outcomes` outcomes are kept, and the log is not trimmed.
    pub fn apply(&mut self, record: Record, outcomes: usize) {
        match record {
            Record::Write(write) => self.write(write),
            Record::Outcome(outcome) => self.outcomes.remember(outcome, outcomes),
            Record::Merge { applied, forked, marks, ledger } => {
                self.ledger
                    .merge(ledger, |origin| applied.get(origin) > self.log.applied.get(origin));
                let is_concurrent =
                    !covers(&applied, &self.log.applied) && !covers(&self.log.applied, &applied);
                self.log.forked |= forked || is_concurrent;
                for ((origin, last), mark) in applied.into_iter().zip(marks) {
                    if Some(&last) > self.log.applied.get(&origin) {
                        self.mark(origin, last, mark);
                        self.log.kept.remove(&origin);
                        self.log.news.insert(origin, last);
                        self.log.applied.insert(origin, last);
                    }
                }
            }
            Record::Life((branch, life)) => {
                if let Some(replaced) = self.lives.insert(branch, life) {
                    self.close_flows(branch);
                    self.retired.push_front((branch, replaced));
                    self.retired.truncate(REMEMBERED);
                }
            }
            Record::Granted { account, peer, total } => self.flow(account, peer).granted = total,
            Record::Received { account, peer, total } => self.flow(account, peer).received = total,
            Record::Settled(shares) => {
                for (account, share) in shares {
                    add(self.inherited.entry(account).or_default(), share);
                }
                self.witnesses = self.lives.clone();
            }
        }
    }

    fn write(&mut self, write: Write) {
        self.ledger.apply(&write);
        self.mark(write.origin, write.sequence, write.mark);
        let log = &mut self.log;
        log.applied.insert(write.origin, write.sequence);
        log.forked = log.forked || write.number != log.applied.values().sum::<u64>();
        if write.origin == log.origin {
            log.news.clear();
        } else {
            log.news.insert(write.origin, write.sequence);
        }
        log.kept.entry(write.origin).or_default().push(write);
    }

    fn mark(&mut self, origin: Origin, sequence: u64, mark: u32) {
        if self.marks.insert(origin, mark) != Some(mark) && origin == self.log.origin {
            self.starts.push_front((sequence, mark));
            self.starts.truncate(REMEMBERED);
        }
    }

    fn flow(&mut self, account: Text, peer: u32) -> &mut Flow {
        self.flows.entry(account).or_default().entry(peer).or_default()
    }

    fn close_flows(&mut self, peer: u32) {
        for (account, flows) in &mut self.flows {
            if let Some(flow) = flows.remove(&peer) {
                let net = flow.received.saturating_sub(flow.granted);
                add(self.inherited.entry(account.clone()).or_default(), net);
            }
        }
    }
}

impl Ledger {
    fn apply(&mut self, write: &Write) {
        let mut pay = |account: &Text, money: i128| {
            add(self.open(account.clone()).totals.entry(write.origin).or_default(), money);
        };
        match &write.operation {
            Operation::Deposit { account, money } => pay(account, *money),
            Operation::Withdraw { account, money } => pay(account, money.saturating_neg()),
            Operation::Transfer { account, to, money } => {
                pay(account, money.saturating_neg());
                pay(to, *money);
            }
            Operation::Set { account, key, value } => {
                self.open(account.clone()).set(
                    key.clone(),
                    (write.number, write.origin),
                    value.clone(),
                );
            }
            Operation::Query { .. } | Operation::Get { .. } => {}
        }
    }

    fn merge(&mut self, theirs: Self, is_ahead: impl Fn(&Origin) -> bool) {
        for (name, theirs) in theirs.accounts {
            let ours = self.open(name);
            ours.totals.extend(theirs.totals.into_iter().filter(|(origin, _)| is_ahead(origin)));
            theirs.details.into_iter().for_each(|(key, (rank, value))| ours.set(key, rank, value));
        }
    }

    fn open(&mut self, account: Text) -> &mut Account {
        self.accounts.entry(account).or_default()
    }
}

impl Account {
    fn set(&mut self, key: Text, rank: Rank, value: Text) {
        if self.details.get(&key).is_none_or(|(held, _)| *held < rank) {
            self.details.insert(key, (rank, value));
        }
    }
}

impl Outcomes {
    fn remember(&mut self, outcome: Outcome, limit: usize) {
        self.position += 1;
        let recent = self.sessions.entry(outcome.session).or_default();
        if recent.decided.is_empty() || recent.floor < outcome.floor {
            self.by_age.remove(&recent.age);
            self.by_age.insert(self.position, outcome.session);
            (recent.floor, recent.age) = (outcome.floor, self.position);
            let done = recent.decided.partition_point(|(counter, ..)| *counter < outcome.floor);
            recent.decided.drain(..done);
            self.kept -= done;
        }
        recent.latest = self.position;
        recent.decided.push_back((outcome.counter, outcome.fingerprint, outcome.decision));
        self.kept += 1;
        while self.kept > limit
            && let Some((&age, &oldest)) =
                self.by_age.iter().find(|(_, id)| **id != outcome.session)
        {
            self.by_age.remove(&age);
            if let Some(forgotten) = self.sessions.remove(&oldest) {
                self.kept -= forgotten.decided.len();
                self.horizon = self.horizon.max(forgotten.latest);
            }
        }
    }
}

fn covers(set: &Vector, other: &Vector) -> bool {
    other.iter().all(|(origin, last)| set.get(origin) >= Some(last))
}

fn add(total: &mut i128, money: i128) {
    *total = total.saturating_add(money);
}
