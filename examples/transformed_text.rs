//! Shared text by operational transformation: `cargo run --example transformed_text`.
//!
//! An edit names an index, and applies to its author's text at once. By the time it arrives
//! elsewhere, edits that its author had not seen may have moved the letters. So the receiver
//! *transforms* it: it shifts the index past each of those edits.
//!
//! That is simple between two parties, and notoriously hard among more. So clients talk only to a
//! server, and each [`Link`] is a conversation of two: the server passes a client's edit on to the
//! others as if it were its own. This is the design of Jupiter (Nichols et al., 1995).
//!
//! Transformation needs each edit exactly once and in order, which a causal [`Log`] at each end of
//! the link provides.

mod support;

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;
use session_bank::causal::{Log, Origin, VersionVector, Write, WriteId};
use support::{Replica, report, send};

const SERVER: u32 = 0;

#[derive(Clone, Copy, Debug)]
enum Edit {
    Insert(usize, char),
    Delete(usize),
    /// What is left of a delete when somebody else deleted the letter first.
    Nothing,
}

impl Edit {
    /// This edit, for a text to which the concurrent edit `other` has been applied.
    ///
    /// Of two inserts at one index, one must go on the left, and both parties must agree which.
    fn after(self, other: Self, goes_left: bool) -> Self {
        use Edit::{Delete, Insert, Nothing};
        match (self, other) {
            (Insert(at, _), Insert(theirs, _)) if theirs == at && goes_left => self,
            (Insert(at, letter), Insert(theirs, _)) if theirs <= at => Insert(at + 1, letter),
            (Insert(at, letter), Delete(theirs)) if theirs < at => Insert(at - 1, letter),
            (Delete(at), Insert(theirs, _)) if theirs <= at => Delete(at + 1),
            (Delete(at), Delete(theirs)) if theirs < at => Delete(at - 1),
            (Delete(at), Delete(theirs)) if theirs == at => Nothing,
            _ => self,
        }
    }
}

/// An edit, and the writes on its link that the sender had applied when it sent it.
type Message = Write<(Edit, VersionVector)>;

/// One end of the conversation between a client and the server.
struct Link {
    log: Log<(Edit, VersionVector)>,
    /// The edits sent from here that the other end may not have seen, transformed to date.
    unseen: Vec<(WriteId, Edit)>,
}

impl Link {
    fn send(&mut self, edit: Edit) {
        let write = self.log.write((edit, self.log.applied().clone()));
        self.unseen.push((write.id(), edit));
    }

    /// Rewrites an edit from the other end, whose sender had applied `seen`, for the text here.
    fn transform(&mut self, mut edit: Edit, seen: &VersionVector) -> Edit {
        let at_server = self.log.origin().replica == SERVER;
        self.unseen.retain(|(id, _)| !seen.contains(*id));
        for (_, ours) in &mut self.unseen {
            // Ours moves too, because the next edit to arrive was made after this one.
            // In a tie, the edit that reached the server first goes on the left.
            (edit, *ours) = (edit.after(*ours, !at_server), ours.after(edit, at_server));
        }
        edit
    }
}

#[derive(Clone, Copy)]
enum Indices {
    Transformed,
    /// The mistake, for comparison.
    AsSent,
}

/// A client, which has one link, or the server, which has one for each client.
struct Node {
    replica: u32,
    indices: Indices,
    text: Vec<char>,
    links: BTreeMap<u32, Link>,
    /// The latest edit, as it was applied here.
    latest: Edit,
}

impl Node {
    /// One of `count` nodes, all of which start with the text BC.
    fn new(replica: u32, count: u32, indices: Indices) -> Self {
        let link = || Link { log: Log::new(Origin::new(replica, 0)), unseen: Vec::new() };
        let peers = (0..count).filter(|&peer| (peer == SERVER) != (replica == SERVER));
        let links = peers.map(|peer| (peer, link())).collect();
        Self { replica, indices, text: vec!['B', 'C'], links, latest: Edit::Nothing }
    }

    /// Changes the text, and tells every peer but the one that the edit came from.
    fn apply(&mut self, edit: Edit, from: u32) {
        match edit {
            Edit::Insert(at, letter) if at <= self.text.len() => self.text.insert(at, letter),
            Edit::Delete(at) if at < self.text.len() => _ = self.text.remove(at),
            Edit::Nothing => {}
            _ => assert!(matches!(self.indices, Indices::AsSent), "{edit:?} is outside the text"),
        }
        self.latest = edit;
        let others = self.links.iter_mut().filter(|(peer, _)| **peer != from);
        others.for_each(|(_, link)| link.send(edit));
    }

    fn link(&mut self, peer: u32) -> &mut Link {
        self.links.get_mut(&peer).expect("messages travel only on links")
    }
}

impl Replica for Node {
    type Message = Message;

    fn edit(&mut self, random: &mut Rng) {
        let edit = match self.text.len() {
            _ if self.replica == SERVER => return,
            length @ 1.. if random.usize(..3) == 0 => Edit::Delete(random.usize(..length)),
            length => Edit::Insert(random.usize(..=length), random.alphabetic()),
        };
        self.apply(edit, self.replica);
    }

    fn news_for(&self, peer: &Self) -> Vec<Message> {
        let Some(ours) = self.links.get(&peer.replica) else { return Vec::new() };
        let theirs = peer.links[&self.replica].log.applied();
        ours.log.missing(theirs, usize::MAX).expect("the log is never trimmed")
    }

    fn receive(&mut self, message: Message) {
        let from = message.id().origin.replica;
        for write in self.link(from).log.receive(message) {
            let (edit, seen) = write.payload();
            let edit = match self.indices {
                Indices::Transformed => self.link(from).transform(*edit, seen),
                Indices::AsSent => *edit,
            };
            self.apply(edit, from);
        }
    }

    fn view(&self) -> String {
        self.text.iter().collect()
    }
}

/// Two clients each make an edit before they hear of the other's.
fn demonstrate(out: &mut impl io::Write, indices: Indices, edits: [Edit; 2]) -> io::Result<()> {
    let mut show = |who, node: &Node| writeln!(out, "  {who} {:?}: {}", node.latest, node.view());
    let [mut server, mut one, mut two] = [SERVER, 1, 2].map(|at| Node::new(at, 3, indices));
    one.apply(edits[0], one.replica);
    show("client 1 makes", &one)?;
    two.apply(edits[1], two.replica);
    show("client 2 makes", &two)?;
    for client in [&one, &two] {
        send(client, &mut server);
        show("server applies", &server)?;
    }
    send(&server, &mut one);
    show("client 1 applies", &one)?;
    send(&server, &mut two);
    show("client 2 applies", &two)
}

pub(crate) fn run(out: &mut impl io::Write) -> io::Result<()> {
    let at_each_end = [Edit::Insert(0, 'A'), Edit::Insert(2, 'D')];
    writeln!(out, "Two clients add to BC, with indices as sent")?;
    demonstrate(out, Indices::AsSent, at_each_end)?;
    writeln!(out, "The same, with indices transformed")?;
    demonstrate(out, Indices::Transformed, at_each_end)?;
    writeln!(out, "Both delete B, and C survives")?;
    demonstrate(out, Indices::Transformed, [Edit::Delete(0); 2])?;

    writeln!(out, "Random inserts and deletes on a bad network")?;
    report(out, "indices transformed", |at, count| Node::new(at, count, Indices::Transformed))?;
    report(out, "indices as sent", |at, count| Node::new(at, count, Indices::AsSent))
}

fn main() -> io::Result<()> {
    run(&mut io::stdout())
}
