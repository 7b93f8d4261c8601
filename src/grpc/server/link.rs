//! The connections from a branch to its peers.
//!
//! Each peer has a queue and a task, made when there is first something to say. The task has one
//! call open at a time on one long-lived connection, and puts what has queued up meanwhile into
//! the next. A link may drop messages, when its queue is full or a call fails, because the branch
//! sends again whatever goes unanswered. So a stalled peer holds up nobody.
//!
//! Answers ride on the reply to the call that asked for them. That halves the calls, and reaches a
//! caller that is not at its address.
//!
//! A call has no deadline, since on a narrow link it may be slow and still get there. Pings find a
//! dead connection, and bundles shrink until a ping does not wait long behind one.
//!
//! Calls, unlike a stream, leave nothing to end at shutdown. And since the repeats are the branch's
//! work and not the link's, the simulator tests every one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};
use tonic::{Code, Status};

use super::outbound::{BundleSize, Outbound};
use crate::bank::roster::Roster;
use crate::bank::{BankConfig, BranchId, Envelope, Escaped, OLDEST_PROTOCOL, PROTOCOL, Parcel};
use crate::grpc::proto::{Bundle, Delivered, peer_client::PeerClient};
use crate::grpc::{Routes, lock, root_cause};

pub(super) const UPGRADE_ADVICE: &str = "The two are different releases of session-bank that cannot \
    work together: upgrade every branch, as the manual describes";
/// The most that a bundle or its reply may hold. A reply takes no more answers at half of that.
pub(super) const MESSAGE_BYTES: usize = 32 << 20;
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LAST_BACKOFF: Duration = Duration::from_secs(2);
/// Branches start and stop in any order, so a peer is reported only after being away this long.
const TOLERATED_ABSENCE: Duration = Duration::from_secs(3);
/// The most messages that staged faults hold back at once.
const DELAYED: usize = 16_384;

pub(super) fn checksum(config: &BankConfig) -> u32 {
    crc32fast::hash(&config.identity())
}

/// Reads the envelopes of a bundle or of its reply, which must all be from this peer.
pub(super) fn unpack(
    peer: BranchId,
    parcel: &Parcel,
    newest: u32,
) -> Result<Vec<Envelope>, Status> {
    let envelopes = (parcel.open(newest.max(OLDEST_PROTOCOL)))
        .map_err(|error| Status::invalid_argument(format!("a message is malformed: {error}")))?;
    if envelopes.iter().any(|envelope| BranchId::from(envelope.from) != peer) {
        let why = format!("branch {peer} cannot speak for another branch");
        return Err(Status::permission_denied(why));
    }
    Ok(envelopes)
}

/// Takes the answers that came back on a call.
type Inbox = Box<dyn Fn(Vec<Envelope>) + Send + Sync>;

pub(super) struct Links {
    dialer: Arc<Dialer>,
    open: Mutex<BTreeMap<BranchId, Link>>,
}

struct Link {
    queue: Arc<Outbound>,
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
    /// Whether the last call to each peer succeeded.
    reached: Mutex<BTreeMap<BranchId, bool>>,
    /// Why each peer refused the last call, if it did.
    refusals: Mutex<BTreeMap<BranchId, String>>,
    /// The peers that no call has reached for a while.
    unreachable: Mutex<BTreeSet<BranchId>>,
    delayed: Arc<Semaphore>,
    runtime: Handle,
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
                reached: Mutex::default(),
                refusals: Mutex::default(),
                unreachable: Mutex::default(),
                delayed: Arc::new(Semaphore::new(DELAYED)),
                runtime: Handle::current(),
            }),
            open: Mutex::default(),
        }
    }

    pub fn on_answers(&self, inbox: impl Fn(Vec<Envelope>) + Send + Sync + 'static) {
        self.dialer.inbox.get_or_init(|| Box::new(inbox));
    }

    /// Never waits. `reply` is that to the call which the envelope answers, if that is still open.
    pub fn send(&self, peer: BranchId, envelope: &Envelope, reply: Option<&mut Parcel>) {
        let parcel = Parcel::of(envelope);
        if let Some(reply) = reply.filter(|reply| reply.len() < MESSAGE_BYTES / 2) {
            return reply.append(&parcel);
        }
        let queue = lock(&self.open).entry(peer).or_insert_with(|| self.link(peer)).queue.clone();
        self.dialer.through_faults(self.dialer.id, peer, parcel, move |it| queue.push(it));
    }

    fn link(&self, peer: BranchId) -> Link {
        let (queue, sign_of_life) = (Arc::<Outbound>::default(), Arc::new(Notify::new()));
        let task = self.dialer.clone().run(peer, queue.clone(), sign_of_life.clone());
        Link { queue, sign_of_life, task: self.dialer.runtime.spawn(task).abort_handle() }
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

    pub fn unreachable(&self) -> Vec<BranchId> {
        lock(&self.dialer.unreachable).iter().copied().collect()
    }

    /// Each peer, and whether the last call to it succeeded.
    pub fn peers_up(&self) -> Vec<(BranchId, bool)> {
        lock(&self.dialer.reached).clone().into_iter().collect()
    }

    /// Takes the addresses of branches that have joined, and hangs up on those that have left.
    pub fn follow(&self, roster: &Roster) {
        let Dialer { routes, reached, refusals, unreachable, .. } = &*self.dialer;
        routes.follow(roster.stages());
        let has_left = |id: &BranchId| roster.stage(*id).is_some() && !roster.is_peer(*id);
        lock(&self.open).retain(|peer, link| {
            if has_left(peer) {
                link.task.abort();
            }
            !has_left(peer)
        });
        lock(refusals).retain(|peer, _| !has_left(peer));
        lock(unreachable).retain(|peer| !has_left(peer));
        let mut reached = lock(reached);
        *reached = roster.peers().iter().map(|id| (*id, reached.get(id) == Some(&true))).collect();
    }

    pub fn close(&self) {
        lock(&self.open).values().for_each(|link| link.task.abort());
    }
}

