//! Where the branches are, and what the staged faults do on the way there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper_util::client::legacy::connect::HttpConnector;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};

use super::http2::{FRAME, STREAMS, WINDOW};
use super::lookup::Resolver;
use super::{Tls, lock, now, root_cause};
use crate::bank::roster::{Entry, Stage, Stages};
use crate::bank::{BankId, BranchId, Problem, ProblemKind, Time};
use crate::scenario::{Arrival, Fault, arrival};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// While a call is open, a connection that is silent this long is pinged, and closed if the ping
/// goes unanswered twice as long.
const KEEPALIVE: Duration = Duration::from_secs(2);

/// How a connection is found to be dead while a call waits on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Watch {
    /// By HTTP/2's pings, which also find a process that hangs.
    Pings,
    /// By TCP's own probes, at the same pace. grpcio hangs up on a caller that pings it five times
    /// in a row, so this is for a call that a branch of the course project may take long over.
    Tcp,
}

/// Faults, and the moment from which their times count.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StagedFaults {
    pub faults: Vec<Fault>,
    pub start: Time,
    pub seed: u64,
}

/// A handle that is shared by all who connect, and by the launcher, which may move a branch.
#[derive(Clone, Default)]
pub(crate) struct Routes {
    table: Arc<Mutex<Table>>,
    moved: Arc<Notify>,
    resolver: Resolver,
    /// The id that a branch must give, if the bank's file has one.
    bank: Option<BankId>,
}

#[derive(Default)]
struct Table {
    /// Those that were given, as the roster amends them.
    addresses: BTreeMap<BranchId, String>,
    given: BTreeMap<BranchId, String>,
    roster: Stages,
    tls: Option<Tls>,
    channels: BTreeMap<(BranchId, Watch), Channel>,
    /// The branches whose answers have shown them to be this program.
    ours: BTreeSet<BranchId>,
    faults: Option<(StagedFaults, fastrand::Rng)>,
}

impl Routes {
    pub fn new(addresses: BTreeMap<BranchId, String>, tls: Option<Tls>) -> Self {
        Self {
            table: Arc::new(Mutex::new(Table {
                given: addresses.clone(),
                addresses,
                tls,
                ..Table::default()
            })),
            moved: Arc::default(),
            resolver: Resolver::default(),
            bank: None,
        }
    }

    #[must_use]
    pub fn of_bank(self, bank: Option<BankId>) -> Self {
        Self { bank, ..self }
    }

    /// Refuses a branch that gives another id than this bank's.
    pub fn check_bank(&self, theirs: Option<BankId>) -> Result<(), Problem> {
        let Some(ours) = self.bank.filter(|ours| Some(*ours) != theirs) else { return Ok(()) };
        let theirs = theirs.map_or("no id".into(), |id| format!("the id {id}"));
        Err(ProblemKind::Invalid.because(format!(
            "its address belongs to another bank, which has {theirs}, while the file has {ours}"
        )))
    }

    pub fn tls(&self) -> Option<Tls> {
        lock(&self.table).tls.clone()
    }

    /// Makes the next calls use new connections, with these credentials.
    pub(super) fn set_tls(&self, tls: Tls) {
        let mut table = lock(&self.table);
        table.tls = Some(tls);
        table.channels.clear();
    }

    pub fn addresses(&self) -> BTreeMap<BranchId, String> {
        lock(&self.table).addresses.clone()
    }

    pub fn address(&self, branch: BranchId) -> Option<String> {
        lock(&self.table).addresses.get(&branch).cloned()
    }

    /// Waits for the look-up of `host:port`, so that a time-out which begins afterwards is all the
    /// branch's.
    pub async fn look_up(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        self.resolver.sockets(address).await
    }

    /// Replaces the addresses. A branch that has none is down, and its old port may be anyone's.
    pub fn set_addresses(&self, addresses: BTreeMap<BranchId, String>) {
        self.amend(|table| table.given = addresses);
    }

    /// Forgets the branches that have left, and takes the roster's address for one that has none.
    pub fn follow(&self, roster: &Stages) {
        self.amend(|table| table.roster.clone_from(roster));
    }

    fn amend(&self, change: impl FnOnce(&mut Table)) {
        let table = &mut *lock(&self.table);
        change(table);
        let mut addresses = table.given.clone();
        for (id, Entry { stage, address }) in &table.roster {
            if *stage == Stage::Left {
                addresses.remove(id);
            } else if let Some(address) = address {
                addresses.entry(*id).or_insert_with(|| address.as_str().into());
            }
        }
        let stays = |branch: &BranchId| table.addresses.get(branch) == addresses.get(branch);
        table.channels.retain(|(branch, _), _| stays(branch));
        table.ours.retain(stays);
        table.addresses = addresses;
        self.moved.notify_waiters();
    }

