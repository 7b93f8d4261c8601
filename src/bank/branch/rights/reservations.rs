//! The queue for spending rights, which keeps a waiting request from starving.
//!
//! A request that is short of rights *reserves* them. Later requests, here or at a peer, get only
//! what is left over, so all that is gathered for it stays. The reservation outlasts a failed try,
//! and the next try goes on from the same place.
//!
//! A reservation that waits for a peer who does not answer is *stuck*. It moves behind all others,
//! or one withdrawal in a partition would hold up those that could be paid.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bank::branch::replica::Replica;
use crate::bank::message::Priority;
use crate::bank::{Money, Operation, Request, SessionId, Text, Time, limits};

pub(in crate::bank::branch) type ReservationId = u64;

/// A reservation's place in the queue of each of its accounts.
type Place = (Priority, ReservationId);

/// The place of a request that has no reservation: behind all but those that are stuck.
const UNRESERVED: Place = (Priority { is_stuck: false, rank: u64::MAX }, u64::MAX);

#[derive(Default)]
pub(in crate::bank::branch) struct Reservations {
    all: BTreeMap<ReservationId, Reservation>,
    by_key: BTreeMap<Key, ReservationId>,
    /// Per account, who waits for how much.
    queues: BTreeMap<Text, BTreeMap<Place, Money>>,
    last_id: ReservationId,
}

struct Reservation {
    key: Key,
    /// How many writes this branch had applied at the first try, and when that was.
    writes: u64,
    since: Time,
    is_stuck: bool,
    needs: Vec<(Text, Money)>,
    /// How many of the needs have been found to be met.
    met: usize,
    /// Between two tries: when it is dropped.
    lapses: Option<Time>,
}

impl Reservation {
    fn priority(&self) -> Priority {
        let amount =
            self.needs.first().map_or(0, |(_, money)| money.0.try_into().unwrap_or(u64::MAX));
        Priority { is_stuck: self.is_stuck, rank: if self.is_stuck { amount } else { self.writes } }
    }
}

/// By what the next try of a request is known.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Ticket(SessionId, u64),
    Debit(Text, Money),
}

impl Key {
    fn of(request: &Request) -> Option<Self> {
        let (account, money) = request.operations.first()?.debit()?;
        Some(match request.ticket {
            Some(ticket) => Self::Ticket(ticket.session, ticket.counter),
            None => Self::Debit(account.clone(), money),
        })
    }
}

impl Reservations {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether a request waits for rights to this account.
    pub fn is_wanted(&self, account: &str) -> bool {
        self.queues.contains_key(account)
    }

    /// Whether this branch's rights cover the amount, beside what those before `own` have reserved.
    pub fn may_spend(
        &self,
        account: &str,
        money: Money,
        own: Option<ReservationId>,
        replica: &Replica,
    ) -> bool {
        let mut left = replica.state().spendable(account) - money;
        let Some(queue) = self.queues.get(account).filter(|_| money > Money::ZERO) else {
            return left >= Money::ZERO;
        };
        let place = own.and_then(|id| Some((self.all.get(&id)?.priority(), id)));
        let mut earlier = queue.range(..place.unwrap_or(UNRESERVED));
        while left >= Money::ZERO
            && let Some((_, need)) = earlier.next()
        {
            left = left - *need;
        }
        left >= Money::ZERO
    }

    /// The priority and amount of each request that waits for rights to this account, in order.
    pub fn queue(&self, account: &str) -> impl Iterator<Item = (Priority, Money)> {
        let queue = self.queues.get(account).into_iter().flatten();
        queue.map(|((priority, _), money)| (*priority, *money))
    }

    /// The reservation that an earlier try of this request has left, if there is one.
    pub fn resume(&mut self, request: &Request) -> Option<ReservationId> {
        if self.is_empty() {
            return None;
        }
        let id = *self.by_key.get(&Key::of(request)?)?;
        let was_left = self.all.get_mut(&id)?.lapses.take().is_some();
        // Without a ticket, an equal request that still waits is somebody else's.
        (was_left || request.ticket.is_some()).then_some(id)
    }

