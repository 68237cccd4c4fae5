//! What the connections share: sessions, subscriptions and retained messages.
//!
//! Locks are taken in this order: a transaction, an inbox, a retained topic, the subscription table, a
//! group, a session or outbox, the retained messages.

mod consume;
mod explain;
mod group;
mod inspect;
mod lifecycle;
mod members;
mod near_miss;
mod peers;
mod publish;
mod restore;
mod retained;
mod retained_index;
mod route;
mod sessions;
mod subscribe;
mod subscriptions;
mod timers;
mod trie;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::auth::Rules;
use crate::events::LOG_FAILS;
use crate::session::Session;
use crate::transaction::Context;
use consume::QueueOwner;
pub(crate) use explain::{Fate, Receiver};
pub(crate) use lifecycle::{Claim, Claimant, Departure, Dismissal};
pub(crate) use peers::{Announcement, Audience, Inbox, Interest, Peers, link_key};
pub(crate) use publish::{Backpressure, Origin, Published};
use retained::Retained;
pub(crate) use retained::is_report;
pub(crate) use route::Route;
use sessions::Sessions;
use subscriptions::Subscriptions;

pub(crate) struct Router {
    pub(crate) cx: Context,
    pub(crate) sessions: Sessions,
    subscriptions: Subscriptions,
    pub(crate) retained: Retained,
    /// There in a cluster with several partitions.
    pub(crate) peers: Option<Arc<Peers>>,
    /// By key. An owner that has ended stays listed until its queue is gone from the store.
    durable_queues: Mutex<HashMap<u64, QueueOwner>>,
    last_key: AtomicU64,
    /// During a shutdown, the time in microseconds from which wills are left for the next start.
    wills_until: AtomicU64,
    /// In a cluster, the time from which another node may be the owner, unless a commit comes first.
    owned_until: AtomicU64,
    reports_messages: bool,
}

impl Router {
    pub(crate) fn new(cx: Context) -> Self {
        let subscriptions = Subscriptions::default();
        subscriptions.change(|table| table.remote.unknown = cx.partition.others());
        Self {
            peers: (cx.partition.count > 1).then(|| Arc::new(Peers::new(&cx))),
            reports_messages: cx.observer.wants_messages(),
            cx,
            sessions: Sessions::default(),
            subscriptions,
            retained: Retained::default(),
            durable_queues: Mutex::default(),
            last_key: AtomicU64::new(0),
            wills_until: AtomicU64::new(u64::MAX),
            owned_until: AtomicU64::new(u64::MAX),
        }
    }

    /// For a session or a group.
    fn new_key(&self) -> u64 {
        self.last_key.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(crate) fn last_key(&self) -> u64 {
        self.last_key.load(Ordering::Relaxed)
    }

    /// Whether a name or filter has more levels than `limits.max_topic_levels`.
    #[inline]
    fn is_too_deep(&self, topic: &str) -> bool {
        let limit = self.cx.config.limits.max_topic_levels;
        topic.len() >= limit && topic.bytes().filter(|&byte| byte == b'/').count() >= limit
    }

    /// Puts new rules in force, for offline sessions too.
    pub(crate) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        let _old = self.subscriptions.replace_rules(rules);
        self.sessions.all().iter().for_each(|session| self.subscriptions.apply_rules(session));
        self.subscriptions.outdate_routes();
    }

    /// Why the broker is in no state to serve new clients, if it is not.
    pub(crate) fn trouble(&self) -> Option<&'static str> {
        if self.cx.journal.as_ref().is_some_and(|journal| journal.is_failing()) {
            let on_disk = "the broker cannot save at the moment, since its disk is full or failing";
            Some(if self.cx.is_replicated() { LOG_FAILS } else { on_disk })
        } else if self.sessions.len() >= self.cx.config.limits.max_sessions {
            Some("new sessions are refused, since there are too many (limits.max_sessions)")
        } else if self.cx.budget.free_with_reserve() < 2 * size_of::<Session>() {
            Some(
                "new persistent sessions are refused, since memory is used up (limits.memory_budget)",
            )
        } else if !self.cx.store_has_room(2 * size_of::<Session>()) {
            Some("new persistent sessions are refused, since the store is full (storage.max_size)")
        } else {
            None
        }
    }

    /// Whether nothing is left of any session or subscription.
    #[cfg(test)]
    pub(crate) fn is_vacant(&self) -> bool {
        self.sessions.is_vacant()
            && self.subscriptions.is_vacant()
            && self.durable_queues.lock().is_empty()
    }
}
