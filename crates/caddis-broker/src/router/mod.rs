//! What the connections share: sessions, subscriptions and retained messages.
//!
//! Locks are taken in this order: the subscription table, a group, a session, the retained store.

mod bridges;
mod durable;
mod explain;
mod group;
mod inspect;
mod lifecycle;
mod members;
mod near_miss;
mod publish;
mod retained;
mod rights;
mod route;
mod subscriptions;
mod trie;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dashmap::DashMap;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, RwLock};

use crate::config::{Config, SyncMode};
use crate::events::{Observer, Stats};
use crate::message::{Budget, Time};
use crate::session::{Context, Journal, Session};
pub(crate) use explain::{Fate, Receiver};
pub(crate) use lifecycle::{Claim, Claimant, Dismissal, Farewell};
pub(crate) use publish::{Patience, Published, Publisher};
use retained::Retained;
pub(crate) use retained::is_report;
pub(crate) use route::Route;
use subscriptions::Table;

pub(crate) struct Router {
    pub(crate) cx: Context,
    pub(crate) retained: Retained,
    sessions: DashMap<Arc<str>, Arc<Session>, RandomState>,
    /// The map cannot be counted while an entry of it is held.
    session_count: AtomicUsize,
    table: RwLock<Table>,
    /// Rises with each change to the table, so that a [`Route`] knows when it is stale.
    table_version: AtomicU64,
    /// Offline sessions, by when their will or their end is due.
    timers: Mutex<BTreeMap<(Time, u64), Arc<Session>>>,
    saved: Mutex<HashMap<u64, durable::Saved>>,
    last_key: AtomicU64,
    reports_messages: bool,
}

impl Router {
    pub(crate) fn new(config: Config, observer: Arc<dyn Observer>) -> Self {
        let journal = config
            .storage
            .dir
            .as_ref()
            .map(|_| Arc::new(Journal::new(config.storage.sync == SyncMode::Always)));
        Self {
            reports_messages: observer.wants_messages(),
            cx: Context {
                budget: Budget::new(config.limits.memory_budget),
                journal,
                strays: Default::default(),
                config,
                observer,
                stats: Stats::default(),
            },
            retained: Retained::default(),
            sessions: DashMap::default(),
            session_count: AtomicUsize::new(0),
            table: RwLock::default(),
            table_version: AtomicU64::new(0),
            timers: Mutex::default(),
            saved: Mutex::default(),
            last_key: AtomicU64::new(0),
        }
    }

    fn all_sessions(&self) -> Vec<Arc<Session>> {
        self.sessions.iter().map(|entry| entry.value().clone()).collect()
    }

    fn session(&self, client_id: &str) -> Option<Arc<Session>> {
        self.sessions.get(client_id).map(|entry| entry.value().clone())
    }

    fn new_key(&self) -> u64 {
        self.last_key.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Whether a name or filter has more levels than `limits.max_topic_levels`.
    #[inline]
    fn is_too_deep(&self, topic: &str) -> bool {
        let limit = self.cx.config.limits.max_topic_levels;
        topic.len() >= limit && topic.bytes().filter(|&byte| byte == b'/').count() >= limit
    }

    /// Whether nothing is left of any session or subscription.
    #[cfg(test)]
    pub(crate) fn is_vacant(&self) -> bool {
        self.sessions.is_empty()
            && self.table.read().is_empty()
            && self.timers.lock().is_empty()
            && self.saved.lock().is_empty()
    }
}
