//! Keeps one name for each write in the history, when a directory is copied or put back.
//!
//! A process on such a directory gives its writes ids that its twin gives to others. So the history
//! tells of it as of a new life, its *alias*, that began with what the directory held. The start id of
//! a write says which process took it, and so which name it has. The checker then needs no rule of
//! its own for this: a session that is served from the wrong past just lacks a write.

use std::collections::BTreeMap;

use crate::bank::state::StartId;
use crate::bank::{Event, Outcome, State};
use crate::causal::{Origin, VersionVector, WriteId};

#[derive(Default)]
pub(super) struct Lineage {
    forks: BTreeMap<Origin, Fork>,
    /// The alias of each process that has one.
    starts: BTreeMap<(Origin, StartId), Origin>,
}

/// Where an alias parts from its life.
struct Fork {
    /// How many of the life's writes the directory held, and the alias that took the last of them.
    base: u64,
    parent: Option<Origin>,
}

/// For each life that has forked: the alias that took the last of its writes which a branch holds.
#[derive(Clone, Default)]
pub(super) struct View(Vec<(Origin, Origin)>);

impl Lineage {
    pub fn is_empty(&self) -> bool {
        self.forks.is_empty()
    }

    /// Whether a directory of this life has been copied or put back.
    pub fn has_forked(&self, life: Origin) -> bool {
        self.starts.keys().any(|(started, _)| *started == life)
    }

    /// Gives an alias to a directory that holds this state. Also names the first write that its
    /// twin takes without it.
    pub fn fork(&mut self, state: &State) -> (Origin, WriteId) {
        let life = state.origin();
        // Close to the life, so that it sorts among other lives as the life does.
        let alias = Origin::new(life.replica, life.life.wrapping_add(1 + self.forks.len() as u64));
        let parent = self.starts.get(&(life, state.pasts.last(life))).copied();
        let base = state.log.applied().get(life);
        self.forks.insert(alias, Fork { base, parent });
        (alias, self.names(WriteId { origin: life, sequence: base + 1 }, &self.view(state))[0])
    }

    pub fn start(&mut self, life: Origin, start: StartId, alias: Origin) {
        self.starts.insert((life, start), alias);
    }

    pub fn view(&self, state: &State) -> View {
        let held =
            self.starts.iter().filter(|((life, start), _)| state.pasts.last(*life) == *start);
        View(held.map(|((life, _), alias)| (*life, *alias)).collect())
    }

    /// A write under its name in the history, and then the last write of each name before it.
    fn names(&self, write: WriteId, view: &View) -> Vec<WriteId> {
        let mut next =
            view.0.iter().find(|(life, _)| *life == write.origin).map(|(_, alias)| *alias);
        let (mut names, mut left) = (Vec::new(), write.sequence);
        while let Some(alias) = next {
            let Fork { base, parent } = self.forks[&alias];
            if left > base {
                names.push(WriteId { origin: alias, sequence: left - base });
                left = base;
            }
            next = parent;
        }
        names.push(WriteId { sequence: left, ..write });
        names
    }

    fn rename_set(&self, set: &VersionVector, view: &View) -> VersionVector {
        set.iter().flat_map(|write| self.names(write, view)).collect()
    }

    /// Renames an event of a branch that has this view and alias, or of a customer that it answered.
    pub fn rename(&self, event: &mut Event, view: &View, alias: Option<Origin>) {
        let write = |write: &mut WriteId| *write = self.names(*write, view)[0];
        let set = |set: &mut VersionVector| *set = self.rename_set(set, view);
        let answer = |outcome: &mut Outcome| {
            if let Outcome::Answered(answer) = outcome {
                answer.write.iter_mut().for_each(write);
            }
        };
        let origin = match event {
            Event::Started { origin, applied, .. }
            | Event::Merged { origin, applied, .. }
            | Event::Final { origin, applied, .. } => {
                set(applied);
                origin
            }
            Event::Applied { origin, write: id, .. }
            | Event::HeldBack { origin, write: id, .. } => {
                write(id);
                origin
            }
            Event::Served { origin, outcome, .. } => {
                answer(outcome);
                origin
            }
            Event::Granted { origin, .. } | Event::Rose { origin, .. } => origin,
            Event::Received { outcome, reflects, .. } => {
                answer(outcome);
                return reflects.iter_mut().for_each(set);
            }
            _ => return,
        };
        *origin = alias.unwrap_or(*origin);
    }
}
