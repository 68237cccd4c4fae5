//! A node's cache in its data directory, or else in a temporary one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use redb::StorageBackend;
use redb::backends::FileBackend;
use tempfile::TempDir;

use super::log::Volume;
use crate::message::Budget;
use crate::storage::{Unusable, refusal};
use crate::store::{Directory, Store, StoreError};

const TEMPORARY_PREFIX: &str = "caddis-cache-";
const NEW_FILE: &str = "checkpoint";
/// A temporary directory with this file in it is not removed.
const KEEP_FILE: &str = "keep";

pub(super) struct CacheDirectory {
    pub(super) directory: Arc<Directory>,
    temporary: Option<TempDir>,
    /// How many caches the node has.
    pub(super) sharers: usize,
}

impl Drop for CacheDirectory {
    fn drop(&mut self) {
        self.temporary.iter_mut().for_each(|it| it.disable_cleanup(is_kept(it.path())));
    }
}

fn is_kept(directory: &Path) -> bool {
    directory.join(KEEP_FILE).exists()
}

impl CacheDirectory {
    /// It lies apart from any single broker's store. It blocks.
    pub(super) fn lock(
        data_dir: Option<&Path>,
        (cluster, partition): (&str, u16),
    ) -> Result<Self, Unusable> {
        let (path, temporary) = match data_dir {
            Some(data_dir) => (data_dir.join("cluster").join(format!("{cluster}-{partition}")), None),
            None => new_temporary().map(|made| (made.path().to_owned(), Some(made))).map_err(|error| {
                let problem = format!("{error}. The cluster's cache needs a directory: give --data-dir, or set TMPDIR");
                Unusable { path: std::env::temp_dir(), problem }
            })?,
        };
        let directory = Directory::lock(&path).map_err(|error| refusal(&path, &error))?;
        Ok(Self { directory: Arc::new(directory), temporary, sharers: 1 })
    }

    /// While the log is broken, even a temporary cache must outlast its node. It blocks.
    pub(super) fn keep(&self, is_kept: bool) -> io::Result<()> {
        match self.temporary.as_ref().map(|it| it.path().join(KEEP_FILE)) {
            Some(marker) if is_kept => File::create(marker).map(drop),
            Some(marker) => fs::remove_file(marker),
            None => Ok(()),
        }
    }

    pub(super) fn file(&self) -> PathBuf {
        Directory::store_file(self.directory.path())
    }
}

/// It first removes those that killed processes have left.
fn new_temporary() -> io::Result<TempDir> {
    for entry in fs::read_dir(std::env::temp_dir()).into_iter().flatten().flatten() {
        let is_cache = entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
            && entry.file_type().is_ok_and(|kind| kind.is_dir())
            && Directory::store_file(&entry.path()).is_file()
            && !is_kept(&entry.path());
        let is_free = |lock: File| lock.try_lock().is_ok();
        if is_cache && File::open(Directory::lock_file(&entry.path())).is_ok_and(is_free) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempdir()
}

impl Volume for CacheDirectory {
    fn open(&self, budget: &Budget) -> Result<Store, StoreError> {
        self.directory.open_store(budget, self.sharers, |_, _| {})
    }

    fn set_aside(&self) -> Result<String, StoreError> {
        Ok(self.directory.set_aside()?.display().to_string())
    }

    fn new_file(&self) -> Result<Arc<dyn StorageBackend>, StoreError> {
        Ok(Arc::new(FileBackend::new(self.directory.temporary_file(NEW_FILE)?.1)))
    }

    fn use_new_file(&self) -> Result<(), StoreError> {
        Ok(self.directory.replace_store(&self.directory.temporary_path(NEW_FILE))?)
    }

    fn run<T: Send + 'static>(
        work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
    ) -> BoxFuture<'static, Result<T, StoreError>> {
        Box::pin(async { tokio::task::spawn_blocking(work).await.map_err(io::Error::other)? })
    }
}
