//! Why a backup cannot be written or restored.

use std::io;
use std::path::{Path, PathBuf};

use super::format::Unusable;
use crate::store::StoreError;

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
