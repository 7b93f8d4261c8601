//! How the run ends: the branches must agree, and no acknowledged write may have vanished.
//! A branch that has left the bank need not agree, but must have passed its writes on.

use std::collections::BTreeMap;

use super::audit::Audit;
use super::order::{LastRun, last_runs};
use super::record::Final;
use super::story::{self, list};
use super::verdict::{About, ViolationKind};
use crate::bank::{AccountView, BranchId, Text, count, name_branches};
use crate::causal::{Origin, VersionVector};

/// The last life of a branch. Earlier ones were wiped.
struct Survivor<'a> {
    origin: Origin,
    /// Its final state and the event, unless it was down at the end.
    end: Option<(usize, &'a Final)>,
}

/// `held` is what each life had last. Returns how many acknowledged writes were wiped.
pub(super) fn check(
    held: &BTreeMap<Origin, VersionVector>,
    strangers_writes: &[usize],
    audit: &mut Audit,
) -> u64 {
    let record = audit.record;
    let survivors = survivors(held, audit);
    check_agreement(&survivors, audit);
    note_absent(&survivors, audit);

    let (mut in_finals, mut in_down) = (VersionVector::default(), VersionVector::default());
    for survivor in survivors.values() {
        match (survivor.end, held.get(&survivor.origin)) {
            (Some((_, state)), _) => in_finals.merge(&state.applied),
            (None, Some(set)) => in_down.merge(set),
            (None, None) => {}
        }
    }
    let any_final = survivors.values().any(|survivor| survivor.end.is_some());
    let acknowledged = record.writes.iter().filter(|write| write.acknowledged.is_some());
    let (mut wiped, mut stranded) = (Vec::new(), Vec::new());
    // A write that only some final states hold has been reported as their disagreement.
    for write in acknowledged
        .chain(strangers_writes.iter().map(|write| &record.writes[*write]))
        .filter(|write| !in_finals.contains(write.id))
    {
        let is_elsewhere = |(life, set): (&Origin, &VersionVector)| {
            *life != write.id.origin && set.contains(write.id)
        };
        let left = record.left.get(&write.id.origin.into());
        if let Some((life, event)) = left.filter(|_| any_final && !in_down.contains(write.id)) {
            if *life == write.id.origin && !held.iter().any(is_elsewhere) {
                let story =
                    format!("{}, but it left the bank, and no peer had it", record.tell(write));
                let about = About::writes([write.id]);
                audit.findings.violation(ViolationKind::LostWrite, *event, story, about);
            } else {
                wiped.push(write.id);
            }
            continue;
        }
        match survivors.get(&write.id.origin.into()) {
            Some(Survivor { origin, end: Some((event, _)) }) if *origin == write.id.origin => {
                let story = format!("{}, but no branch ended with it", record.tell(write));
                audit.findings.violation(
                    ViolationKind::LostWrite,
                    *event,
                    story,
                    About::writes([write.id]),
                );
            }
            Some(Survivor { origin, .. })
                if *origin != write.id.origin && !in_down.contains(write.id) =>
            {
                wiped.push(write.id);
            }
            _ if any_final => stranded.push(write.id),
            _ => {}
        }
    }
    for (writes, fate) in [
        (&wiped, "lost, because only wiped branches held"),
        (&stranded, "in no final state, because only branches that have none held"),
    ] {
        if !writes.is_empty() {
            let (how_many, one) =
                (count(writes.len() as u64, "acknowledged write"), writes.len() == 1);
            let (is, it) = if one { ("is", "it") } else { ("are", "them") };
            let names = list(writes.iter().map(|write| record.name(*write)));
            audit.findings.note(format!("{how_many} {is} {fate} {it}: {names}"));
        }
    }
    wiped.len() as u64
}

fn survivors<'a>(
    held: &BTreeMap<Origin, VersionVector>,
    audit: &mut Audit<'a>,
) -> BTreeMap<BranchId, Survivor<'a>> {
    let mut last_runs = last_runs(audit.record, held);
    last_runs.retain(|branch, _| !audit.record.left.contains_key(branch));
    let doubtful = last_runs.iter().filter(|(_, last)| last.is_against_clock);
    let doubtful: Vec<_> = doubtful.map(|(branch, _)| *branch).collect();
    if !doubtful.is_empty() {
        audit.findings.note(format!(
            "ordered the restarts of {} by their writes, and not by the clock, which may have been \
             set back",
            name_branches(doubtful)
        ));
    }
    let survivor = |last: LastRun<'a>| Survivor { origin: last.origin, end: last.run.end() };
    last_runs.into_iter().map(|(branch, last)| (branch, survivor(last))).collect()
}

/// Holds every final state against the one with the most writes.
fn check_agreement(survivors: &BTreeMap<BranchId, Survivor>, audit: &mut Audit) {
    let ends = || survivors.iter().filter_map(|(branch, survivor)| Some((*branch, survivor.end?)));
    let Some((fullest, (_, model))) =
        ends().rev().max_by_key(|(_, (_, state))| state.applied.count())
    else {
        return;
    };
    for (branch, (event, state)) in ends().filter(|(branch, _)| *branch != fullest) {
        let story = if let Some(write) = model.applied.beyond(&state.applied).next() {
            let name = audit.record.name(write);
            format!("branch {branch} ended without {name}, which branch {fullest} had")
        } else if let Some(write) = state.applied.beyond(&model.applied).next() {
            let name = audit.record.name(write);
            format!("branch {fullest} ended without {name}, which branch {branch} had")
        } else if let Some(account) = differing(state, model).or_else(|| differing(model, state)) {
            let place = story::place("in", account);
            format!(
                "branches {fullest} and {branch} ended with the same writes, \
                 but different states{place}"
            )
        } else {
            continue;
        };
        audit.findings.violation(ViolationKind::Disagreement, event, story, About::default());
    }
}

/// An account of `one` that `other` has differently. An account that is left out is empty.
fn differing<'a>(one: &'a Final, other: &Final) -> Option<&'a Text> {
    let empty = AccountView::default();
    let mut accounts = one.accounts.iter();
    accounts
        .find(|(name, view)| *view != other.accounts.get(*name).unwrap_or(&empty))
        .map(|(name, _)| name)
}

fn note_absent(survivors: &BTreeMap<BranchId, Survivor>, audit: &mut Audit) {
    if survivors.values().all(|survivor| survivor.end.is_none()) {
        let note = "could not check that the branches agree and keep every acknowledged write: \
                    the history has no final state";
        return audit.findings.note(note.into());
    }
    let present = audit.record.declared.iter().filter(|id| !audit.record.left.contains_key(id));
    let unrecorded = present.filter(|branch| !survivors.contains_key(branch));
    let down =
        survivors.iter().filter(|(_, survivor)| survivor.end.is_none()).map(|(branch, _)| branch);
    for (branches, why) in [
        (unrecorded.collect::<Vec<_>>(), "no events in the history"),
        (down.collect(), "down at the end, with no final state"),
    ] {
        if !branches.is_empty() {
            let noun = if branches.len() == 1 { "branch" } else { "branches" };
            let branches = list(branches.iter().map(ToString::to_string));
            audit
                .findings
                .note(format!("could not check the agreement of {noun} {branches}: {why}"));
        }
    }
}
