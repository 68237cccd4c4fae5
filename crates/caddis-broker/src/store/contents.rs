//! Reading all that a store holds: for a start, and for a backup.

use std::path::Path;

use redb::{Key, ReadTransaction, ReadableTable, TableDefinition, Value, WriteTransaction};

use super::encoding::{Decoded, Decoder, as_text, malformed};
use super::format::{self, key};
use super::memtable::{Memtable, QueueState};
use super::{Header, PeerRow, QueueRow, Restored, SavedSession, StoreError};
use crate::message::{Budget, GroupId};

pub(super) const BACKUP_CACHE_SIZE: usize = 4 * 1024 * 1024;

/// Applies the log's records to a new memtable.
pub(super) fn replay_log(transaction: &ReadTransaction) -> Result<Memtable, StoreError> {
    let meta = transaction.open_table(format::META)?;
    let folded = Header::from_fields(|name| format::fact(&meta, name))?;
    let table_bytes = format::fact(&meta, format::STORED_BYTES)? as usize;
    let first_number = format::fact(&meta, format::FIRST_NUMBER)?;
    let mut memtable = Memtable { header: folded, table_bytes, first_number, ..Default::default() };

    let mut allowed = 1..=folded.commit.saturating_add(1);
    for record in transaction.open_table(format::LOG)?.iter()? {
        let (commit, bytes) = record?;
        memtable.apply(bytes.value())?;
        if !allowed.contains(&commit.value()) || memtable.header.commit != commit.value() {
            return Err(StoreError::damaged("its log has a gap"));
        }
        let next = commit.value().saturating_add(1);
        allowed = next..=next;
    }
    Ok(memtable)
}

/// Gives the contents piece by piece, so that they are never in memory twice. Queued entries stay on disk.
pub(super) fn restore(
    transaction: &ReadTransaction,
    memtable: &Memtable,
    budget: &Budget,
    sink: &mut dyn FnMut(Restored),
) -> Result<(), StoreError> {
    let (mut session, mut publisher) = (None::<SavedSession>, None);
    for_each_row(transaction, memtable, |row_key, value| {
        match row_key.split_first() {
            Some((&key::RETAINED, _)) => {
                sink(Restored::Retained(Decoder(value).message()?.store(&mut publisher, budget)));
            }
            Some((&key::SESSION, rest)) => {
                let (key, part) = rest.split_first_chunk().ok_or_else(malformed)?;
                let key = u64::from_be_bytes(*key);
                if let Some(finished) = session.take_if(|session| session.key != key) {
                    sink(Restored::Session(finished));
                }
                add_to_session(&mut session, key, part, value)?;
            }
            Some((&key::PEER, rest)) => {
                let (partition, part) = rest.split_first_chunk().ok_or_else(malformed)?;
                if let Some(row) = peer_row(part, Decoder(value))? {
                    sink(Restored::Peer(u16::from_be_bytes(*partition), row));
                }
            }
            Some((&key::DELETION, topic)) => {
                sink(Restored::Deletion(as_text(topic)?.into(), Decoder(value).number()?));
            }
            _ => {}
        }
        Ok(())
    })?;
    session.into_iter().for_each(|session| sink(Restored::Session(session)));

    let queues = transaction.open_table(format::QUEUES)?;
    let mut give = |key: u64, row: QueueRow| {
        let ops = memtable.queues.get(&key).map_or(&[][..], Vec::as_slice);
        let row = QueueState::new(row, ops)?.row;
        row.into_iter().for_each(|row| sink(Restored::Queue(key, row)));
        Ok::<_, StoreError>(())
    };
    for row in queues.iter()? {
        let (key, bytes) = row?;
        give(key.value(), Decoder(bytes.value()).queue()?)?;
    }
    for key in memtable.queues.keys() {
        if queues.get(key)?.is_none() {
            give(*key, QueueRow::default())?;
        }
    }
    Ok(())
}

fn peer_row(part: &[u8], mut value: Decoder<'_>) -> Decoded<Option<PeerRow>> {
    Ok(match part.split_first() {
        None => {
            let (epoch, mark) = (value.number()?, value.number()?);
            Some(PeerRow::Link { epoch, mark, has_filters: value.number::<u8>()? != 0 })
        }
        Some((&key::FILTERS, number)) => {
            let (Ok(number), (changes, [])) = (number.try_into(), value.0.as_chunks::<9>()) else {
                return Err(malformed());
            };
            let change =
                |[key @ .., has_come]: &[u8; 9]| (u64::from_be_bytes(*key), *has_come != 0);
            Some(PeerRow::Filters(u32::from_be_bytes(number), changes.iter().map(change).collect()))
        }
        Some((&key::GROUP, filter)) => {
            Some(PeerRow::Group(as_text(filter)?.into(), Some(GroupId(value.number()?))))
        }
        _ => None,
    })
}

fn add_to_session(
    session: &mut Option<SavedSession>,
    key: u64,
    part: &[u8],
    value: &[u8],
) -> Decoded<()> {
    match (part.split_first(), session.as_mut()) {
        (None, _) => {
            let (subscriptions, replays, consumer_state) = Default::default();
            let row = Decoder(value).session()?;
            *session = Some(SavedSession { key, row, subscriptions, replays, consumer_state });
        }
        (Some((&key::SUBSCRIPTION, filter)), Some(session)) => {
            session.subscriptions.push((as_text(filter)?.into(), Decoder(value).subscription()?));
        }
        (Some((&key::REPLAY, filter)), Some(session)) => {
            session.replays.push((as_text(filter)?.into(), as_text(value)?.into()));
        }
        (Some((&key::CONSUMER_STATE, _)), Some(session)) => {
            session.consumer_state = Some(as_text(value)?.into());
        }
        // Among these are the rows of a session whose deletion has not been folded.
        _ => {}
    }
    Ok(())
}

/// In key order, with the memtable's rows in place of the table's.
fn for_each_row(
    transaction: &ReadTransaction,
    memtable: &Memtable,
    mut visit: impl FnMut(&[u8], &[u8]) -> Decoded<()>,
) -> Result<(), StoreError> {
    let mut newer = memtable.rows.iter().peekable();
    for row in transaction.open_table(format::ROWS)?.iter()? {
        let (key, value) = row?;
        while let Some((key, value)) = newer.next_if(|(other, _)| ***other <= *key.value()) {
            value.iter().try_for_each(|value| visit(key, value))?;
        }
        if !memtable.rows.contains_key(key.value()) {
            visit(key.value(), value.value())?;
        }
    }
    newer.try_for_each(|(key, value)| value.iter().try_for_each(|value| visit(key, value)))
}

/// The store as it was at one commit. The broker goes on while it is copied.
pub(crate) struct Backup(pub(super) ReadTransaction);

impl Backup {
    /// Writes a whole store to `path`, which must not hold one yet.
    pub(crate) fn write_to(self, path: &Path) -> Result<(), StoreError> {
        let database = redb::Builder::new().set_cache_size(BACKUP_CACHE_SIZE).create(path)?;
        let target = database.begin_write()?;
        self.copy(format::META, &target)?;
        self.copy(format::LOG, &target)?;
        self.copy(format::ROWS, &target)?;
        self.copy(format::QUEUES, &target)?;
        self.copy(format::SEGMENTS, &target)?;
        self.copy(format::BODIES, &target)?;
        self.copy(format::BODY_USES, &target)?;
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
