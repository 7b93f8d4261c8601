//! Starting a bank, or connecting to one.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Error, Session, Token};
use crate::bank::{BankConfig, BranchId, CustomerId, Money, OnBehind, Pacing, Saved, limits};
use crate::causal::Guarantees;
use crate::grpc::{Client, Holder, Routes, Server, Setup, Tls, entropy, founding_life};
use crate::history::Recorder;
use crate::scenario::{BASE_PORT, Rules, Scenario};
use crate::store::Store;

/// A bank to open sessions with: branches in this process, or a connection to running ones.
///
/// Dropping it stops the branches that it started, so keep it as long as its sessions. Use
/// [`Bank::stop`] to also wait until they have stopped and their data directories are free.
pub struct Bank {
    client: Client,
    pacing: Pacing,
    servers: Vec<Server>,
}

impl Bank {
    /// Describes a bank to start in this process: by default three branches, no money, a delay of
    /// one second and no disk.
    pub fn builder() -> BankBuilder {
        BankBuilder { branches: 3, opening: Money::ZERO, rules: Rules::default(), data_dir: None }
    }

    /// Describes a connection to running branches.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let running = Bank::builder().opening_balance(7).start().await?;
    /// # let address = &running.addresses()[&BranchId(1)];
    /// let bank = Bank::connector().branch(BranchId(1), address).connect()?;
    /// assert_eq!(bank.session(Guarantees::ALL).balance(SHARED_ACCOUNT).await?, 7.into());
    /// # running.stop().await
    /// # }
    /// ```
    pub fn connector() -> Connector {
        Connector::default()
    }

    /// The `host:port` of each branch.
    pub fn addresses(&self) -> BTreeMap<BranchId, String> {
        self.client.routes.addresses()
    }

    /// Opens a new session.
    pub fn session(&self, guarantees: Guarantees) -> Session {
        let mut saved = Saved::default();
        saved.token.session.guarantees = guarantees;
        // The id only tells sessions apart in the branches' logs and histories.
        self.resume(Token { customer: CustomerId((entropy() as u32).into()), saved })
    }

    /// Goes on with a saved session, here or in another process.
    pub fn resume(&self, token: Token) -> Session {
        Session::new(
            self.client.clone(),
            self.addresses().into_keys().collect(),
            self.pacing,
            token,
        )
    }

    /// Stops the branches in this process, and reports the first that had failed. Writes that are
    /// not yet propagated stay on the disk if there is one.
    pub async fn stop(self) -> Result<(), Error> {
        stop_all(self.servers).await.map_err(|message| Error::Branch { message })
    }
}

async fn stop_all(servers: Vec<Server>) -> Result<(), String> {
    let mut result = Ok(());
    for server in servers {
        result = result.and(server.stop().await);
    }
    result
}

impl fmt::Debug for Bank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bank").field("addresses", &self.addresses()).finish_non_exhaustive()
    }
}

/// The settings of a bank in this process. See [`Bank::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct BankBuilder {
    branches: u32,
    opening: Money,
    rules: Rules,
    data_dir: Option<PathBuf>,
}

impl BankBuilder {
    /// How many branches there are. Their ids count from 1.
    pub fn branches(self, branches: u32) -> Self {
        Self { branches, ..self }
    }

    /// The opening balance of [`SHARED_ACCOUNT`](super::SHARED_ACCOUNT).
    pub fn opening_balance(self, money: impl Into<Money>) -> Self {
        Self { opening: money.into(), ..self }
    }

    /// How long a write stays at its branch before it is propagated.
    pub fn delay(self, delay: Duration) -> Self {
        Self { rules: Rules { delay, ..self.rules }, ..self }
    }

    /// What a branch does for a session that it does not cover.
    pub fn on_behind(self, on_behind: OnBehind) -> Self {
        Self { rules: Rules { on_behind, ..self.rules }, ..self }
    }

