//! The entry that gives a file its own defaults for the rules of a run.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};

use super::branch_entries::branch_id;
use super::document::Node;
use super::fields::{Fields, Shape, Warnings};
use super::rules::Rules;
use super::source::InputError;
use crate::bank::{
    BankId, BranchId, ON_BEHIND, OnBehind, Sizes, Withdrawals, exact_duration, limits,
    on_behind_name,
};

/// One key of the entry, and the field of [`Rules`] that it sets.
struct Key {
    name: &'static str,
    read: fn(Node<'_>, &mut Rules) -> Result<(), InputError>,
    write: fn(&Rules) -> Value,
    copy: fn(&Rules, &mut Rules),
}

/// A [`Key`] from its name, its field, and the functions that read and write the field's value.
macro_rules! key {
    ($name:literal, $field:ident, $read:expr, $write:expr) => {
        Key {
            name: $name,
            read: |written, rules| $read(written).map(|value| rules.$field = value),
            write: |rules| json!($write(rules.$field)),
            copy: |from, to| to.$field = from.$field,
        }
    };
}

/// Each key but the bank's id and `disk` has the name of the flag that wins over it.
const KEYS: &[Key] = &[
    key!("bank", bank, bank, |id: Option<BankId>| id),
    key!("concurrent", concurrent, Node::boolean, Value::from),
    key!("guarantees", guarantees, Node::guarantees, String::from),
    key!("withdrawals", withdrawals, withdrawals, Withdrawals::name),
    key!("on-behind", on_behind, on_behind, on_behind_name),
    key!("copies", copies, copies, Value::from),
    key!("delay", delay, Node::duration, exact_duration),
    key!("retry", retry, Node::duration, exact_duration),
    key!("timeout", timeout, Node::duration, exact_duration),
    key!("batch", batch, batch, Value::from),
    key!("seed", seed, seed, Value::from),
    key!("disk", disk, disk, |span: Option<Duration>| span.map(exact_duration)),
    key!("tiny-tables", sizes, sizes, |sizes| sizes == Sizes::TINY),
];

/// `launcher add` and `launcher retire` write this key, which is no rule.
const FOUNDERS: &str = "founders";

static NAMES: LazyLock<Vec<&str>> =
    LazyLock::new(|| KEYS.iter().map(|key| key.name).chain(["type", FOUNDERS]).collect());
static SHAPE: LazyLock<Shape> = LazyLock::new(|| Shape::new("settings entry", &NAMES));

/// The rules that a file chooses for itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FileSettings {
    /// The default rules, with the file's choices.
    rules: Rules,
    given: BTreeSet<&'static str>,
    founders: Option<BTreeSet<BranchId>>,
}

impl FileSettings {
    /// The settings that lead to these rules, and leave out what is the default.
    pub fn of(rules: &Rules) -> Self {
        let differs = |key: &&Key| (key.write)(rules) != (key.write)(&Rules::default());
        let given = KEYS.iter().filter(differs).map(|key| key.name).collect();
        Self { rules: *rules, given, founders: None }
    }

    /// The branches with which the bank began, if they are not simply the file's.
    pub fn founders(&self) -> Option<&BTreeSet<BranchId>> {
        self.founders.as_ref()
    }

    /// The rules of a run that has no flags.
    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// Sets the rules that the file chooses, and leaves the others as they are.
    pub fn apply(&self, rules: &mut Rules) {
        self.keys().for_each(|key| (key.copy)(&self.rules, rules));
    }

    pub(super) fn add(
        &mut self,
        entry: Node<'_>,
        warnings: &mut Warnings,
    ) -> Result<(), InputError> {
        let fields = Fields::read(entry, &SHAPE, warnings)?;
        if let Some(written) = fields.get(FOUNDERS) {
            let ids = written.list("branch ids")?.map(|id| branch_id(id, ""));
            let founders: BTreeSet<_> = ids.collect::<Result<_, _>>()?;
            if founders.is_empty() || *self.founders.get_or_insert(founders.clone()) != founders {
                return Err(
                    written.is_not("the one list of the branches with which the bank began")
                );
            }
        }
        for key in KEYS {
            let Some(written) = fields.get(key.name) else { continue };
            let earlier = self.rules;
            (key.read)(written, &mut self.rules)?;
            if !self.given.insert(key.name) && self.rules != earlier {
                return Err(written.error(format!(
                    "\"{}\" is set twice, to {} and to {written}: keep one",
                    key.name,
                    (key.write)(&earlier)
                )));
            }
        }
        Ok(())
    }

    /// The entry's keys, each with its value.
    pub(super) fn members(&self) -> Vec<(&'static str, Value)> {
        let founders = self.founders.as_ref().map(|founders| (FOUNDERS, json!(founders)));
        self.keys().map(|key| (key.name, (key.write)(&self.rules))).chain(founders).collect()
    }

    fn keys(&self) -> impl Iterator<Item = &'static Key> {
        KEYS.iter().filter(|key| self.given.contains(key.name))
    }
}

fn withdrawals(written: Node<'_>) -> Result<Withdrawals, InputError> {
    let modes = [Withdrawals::Escrow, Withdrawals::Local].map(|mode| (mode.name(), mode));
    written.choice("withdrawal mode", &modes)
}

fn on_behind(written: Node<'_>) -> Result<OnBehind, InputError> {
    written.choice("action", &ON_BEHIND.map(|(action, name, _)| (name, action)))
}

fn copies(written: Node<'_>) -> Result<usize, InputError> {
    let copies = written.whole().filter(|copies| (1..=limits::BRANCHES).contains(copies));
    copies.ok_or_else(|| written.is_not("a number of copies: write a whole number from 1"))
}

fn bank(written: Node<'_>) -> Result<Option<BankId>, InputError> {
    written.user_text()?.trim().parse().map(Some).map_err(|cause| written.error(cause))
}

fn batch(written: Node<'_>) -> Result<usize, InputError> {
    written.whole().filter(|size| (1..=limits::BATCH).contains(size)).ok_or_else(|| {
        written.is_not(&format!("a batch size: write a whole number from 1 to {}", limits::BATCH))
    })
}

fn seed(written: Node<'_>) -> Result<u64, InputError> {
    written.whole().ok_or_else(|| written.is_not("a seed: write a whole number from 0"))
}

fn disk(written: Node<'_>) -> Result<Option<Duration>, InputError> {
    written.duration().map(Some)
}

fn sizes(written: Node<'_>) -> Result<Sizes, InputError> {
    Ok(if written.boolean()? { Sizes::TINY } else { Sizes::NORMAL })
}
