//! What each part of a branch does when a peer restarts, falls silent, joins or leaves.

use super::Branch;
use super::identity::{lives::PeerChange, membership};
use super::replicate::fetch::Scope;
use super::timers::Timer;
use crate::bank::roster::{Entry, Stage, Stages};
use crate::bank::{BranchId, Event, Money, Problem, Record, Text};

impl Branch {
    /// A handshake has ended. What was under way with the peer before it is void.
    pub(super) fn on_peer_change(&mut self, peer: BranchId, change: PeerChange) {
        if change == PeerChange::Listens {
            self.fetching.forget(peer);
            self.fetching.ask(peer, Scope::Ripe, &mut self.replica);
            return self.recovery.fetch_inventory(peer, &mut self.replica);
        }
        self.forget_start(peer);
        if change == PeerChange::NewLife {
            self.forget_life(peer);
        }
        // It has echoed a challenge.
        self.replica.contacts.on_answer(peer);
        self.on_reach();
        self.remind(peer);
        self.recovery.offer_again(&mut self.replica);
    }

    fn forget_start(&mut self, peer: BranchId) {
        self.replica.contacts.forget(peer);
        self.propagation.forget(peer);
        self.copies.forget(peer);
        self.polls.forget(peer);
        self.fetching.forget(peer);
        self.grants.on_restart(peer);
        self.recovery.on_restart(peer, &mut self.replica);
    }

    fn forget_life(&mut self, peer: BranchId) {
        self.replica.drop_early_writes();
        self.grants.forget(peer);
        self.voting.forget(peer);
        self.catch_up.forget(peer);
        self.recovery.forget(peer, &mut self.replica);
        self.filling.forget(peer, &mut self.replica);
        self.merging.forget(peer, &mut self.replica);
        self.uploads.forget(peer, &mut self.replica);
    }

    /// The peers that this branch can count on have changed.
    pub(super) fn on_reach(&mut self) {
        self.levelling.look_at_all(&mut self.replica);
        let (waiting, mut uses) = self.waiting();
        uses.escrow.choose_order(uses.replica);
        waiting.turn_away(&mut uses);
        waiting.retry(&mut uses);
    }

    /// Makes sure that the bank may use what the last release lacks. If it has not before, this
    /// stores a stage, by which every branch and every directory will know.
    pub(super) fn leave_last_release(&mut self, what: &str) -> Result<(), Problem> {
        let checked = membership::check_upgraded(what, |_| false, &self.replica);
        match self.replica.roster().stage(self.replica.id()) {
            _ if checked.is_err() => self.ask_unheard(),
            Some(stage) if self.replica.roster().stages().is_empty() => {
                self.take_stages(&[(self.replica.id(), stage.into())].into());
            }
            _ => {}
        }
        checked
    }

    pub(super) fn ask_unheard(&mut self) {
        for peer in self.replica.peers().iter() {
            if self.replica.contacts.protocol(*peer).is_none() {
                self.fetching.ask(*peer, Scope::Ripe, &mut self.replica);
            }
        }
    }

    pub(super) fn rise_to(&mut self, stage: Stage) {
        self.replica.assert("a branch leaves no rights behind", |replica| {
            let mut accounts = replica.state().ledger.names_from(Text::default());
            stage < Stage::Left || accounts.all(|it| replica.state().spendable(it) <= Money::ZERO)
        });
        self.replica.emit(|replica| Event::Rose { origin: replica.origin(), stage });
        self.take_stages(&[(self.replica.id(), stage.into())].into());
    }

    /// Stores what is new in these stages, and passes it on.
    pub(super) fn take_stages(&mut self, stages: &Stages) {
        let news = self.replica.roster().news(stages);
        if news.is_empty() {
            return;
        }
        let before = self.replica.peers();
        self.replica.commit(Record::Stages(news.clone()));
        for (id, Entry { stage, .. }) in news {
            self.replica.note(|| format!("Branch({id}) is now at the stage {stage:?}"));
            if stage == Stage::Left && before.contains(&id) {
                self.forget_start(id);
                self.forget_life(id);
            }
        }
        self.uploads.forget_inventories(&mut self.replica);
        self.recovery.begin_anew(&mut self.replica);
        for peer in self.replica.peers().iter() {
            self.fetching.ask(*peer, Scope::Ripe, &mut self.replica);
            self.remind(*peer);
        }
        self.recovery.offer_again(&mut self.replica);
        self.on_reach();
        for timer in [Timer::Gossip, Timer::Recovery, Timer::Handover] {
            self.replica.set_timer(timer, self.replica.now());
        }
    }
}
