//! A map by account that is quick to search, and costs little to clone.
//!
//! Looking accounts up is most of what a payment does. So the rows lie side by side in the order of
//! their arrival, and a hash table finds a row's number. Both are cut into parts that clones share,
//! so neither a clone, nor a change after one, nor growing takes long, however many rows there are.
//! No result depends on the order of the hashes, which differs from run to run.

use std::fmt;
use std::hash::BuildHasher;
use std::hint::black_box;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::PRELOAD;
use crate::bank::Text;

/// The rows on a page, and the pages in a book. With one more row and its counts, a page would just
/// pass one of the allocator's sizes, and take a fifth more memory.
const PAGE: usize = 31;
const BOOK: usize = 512;
/// The parts of the hash table.
const SHARDS: usize = 256;
/// So few rows stay in the processor's cache by themselves.
const CACHED_ROWS: usize = 1_024;

type Shared<T> = Arc<Vec<T>>;
type Page<V> = Arc<[(Text, V); PAGE]>;

#[derive(Clone)]
pub(super) struct Table<V> {
    books: Vec<Shared<Page<V>>>,
    by_hash: Arc<[Arc<HashTable<u32>>; SHARDS]>,
    len: usize,
    hasher: DefaultHashBuilder,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        let empty = Arc::<HashTable<u32>>::default();
        let by_hash = Arc::new(std::array::from_fn(|_| empty.clone()));
        Self { books: Vec::new(), by_hash, len: 0, hasher: Default::default() }
    }
}

impl<V: fmt::Debug + Clone + Default> fmt::Debug for Table<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// The first shard gets twice as many rows as the last. If all got the same, all would grow at once.
fn shard(hash: u64) -> usize {
    // A shard's own search uses the highest and the lowest bits.
    let even = (hash >> 32) & 0xffff;
    let curved = even * (even + (2 << 16)) / 3;
    ((curved * SHARDS as u64) >> 32) as usize
}

fn row<V>(books: &[Shared<Page<V>>], number: u32) -> &(Text, V) {
    let number = number as usize;
    &books[number / PAGE / BOOK][number / PAGE % BOOK][number % PAGE]
}

impl<V: Clone + Default> Table<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    fn find(&self, name: &str) -> Option<u32> {
        let hash = self.hasher.hash_one(name);
        self.by_hash[shard(hash)].find(hash, |number| row(&self.books, *number).0 == name).copied()
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        Some(&row(&self.books, self.find(name)?).1)
    }

    /// Brings these rows into the processor's cache. A look-up waits for memory at each of its steps,
    /// and here the waits of many overlap, since each step is taken for all before the next.
    pub fn preload<'a>(&self, names: impl Iterator<Item = &'a Text>, touch: impl Fn(&V) -> bool) {
        if self.len() < CACHED_ROWS {
            return;
        }
        let mut hashes = Vec::with_capacity(2 * PRELOAD);
        names.for_each(|name| hashes.push(self.hasher.hash_one(name.as_str())));
        let guess = |hash: u64| self.by_hash[shard(hash)].find(hash, |_| true).unwrap_or(&0);
        let slots: Vec<_> = hashes.into_iter().map(guess).collect();
        let numbers: Vec<_> = slots.into_iter().map(|number| *number as usize).collect();
        let page = |number: usize| &self.books[number / PAGE / BOOK][number / PAGE % BOOK];
        let pages: Vec<_> = numbers.iter().map(|number| page(*number).as_ref()).collect();
        for (page, number) in pages.into_iter().zip(numbers) {
            let (name, value) = &page[number % PAGE];
            black_box(page[0].0.is_heap_allocated() | name.is_heap_allocated() | touch(value));
        }
    }

    pub fn or_insert_with(&mut self, name: &Text, new: impl FnOnce() -> V) -> &mut V {
        let number = self.find(name).unwrap_or_else(|| self.push(name, new())) as usize;
        let book = Arc::make_mut(&mut self.books[number / PAGE / BOOK]);
        &mut Arc::make_mut(&mut book[number / PAGE % BOOK])[number % PAGE].1
    }

    fn push(&mut self, name: &Text, value: V) -> u32 {
        let number = self.len();
        self.books.resize_with(number / PAGE / BOOK + 1, Arc::default);
        let book = Arc::make_mut(&mut self.books[number / PAGE / BOOK]);
        book.resize_with(number / PAGE % BOOK + 1, Arc::default);
        Arc::make_mut(&mut book[number / PAGE % BOOK])[number % PAGE] = (name.clone(), value);

        let (number, hash) = (number as u32, self.hasher.hash_one(name.as_str()));
        let rehash = |number: &u32| self.hasher.hash_one(row(&self.books, *number).0.as_str());
        let part = &mut Arc::make_mut(&mut self.by_hash)[shard(hash)];
        Arc::make_mut(part).insert_unique(hash, number, rehash);
        self.len += 1;
        number
    }

    /// In the order of their arrival.
    pub fn iter(&self) -> impl Iterator<Item = (&Text, &V)> {
        (0..self.len as u32).map(|number| row(&self.books, number)).map(|(name, it)| (name, it))
    }

    /// The same. It lets go of each page as it passes.
    pub fn into_rows(self) -> impl Iterator<Item = (Text, V)> {
        let (len, pages) = (self.len(), self.books.into_iter().flat_map(Arc::unwrap_or_clone));
        pages.flat_map(Arc::unwrap_or_clone).take(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shards_reach_a_size_one_after_another() {
        let mut rows = [0_usize; SHARDS];
        (0..1 << 16).for_each(|even| rows[shard(even << 32)] += 1);
        assert_eq!((rows[0] / 10, rows[SHARDS - 1] / 10), (38, 19));
        assert!(rows.chunk_by(|one, next| one == next).all(|alike| alike.len() < 8));
    }

    #[test]
    fn a_clone_keeps_its_rows_while_the_table_grows_and_changes() {
        let name = |number: usize| Text::from(format!("a{number}"));
        let (mut table, count) = (Table::<usize>::default(), PAGE * BOOK + 5);
        (0..count).for_each(|number| *table.or_insert_with(&name(number), || 0) = number);
        let clone = table.clone();
        (0..2 * count).for_each(|number| *table.or_insert_with(&name(number), || 0) += 1);
        for number in 0..2 * count {
            assert_eq!(clone.get(&name(number)), (number < count).then_some(&number));
            assert_eq!(
                table.get(&name(number)),
                Some(&if number < count { number + 1 } else { 1 })
            );
        }
        assert!(table.iter().map(|(name, _)| name.clone()).eq((0..2 * count).map(name)));
        assert!(clone.into_rows().map(|(_, value)| value).eq(0..count));
    }
}
