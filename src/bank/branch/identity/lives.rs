//! Which process each peer is.
//!
//! A branch listens to one life of each peer, and to one start of that life. Both are random
//! numbers, so a late message from a dead process looks just like the first from a new one, or from
//! a copy that runs beside the original. A handshake tells them apart, without clocks:
//!
//! ```text
//! newcomer                     this branch                   the peer's address
//!    | -- any message ----------> |                                   |
//!    |                            | -- Hello, with a challenge -----> |
//!    |                            | <---------- Hello, with its echo  |
//! ```
//!
//! Whoever echoes the challenge is alive now, and holds the address. If that is the newcomer, it
//! takes the peer's place. If it is the process that was known before, two run at once, and the
//! newcomer is told to stop. If nobody answers, the peer may have moved, and the newcomer gets the
//! challenge itself.
//!
//! A process that has no address can still be told things, on the reply to its own call.
//!
//! This one rule handles a restart, a replacement and a second copy. All peers pick the same winner,
//! and need store nothing for that.

use std::collections::{BTreeMap, VecDeque};

use super::divergence::halt_as_old_copy;
use super::foreign::{self, Foreigners, Kinship};
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{PROBATION, TAKEOVER};
use crate::bank::message::{Envelope, Hello, Message, Standing};
use crate::bank::roster::Stage;
use crate::bank::state::StartId;
use crate::bank::{BranchId, Record, Time};
use crate::causal::Origin;

/// How many newcomers are remembered for each peer.
const NEWCOMERS: usize = 8;

pub(in crate::bank::branch) struct Lives {
    peers: BTreeMap<BranchId, Peer>,
    foreigners: Foreigners,
    /// Every challenge of this start has a later number.
    first_serial: u64,
    /// When this process first echoed a challenge. From then on a peer may have accepted it.
    echoed: Option<Time>,
}

struct Peer {
    /// The start that this branch listens to. Only a founder needs no handshake to become that.
    start: Option<StartId>,
    /// Challenges with a later number than this were made after that process was accepted.
    accepted_at: u64,
    newcomers: VecDeque<Newcomer>,
    /// The peer has doubted this process, and so has dropped what it was sent.
    has_challenged: bool,
}

#[derive(Clone, Copy)]
struct Newcomer {
    life: u64,
    start: StartId,
    since: Time,
    /// Challenges with a later number than this were made after it was first heard.
    serial: u64,
    /// The known process has answered such a challenge.
    is_duplicate: bool,
}

/// What to make of a message.
#[derive(Default)]
pub(in crate::bank::branch) struct Recognition {
    /// It is from the process that this branch listens to, and meant for this life.
    pub is_accepted: bool,
    /// It has ended a handshake.
    pub change: Option<PeerChange>,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::bank::branch) enum PeerChange {
    /// The peer has started again from its disk.
    NewStart,
    /// The peer has come back empty, or is met for the first time.
    NewLife,
    /// The peer has begun to listen to this process.
    Listens,
}

impl Lives {
    pub fn new(replica: &Replica) -> Self {
        Self {
            peers: BTreeMap::new(),
            foreigners: Foreigners::new(replica.now()),
            first_serial: replica.serial(),
            echoed: None,
        }
    }

    fn peer(&mut self, id: BranchId) -> &mut Peer {
        self.peers.entry(id).or_insert_with(|| Peer::new(None, self.first_serial))
    }

