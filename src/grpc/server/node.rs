//! Feeds one branch, and carries out its output.
//!
//! The branch sits behind a mutex that is held only for the microseconds of one step. Output that
//! has nothing for the disk or the event log, and nothing ahead of it, is sent straight away. The
//! rest queues. All that has gathered is stored in one commit, logged, and only then sent. So the
//! slower the disk, the more requests share a commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use tokio::sync::{Notify, oneshot, watch};

use super::journal::Journal;
use super::link::Links;
use super::metrics::Metrics;
use super::queue::{CommitQueue, GROUP_COMMIT_WINDOW};
use super::writer::{DiskWait, Writer};
use crate::bank::roster::{Change, Stages};
use crate::bank::{
    Backup, BankConfig, Branch, BranchId, BranchStatus, CallId, Envelope, Output, Parcel, Problem,
    ProblemKind, Request, Response, Time,
};
use crate::causal::Origin;
use crate::grpc::{now, skew, sleep_until};
use crate::history::Recorder;
use crate::store::Store;

const STATUS_WAIT: Duration = Duration::from_secs(2);
/// How long a call waits for room in the queue, before it is turned away.
const ROOM_WAIT: Duration = Duration::from_secs(1);
const POISONED: &str = "a branch that has panicked must not go on";

pub(super) struct Node {
    itself: Weak<Self>,
    core: Mutex<Core>,
    /// Says that the queue is worth a look.
    work: Notify,
    /// Wakes the timer, when the branch wants it earlier than it is set, or a caller has gone.
    rearm: Notify,
    /// Says that a commit has emptied the queue.
    room: Notify,
    pub links: Links,
    pub journal: Journal,
    pub metrics: Option<Metrics>,
    pub disk_wait: DiskWait,
    /// Set when the writer has ended: to the reason, if the branch did not stop on request.
    ended: watch::Sender<Option<Result<(), String>>>,
}

/// The process that made a call: a peer, and the random mark that it drew at its start.
type PeerProcess = (BranchId, u32);
/// The peers' open calls: the answers for each so far, and where they go.
type Deliveries = BTreeMap<PeerProcess, (Parcel, oneshot::Sender<Parcel>)>;

/// All that the mutex guards.
struct Core {
    branch: Branch,
    callers: HashMap<CallId, oneshot::Sender<Response>>,
    /// The calls whose callers have gone since the branch's last step.
    hung_up: BTreeSet<CallId>,
    next_call: CallId,
    queue: CommitQueue,
    /// The peers' calls that have added to the queue.
    deliveries: Deliveries,
    stopping: bool,
    timer: Time,
    /// As the links last saw them.
    stages: Stages,
}

/// A call that waits for its reply. The server drops it when the caller cancels or disconnects.
struct OpenCall<'a> {
    node: &'a Node,
    /// Absent once the reply has come.
    id: Option<CallId>,
}

impl OpenCall<'_> {
    async fn reply(mut self, receiver: oneshot::Receiver<Response>) -> Option<Response> {
        let response = receiver.await.ok();
        self.id = None;
        response
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id
            && let Ok(mut core) = self.node.core.lock()
            && core.callers.remove(&id).is_some()
        {
            core.hung_up.insert(id);
            self.node.rearm.notify_one();
        }
    }
}

impl Node {
    pub fn start(
        branch: Branch,
        links: Links,
        store: Option<Store>,
        recorder: Recorder,
        metrics: Option<Metrics>,
    ) -> Arc<Self> {
        links.follow(&branch.state().roster);
        let core = Core {
            stages: branch.state().roster.stages().clone(),
            branch,
            callers: HashMap::new(),
            hung_up: BTreeSet::new(),
            next_call: 0,
            queue: CommitQueue::new(store.is_some()),
            deliveries: Deliveries::new(),
            stopping: false,
            timer: Time(0),
        };
        let ended = watch::Sender::new(None);
        let journal = Journal::new(store);
        let writer = Writer::start(journal.store.clone(), recorder, metrics.clone());
        let node = Arc::new_cyclic(|itself| Self {
            itself: itself.clone(),
            core: Mutex::new(core),
            work: Notify::new(),
            rearm: Notify::new(),
            room: Notify::new(),
            links,
            journal,
            metrics,
            disk_wait: writer.disk_wait.clone(),
            ended,
        });
        let weak = Arc::downgrade(&node);
        node.links.on_answers(move |answers| {
            // What is turned away is sent again.
            let _ = weak.upgrade().map(|node| node.take(answers, None));
        });
        tokio::spawn(node.clone().commit_until_halted(writer));
        tokio::spawn(node.clone().keep_time());
        node
    }

