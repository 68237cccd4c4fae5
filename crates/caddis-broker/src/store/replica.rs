//! A store as the copy of a cluster's log: where in that log it is, and its contents as a stream of bytes.

use std::sync::Arc;

use redb::{
    Database, Durability, Key, ReadTransaction, StorageBackend, TableDefinition, Value,
    WriteTransaction,
};

use super::backend::Backend;
use super::contents::BACKUP_CACHE_SIZE;
use super::database::unless_it_panics;
use super::encoding::{Decoder, Encoder, malformed};
use super::{Store, StoreError, format};

const POSITION: [&str; 5] =
    ["log_id", "log_sequence", "log_hash_high", "log_hash_low", "log_commit"];
/// redb keeps what is unsynced in memory.
const LOADED_PER_SYNC: usize = 16 << 20;

/// An entry of a cluster's log. The default comes before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogPosition {
    /// Tells the log from any other of the same name.
    pub(crate) log_id: u64,
    pub(crate) sequence: u64,
    pub(crate) hash: u128,
}

impl LogPosition {
    pub(super) fn save(self, commit: u64, to: &WriteTransaction) -> Result<(), StoreError> {
        let facts =
            [self.log_id, self.sequence, (self.hash >> 64) as u64, self.hash as u64, commit];
        let mut meta = to.open_table(format::META)?;
        POSITION
            .into_iter()
            .zip(facts)
            .try_for_each(|(name, fact)| Ok(meta.insert(name, fact).map(drop)?))
    }

    /// With it comes the store's last commit then.
    pub(super) fn read(from: &ReadTransaction) -> Result<(Self, u64), StoreError> {
        let meta = from.open_table(format::META)?;
        let [log_id, sequence, high, low, saved] = POSITION.map(|name| format::fact(&meta, name));
        let hash = u128::from(high?) << 64 | u128::from(low?);
        Ok((Self { log_id: log_id?, sequence: sequence?, hash }, saved?))
    }
}

type Rows = Box<dyn Iterator<Item = Result<Vec<u8>, StoreError>> + Send>;

/// The tables of a dump. A row names its table by the place in this list.
macro_rules! for_each_table {
    ($work:ident, $($argument:expr),+) => {[
        $work(0, format::META, $($argument),+),
        $work(1, format::LOG, $($argument),+),
        $work(2, format::ROWS, $($argument),+),
        $work(3, format::QUEUES, $($argument),+),
        $work(4, format::SEGMENTS, $($argument),+),
        $work(5, format::BODIES, $($argument),+),
        $work(6, format::BODY_USES, $($argument),+),
    ]};
}

/// Every row of a store as of one commit, with no free space.
pub(crate) struct Dump {
    rows: Rows,
    unsent: bytes::Bytes,
}

impl Dump {
    /// With it comes where in its log the store then was.
    pub(crate) fn of(store: &Store) -> Result<(Self, LogPosition), StoreError> {
        let backup = store.backup()?;
        let (position, _) = LogPosition::read(&backup.0)?;
        let tables = for_each_table!(rows_of, &backup.0).into_iter().collect::<Result<Vec<_>, _>>();
        let rows = Box::new(tables?.into_iter().flatten());
        Ok((Self { rows, unsent: bytes::Bytes::new() }, position))
    }

    /// The next `size` bytes, or fewer at the end.
    pub(crate) fn read(&mut self, size: usize) -> Result<Vec<u8>, StoreError> {
        let mut chunk = Vec::new();
        while chunk.len() < size {
            if self.unsent.is_empty() {
                let Some(row) = unless_it_panics(|| self.rows.next().transpose())? else { break };
                self.unsent = row.into();
            }
            chunk.extend_from_slice(
                &self.unsent.split_to(self.unsent.len().min(size - chunk.len())),
            );
        }
        Ok(chunk)
    }
}

fn rows_of<K: Key + Send + 'static, V: Value + Send + 'static>(
    number: u8,
    table: TableDefinition<'_, K, V>,
    from: &ReadTransaction,
) -> Result<Rows, StoreError> {
    let rows = from.open_table(table)?.range_owned(..)?;
    Ok(Box::new(rows.map(move |row| {
        let ((key, value), mut out) = (row?, Encoder::default());
        out.number(number).bytes(K::as_bytes(&key.value())).bytes(V::as_bytes(&value.value()));
        Ok(out.0)
    })))
}

/// Makes a store from a dump.
pub(crate) struct Loader {
    database: Database,
    /// The start of a row whose end is still to come.
    partial: Vec<u8>,
    unsynced: usize,
}

type Row<'a> = (u8, &'a [u8], &'a [u8]);

impl Loader {
    /// `file` must be empty.
    pub(crate) fn new(file: Arc<dyn StorageBackend>) -> Result<Self, StoreError> {
        Store::create(file.clone())?;
        let backend = Backend::holding_writes(file, Arc::default());
        backend.let_writes_through()?;
        let database =
            redb::Builder::new().set_cache_size(BACKUP_CACHE_SIZE).create_with_backend(backend)?;
        Ok(Self { database, partial: Vec::new(), unsynced: 0 })
    }

    pub(crate) fn write(&mut self, chunk: &[u8]) -> Result<(), StoreError> {
        self.partial.extend_from_slice(chunk);
        let (mut rest, mut rows) = (Decoder(&self.partial), Vec::new());
        while let Ok((row, after)) = next_row(rest) {
            rows.push(row);
            rest = after;
        }
        let used = self.partial.len() - rest.0.len();
        self.unsynced += used;
        unless_it_panics(|| {
            let mut transaction = self.database.begin_write()?;
            for_each_table!(insert, &rows, &transaction).into_iter().collect::<Result<(), _>>()?;
            if self.unsynced < LOADED_PER_SYNC {
                transaction.set_durability(Durability::None).map_err(redb::Error::from)?;
            } else {
                self.unsynced = 0;
            }
            Ok(transaction.commit()?)
        })?;
        self.partial.drain(..used);
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), StoreError> {
        if !self.partial.is_empty() {
            return Err(malformed());
        }
        self.database.begin_write()?.commit()?;
        Ok(self.database.close()?)
    }
}

fn next_row(mut input: Decoder<'_>) -> Result<(Row<'_>, Decoder<'_>), StoreError> {
    Ok(((input.number()?, input.bytes()?, input.bytes()?), input))
}

fn insert<K: Key + 'static, V: Value + 'static>(
    number: u8,
    table: TableDefinition<'_, K, V>,
    rows: &[Row<'_>],
    into: &WriteTransaction,
) -> Result<(), StoreError> {
    let mut table = into.open_table(table)?;
    for (_, key, value) in rows.iter().filter(|row| row.0 == number) {
        table.insert(K::from_bytes(key), V::from_bytes(value))?;
    }
    Ok(())
}
