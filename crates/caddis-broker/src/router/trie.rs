//! Values by topic filter, found by the topic names that match.

use crate::session::SmallMap;

/// A value that can stand for nothing, so that its node can go.
pub(super) trait Vacancy: Default {
    fn is_vacant(&self) -> bool;
}

#[derive(Default)]
pub(super) struct Trie<V> {
    value: V,
    literals: SmallMap<Box<str>, Box<Self>>,
    single_level: Option<Box<Self>>,
    multi_level: Option<Box<Self>>,
}

fn split_level(path: &str) -> (&str, Option<&str>) {
    match path.bytes().position(|byte| byte == b'/') {
        Some(slash) => (&path[..slash], Some(&path[slash + 1..])),
        None => (path, None),
    }
}

impl<V: Vacancy> Trie<V> {
    /// Changes the value of `filter`, making nodes on the way down and pruning them on the way up.
    pub(super) fn update<R>(&mut self, filter: &str, change: impl FnOnce(&mut V) -> R) -> R {
        let (level, rest) = split_level(filter);
        let descend = |child: &mut Self| {
            let result = match rest {
                Some(rest) => child.update(rest, change),
                None => change(&mut child.value),
            };
            (result, child.is_empty())
        };
        let wildcard = match level {
            "+" => &mut self.single_level,
            "#" => &mut self.multi_level,
            _ => {
                let (result, is_empty) = match self.literals.get_mut(level) {
                    Some(child) => descend(child),
                    None => {
                        let mut child = Box::default();
                        let outcome = descend(&mut child);
                        self.literals.insert(level.into(), child);
                        outcome
                    }
                };
                if is_empty {
                    self.literals.remove(level);
                }
                return result;
            }
        };
        let (result, is_empty) = descend(wildcard.get_or_insert_default());
        wildcard.take_if(|_| is_empty);
        result
    }

    pub(super) fn get(&self, filter: &str) -> Option<&V> {
        let node = filter.split('/').try_fold(self, |node, level| match level {
            "+" => node.single_level.as_deref(),
            "#" => node.multi_level.as_deref(),
            _ => node.literals.get(level).map(|child| &**child),
        });
        node.map(|node| &node.value)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.value.is_vacant()
            && self.literals.is_empty()
            && self.single_level.is_none()
            && self.multi_level.is_none()
    }

    /// Visits the value of each filter that matches the topic `name`, once, and counts the nodes walked.
    pub(super) fn visit(&self, name: &str, visitor: &mut impl FnMut(&V)) -> usize {
        if !name.starts_with('$') {
            return self.visit_from(Some(name), visitor);
        }
        // MQTT-4.7.2-1
        let (level, rest) = split_level(name);
        self.literals.get(level).map_or(0, |child| child.visit_from(rest, visitor))
    }

    fn visit_from(&self, path: Option<&str>, visitor: &mut impl FnMut(&V)) -> usize {
        if let Some(child) = &self.multi_level {
            visitor(&child.value);
        }
        let Some((level, rest)) = path.map(split_level) else {
            visitor(&self.value);
            return 1;
        };
        let children = self.literals.get(level).into_iter().chain(&self.single_level);
        1 + children.map(|child| child.visit_from(rest, visitor)).sum::<usize>()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::collections::BTreeSet;

    use caddis_codec::topic;

    use super::*;

    impl Vacancy for Option<String> {
        fn is_vacant(&self) -> bool {
            self.is_none()
        }
    }

    const LEVELS: [&str; 8] = ["a", "ab", "a!", "a0", "b", "", "$s", "é"];

    pub(crate) fn random_name(random: &mut fastrand::Rng) -> String {
        let levels: Vec<_> =
            (0..random.usize(1..5)).map(|_| LEVELS[random.usize(..LEVELS.len())]).collect();
        Some(levels.join("/")).filter(|name| !name.is_empty()).unwrap_or("/".into())
    }

    pub(crate) fn random_filter(random: &mut fastrand::Rng) -> String {
        let name = random_name(random);
        let mut levels: Vec<_> =
            name.split('/').map(|level| if random.u8(..3) == 0 { "+" } else { level }).collect();
        if random.u8(..3) == 0 {
            *levels.last_mut().unwrap() = "#";
        }
        levels.join("/")
    }

    #[test]
    fn trie_agrees_with_a_naive_matcher_and_prunes_to_nothing() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut trie = Trie::<Option<String>>::default();
            let mut filters = BTreeSet::new();
            for _ in 0..200 {
                let filter = random_filter(&mut random);
                let is_new = filters.insert(filter.clone()) || !filters.remove(&filter);
                trie.update(&filter, |value| *value = is_new.then(|| filter.clone()));

                let name = random_name(&mut random);
                let mut found = Vec::new();
                trie.visit(&name, &mut |value| found.extend(value.clone()));
                found.sort();
                let expected: Vec<_> =
                    filters.iter().filter(|f| topic::matches(f, &name)).cloned().collect();
                assert_eq!(found, expected, "seed {seed}, topic {name:?}");
            }
            for filter in filters {
                trie.update(&filter, Option::take);
            }
            assert!(trie.is_empty(), "seed {seed}");
        }
    }
}
