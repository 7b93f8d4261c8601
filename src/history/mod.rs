//! Log lines, recorded histories and the checker.

mod check;
mod read;

pub(crate) use check::{Checker, Verdict, Violation, ViolationKind};
pub(crate) use read::{HistoryError, read};
