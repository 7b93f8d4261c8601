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

use crate::bank::{BankConfig, BranchId, Envelope, Escaped, encode};
use crate::grpc::proto::{Bundle, peer_client::PeerClient};
use crate::grpc::{Routes, lock, root_cause};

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

/// Encodes an envelope, and as many of those queued behind it as a bundle takes.
fn pack(first: &Envelope, queue: &mut mpsc::Receiver<Envelope>) -> Vec<u8> {
    let mut bytes = encode(first);
    while bytes.len() < BUNDLE_BYTES
        && let Ok(next) = queue.try_recv()
    {
        bytes.extend(encode(&next));
    }
    bytes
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
    dialer: Arc<Dialer>,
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

/// Makes the calls to the peers. All links share it.
struct Dialer {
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
            dialer: Arc::new(Dialer {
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
        self.dialer.inbox.get_or_init(|| Box::new(inbox));
    }

    /// Never waits. `reply` is that to a call which the peer has open, if there is one.
    pub fn send(&self, peer: BranchId, envelope: Envelope, reply: Option<&mut Vec<u8>>) {
        if let Some(reply) = reply.filter(|reply| reply.len() < BUNDLE_BYTES)
            && envelope.is_answer()
            && !self.dialer.routes.has_faults()
        {
            return reply.extend(encode(&envelope));
        }
        let Some(arrival) = self.dialer.routes.arrival(Some(self.dialer.id), Some(peer)) else {
            return;
        };
        let mut open = lock(&self.open);
        let link = open.entry(peer).or_insert_with(|| {
            let (queue, envelopes) = mpsc::channel(QUEUE);
            let sign_of_life = Arc::new(Notify::new());
            let task =
                self.runtime.spawn(self.dialer.clone().run(peer, envelopes, sign_of_life.clone()));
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
        lock(&self.dialer.refusals).values().cloned().collect()
    }

    pub fn close(&self) {
        lock(&self.open).values().for_each(|link| link.task.abort());
    }
}

impl Dialer {
    /// The task of one link: sends what is queued, and pauses after a call that fails.
    async fn run(
        self: Arc<Self>,
        peer: BranchId,
        mut queue: mpsc::Receiver<Envelope>,
        sign_of_life: Arc<Notify>,
    ) {
        let mut outage: Option<Outage> = None;
        while let Some(first) = queue.recv().await {
            self.routes.located(peer).await;
            match self.call(peer, pack(&first, &mut queue)).await {
                Ok(()) => self.note_success(peer, outage.take()),
                Err(status) => {
                    self.routes.hang_up(peer);
                    let outage = outage.get_or_insert_with(Outage::begin);
                    self.note_failure(peer, &status, outage);
                    let _ =
                        tokio::time::timeout(outage.next_pause(), sign_of_life.notified()).await;
                }
            }
        }
    }

    fn note_success(&self, peer: BranchId, ended: Option<Outage>) {
        lock(&self.refusals).remove(&peer);
        if ended.is_some_and(|outage| outage.reported.is_some()) {
            tracing::warn!("Branch({}): Branch({peer}) is in reach again", self.id);
        }
    }

    /// Warns of each new refusal at once, and of an absence once it has lasted.
    fn note_failure(&self, peer: BranchId, status: &Status, outage: &mut Outage) {
        let (trouble, is_news) = match self.explain_refusal(peer, status) {
            Some(refusal) => {
                lock(&self.refusals).insert(peer, refusal.clone());
                let is_news = outage.reported.as_ref() != Some(&refusal);
                (refusal, is_news)
            }
            None => {
                lock(&self.refusals).remove(&peer);
                let cause = self.routes.advise(root_cause(status));
                let has_lasted = outage.since.elapsed() >= TOLERATED_ABSENCE;
                (
                    format!("Cannot reach Branch({peer}): {cause}"),
                    has_lasted && outage.reported.is_none(),
                )
            }
        };
        if is_news {
            tracing::warn!("Branch({}): {}; will keep trying", self.id, Escaped(&trouble));
            outage.reported = Some(trouble);
        } else {
            tracing::debug!("Branch({}): {}", self.id, Escaped(&trouble));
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

/// A run of failed calls to one peer.
struct Outage {
    since: Instant,
    backoff: Duration,
    /// The trouble that was last warned of.
    reported: Option<String>,
}

impl Outage {
    fn begin() -> Self {
        Self { since: Instant::now(), backoff: FIRST_BACKOFF, reported: None }
    }

    /// Exponential backoff, with jitter so that branches do not all call at once.
    fn next_pause(&mut self) -> Duration {
        let pause = self.backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.backoff = (self.backoff * 2).min(LAST_BACKOFF);
        pause
    }
}
