//! What a branch's [stage](Stage) lets it do, and what an operator may do to the stages.
//!
//! An operator does two things: admits a branch, and dismisses one. All else follows by itself. A
//! joining branch starts empty and recovers like any other, which proves that every peer has stored
//! it. A dismissed one hands over its rights: see `rights::handover`.
//!
//! Stages need no vote, since they only rise. But two operators must not give out one id, or each
//! dismiss a branch that the other counts on. So both ask the same branch: the lowest that answers.
//! If that changes between them, a second dismissal may be taken, but its branch then stays.

use crate::bank::branch::contacts::Reach;
use crate::bank::branch::replica::Replica;
use crate::bank::message::PROTOCOL;
use crate::bank::roster::{Change, Stage};
use crate::bank::{BranchId, Problem, ProblemKind, name_branches};

/// Why this branch takes no new write that needs so many copies, if it takes none.
pub(in crate::bank::branch) fn why_no_writes(copies: usize, replica: &Replica) -> Option<String> {
    let roster = replica.roster();
    if let Some(why) = why_no_reads(replica) {
        return Some(why);
    } else if roster.own_stage() >= Stage::Leaving {
        return why_no_sessions(replica);
    }
    let keepers = || roster.peers().iter().copied().filter(|peer| roster.is_member(*peer));
    let answers = |peer: &_| replica.contacts.reach(*peer) == Reach::Answers;
    let lacking = copies.checked_sub(2)?;
    keepers().filter(answers).nth(lacking).is_none().then(|| {
        let silent = name_branches(keepers().filter(|peer| !answers(peer)));
        format!("it cannot get {copies} copies of a write, as it has no answer from {silent}")
    })
}

/// Until every peer has stored it, a write of its own could be taken for lost.
pub(in crate::bank::branch) fn why_no_reads(replica: &Replica) -> Option<String> {
    let is_known = replica.roster().own_stage() == Stage::Member || replica.state().is_recovered();
    why_no_sessions(replica).filter(|_| !is_known)
}

/// Why a customer that has the choice should not begin with this branch.
pub(in crate::bank::branch) fn why_no_sessions(replica: &Replica) -> Option<String> {
    match replica.roster().own_stage() {
        Stage::Joining => Some("it is still joining the bank".into()),
        Stage::Member => None,
        Stage::Dismissed | Stage::Leaving | Stage::Left => Some("it is leaving the bank".into()),
    }
}

pub(in crate::bank::branch) fn elsewhere(why: String) -> Problem {
    ProblemKind::Elsewhere.because(format!("{why}: try another branch"))
}

/// Refuses a change that is not safe now. One that has been made before is always safe.
pub(in crate::bank::branch) fn check(change: &Change, replica: &Replica) -> Result<(), Problem> {
    let roster = replica.roster();
    let invalid = |why| ProblemKind::Invalid.because(why);
    if roster.is_made(change) {
        return Ok(());
    }
    if !replica.state().is_recovered() && !replica.is_confirmed_by_a_peer() {
        let why = "it started empty, and may not know all of the bank's branches yet";
        return Err(ProblemKind::Behind.because(why));
    }
    roster.check(change, replica.settings().copies).map_err(invalid)?;

    // A branch that is silent for good is dismissed, and its stand-in is of this release.
    let may_be_silent = |peer| {
        matches!(change, Change::Dismiss { .. }) && replica.contacts.reach(peer) == Reach::Silent
            || !roster.is_member(peer)
    };
    check_upgraded("a branch can be added or retired", may_be_silent, replica)
}

/// Fails unless every peer speaks this release's protocol, but for those that are `excused`.
/// Once a roster has a stage, all do: see [`Parcel`](crate::bank::Parcel).
pub(in crate::bank::branch) fn check_upgraded(
    what: &str,
    excused: impl Fn(BranchId) -> bool,
    replica: &Replica,
) -> Result<(), Problem> {
    let roster = replica.roster();
    if !roster.stages().is_empty() {
        return Ok(());
    }
    let asked = || roster.peers().iter().copied().filter(|peer| !excused(*peer));
    let is_old = |peer: &_| replica.contacts.protocol(*peer).is_some_and(|it| it < PROTOCOL);
    if asked().any(|peer| is_old(&peer)) {
        return Err(ProblemKind::Invalid.because(format!(
            "{what} only once all branches are upgraded, and version 0.1.1 still \
             runs at {}",
            name_branches(asked().filter(is_old))
        )));
    }
    let is_unheard = |peer: &_| replica.contacts.protocol(*peer).is_none();
    if asked().any(|peer| is_unheard(&peer)) {
        let unheard = name_branches(asked().filter(is_unheard));
        return Err(ProblemKind::OutOfReach.because(format!("it has not heard from {unheard}")));
    }
    Ok(())
}
