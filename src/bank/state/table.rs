//! A map by account that is quick to search, can be walked in order, and costs nothing to clone.

use std::fmt;
use std::ops::RangeFrom;

use imbl::{HashMap, OrdSet};

use crate::bank::Text;

/// A payment looks its accounts up several times at each branch, and a search of a tree would take
/// most of its time. So the values are hashed, and the tree has only the names. No result depends
/// on the order of the hashes, which differs from run to run.
#[derive(Clone)]
pub(super) struct Table<V> {
    values: HashMap<Text, V>,
    names: OrdSet<Text>,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { values: HashMap::new(), names: OrdSet::new() }
    }
}

impl<V: fmt::Debug> fmt::Debug for Table<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.names.iter().map(|name| (name, &self.values[name]))).finish()
    }
}

impl<V: Clone> Table<V> {
    pub fn unit(name: Text, value: V) -> Self {
        let mut table = Self::default();
        table.insert(name, value);
        table
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn contains_key(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        self.values.get(name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut V> {
        self.values.get_mut(name)
    }

    pub fn insert(&mut self, name: Text, value: V) {
        self.names.insert(name.clone());
        self.values.insert(name, value);
    }

    pub fn or_default(&mut self, name: Text) -> &mut V
    where
        V: Default,
    {
        self.values.entry(name.clone()).or_insert_with(|| {
            self.names.insert(name);
            V::default()
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Text, &V)> {
        self.range(Text::default()..)
    }

    pub fn range(&self, names: RangeFrom<Text>) -> impl Iterator<Item = (&Text, &V)> {
        self.names.range(names).map(|name| (name, &self.values[name]))
    }

    pub fn into_entries(self) -> impl Iterator<Item = (Text, V)> {
        self.names.into_iter().map(move |name| {
            let value = self.values[&name].clone();
            (name, value)
        })
    }
}
