//! The four guarantees, the checker, and sessions that outlive a process.

use serde_json::json;

use crate::support::Scratch;

/// The guarantee, the other three, and the balances read with it and without it.
const ANOMALIES: [(&str, &str, &[i64], &[i64]); 4] = [
    ("read-your-writes", "mr,mw,wfr", &[400], &[0]),
    ("monotonic-reads", "ryw,mw,wfr", &[400, 400], &[400, 0]),
    ("monotonic-writes", "ryw,mr,wfr", &[0], &[400]),
    ("writes-follow-reads", "ryw,mr,mw", &[400, 0], &[400, 400]),
];

#[test]
fn switching_off_one_guarantee_shows_its_anomaly_and_no_other() {
    let scratch = Scratch::new();
    for (name, others, with, without) in ANOMALIES {
        let run = format!(
            "launcher input/anomalies/{}.json --simulate --history h",
            name.replace('-', "_")
        );
        let kept = scratch.run(&run);
        assert!(!kept.err.contains("although"), "{}", kept.err);
        assert_eq!(kept.balances(), with);
        scratch.run("launcher check h").says(0, "ok:");

        let broken = scratch.run(&format!("{run} --guarantees {others}"));
        let truth = format!("serve it although current writeSet([0]) is behind: {name} is off");
        assert_eq!(broken.says(0, &truth).balances(), without);
        let verdict = scratch.run("launcher check h").exits(1).out;
        let named: Vec<_> = ANOMALIES
            .iter()
            .map(|(name, ..)| *name)
            .filter(|name| verdict.contains(name))
            .collect();
        assert_eq!(named, [name]);
        scratch.run(&format!("launcher check h --guarantees {others}")).exits(0);
    }
}

#[test]
fn a_real_run_without_guarantees_is_explained() {
    let scratch = Scratch::with_bank(2, 0);
    let branches = [1, 2].map(|id| scratch.branch(id, "--delay 1h --history h"));
    scratch.customer("deposit 400 --dest 1 --session me --guarantees none --history h").exits(0);
    assert_eq!(scratch.customer("query --dest 2 --session me --history h").balances(), [0]);
    drop(branches);
    let story = "read-your-writes: customer 1 deposited 400 at branch 1 (write 1), then read 0 at branch 2, which lacked write 1";
    scratch.run("launcher check h").says(1, story);
}

