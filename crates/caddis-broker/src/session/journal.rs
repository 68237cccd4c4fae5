//! Where the broker's threads meet the one that saves.
//!
//! State changes in memory first, and its owner marks itself here. The saving thread takes all marked
//! changes at a moment when no turn is under way, so a batch never holds half of anything. Output
//! that follows from a change waits until that change's batch is synced.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Poll, Waker};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard};

use super::{Hold, Waiters};

/// Past this many unsaved bytes, publishers wait for the disk.
const MAX_UNSAVED: usize = 16 * 1024 * 1024;

thread_local! {
    /// The latest batch that the turn on this thread has changed or relied on.
    static DEPENDENCY: Cell<u64> = const { Cell::new(0) };
    static UNSAVED_IN_TURN: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
struct Pending {
    /// Sessions and groups that have changed or want attention. A key may repeat.
    keys: Vec<u64>,
    since: Option<Instant>,
    /// Something waits for the saving thread, whatever `storage.sync` says.
    is_urgent: bool,
    is_closing: bool,
    failure: Option<String>,
    awaiting_sync: Vec<(u64, Waker)>,

    /// Client ids whose sessions have ended in a batch that is not synced yet.
    ended: HashMap<Arc<str>, u64>,
}

pub(crate) struct Journal {
    turns: RwLock<()>,
    /// The batch that changes go into now.
    batch: AtomicU64,
    synced: AtomicU64,
    syncs_always: bool,
    is_failing: AtomicBool,
    recoveries: AtomicU64,
    unsaved: AtomicUsize,
    pending: Mutex<Pending>,
    /// Apart from `pending`, since ending one of these holds may nudge.
    awaiting_room: Mutex<Waiters>,
    has_work: Condvar,
}

/// A stretch of work on one thread whose changes are saved together. It must not be nested.
pub(crate) struct Scope<'a> {
    journal: &'a Journal,
    _turn: RwLockReadGuard<'a, ()>,
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        DEPENDENCY.set(0);
        let bytes = UNSAVED_IN_TURN.take();
        if bytes > 0 && self.journal.unsaved.fetch_add(bytes, Relaxed) + bytes >= MAX_UNSAVED / 2 {
            self.journal.signal(None, true);
        }
    }
}

pub(crate) struct Unvouched(u64);

impl Drop for Unvouched {
    fn drop(&mut self) {
        DEPENDENCY.set(self.0);
    }
}

/// What the saving thread is to do next.
#[derive(PartialEq, Eq)]
pub(crate) enum Call {
    Save,
    Idle,
    Close,
}

/// What one batch covers.
pub(crate) struct Cut {
    pub(crate) keys: Vec<u64>,
    batch: u64,
    bytes: usize,
}

impl Journal {
    pub(crate) fn new(syncs_always: bool) -> Self {
        Self {
            turns: RwLock::new(()),
            batch: AtomicU64::new(1),
            synced: AtomicU64::new(0),
            syncs_always,
            is_failing: AtomicBool::new(false),
            recoveries: AtomicU64::new(0),
            unsaved: AtomicUsize::new(0),
            pending: Mutex::default(),
            awaiting_room: Mutex::default(),
            has_work: Condvar::new(),
        }
    }

