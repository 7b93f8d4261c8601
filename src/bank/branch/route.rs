//! Which part of a branch takes which message from a peer.

use super::Branch;
use super::identity::{divergence, lives};
use super::replicate::fetch::{self, Scope};
use super::replicate::{fill, merge};
use super::rights::{handover, level};
use crate::bank::message::{
    Ack, Body, DownloadKind, Envelope, Message, Page, Reason, Summary, Tell,
};
use crate::bank::roster::{Stage, Stages};
use crate::bank::{BranchId, Event, Hop};

impl Branch {
    /// Takes a message from the process that this branch listens to.
    pub(super) fn take_in(&mut self, via: Hop, envelope: Envelope) {
        let (peer, replica) = (via.from, &mut self.replica);
        replica.assert("a branch listens to one life of each peer", |replica| {
            replica.roster().is_live(envelope.from)
        });
        if replica.contacts.on_message(peer, envelope.protocol) {
            self.recovery.offer_again(replica);
            // Only now is it known whether the peer's release takes part.
            self.levelling.look_at_all(replica);
        }
        if envelope.answers == Some(replica.start_id()) && replica.contacts.on_answer(peer) {
            self.on_reach();
        }
        // Only the branch itself says that it has left. If another life of it has, this one stops.
        let own = envelope.stages.get(&self.replica.id()).map(|entry| entry.stage);
        if own == Some(Stage::Left) {
            return lives::obey(peer, &envelope, &mut self.replica);
        }
        self.take_stages(&envelope.stages);
        let replica = &mut self.replica;
        if !replica.roster().is_peer(peer) {
            return replica.send(peer, Message::Replaced { life: envelope.from.life });
        }
        if let Some(content) = envelope.message.about_rights() {
            let to = replica.id();
            replica.emit(|_| Event::Message { via, to, content, lost: false });
        }
        if replica.halted().is_none() {
            self.route(via, envelope.message, &envelope.stages);
        }
    }

    fn route(&mut self, via: Hop, message: Message, stages: &Stages) {
        let Self {
            replica,
            propagation,
            delivery,
            fetching,
            grants,
            merging,
            recovery,
            uploads,
            ..
        } = self;
        let peer = via.from;
        match message {
            // `Lives` has dealt with these.
            Message::Hello(_) | Message::Foreign => {}
            Message::Replaced { .. } | Message::Duplicate { .. } => {}
            Message::Writes { writes, reason, more } => {
                let before = replica.applied().count();
                fetching.on_writes(via, &writes, reason, more, replica);
                delivery.on_writes(via, &writes, reason, propagation, replica);
                if let Reason::Fetch { pull } = reason
                    && more
                    && replica.applied().count() > before
                {
                    fetching.ask(peer, if pull { Scope::All } else { Scope::Ripe }, replica);
                }
            }
            Message::Ack(ack) => self.on_ack(peer, ack),
            Message::Ask(ask) => {
                self.on_summary(peer, &ask.summary);
                if self.replica.halted().is_none() {
                    fetch::answer(via, &ask, self.propagation.ripe(), &mut self.replica);
                }
            }
            Message::Tell(tell) => self.on_tell(peer, &tell),
            Message::Want(wants) => {
                if grants.on_wants(peer, wants, &self.escrow.reservations, replica) {
                    propagation.end_pause(replica);
                }
            }
            Message::Grant(grant) => {
                self.escrow.on_granted(grant.totals.iter().map(|(account, _)| account), replica);
                grants.on_grant(peer, grant, replica);
            }
            Message::NoRights(accounts) => self.escrow.on_answer(&accounts, false, replica),
            Message::Counted(totals) => grants.on_counted(peer, &totals, replica),
            Message::Offer(DownloadKind::Inventory) => recovery.fetch_inventory(peer, replica),
            Message::Offer(_) => merging.on_offer(peer, replica),
            Message::AskPage(ask) => match ask.kind {
                DownloadKind::State => merge::on_ask_page(peer, ask, via.sent, uploads, replica),
                DownloadKind::Journal => {
                    fill::on_ask_page(peer, ask, via.sent, &self.filling, replica)
                }
                DownloadKind::Inventory => {
                    recovery.on_ask_page(peer, ask, via.sent, uploads, replica)
                }
            },
            Message::Page(page) => self.on_page(via, *page, stages),
            Message::NoPage { number } => {
                merging.on_no_page(peer, number, replica);
                recovery.on_no_page(peer, number, replica);
            }
            Message::Done { number } => uploads.on_done(peer, number, replica),
            Message::AskHoldings(accounts) => level::tell_holdings(peer, accounts, replica),
            Message::Holdings(holdings) => {
                let reservations = &self.escrow.reservations;
                self.levelling.on_holdings(peer, holdings, grants, reservations, replica);
            }
            Message::Leaving if self.filling.is_moving() => {}
            Message::Leaving => handover::release(peer, grants, replica),
            Message::Release(release) => self.handover.on_release(peer, release, replica),
            Message::Poll(poll) => {
                self.voting.on_poll(poll, |key| self.polls.has_claimed(key), replica)
            }
            Message::Votes(votes) => {
                if self.polls.on_votes(peer, votes, replica) {
                    fetching.ask(peer, Scope::All, replica);
                }
                let (waiting, mut uses) = self.waiting();
                waiting.retry(&mut uses);
            }
            Message::AskClaims(claims) => self.polls.tell_over(peer, claims, replica),
            Message::ClaimsOver { claims, after } => {
                if self.voting.on_over(claims, after, replica) {
                    fetching.ask(peer, Scope::All, replica);
                }
            }
        }
    }

