//! Log lines, recorded histories and logical clocks.

mod clocks;
mod log;
mod outlet;
mod read;
mod recorder;

pub(crate) use clocks::Clocks;
pub(crate) use log::{LogLine, Process, lines, timestamp};
pub(crate) use outlet::Outlet;
pub(crate) use read::{HistoryError, read};
pub(crate) use recorder::{LogTarget, Recorder, Style};