    /// Reserves all that a request lacks, for every debit in it. Returns the accounts too.
    pub fn reserve(
        &mut self,
        request: &Request,
        earlier: Option<ReservationId>,
        replica: &Replica,
    ) -> Option<(ReservationId, Vec<Text>)> {
        let mut needs = deepest_debits(&request.operations, replica);
        needs.retain(|(account, money)| !self.may_spend(account, *money, earlier, replica));
        let accounts = needs.iter().map(|(account, _)| account.clone()).collect();
        let (id, writes, since, is_stuck) =
            match earlier.and_then(|id| Some((id, self.remove(id)?))) {
                Some((id, earlier)) => (id, earlier.writes, earlier.since, earlier.is_stuck),
                None => {
                    self.last_id += 1;
                    (self.last_id, replica.applied().count(), replica.now(), false)
                }
            };
        let key = Key::of(request)?;
        self.insert(id, Reservation { key, writes, since, is_stuck, needs, met: 0, lapses: None });
        Some((id, accounts))
    }

    /// Whether waiting is over: each account has the rights, or no longer has the money.
    pub fn is_met(&mut self, id: ReservationId, replica: &Replica) -> bool {
        let Some(reservation) = self.all.get(&id) else { return true };
        let is_met = |(account, money): &&(Text, Money)| {
            self.may_spend(account, *money, Some(id), replica)
                || replica.state().ledger.balance(account) < *money
        };
        let newly_met = reservation.needs[reservation.met..].iter().take_while(is_met).count();
        self.all.get_mut(&id).is_none_or(|reservation| {
            reservation.met += newly_met;
            reservation.met == reservation.needs.len()
        })
    }

    pub fn release(&mut self, id: ReservationId) {
        self.remove(id);
    }

    /// Keeps a reservation for the next try of its request, if there is room.
    pub fn keep_until(&mut self, id: ReservationId, lapses: Time) {
        if self.all.len() > limits::WAITING {
            self.release(id);
        } else if let Some(reservation) = self.all.get_mut(&id) {
            reservation.lapses = Some(lapses);
            self.by_key.insert(reservation.key.clone(), id);
        }
    }

    /// Drops the reservations whose next try has not come, and moves those that have waited for
    /// `stuck_after` to the back. Returns whether the order has changed.
    pub fn tend(&mut self, stuck_after: Duration, now: Time) -> bool {
        let has_lapsed = |it: &Reservation| it.lapses.is_some_and(|at| at <= now);
        let is_stuck = |it: &Reservation| now - it.since >= stuck_after;
        let changes = |it: &Reservation| has_lapsed(it) || is_stuck(it) != it.is_stuck;
        let changed: Vec<_> =
            self.all.iter().filter(|(_, it)| changes(it)).map(|(id, _)| *id).collect();
        for &id in &changed {
            if let Some(mut reservation) = self.remove(id).filter(|it| !has_lapsed(it)) {
                reservation.is_stuck = is_stuck(&reservation);
                self.insert(id, reservation);
            }
        }
        !changed.is_empty()
    }

    fn insert(&mut self, id: ReservationId, reservation: Reservation) {
        for (account, money) in &reservation.needs {
            let queue = self.queues.entry(account.clone()).or_default();
            queue.insert((reservation.priority(), id), *money);
        }
        self.by_key.insert(reservation.key.clone(), id);
        self.all.insert(id, reservation);
    }

    fn remove(&mut self, id: ReservationId) -> Option<Reservation> {
        let reservation = self.all.remove(&id)?;
        if self.by_key.get(&reservation.key) == Some(&id) {
            self.by_key.remove(&reservation.key);
        }
        for (account, _) in &reservation.needs {
            let Some(queue) = self.queues.get_mut(account) else { continue };
            queue.remove(&(reservation.priority(), id));
            if queue.is_empty() {
                self.queues.remove(account);
            }
        }
        Some(reservation)
    }
}

/// Per account, the furthest that these operations would take the balance down.
fn deepest_debits(operations: &[Operation], replica: &Replica) -> Vec<(Text, Money)> {
    let mut taken: BTreeMap<&Text, Money> = BTreeMap::new();
    let mut deepest: BTreeMap<&Text, Money> = BTreeMap::new();
    for operation in operations {
        if let Some((account, money)) = operation.debit() {
            let taken = taken.entry(account).or_default();
            if *taken + money > replica.state().ledger.balance(account) {
                // It will be refused.
                continue;
            }
            *taken += money;
            let deepest = deepest.entry(account).or_default();
            *deepest = (*deepest).max(*taken);
        }
        if let Some((account, money)) = operation.credit() {
            *taken.entry(account).or_default() += -money;
        }
    }
    deepest.into_iter().map(|(account, money)| (account.clone(), money)).collect()
}