    pub(crate) fn enter(&self) -> Scope<'_> {
        Scope { journal: self, _turn: self.turns.read() }
    }

    /// Notes a change to `key`, or with no key to the retained messages. `marked_in` is the
    /// owner's note of the last batch that it changed in.
    #[inline]
    pub(crate) fn mark(&self, key: Option<u64>, marked_in: &mut u64) {
        let batch = self.batch();
        DEPENDENCY.set(batch);
        if std::mem::replace(marked_in, batch) != batch {
            self.signal(key, false);
        }
    }

    /// Asks the saving thread to look at `key` now, though nothing has changed.
    pub(crate) fn nudge(&self, key: u64) {
        self.signal(Some(key), true);
    }

    fn signal(&self, key: Option<u64>, is_urgent: bool) {
        let mut pending = self.pending.lock();
        pending.keys.extend(key);
        let is_news = pending.since.is_none() || (is_urgent && !pending.is_urgent);
        pending.is_urgent |= is_urgent;
        if is_news {
            pending.since.get_or_insert_with(Instant::now);
            self.has_work.notify_one();
        }
    }

    #[inline]
    pub(crate) fn batch(&self) -> u64 {
        self.batch.load(Relaxed)
    }

    #[inline]
    pub(crate) fn add_unsaved(&self, bytes: usize) {
        UNSAVED_IN_TURN.set(UNSAVED_IN_TURN.get() + bytes);
    }

    /// The output of this turn must wait for `batch` too.
    pub(crate) fn depend_on(&self, batch: u64) {
        DEPENDENCY.set(DEPENDENCY.get().max(batch));
    }

    /// What changes while this lives is saved as usual, but the turn's output does not wait for it.
    pub(crate) fn unvouched(&self) -> Unvouched {
        Unvouched(DEPENDENCY.get())
    }

    pub(crate) fn dependency(&self) -> u64 {
        DEPENDENCY.get()
    }

    pub(crate) fn note_ended(&self, client_id: &Arc<str>) {
        self.pending.lock().ended.insert(client_id.clone(), self.batch());
    }

    /// A CONNACK with no session present vouches that the last one is gone.
    pub(crate) fn depend_on_end_of(&self, client_id: &str) {
        self.depend_on(self.pending.lock().ended.get(client_id).copied().unwrap_or(0));
    }

    /// Whether output that depends on `batch` may leave.
    #[inline]
    pub(crate) fn allows(&self, batch: u64) -> bool {
        batch <= self.synced.load(Acquire) || !(self.syncs_always || self.is_failing())
    }

    /// Rises whenever waiters may have been woken and yet have to wait on.
    pub(crate) fn recoveries(&self) -> u64 {
        self.recoveries.load(Acquire)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Acquire)
    }

    /// Each pending call leaves a waker behind, so a caller makes one for each batch and recovery.
    pub(crate) fn poll_allows(&self, batch: u64, waker: &Waker) -> Poll<()> {
        let mut pending = self.pending.lock();
        if self.allows(batch) {
            return Poll::Ready(());
        }
        pending.awaiting_sync.push((batch, waker.clone()));
        Poll::Pending
    }

    /// Lets go of a task that has stopped waiting. Only a failing disk makes that worth the search.
    pub(crate) fn forget(&self, waker: &Waker) {
        if self.is_failing() {
            self.pending.lock().awaiting_sync.retain(|(_, waiting)| !waiting.will_wake(waker));
        }
    }

    #[inline]
    pub(crate) fn is_backed_up(&self) -> bool {
        self.unsaved.load(Relaxed) >= MAX_UNSAVED
    }

    pub(crate) fn keep_waiting(&self, hold: Hold) {
        let mut waiters = self.awaiting_room.lock();
        if self.is_backed_up() {
            waiters.push(hold);
        }
    }

    /// Why nothing can be saved at the moment.
    pub(crate) fn failure(&self) -> Option<String> {
        self.pending.lock().failure.clone()
    }

    pub(crate) fn close(&self) {
        self.pending.lock().is_closing = true;
        self.has_work.notify_one();
    }
}

/// The saving thread's side.
impl Journal {
    /// Returns when changes have waited for `linger`, or at `until` with none that have.
    pub(crate) fn wait(&self, linger: std::time::Duration, until: Instant) -> Call {
        let mut pending = self.pending.lock();
        loop {
            let (now, due) = (Instant::now(), pending.since.map(|since| since + linger));
            if pending.is_closing {
                return Call::Close;
            } else if pending.is_urgent || due.is_some_and(|due| due <= now) {
                return Call::Save;
            } else if now >= until {
                return Call::Idle;
            }
            self.has_work.wait_until(&mut pending, due.map_or(until, |due| due.min(until)));
        }
    }

    /// Sleeps until it is time to try again. False if the broker is closing.
    pub(crate) fn back_off(&self, until: Instant) -> bool {
        let mut pending = self.pending.lock();
        self.has_work.wait_while_until(&mut pending, |pending| !pending.is_closing, until);
        !pending.is_closing
    }

    /// Ends the batch, and runs `collect` while nothing can change.
    pub(crate) fn cut<T>(&self, collect: impl FnOnce(&[u64]) -> T) -> (Cut, T) {
        let _no_turns = self.turns.write();
        let mut pending = self.pending.lock();
        (pending.since, pending.is_urgent) = (None, false);
        let mut keys = std::mem::take(&mut pending.keys);
        drop(pending);
        keys.sort_unstable();
        keys.dedup();
        let collected = collect(&keys);
        (
            Cut {
                keys,
                batch: self.batch.fetch_add(1, Relaxed),
                bytes: self.unsaved.load(Relaxed),
            },
            collected,
        )
    }

    pub(crate) fn report_synced(&self, cut: &Cut) {
        self.unsaved.fetch_sub(cut.bytes, Relaxed);
        self.synced.store(cut.batch, Release);
        self.pending.lock().ended.retain(|_, batch| *batch > cut.batch);
        self.awaiting_room.lock().release();
        self.report_failure(None);
    }

    pub(crate) fn report_failure(&self, failure: Option<String>) {
        let mut pending = self.pending.lock();
        if self.is_failing() && failure.is_none() {
            self.recoveries.fetch_add(1, Release);
        }
        self.is_failing.store(failure.is_some(), Release);
        pending.failure = failure;
        let due: Vec<(u64, Waker)> =
            pending.awaiting_sync.extract_if(.., |(batch, _)| self.allows(*batch)).collect();
        drop(pending);
        due.into_iter().for_each(|(_, waker)| waker.wake());
    }
}
