//! Writes histories by hand. Its branches keep honest books, but enforce nothing: they serve any
//! session and apply any write when they are told to.

use std::collections::BTreeMap;

use crate::bank::*;
use crate::causal::{Guarantees, Origin, VersionVector, WriteId};
use crate::check::{Checker, Verdict, ViolationKind};

/// The checker must not look at the sets that logs show, so every event has this one.
const UNUSED: SetView = SetView::Chain(0);

pub fn query() -> Operation {
    Operation::Query { account: SHARED }
}

pub fn deposit(money: i64) -> Operation {
    Operation::Deposit { account: SHARED, money: money.into(), reference: None }
}

pub fn withdraw(money: i64) -> Operation {
    Operation::Withdraw { account: SHARED, money: money.into(), reference: None }
}

pub fn transfer(money: i64, to: &str) -> Operation {
    Operation::Transfer { account: SHARED, to: to.into(), money: money.into(), reference: None }
}

pub fn set(value: &str) -> Operation {
    Operation::Set { account: SHARED, key: "city".into(), value: value.into() }
}

pub fn get() -> Operation {
    Operation::Get { account: SHARED, key: "city".into() }
}

#[derive(Clone, Default)]
pub struct FakeBranch {
    origin: Origin,
    applied: VersionVector,
    accounts: BTreeMap<Text, AccountView>,
    ranks: BTreeMap<(Text, Text), (u64, Origin)>,
}

impl FakeBranch {
    fn balance(&self, account: &Text) -> Money {
        self.accounts.get(account).map_or(Money::ZERO, |account| account.balance)
    }

    fn apply(&mut self, id: WriteId, number: u64, operation: &Operation) {
        self.applied.insert(id);
        let debit = operation.debit().map(|(account, money)| (account, -money));
        for (account, money) in debit.into_iter().chain(operation.credit()) {
            self.accounts.entry(account.clone()).or_default().balance += money;
        }
        if let Operation::Set { account, key, value } = operation.clone() {
            let rank = self.ranks.entry((account.clone(), key.clone())).or_default();
            if *rank < (number, id.origin) {
                *rank = (number, id.origin);
                self.accounts.entry(account).or_default().details.insert(key, value);
            }
        }
    }
}

/// One try, as its customer sent it.
#[derive(Clone)]
pub struct Request {
    attempt: Attempt,
    branch: u32,
    operation: Operation,
}

pub type Reply = (Answer, VersionVector);

#[derive(Default)]
pub struct HistoryBuilder {
    pub events: Vec<Timed>,
    pub fake: BTreeMap<u32, FakeBranch>,
    /// Each customer's last step. Without an entry, it begins a new session.
    pub steps: BTreeMap<u64, u64>,
    opening: Money,
    /// Every write in the order of taking, with its number.
    writes: Vec<(WriteId, u64, Operation)>,
    now: u64,
}

impl HistoryBuilder {
    pub fn new(branches: u32, opening: i64) -> Self {
        let mut script = Self { opening: opening.into(), ..Self::default() };
        let ids = (1..=branches).map(BranchId).collect();
        script.push(Event::Began {
            setup: None,
            format: 1,
            branches: ids,
            opening: opening.into(),
            utc_offset: 0,
        });
        (1..=branches).for_each(|branch| script.start_empty(branch));
        script
    }

    pub fn push(&mut self, event: Event) {
        self.now += 1;
        self.events.push(Timed { at: Time(self.now), event });
    }

    /// Starts a new life. Later lives get smaller numbers, as they may.
    pub fn start_empty(&mut self, branch: u32) {
        let origin = Origin::new(branch, 0x9f3c_51d2_77ab_e000 - self.now);
        let accounts = [(SHARED, AccountView { balance: self.opening, ..AccountView::default() })];
        self.fake.insert(
            branch,
            FakeBranch { origin, accounts: accounts.into(), ..FakeBranch::default() },
        );
        self.restart(branch);
    }

    pub fn restart(&mut self, branch: u32) {
        let fake = &self.fake[&branch];
        let (origin, applied, balance) = (fake.origin, fake.applied.clone(), fake.balance(&SHARED));
        self.push(Event::Started { origin, applied, set: UNUSED, balance });
    }

    pub fn send(&mut self, customer: u64, branch: u32, operation: Operation) -> Request {
        let step = self.steps.entry(customer).or_default();
        *step += 1;
        let attempt = Attempt { customer: CustomerId(customer), step: *step, number: 0 };
        self.send_again(&Request { attempt, branch, operation })
    }

