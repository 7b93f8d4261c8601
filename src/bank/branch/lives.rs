//! Which life each peer is in, and whether this branch's own past is the true one.
//!
//! A branch listens to one life of each peer. Lives are random numbers, so a late message from a
//! dead life looks just like the first from a new one. A handshake tells them apart, without clocks:
//! a stranger must echo this branch's life and the life that it would replace. Only one that was
//! alive after both of those began can do that.
//!
//! ```text
//! new life                                    peer
//!    | -- Hello ------------------------------> |
//!    | <------------ Hello, with an echo ------ |   the new life now listens to the peer
//!    | -- Hello, with an echo ----------------> |   the peer now listens to the new life only
//! ```

use super::{Branch, Peer};
use crate::bank::message::{Envelope, Message};
use crate::bank::state::Mark;
use crate::bank::{BranchId, Money, Record};
use crate::causal::{Origin, VersionVector};

impl Branch {
    /// Whether a message is from the present life of a peer, and meant for this life. If not, the
    /// handshake takes its next step.
    pub(super) fn recognise(&mut self, envelope: &Envelope) -> bool {
        let (from, own_life) = (envelope.from, self.origin().life);
        let peer = BranchId::from(from);
        if !self.peers.contains_key(&peer) {
            return false;
        }
        if let Message::Retired { life } = envelope.message {
            if life == own_life {
                self.halt_as_backup(format!("branch {peer} has met a later life of this branch"));
            }
            return false;
        }
        let mut is_new = false;
        if !self.state.is_live(from) {
            if self.state.retired.contains(&from) {
                self.send(peer, Message::Retired { life: from.life });
                return false;
            }
            if let Message::Hello { echo, witness } = envelope.message {
                if witness == Some(own_life) {
                    self.halt_as_backup(format!(
                        "branch {peer} relies on a report that this branch does not remember"
                    ));
                    return false;
                }
                is_new = echo == Some((own_life, self.state.lives.get(&peer).copied()));
            }
        }
        if is_new {
            self.accept(from);
        }
        let acquainted = self.state.is_live(from) && envelope.to == Some(own_life);
        if !acquainted {
            self.greet(peer, Some((from.life, envelope.to)));
        }
        if is_new {
            self.remind(peer);
            self.report_again();
        }
        acquainted
    }

    /// Greets a peer whose life is not known yet. Returns whether it was not.
    pub(super) fn introduce(&mut self, peer: BranchId) -> bool {
        let is_stranger = !self.state.lives.contains_key(&peer);
        if is_stranger {
            self.greet(peer, None);
        }
        is_stranger
    }

    fn greet(&mut self, peer: BranchId, echo: Option<(u64, Option<u64>)>) {
        self.send(peer, Message::Hello { echo, witness: self.state.witnesses.get(&peer).copied() });
    }

    /// From here on, nothing that an earlier life of this peer sent can take effect.
    fn accept(&mut self, origin: Origin) {
        let peer = BranchId::from(origin);
        if self.state.lives.contains_key(&peer) {
            self.note(|| format!("Branch({peer}) has come back without its state"));
        }
        self.commit(Record::Life(origin));
        *self.peer(peer) = Peer::default();
        self.state.log.drop_waiting();
        self.escrow.void_grants_from(peer);
        self.restart_searches();
    }

    /// Compares a peer's last writes with this branch's. Returns false if the branch had to halt.
    pub(super) fn compare_pasts(
        &mut self,
        peer: BranchId,
        theirs: &VersionVector,
        marks: &[Mark],
    ) -> bool {
        let own = self.origin();
        let (mut ours, mut diverged) =
            (self.applied().iter().zip(self.state.pasts.marks()).peekable(), Vec::new());
        let mut of_this_branch = None;
        // Both lists are in the order of the origins.
        for (last, mark) in theirs.iter().zip(marks.iter().copied()) {
            while ours.next_if(|(write, _)| write.origin < last.origin).is_some() {}
            if last.origin == own {
                of_this_branch = Some((last.sequence, mark));
            } else if ours.peek().is_some_and(|(write, other)| *write == last && *other != mark) {
                diverged.push(last.origin);
            }
        }
        drop(ours);
        diverged.into_iter().for_each(|origin| self.warn_of_two_pasts(origin));
        if let Some((known, mark)) = of_this_branch {
            let made = self.applied().get(own);
            if known > made {
                self.halt_as_backup(format!(
                    "branch {peer} has {known} of this branch's writes, but it has only {made}"
                ));
            } else if self.state.pasts.own(known).is_some_and(|own| own != mark) {
                self.halt_as_backup(format!(
                    "branch {peer} has a different write {known} of this branch"
                ));
            }
        }
        self.halted.is_none()
    }

    /// The same for rights: a peer cannot have received more than this branch remembers giving.
    pub(super) fn compare_grants(&mut self, peer: BranchId, received: Money) -> bool {
        if received > self.state.rights.sum(peer).granted {
            self.halt_as_backup(format!(
                "branch {peer} holds rights that this branch does not remember giving"
            ));
        }
        self.halted.is_none()
    }

    pub(super) fn warn_of_two_pasts(&mut self, origin: Origin) {
        if self.diverged.insert(origin) {
            self.warn(format!(
                "The branches know two different pasts of branch {}, which must have run from an old backup. \
                 They cannot agree until those on one side start again with empty data directories",
                origin.replica
            ));
        }
    }

    fn halt_as_backup(&mut self, evidence: String) {
        self.fail_held();
        self.halted = Some(format!(
            "its data directory is an old backup: {evidence}. Put the latest directory back, or move this one \
             away and start with an empty one, so that the branch catches up from its peers"
        ));
    }
}
