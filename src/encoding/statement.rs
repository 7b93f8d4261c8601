//! Reading a statement from the commits that are kept.

use super::Unreadable;
use super::records::decode_writes;
use crate::bank::state::{Change, Entry};
use crate::bank::{StatementLine, Walk, Wanted};
use crate::causal::Write;

/// A page also ends when it has read so much, since each line may need a large commit.
const READ_BYTES: usize = 8 << 20;

/// The next page of a walk, oldest line first, and the walk that goes on to the page before it.
/// `find` gives a commit with the wanted write, if that is kept. Among those that were filled in, it
/// may give one without, as long as it passes over none that has.
pub(crate) fn read_statement<E: From<Unreadable>>(
    account: &str,
    walk: Walk,
    most_lines: usize,
    mut find: impl FnMut(&Wanted) -> Result<Option<Vec<u8>>, E>,
) -> Result<(Vec<StatementLine>, Option<Walk>), E> {
    let (mut lines, mut next, mut bytes) = (Vec::new(), Some(walk), 0);
    // The writes of the commit at hand that the walk has not passed.
    let mut writes: Vec<(Write<Change>, Entry)> = Vec::new();
    while let Some(walk) = next.filter(|_| lines.len() < most_lines && bytes < READ_BYTES) {
        let Some(wanted) = walk.wanted() else {
            next = walk.step(account, None, &mut lines);
            continue;
        };
        let places = match &wanted {
            Wanted::At(place) => *place..place + 1,
            Wanted::Among(places) => places.clone(),
        };
        while writes.pop_if(|(_, entry)| entry.place >= places.end).is_some() {}
        if writes.last().is_none_or(|(_, entry)| entry.place + 1 != places.end) {
            let commit = find(&wanted)?.unwrap_or_default();
            bytes += commit.len();
            writes = decode_writes(&commit)?;
            writes.retain(|(_, entry)| entry.place < places.end);
        }
        let found = writes.pop_if(|(_, entry)| entry.place >= places.start);
        let is_payment =
            |write: &Write<Change>| write.payload.operation.changes().any(|it| it.0 == account);
        next = match (wanted, found.as_ref().map(|(write, entry)| (write, entry))) {
            (Wanted::Among(_), None) => Some(walk.pass(places.start)),
            (Wanted::Among(_), Some((write, entry))) if !is_payment(write) => {
                Some(walk.pass(entry.place))
            }
            (_, found) => walk.step(account, found, &mut lines),
        };
    }
    lines.reverse();
    Ok((lines, next))
}
