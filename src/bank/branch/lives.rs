//! Which life each peer is in.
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

use super::divergence::halt_as_backup;
use super::replica::Replica;
use crate::bank::message::{Envelope, Message};
use crate::bank::{BranchId, Record};

/// What to make of a message.
#[derive(Default)]
pub(super) struct Recognition {
    /// It is from the present life of a peer, and meant for this life.
    pub is_accepted: bool,
    /// It has ended a handshake.
    pub is_new_life: bool,
}

/// Says who a message is from. If it is not accepted, the handshake takes its next step.
pub(super) fn recognise(envelope: &Envelope, replica: &mut Replica) -> Recognition {
    let (from, own_life) = (envelope.from, replica.origin().life);
    let peer = BranchId::from(from);
    if !replica.is_peer(peer) {
        return Recognition::default();
    }
    if let Message::Retired { life } = envelope.message {
        if life == own_life {
            halt_as_backup(format!("branch {peer} has met a later life of this branch"), replica);
        }
        return Recognition::default();
    }
    let known_life = replica.state().lives.get(&peer).copied();
    let mut is_new_life = false;
    if known_life != Some(from.life) {
        if replica.state().retired.contains(&from) {
            replica.send(peer, Message::Retired { life: from.life });
            return Recognition::default();
        }
        if let Message::Hello { echo, witness } = envelope.message {
            if witness == Some(own_life) {
                let evidence =
                    format!("branch {peer} relies on a report that this branch does not remember");
                halt_as_backup(evidence, replica);
                return Recognition::default();
            }
            is_new_life = echo == Some((own_life, known_life));
        }
    }
    if is_new_life {
        if known_life.is_some() {
            replica.note(|| format!("Branch({peer}) has come back without its state"));
        }
        replica.commit(Record::Life(from));
    }
    let is_accepted = replica.state().is_live(from) && envelope.to == Some(own_life);
    if !is_accepted {
        greet(peer, Some((from.life, envelope.to)), replica);
    }
    Recognition { is_accepted, is_new_life }
}

/// Greets a peer whose life is not known yet. Returns whether it was not.
pub(super) fn introduce(peer: BranchId, replica: &mut Replica) -> bool {
    let is_stranger = !replica.state().lives.contains_key(&peer);
    if is_stranger {
        greet(peer, None, replica);
    }
    is_stranger
}

fn greet(peer: BranchId, echo: Option<(u64, Option<u64>)>, replica: &mut Replica) {
    let witness = replica.state().witnesses.get(&peer).copied();
    replica.send(peer, Message::Hello { echo, witness });
}
