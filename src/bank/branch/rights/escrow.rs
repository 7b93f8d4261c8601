//! Asking for spending rights (the bounded counter of Balegas et al., 2015).
//!
//! If each branch checked only its own balance, two could pay out the same money. So each unit of
//! an account may be spent by one branch only, and a branch that is short asks its peers: first the
//! one that is likely to have the most, and then all. One message names all accounts that are short.
//!
//! [`Reservations`] says whose turn it is, and [`grants`](super::grants) how the rights move.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reservations::{Order, ReservationId, Reservations};
use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::branch::timers::{
    BETWEEN_TRIES, FIRST_WANT_PAUSE, LAST_WANT_PAUSE, OUT_OF_REACH, Timer, UNANSWERED,
};
use crate::bank::message::{Message, Want};
use crate::bank::{BranchId, Money, Request, Text, Time, limits};
use crate::causal::Origin;

/// A busy peer is not asked again for this many times as long as a silent one.
const BUSY_FOR: u32 = 4;

#[derive(Default)]
pub(in crate::bank::branch) struct Escrow {
    pub reservations: Reservations,
    /// One for each account that has a reservation.
    questions: BTreeMap<Text, Question>,
    /// No question is due before this.
    next_question: Time,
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
    pub fn keep_for_next_try(&mut self, id: ReservationId, replica: &Replica) {
        self.reservations.keep_until(id, replica.now() + replica.beyond_round_trips(BETWEEN_TRIES));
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
        for (account, question) in self.questions.iter_mut().filter(|(_, it)| it.due <= now) {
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
    pub fn on_timeout(&mut self, replica: &Replica) -> bool {
        self.reservations.drop_lapsed(replica.now())
    }

    /// A peer has fallen silent, answers again, or has left.
    pub fn on_reach(&mut self, replica: &Replica) {
        let is_silent = |peer: &BranchId| replica.contacts.reach(*peer) == Reach::Silent;
        let is_cut_off = replica.roster().peers().iter().any(is_silent);
        self.reservations.set_order(if is_cut_off { Order::BySize } else { Order::ByAge });
    }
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
