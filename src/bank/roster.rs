//! Who is who in a bank, as one branch knows it.
//!
//! A branch listens to one *life* of each peer. Some conclusions need the word of every peer: that
//! a write is lost, or that rights belong to nobody. They are safe only if all who gave their word
//! listen to the same lives. Otherwise a message from a dead life could still reach one of them, and
//! undo what it said. A [`RollCall`] collects such answers, and counts only those given under the
//! [`View`] that this branch has now.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BranchId, encode};
use crate::causal::Origin;

/// How many replaced lives are remembered, to tell one that returns from an old copy.
const REPLACED_LIVES: usize = 1_024;

/// One life of each branch.
pub(crate) type Lives = BTreeMap<BranchId, u64>;

#[derive(Clone, Debug)]
pub(crate) struct Roster {
    own: Origin,
    /// The other branches, in the order of their ids.
    peers: Arc<[BranchId]>,
    /// The life of each branch that this one listens to, its own included.
    lives: Lives,
    /// Latest first.
    replaced: VecDeque<Origin>,
    /// The lives on whose word this one last took over rights. Empty until it has.
    witnesses: Lives,
}

/// A checksum of a roster. It is equal at two branches that listen to the same lives.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct View(u32);

impl View {
    pub fn of(lives: &Lives) -> Self {
        Self(crc32fast::hash(&encode(lives)))
    }
}

impl Roster {
    /// The roster of a branch that has met nobody.
    pub fn new(branches: &BTreeSet<BranchId>, own: Origin) -> Self {
        Self {
            own,
            peers: branches.iter().copied().filter(|id| *id != own.into()).collect(),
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
        View::of(&self.lives)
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

    /// Notes that this branch has acted on the word of the present lives.
    pub fn note_witnesses(&mut self) {
        self.witnesses = self.lives.clone();
    }
}

/// The peers' answers to one question, each with the view under which it was given.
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
