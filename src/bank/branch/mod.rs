//! A branch: one replica of the bank.
//!
//! A driver calls the three `handle_*` methods, and after each takes the [`Output`]. [`Branch`] only
//! routes each event to the parts below. Each part owns its state, and its signatures name the other
//! parts that it uses.
//!
//! | part | what it does |
//! | --- | --- |
//! | [`replica`] | holds the stored state, the time and the output, which all parts use |
//! | [`serve`] | checks a session against the applied writes, and answers its operations |
//! | [`hold`] | keeps requests that wait for writes or rights |
//! | [`propagate`] | pushes writes to peers after the delay, and repairs gaps |
//! | [`escrow`] | moves spending rights to where they are needed |
//! | [`lives`] | learns which life each peer is in |
//! | [`divergence`] | notices a branch that runs from an old backup |
//! | [`recovery`] | finds the rights of a branch that came back empty |
//! | [`catch_up`] | merges the state of a peer whose log is too far ahead |
//! | [`transfer`] | fetches in pages what is too large for one message |
//!
//! To follow a request, read [`Branch::handle_request`] and then [`serve`]. To watch the messages
//! between branches, read the scripts in `tests/scripts`.

mod catch_up;
mod divergence;
mod escrow;
mod hold;
mod lives;
mod propagate;
mod recovery;
mod reminders;
mod replica;
mod serve;
mod transfer;

use super::message::{Body, Envelope, Message, Page, Summary, TransferKind};
use super::state::Mark;
use super::{
    BankConfig, BranchId, CallId, Event, Hop, Money, ProblemKind, Request, SHARED, Settings, State,
    Time,
};
use crate::causal::VersionVector;
use catch_up::CatchUp;
use divergence::Divergence;
use escrow::Escrow;
use hold::Holding;
use propagate::Propagation;
use recovery::Recovery;
pub(crate) use replica::Output;
use replica::{Garbage, Replica};
use transfer::Uploads;

pub(crate) struct Branch {
    replica: Replica,
    holding: Holding,
    propagation: Propagation,
    escrow: Escrow,
    divergence: Divergence,
    recovery: Recovery,
    catch_up: CatchUp,
    uploads: Uploads,
}

