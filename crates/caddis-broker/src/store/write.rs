//! One batch as one transaction.
//!
//! Each queue has segments of its own, which go as it gets through them. So a queue that has been
//! abandoned pins nothing but its own messages, and nothing ever needs compacting.

use foldhash::HashMap;
use redb::{ReadableTable, Table, WriteTransaction};

use super::format::{self, Body, Decoder, Encoder, meta};
use super::{Batch, Entry, Moment, QueueChange, QueueRow, StoreError};
use crate::message::Stored;

/// redb rounds a large row up to a power of two of pages, so this stays just under one.
const SEGMENT_SIZE: usize = 31 * 1024;

pub(super) fn apply(
    transaction: &WriteTransaction,
    batch: &Batch,
    commit: u64,
    at: Moment,
) -> Result<(), StoreError> {
    let mut out = Encoder::default();
    let mut facts = transaction.open_table(format::META)?;
    let last_body = facts.get(meta::LAST_BODY)?.map_or(0, |id| id.value());
    let last_body = if batch.queues.is_empty() {
        last_body
    } else {
        save_queues(transaction, &batch.queues, last_body)?
    };
    for (name, value) in [
        (meta::COMMITS, commit),
        (meta::LAST_KEY, batch.last_key),
        (meta::LAST_BODY, last_body),
        (meta::TIME, at.time.as_micros()),
        (meta::UNIX_TIME, at.unix_micros),
    ] {
        facts.insert(name, value)?;
    }

    if !batch.sessions.is_empty() || !batch.subscriptions.is_empty() {
        save_sessions(transaction, batch, &mut out)?;
    }
    if !batch.retained.is_empty() {
        let mut retained = transaction.open_table(format::RETAINED)?;
        for (topic, row) in &batch.retained {
            match row {
                Some(row) => retained.insert(&**topic, out.retained(row))?,
                None => retained.remove(&**topic)?,
            };
        }
    }
    Ok(())
}

fn save_sessions(
    transaction: &WriteTransaction,
    batch: &Batch,
    out: &mut Encoder,
) -> Result<(), StoreError> {
    let mut subscriptions = transaction.open_table(format::SUBSCRIPTIONS)?;
    for (key, filter, row) in &batch.subscriptions {
        match row {
            Some(row) => subscriptions.insert((*key, &**filter), out.subscription(row))?,
            None => subscriptions.remove((*key, &**filter))?,
        };
    }
    let mut sessions = transaction.open_table(format::SESSIONS)?;
    for (key, row) in &batch.sessions {
        if let Some(row) = row {
            sessions.insert(key, out.session(row))?;
        } else {
            sessions.remove(key)?;
            subscriptions.retain_in((*key, "")..(key + 1, ""), |_, _| false)?;
        }
    }
    Ok(())
}

struct Logs<'t> {
    segments: Table<'t, (u64, u64), &'static [u8]>,
    /// The ids of the messages of this batch that more than one entry has, by their address.
    shared: HashMap<usize, u64>,
    /// How the number of entries that use each shared body changes.
    uses: HashMap<u64, i64>,
    out: Encoder,
}

/// Gives the last id that it gave to a body.
fn save_queues(
    transaction: &WriteTransaction,
    changes: &[QueueChange],
    mut last_body: u64,
) -> Result<u64, StoreError> {
    let mut logs = Logs {
        segments: transaction.open_table(format::SEGMENTS)?,
        shared: HashMap::default(),
        uses: HashMap::default(),
        out: Encoder::default(),
    };
    let mut bodies = transaction.open_table(format::BODIES)?;
    for message in repeated_messages(changes) {
        last_body += 1;
        bodies.insert(last_body, logs.out.restart().message(message.view()).0.as_slice())?;
        logs.shared.insert(message.address(), last_body);
    }

    let mut queues = transaction.open_table(format::QUEUES)?;
    for QueueChange { key, row, appended } in changes {
        logs.append(*key, appended)?;
        logs.trim(*key, row.as_ref())?;
        match row {
            Some(row) => queues.insert(key, logs.out.queue(row))?,
            None => queues.remove(key)?,
        };
    }

    let mut counts = transaction.open_table(format::BODY_USES)?;
    let mut uses: Vec<(u64, i64)> = logs.uses.into_iter().collect();
    uses.sort_unstable();
    for (id, change) in uses {
        let count = counts.get(id)?.map_or(0, |count| count.value()).saturating_add_signed(change);
        if count > 0 {
            counts.insert(id, count)?;
        } else {
            counts.remove(id)?;
            bodies.remove(id)?;
        }
    }
    Ok(last_body)
}

/// All deliveries of one publish are in one batch, so this is where sharing shows.
fn repeated_messages(changes: &[QueueChange]) -> Vec<&Stored> {
    let mut seen: HashMap<usize, u32> = HashMap::default();
    let messages =
        changes.iter().flat_map(|change| &change.appended).map(|entry| &entry.delivery.message);
    let is_second_sighting = |message: &&Stored| {
        let sightings = seen.entry(message.address()).or_default();
        *sightings += 1;
        *sightings == 2
    };
    messages.filter(is_second_sighting).collect()
}

impl Logs<'_> {
    fn append(&mut self, key: u64, mut entries: &[Entry]) -> Result<(), StoreError> {
        while let Some(first) = entries.first().map(|entry| entry.number) {
            self.out.restart().number(first);
            let mut end = first;
            while let Some(Entry { number, was_sent, delivery }) = entries.first() {
                let shared = self.shared.get(&delivery.message.address()).copied();
                if end > first
                    && self.out.0.len() + shared.map_or(delivery.message.size(), |_| 0)
                        > SEGMENT_SIZE
                {
                    break;
                }
                let body =
                    shared.map_or_else(|| Body::Inline(delivery.message.view()), Body::Shared);
                self.out.entry(number - first, *was_sent, &delivery.terms, body);
                if let Some(id) = shared {
                    *self.uses.entry(id).or_default() += 1;
                }
                (end, entries) = (number + 1, &entries[1..]);
            }
            self.segments.insert((key, end), self.out.0.as_slice())?;
        }
        Ok(())
    }

    /// Removes the segments that the queue has got through, unless a flight still needs one.
    fn trim(&mut self, key: u64, row: Option<&QueueRow>) -> Result<(), StoreError> {
        let mut needed: Vec<u64> =
            row.iter().flat_map(|row| &row.flights).filter_map(|flight| flight.number).collect();
        needed.sort_unstable();
        let mut finished = Vec::new();
        for segment in
            self.segments.range((key, 0)..=(key, row.map_or(u64::MAX, |row| row.head)))?
        {
            let (place, bytes) = segment?;
            let (first, (_, end)) = (Decoder(bytes.value()).number::<u64>()?, place.value());
            if needed
                .get(needed.partition_point(|number| *number < first))
                .is_some_and(|number| *number < end)
            {
                continue;
            }
            for entry in Decoder(bytes.value()).entries()? {
                if let Body::Shared(id) = entry?.body {
                    *self.uses.entry(id).or_default() -= 1;
                }
            }
            finished.push(end);
        }
        for end in finished {
            self.segments.remove((key, end))?;
        }
        Ok(())
    }
}
