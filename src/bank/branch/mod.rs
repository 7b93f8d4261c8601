//! A branch: one replica of the bank.
//!
//! A driver calls the three `handle_*` methods, and after each takes the [`Output`]. The work is
//! split by concern, each part with its own explanation:
//!
//! | module | what it does |
//! | --- | --- |
//! | [`serve`] | checks a session against the applied writes, and answers its operations |
//! | [`hold`] | keeps requests that wait for writes or rights |
//! | [`propagate`] | pushes writes to peers after the delay, and repairs gaps |
//! | [`escrow`] | moves spending rights to where they are needed |
//! | [`lives`] | learns which life each peer is in, and notices an old backup |
//! | [`recover`] | finds the rights of a branch that came back empty |
//! | [`parcel`] | sends what is too large for one message |

mod escrow;
mod hold;
mod lives;
mod parcel;
mod propagate;
mod recover;
mod serve;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::message::{Envelope, Message, Report};
use super::state::Mark;
use super::{
    BankConfig, BranchId, CallId, Event, Hop, Money, Record, Response, SHARED, SetView, Settings,
    State, Text, Time, Timed,
};
use crate::causal::{Origin, VersionVector};

/// How long a peer has to answer before what it owes is asked for again.
const FIRST_REMINDER: Duration = Duration::from_millis(400);
/// The pause between reminders doubles up to this while a peer is silent.
const LAST_REMINDER: Duration = Duration::from_secs(2);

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

/// How a branch stands, for an operator.
#[derive(Clone, Debug)]
pub(crate) struct BranchStatus {
    pub applied: VersionVector,
    pub balance: Money,
    pub rights: Money,
    pub recovering: bool,
    pub held: usize,
    /// Per peer, how many of this branch's own writes it has not acknowledged.
    pub lag: Vec<(BranchId, u64)>,
}

pub(crate) struct Branch {
    config: BankConfig,
    settings: Settings,
    state: State,
    /// Drawn at this start. See `state::pasts`.
    mark: Mark,
    /// Numbers questions and parcels. It begins at the mark, so no two starts use the same numbers.
    serial: u64,
    peers: BTreeMap<BranchId, Peer>,
    schedule: propagate::Schedule,
    holding: hold::Holding,
    escrow: escrow::Escrow,
    /// Origins of which a peer knows another past. Each is warned about once.
    diverged: BTreeSet<Origin>,
    now: Time,
    wake: Time,
    output: Output,
    halted: Option<String>,
}

/// What a branch knows of one life of a peer. None of it is stored: it can all be asked again.
#[derive(Default)]
struct Peer {
    heard: Time,
    remind_at: Option<Time>,
    /// Reminders since the peer was last heard.
    ignored: u32,
    push: propagate::Push,
    /// Accounts whose last grant the peer has not acknowledged.
    uncounted: BTreeSet<Text>,
    wants_report: bool,
    report: Option<Report>,
    parcels: parcel::Parcels,
}

impl Branch {
    /// Starts a branch. `founding` says that the whole bank is new, so that no peer has anything
    /// to tell. `mark` must be drawn at random.
    pub fn start(
        config: BankConfig,
        settings: Settings,
        state: State,
        founding: bool,
        mark: Mark,
        now: Time,
    ) -> Self {
        let id = BranchId::from(state.origin());
        let peer = || Peer { push: propagate::Push::new(founding), ..Peer::default() };
        let mut branch = Self {
            peers: config
                .branches
                .iter()
                .filter(|peer| **peer != id)
                .map(|id| (*id, peer()))
                .collect(),
            schedule: propagate::Schedule::new(id, now),
            holding: hold::Holding::default(),
            escrow: escrow::Escrow::default(),
            diverged: BTreeSet::new(),
            serial: u64::from(mark) << 32,
            output: Output::default(),
            halted: None,
            wake: now,
            config,
            settings,
            state,
            mark,
            now,
        };
        branch.emit(|branch| Event::Started {
            origin: branch.origin(),
            applied: branch.applied().clone(),
            set: branch.set(),
            balance: branch.state.ledger.balance(&SHARED),
        });
        branch.delay(&branch.applied().clone());
        branch.resume_grants();
        branch.recover();
        branch.each_peer(Self::remind);
        branch
    }

    /// Takes a message from a peer.
    pub fn handle_message(&mut self, now: Time, envelope: Envelope) {
        self.now = now;
        if self.halted.is_some() || !self.recognise(&envelope) {
            return;
        }
        let from = BranchId::from(envelope.from);
        let via = Hop { from, sent: envelope.sent };
        let before = self.applied().count();
        let peer = self.peer(from);
        (peer.heard, peer.ignored) = (now, 0);
        match envelope.message {
            Message::Hello { .. } | Message::Retired { .. } | Message::NoRights => {}
            Message::Ask { status, round, pull } => self.on_ask(from, &status, round, pull),
            Message::Tell { status, round } => self.on_tell(from, &status, round),
            Message::Writes { writes, errand } => self.on_writes(via, writes, errand),
            Message::Want { account, money, priority, received } => {
                self.on_want(from, account, money, priority, received);
            }
            Message::Grant { account, total, after } => self.on_grant(from, account, total, after),
            Message::Counted { account, total } => self.on_counted(from, &account, total),
            Message::AskReport => self.report_to(from),
            Message::Page { cargo, parcel, index, last, bytes } => {
                self.on_page(via, cargo, parcel, index, last, &bytes)
            }
            Message::NextPage { cargo, parcel, index } => {
                self.on_next_page(from, cargo, parcel, index)
            }
        }
        if self.applied().count() != before && self.halted.is_none() {
            self.count_grants();
            self.recover();
            self.retry_held();
        }
    }

