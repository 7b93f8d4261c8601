//! The main cases, written so that they also run on Windows. `.ci/windows` runs them under Wine.

use std::net::TcpListener;

use crate::support::{Ended, Scratch, until};

/// Runs a line as one who pastes it into the system's shell would.
fn paste(scratch: &Scratch, line: &str) -> Ended {
    scratch.start_with(scratch.command(line), None).wait()
}

#[test]
fn the_courses_examples_give_their_results_with_processes_and_in_virtual_time() {
    let scratch = Scratch::new();
    for name in ["monotonic_writes", "read_your_writes"] {
        let run = format!("launcher input/{name}.json --expect input/{name}.expected.json");
        scratch.run(&format!("{run} --delay 10ms --retry 5ms --quiet")).exits(0);
        scratch.run(&format!("{run} --simulate --history h --report r.html --log log")).exits(0);
        scratch.run("launcher check h").says(0, "ok:");
    }
    let lesson = "input/logical_clocks.json";
    scratch.run(&format!("launcher {lesson} --simulate --clocks c")).exits(0);
    paste(&scratch, &format!("launcher grade {lesson} c/*.json")).says(0, "right:");
    let nowhere = if cfg!(windows) { "NUL" } else { "/dev/null" };
    let run = format!("launcher input/accounts.json --simulate --log {nowhere} --output {nowhere}");
    let ended = scratch.run(&run).exits(0);
    assert_eq!((ended.out.as_str(), ended.err.as_str()), ("", ""));
}

#[test]
fn a_session_file_is_replaced_from_call_to_call_and_serves_one_call_at_a_time() {
    let scratch = Scratch::with_bank(2, 0);
    let _first = scratch.branch(1, "--delay 1h --on-behind pull");
    let second = scratch.branch(2, "--delay 1h --on-behind pull");
    for _ in 0..2 {
        scratch.customer("deposit 200 --dest 1 --session me").exits(0);
    }
    assert_eq!(scratch.customer("query --dest 2 --session me").balances(), [400]);
    scratch.customer("merge me --session twin").exits(0);
    assert_eq!(scratch.read("twin"), scratch.read("me"));

    drop(second);
    let waiting = scratch.start("customer bank.json query --dest 2 --session me --timeout 1h");
    waiting.wait_to_say("intf(query)");
    scratch.customer("deposit 1 --dest 1 --session me").says(2, "another customer is using");
    drop(waiting);
    assert_eq!(scratch.customer("query --dest 1 --session me").balances(), [400]);
    assert!(!scratch.path("me.session-lock").exists());
}

