//! What a data directory would hold, kept in memory for the simulator.

use super::records::{decode_commit, decode_writes, encode_commit};
use super::slices::{decode_slice, encode_slices};
use crate::bank::journal::Commit;
use crate::bank::state::Place;
use crate::bank::{BankConfig, Record, Sizes, State};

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
}

impl MemoryStore {
    /// A store with a checkpoint of this state, and no commits since.
    pub fn new(state: &State) -> Self {
        Self {
            slices: encode_slices(state.clone(), ROW_BYTES).collect(),
            commits: Vec::new(),
            included: 0,
        }
    }

    /// Takes a checkpoint of the state that the commits lead to, and keeps them for statements.
    pub fn checkpoint(self, state: &State) -> Self {
        Self { included: self.commits.len(), commits: self.commits, ..Self::new(state) }
    }

    /// The commit that has the write at this place.
    pub fn commit_at(&self, place: Place) -> Option<Vec<u8>> {
        self.commits.iter().find(|(last, _)| *last >= place).map(|(_, commit)| commit.clone())
    }

    /// The writes of the first commit that reaches this place, among the last so many.
    pub fn writes_at(&self, place: Place, kept: usize) -> Commit {
        let mut kept = self.commits.iter().skip(self.commits.len().saturating_sub(kept));
        let found = kept.find(|(last, _)| *last >= place.max(1));
        found.map_or(Vec::new(), |(_, commit)| decode_writes(commit).expect(SOUND))
    }

    pub fn append(&mut self, records: &[Record]) {
        self.commits.extend(encode_commit(records, ROW_BYTES));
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
