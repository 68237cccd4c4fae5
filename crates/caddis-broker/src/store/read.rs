//! Reading: everything at start, a backlog piece by piece, and a copy for a backup.

use std::path::Path;

use foldhash::HashMap;
use redb::{
    Key, ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, Value, WriteTransaction,
};

use super::format::{self, Body, Decoder, RawEntry, malformed, meta};
use super::{Contents, FlightRow, Load, Loaded, Moment, StoreError};
use crate::message::{Budget, Delivery, Incoming, Stored, Time};

pub(super) fn fact(transaction: &ReadTransaction, name: &str) -> Result<Option<u64>, StoreError> {
    Ok(transaction.open_table(format::META)?.get(name)?.map(|value| value.value()))
}

pub(super) fn contents(
    transaction: &ReadTransaction,
    budget: &Budget,
) -> Result<Contents, StoreError> {
    let moment = fact(transaction, meta::TIME)?.zip(fact(transaction, meta::UNIX_TIME)?);
    let mut contents = Contents {
        saved_at: moment
            .map(|(time, unix_micros)| Moment { time: Time::from_micros(time), unix_micros }),
        last_key: fact(transaction, meta::LAST_KEY)?.unwrap_or(0),
        ..Contents::default()
    };
    for row in transaction.open_table(format::SESSIONS)?.iter()? {
        let (key, bytes) = row?;
        contents.sessions.push((key.value(), Decoder(bytes.value()).session()?));
    }
    for row in transaction.open_table(format::SUBSCRIPTIONS)?.iter()? {
        let (key, bytes) = row?;
        let (key, filter) = key.value();
        contents.subscriptions.push((key, filter.into(), Decoder(bytes.value()).subscription()?));
    }
    for row in transaction.open_table(format::RETAINED)?.iter()? {
        contents.retained.push(Decoder(row?.1.value()).retained(budget)?);
    }
    let mut logs = Logs::open(transaction, budget)?;
    for row in transaction.open_table(format::QUEUES)?.iter()? {
        let (key, bytes) = row?;
        let queue = Decoder(bytes.value()).queue()?;
        let deliveries = logs.of_flights(key.value(), &queue.flights)?;
        contents.queues.push((key.value(), queue, deliveries));
    }
    Ok(contents)
}

pub(super) struct Logs<'a> {
    segments: ReadOnlyTable<(u64, u64), &'static [u8]>,
    bodies: Bodies<'a>,
}

struct Bodies<'a> {
    table: ReadOnlyTable<u64, &'static [u8]>,
    /// What several queues share on disk, they share in memory too.
    read: HashMap<u64, Stored>,
    budget: &'a Budget,
}

impl Bodies<'_> {
    fn delivery(&mut self, entry: RawEntry<'_>) -> Result<Delivery, StoreError> {
        let message = match entry.body {
            Body::Inline(message) => Incoming::new(message).stored(self.budget),
            Body::Shared(id) => match self.read.get(&id) {
                Some(message) => message.clone(),
                None => {
                    let bytes = self.table.get(id)?.ok_or_else(malformed)?;
                    let message =
                        Incoming::new(Decoder(bytes.value()).message()?).stored(self.budget);
                    self.read.insert(id, message.clone());
                    message
                }
            },
        };
        Ok(Delivery { message, terms: entry.terms })
    }
}

impl<'a> Logs<'a> {
    pub(super) fn open(
        transaction: &ReadTransaction,
        budget: &'a Budget,
    ) -> Result<Self, StoreError> {
        let bodies = Bodies {
            table: transaction.open_table(format::BODIES)?,
            read: HashMap::default(),
            budget,
        };
        Ok(Self { segments: transaction.open_table(format::SEGMENTS)?, bodies })
    }

    pub(super) fn load(&mut self, load: Load) -> Result<Loaded, StoreError> {
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        for segment in self.segments.range((load.key, load.from + 1)..=(load.key, load.end))? {
            let (_, segment) = segment?;
            for entry in Decoder(segment.value()).entries()? {
                let entry = entry?;
                if entry.number < load.from || entry.was_sent {
                    continue;
                }
                if bytes >= load.bytes.max(1) {
                    return Ok(Loaded { deliveries, next: entry.number });
                }
                let (number, delivery) = (entry.number, self.bodies.delivery(entry)?);
                bytes += delivery.size();
                deliveries.push((number, delivery));
            }
        }
        Ok(Loaded { deliveries, next: load.end })
    }

    fn of_flights(
        &mut self,
        key: u64,
        flights: &[FlightRow],
    ) -> Result<Vec<Option<Delivery>>, StoreError> {
        let numbers = || flights.iter().filter_map(|flight| flight.number);
        let mut found: HashMap<u64, Option<Delivery>> =
            numbers().map(|number| (number, None)).collect();
        for number in numbers() {
            if found.get(&number).is_some_and(Option::is_some) {
                continue;
            }
            let (_, segment) = self
                .segments
                .range((key, number + 1)..=(key, u64::MAX))?
                .next()
                .ok_or_else(malformed)??;
            for entry in Decoder(segment.value()).entries()? {
                let entry = entry?;
                if let Some(slot) = found.get_mut(&entry.number) {
                    *slot = Some(self.bodies.delivery(entry)?);
                }
            }
        }
        let take = |flight: &FlightRow| {
            flight
                .number
                .map(|number| found.remove(&number).flatten().ok_or_else(malformed))
                .transpose()
        };
        flights.iter().map(take).collect()
    }
}

/// The store as it was at one commit. The broker goes on while it is copied.
pub(crate) struct Backup(pub(super) ReadTransaction);

impl Backup {
    /// Writes a whole store to `path`, which must not hold one yet.
    pub(crate) fn write_to(self, path: &Path) -> Result<(), StoreError> {
        let database =
            redb::Builder::new().set_cache_size(super::database::CACHE_SIZE).create(path)?;
        let target = database.begin_write()?;
        self.copy(format::META, &target)?;
        self.copy(format::SESSIONS, &target)?;
        self.copy(format::SUBSCRIPTIONS, &target)?;
        self.copy(format::QUEUES, &target)?;
        self.copy(format::SEGMENTS, &target)?;
        self.copy(format::BODIES, &target)?;
        self.copy(format::BODY_USES, &target)?;
        self.copy(format::RETAINED, &target)?;
        target.commit()?;
        Ok(database.close()?)
    }

    fn copy<K: Key + 'static, V: Value + 'static>(
        &self,
        table: TableDefinition<'_, K, V>,
        target: &WriteTransaction,
    ) -> Result<(), StoreError> {
        let mut copy = target.open_table(table)?;
        for row in self.0.open_table(table)?.iter()? {
            let (key, value) = row?;
            copy.insert(key.value(), value.value())?;
        }
        Ok(())
    }
}
