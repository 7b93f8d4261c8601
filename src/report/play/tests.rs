use super::*;

fn ask(question: Value) -> Value {
    serde_json::from_str(&answer(&question.to_string())).unwrap()
}

fn run(file: &Value) -> Value {
    ask(json!({"want": "run", "input": file.to_string(), "rights": true}))
}

fn page(file: &Value) -> String {
    run(file)["text"].as_str().unwrap().into()
}

fn upload(bytes: impl IntoIterator<Item = u8>) -> Value {
    json!({"bytes": String::from_iter(bytes.into_iter().map(char::from))})
}

fn open(text: &str) -> Value {
    ask(json!({"want": "open", "upload": upload(text.bytes())}))
}

fn lesson(place: usize) -> Value {
    starts(None, None).unwrap()["starts"][place]["file"].take()
}

fn with(file: &Value, fault: Value) -> Value {
    file.as_array().unwrap().iter().cloned().chain([fault]).collect()
}

#[test]
fn each_guarantees_lesson_breaks_when_its_switch_is_off() {
    for (place, off) in Guarantees::ALL.iter().enumerate() {
        let mut file = lesson(place);
        assert!(page(&file).contains("<h2>No violation"));
        file[0]["guarantees"] = json!(Guarantees::ALL.without(off));
        assert!(page(&file).contains(&format!("<b>{off}</b>")), "{off}");
    }
}

#[test]
fn the_lessons_on_members_and_ids_show_what_their_advice_promises() {
    let without = |place, kind: &str| {
        let entries = lesson(place).as_array().unwrap().clone().into_iter();
        page(&entries.filter(|entry| entry["type"] != kind).collect())
    };
    assert!(
        page(&lesson(7)).contains("Join the bank") && !without(7, "join").contains("Join the bank")
    );
    assert!(page(&lesson(8)).contains("<h2>No violation"));
    assert!(without(8, "leave").contains("the money cannot be reached now"));

    let (once, mut bare) = (page(&lesson(9)), lesson(9));
    assert!(!once.contains("Join the bank"));
    assert!(once.contains("needs a majority") && once.contains("paid before: balance 100"));
    for events in bare.as_array_mut().unwrap().iter_mut().filter_map(|it| it.get_mut("events")) {
        events[0].as_object_mut().unwrap().remove("payment-id").unwrap();
    }
    assert!(page(&bare).contains("balance 200") && !once.contains("balance 200"));
}

#[test]
fn a_file_comes_back_from_the_page_with_its_digits_faults_seed_and_shape() {
    for target in ["", r#", "branch": 2"#, r#", "dest": 2"#] {
        let text = format!(
            r#"[{{"type": "settings", "seed": 18446744073709551615}},
            {{"id": 1, "type": "customer", "events": [{{"interface": "deposit", "money": 1{target}}}]}},
            {{"id": 1, "type": "branch", "balance": 9007199254740993}},
            {{"id": 2, "type": "branch", "balance": 9007199254740993}},
            {{"type": "link", "from": 1, "loss": 0.25}},
            {{"type": "partition", "groups": [[1]], "until": "1s"}}]"#
        );
        let saved = ask(json!({"want": "input", "input": open(&text)["file"].to_string()}));
        assert_eq!(parse(saved["text"].as_str().unwrap()).unwrap(), parse(&text).unwrap());
    }
}

#[test]
fn errors_and_warnings_have_their_place_in_a_text_of_any_encoding() {
    let text = "[{\"id\": 1, \"type\": \"branch\",\n  \"balance\": 0, \"färg\": 1}]";
    let bytes = text.encode_utf16().flat_map(u16::to_le_bytes);
    let opened = ask(json!({"want": "open", "upload": upload(bytes)}));
    let place = |remark: &Value| (remark["line"].as_u64(), remark["column"].as_u64());
    assert_eq!(
        (place(&opened["warnings"][0]), &opened["text"]),
        ((Some(2), Some(17)), &json!(text))
    );
    assert_eq!(place(&open(&text.replace('0', "-1"))["trouble"]), (Some(2), Some(14)));

    let branches = (0..13).map(|id| json!({"id": id, "type": "branch", "balance": 0}));
    let cause = open(&Value::from_iter(branches).to_string())["trouble"]["cause"].to_string();
    assert!(cause.contains("up to 12 branches, and this has 13"));
}

#[test]
fn a_result_is_graded() {
    let input = lesson(0).to_string();
    for (balance, class) in [(400, "good"), (0, "bad")] {
        let result = upload(json!([{"id": 1, "balance": balance}]).to_string().bytes());
        let graded = ask(json!({"want": "grade", "input": input, "result": result}));
        assert_eq!(graded["class"], class, "{graded}");
    }
}

#[test]
fn the_fault_of_each_arrow_strikes_that_very_message() {
    let mut kinds = std::collections::BTreeSet::new();
    for file in (0..LESSONS.len()).map(lesson) {
        let shown = run(&file);
        for key in shown["text"].as_str().unwrap().split("data-message=\"").skip(1) {
            let key = key.split('"').next().unwrap();
            let fault = &shown["messages"][key]["fault"];
            kinds.insert(fault["is"].as_str().expect(key).to_owned());
            let struck = run(&with(&file, fault.clone()));
            let text = struck["text"].as_str().unwrap();
            assert_eq!(text.matches("Stage a fault: the loss of").count(), 1, "{fault}");
            let twin = struck["messages"][key].get("fault");
            assert!(
                !text.contains(key) || twin.is_some_and(|it| it != fault),
                "{fault} leaves its arrow"
            );
        }
    }
    assert_eq!(Vec::from_iter(kinds), ["grant", "propagation", "reply", "request", "want"]);
}

#[test]
fn a_fault_that_strikes_nothing_is_named() {
    let lost = |event| json!({"type": "message", "is": "request", "customer": 1, "event": event});
    let late = json!({"type": "link", "from": "customers", "loss": 1, "at": "5s", "until": "6s"});
    let file = with(&with(&with(&lesson(0), lost(3)), lost(2)), late);
    assert_eq!(run(&file)["idle"], json!([0, 2]));
}

#[test]
fn a_run_in_which_a_customer_gives_up_says_so_first_and_keeps_its_answers() {
    let mut file = with(&lesson(0), json!({"type": "crash", "branch": 2, "at": "500ms"}));
    file[1]["events"][0] = json!({"interface": "query", "dest": 1});
    file[1]["events"][1]["at"] = json!("1s");
    let page = page(&file);
    assert!(page.contains("class=\"bad\">\n<h2>The run failed</h2>"), "{page}");
    assert!(page.contains("customer 1 gave up after 31s on its query at branch 2"));
    assert!(page.contains("but these answers</h2>\n<pre>{&quot;id&quot;:1,&quot;balance&quot;:0}"));
}

#[test]
fn guarantees_that_no_customer_has_are_not_shown() {
    let mut file = lesson(0);
    file[1]["guarantees"] = json!("none");
    assert!(page(&file).contains("Guarantees: all four off") && !page(&file).contains("four on"));
}
