//! What the broker adds to a message: its id, when it arrived and who published it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Partition, Time};

pub(crate) const SHARDS: usize = 16;
/// An id is the time of arrival with this many bits below it, of which the lowest name a shard.
const ID_BITS_BELOW_TIME: u32 = 10;

/// A thread takes so many ids at a time, for the messages of one read.
const IDS_AT_ONCE: u64 = 32;

thread_local! {
    /// The address of the `Envelopes` that this thread last took ids from, the time then, and the last id used.
    static TAKEN: Cell<(usize, u64, u64)> = const { Cell::new((0, 0, 0)) };
}

/// A number that this thread has to itself.
#[inline]
pub(crate) fn thread_index() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static INDEX: usize = THREADS.fetch_add(1, Relaxed));
    INDEX.with(|index| *index)
}

/// Which part of a sharded counter this thread writes to.
#[inline]
pub(crate) fn own_shard() -> usize {
    thread_index() % SHARDS
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Publisher {
    pub(crate) client_id: Arc<str>,
    pub(crate) user: Option<Arc<str>>,
}

impl Publisher {
    pub(super) fn size(&self) -> usize {
        self.client_id.len() + self.user.as_deref().map_or(0, str::len)
    }
}

/// The id and the time are 0 for a message that store format 1 saved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) id: u64,
    /// In microseconds since 1970.
    pub(crate) arrived_at: u64,
    /// Nothing if the broker or its program published it.
    pub(crate) publisher: Option<Arc<Publisher>>,
}

#[derive(Default)]
#[repr(align(128))]
struct LastId(AtomicU64);

/// Makes envelopes. Ids follow the calendar, so they stay unique across restarts with no store too.
#[derive(Default)]
pub(crate) struct Envelopes {
    /// The calendar less the broker's clock, in wrapping microseconds.
    calendar_offset: AtomicU64,
    last_ids: [LastId; SHARDS],
    /// Partitions take blocks of ids in turn, so no two have the same.
    pub(crate) partition: Partition,
}

impl Envelopes {
    /// The next id that this thread makes is above `id`, and above any that `continue_after` was given.
    pub(crate) fn make_next_above(&self, id: u64) {
        self.last_ids[own_shard()].0.fetch_max(id, Relaxed);
        TAKEN.set((0, 0, 0));
    }

    pub(crate) fn set_calendar(&self, now: Time, unix_micros: u64) {
        self.calendar_offset.store(unix_micros.wrapping_sub(now.as_micros()), Relaxed);
    }

    #[inline]
    pub(crate) fn calendar_at(&self, now: Time) -> u64 {
        now.as_micros().wrapping_add(self.calendar_offset.load(Relaxed))
    }

    /// No id so far is higher.
    pub(crate) fn last_id(&self) -> u64 {
        self.last_ids.iter().map(|last| last.0.load(Relaxed)).max().unwrap_or(0)
    }

    /// For a calendar that has been set back since a store was saved.
    pub(crate) fn continue_after(&self, id: u64) {
        self.last_ids.iter().for_each(|last| _ = last.0.fetch_max(id, Relaxed));
    }

    #[inline]
    pub(super) fn make(&self, publisher: Option<&Arc<Publisher>>, now: Time) -> Envelope {
        let arrived_at = self.calendar_at(now);
        let (owner, stride) = (std::ptr::from_ref(self).addr(), SHARDS as u64);
        let id = match TAKEN.get() {
            (from, at, last)
                if (from, at) == (owner, arrived_at)
                    && !(last / stride + 1).is_multiple_of(IDS_AT_ONCE) =>
            {
                last + stride
            }
            _ => self.take_ids(arrived_at),
        };
        TAKEN.set((owner, arrived_at, id));
        Envelope { id, arrived_at, publisher: publisher.cloned() }
    }

    /// Gives the first.
    fn take_ids(&self, arrived_at: u64) -> u64 {
        let (shard, low_bits) = (own_shard(), SHARDS as u64 * IDS_AT_ONCE - 1);
        let (number, count) = (u64::from(self.partition.number), u64::from(self.partition.count));
        let after = |last: u64| {
            let first = (last | low_bits).wrapping_add(1).max(arrived_at << ID_BITS_BELOW_TIME);
            let skipped = (number + count - first / (low_bits + 1) % count) % count;
            first.wrapping_add(skipped * (low_bits + 1))
        };
        let (Ok(last) | Err(last)) =
            self.last_ids[shard]
                .0
                .fetch_update(Relaxed, Relaxed, |last| Some(after(last) | low_bits));
        after(last) | shard as u64
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn ids_are_unique_across_threads_and_a_calendar_that_is_set_back() {
        let make_many = |envelopes: &Envelopes| -> Vec<u64> {
            let make = || [(); 500].map(|()| envelopes.make(None, Time::START).id);
            std::thread::scope(|scope| {
                [(); 20].map(|()| scope.spawn(make)).map(|thread| thread.join().unwrap()).concat()
            })
        };
        let [first, second] = [2_000_000, 1_000_000].map(|calendar| {
            let envelopes = Envelopes::default();
            envelopes.set_calendar(Time::START, calendar);
            envelopes
        });

        let mut ids = make_many(&first);
        second.continue_after(first.last_id());
        ids.extend(make_many(&second));

        assert_eq!(ids.iter().collect::<HashSet<_>>().len(), ids.len());
    }
}
