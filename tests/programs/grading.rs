//! `launcher grade`. `tests/python/test_grading.py` has a program for each planted fault.

use serde_json::Value;

use crate::support::Scratch;

const GRADE: &str = "env TMPDIR=. launcher grade input/read_your_writes.json";
const RIGHT: &str = "launcher {input} --simulate --quiet";

fn gradescope(scratch: &Scratch) -> Value {
    serde_json::from_str(&scratch.read("results.json")).unwrap()
}

#[test]
fn a_saved_result_is_right_wrong_or_unreadable() {
    let scratch = Scratch::new();
    for (result, code, words, score) in [
        ("{'id': 1, 'balance': 400}", 0, "right: 1 of 1 event right", 1.0),
        ("{'id': 1, 'balance': 0}", 1, "at branch 2: read-your-writes. It should be 400", 0.0),
        ("{'id': 1, 'balance': 400}{'id': 1, 'balance': 400}", 1, "entry 2 repeats entry 1", 0.5),
        ("\nBalance: 400", 2, "out.txt:2:1: this is no part of a result", 0.0),
    ] {
        scratch.write("out.txt", result);
        scratch.run(&format!("{GRADE} out.txt --json results.json")).says(code, words);
        let grade = gradescope(&scratch);
        assert_eq!(grade["score"], score);
        assert!(grade["tests"][0]["output"].as_str().unwrap().contains(words));
        scratch.run("launcher input/read_your_writes.json --simulate --expect out.txt").exits(code);
    }
    scratch.run(&format!("{GRADE} out.txt --json out.txt")).says(2, "for something else");
}

#[test]
fn a_files_own_settings_let_its_customers_run_at_once() {
    let scratch = Scratch::new();
    let input = |settings: &str| {
        format!(
            r#"[{settings} {{"id": 1, "type": "branch", "balance": 0}},
            {{"id": 2, "type": "customer", "events": [{{"interface": "query", "dest": 1}}]}},
            {{"id": 1, "type": "customer", "events": [{{"interface": "deposit", "money": 5}}]}}]"#
        )
    };
    scratch.write("out.txt", r#"{"id": 2, "balance": 5}"#);
    scratch.write("in.json", &input(""));
    scratch.run("launcher grade in.json out.txt").says(1, "add --concurrent");
    scratch.run("launcher grade in.json out.txt --concurrent").exits(0);
    scratch.write("in.json", &input(r#"{"type": "settings", "concurrent": true},"#));
    scratch.run("launcher grade in.json out.txt").exits(0);
}

#[test]
fn our_launcher_gets_full_marks_whatever_the_inputs_path_holds() {
    let scratch = Scratch::new();
    scratch.write("-a 'b' $(c) {input}.json", &scratch.read("input/three_customers.json"));
    let input = r#""-a 'b' \$(c) {input}.json""#;
    scratch
        .run(&format!("launcher grade --run '{RIGHT}' --json results.json -- {input}"))
        .says(0, "right: 6 of 6 inputs right");
    assert_eq!(gradescope(&scratch)["score"], 6.0);
}

#[test]
fn customers_who_run_at_once_show_a_lack_of_monotonic_reads() {
    let program = format!("{RIGHT} --concurrent --guarantees ryw,mw");
    let scratch = Scratch::new();
    scratch.run(&format!("{GRADE} --concurrent --run '{RIGHT} --concurrent'")).exits(0);
    scratch.run(&format!("{GRADE} --concurrent --run '{program}'")).says(1, ": monotonic-reads");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn branch_and_customer_pass_as_a_server_and_a_client() {
    let scratch = Scratch::with_bank(2, 0);
    let query =
        r#"[{"id": 1, "type": "customer", "events": [{"interface": "query", "branch": 2}]},"#;
    scratch.write("bank.json", &scratch.read("bank.json").replacen('[', query, 1));
    scratch.write("serve", r#"for id in 1 2; do branch "$1" --id $id --delay 5ms & done"#);
    let commands = "--server 'sh serve {input}' --run 'customer {input} --retry 5ms'";
    scratch.run(&format!("launcher grade bank.json {commands}")).says(0, "6 of 6 inputs right");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_canned_answer_fails_and_the_input_that_shows_it_is_kept() {
    let scratch = Scratch::new();
    let told = scratch
        .run(&format!("{GRADE} --run 'cat input/read_your_writes.expected.json'"))
        .says(1, "1 of 6 inputs right")
        .out;
    let (input, rest) = told.split_once("kept as ").unwrap().1.split_once(',').unwrap();
    let result = rest.split_once(" as ").unwrap().1.lines().next().unwrap();
    scratch.run(&format!("launcher grade {input} {result}")).says(1, "read 400");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn an_earlier_result_file_never_counts_and_is_not_lost() {
    let scratch = Scratch::new();
    let earlier = scratch.read("input/read_your_writes.expected.json");
    scratch.write("out.json", &earlier);
    scratch.run(&format!("{GRADE} --run true --result out.json")).says(1, "0 of 6 inputs right");
    scratch.run(&format!("{GRADE} --run '{RIGHT} -o out.json' --result out.json")).exits(0);
    assert_eq!(scratch.read("out.json"), earlier);
    scratch
        .run(&format!("{GRADE} --run true --result input/read_your_writes.json"))
        .says(2, "for something else");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_program_that_cannot_run_is_told_why() {
    let scratch = Scratch::new();
    scratch.write("crash", "echo 'KeyError: dest' >&2; exit 7");
    for (commands, code, words) in [
        ("--run no-such-program", 2, "cannot start no-such-program"),
        ("--run 'true > out'", 2, "no shell runs the command"),
        ("--run 'sh crash'", 1, "exited with code 7, and last printed:\n      KeyError: dest"),
        ("--run true --server 'sh crash'", 1, "the server ended before the client was started"),
        ("--run 'sleep 600' --timeout 50ms", 1, "did not end within 50ms"),
        ("--run yes", 1, "the result is larger than 64 MiB"),
    ] {
        scratch.run(&format!("{GRADE} {commands}")).says(code, words);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn every_process_ends_with_the_grader_however_that_ends() {
    use std::path::Path;

    use crate::support::until;

    let scratch = Scratch::new();
    scratch.write("escape", "echo $$ >> ids; exec sleep 600");
    let start =
        "sh escape & setsid sh escape & until [ $(wc -l < ids) -ge 2 ]; do sleep 0.01; done";
    let ids = || scratch.read("ids").lines().map(String::from).collect::<Vec<_>>();
    let are_gone = || ids().iter().all(|id| !Path::new("/proc").join(id).exists());
    for signal in [None, Some("INT"), Some("KILL")] {
        scratch.write("ids", "");
        scratch.write("program", &format!("{start}; {}", signal.map_or("true", |_| "wait")));
        let grader = scratch.start(&format!("{GRADE} --run 'sh program'"));
        until("the program has started its own", || (ids().len() >= 2).then_some(()));
        signal.iter().for_each(|name| grader.signal(name));
        grader.wait();
        assert!(signal == Some("KILL") || are_gone(), "{signal:?}");
        until("they are gone", || are_gone().then_some(()));
    }
}
