//! Branches with the network and the disks in the test's hands, one message at a time.

mod money;
mod sessions;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::*;
use crate::bank::Response;
use crate::bank::{
    Answer, Claim, OnBehind, Operation, ProblemKind, Request, Sizes, Ticket, Token, Withdrawals,
    encode,
};
use crate::causal::Origin;

const DELAY: Duration = Duration::from_secs(1);

struct Net {
    config: BankConfig,
    settings: Settings,
    now: Time,
    branches: BTreeMap<u32, Branch>,
    disks: BTreeMap<u32, State>,
    wire: VecDeque<(BranchId, Envelope)>,
    /// Branches that can neither send nor receive.
    cut_off: Vec<u32>,
    responses: BTreeMap<CallId, Response>,
    counter: u64,
}

fn deposit(money: i64) -> Operation {
    Operation::Deposit { account: SHARED, money: money.into() }
}

fn withdraw(money: i64) -> Operation {
    Operation::Withdraw { account: SHARED, money: money.into() }
}

fn query() -> Operation {
    Operation::Query { account: SHARED }
}

fn request(token: &Token, operation: Operation) -> Request {
    Request {
        claim: Claim::Token { token: token.clone(), list: None },
        operations: vec![operation],
        ticket: None,
        attempt: None,
        patience: Duration::from_secs(10),
    }
}

impl Net {
    fn new(branches: u32, opening: i64) -> Self {
        Self::with(branches, opening, OnBehind::Fail, Sizes::NORMAL)
    }

    fn with(branches: u32, opening: i64, on_behind: OnBehind, sizes: Sizes) -> Self {
        let members = (1..=branches).map(BranchId).collect();
        let mut net = Self {
            config: BankConfig {
                branches: members,
                opening: opening.into(),
                withdrawals: Withdrawals::Escrow,
            },
            settings: Settings { delay: DELAY, on_behind, sizes, durable: true, observed: false },
            now: Time(1),
            branches: BTreeMap::new(),
            disks: BTreeMap::new(),
            wire: VecDeque::new(),
            cut_off: Vec::new(),
            responses: BTreeMap::new(),
            counter: 0,
        };
        (1..=branches)
            .for_each(|id| net.start(id, State::founding(&net.config, Origin::new(id, 0)), true));
        net
    }

    fn start(&mut self, id: u32, state: State, founding: bool) {
        self.counter += 1;
        self.disks.insert(id, postcard::from_bytes(&encode(&state)).unwrap());
        let branch = Branch::start(
            self.config.clone(),
            self.settings,
            state,
            founding,
            self.counter as u32,
            self.now,
        );
        self.branches.insert(id, branch);
        self.flush(id);
    }

    /// Output that has not been flushed is lost.
    fn restart(&mut self, id: u32) {
        self.start(id, self.disks[&id].clone(), false);
    }

    fn wipe(&mut self, id: u32) {
        self.start(id, State::blank(&self.config, Origin::new(id, self.counter + 1)), false);
    }

    fn branch(&mut self, id: u32) -> &mut Branch {
        self.branches.get_mut(&id).unwrap()
    }

    fn store(&mut self, id: u32) {
        for record in std::mem::take(&mut self.branch(id).output().records) {
            self.disks.get_mut(&id).unwrap().apply(record, &self.settings.sizes);
        }
    }

    fn flush(&mut self, id: u32) {
        self.store(id);
        let output = std::mem::take(self.branch(id).output());
        self.responses.extend(output.replies);
        self.wire.extend(output.messages);
    }

    /// Hands over a message, and leaves the output with the branch.
    fn hand(&mut self, (to, envelope): (BranchId, Envelope)) {
        let now = self.now;
        self.branch(to.0).handle_message(now, envelope);
    }

    fn deliver(&mut self) {
        while let Some((to, envelope)) = self.wire.pop_front() {
            if !self.cut_off.contains(&to.0) && !self.cut_off.contains(&envelope.from.replica) {
                self.hand((to, envelope));
                self.flush(to.0);
            }
        }
    }

    /// Moves the clock to the next timer and fires it. Its messages stay on the wire.
    fn tick(&mut self, limit: Time) -> bool {
        let (wake, id) =
            self.branches.iter().map(|(id, branch)| (branch.wake(), *id)).min().unwrap();
        self.now = self.now.max(wake.min(limit));
        if wake <= limit {
            let now = self.now;
            self.branch(id).handle_timeout(now);
            self.flush(id);
        }
        wake <= limit
    }

    fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        self.deliver();
        while self.tick(end) {
            self.deliver();
        }
    }

    /// Hands over a request, and leaves the output with the branch.
    fn submit(&mut self, id: u32, request: Request) -> CallId {
        self.counter += 1;
        let (now, call) = (self.now, self.counter);
        self.branch(id).handle_request(now, call, request);
        call
    }

    fn send(&mut self, id: u32, request: Request) -> CallId {
        let call = self.submit(id, request);
        self.flush(id);
        call
    }

    fn wait_for(&mut self, call: CallId) -> Response {
        let end = self.now + Duration::from_secs(60);
        loop {
            self.deliver();
            if let Some(response) = self.responses.remove(&call) {
                return response;
            }
            assert!(self.tick(end), "the request was never answered");
        }
    }

    fn call(&mut self, id: u32, request: Request) -> Response {
        let call = self.send(id, request);
        self.wait_for(call)
    }

    fn perform(
        &mut self,
        id: u32,
        token: &mut Token,
        operation: Operation,
    ) -> Result<Answer, ProblemKind> {
        let mut reply = self.call(id, request(token, operation)).map_err(|problem| problem.kind)?;
        *token = reply.token.unwrap();
        Ok(reply.answers.remove(0))
    }

    /// An operation of a new session.
    fn once(&mut self, id: u32, operation: Operation) -> Result<Answer, ProblemKind> {
        self.perform(id, &mut Token::default(), operation)
    }

    fn ticketed(&mut self, id: u32, session: u128, counter: u64, operation: Operation) -> Request {
        let stamp = self
            .call(id, Request::probe(VersionVector::default(), Duration::ZERO))
            .unwrap()
            .stamp
            .unwrap();
        Request {
            ticket: Some(Ticket { session, counter, stamp }),
            ..request(&Token::default(), operation)
        }
    }

    fn balances(&self) -> Vec<i128> {
        self.branches.values().map(|branch| branch.status(&SHARED).balance.0).collect()
    }

    fn rights(&self) -> Vec<i128> {
        self.branches.values().map(|branch| branch.status(&SHARED).rights.0).collect()
    }
}
