//! The phrases that stories are made of. They are only built once something is wrong.

use std::collections::BTreeSet;

use super::record::{Record, Write};
use crate::bank::{Answer, CustomerId, Escaped, Fate, Operation, SHARED, Text};
use crate::causal::WriteId;

/// The most items that a sentence lists.
const LISTED: usize = 5;

impl Record {
    /// `write 3`, as the sets `[0, 1, 2, 3]` number it. In a run with concurrent writes it is
    /// `write 2:1`, as in the set `{1:2, 2:1}`.
    pub fn name(&self, id: WriteId) -> String {
        let is_forked = self.is_forked.get_or_init(|| {
            let mut numbers = BTreeSet::new();
            !self.writes.iter().filter_map(|write| write.number).all(|it| numbers.insert(it))
        });
        let replica = id.origin.replica;
        match self.write(id).and_then(|write| write.number) {
            Some(number) if !is_forked => format!("write {number}"),
            Some(_) if !self.has_several_lives(replica) => {
                format!("write {replica}:{}", id.sequence)
            }
            _ => format!("write {id}"),
        }
    }

    fn has_several_lives(&self, replica: u32) -> bool {
        let life = |life| crate::causal::Origin::new(replica, life);
        self.lives.range(life(0)..=life(u64::MAX)).nth(1).is_some()
    }

    /// `customer 1 deposited 400 at branch 1 (write 1)`.
    pub fn tell(&self, write: &Write) -> String {
        format!(
            "{} {} at branch {} ({})",
            who(write.customer),
            did(&self.operations[write.operation], &Answer::default()),
            write.id.origin.replica,
            self.name(write.id)
        )
    }
}

pub(super) fn who(customer: Option<CustomerId>) -> String {
    customer.map_or_else(|| "a client".into(), |customer| format!("customer {customer}"))
}

/// What a customer did, and saw: `deposited 400`, `read 0`, `was refused a withdrawal of 400`.
pub(super) fn did(operation: &Operation, answer: &Answer) -> String {
    if answer.refusal.is_some() {
        return format!("was refused {}", request(operation));
    }
    match operation {
        Operation::Query { account } => format!("read {}{}", answer.balance, place("in", account)),
        Operation::Deposit { account, money, .. } => {
            format!("deposited {money}{}", place("into", account))
        }
        Operation::Withdraw { account, money, .. } => {
            format!("withdrew {money}{}", place("from", account))
        }
        Operation::Transfer { account, to, money, .. } => {
            format!("transferred {money}{} to {}", place("from", account), quoted(to))
        }
        Operation::Set { account, key, value } => {
            format!("set {} to {}", detail(account, key), quoted(value))
        }
        Operation::Get { account, key } => {
            format!("read {} as {}", detail(account, key), value(answer.value.as_ref()))
        }
        Operation::Payment { .. } => format!("made {}", request(operation)),
        Operation::Refused { payment, .. } => format!("was refused {}", request(payment)),
        Operation::Lookup { id } => {
            format!("looked up {} as {}", quoted(id.text()), answer.fate.unwrap_or(Fate::Unknown))
        }
    }
}

/// What a customer asked for: `a deposit of 400`.
pub(crate) fn request(operation: &Operation) -> String {
    match operation {
        Operation::Query { account } => format!("a query{}", place("of", account)),
        Operation::Deposit { account, money, .. } => {
            format!("a deposit of {money}{}", place("into", account))
        }
        Operation::Withdraw { account, money, .. } => {
            format!("a withdrawal of {money}{}", place("from", account))
        }
        Operation::Transfer { account, to, money, .. } => {
            format!("a transfer of {money}{} to {}", place("from", account), quoted(to))
        }
        Operation::Set { account, key, value } => {
            format!("a change of {} to {}", detail(account, key), quoted(value))
        }
        Operation::Get { account, key } => format!("a read of {}", detail(account, key)),
        Operation::Lookup { id } => format!("a lookup of {}", quoted(id.text())),
        Operation::Refused { payment, .. } => format!("the refusal of {}", request(payment)),
        Operation::Payment { legs, id: Some(id) } => {
            let legs = legs.iter().map(request).collect::<Vec<_>>().join(" and ");
            format!("{legs} with the id {}", quoted(id.text()))
        }
        Operation::Payment { legs, .. } => {
            format!("one payment of {}", legs.iter().map(request).collect::<Vec<_>>().join(" and "))
        }
    }
}

/// ` in "savings"`, or nothing for the shared account.
pub(super) fn place(preposition: &str, account: &str) -> String {
    if account == SHARED { String::new() } else { format!(" {preposition} {}", quoted(account)) }
}

pub(super) fn detail(account: &str, key: &str) -> String {
    quoted(key) + &place("of", account)
}

pub(super) fn value(value: Option<&Text>) -> String {
    value.map_or_else(|| "unset".into(), |value| quoted(value))
}

fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("\"{}...\"", Escaped(&text[..end])),
        None => format!("\"{}\"", Escaped(text)),
    }
}

/// `a`, `a and b`, `a, b, c, d, e and 7 more`.
pub(super) fn list(items: impl ExactSizeIterator<Item = String>) -> String {
    let more = items.len().saturating_sub(LISTED);
    let mut items: Vec<_> = items.take(LISTED).collect();
    let last = if more > 0 { format!("{more} more") } else { items.pop().unwrap_or_default() };
    if items.is_empty() { last } else { format!("{} and {last}", items.join(", ")) }
}