#[test]
fn the_checker_rejects_doctored_histories() {
    let scratch = Scratch::new();
    scratch.run("launcher input/three_customers.json --delay 0 --retry 5ms --history h").exits(0);
    scratch.run("launcher check h").exits(0);
    let history = scratch.read("h");
    let applied =
        history.lines().rfind(|line| line.contains(r#""event":{"applied""#)).unwrap().to_owned()
            + "\n";
    for (doctored, verdict) in [
        (history.replace(r#""balance":620"#, r#""balance":621"#), "wrong balance"),
        (history.replace(&applied, ""), "failed"),
        (history.replace(&applied, &applied.repeat(2)), "doubled write"),
    ] {
        assert_ne!(doctored, history);
        scratch.write("doctored", &doctored);
        scratch.run("launcher check doctored").says(1, verdict);
    }
    scratch.run("launcher check input/accounts.json").says(2, "not a history");
}

#[test]
fn a_session_file_carries_the_guarantees_from_call_to_call() {
    let scratch = Scratch::with_bank(2, 0);
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 1h --on-behind pull"));
    scratch.customer("deposit 400 --dest 1 --session me").exits(0);
    assert_eq!(scratch.customer("query --dest 2").balances(), [0]);
    assert_eq!(scratch.customer("query --dest 2 --session me").balances(), [400]);
    scratch.customer("transfer 150 --to rent --dest 2 --session me").says(0, "success");
    assert_eq!(scratch.customer("query --account rent --dest 1 --session me").balances(), [150]);
    scratch.customer("withdraw 251 --dest 1 --session me").says(0, r#""result": "fail""#);
    scratch.customer("set address 'Mill Lane' --dest 1 --session me").exits(0);
    assert_eq!(
        scratch.customer("get address --dest 2 --session me").json()[0]["recv"][0]["value"],
        "Mill Lane"
    );

    scratch.write("torn", &scratch.read("me")[..40]);
    scratch.customer("deposit 1 --session torn").says(2, "malformed");
    assert_eq!(scratch.read("torn").len(), 40);
    scratch.customer("deposit -1").says(2, "negative");
    scratch.customer("query --session me --id 2").says(2, "belongs to customer 1");
}

#[test]
fn a_customer_who_may_choose_passes_over_branches_that_are_down_or_behind() {
    let scratch = Scratch::with_bank(3, 0);
    let _branches = [2, 3].map(|id| scratch.branch(id, "--delay 1h"));
    scratch.customer("deposit 5 --dest 3 --session me").exits(0);
    assert_eq!(scratch.customer("deposit 1 --session me").json()[0]["recv"][0]["branch"], 3);
    assert_eq!(
        scratch.customer("query").json()[0]["recv"][0],
        json!({"interface": "query", "branch": 2, "balance": 0})
    );
}

#[test]
fn concurrent_writes_are_logged_as_vectors_and_users_text_stays_on_its_line() {
    let scratch = Scratch::new();
    let customer = |id, other| {
        let set = json!({"interface": "set", "account": "a\nb", "key": "k", "value": "\u{1b}[2J", "dest": id});
        json!({"id": id, "type": "customer", "events": [set, {"interface": "query", "dest": other}, {"interface": "query", "dest": id}]})
    };
    let branch = |id| json!({"id": id, "type": "branch", "balance": 0});
    scratch.write(
        "in.json",
        &json!([customer(1, 2), customer(2, 1), branch(1), branch(2)]).to_string(),
    );
    let log = scratch.run("launcher in.json --simulate --concurrent").exits(0).err;
    assert!(
        log.contains(
            "Branch(2): Receive Client request which does NOT match current writeSet({2:1})"
        ),
        "{log}"
    );
    assert!(
        log.contains(
            "Client(1) ---> Branch(1): intf(query), money(0), writeSet({1:1}), readSet({1:1, 2:1})"
        ),
        "{log}"
    );
    assert!(
        log.contains(r"account(a\nb), key(k), value(\u{1b}[2J)")
            && log.lines().all(|line| line.starts_with("[2000"))
    );
}

#[test]
fn a_customer_who_finds_no_branch_tells_of_those_that_are_behind_too() {
    let scratch = Scratch::with_bank(3, 0);
    let [origin, _second, _third] = [1, 2, 3].map(|id| scratch.branch(id, "--delay 1h"));
    scratch.customer("deposit 5 --dest 1 --session me").exits(0);
    drop(origin);
    let ended = scratch.customer("query --session me --timeout 2s").exits(3);
    assert!(ended.err.contains("answered, but lacked writes"), "{}", ended.err);
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn an_interrupted_customer_speaks_of_an_unknown_outcome_only_if_there_is_one() {
    let scratch = Scratch::with_bank(2, 0);
    let _first = scratch.branch(1, "--delay 1h");
    let second = scratch.branch(2, "--delay 1h");
    scratch.customer("deposit 5 --dest 1 --session me").exits(0);
    scratch
        .customer("withdraw 6 --dest 1 --session me")
        .says(0, "not enough money: the balance is 5");
    let sleeping = scratch.start("customer bank.json deposit 1 --dest 2 --session me --retry 1h");
    sleeping.wait_to_say("Sleep");
    sleeping.signal("INT");
    sleeping.wait().says(3, "changed nothing");

    second.stop();
    let _holding = scratch.branch(2, "--delay 1h --on-behind wait");
    let held = scratch.start("customer bank.json deposit 1 --dest 2 --session me");
    held.wait_to_say("intf(deposit)");
    held.signal("INT");
    held.wait().says(3, "under way is unknown");
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn the_history_of_an_interrupted_run_is_not_held_against_it() {
    let scratch = Scratch::new();
    for signal in ["INT", "KILL"] {
        let launcher = scratch.start("launcher input/read_your_writes.json --delay 1h --history h");
        launcher.wait_to_say("Sleep");
        launcher.signal(signal);
        launcher.wait();
        scratch.run("launcher check h").says(0, "the history has no final state");
    }
    scratch.run("launcher check h ./h").says(2, "given twice");
}

#[test]
fn a_customer_judges_its_own_call_and_records_its_result() {
    let mut scratch = Scratch::new();
    let file = format!("input/read_your_writes.json --base-port {}", scratch.base_port());
    let branches = scratch.start(&format!("branch {file} --delay 1h"));
    branches.wait_to_say("Serving");
    let stale = format!("customer {file} --guarantees none --check --history h");
    scratch.run(&stale).says(1, "read-your-writes: customer 1 deposited 400");
    scratch
        .run("launcher report h --report r.html --expect input/monotonic_writes.expected.json")
        .exits(0);
    scratch.run(&format!("customer {file} query --dest 2 --check")).says(0, "ok: no violation");
    // This balance rests on a deposit that the call knows nothing of.
    scratch.run(&format!("customer {file} query --dest 1 --check")).says(3, "not judged");
}

#[test]
fn a_history_without_operations_is_not_judged_and_its_report_is_not_green() {
    let scratch = Scratch::with_bank(1, 0);
    scratch.run("launcher bank.json --simulate --history h --report r.html").exits(0);
    scratch.run("launcher check h").says(3, "not judged");
    assert!(scratch.read("r.html").contains(r#"<section id="verdict" class="unjudged">"#));
}
