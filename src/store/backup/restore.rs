//! Making the data directories of a new bank from a backup.

use std::fs;
use std::path::{Path, PathBuf};

use super::error::{BackupError, check_free};
use super::reader::Reader;
use crate::bank::{Backup, BankConfig, BranchId, Record, Sizes};
use crate::store::Store;
use crate::store::files::{DATABASE, LOG, create_directory, sync_directory};

/// Fills the directory of each branch of a new bank under `bank`. The databases get their names
/// only once all are whole. `life` must be drawn at random.
pub(crate) fn restore(
    (backup, journal): (&Backup, &mut Reader),
    config: &BankConfig,
    life: u64,
    bank: &Path,
) -> Result<(), BackupError> {
    backup.check(config.withdrawals).map_err(BackupError::Overdrawn)?;
    let directories = Vec::from_iter(config.branches.iter().map(|id| Store::directory(bank, *id)));
    directories.iter().try_for_each(|directory| check_empty(directory))?;
    let mut new: Vec<_> =
        directories.iter().map(PathBuf::as_path).chain(bank.ancestors()).collect();
    new.retain(|path| path.symlink_metadata().is_err());
    // Damage to the journal shows only when much has been written.
    fill((backup, journal), config, life, bank)
        .inspect_err(|_| new.iter().for_each(|path| _ = fs::remove_dir(path)))
}

fn fill(
    (backup, journal): (&Backup, &mut Reader),
    config: &BankConfig,
    life: u64,
    bank: &Path,
) -> Result<(), BackupError> {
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
        staged.push((store, staging, directory));
    }
    while let Some(mut writes) = journal.earlier()? {
        writes.iter_mut().for_each(|write| backup.rename(config, life, write));
        let records = [Record::Filled(writes)];
        staged.iter_mut().try_for_each(|(store, ..)| store.append(&records))?;
    }
    staged.into_iter().try_for_each(|(store, staging, directory)| {
        // SQLite folds its log into the database as it closes, unless the disk is full.
        drop(store);
        let mut names =
            [LOG, DATABASE].into_iter().filter(|name| staging.path().join(name).exists());
        (names.try_for_each(|name| fs::rename(staging.path().join(name), directory.join(name))))
            .and_then(|()| sync_directory(&directory))
            .map_err(|error| BackupError::Write(directory, error))
    })
}

/// Fails unless the path is free, or an empty directory. A new volume has a `lost+found`.
fn check_empty(path: &Path) -> Result<(), BackupError> {
    let is_nothing = |name: &str| name == "lost+found" || name.starts_with('.');
    let is_empty = path.read_dir().is_ok_and(|mut entries| {
        entries.all(|entry| entry.is_ok_and(|it| is_nothing(&it.file_name().to_string_lossy())))
    });
    if is_empty { Ok(()) } else { check_free(path) }
}
