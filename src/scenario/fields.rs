//! Matches the keys of an object to the known ones, and warns about the rest.

use std::collections::{BTreeSet, HashMap};

use super::document::{Kind, Node};
use super::limits;
use super::source::InputError;
use super::values::{distance, holds_user_text, letters, look_up, resembles};
use crate::bank::{likeness, tell_apart};

/// What one sort of object may hold.
pub(super) struct Shape {
    /// Its name in messages, such as `event`.
    pub name: &'static str,
    pub keys: &'static [&'static str],
    /// Other spellings, each with the key that it stands for.
    pub aliases: &'static [(&'static str, &'static str)],
    /// Keys that say where something goes. To ignore a misspelt one would change the run silently.
    pub targets: &'static [&'static str],
    /// What to do about such a key.
    pub target_advice: &'static str,
}

impl Shape {
    /// A shape with no aliases and no targets.
    pub const fn new(name: &'static str, keys: &'static [&'static str]) -> Self {
        Self { name, keys, aliases: &[], targets: &[], target_advice: "" }
    }

    fn spellings(&self) -> impl Iterator<Item = (&'static str, &'static str)> + Clone {
        self.keys.iter().map(|key| (*key, *key)).chain(self.aliases.iter().copied())
    }

    /// The known key that a written one stands for.
    pub fn key(&self, written: Node<'_>) -> Option<&'static str> {
        look_up(&written.text(), self.spellings())
    }
}

/// One warning for each unknown key or doubtful name, however often it comes.
#[derive(Default)]
pub(super) struct Warnings {
    seen: BTreeSet<(&'static str, String)>,
    /// The first spelling of each account, under its letters and digits in lower case.
    accounts: HashMap<String, String>,
    lines: Vec<String>,
    left_out: usize,
}

impl Warnings {
    pub fn unknown_key(&mut self, key: Node<'_>, shape: &Shape) {
        let name = key.text();
        let identity = (shape.name, letters(&name).take(40).collect());
        if self.seen.contains(&identity) {
            return;
        }
        if self.lines.len() == limits::SHOWN {
            self.left_out += 1;
            return;
        }
        self.seen.insert(identity);
        let spellings = shape.spellings().map(|(spelling, _)| spelling);
        let nearest = spellings.min_by_key(|known| distance(&name, known)).unwrap_or_default();
        self.lines.push(format!(
            "{}: warning: unknown key {key} in this {} is ignored; the nearest known key is \
             \"{nearest}\"",
            key.place(),
            shape.name,
        ));
    }

    /// Names are exact, so a slip in one opens another account. This warns of what looks like one.
    pub fn account(&mut self, name: Node<'_>) {
        let text = name.text();
        let Some(likeness) = Some(likeness(&text)).filter(|it| !it.is_empty()) else { return };
        let first = self.accounts.entry(likeness).or_insert_with(|| text.to_string());
        if *first != *text
            && self.lines.len() < limits::SHOWN
            && self.seen.insert(("account", text.to_string()))
        {
            self.lines.push(format!("{}: warning: {}", name.place(), tell_apart(&text, first)));
        }
    }

    pub fn into_lines(mut self) -> Vec<String> {
        if self.left_out > 0 {
            self.lines.push(format!("warning: and {} more unknown keys", self.left_out));
        }
        self.lines
    }
}

/// The known keys that an object has. One whose value is `null` counts as absent.
pub(super) struct Fields<'a> {
    object: Node<'a>,
    shape: &'static Shape,
    found: Vec<Field<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    /// The usual spelling of the key.
    pub name: &'static str,
    pub key: Node<'a>,
    pub value: Node<'a>,
}

impl<'a> Fields<'a> {
    /// Reads an object, and deals with its unknown keys.
    pub fn read(
        object: Node<'a>,
        shape: &'static Shape,
        warnings: &mut Warnings,
    ) -> Result<Self, InputError> {
        Self::read_with(object, shape, |key, value| {
            if shape.targets.iter().any(|target| passes_for(key, value, target)) {
                let Shape { name, target_advice, .. } = shape;
                return Err(key.error(format!(
                    "unknown key {key} in this {name} looks like a target: {target_advice}"
                )));
            }
            warnings.unknown_key(key, shape);
            Ok(())
        })
    }

    /// Reads the known keys, and leaves the others to a later look.
    pub fn peek(object: Node<'a>, shape: &'static Shape) -> Result<Self, InputError> {
        Self::read_with(object, shape, |_, _| Ok(()))
    }

    fn read_with(
        object: Node<'a>,
        shape: &'static Shape,
        mut unknown: impl FnMut(Node<'a>, Node<'a>) -> Result<(), InputError>,
    ) -> Result<Self, InputError> {
        if object.kind() != Kind::Object {
            return Err(object.is_not(&format!("an object: write each {} in {{ }}", shape.name)));
        }
        let mut found: Vec<Field<'a>> = Vec::new();
        for (key, value) in object.members() {
            let Some(name) = shape.key(key) else {
                unknown(key, value)?;
                continue;
            };
            match found.iter().find(|field| field.name == name) {
                None => found.push(Field { name, key, value }),
                Some(first) if first.value.same(value, holds_user_text(name)) => {}
                Some(first) => {
                    return Err(key.error(format!(
                        "\"{name}\" is given twice, as {} and as {value}: keep one",
                        first.value
                    )));
                }
            }
        }
        found.retain(|field| field.value.kind() != Kind::Null);
        Ok(Self { object, shape, found })
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'a>> {
        self.found.iter().copied()
    }

    pub fn get(&self, name: &str) -> Option<Node<'a>> {
        self.iter().find(|field| field.name == name).map(|field| field.value)
    }

    /// The value of a key that may be absent, as `read` takes it.
    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(Node<'a>) -> Result<T, InputError>,
    ) -> Result<Option<T>, InputError> {
        self.get(name).map(read).transpose()
    }

    /// The value of a key that must be there. The error points at its misspelling, if it has one.
    pub fn require(&self, name: &str) -> Result<Node<'a>, InputError> {
        self.get(name).ok_or_else(|| {
            let what = if name == "money" { "the amount " } else { "" };
            let missing = format!("{what}\"{name}\" is missing from this {}", self.shape.name);
            let misspelt = self
                .object
                .members()
                .map(|(key, _)| key)
                .find(|key| self.shape.key(*key).is_none() && resembles(&key.text(), name));
            match misspelt {
                Some(key) => key.error(format!("{missing}: is {key} a misspelling of it?")),
                None => self.object.error(format!("{missing}: add it")),
            }
        })
    }
}

/// Whether an unknown key seems meant as this target: `dst` and `destination` do, for `dest`.
/// A remark such as `"desc": "rent"` does not, because its value could name no branch.
fn passes_for(key: Node<'_>, value: Node<'_>, target: &str) -> bool {
    let name = key.text();
    let remark = value.kind() == Kind::Text
        && !value.text().contains(|letter: char| letter.is_ascii_digit())
        && !["any", "branches", "customers"].iter().any(|word| value.is_name(word));
    let plain: String = letters(&name).take(40).collect();
    let extends = target.len() > 2 && (plain.starts_with(target) || plain.ends_with(target));
    !remark && (extends || resembles(&name, target))
}
