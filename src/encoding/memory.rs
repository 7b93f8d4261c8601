//! What a data directory would hold, kept in memory for the simulator.

use std::collections::BTreeMap;

use super::records::{decode_commit, decode_writes_at, encode_commit, encode_writes};
use super::slices::{decode_slice, encode_slices};
use crate::bank::state::Place;
use crate::bank::{BankConfig, Envelope, Record, Sizes, State, Wanted};

/// So small that even a short run has many slices, and commits in several rows.
const ROW_BYTES: usize = 256;
const SOUND: &str = "what was encoded can be decoded";

#[derive(Clone, Debug)]
pub(crate) struct MemoryStore {
    slices: Vec<Vec<u8>>,
    /// Each with the place of its last write, or 0.
    commits: Vec<(Place, Vec<u8>)>,
    /// How many of them the checkpoint includes.
    included: usize,
    /// The writes that were filled in, by the place of the first, with that of the last.
    fills: BTreeMap<Place, (Place, Vec<u8>)>,
}

impl MemoryStore {
    /// A store with a checkpoint of this state, and no commits since.
    pub fn new(state: &State) -> Self {
        Self {
            slices: encode_slices(state.clone(), ROW_BYTES).collect(),
            commits: Vec::new(),
            included: 0,
            fills: BTreeMap::new(),
        }
    }

    /// Takes a checkpoint of the state that the commits lead to, and keeps them for statements.
    pub fn checkpoint(self, state: &State) -> Self {
        Self {
            included: self.commits.len(),
            commits: self.commits,
            fills: self.fills,
            ..Self::new(state)
        }
    }

    /// The commit that has the wanted write. If none has, it may be another.
    pub fn find(&self, wanted: &Wanted) -> Option<Vec<u8>> {
        let found = match wanted {
            Wanted::Among(places) => self.fills.range(places.clone()).next_back().map(|it| it.1),
            Wanted::At(place) => {
                let filled = self.fills.range(..=place).next_back().map(|it| it.1);
                filled.into_iter().chain(&self.commits).find(|(last, _)| last >= place)
            }
        };
        found.map(|(_, commit)| commit.clone())
    }

    /// Reads what the envelope is to carry, as from a journal that has only the last so many writes.
    pub fn fill(&self, envelope: &mut Envelope, kept: u64) {
        let Some(mut reading) = envelope.take_reading() else { return };
        let rows = self.commits.iter().chain(self.fills.values());
        let trimmed = rows.map(|(last, _)| *last).max().unwrap_or(0).saturating_sub(kept);
        let page = reading.read(|place| {
            let commit = self.find(&Wanted::At(place.max(1))).filter(|_| place > trimmed);
            let mut writes = decode_writes_at(&commit.unwrap_or_default(), place);
            writes.iter_mut().for_each(|writes| writes.retain(|(_, it)| it.place > trimmed));
            writes
        });
        envelope.fill(page.expect(SOUND), reading.place);
    }

    pub fn append(&mut self, records: &[Record]) {
        self.commits.extend(encode_commit(records, ROW_BYTES));
        for record in records {
            if let Record::Filled(writes) = record
                && let Some(((_, first), (_, last))) = writes.first().zip(writes.last())
            {
                self.fills.insert(first.place, (last.place, encode_writes(writes)));
            }
        }
    }

    /// The state as a restart finds it.
    pub fn load(&self, config: &BankConfig, sizes: &Sizes) -> State {
        let add = |so_far, slice: &Vec<u8>| Some(decode_slice(slice, so_far, config).expect(SOUND));
        let mut state = self.slices.iter().fold(None, add).expect(SOUND);
        let records = self.commits[self.included..]
            .iter()
            .flat_map(|(_, commit)| decode_commit(commit).expect(SOUND));
        records.for_each(|record| state.apply(record, sizes));
        state
    }
}
