//! The open data directory, and why one is refused.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::HEARTBEAT_INTERVAL;
use crate::config::OnDamage;
use crate::connection::Shared;
use crate::message::{Time, unix_micros};
use crate::router::Router;
use crate::store::{Directory, FileIdentity, Moment, Store, StoreError};

/// A store of this size takes long enough to check that a silent start would look like a hang.
const SLOW_TO_CHECK: u64 = 64 << 20;

pub(crate) struct Disk {
    pub(crate) store: Arc<Store>,
    pub(super) directory: Arc<Directory>,
    pub(super) file: PathBuf,
    pub(super) identity: FileIdentity,
    /// Held while a backup is made.
    copying: Mutex<()>,
}

/// A path that cannot be used, with what is wrong and the way out.
pub(crate) struct Unusable {
    pub(crate) path: PathBuf,
    pub(crate) problem: String,
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Disk {
    /// Opens the store, and puts the router and the clock where the last run left them. It blocks.
    pub(super) fn open(path: &Path, shared: &Shared) -> Result<Self, Unusable> {
        let (router, file) = (&shared.services.router, Directory::store_file(path));
        let directory = Directory::lock(path).map_err(|error| refusal(path, &error))?;
        let unusable = |error: StoreError| refusal(&file, &error);
        let store = open_store(&directory, &file, router).map_err(unusable)?;
        let last_beat = directory.last_beat(HEARTBEAT_INTERVAL);
        Self::restore(Arc::new(store), Arc::new(directory), last_beat, shared).map_err(unusable)
    }

    /// `last_beat` is the latest date at which the last run may have been alive.
    pub(crate) fn restore(
        store: Arc<Store>,
        directory: Arc<Directory>,
        last_beat: u64,
        shared: &Shared,
    ) -> Result<Self, StoreError> {
        let (router, file) = (&shared.services.router, Directory::store_file(directory.path()));
        let (identity, header) = (FileIdentity::of(&file)?, store.header());
        let saved_at = if header.commit > 0 {
            header.at
        } else {
            Moment { time: Time::START, unix_micros: u64::MAX }
        };
        shared.clock.skip(saved_at.time_at(unix_micros()).since(shared.clock.now()));
        let now = shared.clock.now();
        router.cx.envelopes.set_calendar(now, unix_micros());
        let died_at = saved_at.time_at(last_beat).min(now);
        restore(router, &store, died_at, now)?;

        info!(
            "state is kept in {}, which holds {} and {}",
            if router.cx.is_replicated() { "the cluster".into() } else { file.to_string_lossy() },
            counted(router.sessions.len(), "session"),
            counted(router.retained.size().0, "retained message"),
        );
        if router.cx.budget.free_with_reserve() == 0 {
            warn!(
                "the store's sessions and retained messages take more memory than limits.memory_budget allows"
            );
        }
        Ok(Self { store, directory, file, identity, copying: Mutex::new(()) })
    }

    /// The size of the file, the syncs so far, and the time that they took.
    pub(crate) fn usage(&self) -> (u64, u64, Duration) {
        let (syncs, time) = self.store.syncs();
        (std::fs::metadata(&self.file).map_or(0, |file| file.len()), syncs, time)
    }

    /// Writes a copy of the store as of its last commit to a file that has no name any more.
    pub(crate) fn copy(&self) -> Result<std::fs::File, StoreError> {
        let _alone = self
            .copying
            .try_lock()
            .ok_or_else(|| std::io::Error::other("another is being made"))?;
        let (path, file) = self.directory.temporary_file("backup")?;
        let written = self.store.backup().and_then(|backup| backup.write_to(&path));
        let _ = std::fs::remove_file(&path);
        written.map(|()| file)
    }
}

/// The clients that were connected count as lost at `died_at`.
pub(crate) fn restore(
    router: &Router,
    store: &Store,
    died_at: Time,
    now: Time,
) -> Result<(), StoreError> {
    router.restore_counters(store.header(), store.first_number());
    store.restore(&mut |restored| router.restore(restored, died_at, now))?;
    store.allow_writes()
}

fn open_store(directory: &Directory, file: &Path, router: &Router) -> Result<Store, StoreError> {
    if let Ok(size @ SLOW_TO_CHECK..) = std::fs::metadata(file).map(|file| file.len()) {
        info!("checking the {} MiB of {}, before any client is served", size >> 20, file.display());
    }
    let open = || {
        directory.open_store(&router.cx.budget, 1, |from, to| {
            info!(
                "migrating {} from format {from} to format {to}, which older versions cannot open",
                file.display()
            );
        })
    };
    if router.cx.config.storage.on_damage != OnDamage::SetAside {
        return open();
    }
    // Damage must show before the router has any of the contents.
    match open().and_then(|store| store.restore(&mut drop).map(|()| store)) {
        Err(StoreError::Damaged(why)) => {
            let aside = directory.set_aside()?;
            error!(
                "{} is damaged ({why}). It is kept as {}, and the broker starts with no sessions or retained messages (storage.on_damage)",
                file.display(),
                aside.display(),
            );
            open()
        }
        opened => opened,
    }
}

pub(crate) fn refusal(path: &Path, error: &StoreError) -> Unusable {
    let problem = match error {
        StoreError::Damaged(why) => format!(
            "it is damaged ({why}), and has been left as it is. Put a backup in its place, or move it away to start \
            empty. With on_damage = \"set-aside\" under [storage], the broker moves it away by itself"
        ),
        StoreError::Newer(_) | StoreError::NewerFile => {
            format!("{error}. Run the newer version, or put an older backup in its place")
        }
        StoreError::Migration(_) => {
            format!(
                "{error}. Nothing is lost: start again once that is put right, or run the older version"
            )
        }
        StoreError::InUse => format!("{error}. Stop that one, or choose another directory"),
        StoreError::Io(_) => error.to_string(),
    };
    Unusable { path: path.to_owned(), problem }
}
