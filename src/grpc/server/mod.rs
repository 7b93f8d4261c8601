//! A branch over gRPC. [`Server`] starts and stops it.
//!
//! A connection comes in through a [`port`] and [`transport`]. A request on it passes [`access`],
//! [`admission`] and [`service`], and [`node`] hands it to the branch. What that makes of it waits
//! in the [`queue`] until the [`writer`] has stored and logged it. Then the reply goes back, and
//! messages for peers go out over a [`link`]. [`health`] says how that is going, and
//! [`credentials`] looks after the certificates.

mod access;
mod admission;
mod backup;
mod credentials;
mod feed;
mod handshake;
mod health;
mod journal;
mod link;
mod metrics;
mod node;
mod outbound;
mod placement;
mod port;
mod queue;
mod service;
mod statements;
pub(crate) mod transport;
mod writer;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tonic::codec::CompressionEncoding::{Deflate, Gzip};
use tonic_health::server::HealthReporter;

use self::access::Gate;
use self::admission::Limited;
use self::credentials::Credentials;
use self::health::{Vitals, report};
use self::link::Links;
use self::metrics::Metrics;
use self::node::Node;
pub(crate) use self::placement::Placement;
use self::port::Port;
use self::service::BankService;
use self::transport::bind;
use super::http2::OPEN_CALLS;
use super::proto::{self, bank_system_server::BankSystemServer, peer_server::PeerServer};
use super::{Routes, entropy, new_life, now, root_cause};
use crate::bank::{
    BankConfig, Branch, BranchId, BranchStatus, HAS_LEFT, SHARED, Settings, State, Timed, count,
    limits,
};
use crate::causal::Origin;
use crate::history::Recorder;
use crate::store::{Store, StoreError};

/// Room for the largest batch. A compressed request is held to it once it is unpacked, too.
const REQUEST_BYTES: usize = 2 << 20;
/// How long the last commit, and then the open calls, get when a branch stops.
const LAST_COMMIT: Duration = Duration::from_secs(3);
const LAST_CALLS: Duration = Duration::from_millis(500);

/// All that a branch needs to run.
pub(crate) struct Setup {
    pub id: BranchId,
    pub config: BankConfig,
    pub settings: Settings,
    /// The life that all branches of a whole new bank begin with.
    pub founding: Option<u64>,
    pub data_dir: Option<PathBuf>,
    pub listen: SocketAddr,
    pub metrics: Option<SocketAddr>,
    pub routes: Routes,
    pub recorder: Recorder,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, #[source] std::io::Error),
    #[error("cannot use the certificates: {0}")]
    Tls(String),
    #[error("{0}")]
    Other(String),
}

impl StartError {
    fn other(cause: impl ToString) -> Self {
        Self::Other(cause.to_string())
    }
}

/// A running branch. Dropping it stops the branch without waiting.
pub(crate) struct Server {
    pub id: BranchId,
    pub routes: Routes,
    pub address: SocketAddr,
    pub metrics_address: Option<SocketAddr>,
    node: Arc<Node>,
    health: HealthReporter,
    shutdown: Option<oneshot::Sender<()>>,
    serving: JoinSet<()>,
    /// The pages for probes and metrics, and the watches on the disk and the certificates.
    _watching: JoinSet<()>,
}

