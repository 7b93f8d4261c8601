//! Lamport clocks: writing the assignment's three files, and grading anyone's.

use serde_json::{Value, json};

use crate::support::Scratch;

const NAMES: [&str; 3] = ["customers.json", "branches.json", "requests.json"];
const GRADE: &str = "launcher grade in.json c/*.json";

/// Customer 1 deposits and is refused a withdrawal, and customer 2 withdraws. They are run once.
fn assignment() -> Scratch {
    let scratch = Scratch::new();
    let request = |id, interface, money| json!({"customer-request-id": id, "interface": interface, "money": money});
    let first = [request(11, "deposit", 10), request(12, "withdraw", 999)];
    let mut entries = vec![
        json!({"id": 1, "type": "customer", "customer-requests": first}),
        json!({"id": 2, "type": "customer", "customer-requests": [request(21, "withdraw", 5)]}),
    ];
    entries.extend((1..=3).map(|id| json!({"id": id, "type": "branch", "balance": 400})));
    scratch.write("in.json", &Value::from(entries).to_string());
    scratch.run("launcher in.json --simulate --clocks c --history h").exits(0);
    scratch
}

fn read(scratch: &Scratch, directory: &str) -> [String; 3] {
    NAMES.map(|name| scratch.read(&format!("{directory}/{name}")))
}

#[test]
fn a_send_ticks_for_each_peer_and_a_receive_takes_the_larger_clock_plus_one() {
    let scratch = assignment();
    let branches: Value = serde_json::from_str(&scratch.read("c/branches.json")).unwrap();
    let events = |branch: usize| -> Vec<String> {
        let show = |event: &Value| {
            let values: Vec<_> =
                event.as_object().unwrap().values().map(Value::to_string).collect();
            values.join(" ").replace('"', "")
        };
        branches[branch]["events"].as_array().unwrap().iter().map(show).collect()
    };
    assert_eq!(
        events(0),
        [
            "11 2 deposit event_recv from customer 1",
            "11 3 propagate_deposit event_sent to branch 2",
            "11 4 propagate_deposit event_sent to branch 3",
            "12 5 withdraw event_recv from customer 1",
            "21 7 propagate_withdraw event_recv from branch 2",
        ]
    );
    assert_eq!(
        events(2),
        [
            "11 5 propagate_deposit event_recv from branch 1",
            "21 8 propagate_withdraw event_recv from branch 2",
        ]
    );
    scratch.run(GRADE).says(0, "right: 3 of 3");
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_history_and_real_processes_give_the_same_clocks() {
    let scratch = assignment();
    scratch.run("launcher report h --clocks later").exits(0);
    assert_eq!(read(&scratch, "later"), read(&scratch, "c"));
    scratch.run("launcher in.json --delay 0 --clocks real").exits(0);
    assert_eq!(read(&scratch, "real"), read(&scratch, "c"));

    scratch.write("customers", &scratch.run("grep -v served h").out);
    scratch.run("launcher report customers --clocks none").says(3, "no request that both");
    scratch.run("launcher report h --clocks h").says(2, "cannot make the directory");
}

#[test]
fn failed_tries_repeats_and_restarts_are_no_events() {
    let scratch = Scratch::new();
    for input in [
        "accounts.json",
        "five_branch_tour.json --concurrent --batch 4",
        "faults/lost_replies.json --seed 1",
        "faults/crash_and_wipe.json --tiny-tables",
        "faults/held_back.json",
        "faults/double_spend.json",
    ] {
        scratch.run(&format!("launcher input/{input} --simulate --clocks c")).exits(0);
        let file = input.split(' ').next().unwrap();
        scratch.run(&format!("launcher grade input/{file} c/*.json")).says(0, "right: ");
    }
}

#[test]
#[cfg_attr(windows, ignore = "needs the tools of Unix")]
fn a_program_is_graded_on_its_clocks_in_three_files_in_one_or_printed() {
    let scratch = assignment();
    let grade = "env TMPDIR=. launcher grade in.json --json grade.json --run";
    scratch
        .write("print", r#"launcher "$1" --simulate -q --clocks p -o /dev/null; cat p/*; rm -r p"#);
    let named = NAMES.map(|name| format!("--result out/{name}")).join(" ");
    for program in [
        "'launcher {input} --simulate --clocks found'",
        &format!("'launcher {{input}} --simulate --clocks out' {named}"),
        "'sh print {input}'",
    ] {
        scratch.run(&format!("{grade} {program}")).says(0, "6 of 6 inputs right");
    }
    let without_clocks = format!("{grade} 'launcher {{input}} --simulate --quiet'");
    scratch.run(&without_clocks).says(1, "earns 0 of 6").says(1, "Lamport clocks");

    let all = read(&scratch, "c").concat();
    for (text, code, score) in [
        (all.clone(), 0, 1.0),
        (all.replace("recv from branch 1", "recv from branch 2"), 1, 0.9),
        (all.replace(r#"21, "logical_clock": 8"#, r#"21, "logical_clock": 7"#), 1, 0.667),
    ] {
        scratch.write("one", &text);
        scratch.run("launcher grade in.json one --json grade.json --diagram d.svg").exits(code);
        let grade: Value = serde_json::from_str(&scratch.read("grade.json")).unwrap();
        assert_eq!(grade["score"], score);
        assert_eq!(scratch.read("d.svg").contains(r#"class="violation""#), code == 1);
    }
}

#[test]
fn each_planted_mistake_is_named() {
    let scratch = assignment();
    let right = read(&scratch, "c");
    let grade = |files: &[usize], old: &str, new: &str| {
        for (index, (name, text)) in NAMES.iter().zip(&right).enumerate() {
            assert!(!files.contains(&index) || text.contains(old), "{name} lacks {old}");
            let text = if files.contains(&index) { text.replace(old, new) } else { text.clone() };
            scratch.write(&format!("c/{name}"), &text);
        }
        scratch.run(GRADE)
    };
    grade(&[1, 2], "propagate", "propogate").exits(0);
    for (files, old, new, mistake) in [
        (&[1, 2][..], r#"12, "logical_clock": 5"#, r#"12, "logical_clock": 4"#, "was 4 already"),
        (&[1, 2], r#"21, "logical_clock": 8"#, r#"21, "logical_clock": 7"#, "it was sent at 7"),
        (&[1, 2], "recv from branch 2", "recv from branch 3", "should name the sender, branch 2"),
        (&[1, 2], "recv from customer 2", "recv from branch 3", "has no such send"),
        (&[1, 2], "sent to branch 3", "sent to branch 4", "never sends the deposit on to branch 3"),
        (&[0, 1, 2], r#"-id": 12"#, r#"-id": 13"#, "request 12: customer 1 never sends"),
        (&[2], r#"21, "logical_clock": 8"#, r#"21, "logical_clock": 9"#, "in the requests' file"),
    ] {
        grade(files, old, new).says(1, mistake);
    }
    grade(&[1], "event_sent to", "went to").says(2, "branches.json:4:");
    NAMES.iter().for_each(|name| scratch.write(&format!("c/{name}"), "[]"));
    scratch.run(GRADE).says(1, "wrong: 0 of 3");
    scratch.run("launcher grade in.json c/customers.json c/branches.json").says(2, "three");
}
