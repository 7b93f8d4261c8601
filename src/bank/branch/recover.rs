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

use super::Branch;
use crate::bank::message::{Cargo, Message, Report};
use crate::bank::{BranchId, Money, Record, Withdrawals, encode};

impl Branch {
    pub(super) fn is_recovering(&self) -> bool {
        !self.state.is_settled() && self.config.withdrawals == Withdrawals::Escrow
    }

    /// The peer's report, if it can be relied on.
    fn usable_report(&self, peer: BranchId) -> Option<&Report> {
        let report = self.peers.get(&peer)?.report.as_ref()?;
        let mut origins = self.applied().iter().map(|write| write.origin);
        let is_latest_life = origins.all(|origin| {
            BranchId::from(origin) != peer
                || self.state.is_live(origin)
                || report.applied.get(origin) > 0
        });
        let is_our_turn = report.settled || peer > self.id();
        (report.lives == self.state.lives && is_latest_life && is_our_turn).then_some(report)
    }

    pub(super) fn remind_report(&mut self, peer: BranchId) -> bool {
        if self.is_recovering() && self.usable_report(peer).is_none() {
            self.send(peer, Message::AskReport);
        }
        // A report that is usable now stops being so when another peer begins a new life.
        self.is_recovering()
    }

    /// Reports as soon as all lives are known, and again if this branch has yet to recover.
    pub(super) fn report_to(&mut self, peer: BranchId) {
        let knows_all = self.state.lives.len() == self.config.branches.len();
        self.peer(peer).wants_report = !knows_all || !self.state.is_settled();
        if knows_all {
            let report = Report {
                lives: self.state.lives.clone(),
                applied: self.applied().clone(),
                settled: self.state.is_settled(),
                inherited: self.state.rights.inherited().clone(),
            };
            self.send_parcel(peer, Cargo::Report, encode(&report));
        }
    }

    pub(super) fn report_again(&mut self) {
        self.each_peer(|branch, peer| {
            if branch.peer(peer).wants_report {
                branch.report_to(peer);
            }
        });
    }

    pub(super) fn on_report(&mut self, peer: BranchId, report: Report) {
        if self.is_recovering() {
            self.peer(peer).report = Some(report);
            self.recover();
        }
    }

    /// Takes over this branch's part of the unclaimed rights, if the time has come.
    pub(super) fn recover(&mut self) {
        if !self.is_recovering() {
            return;
        }
        let reports: Option<Vec<&Report>> =
            self.peers.keys().map(|peer| self.usable_report(*peer)).collect();
        let Some(reports) =
            reports.filter(|all| all.iter().all(|report| self.applied().covers(&report.applied)))
        else {
            return;
        };
        let heirs = 1 + reports.iter().filter(|report| !report.settled).count() as i128;
        let inherited = || {
            reports.iter().map(|report| &report.inherited).chain([self.state.rights.inherited()])
        };
        let unclaimed: Vec<_> =
            (self.state.ledger.balances_without(|origin| self.state.is_live(origin)))
                .map(|(account, left)| {
                    (account, left - inherited().filter_map(|all| all.get(account).copied()).sum())
                })
                .collect();
        let is_overclaimed = unclaimed.iter().any(|(_, money)| *money < Money::ZERO);
        let shares = (unclaimed.into_iter().filter(|(_, money)| *money > Money::ZERO))
            .map(|(account, money)| (account.clone(), Money((money.0 - 1) / heirs + 1)))
            .collect();
        if is_overclaimed {
            self.warn("The branches hold more rights than there is money, so one of them must run from an old backup. Start that one again, empty".into());
        }
        self.commit(Record::Settled(shares));
        self.note(|| "Recover the spending rights that no other branch holds".into());
        self.peers.values_mut().for_each(|peer| peer.report = None);
        self.report_again();
        self.retry_held();
    }
}
