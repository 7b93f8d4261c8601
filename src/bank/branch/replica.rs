//! What every part of a branch uses: the stored state, the time, and the way out.

use std::sync::Arc;

use super::reminders::Reminders;
use crate::bank::message::{Envelope, Message};
use crate::bank::state::{Change, Mark};
use crate::bank::{
    BankConfig, BranchId, CallId, Event, Record, Response, SetView, Settings, State, Time, Timed,
};
use crate::causal::{Origin, VersionVector, Write};

/// What a branch wants done. The order is the contract that keeps money safe:
///
/// 1. store `records`, atomically and durably;
/// 2. then write `events`, so that a cause is logged before its effect;
/// 3. then send `replies` and `messages`.
///
/// An output without records still waits for those of earlier outputs, since it may reveal them.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub records: Vec<Record>,
    pub events: Vec<Timed>,
    pub replies: Vec<(CallId, Response)>,
    pub messages: Vec<(BranchId, Envelope)>,
}

impl Output {
    /// Moves everything from `later` to the end of this output.
    pub fn append(&mut self, later: &mut Self) {
        self.records.append(&mut later.records);
        self.events.append(&mut later.events);
        self.replies.append(&mut later.replies);
        self.messages.append(&mut later.messages);
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.events.len() + self.replies.len() + self.messages.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Large values that a step has finished with. Freeing them takes time that grows with the state, so
/// a driver can take them and do that elsewhere. Otherwise the next time-out does.
pub(crate) type Garbage = Vec<Box<dyn Send>>;

pub(super) struct Replica {
    config: BankConfig,
    settings: Settings,
    peers: Arc<[BranchId]>,
    /// Private, so that it changes only through [`Self::commit`].
    state: State,
    /// Drawn at this start. See `state::pasts`.
    mark: Mark,
    /// Numbers questions and transfers. It begins at the mark, so no two starts use the same numbers.
    serial: u64,
    now: Time,
    wake: Time,
    pub reminders: Reminders,
    output: Output,
    garbage: Garbage,
    halted: Option<String>,
}

impl Replica {
    pub fn new(
        config: BankConfig,
        settings: Settings,
        state: State,
        mark: Mark,
        now: Time,
    ) -> Self {
        let id = BranchId::from(state.origin());
        Self {
            peers: config.branches.iter().copied().filter(|peer| *peer != id).collect(),
            serial: u64::from(mark) << 32,
            wake: now,
            reminders: Reminders::default(),
            output: Output::default(),
            garbage: Garbage::new(),
            halted: None,
            config,
            settings,
            state,
            mark,
            now,
        }
    }

    // Who this branch is.

    pub fn config(&self) -> &BankConfig {
        &self.config
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn origin(&self) -> Origin {
        self.state.origin()
    }

    pub fn id(&self) -> BranchId {
        self.origin().into()
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// The other branches, in the order of their ids.
    pub fn peers(&self) -> Arc<[BranchId]> {
        self.peers.clone()
    }

    pub fn is_peer(&self, branch: BranchId) -> bool {
        self.peers.binary_search(&branch).is_ok()
    }

    // The state.

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn applied(&self) -> &VersionVector {
        self.state.log.applied()
    }

    /// How many writes this life has taken.
    pub fn own_writes(&self) -> u64 {
        self.applied().get(self.origin())
    }

    /// The applied writes, as a log shows them.
    pub fn set(&self) -> SetView {
        SetView::new(self.applied(), self.state.log.is_forked())
    }

    pub fn final_state(&self) -> Event {
        Event::Final {
            origin: self.origin(),
            applied: self.applied().clone(),
            accounts: self.state.ledger.view(),
        }
    }

    /// Changes the state, and has the change stored.
    pub fn commit(&mut self, record: Record) {
        if self.settings.durable {
            self.output.records.push(record.clone());
        }
        if self.state.frees_much(&record) {
            self.discard(self.state.clone());
        }
        self.state.apply(record, &self.settings.sizes);
    }

    /// Hands back a peer's write if its causes are here. If not, it waits in memory.
    pub fn admit_write(&mut self, write: Write<Change>) -> Option<Write<Change>> {
        self.state.log.admit(write)
    }

    /// Hands back a waiting write whose causes have come.
    pub fn release_write(&mut self) -> Option<Write<Change>> {
        self.state.log.release()
    }

    pub fn drop_waiting_writes(&mut self) {
        self.state.log.drop_waiting();
    }

    // Time.

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn wake(&self) -> Time {
        self.wake
    }

    pub fn wake_at(&mut self, at: Time) {
        self.wake = self.wake.min(at);
    }

    /// Begins a time-out, in which each part says anew when it must be woken.
    pub fn clear_wake(&mut self) {
        self.wake = Time::NEVER;
        self.garbage.clear();
    }

    /// Whether this time has come. If not, the branch will wake for it.
    pub fn is_due(&mut self, at: Time) -> bool {
        if at > self.now {
            self.wake_at(at);
        }
        at <= self.now
    }

    /// The number of the last question or transfer.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }

    // The way out.

    pub fn output(&mut self) -> &mut Output {
        &mut self.output
    }

    pub fn discard(&mut self, large: impl Send + 'static) {
        self.garbage.push(Box::new(large));
    }

    pub fn take_garbage(&mut self) -> Garbage {
        std::mem::take(&mut self.garbage)
    }

    pub fn reply(&mut self, call: CallId, response: Response) {
        self.output.replies.push((call, response));
    }

    pub fn send(&mut self, peer: BranchId, message: Message) {
        let to = self.state.lives.get(&peer).copied();
        let envelope = Envelope { from: self.origin(), to, sent: self.now, message };
        self.output.messages.push((peer, envelope));
    }

    /// Makes sure that the peer will be reminded of what it has not answered.
    pub fn expect_answer(&mut self, peer: BranchId) {
        let at = self.reminders.schedule(peer, self.now);
        self.wake_at(at);
    }

    pub fn emit(&mut self, event: impl FnOnce(&Self) -> Event) {
        if self.settings.observed {
            self.output.events.push(Timed { at: self.now, event: event(self) });
        }
    }

    /// A line for the verbose log.
    pub fn note(&mut self, text: impl FnOnce() -> String) {
        self.emit(|replica| Event::Note { branch: replica.id(), warning: false, text: text() });
    }

    pub fn warn(&mut self, text: String) {
        let event = Event::Note { branch: self.id(), warning: true, text };
        self.output.events.push(Timed { at: self.now, event });
    }

    /// Stops the branch for good. The first reason stands.
    pub fn halt(&mut self, reason: String) {
        self.halted.get_or_insert(reason);
    }

    pub fn halted(&self) -> Option<&str> {
        self.halted.as_deref()
    }
}
