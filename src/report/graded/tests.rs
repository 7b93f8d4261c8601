//! What the pictures of a graded run show.

use super::draw::sketch;
use super::*;
use crate::grade::messages::tests::{INPUT, Run, pace};
use crate::grade::{Exhibit, Marksheet, Output, Reading, Record, Score, Terms};
use crate::report::layout::Layout;
use crate::scenario::{Rules, Scenario};

/// Grades an answer, and shows its clocks, or else these calls.
fn marksheet(input: &str, answer: &str, calls: Option<Run>) -> Marksheet {
    let scenario = Scenario::parse("input.json", input.as_bytes()).unwrap().0;
    let reading = Reading::of_either(&[Output { name: "out".into(), bytes: answer.into() }]);
    let (grade, clocks) = reading.unwrap().grade(&scenario, Terms::of(&Rules::default()));
    let record =
        clocks.map(Record::Clocks).or(calls.map(|run| Record::Calls(run.traffic))).unwrap();
    let score = Score::of("<i>", &grade);
    let exhibit = Some(Exhibit { title: "<i>".into(), record, mistakes: grade.mistakes });
    Marksheet { exhibit, ..Marksheet::of(score) }
}

/// Each mark from the top down, as its lane and its words.
fn marks(sheet: &Marksheet) -> Vec<String> {
    let drawn = sketch(sheet.exhibit.as_ref());
    assert!(Layout::new(&drawn.timeline, &drawn.scene, true).heights.is_sorted());
    let tell = |mark: &crate::report::scene::Mark| {
        let words = mark.label.iter().flat_map(|line| &line.1).map(|span| format!(" {}", span.1));
        format!("{:?}{}", mark.lane, words.collect::<String>())
            .replace("CustomerId", "")
            .replace("BranchId", "")
    };
    drawn.scene.marks.iter().map(tell).collect()
}

#[test]
fn calls_are_drawn_with_their_values_their_hold_and_the_wrong_answer() {
    let mut run = Run::new(INPUT, pace(true));
    run.call(1, "deposit 400", "<i>");
    let held = run.send(2, "pass 400");
    (0..3).for_each(|_| _ = run.call(2, "query", "busy"));
    run.call(2, "query", "1000");
    assert!(run.is_delivered(held, 1));
    run.answer(held, "1400");
    let sheet = marksheet(INPUT, "{id: 1, balance: 1000}", Some(run));
    assert_eq!(
        marks(&sheet),
        [
            "Customer((1)) Tell deposit, 400",
            "Branch((1))",
            "Customer((1)) <i>",
            "Branch((1)) Tell pass, 400",
            "Branch((2)) held back",
            "Customer((1)) Tell query",
            "Branch((2))",
            "Customer((1)) busy (3 times)",
            "Customer((1)) Tell query",
            "Branch((2))",
            "Customer((1)) 1000 (1) read-your-writes",
            "Branch((2)) let through 1400",
        ]
    );
    let class = class_page("<i>", &["<i>".into()], &[("<i>", "\"><i>".into(), &sheet)]);
    for file in [diagram(sheet.exhibit.as_ref()), page("<i>", &sheet), class] {
        assert!(file.contains("&lt;i&gt;") && !file.contains("<i>"));
        assert!(file.contains("It should be 1400"));
    }
}

#[test]
fn a_receive_is_drawn_below_its_send_even_if_its_clock_is_too_low() {
    let input = r#"[{id: 1, type: "branch", balance: 0}, {id: 2, type: "branch", balance: 0},
        {id: 1, type: "customer", events: [{id: 7, interface: "deposit", money: 1}]}]"#;
    let event = |(party, clock, interface, comment)| {
        format!(
            "{{{party}, 'request-id': 7, logical_clock: {clock}, interface: '{interface}', comment: '{comment}'}}"
        )
    };
    let events = [
        ("id: 1, type: 'customer'", 1, "deposit", "event_sent from customer 1"),
        ("id: 1, type: 'branch'", 2, "deposit", "event_recv from customer 1"),
        ("id: 1, type: 'branch'", 3, "propagate_deposit", "event_sent to branch 2"),
        ("id: 2, type: 'branch'", 1, "propagate_deposit", "event_recv from branch 1"),
    ];
    assert_eq!(
        marks(&marksheet(input, &events.map(event).concat(), None)),
        [
            "Customer((1)) 1 deposit #7",
            "Branch((1)) 2 deposit #7",
            "Branch((1)) 3 #7",
            "Branch((2)) 1 #7 (1) clock too low",
        ]
    );
}
