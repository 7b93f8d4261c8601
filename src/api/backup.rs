//! Taking a backup of a running bank.

use std::path::Path;

use super::error::Context;
use super::{Bank, Error};
use crate::grpc::Unwritten;
use crate::store::backup::Draft;

impl Bank {
    /// Copies the bank and its journal into a new file, without a pause. It holds every write that was
    /// acknowledged before this call, unless the error is [`Error::PartialBackup`]. After any other
    /// error there is no file. [`BankBuilder::restore`](super::BankBuilder::restore) reads it.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let draft = Draft::create(path.as_ref()).map_err(Error::invalid_from)?;
        let written = self.client.backup(draft).await.map_err(|error| match error {
            Unwritten::Bank(message) => Error::Unavailable { message, context: Context::default() },
            Unwritten::File(error) => Error::invalid_from(error),
        })?;
        written.partial.map_or(Ok(()), |message| {
            Err(Error::PartialBackup { message, context: Context::default() })
        })
    }
}
