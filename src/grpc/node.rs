//! Feeds one branch, and carries out its output.
//!
//! The branch sits behind a mutex that is held only for the microseconds of one step. Output that
//! needs no disk and no log is sent straight away. The rest queues. All that has gathered is
//! stored in one commit, logged, and only then sent. So the slower the disk, the more requests share
//! a commit.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, oneshot, watch};

use super::link::Links;
use super::metrics::Metrics;
use super::writer::Writer;
use super::{now, sleep_until};
use crate::bank::{
    Branch, BranchId, BranchStatus, CallId, Envelope, Output, ProblemKind, Request, Response, Time,
    encode,
};
use crate::history::Recorder;
use crate::store::Store;

/// With this much output waiting for the writer, a branch takes nothing more.
const BACKLOG: usize = 65_536;
/// The longest that a commit waits for more requests.
const GROUP_COMMIT_WINDOW: Duration = Duration::from_millis(1);
const STATUS_WAIT: Duration = Duration::from_secs(2);
const POISONED: &str = "a branch that has panicked must not go on";

pub(super) struct Node {
    core: Mutex<Core>,
    /// Says that the queue is worth a look.
    work: Notify,
    /// Wakes the timer, when the branch wants it earlier than it is set.
    rearm: Notify,
    pub links: Links,
    pub metrics: Option<Metrics>,
    /// Set when the writer has ended: to the reason, if the branch did not stop on request.
    ended: watch::Sender<Option<Result<(), String>>>,
}

/// The peers' open calls: the answers for each so far, and where they go.
type Deliveries = BTreeMap<BranchId, (Vec<u8>, oneshot::Sender<Vec<u8>>)>;

struct Core {
    branch: Branch,
    callers: HashMap<CallId, oneshot::Sender<Response>>,
    next_call: CallId,
    /// Output that waits for the writer, and the peers' calls that have added to it.
    queue: Output,
    deliveries: Deliveries,
    /// How many replies the queue should hold before it is committed.
    group_size: usize,
    writing: bool,
    stopping: bool,
    timer: Time,
}

impl Node {
    pub fn start(
        branch: Branch,
        links: Links,
        store: Option<Store>,
        recorder: Recorder,
        metrics: Option<Metrics>,
    ) -> Arc<Self> {
        let core = Core {
            branch,
            callers: HashMap::new(),
            next_call: 0,
            queue: Output::default(),
            deliveries: Deliveries::new(),
            group_size: 0,
            writing: false,
            stopping: false,
            timer: Time(0),
        };
        let ended = watch::Sender::new(None);
        let is_durable = store.is_some();
        let mut writer = Writer::start(store, recorder, metrics.clone());
        let node = Arc::new(Self {
            core: Mutex::new(core),
            work: Notify::new(),
            rearm: Notify::new(),
            links,
            metrics,
            ended,
        });
        let weak = Arc::downgrade(&node);
        node.links.on_answers(move |answers| {
            // What is turned away is sent again.
            let _ = weak.upgrade().map(|node| node.take(answers, None));
        });
        let this = node.clone();
        tokio::spawn(async move {
            let result = this.drain_queue(&mut writer, is_durable).await;
            {
                // After a failed write the branch is ahead of its disk, so nothing more may leave it.
                let mut core = this.core();
                (core.stopping, core.writing) = (true, true);
                core.callers.clear();
                core.deliveries.clear();
            }
            this.rearm.notify_one();
            this.links.close();
            writer.close().await;
            this.ended.send_replace(Some(result));
        });
        tokio::spawn(node.clone().keep_time());
        node
    }

    /// Has the branch serve a request. `None` means that it stopped without saying what became of it.
    pub async fn request(&self, request: Request) -> Option<Response> {
        let receiver = {
            let mut core = self.core();
            if let Some(reason) = core.refusal() {
                let failure =
                    self.failure().map(|cause| format!("the branch has stopped: {cause}"));
                return Some(
                    Err(ProblemKind::Overloaded.because(failure.unwrap_or(reason.into()))),
                );
            }
            core.next_call += 1;
            let call = core.next_call;
            core.branch.handle_request(now(), call, request);
            let ready = core.may_skip_writer()
                && core.branch.output().replies.last().is_some_and(|(id, _)| *id == call);
            if ready {
                let response = core.branch.output().replies.pop().map(|(_, response)| response);
                self.carry_out(core);
                return response;
            }
            let (sender, receiver) = oneshot::channel();
            core.callers.insert(call, sender);
            self.carry_out(core);
            receiver
        };
        receiver.await.ok()
    }

