//! Whether a run came to its end, and what was answered if it did not.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Picture;
use crate::bank::{Event, Outcome, SHARED};

/// What the page leads with, ahead of the checker's verdict.
pub(super) struct Failure {
    pub headline: &'static str,
    pub lines: Vec<String>,
    /// Whether something went wrong, or only the record of the run is not whole.
    pub is_certain: bool,
}

impl Picture {
    /// The result that the run printed, unless it failed.
    pub fn result(&self) -> Option<&Value> {
        self.ending.as_ref().filter(|ending| ending.is_array())
    }

    /// Notes what the simulator found wrong, beyond what a history shows.
    pub fn note_flaw(&mut self, flaw: String) {
        self.flaw = Some(flaw);
    }

    /// Notes a warning that came with reading the history.
    pub fn note_damage(&mut self, warning: String) {
        self.damage.push(warning);
    }

    pub(super) fn failure(&self) -> Option<Failure> {
        let failed = |headline, lines| Some(Failure { headline, lines, is_certain: true });
        if let Some(text) = self.ending.as_ref().and_then(|ending| ending["failed"].as_str()) {
            return failed("The run failed", text.lines().map(String::from).collect());
        } else if let Some(flaw) = &self.flaw {
            return failed("A promise is broken", vec![flaw.clone()]);
        }
        let gave_up = self.kept.values().filter_map(|event| match event {
            Event::GaveUp { customer, step, reason, .. } => {
                Some(format!("customer {customer} gave up on event {step}: {reason}"))
            }
            _ => None,
        });
        let gave_up: Vec<_> = gave_up.collect();
        if self.ending.is_none() && !gave_up.is_empty() {
            return failed("The run failed", [gave_up, self.damage.clone()].concat());
        }
        // The launcher always records how its run ended.
        let is_launched = |event: &Event| matches!(event, Event::Began { setup: Some(_), .. });
        let is_unfinished = self.ending.is_none() && self.kept.values().any(is_launched);
        let mut lines = self.damage.clone();
        lines.extend(is_unfinished.then(|| "it ends before the run did".into()));
        let headline = "The history is cut short";
        (!lines.is_empty()).then_some(Failure { headline, lines, is_certain: false })
    }

    /// The answers of a run that has no result: as its result would have had them, or else as the
    /// events tell them.
    pub(super) fn answers(&self) -> Value {
        if let Some(answered) = self.ending.as_ref().and_then(|ending| ending.get("answered")) {
            return answered.clone();
        }
        let (mut asked, mut answers) = (BTreeMap::new(), Vec::new());
        for event in self.kept.values() {
            match event {
                Event::Sent { attempt, operation, .. } => _ = asked.insert(attempt, operation),
                Event::Received { attempt, branch, outcome: Outcome::Answered(answer), .. } => {
                    let Some(operation) = asked.get(attempt) else { continue };
                    let (id, interface) = (attempt.customer, operation.interface());
                    let mut entry = json!({"id": id, "interface": interface, "branch": branch});
                    if *operation.account() != SHARED {
                        entry["account"] = json!(operation.account());
                    }
                    let (key, value) = match operation.key() {
                        _ if answer.refusal.is_some() => ("result", json!("fail")),
                        _ if operation.is_write() => ("result", json!("success")),
                        Some(_) => ("value", json!(answer.value)),
                        None => ("balance", json!(answer.balance)),
                    };
                    entry[key] = value;
                    answers.push(entry);
                }
                _ => {}
            }
        }
        answers.into()
    }
}
