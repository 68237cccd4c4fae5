//! The sessions by client id, and when the offline ones need attention.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, Entry};
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::events::Refusal;
use crate::message::Time;
use crate::session::{Ownership, Session, State, shrink};
use crate::transaction::{CommitToken, Journal};

#[derive(Default)]
pub(crate) struct Sessions {
    by_id: DashMap<Arc<str>, Arc<Session>, RandomState>,
    /// The map cannot be counted while an entry of it is held.
    count: AtomicUsize,
    /// Offline sessions, by when their will or their end is due.
    timers: Mutex<BTreeMap<(Time, u64), Arc<Session>>>,
    /// The client ids of saved sessions that have ended lately, each with the commit that deletes it.
    deletions: Mutex<HashMap<Arc<str>, CommitToken>>,
}

impl Sessions {
    pub(crate) fn get(&self, client_id: &str) -> Option<Arc<Session>> {
        self.by_id.get(client_id).map(|entry| entry.value().clone())
    }

    pub(super) fn all(&self) -> Vec<Arc<Session>> {
        self.by_id.iter().map(|entry| entry.value().clone()).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Whether a consumer has the session with this id.
    pub(crate) fn is_in_use(&self, client_id: &str) -> bool {
        self.get(client_id).is_some_and(|session| session.lock().ownership == Ownership::Owned)
    }

    /// With it comes whether it is new. There may be `most` sessions.
    pub(super) fn get_or_create(
        &self,
        client_id: &Arc<str>,
        most: usize,
        create: impl FnOnce() -> Result<Session, Refusal>,
    ) -> Result<(Arc<Session>, bool), Refusal> {
        match self.by_id.entry(client_id.clone()) {
            Entry::Occupied(entry) => Ok((entry.get().clone(), false)),
            Entry::Vacant(entry) => {
                let session = create()?;
                self.count
                    .fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1))
                    .map_err(|_| Refusal::TooManySessions(most))?;
                Ok((entry.insert(Arc::new(session)).clone(), true))
            }
        }
    }

    /// For a session that the caller owns, and has emptied.
    pub(super) fn remove(&self, session: &Session, deletion: CommitToken) {
        if deletion != CommitToken::NONE {
            self.deletions.lock().insert(session.client_id.clone(), deletion);
        }
        self.count.fetch_sub(1, Relaxed);
        let removed = self.by_id.remove(&session.client_id);
        debug_assert!(removed.is_some_and(|(_, removed)| removed.key == session.key));
        session.lock().let_go(Ownership::Ended);
    }

    /// A CONNACK with no session present vouches that the last one is gone.
    pub(super) fn deletion_of(&self, client_id: &str) -> CommitToken {
        self.deletions.lock().get(client_id).copied().unwrap_or_default()
    }

    pub(super) fn forget_deletions(&self, journal: &Journal) {
        let mut deletions = self.deletions.lock();
        deletions.retain(|_, token| !journal.is_committed(*token));
        shrink(&mut deletions, 0);
    }

    pub(super) fn own_if_free(&self, session: &Session) -> bool {
        let mut state = session.lock();
        let is_free = state.ownership == Ownership::Free;
        if is_free {
            self.own(session, &mut state);
        }
        is_free
    }

    pub(super) fn own(&self, session: &Session, state: &mut State) {
        debug_assert_eq!(state.ownership, Ownership::Free);
        state.ownership = Ownership::Owned;
        if let Some(due) = state.next_timer() {
            self.timers.lock().remove(&(due, session.key));
        }
    }

    pub(super) fn set_free(&self, session: &Arc<Session>, state: &mut State) {
        if let Some(due) = state.next_timer() {
            self.timers.lock().insert((due, session.key), session.clone());
        }
        state.let_go(Ownership::Free);
    }

    pub(super) fn first_timer(&self) -> Option<(Time, Arc<Session>)> {
        self.timers.lock().first_key_value().map(|((due, _), session)| (*due, session.clone()))
    }

    #[cfg(test)]
    pub(super) fn is_vacant(&self) -> bool {
        self.by_id.is_empty() && self.timers.lock().is_empty()
    }
}