impl Dialer {
    /// The task of one link: sends what is queued, and pauses after a call that fails.
    async fn run(self: Arc<Self>, peer: BranchId, queue: Arc<Outbound>, sign_of_life: Arc<Notify>) {
        let mut outage: Option<Outage> = None;
        let mut size = BundleSize::default();
        loop {
            queue.filled().await;
            self.routes.located(peer).await;
            let (envelopes, began) = (queue.take(size.bytes()), Instant::now());
            let sent = envelopes.len();
            match self.call(peer, envelopes).await {
                Ok(()) => {
                    size.adapt(sent, began.elapsed());
                    self.note_success(peer, outage.take());
                }
                Err(status) => {
                    self.routes.hang_up(peer);
                    size = BundleSize::default();
                    queue.trim(size.bytes());
                    let outage = outage.get_or_insert_with(Outage::begin);
                    self.note_failure(peer, &status, outage);
                    let _ =
                        tokio::time::timeout(outage.next_pause(), sign_of_life.notified()).await;
                }
            }
        }
    }

    /// Passes a message on as the staged faults let it: at once, late, twice or never.
    fn through_faults<T: Clone + Send + 'static>(
        &self,
        from: BranchId,
        to: BranchId,
        message: T,
        pass_on: impl Fn(T) + Clone + Send + 'static,
    ) {
        let Some(arrival) = self.routes.arrival(Some(from), Some(to)) else { return };
        let repeat = arrival.repeat.map(|lag| (lag, message.clone()));
        for (lag, message) in [(arrival.lag, message)].into_iter().chain(repeat) {
            if lag.is_zero() {
                pass_on(message);
            } else if let Ok(permit) = self.delayed.clone().try_acquire_owned() {
                let pass_on = pass_on.clone();
                self.runtime.spawn(async move {
                    tokio::time::sleep(lag).await;
                    pass_on(message);
                    drop(permit);
                });
            }
        }
    }

    fn note_success(&self, peer: BranchId, ended: Option<Outage>) {
        lock(&self.reached).insert(peer, true);
        let Some(outage) = ended else { return };
        lock(&self.refusals).remove(&peer);
        lock(&self.unreachable).remove(&peer);
        if outage.reported.is_some() {
            tracing::warn!("Branch({}): Branch({peer}) is in reach again", self.id);
        }
    }

    /// Warns of each new refusal at once, and of an absence once it has lasted.
    fn note_failure(&self, peer: BranchId, status: &Status, outage: &mut Outage) {
        lock(&self.reached).insert(peer, false);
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
                lock(&self.unreachable).extend(has_lasted.then_some(peer));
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

    async fn call(self: &Arc<Self>, peer: BranchId, parcel: Parcel) -> Result<(), Status> {
        let channel = self.routes.channel(peer).map_err(Status::unavailable)?;
        let mut client = PeerClient::new(channel).max_decoding_message_size(MESSAGE_BYTES);
        let bundle = Bundle {
            protocol: OLDEST_PROTOCOL,
            newest: PROTOCOL,
            from: self.id.0,
            to: peer.0,
            config: self.checksum,
            envelopes: parcel.plain,
            framed: parcel.framed,
        };
        let Delivered { envelopes, framed, newest } = client.deliver(bundle).await?.into_inner();
        let answers = unpack(peer, &Parcel { plain: envelopes, framed }, newest)?;
        if !answers.is_empty() {
            let dialer = self.clone();
            self.through_faults(peer, self.id, answers, move |answers| {
                if let Some(inbox) = dialer.inbox.get() {
                    inbox(answers);
                }
            });
        }
        Ok(())
    }

    /// Says why the peer refuses this branch, if it does.
    fn explain_refusal(&self, peer: BranchId, status: &Status) -> Option<String> {
        let why = match (status.code(), BankConfig::from_identity(status.details())) {
            (Code::FailedPrecondition, Some(theirs)) => {
                self.config.differences("here", &theirs, &format!("at branch {peer}"))
            }
            // The first release gives no advice of its own.
            (Code::FailedPrecondition, _)
                if status.message().starts_with("it speaks protocol 1,") =>
            {
                format!("{}. {UPGRADE_ADVICE}", status.message())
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
