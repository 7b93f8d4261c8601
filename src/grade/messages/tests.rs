//! Calls in virtual time. `tests/python/test_messages.py` has real programs behind the proxy.

use std::time::Duration;

use super::*;
use crate::bank::{Money, Time};
use crate::grade::seeded::seeded_inputs;
use crate::scenario::Scenario;

/// Branch N listens on port N.
pub(crate) const INPUT: &str = r#"[
    {"id": 1, "type": "customer", "events": [
        {"interface": "deposit", "money": 400, "branch": 1},
        {"interface": "query", "branch": 2},
        {"interface": "withdraw", "money": 150, "branch": 2}]},
    {"id": 1, "type": "branch", "balance": 1000}, {"id": 2, "type": "branch", "balance": 1000}]"#;

fn scenario(input: &str) -> Scenario {
    Scenario::parse("input.json", input.as_bytes()).unwrap().0
}

/// A run in which each step takes a millisecond.
pub(crate) struct Run {
    pub traffic: Traffic,
    pace: Option<Pace>,
    deadline: Option<Duration>,
    now: Time,
}

impl Run {
    pub fn new(input: &str, pace: Option<Pace>) -> Self {
        let traffic = Traffic::new(&scenario(input), Habits::default()).unwrap();
        Self { traffic, pace, deadline: None, now: Time(0) }
    }

    /// A message with a text field for each word.
    fn message(words: &str) -> Message {
        let field = |(number, word): (u8, &str)| {
            [&[number << 3 | 2, word.len() as u8], word.as_bytes()].concat()
        };
        Message::decode(&(1..).zip(words.split(' ')).flat_map(field).collect::<Vec<_>>())
    }

    pub fn send(&mut self, port: u16, words: &str) -> usize {
        let message = Self::message(words);
        let call = self.traffic.send(port, "/Bank/Tell", message, self.deadline, self.now).unwrap();
        self.is_delivered(call, 0);
        call
    }

    pub fn answer(&mut self, call: usize, words: &str) {
        self.now = self.now + Duration::from_millis(1);
        self.traffic.answer(call, Reply { at: self.now, content: Ok(Self::message(words)) });
        self.now = self.now + Duration::from_millis(1);
    }

    pub fn call(&mut self, port: u16, words: &str, reply: &str) -> Role {
        let call = self.send(port, words);
        self.answer(call, reply);
        self.traffic.calls[call].role
    }

    pub fn is_delivered(&mut self, call: usize, millis_later: u64) -> bool {
        self.now = self.now + Duration::from_millis(millis_later);
        self.traffic.deliver(call, self.pace, self.now)
    }

    fn strays(&self) -> Vec<String> {
        self.traffic.strays().into_iter().map(|(_, story)| story).collect()
    }
}

/// The pace of a program that answers a write first, or that propagates it first.
pub(crate) fn pace(answers_first: bool) -> Option<Pace> {
    let mut run = Run::new(INPUT, None);
    let write = run.send(1, "deposit 400");
    if answers_first {
        run.answer(write, "ok");
    }
    run.call(2, "pass 400", "ok");
    Some(run.traffic.pace())
}