    fn on_ack(&mut self, peer: BranchId, ack: Ack) {
        self.replica.assert("a copy is of a write that exists", |it| ack.writes <= it.own_writes());
        self.propagation.on_acknowledged(peer, ack.writes, &mut self.replica);
        if self.copies.on_ack(peer, ack, &self.replica) {
            let (waiting, mut uses) = self.waiting();
            waiting.on_copies(&mut uses);
        }
    }

    fn on_tell(&mut self, peer: BranchId, Tell { summary, round, asked, arrived }: &Tell) {
        self.replica.contacts.measure(peer, self.replica.now() - *asked);
        self.propagation.on_arrived(peer, *round, *arrived);
        self.on_summary(peer, summary);
        if self.replica.halted().is_none() {
            self.fetching.on_tell(peer, *round, &mut self.replica);
            let (waiting, mut uses) = self.waiting();
            waiting.on_tell(peer, *round, summary, &mut uses);
        }
    }

    /// A peer says how far it has got, which may show this branch to be an old copy.
    fn on_summary(&mut self, peer: BranchId, summary: &Summary) {
        let Self { replica, delivery, .. } = self;
        delivery.divergence.compare_writes(peer, &summary.applied, &summary.start_ids, replica);
        divergence::compare_grants(peer, summary.received, replica);
        if replica.halted().is_none() {
            let writes = summary.applied.get(replica.origin());
            self.on_ack(peer, Ack { writes, has_disk: summary.has_disk });
            self.grants.on_counted_in_all(peer, summary.received, &mut self.replica);
            self.propagation.note_known(peer, &summary.applied);
            self.catch_up.on_summary(peer, summary, &self.replica);
        }
    }

    fn on_page(&mut self, via: Hop, page: Page, stages: &Stages) {
        self.pages += 1;
        let Self { replica, propagation, delivery, merging, recovery, .. } = self;
        if let Body::Journal { .. } = page.body {
            self.filling.on_page(via.from, page, replica);
        } else if let Body::Inventory { .. } = page.body {
            recovery.on_page(via.from, page, stages, replica);
        } else if let Some(gained) =
            merging.on_page(via.from, page, &mut delivery.divergence, replica)
        {
            delivery.on_merged(via, &gained, propagation, replica);
            self.filling.on_merged(replica);
        }
    }
}
