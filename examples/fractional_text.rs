//! Shared text with fractional positions: `cargo run --example fractional_text`.
//!
//! "Insert at index 2" means different things to editors whose texts differ. So each letter gets a
//! position between 0 and 1 that never changes, halfway between its neighbours', and the text is
//! the letters in order of position. Concurrent edits then commute, and no server is needed.
//!
//! - Floating-point numbers run out of halves, so the fractions are exact. They grow instead.
//! - Two editors who type into one gap pick the same fraction: see [`Position`].
//! - A delete that overtook its insert would find nothing, and the letter would stay for ever. The
//!   causal [`Log`] holds such a delete back, so a deleted letter need leave no marker behind.
//!
//! One flaw remains: words typed into one gap at the same time may end up interleaved.

mod support;

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;
use num_rational::BigRational;
use session_bank::causal::{Log, Origin, Write, WriteId};
use support::{Replica, report, send};

/// A fraction, and the write that picked it, which orders letters with equal fractions.
type Step = (BigRational, WriteId);

/// Usually one step. No fraction lies between two equal ones, so a letter typed there takes its
/// left neighbour's step and adds another. Positions sort as words do in a dictionary.
type Position = Vec<Step>;

#[derive(Clone)]
enum Edit {
    /// The position is `prefix`, then a step made of `fraction` and this write's id.
    Insert {
        prefix: Position,
        fraction: BigRational,
        letter: char,
    },
    Delete(Position),
}

/// The prefix and fraction of a position between two others. An empty one is an end of the text.
fn between(left: &[Step], right: &[Step]) -> (Position, BigRational) {
    let whole = |number: u8| BigRational::from_integer(number.into());
    let low = left.first().map_or(whole(0), |(fraction, _)| fraction.clone());
    let high = right.first().map_or(whole(1), |(fraction, _)| fraction.clone());
    if low < high {
        return (Vec::new(), (low + high) / whole(2));
    }
    // If the two steps differ in their ids, all that begins with the left one is before `right`.
    let limit = if left[0] == right[0] { &right[1..] } else { &[] };
    let (prefix, fraction) = between(&left[1..], limit);
    ([&left[..1], &prefix].concat(), fraction)
}

#[derive(Clone, Copy, PartialEq)]
enum Delivery {
    Causal,
    /// The mistake, for comparison: an edit is applied as soon as it arrives.
    Immediate,
}

struct Editor {
    delivery: Delivery,
    log: Log<Edit>,
    letters: BTreeMap<Position, char>,
}

impl Editor {
    fn new(replica: u32, delivery: Delivery) -> Self {
        Self { delivery, log: Log::new(Origin::new(replica, 0)), letters: BTreeMap::new() }
    }

    fn position(&self, index: usize) -> &[Step] {
        self.letters.keys().nth(index).map_or(&[], Vec::as_slice)
    }

    fn insert(&mut self, index: usize, letter: char) {
        let left = index.checked_sub(1).map_or(&[][..], |before| self.position(before));
        let (prefix, fraction) = between(left, self.position(index));
        let write = self.log.write(Edit::Insert { prefix, fraction, letter });
        self.apply(&write);
        // Agreement is not enough: the letter must also be where its author put it.
        assert_eq!(self.position(index).last().map(|(_, id)| *id), Some(write.id()));
    }

    fn delete(&mut self, index: usize) {
        let write = self.log.write(Edit::Delete(self.position(index).to_vec()));
        self.apply(&write);
    }

    fn apply(&mut self, write: &Write<Edit>) {
        match write.payload().clone() {
            Edit::Insert { prefix: mut position, fraction, letter } => {
                position.push((fraction, write.id()));
                self.letters.insert(position, letter)
            }
            Edit::Delete(position) => self.letters.remove(&position),
        };
    }

    /// The text with its fractions, such as `B(1/2) C(3/4)`.
    fn layout(&self) -> String {
        let letters = self.letters.iter().map(|(position, letter)| {
            let fractions: Vec<_> = position.iter().map(|step| step.0.to_string()).collect();
            format!("{letter}({})", fractions.join(", "))
        });
        letters.collect::<Vec<_>>().join(" ")
    }
}

impl Replica for Editor {
    type Message = Write<Edit>;

    fn edit(&mut self, random: &mut Rng) {
        let length = self.letters.len();
        if length > 0 && random.usize(..3) == 0 {
            self.delete(random.usize(..length));
        } else {
            self.insert(random.usize(..=length), random.alphabetic());
        }
    }

    fn news_for(&self, peer: &Self) -> Vec<Self::Message> {
        self.log.missing(peer.log.applied(), usize::MAX).expect("the log is never trimmed")
    }

    fn receive(&mut self, message: Self::Message) {
        if self.delivery == Delivery::Causal {
            self.log.receive(message).iter().for_each(|write| self.apply(write));
        } else if !self.log.applied().contains(message.id()) {
            self.apply(&message);
            self.log.receive(message);
        }
    }

    fn view(&self) -> String {
        self.letters.values().collect()
    }
}

/// Shows two editors as they are, lets them exchange their edits, and shows them again.
fn heal(out: &mut impl io::Write, one: &mut Editor, two: &mut Editor) -> io::Result<()> {
    writeln!(out, "  apart:  {} | {}", one.layout(), two.layout())?;
    send(one, two);
    send(two, one);
    writeln!(out, "  healed: {} | {}", one.layout(), two.layout())
}

pub(crate) fn run(out: &mut impl io::Write) -> io::Result<()> {
    let [mut one, mut two] = [1, 2].map(|replica| Editor::new(replica, Delivery::Causal));
    one.insert(0, 'B');
    one.insert(1, 'C');
    send(&one, &mut two);

    writeln!(out, "Two editors add to BC, one at each end")?;
    one.insert(0, 'A');
    two.insert(2, 'D');
    heal(out, &mut one, &mut two)?;

    writeln!(out, "Both delete A, and type after B")?;
    for (editor, letter) in [(&mut one, 'x'), (&mut two, 'z')] {
        editor.delete(0);
        editor.insert(1, letter);
    }
    heal(out, &mut one, &mut two)?;

    writeln!(out, "One types between the equal fractions, and the other deletes them")?;
    one.insert(2, 'y');
    two.delete(1);
    two.delete(1);
    heal(out, &mut one, &mut two)?;

    writeln!(out, "Typing on and on before C")?;
    let halves = std::iter::successors(Some(0.625_f64), |left| Some((left + 0.75) / 2.0));
    let room = halves.skip(1).take_while(|&position| position < 0.75).count();
    writeln!(out, "  f64 has room for {room} letters")?;
    let typed = 2..502;
    typed.clone().for_each(|index| one.insert(index, '.'));
    let bits = one.position(typed.end - 1)[0].0.denom().bits();
    writeln!(out, "  fractions take {}, the last with a denominator of {bits} bits", typed.len())?;

    writeln!(out, "Random inserts and deletes on a bad network")?;
    report(out, "causal delivery", |replica, _| Editor::new(replica, Delivery::Causal))?;
    report(out, "immediate delivery", |replica, _| Editor::new(replica, Delivery::Immediate))
}

fn main() -> io::Result<()> {
    run(&mut io::stdout())
}
