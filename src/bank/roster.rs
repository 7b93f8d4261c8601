//! Who is who in a bank, as one branch knows it.
//!
//! A branch listens to one *life* of each peer. Some conclusions need the word of every peer: that
//! a write is lost, or that rights belong to nobody. They are safe only if all who gave their word
//! listen to the same lives. Otherwise a message from a dead life could still reach one of them, and
//! undo what it said. A [`RollCall`] collects such answers, and counts only those given under the
//! [`View`] that this branch has now.
//!
//! Each branch also has a [`Stage`]. Stages only rise, and two rosters merge by taking the higher.
//! An entry is never removed, and an id is never used again: otherwise a join and a leave could lead
//! back to an earlier view, and make a stale answer count. So a change needs no epoch and no vote.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BranchId, Text, count, encode, limits};
use crate::causal::Origin;

/// How many replaced lives are remembered, to tell one that returns from an old copy.
const REPLACED_LIVES: usize = 1_024;

/// One life of each branch.
pub(crate) type Lives = BTreeMap<BranchId, u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// An operator has admitted it. It serves nobody until every peer has stored that.
    Joining,
    Member,
    /// An operator has told it to leave. Only the branch itself goes on from here.
    Dismissed,
    Leaving,
    Left,
}

impl Stage {
    /// A stage is stored and sent as its place in this list.
    pub const ALL: [Self; 5] =
        [Self::Joining, Self::Member, Self::Dismissed, Self::Leaving, Self::Left];

    /// What the log says of a branch that has risen to this stage.
    pub fn announcement(self) -> &'static str {
        match self {
            Self::Joining | Self::Member => "Join the bank",
            Self::Dismissed | Self::Leaving => "Hand over all spending rights",
            Self::Left => "Leave the bank",
        }
    }
}

/// The branches that have joined or been dismissed. Each other founder is a member.
pub(crate) type Stages = BTreeMap<BranchId, Entry>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub stage: Stage,
    /// Where the operator who admitted it said that it is, for a peer whose file lacks it.
    pub address: Option<Text>,
}

impl From<Stage> for Entry {
    fn from(stage: Stage) -> Self {
        Self { stage, address: None }
    }
}

/// What an operator can do to a roster.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Change {
    Admit { branch: BranchId, address: Text },
    Dismiss { branches: BTreeSet<BranchId> },
}

impl Change {
    pub fn stages(&self) -> Stages {
        match self {
            Self::Admit { branch, address } => {
                [(*branch, Entry { stage: Stage::Joining, address: Some(address.clone()) })].into()
            }
            Self::Dismiss { branches } => {
                branches.iter().map(|branch| (*branch, Stage::Dismissed.into())).collect()
            }
        }
    }
}

