//! Keeping a session's token small and true.
//!
//! After a read or a write, the session's read set or write set gains all that the branch has
//! applied. The bank does that here, in place of `Session::record`, to store only the branch's
//! [frontier](Replica::frontier): a life that is over drops out once a later write has seen it.
//! The heads alone would be smaller still, but then the log could not show `{1:2, 2:1}`.
//!
//! If a whole bank is put back from old copies, it gives old ids to new writes, and a version vector
//! alone would take those for the session's own. So a token also holds the random start ids of its
//! heads, the writes that no other follows. `state::pasts` explains both.

use crate::bank::branch::identity::divergence::warn_of_old_copy;
use crate::bank::branch::replica::Replica;
use crate::bank::{Claim, Problem, ProblemKind, Token};
use crate::causal::{Access, Guarantees, VersionVector};

/// The accesses of a request that its token does not show yet. A run of writes is recorded once.
#[derive(Default)]
pub(super) struct Unrecorded {
    read: bool,
    write: bool,
}

impl Unrecorded {
    pub fn add(&mut self, access: Access) {
        match access {
            Access::Read => self.read = true,
            Access::Write => self.write = true,
        }
    }

    /// Records a read before the next write is made, or the read set would gain that write too.
    pub fn before(&mut self, next: Access, claim: &mut Claim, replica: &Replica) {
        if self.read && next == Access::Write {
            self.record(claim, replica);
        }
    }

    pub fn record(&mut self, claim: &mut Claim, replica: &Replica) {
        let Claim::Token { token, .. } = claim else { return };
        if std::mem::take(&mut self.write) {
            record(token, Access::Write, replica);
        }
        if std::mem::take(&mut self.read) {
            record(token, Access::Read, replica);
        }
    }
}

fn record(token: &mut Token, access: Access, replica: &Replica) {
    let (state, applied, frontier) = (replica.state(), replica.applied(), replica.frontier());
    let is_concurrent = |set: &VersionVector| !applied.covers(set) && !set.covers(&frontier);
    token.has_concurrent = token.has_concurrent
        || state.log.has_concurrent()
        || is_concurrent(token.session.write_set())
        || is_concurrent(token.session.read_set());

    let (set, extent) = match access {
        Access::Read => (&mut token.session.read_set, &mut token.read),
        Access::Write => (&mut token.session.write_set, &mut token.written),
    };
    // With a guarantee off, the session may know writes that this branch does not. Those stay.
    let ahead: VersionVector = set.beyond(applied).collect();
    *set = frontier;
    set.merge(&ahead);
    extent.writes = extent.writes.max(applied.count());
    extent.heads.retain(|(head, _)| !applied.contains(*head));
    let heads = state.pasts.heads().iter();
    extent.heads.extend(heads.filter_map(|head| Some((head, state.start_of(head)?))));
}

/// Refuses a session that names a write whose id now belongs to another.
pub(super) fn check_starts(token: &Token, replica: &mut Replica) -> Result<(), Problem> {
    let mut heads = token.written.heads.iter().chain(&token.read.heads);
    let reused = heads.find(|(head, start)| match replica.state().start_of(*head) {
        Some(known) => known != *start,
        // With a guarantee off, this very request could be given the id.
        None => {
            head.origin == replica.origin()
                && !replica.applied().contains(*head)
                && token.session.guarantees() != Guarantees::ALL
        }
    });
    match reused.filter(|_| token.session.guarantees() != Guarantees::NONE) {
        None => Ok(()),
        Some((write, _)) if write.origin == replica.origin() && !replica.is_sure_of_its_past() => {
            warn_of_old_copy(replica);
            Err(ProblemKind::Behind.because(format!(
                "it lacks its own write {}, and has not yet heard from all of its peers",
                write.sequence
            )))
        }
        Some((write, _)) => Err(ProblemKind::Lost.because(format!(
            "the session names write {} of branch {}, but that is another write now: the bank has been \
             put back from an old copy that lacks it; start a new session",
            write.sequence, write.origin.replica
        ))),
    }
}
