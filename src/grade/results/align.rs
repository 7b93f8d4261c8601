//! Pairs the replies of a saved result with those of its reference, by least edit distance, so
//! that one missing reply does not make all later ones differ.

use std::ops::Range;

use super::fields::{agree, same_event, same_outcome};
use crate::scenario::Reported;

/// A wrong outcome is likelier than a reply too few or too many. A reply that is taken for another
/// event's still costs less than one of each.
const WRONG_OUTCOME: u32 = 2;
const UNPAIRED: u32 = 3;
const WRONG_EVENT: u32 = 5;
/// The most pairs that are weighed. Where that is too few, replies are paired by position.
const CELLS: usize = 30_000_000;
/// How far a pairing may stray beyond the difference in length, at most.
const SLACK: usize = 100;

/// A stretch of the two lists, as indexes into them.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Stretch {
    Pair { saved: usize, reference: usize },
    OnlySaved(Range<usize>),
    OnlyReference(Range<usize>),
}

#[derive(Clone, Copy, PartialEq)]
enum Edit {
    Pair,
    OnlySaved,
    OnlyReference,
}

pub(super) fn align(saved: &[Reported], reference: &[Reported]) -> Vec<Stretch> {
    let is_equal = |(one, other): &(&Reported, &Reported)| cost(one, other) == 0;
    let start = saved.iter().zip(reference).take_while(is_equal).count();
    let (saved, reference) = (&saved[start..], &reference[start..]);
    let end = saved.iter().rev().zip(reference.iter().rev()).take_while(is_equal).count();
    let (saved, reference) = (&saved[..saved.len() - end], &reference[..reference.len() - end]);
    let middle = cheapest(saved, reference).unwrap_or_else(|| by_position(saved, reference));
    let pairs = |count| std::iter::repeat_n(Edit::Pair, count);
    stretches(pairs(start).chain(middle).chain(pairs(end)))
}

/// Pairs each reply with the one in the same place, if it could be of that event.
pub(super) fn in_place(saved: &[Reported], reference: &[Reported]) -> Option<Vec<Stretch>> {
    let fits = saved.len() == reference.len()
        && saved.iter().zip(reference).all(|(one, other)| same_event(one, other));
    fits.then(|| stretches(by_position(saved, reference)))
}

/// Turns `money` into `balance`, unless every write that has it repeats its own amount there.
pub(super) fn settle_money(saved: &mut [Reported], reference: &[Reported], stretches: &[Stretch]) {
    let pairs = || {
        stretches.iter().filter_map(|stretch| match stretch {
            Stretch::Pair { saved, reference: at } => Some((*saved, &reference[*at])),
            _ => None,
        })
    };
    let repeats_amounts = pairs()
        .filter(|(_, reference)| reference.is_write())
        .all(|(at, reference)| agree(&saved[at].money, &reference.money));
    for (at, reference) in pairs() {
        let reply = &mut saved[at];
        if reference.is_write() && repeats_amounts {
            reply.money = None;
        } else if reply.balance.is_none() {
            reply.balance = reply.money.take();
        }
    }
}

fn cost(saved: &Reported, reference: &Reported) -> u32 {
    match same_event(saved, reference) {
        true if same_outcome(saved, reference) => 0,
        true => WRONG_OUTCOME,
        false => WRONG_EVENT,
    }
}

fn by_position(saved: &[Reported], reference: &[Reported]) -> Vec<Edit> {
    let mut edits = vec![Edit::Pair; saved.len().min(reference.len())];
    let rest = if saved.len() > reference.len() { Edit::OnlySaved } else { Edit::OnlyReference };
    edits.resize(saved.len().max(reference.len()), rest);
    edits
}

/// The usual table of edit distances, with a row for each count of saved replies and a column for
/// each count of reference replies. Only a band along its diagonal is filled.
fn cheapest(saved: &[Reported], reference: &[Reported]) -> Option<Vec<Edit>> {
    let (rows, columns) = (saved.len(), reference.len());
    let slack = (CELLS / (rows + 1)).checked_sub(rows.abs_diff(columns) + 1)?.min(2 * SLACK) / 2;
    let band = |row: usize| {
        let first = row.saturating_sub(rows.saturating_sub(columns) + slack);
        first..(row + columns.saturating_sub(rows) + slack).min(columns) + 1
    };
    let mut table: Vec<Vec<Edit>> = Vec::new();
    let mut above: Vec<u32> = Vec::new();
    for row in 0..=rows {
        let (mut costs, mut edits) = (Vec::new(), Vec::new());
        let from_above = |column: usize| {
            above.get(column.checked_sub(band(row.checked_sub(1)?).start)?).copied()
        };
        for column in band(row) {
            let paired = column.checked_sub(1).and_then(from_above);
            let choices = [
                (from_above(column).map(|so_far| so_far + UNPAIRED), Edit::OnlySaved),
                (costs.last().map(|so_far| so_far + UNPAIRED), Edit::OnlyReference),
                (
                    paired.map(|so_far| so_far + cost(&saved[row - 1], &reference[column - 1])),
                    Edit::Pair,
                ),
            ];
            let choices = choices.into_iter().filter_map(|(cost, edit)| Some((cost?, edit)));
            let (cost, edit) = choices.min_by_key(|(cost, _)| *cost).unwrap_or((0, Edit::Pair));
            costs.push(cost);
            edits.push(edit);
        }
        above = costs;
        table.push(edits);
    }
    let (mut row, mut column, mut edits) = (rows, columns, Vec::new());
    while row + column > 0 {
        let edit = table[row][column - band(row).start];
        row -= usize::from(edit != Edit::OnlyReference);
        column -= usize::from(edit != Edit::OnlySaved);
        edits.push(edit);
    }
    edits.reverse();
    Some(edits)
}

fn stretches(edits: impl IntoIterator<Item = Edit>) -> Vec<Stretch> {
    let (mut saved, mut reference, mut stretches) = (0, 0, Vec::new());
    for edit in edits {
        match (edit, stretches.last_mut()) {
            (Edit::OnlySaved, Some(Stretch::OnlySaved(range)))
            | (Edit::OnlyReference, Some(Stretch::OnlyReference(range))) => range.end += 1,
            (Edit::OnlySaved, _) => stretches.push(Stretch::OnlySaved(saved..saved + 1)),
            (Edit::OnlyReference, _) => {
                stretches.push(Stretch::OnlyReference(reference..reference + 1));
            }
            (Edit::Pair, _) => stretches.push(Stretch::Pair { saved, reference }),
        }
        saved += usize::from(edit != Edit::OnlyReference);
        reference += usize::from(edit != Edit::OnlySaved);
    }
    stretches
}

/// `entry 3`, or `entry 3 to entry 5`.
pub(super) fn places(replies: &[Reported]) -> String {
    match replies {
        [first, .., last] if first.place.entry != last.place.entry => {
            format!("{} to {}", first.place, last.place)
        }
        [first, .., last] => format!("{} to {}", first.place, last.place.reply.unwrap_or(1)),
        _ => replies.iter().map(|only| only.place.to_string()).collect(),
    }
}
