//! An input file as the page edits it.

use serde_json::{Value, json};

use super::trouble::Trouble;
use crate::bank::exact_duration;
use crate::report::timeline::LANES;
use crate::scenario::{FileSettings, Scenario};

/// The most that a file may hold. Branches and customer entries are limited to the diagram's lanes.
const EVENTS: usize = 200;
const FAULTS: usize = 50;

/// Refuses a file that is too large for the page, or that cannot run.
pub(super) fn check(scenario: &Scenario) -> Result<(), Trouble> {
    let events = scenario.visits.iter().map(|visit| visit.steps.len()).sum();
    for (key, size, most) in [
        ("branches", scenario.branches.len(), LANES),
        ("customers", scenario.visits.len(), LANES),
        ("events", events, EVENTS),
        ("faults", scenario.faults.len(), FAULTS),
    ] {
        if size > most {
            let cause = format!(
                "the playground takes up to {most} {key}, and this has {size}: \
                 `launcher FILE --simulate --report FILE.html` takes more"
            );
            return Err(Trouble::about(key, cause));
        }
    }
    let rules = scenario.settings.rules();
    rules.config(scenario).check_copies(rules.copies).map_err(|why| Trouble::about("copies", why))
}

/// A file as the page edits it: in one spelling, with its settings first, and with every switch
/// written out, so that the page needs to know no default. It calls for the same shape of result.
pub(super) fn editable(scenario: &Scenario) -> Value {
    let rules = scenario.settings.rules();
    let settings = FileSettings::of(&rules);
    let plain = Scenario { settings, ..scenario.clone() };
    let mut entries: Vec<Value> = serde_json::from_str(&plain.to_json()).unwrap_or_default();
    if entries.first().is_none_or(|first| first["type"] != "settings") {
        entries.insert(0, json!({"type": "settings"}));
    }
    let setup = rules.setup(scenario, rules.seed, true);
    for (key, value) in [
        ("guarantees", json!(rules.guarantees)),
        ("withdrawals", json!(rules.withdrawals)),
        ("on-behind", json!(setup.on_behind)),
        ("copies", json!(rules.copies)),
        ("delay", json!(exact_duration(rules.delay))),
        ("concurrent", json!(rules.concurrent)),
    ] {
        entries[0][key] = value;
    }
    entries.iter_mut().for_each(quote_numbers);
    entries.into()
}

/// An input file may have its numbers in quotes, where JavaScript does not round them.
pub(super) fn quote_numbers(value: &mut Value) {
    match value {
        Value::Number(number) => *value = number.to_string().into(),
        Value::Array(items) => items.iter_mut().for_each(quote_numbers),
        Value::Object(members) => members.values_mut().for_each(quote_numbers),
        _ => {}
    }
}
