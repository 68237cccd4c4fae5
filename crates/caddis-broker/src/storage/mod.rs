//! The two threads that use the store: one commits and folds, and one reads backlogs back.

mod committer;
mod disk;
mod reader;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_util::sync::DropGuard;
use tracing::{error, info, warn};

use crate::connection::Shared;
use crate::message::unix_micros;
use crate::store::{CommitLog, Moment, Read, Record, StoreError};
use crate::transaction::{Context, Journal, Next};
pub(crate) use committer::{Committer, Progress};
pub(crate) use disk::{Disk, Unusable, counted, refusal};
#[cfg(test)]
pub(crate) use {disk::restore, reader::serve as serve_reads};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// After a commit it wakes this soon, so that changes which can wait need not wake it.
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
const CALENDAR_STEP: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// Starts the threads, if there is storage, and returns once the state is restored. They hold
/// `stopped` until they have let go of the directory.
pub(crate) async fn start(
    shared: &Arc<Shared>,
    stopped: Arc<DropGuard>,
) -> Result<Weak<Disk>, Unusable> {
    let cx = &shared.services.router.cx;
    let Some(path) = cx.journal.as_ref().and(cx.config.storage.dir.clone()) else {
        return Ok(Weak::new());
    };
    let (opened, opening) = oneshot::channel();
    let (shared, directory) = (shared.clone(), path.clone());
    let thread = thread::Builder::new().name("caddis-store".to_owned()).spawn(move || {
        match Disk::open(&directory, &shared).map(Arc::new) {
            Ok(disk) => {
                run_overdue_timers(&shared);
                let _ = opened.send(Ok(Arc::downgrade(&disk)));
                run(&shared, &disk);
            }
            Err(error) => drop(opened.send(Err(error))),
        }
        drop(stopped);
    });
    let failed = |problem: String| Unusable { path: path.clone(), problem };
    thread.map_err(|error| failed(error.to_string()))?;
    opening.await.map_err(|_| failed("the thread that opens it failed".to_owned()))?
}

/// What fell due while the broker was down happens now, as far as the journal takes it.
pub(crate) fn run_overdue_timers(shared: &Shared) {
    let (router, now) = (&shared.services.router, shared.clock.now());
    let until = Instant::now() + HEARTBEAT_INTERVAL;
    while router.run_timers(now).is_some_and(|next| next <= now) && Instant::now() < until {}
}

/// A broker that cannot save must not go on as if it could.
fn stop_on_panic(cx: &Context, job: &str, work: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(work)).is_err() {
        cx.fail(format!("the thread that {job} has panicked"));
    }
}

/// Runs `commit` on this thread, and the reads that it sends on another.
pub(crate) fn with_reader(
    shared: &Shared,
    disk: &Disk,
    commit: impl FnOnce(&Journal, &mpsc::Sender<Vec<Read>>),
) {
    let (router, cx) = (&shared.services.router, &shared.services.router.cx);
    let Some(journal) = &cx.journal else { return };
    thread::scope(|scope| {
        let (reads, requests) = mpsc::channel();
        let read = move || reader::run(router, &disk.store, &shared.clock, &requests);
        let reader = thread::Builder::new().name("caddis-reader".to_owned());
        match reader.spawn_scoped(scope, || stop_on_panic(cx, "reads the store", read)) {
            Ok(_) => stop_on_panic(cx, "saves", || commit(journal, &reads)),
            Err(error) => cx.fail(format!("cannot start a thread: {error}")),
        }
    });
}

fn run(shared: &Shared, disk: &Disk) {
    let cx = &shared.services.router.cx;
    with_reader(shared, disk, |journal, reads| {
        _ = commit_until_closed(shared, &Retrying { cx, journal, disk }, reads)
    });

    let (syncs, time) = disk.store.syncs();
    match disk.store.close() {
        Ok(()) => info!(syncs, sync_micros = time.as_micros() as u64, "closed the store"),
        Err(error) => error!("cannot close {}: {error}", disk.file.display()),
    }
}

