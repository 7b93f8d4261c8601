//! Whether a virtual run kept the bank's promises.
//!
//! The checker judges what must never happen. [`audit`] adds what only the world can know: that each
//! error and each stop had its cause, every request is answered, the branches agree, and all the
//! money, but no more, can be withdrawn.
//!
//! | what | is right only if |
//! | --- | --- |
//! | A customer gives up. | It had one of the next two errors. Or a fault that lasts keeps from it a write, a copy, rights, or the branch that it must use. |
//! | "The session names a write that no branch has." | The session has seen a write that neither this branch nor a peer had when it asked, and that the bank ends without. |
//! | "The branch cannot tell whether it applied this write." | It is not the life or directory to which the write was first sent, or it has had to forget outcomes. |
//! | A branch takes or refuses a write. | A lone fault has not kept its copies from it for seconds. |
//! | A branch that started empty refuses a write, or sets a detail. | It has all that every peer had when it started. |
//! | The operator gives up a join or a leave. | A branch that it needs is down, or messages are still being lost. |
//! | A branch stops. | Its directory is foreign or was restored alone, or another process may have taken its place while the network was disturbed. |
//! | A copy, an old life or another bank's branch runs on for three seconds. | The network was disturbed. |
//! | A branch takes in a write of another bank, or two pasts of one life. | It never is. |
//! | A bank of three has rested for five seconds, and had two before to see that its faults are over. | Any two branches have the rights to 60% of each account. |

use std::collections::BTreeSet;
use std::time::Duration;

use super::evidence::Excuse;
use super::flaw::{Flaw, FlawKind};
use super::progress::{NOTICE, REST, hoarded_account};
use super::world::is_member;
use super::{Stored, World};
use crate::bank::{
    AccountView, Backup, BranchId, CustomerId, Escaped, Event, Failure, Money, Operation,
    ProblemKind, Target, Text, Timed, Withdrawals,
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
        self.try_from(Stored::default())
    }

    fn try_from(&self, stored: Stored) -> Trial {
        let mut checker = Checker::new(Guarantees::ALL).keeping_all();
        let mut observer = |event: Timed| checker.record(&event);
        let mut world =
            World::new(&self.scenario, &self.rules, self.seed, stored, Some(&mut observer));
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
    let is_a_stall = |failure: &&Failure| !has_been_weighed(failure) && !world.was_cut_off(failure);
    if let Some(failure) = results.failures.iter().find(is_a_stall) {
        return vec![Flaw::at_the_end(FlawKind::Stall, failure.text.clone(), None)];
    }
    let mut backups = world.sound_backups().iter();
    if let Some(flaw) = backups.find_map(|backup| restore(backup, scenario, rules)) {
        return vec![flaw];
    }
    // The rights of a branch that stays down, or is cut off for ever, are out of reach by design.
    let lasts =
        |fault: &Fault| matches!(fault, Fault::Link(it) if it.until.is_none() && it.loss > 0.0);
    let is_whole = world.is_whole() && !scenario.faults.iter().any(lasts);
    if rules.withdrawals == Withdrawals::Local || !is_whole {
        return Vec::new();
    }
    let mut flaws = Vec::from_iter(find_hoard(world, scenario, rules));

    // Different runs have different branches pay.
    let answered: usize = results.done.iter().map(Vec::len).sum();
    let members = || world.branches().filter(|(_, branch)| is_member(branch));
    let payer = members().nth(answered % members().count().max(1));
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
    flaws.splice(..0, accounts.filter_map(empty));
    flaws
}

/// Founds a new bank on a backup, and has the same customers use it, with no fault.
fn restore(backup: &Backup, scenario: &Scenario, rules: &Rules) -> Option<Flaw> {
    if let Err(why) = backup.check(rules.withdrawals) {
        let kind = FlawKind::Violation(ViolationKind::Overdraft);
        return Some(Flaw::at_the_end(kind, format!("in a backup, {why}"), None));
    }
    let excess = backup.excess_rights().filter(|_| rules.withdrawals == Withdrawals::Escrow);
    if let Some((account, rights)) = excess.into_iter().flatten().next() {
        let (kind, name) = (FlawKind::Violation(ViolationKind::Overdraft), Escaped(account));
        let story =
            format!("an audit finds rights to {rights} of the account {name}, which has less");
        return Some(Flaw::at_the_end(kind, story, Some(account)));
    }
    let scenario = Scenario { faults: Vec::new(), ..scenario.clone() };
    let config = rules.config(&scenario);
    let states = backup.restore(&config, 2);
    let states = states.map(|state| (state.origin().into(), state)).collect();
    let trial = Case { scenario, rules: *rules, seed: 0 }.try_from(Stored { states, salt: 0 });
    let Flaw { kind, story, .. } = trial.flaws.into_iter().next()?;
    Some(Flaw::at_the_end(
        kind,
        format!("in a bank that was restored from a backup, {story}"),
        None,
    ))
}

/// Lets a bank of three rest, and then looks for a branch whose death would freeze an account.
fn find_hoard(world: &mut World<'_>, scenario: &Scenario, rules: &Rules) -> Option<Flaw> {
    // A process that has run from an old copy may leave rights that do not add up.
    let is_over = |fault: &Fault| fault.span().1.is_some() && !matches!(fault, Fault::Mistake(_));
    let is_calm = scenario.faults.iter().all(is_over) && rules.delay <= Duration::from_secs(1);
    let members = world.branches().map(|(_, branch)| is_member(branch));
    if !members.eq([true; 3]) || !is_calm {
        return None;
    }
    // The last message over a slow link comes after that fault has ended.
    let lag = |fault: &Fault| match fault {
        Fault::Link(link) => NOTICE + link.delay,
        _ => NOTICE,
    };
    world.pass(scenario.faults.iter().map(lag).max().unwrap_or_default() + REST);
    world.branches().find_map(|(id, branch)| {
        let account = hoarded_account(branch.state())?;
        let story = format!(
            "after a rest, the branches but {id} could not pay 60% of the account {}",
            Escaped(account)
        );
        Some(Flaw::at_the_end(FlawKind::Hoard, story, Some(account)))
    })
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
