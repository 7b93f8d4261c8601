//! Taking a backup of a running bank.

use std::path::Path;

use super::error::Context;
use super::{Bank, Error};
use crate::store::backup::Draft;

impl Bank {
    /// Copies the bank into a new file, without pausing it. The file holds every write that was
    /// acknowledged before this call, unless the error is [`Error::PartialBackup`]. After any other
    /// error there is no file. [`BankBuilder::restore`](super::BankBuilder::restore) reads it.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let draft = Draft::create(path.as_ref()).map_err(Error::invalid_from)?;
        let (backup, gap) = self
            .client
            .backup()
            .await
            .map_err(|message| Error::Unavailable { message, context: Context::default() })?;
        let written = tokio::task::spawn_blocking(move || draft.write(backup)).await;
        written.map_err(Error::invalid_from)?.map_err(Error::invalid_from)?;
        gap.map_or(Ok(()), |message| {
            Err(Error::PartialBackup { message, context: Context::default() })
        })
    }
}
