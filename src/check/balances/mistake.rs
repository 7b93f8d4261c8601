//! Rulings, and what is wrong with an operation in a student's terms.

use std::fmt;

use super::observed::{Observed, Outcome};
use super::sessions::{Breach, Finding};
use crate::bank::{Answer, Money, Operation, Refusal};
use crate::check::story::{did, list, request, value};
use crate::check::verdict::ViolationKind;

/// The judgement of one operation.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Ruling {
    Right,
    Wrong(Mistake),
    /// Its outcome is unknown, or the search for an explanation hit its bound.
    NotJudged,
}

impl Ruling {
    pub(super) fn unless_unknown(self, observed: &Observed) -> Self {
        if observed.outcome == Outcome::Unknown { Self::NotJudged } else { self }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mistake {
    /// A guarantee only where the balances show that it is this one.
    pub kind: ViolationKind,
    /// One sentence on one line, without the kind.
    pub story: String,
    /// What should have happened, where only one thing could: `It should be 10`.
    pub correction: Option<String>,
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.story, self.kind)?;
        self.correction.iter().try_for_each(|correction| write!(f, ". {correction}"))
    }
}

pub(super) struct Narrator<'a> {
    pub reported: &'a [Observed],
    /// The same operations, with an outcome for those that were not reported.
    pub settled: &'a [Observed],
}

impl Narrator<'_> {
    /// Tells of an operation that is wrong. `right` is its one right answer, if it has one.
    pub fn mistake(&self, index: usize, finding: &Finding, right: Option<&Answer>) -> Mistake {
        let observed = &self.settled[index];
        let deed = self.deed(index);
        let mut kind = plain_kind(observed, right);
        let story = match finding {
            Finding::Breaks(breaches) => {
                let guarantee = |breach: &Breach| breach.guarantee(&observed.operation);
                let mut names: Vec<_> = breaches.iter().map(|b| guarantee(b).name()).collect();
                names.dedup();
                if let [_] = names[..] {
                    kind = ViolationKind::Guarantee(guarantee(&breaches[0]));
                    self.breach(breaches[0], &deed)
                } else {
                    format!("{deed}, which breaks {}", names.join(" or "))
                }
            }
            Finding::Lacks(writes) if !writes.is_empty() => {
                let lacking = self.without_what_cancels(index, writes);
                let lacking = list(lacking.iter().map(|write| self.write(*write)));
                format!("{deed}, which lacked {lacking}")
            }
            Finding::Doubles(write) => {
                kind = ViolationKind::DoubledWrite;
                format!("{deed}, which counts {} twice", self.write(*write))
            }
            Finding::Overdraft => {
                kind = ViolationKind::Overdraft;
                deed
            }
            _ => deed,
        };
        Mistake {
            kind,
            story: format!("customer {} {story}", observed.customer),
            correction: right.map(|right| correction(observed, right)),
        }
    }

    fn breach(&self, breach: Breach, deed: &str) -> String {
        match breach {
            Breach::OwnWrite(write) => {
                let is_assumed = self.reported[write].outcome == Outcome::Unreported
                    && self.reported[write].operation.debits().next().is_some();
                let doubt = if is_assumed {
                    " (or was wrongly refused, as without monotonic-writes)"
                } else {
                    ""
                };
                format!("{}{doubt}, then {deed}", self.deed(write))
            }
            Breach::EarlierRead(read) => format!("{}, then {deed}", self.deed(read)),
            Breach::WriteOrder => {
                format!("{deed}, which had a customer's write without an earlier one of theirs")
            }
            Breach::WriteCauses => {
                format!("{deed}, which had a write without one that its customer had read before")
            }
        }
    }

    /// `read 0 at branch 2`, `deposited 10 at branch 1 and was shown 20`.
    fn deed(&self, index: usize) -> String {
        let observed = &self.settled[index];
        let answer = Answer {
            balance: observed.balance.unwrap_or_default(),
            value: observed.value.clone().flatten(),
            refusal: (observed.outcome == Outcome::Refused).then_some(Refusal::InsufficientFunds),
            ..Answer::default()
        };
        let mut deed = did(&observed.operation, &answer) + &at_branch(observed);
        if let Some(balance) = observed.balance
            && !matches!(observed.operation, Operation::Query { .. })
        {
            deed += &format!(" and was shown {balance}");
        }
        deed
    }

    /// `a deposit of 10 by customer 1 at branch 1`.
    fn write(&self, index: usize) -> String {
        let write = &self.settled[index];
        format!("{} by customer {}{}", request(&write.operation), write.customer, at_branch(write))
    }

    /// The fewest of the latest writes that add up to the same as all of them.
    fn without_what_cancels<'w>(&self, index: usize, writes: &'w [usize]) -> &'w [usize] {
        let account = self.settled[index].operation.account();
        let (mut sum, mut start) = (Money::ZERO, 0);
        for (position, write) in writes.iter().enumerate() {
            if sum == Money::ZERO {
                start = position;
            }
            sum += self.settled[*write].change(account);
        }
        &writes[start..]
    }
}

fn at_branch(observed: &Observed) -> String {
    observed.branch.map_or_else(String::new, |branch| format!(" at branch {branch}"))
}

/// What is wrong, where the balances show no more than that.
fn plain_kind(observed: &Observed, right: Option<&Answer>) -> ViolationKind {
    let is_refused = observed.outcome == Outcome::Refused;
    let needs_refusal = right.map(|right| right.refusal.is_some());
    if is_refused && needs_refusal != Some(true) {
        ViolationKind::WrongRefusal
    } else if observed.value.is_some() {
        ViolationKind::WrongDetail
    } else if !is_refused && needs_refusal.unwrap_or(observed.balance.is_none()) {
        ViolationKind::Overdraft
    } else {
        ViolationKind::WrongBalance
    }
}

fn correction(observed: &Observed, right: &Answer) -> String {
    match (observed.outcome == Outcome::Refused, right.refusal) {
        (false, Some(refusal)) => format!("It should be refused: {refusal}"),
        (true, None) if observed.operation.is_write() => "It should succeed".into(),
        _ if matches!(observed.operation, Operation::Get { .. }) => {
            format!("It should be {}", value(right.value.as_ref()))
        }
        _ => format!("It should be {}", right.balance),
    }
}
