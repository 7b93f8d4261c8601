//! Whether a virtual run kept the bank's promises.
//!
//! The checker judges what must never happen. [`audit`] adds what only the world can know: that each
//! error and each stop had its cause, every request is answered, the branches agree, and all the
//! money, but no more, can be withdrawn.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::evidence::Excuse;
use super::{Stored, World};
use crate::bank::{
    BranchId, CustomerId, Escaped, Event, Failure, Money, Operation, ProblemKind, Target, Text,
    Timed, Withdrawals,
};
use crate::causal::Guarantees;
use crate::check::{Checker, ViolationKind};
use crate::scenario::{Fault, Plan, Results, Rules, Scenario, Step, Visit};

/// All that decides a run.
#[derive(Clone, Debug)]
pub(crate) struct Case {
    pub scenario: Scenario,
    pub rules: Rules,
    pub seed: u64,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flaw {
    pub kind: FlawKind,
    pub story: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FlawKind {
    Violation(ViolationKind),
    /// A branch stopped or gave an error without cause, or trusted what it should have refused.
    Misjudgement,
    /// A request was not answered, or the branches did not come to agree.
    Stall,
    /// The rights do not add up to the balance.
    StrandedMoney,
}

impl Flaw {
    /// Whether both break the same rule. Only their words tell misjudgements apart.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let words = |flaw: &Self| flaw.story.replace(|letter: char| letter.is_ascii_digit(), "");
        self.kind == other.kind
            && (self.kind != FlawKind::Misjudgement || words(self) == words(other))
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            FlawKind::Violation(kind) => write!(f, "{kind}: {}", self.story),
            FlawKind::Misjudgement => write!(f, "misjudgement: {}", self.story),
            FlawKind::Stall | FlawKind::StrandedMoney => write!(f, "no progress: {}", self.story),
        }
    }
}

impl Excuse {
    /// Whether a flaw of this kind can follow from it.
    fn covers(self, kind: FlawKind) -> bool {
        use FlawKind::{Misjudgement, StrandedMoney, Violation};
        use ViolationKind::{DoubledWrite, Overdraft, WrongRefusal};
        match self {
            Self::SpentTwice => matches!(kind, Violation(Overdraft) | StrandedMoney),
            Self::TwoPasts => kind != Misjudgement,
            Self::RetriedElsewhere => matches!(kind, Violation(DoubledWrite | WrongRefusal)),
            Self::Misinformed | Self::JoinedThePast => false,
        }
    }
}

/// How a case went.
pub(super) struct Trial {
    /// The checker's shortest story first.
    pub flaws: Vec<Flaw>,
    pub operations: u64,
    /// Acknowledged writes that only a wiped branch held.
    pub lost: u64,
    /// What went wrong that no protocol can prevent.
    pub excused: BTreeSet<Excuse>,
}

impl Case {
    /// Runs the case, and judges it by all four guarantees, whichever it enforces.
    pub(super) fn try_out(&self) -> Trial {
        let mut checker = Checker::new(Guarantees::ALL);
        let mut observer = |event: Timed| checker.record(&event);
        let mut world = World::new(
            &self.scenario,
            &self.rules,
            self.seed,
            Stored::default(),
            Some(&mut observer),
        );
        let results = world.run(self.rules.whole_run(&self.scenario));
        world.conclude();
        let statements = world.statements();
        let stall = audit(&mut world, &self.scenario, &self.rules, &results);
        let (excuses, _) = world.evidence().weigh();
        statements.into_iter().for_each(|statement| checker.record_statement(statement));
        let verdict = checker.finish();
        let violations = (verdict.violations.into_iter())
            .map(|found| Flaw { kind: FlawKind::Violation(found.kind), story: found.story });
        let mut flaws: Vec<_> = violations.chain(stall).collect();
        // These two are wrongs in themselves. The others count only if a flaw follows.
        let mut excused = &excuses & &[Excuse::Misinformed, Excuse::JoinedThePast].into();
        flaws.retain(|flaw| {
            let excuse = excuses.iter().find(|excuse| excuse.covers(flaw.kind));
            excused.extend(excuse);
            excuse.is_none()
        });
        Trial { flaws, operations: verdict.operations, lost: verdict.lost, excused }
    }
}

