//! The writes that were filled into the journal afterwards: from a peer's, or from a backup.
//!
//! They come latest first, so none can point to its account's previous payment as a commit's writes
//! do. A second table therefore says which accounts each row mentions. A directory gets both tables
//! with its first such row, and version 0.1.1 passes over them.

use std::collections::BTreeSet;
use std::ops::Range;

use rusqlite::{Connection, OptionalExtension};

use super::error::Cause;
use super::rows::Table;
use crate::bank::journal::Commit;
use crate::bank::state::{Change, Entry, Place};
use crate::causal::Write;
use crate::encoding::encode_writes;

/// A statement decodes a whole row for one line, and smaller rows repeat more mentions.
const ROW_WRITES: usize = 1_024;
/// How many rows one search passes over, since a commit has to wait for it.
const SEARCHED_ROWS: i64 = 256;

/// The tables, once they exist. A row's position is the place of its first write.
pub(super) struct Fills(());

impl Fills {
    pub fn find(database: &Connection) -> rusqlite::Result<Option<Self>> {
        Ok(database.table_exists(None, "fills")?.then_some(Self(())))
    }

    pub fn create(database: &Connection) -> rusqlite::Result<Self> {
        Table::Fills.create(database)?;
        database.execute_batch(
            "CREATE TABLE mentions (position INTEGER, account INTEGER, \
             PRIMARY KEY (position, account)) WITHOUT ROWID",
        )?;
        Ok(Self(()))
    }

    /// Adds writes whose places follow each other. Returns their size.
    pub fn add(&self, database: &Connection, writes: &Commit) -> rusqlite::Result<usize> {
        writes.chunks(ROW_WRITES).map(|row| Self::add_row(database, row)).sum()
    }

    fn add_row(
        database: &Connection,
        writes: &[(Write<Change>, Entry)],
    ) -> rusqlite::Result<usize> {
        let Some(((_, first), (_, last))) = writes.first().zip(writes.last()) else { return Ok(0) };
        let (position, row) = (first.place as i64, encode_writes(writes));
        Table::Fills.write_at_place(database, position, last.place, &row)?;
        let changes = writes.iter().flat_map(|(write, _)| write.payload.operation.changes());
        let accounts: BTreeSet<_> = changes.map(|(account, _)| hash(account)).collect();
        let mut insert = database.prepare_cached("REPLACE INTO mentions VALUES (?, ?)")?;
        accounts.into_iter().try_for_each(|it| insert.execute((position, it)).map(drop))?;
        Ok(row.len())
    }

    /// The row that has the write at this place.
    pub fn at(&self, database: &Connection, place: Place) -> Result<Option<Vec<u8>>, Cause> {
        let mut select = database.prepare_cached(
            "SELECT position, place FROM fills WHERE position <= ? ORDER BY position DESC LIMIT 1",
        )?;
        match select.query_row((place as i64,), |row| row.try_into()).optional()? {
            Some::<(i64, i64)>((position, last)) if last >= place as i64 => {
                Table::Fills.read_one(database, position).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// A row that begins at one of these places, such that no later one has a payment of the account.
    pub fn latest(
        &self,
        database: &Connection,
        account: &str,
        places: Range<Place>,
    ) -> Result<Option<Vec<u8>>, Cause> {
        let mut select = database.prepare_cached(
            "SELECT position, EXISTS \
             (SELECT 1 FROM mentions WHERE position = fills.position AND account = ?) \
             FROM fills WHERE position >= ? AND position < ? ORDER BY position DESC",
        )?;
        let mut rows = select.query((hash(account), places.start as i64, places.end as i64))?;
        let mut searched = 0;
        while let Some(row) = rows.next()? {
            searched += 1;
            if row.get(1)? || searched == SEARCHED_ROWS {
                return Table::Fills.read_one(database, row.get(0)?).map(Some);
            }
        }
        Ok(None)
    }

    /// The place of the oldest write.
    pub fn first(&self, database: &Connection) -> rusqlite::Result<Option<Place>> {
        let mut select = database.prepare_cached("SELECT min(position) FROM fills")?;
        Ok(select.query_row((), |row| row.get::<_, Option<i64>>(0))?.map(|it| it as Place))
    }

    /// Deletes the oldest rows, about `bytes` of them. Returns whether there were any.
    pub fn delete_some(&self, database: &Connection, bytes: usize) -> rusqlite::Result<bool> {
        let found = Table::Fills.delete_some(database, 0..i64::MAX, bytes)?;
        let first = self.first(database)?.map_or(i64::MAX, |place| place as i64);
        database.prepare_cached("DELETE FROM mentions WHERE position < ?")?.execute((first,))?;
        Ok(found)
    }
}

/// Two names with one hash only cost a row that is read in vain.
fn hash(account: &str) -> i32 {
    crc32fast::hash(account.as_bytes()) as i32
}
