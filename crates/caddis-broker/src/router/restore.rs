//! Filling a new router from a store.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{QueueOwner, Router};
use crate::events::DropCause;
use crate::message::{BRIDGE_ID_PREFIX, Identity, OwnedMessage, Time};
use crate::session::{Saved, Session, Will};
use crate::store::{Header, QueueRow, Restored, SavedSession};
use crate::transaction::Transaction;

impl Router {
    pub(crate) fn restore_counters(&self, header: Header, first_number: u64) {
        self.cx.first_number.store(first_number, Ordering::Relaxed);
        if let Some(peers) = &self.peers {
            peers.others().for_each(|to| peers.outbox(to).queue.skip_to(first_number));
        }
        self.last_key.store(header.last_key, Ordering::Relaxed);
        self.cx.envelopes.continue_after(header.last_message);
    }

    /// The clients that were connected count as lost at `died_at`. Wills and expiries that are due are
    /// left to the timers.
    pub(crate) fn restore(&self, restored: Restored, died_at: Time, now: Time) {
        let tx = &mut self.cx.begin(now);
        match restored {
            Restored::Retained(message) => self.retained.restore(message, &self.cx.budget),
            Restored::Session(session) => self.restore_session(session, died_at, tx),
            Restored::Peer(from, row) => self.restore_peer(from, row, tx),
            Restored::Deletion(topic, id) => self.retained.restore_deletion(topic, id),
            Restored::Queue(key, row) => self.restore_queue(key, &row, tx),
        }
    }

    fn restore_session(&self, saved: SavedSession, died_at: Time, tx: &mut Transaction<'_>) {
        let SavedSession { key, row, subscriptions, replays, consumer_state } = saved;
        let is_bridge = row.client_id.starts_with(BRIDGE_ID_PREFIX);
        let identity = if is_bridge { Identity::Program } else { row.identity };
        let create = || Ok(Session::new(key, row.client_id.clone(), identity, &self.cx));
        let Ok((session, true)) = self.sessions.get_or_create(&row.client_id, usize::MAX, create)
        else {
            return;
        };
        self.subscriptions.apply_rules(&session);
        self.durable_queues.lock().insert(key, QueueOwner::Session(session.clone()));

        let left_at = row.left_at.unwrap_or(died_at);
        let will = row.will.map(|(message, delay)| {
            Arc::new(Will::new(OwnedMessage::new(message), delay, &self.cx.budget))
        });
        let mut state = session.lock();
        state.leave(will, row.expiry_interval, left_at);
        state.queue.make_durable(key, tx);
        state.consumer_state = consumer_state;
        let saved = state.saved.insert(Saved::new(key));
        (saved.expiry_interval, saved.left_at) = (row.expiry_interval, Some(left_at));
        if row.left_at.is_none() {
            // Another crash must not move the moment on.
            state.save(tx, |_| {});
        }
        self.sessions.set_free(&session, &mut state);
        drop(state);

        for (filter, row) in subscriptions {
            let replay = replays.binary_search_by(|(unfinished, _)| unfinished.cmp(&filter)).ok();
            let from = replay.map(|index| Bound::Included(replays[index].1.clone()));
            self.add_subscription(&session, &filter, row, from, tx);
        }
    }

    fn restore_queue(&self, key: u64, row: &QueueRow, tx: &mut Transaction<'_>) {
        match self.durable_queue(key) {
            Some(QueueOwner::Group(group)) => group.restore(row),
            Some(QueueOwner::Link(peers, to)) => peers.outbox(to).restore(row),
            Some(QueueOwner::Session(session)) => {
                let mut state = session.lock();
                state.queue.restore(row);
                state.unreleased = row.unreleased.iter().map(|id| (*id, false)).collect();
                state.put_replays_last();
                state.trim();
            }
            // Its session or group had ended. What is left is handed on or reported.
            None => {
                let name = Arc::from(&*row.name);
                let session = Arc::new(Session::new(key, name, Identity::Anonymous, &self.cx));
                let mut state = session.lock();
                state.queue.make_durable(key, tx);
                state.queue.restore(row);
                let leftovers = state.queue.close(tx);
                drop(state);
                if !leftovers.is_finished {
                    self.durable_queues.lock().insert(key, QueueOwner::Session(session.clone()));
                }
                self.hand_on(&session.client_id, leftovers, DropCause::SessionEnded, tx);
            }
        }
    }
}
