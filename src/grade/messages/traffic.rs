//! The calls of one run, each with the event of the input that it is about.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::protobuf::Message;
use crate::bank::{BranchId, CustomerId, Money, Operation, SHARED, Target, Time};
use crate::scenario::Scenario;

/// The most calls that are noted. Later ones pass unseen.
const CALLS: usize = 5_000;
/// The largest input that is followed.
const EVENTS: usize = 100;
const BRANCHES: usize = 12;
/// A smaller number in a message may well be an id or a clock.
const LEAST_AMOUNT: Money = Money(100);

/// One event of the input.
#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub customer: CustomerId,
    pub branch: BranchId,
    pub operation: Operation,
    /// The balance after it, if the customers run in turn.
    after: Money,
    /// The customer's calls for it: a first try, and any repeats.
    pub tries: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// A customer's try at this event.
    Request(usize),
    /// It passes on the write of this event.
    Propagation(usize),
    /// Anything else. If it was made during a request, the port that was serving that.
    Other(Option<u16>),
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub port: u16,
    /// Without its service.
    pub method: String,
    pub request: Message,
    pub role: Role,
    pub sent: Time,
    /// How long its caller waits for it.
    pub deadline: Option<Duration>,
    pub was_held: bool,
    /// Absent while it is held back.
    pub delivered: Option<Time>,
    pub reply: Option<Reply>,
}

#[derive(Clone, Debug)]
pub(crate) struct Reply {
    pub at: Time,
    /// The first message, or the error.
    pub content: Result<Message, String>,
}

/// What calls of one kind have in common: the method, and the words in the request.
type Form = (String, Vec<String>);

impl Call {
    fn form(&self) -> Form {
        (self.method.to_lowercase(), self.request.words().collect())
    }
}

fn says_query((method, words): &Form) -> bool {
    words.iter().chain([method]).any(|word| word.contains("query"))
}

/// The forms that a program's calls have been seen to have. They help where the numbers do not.
#[derive(Clone, Debug, Default)]
pub(crate) struct Habits {
    queries: BTreeSet<Form>,
    writes: BTreeSet<Form>,
    propagations: BTreeSet<Form>,
}

impl Habits {
    fn is_query(&self, form: &Form) -> bool {
        says_query(form) || self.queries.contains(form) && !self.writes.contains(form)
    }