    pub fn send_again(&mut self, request: &Request) -> Request {
        let mut request = request.clone();
        request.attempt.number += 1;
        let Request { attempt, branch, operation } = request.clone();
        let branch = BranchId(branch);
        self.push(Event::Sent {
            attempt,
            branch,
            operation,
            write_set: UNUSED,
            read_set: None,
            id: None,
        });
        request
    }

    pub fn serve(&mut self, request: &Request) -> Reply {
        let (fake, operation) = (self.fake.get_mut(&request.branch).unwrap(), &request.operation);
        let mut answer = Answer::default();
        if operation.debit().is_some_and(|(account, money)| fake.balance(account) < money) {
            answer.refusal = Some(Refusal::InsufficientFunds);
        } else if operation.is_write() {
            let id = WriteId { origin: fake.origin, sequence: fake.applied.get(fake.origin) + 1 };
            let number = fake.applied.count() + 1;
            fake.apply(id, number, operation);
            self.writes.push((id, number, operation.clone()));
            answer.write = Some(id);
        } else if let Operation::Get { account, key } = operation {
            answer.value =
                fake.accounts.get(account).and_then(|view| view.details.get(key)).cloned();
        }
        self.answer(request, answer)
    }

    pub fn repeat(&mut self, request: &Request, (first, _): &Reply) -> Reply {
        self.answer(request, Answer { repeated: true, ..first.clone() })
    }

    /// The branch gives this answer, with its true balance.
    pub fn answer(&mut self, request: &Request, mut answer: Answer) -> Reply {
        let fake = &self.fake[&request.branch];
        answer.balance = fake.balance(request.operation.account());
        let reply = (answer.clone(), fake.applied.clone());
        self.push(Event::Served {
            origin: fake.origin,
            attempt: Some(request.attempt),
            operation: request.operation.clone(),
            set: UNUSED,
            outcome: Outcome::Answered(answer),
            waived: None,
            copies: None,
        });
        reply
    }

    pub fn receive(&mut self, request: &Request, (answer, reflects): Reply) {
        self.push(Event::Received {
            attempt: request.attempt,
            branch: BranchId(request.branch),
            outcome: Outcome::Answered(answer),
            reflects: Some(reflects),
            write_set: None,
        });
    }

    pub fn time_out(&mut self, request: &Request) {
        let (attempt, branch) = (request.attempt, BranchId(request.branch));
        self.push(Event::Unanswered { attempt, branch, cause: "no reply".into() });
    }

    pub fn give_up(&mut self, request: &Request, unknown: bool) {
        let Attempt { customer, step, .. } = request.attempt;
        self.push(Event::GaveUp { customer, step, unknown, reason: "out of tries".into() });
    }

    /// One whole operation that goes well.
    pub fn ask(&mut self, customer: u64, branch: u32, operation: Operation) -> &mut Self {
        let request = self.send(customer, branch, operation);
        let reply = self.serve(&request);
        self.receive(&request, reply);
        self
    }

    /// An operation that is served, but whose reply is lost.
    pub fn lose_reply(
        &mut self,
        customer: u64,
        branch: u32,
        operation: Operation,
    ) -> (Request, Reply) {
        let request = self.send(customer, branch, operation);
        let reply = self.serve(&request);
        self.time_out(&request);
        (request, reply)
    }

    /// Tries again, and gets the first try's decision.
    pub fn settle(&mut self, (request, first): &(Request, Reply)) -> &mut Self {
        let request = self.send_again(request);
        let reply = self.repeat(&request, first);
        self.receive(&request, reply);
        self
    }

    /// The branch applies the `nth` write that was taken anywhere, from 1.
    pub fn apply(&mut self, branch: u32, nth: usize) -> &mut Self {
        let (write, number, operation) = self.writes[nth - 1].clone();
        let fake = self.fake.get_mut(&branch).unwrap();
        fake.apply(write, number, &operation);
        let (origin, balance) = (fake.origin, fake.balance(operation.account()));
        self.push(Event::Applied {
            origin,
            write,
            number,
            operation,
            via: None,
            set: UNUSED,
            balance,
        });
        self
    }

    /// The branch applies those of the writes from the `nth` on that it lacks.
    pub fn catch_up(&mut self, branch: u32, nth: usize) -> &mut Self {
        for nth in nth..=self.writes.len() {
            if !self.fake[&branch].applied.contains(self.writes[nth - 1].0) {
                self.apply(branch, nth);
            }
        }
        self
    }