    /// Does what is due. Call it at [`Self::wake`]; calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        self.wake = Time(u64::MAX);
        if self.halted.is_some() {
            return;
        }
        self.propagate();
        self.gossip();
        self.tend_held();
        self.repeat_wants();
        let timers: Vec<_> =
            self.peers.iter().filter_map(|(id, peer)| Some((*id, peer.remind_at?))).collect();
        for (peer, at) in timers {
            if self.is_due(at) {
                self.remind(peer);
            }
        }
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn wake(&self) -> Time {
        self.wake
    }

    /// What the branch wants done. The driver drains it.
    pub fn output(&mut self) -> &mut Output {
        &mut self.output
    }

    /// Why the branch must not go on, with advice. From then on it does nothing.
    pub fn halted(&self) -> Option<&str> {
        self.halted.as_deref()
    }

    /// Ends the branch cleanly: held requests fail, and the state is recorded if it `is_final`.
    pub fn stop(&mut self, now: Time, is_final: bool) {
        self.now = now;
        self.fail_held();
        if is_final {
            self.emit(Self::final_state);
        }
        self.halted.get_or_insert_with(|| "it is shutting down".into());
    }

    pub fn final_state(&self) -> Event {
        Event::Final {
            origin: self.origin(),
            applied: self.applied().clone(),
            accounts: self.state.ledger.view(),
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn status(&self, account: &str) -> BranchStatus {
        let own = self.applied().get(self.origin());
        BranchStatus {
            applied: self.applied().clone(),
            balance: self.state.ledger.balance(account),
            rights: self.state.spendable(account),
            recovering: self.is_recovering(),
            held: self.holding.operations(),
            lag: self.peers.iter().map(|(id, peer)| (*id, peer.push.lag(own))).collect(),
        }
    }

    /// Sends again whatever the peer has left unanswered, and keeps doing so while there is any.
    fn remind(&mut self, id: BranchId) {
        self.peer(id).remind_at = None;
        // Each of these sends, so none may be cut short by `||`.
        let waiting = self.introduce(id)
            || self.remind_writes(id)
                | self.remind_grants(id)
                | self.remind_report(id)
                | self.remind_parcels(id);
        if waiting {
            self.expect_answer(id);
            self.peer(id).ignored += 1;
        }
    }

    /// Makes sure that the peer will be reminded.
    fn expect_answer(&mut self, id: BranchId) {
        let now = self.now;
        let peer = self.peer(id);
        let pause = (FIRST_REMINDER * (1 << peer.ignored.min(8))).min(LAST_REMINDER);
        let at = *peer.remind_at.get_or_insert(now + pause);
        self.wake_at(at);
    }

    fn origin(&self) -> Origin {
        self.state.origin()
    }

    fn id(&self) -> BranchId {
        self.origin().into()
    }

    fn applied(&self) -> &VersionVector {
        self.state.log.applied()
    }

    fn set(&self) -> SetView {
        SetView::new(self.applied(), self.state.log.is_forked())
    }

    fn peer(&mut self, id: BranchId) -> &mut Peer {
        self.peers.get_mut(&id).expect("only members get past `recognise`")
    }

    fn each_peer(&mut self, mut action: impl FnMut(&mut Self, BranchId)) {
        for peer in self.peers.keys().copied().collect::<Vec<_>>() {
            action(self, peer);
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }

    fn wake_at(&mut self, at: Time) {
        self.wake = self.wake.min(at);
    }

    /// Whether this time has come. If not, the branch will wake for it.
    fn is_due(&mut self, at: Time) -> bool {
        if at > self.now {
            self.wake_at(at);
        }
        at <= self.now
    }

    /// Changes the state, and has the change stored.
    fn commit(&mut self, record: Record) {
        if self.settings.durable {
            self.output.records.push(record.clone());
        }
        self.state.apply(record, &self.settings.sizes);
    }

    fn send(&mut self, peer: BranchId, message: Message) {
        let to = self.state.lives.get(&peer).copied();
        self.output
            .messages
            .push((peer, Envelope { from: self.origin(), to, sent: self.now, message }));
    }

    fn emit(&mut self, event: impl FnOnce(&Self) -> Event) {
        if self.settings.observed {
            self.output.events.push(Timed { at: self.now, event: event(self) });
        }
    }

    fn note(&mut self, text: impl FnOnce() -> String) {
        self.emit(|branch| Event::Note { branch: branch.id(), warning: false, text: text() });
    }

    fn warn(&mut self, text: String) {
        let event = Event::Note { branch: self.id(), warning: true, text };
        self.output.events.push(Timed { at: self.now, event });
    }
}

#[cfg(test)]
mod tests;