#[test]
fn the_commands_that_init_and_certify_print_can_be_pasted() {
    let mut scratch = Scratch::new();
    let address = format!("127.0.0.1:{}", scratch.base_port());
    let init = format!(r#"launcher init --address {address} -- "-it's a bank & co""#);
    let printed = paste(&scratch, &init).exits(0).out;
    let line = |printed: &str, program| {
        printed.lines().map(str::trim).find(|line| line.starts_with(program)).unwrap().to_owned()
    };
    // To kill a shell would leave its branch running, so this line is split without one.
    let branch = scratch.start(&format!("{} -v", line(&printed, "branch ")));
    branch.wait_to_say("Listen on");
    paste(&scratch, &line(&printed, "customer ")).says(0, "success");
    paste(&scratch, &line(&printed, "launcher status ")).says(0, " up ");

    let certify = r#"launcher certify "./-it's a bank & co" --account='-a, b\' --output 'for ann'"#;
    let printed = scratch.run(certify).exits(0).out;
    assert_eq!(paste(&scratch, &line(&printed, "customer ")).balances(), [0]);
}

#[test]
fn a_durable_branch_outlives_a_kill_and_its_backup_founds_a_new_bank() {
    let scratch = Scratch::with_bank(1, 0);
    let branch = scratch.branch(1, "--data-dir dätä");
    scratch.customer("deposit 30 --reference rent").exits(0);
    scratch.run("branch bank.json --id 1 --data-dir dätä").says(2, "in use by another process");
    drop(branch);

    let branch = scratch.branch(1, "--data-dir dätä");
    scratch.customer("statement --csv").says(0, "30,30,deposit");
    scratch.run("launcher backup bank.json --output b").says(0, "after 1 write");
    drop(branch);

    scratch.run("launcher restore b bank.json --data-dir new").says(0, "--data-dir new/branch-1");
    let _branch = scratch.branch(1, "--data-dir new/branch-1");
    scratch.customer("withdraw 30 --fail-on-refusal").exits(0);
}

#[test]
fn a_script_is_graded_by_what_it_prints_or_writes() {
    let scratch = Scratch::new();
    scratch.write("mine.bat", "@launcher %1 --simulate --quiet --output out.json\r\n");
    scratch.write("mine.sh", r#"launcher "$1" --simulate --quiet --output out.json"#);
    let script = if cfg!(windows) { "mine" } else { "sh mine.sh" };
    let grade = "launcher grade input/read_your_writes.json --run";
    paste(&scratch, &format!(r#"{grade} "launcher {{input}} --simulate""#)).says(0, "inputs right");
    paste(&scratch, &format!(r#"{grade} "{script} {{input}}" --result out.json"#))
        .says(0, "inputs right");
    scratch.run(&format!("{grade} no-such-program")).says(2, "cannot start no-such-program");
}

#[test]
fn what_a_graded_program_has_started_ends_with_a_grader_that_is_killed() {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let shell = if cfg!(windows) { "cmd /c serve.bat" } else { "sh serve.bat" };
    scratch.write("serve.bat", &format!("branch input/read_your_writes.json --base-port {base}\n"));
    let grade = format!("launcher grade input/read_your_writes.json --run '{shell}' --timeout 1h");
    let grader = scratch.start(&format!("env TMPDIR=. TMP=. {grade}"));
    let listens = || std::net::TcpStream::connect(("127.0.0.1", base + 2)).is_ok();
    until("the program listens", || listens().then_some(()));
    drop(grader);
    until("the program is gone", || (!listens()).then_some(()));
}

#[test]
fn a_port_that_is_taken_comes_with_the_way_out() {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let taken = format!("127.0.0.1:{}", base + 1);
    let _other = TcpListener::bind(&taken).unwrap();
    let branch = format!(r#"[{{"id": 1, "type": "branch", "balance": 0, "address": "{taken}"}}]"#);
    scratch.write("bank.json", &branch);
    let file = "input/read_your_writes.json";
    for (words, way_out) in [
        (format!("{file} --base-port {base}"), "add --base-port 2"),
        (format!("{file} --base-port {base} --id 1"), "add --base-port 2"),
        ("bank.json --id 1".into(), "give it another address in the file"),
        (format!("bank.json --id 1 --listen {taken}"), "give --listen another port"),
        (format!("bank.json --id 1 --listen 127.0.0.1:0 --metrics {taken}"), "give --metrics"),
    ] {
        let told = format!("branch 1 cannot listen on {taken}");
        scratch.run(&format!("branch {words}")).says(3, &told).says(3, way_out);
    }
}

#[test]
fn a_trial_run_touches_no_file_that_the_environment_names() {
    let scratch = Scratch::new();
    ["log", "history"].iter().for_each(|name| scratch.write(name, "the bank's\n"));
    let live = "env SESSION_BANK_LOG=log SESSION_BANK_HISTORY=history SESSION_BANK_DATA_DIR=data";
    let file = "input/read_your_writes.json";
    scratch.run(&format!("{live} launcher {file} --delay 0 --retry 5ms")).says(0, "Client(1)");
    scratch.run(&format!("{live} launcher {file} --simulate")).says(0, "Client(1)");
    let mut spare = Scratch::new();
    let customer = format!("customer {{input}} --base-port {} --timeout 0", spare.base_port());
    let grade = format!("{live} TMPDIR=. TMP=. launcher grade {file} --run '{customer}'");
    scratch.run(&grade).says(1, "Client(1)");
    assert_eq!([scratch.read("log"), scratch.read("history")], ["the bank's\n"; 2]);
    assert!(!scratch.path("data").exists());
}

#[test]
fn the_launchers_help_shows_a_students_flags_and_leads_to_the_rest() {
    let first = Scratch::new().run("launcher --help").says(0, "`launcher help`").out;
    assert!(["--simulate", "  grade "].iter().all(|it| first.contains(it)), "{first}");
    assert!(!["--tls", "  retire "].iter().any(|it| first.contains(it)), "{first}");
    let help = Scratch::new().run("launcher help").says(0, "  retire ").out;
    let place = |words| help.find(words).unwrap_or_else(|| panic!("no {words} in {help}"));
    let order = ["--expect", "--simulate", "--delay", "--version", "--retry", "Tools:", "  grade "];
    assert!(order.map(place).is_sorted(), "{help}");
    Scratch::new().run("launcher help grade").says(0, "--run <COMMAND>");
}
