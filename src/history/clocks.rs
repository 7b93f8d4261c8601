//! Lamport clocks, worked out from a recorded run by the rules of the course's assignment.
//!
//! Each customer and branch has a counter. A send adds one to it, and a receive sets it to the
//! larger of its own and the send's, plus one. A branch that takes a write sends it to each peer at
//! once, and the peer receives it when it applies it, by whichever way it came. Replies, failed
//! tries and repeats are no events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::bank::{Attempt, BranchId, CustomerId, Event, Operation, Outcome, Text, Timed, count};
use crate::causal::{VersionVector, WriteId};
use crate::scenario::{ClockEvent, ClockFiles, Direction, Party, request_ids};

/// Takes the events of a history one by one, and then gives them clocks.
#[derive(Default)]
pub(crate) struct Clocks {
    declared: BTreeSet<BranchId>,
    requests: BTreeMap<CustomerId, Vec<Request>>,
    /// The latest request of each customer with each step number.
    latest: BTreeMap<(CustomerId, u64), usize>,
    arrivals: BTreeMap<BranchId, VecDeque<Arrival>>,
}

/// One operation of a customer, with all its tries.
struct Request {
    step: u64,
    id: Option<u64>,
    interface: &'static str,
    /// Where its last try went.
    branch: BranchId,
}

/// What came to a branch.
enum Arrival {
    Request {
        attempt: Attempt,
        interface: &'static str,
        write: Option<WriteId>,
    },
    Write(WriteId),
    /// A state, with all these writes.
    Writes(VersionVector),
}

impl Clocks {
    pub fn record(&mut self, timed: &Timed) {
        let (origin, arrival) = match &timed.event {
            Event::Began { branches, .. } => return self.declared.extend(branches),
            Event::Sent { attempt, branch, operation, id, .. } => {
                return self.record_try(*attempt, *branch, operation, *id);
            }
            Event::Served {
                origin,
                attempt: Some(attempt),
                operation,
                outcome: Outcome::Answered(answer),
                ..
            } => {
                let (attempt, interface) = (*attempt, operation.interface());
                (origin, Arrival::Request { attempt, interface, write: answer.write })
            }
            Event::Applied { origin, write, .. } => (origin, Arrival::Write(*write)),
            Event::Started { origin, applied, .. } | Event::Merged { origin, applied, .. } => {
                (origin, Arrival::Writes(applied.clone()))
            }
            _ => return,
        };
        self.arrivals.entry((*origin).into()).or_default().push_back(arrival);
    }

    fn record_try(
        &mut self,
        attempt: Attempt,
        branch: BranchId,
        asked: &Operation,
        id: Option<u64>,
    ) {
        let (requests, step) = (self.requests.entry(attempt.customer).or_default(), attempt.step);
        match self.latest.get(&(attempt.customer, step)).filter(|_| attempt.number > 1) {
            Some(index) => requests[*index].branch = branch,
            None => {
                self.latest.insert((attempt.customer, step), requests.len());
                requests.push(Request { step, id, interface: asked.interface(), branch });
            }
        }
    }

    /// The three files and a note on what they leave out, or why the history cannot give them.
    pub fn finish(self) -> Result<(ClockFiles, Option<String>), String> {
        let sent: usize = self.requests.values().map(Vec::len).sum();
        let Timelines { customers, branches } = self.timelines();
        let served: usize = customers.len();
        if served == 0 {
            return Err(
                "the history has no request that both its customer and its branch recorded".into(),
            );
        }
        let note = (served < sent).then(|| {
            let missing = count((sent - served) as u64, "request");
            format!("the clocks leave out {missing} that no branch is recorded to have answered")
        });
        Ok((ClockFiles::of(tick(customers, branches)?), note))
    }

