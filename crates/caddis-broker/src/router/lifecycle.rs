//! Session ownership: claiming, taking over, leaving and ending.
//!
//! A new connection does not take a session from the old one. It asks the old one to let go, and
//! waits. So the old connection's last packets and its will come before anything from the new one.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::Waker;

use foldhash::HashSet;

use super::{QueueOwner, Router};
use crate::events::{CloseCause, DropCause, Refusal};
use crate::message::{Delivery, Identity, Time};
use crate::session::{Consumer, Output, Ownership, Saved, Session, Will};
use crate::transaction::{CommitToken, Ticket, Transaction};

/// A session that is being taken over does not go offline in between, which could cost it messages,
/// unless the new connection fails to claim it in this time.
const HANDOVER_SECONDS: u32 = 1;
/// A session with a longer client id is not just part of the cost of a connection.
const ORDINARY_ID_LENGTH: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Claimant<'a> {
    pub(crate) client_id: &'a Arc<str>,
    pub(crate) identity: &'a Identity,
    pub(crate) listener: Option<u32>,
    pub(crate) clean_start: bool,
    /// Whether the session is to outlast the connection.
    pub(crate) persists: bool,
    /// Whether it is kept from the session of another user.
    pub(crate) respects_owner: bool,
}

pub(crate) enum Claim {
    /// The caller owns the session, and must `attach` to it in the same transaction.
    Granted { session: Arc<Session>, resumed: bool },
    /// Claim again when the ticket is called.
    Wait(Ticket),
}

pub(crate) enum Dismissal {
    NoSession,
    Done,
    /// The session has a consumer, which is gone when the ticket is called.
    Wait(Ticket),
}

/// What a consumer leaves behind when it goes.
#[derive(Clone)]
pub(crate) struct Departure {
    pub(crate) will: Option<Arc<Will>>,
    pub(crate) session_expiry: u32,
}

impl Router {
    /// An id that no session has and that another client cannot guess [MQTT-3.2.2-16].
    pub(crate) fn assign_client_id(&self) -> String {
        loop {
            let id = format!("caddis-{:016x}", RandomState::new().hash_one(self.new_key()));
            if self.cx.partition.has(&id) && self.sessions.get(&id).is_none() {
                return id;
            }
        }
    }

    pub(crate) fn claim(
        &self,
        claimant: Claimant<'_>,
        waker: &Waker,
        tx: &mut Transaction<'_>,
    ) -> Result<Claim, CloseCause> {
        let Claimant { client_id, identity, clean_start, respects_owner, .. } = claimant;
        let (most, mut has_replaced) = (self.cx.config.limits.max_sessions, false);
        loop {
            let create = || self.new_session(claimant, has_replaced);
            let (session, is_new) = self.sessions.get_or_create(client_id, most, create)?;
            if is_new {
                session.lock().listener = claimant.listener;
                self.subscriptions.apply_rules(&session);
                tx.depend_on(self.sessions.deletion_of(client_id));
                return Ok(Claim::Granted { session, resumed: false });
            }

            let mut state = session.lock();
            let is_over = state.ownership == Ownership::Ended || state.has_expired(tx.now);
            if let Identity::Proven(owner) = &state.identity
                && respects_owner
                && !is_over
                && state.identity != *identity
            {
                return Err(CloseCause::SessionProtected(owner.clone()));
            }
            match state.ownership {
                Ownership::Ended => continue,
                Ownership::Owned => return Ok(Claim::Wait(state.contend(waker))),
                Ownership::Free => {}
            }
            let publishes_will =
                state.has_will_due(tx.now) || (clean_start && state.pending_will.is_some());
            let link_ticket = || self.peers.as_ref()?.ticket_if_overrun(waker, tx);
            if publishes_will
                && let Some(ticket) = tx.ticket_if_backed_up(waker).or_else(link_ticket)
            {
                return Ok(Claim::Wait(ticket));
            }
            self.sessions.own(&session, &mut state);
            drop(state);

            if self.run_due(&session, tx) && !clean_start {
                self.resume(&session, claimant);
                return Ok(Claim::Granted { session, resumed: true });
            }
            self.end(&session, DropCause::SessionEnded, tx);
            has_replaced = true;
        }
    }

    /// A full budget keeps out only a session that would stay. Any other may have come to make room.
    fn new_session(&self, claimant: Claimant<'_>, has_replaced: bool) -> Result<Session, Refusal> {
        let Claimant { client_id, identity, persists, .. } = claimant;
        let size = size_of::<Session>() + client_id.len();
        if !has_replaced && (persists || client_id.len() > ORDINARY_ID_LENGTH) {
            if self.cx.budget.free_with_reserve() < size {
                return Err(Refusal::MemoryBudget);
            } else if persists && !self.cx.store_has_room(size) {
                return Err(Refusal::StoreFull);
            }
        }
        Ok(Session::new(self.new_key(), client_id.clone(), identity.clone(), &self.cx))
    }

    /// It may be resumed by someone else.
    fn resume(&self, session: &Session, Claimant { identity, listener, .. }: Claimant<'_>) {
        let mut state = session.lock();
        state.pending_will = None; // MQTT-3.1.3-9
        (state.expires_at, state.offline_at) = (None, None);
        let has_moved = std::mem::replace(&mut state.listener, listener) != listener;
        let has_changed = std::mem::replace(&mut state.identity, identity.clone()) != *identity;
        drop(state);
        if has_changed || (has_moved && self.subscriptions.table.read().rules.is_some()) {
            self.subscriptions.apply_rules(session);
            self.subscriptions.outdate_routes();
        }
    }

