//! Bringing a bank's file in line with its roster, while another operator may do the same.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use crate::api::Error;
use crate::bank::BranchId;
use crate::bank::roster::{Entry, Stage};
use crate::scenario::with_branches;

type Roster = BTreeMap<BranchId, Entry>;

/// Fails if the file could not be brought in line with this roster.
pub(super) fn check(path: &Path, roster: &Roster) -> Result<(), Error> {
    new_text(path, roster)?;
    draft_beside(&resolve(path)?).map(drop).map_err(|error| cannot(path, &error))
}

pub(super) fn update(path: &Path, roster: &Roster) -> Result<(), Error> {
    let path = &resolve(path)?;
    let _lock = path.parent().and_then(lock);
    new_text(path, roster)?.map_or(Ok(()), |text| replace(path, &text))
}

/// Files are replaced, so the lock is on their directory, where the system allows that.
pub(super) fn lock(directory: &Path) -> Option<File> {
    File::open(directory).ok().filter(|directory| directory.lock().is_ok())
}

fn new_text(path: &Path, roster: &Roster) -> Result<Option<String>, Error> {
    let added = roster.iter().filter_map(|(id, it)| Some((*id, it.address.as_deref()?.into())));
    let gone = roster.iter().filter(|(_, entry)| entry.stage == Stage::Left).map(|(id, _)| *id);
    let bytes = fs::read(path).map_err(|error| cannot(path, &error))?;
    with_branches(&path.display().to_string(), &bytes, &added.collect(), &gone.collect())
        .map_err(Error::invalid)
}

/// Writes a file whole or not at all. Only its owner may read a new one, unless it is a certificate.
pub(super) fn replace(path: &Path, text: &str) -> Result<(), Error> {
    let write = || -> io::Result<()> {
        let mut draft = draft_beside(path)?;
        let is_certificate = path.extension().is_some_and(|it| it == "pem");
        let model = if is_certificate { &path.with_file_name("ca.pem") } else { path };
        if let Ok(model) = fs::metadata(model) {
            draft.as_file().set_permissions(model.permissions())?;
        }
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path).map(drop).map_err(|error| error.error)
    };
    write().map_err(|error| cannot(path, &error))
}

fn draft_beside(path: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))
}

/// A link stays a link.
fn resolve(path: &Path) -> Result<std::path::PathBuf, Error> {
    fs::canonicalize(path).map_err(|error| cannot(path, &error))
}

fn cannot(path: &Path, error: &io::Error) -> Error {
    Error::invalid(format!("cannot change {}: {error}", path.display()))
}
