//! Status, probes and metrics say what is so.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Scratch, until};

/// The whole response to a GET, or nothing if nobody listens.
pub fn get(port: u16, path: &str) -> String {
    let mut page = String::new();
    if let Ok(mut connection) = TcpStream::connect(("127.0.0.1", port)) {
        write!(connection, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        connection.read_to_string(&mut page).unwrap();
    }
    page
}

fn wait_for_metrics(port: u16, lines: &[&str]) {
    until(&format!("the metrics have {lines:?}"), || {
        let page = get(port, "/metrics");
        lines.iter().all(|line| page.lines().any(|found| found == *line)).then_some(())
    });
}

fn wait_for_state(scratch: &Scratch, branch: usize, state: &str) {
    until(&format!("branch {branch} is {state}"), || {
        let table = scratch.run("launcher status bank.json").out;
        (table.lines().nth(branch)?.split_whitespace().nth(2)? == state).then_some(())
    });
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_branch_whose_disk_hangs_is_alive_but_not_ready_until_the_disk_answers() {
    let mut scratch = Scratch::with_bank(1, 0);
    let port = scratch.base_port();
    // Writing to a full pipe hangs as a disk does. Opened both ways, it waits for no other end.
    scratch.run("mkfifo pipe").exits(0);
    let _open = std::fs::File::options().read(true).write(true).open(scratch.path("pipe")).unwrap();
    let branch = scratch.branch(1, &format!("--history pipe --metrics 127.0.0.1:{port}"));
    assert!(get(port, "/readyz").contains(" 200 "));

    let value = "v".repeat(1_000);
    let event = format!(r#"{{"interface": "set", "key": "k", "value": "{value}", "dest": 1}}"#);
    let events = vec![event; 1_024].join(",");
    let customer = format!(r#"[{{"id": 1, "type": "customer", "events": [{events}]}},"#);
    scratch.write("large.json", &scratch.read("bank.json").replacen('[', &customer, 1));
    let customer = scratch.start("customer large.json --batch 1024 --timeout 1h -q");
    branch.wait_to_say("The disk has stalled");
    let readiness = get(port, "/readyz");
    assert!(readiness.contains(" 503 ") && readiness.contains("stalled"), "{readiness}");
    assert!(get(port, "/livez").contains(" 200 "));
    wait_for_metrics(port, &["bank_ready 0"]);
    wait_for_state(&scratch, 1, "stalled");

    let _reader = scratch.start("cat pipe > /dev/null");
    branch.wait_to_say("The disk answers again");
    wait_for_metrics(port, &["bank_ready 1"]);
    customer.wait().exits(0);
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_branch_that_is_reading_its_disk_is_alive_but_not_ready() {
    let mut scratch = Scratch::with_bank(1, 0);
    let port = scratch.base_port();
    scratch.branch(1, "--data-dir d").stop();
    // Reading a pipe that nobody writes to never ends.
    scratch.run("rm d/branch.acknowledged").exits(0);
    scratch.run("mkfifo d/branch.acknowledged").exits(0);
    let _branch =
        scratch.start(&format!("branch bank.json --id 1 --data-dir d --metrics 127.0.0.1:{port}"));
    // The branch reads the file once when it locks its directory, and again with its state.
    scratch.run("sh -c ': > d/branch.acknowledged'").exits(0);
    until("it is alive", || get(port, "/livez").contains(" 200 ").then_some(()));
    let readiness = get(port, "/readyz");
    assert!(readiness.contains(" 503 ") && readiness.contains("reading its disk"), "{readiness}");
    wait_for_state(&scratch, 1, "starting");
}

#[test]
fn a_dead_peer_is_not_up_and_lags_by_the_writes_of_every_branch() {
    let mut scratch = Scratch::with_bank(3, 0);
    let port = scratch.base_port();
    let _first = scratch.branch(1, &format!("--delay 0 --metrics 127.0.0.1:{port}"));
    wait_for_metrics(port, &["bank_recovering 1", r#"bank_peer_up{peer="3"} 0"#]);
    let [_second, third] = [2, 3].map(|id| scratch.branch(id, "--delay 0"));
    wait_for_metrics(port, &["bank_recovering 0", r#"bank_peer_up{peer="3"} 1"#]);

    drop(third);
    scratch.customer("deposit 5 --account ann --dest 2").exits(0);
    wait_for_metrics(
        port,
        &[
            r#"bank_peer_up{peer="2"} 1"#,
            r#"bank_peer_up{peer="3"} 0"#,
            r#"bank_peer_lag_writes{peer="2"} 0"#,
            r#"bank_peer_lag_writes{peer="3"} 1"#,
            "bank_state_items 2",
            "bank_state_full_ratio 2e-7",
        ],
    );
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn status_says_down_only_of_a_branch_that_takes_no_connection() {
    let scratch = Scratch::with_bank(2, 0);
    let frozen = scratch.branch(1, "");
    frozen.signal("STOP");
    let table = scratch.run("launcher status bank.json").exits(1).out;
    let states = table.lines().skip(1).take(2).map(|row| row.split_whitespace().nth(2).unwrap());
    assert_eq!(states.collect::<Vec<_>>(), ["silent", "down"]);
}