    /// Asks the session's consumer to let go, or else ends the session if `deletes`.
    pub(crate) fn dismiss(
        &self,
        client_id: &str,
        deletes: bool,
        waker: &Waker,
        tx: &mut Transaction<'_>,
    ) -> Dismissal {
        while let Some(session) = self.sessions.get(client_id) {
            let mut state = session.lock();
            if state.ownership == Ownership::Owned {
                state.is_dismissed = true;
                return Dismissal::Wait(state.contend(waker));
            }
            drop(state);
            if !deletes {
                return Dismissal::Done;
            } else if self.sessions.own_if_free(&session) {
                self.end(&session, DropCause::SessionDeleted, tx);
                return Dismissal::Done;
            }
        }
        Dismissal::NoSession
    }

    /// `departure` is what the consumer would leave behind if it were lost now. Gives the packet ids
    /// whose PUBREL is due again.
    pub(crate) fn attach(
        &self,
        session: &Arc<Session>,
        consumer: Consumer,
        departure: &Departure,
        tx: &mut Transaction<'_>,
    ) -> Vec<u16> {
        let (mut state, persists) = (session.lock(), departure.session_expiry > 0);
        if self.cx.journal.is_some()
            && state.saved.is_none()
            && (persists || departure.will.is_some())
        {
            state.saved = Some(Saved::new(session.key));
            if persists {
                state.queue.make_durable(session.key, tx);
                self.durable_queues
                    .lock()
                    .insert(session.key, QueueOwner::Session(session.clone()));
            }
        }
        state.save(tx, |saved| {
            (saved.expiry_interval, saved.left_at) = (departure.session_expiry, None);
            saved.will.clone_from(&departure.will);
        });
        state.unreleased.values_mut().for_each(|on_this_connection| *on_this_connection = false);
        let (released, groups) = (state.attach(consumer), state.groups());
        drop(state);

        for group in groups.into_iter().filter_map(|id| self.subscriptions.group(id)) {
            group.member_connected(session.key, tx);
        }
        released
    }

    /// Ends a consumer's ownership, and gives what it still has to write.
    pub(crate) fn release(
        &self,
        session: &Arc<Session>,
        departure: Departure,
        tx: &mut Transaction<'_>,
    ) -> Output {
        let (Departure { will, session_expiry }, now) = (departure, tx.now);
        let mut state = session.lock();
        let output = state.detach();
        state.leave(will, session_expiry, now);
        state.save(tx, |saved| {
            (saved.expiry_interval, saved.left_at, saved.will) = (session_expiry, Some(now), None);
        });
        let grace = if state.contenders.any() { HANDOVER_SECONDS } else { 0 };
        state.offline_at = Some(now.plus_seconds(grace));
        drop(state);
        self.settle(session, tx);
        output
    }

    /// Tells the session's groups, and hands back what they gave it that it has not been sent.
    pub(super) fn go_offline(&self, session: &Session, tx: &mut Transaction<'_>) {
        let groups: HashSet<_> = session.lock().groups().into_iter().collect();
        for group in groups.iter().filter_map(|id| self.subscriptions.group(*id)) {
            group.member_disconnected(session.key, tx);
        }

        let mut state = session.lock();
        let is_shared =
            |delivery: &Delivery| delivery.options.group.is_some_and(|id| groups.contains(&id));
        // The few that a durable queue has stay in it, until its session ends.
        let keeps_all = groups.is_empty() || state.queue.is_durable();
        let unsent = if keeps_all { Vec::new() } else { state.queue.extract(is_shared, tx) };
        state.queue.go_offline(tx);
        state.trim();
        drop(state);
        for delivery in unsent {
            self.return_to_group(&session.client_id, &delivery, DropCause::GroupEnded, tx);
        }
    }

    /// Ends every offline session, with no will, and forgets the retained messages.
    pub(crate) fn wipe(&self, cause: DropCause, now: Time) -> CommitToken {
        let mut tx = self.cx.begin(now);
        for session in self.sessions.all().iter().filter(|it| self.sessions.own_if_free(it)) {
            let will = session.lock().pending_will.take();
            if let Some((_, will)) = will {
                tx.report_drop(&session.client_id, will.message.at(now).topic, cause.clone());
            }
            self.end(session, cause.clone(), &mut tx);
        }
        self.retained.clear(&mut tx);
        tx.commit()
    }

    /// For a session that the caller owns, and that has no consumer.
    pub(super) fn end(&self, session: &Session, cause: DropCause, tx: &mut Transaction<'_>) {
        self.unsubscribe_all(session, tx);

        let mut state = session.lock();
        let was_durable = state.queue.is_durable();
        state.delete_saved(tx);
        state.replays.clear();
        let (leftovers, will) = (state.queue.close(tx), state.pending_will.take());
        drop(state);

        if was_durable && leftovers.is_finished {
            self.durable_queues.lock().remove(&session.key);
        }
        self.hand_on(&session.client_id, leftovers, cause, tx);
        if let Some((_, will)) = will {
            self.publish_will(session, &will, tx); // MQTT-3.1.2-8
        }
        self.sessions
            .remove(session, if was_durable { tx.own_commit() } else { CommitToken::NONE });
    }
}
