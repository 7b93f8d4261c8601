//! The file in which a program leaves its result.

use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::process::RESULT_BYTES;
use crate::cli::{Exit, logging};

/// Only what the run at hand wrote may count. So a file that is already there is set aside while
/// the program is graded, and put back afterwards.
pub(super) struct ResultPath {
    pub path: PathBuf,
    set_aside: Option<PathBuf>,
}

impl ResultPath {
    pub fn claim(path: &Path) -> Result<Self, Exit> {
        let refuse = |why: String| Exit::Usage(format!("cannot use {}: {why}", path.display()));
        let Ok(found) = path.symlink_metadata() else {
            return Ok(Self { path: path.into(), set_aside: None });
        };
        if !found.is_file() {
            return Err(refuse("the result must be a regular file".into()));
        }
        let mut aside = path.as_os_str().to_owned();
        aside.push(format!(".before-grade-{}", std::process::id()));
        fs::rename(path, &aside)
            .map_err(|error| refuse(format!("it cannot be set aside: {error}")))?;
        Ok(Self { path: path.into(), set_aside: Some(aside.into()) })
    }

    pub fn clear(&self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(io::Error::other(format!("cannot remove {}: {error}", self.path.display())))
            }
            _ => Ok(()),
        }
    }

    pub fn is_too_large(&self) -> bool {
        self.path.metadata().is_ok_and(|file| file.len() > RESULT_BYTES as u64)
    }

    /// The file's bytes, cut off just past [`RESULT_BYTES`]. None if there is no file to read.
    pub fn read(&self) -> Option<Vec<u8>> {
        let file = self.path.is_file().then(|| fs::File::open(&self.path))?.ok()?;
        let mut bytes = Vec::new();
        file.take(RESULT_BYTES as u64 + 1).read_to_end(&mut bytes).ok()?;
        Some(bytes)
    }
}

impl Drop for ResultPath {
    fn drop(&mut self) {
        let _ = self.clear();
        if let Some(aside) = &self.set_aside
            && let Err(error) = fs::rename(aside, &self.path)
        {
            let (aside, path) = (aside.display(), self.path.display());
            logging::say(format_args!("warning: cannot move {aside} back to {path}: {error}"));
        }
    }
}
