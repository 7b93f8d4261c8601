//! What a result says of each event, whichever shape it has and whoever wrote it.

use std::fmt;

use super::quoted::Quoted;
use super::source::{clip, printable};
use super::{Format, Step, Visit};
use crate::bank::{Answer, BranchId, CustomerId, Money, Operation, Text};

/// The characters of a user's text that a message shows.
const WIDTH: usize = 80;

/// A whole result.
#[derive(Debug, Default)]
pub(crate) struct ResultFile {
    pub replies: Vec<Reported>,
    /// The entries whose list of replies is empty.
    pub empty_entries: Vec<Reported>,
    pub entries: usize,
    /// None if there is no entry to tell by.
    pub format: Option<Format>,
    /// Whether it had to be picked out of other text.
    pub has_stray_text: bool,
}

/// Where a reply stands in its result. Both count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub entry: usize,
    /// Given if the entry holds several replies.
    pub reply: Option<usize>,
}

/// One reply in a result. A field that it does not have is `None`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Reported {
    pub place: Place,
    pub customer: Option<CustomerId>,
    pub event: Option<u64>,
    /// In lower case.
    pub interface: Option<Text>,
    pub branch: Option<BranchId>,
    pub account: Option<Text>,
    pub key: Option<Text>,
    pub value: Option<Option<Text>>,
    pub is_refused: Option<bool>,
    pub balance: Option<Money>,
    /// On a write this is either the balance or the amount.
    pub money: Option<Money>,
    /// A key with a value that it cannot have, as JSON: `"balance": 4.5`.
    pub nonsense: Option<Box<str>>,
}

impl ResultFile {
    /// All that a result in this format could say of the visits. `answer` gives the answer to a
    /// step, by its visit and its place there, and the branch that gave it if that is known.
    pub fn of_visits<'a>(
        visits: &[Visit],
        format: Format,
        mut answer: impl FnMut(usize, usize) -> Option<(Option<BranchId>, &'a Answer)>,
    ) -> Self {
        let mut file = Self { format: Some(format), ..Self::default() };
        for (at, visit) in visits.iter().enumerate() {
            file.entries += usize::from(format == Format::Recv);
            if visit.steps.is_empty() {
                let customer = Some(visit.customer);
                file.empty_entries.push(Reported { customer, ..Reported::default() });
            }
            for (index, step) in visit.steps.iter().enumerate() {
                let answered = answer(at, index).filter(|_| format.shows(&step.operation));
                let Some((branch, answer)) = answered else { continue };
                file.entries += usize::from(format != Format::Recv);
                let reply = (format == Format::Recv && visit.steps.len() > 1).then_some(index + 1);
                let place = Place { entry: file.entries, reply };
                file.replies.push(Reported { place, branch, ..Reported::of(visit, step, answer) });
            }
        }
        file
    }
}

impl Format {
    /// Whether a result in this format says anything of such an operation.
    pub fn shows(self, operation: &Operation) -> bool {
        self != Self::Balance || !operation.is_write()
    }
}

impl Reported {
    fn of(visit: &Visit, step: &Step, answer: &Answer) -> Self {
        let operation = &step.operation;
        Self {
            customer: Some(visit.customer),
            event: step.id,
            interface: Some(Text::new_static(operation.interface())),
            account: Some(operation.account().clone()),
            key: operation.key().cloned(),
            value: matches!(operation, Operation::Get { .. }).then(|| answer.value.clone()),
            is_refused: Some(answer.refusal.is_some()),
            balance: (!answer.withheld).then_some(answer.balance),
            money: operation.debit().or(operation.credit()).map(|(_, money)| money),
            ..Self::default()
        }
    }

    /// Whether it answers a write: by its interface, or else by having an outcome and no more.
    pub fn is_write(&self) -> bool {
        match self.interface.as_deref() {
            Some(interface) => !matches!(interface, "query" | "get"),
            None => {
                self.is_refused.is_some() && self.balance.or(self.money).is_none() && !self.is_get()
            }
        }
    }

    pub fn is_get(&self) -> bool {
        self.interface.as_deref().map_or(self.value.is_some(), |interface| interface == "get")
    }

    /// The fields that say which event this is, by name, as JSON.
    pub fn identity(&self) -> [(&'static str, Option<String>); 6] {
        [
            ("id", self.customer.map(|id| id.to_string())),
            ("event", self.event.map(|id| id.to_string())),
            ("interface", self.interface.as_ref().map(quoted)),
            ("branch", self.branch.map(|id| id.to_string())),
            ("account", self.account.as_ref().map(quoted)),
            ("key", self.key.as_ref().map(quoted)),
        ]
    }
}

fn quoted(text: &Text) -> String {
    printable(&Quoted(&clip(text, WIDTH)).to_string())
}

/// One JSON object with the fields that it has.
impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let result = |is_refused| if is_refused { "\"fail\"" } else { "\"success\"" }.to_owned();
        let outcome = [
            (
                "value",
                self.value.as_ref().map(|value| value.as_ref().map_or("null".into(), quoted)),
            ),
            ("result", self.is_refused.map(result)),
            ("balance", self.balance.map(|balance| balance.to_string())),
            ("money", self.money.map(|money| money.to_string())),
        ];
        let fields = self.identity().into_iter().chain(outcome);
        let members = fields.filter_map(|(name, json)| Some(format!("\"{name}\": {}", json?)));
        let members: Vec<_> = members.chain(self.nonsense.as_deref().map(String::from)).collect();
        write!(f, "{{{}}}", members.join(", "))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "entry {}", self.entry)?;
        self.reply.iter().try_for_each(|reply| write!(f, ", reply {reply}"))
    }
}
