//! The bank: its accounts, and the state machines of a branch and a customer.
//!
//! Nothing here has a socket, a disk, a clock or randomness of its own. Messages and the time go
//! in; replies, messages, records to store and events come out. `grpc` drives these machines over
//! the network and `sim` in virtual time, so every rule of the protocol is written once.
//!
//! Start with [`branch`], whose `serve` folder checks a customer's session, and [`customer`].

mod binary;
mod branch;
mod customer;
mod event;
pub(crate) mod journal;
mod likeness;
pub(crate) mod limits;
mod message;
mod money;
mod operation;
mod parcel;
mod payment_id;
mod refusal;
mod request;
pub(crate) mod roster;
mod settings;
pub(crate) mod state;
mod statement;
mod text;
mod ticket;
mod time;

pub(crate) use binary::encode;
use binary::with_encoded;
pub(crate) use branch::{BROKEN_INVARIANT, Branch, BranchStatus, HAS_LEFT, Output, Reach};
pub(crate) use customer::{Call, CallError, Customer, Done, Failure, Outbox, Pacing, Saved};
pub(crate) use event::*;
pub(crate) use likeness::{likeness, tell_apart};
pub(crate) use message::{Envelope, PROTOCOL};
pub use money::Money;
pub(crate) use money::{check_dots, parse_amount};
pub(crate) use operation::{Answer, CustomerId, Operation};
pub use operation::{BranchId, Target};
pub(crate) use parcel::{OLDEST_PROTOCOL, Parcel};
pub(crate) use payment_id::{Holder, IdKey, PaymentId};
pub use refusal::{Fate, Refusal};
pub(crate) use request::{
    CallId, Claim, Extent, Problem, ProblemKind, Reply, Request, RequestKind, Response, Token,
};
pub use settings::OnBehind;
pub(crate) use settings::{
    BankConfig, BankId, ON_BEHIND, Settings, Sizes, Withdrawals, on_behind_name,
};
pub(crate) use state::{Backup, Record, State};
pub(crate) use statement::{LINE_KINDS, Walk, Wanted, time_of_day};
pub use statement::{LineKind, Period, StatementLine};
pub(crate) use text::{Escaped, SHARED, Text};
pub(crate) use ticket::{SessionId, Stamp, Ticket};
pub(crate) use time::{Skew, Time, exact_duration, parse_duration, show_duration};

/// `1 write`, `2 writes`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `branch 3`, or `branches 2, 3 and 5`. A long list is cut short.
pub(crate) fn name_branches(branches: impl IntoIterator<Item = BranchId>) -> String {
    const NAMED: usize = 8;
    let mut names: Vec<String> = branches.into_iter().map(|branch| branch.to_string()).collect();
    if names.len() > NAMED + 1 {
        let more = names.split_off(NAMED).len();
        names.push(format!("{more} more"));
    }
    match names.split_last() {
        None => "no branch".into(),
        Some((only, [])) => format!("branch {only}"),
        Some((last, rest)) => format!("branches {} and {last}", rest.join(", ")),
    }
}
