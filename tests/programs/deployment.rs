//! Addresses, TLS, status, metrics and the benchmark.

use std::os::unix::fs::PermissionsExt;

use crate::health::get;
use crate::support::{Scratch, until};

#[test]
fn the_commands_that_init_prints_start_a_bank_with_mutual_tls() {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let init =
        format!("launcher init . --balance 50 --address localhost:{base},127.0.0.1:{}", base + 1);
    let printed = scratch.run(&init).exits(0).out;
    for key in ["ca.key", "branch-1.key", "customer.key"] {
        assert_eq!(scratch.path(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let starting =
        |word| printed.lines().map(str::trim).filter(move |line: &&str| line.starts_with(word));
    let _branches: Vec<_> = starting("branch ").map(|line| scratch.start(line)).collect();
    scratch.run(starting("customer ").next().unwrap()).says(0, "success");
    let table = scratch.wait_for_agreement("--tls .");
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    let expected = ["0", env!("CARGO_PKG_VERSION"), "1", "0", "pull"];
    assert!(rows[1..].iter().all(|row| row[5] == "150" && row[7..] == expected), "{table}");

    scratch.run(&init).says(2, "never replaced");
    scratch.run("launcher init other").exits(0);
    scratch.customer("query --timeout 0").exits(3);
    scratch.customer("query --timeout 0 --tls other").says(3, "from another `launcher init`");
    scratch.write("other/branch-1.pem", &scratch.read("other/branch-2.pem"));
    scratch.run("branch bank.json --id 1 --tls other").says(2, "not a certificate for branch-1");
    scratch
        .run("launcher input/read_your_writes.json --tls . --delay 0 --retry 5ms")
        .says(0, "400");
}

#[test]
fn without_tls_a_branch_listens_only_on_loopback() {
    let scratch = Scratch::with_bank(1, 0);
    for flags in ["--listen 0.0.0.0:0", "--listen [::]:0", "--metrics 0.0.0.0:0"] {
        scratch.run(&format!("branch bank.json --id 1 {flags}")).says(2, "--insecure");
    }
}

#[test]
fn branches_with_different_terms_refuse_each_other_and_say_what_differs() {
    let scratch = Scratch::with_bank(2, 100);
    let third = r#"[{"id": 3, "type": "branch", "balance": 7, "address": "127.0.0.1:BASE"},"#;
    let mut spare = Scratch::new();
    let third = third.replace("BASE", &spare.base_port().to_string());
    scratch.write(
        "other.json",
        &scratch.read("bank.json").replace(": 100", ": 7").replacen('[', &third, 1),
    );
    let first = scratch.branch(1, "--delay 0");
    let second = scratch.start("branch other.json --id 2 --withdrawals local");
    first.wait_to_say(
        "the membership has branch 3 only at branch 2; the opening balance is 100 here and 7 at branch 2; \
         the withdrawal mode is escrow here and local at branch 2",
    );
    second.wait_to_say("Branch(1) refuses this branch: the membership has branch 3 only here");
    scratch.run("launcher status bank.json").says(1, "branch 1: Branch(2) refuses this branch");
}

#[test]
fn a_branch_set_up_by_its_environment_serves_metrics_and_logs_json() {
    let mut scratch = Scratch::with_bank(2, 0);
    let port = scratch.base_port();
    let settings = format!(
        "SESSION_BANK_FILE=bank.json SESSION_BANK_ID=1 SESSION_BANK_METRICS=127.0.0.1:{port}"
    );
    let branch = scratch.start(&format!(
        "env {settings} SESSION_BANK_DATA_DIR=d SESSION_BANK_LOG_FORMAT=json branch -v"
    ));
    branch.wait_to_say("Serve metrics");
    scratch.customer("deposit 5 --dest 1").exits(0);
    scratch.customer("withdraw 6 --dest 1 --timeout 0").says(3, "has not yet caught up");

    let metrics = || get(port, "/metrics");
    let page = metrics();
    for line in [
        r#"bank_requests_total{outcome="success"} 1"#,
        r#"bank_requests_total{outcome="behind"} 1"#,
        r#"bank_peer_lag_writes{peer="2"} 1"#,
        "bank_request_duration_seconds_count 2",
        "bank_commit_duration_seconds_count 1",
    ] {
        assert!(page.lines().any(|found| found == line), "no {line} in {page}");
    }
    let table =
        scratch.run("launcher status bank.json").says(1, "branch 2: it cannot be reached").out;
    assert_eq!(
        table
            .lines()
            .skip(1)
            .take(2)
            .map(|row| row.split_whitespace().nth(2).unwrap())
            .collect::<Vec<_>>(),
        ["recovering", "down"]
    );
    let _second = scratch.branch(2, "");
    scratch.customer("withdraw 6 --dest 1").says(0, "not enough money");
    assert!(metrics().contains(r#"bank_requests_total{outcome="refused"} 1"#));

    branch.signal("INT");
    let log = branch.wait().says(0, "intf(deposit)").err;
    assert!(
        log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line)
            .is_ok_and(|line| line["message"].is_string())),
        "{log}"
    );
}

#[test]
fn neither_a_frozen_peer_nor_a_log_that_nobody_reads_stalls_the_customers() {
    let scratch = Scratch::with_bank(2, 0);
    let frozen = scratch.branch(2, "");
    let (_never_read, log) = std::io::pipe().unwrap();
    let branch = scratch
        .start_with(scratch.command("exec branch bank.json --id 1 --delay 0"), Some(log.into()));
    scratch.wait_for_agreement("");
    frozen.signal("STOP");
    let customer = format!(
        r#"[{{"id": 1, "type": "customer", "events": [{}]}},"#,
        vec![r#"{"interface": "deposit", "money": 1}"#; 5_000].join(",")
    );
    scratch.write("load.json", &scratch.read("bank.json").replacen('[', &customer, 1));
    scratch.run("customer load.json --batch 50 -q").exits(0);
    frozen.signal("CONT");
    until("the peer has caught up", || {
        (scratch.customer("query --dest 2").balances() == [5_000]).then_some(())
    });
    branch.stop();
}

#[test]
fn the_benchmark_checks_the_balances_of_a_bank_that_it_starts_or_finds() {
    let scratch = Scratch::with_bank(2, 0);
    let flags = "--duration 200ms --in-flight 4 --accounts 3 --batch 5 --mix query,deposit=3,withdraw,transfer,set,get";
    scratch
        .run(&format!("launcher bench {flags} --data-dir d"))
        .says(0, "balances equal what was acknowledged");
    let _branches = [1, 2].map(|id| scratch.branch(id, "--delay 0"));
    scratch.run(&format!("launcher bench bank.json {flags}")).says(0, "x the baseline's rate");

    // Money that the benchmark did not send must fail its check.
    let bank = session_bank::Bank::connector().file(scratch.path("bank.json")).connect().unwrap();
    let (done, wait) = tokio::sync::oneshot::channel::<()>();
    let intruder = std::thread::spawn(move || {
        let deposits = async {
            let mut session = bank.session(session_bank::Guarantees::NONE);
            while session.deposit("bench-0", 1).await.is_ok() {}
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            tokio::select! { () = deposits => {}, _ = wait => {} }
        });
    });
    let checked = scratch.run("launcher bench bank.json --duration 1s --in-flight 1");
    drop(done);
    intruder.join().unwrap();
    checked.says(1, "but the acknowledged writes make it");
}

#[test]
fn the_benchmark_funds_its_transfers_and_compares_them_with_another_load() {
    let flags = "--mix transfer --moving --on-behind pull --copies 2 --skewed --against deposit";
    let run = Scratch::new()
        .run(&format!("launcher bench {flags} --duration 100ms --in-flight 4 --accounts 5"));
    run.says(0, "x the other load's rate").says(0, " operations, 0 refused)");
}

#[test]
fn an_empty_variable_counts_as_unset() {
    let line =
        "SESSION_BANK_TLS= SESSION_BANK_DELAY= launcher input/read_your_writes.json --simulate";
    Scratch::new().run(&format!("env {line}")).says(0, "400");
}
