//! Why a data directory cannot be used.

use std::io;
use std::path::PathBuf;

use rusqlite::ErrorCode;

use crate::encoding::Unreadable;

/// The newest format that this program writes.
pub(super) const FORMAT: i64 = 3;
/// A directory keeps this one for as long as it can, so that the last release can still read it.
pub(super) const PLAIN_FORMAT: i64 = 2;

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", directory.display())]
pub(crate) struct StoreError {
    pub(super) directory: PathBuf,
    #[source]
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
        "the data is damaged: {0}. It was left as it is. Move all files out of the directory and start again, \
         so that the branch catches up from its peers"
    )]
    Damaged(String),
    #[error(
        "the branch has stopped here before, as {0}. If that no longer holds, delete branch.stopped"
    )]
    Stopped(String),
    #[error("{0} while the branch ran, so nothing more is acknowledged")]
    Removed(String),
    #[error("cannot use the data directory: {0}")]
    Io(#[source] io::Error),
    #[error(
        "permission denied: this user may not {0}. Run as the owner of the data directory, or give \
         it and its files to this user"
    )]
    Denied(String, #[source] io::Error),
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
            ) => Self::Io(io::Error::other(error.to_string())),
            _ => Self::Damaged(error.to_string()),
        }
    }
}

impl From<Unreadable> for Cause {
    fn from(error: Unreadable) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
