//! Prometheus metrics.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};

use crate::bank::{BranchStatus, ProblemKind, Response};
use crate::grpc::wire;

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
        let problems = wire::PROBLEMS.map(|(.., name)| name);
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
        self.count(wire::problem_name(kind), 1);
    }

    pub fn committed(&self, took: Duration) {
        self.commits.observe(took.as_secs_f64());
    }

    fn count(&self, outcome: &'static str, operations: usize) {
        self.requests.get_or_create(&[("outcome", outcome)]).inc_by(operations as u64);
    }

    /// The metrics as text. Without a status, the gauges keep their last values.
    pub fn render(&self, status: Option<BranchStatus>) -> Result<String, std::fmt::Error> {
        if let Some(status) = status {
            for (peer, lag) in status.lag {
                self.lag.get_or_create(&[("peer", peer.0)]).set(lag as i64);
            }
            self.held.set(status.held as i64);
            self.applied.set(status.applied.count() as i64);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
