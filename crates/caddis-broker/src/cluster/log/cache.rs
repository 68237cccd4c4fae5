//! A node's own copy of the store. It is written after the log, and can always be made again from that.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use redb::StorageBackend;
use tracing::warn;

use crate::message::Budget;
use crate::store::{LogPosition, Record, Store, StoreError};

const MAX_UNFOLDED: usize = 4 * 1024 * 1024;

/// Where a cache lives.
pub(crate) trait Volume: Send + Sync + 'static {
    /// It makes an empty store if there is none.
    fn open(&self, budget: &Budget) -> Result<Store, StoreError>;

    /// Moves the store out of the way, and says where to.
    fn set_aside(&self) -> Result<String, StoreError>;

    /// An empty file for the next store.
    fn new_file(&self) -> Result<Arc<dyn StorageBackend>, StoreError>;

    /// Makes that file the store.
    fn use_new_file(&self) -> Result<(), StoreError>;

    /// Runs work that blocks.
    fn run<T: Send + 'static>(
        work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
    ) -> BoxFuture<'static, Result<T, StoreError>>;
}

pub(crate) struct Cache<V> {
    pub(crate) volume: Arc<V>,
    pub(crate) store: Arc<Store>,
    budget: Budget,
}

impl<V: Volume> Cache<V> {
    pub(crate) async fn open(volume: Arc<V>, budget: Budget) -> Result<Self, StoreError> {
        V::run(move || {
            let open = || {
                let store = volume.open(&budget)?;
                let why = "a single broker has changed it";
                store.log_position()?.ok_or_else(|| StoreError::Damaged(why.to_owned()))?;
                store.allow_writes().map(|()| Arc::new(store))
            };
            let store = match open() {
                Err(StoreError::Damaged(why)) => {
                    let aside = volume.set_aside()?;
                    warn!("this node's cache cannot be used ({why}). It is kept as {aside}, and a new one is made from the log");
                    open()
                }
                opened => opened,
            }?;
            Ok(Self { volume, store, budget })
        })
        .await
    }

    /// After a failure.
    pub(crate) async fn reopen(&mut self) -> Result<(), StoreError> {
        let old = self.store.clone();
        V::run(move || {
            old.release();
            Ok(())
        })
        .await?;
        *self = Self::open(self.volume.clone(), self.budget.clone()).await?;
        Ok(())
    }

    pub(crate) async fn position(&self) -> Result<LogPosition, StoreError> {
        let store = self.store.clone();
        V::run(move || {
            store
                .log_position()?
                .ok_or_else(|| StoreError::Damaged("it has no position".to_owned()))
        })
        .await
    }

    pub(super) async fn apply(
        &self,
        records: Vec<Record>,
        at: LogPosition,
    ) -> Result<(), StoreError> {
        let (store, most) = (self.store.clone(), MAX_UNFOLDED.min(self.store.max_unfolded()));
        V::run(move || {
            store.follow(&records.iter().collect::<Vec<_>>(), at)?;
            let usage = store.usage();
            if usage.log.max(usage.memtable) >= most {
                store.begin_checkpoint();
            }
            // Folding would recover from a failure by itself, and so go back unnoticed.
            while store.has_folding_to_do() && !store.must_recover() {
                store.fold()?;
            }
            Ok(())
        })
        .await
    }

    /// `file` is the volume's new one, and holds a whole store. Nothing changes unless that is sound.
    pub(super) async fn replace(
        &mut self,
        file: Arc<dyn StorageBackend>,
        at: LogPosition,
    ) -> Result<(), StoreError> {
        let (volume, old, budget) = (self.volume.clone(), self.store.clone(), self.budget.clone());
        let replace = move || {
            let new = Store::open(Box::new(move || file.clone()), &budget, |_, _| {})?;
            new.allow_writes()?;
            new.follow(&[], at)?;
            new.close()?;
            old.release();
            volume.use_new_file()?;
            let store = volume.open(&budget)?;
            store.allow_writes().map(|()| store)
        };
        self.store = Arc::new(V::run(replace).await?);
        Ok(())
    }
}
