//! Virtual time, staged faults and exploring.

use serde_json::{Value, json};

use crate::support::{Scratch, root};

#[test]
fn the_same_seed_gives_the_same_bytes_and_another_seed_does_not() {
    let scratch = Scratch::new();
    let run = |seed| {
        let flags = "--simulate -v --history h --report r.html --diagram d.svg";
        let ended = scratch
            .run(&format!("launcher input/faults/lost_replies.json {flags} --seed {seed}"))
            .exits(0);
        [ended.out, ended.err, scratch.read("h"), scratch.read("r.html"), scratch.read("d.svg")]
    };
    let first = run(1);
    assert_eq!(first, run(1));
    assert_ne!(first[2], run(2)[2]);
    assert_eq!(first[0], "[{\"id\": 1, \"balance\": 70}]\n");
}

#[test]
fn a_report_from_a_history_is_the_runs_own() {
    let scratch = Scratch::new();
    scratch
        .run("launcher input/three_customers.json --simulate --history h --diagram live.svg")
        .exits(0);
    scratch.run("launcher report h --diagram later.svg --report r.html --expect input/three_customers.expected.json").exits(0);
    assert!(scratch.read("later.svg").contains("Run of h. "));
    let without_footer = |name| {
        scratch
            .read(name)
            .split("class=\"rule\"")
            .next()
            .unwrap()
            .lines()
            .skip(1)
            .filter(|line| !line.contains("ground"))
            .collect::<String>()
    };
    assert_eq!(without_footer("later.svg"), without_footer("live.svg"));
    scratch
        .run("launcher report h --report r.html --expect input/accounts.expected.json")
        .says(1, "differs");
}

#[test]
fn a_report_leads_with_a_failure_or_with_a_history_that_is_cut_short() {
    let scratch = Scratch::new();
    let file = r#"[{"type": "settings", "timeout": "3s", "seed": 5},
        {"id": 1, "type": "customer", "events": [
            {"interface": "query", "dest": 1}, {"interface": "deposit", "money": 1, "dest": 2}]},
        {"id": 1, "type": "branch", "balance": 9}, {"id": 2, "type": "branch", "balance": 9},
        {"type": "pause", "branch": 2, "until": "9s"},
        {"type": "message", "is": "reply", "customer": 1, "event": 7}]"#;
    scratch.write("in.json", file);
    let ended = scratch.run("launcher in.json --simulate --quiet --history h --diagram d.svg");
    let ended = ended.says(3, "struck no message: the loss of the reply to event 7 of customer 1");
    let said = ended.err.lines().find_map(|line| line.strip_prefix("error: ")).unwrap();
    let diagram = scratch.read("d.svg");
    for words in ["Run of in.json.", "seed 5", "timeout: 3s", "no answer to its greeting"] {
        assert!(diagram.contains(words), "{words}");
    }

    let history = scratch.read("h");
    let answered = history.lines().position(|line| line.contains("received")).unwrap();
    scratch.write("cut", &history.split_inclusive('\n').take(answered + 1).collect::<String>());
    for (name, lead) in [("h", said), ("cut", "<h2>The history is cut short")] {
        scratch.run(&format!("launcher report {name} --report r.html")).exits(0);
        let page = scratch.read("r.html");
        assert!(page.contains(lead) && page.contains("&quot;balance&quot;:9"), "{name}");
        assert!(!page.contains("class=\"good\""));
    }
}

fn values(result: &Value) -> Vec<Option<&str>> {
    result.as_array().unwrap().iter().map(|entry| entry["value"].as_str()).collect()
}

#[test]
fn the_fault_examples_show_what_they_say() {
    let scratch = Scratch::new();
    let run = |name: &str, flags: &str| {
        scratch.run(&format!("launcher input/faults/{name}.json --simulate {flags}"))
    };

    let held = run("held_back", "-v --check").says(0, "Branch(3): Hold back write 2");
    let question = Some("Is the rent paid?");
    assert_eq!(values(&held.json()), [question, None, None, Some("Yes."), question]);
    assert_eq!(run("partition", "").balances(), [0, 150]);
    assert_eq!(run("double_spend", "--check").balances(), [20, 20]);
    assert_eq!(run("double_spend", "--withdrawals local").balances(), [-60, -60]);
    run("double_spend", "--withdrawals local --check").says(1, "overdraft");
    let (first, second) = (Some("12 Harbour Road"), Some("7 Mill Lane"));
    assert_eq!(
        values(&run("conflicting_details", "--check").json()),
        [first, second, second, second]
    );
    assert_eq!(run("crash_and_wipe", "--check").balances(), [150, 0]);
}

