//! A map that allocates nothing for one entry. Most filters have one subscriber, and most levels one child.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::HashMap;

use super::shrink;

pub(crate) enum SmallMap<K, V> {
    Few(Option<(K, V)>),
    /// With two entries at least.
    Many(Box<HashMap<K, V>>),
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self::Few(None)
    }
}

impl<K: Eq + Hash, V> SmallMap<K, V> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Few(entry) => entry.iter().len(),
            Self::Many(map) => map.len(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Few(None))
    }

    #[inline]
    pub(crate) fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Few(entry) => {
                entry.as_ref().filter(|(own, _)| own.borrow() == key).map(|(_, value)| value)
            }
            Self::Many(map) => map.get(key),
        }
    }

    pub(crate) fn get_mut<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Few(entry) => {
                entry.as_mut().filter(|(own, _)| own.borrow() == key).map(|(_, value)| value)
            }
            Self::Many(map) => map.get_mut(key),
        }
    }

    pub(crate) fn contains_key<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self {
            Self::Many(map) => map.insert(key, value),
            Self::Few(entry) => match entry.take_if(|(own, _)| *own != key) {
                Some(other) => {
                    *self = Self::Many(Box::new([other, (key, value)].into_iter().collect()));
                    None
                }
                None => entry.replace((key, value)).map(|(_, old)| old),
            },
        }
    }

    pub(crate) fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Few(entry) => {
                entry.take_if(|(own, _)| (*own).borrow() == key).map(|(_, value)| value)
            }
            Self::Many(map) => {
                let removed = map.remove(key);
                shrink(map, 0);
                if map.len() < 2 {
                    let last = map.drain().next();
                    *self = Self::Few(last);
                }
                removed
            }
        }
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let (few, many) = match self {
            Self::Few(entry) => (entry.as_ref(), None),
            Self::Many(map) => (None, Some(&**map)),
        };
        few.map(|(key, value)| (key, value)).into_iter().chain(many.into_iter().flatten())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    #[inline]
    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    pub(crate) fn into_entries(self) -> Vec<(K, V)> {
        match self {
            Self::Few(entry) => entry.into_iter().collect(),
            Self::Many(map) => map.into_iter().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_an_ordinary_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut small, mut plain) = (SmallMap::default(), BTreeMap::new());
        for value in 0..2000 {
            let key = random.u8(..4);
            if random.bool() {
                assert_eq!(small.insert(key, value), plain.insert(key, value));
            } else {
                assert_eq!(small.remove(&key), plain.remove(&key));
            }
            assert_eq!(small.iter().collect::<BTreeMap<_, _>>(), plain.iter().collect());
            assert_eq!((small.len(), small.is_empty()), (plain.len(), plain.is_empty()));
            assert_eq!(small.get(&0), plain.get(&0));
        }
    }
}
