//! Judges the three files of the course's assignment on Lamport clocks.
//!
//! Many runs are right, so nothing is compared with a run of ours. The files must tell of the
//! messages that the input calls for, each sent and received once, with clocks that keep Lamport's
//! condition: an event has a higher clock than whatever happened before it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::mark::{Grade, Mistake, Spot, share};
use crate::bank::{Escaped, Money, SHARED, Target, Text};
use crate::scenario::{ClockEvent, ClockFiles, Direction, Party, Scenario, Step, request_ids};

/// Grades the files by the input. A request is right if no mistake is about it. Also gives the
/// files as they were understood, which is with their labels mended.
pub(crate) fn grade(scenario: &Scenario, mut files: ClockFiles) -> (Grade, ClockFiles) {
    let requests = requests(scenario);
    let mut slips = Mistakes::default();
    check_agreement(&mut files, &mut slips);
    mend_labels(&requests, &mut files.branches, &mut slips);

    let events: Vec<_> = files.customers.iter().chain(&files.branches).collect();
    let mut mistakes = Mistakes::default();
    check_rising(&events, &mut mistakes);
    check_sending_order(&requests, &files.customers, &mut mistakes);
    let mut messages = Messages::new(&events);
    messages.check_pairs(&mut mistakes);
    let branches: Vec<_> = scenario.branches.keys().map(|id| Party::Branch(id.0.into())).collect();
    for request in &requests {
        messages.follow(request, &branches, &mut mistakes);
    }
    messages.check_none_left(&mut mistakes);

    let ids: BTreeSet<_> = requests.iter().map(|request| request.id).collect();
    let sound = requests.iter().filter(|request| !mistakes.requests.contains(&request.id));
    let surplus = mistakes.requests.difference(&ids).count();
    let mut grade = Grade {
        events: requests.len(),
        right: sound.clone().filter(|request| !slips.requests.contains(&request.id)).count(),
        surplus,
        share: share(sound.count(), requests.len() + surplus),
        mistakes: mistakes.all,
        ..Grade::default()
    };
    if grade.mistakes.is_empty() && !slips.all.is_empty() {
        grade.notes.push("the clocks themselves keep Lamport's rules".into());
    }
    grade.mistakes.extend(slips.all.into_iter().map(Mistake::into_slip));
    (grade, files)
}

#[derive(Default)]
struct Mistakes {
    all: Vec<Mistake>,
    requests: BTreeSet<u64>,
}

impl Mistakes {
    fn add(&mut self, name: &str, request: u64, event: Option<&ClockEvent>, story: String) {
        self.requests.insert(request);
        let spot = event.cloned().map(Spot::Clock);
        self.all.push(Mistake::new(name, format!("request {request}: {story}"), spot));
    }

    /// Tells of an event, and then of what is wrong with it.
    fn blame(&mut self, name: &str, event: &ClockEvent, why: impl Display) {
        self.add(name, event.request, Some(event), format!("{}, {why}", tell(event)));
    }
}

/// One event of the input.
struct Request<'a> {
    id: u64,
    customer: Party,
    step: &'a Step,
    /// In some order of the customers the balance is too small for it, and then no peer hears of it.
    may_be_refused: bool,
}

fn requests(scenario: &Scenario) -> Vec<Request<'_>> {
    let mut steps: Vec<_> = (scenario.visits.iter())
        .flat_map(|visit| visit.steps.iter().map(|step| (visit.customer, step)))
        .collect();
    steps.sort_by_key(|(customer, _)| *customer);
    let ids = request_ids(&steps.iter().map(|(_, step)| step.id).collect::<Vec<_>>());

    // At worst a debit comes after all of the other customers' debits, and none of their credits.
    let (mut debits, mut own_debits) = (BTreeMap::<_, Money>::new(), BTreeMap::<_, Money>::new());
    for (customer, step) in &steps {
        for (account, money) in step.operation.debits() {
            *debits.entry(account).or_default() += money;
            *own_debits.entry((customer, account)).or_default() += money;
        }
    }
    let mut own_change = BTreeMap::<_, Money>::new();
    let mut requests = Vec::new();
    for ((customer, step), id) in steps.iter().zip(ids) {
        let mut may_be_refused = false;
        for (account, money) in step.operation.debits() {
            let opening = if *account == SHARED { scenario.opening } else { Money::ZERO };
            let others = debits[account] - own_debits[&(customer, account)];
            let change = own_change.entry((customer, account)).or_default();
            *change += -money;
            may_be_refused |= opening + *change - others < Money::ZERO;
        }
        let credits = step.operation.changes().filter(|(_, money)| *money > Money::ZERO);
        for (account, money) in credits.filter(|_| !may_be_refused) {
            *own_change.entry((customer, account)).or_default() += money;
        }
        requests.push(Request { id, customer: Party::Customer(customer.0), step, may_be_refused });
    }
    requests
}

