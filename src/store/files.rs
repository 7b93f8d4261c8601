//! The files of a data directory: making them, and noticing that one has been taken away.
//!
//! SQLite cannot tell a write-ahead log that has lost its end from one that a power cut tore, and
//! it goes on writing to files that have been deleted. So after each commit, and before anything is
//! acknowledged, [`Watch`] makes sure that the files are still in place, and notes the commit in a
//! third file. That note is not synced: after a power cut it may be behind, but it is never ahead.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::error::Cause;

pub(super) const DATABASE: &str = "branch.sqlite";
pub(super) const LOG: &str = "branch.sqlite-wal";
pub(super) const NOTE: &str = "branch.acknowledged";
const STOPPED: &str = "branch.stopped";

/// Makes a directory so that it outlasts a power cut.
pub(super) fn create_directory(directory: &Path) -> io::Result<()> {
    let absolute = std::path::absolute(directory)?;
    let made = absolute.ancestors().take_while(|path| !path.exists()).count();
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(&absolute)?;
    absolute.ancestors().skip(1).take(made).try_for_each(sync_directory)
}

/// Makes a directory, and in it an empty database if there is none.
pub(super) fn create(directory: &Path) -> io::Result<()> {
    create_directory(directory)?;
    // SQLite gives its log the permissions of the database. One that exists must not be opened
    // here, since closing it would drop this process's locks on it.
    match private_file().create_new(true).open(directory.join(DATABASE)) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

/// The last commit that is known to have been acknowledged. A note that is damaged says nothing.
pub(super) fn acknowledged(directory: &Path) -> Option<i64> {
    let note = fs::read(directory.join(NOTE)).ok()?;
    let position = i64::from_le_bytes(*note.first_chunk()?);
    note.starts_with(&encode_note(position)).then_some(position)
}

/// Notes why a branch must not run on this directory again.
pub(super) fn note_stop(directory: &Path, reason: &str) -> io::Result<()> {
    let mut note = private_file().create(true).truncate(true).open(directory.join(STOPPED))?;
    writeln!(note, "{reason}")?;
    sync_file(&note)?;
    sync_directory(directory)
}

/// That reason, unless the database that it is about has gone.
pub(super) fn noted_stop(directory: &Path) -> Option<String> {
    let note = fs::read(directory.join(STOPPED)).ok()?;
    if !directory.join(DATABASE).exists() && fs::remove_file(directory.join(STOPPED)).is_ok() {
        return None;
    }
    Some(String::from_utf8_lossy(&note).trim().into())
}

fn encode_note(position: i64) -> Vec<u8> {
    let position = position.to_le_bytes();
    [&position[..], &crc32fast::hash(&position).to_le_bytes()].concat()
}

/// Looks after the files of a directory that is in use.
pub(super) struct Watch {
    note: File,
    /// The database and its log, as the last commit left them. There is no log before the first.
    files: [(&'static str, PathBuf, Option<Seen>); 2],
}

#[derive(Clone, Copy)]
struct Seen {
    /// The device and the inode.
    id: (u64, u64),
    bytes: u64,
}

impl Watch {
    /// Begins to watch a directory that holds the commits up to `position`, and closes its files to
    /// other users.
    pub fn begin(directory: &Path, position: i64) -> Result<Self, Cause> {
        let note = private_file().create(true).open(directory.join(NOTE))?;
        [DATABASE, LOG, NOTE].iter().try_for_each(|name| make_private(&directory.join(name)))?;
        let directory = std::path::absolute(directory)?;
        let mut watch =
            Self { note, files: [DATABASE, LOG].map(|name| (name, directory.join(name), None)) };
        watch.after_commit(position)?;
        sync_file(&watch.note)?;
        sync_directory(&directory)?;
        Ok(watch)
    }

    /// Fails if a file is no longer the one that the last commit went to, or has been cut short.
    pub fn before_commit(&self) -> Result<(), Cause> {
        for (name, path, before) in &self.files {
            if look(name, path, *before)?.map(|now| now.bytes) < before.map(|before| before.bytes) {
                return Err(Cause::Removed(format!("{name} was cut short")));
            }
        }
        Ok(())
    }

    /// Fails if the commit went to a file that a restart would not find, and else notes it.
    pub fn after_commit(&mut self, position: i64) -> Result<(), Cause> {
        for (name, path, seen) in &mut self.files {
            *seen = look(name, path, *seen)?;
        }
        let noted = self.note.rewind().and_then(|()| self.note.write_all(&encode_note(position)));
        noted.map_err(|error| Cause::Write(error.to_string()))
    }
}

/// How a file is now. It must be the same file as `before`, if there was one.
fn look(name: &str, path: &Path, before: Option<Seen>) -> Result<Option<Seen>, Cause> {
    let now = match see(path) {
        Ok(file) => Some(file),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error.into()),
    };
    match (before, now) {
        (Some(_), None) => Err(Cause::Removed(format!("{name} was deleted or moved"))),
        (Some(before), Some(now)) if before.id != now.id => {
            Err(Cause::Removed(format!("{name} was replaced")))
        }
        _ => Ok(now),
    }
}

fn see(path: &Path) -> io::Result<Seen> {
    // Once anybody has asked for a file's times, Linux changes them at the next write. Each commit
    // would then have to sync the inode too.
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
        if let Ok(file) = statx(CWD, path, AtFlags::empty(), StatxFlags::INO | StatxFlags::SIZE) {
            let device = makedev(file.stx_dev_major, file.stx_dev_minor);
            return Ok(Seen { id: (device, file.stx_ino), bytes: file.stx_size });
        }
    }
    let file = fs::metadata(path)?;
    #[cfg(unix)]
    let id = {
        use std::os::unix::fs::MetadataExt;
        (file.dev(), file.ino())
    };
    // Elsewhere a file that is open cannot be replaced.
    #[cfg(not(unix))]
    let id = (0, 0);
    Ok(Seen { id, bytes: file.len() })
}

fn private_file() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Takes away what a file allows to others than its owner, if it exists and is ours to change.
#[cfg_attr(not(unix), expect(unused_variables))]
fn make_private(path: &Path) -> io::Result<()> {
    #[cfg(unix)]
    if let Err(error) =
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600))
        && !matches!(
            error.kind(),
            ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::Unsupported
        )
    {
        return Err(error);
    }
    Ok(())
}

/// Gives a file a name that must be free. Many mounted volumes cannot promise that in one step.
pub(crate) fn publish_new(draft: NamedTempFile, path: &Path) -> io::Result<File> {
    Ok(draft.persist_noclobber(path).or_else(|refused| {
        if path.symlink_metadata().is_ok() { Err(refused) } else { refused.file.persist(path) }
    })?)
}

/// Waits until a file is on the disk.
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    let synced = file.sync_all();
    // On macOS that also empties the drive's cache, which a network share cannot do. SQLite then
    // settles for `fsync` too. Any other failure stands, since a second try could hide it.
    #[cfg(target_os = "macos")]
    if let Some(error) = synced.as_ref().err().and_then(rustix::io::Errno::from_io_error) {
        use rustix::io::Errno;
        if [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOTTY, Errno::INVAL].contains(&error) {
            return Ok(rustix::fs::fsync(file)?);
        }
    }
    synced
}

/// Waits until a directory's names are on the disk, where the file system offers that.
pub(crate) fn sync_directory(directory: &Path) -> io::Result<()> {
    if !cfg!(unix) {
        return Ok(());
    }
    match sync_file(&File::open(directory)?) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Ok(())
        }
        synced => synced,
    }
}
