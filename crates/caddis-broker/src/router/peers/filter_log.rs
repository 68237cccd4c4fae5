//! How another partition's filters are saved: as rows of changes, which are rewritten once most are stale.
//!
//! Keys are hashes, so a row for each would have every fold write pages all over the table.

use crate::store::PeerRow;

/// So that two rows fit a page.
const CHANGES_PER_ROW: usize = 200;
/// What a row takes beside its changes, counted in those.
const ROW_WEIGHT: usize = 8;
const LIGHTEST_REWRITE: usize = 4 * CHANGES_PER_ROW;

#[derive(Default)]
pub(super) struct FilterLog {
    rows: u32,
    weight: usize,
    /// The keys that the partition has.
    keys: usize,
    unsaved: Vec<(u64, bool)>,
}

impl FilterLog {
    /// The key has come or gone.
    pub(super) fn push(&mut self, key: u64, is_wanted: bool) {
        self.count(is_wanted);
        self.unsaved.push((key, is_wanted));
    }

    pub(super) fn restore(&mut self, number: u32, changes: &[(u64, bool)]) {
        changes.iter().for_each(|(_, is_wanted)| self.count(*is_wanted));
        self.rows = number.saturating_add(1);
        self.weight += ROW_WEIGHT + changes.len();
    }

    fn count(&mut self, is_wanted: bool) {
        self.keys = self.keys.saturating_add_signed(if is_wanted { 1 } else { -1 });
    }

    /// They must go into one commit. `all_keys` gives those that the partition has.
    pub(super) fn take_rows(&mut self, all_keys: impl FnOnce() -> Vec<u64>) -> Vec<PeerRow> {
        let (mut changes, old_rows) = (std::mem::take(&mut self.unsaved), self.rows);
        if !changes.is_empty() && self.weight + changes.len() > 2 * self.keys + LIGHTEST_REWRITE {
            changes = all_keys().into_iter().map(|key| (key, true)).collect();
            (self.rows, self.weight) = (0, 0);
        }
        let mut rows = Vec::new();
        for changes in changes.chunks(CHANGES_PER_ROW) {
            rows.push(PeerRow::Filters(self.rows, changes.to_vec()));
            self.rows += 1;
            self.weight += ROW_WEIGHT + changes.len();
        }
        rows.extend((self.rows..old_rows).map(|number| PeerRow::Filters(number, Vec::new())));
        rows
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn rows_stay_in_proportion_to_the_keys_and_give_them_back_after_any_restart() {
        let (mut random, mut log) = (fastrand::Rng::with_seed(1), FilterLog::default());
        let (mut keys, mut saved, mut written) = (BTreeSet::new(), BTreeMap::new(), 0);
        let mut pushed = 0;
        for round in 0..2000 {
            for _ in 0..[1, 1, 3, 300][random.usize(..4)] {
                let key = random.u64(..1500);
                let is_wanted = keys.insert(key) || !keys.remove(&key);
                log.push(key, is_wanted);
                pushed += 1;
            }
            for row in log.take_rows(|| keys.iter().copied().collect()) {
                let PeerRow::Filters(number, changes) = row else { panic!() };
                written += changes.len();
                saved.insert(number, changes);
                saved.retain(|_, changes| !changes.is_empty());
            }
            assert!(saved.values().flatten().count() <= 2 * keys.len() + LIGHTEST_REWRITE);

            if round % 50 == 0 {
                log = FilterLog::default();
                saved.iter().for_each(|(number, changes)| log.restore(*number, changes));
                let last: BTreeMap<_, _> = saved.values().flatten().copied().collect();
                assert!(last.iter().filter(|it| *it.1).map(|it| it.0).eq(&keys));
                assert_eq!(log.keys, keys.len());
            }
        }
        assert!(written < 2 * pushed);
    }
}
