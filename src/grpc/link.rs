//! The connections from a branch to its peers.
//!
//! Each peer has a queue and a task, made when there is first something to say. The task has one
//! call open at a time on one long-lived connection, and puts all that has queued up meanwhile into
//! the next. A link may drop messages, when its queue is full or a call fails, because the branch
//! sends again whatever goes unanswered. So a stalled peer holds up nobody.
//!
//! Short answers ride on the reply to the call that asked for them, which halves the calls.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, mpsc};
use tonic::{Code, Status};

use super::proto::{Bundle, peer_client::PeerClient};
use super::{Routes, lock, root_cause};
use crate::bank::{BankConfig, BranchId, Envelope, Escaped, encode};

pub(super) const PROTOCOL: u32 = 1;
const QUEUE: usize = 1_024;
/// A bundle takes no more envelopes once it has this size.
const BUNDLE_BYTES: usize = 1 << 20;
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LAST_BACKOFF: Duration = Duration::from_secs(2);
/// Branches start and stop in any order, so a peer is reported only after being away this long.
const TOLERATED_ABSENCE: Duration = Duration::from_secs(3);
/// The most messages that staged faults hold back at once.
const DELAYED: usize = 16_384;

pub(super) fn checksum(config: &BankConfig) -> u32 {
    crc32fast::hash(&encode(config))
}

/// Reads the envelopes of a bundle or of its reply, which must all be from this peer.
pub(super) fn unpack(peer: BranchId, mut bytes: &[u8]) -> Result<Vec<Envelope>, Status> {
    let mut envelopes = Vec::new();
    while !bytes.is_empty() {
        let envelope: Envelope;
        (envelope, bytes) = postcard::take_from_bytes(bytes).map_err(|error| {
            Status::invalid_argument(format!("a message is malformed: {error}"))
        })?;
        if BranchId::from(envelope.from) != peer {
            return Err(Status::permission_denied(format!(
                "branch {peer} cannot speak for another branch"
            )));
        }
        envelopes.push(envelope);
    }
    Ok(envelopes)
}

/// Takes the answers that came back on a call.
type Inbox = Box<dyn Fn(Vec<Envelope>) + Send + Sync>;

pub(super) struct Links {
    caller: Arc<Caller>,
    open: Mutex<BTreeMap<BranchId, Link>>,
    delayed: Arc<Semaphore>,
    runtime: Handle,
}

struct Link {
    queue: mpsc::Sender<Envelope>,
    /// Cuts a backoff short.
    sign_of_life: Arc<Notify>,
    task: tokio::task::AbortHandle,
}

struct Caller {
    id: BranchId,
    config: BankConfig,
    checksum: u32,
    routes: Routes,
    inbox: OnceLock<Inbox>,
    /// Why each peer refused the last call, if it did.
    refusals: Mutex<BTreeMap<BranchId, String>>,
}

impl Links {
    pub fn new(id: BranchId, config: BankConfig, routes: Routes) -> Self {
        Self {
            caller: Arc::new(Caller {
                id,
                checksum: checksum(&config),
                config,
                routes,
                inbox: OnceLock::new(),
                refusals: Mutex::default(),
            }),
            open: Mutex::default(),
            delayed: Arc::new(Semaphore::new(DELAYED)),
            runtime: Handle::current(),
        }
    }

    pub fn on_answers(&self, inbox: impl Fn(Vec<Envelope>) + Send + Sync + 'static) {
        self.caller.inbox.get_or_init(|| Box::new(inbox));
    }

    /// Never waits. `reply` is that to a call which the peer has open, if there is one.
    pub fn send(&self, peer: BranchId, envelope: Envelope, reply: Option<&mut Vec<u8>>) {
        if let Some(reply) = reply.filter(|reply| reply.len() < BUNDLE_BYTES)
            && envelope.is_answer()
            && !self.caller.routes.has_faults()
        {
            return reply.extend(encode(&envelope));
        }
        let Some(arrival) = self.caller.routes.arrival(Some(self.caller.id), Some(peer)) else {
            return;
        };
        let mut open = lock(&self.open);
        let link = open.entry(peer).or_insert_with(|| {
            let (queue, envelopes) = mpsc::channel(QUEUE);
            let sign_of_life = Arc::new(Notify::new());
            let task =
                self.runtime.spawn(self.caller.clone().run(peer, envelopes, sign_of_life.clone()));
            Link { queue, sign_of_life, task: task.abort_handle() }
        });
        let repeat = arrival.repeat.map(|lag| (lag, envelope.clone()));
        for (lag, envelope) in [(arrival.lag, envelope)].into_iter().chain(repeat) {
            if lag.is_zero() {
                let _ = link.queue.try_send(envelope);
            } else if let Ok(permit) = self.delayed.clone().try_acquire_owned() {
                let queue = link.queue.clone();
                self.runtime.spawn(async move {
                    tokio::time::sleep(lag).await;
                    let _ = queue.try_send(envelope);
                    drop(permit);
                });
            }
        }
    }

