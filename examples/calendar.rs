//! A shared calendar in which the last writer wins: `cargo run --example calendar`.
//!
//! Two clients that cannot reach each other both rename one meeting. If each then takes whatever
//! arrives, they swap titles and disagree for ever. So every write gets a timestamp that no other
//! write has, and a client keeps the value with the highest one, in whatever order they come.
//!
//! The timestamp is a [`Rank`]. It counts writes, not seconds, so no wrong clock can make a write
//! lose to one that its author had seen. The price of the design is that, of two concurrent writes
//! to one key, one vanishes without a word.
//!
//! Clients can exchange operations ([`ByOperations`]) or whole calendars ([`ByState`]).

mod support;

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;
use session_bank::causal::{Log, Origin, Rank, VersionVector, Write, WriteId};
use support::{Replica, report, send};

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    LastWriterWins,
    /// The mistake, for comparison.
    LastArrivalWins,
}

#[derive(Clone)]
struct Calendar {
    rule: Rule,
    entries: BTreeMap<&'static str, (Rank, String)>,
}

impl Calendar {
    fn new(rule: Rule) -> Self {
        Self { rule, entries: BTreeMap::new() }
    }

    /// The whole of the conflict resolution: per key, keep the value with the highest rank.
    fn offer(&mut self, key: &'static str, rank: Rank, value: String) {
        let is_later = self.entries.get(key).is_none_or(|(held, _)| *held < rank);
        if is_later || self.rule == Rule::LastArrivalWins {
            self.entries.insert(key, (rank, value));
        }
    }

    fn view(&self) -> String {
        let entries = self.entries.iter().map(|(key, (_, value))| format!("{key}: {value}\n"));
        entries.collect()
    }
}

/// What the two designs have in common.
trait Client: Replica {
    fn new(replica: u32, rule: Rule) -> Self;
    fn set(&mut self, key: &'static str, value: String);
    fn calendar(&self) -> &Calendar;
}

/// Sends each change. Messages are small, but every one must arrive, so the log keeps them all.
struct ByOperations {
    log: Log<(&'static str, String)>,
    calendar: Calendar,
}

impl Client for ByOperations {
    fn new(replica: u32, rule: Rule) -> Self {
        Self { log: Log::new(Origin::new(replica, 0)), calendar: Calendar::new(rule) }
    }

    fn set(&mut self, key: &'static str, value: String) {
        let write = self.log.write((key, value.clone()));
        self.calendar.offer(key, write.rank(), value);
    }

    fn calendar(&self) -> &Calendar {
        &self.calendar
    }
}

impl Replica for ByOperations {
    type Message = Write<(&'static str, String)>;

    fn edit(&mut self, random: &mut Rng) {
        set_at_random(self, random);
    }

    fn news_for(&self, peer: &Self) -> Vec<Self::Message> {
        self.log.missing(peer.log.applied(), usize::MAX).expect("the log is never trimmed")
    }

    fn receive(&mut self, message: Self::Message) {
        for write in self.log.receive(message) {
            let (key, value) = write.payload();
            self.calendar.offer(key, write.rank(), value.clone());
        }
    }

    fn view(&self) -> String {
        self.calendar.view()
    }
}

/// Sends the whole calendar. Messages are large, but any later one makes up for a lost one, so
/// there is no log: only a vector that says which writes the calendar reflects.
#[derive(Clone)]
struct ByState {
    origin: Origin,
    applied: VersionVector,
    calendar: Calendar,
}

impl Client for ByState {
    fn new(replica: u32, rule: Rule) -> Self {
        let origin = Origin::new(replica, 0);
        Self { origin, applied: VersionVector::default(), calendar: Calendar::new(rule) }
    }

    fn set(&mut self, key: &'static str, value: String) {
        let origin = self.origin;
        self.applied.insert(WriteId { origin, sequence: self.applied.get(origin) + 1 });
        self.calendar.offer(key, Rank { number: self.applied.count(), origin }, value);
    }

    fn calendar(&self) -> &Calendar {
        &self.calendar
    }
}

impl Replica for ByState {
    type Message = Self;

    fn edit(&mut self, random: &mut Rng) {
        set_at_random(self, random);
    }

    fn news_for(&self, peer: &Self) -> Vec<Self> {
        if peer.applied.covers(&self.applied) { Vec::new() } else { vec![self.clone()] }
    }

    /// The merge takes a maximum per key. A maximum is commutative, associative and idempotent, so
    /// the order of the states, the route they took and their repeats make no difference.
    fn receive(&mut self, theirs: Self) {
        self.applied.merge(&theirs.applied);
        for (key, (rank, value)) in theirs.calendar.entries {
            self.calendar.offer(key, rank, value);
        }
    }

    fn view(&self) -> String {
        self.calendar.view()
    }
}

fn set_at_random(client: &mut impl Client, random: &mut Rng) {
    let keys = ["calObj1", "calObj2", "calObj3"];
    client.set(keys[random.usize(..keys.len())], format!("Meeting {}", random.u32(..)));
}

fn demonstrate<C: Client>(out: &mut impl io::Write, design: &str) -> io::Result<()> {
    let meeting = |title| format!("{title}, 9 November 2020, 12:00");
    let mut show = |when, clients: [&C; 2]| {
        (1..).zip(clients).try_for_each(|(number, client)| {
            let (rank, value) = &client.calendar().entries["calObj1"];
            writeln!(out, "  {when}, client {number}: {value} (timestamp {})", rank.number)
        })
    };
    let [mut one, mut two] = [1, 2].map(|replica| C::new(replica, Rule::LastWriterWins));
    one.set("calObj1", meeting("SCC 311"));
    send(&one, &mut two);
    show("at first", [&one, &two])?;

    // The network splits. Work on another entry runs each client's count of writes up.
    (2..100).for_each(|draft| one.set("calObj2", format!("Draft {draft}")));
    (2..90).for_each(|draft| two.set("calObj3", format!("Draft {draft}")));
    one.set("calObj1", meeting("Research Meeting"));
    two.set("calObj1", meeting("Staff Meeting"));
    show("apart", [&one, &two])?;

    send(&two, &mut one);
    send(&one, &mut two);
    show("healed", [&one, &two])?;

    report(out, &format!("{design}, last writer wins"), |at, _| C::new(at, Rule::LastWriterWins))?;
    report(out, &format!("{design}, last arrival wins"), |at, _| C::new(at, Rule::LastArrivalWins))
}

pub(crate) fn run(out: &mut impl io::Write) -> io::Result<()> {
    writeln!(out, "Sending operations")?;
    demonstrate::<ByOperations>(out, "operations")?;
    writeln!(out, "Merging states")?;
    demonstrate::<ByState>(out, "states")
}

fn main() -> io::Result<()> {
    run(&mut io::stdout())
}