impl Server {
    /// Listens, reads the disk, and begins to serve.
    pub async fn start(setup: Setup) -> Result<Self, StartError> {
        let Setup { id, ref config, ref routes, .. } = setup;
        let credentials = routes.tls().map(|tls| Credentials::new(id, tls));
        let credentials = credentials.transpose().map_err(StartError::Tls)?;
        let open = |directory| {
            Store::open(directory, id, config).map(|it| it.keeping(setup.settings.keep))
        };
        let store = setup.data_dir.as_deref().map(open).transpose()?;
        let (listener, address) = bind(setup.listen).await?;
        let (metrics_listener, metrics_address) = match setup.metrics {
            Some(address) => Some(bind(address).await?).unzip(),
            None => (None, None),
        };
        let metrics = setup.metrics.map(|_| Metrics::new(credentials.is_some()));

        // Reading the disk can take long. Meanwhile callers are told to try again.
        let service = Arc::new(BankService::new(id, config.clone(), routes.tls().is_some()));
        let (services, health) =
            route_services(&service, credentials.clone(), metrics.clone()).await?;
        let (serving, shutdown) = serve(id, services, listener);
        let mut watching = JoinSet::new();
        if let Some(credentials) = credentials.clone() {
            watching.spawn(credentials.watch(routes.clone()));
        }
        let vitals = Vitals { node: service.node.clone(), credentials };
        if let Some((metrics, listener)) = metrics.clone().zip(metrics_listener) {
            let port = Port::for_metrics(format!("Branch({id})"), listener);
            watching.spawn(health::serve_http(metrics, vitals.clone(), port));
        }

        let routes = routes.clone();
        let node = start_node(setup, store, metrics).await?;
        service.node.get_or_init(|| node.clone());
        let trouble = vitals.trouble();
        report(&health, trouble.is_none()).await;
        watching.spawn(health::watch(id, vitals, trouble, health.clone()));
        Ok(Self {
            id,
            routes,
            address,
            metrics_address,
            node,
            health,
            shutdown: Some(shutdown),
            serving,
            _watching: watching,
        })
    }

    /// Ends, with the reason, if the branch stops by itself.
    pub async fn failed(&self) -> String {
        match self.node.ended().await {
            Err(reason) => reason,
            Ok(()) => std::future::pending().await,
        }
    }

    pub fn is_running(&self) -> bool {
        self.node.is_running()
    }

    pub async fn status(&self, account: &str) -> Option<BranchStatus> {
        self.node.status(account).await
    }

    /// Warns of the writes that no peer has acknowledged, before a branch without a disk stops.
    /// `data_dir` is what the user calls the setting that would have kept them.
    pub async fn warn_of_unshared_writes(&self, id: BranchId, data_dir: &str) {
        let status =
            tokio::time::timeout(LAST_CALLS, self.node.status(&SHARED)).await.ok().flatten();
        if let Some(status) = status.filter(|status| status.unshared > 0) {
            tracing::warn!(
                "Branch({id}): No peer has acknowledged its last {}, which only {data_dir} would keep",
                count(status.unshared, "write")
            );
        }
    }

    /// Begins to stop, and records no final state for a checker to compare.
    pub fn cut_short(&self) {
        self.node.stop(false);
    }

