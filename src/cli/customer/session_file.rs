//! The file in which `--session` keeps a session between calls.
//!
//! It is replaced in one step, so a crash leaves the old session or the new one. It stays locked
//! for the whole call, since two calls at once would each drop what the other had learnt.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::api::Token;
use crate::cli::Exit;

/// Room for the largest unsettled batch.
const MAX_BYTES: u64 = 16 << 20;

pub(super) struct SessionFile {
    path: PathBuf,
    lock: Option<File>,
    /// What the file holds.
    pub token: Option<Token>,
}

impl SessionFile {
    /// Reads the session. A file that is missing or empty holds none yet.
    pub fn open(path: &Path) -> Result<Self, Exit> {
        let refuse =
            |why: &dyn std::fmt::Display| Exit::Usage(format!("{}: {why}", path.display()));
        let in_use = || refuse(&"another customer is using this session");
        if !path.exists() {
            return Ok(Self { path: path.into(), lock: None, token: None });
        } else if !path.is_file() {
            return Err(refuse(&"a session must be kept in a regular file"));
        }
        let file = File::open(path).map_err(|error| refuse(&error))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(in_use()),
            // Some file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let read = |file: &File| {
            let mut text = String::new();
            file.take(MAX_BYTES).read_to_string(&mut text).map(|_| text)
        };
        let text = read(&file).map_err(|error| refuse(&error))?;
        // Another call may have replaced the file between the opening and the locking.
        if cfg!(unix)
            && File::open(path).and_then(|again| read(&again)).is_ok_and(|again| again != text)
        {
            return Err(in_use());
        }
        let token = (!text.trim().is_empty())
            .then(|| text.parse())
            .transpose()
            .map_err(|error| refuse(&error))?;
        Ok(Self { path: fs::canonicalize(path)?, lock: Some(file), token })
    }

    /// Stores the session durably, if it has changed.
    pub fn save(&mut self, token: Token) -> io::Result<()> {
        if self.token.as_ref() != Some(&token) {
            let explain = |error: io::Error| {
                io::Error::other(format!(
                    "cannot write the session to {}: {error}",
                    self.path.display()
                ))
            };
            self.lock = Some(self.replace(&token).map_err(explain)?);
            self.token = Some(token);
        }
        Ok(())
    }

    fn replace(&self, token: &Token) -> io::Result<File> {
        let path = std::path::absolute(&self.path)?;
        let directory = path.parent().unwrap_or(&path);
        let mut draft = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(draft, "{token}")?;
        draft.as_file().sync_all()?;
        let _ = draft.as_file().try_lock();
        let file = if self.lock.is_some() {
            draft.persist(&path)
        } else {
            draft.persist_noclobber(&path)
        }?;
        if cfg!(unix) {
            File::open(directory)?.sync_all()?;
        }
        Ok(file)
    }
}
