//! A branch's state on disk. `proto/store.proto` describes the format.
//!
//! The database holds a checkpoint of the state, in slices, and the commits since. A commit appends
//! one row, whatever the number of requests in it. When the commits have outgrown the checkpoint, a
//! new one is written from a clone of the state, a slice at a time between later commits. It counts
//! once it is whole, and what it replaces is then deleted in the same small steps. So no commit waits
//! for long, and the time to start depends on the size of the state and not on its history.
//!
//! The commits that a checkpoint includes stay for statements, until they take up too much room.
//! So do the writes that are filled in beside them.

pub(crate) mod backup;
mod database;
mod error;
mod files;
mod fills;
mod format_1;
mod head;
mod rows;
mod wal;

use std::fs;
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use crate::bank::journal::Commit;
use crate::bank::state::Place;
use crate::bank::{BankConfig, BranchId, Record, Sizes, State, Wanted};
use crate::encoding::{
    Slices, decode_commit, decode_slice, decode_writes, encode_commit, encode_slices,
};
pub(crate) use error::{Cause, StoreError};
use error::{FORMAT, PLAIN_FORMAT};
use files::Watch;
#[cfg(not(windows))]
pub(crate) use files::publish_new;
pub(crate) use files::{sync_directory, sync_file};
use fills::Fills;
use head::{Checkpoint, Identity};
use rows::Table;

/// About the most that a slice, or a row of a commit, holds.
const ROW_BYTES: usize = 256 << 10;
/// Commits below this size are never worth a checkpoint.
const SMALL_JOURNAL_BYTES: usize = 512 << 10;
/// Commits up to this size are quick to replay, so they may be many times the checkpoint.
const QUICK_JOURNAL_BYTES: usize = 64 << 20;

pub(crate) struct Store {
    directory: PathBuf,
    database: Connection,
    identity: Identity,
    /// The format of what is stored, if anything is.
    format: Option<i64>,
    watch: Option<Watch>,
    fills: Option<Fills>,
    checkpoint: Checkpoint,
    checkpoint_bytes: usize,
    last_commit: i64,
    /// How many writes the stored state has.
    place: Place,
    /// How many bytes the commits may take up before old ones are deleted.
    keep: u64,
    /// The size of the commits since the last checkpoint began, and since the last step of upkeep.
    journal_bytes: usize,
    recent_bytes: usize,
    upkeep: Option<Upkeep>,
}

/// The work that goes on between commits.
enum Upkeep {
    /// Writing a checkpoint, of which `written` is on the disk.
    Write { slices: Slices, written: Checkpoint, bytes: usize },
    /// Deleting the rows that a restart does not need, but for the commits that are kept.
    Delete,
}

impl Store {
    /// The directory of one branch, under that of a whole bank.
    pub fn directory(bank: &Path, branch: BranchId) -> PathBuf {
        bank.join(format!("branch-{branch}"))
    }

    /// Whether a branch has kept its data in this very directory.
    pub fn is_in(directory: &Path) -> bool {
        Self::files(directory).next().is_some()
    }

    /// The branches that have run under a bank's directory, and then the others. Opened in this
    /// order, a directory of another bank is refused before anything is added to it.
    pub fn old_before_new(bank: Option<&Path>, config: &BankConfig) -> [Vec<BranchId>; 2] {
        let has_run = |id: &_| bank.is_some_and(|bank| Self::is_in(&Self::directory(bank, *id)));
        config.branches.iter().copied().partition(has_run).into()
    }

    /// Erases a branch's data, as a staged fault. Other files in the directory stay.
    pub fn wipe(directory: &Path) -> std::io::Result<()> {
        Self::files(directory).try_for_each(fs::remove_file)
    }

    fn files(directory: &Path) -> impl Iterator<Item = PathBuf> {
        let files = [files::NOTE, files::LOG, files::DATABASE].map(|name| directory.join(name));
        files.into_iter().filter(|path| path.exists())
    }

