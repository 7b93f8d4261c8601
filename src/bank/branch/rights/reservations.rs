//! The queue for spending rights, which keeps a waiting request from starving.
//!
//! A request that is short of rights *reserves* them. Later requests, here or at a peer, get only
//! what is left over, so all that is gathered for it stays. The reservation outlasts a failed try,
//! and the next try goes on from the same place.
//!
//! The oldest goes first, but only while all peers answer. Once one is silent, a request may wait
//! for rights that never come, and would hold up those that can be paid. So then the smallest goes
//! first: whatever is ahead of a request that can be paid, can be paid too. A batch then reserves
//! only its first debit of each account, and no request holds one account's rights while it waits
//! for another's, since those may be beyond reach. The same order holds while the
//! [`escrow`](super::escrow) is wary.

use std::collections::{BTreeMap, VecDeque};

use hashbrown::HashMap;

use crate::bank::branch::replica::Replica;
use crate::bank::message::Priority;
use crate::bank::{IdKey, Money, Operation, PaymentId, Request, SessionId, Text, Time, limits};

pub(in crate::bank::branch) type ReservationId = u64;

/// A reservation's place in the queue of each of its accounts.
type Place = (Priority, ReservationId);

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Order {
    #[default]
    ByAge,
    BySize,
}

impl Order {
    /// The priority of a need whose first try came after so many writes.
    fn priority(self, writes: u64, need: Money) -> Priority {
        match self {
            Self::ByAge => Priority { is_stuck: false, rank: writes },
            Self::BySize => {
                Priority { is_stuck: true, rank: need.0.try_into().unwrap_or(u64::MAX) }
            }
        }
    }
}

#[derive(Default)]
pub(in crate::bank::branch) struct Reservations {
    all: BTreeMap<ReservationId, Reservation>,
    by_key: BTreeMap<Key, ReservationId>,
    /// Per account, who waits for how much, in order.
    queues: HashMap<Text, VecDeque<(Place, Money)>>,
    last_id: ReservationId,
    order: Order,
}

struct Reservation {
    key: Key,
    /// When the first try came, and how many writes this branch had applied then.
    since: Time,
    writes: u64,
    /// In the order of the accounts.
    needs: Vec<(Text, Money)>,
    /// How many of the needs have been found to be met.
    met: usize,
    /// Between two tries: when it is dropped.
    lapses: Option<Time>,
}

/// By what the next try of a request is known.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Ticket(SessionId, u64),
    Id(IdKey),
    Debit(Text, Money),
}

