//! Which write has decided which payment id.

use std::collections::BTreeMap;

use super::record::{Record, Served};
use crate::bank::{Holder, Text};

/// The writes that have decided each id.
pub(super) struct Deciders<'a>(BTreeMap<(Holder, &'a Text), Vec<usize>>);

impl<'a> Deciders<'a> {
    pub fn new(record: &'a Record) -> Self {
        let mut deciders = BTreeMap::<_, Vec<_>>::new();
        for (index, write) in record.writes.iter().enumerate() {
            if let Some(id) = record.operations[write.operation].payment_id() {
                deciders.entry((write.holder, id.text())).or_default().push(index);
            }
        }
        Self(deciders)
    }

    /// The writes of each id that has more than one.
    pub fn rivals(&self) -> impl Iterator<Item = &Vec<usize>> {
        self.0.values().filter(|writes| writes.len() > 1)
    }

    /// The write behind an answer that decided the id of its operation.
    pub fn of(&self, served: &Served, record: &Record) -> Option<usize> {
        let id = record.operations[served.operation].payment_id()?;
        let writes = self.0.get(&(served.holder, id.text()))?;
        writes.iter().copied().find(|write| served.set.contains(record.writes[*write].id))
    }
}
