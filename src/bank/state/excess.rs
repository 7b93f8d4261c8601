//! Whether the branches of a busy bank may together spend more than an account holds.
//!
//! Their snapshots are of different moments. So what each has paid in and out is taken from the
//! merged ledger, and a grant that only the later of two snapshots knows is taken off the earlier.

use std::collections::BTreeSet;

use super::{Backup, State};
use crate::bank::{BranchId, Money, Text};

impl Backup {
    /// Each account whose rights exceed its balance, with their sum. `None` if they cannot be added
    /// up: a branch gave none, is recovering its own, or knows other lives than the rest.
    pub fn excess_rights(&self) -> Option<impl Iterator<Item = (&Text, Money)>> {
        let lives: BTreeSet<_> = self.holders.iter().map(State::origin).collect();
        let agrees = |holder: &State| {
            holder.is_recovered()
                && holder.roster.knows_everyone()
                && holder.roster.living().eq(lives.iter().copied())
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
