//! Log lines, recorded histories and logical clocks.

mod clocks;
mod log;
#[cfg(feature = "full")]
mod outlet;
#[cfg(feature = "full")]
mod read;
#[cfg(feature = "full")]
mod recorder;

pub(crate) use clocks::Clocks;
pub(crate) use log::{LogLine, Process, lines, timestamp};
#[cfg(feature = "full")]
pub(crate) use {
    outlet::Outlet,
    read::{HistoryError, read},
    recorder::{LogTarget, Recorder, Style},
};
