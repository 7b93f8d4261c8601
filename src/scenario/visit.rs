//! What customers are to do in a run.

use std::time::Duration;

use crate::bank::{CustomerId, Operation, Target};
use crate::causal::Guarantees;

/// One customer entry of an input file. Visits with the same customer are one session.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Visit {
    pub customer: CustomerId,
    /// The entry's own choice, which wins over the run's.
    pub guarantees: Option<Guarantees>,
    pub steps: Vec<Step>,
}

/// One event of a customer entry.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Step {
    /// The file's label for the event, if it is a whole number. It may repeat.
    pub id: Option<u64>,
    pub operation: Operation,
    pub target: Target,
    /// The earliest time to send it, counted from the start of the customers.
    pub at: Duration,
}
