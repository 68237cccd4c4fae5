//! Reading a queue's entries back, a piece at a time, from the tables and the memtable together.

use std::collections::BTreeSet;
use std::ops::{Bound, ControlFlow, Range};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable};

use super::database::unless_it_panics;
use super::encoding::{Decoded, Decoder, malformed};
use super::format::{self, Body, RawEntry};
use super::memtable::Memtable;
use super::record::{self, Op};
use super::{Loaded, Read, StoreError, Wanted};
use crate::message::{Budget, Delivery, Publisher, Stored, Time};

/// How much is searched for expired entries in one read.
const SWEEP_SIZE: usize = 1024 * 1024;
/// Flights that lie further apart than this are found by a search of their own.
const FLIGHT_GAP: u64 = 256;

/// The memory that a read may take.
#[derive(Clone, Copy)]
pub(crate) struct ReadLimit {
    /// It ends with the entry that takes it past this.
    pub(crate) bytes: usize,
    /// If its first entry is larger than this, it must be tried again later.
    pub(crate) largest: usize,
}

/// The size of a first entry that there is not the memory for now.
pub(crate) struct TooLarge(pub(crate) usize);
pub(super) fn read(
    database: &Database,
    memtable: &RwLock<Memtable>,
    read: &Read,
    limit: ReadLimit,
    budget: &Budget,
) -> Result<Result<Loaded, TooLarge>, StoreError> {
    // Folding commits before it clears the memtable, so in this order no entry is missed.
    let ops = memtable.read().queues.get(&read.key).cloned().unwrap_or_default();
    let segments = database.begin_read()?.open_table(format::SEGMENTS)?;
    let mut entries =
        Entries { key: read.key, segments, unfolded: Vec::new(), removed: BTreeSet::new() };
    for op in record::ops(&ops) {
        match op? {
            Op::Entry { number, bytes, .. } => entries.unfolded.push((number, bytes)),
            Op::Removed(numbers) => entries.removed.extend(numbers),
            _ => {}
        }
    }

    let mut loader = Loader {
        database,
        memtable,
        budget,
        limit,
        bodies: HashMap::default(),
        publisher: None,
        loaded: Loaded::default(),
        bytes: 0,
        too_large: None,
    };
    match &read.wanted {
        Wanted::Flights(numbers) => loader.load_flights(&entries, numbers)?,
        Wanted::Backlog(range, bytes) => {
            loader.limit.bytes = limit.bytes.min(*bytes);
            loader.load_backlog(&entries, range.clone())?;
        }
        Wanted::Expired(range, now) => loader.load_expired(&entries, range.clone(), *now)?,
    }
    Ok(loader.too_large.map_or(Ok(loader.loaded), Err))
}

/// The entries of one queue.
struct Entries<'a> {
    key: u64,
    segments: ReadOnlyTable<(u64, u64), &'static [u8]>,
    unfolded: Vec<(u64, &'a [u8])>,
    removed: BTreeSet<u64>,
}

/// Where a scan ended, and how many pieces it passed over as damaged.
struct Scanned {
    next: u64,
    unreadable: u64,
}

impl Entries<'_> {
    /// Shows `visit` each entry in the range, until it breaks at one, which then comes next.
    fn scan(
        &self,
        Range { start: mut from, end }: Range<u64>,
        mut visit: impl FnMut(u64, RawEntry<'_>) -> Decoded<ControlFlow<()>>,
    ) -> Result<Scanned, StoreError> {
        let mut unreadable = 0;
        let mut show = |from: &mut u64, unreadable: &mut u64, number, entry: RawEntry<'_>| {
            if number < *from || self.removed.contains(&number) {
                return Ok(ControlFlow::Continue(()));
            }
            let flow = match (number < end).then(|| visit(number, entry)) {
                None => ControlFlow::Break(()),
                Some(Err(StoreError::Damaged(_))) => {
                    *unreadable += 1;
                    ControlFlow::Continue(())
                }
                Some(flow) => flow?,
            };
            *from = number.saturating_add(flow.is_continue().into()).min(end);
            Ok::<_, StoreError>(flow)
        };

        // Past a damaged page, ever longer jumps find the next one that is sound.
        let mut jump: u64 = 1;
        while from < end {
            let scanned = unless_it_panics(|| {
                let rest =
                    (Bound::Excluded((self.key, from)), Bound::Included((self.key, u64::MAX)));
                for segment in self.segments.range(rest)? {
                    let (_, bytes) = segment?;
                    let entries = Decoder(bytes.value()).segment();
                    unreadable += u64::from(entries.is_err());
                    for entry in entries.into_iter().flatten() {
                        let Ok((number, entry, _)) = entry else {
                            unreadable += 1;
                            break;
                        };
                        if show(&mut from, &mut unreadable, number, entry)?.is_break() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                }
                Ok(ControlFlow::Continue(()))
            });
            match scanned {
                Ok(ControlFlow::Break(())) => return Ok(Scanned { next: from, unreadable }),
                Ok(ControlFlow::Continue(())) => break,
                Err(StoreError::Damaged(_)) => {
                    (from, unreadable) = (from.saturating_add(jump), unreadable + 1);
                    jump += jump / 4 + 1;
                }
                Err(error) => return Err(error),
            }
        }

        let first = self.unfolded.partition_point(|(number, _)| *number < from);
        for &(number, bytes) in &self.unfolded[first..] {
            if show(&mut from, &mut unreadable, number, Decoder(bytes).entry()?)?.is_break() {
                return Ok(Scanned { next: from, unreadable });
            }
        }
        Ok(Scanned { next: end, unreadable })
    }
}

