//! A branch's state on disk. `docs/durability.md` describes the format.
//!
//! The database holds one table of checksummed rows: who the directory belongs to, then a checkpoint
//! of the state, then the records since. A commit appends one row, whatever the number of requests
//! in it. When the records have grown to half the checkpoint's size, a new checkpoint replaces
//! them, so the time to start depends on the size of the state and not on its history.

mod wal;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode};
use serde::{Deserialize, Serialize};

use crate::bank::{BankConfig, BranchId, Record, Sizes, State, encode};

const FILE: &str = "branch.sqlite";
const LOG_FILE: &str = "branch.sqlite-wal";
const FORMAT: i64 = 1;
/// "SBNK".
const APPLICATION_ID: i64 = 0x5342_4e4b;
const ROW_BYTES: usize = 1 << 20;
/// Records below this size are never worth a checkpoint.
const SMALL_JOURNAL_BYTES: usize = 512 << 10;

const IDENTITY: u8 = 0;
const CHECKPOINT: u8 = 1;
const RECORDS: u8 = 2;

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", directory.display())]
pub(crate) struct StoreError {
    directory: PathBuf,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("the data directory is in use by another process")]
    InUse,
    #[error(
        "the data has format {0}, which is newer than this program's format {FORMAT}: use a newer session-bank"
    )]
    Newer(i64),
    #[error("the data directory {0}")]
    Foreign(String),
    #[error(
        "the data is damaged: {0}. It was left as it is. Move the directory away and start with an empty one, \
         so that the branch catches up from its peers"
    )]
    Damaged(String),
    #[error("cannot use the data directory: {0}")]
    Io(String),
    #[error("cannot write to the disk, so nothing more is acknowledged: {0}")]
    Write(String),
}

