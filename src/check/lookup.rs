//! Look-ups that take constant time when they come nearly in order, as a real history's do, and
//! logarithmic time whatever a damaged one holds.

use std::cell::Cell;
use std::collections::BTreeMap;

/// A map from numbers that mostly count upwards, such as steps, to indices.
#[derive(Default)]
pub(super) struct Numbered {
    first: u64,
    /// The values of `first` and the numbers that follow it without a gap.
    unbroken: Vec<usize>,
    others: BTreeMap<u64, usize>,
}

impl Numbered {
    pub fn get(&self, number: u64) -> Option<usize> {
        let unbroken = self.offset(number).and_then(|offset| self.unbroken.get(offset));
        unbroken.or_else(|| self.others.get(&number)).copied()
    }

    /// Returns the value that the number had before.
    pub fn insert(&mut self, number: u64, value: usize) -> Option<usize> {
        if self.unbroken.is_empty() {
            self.first = number;
        }
        match self.offset(number) {
            Some(offset) if offset < self.unbroken.len() => {
                Some(std::mem::replace(&mut self.unbroken[offset], value))
            }
            Some(offset) if offset == self.unbroken.len() => {
                self.unbroken.push(value);
                self.others.remove(&number)
            }
            _ => self.others.insert(number, value),
        }
    }

    fn offset(&self, number: u64) -> Option<usize> {
        number.checked_sub(self.first)?.try_into().ok()
    }
}

/// Remembers where the last search of a sorted slice ended, and starts the next one there.
#[derive(Default)]
pub(super) struct SearchHint(Cell<usize>);

impl SearchHint {
    /// The same result as [`slice::partition_point`].
    pub fn partition_point<T>(&self, items: &[T], is_before: impl Fn(&T) -> bool) -> usize {
        let start = self.0.get().min(items.len());
        let (mut low, mut high, mut stride) = (start, start, 1);
        while low > 0 && !is_before(&items[low - 1]) {
            (high, low) = (low - 1, low.saturating_sub(stride));
            stride *= 2;
        }
        while high < items.len() && is_before(&items[high]) {
            (low, high) = (high + 1, items.len().min(high + stride));
            stride *= 2;
        }
        self.0.set(low + items[low..high].partition_point(is_before));
        self.0.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_any_order_behave_as_in_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (mut numbered, mut plain) = (Numbered::default(), BTreeMap::new());
            for value in 0..100 {
                let number = random.u64(..20).wrapping_sub(3);
                assert_eq!(numbered.get(number), plain.get(&number).copied());
                assert_eq!(numbered.insert(number, value), plain.insert(number, value));
            }
        }
    }

    #[test]
    fn a_search_finds_the_same_place_from_every_start() {
        let items: Vec<usize> = (0..40).collect();
        for (start, place) in (0..=45).flat_map(|start| (0..=40).map(move |place| (start, place))) {
            assert_eq!(
                SearchHint(start.into()).partition_point(&items, |item| *item < place),
                place
            );
        }
    }
}
