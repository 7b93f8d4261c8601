//! The course project's run: its logs, its results, and the launcher's care for its processes.

use std::process::Command;

use serde_json::json;

use crate::support::{Running, Scratch, signal, until};

const PROPAGATED: &str = "Receive Branch propagate request and update current writeSet to";

/// The lines of one try that succeeds. A write also gives the set after it.
fn success(
    branch: u32,
    interface: &str,
    money: u32,
    balance: u32,
    set: &str,
    after: Option<&str>,
) -> Vec<String> {
    let lines = [
        Some(format!(
            "Client(1) ---> Branch({branch}): intf({interface}), money({money}), writeSet({set})"
        )),
        Some(format!(
            "Branch({branch}): Receive Client request which matches current writeSet({set})"
        )),
        after.map(|set| {
            format!("Branch({branch}): Execute Client request and update current writeSet to {set}")
        }),
        Some(format!(
            "Branch({branch}) ---> Client(1): intf({interface}), money({balance}), result(success)"
        )),
        after.map(|set| {
            format!("Client(1): Receive successful reply and update current writeSet to {set}")
        }),
    ];
    lines.into_iter().flatten().collect()
}

/// The deposit at branch 1, then so many failed tries at branch 2, until the deposit arrives there.
fn opening(interface: &str, money: u32, failures: usize) -> Vec<String> {
    let failure = [
        format!("Client(1) ---> Branch(2): intf({interface}), money({money}), writeSet([0, 1])"),
        "Branch(2): Receive Client request which does NOT match current writeSet([0])".into(),
        format!("Branch(2) ---> Client(1): intf({interface}), money(0), result(failed)"),
        "Client(1): Sleep 300ms and retry".into(),
    ];
    let mut lines = success(1, "deposit", 400, 400, "[0]", Some("[0, 1]"));
    lines.extend(std::iter::repeat_n(failure, failures).flatten());
    lines.push(format!("Branch(2): {PROPAGATED} [0, 1]"));
    lines
}

fn monotonic_writes(failures: usize) -> Vec<String> {
    let withdrawal = success(2, "withdraw", 400, 0, "[0, 1]", Some("[0, 1, 2]"));
    let end = vec![format!("Branch(1): {PROPAGATED} [0, 1, 2]")];
    [
        opening("withdraw", 400, failures),
        withdrawal,
        success(2, "query", 0, 0, "[0, 1, 2]", None),
        end,
    ]
    .concat()
}

fn read_your_writes(failures: usize) -> Vec<String> {
    [opening("query", 0, failures), success(2, "query", 0, 400, "[0, 1]", None)].concat()
}

/// The lines of a log, after checking and removing their timestamps.
fn untimed(log: &str) -> Vec<String> {
    let untime = |line: &str| {
        let (time, text) = line.split_at(26);
        assert_eq!(
            time.replace(|letter: char| letter.is_ascii_digit(), "0"),
            "[0000-00-00 00:00:00.000] "
        );
        text.to_owned()
    };
    log.lines().map(untime).collect()
}

type Example = (&'static str, fn(usize) -> Vec<String>, &'static str);
const EXAMPLES: [Example; 2] = [
    ("monotonic_writes", monotonic_writes, "[{\"id\": 1, \"balance\": 0}]\n"),
    ("read_your_writes", read_your_writes, "[{\"id\": 1, \"balance\": 400}]\n"),
];

#[test]
fn both_examples_print_the_courses_log_in_virtual_time() {
    for (name, log, result) in EXAMPLES {
        let run = Scratch::new().run(&format!("launcher input/{name}.json --simulate")).exits(0);
        assert_eq!((untimed(&run.err), run.out.as_str()), (log(4), result));
    }
}

/// A busy machine can change how many tries fit into the delay, and where in a try the propagation
/// falls. Each process's own lines are the same all the same, and no effect precedes its cause.
#[test]
fn both_examples_print_the_courses_log_with_real_processes() {
    for (name, log, result) in EXAMPLES {
        let run = Scratch::new().run(&format!("launcher input/{name}.json")).exits(0);
        let lines = untimed(&run.err);
        let expected = log(lines.iter().filter(|line| line.contains("Sleep")).count());
        let without_propagation = |lines: &[String]| {
            lines.iter().filter(|line| !line.contains(PROPAGATED)).cloned().collect::<Vec<_>>()
        };
        let of_branch_2 = |lines: &[String]| {
            lines.iter().filter(|line| line.starts_with("Branch(2)")).cloned().collect::<Vec<_>>()
        };
        assert_eq!(without_propagation(&lines), without_propagation(&expected));
        assert_eq!(of_branch_2(&lines), of_branch_2(&expected));
        assert_eq!((lines.len(), run.out.as_str()), (expected.len(), result));
    }
}

#[test]
fn every_shipped_example_gives_its_expected_result() {
    let scratch = Scratch::new();
    for name in
        ["monotonic_writes", "read_your_writes", "three_customers", "five_branch_tour", "accounts"]
    {
        for flags in [
            "--simulate",
            "--delay 5ms --retry 5ms",
            "--delay 0 --retry 5ms --batch 8 --on-behind pull",
        ] {
            scratch.run(&format!("launcher input/{name}.json --expect input/{name}.expected.json --check -q {flags}")).says(0, "ok:");
        }
    }
}