impl From<rusqlite::Error> for Cause {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::*;
        match error.sqlite_error_code() {
            Some(DatabaseBusy | DatabaseLocked) => Self::InUse,
            Some(
                CannotOpen | PermissionDenied | ReadOnly | DiskFull | SystemIoFailure | OutOfMemory,
            ) => Self::Io(error.to_string()),
            _ => Self::Damaged(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Cause {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

#[derive(Serialize, Deserialize)]
struct Identity {
    branch: BranchId,
    #[serde(rename = "charter")]
    config: BankConfig,
}

pub(crate) struct Store {
    directory: PathBuf,
    database: Connection,
    identity: Identity,
    is_new: bool,
    /// The position of the last row.
    position: i64,
    checkpoint_bytes: usize,
    journal_bytes: usize,
}

impl Store {
    /// The directory of one branch, under that of a whole bank.
    pub fn directory(bank: &Path, branch: BranchId) -> PathBuf {
        bank.join(format!("branch-{branch}"))
    }

    /// Whether a branch has kept its data in this very directory.
    pub fn is_in(directory: &Path) -> bool {
        directory.join(FILE).exists()
    }

    /// The branches that have run under a bank's directory, and then the others. Opened in this
    /// order, a directory of another bank is refused before anything is added to it.
    pub fn old_before_new(bank: Option<&Path>, config: &BankConfig) -> [Vec<BranchId>; 2] {
        let has_run = |id: &_| bank.is_some_and(|bank| Self::is_in(&Self::directory(bank, *id)));
        config.branches.iter().copied().partition(has_run).into()
    }

    /// Erases a branch's data, as a staged fault. Other files in the directory stay.
    pub fn wipe(directory: &Path) -> std::io::Result<()> {
        let files = [LOG_FILE, FILE].map(|name| directory.join(name));
        files.iter().filter(|path| path.exists()).try_for_each(fs::remove_file)
    }

    /// Locks the directory, which is made if need be. Nothing in it changes before the first commit.
    pub fn open(
        directory: &Path,
        branch: BranchId,
        config: &BankConfig,
    ) -> Result<Self, StoreError> {
        let (database, is_new) = connect(directory)
            .map_err(|cause| StoreError { directory: directory.into(), cause })?;
        let identity = Identity { branch, config: config.clone() };
        Ok(Self {
            directory: directory.into(),
            database,
            identity,
            is_new,
            position: 0,
            checkpoint_bytes: 0,
            journal_bytes: 0,
        })
    }

    /// Reads and verifies the stored state. A new directory has none.
    pub fn load(&mut self, sizes: &Sizes) -> Result<Option<State>, StoreError> {
        let state = if self.is_new { Ok(None) } else { self.read(sizes).map(Some) };
        let prepared = state.and_then(|state| {
            self.database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
            self.database.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON",
            )?;
            // A process that was killed may have written its last commit and not synced it.
            let log = self.directory.join(LOG_FILE);
            if log.exists() {
                File::options().write(true).open(log)?.sync_all()?;
            }
            Ok(state)
        });
        prepared.map_err(|cause| self.error(cause))
    }

    /// Whether the next commit should be a [`Self::checkpoint`].
    pub fn wants_checkpoint(&self) -> bool {
        self.journal_bytes > SMALL_JOURNAL_BYTES.max(self.checkpoint_bytes / 2)
    }

    /// Stores records in one transaction. They are on the disk when this returns.
    pub fn append(&mut self, records: &[Record]) -> Result<(), StoreError> {
        let bytes = encode(&records);
        self.journal_bytes += bytes.len();
        self.write("", &[(RECORDS, &bytes)])
    }

    /// Replaces all that is stored with an encoded [`State`], in one transaction.
    pub fn checkpoint(&mut self, state: &[u8]) -> Result<(), StoreError> {
        let identity = serde_json::to_vec(&self.identity)
            .map_err(|error| self.error(Cause::Write(error.to_string())))?;
        let prelude = if std::mem::take(&mut self.is_new) {
            format!(
                "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};
                 CREATE TABLE journal (position INTEGER PRIMARY KEY, kind INTEGER, data BLOB, checksum INTEGER)"
            )
        } else {
            "DELETE FROM journal".into()
        };
        (self.position, self.checkpoint_bytes, self.journal_bytes) = (0, state.len(), 0);
        self.write(&prelude, &[(IDENTITY, &identity), (CHECKPOINT, state)])
    }

    fn write(&mut self, prelude: &str, parts: &[(u8, &[u8])]) -> Result<(), StoreError> {
        let mut transact = || {
            self.database.prepare_cached("BEGIN")?.execute(())?;
            self.database.execute_batch(prelude)?;
            let mut insert =
                self.database.prepare_cached("INSERT INTO journal VALUES (?, ?, ?, ?)")?;
            for (kind, bytes) in parts {
                for data in bytes.chunks(ROW_BYTES) {
                    self.position += 1;
                    insert.execute((
                        self.position,
                        kind,
                        data,
                        checksum(self.position, *kind, data),
                    ))?;
                }
            }
            self.database.prepare_cached("COMMIT")?.execute(())
        };
        transact()
            .map(drop)
            .map_err(|error: rusqlite::Error| self.error(Cause::Write(error.to_string())))
    }

    fn read(&mut self, sizes: &Sizes) -> Result<State, Cause> {
        let verdict: String =
            self.database.pragma_query_value(None, "integrity_check", |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Cause::Damaged(verdict.replace('\n', " ")));
        }
        let mut parts: [Vec<u8>; 3] = Default::default();
        let mut select = self
            .database
            .prepare("SELECT position, kind, data, checksum FROM journal ORDER BY position")?;
        let mut rows = select.query(())?;
        while let Some(row) = rows.next()? {
            self.position += 1;
            let (kind, data): (u8, Vec<u8>) = (row.get(1)?, row.get(2)?);
            let is_sound =
                (row.get(0)?, row.get(3)?) == (self.position, checksum(self.position, kind, &data));
            match parts.get_mut(usize::from(kind)) {
                Some(part) if is_sound => part.extend(data),
                _ => {
                    return Err(Cause::Damaged(format!(
                        "row {} does not match its checksum",
                        self.position
                    )));
                }
            }
        }
        let [identity, checkpoint, journal] = parts;
        let unreadable = |what: &str, error: &dyn std::fmt::Display| {
            Cause::Damaged(format!("{what} cannot be read: {error}"))
        };
        self.check_owner(
            &serde_json::from_slice(&identity)
                .map_err(|error| unreadable("its identity", &error))?,
        )?;

        let mut state: State = postcard::from_bytes(&checkpoint)
            .map_err(|error| unreadable("its checkpoint", &error))?;
        let mut rest = journal.as_slice();
        while !rest.is_empty() {
            let records: Vec<Record>;
            (records, rest) =
                postcard::take_from_bytes(rest).map_err(|error| unreadable("a record", &error))?;
            records.into_iter().for_each(|record| state.apply(record, sizes));
        }
        (self.checkpoint_bytes, self.journal_bytes) = (checkpoint.len(), journal.len());
        Ok(state)
    }

    fn check_owner(&self, stored: &Identity) -> Result<(), Cause> {
        let Identity { branch, config } = &self.identity;
        if stored.branch != *branch {
            Err(Cause::Foreign(format!(
                "belongs to branch {}, not to branch {branch}",
                stored.branch
            )))
        } else if stored.config != *config {
            let differences = stored.config.differences("in the directory", config, "in this run");
            Err(Cause::Foreign(format!("belongs to another bank: {differences}")))
        } else {
            Ok(())
        }
    }

    fn error(&self, cause: Cause) -> StoreError {
        StoreError { directory: self.directory.clone(), cause }
    }
}

/// Opens and locks the database, and says whether it is new.
fn connect(directory: &Path) -> Result<(Connection, bool), Cause> {
    make_directory(directory)?;
    let (path, log) = (directory.join(FILE), directory.join(LOG_FILE));
    let size = |path: &Path| fs::metadata(path).map_or(0, |file| file.len());
    if size(&path) == 0 && size(&log) > 0 {
        // SQLite would delete the log.
        return Err(Cause::Damaged(format!(
            "{FILE} is missing or empty, but its write-ahead log is there"
        )));
    }
    let had_log = log.exists();
    let database = Connection::open(&path)?;
    database.busy_timeout(Duration::ZERO)?;
    // Closing would fold the log into the database, and a directory that is refused must not change.
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, had_log)?;
    // In this mode the lock is kept until the connection closes.
    database.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK")?;
    if had_log && let Some(damage) = wal::find_damage(&fs::read(&log)?) {
        return Err(Cause::Damaged(damage));
    }
    let number = |name| database.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    let is_new = match (number("application_id")?, number("user_version")?) {
        (APPLICATION_ID, FORMAT) => false,
        (APPLICATION_ID, format) if format > FORMAT => return Err(Cause::Newer(format)),
        (APPLICATION_ID, format) => {
            return Err(Cause::Damaged(format!("there is no format {format}")));
        }
        (0, 0) if number("schema_version")? == 0 => true,
        _ => return Err(Cause::Foreign(format!("holds a {FILE} that is not a branch's"))),
    };
    Ok((database, is_new))
}

/// Makes a directory so that it outlasts a power cut. SQLite sees to the files in it.
fn make_directory(directory: &Path) -> std::io::Result<()> {
    let absolute = std::path::absolute(directory)?;
    let made = absolute.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&absolute)?;
    if cfg!(unix) {
        absolute
            .ancestors()
            .skip(1)
            .take(made)
            .try_for_each(|parent| File::open(parent)?.sync_all())?;
    }
    Ok(())
}

fn checksum(position: i64, kind: u8, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&position.to_le_bytes());
    hasher.update(&[kind]);
    hasher.update(data);
    hasher.finalize()
}
