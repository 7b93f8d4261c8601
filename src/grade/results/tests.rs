//! Saved results, read and then compared with a run or graded.

use super::{Expected, Terms};
use crate::bank::{Answer, BranchId, Done};
use crate::grade::Score;
use crate::grade::mark::{Grade, Mark};
use crate::scenario::{Format, ResultFile, Rules, Scenario};

/// Customer 1 deposits 10 and reads 110. Customer 2 withdraws 30 and reads 80.
const INPUT: &str = r#"[
    {"id": 1, "type": "customer", "events": [
        {"id": 3, "interface": "deposit", "money": 10, "branch": 1},
        {"id": 4, "interface": "query", "branch": 2}]},
    {"id": 2, "type": "customer", "events": [
        {"id": 5, "interface": "withdraw", "money": 30, "branch": 2},
        {"id": 6, "interface": "query", "branch": 1}]},
    {"id": 1, "type": "branch", "balance": 100}, {"id": 2, "type": "branch", "balance": 100}]"#;

const RECV: &str = "\
{'id': 1, 'recv': [{'interface': 'deposit', 'result': 'success'}, {'interface': 'query', 'balance': 110}]}
{'id': 2, 'recv': [{'interface': 'withdraw', 'result': 'success'}, {'interface': 'query', 'balance': 80}]}";

fn scenario(input: &str) -> Scenario {
    Scenario::parse("input.json", input.as_bytes()).unwrap().0
}

fn saved(text: &str) -> ResultFile {
    ResultFile::parse("result.txt", text.into()).unwrap().0
}

fn done(branch: u32, balance: i64) -> Done {
    Done {
        branch: BranchId(branch),
        answer: Answer { balance: balance.into(), ..Answer::default() },
    }
}

fn differences_in(format: Option<Format>, text: &str) -> Vec<String> {
    let run = [vec![done(1, 110), done(2, 110)], vec![done(2, 80), done(1, 80)]];
    Expected(saved(text)).differences(&scenario(INPUT), &run, format)
}

fn differences(text: &str) -> Vec<String> {
    differences_in(None, text)
}

fn grade(text: &str) -> Grade {
    grade_on(INPUT, text)
}

fn grade_on(input: &str, text: &str) -> Grade {
    super::grade(&scenario(input), &saved(text), Terms::of(&Rules::default()))
}

fn balances(amounts: impl IntoIterator<Item = i64>) -> String {
    amounts.into_iter().map(|amount| format!("{{\"id\": 1, \"balance\": {amount}}}\n")).collect()
}

#[test]
fn a_right_result_is_right_however_it_was_saved() {
    for text in [
        RECV,
        &format!("[{}]", RECV.replace('\n', "]\r\n[")),
        &format!("{{\"output\": [{RECV}]}}"),
        &RECV.replace('\n', ",").replace("recv", "balance"),
        &RECV.replace("'balance'", "'result': 'SUCCESS', 'money'").replace("110", "110.0"),
        &RECV.replace("'deposit',", "'deposit', 'id': 3, 'branch': '1', 'money': 110,"),
        &RECV.replace("'deposit',", "'deposit', 'money': 10, 'balance': None,"),
        &RECV.replace("'success'", "True"),
        &RECV.replace("success", "Done successfully").replace("'balance': 80", "'result': 80"),
        &RECV.replace("'balance': 80", "'result': {'balance': 80}"),
        &format!("[PID 7] it's up: {{1: 2}}\n{RECV} (saved)\nAll done"),
        &format!("Ready []\n[PID 7] {}", RECV.replace('\n', "\n[PID 8] ")),
        r#"{"id": 1, "balance": 110}{"id": 2, "balance": 80, "writeSet": []}"#,
        "\u{feff}[ // by hand\r\n{“ID”: '1' ' balance ': 1.1e2}, {id: 2, balance: 80},]",
        r#"{"id": 1, "recv": [{"interface": "deposit", "branch": 1, "result": "success"}]}
           {"id": 1, "recv": {"interface": "query", "branch": 2, "balance": 110}}
           {"customer": 2, "id": 5, "interface": "withdraw", "result": "success"}
           {"id": 2, "interface": "query", "balance": 80}"#,
    ] {
        assert_eq!(differences(text), [""; 0], "{text}");
        assert_eq!(grade(text).mark(), Mark::Right, "{text}: {}", grade(text));
    }
}

