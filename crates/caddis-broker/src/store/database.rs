//! The open store: a log of records, and the tables that they are folded into.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use redb::{Database, Durability, ReadableDatabase, StorageBackend};

use super::backend::{Backend, Syncs};
use super::contents::{self, Backup};
use super::fold::{Checkpoint, Step};
use super::memtable::Memtable;
use super::read::{self, ReadLimit, TooLarge};
use super::{CommitLog, Header, Loaded, Read, Record, Restored, StoreError, format, migrate};
use crate::message::Budget;

/// Backlogs are read once and in order, so a larger cache would hold nothing that is wanted again.
const MAX_CACHE_SIZE: usize = 16 * 1024 * 1024;
const MIN_CACHE_SIZE: usize = 1024 * 1024;
/// The bytes that one step of folding handles. A commit that falls due meanwhile waits for them.
const MAX_STEP: usize = 1024 * 1024;
const MIN_STEP: usize = 8 * 1024;
/// Folding syncs by itself after this many steps' work, so that no commit has much of it to sync.
const MAX_UNSYNCED_STEPS: usize = 2;

/// Gives the file at the start, and again after each failure.
pub(crate) type Opener = Box<dyn Fn() -> Arc<dyn StorageBackend> + Send + Sync>;

/// One thread writes. Others may read meanwhile.
pub(crate) struct Store {
    /// Nothing once the file has been let go of.
    opener: Mutex<Option<Opener>>,
    budget: Budget,
    /// How many stores may share it.
    sharers: usize,
    /// Nothing after a failure, since redb must then be opened anew.
    database: RwLock<Option<(Database, Backend)>>,
    /// A reader has met such a failure.
    has_read_failed: AtomicBool,
    memtable: RwLock<Memtable>,
    folding: Mutex<Folding>,
    syncs: Arc<Syncs>,
}

#[derive(Default)]
struct Folding {
    checkpoint: Option<Checkpoint>,
    unsynced_work: usize,
    /// In a cache, the time of the first record with changes since it was last synced for them.
    unsynced_since: Option<crate::message::Time>,
}

#[derive(Clone, Copy)]
pub(crate) struct Usage {
    /// The rows and queues that wait to be folded. The rest are bytes.
    pub(crate) changed: usize,
    pub(crate) memtable: usize,
    pub(crate) log: usize,
    pub(crate) tables: usize,
}

impl Store {
    /// Makes an empty store in an empty file.
    pub(crate) fn create(file: Arc<dyn StorageBackend>) -> Result<(), StoreError> {
        let backend = Backend::holding_writes(file, Arc::default());
        backend.let_writes_through()?;
        let database = redb::Builder::new().create_with_backend(backend)?;
        let transaction = database.begin_write()?;
        transaction.open_table(format::META)?.insert(format::FORMAT, format::VERSION)?;
        transaction.open_table(format::LOG)?;
        transaction.open_table(format::ROWS)?;
        transaction.open_table(format::QUEUES)?;
        transaction.open_table(format::SEGMENTS)?;
        transaction.open_table(format::BODIES)?;
        transaction.open_table(format::BODY_USES)?;
        transaction.commit()?;
        Ok(database.close()?)
    }

    /// Checks every page, and migrates an older format, which it announces first. Otherwise it
    /// writes nothing until [`allow_writes`](Self::allow_writes).
    pub(crate) fn open(
        opener: Opener,
        budget: &Budget,
        announce_migration: impl FnOnce(u64, u64),
    ) -> Result<Self, StoreError> {
        Self::open_one_of(1, opener, budget, announce_migration)
    }

    /// For a node, which may have a store for each partition.
    pub(crate) fn open_one_of(
        sharers: usize,
        opener: Opener,
        budget: &Budget,
        announce_migration: impl FnOnce(u64, u64),
    ) -> Result<Self, StoreError> {
        let (database, has_read_failed, memtable, folding, syncs) = Default::default();
        let (opener, budget) = (Mutex::new(Some(opener)), budget.clone());
        let store =
            Self { opener, budget, sharers, database, has_read_failed, memtable, folding, syncs };
        store.open_file(announce_migration).map(|()| store)
    }

