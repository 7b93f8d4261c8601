//! A log or a history that can be rotated: moved away, and opened again under its name.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::Exit;
use super::outputs::{append, is_special};
use crate::grpc::lock;

/// All that this process has open. Its branches share them.
static OPEN: Mutex<Vec<LogFile>> = Mutex::new(Vec::new());

#[derive(Clone)]
pub(super) struct LogFile {
    path: PathBuf,
    file: Arc<Mutex<File>>,
}

impl LogFile {
    pub fn open(path: &Path) -> Result<Self, Exit> {
        let mut open = lock(&OPEN);
        if let Some(known) = open.iter().find(|known| known.path == path) {
            return Ok(known.clone());
        }
        let new = Self { path: path.into(), file: Arc::new(Mutex::new(append(path)?)) };
        open.push(new.clone());
        Ok(new)
    }

    /// Opens each file again. One that cannot be opened goes on where it was.
    pub fn reopen_all() {
        // Pipes are not rotated, and to open one can take for ever.
        for Self { path, file } in lock(&OPEN).iter().filter(|open| !is_special(&open.path)) {
            // Whoever sees the new file knows that nothing more goes to the old one.
            let mut file = lock(file);
            match append(path) {
                Ok(new) => *file = new,
                Err(Exit::Usage(why) | Exit::Failed(why)) => {
                    tracing::warn!("Keep to the file that was open before SIGHUP: {why}");
                }
                Err(_) => {}
            }
        }
    }
}

impl Write for LogFile {
    /// Writes all of it to one file, so that a rotation tears no line.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let name = |error: io::Error| {
            io::Error::new(error.kind(), format!("{}: {error}", self.path.display()))
        };
        lock(&self.file).write_all(lines).map(|()| lines.len()).map_err(name)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