#[test]
fn a_refused_withdrawal_changes_nothing_and_the_run_goes_on() {
    let scratch = Scratch::new();
    let events = json!([{"interface": "withdraw", "money": 11}, {"interface": "query"}]);
    scratch.write("in.json", &json!([{"id": 7, "type": "customer", "events": events}, {"id": 7, "type": "branch", "balance": 10}]).to_string());
    let run = scratch.run("launcher in.json");
    assert_eq!(run.err.matches("Client(7) ---> Branch(7): intf(withdraw)").count(), 1);
    assert_eq!(
        run.json(),
        json!([{"id": 7, "recv": [{"interface": "withdraw", "result": "fail"}, {"interface": "query", "balance": 10}]}])
    );
}

#[test]
fn the_result_and_the_log_go_where_they_are_sent() {
    let scratch = Scratch::new();
    scratch.write("log", "from an earlier run\n");
    let run = scratch.run("launcher input/read_your_writes.json --delay 0 --on-behind wait --output out --log log --format events").exits(0);
    assert_eq!((run.out.as_str(), run.err.as_str()), ("", ""));
    assert_eq!(untimed(&scratch.read("log")).len(), read_your_writes(0).len());
    assert!(scratch.read("out").contains(r#"{"interface": "query", "branch": 2, "balance": 400}"#));
    assert_eq!(
        scratch.run("launcher input/read_your_writes.json --delay 0 --quiet").exits(0).err,
        ""
    );
}

#[test]
fn each_kind_of_ending_has_its_exit_code() {
    let scratch = Scratch::new();
    let example = "launcher input/read_your_writes.json -q";
    scratch
        .run(&format!("{example} --simulate --expect input/monotonic_writes.expected.json"))
        .says(1, "400");
    scratch.write("broken.json", "[{\"id\": 1, \"type\": \"branch\",\n \"balance\": -4}]");
    scratch.run("launcher broken.json").says(2, "broken.json:2:13");
    scratch.run(&format!("{example} out.json")).says(2, "unexpected argument \"out.json\"");
    for misplaced in ["launcher chek history", "launcher --quiet check history"] {
        scratch.run(misplaced).says(2, "a tool must be the first word: check, report,");
    }
    scratch.run(&format!("{example} --delay 5")).says(2, "300ms");
    scratch.run(&format!("{example} --output nowhere/out.json")).says(2, "does not exist");
    scratch
        .run(&format!("{example} --output ./input/read_your_writes.json"))
        .says(2, "for something else");
    scratch.run("branch input/read_your_writes.json --id 3").says(2, "declares branches 1 and 2");
    scratch
        .run("branch input/read_your_writes.json --id 1 --base-port 65535")
        .says(2, "over 65535");
    scratch
        .run("launcher input/faults/partition.json --simulate --concurrent --timeout 100ms")
        .says(3, "gave up");
}

#[test]
fn branches_start_in_any_order_and_a_customer_names_what_it_waited_for() {
    let mut scratch = Scratch::new();
    let file = format!("input/monotonic_writes.json --base-port {}", scratch.base_port());
    let first = scratch.start(&format!("branch {file} --id 1 --delay 20ms"));
    let customer = scratch.start(&format!("customer {file} --retry 10ms"));
    customer.wait_to_say("Branch(2): Does not answer");
    let second = scratch.start(&format!("branch {file} --id 2 --delay 1h"));
    assert_eq!(customer.wait().balances(), [0]);

    scratch.run(&format!("customer {file} deposit 1 --dest 2 --session me")).exits(0);
    let stale = format!("customer {file} query --dest 1 --session me --timeout 100ms");
    scratch.run(&stale).says(3, "query at branch 1: it still lacks 2 writes made at branch 2");
    first.stop();
    second.stop();
}

/// A launcher in the middle of a long run, and its children.
fn busy_launcher(scratch: &Scratch) -> (Running, Vec<u32>) {
    let launcher = scratch.start("launcher input/read_your_writes.json --delay 1h");
    launcher.wait_to_say("Sleep");
    let listed = Command::new("ps").args(["-A", "-o", "ppid=,pid="]).output().unwrap().stdout;
    let numbers: Vec<u32> = String::from_utf8(listed)
        .unwrap()
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect();
    let children: Vec<_> =
        numbers.chunks(2).filter(|pair| pair[0] == launcher.id()).map(|pair| pair[1]).collect();
    assert_eq!(children.len(), 2);
    (launcher, children)
}

fn is_gone(process: &u32) -> bool {
    let state = Command::new("ps")
        .args(["-o", "stat=", "-p", &process.to_string()])
        .output()
        .unwrap()
        .stdout;
    matches!(state.trim_ascii().first(), None | Some(b'Z'))
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn launchers_run_side_by_side_and_leave_no_process_however_they_end() {
    let scratch = Scratch::new();
    let [interrupted, killed, bereaved] = [(); 3].map(|()| busy_launcher(&scratch));

    interrupted.0.signal("INT");
    interrupted.0.wait().says(3, "interrupted");
    assert!(interrupted.1.iter().all(is_gone));

    signal(bereaved.1[0], "KILL");
    bereaved.0.wait().says(3, "ended unexpectedly");
    assert!(bereaved.1.iter().all(is_gone));

    killed.0.signal("KILL");
    until("the branches of a killed launcher end", || killed.1.iter().all(is_gone).then_some(()));
}
