//! The filters of the other partitions, as eight bytes each.
//!
//! A filter's key is its shape, which says where its wildcards are, and a hash of its other levels. A
//! topic is hashed once for each shape. A key may match more than its filter does, and never less.

use foldhash::HashMap;

use crate::message::{lasting_hash, mix};
use crate::session::shrink;

/// A filter with a `+` ends in `#` after so many levels. That bounds the number of shapes.
const LEVELS_WITH_PLUS: usize = 8;
const LEVELS: usize = 63;
/// The low byte has a bit for each `+`, and the bits between the number of levels.
const ENDS_IN_HASH: u16 = 1 << 15;

fn key(shape: u16, levels: &[u64]) -> u64 {
    let is_literal = |(at, _): &(usize, &u64)| *at >= LEVELS_WITH_PLUS || shape & (1 << at) == 0;
    let literals = levels.iter().enumerate().filter(is_literal);
    literals.fold(0, |hash, (_, level)| mix(hash ^ level)) << 16 | u64::from(shape)
}

pub(super) fn key_of(filter: &str) -> u64 {
    let has_plus = filter.split('/').any(|level| level == "+");
    let (mut shape, mut levels) = (0, Vec::new());
    for level in filter.split('/') {
        if level == "#" || levels.len() == if has_plus { LEVELS_WITH_PLUS } else { LEVELS } {
            shape |= ENDS_IN_HASH;
            break;
        } else if level == "+" {
            shape |= 1 << levels.len();
        }
        levels.push(lasting_hash(level.as_bytes()));
    }
    key(shape | (levels.len() as u16) << 8, &levels)
}

#[derive(Default)]
pub(in crate::router) struct RemoteFilters {
    /// By key, the partitions that have it.
    wanted: HashMap<u64, u64>,
    /// How many keys have each.
    shapes: HashMap<u16, usize>,
    /// The partitions that have never given their filters, and so get everything.
    pub(in crate::router) unknown: u64,
}

impl RemoteFilters {
    /// False if nothing changes.
    pub(super) fn set(&mut self, key: u64, partition: u16, is_wanted: bool) -> bool {
        let old = self.wanted.get(&key).copied().unwrap_or(0);
        let new = old & !(1 << partition) | u64::from(is_wanted) << partition;
        let count = self.shapes.entry(key as u16).or_default();
        *count = *count + usize::from(new != 0) - usize::from(old != 0);
        if *count == 0 {
            self.shapes.remove(&(key as u16));
        }
        if new == 0 {
            self.wanted.remove(&key);
            shrink(&mut self.wanted, 1024);
        } else {
            self.wanted.insert(key, new);
        }
        new != old
    }

    pub(super) fn keys_of(&self, partition: u16) -> impl Iterator<Item = u64> {
        self.wanted.iter().filter(move |(_, set)| *set & (1 << partition) != 0).map(|(key, _)| *key)
    }

    pub(super) fn memory(&self) -> usize {
        self.wanted.capacity() * (1 + size_of::<(u64, u64)>())
    }

    /// The partitions that may have a subscriber.
    #[inline]
    pub(in crate::router) fn matching(&self, topic: &str) -> u64 {
        if self.shapes.is_empty() { self.unknown } else { self.unknown | self.search(topic) }
    }

    fn search(&self, topic: &str) -> u64 {
        let (mut levels, mut count) = ([0; LEVELS + 1], 0);
        for (hash, level) in levels.iter_mut().zip(topic.split('/')) {
            (*hash, count) = (lasting_hash(level.as_bytes()), count + 1);
        }
        let of_shape = |&shape: &u16| {
            let length = usize::from(shape >> 8) & LEVELS;
            let fits = count == length || (count > length && shape & ENDS_IN_HASH != 0);
            // MQTT-4.7.2-1
            let is_hidden = topic.starts_with('$') && (length == 0 || shape & 1 != 0);
            (fits && !is_hidden).then(|| self.wanted.get(&key(shape, &levels[..length])))?
        };
        self.shapes.keys().filter_map(of_shape).fold(0, |all, set| all | set)
    }
}

#[cfg(test)]
mod tests {
    use caddis_codec::topic;

    use super::*;
    use crate::router::trie::tests::{random_filter, random_name};

    #[test]
    fn keys_agree_with_a_naive_matcher_and_prune_to_nothing() {
        let (mut random, mut remote) = (fastrand::Rng::with_seed(1), RemoteFilters::default());
        for _ in 0..200 {
            let filters = [(); 64].map(|()| random_filter(&mut random));
            let mut set_all = |is_wanted| {
                (0..).zip(&filters).for_each(|(at, it)| _ = remote.set(key_of(it), at, is_wanted));
                [(); 20].map(|()| random_name(&mut random)).map(|it| (remote.matching(&it), it))
            };
            for (found, name) in set_all(true) {
                let matching = (0..64).filter(|at| topic::matches(&filters[*at], &name));
                assert_eq!(found, matching.map(|at| 1 << at).sum::<u64>(), "{name}");
            }
            set_all(false);
            assert!(remote.wanted.is_empty() && remote.shapes.is_empty());
        }
    }

    #[test]
    fn deep_filter_matches_no_less_than_it_should() {
        for depth in [8, 9, 62, 63, 64, 100] {
            let name = vec!["a"; depth].join("/");
            for filter in
                [name.clone(), format!("{name}/#"), format!("{}+", &name[..name.len() - 1])]
            {
                let mut remote = RemoteFilters::default();
                remote.set(key_of(&filter), 3, true);
                assert_eq!((remote.matching(&name), remote.matching("b")), (8, 0), "{filter}");
            }
        }
    }
}
