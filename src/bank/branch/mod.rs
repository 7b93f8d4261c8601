//! A branch: one replica of the bank.
//!
//! A driver (the gRPC server or the simulator) calls the four `handle_*` methods, and after each
//! takes the [`Output`]. [`Branch`] only passes each event to the parts below, as [`route`] does each
//! kind of message. Each part owns its state, and its signatures name the other parts that it uses.
//! `docs/glossary.md` defines the words: life, origin, token, ticket, rights, mark.
//!
//! | for | part | what it does |
//! | --- | --- | --- |
//! | all | [`replica`] | holds the stored state, the time and the output |
//! | a request | [`serve`], [`tokens`] | checks a session against the applied writes, and answers it |
//! | | [`hold`], [`search`] | keeps a request that cannot be served yet, and looks for its writes |
//! | | [`copies`] | holds a reply until enough branches have stored its write |
//! | a write | [`propagate`] | pushes it to the peers after the delay |
//! | | [`deliver`] | applies a peer's write after its causes |
//! | | [`fetch`], [`merge`], [`transfer`] | asks for missing writes, or for the whole state in pages |
//! | rights | [`escrow`], [`reservations`], [`grants`] | asks for them, queues for them, and moves them |
//! | a peer | [`lives`], [`foreign`], [`divergence`] | refuses one that is replaced, of another bank, or an old backup |
//! | an empty start | [`catch_up`], [`recovery`] | waits for the bank's writes, and finds the lost rights |
//!
//! To follow a request, read [`Branch::handle_request`], `Holding::attempt` and then [`serve`]. To
//! watch the messages between branches, read the scripts in `src/bank/branch/tests/scripts`.

mod catch_up;
mod copies;
mod deliver;
mod divergence;
mod escrow;
mod fetch;
mod foreign;
mod grants;
mod hold;
mod lives;
mod merge;
mod propagate;
mod recovery;
mod reminders;
mod replica;
mod reservations;
mod route;
mod search;
mod serve;
mod tokens;
mod transfer;

use std::collections::BTreeSet;

use super::message::{Envelope, Message};
use super::state::Mark;
use super::{
    BankConfig, BranchId, CallId, Event, Hop, Money, ProblemKind, Request, SHARED, Settings, State,
    Time,
};
use crate::causal::{VersionVector, WriteId};
use catch_up::CatchUp;
use copies::Copies;
use deliver::Delivery;
use escrow::Escrow;
use fetch::{Fetching, Scope};
use grants::Grants;
use hold::{Holding, Uses};
use lives::Lives;
use merge::Merging;
use propagate::Propagation;
use recovery::Recovery;
pub(crate) use replica::Output;
use replica::{Garbage, Replica};
use transfer::Uploads;

pub(crate) struct Branch {
    replica: Replica,
    holding: Holding,
    copies: Copies,
    propagation: Propagation,
    delivery: Delivery,
    fetching: Fetching,
    merging: Merging,
    uploads: Uploads,
    escrow: Escrow,
    grants: Grants,
    lives: Lives,
    catch_up: CatchUp,
    recovery: Recovery,
}

