//! Reading and verifying a backup in one pass, with one part of its journal in memory at a time.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::error::BackupError;
use super::format::{Decoder, Unusable};
use crate::bank::journal::{Commit, take_off};
use crate::bank::state::Span;
use crate::bank::{Backup, Sizes};
use crate::encoding::decode_writes;

/// The journal of a backup whose snapshot has been read.
pub(crate) struct Reader {
    file: Box<dyn Read>,
    path: PathBuf,
    decoder: Decoder,
    /// The writes before those that have been read.
    rest: Span,
}

impl Reader {
    pub fn open(path: &Path) -> Result<(Backup, Self), BackupError> {
        Self::of(File::open(path).map_err(|error| BackupError::Path(path.into(), error))?, path)
    }

    /// The same from a stream, which messages call `path`.
    pub fn of(file: impl Read + 'static, path: &Path) -> Result<(Backup, Self), BackupError> {
        let (decoder, rest) = Default::default();
        let mut reader = Self { file: Box::new(file), path: path.into(), decoder, rest };
        while reader.read_on()? {
            if let Some(backup) = reader.decoder.take_snapshot() {
                reader.rest = backup.span();
                return Ok((backup, reader));
            }
        }
        Err(reader.unusable(reader.decoder.why_not_whole()))
    }

    /// The writes before the last ones. There are none once the backup has proved to be whole.
    pub fn earlier(&mut self) -> Result<Option<Commit>, BackupError> {
        loop {
            if let Some((number, part)) = self.decoder.take_part() {
                let mut writes = decode_writes(&part)
                    .map_err(|_| self.unusable(Unusable::Damaged(number, "cannot be decoded")))?;
                if !take_off(&mut self.rest, &mut writes) {
                    return Err(self.unusable(Unusable::Damaged(number, "has writes out of order")));
                }
                return Ok(Some(writes));
            } else if !self.read_on()? {
                return self.decoder.finish().map(|()| None).map_err(|cause| self.unusable(cause));
            }
        }
    }

    /// How many of the backup's writes have not been read.
    pub fn lacking(&self) -> u64 {
        self.rest.len()
    }

    /// Reads to the end. Returns how many of the backup's writes its journal lacks.
    pub fn finish(mut self) -> Result<u64, BackupError> {
        while self.earlier()?.is_some() {}
        Ok(self.lacking())
    }

    /// Returns false at the end of the file.
    fn read_on(&mut self) -> Result<bool, BackupError> {
        let mut piece = vec![0; Sizes::NORMAL.page];
        let bytes =
            self.file.read(&mut piece).map_err(|it| BackupError::Path(self.path.clone(), it))?;
        self.decoder.push(&piece[..bytes]).map_err(|cause| self.unusable(cause))?;
        Ok(bytes > 0)
    }

    fn unusable(&self, cause: Unusable) -> BackupError {
        BackupError::Unusable(self.path.clone(), cause)
    }
}
