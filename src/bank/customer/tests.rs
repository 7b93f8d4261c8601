//! When a customer probes, moves on and gives up, on a clock that the test moves.

use std::time::Duration;

use super::{Call, CallError, Customer, Failure, Outbox, Pacing, Saved};
use crate::bank::{
    BranchId, CustomerId, Operation, ProblemKind, Reply, SHARED, Stamp, Target, Time,
};
use crate::causal::Origin;

const TIMEOUTS_MS: [u64; 7] = [1_000, 1_001, 2_500, 5_000, 10_500, 12_000, 30_000];
const FIRST: Target = Target::Branch(BranchId(1));

/// How long a branch takes over a call, and what it says. `None` if it says nothing.
type Behaviour = fn(&Call) -> Option<(Duration, Result<Reply, CallError>)>;

fn hangs(_: &Call) -> Option<(Duration, Result<Reply, CallError>)> {
    None
}

fn answers_only_probes(call: &Call) -> Option<(Duration, Result<Reply, CallError>)> {
    let stamp = Some(Stamp { origin: Origin::new(call.branch.0, 0), position: 0 });
    call.request.is_probe().then(|| (Duration::ZERO, Ok(Reply { stamp, ..Reply::default() })))
}

fn holds_and_fails(call: &Call) -> Option<(Duration, Result<Reply, CallError>)> {
    let problem = CallError::Problem(ProblemKind::Behind.because("it is behind"));
    let took = call.request.patience + Duration::from_millis(40);
    answers_only_probes(call).or(Some((took, Err(problem))))
}

fn operations() -> [Operation; 2] {
    let deposit = Operation::Deposit { account: SHARED, money: 1.into(), reference: None };
    [Operation::Query { account: SHARED }, deposit]
}

/// Runs a job that must fail. Says by how many milliseconds it passed its time-out.
fn overrun(
    timeout_ms: u64,
    target: Target,
    operation: Operation,
    branch: Behaviour,
) -> (u128, Failure) {
    let timeout = Duration::from_millis(timeout_ms);
    let pacing = Pacing::new(Duration::from_millis(300), timeout);
    let branches = [1, 2, 3].map(BranchId).into();
    let mut customer = Customer::new(CustomerId(1), branches, pacing, 7, Saved::default());
    let (mut now, mut outbox) = (Time(0), Outbox::new(false));
    customer.begin(now, target, vec![operation], &mut outbox);
    loop {
        if let Some((_, failure)) = customer.take_result() {
            let late = (now - Time(0)).checked_sub(timeout).expect("it gave up early");
            return (late.as_millis(), failure.unwrap());
        } else if let Some(call) = outbox.calls.pop() {
            let in_time = branch(&call).filter(|(took, _)| *took <= call.timeout);
            let (took, result) = in_time.unwrap_or((call.timeout, Err(CallError::timed_out())));
            now = now + took;
            customer.handle_result(now, result, &mut outbox);
        } else {
            now = customer.wake().unwrap();
            customer.handle_timeout(now, &mut outbox);
        }
    }
}

#[test]
fn a_branch_that_hangs_is_given_up_at_the_time_out() {
    for (timeout, operation) in TIMEOUTS_MS.into_iter().flat_map(|t| operations().map(|o| (t, o))) {
        for branch in [hangs, answers_only_probes] {
            let (late, failure) = overrun(timeout, FIRST, operation.clone(), branch);
            assert!(late <= 100, "{late} ms late: {}", failure.text);
        }
    }
}

#[test]
fn a_branch_that_is_first_tried_at_the_end_gets_a_second_at_most() {
    for (timeout, operation) in TIMEOUTS_MS.into_iter().flat_map(|t| operations().map(|o| (t, o))) {
        let (late, failure) = overrun(timeout, Target::Any, operation, hangs);
        assert!(late < 1_000, "{late} ms late: {}", failure.text);
    }
}

#[test]
fn the_time_out_leaves_no_write_in_doubt_at_a_branch_that_answers() {
    for timeout in [0, 100].into_iter().chain(TIMEOUTS_MS) {
        let [_, deposit] = operations();
        let (late, failure) = overrun(timeout, FIRST, deposit, holds_and_fails);
        assert!(late <= 40, "{late} ms late: {}", failure.text);
        assert_eq!((failure.kind, failure.unknown), (Some(ProblemKind::Behind), false));
    }
}

#[test]
fn a_write_to_a_branch_that_has_just_answered_needs_no_probe() {
    let pacing = Pacing::new(Duration::from_millis(300), Duration::from_secs(30));
    let branches = [1, 2, 3].map(BranchId).into();
    let mut customer = Customer::new(CustomerId(1), branches, pacing, 7, Saved::default());
    let calls_at = |ms: u64| {
        let (now, mut outbox, mut calls) = (Time(ms * 1_000), Outbox::new(false), 0);
        customer.begin(now, Target::Any, operations()[1..].to_vec(), &mut outbox);
        while let Some(call) = outbox.calls.pop() {
            assert!(call.request.is_probe() || call.request.ticket.is_some());
            let stamp = Some(Stamp { origin: Origin::new(call.branch.0, 0), position: 0 });
            let answers = vec![Default::default(); call.request.operations.len()];
            customer.handle_result(
                now,
                Ok(Reply { stamp, answers, ..Reply::default() }),
                &mut outbox,
            );
            calls += 1;
        }
        assert_eq!(
            customer.take_result().map(|(done, failure)| (done.len(), failure)),
            Some((1, None))
        );
        calls
    };
    assert_eq!([0, 10, 200, 2_000].map(calls_at), [2, 1, 1, 2]);
}
