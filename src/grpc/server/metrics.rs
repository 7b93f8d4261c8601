//! Prometheus metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry, Unit};

use crate::bank::{BranchId, BranchStatus, ProblemKind, Response};
use crate::wire;

#[derive(Clone)]
pub(super) struct Metrics {
    registry: Arc<Registry>,
    requests: Family<[(&'static str, &'static str); 1], Counter>,
    latency: Histogram,
    commits: Histogram,
    ready: Gauge,
    disk_wait: Gauge<f64, AtomicU64>,
    /// Absent without TLS.
    certificate_left: Option<Gauge>,
    peers_up: ByPeer,
    lag: ByPeer,
    recovering: Gauge,
    held: Gauge,
    applied: Gauge,
    items: Gauge,
    bytes: Gauge,
    fullness: Gauge<f64, AtomicU64>,
}

type ByPeer = Family<[(&'static str, u32); 1], Gauge>;

fn register<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn register_duration(registry: &mut Registry, name: &str, help: &str) -> Histogram {
    let histogram = Histogram::new(exponential_buckets(0.000_025, 4.0, 11));
    registry.register_with_unit(name, help, Unit::Seconds, histogram.clone());
    histogram
}

impl Metrics {
    pub fn new(uses_tls: bool) -> Self {
        let mut registry = Registry::with_prefix("bank");
        let all = &mut registry;
        let metrics = Self {
            requests: register(all, "requests", "Customers' operations by outcome"),
            latency: register_duration(all, "request_duration", "Time to answer a call"),
            commits: register_duration(all, "commit_duration", "Time to store a commit"),
            ready: register(all, "ready", "Whether the branch is ready for requests"),
            disk_wait: register(all, "disk_wait_seconds", "Age of the disk write under way"),
            certificate_left: uses_tls.then(|| {
                register(
                    all,
                    "certificate_seconds_left",
                    "Time until the certificate or its authority expires",
                )
            }),
            peers_up: register(all, "peer_up", "Whether the last call to a peer succeeded"),
            lag: register(all, "peer_lag_writes", "Writes that a peer is not known to have"),
            recovering: register(all, "recovering", "Whether the branch is recovering its rights"),
            held: register(all, "held_operations", "Operations that wait for writes or rights"),
            applied: register(all, "applied_writes", "Writes applied, whoever took them"),
            items: register(all, "state_items", "Accounts and details"),
            bytes: register(all, "state_bytes", "Size of the accounts and details"),
            fullness: register(
                all,
                "state_full_ratio",
                "Share that is used of the nearer limit of the state",
            ),
            registry: Arc::new(registry),
        };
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

    pub fn set_condition(&self, is_ready: bool, disk_wait: Duration) {
        self.ready.set(is_ready.into());
        self.disk_wait.set(disk_wait.as_secs_f64());
    }

    pub fn set_certificate_left(&self, seconds: i64) {
        if let Some(gauge) = &self.certificate_left {
            gauge.set(seconds);
        }
    }

    pub fn set_peers_up(&self, peers: Vec<(BranchId, bool)>) {
        for (peer, is_up) in peers {
            self.peers_up.get_or_create(&[("peer", peer.0)]).set(is_up.into());
        }
    }

    fn count(&self, outcome: &'static str, operations: usize) {
        self.requests.get_or_create(&[("outcome", outcome)]).inc_by(operations as u64);
    }

    /// The metrics as text. Without a status, the gauges that it sets keep their last values.
    pub fn render(&self, status: Option<BranchStatus>) -> Result<String, std::fmt::Error> {
        if let Some(status) = status {
            for (peer, lag) in status.lag {
                self.lag.get_or_create(&[("peer", peer.0)]).set(lag as i64);
            }
            self.recovering.set(status.recovering.into());
            self.items.set(status.items as i64);
            self.bytes.set(status.bytes as i64);
            self.fullness.set(status.fullness);
            self.held.set(status.waiting as i64);
            self.applied.set(status.applied.count() as i64);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
