//! Session ownership: claiming, taking over, leaving, wills and expiry.
//!
//! A new connection does not take a session from the old one. It asks the old one to let go, and
//! waits. So the old connection's last packets and its will come before anything from the new one.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use caddis_codec::QoS;
use dashmap::Entry;
use foldhash::HashSet;

use super::durable::Saved;
use super::{Patience, Publisher, Route, Router};
use crate::events::{CloseCause, DropCause, Refusal};
use crate::message::{Delivery, Identity, Time};
use crate::session::{Link, Output, Ownership, Session, State, Ticket, Will};

const TIMERS_AT_ONCE: usize = 256;

/// A session that is being taken over does not go offline in between, which could cost it messages,
/// unless the new connection fails to claim it in this time.
const HANDOVER_SECONDS: u32 = 1;

pub(crate) struct Claimant<'a> {
    pub(crate) client_id: &'a Arc<str>,
    pub(crate) identity: &'a Identity,
    pub(crate) clean_start: bool,
    /// Whether it is kept from the session of another user.
    pub(crate) respects_owner: bool,
}

pub(crate) enum Claim {
    /// The caller owns the session, and must `attach` or `release` it.
    Granted { session: Arc<Session>, resumed: bool },
    /// Claim again when the ticket is called.
    Wait(Ticket),
}

pub(crate) enum Dismissal {
    NoSession,
    Done,
    /// The session has a connection, which is gone when the ticket is called.
    Wait(Ticket),
}

/// What a connection leaves behind.
pub(crate) struct Farewell {
    pub(crate) will: Option<Arc<Will>>,
    pub(crate) session_expiry: u32,
}

impl Router {
    /// An id that no session has and that another client cannot guess [MQTT-3.2.2-16].
    pub(crate) fn assign_client_id(&self) -> String {
        loop {
            let id = format!("caddis-{:016x}", RandomState::new().hash_one(self.new_key()));
            if !self.sessions.contains_key(id.as_str()) {
                return id;
            }
        }
    }

    /// Whether a connection has the session with this id.
    pub(crate) fn is_in_use(&self, client_id: &str) -> bool {
        self.session(client_id).is_some_and(|session| session.lock().ownership == Ownership::Owned)
    }

    pub(crate) fn claim(
        &self,
        claimant: Claimant<'_>,
        waker: &Waker,
        now: Time,
    ) -> Result<Claim, CloseCause> {
        let Claimant { client_id, identity, clean_start, respects_owner } = claimant;
        loop {
            let session = match self.sessions.entry(client_id.clone()) {
                Entry::Occupied(entry) => entry.get().clone(),
                Entry::Vacant(entry) => {
                    let session = self.new_session(client_id, identity)?;
                    drop(entry.insert(session.clone()));
                    self.apply_rules(&session);
                    if let Some(journal) = &self.cx.journal {
                        journal.depend_on_end_of(client_id);
                    }
                    return Ok(Claim::Granted { session, resumed: false });
                }
            };
            {
                let mut state = session.lock();
                let is_over = state.ownership == Ownership::Ended
                    || state.expires_at.is_some_and(|at| at <= now);
                if let Identity::Proven(owner) = &state.identity
                    && respects_owner
                    && !is_over
                    && state.identity != *identity
                {
                    return Err(CloseCause::SessionProtected(owner.clone()));
                }
                match state.ownership {
                    Ownership::Ended => continue,
                    Ownership::Owned => {
                        return Ok(Claim::Wait(state.contend(waker)));
                    }
                    Ownership::Free => state.ownership = Ownership::Owned,
                }
            }
            self.cancel_timer(&session);
            if self.run_due(&session, now) && !clean_start {
                let mut state = session.lock();
                state.pending_will = None; // MQTT-3.1.3-9
                state.expires_at = None;
                state.offline_at = None;
                drop(state);
                self.set_identity(&session, identity);
                return Ok(Claim::Granted { session, resumed: true });
            }
            self.end(&session, DropCause::SessionEnded, now);
        }
    }

