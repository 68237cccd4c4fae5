//! The owner's work on the log: commits, heartbeats and checkpoints.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc as blocking};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, sleep_until, timeout};
use tracing::{debug, warn};

use super::Node;
use super::idle::{IDLE_HEARTBEAT_INTERVAL, Idle};
use super::log::{Body, Engine, Fault, Volume, Writer, checkpoint};
use super::nats::Log;
use super::node::Part;
use super::volume::CacheDirectory;
use crate::connection::{Shared, next_multiple};
use crate::message::unix_micros;
use crate::storage::{self, Committer, Disk, Progress};
use crate::store::{
    CommitLog, Directory, Dump, LogPosition, Moment, Read, Record, Store, StoreError,
};
use crate::transaction::{Journal, Next};

pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// So long after an append was sent, this node is most likely the owner still.
const LEASE: Duration = Duration::from_millis(2500);
/// After a commit it wakes this soon, so that changes which can wait need not wake it.
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// A checkpoint is due once the log has grown by the size of the last, or by this if that is more.
const SMALLEST_GROWTH: u64 = 8 * 1024 * 1024;
/// What an entry counts for beside its bytes, since each takes a request to read.
const ENTRY_WEIGHT: u64 = 1024;
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const CHECKPOINT_RETRY: Duration = Duration::from_secs(5);

pub(super) type Request = (Record, oneshot::Sender<LogPosition>);

/// The log, and after it the cache.
struct Replicated<'a> {
    requests: &'a mpsc::Sender<Request>,
    shared: &'a Shared,
    store: &'a Store,
    idle: &'a Idle,
    /// In the last record.
    had_changes: Cell<bool>,
}

impl CommitLog for Replicated<'_> {
    fn append(&self, record: &Record) -> Result<(), StoreError> {
        let (sent_at, (answer, position)) = (self.shared.clock.now(), oneshot::channel());
        let _ = self.requests.blocking_send((record.clone(), answer));
        let position = position.blocking_recv().map_err(io::Error::other)?;
        if self.shared.services.router.set_owned_until(sent_at + LEASE) <= self.shared.clock.now() {
            // Wills may have waited for this.
            self.shared.timers_moved.notify_one();
        }
        self.had_changes.set(record.has_parts());
        self.store.follow(&[record], position)
    }
}

/// The committing thread. It restores the router, and commits until the journal is closed or the log
/// is lost. Unlike a single broker it does not wait for its disk, since another node can take over.
pub(super) fn commit(
    (shared, idle): (&Shared, &Idle),
    (store, directory): (Arc<Store>, Arc<Directory>),
    restored: oneshot::Sender<Arc<Disk>>,
    requests: &mpsc::Sender<Request>,
) -> Result<(), StoreError> {
    let is_divided = shared.services.router.peers.is_some();
    let interval = if is_divided { IDLE_HEARTBEAT_INTERVAL } else { HEARTBEAT_INTERVAL };
    let last_beat = store.header().at.unix_micros + interval.as_micros() as u64;
    let disk = Arc::new(Disk::restore(store, directory, last_beat, shared)?);
    storage::run_overdue_timers(shared);
    let _ = restored.send(disk.clone());
    let (log, mut outcome) = (
        Replicated { requests, shared, store: &disk.store, idle, had_changes: Cell::new(true) },
        Ok(()),
    );
    storage::with_reader(shared, &disk, |journal, reads| {
        outcome = commit_until_closed(&log, journal, reads);
    });
    outcome
}

fn commit_until_closed(
    log: &Replicated<'_>,
    journal: &Journal,
    reads: &blocking::Sender<Vec<Read>>,
) -> Result<(), StoreError> {
    let Replicated { shared, store, idle, .. } = *log;
    let committer = Committer::new(&shared.services.router, journal, store);
    let (mut progress, mut warned_at) = (Progress::new(store), None);
    let now = || Moment { time: shared.clock.now(), unix_micros: unix_micros() };
    let (mut beat_at, mut wake_at) = (Instant::now(), Instant::now());
    loop {
        let next = journal.wait(wake_at);
        wake_at = beat_at;
        if next != Next::Idle || Instant::now() >= beat_at {
            // An empty record is the heartbeat, and tells the next owner when this one was last alive.
            beat_at = Instant::now() + HEARTBEAT_INTERVAL;
            if next != Next::Idle {
                idle.end();
            }
            let wanted = committer.commit(log, &mut progress, now, true)?;
            if next == Next::Close {
                return Ok(());
            } else if !wanted.is_empty() {
                let _ = reads.send(wanted);
            }
            storage::warn_if_nearly_full(&shared.services.router.cx, &mut warned_at);
            wake_at = beat_at.min(Instant::now() + BUSY_INTERVAL);
            // Not before one heartbeat, which has the caches sync the last change.
            let idle_until = next_multiple(IDLE_HEARTBEAT_INTERVAL);
            if next == Next::Idle && !log.had_changes.get() && idle.begin(idle_until) {
                (beat_at, wake_at) = (idle_until.into_std(), idle_until.into_std());
            }
        }
        loop {
            // To recover would take the cache back behind the router.
            if store.must_recover() {
                return Err(io::Error::other("a read has failed").into());
            }
            let is_free = || Instant::now() < beat_at && journal.wait(Instant::now()) == Next::Idle;
            if !committer.plan_folding(&mut progress) || !(progress.must_fold() || is_free()) {
                break;
            }
            committer.fold(&mut progress)?;
        }
    }
}

