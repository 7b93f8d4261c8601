//! Moving spending rights from one branch to another.
//!
//! - A grant is a running total, so a repeat changes nothing. It is sent until it is acknowledged,
//!   and the next one for that account and peer waits for that.
//! - A grant counts only when the receiver has applied all that the giver had. Otherwise a third
//!   branch could see the withdrawal before the deposit that paid for it, and show a debt.
//! - Waiting requests have one order at all branches, and a giver keeps what its own earlier
//!   requests need. Otherwise two branches could pass the same rights back and forth.
//! - A giver adds half of what it can spare, up to an even share of the account. An account that
//!   is used at several branches is then asked for rarely.
//! - Only a member gets a grant. A joining branch may be unknown to a peer that recovers, which
//!   would then take the same rights. Nor does a silent one, since rights on their way are nobody's.
//! - A peer that has needed the rights to many accounts will likely need those to the others. So
//!   each grant to it also shares out a few more, much as a disk reads ahead.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use super::reservations::Reservations;
use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::replicate::fetch;
use crate::bank::message::{Grant, Message, Want};
use crate::bank::{BranchId, Event, Money, Record, Text, limits};

const GRANTS_PER_REMINDER: usize = 128;
/// How many accounts after the one that was asked for may be shared out with it. A message that
/// asks for few gets more after each.
const ACCOUNTS_AHEAD: usize = 64;
/// After how many of the accounts in one message that is done, at the most.
const MOST_PLACES: usize = 64;
/// A bank of this many accounts does it at one place, and one of half as many at two. The more
/// there are, the longer it takes until one that was given ahead is needed.
const ONE_PLACE_AT: usize = 1 << 19;

#[derive(Default)]
pub(in crate::bank::branch) struct Grants {
    /// Per peer, the accounts whose last grant it has not acknowledged.
    uncounted: BTreeMap<BranchId, BTreeSet<Text>>,
    /// The peers that have said how much they have counted, since they or this branch last started.
    compared: BTreeSet<BranchId>,
    /// The grants that wait for the giver's writes, and the highest total among them per account.
    early: Vec<(BranchId, Grant)>,
    early_totals: HashMap<(BranchId, Text), Money>,
}

impl Grants {
    /// Drops the grants to a life that is over. Its successor recovers those rights.
    pub fn forget(&mut self, peer: BranchId) {
        self.uncounted.remove(&peer);
    }

    /// Drops what a peer granted before it started again. It repeats all that it remembers giving,
    /// and an old copy's grants may wait for writes that will never come.
    pub fn on_restart(&mut self, peer: BranchId) {
        self.compared.remove(&peer);
        self.early.retain(|(giver, _)| *giver != peer);
        self.early_totals.retain(|(giver, _), _| *giver != peer);
    }

    // Giving.

    /// Answers each of a peer's wants with a grant, or with nothing. Returns whether it gave.
    pub fn on_wants(
        &mut self,
        peer: BranchId,
        wants: Vec<Want>,
        reservations: &Reservations,
        replica: &mut Replica,
    ) -> bool {
        let (mut given, mut refused) = (Vec::new(), Vec::new());
        let is_silent = replica.contacts.reach(peer) == Reach::Silent;
        if is_silent {
            fetch::ping(peer, replica);
        }
        let may_have_more = !is_silent && replica.roster().is_member(peer);
        replica.state().preload_rights(wants.iter().map(|want| &want.account));
        for want in wants {
            let granted = replica.state().rights.flow(&want.account, peer).granted;
            // A grant that is still on its way is sent again, and is not added to.
            let is_given = want.received < granted
                || want.received == granted
                    && may_have_more
                    && self.give(peer, &want, reservations, replica);
            if is_given { &mut given } else { &mut refused }.push(want.account);
        }
        let is_widely_used =
            replica.state().rights.accounts_with(peer) >= replica.settings().sizes.many_accounts;
        if is_widely_used && may_have_more {
            let places = (ONE_PLACE_AT / replica.state().ledger.items()).clamp(1, MOST_PLACES);
            let asked = given.len().min(places);
            for at in 0..asked {
                let (first, count) = (given[at].clone(), ACCOUNTS_AHEAD * places / asked);
                given.extend(self.give_ahead(peer, first, count, reservations, replica));
            }
        }
        if !refused.is_empty() {
            replica.send(peer, Message::NoRights(refused));
        }
        send_grant(peer, given.iter(), replica)
    }