/// Checks the errors and the progress of a concluded run, and empties its accounts to do so.
pub(crate) fn audit(
    world: &mut World<'_>,
    scenario: &Scenario,
    rules: &Rules,
    results: &Results,
) -> Option<Flaw> {
    if let Some(story) = world.evidence().weigh().1.into_iter().next() {
        return Some(Flaw { kind: FlawKind::Misjudgement, story });
    }
    if let Some(failure) = results.failures.iter().find(|failure| !has_been_weighed(failure)) {
        return Some(Flaw { kind: FlawKind::Stall, story: failure.text.clone() });
    }
    // The rights of a branch that stays down, or is cut off for ever, are out of reach by design.
    let lasts = |fault: &Fault| {
        fault.span().1.is_none() && !matches!(fault, Fault::Link(link) if link.loss == 0.0)
    };
    if rules.withdrawals == Withdrawals::Local || scenario.faults.iter().any(lasts) {
        return None;
    }

    // Different runs have different branches pay.
    let answered: usize = results.done.iter().map(Vec::len).sum();
    let (payer, branch) = world.branches().nth(answered % scenario.branches.len())?;
    let Event::Final { accounts, .. } = branch.final_state() else { return None };
    let balances: Vec<_> = accounts
        .into_iter()
        .map(|(account, view)| (account, view.balance))
        .filter(|(_, balance)| *balance <= Money::MAX)
        .collect();
    if let Err(why) = withdraw_all(world, rules.whole_run(scenario), payer, &balances) {
        let story = format!("the whole balance could not be withdrawn at the end: {why}");
        return Some(Flaw { kind: FlawKind::StrandedMoney, story });
    }
    balances.iter().find_map(|(account, _)| find_rights_left(world, account))
}

/// Whether a customer gave up on one of the errors that the evidence has judged.
fn has_been_weighed(failure: &Failure) -> bool {
    !failure.timed_out && matches!(failure.kind, Some(ProblemKind::Lost | ProblemKind::Forgotten))
}

/// Has one customer empty the accounts at one branch, or says why it could not.
fn withdraw_all(
    world: &mut World<'_>,
    plan: Plan,
    payer: BranchId,
    balances: &[(Text, Money)],
) -> Result<(), String> {
    let steps = balances
        .iter()
        .filter(|(_, money)| *money > Money::ZERO)
        .map(|(account, money)| Operation::Withdraw {
            account: account.clone(),
            money: *money,
            reference: None,
        })
        .map(|operation| Step {
            id: None,
            operation,
            target: Target::Branch(payer),
            at: Duration::ZERO,
        })
        .collect();
    let visits = [Visit { customer: CustomerId(0), guarantees: None, steps }].into();
    let emptied = world.run(Plan { visits, agreement: None, crashes: Vec::new(), ..plan });
    if let Some(refusal) = emptied.done[0].iter().find_map(|done| done.answer.refusal) {
        return Err(refusal.to_string());
    }
    emptied.failures.first().map_or(Ok(()), |failure| Err(failure.text.clone()))
}

/// A branch that could overdraw an account which has been emptied.
fn find_rights_left(world: &World<'_>, account: &str) -> Option<Flaw> {
    let mut held = world.branches().map(|(id, branch)| (id, branch.status(account).rights));
    let (id, rights) = held.find(|(_, rights)| *rights != Money::ZERO)?;
    let account = Escaped(account);
    let story = format!("branch {id} may still spend {rights} of the emptied account {account}");
    Some(Flaw { kind: FlawKind::Violation(ViolationKind::Overdraft), story })
}
