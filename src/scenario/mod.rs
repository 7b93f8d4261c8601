//! Input files in, results out.
//!
//! People write input files by hand, or paste them from a word processor, so reading is lenient
//! wherever a file can mean only one thing, and refuses with line and column wherever it could
//! mean two. `docs/input.md` has the rules. A file passes through these steps:
//!
//! 1. `source` decodes its bytes, and turns an offset into a place in a message.
//! 2. `syntax` checks the JSON, and leaves a `document` to walk.
//! 3. `fields` matches an object's keys to the known ones, and `values` reads what they hold.
//! 4. `entries` builds the [`Scenario`], from what `branch_entries`, `events`, `fault_entries` and
//!    `settings_entry` read.
//!
//! `output` writes results and input files, and `saved` reads anyone's result as `reported`
//! replies, with `stray` skipping the text around it. `rules` and `staging` say what a scenario and its faults mean for a run, whichever
//! driver runs it, and `script` plays its customers. `clock_files` holds the files of the
//! assignment on Lamport clocks.

mod branch_entries;
mod clock_files;
mod dialect;
mod document;
mod edit;
mod entries;
mod events;
mod fault;
mod fault_entries;
mod fields;
mod limits;
mod message;
mod output;
mod quoted;
mod reported;
mod rules;
mod saved;
mod script;
mod settings_entry;
mod setup;
mod source;
mod staging;
mod stray;
mod syntax;
#[cfg(test)]
mod tests;
mod values;
mod visit;

use std::collections::BTreeMap;

pub(crate) use clock_files::{ClockEvent, ClockFiles, Direction, Party, request_ids};
pub(crate) use dialect::Dialect;
pub(crate) use edit::with_branches;
pub(crate) use fault::{End, Fault, LinkFault, Mistake, Stray};
pub(crate) use message::{Cargo, MessageFault, Purpose};
pub(crate) use reported::{Reported, ResultFile};
pub(crate) use rules::{BASE_PORT, Rules};
pub(crate) use script::{Plan, Results, Script};
pub(crate) use settings_entry::FileSettings;
pub(crate) use source::{InputError, decode, read_bytes};
pub(crate) use staging::{Arrival, HostAction, arrival, bandwidth};
pub(crate) use visit::{Step, Visit};

use crate::bank::{BranchId, Money};

/// What an input file describes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scenario {
    /// Each branch, with its `host:port` if the file gives one.
    pub branches: BTreeMap<BranchId, Option<String>>,
    /// The opening balance of the shared account.
    pub opening: Money,
    /// The customer entries, in file order.
    pub visits: Vec<Visit>,
    pub faults: Vec<Fault>,
    pub settings: FileSettings,
    /// The result format that the file's style calls for.
    pub format: Format,
}

/// The shape of a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// One entry per query
    Balance,
    /// One entry per event
    Events,
    /// One entry per customer entry
    Recv,
}

/// The text of any other small file that a user may have saved from an editor.
pub(crate) fn decode_text(name: &str, bytes: Vec<u8>) -> Result<String, InputError> {
    source::Source::decode(name, bytes).map(|source| source.text)
}
