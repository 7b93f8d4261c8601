//! Which accounts the load is about.

use std::sync::Arc;

use crate::bank::{Money, Text};

/// What a load's accounts are given between them: a million each, if there are 10,000.
const FUNDS: Money = Money(10_000_000_000);

#[derive(Clone)]
pub(crate) struct Accounts {
    /// At least two, so that a single account has another to transfer to.
    pub(super) names: Arc<[Text]>,
    /// How many of them operations are about.
    count: usize,
    is_skewed: bool,
}

impl Accounts {
    pub fn new(count: usize, is_skewed: bool) -> Self {
        Self { names: names(0..count.max(2)), count, is_skewed }
    }

    /// As many other accounts.
    pub(super) fn others(&self) -> Self {
        Self { names: names(self.names.len()..2 * self.names.len()), ..*self }
    }

    /// What each account is given before time starts.
    pub(super) fn funds(&self) -> Money {
        Money(FUNDS.0 / self.count as i128)
    }

    /// The place of an account. With skew, the kth is drawn about 1/k as often as the first.
    pub(super) fn draw(&self, random: &mut fastrand::Rng) -> usize {
        if self.is_skewed {
            let rank = (self.count as f64 + 1.0).powf(random.f64()) as usize;
            rank.clamp(1, self.count) - 1
        } else {
            random.usize(..self.count)
        }
    }

    /// The place of an account for the one at `payer` to pay into.
    pub(super) fn draw_payee(&self, random: &mut fastrand::Rng, payer: usize) -> usize {
        match self.draw(random) {
            payee if payee == payer => (payer + 1) % self.names.len(),
            payee => payee,
        }
    }
}

fn names(numbers: std::ops::Range<usize>) -> Arc<[Text]> {
    numbers.map(|number| format!("bench-{number}").into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skew_gives_a_hundredth_of_the_accounts_half_of_the_work() {
        let percent = |is_skewed| {
            let (accounts, mut random) =
                (Accounts::new(10_000, is_skewed), fastrand::Rng::with_seed(1));
            (0..10_000).filter(|_| accounts.draw(&mut random) < 100).count() / 100
        };
        assert!((48..=52).contains(&percent(true)));
        assert!(percent(false) <= 1);
    }
}
