//! Backup files, and the data directories that are made from one. Nothing here replaces a file.

mod draft;
mod error;
mod format;
mod reader;
mod restore;

pub(crate) use draft::Draft;
pub(crate) use error::{BackupError, check_free};
pub(crate) use format::{Decoder, Encoder, PART_BYTES, snapshot_parts};
pub(crate) use reader::Reader;
pub(crate) use restore::restore;

#[cfg(test)]
mod tests;
