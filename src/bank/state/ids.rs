//! The ids of decided payments, in 17 bytes each.
//!
//! An id is decided by a write, so id and money survive or vanish together, and the table is a part
//! of the ledger. New ids go into a small map, and from there into sorted runs that never change,
//! so a clone shares them. When there are too many, the oldest run is forgotten whole.

use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::bank::payment_id::digest;
use crate::bank::{IdKey, Operation, Refusal, Time, limits};

/// The table keeps about this many runs of the longest kind.
const RUNS: usize = 16;
/// The longest run holds this many times as much as the map.
const MAPS: usize = 64;
const NEAR: usize = 12;

const OUTCOMES: [Option<Refusal>; 5] = [
    None,
    Some(Refusal::InsufficientFunds),
    Some(Refusal::Overflow),
    Some(Refusal::Full),
    Some(Refusal::Cancelled),
];

/// From the highest bit down: the id's key, 45 bits of the payment's digest, and 3 for its place in
/// [`OUTCOMES`]. The digest only tells a caller's own mistake, and misses one in 35 million million.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Decided(pub u128);

impl Decided {
    fn new(key: IdKey, payment: &Operation, refusal: Option<Refusal>) -> Self {
        let outcome = OUTCOMES.iter().position(|it| *it == refusal).unwrap_or_default();
        Self(key.number() << 48 | fingerprint(payment) << 3 | outcome as u128)
    }

    fn key(self) -> u128 {
        self.0 >> 48
    }

    pub fn refusal(self) -> Option<Refusal> {
        OUTCOMES[(self.0 as usize & 7).min(OUTCOMES.len() - 1)]
    }

    /// Whether it was this payment that had the id.
    pub fn is_of(self, payment: &Operation) -> bool {
        self.0 >> 3 == self.key() << 45 | fingerprint(payment)
    }
}

fn fingerprint(payment: &Operation) -> u128 {
    let legs = payment.legs().iter().map(|leg| (leg.debit(), leg.credit(), leg.reference()));
    u128::from_be_bytes(digest(&legs.collect::<Vec<_>>())) >> (128 - 45)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ids {
    /// In the order of their times.
    runs: Vec<Run>,
    /// By their keys.
    recent: Arc<HashMap<u128, Decided>>,
    /// When the last id came.
    latest: Time,
    /// No id that was decided after this has been forgotten.
    horizon: Time,
}

#[derive(Clone, Debug)]
struct Run {
    /// Sorted.
    ids: Arc<Vec<Decided>>,
    /// A Bloom filter, with a byte for each. Most ids are new, and it turns those away in one look.
    filter: Arc<[u64]>,
    /// None of them was decided later.
    until: Time,
}

/// A part of one run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct IdPage {
    pub ids: Vec<Decided>,
    pub until: Time,
    pub horizon: Time,
}

/// Where a page begins: in which run, and at which id. The map counts as the last run.
pub(crate) type IdCursor = (usize, Decided);

impl Ids {
    pub const START: IdCursor = (0, Decided(0));

    pub fn len(&self) -> usize {
        self.recent.len() + self.runs.iter().map(|run| run.ids.len()).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.recent.is_empty() && self.runs.is_empty()
    }

    pub fn horizon(&self) -> Time {
        self.horizon
    }

    pub fn get(&self, key: IdKey) -> Option<Decided> {
        self.find(key.number())
    }

    fn find(&self, key: u128) -> Option<Decided> {
        let runs = self.runs.iter().filter(|run| run.may_have(key));
        let mut next = runs.filter_map(|run| run.ids.get(run.find(Decided(key << 48))));
        self.recent.get(&key).or_else(|| next.find(|it| it.key() == key)).copied()
    }

    /// Notes the id of a write, if it has one.
    pub fn insert(&mut self, write: &Operation) {
        if let Some(id) = write.payment_id() {
            let decided = Decided::new(id.key(), write.asked(), write.refusal());
            Arc::make_mut(&mut self.recent).insert(decided.key(), decided);
        }
    }

    /// Dates the ids that have come, and forgets old ones as long as `least` stay.
    pub fn age(&mut self, now: Time, least: usize) {
        self.latest = self.latest.max(now);
        if self.recent.len() > least / RUNS / MAPS {
            let ids = self.recent_from(Self::START.1);
            Arc::make_mut(&mut self.recent).clear();
            self.add_run(Run::new(ids, self.latest), least);
            while self.len() - self.runs[0].ids.len() >= least {
                self.horizon = self.horizon.max(self.runs.remove(0).until);
            }
        }
    }

    fn recent_from(&self, first: Decided) -> Vec<Decided> {
        let mut ids: Vec<_> = self.recent.values().copied().filter(|id| *id >= first).collect();
        ids.sort_unstable();
        ids
    }

    /// Takes in a page of another table. None of its ids may be here already.
    pub fn add_page(&mut self, IdPage { ids, until, horizon }: IdPage) {
        (self.latest, self.horizon) = (self.latest.max(until), self.horizon.max(horizon));
        if !ids.is_empty() {
            self.add_run(Run::new(ids, until), limits::IDS);
        }
    }

    /// Takes out of a page what is here already.
    pub fn sift(&self, page: &mut IdPage) {
        page.ids.retain(|it| self.find(it.key()).is_none());
    }

