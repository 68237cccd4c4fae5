//! What an accepted client waits for, and how long the broker waits for it.

use std::time::Duration;

use caddis_codec::PacketType;
use caddis_codec::wire::Frame;

use super::active::Active;
use super::intake::Turn;
use super::{Client, Common, Phase};
use crate::events::CloseCause;
use crate::message::Time;
use crate::transaction::Ticket;

/// Turns that a connection which is being taken over gets, to handle what it has already sent.
const TAKEOVER_GRACE_TURNS: u8 = 32;
/// How long one packet of a client that has gone may wait.
const WAIT_AFTER_END: Duration = Duration::from_secs(1);

/// A packet that stays in the input until its ticket is called.
pub(super) struct Waiting {
    ticket: Ticket,
    since: Time,
    /// At least the size of the packet.
    pub(super) length: usize,
    /// It is the connection's first PUBLISH, and waits for one commit of a cluster.
    is_first: bool,
}

pub(super) struct InputEnd {
    at: Time,
    /// Whether its remaining messages have stopped waiting, and go into full queues.
    pub(super) overfills: bool,
}

impl Client {
    /// The input has ended, behind a packet that waits.
    pub(crate) fn note_input_end(&mut self, now: Time) {
        if let Phase::Active(active) = &mut self.phase {
            active
                .input_end
                .get_or_insert_with(|| Box::new(InputEnd { at: now, overfills: false }));
        }
    }
}

impl Active {
    pub(super) fn wait(&mut self, ticket: Ticket, length: usize, now: Time) {
        if self.delays_others {
            ticket.note_delays_others();
        }
        self.waiting = Some(Box::new(Waiting { ticket, since: now, length, is_first: false }));
    }

    pub(super) fn wait_for_connack(&mut self, ticket: Ticket, length: usize, now: Time) {
        self.waiting = Some(Box::new(Waiting { ticket, since: now, length, is_first: true }));
    }

    /// For a PUBLISH, SUBSCRIBE or UNSUBSCRIBE. Nothing while it must wait on, and then whether it has
    /// had its wait.
    #[inline]
    pub(super) fn take_turn(
        &mut self,
        common: &Common,
        frame: Frame<'_>,
        now: Time,
    ) -> Result<Option<bool>, CloseCause> {
        let Some(waiting) = &self.waiting else {
            if let Some(rate_limit) = &mut self.rate_limit {
                let is_message = frame.header.packet_type == PacketType::Publish;
                rate_limit.take(is_message, frame.bytes.len(), now)?;
            }
            return Ok(Some(false));
        };
        if !waiting.ticket.is_called() {
            return Ok(None);
        }
        self.end_wait(common, now);
        Ok(Some(true))
    }

    fn end_wait(&mut self, common: &Common, now: Time) {
        self.waiting = None;
        self.rate_limit.iter_mut().for_each(|rate_limit| rate_limit.excuse_wait(now));
        common.heard_at.set(Some(now));
    }

    /// A subscriber that holds this client up also holds up whatever it publishes next.
    pub(super) fn note_held_publish(
        &mut self,
        common: &Common,
        frame: Frame<'_>,
        turn: &mut Turn<'_>,
    ) {
        if !self.delays_others
            && let (Some(waiting), Ok(publish)) = (&self.waiting, frame.publish(common.version()))
            && !waiting.ticket.delays_others()
            && common.router().is_wanted_by_others(publish.topic, turn.route)
        {
            self.delays_others = true;
            waiting.ticket.note_delays_others();
        }
    }

    pub(super) fn tick(
        &mut self,
        common: &Common,
        caught_up: bool,
        may_judge: bool,
        now: Time,
    ) -> Result<Option<Time>, CloseCause> {
        self.review(common, now)?;
        let (contention, is_awaited) = {
            let mut state = self.session.lock();
            (state.contention(), state.queue.is_awaited())
        };
        // In a cluster its first PUBLISH waits for one commit, and must not be lost to a takeover for that.
        let is_starting = || self.waiting.as_ref().is_some_and(|waiting| waiting.is_first);
        if let Some(cause) = contention.filter(|_| !is_starting()) {
            self.takeover_turns += 1;
            if caught_up || self.takeover_turns >= TAKEOVER_GRACE_TURNS {
                return Err(cause);
            }
        }
        if !may_judge {
            return Ok(Some(now));
        }

        let cx = &common.router().cx;
        let stall = if is_awaited { self.session.check_pace(cx, now)? } else { None };
        let (silence, end) =
            (self.check_keep_alive(common, caught_up, now)?, self.check_input_end(common, now)?);
        Ok([stall, silence, end, self.expires_at()].into_iter().flatten().min())
    }

    /// A client that the broker has paused cannot be heard, so its keepalive does not run.
    fn check_keep_alive(
        &self,
        common: &Common,
        caught_up: bool,
        now: Time,
    ) -> Result<Option<Time>, CloseCause> {
        let keep_alive = self.negotiated.keep_alive;
        let heard_at = common.heard_at.get().filter(|_| keep_alive != 0 && self.waiting.is_none());
        let deadline = heard_at.map(|at| at + Duration::from_millis(u64::from(keep_alive) * 1500));
        if !caught_up || deadline.is_none_or(|deadline| now < deadline) {
            Ok(deadline)
        } else if self.is_congested() {
            Err(CloseCause::NotReading)
        } else {
            Err(CloseCause::KeepAlive(keep_alive)) // MQTT-3.1.2-22
        }
    }

    /// What a client sent before it went still counts. But its socket and its will must not wait for
    /// ever, so first its messages overfill the queues, and then the rest is given up.
    fn check_input_end(&mut self, common: &Common, now: Time) -> Result<Option<Time>, CloseCause> {
        let (Some(end), Some(waiting)) = (&mut self.input_end, &self.waiting) else {
            return Ok(None);
        };
        let cx = &common.router().cx;
        if cx.journal.as_ref().is_some_and(|journal| journal.is_failing()) {
            return Err(CloseCause::Hangup);
        }
        let last = end.at + cx.config.queue.stall_timeout;
        let deadline = (end.at.max(waiting.since) + WAIT_AFTER_END).min(last);
        if now < deadline {
            Ok(Some(deadline))
        } else if !std::mem::replace(&mut end.overfills, true) {
            self.end_wait(common, now);
            common.waker.wake_by_ref();
            Ok(None)
        } else if self.departure.will.is_some() {
            Err(CloseCause::Hangup)
        } else {
            Ok(None)
        }
    }
}