/// `branch 2 receives propagate_deposit from branch 1 at clock 4`.
pub(crate) fn tell(event: &ClockEvent) -> String {
    let ClockEvent { party, clock, .. } = event;
    let interface = Escaped(&event.interface);
    match event.direction {
        Direction::Request => format!("{party} sends {interface} at clock {clock}"),
        Direction::SentTo(other) => {
            format!("{party} sends {interface} to {other} at clock {clock}")
        }
        Direction::ReceivedFrom(other) => {
            format!("{party} receives {interface} from {other} at clock {clock}")
        }
    }
}

fn check_rising(events: &[&ClockEvent], mistakes: &mut Mistakes) {
    let mut clocks = BTreeMap::new();
    for event in events {
        if let Some(before) =
            clocks.insert(event.party, event.clock).filter(|at| *at >= event.clock)
        {
            let why = format!("but its clock was {before} already: it must rise");
            mistakes.blame("clock must rise", event, why);
        }
    }
}

/// A customer sends its requests in the input's order.
fn check_sending_order(requests: &[Request], sent: &[ClockEvent], mistakes: &mut Mistakes) {
    let mut places = BTreeMap::<_, Vec<usize>>::new();
    for (place, request) in requests.iter().enumerate().rev() {
        places.entry((request.customer, request.id)).or_default().push(place);
    }
    let mut last_sent = BTreeMap::new();
    for event in sent.iter().filter(|event| event.direction == Direction::Request) {
        let Some(place) = places.get_mut(&(event.party, event.request)).and_then(Vec::pop) else {
            continue;
        };
        if let Some(later) = last_sent.insert(event.party, place).filter(|last| *last > place) {
            let later = requests[later].id;
            let why = format!("after request {later}, which follows it in the input");
            mistakes.blame("out of order", event, why);
        }
    }
}

/// Which message an event is about. A customer's request has no receiver, as in the files.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    request: u64,
    interface: Text,
    pub from: Party,
    to: Option<Party>,
}

impl Route {
    pub fn of(event: &ClockEvent) -> Self {
        let (from, to) = match event.direction {
            Direction::Request => (event.party, None),
            Direction::SentTo(other) => (event.party, Some(other)),
            Direction::ReceivedFrom(other @ Party::Customer(_)) => (other, None),
            Direction::ReceivedFrom(other) => (other, Some(event.party)),
        };
        Self { request: event.request, interface: event.interface.clone(), from, to }
    }
}

/// The sends and receives of one route, the earliest last. There are several if ids repeat.
#[derive(Default)]
struct Ends<'a> {
    sends: Vec<&'a ClockEvent>,
    receives: Vec<&'a ClockEvent>,
}

struct Messages<'a>(BTreeMap<Route, Ends<'a>>);

