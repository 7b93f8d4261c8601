//! Judging progress while a fault lasts: it may stop only the requests that need what it cut off.

use std::collections::BTreeMap;
use std::time::Duration;

use super::agenda::START;
use super::cluster::{Cluster, Input};
use super::host::{Host, HostId};
use crate::bank::roster::Stage;
use crate::bank::{
    BranchId, CustomerId, Failure, Money, Operation, PaymentId, State, Target, Text, Time,
    Withdrawals,
};
use crate::causal::{Origin, VersionVector};
use crate::scenario::{Fault, Step};

/// How long the rights to an account have to spread, in a bank whose delay is at most a second.
pub(super) const REST: Duration = Duration::from_secs(5);

/// How long a branch may take to learn that a fault is over: it reminds a silent peer so often.
pub(super) const NOTICE: Duration = Duration::from_secs(2);

/// Whether a fault has lasted for some part of this span, up to now.
fn is_recent(fault: &Fault, cluster: &Cluster<'_>, span: Duration) -> bool {
    let (now, (at, until)) = (cluster.now - START, fault.span());
    at <= now && until.is_none_or(|until| now < until + span)
}

fn may_lose(fault: &Fault) -> bool {
    matches!(fault, Fault::Partition { .. }) || matches!(fault, Fault::Link(it) if it.loss > 0.0)
}

/// Whether any message can have been lost within this span.
pub(super) fn is_disturbed(cluster: &Cluster<'_>, span: Duration) -> bool {
    cluster.faults.iter().any(|fault| may_lose(fault) && is_recent(fault, cluster, span))
}

/// Whether a fault lies between two parties, either way. `None` is a customer.
fn is_between(fault: &Fault, one: Option<BranchId>, other: Option<BranchId>) -> bool {
    let (at, _) = fault.span();
    match fault {
        Fault::Crash { branch, .. } | Fault::Pause { branch, .. } => other == Some(*branch),
        _ => may_lose(fault) && (fault.meets(at, one, other) || fault.meets(at, other, one)),
    }
}

/// The state of a member that a party has been able to talk with for all of this span.
fn within_reach<'a>(
    cluster: &'a Cluster<'_>,
    from: Option<BranchId>,
    to: BranchId,
    span: Duration,
) -> Option<&'a State> {
    let is_cut = |fault| is_recent(fault, cluster, span) && is_between(fault, from, Some(to));
    let state = cluster.hosts[cluster.addresses[&to]].process.as_ref()?.branch.state();
    (state.roster.own_stage() == Stage::Member && !cluster.faults.iter().any(is_cut))
        .then_some(state)
}

/// When a fault last kept each branch from serving each customer. What a branch can reach when the
/// customer gives up may have come just then, or be passing through.
#[derive(Default)]
pub(super) struct Hindrances(BTreeMap<(CustomerId, BranchId), Time>);

impl Hindrances {
    /// Looks at the branches when a call for these steps ends.
    pub fn note(&mut self, cluster: &Cluster<'_>, customer: CustomerId, steps: &[Step]) {
        let cuts =
            |it: &&Fault| may_lose(it) || matches!(it, Fault::Crash { .. } | Fault::Pause { .. });
        let is_calm =
            !cluster.faults.iter().filter(cuts).any(|it| is_recent(it, cluster, Duration::ZERO));
        let seen = cluster.evidence.seen_by(customer);
        for &branch in cluster.addresses.keys() {
            // With nothing cut, only a branch that is not yet a member has an excuse.
            let is_served = |it: &Step| match is_calm {
                true => within_reach(cluster, None, branch, Duration::ZERO).is_some(),
                false => could_serve(cluster, branch, &it.operation, &seen, Duration::ZERO),
            };
            if [Target::Any, branch.into()].contains(&steps[0].target)
                && !steps.iter().all(is_served)
            {
                self.0.insert((customer, branch), cluster.now);
            }
        }
    }

    /// Whether a customer ran out of time because no branch that it could use was able to serve it
    /// for all of this span.
    pub fn have_cut_off(
        &self,
        cluster: &Cluster<'_>,
        customer: CustomerId,
        failure: &Failure,
        steps: &[Step],
        span: Duration,
    ) -> bool {
        let Some((last, _)) = failure.last_try.as_ref().filter(|_| failure.timed_out) else {
            return false;
        };
        // A write stays where it may have been applied.
        let is_free = steps[0].target == Target::Any && !failure.unknown;
        let seen = cluster.evidence.seen_by(customer);
        !cluster.addresses.keys().filter(|branch| is_free || *branch == last).any(|branch| {
            self.0.get(&(customer, *branch)).is_none_or(|at| *at + span <= cluster.now)
                && steps.iter().all(|it| could_serve(cluster, *branch, &it.operation, &seen, span))
        })
    }
}

