//! Leaving the bank without making, losing or stranding a unit of money.
//!
//! ```text
//! Dismissed   turns new sessions away, and serves those that are under way
//! Leaving     takes no write, is no copy, gets no grant, and gives away all that it may spend
//! Left        tells its peers so, and ends when every member has stored that
//! ```
//!
//! Two operators may each dismiss a branch that the other counts on. So it begins to leave only when
//! every peer has answered under the same roster, and that has enough members for the copies. Any
//! dismissal that it does not know of is then a later one, and is checked against its own.
//!
//! It may say `Left` when every peer has *released* it under the same roster: the peer has all the
//! writes that this branch had, of which it may have held the second copy, and the grants between
//! the two have counted both ways. A branch that is dead leaves through a *stand-in*: an empty
//! process with its id, which first recovers its rights and then does just the same.
//!
//! So there is no second way to move rights. Only an operator retires a branch, and never a
//! time-out, which would cost a slow branch its directory.

use std::collections::BTreeSet;

use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::{HAS_LEFT, Replica};
use crate::bank::branch::timers::{DRAIN, HANDOVER_PERIOD, LAST_RETRIES, STEP_PAUSE, Timer};
use crate::bank::message::{Envelope, Message, Release};
use crate::bank::roster::{RollCall, Stage};
use crate::bank::{BranchId, Money, Text, Time};
use crate::causal::VersionVector;

use super::grants::Grants;

/// To how many peers the rights to one account go.
const HEIRS: usize = 3;

#[derive(Default)]
pub(in crate::bank::branch) struct Handover {
    /// When this start first saw the stage that the branch has.
    since: Option<(Stage, Time)>,
    /// The writes that were here when the branch had ceased to count as a copy, and to hold promises.
    writes: Option<VersionVector>,
    progress: Progress,
    releases: RollCall<Release>,
    ask_at: Time,
    /// The peers that have stored that it has left. One alone might lose its disk, and the others
    /// would then wait for this branch for ever.
    informed: BTreeSet<BranchId>,
}

enum Progress {
    /// The rights to the accounts before this one have been given away.
    From(Text),
    Done,
}

impl Default for Progress {
    fn default() -> Self {
        Self::From(Text::default())
    }
}

impl Handover {
    /// Rights have come, which must be given away too.
    pub fn on_rights(&mut self) {
        self.progress = Progress::default();
    }

    pub fn on_release(&mut self, peer: BranchId, release: Release, replica: &mut Replica) {
        self.releases.note(peer, release.view, release);
        replica.set_timer(Timer::Handover, replica.now());
    }

    /// Returns whether the message says that this branch has left, as it has.
    pub fn on_farewell(&mut self, envelope: &Envelope, replica: &mut Replica) -> bool {
        let roster = replica.roster();
        let theirs = |id| envelope.stages.get(&id).map(|entry| entry.stage);
        if roster.own_stage() != Stage::Left || theirs(replica.id()) != Some(Stage::Left) {
            return false;
        }
        self.informed.insert(envelope.from.into());
        let stays =
            |peer: &&BranchId| roster.stage(**peer).max(theirs(**peer)) == Some(Stage::Member);
        if roster.peers().iter().filter(stays).all(|peer| self.informed.contains(peer)) {
            replica.halt(HAS_LEFT.into());
        }
        true
    }

