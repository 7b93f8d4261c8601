//! The file or the stream that a backup is written to.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::error::{BackupError, check_free};
use crate::store::files::{publish_new, sync_directory, sync_file};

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

    /// Another handle to write through. A new file is still removed if the draft is dropped.
    pub fn file(&self) -> io::Result<File> {
        match &self.place {
            Place::New(file) => file.as_file().try_clone(),
            Place::Given(stream) => stream.try_clone(),
        }
    }

    /// All has been written.
    pub fn finish(self) -> Result<(), BackupError> {
        let synced = self.file().and_then(|file| {
            if file.metadata().is_ok_and(|it| it.is_file()) { sync_file(&file) } else { Ok(()) }
        });
        let published = synced.and_then(|()| match self.place {
            Place::Given(_) => Ok(()),
            Place::New(file) => {
                let directory = file.path().with_file_name("");
                publish_new(file, &self.path)?;
                sync_directory(&directory)
            }
        });
        published.map_err(|error| BackupError::Write(self.path, error))
    }

    pub fn failed(&self, error: io::Error) -> BackupError {
        BackupError::Write(self.path.clone(), error)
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