    /// The branch gets all writes so far as one state.
    pub fn merge(&mut self, branch: u32) -> &mut Self {
        let before = self.events.len();
        self.catch_up(branch, 1).events.truncate(before);
        let fake = &self.fake[&branch];
        let (origin, applied, balance) = (fake.origin, fake.applied.clone(), fake.balance(&SHARED));
        let via = Hop { from: BranchId(1), sent: Time(0) };
        self.push(Event::Merged { origin, via, applied, set: UNUSED, balance });
        self
    }

    pub fn stop(&mut self, branch: u32) -> &mut Self {
        let FakeBranch { origin, applied, accounts, .. } = self.fake[&branch].clone();
        self.push(Event::Final { origin, applied, accounts });
        self
    }

    /// Every branch catches up and ends.
    pub fn end(&mut self) -> &mut Self {
        for branch in 1..=self.fake.len() as u32 {
            self.catch_up(branch, 1).stop(branch);
        }
        self
    }

    pub fn writes(&self) -> usize {
        self.writes.len()
    }

    pub fn judge(&self, guarantees: Guarantees) -> Verdict {
        let mut checker = Checker::new(guarantees);
        self.events.iter().for_each(|event| checker.record(event));
        checker.finish()
    }

    pub fn verdict(&self) -> Verdict {
        self.judge(Guarantees::ALL)
    }

    /// No violation, and nothing left unchecked.
    #[track_caller]
    pub fn assert_proven(&self) {
        let verdict = self.verdict();
        assert!(verdict.is_clean() && verdict.notes.is_empty(), "{verdict}");
    }

    /// No violation, and a note with these words.
    #[track_caller]
    pub fn assert_noted(&self, words: &str) {
        let verdict = self.verdict();
        assert!(verdict.is_clean(), "{verdict}");
        assert!(verdict.notes.iter().any(|note| note.contains(words)), "{verdict}");
    }

    /// Violations of this kind and no other, the first with this story.
    #[track_caller]
    pub fn assert_only(&self, kind: ViolationKind, story: &str) {
        let verdict = self.verdict();
        assert!(verdict.violations.iter().all(|violation| violation.kind == kind), "{verdict}");
        assert_eq!(verdict.violations.first().map(|first| first.story.as_str()), Some(story));
    }

    /// A violation of this kind with these words, among others.
    #[track_caller]
    pub fn assert_found(&self, kind: ViolationKind, words: &str) {
        let verdict = self.verdict();
        let mut violations = verdict.violations.iter();
        assert!(
            violations.any(|found| found.kind == kind && found.story.contains(words)),
            "{verdict}"
        );
    }

    /// Changes the last answer, as both the branch and the customer recorded it.
    pub fn doctor_answer(&mut self, change: impl Fn(&mut Answer)) -> &mut Self {
        let answers = self.events.iter_mut().rev().filter_map(|timed| match &mut timed.event {
            Event::Served { outcome: Outcome::Answered(answer), .. }
            | Event::Received { outcome: Outcome::Answered(answer), .. } => Some(answer),
            _ => None,
        });
        answers.take(2).for_each(change);
        self
    }

    pub fn last(&mut self) -> &mut Event {
        &mut self.events.last_mut().unwrap().event
    }
}

/// Which process records an event: a branch, or else the customers.
pub fn process(event: &Event) -> Option<u32> {
    match event {
        Event::Started { origin, .. }
        | Event::Served { origin, .. }
        | Event::Applied { origin, .. }
        | Event::Merged { origin, .. }
        | Event::Final { origin, .. } => Some(origin.replica),
        _ => None,
    }
}

/// A correct run with concurrent writes of every kind: each of three branches has its own customer.
pub fn busy_run(operations: u64, seed: u64) -> HistoryBuilder {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut script = HistoryBuilder::new(3, 1_000_000_000);
    let mut synced = 0;
    for _ in 0..operations {
        let (branch, money) = (random.u32(1..=3), random.i64(1..1_000));
        let operation = match random.u8(..10) {
            0 => query(),
            1 => get(),
            2 => set(&format!("city {money}")),
            3 | 4 => withdraw(money),
            5 => transfer(money, &format!("account {}", money % 20)),
            _ => deposit(money),
        };
        if operation.is_write() && random.u8(..20) == 0 {
            let lost = script.lose_reply(branch.into(), branch, operation);
            script.settle(&lost);
        } else {
            script.ask(branch.into(), branch, operation);
        }
        if random.u8(..5) == 0 {
            script.catch_up(1, synced + 1).catch_up(2, synced + 1).catch_up(3, synced + 1);
            synced = script.writes();
        }
    }
    script.end();
    script
}
