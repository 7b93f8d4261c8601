//! Starting and stopping a branch.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio_stream::{Stream, StreamExt};
use tonic::server::NamedService;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::link::Links;
use super::metrics::Metrics;
use super::node::Node;
use super::proto::{self, bank_system_server::BankSystemServer, peer_server::PeerServer};
use super::service::{BankService, Limited};
use super::{Routes, entropy, new_life, now, root_cause};
use crate::bank::{BankConfig, Branch, BranchId, SHARED, Settings, State, Timed, encode, limits};
use crate::causal::Origin;
use crate::history::Recorder;
use crate::store::{Store, StoreError};

/// Customers' calls that may be open at once.
const OPEN_CALLS: usize = 8_192;
/// Room for the largest batch.
const REQUEST_BYTES: usize = 2 << 20;
const BUNDLE_BYTES: usize = 32 << 20;
/// How long a connection may be silent before it is pinged, and how long a handshake may take.
const KEEPALIVE: Duration = Duration::from_secs(20);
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
    Listen(SocketAddr, std::io::Error),
    #[error("cannot use the certificates: {0}")]
    Tls(String),
    #[error("{0}")]
    Other(String),
}

/// A running branch. Dropping it stops the branch without waiting.
pub(crate) struct Server {
    pub address: SocketAddr,
    pub metrics_address: Option<SocketAddr>,
    node: Arc<Node>,
    health: HealthReporter,
    shutdown: Option<oneshot::Sender<()>>,
    serving: JoinSet<()>,
    _metrics: JoinSet<()>,
}

impl Server {
    /// Listens, reads the disk, and begins to serve.
    pub async fn start(setup: Setup) -> Result<Self, StartError> {
        let Setup { id, config, settings, founding, routes, mut recorder, .. } = setup;
        let store =
            setup.data_dir.map(|directory| Store::open(&directory, id, &config)).transpose()?;
        let (listener, address) = bind(setup.listen).await?;
        let metrics_listener = match setup.metrics {
            Some(address) => Some(bind(address).await?),
            None => None,
        };
        let metrics = setup.metrics.map(|_| Metrics::new());

        let service = Arc::new(BankService::new(id, config.clone(), routes.tls().is_some()));
        let (health, health_service) = tonic_health::server::health_reporter();
        report(&health, ServingStatus::NotServing).await;
        let customers =
            BankSystemServer::from_arc(service.clone()).max_decoding_message_size(REQUEST_BYTES);
        let peers = PeerServer::from_arc(service.clone()).max_decoding_message_size(BUNDLE_BYTES);
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let other = |error: tonic_reflection::server::Error| StartError::Other(error.to_string());
        let mut builder = builder();
        if let Some(tls) = routes.tls() {
            builder = builder
                .tls_config(tls.server().timeout(KEEPALIVE))
                .map_err(|error| StartError::Tls(root_cause(&error)))?;
        }
        let router = builder
            .add_service(Limited::new(customers, OPEN_CALLS, metrics.clone()))
            .add_service(Limited::new(peers, 2 * limits::BRANCHES, None))
            .add_service(health_service)
            .add_service(reflection().build_v1().map_err(other)?)
            .add_service(reflection().build_v1alpha().map_err(other)?);
        let (shutdown, stopped) = oneshot::channel();
        let mut serving = JoinSet::new();
        serving.spawn(async move {
            let stopped = async { drop(stopped.await) };
            if let Err(error) =
                router.serve_with_incoming_shutdown(incoming(listener), stopped).await
            {
                tracing::warn!("Branch({id}): Serving has ended: {}", root_cause(&error));
            }
        });

        let settings =
            Settings { durable: store.is_some(), observed: recorder.is_observing(), ..settings };
        let terms = config.clone();
        let loading =
            tokio::task::spawn_blocking(move || load(store, id, &terms, &settings, founding));
        let (store, state, founding) =
            loading.await.map_err(|error| StartError::Other(error.to_string()))??;
        recorder
            .record(&[Timed::began(&config, recorder.style.utc_offset, now())])
            .map_err(|error| StartError::Other(error.to_string()))?;
        let branch =
            Branch::start(config.clone(), settings, state, founding, entropy() as u32, now());
        let node =
            Node::start(branch, Links::new(id, config, routes), store, recorder, metrics.clone());
        service.node.get_or_init(|| node.clone());
        report(&health, ServingStatus::Serving).await;

        let metrics_address = metrics_listener.as_ref().map(|(_, address)| *address);
        let mut metrics_task = JoinSet::new();
        if let Some((metrics, (listener, _))) = metrics.zip(metrics_listener) {
            metrics_task.spawn(metrics.serve(node.clone(), listener));
        }
        Ok(Self {
            address,
            metrics_address,
            node,
            health,
            shutdown: Some(shutdown),
            serving,
            _metrics: metrics_task,
        })
    }

    /// Ends, with the reason, if the branch stops by itself.
    pub async fn failed(&self) -> String {
        match self.node.ended().await {
            Err(reason) => reason,
            Ok(()) => std::future::pending().await,
        }
    }

    /// How many of the branch's writes no peer has acknowledged.
    pub async fn unshared_writes(&self) -> u64 {
        let status =
            tokio::time::timeout(LAST_CALLS, self.node.status(&SHARED)).await.ok().flatten();
        status.and_then(|status| status.lag.iter().map(|(_, lag)| *lag).min()).unwrap_or(0)
    }

    /// Begins to stop, and records no final state for a checker to compare.
    pub fn cut_short(&self) {
        self.node.stop(false);
    }

    /// Stores and answers what is under way, and stops. Takes a few seconds at most.
    pub async fn stop(mut self) -> Result<(), String> {
        report(&self.health, ServingStatus::NotServing).await;
        self.node.stop(true);
        let ended = tokio::time::timeout(LAST_COMMIT, self.node.ended()).await;
        self.shutdown.take();
        // tonic would wait for ever for a stream that stays open.
        let _ = tokio::time::timeout(LAST_CALLS, self.serving.join_next()).await;
        ended.unwrap_or_else(|_| {
            Err("its last commit did not finish in time, and was not acknowledged".into())
        })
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

/// The transport settings of a branch, which the benchmark's baseline shares.
pub(super) fn builder() -> tonic::transport::Server {
    tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .max_concurrent_streams(2 * OPEN_CALLS as u32)
}

pub(super) fn incoming(listener: TcpListener) -> impl Stream<Item = std::io::Result<TcpStream>> {
    // The server's own setting is ignored for connections that it does not accept itself.
    TcpIncoming::from(listener).with_nodelay(Some(true)).then(|accepted| async {
        // At the limit on open files, tonic would try again without a pause.
        if accepted.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        accepted
    })
}

pub(super) async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(address, listener)| (listener, address))
        .map_err(|error| StartError::Listen(address, error))
}

async fn report(health: &HealthReporter, status: ServingStatus) {
    for service in ["", BankSystemServer::<BankService>::NAME] {
        health.set_service_status(service, status).await;
    }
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
    store.iter_mut().try_for_each(|store| store.checkpoint(&encode(&state)))?;
    Ok((store, state, founding.is_some()))
}
