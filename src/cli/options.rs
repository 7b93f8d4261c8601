//! The flags that several programs share. Each is declared here, once.
//!
//! A flag that is not given leaves a rule as the file's settings have it, or else at its default
//! in a run, and to chance in an exploration.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::{Exit, quote};
use crate::bank::{ON_BEHIND, OnBehind, Sizes, Withdrawals, check_dots, limits, parse_duration};
use crate::causal::Guarantees;
use crate::grpc::{Holder, Routes, Tls};
use crate::scenario::{BASE_PORT, Rules, Scenario};

pub(super) const TIMING: &str = "Timing";
pub(super) const CONSISTENCY: &str = "Consistency";
pub(super) const RECORDING: &str = "Log and history";
pub(super) const DEPLOYMENT: &str = "Deployment";

fn on_behind_parser() -> impl TypedValueParser<Value = OnBehind> {
    let words = ON_BEHIND.map(|(_, word, help)| PossibleValue::new(word).help(help));
    PossibleValuesParser::new(words).map(|given| {
        let listed = ON_BEHIND.iter().find(|(_, word, _)| *word == given);
        listed.expect("clap lets only these words through").0
    })
}

/// Reads a number of bytes. It needs a unit, since a slip would delete statements for good.
fn parse_size(text: &str) -> Result<u64, String> {
    check_dots(text)?;
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = |units: [&str; 5]| (0..).zip(units).find(|(_, it)| *it == unit).map(|(at, _)| at);
    let decimal = power(["b", "kb", "mb", "gb", "tb"]).map(|power| 1_000_f64.powi(power));
    let binary = power(["b", "kib", "mib", "gib", "tib"]).map(|power| 1_024_f64.powi(power));
    match (number.trim().parse::<f64>(), decimal.or(binary)) {
        _ if text == "0" => Ok(0),
        (Ok(number), Some(unit)) if number >= 0.0 => Ok((number * unit) as u64),
        _ => Err("write a size with its unit, such as 500MB or 2GiB, or 0".into()),
    }
}

#[derive(Args, Clone, Debug)]
pub(super) struct BranchRules {
    /// How long a write stays at its branch before it is propagated [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, env = "SESSION_BANK_DELAY", help_heading = TIMING)]
    pub delay: Option<Duration>,
    /// What a branch does for a session that it does not cover [default: fail]
    #[arg(long, value_name = "ACTION", value_parser = on_behind_parser(), env = "SESSION_BANK_ON_BEHIND", help_heading = CONSISTENCY)]
    pub on_behind: Option<OnBehind>,
    /// What a branch checks before money leaves an account [default: escrow]
    #[arg(long, value_name = "MODE", env = "SESSION_BANK_WITHDRAWALS", help_heading = CONSISTENCY)]
    pub withdrawals: Option<Withdrawals>,
    /// Acknowledge a write only once this many branches have stored it [default: 1]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..=limits::BRANCHES as i64), env = "SESSION_BANK_COPIES", help_heading = CONSISTENCY)]
    pub copies: Option<u16>,
    /// Keep so few writes and outcomes that even a short run sends states and forgets retries
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, hide_short_help = true, help_heading = CONSISTENCY)]
    pub tiny_tables: Option<bool>,
}

impl BranchRules {
    pub fn apply(&self, rules: &mut Rules) {
        rules.delay = self.delay.unwrap_or(rules.delay);
        rules.on_behind = self.on_behind.unwrap_or(rules.on_behind);
        rules.withdrawals = self.withdrawals.unwrap_or(rules.withdrawals);
        rules.copies = self.copies.map_or(rules.copies, usize::from);
        let sizes = |tiny| if tiny { Sizes::TINY } else { Sizes::NORMAL };
        rules.sizes = self.tiny_tables.map_or(rules.sizes, sizes);
    }
}

/// For branches that can have a data directory.
#[derive(Args, Clone, Debug)]
pub(super) struct Retention {
    /// How much of its past writes a data directory keeps for statements [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, env = "SESSION_BANK_KEEP", help_heading = DEPLOYMENT)]
    pub keep: Option<u64>,
}

impl Retention {
    pub fn apply(&self, rules: &mut Rules) {
        rules.keep = self.keep.unwrap_or(rules.keep);
    }
}

#[derive(Args, Clone, Debug)]
pub(super) struct CustomerRules {
    /// How long a customer sleeps after a failed try [default: 300ms]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = TIMING)]
    pub retry: Option<Duration>,
    /// When a customer gives up on an event; the launcher adds the delay [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = TIMING)]
    pub timeout: Option<Duration>,
    /// all, none, or a list of ryw, mr, mw and wfr [default: all]
    #[arg(long, value_name = "LIST", help_heading = CONSISTENCY)]
    pub guarantees: Option<Guarantees>,
    /// Run all customers at once, and not one after another. `=false` overrules the file's settings
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, help_heading = CONSISTENCY)]
    pub concurrent: Option<bool>,
    /// Send up to this many events for the same branch in one call [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=limits::BATCH as i64), help_heading = TIMING)]
    pub batch: Option<u16>,
}

impl CustomerRules {
    pub fn apply(&self, rules: &mut Rules) {
        rules.retry = self.retry.unwrap_or(rules.retry);
        rules.timeout = self.timeout.unwrap_or(rules.timeout);
        rules.guarantees = self.guarantees.unwrap_or(rules.guarantees);
        rules.concurrent = self.concurrent.unwrap_or(rules.concurrent);
        rules.batch = self.batch.map_or(rules.batch, usize::from);
    }
}

#[derive(Args, Clone, Debug)]
pub(super) struct Security {
    /// Use mutual TLS, with the certificates that `launcher init` put in this directory
    #[arg(long, value_name = "DIR", env = "SESSION_BANK_TLS", help_heading = DEPLOYMENT)]
    pub tls: Option<PathBuf>,
}

impl Security {
    pub fn load(&self, holder: Holder) -> Result<Option<Tls>, Exit> {
        Ok(self.tls.as_ref().map(|directory| Tls::load(directory, holder)).transpose()?)
    }
}

/// How to find branches that were started one by one.
#[derive(Args, Clone, Debug)]
pub(super) struct Network {
    /// A branch without an address in the file is on 127.0.0.1, at this port plus its id
    #[arg(long, value_name = "PORT", default_value_t = BASE_PORT, env = "SESSION_BANK_BASE_PORT", help_heading = DEPLOYMENT)]
    pub base_port: u16,
    #[command(flatten)]
    pub security: Security,
}

impl Network {
    /// The flags that another program needs to use the same network, each with a space before it.
    pub fn flags(&self) -> String {
        let port =
            (self.base_port != BASE_PORT).then(|| format!(" --base-port {}", self.base_port));
        let tls =
            self.security.tls.as_ref().map(|directory| format!(" --tls {}", quote(directory)));
        port.into_iter().chain(tls).collect()
    }

    pub fn routes(&self, scenario: &Scenario, holder: Holder) -> Result<Routes, Exit> {
        let routes = Routes::new(
            scenario.addresses(self.base_port).map_err(Exit::Usage)?,
            self.security.load(holder)?,
        )
        .of_bank(scenario.settings.rules().bank);
        routes.validate().map_err(Exit::Usage)?;
        Ok(routes)
    }
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn a_size_needs_a_unit_unless_it_is_nothing() {
        let sizes = ["0", "500MB", "1.5 GiB", "64kib"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [0, 500_000_000, 3 << 29, 64 << 10]);
        assert!(
            ["10", "-1GB", "1G", "GB", "", "infGB", "1.024MB"]
                .iter()
                .all(|it| parse_size(it).is_err())
        );
    }
}