#[test]
fn every_field_that_is_there_must_be_right() {
    for (right, wrong, told) in [
        ("'deposit',", "'deposit', 'id': 4,", "says event 4. It should be 3"),
        ("'deposit',", "'deposit', 'branch': 2,", "says branch 2. It should be 1"),
        ("'deposit',", "'withdraw',", "says interface \"withdraw\". It should be \"deposit\""),
        ("'withdraw',", "'withdraw', 'money': 70,", "was shown 70"),
        ("'withdraw',", "'withdraw', 'balance': 80, 'money': 1,", "neither the amount nor"),
        ("'balance': 80", "'balance': 80, 'result': 'fail'", "wrong refusal. It should be 80"),
        ("'balance': 80", "'balance': 80.5", "says \"balance\": 80.5, which cannot be"),
        ("'balance': 80", "'balanse': 80", "a query by customer 2 has no balance"),
        ("'withdraw', 'result': 'success'", "'withdraw'", "has no \"result\""),
        ("'withdraw', 'result': 'success'", "'withdraw', 'result': 'later'", "should succeed"),
        ("'withdraw', 'result': 'success'", "'withdraw', 'result': 'unsuccessful'", "refused"),
        ("'withdraw', 'result': 'success'", "'withdraw', 'result': []", "cannot be"),
    ] {
        let text = RECV.replace(right, wrong);
        assert_eq!(differences(&text).len(), 1, "{text}");
        let grade = grade(&text).to_string();
        assert!(grade.starts_with("wrong: 3 of 4 events") && grade.contains(told), "{grade}");
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line_and_cause() {
    for (text, start) in [
        (" \n", "result.txt:2:1: the file is empty"),
        ("[400]", "result.txt:1:2: 400 is not an entry"),
        ("{\"total\": 1}", "result.txt:1:1: {\"total\": 1} is not an entry"),
        ("[PID 7] has []\nDone.", "result.txt:1:2: broken JSON"),
        ("Done.", "result.txt:1:1: this is no part of a result"),
        ("Go.\n{\"id\": 1}\n{\"id\": 2", "result.txt:3:1: broken JSON"),
        ("{\"id\": 1}\n{\"id\": 2", "result.txt:2:1: broken JSON: this object is never closed"),
        ("{\"id\": 1, \"recv\": 4}", "result.txt:1:19: 4 is not a list of replies"),
        ("{id: 1, a: [{}], b: [{}]}", "result.txt:1:18: both a and b could hold the replies"),
        ("{balance: 4, balance: 5}", "result.txt:1:14: \"balance\" is given twice"),
        (INPUT, "result.txt:8:5: this entry is a branch"),
    ] {
        let message = ResultFile::parse("result.txt", text.into()).unwrap_err().to_string();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn a_difference_shows_both_sides_and_names_the_reply() {
    assert_eq!(
        differences("{id: 1, balance: 0}, {id: 2, balance: 80}"),
        [r#"entry 1: expected {"id": 1, "balance": 0}, got {"id": 1, "balance": 110}"#]
    );
    assert!(differences(&RECV.replace("80", "8"))[0].starts_with("entry 2, reply 2: expected"));
}

#[test]
fn a_format_that_is_asked_for_must_be_the_files() {
    assert_eq!(differences_in(Some(Format::Recv), RECV), [""; 0]);
    for format in [Format::Balance, Format::Events] {
        assert!(differences_in(Some(format), RECV)[0].contains("not in the shape"));
    }
}

#[test]
fn missing_and_surplus_entries_are_each_said_once() {
    let compare = |expected: &[i64], got: &[i64]| {
        Expected(saved(&balances(expected.to_vec()))).differences_from_text(balances(got.to_vec()))
    };
    assert_eq!(
        compare(&[1, 2, 3, 4, 5, 6, 7, 8], &[1, 3, 4, 5, 6, 7, 7, 8]),
        [
            r#"entry 2 is missing: expected {"id": 1, "balance": 2}"#,
            r#"entry 6 is extra: got {"id": 1, "balance": 7}"#
        ]
    );
    assert_eq!(
        compare(&[1, 2, 3, 4], &[1]),
        [r#"entry 2 to entry 4 are missing: expected {"id": 1, "balance": 2} and so on"#]
    );
    let hundred = |from: i64| Vec::from_iter(from..from + 100);
    assert_eq!(compare(&hundred(0), &hundred(100))[20..], ["and 80 more"]);

    let (first, second) = RECV.split_once('\n').unwrap();
    for (text, told) in [
        (
            second.into(),
            "event 3: the reply to a deposit of 10 by customer 1 is missing, and so is the next",
        ),
        (format!("{RECV}{first}"), "entry 3, reply 1 to 2 repeat entry 1, reply 1 to 2"),
        (format!("{RECV}{{id: 9, recv: []}}"), "entry 3 is surplus: {\"id\": 9}"),
    ] {
        assert_eq!(differences(&text).len(), 1, "{text}");
        assert_eq!(grade(&text).to_string().lines().skip(1).collect::<Vec<_>>(), [told]);
    }
}

#[test]
fn users_text_and_wide_numbers_compare_exactly() {
    for (expected, got) in [
        (r#""value": "Oak""#, r#""value": "oak""#),
        (r#""account": "a ", "balance": 1"#, r#""account": "a", "balance": 1"#),
        (r#""key": 4.0, "value": 1"#, r#""key": "4", "value": 1"#),
        (r#""value": "null""#, r#""value": null"#),
        (r#""balance": -4"#, r#""balance": 4"#),
        (r#""id": 1"#, r#""id": 1, "balance": 4"#),
        (r#""balance": 27670116110564327421"#, r#""balance": 27670116110564327420"#),
    ] {
        let expected = Expected(saved(&format!("{{{expected}}}")));
        assert_eq!(expected.differences_from_text(format!("{{{got}}}")).len(), 1, "{got}");
    }
    let twelve = Expected(saved(r#"{"value": 12}"#));
    assert_eq!(twelve.differences_from_text(r#"{"value": "12"}"#.into()), [""; 0]);
}

#[test]
fn a_grade_counts_the_right_events_and_explains_the_wrong_ones() {
    assert_eq!(
        grade(&RECV.replace("110", "100")).to_string(),
        "wrong: 3 of 4 events right\n\
         event 4: customer 1 deposited 10 at branch 1, then read 100 at branch 2: \
         read-your-writes. It should be 110"
    );
}

#[test]
fn a_result_that_is_right_only_at_once_says_so() {
    let (first, second) = RECV.split_once('\n').unwrap();
    let text = format!("{second}{}", first.replace("110", "80"));
    assert!(grade(&text).to_string().ends_with("add --concurrent"), "{}", grade(&text));
    let rules = Rules { concurrent: true, ..Rules::default() };
    let grade = super::grade(&scenario(INPUT), &saved(&text), Terms::of(&rules));
    assert_eq!(grade.mark(), Mark::Right);
}

#[test]
fn a_result_that_shows_nothing_is_not_judged() {
    let writes_only =
        INPUT.replace("\"query\"", "\"deposit\", \"money\": 1").replace("\"branch\":", "\"dest\":");
    assert_eq!(grade_on(&writes_only, "[]").mark(), Mark::NotJudged);
}

#[test]
fn a_refusal_may_be_left_out_or_have_any_name() {
    let (input, reply) =
        (INPUT.replace("30", "999"), "{'interface': 'withdraw', 'result': 'success'}, ");
    let result = RECV.replace("80", "110");
    for refusal in ["", &reply.replace("success", "invalid"), "]} {'id': 2, 'recv': ["] {
        let grade = grade_on(&input, &result.replace(reply, refusal));
        assert_eq!(grade.to_string(), "right: 4 of 4 events right");
    }
    let told = grade(&RECV.replace(reply, "")).to_string();
    assert!(told.contains("withdrawal of 30 by customer 2 is missing, and only a"), "{told}");
}

#[test]
fn credit_goes_to_right_balances_and_not_to_labels_or_the_word_success() {
    let points = |text: &str| Score::of("", &grade(text)).points;
    assert_eq!(points("{id: 4, balance: 110} {id: 6, balance: 80}"), 0.9);
    assert_eq!(points("{id: 4, balance: 110} {id: 6, balance: 7}"), 0.45);
    assert_eq!(points(&RECV.replace("110", "100").replace("80", "70")), 0.0);
}
