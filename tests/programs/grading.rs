//! `launcher grade`. `tests/python/test_grading.py` has a program for each planted fault, and
//! `test_messages.py` has programs whose calls are seen.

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
        ("Go\n{'id': 1, 'balance': 400}\nBye", 0, "right: 1 of 1 event right", 1.0),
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
    scratch.write("killed", "echo so far; kill -9 $$");
    scratch.write("crlf", "#!/bin/sh\r\n");
    scratch.write("snake", "#!/no/python\n");
    scratch.run("chmod +x crlf snake").exits(0);
    for (commands, code, words) in [
        ("--run no-such-program", 2, "cannot start no-such-program"),
        ("--run ./crlf", 2, "its #! line has a Windows line end"),
        ("--run ./snake", 2, "does not exist: /no/python"),
        ("--run ./crash", 2, "chmod +x"),
        ("--run 'sh crash'", 1, "exited with code 7, and last printed:\n      KeyError: dest"),
        ("--run 'sh killed'", 1, "was ended by signal 9, and last printed:\n      so far"),
        ("--run 'sh killed'", 1, "wrong: the program was ended by signal 9, and gave no result"),
        ("--run true --server 'sh crash'", 1, "the server ended before the client was started"),
        ("--run 'sleep 600' --timeout 50ms", 1, "did not end within 50ms"),
        ("--run 'touch b' --result a", 1, "wrote nothing to a\n  it wrote b"),
        ("--run yes --guarantees none", 1, "the result is larger than 64 MiB"),
    ] {
        scratch.run(&format!("{GRADE} {commands} --json results.json")).says(code, words);
        let tests = gradescope(&scratch)["tests"].as_array().unwrap().clone();
        assert_eq!(tests.len(), if commands.contains("none") { 1 } else { 6 }, "{commands}");
        assert!(tests.iter().all(|test| test["max_score"] == 1.0 && test["visibility"].is_null()));
    }
}

#[test]
fn an_old_grade_does_not_outlive_a_usage_error_and_any_other_file_does() {
    let scratch = Scratch::new();
    for mistake in ["--run 'true > out'", "a --no-such-flag", "a --report no/such/directory"] {
        scratch.run(&format!("{GRADE} missing --json results.json")).exits(2);
        assert_eq!(gradescope(&scratch)["score"], 0.0);
        for json in ["results.json", "input/accounts.json"] {
            scratch.run(&format!("{GRADE} {mistake} --json {json}")).exits(2);
        }
        assert!(!scratch.path("results.json").exists(), "{mistake}");
        assert!(scratch.path("input/accounts.json").exists());
    }
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_result_is_found_in_a_file_that_is_named_after_the_input() {
    let scratch = Scratch::new();
    scratch.write("program", r#"launcher "$1" --simulate -o "$(basename "$1" .json).out""#);
    let program = "--guarantees ryw --run 'sh program {input}'";
    scratch.run(&format!("{GRADE} {program} --result {{name}}.out")).says(0, "2 of 2 inputs");
    assert!(!scratch.path("read_your_writes.out").exists());
    scratch.run(&format!("{GRADE} {program}")).says(0, "taken from what the program wrote");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_program_that_is_wrong_only_sometimes_is_told_so() {
    let scratch = Scratch::new();
    let program =
        r#"[ -e ran ] || flags='--guarantees none'; touch ran; launcher "$1" --simulate $flags"#;
    scratch.write("program", program);
    scratch
        .run(&format!("{GRADE} --guarantees ryw --run 'sh program {{input}}'"))
        .says(1, "another run on the same input was right")
        .says(1, "calls could not be seen");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_class_gets_a_table_and_a_page_and_no_submission_touches_another() {
    let scratch = Scratch::new();
    scratch.run("mkdir -p class/ann class/bob 'class/=<c> #1' class/dee").exits(0);
    scratch.write("class/ann/go", r#"echo spoilt > "$1"; touch left; exit 3"#);
    scratch.write("class/bob/go", r#"launcher "$1" --simulate"#);
    scratch.write("class/=<c> #1/go", r#"launcher "$1" --simulate --guarantees none"#);
    let class = format!("{GRADE} --class class --guarantees ryw --run 'sh go {{input}}'");
    scratch.run(&class).says(1, "1 of 4 submissions right");
    let table = scratch.read("grades/grades.csv");
    let starts = [
        r#"submission,mark,points,out of,"read_your_writes.json","seeded read-your-writes","#,
        r#""'=<c> #1",wrong,0,2,0,0,"#,
        r#""ann",wrong,0,2,"#,
        r#""bob",right,2,2,1,1,,"#,
        r#""dee",wrong,0,2,"#,
    ];
    assert_eq!(table.lines().count(), starts.len());
    assert!(table.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{table}");
    let link = r#"<a href="reports/%3D%3Cc%3E%20%231.html">=&lt;c&gt; #1</a>"#;
    assert!(scratch.read("grades/index.html").contains(link));
    assert!(scratch.read("grades/reports/=<c> #1.html").contains("It should be 400"));
    assert!(scratch.read("grades/reports/ann.html").contains("exited with code 3"));
    assert!(!scratch.path("class/ann/left").exists());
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

#[test]
#[cfg(target_os = "linux")]
fn a_port_that_was_lent_earns_another_run_and_one_that_is_served_is_named() {
    let mut scratch = Scratch::new();
    let port = scratch.base_port();
    let refuse =
        format!("echo 'Failed to bind to address [::]:{port}; set' >&2; touch ran; exit 1");
    scratch
        .write("program", &format!(r#"[ -e ran ] || {{ {refuse}; }}; launcher "$1" --simulate"#));
    let grade = format!("{GRADE} --guarantees none --run 'sh program {{input}}'");
    scratch.run(&grade).exits(0);
    let _server = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    scratch.run("rm ran").exits(0);
    scratch.run(&grade).says(3, &format!("had port {port} before this run"));
}