/// Appends the thread's records until that has ended. Before the first, it keeps the lease by itself.
pub(super) async fn append_records(
    (node, part): (&Node, &Part),
    writer: &mut Writer<'_, Log>,
    mut requests: mpsc::Receiver<Request>,
) -> Result<(), Fault> {
    let mut next = loop {
        match timeout(HEARTBEAT_INTERVAL, requests.recv()).await {
            Ok(first) => break first,
            Err(_) => writer.append(Body::Heartbeat).await?,
        }
    };
    while let Some((record, answer)) = next {
        let position = writer.commit(&record).await?;
        let _ = answer.send(position);
        node.own.lock().counts.places[usize::from(part.number)].sequence = position.sequence;
        next = requests.recv().await;
    }
    Ok(())
}

/// Stores a checkpoint whenever one is due, and trims the log.
pub(super) async fn keep_log_short(
    (node, part): (&Node, &Part),
    store: &Arc<Store>,
    tip: LogPosition,
) -> Infallible {
    let (log, appends) = (&part.log, &part.appends);
    let weight = || appends.bytes.load(Relaxed) + ENTRY_WEIGHT * appends.count.load(Relaxed);
    let start = weight();
    // What earlier owners have added since the last checkpoint can only be estimated.
    let mut due_at = loop {
        let look = async {
            Ok::<_, Fault>((log.bounds().await?, checkpoint::newest(log, tip.log_id).await))
        };
        match look.await {
            Ok((bounds, Ok(None))) if bounds.first <= 1 => {
                break (start + SMALLEST_GROWTH)
                    .saturating_sub(bounds.bytes + ENTRY_WEIGHT * tip.sequence);
            }
            Ok((bounds, Ok(Some(last)))) => {
                let grown = bounds.bytes / 2
                    + ENTRY_WEIGHT * tip.sequence.saturating_sub(last.position.sequence);
                break (start + last.bytes.max(SMALLEST_GROWTH)).saturating_sub(grown);
            }
            // No new node could join until there is a sound one.
            Ok((_, Ok(None) | Err(Fault::Broken(_)))) => break 0,
            _ => sleep(CHECK_INTERVAL).await,
        }
    };
    let mut look_at = Instant::now();
    loop {
        let is_idle = part.idle.is_on();
        sleep_until(next_multiple(if is_idle { HEARTBEAT_INTERVAL } else { CHECK_INTERVAL })).await;
        let now = weight();
        if now >= due_at || appends.met_full.swap(false, Relaxed) {
            match store_checkpoint(log, store).await {
                Ok(bytes) => {
                    due_at = now + bytes.max(SMALLEST_GROWTH);
                    node.counters.checkpoints.fetch_add(1, Relaxed);
                    node.counters.checkpoint_bytes.store(bytes, Relaxed);
                }
                Err(fault) => {
                    warn!(
                        "cannot store a checkpoint, so the log grows until the next try: {fault}"
                    );
                    sleep(CHECKPOINT_RETRY).await;
                }
            }
        }
        // Idle partitions take turns, and one that finds a replica behind rouses the others.
        let has_turn =
            unix_micros() / 1_000_000 % node.parts.len() as u64 == u64::from(part.number);
        if (is_idle && has_turn) || (!is_idle && Instant::now() >= look_at) {
            look_at = Instant::now() + LOOK_INTERVAL;
            // For the status and the metrics.
            let _ = log.bounds().await;
        }
    }
}

async fn store_checkpoint(log: &Log, store: &Arc<Store>) -> Result<u64, Fault> {
    let store = store.clone();
    let (dump, at) = CacheDirectory::run(move || Dump::of(&store)).await?;
    let bytes = checkpoint::save::<CacheDirectory>(log, dump, at).await?;
    debug!("stored a checkpoint of {bytes} bytes at entry {}", at.sequence);
    Ok(bytes)
}
