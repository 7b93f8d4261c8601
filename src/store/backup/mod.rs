//! Backup files, and the data directories that are made from one. Nothing here replaces a file.

mod format;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::files::{DATABASE, LOG, create_directory, publish_new, sync_directory, sync_file};
use super::{Store, StoreError};
use crate::bank::{Backup, BankConfig, BranchId, Sizes};
pub(crate) use format::{Decoder, PART_BYTES, Unusable, encode};

#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupError {
    #[error("{} exists, and is never overwritten: choose another place", .0.display())]
    Exists(PathBuf),
    #[error("cannot use {}: {}", .0.display(), .1)]
    Path(PathBuf, #[source] io::Error),
    #[error("{}: {}", .0.display(), .1)]
    Unusable(PathBuf, Unusable),
    #[error(
        "the backup cannot be restored: {0}. Use another, or restore it with `local` withdrawals"
    )]
    Overdrawn(String),
    #[error("cannot write {}: {}", .0.display(), .1)]
    Write(PathBuf, #[source] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Fails if anything is at this path, even a link that leads nowhere.
pub(crate) fn check_free(path: &Path) -> Result<(), BackupError> {
    if path.symlink_metadata().is_ok() { Err(BackupError::Exists(path.into())) } else { Ok(()) }
}

/// Where a backup is to go.
pub(crate) struct Draft {
    path: PathBuf,
    place: Place,
}

enum Place {
    /// A file that gets its name only once it is whole, and that only its owner can read.
    New(NamedTempFile),
    /// A pipe, a device, or an empty file such as one that is mounted. A reader can tell if the
    /// backup was cut short.
    Given(File),
}

impl Draft {
    /// Makes sure that the file can be written, before any branch is asked.
    pub fn create(path: &Path) -> Result<Self, BackupError> {
        let unusable = |error| BackupError::Path(path.into(), error);
        if path.metadata().is_ok_and(|found| takes_a_stream(&found)) {
            return Ok(Self::to(File::options().append(true).open(path).map_err(unusable)?, path));
        }
        check_free(path)?;
        let directory = std::path::absolute(path).map_err(unusable)?.with_file_name("");
        let file = NamedTempFile::with_prefix_in(".backup-", directory).map_err(unusable)?;
        Ok(Self { path: path.into(), place: Place::New(file) })
    }

    /// Into a stream that is open, which messages call `path`.
    pub fn to(stream: File, path: &Path) -> Self {
        Self { path: path.into(), place: Place::Given(stream) }
    }

    pub fn write(self, backup: Backup) -> Result<(), BackupError> {
        let fill = |mut file: &File| {
            encode(backup).try_for_each(|bytes| file.write_all(&bytes))?;
            if file.metadata().is_ok_and(|it| it.is_file()) { sync_file(file) } else { Ok(()) }
        };
        let written = match self.place {
            Place::Given(stream) => fill(&stream),
            Place::New(file) => fill(file.as_file()).and_then(|()| {
                let directory = file.path().with_file_name("");
                publish_new(file, &self.path)?;
                sync_directory(&directory)
            }),
        };
        written.map_err(|error| BackupError::Write(self.path, error))
    }
}

/// Whether writing there would overwrite nothing. A whole disk does not say what it holds.
fn takes_a_stream(found: &fs::Metadata) -> bool {
    #[cfg(unix)]
    if std::os::unix::fs::FileTypeExt::is_block_device(&found.file_type()) {
        return false;
    }
    !found.is_dir() && found.len() == 0
}

/// Reads and verifies a whole backup.
pub(crate) fn read(path: &Path) -> Result<Backup, BackupError> {
    read_from(File::open(path).map_err(|error| BackupError::Path(path.into(), error))?, path)
}

/// The same from a stream, which messages call `path`.
pub(crate) fn read_from(mut file: impl Read, path: &Path) -> Result<Backup, BackupError> {
    let unreadable = |error| BackupError::Path(path.into(), error);
    let unusable = |cause| BackupError::Unusable(path.into(), cause);
    let (mut decoder, mut piece) = (Decoder::default(), vec![0; Sizes::NORMAL.page]);
    loop {
        match file.read(&mut piece).map_err(unreadable)? {
            0 => return decoder.finish().map_err(unusable),
            bytes => decoder.push(&piece[..bytes]).map_err(unusable)?,
        }
    }
}

/// Fails unless the path is free, or an empty directory. A new volume has a `lost+found`.
fn check_empty(path: &Path) -> Result<(), BackupError> {
    let is_nothing = |name: &str| name == "lost+found" || name.starts_with('.');
    let is_empty = path.read_dir().is_ok_and(|mut entries| {
        entries.all(|entry| entry.is_ok_and(|it| is_nothing(&it.file_name().to_string_lossy())))
    });
    if is_empty { Ok(()) } else { check_free(path) }
}

/// Fills the directory of each branch of a new bank under `bank`. The databases get their names
/// only once all are whole. `life` must be drawn at random.
pub(crate) fn restore(
    backup: &Backup,
    config: &BankConfig,
    life: u64,
    bank: &Path,
) -> Result<(), BackupError> {
    backup.check(config.withdrawals).map_err(BackupError::Overdrawn)?;
    config.branches.iter().try_for_each(|id| check_empty(&Store::directory(bank, *id)))?;
    let mut staged = Vec::new();
    for state in backup.restore(config, life) {
        let id = BranchId::from(state.origin());
        // Each may be a volume of its own, and no file can be moved to another in one step.
        let directory = Store::directory(bank, id);
        let staging = create_directory(&directory)
            .and_then(|()| tempfile::TempDir::with_prefix_in(".restore-", &directory))
            .map_err(|error| BackupError::Path(directory.clone(), error))?;
        let mut store = Store::open(staging.path(), id, config)?;
        store.load(&Sizes::NORMAL)?;
        store.replace(&state)?;
        drop(store);
        staged.push((staging, directory));
    }
    staged.into_iter().try_for_each(|(staging, directory)| {
        // SQLite folds its log into the database as it closes, unless the disk is full.
        let mut names =
            [LOG, DATABASE].into_iter().filter(|name| staging.path().join(name).exists());
        (names.try_for_each(|name| fs::rename(staging.path().join(name), directory.join(name))))
            .and_then(|()| sync_directory(&directory))
            .map_err(|error| BackupError::Write(directory, error))
    })
}

#[cfg(test)]
mod tests;