#[test]
fn faults_work_with_real_processes() {
    let scratch = Scratch::new();
    let deposit =
        |branch, at| json!({"interface": "deposit", "money": 10, "dest": branch, "at": at});
    let events = json!([deposit(1, "0"), deposit(2, "0"), deposit(1, "1200ms"), {"interface": "withdraw", "money": 120, "dest": 2}, {"interface": "query", "dest": 3}]);
    let mut entries: Vec<_> =
        (1..=3).map(|id| json!({"id": id, "type": "branch", "balance": 90})).collect();
    entries.extend([
        json!({"id": 1, "type": "customer", "events": events}),
        json!({"type": "partition", "groups": [[1]], "until": "700ms"}),
        json!({"type": "link", "delay": "5ms", "jitter": "20ms", "loss": 0.1, "duplication": 0.5}),
        json!({"type": "link", "from": "customers", "duplication": 1}),
        json!({"type": "crash", "branch": 1, "at": "300ms", "restart": "500ms"}),
        json!({"type": "wipe", "branch": 3, "at": "100ms", "restart": "900ms"}),
        json!({"type": "crash", "customer": 1, "at": "1200ms"}),
    ]);
    scratch.write("in.json", &Value::from(entries).to_string());
    assert_eq!(
        scratch.run("launcher in.json --delay 0 --retry 20ms --check --history h").balances(),
        [0]
    );

    let events: Vec<Value> =
        scratch.read("h").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let of_kind =
        |kind: &'static str| events.iter().filter(move |event| !event["event"][kind].is_null());
    let mut origins: Vec<_> =
        of_kind("started").map(|event| event["event"]["started"]["origin"].to_string()).collect();
    origins.sort();
    let starts = origins.len();
    origins.dedup();
    assert_eq!((starts, origins.len()), (5, 4), "two restarts, one of them in a new life");
    let healed = of_kind("fault").next().unwrap()["event"]["fault"]["until"].as_u64();
    assert!(
        of_kind("applied").all(|event| event["at"].as_u64() >= healed),
        "a write crossed the partition"
    );
}

#[test]
fn a_real_branch_can_be_paused_and_what_needs_virtual_time_is_refused() {
    let scratch = Scratch::new();
    let file = |fault: Value| {
        let query = json!({"interface": "query", "dest": 1, "at": "500ms"});
        let customer = json!({"id": 1, "type": "customer", "events": [query]});
        json!([{"id": 1, "type": "branch", "balance": 9}, customer, fault]).to_string()
    };
    scratch.write("in.json", &file(json!({"type": "pause", "branch": 1, "until": "1s"})));
    assert_eq!(scratch.run("launcher in.json --history h").balances(), [9]);
    let events: Vec<Value> =
        scratch.read("h").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let first = |kind| events.iter().find(|event| !event["event"][kind].is_null()).unwrap();
    assert!(first("served")["at"].as_u64() >= first("fault")["event"]["fault"]["until"].as_u64());

    scratch.write("in.json", &file(json!({"type": "disk", "branch": 1, "delay": "1s"})));
    scratch.run("launcher in.json").says(2, "cannot slow down a real disk. Add --simulate");
}

#[test]
fn a_bank_that_would_take_too_long_to_simulate_is_refused_with_the_limit() {
    let scratch = Scratch::new();
    let entries = (1..=1_000).flat_map(|id| {
        let events = [json!({"interface": "deposit", "money": 1})];
        [
            json!({"id": id, "type": "branch", "balance": 0}),
            json!({"id": id, "type": "customer", "events": events}),
        ]
    });
    scratch.write("in.json", &entries.collect::<Value>().to_string());
    scratch.run("launcher in.json --simulate").says(2, "the most is 252");
}

#[test]
fn a_find_is_written_with_a_command_that_replays_it() {
    let scratch = Scratch::new();
    let found = scratch.run("launcher explore --withdrawals local").says(1, "overdraft");
    let story = found.out.lines().nth(1).unwrap();
    let replay = found.out.lines().last().unwrap();
    assert!(replay.ends_with("--check"), "the rules belong in the file: {replay}");
    scratch.run(replay).says(1, story);
    scratch
        .run("launcher explore input/three_customers.json --runs 50")
        .says(0, "ok: no violation in 50 runs");
}

/// Each file in tests/found is a case that is easy to break, with its flags in a comment.
#[test]
fn earlier_finds_stay_fixed() {
    let scratch = Scratch::new();
    let files: Vec<_> =
        root().join("tests/found").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        let text = std::fs::read_to_string(&file).unwrap();
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        scratch.write("case.json", &text);
        let ended = scratch.run(&format!("launcher case.json {}", field("// Flags: ")));
        assert!(
            ended.err.contains("ok: no violation") && !ended.err.contains("failed:"),
            "{}: {ended:#?}",
            file.display()
        );
        assert!(ended.err.contains(field("// Says: ")), "{}: {ended:#?}", file.display());
    }
}