    fn may_be_query(&self, form: &Form) -> bool {
        let is_like = |known: &Form| !says_query(known) && known.0 == form.0;
        says_query(form) || self.queries.is_empty() || self.queries.iter().any(is_like)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Traffic {
    pub events: Vec<Event>,
    /// In the order in which they were sent.
    pub calls: Vec<Call>,
    pub branches: Vec<BranchId>,
    pub habits: Habits,
    /// The events of each customer entry.
    pub(super) visits: Vec<Range<usize>>,
    opening: Money,
}

impl Traffic {
    /// None for an input that is large, or that has more than the course's events.
    pub fn new(scenario: &Scenario, habits: Habits) -> Option<Self> {
        let (mut events, mut visits, mut after) = (Vec::new(), Vec::new(), scenario.opening);
        for visit in &scenario.visits {
            visits.push(events.len()..events.len() + visit.steps.len());
            for step in &visit.steps {
                let Target::Branch(branch) = step.target else { return None };
                let operation = step.operation.clone();
                after += match operation {
                    _ if *operation.account() != SHARED || events.len() == EVENTS => return None,
                    Operation::Deposit { money, .. } => money,
                    Operation::Withdraw { money, .. } if money <= after => -money,
                    Operation::Withdraw { .. } | Operation::Query { .. } => Money::ZERO,
                    _ => return None,
                };
                let customer = visit.customer;
                events.push(Event { customer, branch, operation, after, tries: Vec::new() });
            }
        }
        let (branches, opening) =
            (Vec::from_iter(scenario.branches.keys().copied()), scenario.opening);
        (branches.len() <= BRANCHES).then(|| Self {
            events,
            calls: Vec::new(),
            branches,
            habits,
            visits,
            opening,
        })
    }

    /// Whether each amount in the input can stand for only one write.
    pub fn is_telling(&self) -> bool {
        let writes = || self.events.iter().enumerate().filter(|(_, it)| it.operation.is_write());
        writes().all(|(place, write)| {
            let money = write.operation.money();
            let is_alike = |other: &Event| other.operation.money() == money || other.after == money;
            money >= LEAST_AMOUNT
                && money != self.opening
                && !writes().any(|(at, other)| at != place && is_alike(other))
        })
    }

    /// Whether a customer's write was found among the calls.
    pub fn is_followed(&self) -> bool {
        self.events.iter().any(|event| event.operation.is_write() && !event.tries.is_empty())
    }

    pub fn is_full(&self) -> bool {
        self.calls.len() == CALLS
    }

    /// Notes a call that has just been sent, and gives its place.
    pub fn send(
        &mut self,
        port: u16,
        path: &str,
        request: Message,
        deadline: Option<Duration>,
        now: Time,
    ) -> Option<usize> {
        let place = (!self.is_full()).then_some(self.calls.len())?;
        let (method, role) = (path.rsplit('/').next()?.into(), Role::Other(None));
        let mut call = Call {
            port,
            method,
            request,
            role,
            sent: now,
            deadline,
            was_held: false,
            delivered: None,
            reply: None,
        };
        call.role = self.role(&call);
        let forms = match call.role {
            Role::Request(event) => {
                self.events[event].tries.push(place);
                self.events[event].operation.is_write().then_some(&mut self.habits.writes)
            }
            Role::Propagation(_) => Some(&mut self.habits.propagations),
            Role::Other(_) => None,
        };
        forms.into_iter().for_each(|forms| _ = forms.insert(call.form()));
        self.calls.push(call);
        Some(place)
    }

    pub fn answer(&mut self, place: usize, reply: Reply) {
        self.calls[place].reply = Some(reply);
        if let Role::Request(event) = self.calls[place].role
            && !self.is_followed()
            && self.has_read(event)
        {
            self.habits.queries.insert(self.calls[place].form());
        }
    }

    pub fn last_try(&self, event: usize) -> Option<&Call> {
        self.events[event].tries.last().map(|place| &self.calls[*place])
    }

    /// The port that took an event's first try.
    pub fn port_of(&self, event: usize) -> Option<u16> {
        self.events[event].tries.first().map(|place| self.calls[*place].port)
    }

    /// The port of each branch, as the first request for it shows. Writes are the surer sign.
    pub fn homes(&self) -> BTreeMap<BranchId, u16> {
        let mut homes = BTreeMap::new();
        let all = 0..self.events.len();
        let writes = all.clone().filter(|event| self.events[*event].operation.is_write());
        let writes = writes.map(|event| (event, self.port_of(event)));
        let reads = all.filter(|event| self.has_read(*event));
        let reads = reads.map(|event| (event, self.last_try(event).map(|call| call.port)));
        for (event, port) in writes.chain(reads) {
            if let Some(port) = port.filter(|port| !homes.values().any(|home| home == port)) {
                homes.entry(self.events[event].branch).or_insert(port);
            }
        }
        homes
    }

    /// Whether the event is a query whose last try was answered with what may be a balance.
    fn has_read(&self, event: usize) -> bool {
        let Event { operation, after, .. } = &self.events[event];
        let reply =
            self.last_try(event).and_then(|call| call.reply.as_ref()?.content.as_ref().ok());
        let is_balance = |number| number >= LEAST_AMOUNT || number == *after;
        !operation.is_write()
            && reply.is_some_and(|reply| *after == Money::ZERO || reply.has_number(&is_balance))
    }

    /// The last event of a visit that has been tried, and the events after it.
    fn progress(&self, visit: &Range<usize>) -> (Option<usize>, Range<usize>) {
        let current = visit.clone().rfind(|event| !self.events[*event].tries.is_empty());
        (current, current.map_or(visit.start, |event| event + 1)..visit.end)
    }

    fn role(&self, call: &Call) -> Role {
        let form = call.form();
        let is_write = |event: &usize| self.events[*event].operation.is_write();
        let amount = |event: usize| self.events[event].operation.money();
        let has_amount = |event: &usize| call.request.carries(amount(*event));
        let progress = || self.visits.iter().map(|visit| self.progress(visit));

        let new = progress().filter_map(|(_, mut rest)| rest.find(is_write)).find(has_amount);
        let new = new.filter(|_| !says_query(&form));
        let repeats = |event: &usize| {
            let last = self.last_try(*event).filter(|last| last.reply.is_some());
            last.is_some_and(|last| last.port == call.port && last.form() == form)
        };
        let current = progress().filter_map(|(current, _)| current);
        let repeated = current.filter(is_write).filter(has_amount).find(repeats);
        let passes_on = |event: &usize| {
            let after = self.events[*event].after;
            self.port_of(*event).is_some_and(|origin| origin != call.port)
                && (has_amount(event) || after >= LEAST_AMOUNT && call.request.carries(after))
        };
        let old = (0..self.events.len()).filter(is_write).filter(passes_on);
        let old = old.max_by_key(|event| self.events[*event].tries[0]);
        let old = old.filter(|_| !self.habits.is_query(&form));

        match (new, repeated, old) {
            (Some(new), _, Some(old))
                if [amount(old), self.events[old].after].contains(&amount(new))
                    && self.is_awaited(old, call.port, &form) =>
            {
                Role::Propagation(old)
            }
            (Some(event), ..) | (_, Some(event), _) => Role::Request(event),
            (.., Some(old)) => Role::Propagation(old),
            _ => self.query(call, &form),
        }
    }

    /// Where two writes have the same amount: whether a call is more likely to pass on the earlier.
    fn is_awaited(&self, write: usize, port: u16, form: &Form) -> bool {
        match (self.habits.propagations.contains(form), self.habits.writes.contains(form)) {
            (true, false) => true,
            (false, true) if !self.habits.propagations.is_empty() => false,
            _ => {
                !self.calls.iter().any(|it| it.port == port && it.role == Role::Propagation(write))
            }
        }
    }

    /// The role of a call that carries no amount.
    fn query(&self, call: &Call, form: &Form) -> Role {
        let is_open = |call: &&Call| call.reply.is_none() && matches!(call.role, Role::Request(_));
        let serving = self.calls.iter().rfind(is_open).map(|open| open.port);
        if !self.habits.may_be_query(form) || serving.is_some() && !self.habits.is_query(form) {
            return Role::Other(serving);
        }
        let is_read = |event: &usize| !self.events[*event].operation.is_write();
        let mut candidates = Vec::new();
        for (current, mut rest) in self.visits.iter().map(|visit| self.progress(visit)) {
            let last = current.and_then(|event| self.last_try(event));
            if last.is_some_and(|last| last.reply.is_none()) {
                continue;
            }
            // What did not bring a balance was turned away, or was a greeting and not the query.
            let is_again = last.is_some_and(|last| last.port == call.port || last.form() != *form);
            let again = current.filter(is_read).filter(|it| is_again && !self.has_read(*it));
            candidates.extend(again.or(rest.next().filter(is_read)));
        }
        // With several customers under way, it is the one who is due at this port.
        let homes = self.homes();
        let is_due = |event: &&usize| match homes.get(&self.events[**event].branch) {
            Some(home) => *home == call.port,
            None => !homes.values().any(|home| *home == call.port),
        };
        let event = candidates.iter().find(is_due).or(candidates.first());
        event.map_or(Role::Other(serving), |event| Role::Request(*event))
    }
}
