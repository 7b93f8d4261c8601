//! Whether a virtual run kept the bank's promises.
//!
//! The checker judges what must never happen. [`audit`] adds what only the world can know: that each
//! error and each stop had its cause, every request is answered, the branches agree, and all the
//! money, but no more, can be withdrawn.

use std::collections::BTreeSet;
use std::time::Duration;

use super::evidence::Excuse;
use super::flaw::{Flaw, FlawKind};
use super::{Stored, World};
use crate::bank::{
    AccountView, BranchId, CustomerId, Escaped, Event, Failure, Money, Operation, ProblemKind,
    Target, Text, Timed, Withdrawals,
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
        let mut checker = Checker::new(Guarantees::ALL).keeping_all();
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
        let late_flaws = audit_all(&mut world, &self.scenario, &self.rules, &results);
        let evidence = world.into_evidence();
        statements.into_iter().for_each(|statement| checker.record_statement(statement));
        let verdict = checker.finish();
        let violations = verdict.violations.into_iter().map(Flaw::from);
        let mut flaws: Vec<_> = violations.chain(late_flaws).collect();
        // These are wrongs in themselves. The other excuses count only if a flaw follows.
        let (mut excused, _) = evidence.weigh();
        flaws.retain(|flaw| {
            let excuse = evidence.excuse_for(flaw);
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
    audit_all(world, scenario, rules, results).into_iter().next()
}

/// The same, with a flaw for each account, so that one which is excused hides no other.
fn audit_all(
    world: &mut World<'_>,
    scenario: &Scenario,
    rules: &Rules,
    results: &Results,
) -> Vec<Flaw> {
    if let Some(story) = world.evidence().weigh().1.into_iter().next() {
        return vec![Flaw::at_the_end(FlawKind::Misjudgement, story, None)];
    }
    if let Some(failure) = results.failures.iter().find(|failure| !has_been_weighed(failure)) {
        return vec![Flaw::at_the_end(FlawKind::Stall, failure.text.clone(), None)];
    }
    // The rights of a branch that stays down, or is cut off for ever, are out of reach by design.
    let lasts = |fault: &Fault| {
        fault.span().1.is_none() && !matches!(fault, Fault::Link(link) if link.loss == 0.0)
    };
    if rules.withdrawals == Withdrawals::Local || scenario.faults.iter().any(lasts) {
        return Vec::new();
    }

    // Different runs have different branches pay.
    let answered: usize = results.done.iter().map(Vec::len).sum();
    let payer = world.branches().nth(answered % scenario.branches.len());
    let Some((payer, Event::Final { accounts, .. })) = payer.map(|(id, it)| (id, it.final_state()))
    else {
        return Vec::new();
    };
    let accounts = accounts.into_iter().filter(|(_, view)| view.balance <= Money::MAX);
    let empty = |(account, view): (Text, AccountView)| match withdraw_all(
        world,
        rules.whole_run(scenario),
        payer,
        &account,
        view.balance,
    ) {
        Ok(()) => find_rights_left(world, &account),
        Err(why) => {
            let story = format!("the whole balance could not be withdrawn at the end: {why}");
            Some(Flaw::at_the_end(FlawKind::StrandedMoney, story, Some(&account)))
        }
    };
    accounts.filter_map(empty).collect()
}

/// Whether a customer gave up on one of the errors that the evidence has judged.
fn has_been_weighed(failure: &Failure) -> bool {
    !failure.timed_out && matches!(failure.kind, Some(ProblemKind::Lost | ProblemKind::Forgotten))
}

/// Has one customer empty an account at one branch, or says why it could not.
fn withdraw_all(
    world: &mut World<'_>,
    plan: Plan,
    payer: BranchId,
    account: &Text,
    money: Money,
) -> Result<(), String> {
    if money <= Money::ZERO {
        return Ok(());
    }
    let operation = Operation::Withdraw { account: account.clone(), money, reference: None };
    let steps =
        vec![Step { id: None, operation, target: Target::Branch(payer), at: Duration::ZERO }];
    let visits = [Visit { customer: CustomerId(0), guarantees: None, steps }].into();
    let emptied = world.run(Plan { visits, agreement: None, crashes: Vec::new(), ..plan });
    if let Some(refusal) = emptied.done[0].iter().find_map(|done| done.answer.refusal) {
        return Err(refusal.to_string());
    }
    emptied.failures.first().map_or(Ok(()), |failure| Err(failure.text.clone()))
}

/// A branch that could overdraw an account which has been emptied.
fn find_rights_left(world: &World<'_>, account: &Text) -> Option<Flaw> {
    let mut held = world.branches().map(|(id, branch)| (id, branch.status(account).rights));
    let (id, rights) = held.find(|(_, rights)| *rights != Money::ZERO)?;
    let name = Escaped(account);
    let story = format!("branch {id} may still spend {rights} of the emptied account {name}");
    Some(Flaw::at_the_end(FlawKind::Violation(ViolationKind::Overdraft), story, Some(account)))
}
