//! Runs the conflict-resolution examples and checks what they print.
//!
//! They are compiled in as modules, so the test never meets a stale binary.

#![allow(clippy::duplicate_mod, reason = "each example declares the support module for itself")]

#[expect(dead_code, reason = "the test calls `run` in place of `main`")]
#[path = "../examples/calendar.rs"]
mod calendar;
#[expect(dead_code, reason = "the test calls `run` in place of `main`")]
#[path = "../examples/fractional_text.rs"]
mod fractional_text;
#[expect(dead_code, reason = "the test calls `run` in place of `main`")]
#[path = "../examples/transformed_text.rs"]
mod transformed_text;

/// What an example prints, with `some` for any count of diverging runs but 0: the exact count
/// depends on the random number generator.
fn printed(run: fn(&mut Vec<u8>) -> std::io::Result<()>) -> String {
    let mut out = Vec::new();
    run(&mut out).expect("writing to memory succeeds");
    let lines =
        std::str::from_utf8(&out).expect("the output is text").lines().map(|line| {
            match line.strip_suffix(" of 300 runs diverge").and_then(|rest| rest.rsplit_once(' ')) {
                Some((design, count)) if count != "0" => format!("{design} some runs diverge\n"),
                _ => format!("{line}\n"),
            }
        });
    lines.collect()
}

#[test]
fn calendars_converge_on_the_last_writer_by_operations_and_by_state() {
    let story = "  at first, client 1: SCC 311, 9 November 2020, 12:00 (timestamp 1)
  at first, client 2: SCC 311, 9 November 2020, 12:00 (timestamp 1)
  apart, client 1: Research Meeting, 9 November 2020, 12:00 (timestamp 100)
  apart, client 2: Staff Meeting, 9 November 2020, 12:00 (timestamp 90)
  healed, client 1: Research Meeting, 9 November 2020, 12:00 (timestamp 100)
  healed, client 2: Research Meeting, 9 November 2020, 12:00 (timestamp 100)";
    let expected = format!(
        "\
Sending operations
{story}
  operations, last writer wins: 0 of 300 runs diverge
  operations, last arrival wins: some runs diverge
Merging states
{story}
  states, last writer wins: 0 of 300 runs diverge
  states, last arrival wins: some runs diverge
"
    );
    assert_eq!(printed(calendar::run), expected);
}

#[test]
fn text_with_fractional_positions_converges_and_always_has_room() {
    let expected = "\
Two editors add to BC, one at each end
  apart:  A(1/4) B(1/2) C(3/4) | B(1/2) C(3/4) D(7/8)
  healed: A(1/4) B(1/2) C(3/4) D(7/8) | A(1/4) B(1/2) C(3/4) D(7/8)
Both delete A, and type after B
  apart:  B(1/2) x(5/8) C(3/4) D(7/8) | B(1/2) z(5/8) C(3/4) D(7/8)
  healed: B(1/2) x(5/8) z(5/8) C(3/4) D(7/8) | B(1/2) x(5/8) z(5/8) C(3/4) D(7/8)
One types between the equal fractions, and the other deletes them
  apart:  B(1/2) x(5/8) y(5/8, 1/2) z(5/8) C(3/4) D(7/8) | B(1/2) C(3/4) D(7/8)
  healed: B(1/2) y(5/8, 1/2) C(3/4) D(7/8) | B(1/2) y(5/8, 1/2) C(3/4) D(7/8)
Typing on and on before C
  f64 has room for 50 letters
  fractions take 500, the last with a denominator of 504 bits
Random inserts and deletes on a bad network
  causal delivery: 0 of 300 runs diverge
  immediate delivery: some runs diverge
";
    assert_eq!(printed(fractional_text::run), expected);
}

#[test]
fn text_edited_through_a_server_converges_only_when_indices_are_transformed() {
    let expected = "\
Two clients add to BC, with indices as sent
  client 1 makes Insert(0, 'A'): ABC
  client 2 makes Insert(2, 'D'): BCD
  server applies Insert(0, 'A'): ABC
  server applies Insert(2, 'D'): ABDC
  client 1 applies Insert(2, 'D'): ABDC
  client 2 applies Insert(0, 'A'): ABCD
The same, with indices transformed
  client 1 makes Insert(0, 'A'): ABC
  client 2 makes Insert(2, 'D'): BCD
  server applies Insert(0, 'A'): ABC
  server applies Insert(3, 'D'): ABCD
  client 1 applies Insert(3, 'D'): ABCD
  client 2 applies Insert(0, 'A'): ABCD
Both delete B, and C survives
  client 1 makes Delete(0): C
  client 2 makes Delete(0): C
  server applies Delete(0): C
  server applies Nothing: C
  client 1 applies Nothing: C
  client 2 applies Nothing: C
Random inserts and deletes on a bad network
  indices transformed: 0 of 300 runs diverge
  indices as sent: some runs diverge
";
    assert_eq!(printed(transformed_text::run), expected);
}