    /// Gives what the peer asks for and more, less what this branch's earlier requests need.
    fn give(
        &mut self,
        peer: BranchId,
        want: &Want,
        reservations: &Reservations,
        replica: &mut Replica,
    ) -> bool {
        let (account, state) = (&want.account, replica.state());
        let (mut earlier, mut later) = (Money::ZERO, Money::ZERO);
        for (priority, money) in reservations.queue(account) {
            let is_earlier = (priority, replica.id()) < (want.priority, peer);
            *if is_earlier { &mut earlier } else { &mut later } += money;
        }
        let spare = state.spendable(account) - earlier;
        let asked = want.money.min(spare);
        if asked <= Money::ZERO {
            return false;
        }
        // While the smallest goes first, smaller requests would keep taking the last unit it needs.
        let margin = Money(if want.priority.is_stuck { want.priority.rank / 8 } else { 0 }.into());
        let surplus = surplus_share(account, spare - asked - later, replica);
        let money = spare.min(asked + surplus.max(margin));
        self.add_to_grant(peer, account, money, replica);
        true
    }

    /// Of `count` accounts after `first`, shares out those that the peer has had no rights to, and
    /// names them.
    fn give_ahead(
        &mut self,
        peer: BranchId,
        first: Text,
        count: usize,
        reservations: &Reservations,
        replica: &mut Replica,
    ) -> Vec<Text> {
        let state = replica.state();
        let names = Vec::from_iter(state.ledger.names_from(first).take(1 + count));
        state.preload_rights(names.iter().copied());
        let shares: Vec<_> = (names.into_iter())
            .filter(|account| state.rights.flow(account, peer).is_empty())
            .filter(|account| !reservations.is_wanted(account))
            .map(|account| {
                (account.clone(), surplus_share(account, state.spendable(account), replica))
            })
            .filter(|(_, money)| *money > Money::ZERO)
            .collect();
        for (account, money) in &shares {
            self.add_to_grant(peer, account, *money, replica);
        }
        shares.into_iter().map(|(account, _)| account).collect()
    }

    /// Gives a member these amounts, where they are more than nothing.
    pub fn give_unasked(
        &mut self,
        peer: BranchId,
        gifts: impl Iterator<Item = (Text, Money)>,
        replica: &mut Replica,
    ) {
        let gifts: Vec<_> = gifts.filter(|(_, money)| *money > Money::ZERO).collect();
        gifts.iter().for_each(|(account, money)| self.add_to_grant(peer, account, *money, replica));
        send_grant(peer, gifts.iter().map(|(account, _)| account), replica);
    }

    /// How many grants the peers have not acknowledged.
    pub fn uncounted(&self) -> usize {
        self.uncounted.values().map(BTreeSet::len).sum()
    }

    fn add_to_grant(
        &mut self,
        peer: BranchId,
        account: &Text,
        money: Money,
        replica: &mut Replica,
    ) {
        replica.assert("a branch gives only what it may spend", |replica| {
            Money::ZERO < money && money <= replica.state().spendable(account)
        });
        replica.assert("only a member is granted rights", |it| it.roster().is_member(peer));
        let total = replica.state().rights.flow(account, peer).granted + money;
        replica.commit(Record::Granted { account: account.clone(), peer, total });
        replica.emit(|replica| Event::Granted {
            origin: replica.origin(),
            to: peer,
            account: account.clone(),
            money,
        });
        self.uncounted.entry(peer).or_default().insert(account.clone());
        replica.expect_answer(peer);
    }

    pub fn on_counted(&mut self, peer: BranchId, totals: &[(Text, Money)], replica: &Replica) {
        let uncounted = self.uncounted.entry(peer).or_default();
        replica.state().rights.preload(totals.iter().map(|(account, _)| account));
        for (account, total) in totals {
            if *total >= replica.state().rights.flow(account, peer).granted {
                uncounted.remove(account);
            }
        }
    }

