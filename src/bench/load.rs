//! The benchmark's load: many sessions, each with one call open at all times.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::task::JoinSet;

use super::BenchError;
use super::accounts::Accounts;
use super::figures::Tally;
use super::mix::Mix;
use crate::bank::{
    BranchId, Call, Customer, CustomerId, Done, Money, Operation, Outbox, Request, Saved, Target,
    limits,
};
use crate::causal::VersionVector;
use crate::grpc::{Client, Routes, entropy, now};
use crate::scenario::Rules;

/// The pause between two samples of the replication lag.
const LAG_PERIOD: Duration = Duration::from_millis(100);
const LONGEST_LAG: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Load {
    pub client: Client,
    pub branches: Arc<[BranchId]>,
    pub mix: Mix,
    pub accounts: Accounts,
    pub in_flight: usize,
    pub batch: usize,
    /// Whether a session makes each call at the next branch.
    pub is_moving: bool,
}

impl Load {
    /// Single queries to the baseline at `address`, through the same client code and as many
    /// connections as the bank gets.
    pub(super) fn for_baseline(&self, address: &str) -> Self {
        let routes =
            Routes::new(self.branches.iter().map(|id| (*id, address.into())).collect(), None);
        Self { client: Client { routes }, ..self.queries() }
    }

    /// Single queries by sessions that stay.
    pub(super) fn queries(&self) -> Self {
        Self { mix: Mix::queries(), batch: 1, is_moving: false, ..self.clone() }
    }

    /// A load to compare this one with, whose sessions stay. It has accounts of its own, because
    /// its deposits would otherwise bring rights to every branch.
    pub fn other(&self, mix: Mix) -> Self {
        Self { mix, accounts: self.accounts.others(), is_moving: false, ..self.clone() }
    }

    /// Pays into account i at branch i mod N, and waits until every branch knows.
    pub(super) async fn fund(&self) -> Result<(), BenchError> {
        let (money, mut written) = (self.accounts.funds(), VersionVector::default());
        for (first, branch) in self.branches.iter().enumerate() {
            let accounts = self.accounts.names.iter().skip(first).step_by(self.branches.len());
            let deposits: Vec<_> = accounts
                .map(|account| Operation::Deposit {
                    account: account.clone(),
                    money,
                    reference: None,
                })
                .collect();
            let mut customer = self.customer();
            for batch in deposits.chunks(limits::BATCH) {
                let done = self.perform(&mut customer, *branch, batch.to_vec()).await?;
                if done.iter().any(|done| done.answer.refusal.is_some()) {
                    return Err(BenchError::Unfunded(*branch));
                }
            }
            written.merge(customer.write_set());
        }
        // What a running bank took earlier must be everywhere too, before balances are noted.
        let known = self.wait_until_applied(&written).await?;
        self.wait_until_applied(&known).await.map(drop)
    }

    /// Runs the sessions for `duration`, and adds to `total`. Each branch's sessions have a thread
    /// and a connection of their own, so that one busy thread is not what is measured.
    pub(super) async fn run(
        &self,
        duration: Duration,
        total: &mut Tally,
    ) -> Result<(), BenchError> {
        let began = Instant::now();
        let mut threads = JoinSet::new();
        for first in 0..self.branches.len().min(self.in_flight) {
            let sessions = (first..self.in_flight).step_by(self.branches.len()).count();
            let routes = &self.client.routes;
            let routes = Routes::new(routes.addresses(), routes.tls());
            let load = Self { client: Client { routes }, ..self.clone() };
            threads.spawn_blocking(move || {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                let tally = runtime.block_on(load.drive(first, sessions, began + duration));
                // A name look-up that hangs must not hold up the next turn.
                runtime.shutdown_background();
                tally
            });
        }
        for tally in threads.join_all().await {
            total.add(&tally?.lock().expect("no session panics"));
        }
        total.took += began.elapsed();
        Ok(())
    }

    async fn drive(
        self,
        first: usize,
        sessions: usize,
        end: Instant,
    ) -> Result<Arc<Mutex<Tally>>, BenchError> {
        let tally = Arc::new(Mutex::new(Tally::new()));
        let sessions: JoinSet<_> =
            (0..sessions).map(|_| self.clone().session(first, end, tally.clone())).collect();
        sessions.join_all().await.into_iter().collect::<Result<(), _>>()?;
        Ok(tally)
    }

    /// One session, which begins at the branch at this place in the list.
    async fn session(
        self,
        mut place: usize,
        end: Instant,
        tally: Arc<Mutex<Tally>>,
    ) -> Result<(), BenchError> {
        let (mut customer, mut random) = (self.customer(), fastrand::Rng::new());
        loop {
            let (operations, effects): (Vec<_>, Vec<_>) =
                (0..self.batch).map(|_| self.mix.draw(&mut random, &self.accounts)).unzip();
            let began = Instant::now();
            let done = self.perform(&mut customer, self.branches[place], operations).await?;
            let ended = Instant::now();

            let mut tally = tally.lock().expect("no session panics");
            tally.latency.saturating_record((ended - began).as_micros() as u64);
            for (effect, done) in effects.iter().zip(&done) {
                tally.count(effect, done.answer.refusal.is_some());
            }
            if ended >= end {
                tally.written.merge(customer.write_set());
                return Ok(());
            }
            if self.is_moving {
                place = (place + 1) % self.branches.len();
            }
        }
    }

    /// The balance of every account at one branch.
    pub(super) async fn balances(&self, branch: BranchId) -> Result<Vec<Money>, BenchError> {
        let (mut customer, mut balances) = (self.customer(), Vec::new());
        for accounts in self.accounts.names.chunks(limits::BATCH) {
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
    pub(super) async fn wait_until_applied(
        &self,
        writes: &VersionVector,
    ) -> Result<VersionVector, BenchError> {
        let probes: JoinSet<_> =
            self.branches.iter().map(|branch| self.probe(*branch, writes.clone())).collect();
        let applied = probes.join_all().await.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(applied.iter().flat_map(VersionVector::iter).collect())
    }

    /// Again and again, times how long the writes that one branch has just applied take to reach all.
    pub(super) async fn sample_lag(
        &self,
        lags: &mut Histogram<u64>,
    ) -> Result<std::convert::Infallible, BenchError> {
        let mut turn = 0;
        loop {
            tokio::time::sleep(LAG_PERIOD).await;
            turn = (turn + 1) % self.branches.len().min(self.in_flight);
            let writes = self.probe(self.branches[turn], VersionVector::default()).await?;
            let began = Instant::now();
            self.wait_until_applied(&writes).await?;
            lags.saturating_record(began.elapsed().as_micros() as u64);
        }
    }

    fn probe(
        &self,
        branch: BranchId,
        writes: VersionVector,
    ) -> impl Future<Output = Result<VersionVector, BenchError>> + use<> {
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
                .map_err(|error| BenchError::Call(format!("branch {branch}: {error}")))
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
    ) -> Result<Vec<Done>, BenchError> {
        let mut outbox = Outbox::new(false);
        customer.begin(now(), Target::Branch(branch), operations, &mut outbox);
        let (done, failure) = self.client.complete(customer, &mut outbox, |_| {}).await;
        failure.map_or(Ok(done), |failure| Err(BenchError::Call(failure.text)))
    }
}