    fn new_session(
        &self,
        client_id: &Arc<str>,
        identity: &Identity,
    ) -> Result<Arc<Session>, Refusal> {
        if self.cx.budget.free_with_reserve() < size_of::<Session>() + client_id.len() {
            return Err(Refusal::MemoryBudget);
        }
        let most = self.cx.config.limits.max_sessions;
        self.session_count
            .fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1))
            .map_err(|_| Refusal::TooManySessions(most))?;
        Ok(Arc::new(Session::new(
            self.new_key(),
            client_id.clone(),
            identity.clone(),
            &self.cx.budget,
        )))
    }

    /// Asks the session's connection to let go, or else ends the session if `deletes`.
    pub(crate) fn dismiss(
        &self,
        client_id: &str,
        deletes: bool,
        waker: &Waker,
        now: Time,
    ) -> Dismissal {
        while let Some(session) = self.session(client_id) {
            let mut state = session.lock();
            if state.ownership == Ownership::Owned {
                state.is_dismissed = true;
                return Dismissal::Wait(state.contend(waker));
            }
            drop(state);
            if !deletes {
                return Dismissal::Done;
            } else if self.own_if_free(&session) {
                self.end(&session, DropCause::SessionDeleted, now);
                return Dismissal::Done;
            }
        }
        Dismissal::NoSession
    }

    /// `farewell` is what the connection would leave behind if it were lost now.
    pub(crate) fn attach(
        &self,
        session: &Arc<Session>,
        link: Link,
        farewell: &Farewell,
        now: Time,
    ) {
        let groups = {
            let mut state = session.lock();
            if self.cx.journal.is_some() {
                self.save_arrival(session, &mut state, farewell);
            }
            state
                .unreleased
                .values_mut()
                .for_each(|on_this_connection| *on_this_connection = false);
            state.outbox.attach(link, &self.cx, now);
            state.groups()
        };
        for group in groups.into_iter().filter_map(|id| self.group(id)) {
            group.member_connected(session.key, &self.cx, now);
        }
    }

    fn save_arrival(&self, session: &Arc<Session>, state: &mut State, farewell: &Farewell) {
        if state.ledger.is_none() && (farewell.session_expiry > 0 || farewell.will.is_some()) {
            state.ledger = Some(Box::default());
            self.saved.lock().insert(session.key, Saved::Session(session.clone()));
            if farewell.session_expiry > 0 {
                state.outbox.make_durable(session.key);
            }
        }
        state.amend_ledger(session.key, &self.cx, |ledger| {
            (ledger.expiry_interval, ledger.left_at) = (farewell.session_expiry, None);
            ledger.will.clone_from(&farewell.will);
        });
    }

    /// Ends a connection's ownership, and gives what it still has to write.
    pub(crate) fn release(&self, session: &Arc<Session>, farewell: Farewell, now: Time) -> Output {
        let Farewell { will, session_expiry } = farewell;
        let mut state = session.lock();
        let output = state.outbox.detach();
        state.leave(will, session_expiry, now);
        state.amend_ledger(session.key, &self.cx, |ledger| {
            (ledger.expiry_interval, ledger.left_at, ledger.will) =
                (session_expiry, Some(now), None);
        });
        let grace = if state.contenders.any() { HANDOVER_SECONDS } else { 0 };
        state.offline_at = Some(now.plus_seconds(grace));
        drop(state);
        self.settle(session, now);
        output
    }

    /// Tells the session's groups, and hands back what they gave it that it has not been sent.
    fn go_offline(&self, session: &Session, now: Time) {
        let groups: HashSet<_> = session.lock().groups().into_iter().collect();
        for group in groups.iter().filter_map(|id| self.group(*id)) {
            group.member_disconnected(session.key);
        }
        let mut state = session.lock();
        let is_shared =
            |delivery: &Delivery| delivery.terms.group.is_some_and(|id| groups.contains(&id));
        let unsent =
            if groups.is_empty() { Vec::new() } else { state.outbox.take_unsent(is_shared) };
        state.outbox.go_offline();
        state.outbox.unload(&self.cx);
        state.trim();
        drop(state);
        for delivery in unsent {
            self.return_to_group(&session.client_id, &delivery, DropCause::GroupEnded, now);
        }
    }

    /// Runs some of the timers that are due, and says when the next one is.
    pub(crate) fn run_timers(&self, now: Time) -> Option<Time> {
        for _ in 0..TIMERS_AT_ONCE {
            let due = self
                .timers
                .lock()
                .first_entry()
                .filter(|entry| entry.key().0 <= now)
                .map(|entry| entry.remove());
            let Some(session) = due else { break };
            // Whoever else owns it sets the timer again when letting go.
            if self.own_if_free(&session) && !self.settle(&session, now) {
                self.cx.stats.expired_sessions.fetch_add(1, Relaxed);
            }
        }
        let next = self.timers.lock().first_key_value().map(|((due, _), _)| *due);
        let next = if self.sweep() { Some(now) } else { next };
        Time::earliest(next, self.retained.remove_expired(&self.cx, now))
    }

    /// Ends every offline session, with no will, and forgets the retained messages.
    pub(crate) fn wipe(&self, cause: DropCause, now: Time) {
        for session in self.all_sessions().iter().filter(|session| self.own_if_free(session)) {
            let will = session.lock().pending_will.take();
            if let Some((_, will)) = will {
                self.cx.report_drop(&session.client_id, will.message.at(now).topic, cause.clone());
            }
            self.end(session, cause.clone(), now);
        }
        self.retained.clear(&self.cx);
    }

    fn own_if_free(&self, session: &Session) -> bool {
        let mut state = session.lock();
        if state.ownership != Ownership::Free {
            return false;
        }
        state.ownership = Ownership::Owned;
        drop(state);
        self.cancel_timer(session);
        true
    }

    /// Ends an owned, offline session if its time has come, and otherwise frees it. False if it ended.
    fn settle(&self, session: &Arc<Session>, now: Time) -> bool {
        let lives = self.run_due(session, now);
        if lives {
            self.set_free(session, &mut session.lock());
        } else {
            self.end(session, DropCause::SessionEnded, now);
        }
        lives
    }

    pub(super) fn set_free(&self, session: &Arc<Session>, state: &mut State) {
        if let Some(due) = state.next_timer() {
            self.timers.lock().insert((due, session.key), session.clone());
        }
        state.let_go(Ownership::Free);
    }

    /// Does what is due for a session with no connection. False if the session has expired.
    fn run_due(&self, session: &Session, now: Time) -> bool {
        let mut state = session.lock();
        if state.expires_at.is_some_and(|expires_at| expires_at <= now) {
            return false;
        }
        let goes_offline = state.offline_at.take_if(|offline_at| *offline_at <= now).is_some();
        let due = state.pending_will.take_if(|(due, _)| *due <= now);
        if due.is_some() {
            state.amend_ledger(session.key, &self.cx, |_| {});
        }
        drop(state);
        if goes_offline {
            self.go_offline(session, now);
        }
        if let Some((_, will)) = due {
            self.publish_will(session, &will, now);
        }
        true
    }

    fn cancel_timer(&self, session: &Session) {
        let due = session.lock().next_timer();
        if let Some(due) = due {
            self.timers.lock().remove(&(due, session.key));
        }
    }

    fn end(&self, session: &Session, cause: DropCause, now: Time) {
        self.unsubscribe_all(session);
        let mut state = session.lock();
        let (unacknowledged, unsent) = state.outbox.close(&self.cx);
        let will = state.pending_will.take();
        state.amend_ledger(session.key, &self.cx, |_| {});
        if let (Some(journal), true) = (&self.cx.journal, state.outbox.is_durable()) {
            journal.note_ended(&session.client_id);
        }
        drop(state);

        for delivery in unacknowledged {
            if delivery.terms.qos == QoS::ExactlyOnce {
                // The client may have it, so no other member may [MQTT-4.8.2-5].
                self.cx.report_drop(&session.client_id, delivery.message.topic(), cause.clone());
            } else {
                self.return_to_group(&session.client_id, &delivery, cause.clone(), now);
            }
        }
        for delivery in unsent {
            self.return_to_group(&session.client_id, &delivery, cause.clone(), now);
        }
        if let Some((_, will)) = will {
            self.publish_will(session, &will, now); // MQTT-3.1.2-8
        }
        self.session_count.fetch_sub(1, Relaxed);
        self.sessions.remove(&session.client_id);
        session.lock().let_go(Ownership::Ended);
    }

    /// Reports a drop instead, if the delivery has no group or that has ended.
    pub(super) fn return_to_group(
        &self,
        client_id: &str,
        delivery: &Delivery,
        cause: DropCause,
        now: Time,
    ) {
        match delivery.terms.group.and_then(|id| self.group(id)) {
            Some(group) => group.take_back(&delivery.message, &self.cx, now),
            None => self.cx.report_drop(client_id, delivery.message.topic(), cause),
        }
    }

    fn publish_will(&self, session: &Session, will: &Will, now: Time) {
        let rights = session.lock().outbox.rights.clone();
        let publisher = Publisher {
            client_id: Some(&session.client_id),
            rights: rights.as_deref(),
            patience: Patience::Gone,
            is_saved: false,
        };
        let message = will.message.at(now);
        if let Err(refusal) = self.publish(message, publisher, &mut Route::default(), now) {
            self.cx.report_drop(&session.client_id, message.topic, DropCause::WillRefused(refusal));
        }
    }
}
