//! What every session and queue of one router works within.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::{CommitToken, Journal, Transaction, journal};
use crate::config::{Config, ControlCharacters, SyncMode};
use crate::events::{DropCause, Event, Observer, Refusal, Stats};
use crate::message::{Budget, Envelopes, MessageRef, Partition, Space, Stored, Time};

const MAX_UNSAVED: usize = 16 * 1024 * 1024;
/// A cluster appends more slowly than a disk, and every acknowledgement waits for a whole commit.
const MAX_UNREPLICATED: usize = 2 * 1024 * 1024;
const MIN_UNSAVED: usize = 64 * 1024;
/// How long grouped, unawaited and unpromised changes may gather.
const DELAYS: [Duration; 3] =
    [Duration::from_millis(6), Duration::from_millis(100), Duration::from_millis(1500)];

/// The memory budget, and the part of it that goes to buffers. Routers that have clones of one share both.
#[derive(Clone)]
pub(crate) struct Memory {
    budget: Budget,
    buffers: Budget,
}

impl Memory {
    pub(crate) fn new(limit: usize) -> Self {
        Self { budget: Budget::new(limit), buffers: Budget::new(limit / 4) }
    }
}

/// Where a router's commits go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Saving {
    Nowhere,
    OnDisk,
    InCluster,
}

impl Saving {
    pub(crate) fn of(config: &Config) -> Self {
        match config.storage.dir {
            _ if config.cluster.is_on() => Self::InCluster,
            Some(_) => Self::OnDisk,
            None => Self::Nowhere,
        }
    }
}

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) partition: Partition,
    pub(crate) budget: Budget,
    /// Memory that only makes things faster: wide windows, long writes, and the part of a saved
    /// queue that is in memory too. Whoever finds none goes on with less.
    pub(crate) buffers: Budget,
    pub(crate) envelopes: Envelopes,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) stats: Stats,
    /// There with storage.
    pub(crate) journal: Option<Journal>,
    /// What the store's rows take of the disk, as of the last commit.
    pub(crate) stored_bytes: AtomicUsize,
    /// The lowest number that a durable queue may give an entry.
    pub(crate) first_number: AtomicU64,
    fatal_error: OnceLock<String>,
    /// Cancelled once there is a fatal error.
    pub(crate) has_fatal_error: CancellationToken,
}

impl Context {
    #[inline]
    fn refuses_control_characters(&self) -> bool {
        self.config.mqtt.control_characters == ControlCharacters::Refuse
    }

    /// The part of a message that keeps it from being passed on.
    #[inline]
    pub(crate) fn refused_text(&self, message: &MessageRef<'_>) -> Option<&'static str> {
        self.refuses_control_characters().then(|| message.part_with_control_character())?
    }

    /// The same for one that was saved while the settings allowed it.
    #[inline]
    pub(crate) fn refused_saved_text(&self, message: &Stored) -> Option<DropCause> {
        self.refuses_control_characters()
            .then(|| message.view().part_with_control_character())?
            .map(DropCause::ControlCharacter)
    }

    pub(crate) fn new(
        config: Config,
        saving: Saving,
        memory: Memory,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let Memory { budget, buffers } = memory;
        let journal = (saving != Saving::Nowhere).then(|| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let max_unsaved = (budget.limit() / 8).min(store_capacity(&config) / 16);
            let most = if saving == Saving::InCluster { MAX_UNREPLICATED } else { MAX_UNSAVED };
            let settings = journal::Settings {
                shards: 2 * cores.max(config.runtime.workers.unwrap_or(4)),
                max_unsaved: max_unsaved.clamp(MIN_UNSAVED, most),
                sync_interval: match config.storage.sync {
                    SyncMode::Every(interval) if saving == Saving::OnDisk => Some(interval),
                    _ => None,
                },
                is_replicated: saving == Saving::InCluster,
                delays: DELAYS,
            };
            Journal::new(settings, &budget)
        });
        let (envelopes, stats, stored_bytes, fatal_error, has_fatal_error) = Default::default();
        Self {
            config,
            partition: Partition::default(),
            budget,
            buffers,
            envelopes,
            observer,
            stats,
            journal,
            stored_bytes,
            first_number: AtomicU64::new(0),
            fatal_error,
            has_fatal_error,
        }
    }

    /// For the router of one of a cluster's partitions.
    pub(crate) fn of_partition(mut self, number: u16) -> Self {
        self.partition = Partition { number, count: self.config.cluster.partitions };
        self.envelopes.partition = self.partition;
        self
    }

    pub(crate) fn is_committed(&self, token: CommitToken) -> bool {
        self.journal.as_ref().is_none_or(|journal| journal.is_committed(token))
    }

    /// The caller must hold no lock of the router, and no other transaction.
    #[inline]
    pub(crate) fn begin(&self, now: Time) -> Transaction<'_> {
        Transaction::begin(self, now)
    }

    pub(crate) fn memory(&self) -> Memory {
        Memory { budget: self.budget.clone(), buffers: self.buffers.clone() }
    }

    pub(crate) fn is_replicated(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::is_replicated)
    }

    /// The most buffer memory that one holder may have at the moment.
    #[inline]
    pub(crate) fn buffer_allowance(&self) -> usize {
        self.buffers.free_with_reserve() / 4
    }

    /// How much of `storage.max_size` is used, if that is set.
    #[inline]
    pub(crate) fn store_space(&self) -> Option<Space> {
        let journal = self.config.storage.max_size.and(self.journal.as_ref())?;
        let used = self.stored_bytes.load(Relaxed) + journal.unsaved();
        Some(Space { limit: store_capacity(&self.config), used })
    }

    /// A large row takes a block of up to twice its size, in the log and again in a table. Such blocks
    /// fragment the file, so under a bound they must be a small part of it.
    #[inline]
    pub(crate) fn check_storable(&self, size: usize) -> Result<(), Refusal> {
        match self.journal.as_ref().and(self.config.storage.max_size).map(|bound| bound / 128) {
            Some(largest) if size > largest => Err(Refusal::TooLargeToStore(largest)),
            _ => Ok(()),
        }
    }

    /// Whether the store can take a session, a subscription or a will of this size.
    pub(crate) fn store_has_room(&self, bytes: usize) -> bool {
        self.store_space().is_none_or(|space| bytes < space.free_with_reserve())
    }

    /// Observers run an embedder's logger, so within a transaction drops go through that.
    pub(crate) fn report(&self, event: &Event<'_>) {
        self.stats.count(event);
        self.observer.observe(event);
    }

    pub(crate) fn report_drop(&self, client_id: &str, topic: &str, cause: DropCause) {
        self.report(&Event::Dropped { client_id, topic, cause, count: 1 });
    }

    /// Stops the broker, since its state can no longer be trusted. Nothing more is saved.
    pub(crate) fn fail(&self, error: String) {
        if self.fatal_error.set(error.clone()).is_ok() {
            self.journal.iter().for_each(|journal| journal.report_failure(Some(error.clone())));
            self.has_fatal_error.cancel();
        }
    }

    pub(crate) fn fatal_error(&self) -> Option<&str> {
        self.fatal_error.get().map(String::as_str)
    }
}

/// The file doubles when it is full, so its rows get less than half of `storage.max_size`.
pub(crate) fn store_capacity(config: &Config) -> usize {
    config.storage.max_size.map_or(usize::MAX, |size| size / 16 * 7)
}
