//! The choices that flags and a file's settings make, and what they mean for a run.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Plan, Scenario};
use crate::bank::{BankConfig, BankId, BranchId, OnBehind, Pacing, Settings, Sizes, Withdrawals};
use crate::causal::Guarantees;

/// How a scenario is run, in real or in virtual time. The default is the course project's run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rules {
    pub delay: Duration,
    pub on_behind: OnBehind,
    pub withdrawals: Withdrawals,
    pub copies: usize,
    /// The id that the file gives the bank. No flag sets it.
    pub bank: Option<BankId>,
    pub sizes: Sizes,
    /// Only a flag sets it.
    pub keep: u64,
    pub guarantees: Guarantees,
    pub concurrent: bool,
    pub batch: usize,
    pub retry: Duration,
    pub timeout: Duration,
    /// For the faults that depend on chance.
    pub seed: u64,
    /// Gives every virtual branch a disk, which takes so long to store. No flag sets it.
    pub disk: Option<Duration>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            delay: Duration::from_secs(1),
            on_behind: OnBehind::default(),
            withdrawals: Withdrawals::default(),
            copies: 1,
            bank: None,
            sizes: Sizes::NORMAL,
            keep: 1 << 30,
            guarantees: Guarantees::ALL,
            concurrent: false,
            batch: 1,
            retry: Duration::from_millis(300),
            timeout: Duration::from_secs(30),
            seed: 0,
            disk: None,
        }
    }
}

/// Where a branch listens if its entry has no address: on this machine, at `base_port` plus its id.
pub(crate) const BASE_PORT: u16 = 50_000;

impl Scenario {
    /// Fails unless the scenario, which was read from `file`, declares this branch.
    pub fn check_branch(&self, file: &std::path::Path, id: BranchId) -> Result<(), String> {
        if self.branches.contains_key(&id) {
            return Ok(());
        }
        let declared = crate::bank::name_branches(self.branches.keys().copied());
        Err(format!("{} has no branch {id}: it declares {declared}", file.display()))
    }

    /// The `host:port` of each branch.
    pub fn addresses(&self, base_port: u16) -> Result<BTreeMap<BranchId, String>, String> {
        let address = |(id, given): (&BranchId, &Option<String>)| {
            let port = u16::try_from(id.0).ok().and_then(|id| base_port.checked_add(id));
            let address = given.clone().or_else(|| port.map(|port| format!("127.0.0.1:{port}")));
            address.map(|address| (*id, address)).ok_or_else(|| {
                format!("branch {id} would need port {base_port} + {id}, which is over 65535: lower the base port or give it an address")
            })
        };
        self.branches.iter().map(address).collect()
    }
}

impl Rules {
    pub fn config(&self, scenario: &Scenario) -> BankConfig {
        let branches = scenario.branches.keys().copied().collect();
        let mut config = BankConfig::new(branches, scenario.opening, self.withdrawals, self.bank);
        if let Some(founders) = scenario.settings.founders() {
            config.founders.clone_from(founders);
        }
        config
    }

    /// A branch's settings. Its driver says what it wants stored and told.
    pub fn settings(&self) -> Settings {
        Settings {
            delay: self.delay,
            on_behind: self.on_behind,
            copies: self.copies,
            sizes: self.sizes.keeping(self.keep),
            keep: self.keep,
            durable: false,
            observed: false,
            checked: false,
            levels: true,
        }
    }

    pub fn pacing(&self) -> Pacing {
        Pacing::new(self.retry, self.timeout)
    }

    /// The plan for customers on their own, who know nothing of how the branches were started.
    pub fn customers(&self, scenario: &Scenario) -> Plan {
        Plan {
            branches: scenario.branches.keys().copied().collect(),
            visits: scenario.visits.as_slice().into(),
            guarantees: self.guarantees,
            concurrent: self.concurrent,
            batch: self.batch,
            copies: self.copies,
            pacing: self.pacing(),
            lags: Vec::new(),
            agreement: None,
            crashes: Vec::new(),
        }
    }

    /// The plan for a whole run, which allows for the delay and ends when the branches agree.
    pub fn whole_run(&self, scenario: &Scenario) -> Plan {
        Plan {
            pacing: self.pacing().allowing(self.delay),
            lags: scenario.lags(),
            agreement: Some((scenario.survivors(), scenario.calm_from())),
            crashes: scenario.customer_crashes(),
            ..self.customers(scenario)
        }
    }
}
