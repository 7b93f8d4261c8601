use std::time::Duration;

use super::layout::Layout;
use super::scene::{Stroke, Tip};
use super::*;
use crate::bank::{
    Answer, Attempt, BranchId, CustomerId, FaultKind, Hop, Money, Operation, Outcome, SHARED,
};
use crate::causal::{Guarantees, Origin, VersionVector, WriteId};
use crate::check::{Checker, Violation, ViolationKind};

/// A history that is written by hand, with a message taking half a millisecond.
#[derive(Default)]
struct Run {
    events: Vec<Timed>,
    now: Time,
}

fn origin(branch: u32) -> Origin {
    Origin::new(branch, 0)
}

fn first_write(branch: u32) -> WriteId {
    WriteId { origin: origin(branch), sequence: 1 }
}

fn attempt(customer: u64, step: u64, number: u32) -> Attempt {
    Attempt { customer: CustomerId(customer), step, number }
}

fn query() -> Operation {
    Operation::Query { account: SHARED }
}

fn deposit() -> Operation {
    Operation::Deposit { account: SHARED, money: Money(400), reference: None }
}

fn answer(balance: i128, write: Option<WriteId>) -> Outcome {
    Outcome::Answered(Answer { balance: Money(balance), write, ..Answer::default() })
}

impl Run {
    fn new(branches: u32) -> Self {
        let mut run = Self { now: Time(1_000_000), ..Self::default() };
        let ids = (1..=branches).map(BranchId).collect();
        run.push(Event::Began {
            format: 1,
            branches: ids,
            opening: Money::ZERO,
            utc_offset: 0,
            setup: None,
        });
        (1..=branches).for_each(|branch| run.start(branch));
        run
    }

    fn push(&mut self, event: Event) {
        self.events.push(Timed { at: self.now, event });
    }

    fn wait(&mut self, micros: u64) {
        self.now = self.now + Duration::from_micros(micros);
    }

    fn start(&mut self, branch: u32) {
        let (applied, set) = (VersionVector::default(), SetView::Chain(0));
        self.push(Event::Started { origin: origin(branch), applied, set, balance: Money::ZERO });
    }

    fn send(&mut self, attempt: Attempt, branch: u32, operation: Operation) {
        let (branch, write_set) = (BranchId(branch), SetView::Chain(0));
        self.push(Event::Sent { attempt, branch, operation, write_set, read_set: None, id: None });
        self.wait(500);
    }

    /// A whole try, at a branch that has no writes.
    fn ask(&mut self, attempt: Attempt, branch: u32, operation: Operation, outcome: Outcome) {
        self.send(attempt, branch, operation.clone());
        let (origin, set, reply) = (origin(branch), SetView::Chain(0), outcome.clone());
        self.push(Event::Served {
            origin,
            attempt: Some(attempt),
            operation,
            set,
            outcome,
            waived: None,
            copies: None,
        });
        self.wait(500);
        let branch = BranchId(branch);
        let (reflects, write_set) = (None, None);
        self.push(Event::Received { attempt, branch, outcome: reply, reflects, write_set });
    }

    fn propagate(&mut self, from: u32, to: u32, operation: Operation, balance: i128) {
        let via = Some(Hop { from: BranchId(from), sent: self.now });
        let (origin, write, set) = (origin(to), first_write(from), SetView::Chain(1));
        self.wait(500);
        let balance = Money(balance);
        self.push(Event::Applied { origin, write, number: 1, operation, via, set, balance });
    }

    fn fault(&mut self, kind: FaultKind, groups: &[&[u32]], from: u64, until: u64) {
        let groups = groups.iter().map(|ids| ids.iter().copied().map(BranchId).collect()).collect();
        let (from, until) = (Time(self.now.0 + from), Some(Time(self.now.0 + until)));
        self.push(Event::Fault { kind, groups, from, until, text: "trouble".into() });
    }

    fn judge(&self) -> (Picture, Verdict) {
        let (mut picture, mut checker) = (Picture::default(), Checker::new(Guarantees::ALL));
        for timed in &self.events {
            picture.record(timed);
            checker.record(timed);
        }
        (picture, checker.finish())
    }

    fn diagram(&self) -> String {
        let (picture, verdict) = self.judge();
        picture.diagram("run", &verdict)
    }

    fn page(&self) -> String {
        let (picture, verdict) = self.judge();
        picture.page("run", &verdict, None)
    }

