//! What the log's records have changed, and the tables do not have yet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::encoding::{Decoded, Decoder, malformed};
use super::format::{Body, footprint, key};
use super::record::{self, Op, Part};
use super::{Flight, Header, QueueRow, StoreError};

/// A queue with more ops than this is folded by itself, so that no step of folding is long.
const LARGE_QUEUE: usize = 512 * 1024;
const ENTRY_OVERHEAD: usize = 64;

#[derive(Default)]
pub(super) struct Memtable {
    /// Of the last commit.
    pub(super) header: Header,
    /// Nothing is a deletion.
    pub(super) rows: BTreeMap<Box<[u8]>, Option<Box<[u8]>>>,
    /// The ops of each queue, in their order.
    pub(super) queues: BTreeMap<u64, Vec<u8>>,
    pub(super) large_queues: BTreeSet<u64>,
    pub(super) bodies: BTreeMap<u64, Arc<[u8]>>,
    /// The memory that all this takes.
    pub(super) bytes: usize,
    /// What the log and the tables take of the file.
    pub(super) log_bytes: usize,
    pub(super) table_bytes: usize,
    /// Above every number that a queue had used when it lost its row for being empty.
    pub(super) first_number: u64,
}

fn row_size(key: &[u8], value: Option<&[u8]>) -> usize {
    ENTRY_OVERHEAD + key.len() + value.map_or(0, <[u8]>::len)
}

impl Memtable {
    /// A commit, a restart and a standby all learn of changes here.
    pub(super) fn apply(&mut self, record: &[u8]) -> Result<(), StoreError> {
        let (header, parts) = record::decode(record)?;
        self.header = header;
        self.log_bytes += footprint(record.len());
        for part in parts {
            match part? {
                Part::Body(id, body) => {
                    self.bytes += ENTRY_OVERHEAD + body.len();
                    self.bodies.insert(id, body.into());
                }
                Part::Row(key, None) => {
                    let last = key::last_under(key);
                    let range = (Bound::Excluded(key), Bound::Included(last.as_slice()));
                    let under = self.rows.range::<[u8], _>(range).map(|(key, _)| key.clone());
                    under.collect::<Vec<_>>().iter().for_each(|key| self.remove_row(key));
                    self.put_row(key, None);
                }
                Part::Row(key, Some(Body::Inline(value))) => self.put_row(key, Some(value)),
                Part::Row(key, Some(Body::Shared(id))) => {
                    let body = self.bodies.get(&id).ok_or_else(malformed)?.clone();
                    self.put_row(key, Some(&body));
                }
                Part::Queue(key, ops) => self.add_ops(key, ops),
            }
        }
        Ok(())
    }

    fn put_row(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.bytes += row_size(key, value);
        if let Some(old) = self.rows.insert(key.into(), value.map(Into::into)) {
            self.bytes -= row_size(key, old.as_deref());
        }
    }

    pub(super) fn remove_row(&mut self, key: &[u8]) {
        self.bytes -= self.rows.remove(key).map_or(0, |old| row_size(key, old.as_deref()));
    }

    pub(super) fn add_ops(&mut self, key: u64, more: &[u8]) {
        let ops = self.queues.entry(key).or_insert_with(|| {
            self.bytes += ENTRY_OVERHEAD;
            Vec::new()
        });
        self.bytes -= ops.capacity();
        ops.extend_from_slice(more);
        self.bytes += ops.capacity();
        if ops.len() >= LARGE_QUEUE {
            self.large_queues.insert(key);
        }
    }

    pub(super) fn remove_queue(&mut self, key: u64) {
        self.bytes -= self.queues.remove(&key).map_or(0, |ops| ENTRY_OVERHEAD + ops.capacity());
        self.large_queues.remove(&key);
    }

    pub(super) fn remove_bodies_up_to(&mut self, id: u64) {
        while let Some(first) = self.bodies.first_entry().filter(|first| *first.key() <= id) {
            self.bytes -= ENTRY_OVERHEAD + first.remove().len();
        }
    }
}

/// A queue's row with its ops applied.
pub(super) struct QueueState<'a> {
    /// Nothing if the queue is deleted.
    pub(super) row: Option<QueueRow>,
    /// The entries that the tables lack, with their numbers. Some may be needed no longer.
    pub(super) entries: Vec<(u64, &'a [u8])>,
    /// The entries that have left the middle of its backlog.
    pub(super) removed: BTreeSet<u64>,
}

impl<'a> QueueState<'a> {
    /// The row may have been folded from some of the same ops.
    pub(super) fn new(mut row: QueueRow, ops: &'a [u8]) -> Decoded<Self> {
        let (mut entries, mut removed) = (Vec::new(), BTreeSet::new());
        let mut flights: HashMap<u16, (usize, Flight)> =
            row.flights.iter().enumerate().map(|(at, it)| (it.packet_id, (at, *it))).collect();
        let mut unreleased: HashSet<u16> = row.unreleased.iter().copied().collect();
        let (folded_end, mut end) = (row.position.end, row.position.end);
        let position = &mut row.position;

        for (order, op) in (flights.len()..).zip(record::ops(ops)) {
            match op? {
                Op::Entry { number, size, bytes } => {
                    let (was_sent, is_shared) = Decoder(bytes).entry_head()?;
                    if number >= position.end && !was_sent {
                        position.head = if position.len == 0 { number } else { position.head };
                        position.len = position.len.saturating_add(1);
                        position.bytes = position.bytes.saturating_add(size);
                    }
                    end = end.max(number.saturating_add(1));
                    row.has_shared |= is_shared;
                    entries.extend((number >= folded_end).then_some((number, bytes)));
                }
                Op::Sent(flight) => _ = flights.insert(flight.packet_id, (order, flight)),
                Op::Moved(moved) => (*position, end) = (moved, end.max(moved.end)),
                Op::Removed(numbers) => removed.extend(numbers),
                Op::Received(id) => {
                    flights.entry(id).and_modify(|(_, it)| (it.qos, it.size) = (None, 0));
                }
                Op::Finished(id) => _ = flights.remove(&id),
                Op::Unreleased(id, true) => _ = unreleased.insert(id),
                Op::Unreleased(id, false) => _ = unreleased.remove(&id),
                Op::Closed(name) => row.name = name.into(),
                Op::Deleted => return Ok(Self { row: None, entries: Vec::new(), removed }),
            }
        }

        position.end = end;
        position.head = if position.len == 0 { end } else { position.head };
        let mut flights: Vec<_> = flights.into_values().collect();
        flights.sort_unstable_by_key(|(order, _)| *order);
        row.flights = flights.into_iter().map(|(_, flight)| flight).collect();
        row.unreleased = unreleased.into_iter().collect();
        row.unreleased.sort_unstable();
        Ok(Self { row: Some(row), entries, removed })
    }
}

impl QueueRow {
    /// Such a queue needs no row.
    pub(super) fn is_empty(&self) -> bool {
        self.position.len == 0 && self.flights.is_empty() && self.unreleased.is_empty()
    }
}
