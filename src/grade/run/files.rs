//! The files in which a program leaves its result.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::bank::Escaped;
use crate::grade::answer::Output;

/// The most bytes in a result.
pub(super) const RESULT_BYTES: usize = 64 << 20;
/// How far the current directory is searched for what a program wrote.
const DEPTH: usize = 2;
const ENTRIES: usize = 5_000;
const WRITTEN: usize = 8;

/// A result's path, with the input's path for `{input}`, and its file's name without the ending for `{name}`.
pub(crate) fn fill_in(word: &Path, input: &Path) -> PathBuf {
    let Some(word) = word.to_str() else { return word.into() };
    let name = input.file_stem().unwrap_or_default();
    let with_name =
        |part: &str| Vec::from_iter(part.split("{name}").map(OsString::from)).join(name);
    Vec::from_iter(word.split("{input}").map(with_name)).join(input.as_os_str()).into()
}

/// A file's bytes, cut off just past [`RESULT_BYTES`]. None if there is no file to read.
pub(super) fn read(path: &Path) -> Option<Output> {
    let file = path.is_file().then(|| fs::File::open(path))?.ok()?;
    let mut bytes = Vec::new();
    file.take(RESULT_BYTES as u64 + 1).read_to_end(&mut bytes).ok()?;
    let parts = path.to_string_lossy();
    let name = Vec::from_iter(parts.split('\\').map(|part| Escaped(part).to_string())).join("\\");
    Some(Output { name, bytes })
}

/// Only what the run at hand wrote may count. So a file that is already there is set aside while
/// the program runs, and put back afterwards.
pub(super) struct ResultPath {
    pub path: PathBuf,
    set_aside: Option<PathBuf>,
}

impl ResultPath {
    pub fn claim(path: PathBuf) -> Result<Self, String> {
        let refuse = |why: String| format!("cannot use {}: {why}", path.display());
        let Ok(found) = path.symlink_metadata() else {
            return Ok(Self { path, set_aside: None });
        };
        if !found.is_file() {
            return Err(refuse("the result must be a regular file".into()));
        }
        let mut aside = path.as_os_str().to_owned();
        aside.push(format!(".before-grade-{}", std::process::id()));
        fs::rename(&path, &aside)
            .map_err(|error| refuse(format!("it cannot be set aside: {error}")))?;
        Ok(Self { path, set_aside: Some(aside.into()) })
    }

    pub fn is_too_large(&self) -> bool {
        self.path.metadata().is_ok_and(|file| file.len() > RESULT_BYTES as u64)
    }
}

impl Drop for ResultPath {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        if let Some(aside) = &self.set_aside
            && let Err(error) = fs::rename(aside, &self.path)
        {
            let (aside, path) = (aside.display(), self.path.display());
            eprintln!("warning: cannot move {aside} back to {path}: {error}");
        }
    }
}

/// The files in and just below the current directory that could hold a result, as they are now.
pub(super) struct Survey(BTreeMap<PathBuf, (Option<SystemTime>, u64)>);

impl Survey {
    pub fn take() -> Self {
        let (mut files, mut directories) = (BTreeMap::new(), vec![PathBuf::new()]);
        let mut left = ENTRIES;
        for _ in 0..=DEPTH {
            for directory in std::mem::take(&mut directories) {
                let entries = Path::new(".").join(&directory).read_dir().into_iter().flatten();
                for entry in entries.flatten().take(left) {
                    left -= 1;
                    let (name, path) = (entry.file_name(), directory.join(entry.file_name()));
                    let Ok(found) = entry.metadata() else { continue };
                    if name.as_encoded_bytes().starts_with(b".") || name == "__pycache__" {
                        continue;
                    } else if found.is_dir() {
                        directories.push(path);
                    } else if found.is_file() {
                        files.insert(path, (found.modified().ok(), found.len()));
                    }
                }
            }
        }
        Self(files)
    }

    /// The first few files that have been written since.
    pub fn written(&self) -> Vec<Output> {
        let changed =
            Self::take().0.into_iter().filter(|(path, now)| self.0.get(path) != Some(now));
        let mut changed: Vec<_> = changed.map(|(path, _)| path).collect();
        changed.sort_by_key(|path| path.extension().is_none_or(|ending| ending != "json"));
        changed.iter().take(WRITTEN).filter_map(|path| read(path)).collect()
    }
}
