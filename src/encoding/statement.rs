//! Reading a statement from the commits that are kept.

use super::Unreadable;
use super::records::decode_writes;
use crate::bank::state::{Entry, Place};
use crate::bank::{StatementLine, Walk};

/// A page also ends when it has read so much, since each line may need a large commit.
const READ_BYTES: usize = 8 << 20;

/// The next page of a walk, oldest line first, and the walk that goes on to the page before it.
/// `commit_at` gives the commit that has the write at a place, if that is kept.
pub(crate) fn read_statement<E: From<Unreadable>>(
    account: &str,
    walk: Walk,
    most_lines: usize,
    mut commit_at: impl FnMut(Place) -> Result<Option<Vec<u8>>, E>,
) -> Result<(Vec<StatementLine>, Option<Walk>), E> {
    let (mut lines, mut next, mut bytes) = (Vec::new(), Some(walk), 0);
    // The writes of the commit at hand that the walk has not passed.
    let mut writes = Vec::new();
    while let Some(walk) = next.filter(|_| lines.len() < most_lines && bytes < READ_BYTES) {
        let Some(place) = walk.wanted() else {
            next = walk.step(account, None, &mut lines);
            continue;
        };
        while writes.pop_if(|(_, entry): &mut (_, Entry)| entry.place > place).is_some() {}
        if writes.is_empty() {
            let commit = commit_at(place)?.unwrap_or_default();
            bytes += commit.len();
            writes = decode_writes(&commit)?;
            writes.retain(|(_, entry)| entry.place <= place);
        }
        let found = writes.pop().filter(|(_, entry)| entry.place == place);
        next = walk.step(account, found.as_ref().map(|(write, entry)| (write, entry)), &mut lines);
    }
    lines.reverse();
    Ok((lines, next))
}