    /// A peer has counted this much in all accounts together. If that is too little after a start
    /// of either, it is unknown which grants it lacks, so all are sent again.
    pub fn on_counted_in_all(&mut self, peer: BranchId, received: Money, replica: &mut Replica) {
        let (is_first, rights) = (self.compared.insert(peer), &replica.state().rights);
        if received == rights.sum(peer).granted {
            self.uncounted.remove(&peer);
        } else if is_first {
            self.uncounted.insert(peer, rights.granted_accounts(peer).cloned().collect());
            send_grant(peer, self.uncounted[&peer].iter().take(GRANTS_PER_REMINDER), replica);
            replica.expect_answer(peer);
        }
    }

    /// Sends unacknowledged grants again. Rights that are in no branch's hands cannot be spent.
    pub fn remind(&self, peer: BranchId, replica: &mut Replica) -> bool {
        let accounts = self.uncounted.get(&peer).into_iter().flatten();
        send_grant(peer, accounts.take(GRANTS_PER_REMINDER), replica)
    }

    // Receiving.

    /// Keeps what is new in a grant for [`Self::count`].
    pub fn on_grant(
        &mut self,
        peer: BranchId,
        Grant { totals, after }: Grant,
        replica: &mut Replica,
    ) {
        replica.state().rights.preload(totals.iter().map(|(account, _)| account));
        let received = |account: &Text| replica.state().rights.flow(account, peer).received;
        let (repeats, mut totals): (Vec<_>, Vec<_>) =
            totals.into_iter().partition(|(account, total)| *total <= received(account));
        if !repeats.is_empty() {
            replica.send(peer, Message::Counted(repeats));
        }
        if self.early_totals.len() >= limits::WAITING && !replica.applied().covers(&after) {
            return;
        }
        // A repeat names more writes than the first copy did. Waiting for those would let a busy
        // giver stay ahead for ever.
        totals.retain(|(account, total)| {
            let waiting = self.early_totals.entry((peer, account.clone())).or_default();
            std::mem::replace(waiting, (*waiting).max(*total)) < *total
        });
        if !totals.is_empty() {
            self.early.push((peer, Grant { totals, after }));
        }
    }

    /// Counts the grants whose writes have all been applied, and returns their accounts.
    pub fn count(&mut self, replica: &mut Replica) -> Vec<Text> {
        let is_ready = |(_, grant): &mut (_, Grant)| replica.applied().covers(&grant.after);
        let ready: Vec<_> = self.early.extract_if(.., is_ready).collect();
        let mut accounts = Vec::new();
        for (peer, Grant { totals, .. }) in ready {
            replica.state().rights.preload(totals.iter().map(|(account, _)| account));
            for (account, total) in totals.iter().cloned() {
                self.early_totals.remove(&(peer, account.clone()));
                if total > replica.state().rights.flow(&account, peer).received {
                    replica.assert("rights are to an account that exists", |it| {
                        it.state().ledger.names_from(account.clone()).next() == Some(&account)
                    });
                    accounts.push(account.clone());
                    replica.commit(Record::Received { account, peer, total });
                }
            }
            replica.send(peer, Message::Counted(totals));
        }
        accounts
    }
}

/// What a giver adds unasked: half of its surplus, up to an even share of the account.
fn surplus_share(account: &str, surplus: Money, replica: &Replica) -> Money {
    let branches = 1 + replica.roster().peers().len() as i128;
    Money((surplus.0 / 2).min(replica.state().ledger.balance(account).0 / branches).max(0))
}

/// Sends the running totals of these accounts. Returns whether there are any.
fn send_grant<'a>(
    peer: BranchId,
    accounts: impl Iterator<Item = &'a Text>,
    replica: &mut Replica,
) -> bool {
    let total = |account: &Text| replica.state().rights.flow(account, peer).granted;
    let totals: Vec<_> = accounts.map(|account| (account.clone(), total(account))).collect();
    if totals.is_empty() {
        return false;
    }
    replica.send(peer, Message::Grant(Grant { totals, after: replica.frontier() }));
    true
}