    /// Who sent and received which message, in each process's own order.
    fn timelines(self) -> Timelines {
        let requests: Vec<_> = (self.requests.iter())
            .flat_map(|(customer, requests)| requests.iter().map(|request| (*customer, request)))
            .collect();
        let ids = request_ids(&requests.iter().map(|(_, request)| request.id).collect::<Vec<_>>());
        let mut unserved = BTreeMap::<_, VecDeque<usize>>::new();
        for (index, (customer, request)) in requests.iter().enumerate() {
            let key = (*customer, request.step, request.branch, request.interface);
            unserved.entry(key).or_default().push_back(index);
        }

        // Which request each arrival is, and so which request each write came of.
        let (mut served, mut writes) = (BTreeMap::new(), BTreeMap::new());
        for (branch, arrivals) in &self.arrivals {
            for (place, arrival) in arrivals.iter().enumerate() {
                if let Arrival::Request { attempt, interface, write } = arrival
                    && write.is_none_or(|write| !writes.contains_key(&write))
                    && let Some(index) = unserved
                        .get_mut(&(attempt.customer, attempt.step, *branch, *interface))
                        .and_then(VecDeque::pop_front)
                {
                    served.insert((*branch, place), index);
                    writes.extend(write.map(|write| (write, index)));
                }
            }
        }

        let message = |index: usize, from, to| {
            let interface = requests[index].1.interface;
            let interface = match from {
                Party::Customer(_) => interface.into(),
                Party::Branch(_) => ClockEvent::propagation(interface),
            };
            Message { index, request: ids[index], interface, from, to }
        };
        let mut timelines = Timelines::default();
        for (branch, arrivals) in &self.arrivals {
            let (here, mut seen) = (party(*branch), VersionVector::default());
            let mut timeline = VecDeque::new();
            for (place, arrival) in arrivals.iter().enumerate() {
                if let Some(&index) = served.get(&(*branch, place)) {
                    let request = message(index, Party::Customer(requests[index].0.0), here);
                    timelines.customers.insert(index, request.clone());
                    timeline.push_back(request);
                    if let Arrival::Request { write: Some(_), .. } = arrival {
                        let peers = self.declared.iter().filter(|peer| *peer != branch);
                        timeline.extend(peers.map(|peer| message(index, here, party(*peer))));
                    }
                }
                for (write, index) in arrival.news(&mut seen, &writes) {
                    let origin = party(write.origin.into());
                    timeline.extend((origin != here).then(|| message(index, origin, here)));
                }
            }
            timelines.branches.insert(here, timeline);
        }
        timelines
    }
}

impl Arrival {
    /// The writes that it brings to a branch that has `seen` some, each with its request.
    fn news(
        &self,
        seen: &mut VersionVector,
        known: &BTreeMap<WriteId, usize>,
    ) -> Vec<(WriteId, usize)> {
        let heads = match self {
            Self::Request { .. } => Vec::new(),
            Self::Write(write) => vec![*write],
            Self::Writes(set) => set.iter().collect(),
        };
        let mut news = Vec::new();
        for head in heads {
            if !seen.contains(head) {
                let first = WriteId { sequence: seen.get(head.origin) + 1, ..head };
                news.extend(known.range(first..=head).map(|(write, index)| (*write, *index)));
                seen.insert(head);
            }
        }
        news
    }
}

fn party(branch: BranchId) -> Party {
    Party::Branch(branch.0.into())
}

#[derive(Clone)]
struct Message {
    /// Which request it is about. Their ids may repeat.
    index: usize,
    request: u64,
    interface: Text,
    from: Party,
    to: Party,
}

impl Message {
    fn event(self, party: Party, clock: u64) -> ClockEvent {
        let direction = match self.from {
            from if from != party => Direction::ReceivedFrom(from),
            Party::Customer(_) => Direction::Request,
            Party::Branch(_) => Direction::SentTo(self.to),
        };
        ClockEvent { request: self.request, clock, party, direction, interface: self.interface }
    }
}

#[derive(Default)]
struct Timelines {
    /// The requests that were served, in the order of their customers and then of sending.
    customers: BTreeMap<usize, Message>,
    /// What each branch sent and received.
    branches: BTreeMap<Party, VecDeque<Message>>,
}

/// Gives each send and receive its clock. A branch goes on until it meets a receive whose send has
/// no clock yet, and then the next branch has its turn.
fn tick(
    customers: BTreeMap<usize, Message>,
    mut branches: BTreeMap<Party, VecDeque<Message>>,
) -> Result<Vec<ClockEvent>, String> {
    let (mut clocks, mut in_flight) = (BTreeMap::<Party, u64>::new(), BTreeMap::new());
    let mut events = Vec::new();
    let mut step = |party: Party, message: &Message| {
        let (clock, key) = (clocks.entry(party).or_default(), (message.index, message.to));
        if message.from == party {
            *clock += 1;
            in_flight.insert(key, *clock);
        } else if let Some(sent) = in_flight.remove(&key) {
            *clock = sent.max(*clock) + 1;
        } else {
            return false;
        }
        events.push(message.clone().event(party, *clock));
        true
    };
    for request in customers.values() {
        step(request.from, request);
    }
    while !branches.is_empty() {
        let mut is_stuck = true;
        for (branch, timeline) in &mut branches {
            while timeline.front().is_some_and(|message| step(*branch, message)) {
                timeline.pop_front();
                is_stuck = false;
            }
        }
        branches.retain(|_, timeline| !timeline.is_empty());
        if let Some(branch) = branches.keys().next().filter(|_| is_stuck) {
            return Err(format!(
                "{branch} applies a write before it is sent: give each branch's histories in the \
                 order in which they were recorded"
            ));
        }
    }
    Ok(events)
}
