//! Asking a peer for the writes that this branch lacks, whoever made them.
//!
//! Once a second a branch asks one peer, in turn. That is anti-entropy: it repairs what pushing
//! cannot, such as the writes of a branch that has stopped. A *pull* asks at once, and also gets
//! writes whose delay has not passed. A peer that is behind the trimmed log gets the state instead.
//!
//! No write should cross a narrow link twice. So only one question to a peer is open at a time, and
//! it leaves out the origins whose writes are already streaming in another way.

use std::collections::BTreeMap;

use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{GOSSIP_PERIOD, NUDGE_PAUSE, STREAM_PAUSE, Timer};
use crate::bank::message::{
    Ask, DownloadKind, Fetch, Message, Reason, Summary, Tell, fill_message,
};
use crate::bank::state::Change;
use crate::bank::{BranchId, Hop, Time};
use crate::causal::{Origin, VersionVector, Write, WriteId};

/// Which writes to ask for. Of two, the later one is asked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::bank::branch) enum Scope {
    /// Those whose delay has passed.
    Ripe,
    /// All of the present lives'. This question does not grow with the number of past lives.
    Living,
    All,
}

pub(in crate::bank::branch) struct Fetching {
    gossip_at: Time,
    gossiped_with: BranchId,
    open: BTreeMap<BranchId, OpenQuestion>,
    /// The origins of which more writes are on their way.
    streams: BTreeMap<Origin, Stream>,
}

struct OpenQuestion {
    round: u64,
    nudged: Time,
    /// What to ask when the answer has come.
    next: Option<Scope>,
}

struct Stream {
    /// Absent if the origin pushes them.
    fetched_from: Option<BranchId>,
    until: Time,
}

impl Fetching {
    pub fn new(replica: &Replica) -> Self {
        Self {
            gossip_at: replica.now() + GOSSIP_PERIOD,
            gossiped_with: replica.id(),
            open: BTreeMap::new(),
            streams: BTreeMap::new(),
        }
    }

    pub fn forget(&mut self, peer: BranchId) {
        self.open.remove(&peer);
        self.streams.retain(|origin, it| it.fetched_from.unwrap_or((*origin).into()) != peer);
    }

    /// Anti-entropy.
    pub fn on_timeout(&mut self, replica: &mut Replica) {
        if self.gossip_at > replica.now() {
            return replica.set_timer(Timer::Gossip, self.gossip_at);
        }
        let peers = replica.peers();
        let later = peers.partition_point(|peer| *peer <= self.gossiped_with);
        if let Some(&peer) = peers.get(later).or(peers.first()) {
            self.gossiped_with = peer;
            self.gossip_at = replica.now() + GOSSIP_PERIOD;
            replica.set_timer(Timer::Gossip, self.gossip_at);
            self.ask(peer, Scope::Ripe, replica);
        }
    }

    /// Asks now, or as soon as the open question to this peer is answered.
    pub fn ask(&mut self, peer: BranchId, scope: Scope, replica: &mut Replica) {
        let now = replica.now();
        if let Some(open) = self.open.get_mut(&peer) {
            open.next = open.next.max(Some(scope));
            // This one asks for no writes. Its answer ends the open question if that was lost.
            if now - open.nudged >= NUDGE_PAUSE {
                open.nudged = now;
                send_ask(peer, None, scope != Scope::Living, replica);
            }
            return;
        }
        self.streams.retain(|_, stream| stream.until > now);
        let elsewhere = self.streams.iter().filter(|(_, it)| it.fetched_from != Some(peer));
        let except = elsewhere.map(|(origin, _)| *origin).collect();
        let fetch = Fetch { pull: scope != Scope::Ripe, except };
        let round = send_ask(peer, Some(fetch), scope != Scope::Living, replica);
        self.open.insert(peer, OpenQuestion { round, nudged: now, next: None });
    }

    /// A peer has come to the end of its answer to question `round`.
    pub fn on_tell(&mut self, peer: BranchId, round: u64, replica: &mut Replica) {
        if self.open.get(&peer).is_some_and(|open| open.round <= round)
            && let Some(scope) = self.open.remove(&peer).and_then(|open| open.next)
        {
            self.ask(peer, scope, replica);
        }
    }