    /// Waits until the branch has an address.
    pub(super) async fn located(&self, branch: BranchId) {
        loop {
            let moved = self.moved.notified();
            if lock(&self.table).addresses.contains_key(&branch) {
                return;
            }
            moved.await;
        }
    }

    pub fn set_faults(&self, staged: StagedFaults) {
        let random = fastrand::Rng::with_seed(staged.seed);
        lock(&self.table).faults = (!staged.faults.is_empty()).then_some((staged, random));
    }

    /// What the staged faults do to a message that is sent now.
    pub(super) fn arrival(&self, from: Option<BranchId>, to: Option<BranchId>) -> Option<Arrival> {
        match &mut lock(&self.table).faults {
            Some((staged, random)) => {
                arrival(&staged.faults, now() - staged.start, from, to, random)
            }
            None => Some(Arrival { lag: Duration::ZERO, repeat: None }),
        }
    }

    /// The channel to a branch. It connects when it is used, and looks the name up each time it does.
    pub(super) fn channel(&self, branch: BranchId) -> Result<Channel, String> {
        self.watched_channel(branch, Watch::Pings)
    }

    /// The channel for `MsgDelivery`. Any other call a branch of the course project refuses at once.
    pub(super) fn delivery_channel(&self, branch: BranchId) -> Result<Channel, String> {
        let table = lock(&self.table);
        let is_ours = table.tls.is_some() || table.ours.contains(&branch);
        drop(table);
        self.watched_channel(branch, if is_ours { Watch::Pings } else { Watch::Tcp })
    }

    /// Notes whether this program has answered at a branch's address, or another.
    pub(super) fn note_answerer(&self, branch: BranchId, is_ours: bool) {
        let mut table = lock(&self.table);
        if !is_ours {
            table.ours.remove(&branch);
        } else if table.ours.insert(branch) {
            table.channels.remove(&(branch, Watch::Tcp));
        }
    }

    fn watched_channel(&self, branch: BranchId, watch: Watch) -> Result<Channel, String> {
        let mut table = lock(&self.table);
        if let Some(channel) = table.channels.get(&(branch, watch)) {
            return Ok(channel.clone());
        }
        let endpoint = table.endpoint(branch)?;
        let mut connector = HttpConnector::new_with_resolver(self.resolver.clone());
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let endpoint = match watch {
            Watch::Pings => {
                endpoint.http2_keep_alive_interval(KEEPALIVE).keep_alive_timeout(2 * KEEPALIVE)
            }
            Watch::Tcp => {
                connector.set_keepalive(Some(KEEPALIVE));
                connector.set_keepalive_interval(Some(KEEPALIVE));
                connector.set_keepalive_retries(Some(2));
                endpoint
            }
        };
        let channel = endpoint.connect_with_connector_lazy(connector);
        table.channels.insert((branch, watch), channel.clone());
        Ok(channel)
    }

    /// Makes the next call use a new connection, since the present one may hang.
    pub(super) fn hang_up(&self, branch: BranchId) {
        lock(&self.table).channels.retain(|(other, _), _| *other != branch);
    }

    /// Adds advice to the cause of a failed call, where it is what a mismatch in TLS looks like.
    pub(super) fn advise(&self, cause: String) -> String {
        let tls = self.tls();
        if let Some(fault) = tls.as_ref().and_then(Tls::fault) {
            return format!("{cause}; {fault}");
        }
        let says = |signs: &[&str]| signs.iter().any(|sign| cause.contains(sign));
        match tls {
            None if says(&["frame with invalid size"]) => {
                cause + "; the server may not speak gRPC. Or if the branch uses TLS, give --tls DIR"
            }
            Some(_) if says(&["corrupt message"]) => cause + "; the branch may run without --tls",
            Some(_) if says(&["BadSignature", "UnknownIssuer", "UnknownCA", "DecryptError"]) => {
                cause + "; the certificates may be from another `launcher init`"
            }
            _ => cause,
        }
    }

    /// Finds what would make every call fail: an address or a key that cannot be used.
    pub fn validate(&self) -> Result<(), String> {
        let table = lock(&self.table);
        table.addresses.keys().try_for_each(|branch| table.endpoint(*branch).map(drop))
    }
}

impl Table {
    fn endpoint(&self, branch: BranchId) -> Result<Endpoint, String> {
        let address = self.addresses.get(&branch).ok_or("it is not running")?;
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some());
        let endpoint = (endpoint.ok_or_else(|| {
            format!("the address {address:?} of branch {branch} is not host:port")
        })?)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME)
        .http2_max_concurrent_reset_streams(STREAMS)
        .http2_max_local_error_reset_streams(STREAMS);
        match &self.tls {
            Some(tls) => tls
                .secure(endpoint, branch, ClientTlsConfig::new().timeout(CONNECT_TIMEOUT))
                .map_err(|error| format!("cannot use the certificates: {}", root_cause(&*error))),
            None => Ok(endpoint),
        }
    }
}