    fn open_file(&self, announce_migration: impl FnOnce(u64, u64)) -> Result<(), StoreError> {
        let file = self.opener.lock().as_ref().ok_or_else(closed)?();
        let backend = Backend::holding_writes(file, self.syncs.clone());
        let (database, memtable) = unless_it_panics(|| {
            if backend.len().map_err(redb::StorageError::from)? == 0 {
                return Err(StoreError::damaged("it is empty"));
            }
            let mut builder = redb::Builder::new();
            let cache_size =
                ((self.budget.limit() / 16).min(MAX_CACHE_SIZE) / self.sharers).max(MIN_CACHE_SIZE);
            builder.set_cache_size(cache_size).set_check_integrity_on_open(true);
            let database = builder.create_with_backend(backend.clone())?;

            let meta = database.begin_read()?.open_table(format::META)?;
            let version = format::fact(&meta, format::FORMAT)?;
            drop(meta);
            match version {
                format::VERSION => {}
                1 => {
                    announce_migration(version, format::VERSION);
                    let migrated = backend.let_writes_through().map_err(StoreError::from);
                    let migrated = migrated.and_then(|()| migrate::from_format_1(&database));
                    migrated.map_err(|error| StoreError::Migration(Box::new(error)))?;
                }
                0 => return Err(StoreError::damaged("it has no format version")),
                newer => return Err(StoreError::Newer(newer)),
            }
            let memtable = contents::replay_log(&database.begin_read()?)?;
            Ok((database, memtable))
        })?;

        *self.memtable.write() = memtable;
        *self.folding.lock() = Folding::default();
        *self.database.write() = Some((database, backend));
        Ok(())
    }

    pub(crate) fn allow_writes(&self) -> Result<(), StoreError> {
        let database = self.database.read();
        Ok(database.as_ref().ok_or_else(closed)?.1.let_writes_through()?)
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        unless_it_panics(|| work(&self.database.read().as_ref().ok_or_else(closed)?.0))
    }

    /// For the one writing thread.
    fn write<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.recover()?;
        self.with_database(work).inspect_err(|_| drop(self.close()))
    }

    pub(crate) fn must_recover(&self) -> bool {
        self.has_read_failed.load(Ordering::Relaxed) || self.database.read().is_none()
    }

    /// Opens the file anew, if it has failed. For the writing thread.
    pub(crate) fn recover(&self) -> Result<(), StoreError> {
        if self.must_recover() {
            let _ = self.close();
            self.has_read_failed.store(false, Ordering::Relaxed);
            self.open_file(|_, _| {})?;
            self.allow_writes().inspect_err(|_| drop(self.close()))?;
        }
        Ok(())
    }

    /// Of the last commit.
    pub(crate) fn header(&self) -> Header {
        self.memtable.read().header
    }

    /// Where an empty queue's numbers go on. Another copy of the store may not have folded the
    /// queue's earlier entries away yet, and would take a lower number for one of those.
    pub(crate) fn first_number(&self) -> u64 {
        self.memtable.read().first_number
    }

    pub(crate) fn usage(&self) -> Usage {
        let memtable = self.memtable.read();
        Usage {
            changed: memtable.rows.len() + memtable.queues.len(),
            memtable: memtable.bytes,
            log: memtable.log_bytes,
            tables: memtable.table_bytes,
        }
    }

    pub(crate) fn restore(&self, sink: &mut dyn FnMut(Restored)) -> Result<(), StoreError> {
        self.with_database(|database| {
            contents::restore(&database.begin_read()?, &self.memtable.read(), &self.budget, sink)
        })
    }

    /// Has the next steps of folding go on until the log's present records are gone.
    pub(crate) fn begin_checkpoint(&self) {
        self.folding.lock().checkpoint.get_or_insert_with(|| Checkpoint::new(self.header()));
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.folding.lock().checkpoint.is_some()
    }

    pub(crate) fn has_folding_to_do(&self) -> bool {
        self.is_checkpointing() || !self.memtable.read().large_queues.is_empty()
    }

    /// How large the memtable may get.
    pub(crate) fn max_unfolded(&self) -> usize {
        self.budget.limit() / 32 / self.sharers
    }

    fn max_step(&self) -> usize {
        (self.budget.limit() / 64).clamp(MIN_STEP, MAX_STEP)
    }

    /// Takes one short step of folding, and says how many bytes that took off the memtable and the log.
    pub(crate) fn fold(&self) -> Result<usize, StoreError> {
        self.write(|database| {
            let mut folding = self.folding.lock();
            let mut transaction = database.begin_write()?;
            let max_work = self.max_step();
            let step =
                Step::run(&transaction, &self.memtable.read(), &mut folding.checkpoint, max_work)?;
            // The log has all of it, so the next commit's sync will do.
            folding.unsynced_work += step.work;
            if folding.unsynced_work < MAX_UNSYNCED_STEPS * max_work {
                transaction.set_durability(Durability::None).map_err(redb::Error::from)?;
            } else {
                folding.unsynced_work = 0;
            }
            transaction.commit()?;
            Ok(step.finish(&mut self.memtable.write()))
        })
    }

    /// Entries that are damaged are passed over.
    pub(crate) fn read(
        &self,
        read: &Read,
        limit: ReadLimit,
    ) -> Result<Result<Loaded, TooLarge>, StoreError> {
        self.with_database(|database| {
            let loaded = read::read(database, &self.memtable, read, limit, &self.budget);
            loaded.inspect_err(|_| self.has_read_failed.store(true, Ordering::Relaxed))
        })
    }

    pub(crate) fn backup(&self) -> Result<Backup, StoreError> {
        self.with_database(|database| Ok(Backup(database.begin_read()?)))
    }

    /// How many syncs there have been, and their total time.
    pub(crate) fn syncs(&self) -> (u64, Duration) {
        self.syncs.read()
    }

    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let database = self.database.write().take();
        unless_it_panics(|| Ok(database.map_or(Ok(()), |(database, _)| database.close())?))
    }
}

