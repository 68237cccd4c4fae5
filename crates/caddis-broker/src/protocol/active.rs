//! An accepted connection: each packet to its handler, and the timeouts.

use std::sync::Arc;
use std::time::Duration;

use caddis_codec::wire::{self, Frame};
use caddis_codec::{Ack, Disconnect, Packet, PacketType, Property, ReasonCode};

use super::Line;
use super::aliases::Aliases;
use super::exchange::{Exchange, Progress};
use super::intake::{Handled, MAX_UNTAKEN_OUTPUT, Turn};
use super::pace::Pace;
use super::publish::{Waiting, release};
use super::standing::Standing;
use crate::auth::{AuthStep, Rights};
use crate::events::{CloseCause, Refusal};
use crate::message::Time;
use crate::router::Farewell;
use crate::session::{Output, Session};

/// Turns that a connection which is being taken over gets, to handle what it has already sent.
const TAKEOVER_GRACE_TURNS: u8 = 32;
/// Bounds how long the session is locked.
const ACKS_AT_ONCE: usize = 256;
/// Under a low `limits.max_subscriptions`, a packet of this many filters still gets its SUBACK.
const MOST_FILTERS_AT_LEAST: usize = 1024;

/// What was agreed at CONNECT.
#[derive(Clone, Copy)]
pub(super) struct Promises {
    pub(super) keep_alive: u16,
    pub(super) problem_information: bool,
}

pub(super) struct Active {
    pub(super) session: Arc<Session>,
    pub(super) promises: Promises,
    pub(super) farewell: Farewell,
    pub(super) exchange: Option<Box<Exchange>>,
    pub(super) aliases: Option<Box<Aliases>>,
    /// QoS 2 publishes of this connection that await their PUBREL.
    pub(super) unreleased: usize,
    /// Set while the next PUBLISH waits for room in a subscriber's queue.
    pub(super) waiting: Option<Box<Waiting>>,
    pub(super) standing: Option<Box<Standing>>,
    /// A copy of the session's.
    pub(super) rights: Option<Arc<Rights>>,
    /// How many reviews the broker had asked for when it was last reviewed.
    pub(super) reviews: u64,
    pub(super) pace: Option<Box<Pace>>,
    takeover_turns: u8,
}

impl Active {
    pub(super) fn new(
        session: Arc<Session>,
        promises: Promises,
        farewell: Farewell,
        exchange: Option<Box<Exchange>>,
    ) -> Self {
        let rights = session.lock().outbox.rights.clone();
        Self {
            session,
            promises,
            farewell,
            exchange,
            aliases: None,
            unreleased: 0,
            waiting: None,
            standing: None,
            rights,
            reviews: 0,
            pace: None,
            takeover_turns: 0,
        }
    }

    #[inline]
    pub(super) fn handle(
        &mut self,
        line: &mut Line,
        frame: Frame<'_>,
        turn: &mut Turn<'_>,
    ) -> Result<Handled, CloseCause> {
        // One packet is handled in one go, so its filters are counted before they are decoded.
        let most_filters =
            || line.router().cx.config.limits.max_subscriptions.max(MOST_FILTERS_AT_LEAST);
        // Acknowledgements answer what others sent, and a publish that waits has been counted.
        if let (Some(pace), None) = (&mut self.pace, &self.waiting) {
            use PacketType::{Publish, Subscribe, Unsubscribe};
            if let kind @ (Publish | Subscribe | Unsubscribe) = frame.header.packet_type {
                pace.take(kind == Publish, frame.bytes.len(), turn.now)?;
            }
        }
        if frame.header.packet_type == PacketType::Publish {
            return self.publish(line, frame, turn);
        }
        self.hand_over_receipts(line, turn);
        match frame.header.packet_type {
            PacketType::Subscribe | PacketType::Unsubscribe
                if frame.filter_count(line.version()) > most_filters() =>
            {
                Err(CloseCause::TooManyFilters(most_filters()))
            }
            PacketType::Auth
                if self.exchange.as_mut().is_some_and(|exchange| exchange.work().is_some()) =>
            {
                Ok(Handled::Later)
            }
            PacketType::Connect => Err(CloseCause::Violation("a second CONNECT [MQTT-3.1.0-2]")),
            _ => self
                .handle_packet(line, frame.packet(line.version())?, turn)
                .map(|()| Handled::Done),
        }
    }