    /// Has the branch serve a request. `None` means that it stopped without saying what became of it.
    /// If the future is dropped, so is a request that is still held.
    pub async fn request(&self, request: Request) -> Option<Response> {
        self.call(|branch, call| branch.handle_request(now(), call, request)).await
    }

    /// The same for an operator's change.
    pub async fn change(&self, change: &Change) -> Option<Response> {
        self.call(|branch, call| branch.handle_change(now(), call, change)).await
    }

    /// Returns once all that the branch has done so far is stored.
    async fn flush(&self) -> Result<(), Problem> {
        match self.request(Request::probe(Default::default(), Default::default())).await {
            Some(Err(problem)) if problem.kind != ProblemKind::Elsewhere => Err(problem),
            Some(_) => Ok(()),
            None => Err(ProblemKind::Overloaded.because("the branch stopped")),
        }
    }

    async fn call(&self, handle: impl FnOnce(&mut Branch, CallId)) -> Option<Response> {
        self.wait_for_room().await;
        let (call, receiver) = {
            let mut core = self.core();
            if let Some(reason) = core.unavailable(true) {
                let reason = match self.failure() {
                    Some(cause) => format!("the branch has stopped: {cause}"),
                    None => reason.into(),
                };
                return Some(Err(ProblemKind::Overloaded.because(reason)));
            }
            core.next_call += 1;
            let call = core.next_call;
            core.report_hang_ups();
            handle(&mut core.branch, call);
            // A reply that needs no commit is returned here, which saves a channel.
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
            (call, receiver)
        };
        OpenCall { node: self, id: Some(call) }.reply(receiver).await
    }