/// Ends when the journal is closed and the last batch committed, or with the error that it gave up on.
fn commit_until_closed(
    shared: &Shared,
    log: &Retrying<'_>,
    reads: &mpsc::Sender<Vec<Read>>,
) -> Result<(), StoreError> {
    let Retrying { cx, journal, disk } = *log;
    let committer = Committer::new(&shared.services.router, journal, &disk.store);
    let mut progress = Progress::new(&disk.store);
    let now = || Moment { time: shared.clock.now(), unix_micros: unix_micros() };
    let (mut beat_at, mut last_offset) = (Instant::now(), now().offset());
    let (mut wake_at, mut warned_at) = (beat_at, None);

    loop {
        let next = journal.wait(wake_at);
        // When the calendar is set, that must be saved, or the next start would count it as downtime.
        let offset = now().offset();
        let calendar_moved = offset.abs_diff(std::mem::replace(&mut last_offset, offset))
            > CALENDAR_STEP.as_micros();
        if next != Next::Idle || calendar_moved {
            let wanted = committer.commit(log, &mut progress, now, calendar_moved)?;
            if next == Next::Close {
                return Ok(());
            } else if !wanted.is_empty() {
                let _ = reads.send(wanted);
            }
        }

        if Instant::now() >= beat_at {
            beat_at = Instant::now() + HEARTBEAT_INTERVAL;
            if progress.needs_heartbeat() {
                disk.directory.beat();
            }
            if disk.store.must_recover() {
                log.retry(|| disk.store.recover())?;
            }
            warn_if_nearly_full(cx, &mut warned_at);
        }
        wake_at =
            if next == Next::Idle { beat_at } else { beat_at.min(Instant::now() + BUSY_INTERVAL) };

        // A commit that is due comes first, unless the log would outgrow the folding.
        while committer.plan_folding(&mut progress)
            && (progress.must_fold() || journal.wait(Instant::now()) == Next::Idle)
        {
            log.retry(|| committer.fold(&mut progress))?;
        }
    }
}

pub(crate) fn warn_if_nearly_full(cx: &Context, warned_at: &mut Option<Instant>) {
    let short = cx.store_space().filter(|space| space.free() < space.limit / 4);
    if let Some(space) = short
        && warned_at.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL)
    {
        *warned_at = Some(Instant::now());
        let state = if space.free() == 0 {
            "full (storage.max_size), so publishes that would be saved are refused"
        } else {
            "nearly full (storage.max_size), so queue.when_full applies to the largest queues"
        };
        let [used, limit] =
            [space.used, space.limit].map(|bytes| bytes as f64 / f64::from(1 << 20));
        warn!(
            "the store is {state}; it holds {used:.1} MiB, and that bound is enough for {limit:.1}"
        );
    }
}

/// The local store, tried until it works.
#[derive(Clone, Copy)]
struct Retrying<'a> {
    cx: &'a Context,
    journal: &'a Journal,
    disk: &'a Disk,
}

impl CommitLog for Retrying<'_> {
    fn append(&self, record: &Record) -> Result<(), StoreError> {
        self.retry(|| self.disk.store.append(record))
    }
}

impl Retrying<'_> {
    /// Meanwhile nothing that depends on it is acknowledged. It gives up when the broker closes, or
    /// the store turns out to be damaged.
    fn retry(&self, mut work: impl FnMut() -> Result<(), StoreError>) -> Result<(), StoreError> {
        let Self { cx, journal, disk: Disk { file, identity, .. } } = self;
        let (mut pause, mut remind_at) = (FIRST_RETRY, None);
        loop {
            let started = Instant::now();
            let in_place = identity.confirm(file).map_err(StoreError::from);
            let Err(error) = in_place.and_then(|()| work()) else { break };
            let failure = format!("cannot use {}: {error}", file.display());
            // The first such error may come from a page that only the cache has wrong.
            if matches!(error, StoreError::Damaged(_)) && remind_at.is_some() {
                cx.fail(format!("{} has been damaged: {error}", file.display()));
                return Err(error);
            }
            if remind_at.is_none_or(|remind_at| started >= remind_at) {
                error!(
                    "{failure}; whatever must be saved waits unacknowledged, and the broker keeps trying"
                );
                remind_at = Some(started + REMINDER_INTERVAL);
            }
            journal.report_failure(Some(failure));
            // Each try checks the whole file, which must not take up the machine.
            if !journal.back_off(Instant::now() + pause.max(started.elapsed())) {
                error!("shutting down with changes that could not be saved");
                return Err(error);
            }
            pause = (pause * 2).min(LONGEST_RETRY);
        }
        if remind_at.is_some() {
            info!("{} works again", file.display());
            journal.report_failure(None);
        }
        Ok(())
    }
}
