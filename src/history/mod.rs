//! Log lines, recorded histories and the checker.

mod check;
mod log;
mod outlet;
mod read;
mod recorder;

#[cfg(test)]
pub(crate) use check::Violation;
pub(crate) use check::{Checker, Verdict, ViolationKind};
pub(crate) use log::{Line, Process, lines, timestamp};
pub(crate) use outlet::Outlet;
pub(crate) use read::{HistoryError, read};
pub(crate) use recorder::{LogTarget, Recorder, Style};