    /// Locks the directory, which is made if need be. Nothing in it changes before it is loaded.
    pub fn open(
        directory: &Path,
        branch: BranchId,
        config: &BankConfig,
    ) -> Result<Self, StoreError> {
        let error = |cause| StoreError { directory: directory.into(), cause };
        // To start empty here would replace the branch whose data is one level down.
        let own = Self::directory(directory, branch);
        if Self::is_in(&own) && !Self::is_in(directory) {
            let why = format!("is a whole bank's. That of branch {branch} is {}", own.display());
            return Err(error(Cause::Foreign(why)));
        }
        if let Some(reason) = files::noted_stop(directory) {
            return Err(error(Cause::Stopped(reason)));
        }
        let (database, format) = database::connect(directory)
            .map_err(|cause| error(database::explain(cause, directory)))?;
        Ok(Self {
            directory: directory.into(),
            database,
            identity: Identity { branch, config: config.clone() },
            format,
            watch: None,
            fills: None,
            checkpoint: Checkpoint::default(),
            checkpoint_bytes: 0,
            last_commit: 0,
            place: 0,
            keep: u64::MAX,
            journal_bytes: 0,
            recent_bytes: 0,
            upkeep: None,
        })
    }

    /// Limits the commits that are kept for statements to about so many bytes.
    pub fn keeping(self, bytes: u64) -> Self {
        Self { keep: bytes, ..self }
    }

    /// Reads and verifies the stored state, and migrates an older format. A new directory has none.
    pub fn load(&mut self, sizes: &Sizes) -> Result<Option<State>, StoreError> {
        let state = self.format.map(|format| self.read(format, sizes)).transpose();
        let accepted = state.and_then(|state| database::accept(&self.database).map(|()| state));
        let state =
            accepted.map_err(|cause| self.error(database::explain(cause, &self.directory)))?;
        match &state {
            Some(state) if self.format == Some(1) => self.replace(state)?,
            Some(_) => self.watch_files()?,
            None => {}
        }
        Ok(state)
    }

    fn read(&mut self, format: i64, sizes: &Sizes) -> Result<State, Cause> {
        let state = match format {
            1 => format_1::read(&self.database, &self.identity, sizes)?,
            _ => self.read_rows(sizes)?,
        };
        self.place = state.log.applied().count();
        // A start must not take longer for the commits that are kept.
        let needed = (self.checkpoint_bytes + self.journal_bytes) as u64;
        let is_quick =
            database::used_bytes(&self.database)? <= 2 * needed + QUICK_JOURNAL_BYTES as u64;
        database::verify(&self.database, format == 1 || is_quick)?;
        match files::acknowledged(&self.directory) {
            Some(acknowledged) if acknowledged > self.last_commit => Err(Cause::Damaged(format!(
                "it holds {} of the {acknowledged} commits that {} counts, so the rest were lost from {} or {}",
                self.last_commit,
                files::NOTE,
                files::LOG,
                files::DATABASE,
            ))),
            _ => Ok(state),
        }
    }

    fn read_rows(&mut self, sizes: &Sizes) -> Result<State, Cause> {
        self.checkpoint = head::read(&self.database, &self.identity)?;
        self.fills = Fills::find(&self.database)?;
        let Checkpoint { slices, last_commit } = self.checkpoint.clone();
        let mut state = None;
        Table::Slices.read(&self.database, slices.start, Some(slices.end), |slice| {
            self.checkpoint_bytes += slice.len();
            state = Some(decode_slice(slice, state.take(), &self.identity.config)?);
            Ok(())
        })?;
        let mut state = state.ok_or_else(|| Cause::Damaged("its checkpoint is empty".into()))?;
        let end = Table::Commits.read(&self.database, last_commit + 1, None, |commit| {
            self.journal_bytes += commit.len();
            decode_commit(commit)?.into_iter().for_each(|record| state.apply(record, sizes));
            Ok(())
        })?;
        (self.last_commit, self.upkeep) = (end - 1, Some(Upkeep::Delete));
        Ok(state)
    }

    /// Stores records in one transaction. They are on the disk when this returns.
    pub fn append(&mut self, records: &[Record]) -> Result<(), StoreError> {
        self.transact(|store| {
            if records.iter().any(|record| matches!(record, Record::Stages(_))) {
                store.need_format(FORMAT)?;
            }
            encode_commit(records, ROW_BYTES).try_for_each(|(place, row)| {
                store.place = store.place.max(place);
                store.last_commit += 1;
                store.journal_bytes += row.len();
                store.recent_bytes += row.len();
                Table::Commits.write_at_place(&store.database, store.last_commit, store.place, &row)
            })?;
            records.iter().try_for_each(|record| match record {
                Record::Filled(writes) => store.fill(writes),
                _ => Ok(()),
            })
        })
    }

