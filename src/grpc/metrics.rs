//! Prometheus metrics.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{StatusCode, header};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};
use tokio::net::TcpListener;

use super::node::Node;
use crate::bank::{ProblemKind, Response, SHARED};

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone)]
pub(super) struct Metrics {
    registry: Arc<Registry>,
    requests: Family<[(&'static str, &'static str); 1], Counter>,
    latency: Histogram,
    commits: Histogram,
    lag: Family<[(&'static str, u32); 1], Gauge>,
    held: Gauge,
    applied: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let seconds = || Histogram::new(exponential_buckets(0.000_025, 4.0, 11));
        let (requests, latency, commits) = (Family::default(), seconds(), seconds());
        let (lag, held, applied) = (Family::default(), Gauge::default(), Gauge::default());
        let mut registry = Registry::with_prefix("bank");
        registry.register("requests", "Customers' operations by outcome", requests.clone());
        registry.register_with_unit(
            "request_duration",
            "Time to answer a call",
            Unit::Seconds,
            latency.clone(),
        );
        registry.register_with_unit(
            "commit_duration",
            "Time to store a commit",
            Unit::Seconds,
            commits.clone(),
        );
        registry.register(
            "peer_lag_writes",
            "Own writes that a peer has not acknowledged",
            lag.clone(),
        );
        registry.register(
            "held_operations",
            "Operations that wait for writes or rights",
            held.clone(),
        );
        registry.register("applied_writes", "Writes applied, whoever took them", applied.clone());
        let metrics =
            Self { registry: Arc::new(registry), requests, latency, commits, lag, held, applied };
        // A counter that first appears at 1 would hide its first increase.
        let problems = super::wire::PROBLEMS.map(|(.., name)| name);
        ["success", "refused"]
            .into_iter()
            .chain(problems)
            .for_each(|outcome| metrics.count(outcome, 0));
        metrics
    }

    pub fn answered(&self, response: &Response, took: Duration) {
        self.latency.observe(took.as_secs_f64());
        match response {
            Ok(reply) => {
                let refused =
                    reply.answers.iter().filter(|answer| answer.refusal.is_some()).count();
                self.count("success", reply.answers.len() - refused);
                self.count("refused", refused);
            }
            Err(problem) => self.rejected(problem.kind),
        }
    }

    pub fn rejected(&self, kind: ProblemKind) {
        self.count(super::wire::problem_name(kind), 1);
    }

    pub fn committed(&self, took: Duration) {
        self.commits.observe(took.as_secs_f64());
    }

    fn count(&self, outcome: &'static str, operations: usize) {
        self.requests.get_or_create(&[("outcome", outcome)]).inc_by(operations as u64);
    }

    async fn render(&self, node: &Node) -> Result<String, std::fmt::Error> {
        if let Some(status) = node.status(&SHARED).await {
            for (peer, lag) in status.lag {
                self.lag.get_or_create(&[("peer", peer.0)]).set(lag as i64);
            }
            self.held.set(status.held as i64);
            self.applied.set(status.applied.count() as i64);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }

    /// Serves `/metrics` over plain HTTP.
    pub async fn serve(self, node: Arc<Node>, listener: TcpListener) {
        let page = move || async move {
            let text = self.render(&node).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
            text.map(|text| ([(header::CONTENT_TYPE, CONTENT_TYPE)], text))
        };
        if let Err(error) =
            axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(page)))
                .await
        {
            tracing::warn!("Metrics are no longer served: {error}");
        }
    }
}
