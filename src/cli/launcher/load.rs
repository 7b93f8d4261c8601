//! The benchmark's load: many sessions, each with one call open at all times.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::task::JoinSet;

use crate::bank::{
    BranchId, Call, Customer, CustomerId, Done, Money, Operation, Outbox, Request, Saved, Target,
    Text, limits,
};
use crate::causal::VersionVector;
use crate::cli::{Exit, block_on};
use crate::grpc::{Client, Routes, entropy, now};
use crate::scenario::Rules;

/// The pause between two samples of the replication lag.
const LAG_PERIOD: Duration = Duration::from_millis(100);
const LONGEST_LAG: Duration = Duration::from_secs(30);

/// How often each kind of operation is sent, as in `query=80,deposit=20`.
#[derive(Clone, Debug)]
pub(super) struct Mix {
    pub text: String,
    /// Each kind, as often as its weight says.
    kinds: Arc<[Kind]>,
}

/// Makes an operation from its account and a second one.
type Kind = fn(Text, &Text) -> Operation;

const KEY: Text = Text::new_inline("note");
const KINDS: [(&str, Kind); 6] = [
    ("query", |account, _| Operation::Query { account }),
    ("deposit", |account, _| Operation::Deposit { account, money: Money(1) }),
    ("withdraw", |account, _| Operation::Withdraw { account, money: Money(1) }),
    ("transfer", |account, to| Operation::Transfer { account, to: to.clone(), money: Money(1) }),
    ("set", |account, value| Operation::Set { account, key: KEY, value: value.clone() }),
    ("get", |account, _| Operation::Get { account, key: KEY }),
];

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut kinds = Vec::new();
        for part in text.split(',') {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let (_, kind) =
                (KINDS.iter().find(|(known, _)| *known == name.trim())).ok_or_else(|| {
                    format!(
                        "{name:?} is not one of query, deposit, withdraw, transfer, set and get"
                    )
                })?;
            let weight: u16 = weight
                .trim()
                .parse()
                .map_err(|_| format!("{weight:?} is not a weight from 0 to 65535"))?;
            kinds.extend(std::iter::repeat_n(*kind, weight.into()));
        }
        if kinds.is_empty() {
            Err("all weights are 0".into())
        } else {
            Ok(Self { text: text.into(), kinds: kinds.into() })
        }
    }
}

#[derive(Clone)]
pub(super) struct Load {
    pub client: Client,
    pub branches: Arc<[BranchId]>,
    pub mix: Mix,
    /// The accounts that operations are about, and one more for the last to transfer to.
    pub accounts: Arc<[Text]>,
    pub in_flight: usize,
    pub batch: usize,
}

/// What some sessions were told.
pub(super) struct Tally {
    pub operations: u64,
    pub refused: u64,
    pub took: Duration,
    /// Of whole calls, in microseconds.
    pub latency: Histogram<u64>,
    /// The acknowledged change of each account, by its place in the list.
    pub changes: BTreeMap<usize, Money>,
    pub written: VersionVector,
}

pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 3).expect("the bounds are valid")
}

impl Tally {
    /// Operations a second.
    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.took.as_secs_f64()
    }

    fn add(&mut self, other: Self) {
        self.operations += other.operations;
        self.refused += other.refused;
        self.latency += other.latency;
        self.written.merge(&other.written);
        for (at, change) in other.changes {
            *self.changes.entry(at).or_default() += change;
        }
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            operations: 0,
            refused: 0,
            took: Duration::ZERO,
            latency: histogram(),
            changes: BTreeMap::new(),
            written: VersionVector::default(),
        }
    }
}

impl Load {
    /// Runs the sessions for `duration`, and adds to `total`. Each branch's sessions have a thread
    /// and a connection of their own, so that one busy thread is not what is measured.
    pub async fn run(&self, duration: Duration, total: &mut Tally) -> Result<(), Exit> {
        let began = Instant::now();
        let mut threads = JoinSet::new();
        for (first, branch) in self.branches.iter().copied().enumerate().take(self.in_flight) {
            let sessions = (first..self.in_flight).step_by(self.branches.len()).count();
            let routes = &self.client.routes;
            let routes = Routes::new(routes.addresses(), routes.tls().cloned());
            let load = Self { client: Client { routes }, ..self.clone() };
            threads
                .spawn_blocking(move || block_on(load.drive(branch, sessions, began + duration)));
        }
        for tally in threads.join_all().await {
            total.add(tally?);
        }
        total.took += began.elapsed();
        Ok(())
    }