    /// Hands the branch a peer's messages and returns its answers, or says why it takes none now.
    pub async fn deliver(
        &self,
        peer: BranchId,
        envelopes: Vec<Envelope>,
    ) -> Result<Vec<u8>, &'static str> {
        self.links.heard_from(peer);
        let (sender, answers) = oneshot::channel();
        self.take(envelopes, Some((peer, sender)))?;
        Ok(answers.await.unwrap_or_default())
    }

    fn take(
        &self,
        envelopes: Vec<Envelope>,
        call: Option<(BranchId, oneshot::Sender<Vec<u8>>)>,
    ) -> Result<(), &'static str> {
        let mut core = self.core();
        if let Some(reason) = core.refusal() {
            return Err(reason);
        }
        envelopes.into_iter().for_each(|envelope| core.branch.handle_message(now(), envelope));
        if let Some((peer, sender)) = call.filter(|_| !core.branch.output().messages.is_empty()) {
            core.deliveries.insert(peer, (Vec::new(), sender));
        }
        self.carry_out(core);
        Ok(())
    }

    /// How the branch stands, once all that this reveals is stored. `None` if that takes too long.
    pub async fn status(&self, account: &str) -> Option<BranchStatus> {
        let status = self.core().branch.status(account);
        let probe = Request::probe(Default::default(), Default::default());
        tokio::time::timeout(STATUS_WAIT, self.request(probe)).await.ok()??.ok().map(|_| status)
    }

    /// Asks the branch to stop. [`Self::ended`] says when it has.
    pub fn stop(&self, is_final: bool) {
        let mut core = self.core();
        if core.is_running() {
            core.branch.stop(now(), is_final);
            core.stopping = true;
            self.carry_out(core);
        }
    }

    /// Why the branch has stopped by itself, if it has.
    fn failure(&self) -> Option<String> {
        self.ended.borrow().clone()?.err()
    }

    pub async fn ended(&self) -> Result<(), String> {
        let mut ended = self.ended.subscribe();
        let result = ended.wait_for(Option::is_some).await.map(|result| result.clone());
        result.ok().flatten().unwrap_or(Ok(()))
    }

    fn core(&self) -> MutexGuard<'_, Core> {
        self.core.lock().expect(POISONED)
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let timer = {
                let mut core = self.core();
                if core.stopping {
                    return;
                }
                if core.branch.wake() <= now() {
                    core.branch.handle_timeout(now());
                }
                core.timer = core.branch.wake();
                let timer = core.timer;
                self.carry_out(core);
                timer
            };
            tokio::select! {
                () = sleep_until(Some(timer)) => {}
                () = self.rearm.notified() => {}
            }
        }
    }

    /// Sends the branch's output or queues it, and sets the timer.
    fn carry_out(&self, mut guard: MutexGuard<'_, Core>) {
        let core = &mut *guard;
        if core.branch.wake() < core.timer {
            core.timer = core.branch.wake();
            self.rearm.notify_one();
        }
        if core.may_skip_writer() {
            let deliveries = std::mem::take(&mut core.deliveries);
            self.send(core.branch.output(), &mut core.callers, deliveries);
        } else {
            if core.queue.len() >= BACKLOG {
                // Timers go on while the disk stalls. What they repeat, they repeat again later.
                core.branch.output().messages.clear();
            }
            let (was_empty, was_short) = (core.queue.is_empty(), core.is_group_incomplete());
            core.queue.append(core.branch.output());
            let is_news =
                was_empty && !core.queue.is_empty() || was_short && !core.is_group_incomplete();
            if is_news && !core.writing {
                self.work.notify_one();
            }
        }
        if core.branch.halted().is_some() {
            self.work.notify_one();
        }
    }

    fn send(
        &self,
        output: &mut Output,
        callers: &mut HashMap<CallId, oneshot::Sender<Response>>,
        mut deliveries: Deliveries,
    ) {
        for (call, response) in output.replies.drain(..) {
            if let Some(caller) = callers.remove(&call) {
                // A caller that has gone away needs no reply.
                let _ = caller.send(response);
            }
        }
        for (peer, envelope) in output.messages.drain(..) {
            self.links.send(peer, envelope, deliveries.get_mut(&peer).map(|(reply, _)| reply));
        }
        for (reply, caller) in deliveries.into_values() {
            let _ = caller.send(reply);
        }
    }

    /// Has queued output stored, logged and sent, until the branch has halted and none is left.
    async fn drain_queue(&self, writer: &mut Writer, is_durable: bool) -> Result<(), String> {
        let mut output = Output::default();
        loop {
            self.until(|core| !core.queue.is_empty() || core.branch.halted().is_some()).await;
            if self.core().is_group_incomplete() {
                let group_size = self.until(|core| !core.is_group_incomplete());
                let _ = tokio::time::timeout(GROUP_COMMIT_WINDOW, group_size).await;
            }
            let (checkpoint, deliveries) = {
                let mut core = self.core();
                if core.queue.is_empty() {
                    let reason = core.branch.halted().unwrap_or_default();
                    return if core.stopping { Ok(()) } else { Err(reason.into()) };
                }
                std::mem::swap(&mut output, &mut core.queue);
                core.writing = true;
                let wanted = !output.records.is_empty() && writer.wants_checkpoint();
                (wanted.then(|| encode(core.branch.state())), std::mem::take(&mut core.deliveries))
            };
            output = writer.keep(output, checkpoint).await?;

            let mut core = self.core();
            // Customers who are answered now tend to come straight back. Waiting for as many as
            // were under way makes one commit do for all of them, and never delays a lone one.
            core.group_size =
                if is_durable { output.replies.len() + core.queue.replies.len() } else { 0 };
            self.send(&mut output, &mut core.callers, deliveries);
            core.writing = false;
        }
    }

    async fn until(&self, holds: impl Fn(&Core) -> bool) {
        while !holds(&self.core()) {
            self.work.notified().await;
        }
    }
}

impl Core {
    /// Whether the branch's output has nothing to store or log, and nothing before it has either.
    fn may_skip_writer(&mut self) -> bool {
        let output = self.branch.output();
        output.records.is_empty()
            && output.events.is_empty()
            && !self.writing
            && self.queue.is_empty()
    }

    fn is_running(&self) -> bool {
        !self.stopping && self.branch.halted().is_none()
    }

    fn is_group_incomplete(&self) -> bool {
        self.queue.replies.len() < self.group_size
    }

    fn refusal(&self) -> Option<&'static str> {
        if !self.is_running() {
            Some("the branch is stopping")
        } else if self.queue.len() >= BACKLOG {
            Some("the branch is overloaded: its disk or its log cannot keep up")
        } else {
            None
        }
    }
}