#[test]
fn an_amount_is_found_however_it_is_written() {
    let minus_400 = [&[8, 0xf0, 0xfc][..], &[0xff; 7], &[1]].concat();
    for (bytes, shown) in [
        (&b"\x0a\x02in\x10\x90\x03"[..], r#"{1: "in", 2: 400}"#),
        (&minus_400, "{1: -400}"),
        (&[&[0x0d][..], &400_f32.to_le_bytes()].concat(), "{1: 400}"),
        (&[&[0x09][..], &400_f64.to_le_bytes()].concat(), "{1: 400}"),
        (&[&[0x0d][..], &400_i32.to_le_bytes()].concat(), "{1: 400}"),
        (b"\x0a\x05400.0", r#"{1: "400.0"}"#),
        (b"\x0a\x03\x90\x03\x07", "{1: [400 7]}"),
        (b"\x0a\x03\x10\x90\x03", "{1: {2: 400}}"),
        (b"{\"money\": 400}", r#"{0: "{"money": 400}"}"#),
    ] {
        let message = Message::decode(bytes);
        assert_eq!(message.to_string(), shown);
        assert!(message.carries(Money(400)) && !message.carries(Money(40)), "{shown}");
    }
    assert!(!Message::decode(b"\x0a\x09a400-400f").carries(Money(400)));
    assert!(!Message::decode(b"\x1f\x90\x03").carries(Money(400)));
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..40).cycle().take(20_000) {
        let bytes: Vec<_> = std::iter::repeat_with(|| random.u8(..24) * 11).take(length).collect();
        assert!(!Message::decode(&bytes).values().contains(char::is_control));
    }
}

#[test]
fn every_seeded_input_tells_its_writes_apart() {
    for seed in 0..500 {
        for seeded in seeded_inputs(&scenario(INPUT), false, seed) {
            let traffic = Traffic::new(&seeded.scenario, Habits::default()).unwrap();
            assert!(traffic.is_telling(), "{} with seed {seed}", seeded.name);
        }
    }
}

#[test]
fn each_call_is_tied_to_its_event_by_its_numbers() {
    let mut run = Run::new(INPUT, None);
    assert_eq!(run.call(2, "hello", "hi"), Role::Other(None));
    assert_eq!(run.call(1, "in 400", "ok"), Role::Request(0));
    assert_eq!(run.call(2, "query 400", "behind"), Role::Request(1));
    assert_eq!(run.call(2, "balance 1400", "ok"), Role::Propagation(0));
    let query = run.send(2, "query 400");
    assert_eq!(run.call(1, "fetch", "nothing"), Role::Other(Some(2)));
    run.answer(query, "1400");
    assert_eq!(run.call(2, "out 150 400", "behind"), Role::Request(2));
    assert_eq!(run.call(2, "out 150 400", "ok"), Role::Request(2));
    assert_eq!(run.call(1, "out 150 400", "ok"), Role::Propagation(2));
    assert_eq!(run.traffic.events[1].tries.len(), 2);
    assert_eq!(run.strays(), [""; 0]);
    assert_eq!(
        run.traffic.last_request().unwrap(),
        "the last request was a withdrawal of 150 by customer 1 at branch 2, tried 2 times: \
         Tell {1: \"out\", 2: \"150\", 3: \"400\"} was answered {1: \"ok\"}"
    );
}

#[test]
fn a_request_that_stays_at_the_first_branch_is_found_only_where_amounts_tell() {
    let stay = |input: &str, second: &str| {
        let mut run = Run::new(input, None);
        for (port, words) in [(1, "in 400"), (2, "in 400"), (1, "look"), (1, second)] {
            run.call(port, words, "1400");
        }
        run.strays()
    };
    assert_eq!(
        stay(INPUT, "out 150"),
        [
            "a query by customer 1 never went to branch 2: it went to branch 1",
            "a withdrawal of 150 by customer 1 never went to branch 2: it went to branch 1"
        ]
    );
    assert_eq!(stay(INPUT, "out 15000"), [""; 0]);
    assert_eq!(stay(&INPUT.replace("150", "400"), "out 400"), [""; 0]);
}

#[test]
fn a_propagation_is_held_until_another_branch_has_answered_or_makes_the_customer_wait() {
    for answers in [true, false] {
        let mut run = Run::new(INPUT, pace(true));
        run.call(1, "deposit 400", "ok");
        let held = run.send(2, "pass 400");
        assert!(!run.is_delivered(held, 5_000));
        let query = run.send(2, "query");
        assert!(run.is_delivered(query, 0) && !run.is_delivered(held, 500));
        if answers {
            run.answer(query, "1000");
        }
        assert!(run.is_delivered(held, if answers { 0 } else { 500 }));
        assert_eq!(run.traffic.lateness(), Lateness::Met);
        run.answer(held, "ok");
        run.answer(query, "1400");

        // Nobody goes to another branch after the last write.
        run.call(2, "withdraw 150", "ok");
        let last = run.send(1, "pass 150");
        assert!(!run.traffic.calls[last].was_held);
    }
}

#[test]
fn a_hold_gives_way_to_a_reply_or_a_customer_that_waits_for_it_and_to_a_deadline() {
    let mut run = Run::new(INPUT, pace(false));
    let (write, held) = (run.send(1, "deposit 400"), run.send(2, "pass 400"));
    assert!(!run.is_delivered(held, 500) && run.is_delivered(held, 500));
    run.answer(write, "ok");
    assert_eq!(run.traffic.lateness(), Lateness::ReplyWaits);

    for (deadline, millis) in [(None, 6_000), (Some(Duration::from_secs(1)), 200)] {
        let mut run = Run { deadline, ..Run::new(INPUT, pace(true)) };
        run.call(1, "deposit 400", "ok");
        assert_eq!(run.traffic.lateness(), Lateness::NothingToHold);
        let held = run.send(2, "pass 400");
        assert!(!run.is_delivered(held, millis) && run.is_delivered(held, millis));
        run.call(2, "query", "1400");
        assert_eq!(run.traffic.lateness(), Lateness::CustomerWaits);
    }
}
