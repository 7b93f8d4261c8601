//! Starting and stopping a bank in this process.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Bank, Error};
use crate::bank::{BankConfig, BranchId, Money, OnBehind, limits};
use crate::grpc::{Routes, Server, Setup, founding_life, new_life};
use crate::history::Recorder;
use crate::scenario::Rules;
use crate::store::{Store, backup};

impl Bank {
    /// Describes a bank to start in this process: by default three branches, no money, a delay of
    /// one second and no disk.
    pub fn builder() -> BankBuilder {
        BankBuilder { branches: 3, opening: Money::ZERO, rules: Rules::default(), data_dir: None }
    }

    /// Stops the branches in this process, and reports the first that had failed. Writes that are
    /// not yet propagated stay on the disk if there is one. This stops them for every clone.
    pub async fn stop(self) -> Result<(), Error> {
        // The lock is held throughout, so that another clone's `stop` waits for this one.
        let mut servers = self.servers.lock().await;
        stop_all(std::mem::take(&mut *servers)).await
    }
}

async fn stop_all(servers: Vec<(BranchId, Server)>) -> Result<(), Error> {
    let mut result = Ok(());
    for (id, server) in servers {
        result = result.and(server.stop().await.map_err(|reason| Error::stopped(id, reason)));
    }
    result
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

    /// How many branches must have stored a write before it is acknowledged. The default is 1, and
    /// with 2 no acknowledged write is lost with any one disk.
    pub fn copies(self, copies: usize) -> Self {
        Self { rules: Rules { copies, ..self.rules }, ..self }
    }

    /// Keeps the branches' state under this directory, and goes on from what it holds.
    pub fn data_dir(self, directory: impl Into<PathBuf>) -> Self {
        Self { data_dir: Some(directory.into()), ..self }
    }

    /// Founds a new bank in the [data directory](Self::data_dir), with the accounts and journal of
    /// a [backup](Bank::backup), for [`Self::start`] to go on from. It may have another number of
    /// branches than the old bank. This blocks until the files are written, and replaces none.
    pub fn restore(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        self.validate().map_err(Error::invalid)?;
        let Some(directory) = &self.data_dir else {
            return Err(Error::invalid(
                "a backup is restored into a data directory: give one first",
            ));
        };
        let (backup, mut journal) =
            backup::Reader::open(path.as_ref()).map_err(Error::invalid_from)?;
        backup::restore((&backup, &mut journal), &self.config(), new_life(), directory)
            .map_err(Error::invalid_from)?;
        Ok(self)
    }

    /// How many bytes of past writes each branch keeps in its data directory, for statements. The
    /// default is 1 GiB.
    pub fn keep(self, bytes: u64) -> Self {
        Self { rules: Rules { keep: bytes, ..self.rules }, ..self }
    }

    /// Starts the branches on the current tokio runtime, each on a free loopback port.
    pub async fn start(self) -> Result<Bank, Error> {
        self.validate().map_err(Error::invalid)?;
        let config = self.config();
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
                    return Err(Error::cannot_start(id, error));
                }
            };
            addresses.insert(id, server.address.to_string());
            servers.push((id, server));
        }
        routes.set_addresses(addresses);
        let pacing = self.rules.pacing().allowing(self.rules.delay);
        let bank = Bank::new(routes, pacing);
        *bank.servers.lock().await = servers;
        Ok(bank)
    }

    fn config(&self) -> BankConfig {
        BankConfig::new(
            (1..=self.branches).map(BranchId).collect(),
            self.opening,
            self.rules.withdrawals,
            None,
        )
    }

    fn validate(&self) -> Result<(), String> {
        if !(1..=limits::BRANCHES).contains(&(self.branches as usize)) {
            Err(format!("a bank has from 1 to {} branches", limits::BRANCHES))
        } else if !(Money::ZERO..=Money::MAX).contains(&self.opening) {
            Err(format!("the opening balance must be from 0 to {}", Money::MAX))
        } else {
            check_rules(&self.rules, self.branches as usize)
        }
    }
}

/// Says what is wrong with these rules for a bank of so many branches.
pub(super) fn check_rules(rules: &Rules, branches: usize) -> Result<(), String> {
    if !(1..=branches).contains(&rules.copies) {
        Err(format!("the copies must be from 1 to the number of branches, {branches}"))
    } else if rules.delay > limits::DURATION {
        Err("the delay must be at most 24 hours".into())
    } else {
        Ok(())
    }
}
