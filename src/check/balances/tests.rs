//! Small runs, written as `CUSTOMER@BRANCH OPERATION`: `+10` deposits, `-10` withdraws and `=10`
//! reads. After a write, `!` is a refusal, `?` an unknown outcome and `~` an unreported one.

use super::*;
use crate::bank::{BranchId, CustomerId, Operation, SHARED};

fn observed(text: &str) -> Observed {
    let (who, what) = text.split_once(' ').unwrap();
    let (customer, branch) = who.split_once('@').unwrap();
    let money = Money(what[1..].trim_end_matches(['!', '?', '~']).parse().unwrap());
    let (operation, balance) = match &what[..1] {
        "+" => (Operation::Deposit { account: SHARED, money, reference: None }, None),
        "-" => (Operation::Withdraw { account: SHARED, money, reference: None }, None),
        _ => (Operation::Query { account: SHARED }, Some(money)),
    };
    let outcome = match what.chars().last().unwrap() {
        '!' => Outcome::Refused,
        '?' => Outcome::Unknown,
        '~' => Outcome::Unreported,
        _ => Outcome::Served,
    };
    Observed {
        customer: CustomerId(customer.parse().unwrap()),
        session: 0,
        guarantees: Guarantees::ALL,
        branch: Some(BranchId(branch.parse().unwrap())),
        operation,
        outcome,
        balance,
        value: None,
    }
}

fn run(text: &str) -> Vec<Observed> {
    text.split(", ").map(observed).collect()
}

fn mistakes(opening: i64, operations: &[Observed], order: Order) -> Vec<String> {
    let told = |ruling| match ruling {
        Ruling::Wrong(mistake) => Some(mistake.to_string()),
        _ => None,
    };
    judge(opening.into(), operations, order).into_iter().filter_map(told).collect()
}

#[track_caller]
fn assert_one_mistake(opening: i64, text: &str, order: Order, ending: &str) {
    let told = mistakes(opening, &run(text), order);
    assert!(matches!(&told[..], [only] if only.ends_with(ending)), "{text}: {told:#?}");
}

#[test]
fn a_stale_read_is_told_in_a_students_terms() {
    assert_eq!(
        mistakes(0, &run("1@1 +10, 1@2 =0"), Order::InTurn),
        ["customer 1 deposited 10 at branch 1, then read 0 at branch 2: read-your-writes. \
          It should be 10"]
    );
}

#[test]
fn in_turn_a_mistake_is_named_by_what_the_balance_shows() {
    for (text, ending) in [
        ("1@1 +1, 1@2 +2, 1@2 =102", "read-your-writes. It should be 103"),
        (
            "1@1 +1, 2@1 =101, 2@2 =100",
            "then read 100 at branch 2: monotonic-reads. It should be 101",
        ),
        ("1@1 +50, 1@2 -150!", "monotonic-writes. It should succeed"),
        ("1@1 +50, 2@1 =150, 2@2 -150!", "writes-follow-reads. It should succeed"),
        ("1@1 +1, 1@2 +2, 2@2 =102", "of theirs: monotonic-writes. It should be 103"),
        ("1@1 +1, 2@1 =101, 2@2 +2, 3@2 =102", "before: writes-follow-reads. It should be 103"),
        ("1@1 +1, 2@2 =100", "of 1 by customer 1 at branch 1: wrong balance. It should be 101"),
        ("1@1 +4, 1@1 +1, 1@2 =109", "at branch 1 twice: doubled write. It should be 105"),
        ("1@1 +1, 1@2 =7", "customer 1 read 7 at branch 2: wrong balance. It should be 101"),
        ("1@1 -101", "overdraft. It should be refused: not enough money"),
        ("1@1 +1!", "wrong refusal. It should succeed"),
    ] {
        assert_one_mistake(100, text, Order::InTurn, ending);
    }
}

#[test]
fn equal_amounts_do_not_show_which_guarantee_is_broken() {
    assert_one_mistake(
        0,
        "1@1 +5, 2@2 +5, 2@2 =5",
        Order::InTurn,
        "wrong balance. It should be 10",
    );
    let either = "which breaks read-your-writes or monotonic-reads: wrong balance";
    assert_one_mistake(0, "1@1 +5, 2@1 =5, 2@2 +5, 2@2 =5", Order::AtOnce, either);
}