/// Whether so many branches that do not answer may be a bank of their own, beyond a partition.
pub(crate) fn may_be_a_split(silent: usize, answering: usize) -> bool {
    silent >= answering
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Roster {
    own: Origin,
    founders: Arc<BTreeSet<BranchId>>,
    stages: Stages,
    /// The other branches that have not left, in the order of their ids.
    peers: Arc<[BranchId]>,
    /// The life of each branch that this one listens to, its own included.
    lives: Lives,
    /// Latest first.
    replaced: VecDeque<Origin>,
    /// The lives on whose word this one last took over rights. Empty until it has.
    witnesses: Lives,
}

/// A checksum of a roster. It is equal at two branches that know the same lives and stages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct View(u32);

impl View {
    pub fn of(lives: &Lives, stages: &Stages) -> Self {
        let bytes = if stages.is_empty() { encode(lives) } else { encode(&(lives, stages)) };
        Self(crc32fast::hash(&bytes))
    }
}

impl Roster {
    /// The roster of a branch that has met nobody.
    pub fn new(founders: &BTreeSet<BranchId>, own: Origin) -> Self {
        Self {
            own,
            founders: Arc::new(founders.clone()),
            stages: Stages::new(),
            peers: founders.iter().copied().filter(|id| *id != own.into()).collect(),
            lives: [(own.into(), own.life)].into(),
            replaced: VecDeque::new(),
            witnesses: Lives::new(),
        }
    }

    /// Puts back what was stored.
    pub fn restore(&mut self, lives: Lives, replaced: VecDeque<Origin>, witnesses: Lives) {
        (self.lives, self.replaced, self.witnesses) = (lives, replaced, witnesses);
    }

    pub fn peers(&self) -> &Arc<[BranchId]> {
        &self.peers
    }

    pub fn is_peer(&self, branch: BranchId) -> bool {
        self.peers.binary_search(&branch).is_ok()
    }

    pub fn lives(&self) -> &Lives {
        &self.lives
    }

    /// The life in which a branch is known, if it has been met.
    pub fn life(&self, branch: BranchId) -> Option<Origin> {
        self.lives.get(&branch).map(|life| Origin::new(branch.0, *life))
    }

    pub fn living(&self) -> impl Iterator<Item = Origin> {
        self.lives.iter().map(|(branch, life)| Origin::new(branch.0, *life))
    }

    /// Whether this is the life in which its branch is known now.
    pub fn is_live(&self, origin: Origin) -> bool {
        self.life(origin.into()) == Some(origin)
    }

    pub fn knows_everyone(&self) -> bool {
        self.peers.iter().all(|peer| self.lives.contains_key(peer))
    }

    pub fn replaced(&self) -> &VecDeque<Origin> {
        &self.replaced
    }

    pub fn witnesses(&self) -> &Lives {
        &self.witnesses
    }

    pub fn view(&self) -> View {
        View::of(&self.lives, &self.stages)
    }

    /// Listens to this life of a peer from now on. Returns the one that it replaces.
    pub fn meet(&mut self, life: Origin) -> Option<Origin> {
        debug_assert!(BranchId::from(life) != self.own.into(), "a branch keeps its own life");
        let earlier = Origin { life: self.lives.insert(life.into(), life.life)?, ..life };
        self.note_replaced(earlier);
        Some(earlier)
    }

    pub fn note_replaced(&mut self, life: Origin) {
        if !self.replaced.contains(&life) {
            self.replaced.push_front(life);
            self.replaced.truncate(REPLACED_LIVES);
        }
    }

    pub fn stages(&self) -> &Stages {
        &self.stages
    }

    /// `None` for an id that this branch has never heard of.
    pub fn stage(&self, branch: BranchId) -> Option<Stage> {
        let founder = || self.founders.contains(&branch).then_some(Stage::Member);
        self.stages.get(&branch).map(|entry| entry.stage).or_else(founder)
    }

    pub fn own_stage(&self) -> Stage {
        self.stage(self.own.into()).unwrap_or(Stage::Joining)
    }

    /// Whether a branch may be granted rights, and counts as a copy.
    pub fn is_member(&self, branch: BranchId) -> bool {
        matches!(self.stage(branch), Some(Stage::Member | Stage::Dismissed))
    }

    /// Whether this branch goes before a peer that is recovering too. A dismissed one goes first,
    /// since it may be a stand-in, which can ask its peers but has no address at which to be asked.
    pub fn recovers_before(&self, peer: BranchId) -> bool {
        let turn = |branch| (self.stage(branch) < Some(Stage::Dismissed), branch);
        turn(self.own.into()) < turn(peer)
    }

    /// Every branch that the bank has had, in the order of the ids.
    pub fn all(&self) -> BTreeMap<BranchId, Entry> {
        let founders = self.founders.iter().map(|branch| (*branch, Stage::Member.into()));
        founders.chain(self.stages.clone()).collect()
    }

    /// The entries for those of a file's branches that this roster has never heard of. An operator
    /// lists a branch only after admitting it.
    pub fn joiners_among(&self, listed: &BTreeSet<BranchId>) -> Stages {
        let unknown = listed.iter().filter(|branch| self.stage(**branch).is_none());
        unknown.map(|branch| (*branch, Stage::Joining.into())).collect()
    }

    /// The entries that another's stages would change here, as they would then be.
    pub fn news(&self, theirs: &Stages) -> Stages {
        let merged = |(branch, theirs): (&BranchId, &Entry)| {
            let ours = self.stages.get(branch);
            let stage = theirs.stage.max(self.stage(*branch).unwrap_or(Stage::Joining));
            let address = theirs.address.as_ref().max(ours.and_then(|it| it.address.as_ref()));
            let entry = Entry { stage, address: address.filter(|_| stage < Stage::Left).cloned() };
            (ours != Some(&entry)).then_some((*branch, entry))
        };
        theirs.iter().filter_map(merged).collect()
    }

    /// Takes in another's stages. Returns the peers that have left by them, whose lives are over.
    pub fn merge(&mut self, theirs: &Stages) -> Vec<BranchId> {
        let news = self.news(theirs);
        self.stages.extend(news);
        let own = BranchId::from(self.own);
        let stays = |(id, entry): &(BranchId, Entry)| *id != own && entry.stage < Stage::Left;
        let peers = self.all().into_iter().filter(stays).map(|(id, _)| id).collect();
        let mut gone = std::mem::replace(&mut self.peers, peers).to_vec();
        gone.retain(|peer| !self.is_peer(*peer));
        for peer in &gone {
            if let Some(life) = self.lives.remove(peer) {
                self.note_replaced(Origin::new(peer.0, life));
            }
        }
        gone
    }

    pub fn is_made(&self, change: &Change) -> bool {
        match change {
            Change::Admit { branch, address } => self.stages.get(branch).is_some_and(|entry| {
                entry.stage <= Stage::Member && entry.address.as_ref() == Some(address)
            }),
            Change::Dismiss { branches } => {
                branches.iter().all(|branch| self.stage(*branch) >= Some(Stage::Dismissed))
            }
        }
    }

    /// Says why a change would break a bank that needs so many copies of each write.
    pub fn check(&self, change: &Change, copies: usize) -> Result<(), String> {
        match change {
            Change::Admit { branch, .. } if self.stage(*branch).is_some() => {
                Err(format!("the id {branch} is taken, and an id is never used twice"))
            }
            Change::Admit { .. } if self.peers.len() + 1 >= limits::BRANCHES => {
                Err(format!("a bank has at most {} branches", limits::BRANCHES))
            }
            Change::Admit { .. } => Ok(()),
            Change::Dismiss { branches } => {
                if let Some(unknown) = branches.iter().find(|it| self.stage(**it).is_none()) {
                    return Err(format!("the bank has no branch {unknown}"));
                }
                let mut changed = self.clone();
                changed.merge(&change.stages());
                changed.check_members(copies)
            }
        }
    }

    /// Says so if too few members would stay, once the dismissed branches have left.
    pub fn check_members(&self, copies: usize) -> Result<(), String> {
        match self.all().values().filter(|entry| entry.stage == Stage::Member).count() {
            0 => Err("no branch would be left to take over the money".into()),
            members if members < copies => Err(format!(
                "each write needs {copies} copies, and only {} would stay: add a branch first",
                count(members as u64, "member")
            )),
            _ => Ok(()),
        }
    }

    /// Notes that this branch has acted on the word of the present lives.
    pub fn note_witnesses(&mut self) {
        self.witnesses = self.lives.clone();
    }
}

/// The peers' answers to one question, each with the view under which it was given.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RollCall<T>(BTreeMap<BranchId, (View, T)>);

impl<T> Default for RollCall<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> RollCall<T> {
    pub fn note(&mut self, peer: BranchId, view: View, answer: T) {
        self.0.insert(peer, (view, answer));
    }

    pub fn forget(&mut self, peer: BranchId) -> Option<T> {
        self.0.remove(&peer).map(|(_, answer)| answer)
    }

    /// A peer's answer, whether it counts or not.
    pub fn get_mut(&mut self, peer: BranchId) -> Option<&mut T> {
        self.0.get_mut(&peer).map(|(_, answer)| answer)
    }

    /// A peer's answer, if it counts under this view.
    pub fn answer(&self, peer: BranchId, ours: View) -> Option<&T> {
        self.0.get(&peer).filter(|(theirs, _)| *theirs == ours).map(|(_, answer)| answer)
    }

    /// Every peer's answer, once all of them count.
    pub fn everyone(&self, roster: &Roster) -> Option<Vec<(BranchId, &T)>> {
        if self.0.len() < roster.peers.len() {
            return None;
        }
        let ours = roster.view();
        roster.peers.iter().map(|peer| Some((*peer, self.answer(*peer, ours)?))).collect()
    }
}
