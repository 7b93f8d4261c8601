//! Tests from bytes to scenario, and from outcomes to result.

mod entries;
mod faults;
mod results;
mod settings;
mod text;

use super::Scenario;
use crate::scenario::Step;

const BRANCHES: &str = r#"{"id": 1, "type": "branch", "balance": 50},
{"id": 2, "type": "branch", "balance": 50}, {"id": 9, "type": "branch", "balance": 50}"#;

/// A file with these entries on its first line, and branches 1, 2 and 9.
fn with_entries(entries: &str) -> String {
    format!("[{entries},\n{BRANCHES}]")
}

/// A file in which customer 1 has these events, from the start of line 2.
fn with_events(events: &str) -> String {
    with_entries(&format!("{{\"id\": 1, \"type\": \"customer\", \"events\": [\n{events}]}}"))
}

/// Reads a file that deserves no warning.
#[track_caller]
fn accepted(file: impl AsRef<[u8]>) -> Scenario {
    let (scenario, warnings) = Scenario::parse("bank.json", file.as_ref()).unwrap();
    assert_eq!(warnings, [""; 0]);
    scenario
}

#[track_caller]
fn step(event: &str) -> Step {
    accepted(with_events(event)).visits.remove(0).steps.remove(0)
}

#[track_caller]
fn refusal(file: impl AsRef<[u8]>) -> String {
    Scenario::parse("bank.json", file.as_ref()).unwrap_err().to_string()
}

/// Looks for the cause in the message itself, not in the line that it quotes.
#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, cause: &str) {
    let message = refusal(file);
    assert!(message.lines().next().unwrap().contains(cause), "wanted {cause:?} in {message}");
}