    async fn drive(self, branch: BranchId, sessions: usize, end: Instant) -> Result<Tally, Exit> {
        let tally = Arc::new(Mutex::new(Tally::default()));
        let sessions: JoinSet<_> =
            (0..sessions).map(|_| self.clone().session(branch, end, tally.clone())).collect();
        sessions.join_all().await.into_iter().collect::<Result<(), _>>()?;
        Ok(std::mem::take(&mut tally.lock().expect("no session panics")))
    }

    async fn session(
        self,
        branch: BranchId,
        end: Instant,
        tally: Arc<Mutex<Tally>>,
    ) -> Result<(), Exit> {
        let (mut customer, mut random) = (self.customer(), fastrand::Rng::new());
        let mut moves = Vec::new();
        loop {
            moves.clear();
            let mut draw = |_| {
                let at = random.usize(..self.accounts.len() - 1);
                let operation = self.mix.kinds[random.usize(..self.mix.kinds.len())](
                    self.accounts[at].clone(),
                    &self.accounts[at + 1],
                );
                moves.push((at, operation.debit().is_some(), operation.credit().is_some()));
                operation
            };
            let operations = (0..self.batch).map(&mut draw).collect();
            let began = Instant::now();
            let done = self.perform(&mut customer, branch, operations).await?;
            let ended = Instant::now();

            let mut tally = tally.lock().expect("no session panics");
            tally.latency.saturating_record((ended - began).as_micros() as u64);
            tally.operations += done.len() as u64;
            for (&(at, debits, credits), done) in moves.iter().zip(&done) {
                if done.answer.refusal.is_some() {
                    tally.refused += 1;
                    continue;
                }
                let changes = [
                    debits.then_some((at, Money(-1))),
                    credits.then_some((at + usize::from(debits), Money(1))),
                ];
                changes
                    .into_iter()
                    .flatten()
                    .for_each(|(at, money)| *tally.changes.entry(at).or_default() += money);
            }
            if ended >= end {
                tally.written.merge(customer.write_set());
                return Ok(());
            }
        }
    }

    /// The balance of every account at one branch.
    pub async fn balances(&self, branch: BranchId) -> Result<Vec<Money>, Exit> {
        let (mut customer, mut balances) = (self.customer(), Vec::new());
        for accounts in self.accounts.chunks(limits::BATCH) {
            let queries = accounts
                .iter()
                .map(|account| Operation::Query { account: account.clone() })
                .collect();
            balances.extend(
                self.perform(&mut customer, branch, queries)
                    .await?
                    .iter()
                    .map(|done| done.answer.balance),
            );
        }
        Ok(balances)
    }

    /// Waits until every branch has applied `writes`, and returns all that they have.
    pub async fn spread(&self, writes: &VersionVector) -> Result<VersionVector, Exit> {
        let probes: JoinSet<_> =
            self.branches.iter().map(|branch| self.probe(*branch, writes.clone())).collect();
        let applied = probes.join_all().await.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(applied.iter().flat_map(VersionVector::iter).collect())
    }

    /// Again and again, times how long the writes that one branch has just applied take to reach all.
    pub async fn sample_lag(
        &self,
        lags: &mut Histogram<u64>,
    ) -> Result<std::convert::Infallible, Exit> {
        let mut turn = 0;
        loop {
            tokio::time::sleep(LAG_PERIOD).await;
            turn = (turn + 1) % self.branches.len().min(self.in_flight);
            let writes = self.probe(self.branches[turn], VersionVector::default()).await?;
            let began = Instant::now();
            self.spread(&writes).await?;
            lags.saturating_record(began.elapsed().as_micros() as u64);
        }
    }

    fn probe(
        &self,
        branch: BranchId,
        writes: VersionVector,
    ) -> impl Future<Output = Result<VersionVector, Exit>> + use<> {
        let call = Call {
            customer: None,
            branch,
            request: Request::probe(writes, LONGEST_LAG),
            timeout: 2 * LONGEST_LAG,
        };
        let client = self.client.clone();
        async move {
            client
                .call(&call)
                .await
                .map(|reply| reply.applied)
                .map_err(|error| Exit::Failed(format!("branch {branch}: {error}")))
        }
    }

    fn customer(&self) -> Customer {
        let id = CustomerId((entropy() as u32).into());
        Customer::new(
            id,
            self.branches.clone(),
            Rules::default().pacing(),
            entropy(),
            Saved::default(),
        )
    }

    async fn perform(
        &self,
        customer: &mut Customer,
        branch: BranchId,
        operations: Vec<Operation>,
    ) -> Result<Vec<Done>, Exit> {
        let mut outbox = Outbox::new(false);
        customer.begin(now(), Target::Branch(branch), operations, &mut outbox);
        let (done, failure) = self.client.complete(customer, &mut outbox, |_| {}).await;
        failure.map_or(Ok(done), |failure| Err(Exit::Failed(failure.text)))
    }
}
