//! The outcomes of recent writes, so that a retry is answered and not applied again.
//!
//! A session sends its next request only when it is done with the last, so the table keeps the last
//! request of each session, and forgets the sessions that have been quiet longest. A ticket's stamp
//! says how far the table had got before the write was first sent. If nothing since then has been
//! forgotten, a write that is not in the table was never applied.

use std::collections::VecDeque;

use imbl::OrdMap;

use crate::bank::{Operation, Refusal, SessionId, Ticket, with_encoded};

#[derive(Clone, Debug, Default)]
pub(crate) struct Outcomes {
    sessions: OrdMap<SessionId, Recent>,
    /// The sessions by the position of their last request.
    by_age: OrdMap<u64, SessionId>,
    /// How many outcomes are kept.
    kept: usize,
    /// How many outcomes were ever stored.
    position: u64,
    /// No outcome after this position has been forgotten.
    horizon: u64,
}

/// The outcomes of a session's last request.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recent {
    /// The session is done with the counters below this.
    pub floor: u64,
    /// Its key in `by_age`.
    pub age: u64,
    /// The position of its last outcome.
    pub latest: u64,
    /// Counter, fingerprint and decision, in the order of the counters.
    pub decided: VecDeque<(u64, u32, Decision)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Decision {
    /// Taken as this branch's write with this sequence.
    Taken(u64),
    Refused(Refusal),
}

/// One outcome to store.
#[derive(Clone, Debug)]
pub(crate) struct Remembered {
    pub session: SessionId,
    pub floor: u64,
    pub counter: u64,
    pub fingerprint: u32,
    pub decision: Decision,
}

impl Remembered {
    /// The outcome of the `index`-th operation of the request that carried `ticket`.
    pub fn new(ticket: &Ticket, index: usize, write: &Operation, decision: Decision) -> Self {
        Self {
            session: ticket.session,
            floor: ticket.counter,
            counter: ticket.counter.saturating_add(index as u64),
            fingerprint: fingerprint(write),
            decision,
        }
    }
}

/// What the table knows about a write.
pub(crate) enum Recalled {
    New,
    Decided(Decision),
    Forgotten,
    /// The counter was used for another operation.
    Different,
}

impl Outcomes {
    /// A stored table, as yet without its sessions.
    pub fn restore(position: u64, horizon: u64) -> Self {
        Self { position, horizon, ..Self::default() }
    }

    pub fn restore_session(&mut self, session: SessionId, recent: Recent) {
        self.kept += recent.decided.len();
        self.by_age.insert(recent.age, session);
        self.sessions.insert(session, recent);
    }

    pub fn into_sessions(self) -> impl Iterator<Item = (SessionId, Recent)> {
        self.sessions.into_iter()
    }

    pub fn horizon(&self) -> u64 {
        self.horizon
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Looks up the `index`-th operation of the request that carried `ticket`.
    pub fn recall(&self, ticket: &Ticket, index: usize, write: &Operation) -> Recalled {
        let counter = ticket.counter.saturating_add(index as u64);
        // A stamp from a past that an old copy has undone may be ahead of the table. An outcome that is
        // stored before its stamp could be forgotten unnoticed, so such a write is never new.
        let is_reached = ticket.stamp.position <= self.position;
        let Some(recent) = self.sessions.get(&ticket.session) else {
            let reaches_back = is_reached && self.horizon <= ticket.stamp.position;
            return if reaches_back { Recalled::New } else { Recalled::Forgotten };
        };
        let found = match recent.decided.back() {
            Some((last, ..)) if *last < counter => Err(recent.decided.len()),
            _ => recent.decided.binary_search_by_key(&counter, |(counter, ..)| *counter),
        };
        match found {
            Ok(at) if recent.decided[at].1 == fingerprint(write) => {
                Recalled::Decided(recent.decided[at].2)
            }
            Ok(_) => Recalled::Different,
            Err(at) if at == recent.decided.len() && counter >= recent.floor && is_reached => {
                Recalled::New
            }
            Err(_) => Recalled::Forgotten,
        }
    }

    /// Stores outcomes of one request.
    pub fn remember(&mut self, outcomes: &[Remembered], limit: usize) {
        let Some(outcome) = outcomes.first() else { return };
        let recent = self.sessions.entry(outcome.session).or_default();
        if recent.decided.is_empty() || recent.floor < outcome.floor {
            self.by_age.remove(&recent.age);
            (recent.floor, recent.age) = (outcome.floor, self.position + 1);
            self.by_age.insert(recent.age, outcome.session);
            let done = recent.decided.partition_point(|(counter, ..)| *counter < outcome.floor);
            recent.decided.drain(..done);
            recent.decided.shrink_to(2 * done);
            self.kept -= done;
        }
        self.position += outcomes.len() as u64;
        recent.latest = self.position;
        recent.decided.extend(outcomes.iter().map(|it| (it.counter, it.fingerprint, it.decision)));
        self.kept += outcomes.len();

        // The request being served is never forgotten halfway.
        while self.kept > limit
            && let Some((&age, &oldest)) =
                self.by_age.iter().find(|(_, id)| **id != outcome.session)
        {
            self.by_age.remove(&age);
            if let Some(forgotten) = self.sessions.remove(&oldest) {
                self.kept -= forgotten.decided.len();
                self.horizon = self.horizon.max(forgotten.latest);
            }
        }
    }
}

/// Fingerprints are stored, so what goes into one must never change for an operation that exists.
fn fingerprint(write: &Operation) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    let add = |bytes: &[u8]| sum.update(bytes);
    match write {
        Operation::Query { account } => with_encoded(&(0_u8, account), add),
        Operation::Deposit { account, money, .. } => with_encoded(&(1_u8, account, money.0), add),
        Operation::Withdraw { account, money, .. } => with_encoded(&(2_u8, account, money.0), add),
        Operation::Transfer { account, to, money, .. } => {
            with_encoded(&(3_u8, account, to, money.0), add);
        }
        Operation::Set { account, key, value } => with_encoded(&(4_u8, account, key, value), add),
        Operation::Get { account, key } => with_encoded(&(5_u8, account, key), add),
        Operation::Payment { legs, .. } => {
            with_encoded(&(6_u8, legs.iter().map(fingerprint).collect::<Vec<_>>()), add);
        }
        // These never come with a ticket.
        Operation::Lookup { .. } | Operation::Refused { .. } => {}
    }
    write.reference().into_iter().for_each(|reference| sum.update(reference.as_bytes()));
    sum.finalize()
}
