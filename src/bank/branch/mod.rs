//! A branch: one replica of the bank.
//!
//! A driver (the gRPC server or the simulator) calls the four `handle_*` methods, and after each
//! takes the [`Output`]. [`Branch`] only passes each event to the parts below, as [`route`] does each
//! kind of message and [`peers`] each change of a peer. Each part owns its state, and its signatures name the other parts that it uses.
//! `docs/glossary.md` defines the words: life, origin, token, ticket, rights, start id.
//!
//! | part | what it is about |
//! | --- | --- |
//! | [`serve`] | a request, its guarantees, and why it waits |
//! | [`replicate`] | propagation, delivery, catching up and copies |
//! | [`rights`] | asking for spending rights, granting them and recovering them |
//! | [`ids`] | deciding a payment's id once, by a majority |
//! | [`identity`] | which bank, which process and which past a peer is of |
//! | [`replica`], [`timers`], [`contacts`] | what all of them use: the state, the time and the output |
//!
//! To follow a request, read [`Branch::handle_request`], `Waiting::attempt` and then [`serve`]. To
//! watch the messages between branches, read the scripts in `src/bank/branch/tests/scripts`.

mod contacts;
mod identity;
mod ids;
mod peers;
mod replica;
mod replicate;
mod rights;
mod route;
mod serve;
mod status;
mod timers;

use std::collections::BTreeSet;

use super::message::{Envelope, Message, PROTOCOL};
use super::roster::{Change, Stage};
use super::state::StartId;
use super::{
    BankConfig, BranchId, CallId, Event, Hop, ProblemKind, Reply, Request, SHARED, Settings, State,
    Time,
};
use crate::causal::WriteId;
pub(crate) use contacts::Reach;
use identity::lives::{self, Lives};
use identity::{divergence, membership};
use ids::{polls::Polls, voting::Voting};
pub(crate) use replica::{BROKEN_INVARIANT, HAS_LEFT, Output};
use replica::{Garbage, Replica};
use replicate::fetch::{Fetching, Scope};
use replicate::{catch_up::CatchUp, copies::Copies, deliver::Delivery, download::Uploads};
use replicate::{fill::Filling, merge::Merging, propagate::Propagation};
use rights::{
    escrow::Escrow, grants::Grants, handover::Handover, level::Levelling, recovery::Recovery,
};
use serve::waiting::{Uses, Waiting};
pub(crate) use status::BranchStatus;
use timers::{FIRST_REMINDER, Timer};

pub(crate) struct Branch {
    replica: Replica,
    waiting: Waiting,
    copies: Copies,
    propagation: Propagation,
    delivery: Delivery,
    fetching: Fetching,
    merging: Merging,
    filling: Filling,
    uploads: Uploads,
    escrow: Escrow,
    grants: Grants,
    polls: Polls,
    voting: Voting,
    lives: Lives,
    catch_up: CatchUp,
    recovery: Recovery,
    levelling: Levelling,
    handover: Handover,
    /// How many have come from peers.
    pages: u64,
    has_warned_of_size: bool,
}

impl Branch {
    /// Starts a branch. `founding` says that the whole bank is new, so that no peer has anything
    /// to tell. `start` must be drawn at random.
    pub fn start(
        config: BankConfig,
        settings: Settings,
        state: State,
        founding: bool,
        start: StartId,
        now: Time,
    ) -> Self {
        let mut replica = Replica::new(config, settings, state, founding, start, now);
        replica.emit(|replica| Event::Started {
            origin: replica.origin(),
            applied: replica.applied().clone(),
            set: replica.set(),
            balance: replica.state().ledger.balance(&SHARED),
        });
        let mut branch = Self {
            waiting: Waiting::default(),
            copies: Copies::default(),
            propagation: Propagation::new(founding, &mut replica),
            delivery: Delivery::default(),
            fetching: Fetching::new(&replica),
            merging: Merging::new(&mut replica),
            filling: Filling::default(),
            uploads: Uploads::default(),
            escrow: Escrow::default(),
            grants: Grants::default(),
            polls: Polls::default(),
            voting: Voting::default(),
            lives: Lives::new(&replica),
            catch_up: CatchUp::default(),
            recovery: Recovery::default(),
            levelling: Levelling::default(),
            handover: Handover::default(),
            pages: 0,
            has_warned_of_size: false,
            replica,
        };
        branch.use_news(true);
        branch.levelling.look_at_all(&mut branch.replica);
        for &peer in branch.replica.peers().iter() {
            // Its founders start together, and must not turn the first customers away.
            if founding {
                branch.replica.contacts.on_message(peer, PROTOCOL);
                branch.replica.contacts.on_answer(peer);
            }
            branch.remind(peer);
        }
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
        if let Err(fault) = request.validate(1 + replica.roster().peers().len()) {
            // What is wrong may be its size, so it is not logged.
            return replica.reply(call, Err(ProblemKind::Invalid.because(fault)));
        }
        if request.operations.iter().any(|it| it.has_legs() || it.payment_id().is_some())
            && let Err(problem) = self.leave_last_release("a payment can have legs or an id")
        {
            return serve::reject(call, &request, problem, &mut self.replica);
        }
        let (waiting, mut uses) = self.waiting();
        waiting.admit(call, request, &mut uses);
        self.end_step();
    }