    /// Keeps the branches' state under this directory, and goes on from what it holds.
    pub fn data_dir(self, directory: impl Into<PathBuf>) -> Self {
        Self { data_dir: Some(directory.into()), ..self }
    }

    /// Starts the branches on the current tokio runtime, each on a free loopback port.
    pub async fn start(self) -> Result<Bank, Error> {
        let require = |holds: bool, rule: String| holds.then_some(()).ok_or(Error::invalid(rule));
        require(
            (1..=limits::BRANCHES).contains(&(self.branches as usize)),
            format!("a bank has from 1 to {} branches", limits::BRANCHES),
        )?;
        require(
            (Money::ZERO..=Money::MAX).contains(&self.opening),
            format!("the opening balance must be from 0 to {}", Money::MAX),
        )?;
        require(self.rules.delay <= limits::DURATION, "the delay must be at most 24 hours".into())?;

        let branches = (1..=self.branches).map(BranchId).collect();
        let config =
            BankConfig { branches, opening: self.opening, withdrawals: self.rules.withdrawals };
        let founding = founding_life(self.data_dir.as_deref(), &config);
        // The branches share one table of routes, and so one connection to each.
        let (routes, mut addresses, mut servers) = (Routes::default(), BTreeMap::new(), Vec::new());
        for id in Store::old_before_new(self.data_dir.as_deref(), &config).concat() {
            let setup = Setup {
                id,
                config: config.clone(),
                settings: self.rules.settings(),
                founding,
                data_dir: self.data_dir.as_ref().map(|bank| Store::directory(bank, id)),
                listen: (Ipv4Addr::LOCALHOST, 0).into(),
                metrics: None,
                routes: routes.clone(),
                recorder: Recorder::default(),
            };
            let server = match Server::start(setup).await {
                Ok(server) => server,
                Err(error) => {
                    // The caller may try again at once, so the directories must be free.
                    let _ = stop_all(servers).await;
                    return Err(Error::Branch { message: format!("branch {id}: {error}") });
                }
            };
            addresses.insert(id, server.address.to_string());
            servers.push(server);
        }
        routes.set_addresses(addresses);
        let pacing = self.rules.pacing().allowing(self.rules.delay, Duration::ZERO);
        Ok(Bank { client: Client { routes }, pacing, servers })
    }
}

/// Where running branches are. See [`Bank::connector`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Connector {
    files: Vec<PathBuf>,
    addresses: BTreeMap<BranchId, String>,
    tls: Option<PathBuf>,
}

impl Connector {
    /// Adds the branches of an input file, such as the one that `launcher init` writes.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.files.push(path.as_ref().into());
        self
    }

    /// Adds a branch at `host:port`.
    pub fn branch(mut self, id: BranchId, address: impl Into<String>) -> Self {
        self.addresses.insert(id, address.into());
        self
    }

    /// Uses mutual TLS, with `ca.pem`, `customer.pem` and `customer.key` from this directory.
    pub fn tls(self, directory: impl AsRef<Path>) -> Self {
        Self { tls: Some(directory.as_ref().into()), ..self }
    }

    /// Reads the files. Each branch is called when a session first needs it.
    pub fn connect(self) -> Result<Bank, Error> {
        let mut addresses = BTreeMap::new();
        for path in &self.files {
            let (scenario, warnings) = Scenario::read(path).map_err(Error::invalid)?;
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            addresses.extend(scenario.addresses(BASE_PORT).map_err(Error::invalid)?);
        }
        addresses.extend(self.addresses);
        if addresses.is_empty() {
            return Err(Error::invalid(
                "there is no branch to connect to: give a file or an address",
            ));
        }
        let tls = self
            .tls
            .map(|directory| Tls::load(&directory, Holder::Customer))
            .transpose()
            .map_err(Error::invalid)?;
        let routes = Routes::new(addresses, tls);
        routes.validate().map_err(Error::invalid)?;
        Ok(Bank {
            client: Client { routes },
            pacing: Rules::default().pacing(),
            servers: Vec::new(),
        })
    }
}
