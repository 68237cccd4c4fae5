//! The hand-over of changes from the workers to the committing thread.
//!
//! A transaction holds one shard, and adds its changes to it. The committing thread seals a batch by
//! locking every shard and taking what they have, so a batch never holds half of a transaction.

use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::sync::{AtomicBool, AtomicU64, AtomicUsize, Condvar, Mutex, MutexGuard, Ordering};
use crate::message::{Budget, Charge};
use crate::transaction::{CommitToken, Hold, Urgency, Version, Waiters};

/// However small, a change counts for this much more. That bounds the time that a commit takes.
const CHANGE_WEIGHT: usize = 256;

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) shards: usize,
    /// Past this many unsaved bytes, whoever would add more waits.
    pub(crate) max_unsaved: usize,
    /// With this, output does not wait for its commit unless the disk fails.
    pub(crate) sync_interval: Option<Duration>,
    /// Its commits go to a cluster's log, which another node may have taken over.
    pub(crate) is_replicated: bool,
    /// How long a change of each urgency may wait, from [`Urgency::Grouped`] on.
    pub(crate) delays: [Duration; 3],
}

/// A change with its sequence number, which rises. Nothing if it has been retracted.
type Recorded<C> = (u64, Option<C>);

struct Shard<C> {
    changes: Vec<Recorded<C>>,
    sequence: u64,
    commit: CommitToken,
    unsaved: usize,
    /// What the committing thread has been told of this batch.
    urgency: Option<Urgency>,
    charge: Charge,
}

#[repr(align(128))]
struct Padded<T>(T);

struct State {
    /// The commit that changes go into now.
    open: CommitToken,
    due: Option<Instant>,
    /// No grouped commit starts before this.
    groups_until: Option<Instant>,
    asleep_until: Option<Instant>,
    is_closing: bool,
    failure: Option<String>,
    awaiting_commit: Vec<(CommitToken, Waker)>,
    awaiting_room: Waiters,
}

pub(crate) struct Journal<C> {
    settings: Settings,
    budget: Budget,
    shards: Box<[Padded<Mutex<Shard<C>>>]>,
    committed: AtomicU64,
    unsaved: AtomicUsize,
    is_failing: AtomicBool,
    recoveries: AtomicU64,
    state: Mutex<State>,
    has_work: Condvar,
}

/// One transaction's hold on a shard.
pub(crate) struct Appender<'a, C> {
    journal: &'a Journal<C>,
    shard: MutexGuard<'a, Shard<C>>,
    /// What its changes take, and what they keep alive that has a charge of its own.
    bytes: (usize, usize),
    urgency: Option<Urgency>,
}

impl<C> Appender<'_, C> {
    /// The commit that will hold its changes.
    #[inline]
    pub(crate) fn commit(&self) -> CommitToken {
        self.shard.commit
    }

    #[inline]
    pub(crate) fn is_replicated(&self) -> bool {
        self.journal.is_replicated()
    }

    /// `version` belongs to what has changed, and its lock must be held. That keeps the changes of
    /// one thing in order, whichever shards they go through.
    #[inline]
    pub(crate) fn push(
        &mut self,
        version: &mut Version,
        change: C,
        (own_bytes, held_bytes): (usize, usize),
        urgency: Urgency,
    ) {
        let shard = &mut *self.shard;
        debug_assert!(version.commit <= shard.commit, "a transaction spans two commits");
        shard.sequence = shard.sequence.max(version.sequence) + 1;
        *version = Version { sequence: shard.sequence, commit: shard.commit };
        shard.changes.push((shard.sequence, Some(change)));
        self.bytes.0 += size_of::<Recorded<C>>() + own_bytes;
        self.bytes.1 += held_bytes.max(CHANGE_WEIGHT);
        self.urgency = self.urgency.max(Some(urgency));
    }

    /// Where in its shard the next change goes.
    #[inline]
    pub(crate) fn next_index(&self) -> usize {
        self.shard.changes.len()
    }

    /// Takes back the change at `index`, if `is_it` knows it. That fails once its batch is sealed, and
    /// in any other shard.
    #[inline]
    pub(crate) fn retract(&mut self, index: usize, is_it: impl FnOnce(&C) -> bool) -> bool {
        let recorded = self.shard.changes.get_mut(index);
        recorded.is_some_and(|(_, change)| change.take_if(|change| is_it(change)).is_some())
    }

    /// How full the journal is with this transaction in it, in halves of its limit.
    #[inline]
    pub(crate) fn halves_used(&self) -> usize {
        let unsaved = self.journal.unsaved.load(Ordering::Relaxed) + self.bytes.0 + self.bytes.1;
        let limit = self.journal.settings.max_unsaved;
        usize::from(unsaved >= limit / 2) + usize::from(unsaved >= limit)
    }
}

