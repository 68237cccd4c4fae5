//! From format 1 to format 2, in one redb transaction. So a crash or a full disk leaves format 1 whole.
//!
//! Format 2 reads the segments and bodies of format 1 as they are, so backlogs are not copied.

use std::sync::Arc;

use foldhash::HashMap;
use redb::{Database, ReadableTable, Table, TableDefinition, WriteTransaction};

use super::encoding::{Decoded, Decoder, Encoder, malformed};
use super::format::{self, Body, footprint, key};
use super::{Flight, Position, QueueRow, StoreError};
use crate::message::{BRIDGE_ID_PREFIX, Envelope, Publisher};

const SESSIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("sessions");
const SUBSCRIPTIONS: TableDefinition<(u64, &str), &[u8]> = TableDefinition::new("subscriptions");
const RETAINED: TableDefinition<&str, &[u8]> = TableDefinition::new("retained");

/// Format 1 kept a bridge's state as subscriptions to this, a state, a slash and an address.
const BRIDGE_STATE_PREFIX: &str = "$SYS/bridge/";
const BRIDGE_STATES: [&str; 3] = ["opening", "paired", "estranged"];
const MAX_REMEMBERED_BODIES: usize = 64 * 1024;

pub(super) fn from_format_1(database: &Database) -> Result<(), StoreError> {
    let transaction = database.begin_write()?;
    let mut migration = Migration {
        transaction: &transaction,
        rows: transaction.open_table(format::ROWS)?,
        stored_bytes: 0,
        body_sizes: HashMap::default(),
    };
    migration.move_sessions()?;
    migration.move_retained()?;
    migration.rewrite_queues()?;
    let stored_bytes = migration.stored_bytes as u64;
    drop(migration);

    transaction.delete_table(SESSIONS)?;
    transaction.delete_table(SUBSCRIPTIONS)?;
    transaction.delete_table(RETAINED)?;
    transaction.open_table(format::LOG)?;
    let mut meta = transaction.open_table(format::META)?;
    meta.insert(format::FORMAT, format::VERSION)?;
    meta.insert(format::STORED_BYTES, stored_bytes)?;
    drop(meta);
    Ok(transaction.commit()?)
}

struct Migration<'t> {
    transaction: &'t WriteTransaction,
    rows: Table<'t, &'static [u8], &'static [u8]>,
    stored_bytes: usize,
    body_sizes: HashMap<u64, usize>,
}

