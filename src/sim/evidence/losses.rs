//! Whether a customer was rightly told that its session names a lost write.

use std::collections::{BTreeMap, BTreeSet};

use super::forks::Fork;
use super::holdings::Holdings;
use crate::bank::{CustomerId, Time};
use crate::causal::{Origin, VersionVector, WriteId};

/// Who answered a customer with a problem, and whom it could have asked.
pub(in crate::sim) struct Telling {
    pub customer: CustomerId,
    /// When the customer called.
    pub asked: Time,
    pub teller: Origin,
    /// The teller's directory, and those at the other members' addresses, running or not.
    pub within_reach: Vec<Origin>,
}

pub(super) struct Loss {
    pub telling: Telling,
    /// All that the answers to the customer had reflected.
    pub seen: VersionVector,
}

pub(super) enum Truth {
    Lost,
    /// The write was where nobody could ask for it, and the bank has it in the end.
    OutOfReach,
    False,
}

/// The directories that an operator's mistake has put where they do not belong.
#[derive(Default)]
pub(super) struct Misplaced {
    pub forks: BTreeMap<Origin, Fork>,
    pub foreign: BTreeSet<Origin>,
    /// Those that are, or have been, away from their branch's address.
    pub displaced: BTreeSet<Origin>,
}

impl Loss {
    /// `ending` is what the branches ended with.
    pub fn weigh(&self, holdings: &Holdings, ending: &VersionVector, odd: &Misplaced) -> Truth {
        let Telling { asked, teller, within_reach, .. } = &self.telling;
        // One directory is enough. So a write with K copies is gone only once K of them are.
        let is_kept = |write: &WriteId| {
            holdings.holders(*write).any(|(at, life)| at < *asked && within_reach.contains(&life))
        };
        // Another write under the same id shows the teller that the session is of another past.
        let has_rival = |write: &WriteId| {
            let has = |write| holdings.of(*teller).is_some_and(|held| held.contains(write));
            odd.forks.values().any(|fork| {
                let own = WriteId { origin: fork.alias, sequence: 1 };
                let follows = |first: WriteId| write.origin == first.origin && *write >= first;
                follows(own) && has(fork.twin) || follows(fork.twin) && has(own)
            })
        };
        let is_misplaced = |life: Origin| {
            odd.displaced.contains(&life)
                || (odd.forks.values()).any(|fork| [fork.alias, fork.twin.origin].contains(&life))
        };
        let missed: Vec<_> =
            self.seen.iter().filter(|write| !is_kept(write) || has_rival(write)).collect();
        // A stray cannot ask the directory at its own branch's address either.
        let is_hidden = |life: Origin| {
            is_misplaced(life) || life.replica == teller.replica && odd.displaced.contains(teller)
        };
        let was_misplaced =
            |write: &WriteId| holdings.holders(*write).any(|(_, life)| is_hidden(life));
        if missed.iter().any(|write| !ending.contains(*write)) {
            Truth::Lost
        } else if odd.foreign.contains(teller) || missed.iter().any(was_misplaced) {
            Truth::OutOfReach
        } else {
            Truth::False
        }
    }
}
