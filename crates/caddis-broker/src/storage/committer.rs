//! The thread that commits. It appends all that has changed since its last commit as one record, so the
//! slower the disk, the larger its batches. Between commits it folds the log into the tables.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use crate::router::Router;
use crate::store::{
    Change, CommitLog, Header, Moment, QueueChange, Read, Record, SessionChange, SessionRow, Store,
    StoreError,
};
use crate::transaction::{Batch, Journal, store_capacity};

/// A checkpoint may write a page for each row and queue that has changed. So it begins when the log has
/// that size too, within these bounds, or sooner on a small machine.
const LOG_SIZES: [usize; 2] = [2 * 1024 * 1024, 16 * 1024 * 1024];
const PAGE_SIZE: usize = 4096;
const SMALLEST_LOG: usize = 32 * 1024;
const MAX_LOG_AGE: Duration = Duration::from_secs(60);
/// The same, when a checkpoint would free room on the disk.
const MAX_LOG_AGE_WITH_GARBAGE: Duration = Duration::from_millis(500);
/// During a checkpoint, each commit is followed by folding this many times its size. So the
/// checkpoint ends before the log has doubled.
const FOLDING_PER_BYTE: usize = 3;

pub(crate) struct Committer<'a> {
    router: &'a Router,
    journal: &'a Journal,
    store: &'a Store,
}

/// A batch on its way to the log.
pub(crate) struct Sealed {
    pub(crate) record: Option<Record>,
    batch: Batch,
    reads: Vec<Read>,
}

/// What the committer keeps from one commit to the next.
pub(crate) struct Progress {
    header: Header,
    /// Connected sessions for which it matters when a crash was.
    timed: HashSet<u64>,
    /// When the first record was appended that no checkpoint covers.
    log_began_at: Option<Instant>,
    has_garbage: bool,
    /// The bytes that must be folded before the next commit.
    owed: usize,
}

impl Progress {
    pub(crate) fn new(store: &Store) -> Self {
        let log_began_at = (store.usage().log > 0).then(Instant::now);
        Self {
            header: store.header(),
            timed: HashSet::default(),
            log_began_at,
            has_garbage: false,
            owed: 0,
        }
    }

    pub(super) fn needs_heartbeat(&self) -> bool {
        !self.timed.is_empty()
    }

    pub(crate) fn must_fold(&self) -> bool {
        self.owed > 0
    }

    fn note(&mut self, change: &Change) {
        match change {
            Change::Session(key, change) => match &**change {
                SessionChange::Row(Some(row)) if is_timed(row) => _ = self.timed.insert(*key),
                SessionChange::Row(_) => _ = self.timed.remove(key),
                _ => {}
            },
            Change::Queue(_, QueueChange::Deleted) | Change::Read(_) => self.has_garbage = true,
            _ => {}
        }
    }
}

fn is_timed(row: &SessionRow) -> bool {
    let has_delayed_will = row.will.as_ref().is_some_and(|(_, delay)| *delay > 0);
    row.left_at.is_none()
        && row.expiry_interval > 0
        && (row.expiry_interval < u32::MAX || has_delayed_will)
}

impl<'a> Committer<'a> {
    pub(crate) fn new(router: &'a Router, journal: &'a Journal, store: &'a Store) -> Self {
        let committer = Self { router, journal, store };
        committer.report_usage();
        committer
    }

    /// Commits one batch, and gives the reads that waited for it. After an error the batch is lost, so
    /// `log` gives one only when the broker is stopping.
    pub(crate) fn commit(
        &self,
        log: &impl CommitLog,
        progress: &mut Progress,
        now: impl FnOnce() -> Moment,
        even_if_empty: bool,
    ) -> Result<Vec<Read>, StoreError> {
        let sealed = self.seal(progress, now, even_if_empty)?;
        sealed.record.iter().try_for_each(|record| log.append(record))?;
        Ok(self.finish(sealed, progress))
    }

    /// The part of a commit that comes before the append.
    pub(crate) fn seal(
        &self,
        progress: &mut Progress,
        now: impl FnOnce() -> Moment,
        even_if_empty: bool,
    ) -> Result<Sealed, StoreError> {
        let batch = self.journal.seal();
        if let Some(error) = self.router.cx.fatal_error() {
            return Err(std::io::Error::other(error).into());
        }
        let (changes, mut reads) = (batch.changes(), Vec::new());
        for change in &changes {
            progress.note(change);
            if let Change::Read(read) = change {
                reads.push(Read::clone(read));
            }
        }

        let header = Header {
            commit: progress.header.commit + 1,
            at: now(),
            last_key: self.router.last_key(),
            last_message: self.router.cx.envelopes.last_id(),
            last_body: progress.header.last_body,
        };
        let record = Record::encode(header, &changes);
        let record = record.or_else(|| even_if_empty.then(|| Record::empty(header)));
        Ok(Sealed { record, batch, reads })
    }

    /// The part that comes after it.
    pub(crate) fn finish(&self, sealed: Sealed, progress: &mut Progress) -> Vec<Read> {
        let Sealed { record, batch, reads } = sealed;
        if let Some(record) = record {
            progress.header = record.header;
            progress.log_began_at.get_or_insert_with(Instant::now);
            progress.owed = FOLDING_PER_BYTE * record.len();
            self.report_usage();
        }
        self.journal.report_committed(&batch);
        reads
    }

    /// Whether there is anything to fold now.
    pub(crate) fn plan_folding(&self, progress: &mut Progress) -> bool {
        let (cx, usage) = (&self.router.cx, self.store.usage());
        let most = self.store.max_unfolded().min(store_capacity(&cx.config) / 32);
        let worthwhile = (usage.changed * PAGE_SIZE).clamp(LOG_SIZES[0], LOG_SIZES[1]);
        let is_large = usage.log.max(usage.memtable) >= worthwhile.min(most).max(SMALLEST_LOG);
        let is_short = cx.store_space().is_some_and(|space| space.free() < space.limit / 2);
        let max_age =
            if progress.has_garbage || is_short { MAX_LOG_AGE_WITH_GARBAGE } else { MAX_LOG_AGE };
        let is_old = progress.log_began_at.is_some_and(|began_at| began_at.elapsed() >= max_age);
        if (is_large || is_old) && !self.store.is_checkpointing() {
            self.begin_checkpoint(progress);
        }

        let has_work = self.store.has_folding_to_do();
        progress.owed = if has_work { progress.owed } else { 0 };
        has_work
    }

    /// Has the next steps of folding empty the log.
    pub(crate) fn begin_checkpoint(&self, progress: &mut Progress) {
        self.store.begin_checkpoint();
        (progress.log_began_at, progress.has_garbage) = (None, false);
    }

    /// Takes one step of folding.
    pub(crate) fn fold(&self, progress: &mut Progress) -> Result<(), StoreError> {
        progress.owed = progress.owed.saturating_sub(self.store.fold()?.max(1024));
        self.report_usage();
        Ok(())
    }

    fn report_usage(&self) {
        let usage = self.store.usage();
        // What is in the memtable is yet to be written once more.
        self.router.cx.stored_bytes.store(usage.tables + usage.log + usage.memtable, Relaxed);
    }
}