    /// Says who a message is from. If it is not accepted, the handshake takes its next step.
    pub fn recognise(&mut self, envelope: &Envelope, replica: &mut Replica) -> Recognition {
        if !self.passes_screening(envelope, replica) {
            return Recognition::default();
        }
        let id = BranchId::from(envelope.from);
        if envelope.hello().is_some_and(|hello| hello.challenge.is_some()) {
            self.echoed.get_or_insert(replica.now());
        }
        let peer = self.peer(id);
        let echo = envelope.hello().and_then(|hello| hello.echo);
        let echo = echo.filter(|echo| peer.accepted_at < *echo && *echo <= replica.serial());
        let is_live = replica.roster().is_live(envelope.from);
        peer.start = peer.start.or((is_live && envelope.is_founder).then_some(envelope.start));
        let is_known = is_live && peer.start == Some(envelope.start);

        let mut change = None;
        if is_known {
            let outlived = |newcomer: &&mut Newcomer| Some(newcomer.serial) < echo;
            peer.newcomers.iter_mut().filter(outlived).for_each(|other| other.is_duplicate = true);
        } else if echo.is_some() {
            change = Some(peer.accept(envelope, replica));
        } else {
            peer.challenge(envelope, replica);
            return Recognition::default();
        }

        let knows_us = envelope.to == Some(replica.origin().life);
        let challenge = envelope.hello().and_then(|hello| hello.challenge);
        if challenge.is_some() || !knows_us {
            peer.has_challenged = true;
            replica.send(id, hello(id, None, challenge, replica));
        } else if envelope.hello().is_none() && std::mem::take(&mut peer.has_challenged) {
            change = Some(PeerChange::Listens);
        }
        self.foreigners.on_member(envelope, replica);
        Recognition { is_accepted: knows_us, change }
    }

    /// Deals with all that ends before the handshake: replaced lives, old copys and other banks.
    fn passes_screening(&mut self, envelope: &Envelope, replica: &mut Replica) -> bool {
        let (from, own_life) = (envelope.from, replica.origin().life);
        let peer = BranchId::from(from);
        if peer == replica.id() || replica.roster().stage(peer).is_none() {
            return false;
        }
        if let Message::Replaced { life } | Message::Duplicate { life, .. } = envelope.message {
            if life == own_life && !self.may_be_taking_over(envelope, replica) {
                obey(peer, envelope, replica);
            }
            return false;
        }
        if !replica.roster().is_peer(peer) {
            replica.send(peer, Message::Replaced { life: from.life });
            return false;
        }
        if replica.roster().replaced().contains(&from) {
            let text = format!("A replaced life of Branch({peer}) has called, and is told to stop");
            replica.report_trouble(peer, text);
            replica.send(peer, Message::Replaced { life: from.life });
            return false;
        }
        let witness = envelope.hello().and_then(|hello| hello.witness);
        if witness == Some(own_life) && !replica.roster().is_live(from) {
            let evidence =
                format!("branch {peer} relies on an inventory that this branch does not remember");
            halt_as_old_copy(evidence, replica);
            return false;
        }
        let has_newcomer = |branch: BranchId| {
            let newcomers = self.peers.get(&branch).into_iter().flat_map(|peer| &peer.newcomers);
            newcomers
                .map(|newcomer| Origin::new(branch.0, newcomer.life))
                .any(|life| !replica.roster().is_live(life))
        };
        match foreign::kinship(envelope, has_newcomer, replica) {
            // To answer a refusal would only bring another.
            Kinship::Plausible => return !matches!(envelope.message, Message::Foreign),
            Kinship::Doubtful => {
                if replica.now() - self.peer(peer).newcomer(envelope, replica).since >= PROBATION {
                    let text = format!(
                        "Branch({peer}) has writes of a life that this branch has not met, and is \
                         refused until the branch that took them is back"
                    );
                    replica.report_trouble(peer, text);
                }
            }
            Kinship::Foreign => self.foreigners.on_foreigner(envelope, replica),
        }
        false
    }

    /// Behind a load balancer, one peer may reach the old life and another its replacement. The
    /// second peer will stop the old life, so the replacement must not obey the first.
    fn may_be_taking_over(&self, envelope: &Envelope, replica: &Replica) -> bool {
        matches!(envelope.message, Message::Duplicate { .. })
            && envelope.to != Some(replica.origin().life)
            && !replica.state().is_recovered()
            && self.echoed.is_some_and(|at| replica.now() - at < TAKEOVER)
    }
}

impl Peer {
    fn new(start: Option<StartId>, accepted_at: u64) -> Self {
        Self { start, accepted_at, newcomers: [].into(), has_challenged: false }
    }