    /// Takes an operator's change to the bank's branches. Its response comes out under `call`.
    pub fn handle_change(&mut self, now: Time, call: CallId, change: &Change) {
        self.replica.begin_step(now, None);
        let checked = match self.replica.halted() {
            Some(reason) => {
                Err(ProblemKind::Overloaded.because(format!("it has stopped: {reason}")))
            }
            None => membership::check(change, &self.replica),
        };
        if checked.is_ok() {
            self.take_stages(&change.stages());
            self.end_step();
        } else if checked.as_ref().is_err_and(|problem| problem.kind == ProblemKind::OutOfReach) {
            self.ask_unheard();
        }
        self.replica.reply(call, checked.map(|()| Reply::default()));
    }

    /// Takes the news that nobody waits for these calls any more. What still waits to be served for them is
    /// never applied. They come together, since one lost connection can end thousands.
    pub fn handle_hang_ups(&mut self, now: Time, calls: &BTreeSet<CallId>) {
        self.replica.begin_step(now, None);
        if self.replica.halted().is_some() {
            return;
        }
        let (waiting, mut uses) = self.waiting();
        waiting.drop_calls(calls, &mut uses);
        self.end_step();
    }

    /// Takes a message from a peer.
    pub fn handle_message(&mut self, now: Time, envelope: Envelope) {
        let via = Hop { from: envelope.from.into(), sent: envelope.sent };
        self.replica.begin_step(now, Some((via.from, envelope.start)));
        if self.replica.halted().is_some() {
            return;
        } else if self.handover.on_farewell(&envelope, &mut self.replica) {
            return self.fail_all();
        }
        let before = self.replica.applied().count();
        let is_page = matches!(envelope.message, Message::Page(_));
        let recognition = self.lives.recognise(&envelope, &mut self.replica);
        if let Some(change) = recognition.change {
            self.on_peer_change(via.from, change);
        }
        if recognition.is_accepted {
            let (sequence, start) = envelope.knows;
            let last = WriteId { origin: self.replica.origin(), sequence };
            divergence::compare_own_write(via.from, last, start, &mut self.replica);
        }
        if recognition.is_accepted && self.replica.halted().is_none() {
            self.take_in(via, envelope);
        }
        if self.replica.halted().is_some() {
            return self.fail_all();
        }
        self.use_news(is_page || self.replica.applied().count() != before);
        self.end_step();
    }

    /// Has the next writes dated by the host's clock.
    pub fn set_skew(&mut self, skew: super::Skew) {
        self.replica.skew = skew;
    }