impl Key {
    fn of(request: &Request) -> Option<Self> {
        let first = request.operations.first()?;
        let (account, money) = request.operations.iter().flat_map(Operation::debits).next()?;
        Some(match (first.payment_id(), request.ticket) {
            (Some(id), _) => Self::Id(id.key()),
            (None, Some(ticket)) => Self::Ticket(ticket.session, ticket.counter),
            (None, None) => Self::Debit(account.clone(), money),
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
        let place = match own.and_then(|id| Some((id, self.all.get(&id)?))) {
            Some((id, Reservation { writes, needs, .. })) => {
                let at = needs.binary_search_by(|(needed, _)| needed.as_str().cmp(account));
                (self.order.priority(*writes, at.map_or(money, |at| needs[at].1)), id)
            }
            None => (self.order.priority(u64::MAX, money), ReservationId::MAX),
        };
        let mut earlier = queue.iter().take_while(|(other, _)| *other < place);
        while left >= Money::ZERO
            && let Some((_, need)) = earlier.next()
        {
            left = left - *need;
        }
        left >= Money::ZERO
    }

    /// Whether one of these operations, taken alone, has the money and not the rights.
    pub fn lacks_any(
        &self,
        operations: &[Operation],
        own: Option<ReservationId>,
        replica: &Replica,
    ) -> bool {
        let operations = replica.state().with_rights(operations, Operation::account);
        operations.flat_map(Operation::debits).any(|(account, money)| {
            !self.may_spend(account, money, own, replica)
                && money <= replica.state().ledger.balance(account)
        })
    }

    /// Whether the oldest goes first, as it does while nothing seems wrong.
    pub fn is_by_age(&self) -> bool {
        self.order == Order::ByAge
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
        let mut needs = deepest_debits(&request.operations, self.order, replica);
        needs.retain(|(account, money)| !self.may_spend(account, *money, earlier, replica));
        needs.sort_unstable();
        let accounts = needs.iter().map(|(account, _)| account.clone()).collect();
        let (id, since, writes) = match earlier.and_then(|id| Some((id, self.remove(id)?))) {
            Some((id, earlier)) => (id, earlier.since, earlier.writes),
            None => {
                self.last_id += 1;
                (self.last_id, replica.now(), replica.applied().count())
            }
        };
        let key = Key::of(request)?;
        self.insert(id, Reservation { key, since, writes, needs, met: 0, lapses: None });
        Some((id, accounts))
    }

    /// Whether waiting is over: each account has the rights, or no longer has the money.
    pub fn is_met(&mut self, id: ReservationId, replica: &Replica) -> bool {
        let Some(reservation) = self.all.get(&id) else { return true };
        let is_met = |(account, money): &&(Text, Money)| {
            self.may_spend(account, *money, Some(id), replica)
                || replica.state().ledger.balance(account) < *money
        };
        if self.order == Order::BySize {
            let needs = Vec::from_iter(reservation.needs.iter().filter(|it| !is_met(it)).cloned());
            if (1..reservation.needs.len()).contains(&needs.len()) {
                let rest = self.remove(id).map(|it| Reservation { needs, met: 0, ..it });
                rest.into_iter().for_each(|it| self.insert(id, it));
                return false;
            }
        }
        let rest = &reservation.needs[reservation.met..];
        let newly_met = replica.state().with_rights(rest, |it| &it.0).take_while(is_met).count();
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

    /// When the oldest was made.
    pub fn oldest(&self) -> Option<Time> {
        self.all.values().next().map(|reservation| reservation.since)
    }

    /// Drops those between tries that lapse by this time. Returns whether there were any.
    pub fn drop_lapsed(&mut self, by: Time) -> bool {
        let lapsed = self.all.iter().filter(|(_, it)| it.lapses.is_some_and(|at| at <= by));
        let lapsed: Vec<_> = lapsed.map(|(id, _)| *id).collect();
        lapsed.iter().for_each(|id| self.release(*id));
        !lapsed.is_empty()
    }

    /// Returns whether the order is new.
    pub(super) fn set_order(&mut self, order: Order) -> bool {
        let is_new = std::mem::replace(&mut self.order, order) != order;
        if is_new {
            self.queues.clear();
            std::mem::take(&mut self.all).into_iter().for_each(|(id, it)| self.insert(id, it));
        }
        is_new
    }

    fn insert(&mut self, id: ReservationId, reservation: Reservation) {
        for (account, money) in &reservation.needs {
            let queue = self.queues.entry(account.clone()).or_default();
            let place = (self.order.priority(reservation.writes, *money), id);
            queue.insert(queue.partition_point(|(other, _)| *other < place), (place, *money));
        }
        self.by_key.insert(reservation.key.clone(), id);
        self.all.insert(id, reservation);
    }

    fn remove(&mut self, id: ReservationId) -> Option<Reservation> {
        let reservation = self.all.remove(&id)?;
        if self.by_key.get(&reservation.key) == Some(&id) {
            self.by_key.remove(&reservation.key);
        }
        for (account, money) in &reservation.needs {
            let Some(queue) = self.queues.get_mut(account) else { continue };
            let place = (self.order.priority(reservation.writes, *money), id);
            queue.remove(queue.partition_point(|(other, _)| *other < place));
            if queue.is_empty() {
                self.queues.remove(account);
            }
        }
        Some(reservation)
    }
}

/// Per account, in no order, the furthest that these operations would take the balance down.
/// By size, it is the first step down.
fn deepest_debits(operations: &[Operation], order: Order, replica: &Replica) -> Vec<(Text, Money)> {
    // What has been taken so far, and the most that had been after any debit.
    let mut taken: HashMap<&Text, (Money, Money)> = HashMap::with_capacity(2 * operations.len());
    for operation in replica.state().with_rights(operations, Operation::account) {
        let is_short = |(account, money): (&Text, Money)| {
            taken.get(account).map_or(Money::ZERO, |(so_far, _)| *so_far) + money
                > replica.state().ledger.balance(account)
        };
        let is_decided = |id: &PaymentId| replica.state().has_decided(id.key());
        // It will be refused, or is a repeat.
        if operation.debits().any(is_short) || operation.payment_id().is_some_and(is_decided) {
            continue;
        }
        for (account, change) in operation.changes() {
            let (so_far, deepest) = taken.entry(account).or_default();
            *so_far += -change;
            if order == Order::ByAge || *deepest == Money::ZERO {
                *deepest = (*deepest).max(*so_far);
            }
        }
    }
    let debits = taken.into_iter().filter(|(_, (_, deepest))| *deepest > Money::ZERO);
    debits.map(|(account, (_, deepest))| (account.clone(), deepest)).collect()
}