    fn inspect<T>(&self, look: impl FnOnce(&Scene<'_>, &Layout) -> T) -> T {
        let (picture, verdict) = self.judge();
        picture.compose(None, &verdict, |page| {
            look(page.scene, &Layout::new(page.timeline, page.scene, true))
        })
    }

    fn strokes(&self) -> Vec<Stroke> {
        self.inspect(|scene, _| scene.arrows.iter().map(|arrow| arrow.stroke).collect())
    }
}

/// A deposit at branch 1, and a query at branch 2 that fails three times before it arrives.
fn retries() -> Run {
    let mut run = Run::new(2);
    run.ask(attempt(1, 1, 1), 1, deposit(), answer(400, Some(first_write(1))));
    for number in 1..=3 {
        run.ask(attempt(1, 2, number), 2, query(), Outcome::Behind);
        run.wait(300_000);
    }
    run.propagate(1, 2, deposit(), 400);
    run
}

fn has_text(markup: &str, text: &str) -> bool {
    markup.contains(&format!(">{text}</text>"))
}

#[test]
fn repeated_failures_are_one_arrow_with_a_count() {
    use Stroke::*;
    assert_eq!(retries().strokes(), [Request, Reply, Request, Failure, Propagation]);
    assert!(has_text(&retries().diagram(), "failed 3 times"));
    assert_eq!(retries().page().matches("does NOT match").count(), 3);
}

#[test]
fn a_long_pause_is_named_and_takes_no_more_room_than_a_short_one() {
    let height = |pause| {
        let mut run = retries();
        run.wait(pause);
        run.ask(attempt(2, 1, 1), 1, query(), Outcome::Behind);
        run.inspect(|_, layout| (layout.bottom, layout.pauses.last().unwrap().1.clone()))
    };
    let ((short, _), (long, name)) = (height(100_000), height(3_600_000_000));
    assert_eq!((short, name.as_str()), (long, "3600 s later"));
}

#[test]
fn the_order_of_hosts_files_does_not_change_the_diagram() {
    let mut run = retries();
    let together = run.diagram();
    let by_branch = |timed: &Timed| matches!(timed.event, Event::Served { .. });
    run.events.sort_by_key(by_branch);
    assert_eq!(run.diagram(), together);
}

#[test]
fn a_try_that_is_served_before_it_is_sent_by_the_clocks_keeps_its_arrows() {
    let mut run = Run::new(1);
    run.wait(10_000);
    run.ask(attempt(1, 1, 1), 1, query(), answer(0, None));
    let served = run.events.len() - 2;
    run.events[served].at.0 -= 5_000;
    assert_eq!(run.strokes(), [Stroke::Request, Stroke::Reply]);
}

#[test]
fn either_sides_events_are_enough_to_draw_a_try() {
    for keep_branch in [true, false] {
        let mut run = Run::new(1);
        run.ask(attempt(1, 1, 1), 1, query(), answer(0, None));
        run.events.retain(|timed| matches!(timed.event, Event::Served { .. }) == keep_branch);
        assert_eq!(run.strokes(), [Stroke::Request, Stroke::Reply]);
    }
}

#[test]
fn long_reasons_wrap_and_long_accounts_stay_apart() {
    let mut run = Run::new(1);
    let reason = "the rights to this money are at branches 2 and 3, which cannot be reached now";
    let accounts =
        ["savings account of Ada", "savings account of Bo", "the only long one of its kind"];
    for (step, account) in (1..).zip(accounts) {
        let operation = Operation::Query { account: account.into() };
        run.ask(attempt(1, step, 1), 1, operation, Outcome::Failed(reason.into()));
    }
    let diagram = run.diagram();
    for text in
        ["savings account of Ada: query", "savings account of Bo: query", "the only lo…: query"]
    {
        assert!(has_text(&diagram, text), "{text}");
    }
    assert!(diagram.contains("reached now</text>") && has_text(&diagram, "Run of run."));
}

#[test]
fn a_request_without_an_answer_ends_short_of_its_branch() {
    let (mut run, attempt) = (Run::new(1), attempt(1, 1, 1));
    run.send(attempt, 1, query());
    run.push(Event::Unanswered { attempt, branch: BranchId(1), cause: "timed out".into() });
    assert!(run.inspect(|scene, _| matches!(scene.arrows[0].to, Tip::Lost(_))));
    assert!(has_text(&run.diagram(), "no answer"));
}

#[test]
fn a_fault_is_shaded_at_its_time_and_not_where_it_is_recorded() {
    let mut run = Run::new(2);
    run.fault(FaultKind::Partition, &[&[1], &[2]], 5_000, 15_000);
    run.fault(FaultKind::Crash, &[&[1]], 60_000_000, 61_000_000);
    for step in 1..=3 {
        run.ask(attempt(1, step, 1), 1, query(), answer(0, None));
        run.wait(9_000);
    }
    run.inspect(|scene, layout| {
        let [(top, bottom)] = layout.faults[..] else { panic!("the crash comes after the end") };
        let requests = scene.arrows.iter().filter(|arrow| arrow.stroke == Stroke::Request);
        let inside = requests.map(|arrow| (top..bottom).contains(&layout.heights[arrow.from]));
        assert_eq!(inside.collect::<Vec<_>>(), [false, true, false]);
    });
}

#[test]
fn a_detail_that_loses_to_an_earlier_arrival_is_not_shown_as_the_state() {
    let set =
        |value: &str| Operation::Set { account: SHARED, key: "city".into(), value: value.into() };
    let mut run = Run::new(2);
    run.ask(attempt(1, 1, 1), 1, set("Oslo"), answer(0, Some(first_write(1))));
    run.ask(attempt(2, 1, 1), 2, set("Lima"), answer(0, Some(first_write(2))));
    run.propagate(1, 2, set("Oslo"), 0);
    assert!(has_text(&run.diagram(), "city stays Lima"));
}

#[test]
fn a_transfer_shows_in_both_accounts() {
    let transfer = Operation::Transfer {
        account: SHARED,
        to: "rent".into(),
        money: Money(30),
        reference: None,
    };
    let mut run = Run::new(1);
    run.ask(attempt(1, 1, 1), 1, transfer, answer(70, Some(first_write(1))));
    assert!(run.page().contains(r#""facts":["rent: 30","70"]"#));
}

#[test]
fn a_violation_is_marked_where_the_customer_gets_the_stale_answer() {
    let mut run = Run::new(2);
    run.ask(attempt(1, 1, 1), 1, deposit(), answer(400, Some(first_write(1))));
    run.ask(attempt(1, 2, 1), 2, query(), answer(0, None));
    let marked = run.inspect(|scene, _| {
        scene.marks.iter().filter(|mark| mark.violated).map(|mark| mark.lane).collect::<Vec<_>>()
    });
    assert_eq!(marked, [timeline::Lane::Customer(CustomerId(1))]);
    assert!(has_text(&run.diagram(), "(1) read-your-writes"));
}

#[test]
fn labels_keep_apart_and_inside_however_busy_the_run() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (branches, customers) = (random.u32(1..8), random.u64(1..8));
        let mut run = Run::new(branches);
        for step in 1..30 {
            let account = "W".repeat(random.usize(1..20)).into();
            let operation = Operation::Deposit {
                account,
                money: Money(random.i128(0..1 << 40)),
                reference: None,
            };
            let (branch, peer) = (random.u32(1..=branches), random.u32(1..=branches));
            let outcome = answer(random.i128(..) >> random.u32(..128), Some(first_write(branch)));
            run.ask(attempt(random.u64(..customers), step, 1), branch, operation.clone(), outcome);
            run.propagate(branch, peer, operation, 1);
            // Going back in time makes the tries overlap.
            run.now.0 -= random.u64(..1_500);
        }
        run.inspect(|scene, layout| {
            let marks = scene.marks.iter().zip(&layout.heights);
            let rects: Vec<_> = marks.flat_map(|(mark, y)| layout.label_rects(mark, *y)).collect();
            for (place, a) in rects.iter().enumerate() {
                assert!(a.left >= layout.left && a.right <= layout.width, "seed {seed}: {a:?}");
                for b in &rects[..place] {
                    let across = a.left < b.right && b.left < a.right;
                    let down = a.top < b.bottom && b.top < a.bottom;
                    assert!(!(across && down), "seed {seed}: {a:?} overlaps {b:?}");
                }
            }
        });
    }
}

#[test]
fn a_huge_run_is_cut_and_a_later_violation_is_still_told() {
    let mut run = Run::new(20);
    for step in 1..=30_000 {
        run.ask(attempt(1, step, 1), 1, query(), answer(0, None));
    }
    let (picture, mut verdict) = run.judge();
    let (story, event) = ("it went wrong".into(), run.events.len() - 2);
    verdict.violations.push(Violation {
        kind: ViolationKind::Overdraft,
        story,
        event,
        about: Default::default(),
    });
    verdict.total = 1;
    assert_eq!(picture.kept.len(), KEPT_WEIGHT);
    for markup in [picture.diagram("run", &verdict), picture.page("run", &verdict, None)] {
        assert!(markup.len() < 3_000_000, "{} bytes", markup.len());
        for said in ["12 of 20 branches", "2000 of 90020 events", "it went wrong", "Outside the"] {
            assert!(markup.contains(said), "{said}");
        }
    }
}

#[test]
fn users_text_stays_text() {
    let hostile = "</script><b>&\"\n\u{1b}[2J\u{202e}\u{ffff}";
    let set =
        Operation::Set { account: hostile.into(), key: hostile.into(), value: hostile.into() };
    let mut run = Run::new(1);
    run.ask(attempt(1, 1, 1), 1, set, answer(0, Some(first_write(1))));
    run.push(Event::Result(Box::new(serde_json::json!([{ "value": hostile }]))));
    let (picture, verdict) = run.judge();
    let page = picture.page(hostile, &verdict, Some(&[hostile.into()]));
    assert_eq!(page.matches("</script>").count(), 2);
    assert!(page.contains(r"value(&lt;/script&gt;&lt;b&gt;&amp;&quot;\n\u{1b}[2J\u{202e}"));
    for markup in [page, picture.diagram("run", &verdict)] {
        assert!(!markup.contains("<b>&") && !markup.contains(['\u{1b}', '\u{202e}', '\u{ffff}']));
    }
}

#[test]
fn the_page_says_how_the_result_compares() {
    let mut run = retries();
    assert!(run.page().contains("No result, but these answers"));
    let result = serde_json::json!([{"id": 1, "balance": 400}]);
    run.push(Event::Result(Box::new(result.clone())));
    let (picture, verdict) = run.judge();
    assert_eq!(picture.result(), Some(&result));
    assert!(picture.page("run", &verdict, Some(&[])).contains("is as expected"));
    let page = picture.page("run", &verdict, Some(&["entry 2 is missing".into()]));
    assert!(page.contains("is not as expected") && page.contains("entry 2 is missing"));
}

#[test]
fn branches_with_different_writes_never_show_the_same_set() {
    let mut run = Run::new(2);
    run.ask(attempt(1, 1, 1), 1, deposit(), answer(400, Some(first_write(1))));
    assert!(has_text(&run.diagram(), "[0, 1]"));
    run.ask(attempt(2, 1, 1), 2, deposit(), answer(400, Some(first_write(2))));
    let diagram = run.diagram();
    assert!(has_text(&diagram, "{1:1}") && has_text(&diagram, "{2:1}"));
    assert!(!has_text(&diagram, "[0, 1]") && !has_text(&diagram, "[0]"));
    assert!(run.page().contains("update current writeSet to {2:1}"), "the log agrees");
}

#[test]
fn rights_are_drawn_where_they_matter_or_on_request() {
    let want = |run: &mut Run, lost| {
        let content = crate::bank::Content::Want { account: SHARED, money: Money(30) };
        let via = Hop { from: BranchId(2), sent: run.now };
        run.wait(500);
        run.push(Event::Message { via, to: BranchId(1), content, lost });
    };
    let mut run = Run::new(2);
    want(&mut run, false);
    assert_eq!(run.strokes(), []);
    let (picture, verdict) = run.judge();
    assert!(has_text(
        &Picture { all_rights: true, ..picture }.diagram("run", &verdict),
        "wants 30"
    ));
    (0..3).for_each(|_| want(&mut run, true));
    assert_eq!(run.strokes(), [Stroke::Rights, Stroke::Rights]);
    assert!(has_text(&run.diagram(), "wants 30, 3 times"));
}

#[test]
fn an_empty_history_gives_a_diagram_that_says_so() {
    assert!(has_text(&Run::default().diagram(), "The history has no events to draw."));
}

#[test]
fn text_is_cut_and_wrapped_between_characters() {
    assert_eq!(text::clip("北京北京北京", 48), "北京北…");
    assert_eq!(text::clip("北京北京", 48), "北京北京");
    assert_eq!(
        text::wrap("one two 北京北京北京北京北京", 48, 3),
        ["one two", "北京北京", "北京北…"]
    );
}

#[test]
fn times_have_no_needless_digits() {
    let shown = [0, 500, 10_000, 300_400, 1_000_000, 10_002_000]
        .map(|micros| text::elapsed(Duration::from_micros(micros)));
    assert_eq!(shown, ["0 ms", "0.5 ms", "10 ms", "300 ms", "1 s", "10.002 s"]);
}