    #[inline]
    fn handle_packet(
        &mut self,
        line: &Line,
        packet: Packet,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        match packet {
            Packet::PubRel(ack) => {
                release(&mut self.session.lock(), &mut self.unreleased, line, ack.packet_id);
                Ok(())
            }
            Packet::Subscribe(subscribe) => self.subscribe(line, &subscribe, turn),
            Packet::Unsubscribe(unsubscribe) => self.unsubscribe(line, &unsubscribe, turn),
            Packet::Auth(auth) => Exchange::receive(&mut self.exchange, &auth),
            Packet::Disconnect(disconnect) => {
                self.note_disconnect(&disconnect)?;
                Err(CloseCause::ClientLeft(disconnect.reason))
            }
            packet => self.handle_reply(line, packet, turn),
        }
    }

    /// The packets that do not depend on what the client has published before them.
    #[inline]
    pub(super) fn handle_reply(
        &mut self,
        line: &Line,
        packet: Packet,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        let packet_type = packet.packet_type();
        let Ack { packet_id, reason, .. } = match packet {
            Packet::PubAck(ack) | Packet::PubRec(ack) | Packet::PubComp(ack) => ack,
            Packet::PingReq => return self.ping(line, turn),
            _ => return Err(CloseCause::ServerPacket(packet_type)),
        };
        let outcome = self.session.lock().outbox.acknowledge(
            packet_type,
            packet_id,
            reason,
            &line.router().cx,
            turn.now,
        );
        outcome.map_err(|_| CloseCause::WrongAck(packet_type, packet_id))
    }

    /// Handles the run of acknowledgements at the start of `input` under one lock, and counts them.
    /// It stops short of one that is at fault.
    pub(super) fn handle_bare_acks(
        &mut self,
        line: &Line,
        input: &[u8],
        turn: &mut Turn<'_>,
    ) -> usize {
        self.hand_over_receipts(line, turn);
        let (mut state, cx, now) = (self.session.lock(), &line.router().cx, turn.now);
        let acks = input.chunks(wire::BARE_ACK_LEN).take(ACKS_AT_ONCE).map_while(wire::bare_ack);
        let handle = |&(packet_type, id): &(PacketType, u16)| match packet_type {
            PacketType::PubRel => {
                release(&mut state, &mut self.unreleased, line, id);
                true
            }
            _ => state.outbox.acknowledge(packet_type, id, ReasonCode::SUCCESS, cx, now).is_ok(),
        };
        acks.take_while(handle).count()
    }

    fn ping(&self, line: &Line, turn: &mut Turn<'_>) -> Result<(), CloseCause> {
        // A client pings when it is idle, or to learn that all before has taken effect.
        let mut state = self.session.lock();
        state.trim();
        state.outbox.wait_for_own_changes();
        drop(state);
        if !turn.is_spent() {
            turn.work += self.fill_output(line, turn.now);
        }
        self.reply(|output| line.put(&Packet::PingResp, output))
    }

    /// Gives the work that it took.
    pub(super) fn fill_output(&self, line: &Line, now: Time) -> usize {
        let router = line.router();
        self.session.lock().outbox.fill(&router.retained, &router.cx, now)
    }

    #[inline]
    pub(super) fn reply(
        &self,
        put: impl FnOnce(&mut Output) -> Result<(), CloseCause>,
    ) -> Result<(), CloseCause> {
        self.session.lock().outbox.output().map_or(Ok(()), put)
    }

