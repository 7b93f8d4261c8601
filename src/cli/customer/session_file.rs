//! The file in which `--session` keeps a session between calls.
//!
//! It is replaced in one step, so a crash leaves the old session or the new one. It stays locked
//! for the whole call, since two calls at once would each drop what the other had learnt.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use self::system::Lock;
use crate::api::Token;
use crate::cli::Exit;
use crate::cli::outputs::{is_special, resolve};
use crate::scenario::decode_text;
use crate::store::{sync_directory, sync_file};

/// Room for the largest unsettled batch.
const MAX_BYTES: u64 = 16 << 20;

pub(super) struct SessionFile {
    /// With every link followed, since the replacing would replace a link.
    path: PathBuf,
    lock: Lock,
    /// What the file holds.
    pub token: Option<Token>,
}

impl SessionFile {
    /// Reads the session. A file that is missing or empty holds none yet.
    pub fn open(given: &Path) -> Result<Self, Exit> {
        let refuse =
            |why: &dyn std::fmt::Display| Exit::Usage(format!("{}: {why}", given.display()));
        if given.is_dir() || is_special(given) {
            return Err(refuse(&"a session must be kept in a regular file"));
        }
        let path = resolve(given).map_err(|error| refuse(&error))?;
        let (lock, bytes) = Lock::take_and_read(&path).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => refuse(&"another customer is using this session"),
            _ => refuse(&error),
        })?;
        let text = decode_text(&given.to_string_lossy(), bytes)?;
        let token = (!text.trim().is_empty())
            .then(|| text.parse())
            .transpose()
            .map_err(|error| refuse(&error))?;
        Ok(Self { path, lock, token })
    }

    /// Stores the session durably, if it has changed.
    pub fn save(&mut self, token: Token) -> io::Result<()> {
        if self.token.as_ref() != Some(&token) {
            self.replace(&token).map_err(|error| {
                let path = self.path.display();
                io::Error::other(format!("cannot write the session to {path}: {error}"))
            })?;
            self.token = Some(token);
        }
        Ok(())
    }

    fn replace(&mut self, token: &Token) -> io::Result<()> {
        let directory = self.path.with_file_name("");
        let mut draft = NamedTempFile::new_in(&directory)?;
        writeln!(draft, "{token}")?;
        sync_file(draft.as_file())?;
        self.lock.publish(draft, &self.path)?;
        sync_directory(&directory)
    }
}

fn open_if_there(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

fn read(file: Option<&File>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.map(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)).transpose()?;
    Ok(bytes)
}

#[cfg(unix)]
mod system {
    use std::fs::{File, TryLockError};
    use std::io::{self, ErrorKind};
    use std::path::Path;

    use super::{NamedTempFile, open_if_there, read};
    use crate::store::publish_new;

    /// The lock is on the session's own file, if there is one yet.
    pub struct Lock(Option<File>);

    impl Lock {
        /// Fails with `WouldBlock` if another call has the session.
        pub fn take_and_read(path: &Path) -> io::Result<(Self, Vec<u8>)> {
            let file = open_if_there(path)?;
            // Any other error is from a file system that has no locks.
            let is_locked = |file: &File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
            let is_in_use = file.as_ref().is_some_and(is_locked);
            let bytes = read(file.as_ref())?;
            // Another call may have replaced the file between the opening and the locking.
            if is_in_use || read(open_if_there(path)?.as_ref())? != bytes {
                return Err(ErrorKind::WouldBlock.into());
            }
            Ok((Self(file), bytes))
        }

        pub fn publish(&mut self, draft: NamedTempFile, path: &Path) -> io::Result<()> {
            let _ = draft.as_file().try_lock();
            let is_new = self.0.is_none();
            self.0 = Some(if is_new { publish_new(draft, path)? } else { draft.persist(path)? });
            Ok(())
        }
    }
}

#[cfg(windows)]
mod system {
    use std::fs::File;
    use std::io::{self, ErrorKind};
    use std::os::windows::fs::OpenOptionsExt;
    use std::path::Path;
    use std::time::Duration;

    use super::{NamedTempFile, open_if_there, read};

    const FILE_FLAG_DELETE_ON_CLOSE: u32 = 0x0400_0000;
    const ERROR_SHARING_VIOLATION: i32 = 32;
    const TRIES: usize = 20;
    const PAUSE: Duration = Duration::from_millis(50);

    /// A file that is open cannot be replaced. So the lock is a second file, which only one process
    /// can open and which goes when that process does.
    pub struct Lock {
        _file: File,
    }

    impl Lock {
        /// Fails with `WouldBlock` if another call has the session.
        pub fn take_and_read(path: &Path) -> io::Result<(Self, Vec<u8>)> {
            let mut name = path.as_os_str().to_owned();
            name.push(".session-lock");
            let mut options = File::options();
            options.write(true).create(true).share_mode(0).custom_flags(FILE_FLAG_DELETE_ON_CLOSE);
            let file = options.open(name).map_err(|error| match error.raw_os_error() {
                Some(ERROR_SHARING_VIOLATION) => ErrorKind::WouldBlock.into(),
                _ => error,
            })?;
            Ok((Self { _file: file }, read(open_if_there(path)?.as_ref())?))
        }

        /// Virus scanners and indexers hold a new file open for a moment, so this tries again.
        pub fn publish(&mut self, draft: NamedTempFile, path: &Path) -> io::Result<()> {
            let mut draft = draft.into_temp_path();
            for _ in 1..TRIES {
                let Err(refused) = draft.persist(path) else { return Ok(()) };
                draft = refused.path;
                std::thread::sleep(PAUSE);
            }
            Ok(draft.persist(path)?)
        }
    }
}
