//! Which levels occur in each short run of retained topics, so that a search can skip most runs.
//!
//! Topic order helps only with the levels before a filter's first wildcard. For the rest, each block
//! of topics has a Bloom filter of its levels by depth.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::quality::RandomState;

const MAX_BLOCK_LEN: usize = 128;
const WORDS: usize = 32;
/// Stands for the level after a topic's last. No topic holds a null.
const END: &str = "\0";

#[derive(Default)]
struct Block {
    len: usize,
    /// Bits are never cleared, so after many removals the block is built again.
    removals: usize,
    bits: Box<[u64; WORDS]>,
}

/// The bits that one level at one depth sets.
#[derive(Clone, Copy)]
struct Level(u64);

impl Level {
    fn places(self) -> impl Iterator<Item = (usize, u64)> {
        [0, 16, 32].into_iter().map(move |shift| {
            let hash = self.0 >> shift;
            ((hash >> 6) as usize % WORDS, 1 << (hash & 63))
        })
    }
}

#[derive(Default)]
pub(super) struct LevelIndex {
    /// By where each starts. It runs up to the next, and the first starts at the empty topic.
    blocks: BTreeMap<Arc<str>, Block>,
    hasher: RandomState,
}

fn levels<'a>(hasher: &'a RandomState, path: &'a str) -> impl Iterator<Item = Level> + 'a {
    let all = path.split('/').chain([END]).take_while(|level| *level != "#").enumerate();
    all.filter(|(_, level)| *level != "+").map(|level| Level(hasher.hash_one(level)))
}

impl Block {
    fn add(&mut self, topic: &str, hasher: &RandomState) {
        self.len += 1;
        for (word, bit) in levels(hasher, topic).flat_map(Level::places) {
            self.bits[word] |= bit;
        }
    }
}

impl LevelIndex {
    /// From the block that `topic` is in: where each starts, and whether it may have a match of the filter.
    pub(super) fn blocks_from<'a>(
        &'a self,
        topic: &str,
        filter: &str,
    ) -> impl Iterator<Item = (&'a str, bool)> + use<'a> {
        let levels: Vec<Level> = levels(&self.hasher, filter).collect();
        let before =
            self.blocks.range::<str, _>((Bound::Unbounded, Bound::Included(topic))).next_back();
        let after = self.blocks.range::<str, _>((Bound::Excluded(topic), Bound::Unbounded));
        before.into_iter().chain(after).map(move |(start, block)| {
            let mut places = levels.iter().flat_map(|level| level.places());
            (&**start, places.all(|(word, bit)| block.bits[word] & bit != 0))
        })
    }

    /// Follows the adding or removing of `topic` in `topics`.
    pub(super) fn update<V>(
        &mut self,
        topic: &str,
        is_added: bool,
        topics: &BTreeMap<Arc<str>, V>,
    ) {
        if self.blocks.is_empty() {
            self.blocks.insert("".into(), Block::default());
        }
        let up_to = (Bound::Unbounded, Bound::Included(topic));
        let Some((start, block)) = self.blocks.range_mut::<str, _>(up_to).next_back() else {
            return;
        };
        if is_added {
            block.add(topic, &self.hasher);
        } else {
            (block.len, block.removals) = (block.len - 1, block.removals + 1);
        }
        let (start, len) = (start.clone(), block.len);

        if len == 0 && !start.is_empty() {
            self.blocks.remove(&start);
        } else if len > MAX_BLOCK_LEN || block.removals > len.max(16) {
            let own = topics.range::<str, _>((Bound::Included(&*start), Bound::Unbounded));
            let own: Vec<&Arc<str>> = own.map(|(topic, _)| topic).take(len).collect();
            let (first, second) = own.split_at(if len > MAX_BLOCK_LEN { len / 2 } else { len });
            self.build(start, first);
            if let Some(start) = second.first() {
                self.build((*start).clone(), second);
            }
        }
    }

    fn build(&mut self, start: Arc<str>, topics: &[&Arc<str>]) {
        let mut block = Block::default();
        topics.iter().for_each(|topic| block.add(topic, &self.hasher));
        self.blocks.insert(start, block);
    }
}
