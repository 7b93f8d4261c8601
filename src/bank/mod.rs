//! The bank.

mod event;
pub(crate) mod limits;
mod money;
mod operation;
mod time;
mod visit;

pub(crate) use event::*;
pub use money::Money;
pub(crate) use money::parse_amount;
pub(crate) use operation::{Answer, CustomerId, Escaped, Operation, SHARED, Text};
pub use operation::{BranchId, Refusal, Target};
pub(crate) use time::{Time, parse_duration, show_duration};
pub(crate) use visit::{Done, Step, Visit};
