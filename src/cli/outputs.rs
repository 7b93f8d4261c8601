//! Standard output, and the files that a user names for a program to write.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Component, Path, PathBuf, Prefix};

use super::Exit;
use super::signals::unless_interrupted;

/// As many links in a row as Linux follows.
const MOST_LINKS: usize = 40;

/// Prints a line on standard output. A reader that has gone away, as `head` does, is no error.
pub(super) fn print(text: impl Display) -> Result<(), Exit> {
    match write_line(text)? {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.map_err(cannot_print),
    }
}

/// Prints a line that cannot be had again, so it is an error if the reader has gone away.
pub(super) fn print_or_fail(text: impl Display) -> Result<(), Exit> {
    write_line(text)?.map_err(cannot_print)
}

fn write_line(text: impl Display) -> Result<io::Result<()>, Exit> {
    let line = format!("{text}\n");
    unless_interrupted(move || io::stdout().write_all(line.as_bytes()))
}

pub(super) fn cannot_print(error: io::Error) -> Exit {
    Exit::Failed(format!("cannot write to standard output: {error}"))
}

pub(super) fn write_file(path: &Path, contents: impl Into<Vec<u8>>) -> Result<(), Exit> {
    let (target, contents) = (path.to_owned(), contents.into());
    // Windows refuses to empty a device.
    let is_emptied = !is_special(path);
    let write = move || open(&target, File::options().truncate(is_emptied))?.write_all(&contents);
    unless_interrupted(write)?.map_err(|error| Exit::Failed(cannot_write(path, error)))
}

/// Opens a file for appending, so that several processes can share it.
pub(super) fn append(path: &Path) -> Result<File, Exit> {
    let target = path.to_owned();
    unless_interrupted(move || open(&target, File::options().append(true)))?
        .map_err(|error| Exit::Usage(cannot_write(path, error)))
}

pub(super) fn cannot_write(path: &Path, why: impl Display) -> String {
    format!("cannot write {}: {why}", path.display())
}

fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    standard_stream(path).map_or_else(|| options.write(true).create(true).open(path), Ok)
}

/// Standard output, for bytes that are not text.
pub(super) fn standard_output() -> io::Result<File> {
    #[cfg(unix)]
    let own = std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned();
    #[cfg(windows)]
    let own = std::os::windows::io::AsHandle::as_handle(&io::stdout()).try_clone_to_owned();
    own.map(File::from)
}

/// Standard output or error, if the path leads there, as `/dev/stdout` does. To open it anew would
/// empty the file that the shell appends it to, or write over what has been printed.
pub(super) fn standard_stream(path: &Path) -> Option<File> {
    #[cfg(unix)]
    {
        use std::os::fd::AsFd;
        let wanted = inode(&path.metadata().ok()?);
        let streams =
            [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
        let mut streams = streams.into_iter().flatten().map(File::from);
        streams.find(|stream| stream.metadata().is_ok_and(|found| inode(&found) == wanted))
    }
    #[cfg(not(unix))]
    {
        let _ = path;
        None
    }
}

/// Whether the path names a pipe or a device, such as `/dev/null` or Windows' `NUL`.
pub(super) fn is_special(path: &Path) -> bool {
    let is_device = |path: PathBuf| {
        let first = path.components().next();
        matches!(first, Some(Component::Prefix(it)) if matches!(it.kind(), Prefix::DeviceNS(_)))
    };
    std::path::absolute(path).is_ok_and(is_device)
        || path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
}

/// Where a file is, or would be made, once every link is followed.
pub(super) fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path.pop();
        path.push(target);
    }
    let (directory, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::IsADirectory)?;
    path.canonicalize().or_else(|_| Ok(directory.canonicalize()?.join(name)))
}

/// Refuses, before anything runs, an output that cannot be written or would overwrite another file
/// of the run.
pub(super) fn check_outputs(
    inputs: &[Option<&Path>],
    outputs: &[Option<&Path>],
) -> Result<(), Exit> {
    let mut taken: Vec<_> = inputs.iter().flatten().flat_map(|path| identify(path)).collect();
    for path in outputs.iter().flatten().filter(|path| !is_special(path)) {
        let refuse = |why: &dyn Display| Exit::Usage(cannot_write(path, why));
        let identity = identify(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => refuse(&"its directory does not exist"),
            _ => refuse(&error),
        })?;
        if taken.contains(&identity) {
            return Err(refuse(&"the run uses that file for something else"));
        }
        taken.push(identity);
        try_out(path).map_err(|error| refuse(&error))?;
    }
    Ok(())
}

/// Finds out whether a file could be written, and changes nothing.
fn try_out(path: &Path) -> io::Result<()> {
    let ends_with_name = path
        .file_name()
        .is_some_and(|name| path.as_os_str().as_encoded_bytes().ends_with(name.as_encoded_bytes()));
    match path.metadata() {
        Ok(found) if found.is_dir() => Err(io::Error::other("it is a directory")),
        Ok(_) => open(path, File::options().append(true)).map(drop),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        Err(_) if !ends_with_name => Err(io::Error::other("that is the name of a directory")),
        // The file itself is not made, since another process may be about to append to it.
        Err(_) => tempfile::tempfile_in(resolve(path)?.with_file_name(""))
            .map(drop)
            .map_err(|error| error.kind().into()),
    }
}

/// What all names of one file have in common.
#[derive(PartialEq)]
pub(super) enum Identity {
    #[cfg(unix)]
    Inode((u64, u64)),
    Path(PathBuf),
}

pub(super) fn identify(path: &Path) -> io::Result<Identity> {
    #[cfg(unix)]
    if let Ok(found) = path.metadata() {
        return Ok(Identity::Inode(inode(&found)));
    }
    resolve(path).map(Identity::Path)
}

#[cfg(unix)]
fn inode(file: &fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}
