//! What falls due for offline sessions: wills and expiry.
//!
//! A crowd's wills may each go to a crowd. So a will stays with its session while the journal is
//! backed up, and goes out as commits make room, or after the next start.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Backpressure, Origin, Route, Router};
use crate::events::DropCause;
use crate::message::Time;
use crate::session::{Session, Will};
use crate::transaction::{Journal, Transaction};

/// Deliveries and the like in one run, after which other tasks get their turn.
const WORK_AT_ONCE: usize = 32 * 1024;
const WORK_PER_TIMER: usize = 128;
const RETRY_WHEN_BUSY: Duration = Duration::from_millis(2);
/// How long a shutdown goes on publishing wills.
const WILLS_AT_SHUTDOWN: Duration = Duration::from_secs(1);

impl Router {
    /// Runs some of the timers that are due, and says when the next one is.
    pub(crate) fn run_timers(&self, now: Time) -> Option<Time> {
        let mut tx = self.cx.begin(now);
        let next = loop {
            match self.sessions.first_timer() {
                Some((due, _)) if due > now || tx.work >= WORK_AT_ONCE => break Some(due),
                Some((_, session)) => {
                    let is_busy = self.defers_wills(&tx) || (tx.work > 0 && tx.is_busy());
                    if is_busy && session.lock().has_will_due(now) {
                        self.renew_lease_if_over(now);
                        break Some(now + RETRY_WHEN_BUSY);
                    }
                    tx.work += WORK_PER_TIMER;
                    // Whoever else owns it sets the timer again when letting go.
                    if self.sessions.own_if_free(&session) && !self.settle(&session, &mut tx) {
                        self.cx.stats.expired_sessions.fetch_add(1, Relaxed);
                    }
                }
                None => break None,
            }
        };
        let next_retained = self.retained.remove_expired(&mut tx);
        self.review_peers(&mut tx);
        drop(tx);

        self.cx.journal.iter().for_each(|journal| self.sessions.forget_deletions(journal));
        Time::earliest(if self.subscriptions.sweep() { Some(now) } else { next }, next_retained)
    }

    pub(crate) fn begin_shutdown(&self, now: Time) {
        self.wills_until.fetch_min((now + WILLS_AT_SHUTDOWN).as_micros(), Relaxed);
    }

    /// From then on wills wait, since the clients may just have moved to a new owner.
    /// Gives the time that it replaces.
    pub(crate) fn set_owned_until(&self, until: Time) -> Time {
        let has_not_stepped_down =
            |old| (old != Time::START.as_micros()).then(|| until.as_micros());
        let (Ok(old) | Err(old)) =
            self.owned_until.fetch_update(Relaxed, Relaxed, has_not_stepped_down);
        Time::START + Duration::from_micros(old - Time::START.as_micros())
    }

    /// An idle owner lets it run out.
    pub(crate) fn renew_lease(&self) {
        self.cx.journal.iter().for_each(Journal::ask_for_commit);
    }

    fn renew_lease_if_over(&self, now: Time) {
        if now.as_micros() >= self.owned_until.load(Relaxed) {
            self.renew_lease();
        }
    }

    /// This node has lost its cluster's log, so no further commit will come.
    pub(crate) fn step_down(&self) {
        self.set_owned_until(Time::START);
    }

    pub(crate) fn has_stepped_down(&self) -> bool {
        self.owned_until.load(Relaxed) == Time::START.as_micros()
    }

    fn defers_wills(&self, tx: &Transaction<'_>) -> bool {
        let until = self.wills_until.load(Relaxed).min(self.owned_until.load(Relaxed));
        tx.is_backed_up()
            || tx.now.as_micros() >= until
            || self.peers.as_ref().is_some_and(|it| it.is_overrun())
    }

    /// Ends an owned, offline session if its time has come, and otherwise frees it. False if it ended.
    pub(super) fn settle(&self, session: &Arc<Session>, tx: &mut Transaction<'_>) -> bool {
        if self.defers_wills(tx) && session.lock().has_will_due(tx.now) {
            self.renew_lease_if_over(tx.now);
            self.go_offline_if_due(session, tx);
        } else if !self.run_due(session, tx) {
            self.end(session, DropCause::SessionEnded, tx);
            return false;
        }
        self.sessions.set_free(session, &mut session.lock());
        true
    }

    /// Does what is due for a session with no consumer. False if the session has expired.
    pub(super) fn run_due(&self, session: &Session, tx: &mut Transaction<'_>) -> bool {
        if session.lock().has_expired(tx.now) {
            return false;
        }
        self.go_offline_if_due(session, tx);
        let due = session.lock().pending_will.take_if(|(due, _)| *due <= tx.now);
        if let Some((_, will)) = due {
            session.lock().save(tx, |_| {});
            self.publish_will(session, &will, tx);
        }
        true
    }

    fn go_offline_if_due(&self, session: &Session, tx: &mut Transaction<'_>) {
        let is_due =
            session.lock().offline_at.take_if(|offline_at| *offline_at <= tx.now).is_some();
        if is_due {
            self.go_offline(session, tx);
        }
    }

    pub(super) fn publish_will(&self, session: &Session, will: &Will, tx: &mut Transaction<'_>) {
        let (publisher, message) = (session.publisher(), will.message.at(tx.now));
        let rights = session.lock().rights.clone();
        let origin = Origin {
            publisher: Some(&publisher),
            rights: rights.as_deref(),
            backpressure: Backpressure::Ignore,
            is_saved: false,
        };
        if let Err(refusal) = self.publish(message, origin, &mut Route::default(), tx) {
            tx.report_drop(&session.client_id, message.topic, DropCause::WillRefused(refusal));
        }
    }
}