    /// Hands the branch a peer's messages and returns its answers, or says why it takes none now.
    pub async fn deliver(
        &self,
        peer: BranchId,
        envelopes: Vec<Envelope>,
    ) -> Result<Parcel, &'static str> {
        self.links.heard_from(peer);
        self.wait_for_room().await;
        let (sender, answers) = oneshot::channel();
        let call = envelopes.first().map(|envelope| ((peer, envelope.start), sender));
        self.take(envelopes, call)?;
        Ok(answers.await.unwrap_or_default())
    }

    fn take(
        &self,
        envelopes: Vec<Envelope>,
        call: Option<(PeerProcess, oneshot::Sender<Parcel>)>,
    ) -> Result<(), &'static str> {
        let mut core = self.core();
        if let Some(reason) = core.unavailable(call.is_some()) {
            return Err(reason);
        }
        core.report_hang_ups();
        envelopes.into_iter().for_each(|envelope| core.branch.handle_message(now(), envelope));
        if let Some((caller, sender)) = call.filter(|_| !core.branch.output().messages.is_empty()) {
            core.deliveries.insert(caller, (Parcel::default(), sender));
        }
        self.carry_out(core);
        Ok(())
    }

    /// How the branch stands, once all that this reveals is stored. `None` if that takes too long.
    pub async fn status(&self, account: &str) -> Option<BranchStatus> {
        let status = self.core().branch.status(account);
        tokio::time::timeout(STATUS_WAIT, self.flush()).await.ok()?.ok().map(|()| status)
    }

    /// The branch's accounts as they are now, once all that they reveal is stored.
    pub async fn snapshot(&self, config: &BankConfig) -> Result<Backup, Problem> {
        let snapshot = Backup::of(config, self.core().branch.state());
        self.flush().await.map(|()| snapshot)
    }

    pub fn origin(&self) -> Origin {
        self.core().branch.state().origin()
    }

    /// Why customers should go to another branch, if they should.
    pub fn why_not_ready(&self) -> Option<String> {
        self.core().branch.why_not_ready()
    }

    pub fn gap_being_filled(&self) -> Option<String> {
        self.core().branch.gap_being_filled()
    }

    pub fn is_running(&self) -> bool {
        self.core().is_running()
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
        let mut core = self.core.lock().expect(POISONED);
        core.branch.set_skew(skew());
        core
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let timer = {
                let mut core = self.core();
                if core.stopping {
                    return;
                }
                core.report_hang_ups();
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
        let garbage = core.branch.take_garbage();
        if !garbage.is_empty() {
            tokio::task::spawn_blocking(move || drop(garbage));
        }
        let roster = &core.branch.state().roster;
        if *roster.stages() != core.stages {
            core.stages.clone_from(roster.stages());
            self.links.follow(roster);
        }
        if core.branch.wake() < core.timer {
            core.timer = core.branch.wake();
            self.rearm.notify_one();
        }
        if core.may_skip_writer() {
            let deliveries = std::mem::take(&mut core.deliveries);
            self.send(core.branch.output(), &mut core.callers, deliveries);
        } else if core.queue.push(core.branch.output()) {
            self.work.notify_one();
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
        debug_assert!(output.records.is_empty(), "nothing leaves before its state is stored");
        for (call, response) in output.replies.drain(..) {
            if let Some(caller) = callers.remove(&call) {
                // A caller that has gone away needs no reply.
                let _ = caller.send(response);
            }
        }
        for (peer, mut envelope) in output.messages.drain(..) {
            if let Some(mut reading) = envelope.take_reading() {
                let node = self.itself.upgrade();
                tokio::spawn(async move {
                    let Some(node) = node else { return };
                    if let Ok(page) = node.journal.rewind(&mut reading).await {
                        envelope.fill(page, reading.place);
                    }
                    if node.is_running() {
                        node.links.send(peer, &envelope, None);
                    }
                });
                continue;
            }
            let call = envelope.answers.and_then(|start| deliveries.get_mut(&(peer, start)));
            self.links.send(peer, &envelope, call.map(|(reply, _)| reply));
        }
        for (reply, caller) in deliveries.into_values() {
            let _ = caller.send(reply);
        }
    }

    /// Commits until the branch has halted or its disk has failed, and then lets go of everything.
    async fn commit_until_halted(self: Arc<Self>, mut writer: Writer) {
        let result = self.commit_loop(&mut writer).await;
        self.core().close();
        self.rearm.notify_one();
        self.links.close();
        writer.close(result.clone().err()).await;
        self.ended.send_replace(Some(result));
    }

    /// Has queued output stored and logged, and only then sends it.
    async fn commit_loop(&self, writer: &mut Writer) -> Result<(), String> {
        let mut buffers = Output::default();
        loop {
            tokio::select! {
                biased;
                () = self.wait_for_group() => {}
                reason = writer.failed() => return Err(reason),
            }
            let (output, checkpoint, deliveries) = {
                let mut core = self.core();
                if core.queue.is_empty() {
                    return core.ending();
                }
                let output = core.queue.begin_commit(buffers);
                self.room.notify_waiters();
                let state = core.branch.state();
                let is_time = writer.wants_checkpoint() && !output.records.is_empty();
                let checkpoint = (is_time && !state.is_merging()).then(|| state.clone());
                (output, checkpoint, std::mem::take(&mut core.deliveries))
            };
            let mut stored = writer.commit(output, checkpoint).await?;

            let mut core = self.core();
            core.queue.end_commit(&stored);
            self.send(&mut stored, &mut core.callers, deliveries);
            buffers = stored;
        }
    }

    /// Waits until there is output or the branch has halted, and then briefly for a whole group.
    async fn wait_for_group(&self) {
        self.until(|core| !core.queue.is_empty() || core.branch.halted().is_some()).await;
        if !self.core().queue.has_whole_group() {
            let whole_group = self.until(|core| core.queue.has_whole_group());
            let _ = tokio::time::timeout(GROUP_COMMIT_WINDOW, whole_group).await;
        }
    }

    /// Waits briefly while the queue is full. The next commit usually empties it, long before a
    /// caller who was turned away would try again.
    async fn wait_for_room(&self) {
        let mut deadline = None;
        loop {
            let room = self.room.notified();
            if !self.core().queue.is_full() {
                return;
            }
            let deadline = *deadline.get_or_insert_with(|| tokio::time::Instant::now() + ROOM_WAIT);
            if tokio::time::timeout_at(deadline, room).await.is_err() {
                return;
            }
        }
    }

    async fn until(&self, holds: impl Fn(&Core) -> bool) {
        while !holds(&self.core()) {
            self.work.notified().await;
        }
    }
}

impl Core {
    /// Comes before each step, which could otherwise serve a request whose caller has gone.
    fn report_hang_ups(&mut self) {
        if !self.hung_up.is_empty() {
            self.branch.handle_hang_ups(now(), &std::mem::take(&mut self.hung_up));
        }
    }

    fn may_skip_writer(&mut self) -> bool {
        self.queue.may_skip(self.branch.output())
    }

    fn is_running(&self) -> bool {
        !self.stopping && self.branch.halted().is_none()
    }

    /// Of a branch that has halted: the reason, unless it was asked to.
    fn ending(&self) -> Result<(), String> {
        if self.stopping { Ok(()) } else { Err(self.branch.halted().unwrap_or_default().into()) }
    }

    /// Lets nothing more leave the branch: after a failed commit it knows more than its disk does.
    fn close(&mut self) {
        self.stopping = true;
        self.queue.close();
        self.callers.clear();
        self.deliveries.clear();
    }

    /// Why the branch takes no request or message now, if it does not.
    fn unavailable(&self, is_call: bool) -> Option<&'static str> {
        if !self.is_running() {
            Some("the branch is stopping")
        } else if self.queue.overflows() || is_call && self.queue.is_full() {
            Some("the branch is overloaded: its disk or its log cannot keep up")
        } else {
            None
        }
    }
}