impl<C> Drop for Appender<'_, C> {
    #[inline]
    fn drop(&mut self) {
        let Some(urgency) = self.urgency else { return };
        let urgency = if self.halves_used() > 0 { Urgency::Now } else { urgency };
        let bytes = self.bytes.0 + self.bytes.1;
        self.shard.charge.add(self.bytes.0);
        self.shard.unsaved += bytes;
        self.journal.unsaved.fetch_add(bytes, Ordering::Relaxed);
        if self.shard.urgency < Some(urgency) {
            self.shard.urgency = Some(urgency);
            self.journal.schedule(&mut self.journal.state.lock(), urgency);
        }
    }
}

/// The workers' side.
impl<C> Journal<C> {
    pub(crate) fn new(settings: Settings, budget: &Budget) -> Self {
        let open = CommitToken::NONE.next();
        let shard = || Shard {
            changes: Vec::new(),
            sequence: 0,
            commit: open,
            unsaved: 0,
            urgency: None,
            charge: budget.charge(0),
        };
        Self {
            settings,
            budget: budget.clone(),
            shards: (0..settings.shards).map(|_| Padded(Mutex::new(shard()))).collect(),
            committed: AtomicU64::new(0),
            unsaved: AtomicUsize::new(0),
            is_failing: AtomicBool::new(false),
            recoveries: AtomicU64::new(0),
            state: Mutex::new(State {
                open,
                due: None,
                groups_until: None,
                asleep_until: None,
                is_closing: false,
                failure: None,
                awaiting_commit: Vec::new(),
                awaiting_room: Waiters::default(),
            }),
            has_work: Condvar::new(),
        }
    }

    /// The caller must hold no lock of the router, and no other appender.
    #[inline]
    pub(crate) fn begin(&self, thread: usize) -> Appender<'_, C> {
        let shard = self.shards[thread % self.shards.len()].0.lock();
        Appender { journal: self, shard, bytes: (0, 0), urgency: None }
    }

    fn schedule(&self, state: &mut State, urgency: Urgency) {
        let ([_, soon, eventually], now) = (self.settings.delays, Instant::now());
        let due = match (urgency, self.settings.sync_interval) {
            (Urgency::Now, _) => now,
            (_, Some(interval)) => now + interval,
            (Urgency::Grouped, None) => state.groups_until.unwrap_or(now),
            (Urgency::Soon, None) => now + soon,
            (Urgency::Eventually, None) => now + eventually,
        };
        state.due = Some(state.due.map_or(due, |earlier| earlier.min(due)));
        if state.asleep_until.take_if(|until| due < *until).is_some() {
            self.has_work.notify_one();
        }
    }

    #[inline]
    pub(crate) fn is_committed(&self, token: CommitToken) -> bool {
        token.0 <= self.committed.load(Ordering::Acquire)
    }

    /// Whether output that waits for `token` may leave.
    #[inline]
    pub(crate) fn allows(&self, token: CommitToken) -> bool {
        self.is_committed(token) || (self.settings.sync_interval.is_some() && !self.is_failing())
    }

    /// Each pending call leaves a waker behind, so a caller makes one for each token and recovery.
    pub(crate) fn poll_allows(
        &self,
        token: CommitToken,
        urgency: Urgency,
        waker: &Waker,
    ) -> Poll<()> {
        let mut state = self.state.lock();
        if self.allows(token) {
            return Poll::Ready(());
        }
        state.awaiting_commit.push((token, waker.clone()));
        if token == state.open {
            self.schedule(&mut state, urgency);
        }
        Poll::Pending
    }

    /// Rises whenever waiters may have been woken and yet have to wait on.
    pub(crate) fn recoveries(&self) -> u64 {
        self.recoveries.load(Ordering::Acquire)
    }

    /// Lets go of a task that has stopped waiting. Only a failing disk makes that worth the search.
    pub(crate) fn forget(&self, waker: &Waker) {
        if self.is_failing() {
            self.state.lock().awaiting_commit.retain(|(_, waiting)| !waiting.will_wake(waker));
        }
    }

    /// Even an empty one, if its log takes those.
    pub(crate) fn ask_for_commit(&self) {
        self.schedule(&mut self.state.lock(), Urgency::Now);
    }

    /// The hold ends after the next commit, or the next try at one.
    pub(crate) fn wait_for_room(&self, hold: Hold) {
        let mut state = self.state.lock();
        state.awaiting_room.push(hold);
        self.schedule(&mut state, Urgency::Now);
    }

    #[inline]
    pub(crate) fn is_replicated(&self) -> bool {
        self.settings.is_replicated
    }

    pub(crate) fn unsaved(&self) -> usize {
        self.unsaved.load(Ordering::Relaxed)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Acquire)
    }

    /// Why nothing can be saved at the moment.
    pub(crate) fn failure(&self) -> Option<String> {
        self.is_failing().then(|| self.state.lock().failure.clone())?
    }

    pub(crate) fn close(&self) {
        self.state.lock().is_closing = true;
        self.has_work.notify_one();
    }
}