    /// The entry of a process that is not the known one. It is made at its first message.
    fn newcomer(&mut self, envelope: &Envelope, replica: &Replica) -> Newcomer {
        let (life, start) = (envelope.from.life, envelope.start);
        if let Some(known) = self.newcomers.iter().find(|it| (it.life, it.start) == (life, start)) {
            return *known;
        }
        let (since, serial) = (replica.now(), replica.serial());
        self.newcomers.truncate(NEWCOMERS - 1);
        self.newcomers.push_front(Newcomer { life, start, since, serial, is_duplicate: false });
        self.newcomers[0]
    }

    fn challenge(&mut self, envelope: &Envelope, replica: &mut Replica) {
        let id = BranchId::from(envelope.from);
        let Newcomer { life, start, since, is_duplicate, .. } = self.newcomer(envelope, replica);
        if is_duplicate {
            // If it calls again, the address may have become its own.
            self.newcomers.retain(|other| (other.life, other.start) != (life, start));
            let text = format!("A second process runs as Branch({id}), and is told to stop");
            replica.report_trouble(id, text);
            return replica.send(id, Message::Duplicate { life, start });
        }
        // A true successor starts blank. Any other life must prove that it holds the address.
        let may_have_moved = replica.now() - since >= PROBATION
            && (envelope.standing == Standing::Recovering
                || replica.roster().life(id).is_none_or(|known| known.life == life));
        let challenge = Some(replica.next_serial());
        let echo = envelope.hello().and_then(|hello| hello.challenge);
        if may_have_moved {
            return replica.send(id, hello(id, challenge, echo, replica));
        }
        if echo.is_some() {
            replica.send(id, hello(id, None, echo, replica));
        }
        replica.send_to_address(id, hello(id, challenge, None, replica));
    }

    /// From here on, nothing that an earlier process of this peer sent can take effect.
    fn accept(&mut self, envelope: &Envelope, replica: &mut Replica) -> PeerChange {
        *self = Self::new(Some(envelope.start), replica.serial());
        let (id, state) = (BranchId::from(envelope.from), replica.state());
        if state.roster.is_live(envelope.from) {
            return PeerChange::NewStart;
        }
        // A branch that is dismissed comes back empty as its stand-in.
        if state.roster.life(id).is_some() && state.roster.stage(id) < Some(Stage::Dismissed) {
            replica.warn(format!(
                "Branch({id}) has come back without its state. If its disk is not lost, its --data-dir is wrong"
            ));
        }
        replica.commit(Record::Life(envelope.from));
        PeerChange::NewLife
    }
}

/// Greets a peer whose life is not known yet. Returns whether it was not.
pub(in crate::bank::branch) fn introduce(peer: BranchId, replica: &mut Replica) -> bool {
    let is_stranger = replica.roster().life(peer).is_none();
    if is_stranger {
        let challenge = Some(replica.next_serial());
        replica.send_to_address(peer, hello(peer, challenge, None, replica));
    }
    is_stranger
}

fn hello(peer: BranchId, challenge: Option<u64>, echo: Option<u64>, replica: &Replica) -> Message {
    let state = replica.state();
    Message::Hello(Box::new(Hello {
        challenge,
        echo,
        witness: state.roster.witnesses().get(&peer).copied(),
        writers: foreign::writers(replica),
    }))
}

/// Stops, because a peer listens to another process in this one's place, or to none.
pub(in crate::bank::branch) fn obey(peer: BranchId, envelope: &Envelope, replica: &mut Replica) {
    let id = replica.id();
    let has_left = envelope.stages.get(&id).is_some_and(|entry| entry.stage == Stage::Left);
    match &envelope.message {
        _ if has_left => replica.halt(format!(
            "it has been retired: branch {peer} says that branch {id} has left the bank, and an id \
             is never used again. To add a branch, use `launcher add`"
        )),
        Message::Duplicate { start, .. } if *start == replica.start_id() => replica.halt(format!(
            "branch {peer} reaches another process at the address of branch {id}, so this one is a \
             second copy. Only one may run: to replace the other, stop it first"
        )),
        Message::Replaced { .. } => replica.halt(format!(
            "it has been replaced: branch {peer} has met a later life of branch {id}, which has taken \
             over its spending rights. Do not use this data directory again. If no other branch {id} \
             runs, start with an empty one, so that the branch catches up from its peers"
        )),
        _ => {}
    }
}