    /// A call has come from this peer, so it is worth calling back at once.
    pub fn heard_from(&self, peer: BranchId) {
        if let Some(link) = lock(&self.open).get(&peer) {
            link.sign_of_life.notify_waiters();
        }
    }

    pub fn refusals(&self) -> Vec<String> {
        lock(&self.caller.refusals).values().cloned().collect()
    }

    pub fn close(&self) {
        lock(&self.open).values().for_each(|link| link.task.abort());
    }
}

impl Caller {
    async fn run(
        self: Arc<Self>,
        peer: BranchId,
        mut queue: mpsc::Receiver<Envelope>,
        sign_of_life: Arc<Notify>,
    ) {
        let mut backoff = FIRST_BACKOFF;
        let mut failing_since = None;
        let mut reported: Option<String> = None;
        while let Some(first) = queue.recv().await {
            self.routes.located(peer).await;
            let mut envelopes = encode(&first);
            while envelopes.len() < BUNDLE_BYTES
                && let Ok(next) = queue.try_recv()
            {
                envelopes.extend(encode(&next));
            }
            let result = self.call(peer, envelopes).await;
            let refusal =
                result.as_ref().err().and_then(|status| self.explain_refusal(peer, status));
            match &refusal {
                Some(why) => lock(&self.refusals).insert(peer, why.clone()),
                None => lock(&self.refusals).remove(&peer),
            };
            let Err(status) = result else {
                if reported.take().is_some() {
                    tracing::warn!("Branch({}): Branch({peer}) is in reach again", self.id);
                }
                (backoff, failing_since) = (FIRST_BACKOFF, None);
                continue;
            };
            self.routes.hang_up(peer);
            let is_late =
                failing_since.get_or_insert_with(Instant::now).elapsed() >= TOLERATED_ABSENCE;
            let trouble = refusal.clone().unwrap_or_else(|| {
                format!("Cannot reach Branch({peer}): {}", self.routes.advise(root_cause(&status)))
            });
            if refusal.is_some() && reported != refusal || is_late && reported.is_none() {
                tracing::warn!("Branch({}): {}; will keep trying", self.id, Escaped(&trouble));
                reported = Some(trouble);
            } else {
                tracing::debug!("Branch({}): {}", self.id, Escaped(&trouble));
            }
            let _ = tokio::time::timeout(
                backoff.mul_f64(0.5 + fastrand::f64() / 2.0),
                sign_of_life.notified(),
            )
            .await;
            backoff = (backoff * 2).min(LAST_BACKOFF);
        }
    }

    async fn call(&self, peer: BranchId, envelopes: Vec<u8>) -> Result<(), Status> {
        let mut client = PeerClient::new(self.routes.channel(peer).map_err(Status::unavailable)?);
        let bundle = Bundle {
            protocol: PROTOCOL,
            from: self.id.0,
            to: peer.0,
            config: self.checksum,
            envelopes,
        };
        let reply = tokio::time::timeout(CALL_TIMEOUT, client.deliver(bundle)).await;
        let reply = reply.map_err(|_| Status::deadline_exceeded("timed out"))??;
        let answers = unpack(peer, &reply.get_ref().envelopes)?;
        if let Some(inbox) = self.inbox.get().filter(|_| !answers.is_empty()) {
            inbox(answers);
        }
        Ok(())
    }

    /// Says why the peer refuses this branch, if it does.
    fn explain_refusal(&self, peer: BranchId, status: &Status) -> Option<String> {
        let why = match (status.code(), postcard::from_bytes::<BankConfig>(status.details())) {
            (Code::FailedPrecondition, Ok(theirs)) => {
                self.config.differences("here", &theirs, &format!("at branch {peer}"))
            }
            (Code::FailedPrecondition | Code::PermissionDenied | Code::InvalidArgument, _) => {
                status.message().into()
            }
            (Code::Unimplemented, _) => "it does not speak the protocol between branches".into(),
            _ => return None,
        };
        Some(format!("Branch({peer}) refuses this branch: {why}"))
    }
}