    /// Replies with a Reason String if there is a problem and the client wants to hear of those.
    pub(super) fn reply_explaining(
        &self,
        line: &Line,
        problem: Option<&Refusal>,
        build: impl Fn(caddis_codec::Properties) -> Packet,
    ) -> Result<(), CloseCause> {
        // MQTT-3.1.2-29
        let words =
            problem.filter(|_| self.promises.problem_information).map(Refusal::reason_string);
        let reason_string = words.as_deref().map(Property::ReasonString);
        self.reply(|output| line.put_fitting(reason_string.as_slice(), 0, output, build))
    }

    pub(super) fn is_choked(&self) -> bool {
        self.session
            .lock()
            .outbox
            .output()
            .is_some_and(|output| output.copied_len() > MAX_UNTAKEN_OUTPUT)
    }

    pub(super) fn note_disconnect(&mut self, disconnect: &Disconnect) -> Result<(), CloseCause> {
        for property in disconnect.properties.iter() {
            match property {
                Property::SessionExpiryInterval(1..) if self.farewell.session_expiry == 0 => {
                    let rule = "DISCONNECT cannot give a Session Expiry Interval to a session that had none [section 3.14.2.2.2]";
                    return Err(CloseCause::Violation(rule));
                }
                Property::SessionExpiryInterval(seconds) => self.farewell.session_expiry = seconds,
                _ => {}
            }
        }
        if disconnect.reason == ReasonCode::SUCCESS {
            self.farewell.will = None; // MQTT-3.14.4-3
        }
        Ok(())
    }

    pub(super) fn finish_auth(
        &mut self,
        line: &Line,
        step: AuthStep,
        now: Time,
    ) -> Result<(), CloseCause> {
        let Some(exchange) = &mut self.exchange else { return Ok(()) };
        let (reason, data) = match exchange.finish(step)? {
            Progress::Challenge(data) => (ReasonCode::CONTINUE_AUTHENTICATION, data),
            Progress::Accepted(data, login) => {
                self.renew(line, login, now)?;
                (ReasonCode::SUCCESS, data)
            }
        };
        let Some(exchange) = &self.exchange else { return Ok(()) };
        self.reply(|output| exchange.put(line, reason, &data, output))
    }

    pub(super) fn tick(
        &mut self,
        line: &Line,
        caught_up: bool,
        now: Time,
    ) -> Result<Option<Time>, CloseCause> {
        self.review(line, now)?;
        let (is_contended, is_dismissed, stalled_since) = {
            let mut state = self.session.lock();
            (state.contenders.any(), state.is_dismissed, state.outbox.stalled_since())
        };
        if is_contended {
            self.takeover_turns += 1;
            if caught_up || self.takeover_turns >= TAKEOVER_GRACE_TURNS {
                return Err(if is_dismissed {
                    CloseCause::Dismissed
                } else {
                    CloseCause::TakenOver
                });
            }
        }

        let stall_timeout = line.router().cx.config.queue.stall_timeout;
        let stall_deadline = stalled_since.map(|since| since + stall_timeout);
        if stall_deadline.is_some_and(|deadline| now >= deadline) {
            return Err(CloseCause::Stalled(stall_timeout));
        }

        // A client that the broker has paused cannot be heard, so its keepalive does not run.
        let keep_alive = self.promises.keep_alive;
        let heard_at = line.heard_at.filter(|_| keep_alive != 0 && self.waiting.is_none());
        let silence_deadline =
            heard_at.map(|heard_at| heard_at + Duration::from_millis(u64::from(keep_alive) * 1500));
        if caught_up && silence_deadline.is_some_and(|deadline| now >= deadline) {
            // MQTT-3.1.2-22
            return Err(if self.is_choked() {
                CloseCause::NotReading
            } else {
                CloseCause::KeepAlive(keep_alive)
            });
        }
        Ok(Time::earliest(Time::earliest(stall_deadline, silence_deadline), self.expires_at()))
    }
}
