//! Whether the branches of a busy bank may together spend more than an account holds.
//!
//! Their snapshots are of different moments. So what each has paid in and out is taken from the
//! merged ledger, and a grant that only the later of two snapshots knows is taken off the earlier.

use std::collections::BTreeSet;

use super::{Backup, State};
use crate::bank::{BranchId, Money, Text};

impl Backup {
    /// Each account whose rights exceed its balance, with their sum. `None` if they cannot be added
    /// up: a branch gave none, is recovering its own, or knows other lives or branches than the rest.
    /// One that has joined and left between two snapshots has moved rights that neither accounts for.
    pub fn excess_rights(&self) -> Option<impl Iterator<Item = (&Text, Money)>> {
        let lives: BTreeSet<_> = self.holders.iter().map(State::origin).collect();
        let agrees = |holder: &State| {
            holder.is_recovered()
                && holder.roster.knows_everyone()
                && holder.roster.living().eq(lives.iter().copied())
                && holder.roster.all().keys().eq(self.holders[0].roster.all().keys())
        };
        if lives.is_empty() || !self.holders.iter().all(agrees) {
            return None;
        }
        let held = self.holders.iter().flat_map(|it| it.rights.accounts());
        let accounts: BTreeSet<_> = self.ledger.names_from(Text::default()).chain(held).collect();
        let sums = accounts.into_iter().map(|account| (account, self.all_rights(account)));
        Some(sums.filter(|(account, rights)| *rights > self.ledger.balance(account)))
    }

    fn all_rights(&self, account: &str) -> Money {
        let id = |state: &State| BranchId::from(state.origin());
        let rights = |(at, holder): (usize, &State)| {
            let granted_since = self.holders[at + 1..].iter().map(|later| {
                let received = later.rights.flow(account, id(holder)).received;
                (received - holder.rights.flow(account, id(later)).granted).max(Money::ZERO)
            });
            holder.rights.owned(account) + self.ledger.total(account, holder.origin())
                - granted_since.sum()
        };
        self.holders.iter().enumerate().map(rights).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bank::{BankConfig, Record, SHARED, Sizes, Withdrawals};
    use crate::causal::Origin;

    #[test]
    fn a_grant_between_two_snapshots_counts_once_and_one_that_was_never_made_is_found() {
        let branches = [BranchId(1), BranchId(2)];
        let config = BankConfig::new(branches.into(), 100.into(), Withdrawals::Escrow, None);
        let [giver, mut taker] = [1, 2].map(|id| State::founding(&config, Origin::new(id, 7)));
        let received = Record::Received { account: SHARED, peer: BranchId(1), total: 20.into() };
        taker.apply(received, &Sizes::NORMAL);
        let excess = |first, second| {
            let mut cut = Backup::of(&config, first);
            assert!(cut.excess_rights().is_none(), "a branch is missing");
            cut.merge(Backup::of(&config, second)).unwrap();
            Vec::from_iter(cut.excess_rights().unwrap().map(|(_, rights)| rights))
        };
        assert_eq!(excess(&giver, &taker), []);
        assert_eq!(excess(&taker, &giver), [120.into()]);
    }
}
