//! Waiting until the branches have applied some writes, or agree.
//!
//! The wait goes in rounds. In each, every branch gets a probe that it holds until it covers the
//! target, so nobody polls. An empty target makes the round a survey of what the branches have.

use std::collections::BTreeSet;

use super::Plan;
use crate::bank::{
    BranchId, Call, CallError, Outbox, Pacing, ProblemKind, Reply, Request, Time, show_duration,
};
use crate::causal::VersionVector;

pub(super) struct Barrier {
    branches: Vec<BranchId>,
    /// A branch that is down is passed over, unless it is one of these.
    needed: BTreeSet<BranchId>,
    /// Whether the branches must end with the same writes, and not just cover the target.
    until_equal: bool,
    target: VersionVector,
    pub pacing: Pacing,
    deadline: Time,
    /// When to probe a branch next.
    due: BTreeSet<(Time, BranchId)>,
    round: Round,
}

#[derive(Default)]
struct Round {
    unfinished: usize,
    replies: Vec<VersionVector>,
    /// The target names a write that has been lost.
    lost: bool,
    failure: Option<String>,
}

/// The writes that were waited for in the end, and whether no branch was passed over.
pub(super) struct Passage {
    pub writes: VersionVector,
    pub by_all: bool,
}

impl Barrier {
    /// Waits until `writes` have reached every branch that is up or `needed`.
    pub fn spread(
        plan: &Plan,
        writes: VersionVector,
        needed: BTreeSet<BranchId>,
        now: Time,
        outbox: &mut Outbox,
    ) -> Self {
        let mut barrier = Self {
            needed,
            until_equal: false,
            target: writes,
            ..Self::agreement(&plan.branches, plan.pacing, now)
        };
        barrier.handle_timeout(now, outbox);
        barrier
    }

    /// Waits, from `start` on, until `branches` have applied the same writes.
    pub fn agreement(branches: &[BranchId], pacing: Pacing, start: Time) -> Self {
        let mut barrier = Self {
            branches: branches.to_vec(),
            needed: branches.iter().copied().collect(),
            until_equal: true,
            target: VersionVector::default(),
            pacing,
            deadline: start + pacing.timeout,
            due: BTreeSet::new(),
            round: Round::default(),
        };
        barrier.begin_round(start);
        barrier
    }

    fn begin_round(&mut self, at: Time) {
        self.due = self.branches.iter().map(|branch| (at, *branch)).collect();
        self.round = Round { unfinished: self.branches.len(), ..Round::default() };
    }

    pub fn wake(&self) -> Option<Time> {
        self.due.first().map(|(at, _)| *at)
    }

    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) {
        while let Some(&(_, branch)) = self.due.first().filter(|(at, _)| *at <= now) {
            self.due.pop_first();
            let patience = self.pacing.patience.min(self.deadline - now);
            let request = Request::probe(self.target.clone(), patience);
            outbox.calls.push(Call {
                customer: None,
                branch,
                request,
                timeout: patience + self.pacing.slack,
            });
        }
    }

    /// Takes a probe's result, and says how the wait ended if it has.
    pub fn handle_result(
        &mut self,
        now: Time,
        branch: BranchId,
        result: Result<Reply, CallError>,
        outbox: &mut Outbox,
    ) -> Option<Result<Passage, String>> {
        match result {
            Ok(reply) => self.round.replies.push(reply.applied),
            Err(error) if error.kind() == Some(ProblemKind::Lost) => self.round.lost = true,
            Err(CallError::Unsupported) => {}
            Err(error) if error.kind().is_none() && !self.needed.contains(&branch) => {}
            Err(error) if now < self.deadline && !error.is_final() => {
                self.due.insert((self.deadline.min(now + self.pacing.retry), branch));
                return None;
            }
            Err(error) => self.round.failure = Some(format!("branch {branch}: {error}")),
        }
        self.round.unfinished -= 1;
        if self.round.unfinished > 0 {
            return None;
        }

        let Round { replies, lost, failure, .. } = std::mem::take(&mut self.round);
        let mut all = VersionVector::default();
        for applied in &replies {
            if *applied != all {
                all.merge(applied);
            }
        }
        let equal = replies.iter().all(|applied| *applied == all);
        if failure.is_none() && !lost && (equal || !self.until_equal && !self.target.is_empty()) {
            let writes =
                if self.target.is_empty() { all } else { std::mem::take(&mut self.target) };
            return Some(Ok(Passage { writes, by_all: replies.len() == self.branches.len() }));
        }
        if failure.is_some() || now >= self.deadline {
            let goal =
                if self.until_equal { "agree" } else { "apply the earlier customers' writes" };
            let why = failure.unwrap_or_else(|| "they still hold different writes".into());
            return Some(Err(format!(
                "the branches did not {goal} within {}: {why}",
                show_duration(self.pacing.timeout)
            )));
        }
        self.target = if lost { VersionVector::default() } else { all };
        self.begin_round(now);
        self.handle_timeout(now, outbox);
        None
    }
}