#[test]
fn at_once_a_read_may_hold_any_prefix_of_the_others_writes() {
    for text in [
        "1@1 =103, 2@2 +1, 2@2 +2",
        "1@1 +1, 1@1 +2, 2@2 =100, 2@2 =101, 2@2 =103",
        "1@1 +50, 2@2 -150!, 2@2 =150",
        "1@1 -100~, 1@1 =99, 2@2 -1~",
    ] {
        let rulings = judge(100.into(), &run(text), Order::AtOnce);
        assert!(rulings.iter().all(|ruling| *ruling == Ruling::Right), "{text}: {rulings:#?}");
    }
}

#[test]
fn at_once_each_guarantee_still_binds() {
    for (text, ending) in [
        ("1@1 +1, 1@2 =100", "read-your-writes"),
        ("2@1 =101, 2@2 =100, 1@1 +1", "monotonic-reads"),
        ("2@2 =102, 1@1 +1, 1@2 +2", "monotonic-writes"),
        ("3@2 =102, 2@1 =101, 2@2 +2, 1@1 +1", "writes-follow-reads"),
        ("1@1 =101, 1@1 +1", "wrong balance"),
        ("1@1 -100, 2@2 -100", "overdraft"),
        ("1@1 -10!, 2@2 -10", "wrong refusal"),
        ("1@1 -60!, 1@1 =100, 2@2 -60", "monotonic-reads"),
        ("1@1 -60~, 1@1 =100", "read-your-writes"),
    ] {
        assert_one_mistake(100, text, Order::AtOnce, ending);
    }
}

#[test]
fn a_write_with_an_unknown_outcome_may_show_or_not_but_never_vanishes() {
    for text in ["1@1 +1?, 1@1 =0, 1@1 =1", "1@1 +1?, 1@1 +2, 1@2 =2"] {
        let rulings = judge(0.into(), &run(text), Order::AtOnce);
        assert_eq!(rulings, [Ruling::NotJudged, Ruling::Right, Ruling::Right]);
    }
    assert_one_mistake(0, "1@1 +1?, 1@1 =1, 1@2 =0", Order::AtOnce, "monotonic-reads");
}

#[test]
fn a_guarantee_that_is_off_is_not_demanded() {
    let mut operations = run("1@1 +1, 1@2 =0, 2@2 =0");
    operations[1].guarantees = Guarantees::NONE;
    assert_eq!(mistakes(0, &operations, Order::AtOnce), [""; 0]);
    assert!(
        matches!(&mistakes(0, &operations, Order::InTurn)[..], [one] if one.contains("lacked"))
    );
}

#[test]
fn a_get_finds_its_own_last_value_or_another_sessions() {
    let detail = |customer: &str, set: bool, value: &str| {
        let (account, key, value) = (SHARED, "k".into(), value.into());
        let (operation, value) = match set {
            true => (Operation::Set { account, key, value }, None),
            false => (Operation::Get { account, key }, Some(Some(value))),
        };
        Observed { operation, value, ..observed(&format!("{customer}@1 +0")) }
    };
    for (found, in_turn, at_once) in [("old", 1, 1), ("new", 0, 0), ("other", 1, 0), ("x", 1, 1)] {
        let sets = [detail("1", true, "old"), detail("1", true, "new")];
        let operations = [sets, [detail("1", false, found), detail("2", true, "other")]].concat();
        assert_eq!(mistakes(0, &operations, Order::InTurn).len(), in_turn, "{found}");
        assert_eq!(mistakes(0, &operations, Order::AtOnce).len(), at_once, "{found}");
    }
}

#[test]
fn many_customers_with_equal_amounts_are_judged() {
    let customer = |id| format!("{id}@1 +10, {id}@1 =250, {id}@1 =500");
    let mut operations = run(&(1..=50).map(customer).collect::<Vec<_>>().join(", "));
    let rulings = judge(0.into(), &operations, Order::AtOnce);
    assert!(rulings.iter().all(|ruling| *ruling == Ruling::Right));
    operations[2].balance = Some(505.into());
    assert_eq!(mistakes(0, &operations, Order::AtOnce).len(), 1);
}

#[test]
fn a_search_that_hits_its_bound_is_not_judged() {
    // No even amounts add up to an odd one, but only trying them all would show it.
    let mut random = fastrand::Rng::with_seed(1);
    let deposits = (1..=60).map(|id| format!("{id}@1 +{}", 2 * random.u64(1 << 40..1 << 41)));
    let text = format!("{}, 0@1 ={}", deposits.collect::<Vec<_>>().join(", "), (90_u64 << 40) + 1);
    assert_eq!(judge(0.into(), &run(&text), Order::AtOnce).last(), Some(&Ruling::NotJudged));
}
