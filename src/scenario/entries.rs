//! Builds a scenario from the entries of a file. Branches come first, wherever they stand, and
//! then customers, because the entries that follow name them.

use std::path::Path;

use super::Scenario;
use super::branch_entries::Branches;
use super::document::Document;
use super::events::Customers;
use super::fault_entries::{FaultType, Faults};
use super::fields::{Fields, Shape, Warnings};
use super::settings_entry::FileSettings;
use super::source::{InputError, Source};

#[derive(Clone, Copy)]
enum Type {
    Customer,
    Branch,
    Settings,
    Fault(FaultType),
}

const TYPES: &[(&str, Type)] = &[
    ("customer", Type::Customer),
    ("client", Type::Customer),
    ("branch", Type::Branch),
    ("bank", Type::Branch),
    ("settings", Type::Settings),
    ("link", Type::Fault(FaultType::Link)),
    ("message", Type::Fault(FaultType::Message)),
    ("partition", Type::Fault(FaultType::Partition)),
    ("crash", Type::Fault(FaultType::Crash)),
    ("wipe", Type::Fault(FaultType::Wipe)),
    ("pause", Type::Fault(FaultType::Pause)),
    ("disk", Type::Fault(FaultType::Disk)),
    ("copy", Type::Fault(FaultType::Copy)),
    ("replace", Type::Fault(FaultType::Replace)),
    ("restore", Type::Fault(FaultType::Restore)),
    ("foreign", Type::Fault(FaultType::Foreign)),
    ("backup", Type::Fault(FaultType::Backup)),
    ("join", Type::Fault(FaultType::Join)),
    ("leave", Type::Fault(FaultType::Leave)),
];

const ENTRY: Shape = Shape::new("entry", &["type"]);

impl Scenario {
    /// Reads a file or a pipe. The strings are warnings, ready to print.
    pub fn read(path: &Path) -> Result<(Self, Vec<String>), InputError> {
        Self::from_source(Source::read(path)?)
    }

    /// Like [`Self::read`], for bytes that messages call `name`.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<(Self, Vec<String>), InputError> {
        Self::from_source(Source::decode(name, bytes.to_vec())?)
    }

    fn from_source(source: Source) -> Result<(Self, Vec<String>), InputError> {
        let document = Document::parse(source)?;
        let root = document.root();
        let mut warnings = Warnings::default();
        let mut branches = Branches::default();
        let mut settings = FileSettings::default();
        let (mut customer_entries, mut fault_entries) = (Vec::new(), Vec::new());
        for entry in root.children() {
            match Fields::peek(entry, &ENTRY)?.require("type")?.choice("type", TYPES)? {
                Type::Branch => branches.add(entry, &mut warnings)?,
                Type::Settings => settings.add(entry, &mut warnings)?,
                Type::Customer => customer_entries.push(entry),
                Type::Fault(fault) => fault_entries.push((entry, fault)),
            }
        }
        let Some(opening) = branches.opening() else {
            return Err(root.error(
                "the file declares no branches: add an entry such as \
                 {\"id\": 1, \"type\": \"branch\", \"balance\": 0}",
            ));
        };
        let mut customers = Customers::new(&branches);
        for entry in customer_entries {
            customers.add(entry, &mut warnings)?;
        }
        let mut faults = Faults::new(&branches, &customers.visits);
        for (entry, fault) in fault_entries {
            faults.add(entry, fault, &mut warnings)?;
        }
        let (faults, format, visits) = (faults.faults, customers.format, customers.visits);
        let branches = branches.into_addresses();
        Ok((Self { branches, opening, visits, faults, settings, format }, warnings.into_lines()))
    }
}