    /// Takes the next step. Returns the stage to which the branch may now rise, if there is one.
    pub fn on_timeout(&mut self, grants: &mut Grants, replica: &mut Replica) -> Option<Stage> {
        let (stage, now) = (replica.roster().own_stage(), replica.now());
        if stage < Stage::Dismissed {
            return None;
        }
        replica.set_timer(Timer::Handover, now + HANDOVER_PERIOD);
        if self.since.is_none_or(|(seen, _)| seen != stage) {
            (self.since, self.ask_at) = (Some((stage, now)), now);
        }
        // A life that has decided nothing has no customers to wait for.
        let has_served = replica.own_writes() + replica.state().outcomes.position() > 0;
        let has_lasted = |span| !has_served || self.since.is_some_and(|(_, at)| now >= at + span);
        match stage {
            Stage::Left => self.ask(replica),
            _ if !replica.state().is_recovered() => {}
            Stage::Dismissed if !has_lasted(DRAIN) => {}
            Stage::Dismissed => match replica.roster().check_members(replica.settings().copies) {
                Err(why) => replica.report_trouble(replica.id(), format!("It cannot leave: {why}")),
                Ok(()) if self.releases.everyone(replica.roster()).is_none() => self.ask(replica),
                Ok(()) => return Some(Stage::Leaving),
            },
            _ => {
                let may_leave = has_lasted(LAST_RETRIES);
                if replica.state().promises.is_empty() {
                    self.writes.get_or_insert_with(|| replica.applied().clone());
                }
                self.give_away(grants, replica);
                if may_leave && self.is_released(replica) {
                    return Some(Stage::Left);
                }
                self.ask(replica);
            }
        }
        None
    }

    /// Gives away the rights to the next accounts, once the peers have counted most of the last.
    fn give_away(&mut self, grants: &mut Grants, replica: &mut Replica) {
        let Progress::From(first) = &self.progress else { return };
        let mut heirs = replica.peers().to_vec();
        heirs.retain(|peer| {
            replica.roster().stage(*peer) == Some(Stage::Member)
                && replica.contacts.reach(*peer) == Reach::Answers
        });
        let page = replica.settings().sizes.accounts();
        if heirs.is_empty() || grants.uncounted() > 4 * page {
            return;
        }
        let state = replica.state();
        let mut accounts: Vec<_> = (state.ledger.names_from(first.clone()).take(page + 1))
            .map(|account| (account.clone(), state.spendable(account).0))
            .collect();
        let next = accounts.drain(page.min(accounts.len())..).next();
        self.progress = next.map_or(Progress::Done, |(account, _)| Progress::From(account));

        let turn = replica.next_serial() as usize % heirs.len();
        heirs.rotate_left(turn);
        heirs.truncate(HEIRS);
        let count = heirs.len() as i128;
        for (place, heir) in (0..).zip(heirs) {
            let share = |all: i128| Money(all / count + i128::from(place < all % count));
            let gifts = accounts.iter().map(|(account, all)| (account.clone(), share(*all)));
            grants.give_unasked(heir, gifts, replica);
        }
        replica.set_timer(Timer::Handover, replica.now() + STEP_PAUSE);
    }

    fn ask(&mut self, replica: &mut Replica) {
        if self.ask_at <= replica.now() {
            self.ask_at = replica.now() + replica.beyond_round_trips(HANDOVER_PERIOD);
            replica.peers().iter().for_each(|peer| replica.send(*peer, Message::Leaving));
        }
    }

    fn is_released(&self, replica: &Replica) -> bool {
        let (Progress::Done, Some(writes)) = (&self.progress, &self.writes) else { return false };
        let agrees = |(peer, release): (_, &Release)| {
            let flow = replica.state().rights.sum(peer);
            (release.granted, release.received) == (flow.received, flow.granted)
                && release.applied.covers(writes)
        };
        self.releases.everyone(replica.roster()).is_some_and(|all| all.into_iter().all(agrees))
    }
}

/// Tells a dismissed peer what this branch has. One that is leaving gets nothing more from here.
pub(in crate::bank::branch) fn release(peer: BranchId, grants: &Grants, replica: &mut Replica) {
    // A stand-in has no address, so a reminder would not reach it.
    grants.remind(peer, replica);
    let flow = replica.state().rights.sum(peer);
    let release = Release {
        view: replica.roster().view(),
        applied: replica.applied().clone(),
        granted: flow.granted,
        received: flow.received,
    };
    replica.send(peer, Message::Release(release));
}