    /// Joins neighbours of like size, so that a look-up has few runs to search.
    fn add_run(&mut self, run: Run, least: usize) {
        self.runs.insert(self.runs.partition_point(|it| it.until <= run.until), run);
        let can_join = |pair: &[Run]| {
            let (older, newer) = (pair[0].ids.len(), pair[1].ids.len());
            older < 2 * newer && older + newer <= least / RUNS
        };
        while let Some(at) = self.runs.windows(2).rposition(can_join) {
            let older = self.runs.remove(at);
            let mut ids = [&older.ids[..], &self.runs[at].ids[..]].concat();
            // This sort sees that the two halves are in order, and only merges them.
            ids.sort();
            self.runs[at] = Run::new(ids, self.runs[at].until);
        }
    }

    /// The page of about `bytes` that begins at `from`, and where the next begins if there is one.
    pub fn page(&self, (number, first): IdCursor, bytes: usize) -> (IdPage, Option<IdCursor>) {
        let most = bytes.div_ceil(size_of::<Decided>());
        let (mut ids, until): (Vec<_>, _) = match self.runs.get(number) {
            Some(run) => {
                (run.ids[run.find(first)..].iter().take(most + 1).copied().collect(), run.until)
            }
            None => (self.recent_from(first), self.latest),
        };
        let next = match ids.drain(most.min(ids.len())..).next() {
            Some(next) => Some((number, next)),
            None => (number < self.runs.len()).then_some((number + 1, Self::START.1)),
        };
        (IdPage { ids, until, horizon: self.horizon }, next)
    }
}

/// Which of a filter's words stands for a key, and which bits in that.
fn filter_bits(key: u128, words: usize) -> (usize, u64) {
    let bits = (0..4).fold(0, |bits, part| bits | 1 << (key >> (6 * part) & 63));
    ((((key >> 48) * words as u128) >> 32) as usize, bits)
}

impl Run {
    fn new(ids: Vec<Decided>, until: Time) -> Self {
        let mut filter = vec![0; ids.len() / 8 + 1];
        for id in &ids {
            let (word, bits) = filter_bits(id.key(), filter.len());
            filter[word] |= bits;
        }
        Self { ids: Arc::new(ids), filter: filter.into(), until }
    }

    fn may_have(&self, key: u128) -> bool {
        let (word, bits) = filter_bits(key, self.filter.len());
        self.filter[word] & bits == bits
    }

    /// The place of the first id that is not below this one.
    fn find(&self, id: Decided) -> usize {
        // Digests are spread evenly, so three guesses come within a few places of it. To halve a long
        // run again and again would miss the cache at every step.
        let Some(last) = self.ids.len().checked_sub(1) else { return 0 };
        let even_place = |id: Decided| (((id.0 >> 64) * self.ids.len() as u128) >> 64) as usize;
        let mut at = even_place(id);
        for _ in 0..2 {
            at = (at + even_place(id)).saturating_sub(even_place(self.ids[at])).min(last);
        }
        let (from, to) = (at.saturating_sub(NEAR), self.ids.len().min(at + NEAR));
        match from + self.ids[from..to].partition_point(|it| *it < id) {
            at if from < at && at < to => at,
            _ => self.ids.partition_point(|it| *it < id),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bank::{Money, PaymentId, SHARED};

    fn payment(number: u64, money: i128) -> Operation {
        let deposit = Operation::Deposit { account: SHARED, money: Money(money), reference: None };
        deposit.with_id(PaymentId::new(&format!("order-{number}")))
    }

    fn key(number: u64) -> IdKey {
        PaymentId::new(&format!("order-{number}")).key()
    }

    fn table(count: u64, least: usize) -> Ids {
        let mut ids = Ids::default();
        for number in 1..=count {
            let refusal = OUTCOMES[number as usize % OUTCOMES.len()];
            let write = payment(number, 5);
            ids.insert(&refusal.map_or(write.clone(), |refusal| write.refused(refusal)));
            ids.age(Time(number), least);
        }
        ids
    }

    #[test]
    fn what_is_stored_of_an_id_never_changes() {
        let decided = table(1, 10).get(key(1)).unwrap();
        assert_eq!(format!("{:032x}", decided.0), "0776ff65e72c410f018bc694d7df6cb9");
    }

    #[test]
    fn every_id_after_the_horizon_is_known_with_its_outcome_and_its_payment() {
        let ids = table(10_000, 4_096);
        assert!((4_096..4_096 + 4_096 / RUNS + 5).contains(&ids.len()), "{}", ids.len());
        assert!(ids.runs.len() <= 2 * RUNS + 8, "{} runs", ids.runs.len());
        assert_eq!(ids.horizon().0 as usize, 10_000 - ids.len());
        for number in 1..=10_100 {
            let found = ids.get(key(number));
            assert_eq!(found.is_some(), (ids.horizon().0 + 1..=10_000).contains(&number));
            if let Some(decided) = found {
                assert_eq!(decided.refusal(), OUTCOMES[number as usize % OUTCOMES.len()]);
                assert!(decided.is_of(&payment(number, 5)) && !decided.is_of(&payment(number, 6)));
            }
        }
    }

    #[test]
    fn pages_bring_the_ids_that_a_table_lacks_and_the_horizon() {
        let (theirs, base) = (table(3_003, 2_048), table(1_500, 2_048));
        let (mut merged, mut next) = (base.clone(), Some(Ids::START));
        while let Some(from) = next {
            let mut page;
            (page, next) = theirs.page(from, 100);
            base.sift(&mut page);
            merged.add_page(page);
        }
        assert_eq!((merged.len(), merged.horizon()), (3_003, theirs.horizon()));
        assert!((1..=3_003).all(|number| merged.get(key(number)).is_some()));
    }
}
