//! A bank, and connecting to one that runs elsewhere.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::credentials::Credentials;
use super::{Error, Session, Token};
use crate::bank::{BranchId, Pacing, Saved};
use crate::causal::Guarantees;
use crate::grpc::{Client, Holder, Routes};
use crate::scenario::{BASE_PORT, Rules, Scenario};

/// A bank to open sessions with: branches in this process, or a connection to running ones.
///
/// A clone is cheap, and shares the connections and the branches: give one to each task. Dropping
/// the last clone stops the branches that it started, so keep one as long as its sessions.
#[cfg_attr(
    feature = "full",
    doc = "Use [`Bank::stop`] to also wait until they have stopped and their data directories are free."
)]
#[derive(Clone)]
pub struct Bank {
    pub(crate) client: Client,
    pub(super) pacing: Pacing,
    #[cfg(feature = "full")]
    pub(super) servers: std::sync::Arc<tokio::sync::Mutex<Vec<(BranchId, crate::grpc::Server)>>>,
}

impl Bank {
    pub(super) fn new(routes: Routes, pacing: Pacing) -> Self {
        Self {
            client: Client { routes },
            pacing,
            #[cfg(feature = "full")]
            servers: Default::default(),
        }
    }

    /// Describes a connection to running branches.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let running = Bank::builder().opening_balance(7).start().await?;
    /// # let address = &running.addresses()[&BranchId(1)];
    /// let bank = Bank::connector().branch(BranchId(1), address).connect()?;
    /// assert_eq!(bank.session(Guarantees::ALL).balance(SHARED_ACCOUNT).await?, 7.into());
    /// # running.stop().await
    /// # }
    /// ```
    pub fn connector() -> Connector {
        Connector::default()
    }

    /// The `host:port` of each branch.
    pub fn addresses(&self) -> BTreeMap<BranchId, String> {
        self.client.routes.addresses()
    }

    /// Opens a new session.
    pub fn session(&self, guarantees: Guarantees) -> Session {
        let mut saved = Saved::default();
        saved.token.session.guarantees = guarantees;
        self.resume(Token::of_new_customer(saved))
    }

    /// Goes on with a saved session, here or in another process.
    pub fn resume(&self, token: Token) -> Session {
        Session::new(
            self.client.clone(),
            self.addresses().into_keys().collect(),
            self.pacing,
            token,
        )
    }
}

impl fmt::Debug for Bank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bank").field("addresses", &self.addresses()).finish_non_exhaustive()
    }
}

/// Where running branches are. See [`Bank::connector`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Connector {
    files: Vec<PathBuf>,
    addresses: BTreeMap<BranchId, String>,
    tls: Option<Credentials>,
}

impl Connector {
    /// Adds the branches of an input file, such as the one that `launcher init` writes.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.files.push(path.as_ref().into());
        self
    }

    /// Adds a branch at `host:port`.
    pub fn branch(mut self, id: BranchId, address: impl Into<String>) -> Self {
        self.addresses.insert(id, address.into());
        self
    }

    /// Uses mutual TLS, with `ca.pem`, `customer.pem` and `customer.key` from this directory.
    pub fn tls(self, directory: impl AsRef<Path>) -> Self {
        Self { tls: Some(Credentials::Directory(directory.as_ref().into())), ..self }
    }

    /// Like [`Self::tls`], with the text of those three files, as from a store of secrets.
    pub fn tls_pem(
        self,
        authority: impl AsRef<[u8]>,
        certificate: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Self {
        let given = Credentials::in_memory(authority.as_ref(), certificate.as_ref(), key.as_ref());
        Self { tls: Some(given), ..self }
    }

    /// Reads the files. Each branch is called when a session first needs it.
    pub fn connect(self) -> Result<Bank, Error> {
        let (mut addresses, mut bank) = (BTreeMap::new(), None);
        for path in &self.files {
            let scenario = read_file(path)?;
            bank = bank.or(scenario.settings.rules().bank);
            addresses.extend(scenario.addresses(BASE_PORT).map_err(Error::invalid)?);
        }
        addresses.extend(self.addresses);
        if addresses.is_empty() {
            return Err(Error::invalid(
                "there is no branch to connect to: give a file or an address",
            ));
        }
        let tls = self.tls.map(|credentials| credentials.load(Holder::Customer)).transpose()?;
        let routes = Routes::new(addresses, tls).of_bank(bank);
        routes.validate().map_err(Error::invalid)?;
        Ok(Bank::new(routes, Rules::default().pacing()))
    }
}

/// Reads a bank's input file, and hands its warnings to `tracing`.
pub(super) fn read_file(path: &Path) -> Result<Scenario, Error> {
    let (scenario, warnings) = Scenario::read(path).map_err(Error::invalid_from)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(scenario)
}