    /// Stores and answers what is under way, and stops. Takes a few seconds at most.
    pub async fn stop(mut self) -> Result<(), String> {
        self.node.stop(true);
        report(&self.health, false).await;
        let ended = tokio::time::timeout(LAST_COMMIT, self.node.ended()).await;
        self.shutdown.take();
        // tonic would wait for ever for a stream that stays open.
        let _ = tokio::time::timeout(LAST_CALLS, self.serving.join_next()).await;
        match ended {
            Ok(Err(reason)) if reason == HAS_LEFT => Ok(()),
            Ok(ended) => ended,
            Err(_) => {
                Err("its last commit did not finish in time, and was not acknowledged".into())
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.cut_short();
    }
}

/// The life for all branches to begin with, if none of them has ever run under `data_dir`.
pub(crate) fn founding_life(data_dir: Option<&Path>, config: &BankConfig) -> Option<u64> {
    let [old, _] = Store::old_before_new(data_dir, config);
    old.is_empty().then(new_life)
}

/// All of a branch's services, behind their gate.
type Services = Gate<tonic::service::Routes>;

/// The branch's two services with their limits, and the standard ones: health and reflection.
async fn route_services(
    service: &Arc<BankService>,
    credentials: Option<Arc<Credentials>>,
    metrics: Option<Metrics>,
) -> Result<(Services, HealthReporter), StartError> {
    // The generated servers share no trait.
    macro_rules! unpacking {
        ($server:expr) => {
            $server.accept_compressed(Gzip).accept_compressed(Deflate)
        };
    }
    let (health, health_service) = tonic_health::server::health_reporter();
    report(&health, false).await;
    let customers =
        BankSystemServer::from_arc(service.clone()).max_decoding_message_size(REQUEST_BYTES);
    let peers =
        PeerServer::from_arc(service.clone()).max_decoding_message_size(link::MESSAGE_BYTES);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let customers = Limited::new(unpacking!(customers), OPEN_CALLS, metrics.clone());
    let services = tonic::service::Routes::new(customers)
        .add_service(Limited::new(peers, 2 * limits::BRANCHES, None))
        .add_service(unpacking!(health_service))
        .add_service(unpacking!(reflection().build_v1().map_err(StartError::other)?))
        .add_service(unpacking!(reflection().build_v1alpha().map_err(StartError::other)?));
    Ok((Gate { services: services.prepare(), credentials, metrics }, health))
}

/// Takes calls in a task of its own, until the sender is dropped.
fn serve(
    id: BranchId,
    services: Services,
    listener: TcpListener,
) -> (JoinSet<()>, oneshot::Sender<()>) {
    let (shutdown, stopped) = oneshot::channel();
    let mut serving = JoinSet::new();
    serving.spawn(async move {
        let (server, stopped) = (transport::builder(), async { drop(stopped.await) });
        let owner = format!("Branch({id})");
        let ended = match services.credentials.clone() {
            Some(credentials) => {
                let port = Port::for_calls(owner, listener);
                let warnings = port.warnings.clone();
                let (incoming, accepting) = transport::incoming(port, move |connection| {
                    handshake::shake_hands(credentials.acceptor(), connection, warnings.clone())
                });
                let serving = server.serve_with_incoming_shutdown(services, incoming, stopped);
                tokio::join!(serving, accepting).0
            }
            None => {
                let (incoming, accepting) = transport::plain(owner, listener);
                let serving = server.serve_with_incoming_shutdown(services, incoming, stopped);
                tokio::join!(serving, accepting).0
            }
        };
        if let Err(error) = ended {
            tracing::warn!("Branch({id}): Serving has ended: {}", root_cause(&error));
        }
    });
    (serving, shutdown)
}

/// Reads the disk, and starts the branch from what it holds.
async fn start_node(
    setup: Setup,
    store: Option<Store>,
    metrics: Option<Metrics>,
) -> Result<Arc<Node>, StartError> {
    let Setup { id, config, settings, founding, routes, mut recorder, .. } = setup;
    let settings =
        Settings { durable: store.is_some(), observed: recorder.is_observing(), ..settings };
    let loading = tokio::task::spawn_blocking({
        let config = config.clone();
        move || load(store, id, &config, &settings, founding)
    });
    let (store, state, is_founding) = loading.await.map_err(StartError::other)??;
    let began = Timed::began(&config, recorder.style.utc_offset, now());
    recorder.record(&[began]).map_err(StartError::other)?;
    let branch =
        Branch::start(config.clone(), settings, state, is_founding, entropy() as u32, now());
    Ok(Node::start(branch, Links::new(id, config, routes), store, recorder, metrics))
}

/// The stored state, or else a new one, which is stored first. Also says whether it founds a bank.
fn load(
    mut store: Option<Store>,
    id: BranchId,
    config: &BankConfig,
    settings: &Settings,
    founding: Option<u64>,
) -> Result<(Option<Store>, State, bool), StoreError> {
    if let Some(state) =
        store.as_mut().map(|store| store.load(&settings.sizes)).transpose()?.flatten()
    {
        return Ok((store, state, false));
    }
    let state = match founding {
        Some(life) => State::founding(config, Origin::new(id.0, life)),
        None => State::blank(config, Origin::new(id.0, new_life())),
    };
    store.iter_mut().try_for_each(|store| store.replace(&state))?;
    Ok((store, state, founding.is_some()))
}
