//! Folding: moving what the log has changed into the tables, in short steps.
//!
//! A checkpoint folds every row and queue of the memtable in key order, and then deletes the records
//! that were in the log when it began. A crash part-way applies those records once more, which is harmless.
//!
//! Each queue has segments of its own, which go as it gets through them. So a queue that has been
//! abandoned pins nothing but its own messages, and nothing ever needs compacting.

use std::collections::BTreeSet;
use std::ops::Bound;

use foldhash::HashMap;
use redb::{ReadableTable, Table, WriteTransaction};

use super::encoding::{Decoder, Encoder, malformed};
use super::format::{self, Body, footprint, key};
use super::memtable::{Memtable, QueueState};
use super::record::DELETED_OP;
use super::{Header, QueueRow, StoreError};

/// redb rounds a large row up to a power of two of pages, so this stays just under one.
const SEGMENT_SIZE: usize = 31 * 1024;
/// What a change to a table counts for, beside its bytes.
const PAGE_WORK: usize = 4096;

#[derive(Clone)]
pub(super) struct Checkpoint {
    /// The last commit when it began.
    up_to: Header,
    next: Next,
}

#[derive(Clone)]
enum Next {
    RowsAfter(Box<[u8]>),
    QueuesFrom(u64),
    Log,
}

impl Checkpoint {
    pub(super) fn new(up_to: Header) -> Self {
        Self { up_to, next: Next::RowsAfter(Box::default()) }
    }
}

/// What a step has done. The memtable hears of it once the step is committed.
#[derive(Default)]
pub(super) struct Step {
    /// The bytes that it has handled, and at how many it ends.
    pub(super) work: usize,
    max_work: usize,
    rows: Vec<Box<[u8]>>,
    /// Each with the ops that are left of it, if it is not finished.
    queues: Vec<(u64, Option<&'static [u8]>)>,
    bodies_up_to: u64,
    log_bytes: usize,
    table_bytes: usize,
    first_number: u64,
}

impl Step {
    /// Folds a large queue, or else goes on with the checkpoint, which it clears when that is done.
    pub(super) fn run(
        transaction: &WriteTransaction,
        memtable: &Memtable,
        checkpoint: &mut Option<Checkpoint>,
        max_work: usize,
    ) -> Result<Self, StoreError> {
        let Memtable { table_bytes, first_number, .. } = *memtable;
        let mut step = Self { max_work, table_bytes, first_number, ..Self::default() };
        if let Some(key) = memtable.large_queues.first() {
            step.fold_queues(transaction, memtable, *key..=*key)?;
        } else if let Some(Checkpoint { up_to, next }) = checkpoint {
            if let Next::RowsAfter(after) = next {
                let rest = step.fold_rows(transaction, memtable, after)?;
                *next = rest.map_or(Next::QueuesFrom(0), Next::RowsAfter);
            }
            if let Next::QueuesFrom(from) = *next {
                let rest = step.fold_queues(transaction, memtable, from..=u64::MAX)?;
                *next = rest.map_or(Next::Log, Next::QueuesFrom);
            }
            if matches!(next, Next::Log) && step.trim_log(transaction, up_to.commit)? {
                step.bodies_up_to = up_to.last_body;
                *checkpoint = None;
            }
        }

        let mut meta = transaction.open_table(format::META)?;
        memtable.header.save(&mut meta)?;
        meta.insert(format::STORED_BYTES, step.table_bytes as u64)?;
        meta.insert(format::FIRST_NUMBER, step.first_number)?;
        Ok(step)
    }

    /// Gives how many bytes have left the memtable and the log.
    pub(super) fn finish(self, memtable: &mut Memtable) -> usize {
        let before = memtable.bytes + memtable.log_bytes;
        self.rows.iter().for_each(|key| memtable.remove_row(key));
        for (key, left) in self.queues {
            memtable.remove_queue(key);
            left.inspect(|ops| memtable.add_ops(key, ops));
        }
        memtable.remove_bodies_up_to(self.bodies_up_to);
        memtable.log_bytes = memtable.log_bytes.saturating_sub(self.log_bytes);
        (memtable.table_bytes, memtable.first_number) = (self.table_bytes, self.first_number);
        before.saturating_sub(memtable.bytes + memtable.log_bytes)
    }

    fn is_spent(&self) -> bool {
        self.work >= self.max_work
    }

    /// A row of `old` bytes has become one of `new` bytes.
    fn count(&mut self, old: Option<usize>, new: Option<usize>) {
        self.work += PAGE_WORK + new.unwrap_or(0);
        self.table_bytes += new.map_or(0, footprint);
        self.table_bytes = self.table_bytes.saturating_sub(old.map_or(0, footprint));
    }

