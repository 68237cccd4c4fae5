//! An accepted connection: each packet to its handler.

use std::sync::Arc;

use caddis_codec::wire::{self, Frame};
use caddis_codec::{Ack, Disconnect, Packet, PacketType, Property, ReasonCode};

use super::Common;
use super::aliases::Aliases;
use super::exchange::{Exchange, Progress};
use super::intake::{Handled, MAX_UNTAKEN_OUTPUT, Turn};
use super::login::ActiveLogin;
use super::publish::release;
use super::rate_limit::RateLimit;
use super::timeouts::{InputEnd, Waiting};
use crate::auth::{AuthStep, Rights};
use crate::events::{CloseCause, Refusal};
use crate::message::{Publisher, Time};
use crate::queue::Acked;
use crate::router::{Departure, Router};
use crate::session::{Output, Session};
use crate::transaction::{CommitToken, Flights, Transaction};
/// Bounds how long the session is locked.
const ACKS_AT_ONCE: usize = 256;
/// Under a low `limits.max_subscriptions`, a packet of this many filters still gets its SUBACK.
const MOST_FILTERS_AT_LEAST: usize = 1024;

/// What was agreed at CONNECT.
#[derive(Clone, Copy)]
pub(super) struct Negotiated {
    pub(super) keep_alive: u16,
    pub(super) problem_information: bool,
}

pub(super) struct Active {
    pub(super) session: Arc<Session>,
    pub(super) negotiated: Negotiated,
    pub(super) departure: Departure,
    pub(super) exchange: Option<Box<Exchange>>,
    pub(super) aliases: Option<Box<Aliases>>,
    /// QoS 2 publishes of this connection that await their PUBREL.
    pub(super) unreleased: u16,
    /// Set while the next packet waits for room in a subscriber's queue, or for the disk.
    pub(super) waiting: Option<Box<Waiting>>,
    /// Set if the input has ended behind packets that wait.
    pub(super) input_end: Option<Box<InputEnd>>,
    /// Whether a PUBLISH that lies behind the waiting one is for other subscribers.
    pub(super) delays_others: bool,
    /// There once it has published.
    pub(super) publisher: Option<Arc<Publisher>>,
    /// The last commit that its packets have caused or relied on. Its replies wait for that.
    pub(super) waits_for: CommitToken,
    /// What the PUBACKs in its present output wait for besides.
    pub(super) flights: Option<Box<Flights>>,
    pub(super) last_run_at: Time,
    pub(super) login: Option<Box<ActiveLogin>>,
    /// A copy of the session's.
    pub(super) rights: Option<Arc<Rights>>,
    /// How many reviews the broker had asked for when it was last reviewed.
    pub(super) reviews: u64,
    pub(super) rate_limit: Option<Box<RateLimit>>,
    pub(super) takeover_turns: u8,
}

impl Active {
    pub(super) fn new(
        session: Arc<Session>,
        negotiated: Negotiated,
        departure: Departure,
        exchange: Option<Box<Exchange>>,
    ) -> Self {
        let rights = session.lock().rights.clone();
        Self {
            session,
            negotiated,
            departure,
            exchange,
            aliases: None,
            unreleased: 0,
            waiting: None,
            input_end: None,
            delays_others: false,
            publisher: None,
            waits_for: CommitToken::NONE,
            flights: None,
            last_run_at: Time::START,
            login: None,
            rights,
            reviews: 0,
            rate_limit: None,
            takeover_turns: 0,
        }
    }

