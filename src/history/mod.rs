//! Log lines and recorded histories.

mod log;
mod outlet;
mod read;
mod recorder;

pub(crate) use log::{LogLine, Process, lines, timestamp};
pub(crate) use outlet::Outlet;
pub(crate) use read::{HistoryError, read};
pub(crate) use recorder::{LogTarget, Recorder, Style};
