//! Asking for spending rights (the bounded counter of Balegas et al., 2015).
//!
//! If each branch checked only its own balance, two could pay out the same money. So each unit of
//! an account may be spent by one branch only, and a branch that is short asks its peers: first the
//! one that is likely to have the most, and then all. One message names all accounts that are short.
//!
//! [`Reservations`] says whose turn it is, and [`grants`](super::grants) how the rights move.
//!
//! Rights can be reserved in vain: the rest is behind a link that only a peer knows to be cut, or
//! the customer has given up. Those who wait behind then give up too, and leave reservations of
//! their own, so the jam would never end. So when a reservation has lapsed or grown old, the branch
//! is *wary* for a while: the smallest goes first, and nothing is kept between tries. After that the
//! oldest gets a full turn again, so that a large request does not starve.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reservations::{Order, ReservationId, Reservations};
use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{
    BETWEEN_TRIES, FIRST_WANT_PAUSE, GRACE, LAST_WANT_PAUSE, OUT_OF_REACH, Timer, UNANSWERED,
};
use crate::bank::message::{Message, Want};
use crate::bank::{BranchId, Money, Request, Text, Time, limits};
use crate::causal::Origin;

/// A busy peer is not asked again for this many times as long as a silent one.
const BUSY_FOR: u32 = 4;
/// For how many turns a branch stays wary.
const WARY_FOR: u32 = 4;

#[derive(Default)]
pub(in crate::bank::branch) struct Escrow {
    pub reservations: Reservations,
    /// One for each account that has a reservation.
    questions: BTreeMap<Text, Question>,
    /// No question is due before this.
    next_question: Time,
    /// When the branch ceases to be wary, or last did.
    wary_until: Option<Time>,
}

struct Question {
    due: Time,
    /// How long to wait after an answer that leaves the account short. Zero before all were asked.
    pause: Duration,
    is_first: bool,
    /// Until then, peers that are heard but have not answered it are taken to be busy.
    open_until: Time,
}

impl Escrow {
    /// Puts a request in the queue for the rights that it lacks. [`Self::ask`] then asks for them.
    pub fn reserve(
        &mut self,
        request: &Request,
        earlier: Option<ReservationId>,
        replica: &Replica,
    ) -> Option<ReservationId> {
        let (id, accounts) = self.reservations.reserve(request, earlier, replica)?;
        let now = replica.now();
        for account in accounts {
            let is_alone = self.reservations.queue(&account).nth(1).is_none();
            if is_alone && earlier.is_none() || !self.questions.contains_key(&account) {
                let question =
                    Question { due: now, pause: Duration::ZERO, is_first: true, open_until: now };
                self.questions.insert(account, question);
                self.next_question = now;
            }
        }
        Some(id)
    }

    /// A try has failed. Its reservation waits for the next.
    pub fn keep_for_next_try(&mut self, id: ReservationId, replica: &mut Replica) {
        // Even a wary branch keeps it for this step, and so asks once for a request that cannot wait.
        let span = replica.beyond_round_trips(BETWEEN_TRIES);
        let lapses = replica.now() + if self.is_wary(replica) { Duration::ZERO } else { span };
        self.reservations.keep_until(id, lapses);
        replica.set_timer(Timer::Rights, lapses);
    }

    /// Asks the questions that are due, in one message for each peer.
    pub fn ask(&mut self, replica: &mut Replica) {
        if self.questions.is_empty() {
            return;
        } else if self.next_question > replica.now() {
            return replica.set_timer(Timer::Rights, self.next_question);
        }
        let now = replica.now();
        let wait = replica.beyond_round_trips(UNANSWERED);
        let all_are_heard = replica
            .peers()
            .iter()
            .all(|peer| replica.contacts.unanswered_for(*peer, now) < Some(wait));
        let mut wants: BTreeMap<BranchId, Vec<Want>> = BTreeMap::new();
        self.questions.retain(|account, _| self.reservations.is_wanted(account));
        let due = Vec::from_iter(self.questions.iter_mut().filter(|(_, it)| it.due <= now));
        replica.state().preload_rights(due.iter().map(|(account, _)| *account));
        for (account, question) in due {
            question.due = now + wait;
            if all_are_heard && now < question.open_until {
                continue;
            }
            let Some(want) = shortfall(account, &self.reservations, replica) else { continue };
            question.open_until = now + BUSY_FOR * wait;
            for peer in question.whom(&want, replica) {
                let received = replica.state().rights.flow(account, peer).received;
                wants.entry(peer).or_default().push(Want { received, ..want.clone() });
            }
        }
        for (peer, wants) in wants {
            for some in wants.chunks(limits::BATCH) {
                replica.send_to_address(peer, Message::Want(some.to_vec()));
            }
        }
        self.next_question = self.questions.values().map(|it| it.due).min().unwrap_or(now);
        if !self.questions.is_empty() {
            replica.set_timer(Timer::Rights, self.next_question);
        }
    }

