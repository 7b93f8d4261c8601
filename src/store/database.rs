//! Opening SQLite's database so that it is locked, verified, and unchanged if it is refused.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::error::{Cause, FORMAT};
use super::files::{self, DATABASE, LOG, NOTE};
use super::wal;

/// "SBNK".
const APPLICATION_ID: i64 = 0x5342_4e4b;
/// Of a new database. Each page of a commit takes four system calls, on its way through the log.
pub(super) const PAGE_BYTES: usize = 16 << 10;
/// A write-ahead log of this size is folded into the database.
const FULL_LOG_BYTES: i64 = 4 << 20;
/// A write-ahead log that one large commit has grown past this is cut back.
const LOG_BYTES: usize = 16 << 20;

/// Opens and locks the database, and gives its format. A new one has none.
pub(super) fn connect(directory: &Path) -> Result<(Connection, Option<i64>), Cause> {
    let (path, log) = (directory.join(DATABASE), directory.join(LOG));
    let size = |path: &Path| fs::metadata(path).map_or(0, |file| file.len());
    let was_used = files::acknowledged(directory).is_some();
    let emptied =
        || Cause::Damaged(format!("{DATABASE} is missing or empty, but the branch has run here"));
    // SQLite would delete the log of a database without a page, and it counts one byte as none.
    if size(&path) <= 1 && (size(&path) + size(&log) > 0 || was_used) {
        return Err(emptied());
    }
    files::create(directory)?;
    let had_log = log.exists();
    // SQLite would take a name that begins with `file:` for a URI.
    let database = Connection::open(std::path::absolute(&path)?)?;
    database.busy_timeout(Duration::ZERO)?;
    database.pragma_update(None, "page_size", PAGE_BYTES as i64)?;
    // Closing would fold the log into the database, and a directory that is refused must not change.
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, had_log)?;
    // A large transaction would otherwise spill into a temporary directory, and there may be none.
    database.pragma_update(None, "temp_store", "MEMORY")?;
    // In this mode the lock is kept until the connection closes.
    database.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK")?;
    if had_log && let Some(damage) = wal::find_damage(File::open(&log)?, size(&log))? {
        return Err(Cause::Damaged(damage));
    }
    let number = |name| database.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    let format = match (number("application_id")?, number("user_version")?) {
        (APPLICATION_ID, format @ 1..=FORMAT) => Some(format),
        (APPLICATION_ID, format) if format > FORMAT => return Err(Cause::Newer(format)),
        (APPLICATION_ID, format) => {
            return Err(Cause::Damaged(format!("there is no format {format}")));
        }
        (0, 0) if number("schema_version")? == 0 && was_used => return Err(emptied()),
        (0, 0) if number("schema_version")? == 0 => None,
        _ => return Err(Cause::Foreign(format!("holds a {DATABASE} that is not a branch's"))),
    };
    Ok((database, format))
}

/// Gives a missing permission as the cause, where SQLite says only "disk I/O error" or the like.
/// This drops the process's locks on the database, so it is only for a start that has failed.
pub(super) fn explain(cause: Cause, directory: &Path) -> Cause {
    if !matches!(cause, Cause::Io(_)) {
        return cause;
    }
    let is_denied = |opened: io::Result<File>| {
        opened.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    };
    let open = |name| File::options().read(true).write(true).open(directory.join(name));
    let denied = |what| Cause::Denied(what, ErrorKind::PermissionDenied.into());
    if !directory.is_dir() {
        // It could not be made, and the system has said why.
        cause
    } else if is_denied(tempfile::tempfile_in(directory)) {
        denied("make files in the data directory".into())
    } else if let Some(name) = [DATABASE, LOG, NOTE].into_iter().find(|it| is_denied(open(*it))) {
        denied(format!("read and write {name}"))
    } else {
        cause
    }
}

/// Has SQLite check its own structures, such as the list of free pages, which no checksum covers.
/// Unless it is to check the `whole` file, it checks only that list and the schema.
pub(super) fn verify(database: &Connection, whole: bool) -> Result<(), Cause> {
    let check =
        if whole { "PRAGMA integrity_check" } else { "PRAGMA integrity_check(sqlite_schema)" };
    let verdict: String = database.query_row(check, (), |row| row.get(0))?;
    if verdict == "ok" { Ok(()) } else { Err(Cause::Damaged(verdict.replace('\n', " "))) }
}

/// The bytes in the pages that are in use.
pub(super) fn used_bytes(database: &Connection) -> rusqlite::Result<u64> {
    let number = |name| database.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    Ok(((number("page_count")? - number("freelist_count")?) * number("page_size")?).max(0) as u64)
}

/// Makes a database that has been accepted ready for commits.
pub(super) fn accept(database: &Connection) -> Result<(), Cause> {
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    let page: i64 = database.pragma_query_value(None, "page_size", |row| row.get(0))?;
    database.pragma_update(None, "wal_autocheckpoint", FULL_LOG_BYTES / page)?;
    // Folding the log in syncs what a killed process wrote last, and clears away a torn commit.
    database.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA journal_size_limit = {LOG_BYTES}; PRAGMA wal_checkpoint(TRUNCATE)"
    ))?;
    Ok(())
}

pub(super) fn set_format(database: &Connection, format: i64) -> rusqlite::Result<()> {
    database.execute_batch(&format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {format}"
    ))
}
