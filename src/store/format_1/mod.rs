//! Reads a directory of format 1, in order to migrate it.
//!
//! It has one table, `journal (position, kind, data, checksum)`. The rows of kind 0 hold its identity
//! in JSON. Those of kind 1 hold a checkpoint, and those of kind 2 lists of records, in postcard.

mod convert;
mod stored;

use std::fmt::Display;

use rusqlite::Connection;

use super::error::Cause;
use super::head::Identity;
use super::rows::checksum;
use crate::bank::{BranchId, Sizes, State};

/// What removes format 1 from a database.
pub(super) const REMOVE: &str = "DROP TABLE journal";

/// Reads and verifies the state, which must be that of `expected`.
pub(super) fn read(
    database: &Connection,
    expected: &Identity,
    sizes: &Sizes,
) -> Result<State, Cause> {
    let unreadable =
        |what: &str, error: &dyn Display| Cause::Damaged(format!("{what} cannot be read: {error}"));
    let [identity, checkpoint, journal] = read_rows(database)?;
    let stored::Identity { branch, charter } =
        serde_json::from_slice(&identity).map_err(|error| unreadable("its identity", &error))?;
    expected.check(&Identity { branch: BranchId(branch), config: convert::config(charter) })?;

    let mut state: stored::State =
        postcard::from_bytes(&checkpoint).map_err(|error| unreadable("its checkpoint", &error))?;
    drop(checkpoint);
    let mut rest = journal.as_slice();
    while !rest.is_empty() {
        let records: Vec<stored::Record>;
        (records, rest) =
            postcard::take_from_bytes(rest).map_err(|error| unreadable("a record", &error))?;
        records.into_iter().for_each(|record| state.apply(record, sizes.outcomes));
    }
    Ok(convert::state(state, &expected.config))
}

/// The data of each kind of row, joined.
fn read_rows(database: &Connection) -> Result<[Vec<u8>; 3], Cause> {
    let mut parts: [Vec<u8>; 3] = Default::default();
    let mut select =
        database.prepare("SELECT position, kind, data, checksum FROM journal ORDER BY position")?;
    let (mut rows, mut position) = (select.query(())?, 0);
    while let Some(row) = rows.next()? {
        position += 1;
        let (kind, data): (u8, Vec<u8>) = (row.get(1)?, row.get(2)?);
        let is_sound = (row.get(0)?, row.get(3)?) == (position, checksum(position, kind, &data));
        match parts.get_mut(usize::from(kind)) {
            Some(part) if is_sound => part.extend(data),
            _ => return Err(Cause::Damaged(format!("row {position} does not match its checksum"))),
        }
    }
    Ok(parts)
}
