//! A few amounts under small numbers, such as an account's total for each origin.

use crate::bank::Money;

/// Every account has two of these, so the usual case takes no memory beyond the account's row.
#[derive(Clone, Debug)]
pub(super) enum Amounts<const FEW: usize> {
    Few {
        len: u8,
        keys: [u16; FEW],
        values: [i64; FEW],
    },
    /// Sorted.
    Many(Vec<(u32, Money)>),
}

impl<const FEW: usize> Default for Amounts<FEW> {
    fn default() -> Self {
        Self::Few { len: 0, keys: [0; FEW], values: [0; FEW] }
    }
}

impl<const FEW: usize> Amounts<FEW> {
    pub fn get(&self, key: u32) -> Money {
        let found = match self {
            Self::Few { len, keys, values } => keys[..usize::from(*len)]
                .iter()
                .position(|it| u32::from(*it) == key)
                .map(|at| values[at].into()),
            Self::Many(all) => all.binary_search_by_key(&key, |it| it.0).ok().map(|at| all[at].1),
        };
        found.unwrap_or_default()
    }

    /// Reads both ends of it, for [`Table::preload`](super::table::Table::preload).
    pub fn touch(&self) -> bool {
        matches!(self, Self::Few { values, .. } if values[FEW - 1] == 0)
    }

    pub fn add(&mut self, key: u32, money: Money) {
        match self {
            Self::Few { len, keys, values } => {
                let used = &keys[..usize::from(*len)];
                let at = used.iter().position(|it| u32::from(*it) == key).unwrap_or(used.len());
                let sum = values.get(at).map(|value| Money::from(*value) + money);
                if let Some(Ok(sum)) = sum.map(|sum| i64::try_from(sum.0))
                    && let Ok(key) = u16::try_from(key)
                {
                    (keys[at], values[at], *len) = (key, sum, (*len).max(at as u8 + 1));
                } else {
                    let mut all = Vec::from_iter(self.iter());
                    all.sort_unstable();
                    *self = Self::Many(all);
                    self.add(key, money);
                }
            }
            Self::Many(all) => match all.binary_search_by_key(&key, |it| it.0) {
                Ok(at) => all[at].1 += money,
                Err(at) => {
                    all.reserve_exact(1);
                    all.insert(at, (key, money));
                }
            },
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, Money)> {
        let (keys, values, many) = match self {
            Self::Few { len, keys, values } => (&keys[..usize::from(*len)], &values[..], &[][..]),
            Self::Many(all) => (&[][..], &[][..], &all[..]),
        };
        keys.iter()
            .zip(values)
            .map(|(key, value)| ((*key).into(), (*value).into()))
            .chain(many.iter().copied())
    }

    pub fn retain(&mut self, stays: impl Fn(u32) -> bool) {
        if !self.iter().all(|(key, _)| stays(key)) {
            let all = std::mem::take(self);
            all.iter().filter(|(key, _)| stays(*key)).for_each(|(key, money)| self.add(key, money));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_adds_up_as_a_map_does_beyond_a_few_keys_and_beyond_64_bits() {
        const KEYS: [u32; 5] = [0, 1, 2, 65_535, 65_537];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut amounts, mut map) = (Amounts::<3>::default(), BTreeMap::<u32, Money>::new());
            for _ in 0..8 {
                let key = KEYS[random.usize(..KEYS.len())];
                if random.u8(..5) == 0 {
                    amounts.retain(|other| other != key);
                    map.remove(&key);
                } else {
                    let money = [1, -7, i64::MAX, i64::MIN][random.usize(..4)].into();
                    amounts.add(key, money);
                    *map.entry(key).or_default() += money;
                }
                assert_eq!(BTreeMap::from_iter(amounts.iter()), map);
                assert!(
                    KEYS.into_iter()
                        .all(|key| amounts.get(key) == map.get(&key).copied().unwrap_or_default())
                );
            }
        }
    }
}