    /// Does what is due. Call it at [`Self::wake`]; calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Time) {
        self.replica.begin_step(now, None);
        drop(self.take_garbage());
        for timer in Timer::ALL {
            if self.replica.timers.take_due(timer, now) && self.replica.halted().is_none() {
                self.fire(timer);
            }
        }
        if self.replica.halted().is_none() {
            self.end_step();
            self.replica.assert("a waiting request has a timer", |replica| {
                self.waiting.next_deadline().is_none_or(|at| replica.timers.next() <= at)
            });
        }
    }

    fn fire(&mut self, timer: Timer) {
        let (waiting, mut uses) = self.waiting();
        match timer {
            Timer::Propagate => self.propagation.on_timeout(&mut self.replica),
            Timer::Gossip => self.fetching.on_timeout(&mut self.replica),
            Timer::Causes => self.delivery.on_timeout(&mut self.fetching, &mut self.replica),
            Timer::Rights => {
                if uses.escrow.on_timeout(uses.replica) {
                    waiting.retry(&mut uses);
                }
            }
            Timer::Ids => {
                waiting.retry(&mut uses);
                self.voting.on_timeout(&mut self.replica);
            }
            Timer::Deadline => waiting.on_deadline(&mut uses),
            Timer::Inquiry => waiting.inquire(&mut uses),
            Timer::Download => {
                self.filling.on_timeout(&mut self.replica);
                self.merging.on_timeout(&mut self.replica);
                self.recovery.on_timeout(&mut self.replica);
                self.uploads.on_timeout(&mut self.replica);
            }
            Timer::Reminder => {
                for (peer, at) in self.replica.contacts.reminders() {
                    if at <= self.replica.now() {
                        self.remind(peer);
                    } else {
                        self.replica.set_timer(Timer::Reminder, at);
                    }
                }
            }
            Timer::Recovery => self.use_news(true),
            Timer::Level => self.levelling.on_timeout(&self.escrow.reservations, &mut self.replica),
            Timer::Handover => {
                if let Some(stage) = self.handover.on_timeout(&mut self.grants, &mut self.replica) {
                    self.rise_to(stage);
                }
            }
        }
    }

    /// Counts the grants whose writes have come, and retries the waiting requests if that may help.
    /// `has_news` says that writes, or peers' inventories for the recovery of rights, may have come.
    fn use_news(&mut self, has_news: bool) {
        let replica = &mut self.replica;
        self.voting.release(replica);
        let granted = self.grants.count(replica);
        self.escrow.on_answer(&granted, true, replica);
        if !granted.is_empty() {
            self.levelling.look_again(&granted, replica);
            self.handover.on_rights();
        }
        if has_news && !replica.state().is_recovered() {
            self.recovery.step(replica);
            if replica.state().is_recovered() {
                self.levelling.look_at_all(replica);
            }
        }
        if replica.state().is_recovered() && replica.roster().own_stage() == Stage::Joining {
            self.rise_to(Stage::Member);
        }
        let replica = &mut self.replica;
        let has_caught_up = self.catch_up.try_to_finish(replica);
        identity::draw_cluster_id(replica);
        if has_news || !granted.is_empty() || has_caught_up {
            let (waiting, mut uses) = self.waiting();
            waiting.retry(&mut uses);
        }
    }

    /// Schedules the propagation of new writes, and asks for the rights that waiting requests lack.
    fn end_step(&mut self) {
        self.propagation.schedule_own_writes(&mut self.replica);
        self.escrow.ask(&mut self.replica);
        self.levelling.on_step(&mut self.replica);
        self.watch_size();
    }

    /// Sends again whatever the peer has left unanswered, and keeps doing so while there is any.
    fn remind(&mut self, peer: BranchId) {
        let replica = &mut self.replica;
        replica.contacts.cancel_reminder(peer);
        let is_unanswered = match replica.roster().stage(peer) {
            None | Some(Stage::Left) => false,
            Some(_) => {
                let is_late =
                    replica.contacts.unanswered_for(peer, replica.now()) >= Some(FIRST_REMINDER);
                if replica.contacts.judge(peer, replica.now()) {
                    self.on_reach();
                }
                lives::introduce(peer, &mut self.replica) || {
                    let replica = &mut self.replica;
                    let (is_lagging, is_stalled) = self.propagation.remind(peer, replica);
                    if is_stalled || is_late {
                        self.fetching.ask(peer, Scope::Ripe, replica);
                    }
                    let is_asked = replica.contacts.unanswered_for(peer, replica.now()).is_some();
                    let others =
                        [self.grants.remind(peer, replica), self.recovery.remind(peer, replica)];
                    is_lagging || is_asked || others.contains(&true)
                }
            }
        };
        let replica = &mut self.replica;
        if is_unanswered {
            replica.expect_answer(peer);
            replica.contacts.back_off(peer);
        }
    }

    fn waiting(&mut self) -> (&mut Waiting, Uses<'_>) {
        let Self { escrow, fetching, propagation, copies, polls, voting, replica, .. } = self;
        (&mut self.waiting, Uses { escrow, fetching, propagation, copies, polls, voting, replica })
    }

    fn fail_all(&mut self) {
        let (waiting, mut uses) = self.waiting();
        waiting.fail_all(&mut uses);
    }

    /// When [`Self::handle_timeout`] is next needed.
    pub fn wake(&self) -> Time {
        self.replica.timers.next()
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

    /// Ends the branch cleanly: waiting requests fail, and the state is recorded if it `is_final`.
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
}

#[cfg(test)]
mod tests;