    /// A peer has answered for these accounts. Those that are still short are soon asked for again.
    pub fn on_answer(&mut self, accounts: &[Text], was_given: bool, replica: &Replica) {
        for account in accounts {
            let Some(question) = self.questions.get_mut(account) else { continue };
            question.open_until = Time(0);
            if was_given {
                question.pause = question.pause.min(first_pause(replica));
            }
            question.due = question.due.min(replica.now() + question.pause);
            self.next_question = self.next_question.min(question.due);
        }
    }

    /// A peer has granted rights to these accounts, which count when its writes have come too.
    pub fn on_granted<'a>(&mut self, accounts: impl Iterator<Item = &'a Text>, replica: &Replica) {
        let until =
            replica.now() + replica.beyond_round_trips(replica.settings().delay + OUT_OF_REACH);
        for account in accounts {
            if let Some(question) = self.questions.get_mut(account) {
                question.open_until = until;
            }
        }
    }

    /// Returns whether the queue for rights has changed.
    pub fn on_timeout(&mut self, replica: &mut Replica) -> bool {
        let (now, turn) = (replica.now(), turn(replica));
        let mut has_dropped = self.reservations.drop_lapsed(now);
        let is_in_vain =
            has_dropped || self.reservations.oldest().is_some_and(|at| at + turn <= now);
        if is_in_vain && self.wary_until.is_none_or(|ended| ended + turn <= now) {
            self.wary_until = Some(now + WARY_FOR * turn);
            has_dropped |= self.reservations.drop_lapsed(Time::NEVER);
        }
        if let Some(until) = self.wary_until.filter(|until| now < *until) {
            replica.set_timer(Timer::Rights, until);
        }
        self.choose_order(replica) || has_dropped
    }

    fn is_wary(&self, replica: &Replica) -> bool {
        self.wary_until.is_some_and(|until| replica.now() < until)
    }

    /// Call it when a peer has fallen silent, answers again, or has left. Returns whether the order
    /// has changed.
    pub fn choose_order(&mut self, replica: &Replica) -> bool {
        let is_silent = |peer: &BranchId| replica.contacts.reach(*peer) == Reach::Silent;
        let may_be_stuck = self.is_wary(replica) || replica.roster().peers().iter().any(is_silent);
        self.reservations.set_order(if may_be_stuck { Order::BySize } else { Order::ByAge })
    }
}

/// How long it may take to gather rights when nothing is wrong. One try waits no longer for them.
pub(in crate::bank::branch) fn turn(replica: &Replica) -> Duration {
    replica.beyond_round_trips(replica.settings().delay + GRACE)
}

impl Question {
    /// The peers to ask this time.
    fn whom(&mut self, want: &Want, replica: &Replica) -> Vec<BranchId> {
        if std::mem::take(&mut self.is_first)
            && let Some(peer) = likely_holder(want, replica)
        {
            return vec![peer];
        }
        self.pause = (self.pause * 2).clamp(first_pause(replica), LAST_WANT_PAUSE);
        replica.peers().to_vec()
    }
}

/// The more peers there are, the longer it takes until all have answered.
fn first_pause(replica: &Replica) -> Duration {
    Duration::from_millis(replica.peers().len() as u64).clamp(FIRST_WANT_PAUSE, LAST_WANT_PAUSE / 2)
}

/// What the requests that wait for this account lack together, if anything.
fn shortfall(account: &Text, reservations: &Reservations, replica: &Replica) -> Option<Want> {
    let (state, mut queue) = (replica.state(), reservations.queue(account));
    let (mut priority, mut needed) = queue.next()?;
    let spendable = state.spendable(account);
    for (next, money) in queue {
        // A large one must not pass others at a peer on the strength of a small one.
        if next.is_stuck && needed > spendable {
            break;
        }
        priority = if next.is_stuck { next } else { priority };
        needed += money;
    }
    let money = needed.min(state.ledger.balance(account)) - spendable;
    let want = Want { account: account.clone(), money, priority, received: Money::ZERO };
    (money > Money::ZERO).then_some(want)
}

/// The peer that has paid in the most, less what it has given this branch, if that is enough.
fn likely_holder(want: &Want, replica: &Replica) -> Option<BranchId> {
    let state = replica.state();
    let answers = |life: &Origin| replica.contacts.reach((*life).into()) == Reach::Answers;
    let holdings = state.roster.living().filter(answers).map(|life| {
        let flow = state.rights.flow(&want.account, life.into());
        let paid_in = state.ledger.total(&want.account, life);
        (paid_in + flow.granted - flow.received, life.into())
    });
    holdings.max().filter(|(money, _)| *money >= want.money).map(|(_, id)| id)
}