    /// For any packet but a PUBLISH.
    pub(super) fn handle(
        &mut self,
        common: &Common,
        frame: Frame<'_>,
        turn: &mut Turn<'_>,
    ) -> Result<Handled, CloseCause> {
        // One packet is handled in one go, so its filters are counted before they are decoded.
        let most_filters =
            || common.router().cx.config.limits.max_subscriptions.max(MOST_FILTERS_AT_LEAST);
        if let PacketType::Subscribe | PacketType::Unsubscribe = frame.header.packet_type {
            if self.take_turn(common, frame, turn.now)?.is_none() {
                return Ok(Handled::Later);
            }
            let is_saved = self.session.lock().queue.is_durable();
            let must_wait =
                || common.router().cx.begin(turn.now).ticket_if_backed_up(&common.waker);
            if let Some(ticket) = is_saved.then(must_wait).flatten() {
                self.wait(ticket, frame.bytes.len(), turn.now);
                return Ok(Handled::Later);
            }
        }

        match frame.header.packet_type {
            PacketType::Subscribe | PacketType::Unsubscribe
                if frame.filter_count(common.version()) > most_filters() =>
            {
                Err(CloseCause::TooManyFilters(most_filters()))
            }
            PacketType::Auth
                if self.exchange.as_mut().is_some_and(|exchange| exchange.work().is_some()) =>
            {
                Ok(Handled::Later)
            }
            PacketType::Connect => Err(CloseCause::Violation("a second CONNECT [MQTT-3.1.0-2]")),
            _ => {
                let packet = frame.packet(common.version())?;
                let _announced = match (&packet, &common.router().peers) {
                    (Packet::Subscribe(subscribe), Some(peers)) => {
                        let filters = self.allowed_filters(common, subscribe);
                        match peers.announce_filters(filters, &common.waker, turn.now) {
                            Ok(guard) => Some(guard),
                            Err(ticket) => {
                                self.wait(ticket, frame.bytes.len(), turn.now);
                                return Ok(Handled::Later);
                            }
                        }
                    }
                    _ => None,
                };
                self.handle_packet(common, packet, turn).map(|()| Handled::Done)
            }
        }
    }

    #[inline]
    fn handle_packet(
        &mut self,
        common: &Common,
        packet: Packet,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        match packet {
            Packet::PubRel(ack) => {
                let tx = &mut common.router().cx.begin(turn.now);
                release(&mut self.session.lock(), &mut self.unreleased, ack.packet_id, tx);
                Ok(())
            }
            Packet::Subscribe(subscribe) => self.subscribe(common, &subscribe, turn),
            Packet::Unsubscribe(unsubscribe) => self.unsubscribe(common, &unsubscribe, turn),
            Packet::Auth(auth) => Exchange::receive(&mut self.exchange, &auth),
            Packet::Disconnect(disconnect) => {
                self.note_disconnect(&disconnect)?;
                Err(CloseCause::ClientLeft(disconnect.reason))
            }
            packet => self.handle_reply(common, packet, turn),
        }
    }

    /// The packets that do not depend on what the client has published before them.
    #[inline]
    pub(super) fn handle_reply(
        &mut self,
        common: &Common,
        packet: Packet,
        turn: &mut Turn<'_>,
    ) -> Result<(), CloseCause> {
        let packet_type = packet.packet_type();
        let Ack { packet_id, reason, .. } = match packet {
            Packet::PubAck(ack) | Packet::PubRec(ack) | Packet::PubComp(ack) => ack,
            Packet::PingReq => return self.ping(common, turn),
            _ => return Err(CloseCause::ServerPacket(packet_type)),
        };
        let (router, tx) = (common.router(), &mut common.router().cx.begin(turn.now));
        match router.consume(&self.session, tx, |state, tx| {
            state.acknowledge(packet_type, packet_id, reason, tx)
        }) {
            Acked::OutOfOrder => Err(CloseCause::WrongAck(packet_type, packet_id)),
            _ => Ok(()),
        }
    }

    /// Handles the run of acknowledgements at the start of `input` under one lock, and counts them.
    /// It stops short of one that is at fault.
    pub(super) fn handle_bare_acks(
        &mut self,
        router: &Router,
        input: &[u8],
        tx: &mut Transaction<'_>,
    ) -> usize {
        let acks = input.chunks(wire::BARE_ACK_LEN).take(ACKS_AT_ONCE).map_while(wire::bare_ack);
        router.consume(&self.session, tx, |state, tx| {
            let handle = |&(packet_type, id): &(PacketType, u16)| match packet_type {
                PacketType::PubRel => {
                    release(state, &mut self.unreleased, id, tx);
                    true
                }
                _ => !matches!(
                    state.acknowledge(packet_type, id, ReasonCode::SUCCESS, tx),
                    Acked::OutOfOrder
                ),
            };
            acks.take_while(handle).count()
        })
    }

