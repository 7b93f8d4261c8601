//! Fault entries.

use std::time::Duration;

use super::*;
use crate::bank::BranchId;
use crate::scenario::{End, Fault, LinkFault, limits};

fn fault(entry: &str) -> Fault {
    accepted(with_entries(entry)).faults.remove(0)
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn a_link_fault_covers_all_branches_for_ever_unless_it_says_otherwise() {
    let Fault::Link(plain) = fault(r#"{"type": "link"}"#) else { panic!("not a link fault") };
    assert_eq!((plain.from, plain.to, plain.until), (End::Branches, End::Branches, None));
    assert_eq!(
        fault(
            r#"{"type": "link", "from": "Customers", "to": 9, "delay": "2s", "jitter": "1s",
            "loss": 0.2, "duplication": "1", "at": "3s", "until": "5s"}"#
        ),
        Fault::Link(LinkFault {
            from: End::Customers,
            to: End::Branch(BranchId(9)),
            delay: seconds(2),
            jitter: seconds(1),
            loss: 0.2,
            duplication: 1.0,
            bandwidth: None,
            at: seconds(3),
            until: Some(seconds(5)),
        })
    );
}

#[test]
fn a_fault_on_a_message_is_written_back_and_takes_only_the_keys_of_its_kind() {
    let entry = |members| with_entries(&format!(r#"{{"type": "message", {members}}}"#));
    let scenario = accepted(entry(
        r#""is": "propagation", "from": 9, "to": 1, "write": "9:2", "try": 3, "delay": "1s""#,
    ));
    assert_eq!(accepted(scenario.to_json()), scenario);
    assert!(
        scenario.faults[0]
            .describe()
            .contains("1s for the propagation of write 9:2 from branch 9 to branch 1, try 3")
    );
    for (members, cause) in [
        (r#""is": "want", "from": 9, "to": 1, "event": 1"#, r#"a want has no "event""#),
        (r#""is": "grant", "from": 9, "to": 1, "try": 0"#, "not a whole number from 1"),
        (r#""is": "propagation", "from": 9, "to": 1, "write": 2"#, "not a write"),
        (r#""is": "reply", "customer": 77, "event": 1"#, "not the id of a customer"),
    ] {
        assert_refused(entry(members), cause);
    }
}

#[test]
fn a_bandwidth_is_given_in_bytes_or_in_bits() {
    for (rate, bytes) in [("500kB/s", 500_000), ("384 kbit/s", 48_000), ("1.5MB/s", 1_500_000)] {
        let link = LinkFault { bandwidth: Some(bytes), ..LinkFault::default() };
        assert_eq!(
            fault(&format!(r#"{{"type": "link", "bandwidth": "{rate}"}}"#)),
            Fault::Link(link)
        );
    }
}

#[test]
fn branches_that_a_partition_does_not_name_form_one_more_group() {
    let groups = vec![vec![BranchId(2)], vec![BranchId(1), BranchId(9)]];
    assert_eq!(
        fault(r#"{"type": "partition", "groups": [[2]], "until": "3s"}"#),
        Fault::Partition { groups, at: Duration::ZERO, until: seconds(3) }
    );
}

#[test]
fn a_crashed_branch_stays_down_and_a_wiped_one_restarts_at_once() {
    for (rest, wipe, restart) in [
        (r#""crash""#, false, None),
        (r#""crash", "restart": "2s""#, false, Some(seconds(2))),
        (r#""wipe""#, true, Some(seconds(1))),
        (r#""wipe", "restart": "never""#, true, None),
    ] {
        assert_eq!(
            fault(&format!(r#"{{"branch": 2, "at": "1s", "type": {rest}}}"#)),
            Fault::Crash { branch: BranchId(2), wipe, at: seconds(1), restart }
        );
    }
}

#[test]
fn a_bad_fault_is_refused_with_its_cause() {
    for (rest, cause) in [
        (r#""link", "to": 3"#, "names branch 3, but the file declares"),
        (r#""link", "to": "all""#, r#""branches" or "customers""#),
        (r#""link", "from": 1, "to": 1"#, "no message travels"),
        (r#""link", "from": "customers", "to": "customers""#, "no message travels"),
        (r#""link", "form": 1"#, "looks like a target"),
        (r#""link", "loss": 1.5"#, "not a chance"),
        (r#""link", "loss": NaN"#, "not a chance"),
        (r#""link", "duplication": -0.1"#, "not a chance"),
        (r#""link", "delay": "25h""#, "too long"),
        (r#""link", "at": "2s", "until": "1s""#, r#""until" (1s) is before "at" (2s)"#),
        (r#""partition", "groups": [[1]]"#, r#""until" is missing"#),
        (r#""partition", "until": "1s", "groups": [[3]]"#, "names branch 3"),
        (r#""partition", "until": "1s", "groups": [1, 2]"#, "not a list of branch ids"),
        (r#""partition", "until": "1s", "groups": [[1], []]"#, "group is empty"),
        (r#""partition", "until": "1s", "groups": [[1], [1]]"#, "in this partition twice"),
        (r#""partition", "until": "1s", "groups": [[1, 2, 9]]"#, "at least two groups"),
        (r#""crash""#, r#""branch" is missing"#),
        (r#""crash", "customer": 77"#, "not the id of a customer in this file"),
        (r#""crash", "customer": 1, "branch": 1"#, "a branch and a customer"),
        (r#""link", "bandwidth": 500"#, "not a bandwidth"),
        (r#""link", "bandwidth": "0kB/s""#, "not a bandwidth"),
        (r#""link", "to": "customers", "bandwidth": "1MB/s""#, "only a link between branches"),
        (r#""pause", "branch": 1"#, r#""until" is missing"#),
        (r#""disk", "branch": 1"#, r#""delay" is missing"#),
        (r#""copy", "branch": 1, "until": "2s", "customers": [77]"#, "not the id of a customer"),
        (r#""restore", "branch": "every", "backup": 0"#, r#"or "all""#),
        (r#""restore", "branch": 1, "backup": "2s", "at": "1s""#, "taken before it is used"),
        (r#""wipe", "branch": 3"#, "names branch 3"),
        (r#""crash", "branch": 1, "at": "2s", "restart": "1s""#, r#""restart" (1s) is before"#),
    ] {
        assert_refused(with_entries(&format!(r#"{{"type": {rest}}}"#)), cause);
    }
}

#[test]
fn crashes_of_one_branch_may_touch_but_not_overlap() {
    let after_a_crash = |rest: &str| {
        let first = r#"{"type": "crash", "branch": 1, "at": "2s", "restart": "4s"}"#;
        with_entries(&format!(r#"{first}, {{"type": {rest}}}"#))
    };
    for rest in [
        r#""crash", "branch": 1, "at": "4s""#,
        r#""crash", "branch": 1, "restart": "2s""#,
        r#""crash", "branch": 2, "at": "3s""#,
    ] {
        assert_eq!(accepted(after_a_crash(rest)).faults.len(), 2);
    }
    for rest in [
        r#""crash", "branch": 1"#,
        r#""wipe", "branch": 1, "at": "2s""#,
        r#""wipe", "branch": 1, "at": "3s""#,
    ] {
        assert_refused(after_a_crash(rest), "overlaps the crash of branch 1 at 2s");
    }
}

#[test]
fn faults_have_a_limit() {
    let file = |count| with_entries(&r#"{"type": "link"}"#.repeat(count));
    assert_eq!(accepted(file(limits::FAULTS)).faults.len(), limits::FAULTS);
    assert_refused(file(limits::FAULTS + 1), "too many faults");
}

#[test]
fn a_bank_needs_a_founder_and_a_branch_joins_once() {
    let joins = |ids: &[u32]| {
        let entries = ids.iter().map(|id| format!(r#"{{"type": "join", "branch": {id}}}"#));
        with_entries(&entries.collect::<Vec<_>>().join(", "))
    };
    assert_eq!(accepted(joins(&[2, 9])).faults.len(), 2);
    assert_refused(joins(&[2, 2]), "branch 2 joins twice");
    assert_refused(joins(&[1, 2, 9]), "none founds the bank");
    assert_refused(with_entries(r#"{"type": "leave", "branch": []}"#), "not a branch id");
}