    /// Notes whether `more` writes are coming behind these.
    pub fn on_writes(
        &mut self,
        via: Hop,
        writes: &[Write<Change>],
        reason: Reason,
        more: bool,
        replica: &Replica,
    ) {
        let fetched_from = matches!(reason, Reason::Fetch { .. }).then_some(via.from);
        for run in writes.chunk_by(|a, b| a.id.origin == b.id.origin) {
            let origin = run[0].id.origin;
            let known = self.streams.get(&origin).map(|stream| stream.fetched_from);
            // A push takes over from a fetch, and not the other way round.
            if fetched_from.is_some() && known.is_some_and(|known| known != fetched_from) {
                continue;
            }
            if more {
                let until = replica.now() + replica.beyond_round_trips(STREAM_PAUSE);
                self.streams.insert(origin, Stream { fetched_from, until });
            } else {
                self.streams.remove(&origin);
            }
        }
    }
}

fn send_ask(peer: BranchId, fetch: Option<Fetch>, is_whole: bool, replica: &mut Replica) -> u64 {
    let round = replica.next_serial();
    let ask = Ask { summary: summary(peer, is_whole, replica), round, fetch };
    replica.send_to_address(peer, Message::Ask(Box::new(ask)));
    round
}

/// Asks the peer whose message is being handled for a sign that it hears this branch's answers.
pub(in crate::bank::branch) fn ping(peer: BranchId, replica: &mut Replica) {
    let ask = Ask { summary: summary(peer, false, replica), round: replica.serial(), fetch: None };
    replica.send(peer, Message::Ask(Box::new(ask)));
}

/// Sends a peer the writes that it asks for, and then says what this branch has. If the log
/// no longer has those writes, it offers the state.
pub(in crate::bank::branch) fn answer(
    via: Hop,
    ask: &Ask,
    ripe: &VersionVector,
    replica: &mut Replica,
) {
    let Ask { summary: theirs, round, fetch } = ask;
    let is_in_log =
        fetch.as_ref().is_none_or(|it| send_writes(via.from, theirs, it, ripe, replica));
    if !is_in_log && theirs.is_whole {
        replica.send(via.from, Message::Offer(DownloadKind::State));
    }
    let summary = summary(via.from, theirs.is_whole, replica);
    let arrived = arrived(via.from, replica);
    let tell = Tell { summary, round: *round, asked: via.sent, arrived };
    replica.send(via.from, Message::Tell(Box::new(tell)));
}

/// Returns false if the log no longer has them.
fn send_writes(
    peer: BranchId,
    theirs: &Summary,
    Fetch { pull, except }: &Fetch,
    ripe: &VersionVector,
    replica: &mut Replica,
) -> bool {
    let available = match (theirs.is_whole, pull) {
        (false, _) => &replica.living_writes(),
        (true, true) => replica.applied(),
        (true, false) => ripe,
    };
    let offered = available.beyond(&theirs.applied).filter(|last| !except.contains(&last.origin));
    let (offered, batch) = (offered.collect(), replica.settings().sizes.batch);
    let Some(mut writes) = replica.state().log.kept.between(&theirs.applied, &offered, batch)
    else {
        return false;
    };
    if !writes.is_empty() {
        fill_message(&mut writes);
        let lacking = offered.iter().map(|last| last.sequence - theirs.applied.get(last.origin));
        let more = (writes.len() as u64) < lacking.sum();
        replica.send(peer, Message::Writes { writes, reason: Reason::Fetch { pull: *pull }, more });
    }
    true
}

fn summary(peer: BranchId, is_whole: bool, replica: &Replica) -> Summary {
    let state = replica.state();
    let applied = if is_whole { replica.applied().clone() } else { replica.frontier() };
    let start_ids = if is_whole {
        state.pasts.start_ids().collect()
    } else {
        applied.iter().map(|last| state.pasts.last(last.origin)).collect()
    };
    Summary {
        start_ids,
        applied,
        is_whole,
        received: state.rights.sum(peer).received,
        view: replica.roster().view(),
        is_caught_up: replica.is_caught_up(),
        has_disk: replica.settings().durable,
    }
}

/// How many of the peer's own writes are here without a gap, applied or early.
fn arrived(peer: BranchId, replica: &Replica) -> u64 {
    let state = replica.state();
    let Some(origin) = state.roster.life(peer) else { return 0 };
    let mut sequence = replica.applied().get(origin);
    while state.log.is_early(WriteId { origin, sequence: sequence + 1 }) {
        sequence += 1;
    }
    sequence
}
