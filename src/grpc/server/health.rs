//! How a branch is doing, told over gRPC's health service, over plain HTTP, and in its log.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tonic::Status;
use tonic::codegen::http::{StatusCode, header};
use tonic::metadata::MetadataValue;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::credentials::Credentials;
use super::metrics::Metrics;
use super::node::Node;
use super::port::Port;
use crate::bank::{BranchId, BranchStatus, SHARED};
use crate::grpc::client::STATE_TRAILER;
use crate::grpc::proto::bank_system_server::SERVICE_NAME;

/// A disk that takes this long over one step counts as stalled.
const STALL: Duration = Duration::from_secs(3);
const WATCH_PERIOD: Duration = Duration::from_millis(500);
const METRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A branch's node, once it has read its disk.
pub(super) type NodeSlot = Arc<OnceLock<Arc<Node>>>;

/// Why a branch does not answer as it should.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(super) enum Trouble {
    #[error("the branch is still reading its disk")]
    Starting,
    #[error("the branch's disk has stalled: a write of its data, history or log does not return")]
    Stalled,
    /// It goes on serving, so it stays healthy.
    #[error("the branch is up, but too busy to give its figures")]
    Busy,
    #[error("the branch is stopping")]
    Stopping,
    /// Only those who are still connected can hear of this over gRPC.
    #[error("the branch's certificate, or its authority's, has expired or is not valid yet")]
    Uncertified,
    /// It gives its status, which says why.
    #[error("the branch takes no writes: it is cut off from its copies, or is joining or leaving")]
    Elsewhere,
}

impl From<Trouble> for Status {
    fn from(trouble: Trouble) -> Self {
        let state = match trouble {
            Trouble::Starting => "starting",
            Trouble::Stalled => "stalled",
            Trouble::Busy | Trouble::Elsewhere => "busy",
            Trouble::Stopping => "stopping",
            Trouble::Uncertified => "uncertified",
        };
        let mut status = Self::unavailable(trouble.to_string());
        status.metadata_mut().insert(STATE_TRAILER, MetadataValue::from_static(state));
        status
    }
}

/// The node, if it is ready for requests.
fn ready(slot: &NodeSlot) -> Result<&Arc<Node>, Trouble> {
    match slot.get() {
        None => Err(Trouble::Starting),
        Some(node) if node.disk_wait.elapsed() >= STALL => Err(Trouble::Stalled),
        Some(node) if !node.is_running() => Err(Trouble::Stopping),
        Some(node) => Ok(node),
    }
}

/// What a branch's readiness depends on.
#[derive(Clone)]
pub(super) struct Vitals {
    pub node: NodeSlot,
    pub credentials: Option<Arc<Credentials>>,
}

impl Vitals {
    /// Why the branch is not ready for new callers, if it is not.
    pub fn trouble(&self) -> Option<Trouble> {
        let is_certified = self.credentials.as_ref().is_none_or(|it| it.are_current());
        match ready(&self.node) {
            Ok(_) if !is_certified => Some(Trouble::Uncertified),
            Ok(node) => node.why_not_ready().map(|_| Trouble::Elsewhere),
            Err(trouble) => Some(trouble),
        }
    }
}

/// The branch's figures, or why it cannot give them.
pub(super) async fn status(slot: &NodeSlot, account: &str) -> Result<BranchStatus, Trouble> {
    let status = ready(slot)?.status(account).await;
    status.ok_or_else(|| ready(slot).err().unwrap_or(Trouble::Busy))
}

pub(super) async fn report(health: &HealthReporter, is_ready: bool) {
    let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in ["", SERVICE_NAME] {
        health.set_service_status(service, status).await;
    }
}

/// Keeps the health service of a branch that has started up to date, and warns of a stalled disk.
pub(super) async fn watch(
    id: BranchId,
    vitals: Vitals,
    mut before: Option<Trouble>,
    health: HealthReporter,
) {
    loop {
        tokio::time::sleep(WATCH_PERIOD).await;
        let trouble = vitals.trouble();
        if trouble == before {
            continue;
        }
        report(&health, trouble.is_none()).await;
        match trouble {
            Some(Trouble::Stalled) => tracing::warn!(
                "Branch({id}): The disk has stalled: a write of its data, history or log has taken \
                 over {} s, and requests wait for it",
                STALL.as_secs()
            ),
            None if before == Some(Trouble::Stalled) => {
                tracing::warn!("Branch({id}): The disk answers again")
            }
            _ => {}
        }
        before = trouble;
    }
}

/// Serves `/metrics`, `/livez` and `/readyz`, which need no certificate.
pub(super) async fn serve_http(metrics: Metrics, vitals: Vitals, port: Port) {
    let readiness = {
        let vitals = vitals.clone();
        move || async move {
            match vitals.trouble() {
                None => (StatusCode::OK, "ready\n".into()),
                Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")),
            }
        }
    };
    let page = move || async move {
        let status = status(&vitals.node, &SHARED).await;
        if let Some(credentials) = &vitals.credentials {
            metrics.set_certificate_left(credentials.seconds_left());
        }
        if let Some(node) = vitals.node.get() {
            metrics.set_condition(vitals.trouble().is_none(), node.disk_wait.elapsed());
            metrics.set_peers_up(node.links.peers_up());
        }
        match metrics.render(status.ok()) {
            Ok(text) => Ok(([(header::CONTENT_TYPE, METRICS_TYPE)], text)),
            Err(_) => Err(StatusCode::INTERNAL_SERVER_ERROR),
        }
    };
    // This shares its thread with the branch, so an answer shows that the branch is not stuck. A
    // restart would not help one that is slow to start, or whose disk has stalled.
    let router = axum::Router::new()
        .route("/livez", get(|| async { "alive\n" }))
        .route("/readyz", get(readiness))
        .route("/metrics", get(page));
    // A connection carries one request, all within the time for a greeting.
    port.accept(move |connection, slot| {
        let pages = TowerToHyperService::new(router.clone());
        async move {
            let _held_until_answered = slot;
            let connection = TokioIo::new(connection);
            http1::Builder::new().keep_alive(false).serve_connection(connection, pages).await
        }
    })
    .await;
}
