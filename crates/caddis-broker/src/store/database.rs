//! The open store.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, StorageBackend};

use super::backend::{Backend, Syncs};
use super::format::{self, meta};
use super::read::{self, Backup, Logs};
use super::{Batch, Contents, Load, Loaded, Moment, StoreError, write};
use crate::message::Budget;

/// Backlogs are read once and in order, so a larger cache would hold nothing that is wanted again.
pub(super) const CACHE_SIZE: usize = 16 * 1024 * 1024;

/// Opens the file, and again after each failure.
pub(crate) type Opener = Box<dyn Fn() -> io::Result<Box<dyn StorageBackend>> + Send + Sync>;

pub(crate) struct Store {
    opener: Opener,
    /// Nothing after a failure, since redb must then be opened anew.
    database: RwLock<Option<Database>>,
    syncs: Arc<Syncs>,
}

impl Store {
    /// Makes an empty store in an empty file.
    pub(crate) fn create(file: Box<dyn StorageBackend>) -> Result<(), StoreError> {
        let backend = Backend::holding_writes(file, Arc::default());
        backend.let_writes_through()?;
        let database = redb::Builder::new().create_with_backend(backend)?;
        let transaction = database.begin_write()?;
        transaction.open_table(format::META)?.insert(meta::FORMAT, format::VERSION)?;
        transaction.open_table(format::SESSIONS)?;
        transaction.open_table(format::SUBSCRIPTIONS)?;
        transaction.open_table(format::QUEUES)?;
        transaction.open_table(format::SEGMENTS)?;
        transaction.open_table(format::BODIES)?;
        transaction.open_table(format::BODY_USES)?;
        transaction.open_table(format::RETAINED)?;
        transaction.commit()?;
        Ok(database.close()?)
    }

    /// Checks every page and reads the contents. Unless that succeeds, it writes nothing.
    pub(crate) fn open(opener: Opener, budget: &Budget) -> Result<(Self, Contents), StoreError> {
        let store = Self { opener, database: RwLock::new(None), syncs: Arc::default() };
        let contents = store.open_with(|transaction| read::contents(transaction, budget))?;
        Ok((store, contents))
    }

    fn open_with<T>(
        &self,
        read: impl FnOnce(&redb::ReadTransaction) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let backend = Backend::holding_writes((self.opener)()?, self.syncs.clone());
        let (database, found) = unless_it_panics(|| {
            if backend.len().map_err(redb::StorageError::from)? == 0 {
                return Err(StoreError::damaged("it is empty"));
            }
            let mut builder = redb::Builder::new();
            builder.set_cache_size(CACHE_SIZE).set_check_integrity_on_open(true);
            let database = builder.create_with_backend(backend.clone())?;
            let transaction = database.begin_read()?;
            match read::fact(&transaction, meta::FORMAT)? {
                Some(format::VERSION) => Ok((database, read(&transaction)?)),
                Some(newer) if newer > format::VERSION => Err(StoreError::Newer(newer)),
                _ => Err(StoreError::damaged("it has no format version")),
            }
        })?;
        backend.let_writes_through()?;
        *self.database.write() = Some(database);
        Ok(found)
    }

    /// Runs `work`, first opening the file anew if the last work failed. For the one writing thread.
    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if self.database.read().is_none() {
            self.open_with(|_| Ok(()))?;
        }
        let outcome = unless_it_panics(|| work(self.database.read().as_ref().ok_or_else(closed)?));
        if outcome.is_err() {
            let _ = self.close();
        }
        outcome
    }

    /// The number of the last commit.
    pub(crate) fn commits(&self) -> Result<u64, StoreError> {
        self.with_database(|database| {
            Ok(read::fact(&database.begin_read()?, meta::COMMITS)?.unwrap_or(0))
        })
    }

    /// Saves and syncs the batch as commit number `commit`. After a failure it may be called again.
    pub(crate) fn commit(&self, batch: &Batch, commit: u64, at: Moment) -> Result<(), StoreError> {
        // A commit that reported failure may be in the file all the same, and then needs only a sync.
        let is_there = self.database.read().is_none();
        let is_there = is_there && self.commits()? >= commit;
        self.with_database(|database| {
            let transaction = database.begin_write()?;
            let nothing = Batch { last_key: batch.last_key, ..Batch::default() };
            write::apply(&transaction, if is_there { &nothing } else { batch }, commit, at)?;
            Ok(transaction.commit()?)
        })
    }

    pub(crate) fn load(&self, loads: &[Load], budget: &Budget) -> Result<Vec<Loaded>, StoreError> {
        self.with_database(|database| {
            let mut logs = Logs::open(&database.begin_read()?, budget)?;
            loads.iter().map(|load| logs.load(*load)).collect()
        })
    }

    pub(crate) fn backup(&self) -> Result<Backup, StoreError> {
        Ok(Backup(self.database.read().as_ref().ok_or_else(closed)?.begin_read()?))
    }

    /// How many syncs there have been, and their total time.
    pub(crate) fn syncs(&self) -> (u64, Duration) {
        self.syncs.read()
    }

    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let database = self.database.write().take();
        unless_it_panics(|| Ok(database.map_or(Ok(()), Database::close)?))
    }
}

fn closed() -> StoreError {
    io::Error::other("the store is not open").into()
}

/// redb trusts a page once it has passed its checksum, and may panic at one that changes later.
fn unless_it_panics<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::damaged("its pages make no sense")))
}