    /// Writes that are filled in get their balances from those after them. So they are dropped if
    /// the next has already been deleted for lack of room.
    fn fill(&mut self, writes: &Commit) -> rusqlite::Result<()> {
        let last = writes.last().map_or(0, |(_, entry)| entry.place);
        if last < self.place && !self.has_write(last + 1).unwrap_or(false) {
            return Ok(());
        }
        let fills = self.fills.take().map_or_else(|| Fills::create(&self.database), Ok)?;
        let bytes = self.fills.insert(fills).add(&self.database, writes)?;
        // It counts towards the next checkpoint, after which the journal is trimmed.
        self.journal_bytes += bytes;
        self.recent_bytes += bytes;
        self.place = self.place.max(last);
        Ok(())
    }

    fn has_write(&self, place: Place) -> Result<bool, Cause> {
        let is_there =
            |commit: Vec<u8>| Ok(decode_writes(&commit)?.iter().any(|it| it.1.place == place));
        Ok(self.filled_at(place)?.is_some()
            || self.commit_at(place)?.map_or(Ok::<_, Cause>(false), is_there)?)
    }

    fn need_format(&mut self, format: i64) -> rusqlite::Result<()> {
        if self.format >= Some(format) {
            return Ok(());
        }
        self.format = Some(format);
        database::set_format(&self.database, format)
    }

    /// The commit that has the write at this place, if that is kept. If not, it may be another.
    pub fn commit_at(&self, place: Place) -> Result<Option<Vec<u8>>, Cause> {
        if let Some(filled) = self.filled_at(place)? {
            return Ok(Some(filled));
        }
        let position = Table::Commits.find(&self.database, place, self.last_commit)?;
        position.map(|position| Table::Commits.read_one(&self.database, position)).transpose()
    }

    fn filled_at(&self, place: Place) -> Result<Option<Vec<u8>>, Cause> {
        self.fills.as_ref().map_or(Ok(None), |fills| fills.at(&self.database, place))
    }

    /// The commit that a statement of this account needs next.
    pub fn find(&self, account: &str, wanted: &Wanted) -> Result<Option<Vec<u8>>, Cause> {
        match (wanted, &self.fills) {
            (Wanted::At(place), _) => self.commit_at(*place),
            (Wanted::Among(places), Some(fills)) => {
                fills.latest(&self.database, account, places.clone())
            }
            (Wanted::Among(_), None) => Ok(None),
        }
    }

    /// Replaces the stored state with this one, in one transaction.
    pub fn replace(&mut self, state: &State) -> Result<(), StoreError> {
        self.transact(|store| {
            if store.format == Some(1) {
                store.database.execute_batch(format_1::REMOVE)?;
            }
            if store.format < Some(PLAIN_FORMAT) {
                Table::ALL.iter().try_for_each(|table| table.create(&store.database))?;
            }
            store.need_format(if state.roster.stages().is_empty() {
                PLAIN_FORMAT
            } else {
                FORMAT
            })?;
            // It counts as a commit, so that its loss would be noticed.
            store.last_commit += 1;
            store.place = state.log.applied().count();
            store.begin_checkpoint(state.clone());
            while store.has_upkeep() {
                store.step(usize::MAX)?;
            }
            Ok(())
        })?;
        self.watch_files()
    }

    /// Makes every later [`Self::open`] of this directory fail, with the reason.
    pub fn note_stop(&self, reason: &str) -> std::io::Result<()> {
        files::note_stop(&self.directory, reason)
    }

    /// Whether it is time for [`Self::begin_checkpoint`].
    pub fn wants_checkpoint(&self) -> bool {
        let quick = (16 * self.checkpoint_bytes).clamp(SMALL_JOURNAL_BYTES, QUICK_JOURNAL_BYTES);
        self.upkeep.is_none() && self.journal_bytes > quick.max(self.checkpoint_bytes)
    }

    /// Takes the state as the last commit left it, for [`Self::do_upkeep`] to write.
    pub fn begin_checkpoint(&mut self, state: State) {
        let first = self.checkpoint.slices.end;
        let written = Checkpoint { slices: first..first, last_commit: self.last_commit };
        self.upkeep =
            Some(Upkeep::Write { slices: encode_slices(state, ROW_BYTES), written, bytes: 0 });
        self.journal_bytes = 0;
    }