/// What a branch tells an operator.
#[derive(Clone, Debug)]
pub(crate) struct BranchStatus {
    pub applied: VersionVector,
    pub balance: Money,
    pub rights: Money,
    pub recovering: bool,
    /// The accounts and details, as their limits count them.
    pub items: usize,
    pub bytes: usize,
    pub held: usize,
    /// How many of this branch's own writes no peer has acknowledged.
    pub unshared: u64,
    /// Per peer, how many of the applied writes it is not known to have.
    pub lag: Vec<(BranchId, u64)>,
    /// What is wrong with the processes that have lately called as its peers.
    pub troubles: Vec<String>,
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
        let mut replica = Replica::new(config, settings, state, founding, mark, now);
        replica.emit(|replica| Event::Started {
            origin: replica.origin(),
            applied: replica.applied().clone(),
            set: replica.set(),
            balance: replica.state().ledger.balance(&SHARED),
        });
        let mut branch = Self {
            holding: Holding::default(),
            copies: Copies::default(),
            propagation: Propagation::new(founding, &mut replica),
            delivery: Delivery::default(),
            fetching: Fetching::new(&replica),
            merging: Merging::new(&mut replica),
            uploads: Uploads::default(),
            escrow: Escrow::default(),
            grants: Grants::default(),
            lives: Lives::new(&replica),
            catch_up: CatchUp::default(),
            recovery: Recovery::new(founding, &replica),
            replica,
        };
        branch.use_news(true);
        branch.replica.peers().iter().for_each(|peer| branch.remind(*peer));
        branch
    }

    /// Takes a customer's request. Its response comes out under `call`, now or later.
    pub fn handle_request(&mut self, now: Time, call: CallId, request: Request) {
        let replica = &mut self.replica;
        replica.begin_step(now, None);
        if let Some(reason) = replica.halted() {
            let why = format!("the branch has stopped: {reason}");
            return serve::reject(call, &request, ProblemKind::Overloaded.because(why), replica);
        }
        if let Err(fault) = request.validate(replica.config()) {
            // What is wrong may be its size, so it is not logged.
            return replica.reply(call, Err(ProblemKind::Invalid.because(fault)));
        }
        if self.copies.is_full() && request.writes() {
            return serve::reject(call, &request, hold::overloaded(), replica);
        }
        let (holding, mut uses) = self.holding();
        if holding.admit(call, request, &mut uses) {
            holding.retry(&mut uses);
        }
        self.end_step();
    }

    /// Takes the news that nobody waits for these calls any more. What is still held for them is
    /// never applied. They come together, since one lost connection can end thousands.
    pub fn handle_hang_ups(&mut self, now: Time, calls: &BTreeSet<CallId>) {
        self.replica.begin_step(now, None);
        if self.replica.halted().is_some() {
            return;
        }
        self.copies.drop_calls(calls);
        let (holding, mut uses) = self.holding();
        holding.drop_calls(calls, &mut uses);
        self.end_step();
    }

    /// Takes a message from a peer.
    pub fn handle_message(&mut self, now: Time, envelope: Envelope) {
        let via = Hop { from: envelope.from.into(), sent: envelope.sent };
        self.replica.begin_step(now, Some((via.from, envelope.start)));
        if self.replica.halted().is_some() {
            return;
        }
        let before = self.replica.applied().count();
        let is_page = matches!(envelope.message, Message::Page(_));
        let recognition = self.lives.recognise(&envelope, &mut self.replica);
        if let Some(change) = recognition.change {
            self.on_peer_change(via.from, change);
        }
        if recognition.is_accepted {
            let (sequence, mark) = envelope.knows;
            let last = WriteId { origin: self.replica.origin(), sequence };
            divergence::compare_own_write(via.from, last, mark, &mut self.replica);
        }
        if recognition.is_accepted && self.replica.halted().is_none() {
            self.replica.reminders.heard_from(via.from);
            self.escrow.heard_from(via.from);
            self.recovery.heard_from(via.from, &mut self.replica);
            if let Some(content) = envelope.message.about_rights() {
                let to = self.replica.id();
                self.replica.emit(|_| Event::Message { via, to, content, lost: false });
            }
            self.route(via, envelope.message);
        }
        if self.replica.halted().is_some() {
            return self.fail_all();
        }
        self.use_news(is_page || self.replica.applied().count() != before);
        self.end_step();
    }

    /// Does what is due. Call it at [`Self::wake`]; calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Time) {
        self.replica.begin_step(now, None);
        self.replica.clear_wake();
        if self.replica.halted().is_some() {
            return;
        }
        self.propagation.on_timeout(&mut self.replica);
        self.fetching.on_timeout(&mut self.replica);
        self.delivery.on_timeout(&mut self.fetching, &mut self.replica);
        let (holding, mut uses) = self.holding();
        if uses.escrow.on_timeout(uses.replica) {
            holding.retry(&mut uses);
        }
        holding.on_timeout(&mut uses);
        self.copies.on_timeout(&mut self.replica);
        self.merging.on_timeout(&mut self.replica);
        self.recovery.on_timeout(&mut self.replica);
        self.uploads.on_timeout(&mut self.replica);
        for (peer, at) in self.replica.reminders.scheduled() {
            if self.replica.is_due(at) {
                self.remind(peer);
            }
        }
        self.use_news(!self.state().is_settled());
        self.end_step();
    }

    /// Counts the grants whose writes have come, and retries the held requests if that may help.
    /// `has_news` says that writes, or peers' reports for the recovery of rights, may have come.
    fn use_news(&mut self, has_news: bool) {
        let replica = &mut self.replica;
        let granted = self.grants.count(replica);
        self.escrow.on_answer(&granted, true, replica);
        if has_news {
            self.recovery.step(replica);
        }
        let has_caught_up = self.catch_up.try_to_finish(replica);
        foreign::draw_cluster_id(replica);
        if has_news || !granted.is_empty() || has_caught_up {
            let (holding, mut uses) = self.holding();
            holding.retry(&mut uses);
        }
    }

    /// Schedules the propagation of new writes, and asks for the rights that held requests lack.
    fn end_step(&mut self) {
        self.propagation.schedule_own_writes(&mut self.replica);
        if self.copies.take_urgency() {
            self.propagation.hurry(&mut self.replica);
        }
        self.escrow.ask(&mut self.replica);
    }

    /// Sends again whatever the peer has left unanswered, and keeps doing so while there is any.
    fn remind(&mut self, peer: BranchId) {
        let replica = &mut self.replica;
        replica.reminders.cancel(peer);
        let is_unanswered = lives::introduce(peer, replica) || {
            let (is_lagging, is_stalled) = self.propagation.remind(peer, replica);
            if is_stalled {
                self.fetching.ask(peer, Scope::Ripe, replica);
            }
            let others = [self.grants.remind(peer, replica), self.recovery.remind(peer, replica)];
            is_lagging || others.contains(&true)
        };
        if is_unanswered {
            replica.expect_answer(peer);
            replica.reminders.back_off(peer);
        }
    }

    fn holding(&mut self) -> (&mut Holding, Uses<'_>) {
        let Self { holding, escrow, fetching, copies, replica, .. } = self;
        (holding, Uses { escrow, fetching, copies, replica })
    }

    fn fail_all(&mut self) {
        let (holding, mut uses) = self.holding();
        holding.fail_all(&mut uses);
        self.copies.fail_all(&mut self.replica);
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn wake(&self) -> Time {
        self.replica.wake()
    }

    /// What the branch wants done. The driver drains it.
    pub fn output(&mut self) -> &mut Output {
        self.replica.output()
    }

    /// What the last step has finished with, for the driver to free where it holds up no request.
    pub fn take_garbage(&mut self) -> Garbage {
        self.replica.take_garbage()
    }

    /// Why the branch must not go on, with advice. From then on it does nothing.
    pub fn halted(&self) -> Option<&str> {
        self.replica.halted()
    }

    /// Ends the branch cleanly: held requests fail, and the state is recorded if it `is_final`.
    pub fn stop(&mut self, now: Time, is_final: bool) {
        self.replica.begin_step(now, None);
        self.fail_all();
        if is_final {
            self.replica.emit(Replica::final_state);
        }
        self.replica.halt("it is shutting down".into());
    }

    pub fn final_state(&self) -> Event {
        self.replica.final_state()
    }

    pub fn state(&self) -> &State {
        self.replica.state()
    }

    pub fn status(&self, account: &str) -> BranchStatus {
        BranchStatus {
            applied: self.replica.applied().clone(),
            items: self.state().ledger.items(),
            bytes: self.state().ledger.bytes(),
            balance: self.state().ledger.balance(account),
            rights: self.state().spendable(account),
            recovering: !self.state().is_settled(),
            held: self.holding.operations() + self.copies.operations(),
            unshared: self.propagation.unshared(&self.replica),
            lag: self.propagation.lag(&self.replica),
            troubles: self.replica.troubles(),
        }
    }
}

#[cfg(test)]
mod tests;
