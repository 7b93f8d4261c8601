//! What every part of a branch uses: the stored state, the time, and the way out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::contacts::Contacts;
use super::timers::{TROUBLE_LASTS, Timer, Timers};
use crate::bank::message::{Envelope, Message, PROTOCOL, Standing};
use crate::bank::roster::Roster;
use crate::bank::state::{Change, StartId};
use crate::bank::{
    BankConfig, BranchId, CallId, Event, Record, Request, Response, SetView, Settings, Skew, State,
    Time, Timed, limits,
};
use crate::causal::{Origin, VersionVector, Write, WriteId};

/// The reason of a branch that has stopped because it has left the bank in good order.
pub(crate) const HAS_LEFT: &str = "it has handed over its rights, and has left the bank";

/// Begins the reason of a branch that has stopped because an assertion has failed.
pub(crate) const BROKEN_INVARIANT: &str = "a fault in session-bank has broken the rule that";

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
        if self.records.is_empty() {
            std::mem::swap(&mut self.records, &mut later.records);
        }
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
    /// Private, so that what is stored changes only through [`Self::commit`] and `commit_write`.
    state: State,
    /// Drawn at this start. See `state::pasts`.
    start: StartId,
    /// Numbers questions and downloads. It begins at the start id, so no two starts use the same numbers.
    serial: u64,
    /// Whether the bank was founded with this start.
    is_founder: bool,
    /// Whether the branch began this start without having recovered, and so has no past to doubt.
    began_blank: bool,
    /// Whether a recovered peer has spoken since this start.
    is_confirmed: bool,
    /// See [`catch_up`](super::replicate::catch_up).
    is_caught_up: bool,
    now: Time,
    pub skew: Skew,
    /// The peer whose message is being handled, and its start.
    answering: Option<(BranchId, StartId)>,
    pub timers: Timers,
    pub contacts: Contacts,
    output: Output,
    garbage: Garbage,
    troubles: BTreeMap<BranchId, (String, Time)>,
    halted: Option<String>,
}