    fn ping(&self, common: &Common, turn: &mut Turn<'_>) -> Result<(), CloseCause> {
        // A client pings when it is idle, or to learn that all before has taken effect.
        let mut state = self.session.lock();
        state.trim();
        state.wait_for_queue();
        drop(state);
        if !turn.is_spent() {
            turn.work += self.fill_output(common.router(), turn.now);
        }
        self.reply(|output| common.put(&Packet::PingResp, output))
    }

    /// Gives the work that it took.
    pub(super) fn fill_output(&self, router: &Router, now: Time) -> usize {
        let tx = &mut router.cx.begin(now);
        router.consume(&self.session, tx, |state, tx| state.fill_output(&router.retained, tx));
        tx.work
    }

    #[inline]
    pub(super) fn take_output(&mut self, router: &Router, now: Time) -> Output {
        let mut output = router.consume(&self.session, &mut router.cx.begin(now), |state, tx| {
            let is_finished = state.fill_output(&router.retained, tx);
            state.rest();
            if !is_finished {
                state.wake_if_idle();
            }
            state.take_output()
        });
        output.waits_for.add(self.waits_for, self.flights.take());
        output
    }

    #[inline]
    pub(super) fn reply(
        &self,
        put: impl FnOnce(&mut Output) -> Result<(), CloseCause>,
    ) -> Result<(), CloseCause> {
        self.session.lock().output().map_or(Ok(()), put)
    }

    /// Replies with a Reason String if there is a problem and the client wants to hear of those.
    pub(super) fn reply_explaining(
        &self,
        common: &Common,
        problem: Option<&Refusal>,
        build: impl Fn(caddis_codec::Properties) -> Packet,
    ) -> Result<(), CloseCause> {
        // MQTT-3.1.2-29
        let words =
            problem.filter(|_| self.negotiated.problem_information).map(Refusal::reason_string);
        let reason_string = words.as_deref().map(Property::ReasonString);
        self.reply(|output| common.put_fitting(reason_string.as_slice(), 0, output, build))
    }

    pub(super) fn is_congested(&self) -> bool {
        self.session.lock().output().is_some_and(|output| output.copied_len() > MAX_UNTAKEN_OUTPUT)
    }

    pub(super) fn note_disconnect(&mut self, disconnect: &Disconnect) -> Result<(), CloseCause> {
        for property in disconnect.properties.iter() {
            match property {
                Property::SessionExpiryInterval(1..) if self.departure.session_expiry == 0 => {
                    let rule = "DISCONNECT cannot give a Session Expiry Interval to a session that had none [section 3.14.2.2.2]";
                    return Err(CloseCause::Violation(rule));
                }
                Property::SessionExpiryInterval(seconds) => self.departure.session_expiry = seconds,
                _ => {}
            }
        }
        if disconnect.reason == ReasonCode::SUCCESS {
            self.departure.will = None; // MQTT-3.14.4-3
        }
        Ok(())
    }

    pub(super) fn finish_auth(
        &mut self,
        common: &Common,
        step: AuthStep,
        now: Time,
    ) -> Result<(), CloseCause> {
        let Some(exchange) = &mut self.exchange else { return Ok(()) };
        let (reason, data) = match exchange.finish(step)? {
            Progress::Challenge(data) => (ReasonCode::CONTINUE_AUTHENTICATION, data),
            Progress::Accepted(data, login) => {
                self.renew(common, login, now)?;
                (ReasonCode::SUCCESS, data)
            }
        };
        let Some(exchange) = &self.exchange else { return Ok(()) };
        self.reply(|output| exchange.put(common, reason, &data, output))
    }
}
