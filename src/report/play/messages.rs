//! Ties each arrow of a diagram to the fault that would lose its message.
//!
//! A history does not tell of every message, so only the simulator can count an arrow's `try`. Both
//! sides know its kind, its ends and its time, and make the same key of those.

use serde_json::{Map, Value, json};

use super::file::quote_numbers;
use crate::bank::Time;
use crate::report::arrow_key;
use crate::scenario::MessageFault;

/// Under each key: the message in words, and the entry that loses it.
pub(super) fn table(sent: &[(Time, MessageFault)]) -> Value {
    let mut table = Map::new();
    for (at, fault) in sent {
        let members = [("type", json!("message"))].into_iter().chain(fault.members());
        let mut entry = Value::from_iter(members);
        quote_numbers(&mut entry);
        let message = json!({"name": format!("The {fault}"), "fault": entry});
        table.entry(arrow_key::of(fault.purpose, *at)).or_insert(message);
    }
    table.into()
}