    /// Gives the last key that it did, if there are more.
    fn fold_rows(
        &mut self,
        transaction: &WriteTransaction,
        memtable: &Memtable,
        after: &[u8],
    ) -> Result<Option<Box<[u8]>>, StoreError> {
        let mut table = transaction.open_table(format::ROWS)?;
        for (key, value) in
            memtable.rows.range::<[u8], _>((Bound::Excluded(after), Bound::Unbounded))
        {
            if let Some(value) = value {
                let old = table.insert(&**key, &**value)?.map(|old| key.len() + old.value().len());
                self.count(old, Some(key.len() + value.len()));
            } else {
                table.retain_in(&**key..=key::last_under(key).as_slice(), |key, value| {
                    self.count(Some(key.len() + value.len()), None);
                    false
                })?;
                self.work += PAGE_WORK / 8;
            }
            self.rows.push(key.clone());
            if self.is_spent() {
                return Ok(Some(key.clone()));
            }
        }
        Ok(None)
    }

    /// Gives the key to go on from, if there are more.
    fn fold_queues(
        &mut self,
        transaction: &WriteTransaction,
        memtable: &Memtable,
        keys: std::ops::RangeInclusive<u64>,
    ) -> Result<Option<u64>, StoreError> {
        let mut queues = transaction.open_table(format::QUEUES)?;
        let table = transaction.open_table(format::SEGMENTS)?;
        let mut segments = Segments { table, uses: HashMap::default(), step: self };
        let (mut out, mut rest) = (Encoder::default(), None);

        for (&key, ops) in memtable.queues.range(keys) {
            if segments.step.is_spent() {
                rest = Some(key);
                break;
            }
            let old = queues.get(key)?.map(|row| row.value().to_vec());
            let row = old.as_deref().map(|row| Decoder(row).queue()).transpose()?;
            let state = QueueState::new(row.unwrap_or_default(), ops)?;
            segments.step.work += PAGE_WORK / 16 + ops.len() / 4;
            // A queue with no row has no segments.
            let is_trimmed = old.is_none() || segments.trim(key, state.row.as_ref())?;
            segments.remove_entries(key, &state.removed)?;
            segments.append(key, &state)?;

            if let Some(row) = state.row.as_ref().filter(|row| row.is_empty()) {
                segments.step.first_number = segments.step.first_number.max(row.position.end);
            }
            let new = state.row.as_ref().filter(|row| !row.is_empty() || !is_trimmed);
            let new = new.map(|row| out.restart().queue(row).0.as_slice());
            match new {
                Some(row) => drop(queues.insert(key, row)?),
                None if is_trimmed && old.is_some() => drop(queues.remove(key)?),
                None => {}
            }
            if new.is_some() || (is_trimmed && old.is_some()) {
                segments.step.count(old.as_ref().map(Vec::len), new.map(<[u8]>::len));
            }
            let left: &[u8] = if state.row.is_some() { &[] } else { &DELETED_OP };
            segments.step.queues.push((key, (!is_trimmed).then_some(left)));
            if !is_trimmed {
                rest = Some(key);
                break;
            }
        }
        let uses = segments.uses;
        self.count_uses(transaction, memtable, uses)?;
        Ok(rest)
    }

    /// A body is in its table for as long as a segment uses it.
    fn count_uses(
        &mut self,
        transaction: &WriteTransaction,
        memtable: &Memtable,
        uses: HashMap<u64, i64>,
    ) -> Result<(), StoreError> {
        let mut uses: Vec<(u64, i64)> = uses.into_iter().filter(|(_, by)| *by != 0).collect();
        uses.sort_unstable();
        let mut bodies = transaction.open_table(format::BODIES)?;
        let mut counts = transaction.open_table(format::BODY_USES)?;
        for (id, change) in uses {
            let before = counts.get(id)?.map_or(0, |count| count.value());
            let count = before.saturating_add_signed(change);
            if count == 0 {
                counts.remove(id)?;
                self.count(bodies.remove(id)?.map(|body| body.value().len()), None);
                continue;
            }
            counts.insert(id, count)?;
            if before == 0 {
                let body = memtable.bodies.get(&id).ok_or_else(malformed)?;
                bodies.insert(id, &**body)?;
                self.count(None, Some(body.len()));
            }
        }
        Ok(())
    }

