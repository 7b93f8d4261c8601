//! The tables of the database. Each holds numbered rows of bytes, with a checksum.

use std::ops::Range;

use rusqlite::{Connection, OptionalExtension};

use super::error::Cause;
use crate::bank::state::Place;
use crate::encoding::Unreadable;

/// The most rows that are deleted in one step.
const ROWS_PER_STEP: usize = 2_048;

/// The number goes into each row's checksum.
#[derive(Clone, Copy)]
pub(super) enum Table {
    Head = 0,
    Slices = 1,
    Commits = 2,
    Fills = 3,
}

impl Table {
    /// Those that every directory has.
    pub const ALL: [Self; 3] = [Self::Head, Self::Slices, Self::Commits];

    fn name(self) -> &'static str {
        match self {
            Self::Head => "head",
            Self::Slices => "slices",
            Self::Commits => "commits",
            Self::Fills => "fills",
        }
    }

    pub fn create(self, database: &Connection) -> rusqlite::Result<()> {
        // `place` comes before `data`, so that it can be read without that.
        let columns = "position INTEGER PRIMARY KEY, place INTEGER, data BLOB, checksum INTEGER";
        database.execute_batch(&format!("CREATE TABLE {} ({columns})", self.name()))
    }

    pub fn write(self, database: &Connection, position: i64, data: &[u8]) -> rusqlite::Result<()> {
        self.write_at_place(database, position, 0, data)
    }

    /// Writes a row that is found by a write's `place`, which never falls from one row to the next.
    pub fn write_at_place(
        self,
        database: &Connection,
        position: i64,
        place: Place,
        data: &[u8],
    ) -> rusqlite::Result<()> {
        let mut insert = database
            .prepare_cached(&format!("REPLACE INTO {} VALUES (?, ?, ?, ?)", self.name()))?;
        insert
            .execute((position, place as i64, data, checksum(position, self as u8, data)))
            .map(drop)
    }

    /// The position of the first row, up to `last`, whose place is this one or later.
    pub fn find(
        self,
        database: &Connection,
        place: Place,
        last: i64,
    ) -> rusqlite::Result<Option<i64>> {
        let mut select = database.prepare_cached(&format!(
            "SELECT position, place FROM {} WHERE position >= ? ORDER BY position LIMIT 1",
            self.name()
        ))?;
        let (mut range, mut found) = (0..last + 1, None);
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match select.query_row((middle,), |row| <(i64, i64)>::try_from(row)).optional()? {
                Some((_, reached)) if reached < place as i64 => range.start = middle + 1,
                row => (range.end, found) = (middle, row.map(|(position, _)| position)),
            }
        }
        Ok(found)
    }

    /// Verifies the rows from `first` up to `end`, or else all later ones, and hands each to `take`.
    /// Returns the position after the last.
    pub fn read(
        self,
        database: &Connection,
        first: i64,
        end: Option<i64>,
        mut take: impl FnMut(&[u8]) -> Result<(), Unreadable>,
    ) -> Result<i64, Cause> {
        let name = self.name();
        let damaged = |position, fault: &str| {
            Cause::Damaged(format!("row {position} of the table {name} {fault}"))
        };
        let mut select = database.prepare(&format!(
            "SELECT position, data, checksum FROM {name} WHERE position >= ? AND position < ? ORDER BY position"
        ))?;
        let (mut rows, mut position) = (select.query((first, end.unwrap_or(i64::MAX)))?, first);
        while let Some(row) = rows.next()? {
            let data = row.get_ref(1)?.as_blob().unwrap_or_default();
            if row.get::<_, i64>(0)? != position {
                return Err(damaged(position, "is missing"));
            } else if row.get::<_, u32>(2)? != checksum(position, self as u8, data) {
                return Err(damaged(position, "does not match its checksum"));
            }
            take(data).map_err(|error| damaged(position, &format!("cannot be read: {error}")))?;
            position += 1;
        }
        if end.is_some_and(|end| position < end) {
            Err(damaged(position, "is missing"))
        } else {
            Ok(position)
        }
    }

    pub fn read_one(self, database: &Connection, position: i64) -> Result<Vec<u8>, Cause> {
        let mut data = Vec::new();
        self.read(database, position, Some(position + 1), |row| {
            data.extend_from_slice(row);
            Ok(())
        })?;
        Ok(data)
    }

    /// Deletes the first rows in a range, about `bytes` of them. Returns whether there were any.
    pub fn delete_some(
        self,
        database: &Connection,
        range: Range<i64>,
        bytes: usize,
    ) -> rusqlite::Result<bool> {
        let rows_in_range = format!("FROM {} WHERE position >= ? AND position < ?", self.name());
        let mut select = database.prepare_cached(&format!(
            "SELECT position, length(data) {rows_in_range} ORDER BY position LIMIT {ROWS_PER_STEP}"
        ))?;
        let (mut rows, mut end, mut found) =
            (select.query((range.start, range.end))?, range.start, 0);
        while found < bytes
            && let Some(row) = rows.next()?
        {
            end = row.get::<_, i64>(0)?.saturating_add(1);
            found += row.get::<_, u32>(1).unwrap_or(0) as usize;
        }
        drop(rows);
        Ok(database
            .prepare_cached(&format!("DELETE {rows_in_range}"))?
            .execute((range.start, end))?
            > 0)
    }
}

pub(super) fn checksum(position: i64, table: u8, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&position.to_le_bytes());
    hasher.update(&[table]);
    hasher.update(data);
    hasher.finalize()
}