struct Loader<'a> {
    database: &'a Database,
    memtable: &'a RwLock<Memtable>,
    budget: &'a Budget,
    limit: ReadLimit,
    /// What several entries share on disk, they share in memory too.
    bodies: HashMap<u64, Stored>,
    publisher: Option<Arc<Publisher>>,
    loaded: Loaded,
    bytes: usize,
    too_large: Option<TooLarge>,
}

impl Loader<'_> {
    fn delivery(&mut self, entry: RawEntry<'_>) -> Decoded<Delivery> {
        let message = match entry.body {
            Body::Inline(message) => message.store(&mut self.publisher, self.budget),
            Body::Shared(id) => match self.bodies.get(&id) {
                Some(message) => message.clone(),
                None => self.body(id).inspect(|body| _ = self.bodies.insert(id, body.clone()))?,
            },
        };
        Ok(Delivery { message, options: entry.options })
    }

    fn body(&mut self, id: u64) -> Decoded<Stored> {
        let mut store = |bytes: &[u8]| {
            Decoder(bytes).message().map(|raw| raw.store(&mut self.publisher, self.budget))
        };
        let unfolded = self.memtable.read().bodies.get(&id).cloned();
        if let Some(bytes) = unfolded {
            return store(&bytes);
        }
        // It may have been folded since this read began.
        let table = self.database.begin_read()?.open_table(format::BODIES)?;
        store(table.get(id)?.ok_or_else(malformed)?.value())
    }

    fn keep(&mut self, number: u64, entry: RawEntry<'_>) -> Decoded<ControlFlow<()>> {
        if self.bytes >= self.limit.bytes.max(1) {
            return Ok(ControlFlow::Break(()));
        }
        let delivery = self.delivery(entry)?;
        if delivery.size() > self.limit.largest {
            self.too_large = (self.bytes == 0).then(|| TooLarge(delivery.size()));
            return Ok(ControlFlow::Break(()));
        }
        self.bytes += delivery.size();
        self.loaded.entries.push((number, delivery));
        Ok(ControlFlow::Continue(()))
    }

    fn load_backlog(&mut self, entries: &Entries<'_>, range: Range<u64>) -> Decoded<()> {
        let scanned = entries.scan(range, |number, entry| {
            if entry.was_sent { Ok(ControlFlow::Continue(())) } else { self.keep(number, entry) }
        })?;
        (self.loaded.next, self.loaded.unreadable) = (scanned.next, scanned.unreadable);
        Ok(())
    }

    /// Loads the first of them, in their order.
    fn load_flights(&mut self, entries: &Entries<'_>, numbers: &[u64]) -> Decoded<()> {
        let is_near = |a: &u64, b: &u64| a < b && b - a <= FLIGHT_GAP;
        for run in numbers.chunk_by(is_near) {
            let (range, first) = (run[0]..run[run.len() - 1] + 1, self.loaded.entries.len());
            let scanned =
                entries.scan(range.clone(), |number, entry| match run.binary_search(&number) {
                    Ok(_) => self.keep(number, entry),
                    Err(_) => Ok(ControlFlow::Continue(())),
                })?;
            let found = &self.loaded.entries[first..];
            let is_found = |number| found.binary_search_by_key(number, |(at, _)| *at).is_ok();
            let missing = run.iter().filter(|number| **number < scanned.next && !is_found(number));
            self.loaded.missing.extend(missing);
            self.loaded.unreadable += scanned.unreadable;
            if scanned.next < range.end {
                break;
            }
        }
        Ok(())
    }

    fn load_expired(&mut self, entries: &Entries<'_>, range: Range<u64>, now: Time) -> Decoded<()> {
        let scanned = entries.scan(range, |number, entry| {
            if self.bytes >= SWEEP_SIZE {
                return Ok(ControlFlow::Break(()));
            } else if !entry.was_sent {
                let delivery = self.delivery(entry)?;
                self.bytes += delivery.size();
                if delivery.message.has_expired(now) {
                    self.loaded.entries.push((number, delivery));
                } else {
                    let expiry = delivery.message.expires_at();
                    self.loaded.next_expiry = Time::earliest(self.loaded.next_expiry, expiry);
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        self.loaded.next = scanned.next;
        Ok(())
    }
}
