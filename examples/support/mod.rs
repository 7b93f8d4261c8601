//! A bad network on which to try a design: it reorders, repeats and loses messages.
//!
//! A design *converges* if replicas that have applied the same writes show the same thing. So a run
//! makes random edits, keeps sending until no replica lacks a write, and only then compares.

use std::io;

use fastrand::Rng;

const RUNS: u64 = 300;
const REPLICAS: u32 = 4;
const EDITS: u32 = 40;

/// One copy of the shared data.
pub(crate) trait Replica {
    type Message: Clone;

    /// Makes a random change, as a user would, without asking any other replica.
    fn edit(&mut self, random: &mut Rng);

    /// What to send to `peer`: nothing once it has caught up. This looks only at the peer's version
    /// vector, which a real peer would report in its acknowledgements.
    fn news_for(&self, peer: &Self) -> Vec<Self::Message>;

    /// Takes in a message, which may be early, late or a repeat.
    fn receive(&mut self, message: Self::Message);

    /// What the user sees.
    fn view(&self) -> String;
}

/// Hands `to` all that it lacks of `from`, over a network that works.
pub(crate) fn send<R: Replica>(from: &R, to: &mut R) {
    for message in from.news_for(to) {
        to.receive(message);
    }
}

/// Prints how many seeded runs end with replicas that differ.
///
/// `new` makes a replica from its number, counted from 0, and the count of replicas.
pub(crate) fn report<R: Replica>(
    out: &mut impl io::Write,
    design: &str,
    new: impl Fn(u32, u32) -> R,
) -> io::Result<()> {
    let replicas = || (0..REPLICAS).map(|replica| new(replica, REPLICAS)).collect();
    let diverged = (0..RUNS).filter(|&seed| !converges(replicas(), seed)).count();
    writeln!(out, "  {design}: {diverged} of {RUNS} runs diverge")
}

fn converges<R: Replica>(mut replicas: Vec<R>, seed: u64) -> bool {
    let mut random = Rng::with_seed(seed);
    let mut in_flight = Vec::new();
    let mut edits_left = EDITS;
    while edits_left > 0 || !in_flight.is_empty() || any_lacks_a_write(&replicas) {
        let (from, to) = (random.usize(..replicas.len()), random.usize(..replicas.len()));
        if edits_left > 0 && random.usize(..4) == 0 {
            replicas[from].edit(&mut random);
            edits_left -= 1;
        }
        let news = replicas[from].news_for(&replicas[to]);
        in_flight.extend(news.into_iter().map(|message| (to, message)));

        // Up to half of the messages, picked at random, meet their fate. The rest are overtaken.
        for _ in 0..random.usize(..=in_flight.len().div_ceil(2)) {
            let (to, message) = in_flight.swap_remove(random.usize(..in_flight.len()));
            match random.usize(..5) {
                0 => continue,                              // It is lost.
                1 => in_flight.push((to, message.clone())), // It will come again.
                _ => {}
            }
            replicas[to].receive(message);
        }
    }
    replicas.windows(2).all(|pair| pair[0].view() == pair[1].view())
}

fn any_lacks_a_write<R: Replica>(replicas: &[R]) -> bool {
    replicas.iter().any(|from| replicas.iter().any(|to| !from.news_for(to).is_empty()))
}
