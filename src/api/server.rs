//! Serving one branch of a bank whose other branches run elsewhere.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Error;
use super::bank::read_file;
use super::builder::check_rules;
use super::credentials::Credentials;
use crate::bank::{BranchId, OnBehind};
use crate::grpc::{Holder, Placement, Routes, Server};
use crate::scenario::{BASE_PORT, Rules, Scenario};

/// One running branch, as `branch FILE --id N` would serve it. Its peers may be that program.
///
/// Dropping it stops the branch without waiting. It leaves signals, and the limit on open files, to
/// your program.
///
/// ```
/// # use session_bank::*;
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Error> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let (file, data) = (directory.path().join("bank.json"), directory.path().join("data"));
/// # std::fs::write(&file, r#"[{"id": 1, "type": "branch", "balance": 70}]"#).unwrap();
/// let builder = BranchServer::builder(file, BranchId(1)).data_dir(data).listen("127.0.0.1:0");
/// let branch = builder.start().await?;
///
/// let bank = Bank::connector().branch(BranchId(1), branch.address().to_string()).connect()?;
/// assert_eq!(bank.session(Guarantees::ALL).balance(SHARED_ACCOUNT).await?, 70.into());
/// branch.stop().await
/// # }
/// ```
pub struct BranchServer {
    id: BranchId,
    file: PathBuf,
    is_durable: bool,
    server: Server,
}

impl BranchServer {
    /// Describes one branch of an input file, such as the one that `launcher init` writes. The file
    /// defines the bank, so every branch needs the same. Its settings are the builder's defaults.
    pub fn builder(file: impl AsRef<Path>, id: BranchId) -> BranchBuilder {
        BranchBuilder {
            file: file.as_ref().into(),
            id,
            delay: None,
            on_behind: None,
            copies: None,
            keep: None,
            tls: None,
            placement: Placement::default(),
        }
    }

    /// Where the branch listens.
    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// Where it serves its [metrics](BranchBuilder::metrics), if it does.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.server.metrics_address
    }

    /// Reads the file again, and calls the peers at the addresses that it now gives.
    pub fn read_addresses(&self) -> Result<(), Error> {
        follow_file(&self.file, BASE_PORT, &self.server.routes)
    }

    /// Waits until the branch stops by itself, and says why: its disk has failed, say, or it has
    /// been retired. Await this beside your program's own signal to stop.
    pub async fn failed(&self) -> Error {
        Error::stopped(self.id, self.server.failed().await)
    }

    /// Stores and answers what is under way, and stops within a few seconds. If the branch had
    /// already [failed](Self::failed), this returns that error, but not for leaving in good order.
    pub async fn stop(self) -> Result<(), Error> {
        let Self { id, is_durable, server, .. } = self;
        if !is_durable {
            server.warn_of_unshared_writes(id, "a data directory").await;
        }
        server.stop().await.map_err(|reason| Error::stopped(id, reason))
    }
}

/// Gives the routes the file's addresses, unless that has become another bank's or is not valid.
pub(crate) fn follow_file(file: &Path, base_port: u16, routes: &Routes) -> Result<(), Error> {
    let scenario = read_file(file)?;
    if routes.check_bank(scenario.settings.rules().bank).is_err() {
        return Err(Error::invalid(format!("{} is now another bank's file", file.display())));
    }
    let addresses = scenario.addresses(base_port).map_err(Error::invalid)?;
    Routes::new(addresses.clone(), None).validate().map_err(Error::invalid)?;
    routes.set_addresses(addresses);
    Ok(())
}

impl fmt::Debug for BranchServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BranchServer")
            .field("id", &self.id)
            .field("address", &self.address())
            .finish_non_exhaustive()
    }
}

/// The settings of one branch. See [`BranchServer::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct BranchBuilder {
    file: PathBuf,
    id: BranchId,
    delay: Option<Duration>,
    on_behind: Option<OnBehind>,
    copies: Option<usize>,
    keep: Option<u64>,
    tls: Option<Credentials>,
    placement: Placement,
}

impl BranchBuilder {
    /// How long a write stays at this branch before it is propagated. Unless the file says
    /// otherwise it is one second, which suits a lesson. A real bank wants none.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay: Some(delay), ..self }
    }

    /// What the branch does for a session that it does not cover.
    pub fn on_behind(self, on_behind: OnBehind) -> Self {
        Self { on_behind: Some(on_behind), ..self }
    }

    /// How many branches must have stored a write before this one acknowledges it. If this one has a
    /// data directory, only peers with one count.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies: Some(copies), ..self }
    }

    /// Keeps the branch's state in this directory, and goes on from what it holds.
    pub fn data_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.placement.data_dir = Some(directory.into());
        self
    }

    /// How many bytes of past writes the data directory keeps, for statements. The default is 1 GiB.
    pub fn keep(self, bytes: u64) -> Self {
        Self { keep: Some(bytes), ..self }
    }

    /// Uses mutual TLS, with `ca.pem`, `branch-N.pem` and `branch-N.key` from this directory.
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

    /// Listens at this `host:port`, and not at the branch's address in the file, where its peers
    /// still call it.
    pub fn listen(mut self, address: impl Into<String>) -> Self {
        self.placement.listen = Some(address.into());
        self
    }

    /// Serves `/metrics`, `/livez` and `/readyz` over plain HTTP at this `host:port`.
    pub fn metrics(mut self, address: impl Into<String>) -> Self {
        self.placement.metrics = Some(address.into());
        self
    }

    /// Lets the branch listen beyond loopback without TLS, so that anyone who can connect can move
    /// money.
    pub fn insecure(mut self) -> Self {
        self.placement.insecure = true;
        self
    }

    /// Starts the branch on the current tokio runtime, and returns once it serves. It does not wait
    /// for its peers, but up to two minutes for its own host name to be known.
    pub async fn start(self) -> Result<BranchServer, Error> {
        let (id, is_durable) = (self.id, self.placement.data_dir.is_some());
        let file = self.file.clone();
        let placement = self.placement.clone();
        let read = tokio::task::spawn_blocking(|| self.read_files()).await;
        let (scenario, rules, routes) =
            read.map_err(|error| Error::stopped(id, error.to_string()))??;
        let way_out = "`tls` or `tls_pem`, or else `insecure`";
        let setup = placement
            .set_up(id, &scenario, &rules, routes, way_out)
            .await
            .map_err(Error::invalid)?;
        let server = Server::start(setup).await.map_err(|error| Error::cannot_start(id, error))?;
        Ok(BranchServer { id, file, is_durable, server })
    }

    fn read_files(self) -> Result<(Scenario, Rules, Routes), Error> {
        let scenario = read_file(&self.file)?;
        scenario.check_branch(&self.file, self.id).map_err(Error::invalid)?;
        let mut rules = scenario.settings.rules();
        rules.delay = self.delay.unwrap_or(rules.delay);
        rules.on_behind = self.on_behind.unwrap_or(rules.on_behind);
        rules.copies = self.copies.unwrap_or(rules.copies);
        rules.keep = self.keep.unwrap_or(rules.keep);
        check_rules(&rules, scenario.branches.len()).map_err(Error::invalid)?;

        let tls = self.tls.map(|given| given.load(Holder::Branch(self.id))).transpose()?;
        let addresses = scenario.addresses(BASE_PORT).map_err(Error::invalid)?;
        let routes = Routes::new(addresses, tls).of_bank(rules.bank);
        routes.validate().map_err(Error::invalid)?;
        Ok((scenario, rules, routes))
    }
}