impl Replica {
    pub fn new(
        config: BankConfig,
        settings: Settings,
        state: State,
        founding: bool,
        start: StartId,
        now: Time,
    ) -> Self {
        let mut replica = Self {
            serial: u64::from(start) << 32,
            is_founder: founding,
            began_blank: !state.is_recovered(),
            is_confirmed: founding,
            is_caught_up: state.is_recovered(),
            answering: None,
            skew: Skew::default(),
            timers: Timers::new(now),
            troubles: BTreeMap::new(),
            contacts: Contacts::default(),
            output: Output::default(),
            garbage: Garbage::new(),
            halted: None,
            config,
            settings,
            state,
            start,
            now,
        };
        // An empty branch knows only the founders. If it recovered on their word alone, it could
        // take the rights of those that have joined since. So it counts all that its file lists.
        let joiners = replica.roster().joiners_among(&replica.config.branches);
        if replica.began_blank && !joiners.is_empty() {
            replica.commit(Record::Stages(joiners));
        }
        replica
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

    pub fn start_id(&self) -> StartId {
        self.start
    }

    /// The other branches, in the order of their ids.
    pub fn peers(&self) -> Arc<[BranchId]> {
        self.roster().peers().clone()
    }

    pub fn roster(&self) -> &Roster {
        &self.state.roster
    }

    /// Whether no peer can know this directory to be an old copy. Its first word would have shown that.
    pub fn is_sure_of_its_past(&self) -> bool {
        let has_spoken = |peer: &BranchId| self.contacts.protocol(*peer).is_some();
        self.is_founder || self.roster().peers().iter().all(has_spoken)
    }

    pub fn standing(&self) -> Standing {
        match (self.state.is_recovered(), self.is_confirmed || self.began_blank) {
            (false, _) => Standing::Recovering,
            (true, false) => Standing::Recovered,
            (true, true) => Standing::Confirmed,
        }
    }

    pub fn is_confirmed_by_a_peer(&self) -> bool {
        self.is_confirmed
    }

    pub fn confirm(&mut self) {
        self.is_confirmed = true;
    }

    pub fn is_caught_up(&self) -> bool {
        self.is_caught_up || self.state.is_recovered()
    }

    pub fn set_caught_up(&mut self) {
        self.is_caught_up = true;
    }

    /// How many branches must have stored a write of this request before it is acknowledged.
    pub fn copies_for(&self, request: &Request) -> usize {
        self.settings.copies.max(request.copies)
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

    /// The last applied write of each life that this branch listens to.
    pub fn living_writes(&self) -> VersionVector {
        let lives = self.roster().living();
        lives.map(|origin| WriteId { origin, sequence: self.applied().get(origin) }).collect()
    }

    /// A shorter version vector for the applied writes. It leaves out a past life whose last write
    /// is a cause of another: whoever has applied that other write has applied its causes too.
    pub fn frontier(&self) -> VersionVector {
        let mut frontier = self.living_writes();
        frontier.merge(self.state.pasts.heads());
        frontier
    }

    /// The applied writes, as the event log shows them.
    pub fn set(&self) -> SetView {
        if self.state.log.has_concurrent() {
            SetView::new(&self.frontier(), true)
        } else {
            SetView::Chain(self.applied().count())
        }
    }

    pub fn final_state(&self) -> Event {
        Event::Final {
            origin: self.origin(),
            applied: self.applied().clone(),
            accounts: self.state.ledger.view(),
        }
    }

    /// Changes the state in memory, and puts the record in the output for the driver to store.
    pub fn commit(&mut self, record: Record) {
        if self.settings.durable {
            self.output.records.push(record.clone());
        }
        if State::frees_much(&record) {
            self.discard(self.state.clone());
        }
        self.state.apply(record, &self.settings.sizes);
    }

    /// The same for a write.
    pub fn commit_write(&mut self, write: &Write<Change>) {
        self.assert("a write is applied once, after its causes", |it| it.is_ready(write));
        // On a new host, last month's payments must still be in last month's statement.
        let at = if self.is_caught_up() { self.now + self.skew } else { write.payload.time };
        let entry = self.state.apply_write(write, at, &self.settings.sizes);
        if self.settings.durable {
            self.output.records.push(Record::Write(write.clone(), entry));
        }
    }

    pub fn is_ready(&self, write: &Write<Change>) -> bool {
        self.state.log.is_ready(write)
    }

    /// Lets a peer's write wait in memory for its causes, unless it is a repeat or finds no room.
    pub fn hold_early(&mut self, write: Write<Change>) {
        self.state.log.hold(write, limits::EARLY);
    }

    /// Hands back an early write whose causes have come: if it can, the one after the `last`.
    pub fn release_write(&mut self, last: Option<WriteId>) -> Option<Write<Change>> {
        match last {
            Some(last) => self.state.log.release_after(last),
            None => self.state.log.release(),
        }
    }

    pub fn drop_early_writes(&mut self) {
        self.state.log.drop_early();
    }

    // Time.

    pub fn now(&self) -> Time {
        self.now
    }

    /// Begins to handle an event. If that is a peer's message, what is sent to the peer answers it.
    pub fn begin_step(&mut self, now: Time, answering: Option<(BranchId, StartId)>) {
        (self.now, self.answering) = (now, answering);
    }

    /// A time-out that allows for slow links: this span, and two of the longest round trips.
    pub fn beyond_round_trips(&self, span: Duration) -> Duration {
        span + 2 * self.contacts.longest_round_trip()
    }

    pub fn set_timer(&mut self, timer: Timer, at: Time) {
        self.timers.set(timer, at);
    }

    /// The number of the last question or download.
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

    /// Sends a message, as an answer if the peer's own is being handled.
    pub fn send(&mut self, peer: BranchId, message: Message) {
        let answers = self.answering.filter(|(asker, _)| *asker == peer).map(|(_, start)| start);
        self.post(peer, answers, message);
    }

    /// Sends a message to whoever holds the peer's address, behind all that was sent there before.
    pub fn send_to_address(&mut self, peer: BranchId, message: Message) {
        self.post(peer, None, message);
    }

    fn post(&mut self, peer: BranchId, answers: Option<StartId>, message: Message) {
        if answers.is_none() && message.is_question() && self.roster().is_peer(peer) {
            self.contacts.on_question(peer, self.now);
            self.expect_answer(peer);
        }
        let to = self.roster().life(peer).map(|origin| origin.life);
        let origin = Origin::new(peer.0, to.unwrap_or_default());
        let envelope = Envelope {
            from: self.origin(),
            start: self.start,
            is_founder: self.is_founder,
            answers,
            to,
            knows: (self.applied().get(origin), self.state.pasts.last(origin)),
            cluster_id: self.state.cluster_id,
            standing: self.standing(),
            sent: self.now,
            protocol: PROTOCOL,
            stages: self.roster().stages().clone(),
            message,
        };
        self.output.messages.push((peer, envelope));
    }

    /// Makes sure that the peer will be reminded of what it has not answered.
    pub fn expect_answer(&mut self, peer: BranchId) {
        let at = self.contacts.plan_reminder(peer, self.now);
        self.set_timer(Timer::Reminder, at);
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

    /// Warns of something about a peer, once for as long as it goes on.
    pub fn report_trouble(&mut self, peer: BranchId, text: String) {
        let before = self.troubles.insert(peer, (text.clone(), self.now));
        if before.is_none_or(|(same, seen)| same != text || self.now - seen > TROUBLE_LASTS) {
            self.warn(text);
        }
    }

    pub fn troubles(&self) -> Vec<String> {
        let recent = self.troubles.values().filter(|(_, seen)| self.now - *seen <= TROUBLE_LASTS);
        recent.map(|(text, _)| text.clone()).collect()
    }

    /// Stops the branch for good. The first reason stands.
    pub fn halt(&mut self, reason: String) {
        self.halted.get_or_insert(reason);
    }

    /// Asserts an invariant, in the simulator and in a debug build. A failure stops the branch, and
    /// does not panic, so that the search can shrink the run and show it.
    pub fn assert(&mut self, rule: &str, holds: impl FnOnce(&Self) -> bool) {
        if (self.settings.checked || cfg!(debug_assertions)) && !holds(self) {
            self.halt(format!("{BROKEN_INVARIANT} {rule}"));
        }
    }

    pub fn halted(&self) -> Option<&str> {
        self.halted.as_deref()
    }
}
