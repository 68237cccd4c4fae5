//! The thread that saves. It commits all that has changed since its last commit, so the slower the
//! disk, the larger its batches.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::sync::DropGuard;
use tracing::{error, info};

use super::StartError;
use crate::config::{OnDamage, SyncMode};
use crate::connection::Shared;
use crate::message::Time;
use crate::router::Router;
use crate::session::{Call, Journal};
use crate::store::{
    Batch, Contents, Directory, FileIdentity, Moment, SessionRow, Store, StoreError,
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const CALENDAR_STEP: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const FAILURE_REMINDER: Duration = Duration::from_secs(60);

/// An open data directory.
pub(super) struct Disk {
    store: Store,
    directory: Directory,
    file: PathBuf,
    identity: FileIdentity,

    /// Held while a backup is made.
    copying: Mutex<()>,
}

fn unix_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Disk {
    /// Opens the store, and puts the router and the clock where the last run left them. It blocks.
    fn open(path: &Path, shared: &Shared) -> Result<Self, StartError> {
        let (router, file) = (&shared.services.router, Directory::store_file(path));
        let directory = Directory::lock(path).map_err(|error| refusal(path, &error))?;
        let (store, contents) =
            open_store(&directory, &file, router).map_err(|error| refusal(&file, &error))?;

        let identity = FileIdentity::of(&file).map_err(|error| refusal(&file, &error.into()))?;

        let saved_at =
            contents.saved_at.unwrap_or(Moment { time: Time::START, unix_micros: u64::MAX });
        shared.clock.skip(saved_at.time_at(unix_micros()).since(shared.clock.now()));
        let now = shared.clock.now();
        let died_at = saved_at.time_at(directory.last_beat(HEARTBEAT_INTERVAL)).min(now);
        info!(
            "state is kept in {}, which holds {} and {}",
            file.display(),
            counted(contents.sessions.len(), "session"),
            counted(contents.retained.len(), "retained message"),
        );
        restore(router, contents, died_at, now);
        Ok(Self { store, directory, file, identity, copying: Mutex::new(()) })
    }

    /// The size of the file, the syncs so far, and the time that they took.
    pub(super) fn usage(&self) -> (u64, u64, Duration) {
        let (syncs, time) = self.store.syncs();
        (std::fs::metadata(&self.file).map_or(0, |file| file.len()), syncs, time)
    }

    /// Writes a copy of the store as of its last commit to a file that has no name any more.
    pub(super) fn copy(&self) -> Result<std::fs::File, StoreError> {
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

/// Restores the state, and lets happen whatever fell due while the broker was down.
pub(crate) fn restore(router: &Router, contents: Contents, died_at: Time, now: Time) {
    let _scope = router.cx.enter();
    router.restore(contents, died_at);
    while router.run_timers(now).is_some_and(|next| next <= now) {}
}

fn open_store(
    directory: &Directory,
    file: &Path,
    router: &Router,
) -> Result<(Store, Contents), StoreError> {
    match directory.open_store(&router.cx.budget) {
        Err(StoreError::Damaged(why))
            if router.cx.config.storage.on_damage == OnDamage::SetAside =>
        {
            let aside = directory.set_aside()?;
            error!(
                "{} is damaged ({why}). It is kept as {}, and the broker starts with no sessions or retained messages (storage.on_damage)",
                file.display(),
                aside.display(),
            );
            directory.open_store(&router.cx.budget)
        }
        opened => opened,
    }
}

fn refusal(path: &Path, error: &StoreError) -> StartError {
    let problem = match error {
        StoreError::Damaged(why) => format!(
            "it is damaged ({why}), and has been left as it is. Put a backup in its place, or move it away to start \
             empty. With on_damage = \"set-aside\" under [storage], the broker moves it away by itself"
        ),
        StoreError::Newer(_) => {
            format!("{error}. Run the newer version, or put an older backup in its place")
        }
        StoreError::InUse => format!("{error}. Stop that one, or choose another directory"),
        StoreError::Io(_) => error.to_string(),
    };
    StartError::Storage { path: path.to_owned(), problem }
}

/// The steps of saving, apart from when they are taken and what follows a failure.
pub(crate) struct Keeper<'a> {
    pub(crate) router: &'a Router,
    pub(crate) journal: &'a Journal,
    pub(crate) store: &'a Store,
}

impl Keeper<'_> {
    /// Saves one batch, and reads what was asked for. `persist` runs each use of the disk, as often as
    /// it likes. Gives the batch, unless `persist` gave up.
    pub(crate) fn save(
        &self,
        commits: &mut u64,
        even_if_empty: bool,
        now: impl Fn() -> Moment,
        mut persist: impl FnMut(&mut dyn FnMut() -> Result<(), StoreError>) -> bool,
    ) -> Option<Batch> {
        let Self { router, journal, store } = self;
        let (cut, (batch, loads)) = journal.cut(|keys| router.collect_changes(keys));
        if even_if_empty || !batch.is_empty() {
            *commits += 1;
            persist(&mut || store.commit(&batch, *commits, now())).then_some(())?;
        }
        journal.report_synced(&cut);

        // A few at a time, so that the first of a crowd of returning clients need not wait for the last.
        for loads in loads.chunks(16) {
            let mut loaded = Vec::new();
            persist(&mut || store.load(loads, &router.cx.budget).map(|read| loaded = read))
                .then_some(())?;
            let _scope = journal.enter();
            for (load, loaded) in loads.iter().zip(loaded) {
                router.accept_loaded(*load, loaded, now().time);
            }
        }
        let _scope = journal.enter();
        router.attend_to(&cut.keys, now().time);
        Some(batch)
    }
}

/// Starts the thread, if there is storage, and returns once it has restored the state. It holds
/// `stopped` until it has let go of the directory.
pub(super) async fn start(
    shared: &Arc<Shared>,
    stopped: Arc<DropGuard>,
) -> Result<Weak<Disk>, StartError> {
    let cx = &shared.services.router.cx;
    let (Some(path), Some(journal)) = (cx.config.storage.dir.clone(), cx.journal.clone()) else {
        return Ok(Weak::new());
    };
    let (opened, opening) = oneshot::channel();
    let (shared, directory) = (shared.clone(), path.clone());
    let thread = std::thread::Builder::new().name("caddis-store".to_owned()).spawn(move || {
        match Disk::open(&directory, &shared).map(Arc::new) {
            Ok(disk) => {
                let _ = opened.send(Ok(Arc::downgrade(&disk)));
                run(&shared, &journal, disk);
            }
            Err(error) => drop(opened.send(Err(error))),
        }
        drop(stopped);
    });
    let failed = |problem: String| StartError::Storage { path: path.clone(), problem };
    thread.map_err(|error| failed(error.to_string()))?;
    opening.await.map_err(|_| failed("the saving thread failed".to_owned()))?
}

/// Ends when the journal is closed and the last batch saved.
fn run(shared: &Shared, journal: &Journal, disk: Arc<Disk>) {
    let router = &shared.services.router;
    let keeper = Keeper { router, journal, store: &disk.store };
    let linger = match router.cx.config.storage.sync {
        SyncMode::Always => Duration::ZERO,
        SyncMode::Every(interval) => interval,
    };
    let now = || Moment { time: shared.clock.now(), unix_micros: unix_micros() };
    let mut commits = 0;
    let mut is_saving =
        retry(journal, &disk, &mut || disk.store.commits().map(|last| commits = last));
    // Connected sessions for which it matters when a crash was.
    let mut timed: HashSet<u64> = HashSet::default();
    let mut beat_at = Instant::now();
    let mut last_offset = now().offset();
    while is_saving {
        let call = journal.wait(linger, beat_at);
        // When the calendar is set, that must be saved, or the next start would count it as downtime.
        let offset = now().offset();
        let calendar_moved = offset.abs_diff(std::mem::replace(&mut last_offset, offset))
            > CALENDAR_STEP.as_micros();
        if call != Call::Idle || calendar_moved {
            let batch =
                keeper.save(&mut commits, calendar_moved, now, |work| retry(journal, &disk, work));
            is_saving = batch.is_some() && call != Call::Close;
            for (key, row) in batch.iter().flat_map(|batch| &batch.sessions) {
                if row.as_ref().is_some_and(is_timed) {
                    timed.insert(*key)
                } else {
                    timed.remove(key)
                };
            }
        }
        if Instant::now() >= beat_at {
            beat_at = Instant::now() + HEARTBEAT_INTERVAL;
            if !timed.is_empty() {
                disk.directory.beat();
            }
        }
    }
    let (syncs, time) = disk.store.syncs();
    match disk.store.close() {
        Ok(()) => info!(syncs, sync_micros = time.as_micros() as u64, "closed the store"),
        Err(error) => error!("cannot close {}: {error}", disk.file.display()),
    }
}

fn is_timed(row: &SessionRow) -> bool {
    let has_delayed_will = row.will.as_ref().is_some_and(|(_, delay)| *delay > 0);
    row.left_at.is_none()
        && row.expiry_interval > 0
        && (row.expiry_interval < u32::MAX || has_delayed_will)
}

/// Tries until it works, or the broker closes. Meanwhile nothing that depends on it is acknowledged.
fn retry(journal: &Journal, disk: &Disk, work: &mut dyn FnMut() -> Result<(), StoreError>) -> bool {
    let file = &disk.file;
    let (mut pause, mut remind_at) = (FIRST_RETRY, None);
    loop {
        let started = Instant::now();
        let in_place = disk.identity.confirm(file).map_err(StoreError::from);
        let Err(error) = in_place.and_then(|()| work()) else { break };
        let failure = format!("cannot use {}: {error}", file.display());
        if remind_at.is_none_or(|remind_at| started >= remind_at) {
            error!(
                "{failure}; whatever must be saved waits unacknowledged, and the broker keeps trying"
            );
            remind_at = Some(started + FAILURE_REMINDER);
        }
        journal.report_failure(Some(failure));
        // Each try checks the whole file, which must not take up the machine.
        if !journal.back_off(Instant::now() + pause.max(started.elapsed())) {
            error!("shutting down with changes that could not be saved");
            return false;
        }
        pause = (pause * 2).min(LONGEST_RETRY);
    }
    if remind_at.is_some() {
        info!("{} works again", file.display());
        journal.report_failure(None);
    }
    true
}