/// What a branch tells an operator.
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
        let mut replica = Replica::new(config, settings, state, mark, now);
        replica.emit(|replica| Event::Started {
            origin: replica.origin(),
            applied: replica.applied().clone(),
            set: replica.set(),
            balance: replica.state().ledger.balance(&SHARED),
        });
        let mut branch = Self {
            holding: Holding::default(),
            propagation: Propagation::new(founding, &mut replica),
            escrow: Escrow::new(&replica),
            divergence: Divergence::default(),
            recovery: Recovery::default(),
            catch_up: CatchUp::new(&mut replica),
            uploads: Uploads::default(),
            replica,
        };
        branch.recover();
        branch.replica.peers().iter().for_each(|peer| branch.remind(*peer));
        branch
    }

    /// Takes a customer's request. Its response comes out under `call`, now or later.
    pub fn handle_request(&mut self, now: Time, call: CallId, mut request: Request) {
        let replica = &mut self.replica;
        replica.set_time(now);
        if let Some(reason) = replica.halted() {
            let why = format!("the branch has stopped: {reason}");
            return serve::reject(call, &request, ProblemKind::Overloaded.because(why), replica);
        }
        if let Err(fault) = request.validate() {
            // What is wrong may be its size, so it is not logged.
            return replica.reply(call, Err(ProblemKind::Invalid.because(fault)));
        }
        let before = replica.own_writes();
        match serve::serve(call, &mut request, replica) {
            Err(obstacle) => self.holding.hold(call, request, obstacle, &mut self.escrow, replica),
            Ok(()) if replica.own_writes() != before => self.retry_held(),
            Ok(()) => {}
        }
        self.propagation.schedule_own_writes(&mut self.replica);
    }

    /// Takes a message from a peer.
    pub fn handle_message(&mut self, now: Time, envelope: Envelope) {
        self.replica.set_time(now);
        if self.replica.halted().is_some() {
            return;
        }
        let via = Hop { from: envelope.from.into(), sent: envelope.sent };
        let recognition = lives::recognise(&envelope, &mut self.replica);
        if recognition.is_new_life {
            self.on_new_life(via.from);
        }
        let before = self.replica.applied().count();
        if recognition.is_accepted {
            self.replica.reminders.heard_from(via.from, now);
            self.route(via, envelope.message);
        }
        if self.replica.halted().is_some() {
            self.holding.fail_all(&mut self.escrow, &mut self.replica);
        } else if self.replica.applied().count() != before {
            self.count_grants();
            self.recover();
            self.retry_held();
        }
        self.propagation.schedule_own_writes(&mut self.replica);
    }

    /// Does what is due. Call it at [`Self::wake`]; calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Time) {
        let replica = &mut self.replica;
        replica.set_time(now);
        replica.clear_wake();
        if replica.halted().is_some() {
            return;
        }
        self.propagation.on_timeout(replica);
        self.holding.on_timeout(&mut self.escrow, replica);
        self.escrow.on_timeout(replica);
        self.catch_up.on_timeout(replica);
        self.recovery.on_timeout(replica);
        self.uploads.on_timeout(replica);
        for (peer, at) in replica.reminders.scheduled() {
            if self.replica.is_due(at) {
                self.remind(peer);
            }
        }
        self.recover();
        self.propagation.schedule_own_writes(&mut self.replica);
    }

    fn route(&mut self, via: Hop, message: Message) {
        let Self { replica, propagation, escrow, divergence, catch_up, recovery, uploads, .. } =
            self;
        let peer = via.from;
        match message {
            Message::Hello { .. } | Message::Retired { .. } | Message::NoRights => {}
            Message::Ask { summary, round, pull } => {
                if self.on_summary(peer, &summary, false) {
                    self.propagation.on_ask(peer, &summary.applied, round, pull, &mut self.replica);
                }
            }
            Message::Tell { summary, round } => {
                if self.on_summary(peer, &summary, round.is_some())
                    && let Some(round) = round
                {
                    self.holding.on_tell(peer, round, &summary.applied, &mut self.replica);
                }
            }
            Message::Writes { writes, reason } => {
                propagation.on_writes(via, writes, reason, divergence, replica);
            }
            Message::Want(want) => escrow.on_want(peer, want, replica),
            Message::Grant(grant) => {
                if escrow.on_grant(peer, grant, replica) {
                    self.count_grants();
                }
            }
            Message::Counted { account, total } => {
                escrow.on_counted(peer, &account, total, replica);
            }
            Message::Offer(TransferKind::State) => catch_up.on_offer(peer, replica),
            Message::Offer(TransferKind::Report) => recovery.fetch_report(peer, replica),
            Message::AskPage(ask) => match ask.kind {
                TransferKind::State => catch_up::on_ask_page(peer, ask, via.sent, uploads, replica),
                TransferKind::Report => recovery.on_ask_page(peer, ask, via.sent, uploads, replica),
            },
            Message::Page(page) => self.on_page(via, *page),
            Message::NoPage { transfer } => {
                catch_up.on_no_page(peer, transfer, replica);
                recovery.on_no_page(peer, transfer, replica);
            }
            Message::Done { transfer } => uploads.on_done(peer, transfer, replica),
        }
    }

    /// A peer says how far it has got. Returns false if that shows this branch to be an old backup.
    fn on_summary(&mut self, peer: BranchId, summary: &Summary, was_asked: bool) -> bool {
        let Self { replica, propagation, divergence, .. } = self;
        divergence.compare_writes(peer, &summary.applied, &summary.marks, replica);
        divergence.compare_grants(peer, summary.received, replica);
        if replica.halted().is_none() {
            let acknowledged = summary.applied.get(replica.origin());
            propagation.on_acknowledged(peer, acknowledged, was_asked, replica);
        }
        replica.halted().is_none()
    }

    fn on_page(&mut self, via: Hop, page: Page) {
        let Self { replica, propagation, divergence, catch_up, recovery, .. } = self;
        if let Body::Report { .. } = page.body {
            recovery.on_page(via.from, page, replica);
            self.recover();
        } else if let Some(gained) = catch_up.on_page(via.from, page, divergence, replica) {
            propagation.on_merged(via, &gained, divergence, replica);
        }
    }

    /// A peer has begun a new life. From here on, nothing that an earlier one sent can take effect.
    fn on_new_life(&mut self, peer: BranchId) {
        self.replica.reminders.forget(peer);
        self.replica.drop_waiting_writes();
        self.propagation.forget(peer);
        self.escrow.forget(peer);
        self.recovery.forget(peer, &mut self.replica);
        self.catch_up.forget(peer, &mut self.replica);
        self.uploads.forget(peer, &mut self.replica);
        self.holding.restart_searches(&self.replica);
        self.remind(peer);
        self.recovery.offer_again(&mut self.replica);
    }

    fn count_grants(&mut self) {
        let accounts = self.escrow.count_grants(&mut self.replica);
        if !accounts.is_empty() {
            self.retry_held();
            self.escrow.stop_asking_if_served(&accounts);
        }
    }

    fn recover(&mut self) {
        if self.recovery.step(&mut self.replica) {
            self.retry_held();
        }
    }

    fn retry_held(&mut self) {
        self.holding.retry(&mut self.escrow, &mut self.replica);
    }

    /// Sends again whatever the peer has left unanswered, and keeps doing so while there is any.
    fn remind(&mut self, peer: BranchId) {
        let replica = &mut self.replica;
        replica.reminders.cancel(peer);
        let is_unanswered = if lives::introduce(peer, replica) {
            true
        } else {
            let unanswered = [
                self.propagation.remind(peer, replica),
                self.escrow.remind(peer, replica),
                self.recovery.remind(peer, replica),
            ];
            unanswered.contains(&true)
        };
        if is_unanswered {
            replica.expect_answer(peer);
            replica.reminders.back_off(peer);
        }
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
        self.replica.set_time(now);
        self.holding.fail_all(&mut self.escrow, &mut self.replica);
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
            balance: self.state().ledger.balance(account),
            rights: self.state().spendable(account),
            recovering: recovery::is_recovering(&self.replica),
            held: self.holding.operations(),
            lag: self.propagation.lag(&self.replica),
        }
    }
}

#[cfg(test)]
mod tests;
