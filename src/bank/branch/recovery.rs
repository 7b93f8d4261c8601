//! Finding the rights of a branch that came back empty.
//!
//! What a dead life could still spend is not written down anywhere, but it can be worked out: it is
//! whatever nobody alive holds. Grants between living branches cancel, so per account
//!
//! ```text
//! unclaimed = opening balance + paid in - paid out by dead lives - what the living have inherited
//! ```
//!
//! The sum is safe when three things hold:
//!
//! - Every peer has reported, and all listen to the same lives. Then no write or grant of a dead
//!   life can still turn up, not even one passed on by another dead life.
//! - This branch has applied all that they had. So it knows every write of the dead that survived.
//! - The lives that it takes for dead are dead. A write can come by way of a third branch from a life
//!   that is newer than the one known here. So a peer's other lives count as dead only if its report
//!   holds a write of each, which shows that they came before it.
//!
//! Branches that recover together go in the order of their ids, and each takes an equal part. A bank
//! whose branches are all started by hand shares out its opening balance in just this way. Until a
//! branch has recovered, it spends only its new deposits and what its peers grant it.

use std::collections::{BTreeMap, BTreeSet};

use super::replica::Replica;
use super::transfer::Transfers;
use crate::bank::message::{Message, Report, TransferKind};
use crate::bank::{BranchId, Money, Record, State, Text, Withdrawals, encode};

#[derive(Default)]
pub(super) struct Recovery {
    /// What the peers have reported to this branch.
    reports: BTreeMap<BranchId, Report>,
    /// The peers that get another report when this branch has more to say.
    waiting_for_report: BTreeSet<BranchId>,
}

pub(super) fn is_recovering(replica: &Replica) -> bool {
    !replica.state().is_settled() && replica.config().withdrawals == Withdrawals::Escrow
}

impl Recovery {
    pub fn forget(&mut self, peer: BranchId) {
        self.reports.remove(&peer);
        self.waiting_for_report.remove(&peer);
    }

    // Helping a peer to recover.

    /// Reports as soon as all lives are known, and again if this branch has yet to recover.
    pub fn report_to(&mut self, peer: BranchId, transfers: &mut Transfers, replica: &mut Replica) {
        let state = replica.state();
        let knows_all = state.lives.len() == replica.config().branches.len();
        if knows_all && state.is_settled() {
            self.waiting_for_report.remove(&peer);
        } else {
            self.waiting_for_report.insert(peer);
        }
        if knows_all {
            let report = Report {
                lives: state.lives.clone(),
                applied: replica.applied().clone(),
                settled: state.is_settled(),
                inherited: state
                    .rights
                    .inherited_from(Text::default())
                    .map(|(account, money)| (account.clone(), money))
                    .filter(|(_, money)| *money != Money::ZERO)
                    .collect(),
            };
            transfers.send(peer, TransferKind::Report, encode(&report), replica);
        }
    }

    pub fn report_again(&mut self, transfers: &mut Transfers, replica: &mut Replica) {
        for peer in self.waiting_for_report.clone() {
            self.report_to(peer, transfers, replica);
        }
    }

    // Recovering.

    pub fn remind(&self, peer: BranchId, replica: &mut Replica) -> bool {
        if is_recovering(replica) && self.usable_report(peer, replica).is_none() {
            replica.send(peer, Message::AskReport);
        }
        // A report that is usable now stops being so when another peer begins a new life.
        is_recovering(replica)
    }

    pub fn on_report(&mut self, peer: BranchId, report: Report, replica: &Replica) {
        if is_recovering(replica) {
            self.reports.insert(peer, report);
        }
    }

    /// Takes over this branch's part of the unclaimed rights, if the time has come. Says if it has.
    pub fn try_to_finish(&mut self, transfers: &mut Transfers, replica: &mut Replica) -> bool {
        if !is_recovering(replica) {
            return false;
        }
        let Some(reports) = self.all_reports(replica) else { return false };
        let heirs = 1 + reports.iter().filter(|report| !report.settled).count() as i128;
        let mut shares = unclaimed(&reports, replica.state());
        if shares.iter().any(|(_, money)| *money < Money::ZERO) {
            replica.warn("The branches hold more rights than there is money, so one of them must run from an old backup. Start that one again, empty".into());
        }
        shares.retain(|(_, money)| *money > Money::ZERO);
        // Rounded up, so that the last heir leaves nothing over.
        shares.iter_mut().for_each(|(_, money)| *money = Money((money.0 - 1) / heirs + 1));
        replica.commit(Record::Settled(shares));
        replica.note(|| "Recover the spending rights that no other branch holds".into());
        self.reports.clear();
        self.report_again(transfers, replica);
        true
    }

    /// Every peer's report, once all can be relied on and this branch has all their writes.
    fn all_reports(&self, replica: &Replica) -> Option<Vec<&Report>> {
        let caught_up = |peer: &BranchId| {
            let report = self.usable_report(*peer, replica)?;
            replica.applied().covers(&report.applied).then_some(report)
        };
        replica.peers().iter().map(caught_up).collect()
    }

    /// The peer's report, if it can be relied on.
    fn usable_report(&self, peer: BranchId, replica: &Replica) -> Option<&Report> {
        let (report, state) = (self.reports.get(&peer)?, replica.state());
        let origins = replica.applied().iter().map(|write| write.origin);
        let is_latest_life = origins
            .filter(|origin| BranchId::from(*origin) == peer && !state.is_live(*origin))
            .all(|other_life| report.applied.get(other_life) > 0);
        let is_our_turn = report.settled || peer > replica.id();
        (report.lives == state.lives && is_latest_life && is_our_turn).then_some(report)
    }
}

/// Per account, the rights that no living branch holds.
fn unclaimed(reports: &[&Report], state: &State) -> Vec<(Text, Money)> {
    let inherited = |account: &Text| -> Money {
        let all = reports.iter().map(|report| &report.inherited);
        all.filter_map(|rights| rights.get(account).copied()).sum::<Money>()
            + state.rights.inherited(account)
    };
    let left_by_the_dead = state.ledger.balances_without(|origin| state.is_live(origin));
    left_by_the_dead.map(|(account, left)| (account.clone(), left - inherited(account))).collect()
}