    pub fn has_upkeep(&self) -> bool {
        self.upkeep.is_some()
    }

    /// Takes one small step of the work between commits. To keep ahead of them, it is larger after
    /// a large one.
    pub fn do_upkeep(&mut self) -> Result<(), StoreError> {
        let bytes = ROW_BYTES.max(2 * std::mem::take(&mut self.recent_bytes));
        if self.has_upkeep() { self.transact(|store| store.step(bytes)) } else { Ok(()) }
    }

    fn step(&mut self, budget: usize) -> rusqlite::Result<()> {
        match &mut self.upkeep {
            Some(Upkeep::Write { slices, written, bytes }) => {
                let mut spent = 0;
                while spent < budget {
                    let Some(slice) = slices.next() else {
                        (self.checkpoint, self.checkpoint_bytes) = (written.clone(), *bytes);
                        // Freeing what only the clone still held would hold up the next commit.
                        let finished = self.upkeep.replace(Upkeep::Delete);
                        let _ = std::thread::Builder::new().spawn(move || drop(finished));
                        return head::write(&self.database, &self.identity, &self.checkpoint);
                    };
                    Table::Slices.write(&self.database, written.slices.end, &slice)?;
                    written.slices.end += 1;
                    *bytes += slice.len();
                    spent += slice.len().max(ROW_BYTES / 2);
                }
            }
            Some(Upkeep::Delete) => {
                let slices = &self.checkpoint.slices;
                // Deleting a row costs far less than writing it.
                let most = budget.saturating_mul(4);
                let delete =
                    |table: Table, range, bytes| table.delete_some(&self.database, range, bytes);
                let allowed = self.keep.saturating_add(self.checkpoint_bytes as u64);
                let excess = database::used_bytes(&self.database)?.saturating_sub(allowed);
                // Slices after the checkpoint are from one that a stop cut short.
                let found = delete(Table::Slices, 0..slices.start, most)?
                    || delete(Table::Slices, slices.end..i64::MAX, most)?
                    || self.delete_oldest(excess.min(most as u64) as usize)?;
                self.upkeep.take_if(|_| !found);
            }
            None => {}
        }
        Ok(())
    }

    /// Deletes about so many bytes from the beginning of the journal. Returns whether there were any.
    fn delete_oldest(&self, bytes: usize) -> rusqlite::Result<bool> {
        let (database, last) = (&self.database, self.checkpoint.last_commit);
        let Some(fills) = &self.fills else {
            return Table::Commits.delete_some(database, 0..last + 1, bytes);
        };
        let later = fills.first(database)?.map(|place| Table::Commits.find(database, place, last));
        let older = 0..later.transpose()?.flatten().map_or(last + 1, |it| it.min(last + 1));
        Ok(Table::Commits.delete_some(database, older, bytes)?
            || fills.delete_some(database, bytes)?)
    }

    /// Fails if the files no longer hold what was stored.
    pub fn check_files(&self) -> Result<(), StoreError> {
        self.watch.iter().try_for_each(Watch::before_commit).map_err(|cause| self.error(cause))
    }

    /// Makes some changes together, and durably. After an error the store must not be used again.
    fn transact(
        &mut self,
        change: impl FnOnce(&mut Self) -> rusqlite::Result<()>,
    ) -> Result<(), StoreError> {
        let run = |store: &Self, statement| store.database.prepare_cached(statement)?.execute(());
        self.check_files()?;
        let committed =
            run(self, "BEGIN").and_then(|_| change(self)).and_then(|()| run(self, "COMMIT"));
        committed.map_err(|error| self.error(Cause::Write(error.to_string())))?;
        let noted =
            self.watch.iter_mut().try_for_each(|watch| watch.after_commit(self.last_commit));
        noted.map_err(|cause| self.error(cause))
    }

    fn watch_files(&mut self) -> Result<(), StoreError> {
        let watch = Watch::begin(&self.directory, self.last_commit);
        let watch = watch.map_err(|cause| self.error(database::explain(cause, &self.directory)));
        self.watch = Some(watch?);
        Ok(())
    }

    fn error(&self, cause: Cause) -> StoreError {
        StoreError { directory: self.directory.clone(), cause }
    }
}

#[cfg(test)]
mod tests;