/// What the committing thread is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Commit,
    Idle,
    Close,
}

/// The changes of whole transactions, which are committed together.
pub(crate) struct Batch<C> {
    token: CommitToken,
    runs: Vec<Vec<Recorded<C>>>,
    unsaved: usize,
    charge: Charge,
}

impl<C> Batch<C> {
    /// The changes, with those of any one thing in the order in which they were made.
    pub(crate) fn changes(&self) -> Vec<&C> {
        let mut runs: Vec<&[Recorded<C>]> = self.runs.iter().map(Vec::as_slice).collect();
        let mut merged = Vec::with_capacity(runs.iter().map(|run| run.len()).sum());
        loop {
            runs.retain(|run| !run.is_empty());
            runs.sort_unstable_by_key(|run| run[0].0);
            let Some((first, others)) = runs.split_first_mut() else { return merged };
            let up_to = others.first().map_or(u64::MAX, |run| run[0].0);
            let count = first.iter().take_while(|(sequence, _)| *sequence <= up_to).count();
            merged.extend(first[..count].iter().filter_map(|(_, change)| change.as_ref()));
            *first = &first[count..];
        }
    }
}

/// The committing thread's side.
impl<C> Journal<C> {
    /// Returns when a commit is due, or else at `until`.
    pub(crate) fn wait(&self, until: Instant) -> Next {
        let mut state = self.state.lock();
        loop {
            let now = Instant::now();
            if state.is_closing {
                return Next::Close;
            } else if state.due.is_some_and(|due| due <= now) {
                return Next::Commit;
            } else if now >= until {
                return Next::Idle;
            }
            let wake_at = state.due.map_or(until, |due| due.min(until));
            state.asleep_until = Some(wake_at);
            self.has_work.wait_until(&mut state, wake_at);
            state.asleep_until = None;
        }
    }

    /// Sleeps until it is time to try again. False if the broker is closing.
    pub(crate) fn back_off(&self, until: Instant) -> bool {
        let mut state = self.state.lock();
        while !state.is_closing && Instant::now() < until {
            self.has_work.wait_until(&mut state, until);
        }
        !state.is_closing
    }

    /// Ends the batch. Workers wait only for the transactions that are under way.
    pub(crate) fn seal(&self) -> Batch<C> {
        let mut shards: Vec<_> = self.shards.iter().map(|shard| shard.0.lock()).collect();
        let mut state = self.state.lock();
        let token = state.open;
        (state.open, state.due) = (token.next(), None);
        state.groups_until = Some(Instant::now() + self.settings.delays[0]);
        drop(state);

        let mut batch =
            Batch { token, runs: Vec::new(), unsaved: 0, charge: self.budget.charge(0) };
        for shard in &mut shards {
            (shard.commit, shard.urgency) = (token.next(), None);
            if !shard.changes.is_empty() {
                let similar = Vec::with_capacity(shard.changes.len().min(4096));
                batch.runs.push(std::mem::replace(&mut shard.changes, similar));
                batch.unsaved += std::mem::take(&mut shard.unsaved);
                batch.charge.add(shard.charge.bytes());
                shard.charge.set(0);
            }
        }
        batch
    }

    /// Lets the output go that waited for this batch.
    pub(crate) fn report_committed(&self, batch: &Batch<C>) {
        debug_assert_eq!(self.committed.load(Ordering::Relaxed) + 1, batch.token.0);
        self.unsaved.fetch_sub(batch.unsaved, Ordering::Relaxed);
        self.committed.store(batch.token.0, Ordering::Release);
        let mut state = self.state.lock();
        // A lone publisher has nobody to share a commit with.
        if state.awaiting_commit.len() < 2 {
            state.groups_until = None;
        }
        self.report(state, None);
    }

    pub(crate) fn report_failure(&self, failure: Option<String>) {
        self.report(self.state.lock(), failure);
    }

    fn report(&self, mut state: MutexGuard<'_, State>, failure: Option<String>) {
        if self.is_failing() && failure.is_none() {
            self.recoveries.fetch_add(1, Ordering::Release);
        }
        self.is_failing.store(failure.is_some(), Ordering::Release);
        state.failure = failure;
        let due: Vec<(CommitToken, Waker)> =
            state.awaiting_commit.extract_if(.., |(token, _)| self.allows(*token)).collect();
        let awaiting_room = std::mem::take(&mut state.awaiting_room);
        drop(state);
        due.into_iter().for_each(|(_, waker)| waker.wake());
        drop(awaiting_room);
    }
}
