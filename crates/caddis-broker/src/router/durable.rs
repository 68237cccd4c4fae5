//! The router's side of storage: what changed, what was read for it, and starting from a store.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;

use super::Router;
use super::group::Group;
use crate::events::DropCause;
use crate::message::{BRIDGE_ID_PREFIX, Delivery, Identity, OwnedMessage, Time};
use crate::session::{Ownership, Session, Will};
use crate::store::{Batch, Contents, Load, Loaded, QueueRow, SessionRow, SubscriptionRow};

/// Whatever has rows in the store. It stays listed after it has ended, until those are gone.
#[derive(Clone)]
pub(super) enum Saved {
    Session(Arc<Session>),
    Group(Arc<Group>),
}

impl Router {
    fn saved(&self, key: u64) -> Option<Saved> {
        self.saved.lock().get(&key).cloned()
    }

    /// What has changed of these sessions and groups and of the retained messages, and what they
    /// want read once that is saved.
    pub(crate) fn collect_changes(&self, keys: &[u64]) -> (Batch, Vec<Load>) {
        let mut batch =
            Batch { last_key: self.last_key.load(Ordering::Relaxed), ..Batch::default() };
        let mut loads = Vec::new();
        for &key in keys {
            let stays = match self.saved(key) {
                Some(Saved::Session(session)) => {
                    session.collect_changes(&mut batch, &mut loads, &self.cx)
                }
                Some(Saved::Group(group)) => {
                    group.collect_changes(&mut batch, &mut loads, &self.cx)
                }
                None => true,
            };
            if !stays {
                self.saved.lock().remove(&key);
            }
        }
        self.retained.collect_changes(&mut batch);
        (batch, loads)
    }

    pub(crate) fn accept_loaded(&self, load: Load, loaded: Loaded, now: Time) {
        match self.saved(load.key) {
            Some(Saved::Session(session)) => {
                let left_over = session.lock().outbox.accept_loaded(load, loaded, &self.cx, now);
                for delivery in left_over {
                    self.return_to_group(
                        &session.client_id,
                        &delivery,
                        DropCause::SessionEnded,
                        now,
                    );
                }
            }
            Some(Saved::Group(group)) => group.accept_loaded(load, loaded, &self.cx, now),
            None => {}
        }
    }

    /// Lets the groups among these hand on what they can of their backlogs.
    pub(crate) fn attend_to(&self, keys: &[u64], now: Time) {
        for key in keys {
            if let Some(Saved::Group(group)) = self.saved(*key) {
                group.drain_backlog(&self.cx, now);
            }
        }
    }

    /// Fills a new router from a store. The clients that were connected count as lost at `died_at`.
    /// Wills and expiries that are due are left to the timers.
    pub(crate) fn restore(&self, contents: Contents, died_at: Time) {
        self.last_key.store(contents.last_key, Ordering::Relaxed);
        self.retained.restore(contents.retained, &self.cx.budget);
        let mut queues: HashMap<u64, (QueueRow, Vec<Option<Delivery>>)> = contents
            .queues
            .into_iter()
            .map(|(key, row, deliveries)| (key, (row, deliveries)))
            .collect();
        let mut subscriptions = contents.subscriptions.into_iter().peekable();
        for (key, row) in contents.sessions {
            let session = self.restore_session(key, row, died_at);
            let (queue, deliveries) = queues.remove(&key).unwrap_or_default();
            {
                let mut state = session.lock();
                state.outbox.restore(key, &queue, deliveries);
                state.unreleased = queue.unreleased.iter().map(|id| (*id, false)).collect();
                state.trim();
            }
            // Both lists are in the order of their keys.
            while let Some((_, filter, row)) = subscriptions.next_if(|(owner, ..)| *owner <= key) {
                self.restore_subscription(&session, &filter, row, &queue);
            }
        }
        for (key, (queue, _)) in queues {
            match self.saved(key) {
                Some(Saved::Group(group)) => group.restore(&queue),
                _ => self.restore_remains(key, &queue),
            }
        }
    }

    fn restore_session(&self, key: u64, row: SessionRow, died_at: Time) -> Arc<Session> {
        let is_bridge = row.client_id.starts_with(BRIDGE_ID_PREFIX);
        let identity = if is_bridge { Identity::Program } else { row.identity };
        let session = Arc::new(Session::new(key, row.client_id.clone(), identity, &self.cx.budget));
        self.apply_rules(&session);
        self.session_count.fetch_add(1, Ordering::Relaxed);
        let left_at = row.left_at.unwrap_or(died_at);
        let will = row.will.map(|(message, delay)| {
            Arc::new(Will::new(OwnedMessage::new(message), delay, &self.cx.budget))
        });
        let mut state = session.lock();
        state.leave(will, row.expiry_interval, left_at);
        let ledger = state.ledger.get_or_insert_default();
        (ledger.expiry_interval, ledger.left_at) = (row.expiry_interval, Some(left_at));
        if row.left_at.is_none() {
            // Another crash must not move the moment on.
            state.amend_ledger(key, &self.cx, |_| {});
        }
        self.set_free(&session, &mut state);
        drop(state);
        self.sessions.insert(row.client_id, session.clone());
        self.saved.lock().insert(key, Saved::Session(session.clone()));
        session
    }

    fn restore_subscription(
        &self,
        session: &Arc<Session>,
        filter: &str,
        row: SubscriptionRow,
        queue: &QueueRow,
    ) {
        let replay = queue.replays.iter().find(|(unfinished, _)| **unfinished == *filter);
        self.add_subscription(
            session,
            filter,
            row,
            replay.map(|(_, topic)| Bound::Included(topic.clone())),
        );
    }

    /// The rest of the backlog of a session or group that had ended. It is handed on or reported.
    fn restore_remains(&self, key: u64, queue: &QueueRow) {
        let session =
            Arc::new(Session::new(key, queue.name.clone(), Identity::Anonymous, &self.cx.budget));
        self.saved.lock().insert(key, Saved::Session(session.clone()));
        let mut state = session.lock();
        state.outbox.restore(key, queue, Vec::new());
        state.outbox.close(&self.cx);
        state.let_go(Ownership::Ended);
    }
}