    /// True once no record up to `commit` is left.
    fn trim_log(
        &mut self,
        transaction: &WriteTransaction,
        commit: u64,
    ) -> Result<bool, StoreError> {
        let mut log = transaction.open_table(format::LOG)?;
        let mut last = None;
        for record in log.range(..=commit)? {
            if self.is_spent() {
                break;
            }
            let (number, bytes) = record?;
            self.log_bytes += footprint(bytes.value().len());
            self.work += PAGE_WORK / 16 + bytes.value().len() / 4;
            last = Some(number.value());
        }
        if let Some(last) = last {
            log.retain_in(..=last, |_, _| false)?;
        }
        Ok(log.first()?.is_none_or(|(first, _)| first.value() > commit))
    }
}

struct Segments<'t, 's> {
    table: Table<'t, (u64, u64), &'static [u8]>,
    /// How the number of entries that use each shared body changes.
    uses: HashMap<u64, i64>,
    step: &'s mut Step,
}

fn numbers_in_flight(row: Option<&QueueRow>) -> Vec<u64> {
    let flights = row.iter().flat_map(|row| &row.flights).filter(|flight| flight.qos.is_some());
    let mut numbers: Vec<u64> = flights.map(|flight| flight.number).collect();
    numbers.sort_unstable();
    numbers
}

impl Segments<'_, '_> {
    fn count_use(&mut self, body: Body<impl Sized>, change: i64) {
        if let Body::Shared(id) = body {
            *self.uses.entry(id).or_default() += change;
        }
    }

    /// What was consumed while it was in the log is never written.
    fn append(&mut self, key: u64, state: &QueueState<'_>) -> Result<(), StoreError> {
        let Some(row) = &state.row else { return Ok(()) };
        let in_flight = numbers_in_flight(Some(row));
        let (mut out, mut numbers) = (Encoder::default(), 0..0);
        for &(number, bytes) in &state.entries {
            let is_queued = number >= row.position.head
                && !Decoder(bytes).entry_head()?.0
                && !state.removed.contains(&number);
            if !is_queued && in_flight.binary_search(&number).is_err() {
                continue;
            }
            if out.0.len() + bytes.len() > SEGMENT_SIZE {
                self.put(key, numbers.end, &mut out)?;
            }
            if out.0.is_empty() {
                numbers.start = number;
                out.number(number);
            }
            out.number(number.checked_sub(numbers.start).ok_or_else(malformed)?).raw(bytes);
            numbers.end = number.saturating_add(1);
            self.count_use(Decoder(bytes).entry()?.body, 1);
        }
        self.put(key, numbers.end, &mut out)
    }

    fn put(&mut self, key: u64, end: u64, out: &mut Encoder) -> Result<(), StoreError> {
        if !out.0.is_empty() {
            self.table.insert((key, end), out.0.as_slice())?;
            self.step.count(None, Some(out.0.len()));
            out.restart();
        }
        Ok(())
    }

    /// Removes a segment, and gives its bytes.
    fn take(&mut self, key: u64, end: u64) -> Result<Vec<u8>, StoreError> {
        let bytes = self.table.remove((key, end))?.map(|old| old.value().to_vec());
        self.step.count(bytes.as_ref().map(Vec::len), None);
        Ok(bytes.unwrap_or_default())
    }

    /// Removes the segments that the queue has got through, unless a flight still needs one.
    /// False if the step ended first.
    fn trim(&mut self, key: u64, row: Option<&QueueRow>) -> Result<bool, StoreError> {
        let (needed, head) =
            (numbers_in_flight(row), row.map_or(u64::MAX, |row| row.position.head));
        let (mut finished, mut is_all) = (Vec::new(), true);
        for segment in self.table.range((key, 0)..=(key, head))? {
            if self.step.is_spent() && !finished.is_empty() {
                is_all = false;
                break;
            }
            let (place, bytes) = segment?;
            let (first, (_, end)) = (Decoder(bytes.value()).number().unwrap_or(0), place.value());
            let next_needed = needed.get(needed.partition_point(|number| *number < first));
            if next_needed.is_none_or(|number| *number >= end) {
                self.step.work += PAGE_WORK / 4 + bytes.value().len() / 4;
                finished.push(end);
            }
        }
        for end in finished {
            // A segment that cannot be read must go too, though its bodies then stay.
            let bytes = self.take(key, end)?;
            for (_, entry, _) in Decoder(&bytes).segment().into_iter().flatten().flatten() {
                self.count_use(entry.body, -1);
            }
        }
        Ok(is_all)
    }

    /// Writes the segments that have these entries again, without them.
    fn remove_entries(&mut self, key: u64, removed: &BTreeSet<u64>) -> Result<(), StoreError> {
        let mut from = 0;
        while let Some(number) = removed.range(from..).next() {
            let after = (Bound::Excluded((key, *number)), Bound::Included((key, u64::MAX)));
            let Some(found) = self.table.range(after)?.next() else { break };
            let (_, end) = found?.0.value();
            let (bytes, mut out, mut first) = (self.take(key, end)?, Encoder::default(), None);
            for (number, entry, raw) in Decoder(&bytes).segment().into_iter().flatten().flatten() {
                if removed.contains(&number) {
                    self.count_use(entry.body, -1);
                    continue;
                }
                if first.is_none() {
                    out.number(number);
                }
                out.number(number.saturating_sub(*first.get_or_insert(number))).raw(raw);
            }
            self.put(key, end, &mut out)?;
            from = end;
        }
        Ok(())
    }
}
