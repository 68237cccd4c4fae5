//! The data directory: its lock, and the files in it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use redb::StorageBackend;
use redb::backends::FileBackend;

use super::{Store, StoreError};
use crate::message::Budget;

const STORE_FILE: &str = "caddis.redb";
const LOCK_FILE: &str = "lock";
const TEMPORARY_PREFIX: &str = "caddis.tmp-";
/// How stale the heartbeat can be after a power cut, since it is never synced.
const HEARTBEAT_LAG: Duration = Duration::from_secs(60);

/// Locked for as long as this lives.
pub(crate) struct Directory {
    path: PathBuf,
    lock: File,
}

/// Messages and wills are nobody else's business.
fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false);
    options
}

fn try_lock(file: &File) -> Result<(), StoreError> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::InUse,
        TryLockError::Error(error) => error.into(),
    })
}

fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

/// After a failed sync Linux keeps the pages that it could not write, as if it had. A commit must
/// not be taken for saved because it can be read from there.
fn forget_cached_pages(_file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(_file, 0, None, rustix::fs::Advice::DontNeed);
}

/// Tells a file from another that later takes its name.
#[derive(PartialEq)]
pub(crate) struct FileIdentity(u64);

impl FileIdentity {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let _metadata = fs::metadata(path)?;
        #[cfg(unix)]
        return Ok(Self(std::os::unix::fs::MetadataExt::ino(&_metadata)));
        #[cfg(not(unix))]
        Ok(Self(0))
    }

    /// An open file that has lost its name still takes writes, which no later start would find.
    pub(crate) fn confirm(&self, path: &Path) -> io::Result<()> {
        match Self::of(path) {
            Ok(found) if found == *self => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(io::Error::other("it was moved, removed or replaced while the broker ran")),
        }
    }
}

impl Directory {
    pub(crate) fn store_file(path: &Path) -> PathBuf {
        path.join(STORE_FILE)
    }

    pub(crate) fn lock_file(path: &Path) -> PathBuf {
        path.join(LOCK_FILE)
    }

    pub(crate) fn lock(path: &Path) -> Result<Self, StoreError> {
        if path.is_file() {
            return Err(io::Error::other("it is a file, not a directory").into());
        }
        if !path.is_dir() {
            fs::create_dir_all(path)?;
            sync_directory(&path.join(".."))?;
        }
        let lock = private_file().open(Self::lock_file(path))?;
        try_lock(&lock)?;
        // Somebody may have deleted the lock file of a running broker.
        if let Ok(store) = File::open(Self::store_file(path)) {
            try_lock(&store)?;
        }
        for entry in fs::read_dir(path)?.flatten() {
            if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(Self { path: path.to_owned(), lock })
    }

    pub(crate) fn temporary_path(&self, purpose: &str) -> PathBuf {
        self.path.join(format!("{TEMPORARY_PREFIX}{purpose}"))
    }

    /// An empty file that the next start removes, unless it has been renamed by then.
    pub(crate) fn temporary_file(&self, purpose: &str) -> io::Result<(PathBuf, File)> {
        let path = self.temporary_path(purpose);
        private_file().truncate(true).open(&path).map(|file| (path, file))
    }

    /// The file stays open and locked for as long as the store lives. So the store can recover from a
    /// failure even when the process has no descriptor to spare.
    pub(crate) fn open_store(
        &self,
        budget: &Budget,
        sharers: usize,
        announce_migration: impl FnOnce(u64, u64),
    ) -> Result<Store, StoreError> {
        let path = Self::store_file(&self.path);
        // It appears whole or not at all, so that an empty or partial file always means damage.
        if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            let (new_path, file) = self.temporary_file("new")?;
            Store::create(Arc::new(FileBackend::new(file)))?;
            self.replace_store(&new_path)?;
        }
        let file = private_file().create(false).open(&path)?;
        try_lock(&file)?;
        let backend: Arc<dyn StorageBackend> = Arc::new(FileBackend::new(file.try_clone()?));
        let has_opened = AtomicBool::new(false);
        let opener = move || {
            if has_opened.swap(true, Ordering::Relaxed) {
                forget_cached_pages(&file);
            }
            backend.clone()
        };
        Store::open_one_of(sharers, Box::new(opener), budget, announce_migration)
    }

    /// Makes the store where there is none. It appears only once `fill` has succeeded.
    pub(crate) fn create_store(
        &self,
        budget: &Budget,
        fill: impl FnOnce(&Store) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let (new_path, file) = self.temporary_file("import")?;
        let backend: Arc<dyn StorageBackend> = Arc::new(FileBackend::new(file));
        let made = Store::create(backend.clone()).and_then(|()| {
            let store = Store::open(Box::new(move || backend.clone()), budget, |_, _| {})?;
            store.allow_writes()?;
            fill(&store)?;
            store.close()?;
            Ok(self.replace_store(&new_path)?)
        });
        made.inspect_err(|_| drop(fs::remove_file(&new_path)))
    }

    /// Makes a temporary file the store, in place of any other.
    pub(crate) fn replace_store(&self, with: &Path) -> io::Result<()> {
        fs::rename(with, Self::store_file(&self.path))?;
        sync_directory(&self.path)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Renames the store, and gives the new name, which no file had.
    pub(crate) fn set_aside(&self) -> io::Result<PathBuf> {
        let names = (1..).map(|number| self.path.join(format!("{STORE_FILE}.damaged-{number}")));
        let aside =
            names.into_iter().find(|path| path.symlink_metadata().is_err()).unwrap_or_default();
        fs::rename(Self::store_file(&self.path), &aside)?;
        sync_directory(&self.path).map(|()| aside)
    }

    /// Notes that the broker is alive, in the lock file's time and not in the store.
    pub(crate) fn beat(&self) {
        let _ = self.lock.set_modified(SystemTime::now());
    }

    /// The latest date at which the last broker may have been alive, in microseconds since 1970.
    pub(crate) fn last_beat(&self, beat_interval: Duration) -> u64 {
        let beat =
            self.lock.metadata().and_then(|metadata| metadata.modified()).unwrap_or(UNIX_EPOCH);
        let uptime = fs::read_to_string("/proc/uptime")
            .ok()
            .and_then(|text| text.split('.').next()?.parse().ok());
        let is_same_boot = uptime
            .map(Duration::from_secs)
            .is_some_and(|uptime| beat.elapsed().unwrap_or_default() < uptime);
        let slack = if is_same_boot { beat_interval } else { HEARTBEAT_LAG };
        (beat.duration_since(UNIX_EPOCH).unwrap_or_default() + slack).as_micros() as u64
    }
}