impl CommitLog for Store {
    fn append(&self, record: &Record) -> Result<(), StoreError> {
        self.write(|database| {
            let (last, commit) = (self.header().commit, record.header.commit);
            assert!(commit == last || commit == last + 1, "commit {commit} follows {last}");
            let transaction = database.begin_write()?;
            transaction.open_table(format::LOG)?.insert(commit, &*record.bytes)?;
            transaction.commit()?;
            self.folding.lock().unsynced_work = 0;

            // A commit that reported failure may have been in the file all the same.
            if commit > last { self.memtable.write().apply(&record.bytes) } else { Ok(()) }
        })
    }
}

/// As the copy of a cluster's log. After a failure it may be back at an earlier position.
#[cfg(feature = "cluster")]
impl Store {
    /// Closes it for good and unlocks its file, whoever still holds it.
    pub(crate) fn release(&self) {
        let _ = self.close();
        *self.opener.lock() = None;
    }

    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        self.with_database(|database| Ok(database.begin_write()?.commit()?))
    }

    /// Nothing if a single broker has committed to it.
    pub(crate) fn log_position(&self) -> Result<Option<super::LogPosition>, StoreError> {
        let read = self.with_database(|database| super::LogPosition::read(&database.begin_read()?));
        read.map(|(position, commit)| (commit == self.header().commit).then_some(position))
    }

    /// Adds the records that the log has up to `position`. The log keeps them, so this syncs only now
    /// and then: to bound what redb holds in memory, and what is lost if the log is.
    pub(crate) fn follow(
        &self,
        records: &[&Record],
        position: super::LogPosition,
    ) -> Result<(), StoreError> {
        const WORK_PER_COMMIT: usize = 4096;
        const SYNC_AFTER: Duration = Duration::from_millis(900);
        let work = |database: &Database| {
            let (mut commit, mut transaction) = (self.header().commit, database.begin_write()?);
            let mut folding = self.folding.lock();
            for record in records {
                commit += 1;
                if record.header.commit != commit {
                    return Err(StoreError::damaged("its log has a gap"));
                }
                transaction.open_table(format::LOG)?.insert(commit, &*record.bytes)?;
                folding.unsynced_work += record.len();
                if folding.unsynced_since.is_none() && record.has_parts() {
                    folding.unsynced_since = Some(record.header.at.time);
                }
            }
            position.save(commit, &transaction)?;
            folding.unsynced_work += WORK_PER_COMMIT;
            let span = folding.unsynced_since.zip(records.last());
            let is_due =
                span.is_some_and(|(since, last)| last.header.at.time >= since + SYNC_AFTER);
            if is_due || folding.unsynced_work >= MAX_UNSYNCED_STEPS * self.max_step() {
                (folding.unsynced_work, folding.unsynced_since) = (0, None);
            } else {
                transaction.set_durability(Durability::None).map_err(redb::Error::from)?;
            }
            transaction.commit()?;
            records.iter().try_for_each(|record| self.memtable.write().apply(&record.bytes))
        };
        self.with_database(work).inspect_err(|_| drop(self.close()))
    }
}

fn closed() -> StoreError {
    io::Error::other("the store is not open").into()
}

/// redb trusts a page once it has passed its checksum, and may panic at one that changes later.
pub(super) fn unless_it_panics<T>(
    work: impl FnOnce() -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::damaged("its pages make no sense")))
}
