//! What a directory that was copied or put back can have caused, and what it cannot.

use std::collections::BTreeSet;

use super::holdings::Holdings;
use crate::bank::{Text, Time};
use crate::causal::{Origin, WriteId};
use crate::check::About;
use crate::sim::host::Provenance;

/// A directory that was copied or put back.
pub(in crate::sim) struct Fork {
    /// Its name in the history.
    pub alias: Origin,
    /// The first write that its twin took without it.
    pub twin: WriteId,
    pub provenance: Provenance,
    /// When its backup was made, and when it first ran.
    pub parted: Time,
    pub started: Time,
}

/// A write that a directory has taken, or a grant that it has made.
pub(super) struct Deed {
    pub at: Time,
    pub by: Origin,
    pub write: Option<WriteId>,
    /// The account whose rights it used up, and the other one that it changed.
    pub spent: Option<Text>,
    pub changed: Option<Text>,
}

/// A fork, with all that is known of the run.
pub(super) struct Weighed<'a> {
    pub fork: &'a Fork,
    pub holdings: &'a Holdings,
    pub deeds: &'a [Deed],
    pub copies: usize,
}

impl Weighed<'_> {
    /// The first write of each past: the fork's, and its twin's.
    fn firsts(&self) -> [WriteId; 2] {
        [WriteId { origin: self.fork.alias, sequence: 1 }, self.fork.twin]
    }

    fn is_of_a_past(&self, write: WriteId) -> bool {
        self.firsts().iter().any(|first| write.origin == first.origin && write >= *first)
    }

    /// Whether its branch did things that it knows nothing of.
    fn is_stale(&self) -> bool {
        matches!(self.fork.provenance, Provenance::Copied | Provenance::Restored { is_stale: true })
    }

    /// The misjudgement in how the peers dealt with the two pasts, if there is one.
    pub fn flaw(&self, last_warning: Option<Time>) -> Option<String> {
        let branch = self.fork.alias.replica;
        let [ours, theirs] = self.firsts().map(|first| {
            self.holdings.peers_with(first).map(|(_, life)| life).collect::<BTreeSet<_>>()
        });
        if let Some(both) = ours.intersection(&theirs).next() {
            return Some(format!("branch {} took in two pasts of branch {branch}", both.replica));
        }
        // A past that went with the directories that held it leaves nothing to warn of.
        let remains = |lives: &BTreeSet<_>| lives.iter().any(|life| self.holdings.is_latest(*life));
        let is_silent = last_warning < self.split();
        (is_silent && remains(&ours) && remains(&theirs))
            .then(|| format!("nobody warned of the two pasts of branch {branch}"))
    }

    /// From when on each past was at some peer.
    fn split(&self) -> Option<Time> {
        let [ours, theirs] = self.firsts().map(|first| self.holdings.peers_with(first).next());
        Some(ours?.0.max(theirs?.0)).filter(|_| self.is_stale())
    }

    /// Whether the peers had different pasts by then, and these have a part in the flaw.
    pub fn has_split(&self, at: Time, about: &About) -> bool {
        let has_changed = |account: &Text| {
            let is_it = |name: &Option<Text>| name.as_ref() == Some(account);
            self.deeds.iter().any(|deed| {
                deed.write.is_some_and(|write| self.is_of_a_past(write))
                    && (is_it(&deed.spent) || is_it(&deed.changed))
            })
        };
        self.split().is_some_and(|since| since <= at)
            && (about.writes.iter().any(|write| self.is_of_a_past(*write))
                || about.account.as_ref().is_some_and(has_changed))
    }

    /// Whether the branches may never agree again.
    pub fn has_ever_split(&self) -> bool {
        self.split().is_some()
    }

    /// Whether the fork, and whether another directory of its branch, had used rights to an account
    /// by then, each unknown to the other. `witness` is the life that shows the effect.
    pub fn spenders(&self, account: &Text, at: Time, witness: Option<Origin>) -> [bool; 2] {
        let Fork { alias, parted, started, .. } = *self.fork;
        // With copies, a payment that no peer has stored was never paid out.
        let counts = |deed: &Deed| match deed.write {
            Some(write) if self.copies > 1 && witness != Some(deed.by) => {
                self.holdings.peers_with(write).any(|(stored, _)| stored <= at)
            }
            _ => true,
        };
        let mut spenders = [false; 2];
        for deed in self.deeds.iter().filter(|_| self.is_stale() && started <= at) {
            if deed.by.replica == alias.replica
                && deed.spent.as_ref() == Some(account)
                && (parted..=at).contains(&deed.at)
                && counts(deed)
            {
                spenders[usize::from(deed.by != alias)] = true;
            }
        }
        spenders
    }
}
