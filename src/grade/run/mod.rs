//! Runs someone's program, which may crash, hang, flood its output or leave processes behind.
//!
//! An [`exam`] takes a program through its inputs, and a [`trial`] is one run. Each command is a
//! [`process`] under a [`keeper`]. Its calls go through the [`proxy`], and its result may be in
//! [`files`]. [`ports`] finds what else had its ports, and [`system`] has what only Linux can do.

mod exam;
mod files;
pub(crate) mod keeper;
mod ports;
mod process;
mod proxy;
mod system;
mod trial;

pub(crate) use exam::{Exam, Sitting};
pub(crate) use files::fill_in;
pub(crate) use process::{CommandLine, Process};
pub(crate) use trial::{Commands, Trouble};
