//! Backup files, and the data directories that are made from one. Nothing here replaces a file.

mod format;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::files::{sync_directory, sync_file};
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
    #[error("cannot write {}: {}", .0.display(), .1)]
    Write(PathBuf, #[source] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Fails if anything is at this path, even a link that leads nowhere.
pub(crate) fn check_free(path: &Path) -> Result<(), BackupError> {
    if path.symlink_metadata().is_ok() { Err(BackupError::Exists(path.into())) } else { Ok(()) }
}

/// A backup file to be. It gets its name only once it is whole, and only its owner can read it.
pub(crate) struct Draft {
    path: PathBuf,
    directory: PathBuf,
    file: NamedTempFile,
}

impl Draft {
    /// Makes sure that the file can be written, before any branch is asked.
    pub fn create(path: &Path) -> Result<Self, BackupError> {
        check_free(path)?;
        let unusable = |error| BackupError::Path(path.into(), error);
        let mut directory = std::path::absolute(path).map_err(unusable)?;
        directory.pop();
        let file = NamedTempFile::with_prefix_in(".backup-", &directory).map_err(unusable)?;
        Ok(Self { path: path.into(), directory, file })
    }

    pub fn write(self, backup: Backup) -> Result<(), BackupError> {
        let Self { path, directory, mut file } = self;
        let write = || {
            encode(backup).try_for_each(|bytes| file.write_all(&bytes))?;
            sync_file(file.as_file())?;
            file.persist_noclobber(&path)?;
            sync_directory(&directory)
        };
        write().map_err(|error| BackupError::Write(path, error))
    }
}

/// Reads and verifies a whole backup.
pub(crate) fn read(path: &Path) -> Result<Backup, BackupError> {
    let unreadable = |error| BackupError::Path(path.into(), error);
    let unusable = |cause| BackupError::Unusable(path.into(), cause);
    let mut file = File::open(path).map_err(unreadable)?;
    let (mut decoder, mut piece) = (Decoder::default(), vec![0; Sizes::NORMAL.page]);
    loop {
        match file.read(&mut piece).map_err(unreadable)? {
            0 => return decoder.finish().map_err(unusable),
            bytes => decoder.push(&piece[..bytes]).map_err(unusable)?,
        }
    }
}

/// Makes the directory of each branch of a new bank under `bank`. They get their names only once
/// all are whole. `life` must be drawn at random.
pub(crate) fn restore(
    backup: &Backup,
    config: &BankConfig,
    life: u64,
    bank: &Path,
) -> Result<(), BackupError> {
    config.branches.iter().try_for_each(|id| check_free(&Store::directory(bank, *id)))?;
    let staging = fs::create_dir_all(bank)
        .and_then(|()| tempfile::TempDir::with_prefix_in(".restore-", bank))
        .map_err(|error| BackupError::Path(bank.into(), error))?;
    for state in backup.restore(config, life) {
        let id = BranchId::from(state.origin());
        let mut store = Store::open(&Store::directory(staging.path(), id), id, config)?;
        store.load(&Sizes::NORMAL)?;
        store.replace(&state)?;
    }
    let publish = || {
        for id in &config.branches {
            fs::rename(Store::directory(staging.path(), *id), Store::directory(bank, *id))?;
        }
        // Any of the directories above may be new too.
        let mut directories = std::path::absolute(bank)?;
        sync_directory(&directories)?;
        while directories.pop() && sync_directory(&directories).is_ok() {}
        Ok(())
    };
    publish().map_err(|error| BackupError::Write(bank.into(), error))
}

#[cfg(test)]
mod tests;
