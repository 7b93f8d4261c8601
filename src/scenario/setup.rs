//! What a history records of how its run was set.

use super::{FileSettings, Rules, Scenario};
use crate::bank::{Setup, Time, on_behind_name};

impl Rules {
    pub fn setup(&self, scenario: &Scenario, seed: u64, simulated: bool) -> Setup {
        let chosen = || scenario.visits.iter().map(|it| it.guarantees.unwrap_or(self.guarantees));
        // Guarantees that every customer overrides are not those of the run.
        let usual = chosen().find(|own| *own == self.guarantees).or(chosen().next());
        let guarantees = usual.unwrap_or(self.guarantees);
        let mut exceptions = scenario.visits.iter().filter_map(|visit| {
            Some((visit.customer, visit.guarantees.filter(|own| *own != guarantees)?))
        });
        let Self { retry, timeout, batch, sizes, disk, .. } = *self;
        let rare =
            FileSettings::of(&Self { retry, timeout, batch, sizes, disk, ..Self::default() });
        Setup {
            guarantees,
            others: rare.members().into_iter().map(|(key, value)| (key.into(), value)).collect(),
            exceptions: exceptions.by_ref().take(Setup::EXCEPTIONS).collect(),
            more_exceptions: exceptions.count(),
            withdrawals: self.withdrawals,
            on_behind: on_behind_name(self.on_behind).into(),
            copies: self.copies,
            delay_micros: (Time(0) + self.delay).0,
            concurrent: self.concurrent,
            seed,
            simulated,
        }
    }
}