/// Whether a branch and the peers that it has reached for this span have all that an operation
/// needs: the writes that its session has `seen`, the copies, the rights, and for an id a majority
/// that has promised it to no branch out of reach.
fn could_serve(
    cluster: &Cluster<'_>,
    branch: BranchId,
    operation: &Operation,
    seen: &VersionVector,
    span: Duration,
) -> bool {
    let Some(own) = within_reach(cluster, None, branch, span) else { return false };
    let peers = own.roster.peers().iter();
    let peers = peers.filter_map(|peer| within_reach(cluster, Some(branch), *peer, span));
    let trusts =
        |peer: &&State| !doubts(cluster, own, peer, span) && !doubts(cluster, peer, own, span);
    let near: Vec<_> = peers.filter(trusts).chain([own]).collect();
    let mut writes = VersionVector::default();
    near.iter().for_each(|state| writes.merge(state.log.applied()));
    let is_affordable = |(account, money): (&Text, Money)| {
        cluster.config.withdrawals == Withdrawals::Local
            || own.ledger.balance(account) < money
            || near.iter().map(|state| state.spendable(account)).sum::<Money>() >= money
    };
    // A bank's first payment with legs needs every branch's version.
    let may_have_legs = !own.roster.stages().is_empty() || near.len() > own.roster.peers().len();
    // Only a branch that has recovered can tell an empty one that it has caught up.
    let may_write = near.len() >= cluster.settings.copies
        && near.iter().any(|state| state.is_recovered())
        && (may_have_legs || !operation.has_legs())
        && operation.debits().all(is_affordable);
    let may_settle = |id: &PaymentId| {
        // One that has yet to recover can neither vote, nor say how an earlier life's claim ended.
        let recovered = || near.iter().filter(|state| state.is_recovered());
        let is_near = |branch| recovered().any(|state| BranchId::from(state.origin()) == branch);
        let voters = recovered().count();
        let mut claims = near.iter().filter_map(|state| state.promises.get(id.key()));
        may_have_legs
            && own.is_recovered()
            && voters >= cluster.settings.copies
            && 2 * voters > 1 + own.roster.peers().len()
            && claims.all(|claim| is_near(claim.branch) || !operation.is_write())
    };
    writes.covers(seen)
        && operation.payment_id().is_none_or(may_settle)
        && (may_write || !operation.is_write())
}

/// Whether a branch must take an empty peer for another bank's, because that has the writes of a life
/// which the branch cannot reach and has never met.
fn doubts(cluster: &Cluster<'_>, own: &State, peer: &State, span: Duration) -> bool {
    let is_stranger = |life| own.log.applied().get(life) == 0 && !own.roster.is_live(life);
    let is_far = |life: Origin| {
        within_reach(cluster, Some(own.origin().into()), life.into(), span).is_none()
    };
    let mut writers = peer.log.applied().iter().map(|write| write.origin);
    own.is_recovered()
        && !own.roster.is_live(peer.origin())
        && writers.any(|life| is_stranger(life) && is_far(life))
}

/// Hands a host its input, and sees that it decides no write whose copies it knows it cannot get.
pub(super) fn watch(cluster: &mut Cluster<'_>, host: HostId, input: Input) {
    let before = decisions_in_vain(cluster, host);
    cluster.handle(host, input);
    if before.is_some() && decisions_in_vain(cluster, host) > before {
        let branch = cluster.hosts[host].branch;
        cluster
            .evidence
            .flaw(format!("branch {branch} decided a write long after losing its copies"));
    }
}

/// How many writes a host has taken or refused, if it has had time to learn that it cannot get its
/// copies. Only a run with a single fault is judged, since slow answers make a branch more patient.
fn decisions_in_vain(cluster: &Cluster<'_>, host: HostId) -> Option<u64> {
    let ([fault], Host { branch, process, .. }) = (cluster.faults, &cluster.hosts[host]) else {
        return None;
    };
    let branch = *branch;
    // It asks one peer a second, and gives each a second to answer.
    let notice = Duration::from_secs(cluster.addresses.len() as u64 + 2);
    let is_total = !matches!(fault, Fault::Link(link) if link.loss < 1.0);
    let is_near = |id: &&BranchId| **id == branch || !is_between(fault, Some(branch), Some(**id));
    let must_know = is_total
        && fault.is_active(cluster.now - START)
        && START + fault.span().0 + notice <= cluster.now
        && cluster.addresses.keys().filter(is_near).count() < cluster.settings.copies;
    Some(process.as_ref().filter(|_| must_know)?.branch.state().outcomes.position())
}

/// An account of which the other branches could not pay 60%, if this one died.
pub(super) fn hoarded_account(state: &State) -> Option<&Text> {
    state.ledger.names_from(Text::default()).find(|account| {
        let Money(balance) = state.ledger.balance(account);
        balance - state.spendable(account).0 < balance * 3 / 5
    })
}