#[test]
fn virtual_and_real_runs_go_on_from_each_others_data() {
    let scratch = Scratch::new();
    for (flags, balance) in
        [("--simulate", 400), ("--delay 0 --retry 5ms", 800), ("--simulate", 1_200)]
    {
        assert_eq!(
            scratch
                .run(&format!("launcher input/read_your_writes.json --data-dir d --check {flags}"))
                .balances(),
            [balance]
        );
    }
}

#[test]
fn a_delay_of_many_hours_is_waited_out() {
    let run = "launcher input/read_your_writes.json --simulate --quiet --delay 12h --retry 10s";
    Scratch::new().run(run).says(0, "400");
}

#[test]
fn a_flag_or_its_variable_wins_over_the_files_settings() {
    let scratch = Scratch::new();
    let lesson = scratch.read("input/faults/double_spend.json");
    scratch.write("in.json", &lesson.replace("true}", r#"true, "withdrawals": "local"}"#));
    let balances = |line: &str| scratch.run(&format!("{line} in.json --simulate")).balances();
    assert_eq!(balances("launcher"), [-60, -60]);
    assert_eq!(balances("launcher --concurrent"), [-60, -60]);
    assert_eq!(balances("launcher --concurrent=false"), [20, 20]);
    assert_eq!(balances("launcher --withdrawals escrow"), [20, 20]);
    assert_eq!(balances("env SESSION_BANK_WITHDRAWALS=escrow launcher"), [20, 20]);
    scratch.run("launcher explore in.json").says(1, "overdraft");
}

/// Runs entries at once and with no delay, and returns each write's result in file order.
fn write_results(mut entries: Vec<Value>, branches: u32, balance: i64) -> Vec<String> {
    let scratch = Scratch::new();
    entries
        .extend((1..=branches).map(|id| json!({"type": "branch", "id": id, "balance": balance})));
    scratch.write("f.json", &Value::from(entries).to_string());
    let flags = "--simulate --check --concurrent --delay 0 --format events -q";
    let result = scratch.run(&format!("launcher f.json {flags}")).json();
    let outcome = |entry: &Value| entry["recv"][0]["result"].as_str().unwrap().to_owned();
    result.as_array().unwrap().iter().map(outcome).collect()
}

fn withdrawals(customer: u32, branch: u32, money: i64, at: impl Iterator<Item = u32>) -> Value {
    let event = |ms| json!({"interface": "withdraw", "money": money, "dest": branch, "at": format!("{ms}ms")});
    json!({"type": "customer", "id": customer, "events": at.map(event).collect::<Vec<_>>()})
}

#[test]
fn a_stream_of_small_withdrawals_does_not_starve_one_of_nearly_everything() {
    // The stream goes on for longer than the customer waits.
    let mut entries = vec![
        json!({"type": "link", "delay": "15ms"}),
        json!({"type": "settings", "timeout": "5s"}),
    ];
    entries.push(withdrawals(9, 1, 8_000, [100].into_iter()));
    entries.extend((1..=3).map(|id| withdrawals(id, id, 1, (0..7_000).step_by(25))));
    let results = write_results(entries, 3, 9_000);
    assert!(results.len() == 841 && results.iter().all(|result| result == "success"));
}

#[test]
fn two_branches_on_a_slow_link_do_not_pass_the_rights_back_and_forth() {
    for delay in ["600ms", "1100ms"] {
        let link = json!({"type": "link", "delay": delay});
        let [early, late] =
            [(1, 0), (2, 450)].map(|(id, at)| withdrawals(id, id, 70, [at].into_iter()));
        let mut results = write_results(vec![early, late, link], 2, 100);
        results.sort();
        assert_eq!(results, ["fail", "success"], "{delay}");
    }
}

#[test]
fn a_history_holds_only_the_kinds_of_event_that_the_first_release_reads() {
    const KNOWN: &str = "began started sent served received unanswered slept gave_up held_back applied \
                         merged granted note fault final result";
    let scratch = Scratch::new();
    scratch.run("launcher input/faults/crash_and_wipe.json --simulate --history a").exits(0);
    scratch.run("launcher input/monotonic_writes.json --simulate --history b").exits(0);
    let text = scratch.read("a") + &scratch.read("b");
    assert!(text.contains(r#""detail":{"message":"#));
    for line in text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let kind = line["event"].as_object().unwrap().keys().next().unwrap();
        assert!(KNOWN.split(' ').any(|known| known == kind), "{line}");
    }
}