impl Migration<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.stored_bytes += footprint(key.len() + value.len());
        self.rows.insert(key, value)?;
        Ok(())
    }

    fn move_sessions(&mut self) -> Result<(), StoreError> {
        let subscriptions = self.transaction.open_table(SUBSCRIPTIONS)?;
        for row in self.transaction.open_table(SESSIONS)?.iter()? {
            let (session, value) = row.map(|(key, value)| (key.value(), value))?;
            let is_bridge =
                Decoder(value.value()).session()?.client_id.starts_with(BRIDGE_ID_PREFIX);
            self.put(&key::session(session), value.value())?;

            let mut states = Vec::new();
            for row in subscriptions.range((session, "")..(session.saturating_add(1), ""))? {
                let (key, value) = row?;
                let (_, filter) = key.value();
                match bridge_state(filter).filter(|_| is_bridge) {
                    Some(state) => states.push(state.to_owned()),
                    None => self
                        .put(&key::of_session(session, key::SUBSCRIPTION, filter), value.value())?,
                }
            }
            if !states.is_empty() {
                let key = key::of_session(session, key::CONSUMER_STATE, "");
                self.put(&key, states.join("\n").as_bytes())?;
            }
        }
        Ok(())
    }

    fn move_retained(&mut self) -> Result<(), StoreError> {
        let mut out = Encoder::default();
        for row in self.transaction.open_table(RETAINED)?.iter()? {
            let (topic, value) = row?;
            let mut input = Decoder(value.value());
            let client_id = Some(input.text()?).filter(|id| !id.is_empty());
            let publisher =
                client_id.map(|id| Arc::new(Publisher { client_id: id.into(), user: None }));
            let envelope = Envelope { publisher, ..Envelope::default() };
            out.restart().message(input.message()?.message, &envelope);
            self.put(&key::retained(topic.value()), &out.0)?;
        }
        Ok(())
    }

    fn rewrite_queues(&mut self) -> Result<(), StoreError> {
        let mut queues = self.transaction.open_table(format::QUEUES)?;
        let keys = queues.iter()?.map(|row| row.map(|(key, _)| key.value()));
        let mut out = Encoder::default();
        for key in keys.collect::<Result<Vec<u64>, _>>()? {
            let old = queues.get(key)?.ok_or_else(malformed)?.value().to_vec();
            let (mut row, replays) = old_queue(Decoder(&old))?;
            for (filter, topic) in replays {
                self.put(&key::of_session(key, key::REPLAY, filter), topic.as_bytes())?;
            }
            self.measure(key, &mut row)?;
            queues.insert(key, out.restart().queue(&row).0.as_slice())?;
            self.stored_bytes += footprint(out.0.len());
        }
        for row in self.transaction.open_table(format::BODIES)?.iter()? {
            self.stored_bytes += footprint(row?.1.value().len());
        }
        Ok(())
    }

    /// Fills in what format 1 left to the entries: how many are unsent, and each flight's QoS and size.
    fn measure(&mut self, key: u64, row: &mut QueueRow) -> Result<(), StoreError> {
        let unfinished = row.flights.iter_mut().filter(|flight| flight.qos.is_some());
        let mut flights: HashMap<u64, &mut Flight> = unfinished.map(|it| (it.number, it)).collect();
        let bodies = self.transaction.open_table(format::BODIES)?;

        for segment in
            self.transaction.open_table(format::SEGMENTS)?.range((key, 0)..=(key, u64::MAX))?
        {
            let (_, bytes) = segment?;
            self.stored_bytes += footprint(bytes.value().len());
            for entry in Decoder(bytes.value()).segment()? {
                let (number, entry, _) = entry?;
                let size = entry.options.size()
                    + match entry.body {
                        Body::Inline(raw) => raw.message.size(),
                        Body::Shared(id) => self.body_size(&bodies, id)?,
                    };
                row.has_shared |= entry.options.group.is_some();
                if let Some(flight) = flights.remove(&number) {
                    (flight.qos, flight.size) = (Some(entry.options.qos), size as u32);
                } else if number >= row.position.head && !entry.was_sent {
                    row.position.len += 1;
                    row.position.bytes += size as u64;
                }
            }
        }
        if flights.is_empty() { Ok(()) } else { Err(malformed()) }
    }

    fn body_size(&mut self, bodies: &Table<'_, u64, &[u8]>, id: u64) -> Decoded<usize> {
        if let Some(size) = self.body_sizes.get(&id) {
            return Ok(*size);
        }
        let size =
            Decoder(bodies.get(id)?.ok_or_else(malformed)?.value()).message()?.message.size();
        if self.body_sizes.len() >= MAX_REMEMBERED_BODIES {
            self.body_sizes.clear();
        }
        self.body_sizes.insert(id, size);
        Ok(size)
    }
}

fn bridge_state(filter: &str) -> Option<&str> {
    let state = filter.strip_prefix(BRIDGE_STATE_PREFIX)?;
    let (word, address) = state.split_once('/')?;
    (BRIDGE_STATES.contains(&word) && !address.contains(['+', '#', '/'])).then_some(state)
}

/// With it come its unfinished replays.
fn old_queue(mut input: Decoder<'_>) -> Decoded<(QueueRow, Vec<(&str, &str)>)> {
    let (name, head, end, _bytes): (_, _, u64, u64) =
        (input.text()?.into(), input.number()?, input.number()?, input.number()?);
    let flights = input.list(|input| {
        let (packet_id, back): (u16, u64) = (input.number()?, input.number()?);
        let qos = (back > 0).then_some(caddis_codec::QoS::AtLeastOnce);
        Ok(Flight { packet_id, qos, size: 0, number: end.saturating_sub(back) })
    })?;
    let unreleased = input.list(Decoder::number)?;
    let replays = input.list(|input| Ok((input.text()?, input.text()?)))?;
    let position = Position { head, end, len: 0, bytes: 0 };
    Ok((QueueRow { name, position, has_shared: false, flights, unreleased }, replays))
}
