//! Reads customer entries and their events.

use super::branch_entries::{Branches, branch_id};
use super::document::Node;
use super::fields::{Fields, Shape, Warnings};
use super::source::InputError;
use super::{Format, Step, Visit};
use crate::bank::{BranchId, CustomerId, Operation, PaymentId, SHARED, Target};

const CUSTOMER: Shape = Shape {
    aliases: &[("customer-requests", "events")],
    targets: &["dest", "branch"],
    target_advice: "put \"dest\" or \"branch\" on each event",
    ..Shape::new("customer", &["id", "type", "events", "guarantees"])
};

const EVENT: Shape = Shape {
    name: "event",
    keys: &[
        "interface",
        "money",
        "dest",
        "id",
        "branch",
        "account",
        "to",
        "key",
        "value",
        "at",
        "reference",
        "legs",
        "payment-id",
    ],
    aliases: &[("customer-request-id", "id")],
    targets: &["dest", "branch", "bank", "target"],
    target_advice: "write \"dest\" or \"branch\"",
};

const LEG: Shape = Shape::new("leg", &["interface", "money", "account", "to", "reference"]);

#[derive(Clone, Copy)]
enum Interface {
    Query,
    Deposit,
    Withdraw,
    Transfer,
    Set,
    Get,
    Payment,
    Lookup,
}

const INTERFACES: &[(&str, Interface)] = &[
    ("query", Interface::Query),
    ("deposit", Interface::Deposit),
    ("withdraw", Interface::Withdraw),
    ("transfer", Interface::Transfer),
    ("set", Interface::Set),
    ("get", Interface::Get),
    ("payment", Interface::Payment),
    ("lookup", Interface::Lookup),
];

/// The customer entries read so far.
pub(super) struct Customers<'a> {
    branches: &'a Branches<'a>,
    pub visits: Vec<Visit>,
    /// The result format that their way of naming targets calls for.
    pub format: Format,
}

impl<'a> Customers<'a> {
    pub fn new(branches: &'a Branches<'a>) -> Self {
        Self { branches, visits: Vec::new(), format: Format::Recv }
    }

    pub fn add(&mut self, entry: Node<'_>, warnings: &mut Warnings) -> Result<(), InputError> {
        let fields = Fields::read(entry, &CUSTOMER, warnings)?;
        let id = fields.require("id")?;
        let customer = id.whole().map(CustomerId).ok_or_else(|| {
            id.is_not(&format!("a customer id: write a whole number from 0 to {}", u64::MAX))
        })?;
        let guarantees = fields.optional("guarantees", Node::guarantees)?;
        let events = fields.require("events")?;
        let mut steps = Vec::with_capacity(events.children().count());
        for event in events.list("events")? {
            let fields = Fields::read(event, &EVENT, warnings)?;
            let operation = operation(&fields, warnings)?;
            operation.validate().map_err(|cause| event.error(cause))?;
            let target = self.target(event, &fields, customer, steps.len() + 1)?;
            let at = fields.optional("at", Node::duration)?.unwrap_or_default();
            let id = fields.get("id").and_then(Node::whole);
            steps.push(Step { id, operation, target, at });
        }
        self.visits.push(Visit { customer, guarantees, steps });
        Ok(())
    }

    /// Where an event goes. Messages call it by its id, or else by its `place` in the entry.
    fn target(
        &mut self,
        event: Node<'_>,
        fields: &Fields<'_>,
        customer: CustomerId,
        place: usize,
    ) -> Result<Target, InputError> {
        let number = || fields.get("id").and_then(Node::whole).unwrap_or(place);
        let (dest, branch) = (fields.get("dest"), fields.get("branch"));
        if let (Some(dest), Some(branch)) = (dest, branch)
            && !dest.same(branch, false)
        {
            return Err(branch.error(format!(
                "\"dest\" is {dest} and \"branch\" is {branch}, which disagree: keep one"
            )));
        }
        let Some(written) = dest.or(branch) else {
            let own = u32::try_from(customer.0).ok().map(BranchId);
            let own = own.filter(|id| self.branches.contains(*id));
            return own.map(Target::Branch).ok_or_else(|| {
                event.error(format!(
                    "event {} of customer {customer} has no \"dest\", so it goes to branch \
                     {customer}, {}",
                    number(),
                    self.branches.but_declared()
                ))
            });
        };
        if dest.is_some() {
            self.format = Format::Balance;
        } else if self.format == Format::Recv {
            self.format = Format::Events;
        }
        if written.is_name("any") {
            return Ok(Target::Any);
        }
        match branch_id(written, ", or \"any\"")? {
            id if self.branches.contains(id) => Ok(Target::Branch(id)),
            id => Err(written.error(format!(
                "customer {customer} sends event {} to branch {id}, {}",
                number(),
                self.branches.but_declared()
            ))),
        }
    }
}

fn operation(fields: &Fields<'_>, warnings: &mut Warnings) -> Result<Operation, InputError> {
    let account = fields.optional("account", Node::user_text)?.unwrap_or(SHARED);
    let money = || fields.require("money")?.amount();
    let text = |name| fields.require(name)?.user_text();
    let mut operation = match fields.require("interface")?.choice("interface", INTERFACES)? {
        Interface::Query => Operation::Query { account },
        Interface::Deposit => Operation::Deposit { account, money: money()?, reference: None },
        Interface::Withdraw => Operation::Withdraw { account, money: money()?, reference: None },
        Interface::Transfer => {
            Operation::Transfer { account, to: text("to")?, money: money()?, reference: None }
        }
        Interface::Set => Operation::Set { account, key: text("key")?, value: text("value")? },
        Interface::Get => Operation::Get { account, key: text("key")? },
        Interface::Payment => {
            let leg = |leg| operation(&Fields::read(leg, &LEG, warnings)?, warnings);
            let legs = fields.require("legs")?.list("legs")?.map(leg);
            Operation::Payment { legs: legs.collect::<Result<_, _>>()?, id: None }
        }
        Interface::Lookup => Operation::Lookup { id: PaymentId::new(&text("payment-id")?) },
    };
    let is_payment = operation.has_legs() || operation.changes().next().is_some();
    // Earlier versions passed over the key, so it is no error on a read.
    if let Some(reference) = fields.get("reference").filter(|_| is_payment) {
        operation.set_reference(&reference.user_text()?).map_err(|cause| reference.error(cause))?;
    }
    let accounts = ["account", "to"].into_iter().filter_map(|key| fields.get(key));
    accounts.for_each(|name| warnings.account(name));
    for field in fields.iter() {
        let belongs_to = match field.name {
            // The course's files put an amount on queries too, so a read may have one.
            "money" if operation.value().is_some() => "deposit, withdraw or transfer",
            "money" | "account" if operation.has_legs() => "deposit, withdraw or transfer",
            "account" if operation.payment_id().is_some() => "query",
            "payment-id" if operation.payment_id().is_none() && !is_payment => "payment or lookup",
            "legs" if !operation.has_legs() => "payment",
            "to" if operation.to().is_none() => "transfer (the branch is \"dest\")",
            "key" if operation.key().is_none() => "set or get",
            "value" if operation.value().is_none() => "set",
            _ => continue,
        };
        return Err(field.key.error(format!(
            "\"{}\" means nothing on a {}: remove it, or make this a {belongs_to}",
            field.name,
            operation.interface()
        )));
    }
    Ok(match fields.optional("payment-id", Node::user_text)?.filter(|_| is_payment) {
        Some(id) => operation.with_id(PaymentId::new(&id)),
        None => operation,
    })
}