impl<'a> Messages<'a> {
    fn new(events: &[&'a ClockEvent]) -> Self {
        let mut routes = BTreeMap::<Route, Ends>::new();
        for event in events.iter().rev() {
            let ends = routes.entry(Route::of(event)).or_default();
            match event.direction {
                Direction::ReceivedFrom(_) => ends.receives.push(event),
                _ => ends.sends.push(event),
            }
        }
        // Requests that share an id may go to several branches, which are listed one by one.
        for ends in routes.values_mut() {
            ends.receives.sort_by_key(|event| std::cmp::Reverse(event.clock));
        }
        Self(routes)
    }

    /// Each receive has a send with a lower clock.
    fn check_pairs(&mut self, mistakes: &mut Mistakes) {
        for (Route { from, .. }, Ends { sends, receives }) in &mut self.0 {
            for (receive, send) in receives.iter().rev().zip(sends.iter().rev()) {
                if receive.clock <= send.clock {
                    let sent = send.clock;
                    let why = format!("but it was sent at {sent}: a receive needs a higher clock");
                    mistakes.blame("clock too low", receive, why);
                }
            }
            for receive in receives.drain(..receives.len().saturating_sub(sends.len())) {
                mistakes.blame("never sent", receive, format!("but {from} has no such send"));
            }
        }
    }

    /// Takes the events that a request calls for, and tells of those that are missing.
    fn follow(&mut self, request: &Request, branches: &[Party], mistakes: &mut Mistakes) {
        let (id, customer, operation) = (request.id, request.customer, &request.step.operation);
        let interface = operation.interface();
        let route = Route { request: id, interface: interface.into(), from: customer, to: None };
        let ends = self.0.entry(route).or_default();
        let Some(send) = ends.sends.pop() else {
            let story = format!("{customer} never sends its {interface}");
            return mistakes.add("never sent", id, None, story);
        };
        let target = match request.step.target {
            Target::Branch(branch) => Some(Party::Branch(branch.0.into())),
            _ => None,
        };
        let is_at_target = |event: &&ClockEvent| {
            target.map_or_else(|| branches.contains(&event.party), |target| target == event.party)
        };
        let Some(place) = ends.receives.iter().rposition(is_at_target) else {
            let who = target.map_or("no branch".into(), |target| format!("{target} never"));
            let story = format!("{who} receives the {interface} of {customer}");
            return mistakes.add("never received", id, Some(send), story);
        };
        let arrival = ends.receives.remove(place);
        if operation.is_write() {
            self.follow_write(request, arrival, branches, mistakes);
        }
    }

    /// A write goes to every other branch, after it has arrived at its own.
    fn follow_write(
        &mut self,
        request: &Request,
        arrival: &ClockEvent,
        branches: &[Party],
        mistakes: &mut Mistakes,
    ) {
        let (id, from, interface) = (request.id, arrival.party, &arrival.interface);
        let route = |peer: &Party| Route {
            request: id,
            interface: ClockEvent::propagation(interface),
            from,
            to: Some(*peer),
        };
        let peers = || branches.iter().filter(|peer| **peer != from);
        let is_sent = |peer| self.0.get(&route(peer)).is_some_and(|ends| !ends.sends.is_empty());
        if request.may_be_refused && !peers().any(is_sent) {
            return;
        }
        for peer in peers() {
            let ends = self.0.entry(route(peer)).or_default();
            match (ends.sends.pop(), ends.receives.pop()) {
                (None, _) => {
                    let story = format!("{from} never sends the {interface} on to {peer}");
                    mistakes.add("not passed on", id, Some(arrival), story);
                }
                (send, None) => {
                    let story = format!("{peer} never receives the {interface} from {from}");
                    mistakes.add("never received", id, send, story);
                }
                (Some(send), _) if send.clock <= arrival.clock => {
                    let why = format!("but receives the request only at {}", arrival.clock);
                    mistakes.blame("clock too low", send, why);
                }
                _ => {}
            }
        }
    }

    /// Tells of the events that no request calls for, unless an earlier mistake explains them.
    fn check_none_left(&self, mistakes: &mut Mistakes) {
        for (route, ends) in &self.0 {
            let left = ends.sends.first().or(ends.receives.first());
            if let Some(event) = left.filter(|_| !mistakes.requests.contains(&route.request)) {
                mistakes.blame("surplus", event, "which the input does not call for");
            }
        }
    }
}

/// Puts right the sender and the interface of each receive whose request leaves no doubt of them,
/// so that a wrong comment does not hide right clocks.
fn mend_labels(requests: &[Request], events: &mut [ClockEvent], slips: &mut Mistakes) {
    let mut by_id = BTreeMap::<_, Vec<_>>::new();
    requests.iter().for_each(|request| by_id.entry(request.id).or_default().push(request));
    for event in events {
        let Some([request]) = by_id.get(&event.request).map(Vec::as_slice) else { continue };
        let Target::Branch(home) = request.step.target else { continue };
        let (home, interface) = (Party::Branch(home.0.into()), request.step.operation.interface());
        let (direction, interface) = match event.direction {
            Direction::ReceivedFrom(Party::Customer(_)) if event.party == home => {
                (Direction::ReceivedFrom(request.customer), interface.into())
            }
            Direction::ReceivedFrom(Party::Branch(_)) if event.party != home => {
                (Direction::ReceivedFrom(home), ClockEvent::propagation(interface))
            }
            Direction::SentTo(Party::Branch(_)) => {
                (event.direction, ClockEvent::propagation(interface))
            }
            _ => continue,
        };
        let (name, why) = match direction {
            Direction::ReceivedFrom(sender) if direction != event.direction => {
                ("wrong sender", format!("its comment should name the sender, {sender}"))
            }
            _ if interface != event.interface => {
                ("wrong interface", format!("its interface should be {interface}"))
            }
            _ => continue,
        };
        let story = format!("{}, but {why}", tell(event));
        (event.direction, event.interface) = (direction, interface);
        slips.add(name, event.request, Some(event), story);
    }
}

/// The list of all events holds those of the other two parts, and no more. If either side is
/// missing, the other is enough to judge the clocks by.
fn check_agreement(files: &mut ClockFiles, slips: &mut Mistakes) {
    let mut lacks = |part: &str| {
        slips.all.push(Mistake::new("missing part", format!("the result lacks {part}"), None));
    };
    if files.is_empty() {
        return;
    } else if files.requests.is_empty() {
        return lacks("its third part, the list of all events");
    } else if files.customers.is_empty() && files.branches.is_empty() {
        files.requests.sort_by_key(|event| event.clock);
        *files = ClockFiles::of(std::mem::take(&mut files.requests));
        return lacks("its first two parts, the events by customer and by branch");
    }
    let mut surplus = BTreeMap::<&ClockEvent, isize>::new();
    let by_party = files.customers.iter().chain(&files.branches);
    by_party.for_each(|event| *surplus.entry(event).or_default() -= 1);
    files.requests.iter().for_each(|event| *surplus.entry(event).or_default() += 1);
    for (event, surplus) in surplus {
        let own =
            if matches!(event.party, Party::Customer(_)) { "customers'" } else { "branches'" };
        let (has, lacks) = match surplus {
            0 => continue,
            1.. => ("requests'", own),
            _ => (own, "requests'"),
        };
        let story = format!("{} in the {has} file, but not in the {lacks}", tell(event));
        slips.add("files differ", event.request, Some(event), story);
    }
}
