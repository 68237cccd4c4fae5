//! One link, from the far broker's CONNACK to its end.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use caddis_codec::{
    Ack, Disconnect, Packet, PacketType, Properties, Publish, QoS, ReasonCode, RetainHandling,
};
use foldhash::HashSet;
use tokio::task::coop::poll_proceed;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, timeout};
use tracing::warn;

use super::STEADY;
use super::dial::{Dialect, Negotiated};
use super::echo::Echoes;
use super::fault::{Fault, Verdict};
use super::lane::{End, Lane};
use super::local::{Local, Outgoing};
use super::near::Near;
use super::opening::Opening;
use super::pairing::Meeting;
use super::suspicion::Suspicion;
use super::wire::{Received, Wire};
use crate::config;
use crate::events::{CloseCause, DropCause};
use crate::message::is_for_one_hop;

const CLOSING_TIME: Duration = Duration::from_secs(1);
/// Beyond one message, a far broker that reads nothing may leave this much unwritten.
const MAX_UNTAKEN_REPLIES: usize = 4 << 20;
/// The far broker may be closing on a QoS 0 message among them, which it would not answer anyway.
const SHORT_LINKS_TO_BLAME_REPLAYS: u8 = 3;
/// Halves of the keepalive.
const SILENT_BEATS: u8 = 3;

/// What outlasts a link.
#[derive(Default)]
pub(super) struct Memory {
    pub(super) suspicion: Suspicion,
    echoes: Echoes,
    granted: HashSet<String>,
    /// Links in a row that the far broker closed early, with no other message to blame.
    short_links: u8,
}

pub(super) struct Relay {
    far: Wire,
    near: Local,
    outward: Lane,
    inward: Lane,
    negotiated: Negotiated,
    has_will: bool,
    catches_up: bool,
    serves_new_filters: bool,
    began: Instant,
    opening: Option<Opening>,
    beat: Interval,
    silent_beats: u8,
}

impl Relay {
    pub(super) async fn open(
        mut far: Wire,
        negotiated: Negotiated,
        meeting: Meeting,
        settings: &config::Bridge,
        (home, memory): (&mut Near, &Memory),
    ) -> Result<Self, Fault> {
        let replays = memory.short_links < SHORT_LINKS_TO_BLAME_REPLAYS
            || {
                warn!(
                    client = home.status.client_id,
                    "retained messages are not sent again this time, since the far broker keeps closing just after them"
                );
                false
            };
        // At first the session has queued the rest itself.
        let replays_all = replays && meeting.is_fresh && !meeting.is_first;
        let retained = if replays_all { RetainHandling::Always } else { RetainHandling::IfNew };
        let near = home.open(meeting, negotiated.window, retained).await?;
        let opening = Opening::begin(&mut far, &negotiated, meeting, home, &memory.granted);
        if let Some(topic) = &settings.remote_state_topic {
            let retain = negotiated.capacity.retains;
            far.send(&Packet::Publish(Publish { retain, ..Publish::new(topic, "1") }));
        }
        far.send(&Packet::PingReq);

        let period = negotiated.keepalive / 2;
        let mut beat = interval_at(Instant::now() + period, period);
        beat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Self {
            far,
            near,
            outward: Lane::new(negotiated.capacity),
            inward: Lane::new(home.capacity()),
            negotiated,
            has_will: settings.remote_state_topic.is_some(),
            catches_up: replays && !replays_all,
            serves_new_filters: meeting.is_first,
            began: Instant::now(),
            opening: Some(opening),
            beat,
            silent_beats: 0,
        })
    }

    pub(super) async fn until_ready(
        &mut self,
        home: &Near,
        memory: &mut Memory,
    ) -> Result<(), Fault> {
        poll_fn(|cx| self.poll(cx, home, memory)).await
    }

    pub(super) fn note_up(&mut self, home: &mut Near) {
        self.serves_new_filters |= home.note_up(&self.near.consumer);
        if self.catches_up {
            home.catch_up(&self.near.consumer, self.serves_new_filters);
        }
    }

    pub(super) async fn until_broken(&mut self, home: &Near, memory: &mut Memory) -> Fault {
        loop {
            if let Err(fault) = self.until_ready(home, memory).await {
                return fault;
            }
        }
    }

    pub(super) async fn close(mut self, fault: &Fault, memory: &mut Memory) {
        memory.suspicion.note_end(fault, &self.outward.unanswered());
        let is_short = matches!(fault, Fault::Closed | Fault::Disconnected(_))
            && self.opening.is_none()
            && self.began.elapsed() < STEADY
            && !memory.suspicion.is_wary()
            && memory.short_links < SHORT_LINKS_TO_BLAME_REPLAYS;
        memory.short_links = if is_short { memory.short_links + 1 } else { 0 };
        self.near.close(match fault {
            Fault::Near(cause) => cause,
            Fault::Shutdown => &CloseCause::Shutdown,
            _ => &CloseCause::ClientLeft(ReasonCode::SUCCESS),
        });
        if matches!(fault, Fault::Shutdown | Fault::Near(_))
            // Before 5.0, only a connection that just ends has its will published.
            && (!self.has_will || self.negotiated.dialect == Dialect::V5)
        {
            let reason =
                if self.has_will { ReasonCode::DISCONNECT_WITH_WILL } else { ReasonCode::SUCCESS };
            self.far.send(&Packet::Disconnect(Disconnect { reason, ..Disconnect::default() }));
            let _ = timeout(CLOSING_TIME, self.far.finish()).await;
        }
    }

    /// Ready without a fault once, when the opening is over.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        home: &Near,
        memory: &mut Memory,
    ) -> Poll<Result<(), Fault>> {
        loop {
            let mut has_moved = false;
            while !self.near.is_backed_up()
                && self.far.unwritten() < home.limits().max_packet_size + MAX_UNTAKEN_REPLIES
                && let Poll::Ready(received) = self.far.poll_next(cx)
            {
                self.hear_far(received?, home, memory)?;
                has_moved = true;
            }
            self.near.wrong_ack.map_or(Ok(()), |kind| Err(Fault::Unexpected(kind)))?;
            self.near.consumer.check(cx).map_err(Fault::Near)?;
            while let Some((kind, ack)) = self.near.publisher.next_answer(&self.near.consumer) {
                self.pass_on_answer(kind, ack, home);
                has_moved = true;
            }
            while self.opening.is_none()
                && !self.far.is_backed_up()
                && (!memory.suspicion.is_wary() || self.outward.is_empty())
                && let Some(outgoing) = self.near.next_outgoing(home.now())
            {
                match outgoing {
                    Outgoing::Message(message) => self.carry_out(message, home, memory)?,
                    Outgoing::Release(id) => {
                        self.outward.release(id, (&mut self.near, &mut self.far))
                    }
                }
                has_moved = true;
                // Messages that all go no further never meet a full socket.
                if self.far.unwritten() == 0 {
                    ready!(poll_proceed(cx)).made_progress();
                }
            }
            if self.opening.take_if(|opening| opening.go_on(&mut self.far)).is_some() {
                return Poll::Ready(Ok(()));
            }
            while self.beat.poll_tick(cx).is_ready() {
                self.keep_alive()?;
            }
            if !(self.far.write(cx) || has_moved) {
                return Poll::Pending;
            }
        }
    }

    fn keep_alive(&mut self) -> Result<(), Fault> {
        // While this broker makes the bridge wait, the far one cannot be heard.
        let was_heard = std::mem::take(&mut self.far.was_heard) || self.near.is_backed_up();
        self.silent_beats = if was_heard { 0 } else { self.silent_beats + 1 };
        if self.silent_beats >= SILENT_BEATS {
            return Err(Fault::KeepAlive(self.negotiated.keepalive));
        }
        if let Some(opening) = self.opening.as_mut().filter(|_| !self.near.is_backed_up()) {
            opening.idle_beats += 1;
            if opening.idle_beats > SILENT_BEATS {
                return Err(Fault::Unopened);
            }
        }
        if !std::mem::take(&mut self.far.has_spoken) || self.silent_beats == 1 {
            self.far.send(&Packet::PingReq);
        }
        Ok(())
    }

    fn hear_far(
        &mut self,
        received: Received,
        home: &Near,
        memory: &mut Memory,
    ) -> Result<(), Fault> {
        let packet = match received {
            Received::Packet(packet) => packet,
            Received::Unusable(message, cause) => {
                self.near.consumer.report_drop(&message.topic, cause);
                return self.inward.end(&message, &mut self.far);
            }
        };
        match (packet, &mut self.opening) {
            (Packet::Publish(message), _) => return self.carry_in(message, home, memory),
            (Packet::PubAck(ack), _) => self.hear_answer(QoS::AtLeastOnce, &ack, memory),
            (Packet::PubRec(ack), _) => self.hear_answer(QoS::ExactlyOnce, &ack, memory),
            (Packet::PubRel(ack), _) => {
                self.inward.release(ack.packet_id, (&mut self.far, &mut self.near))
            }
            (Packet::PubComp(_), Some(opening)) => opening.hear_release(),
            (Packet::PubComp(ack), None) => self.near.acknowledge(PacketType::PubComp, ack),
            (Packet::SubAck(ack), Some(opening)) => {
                opening.hear_grant(&ack, home, &mut memory.granted)
            }
            (Packet::PingResp, opening) => {
                opening.iter_mut().for_each(|opening| opening.has_pong = true)
            }
            (Packet::Disconnect(Disconnect { reason, properties }), _) => {
                return Err(Fault::Disconnected(Verdict::new(reason, &properties)));
            }
            (packet, _) => return Err(Fault::Unexpected(packet.packet_type())),
        }
        Ok(())
    }

    fn hear_answer(&mut self, qos: QoS, ack: &Ack, memory: &mut Memory) {
        let answered =
            self.outward.answer((qos, ack.packet_id), ReasonCode::SUCCESS, &mut self.near);
        let Some(topic) = answered else { return };
        memory.suspicion.settle(false);
        if ack.reason.is_failure() {
            self.near.consumer.report_drop(&topic, DropCause::FarRefused(ack.reason));
        }
    }

    /// For this broker's answer to what came in.
    fn pass_on_answer(&mut self, kind: PacketType, ack: Ack, home: &Near) {
        let qos = match kind {
            PacketType::PubAck => QoS::AtLeastOnce,
            PacketType::PubRec => QoS::ExactlyOnce,
            _ => return self.far.acknowledge(kind, ack),
        };
        home.status.refused.fetch_add(ack.reason.is_failure().into(), Relaxed);
        self.inward.answer((qos, ack.packet_id), ack.reason, &mut self.far);
    }

    fn carry_out(
        &mut self,
        mut message: Publish,
        home: &Near,
        memory: &mut Memory,
    ) -> Result<(), Fault> {
        let is_convicted = memory.suspicion.is_convicted(message.packet_id);
        let Some(remote) = home.outgoing.rename(&message.topic).filter(|_| !is_convicted) else {
            let cause = if is_convicted { DropCause::FarClosed } else { DropCause::Unmapped };
            self.near.consumer.report_drop(&message.topic, cause);
            memory.suspicion.settle(is_convicted);
            return self.outward.end(&message, &mut self.near);
        };
        let topic = std::mem::replace(&mut message.topic, remote);
        if self.negotiated.dialect == Dialect::Plain && home.incoming.matches(&message.topic) {
            memory.echoes.expect(&message.topic, &message.payload, message.dup);
        }
        if self.outward.forward(message, &topic, (&mut self.near, &mut self.far))? {
            home.status.sent.fetch_add(1, Relaxed);
        } else {
            self.near.consumer.report_drop(&topic, DropCause::FarTooLarge);
        }
        Ok(())
    }

    fn carry_in(
        &mut self,
        mut message: Publish,
        home: &Near,
        memory: &mut Memory,
    ) -> Result<(), Fault> {
        if self.negotiated.dialect == Dialect::Plain
            && memory.echoes.take(&message.topic, &message.payload)
        {
            return self.inward.end(&message, &mut self.far);
        }
        let Some(local) = home.incoming.rename(&message.topic) else {
            self.near.consumer.report_drop(&message.topic, DropCause::Unmapped);
            return self.inward.end(&message, &mut self.far);
        };
        // A new far session brings only what is retained. This broker's own value is on its way there,
        // and the two would swap.
        if message.retain
            && self.opening.is_some()
            && !self.negotiated.session_present
            && home.has_own_retained(&local)
        {
            self.near.consumer.report_drop(&message.topic, DropCause::Superseded);
            return self.inward.end(&message, &mut self.far);
        }
        let topic = std::mem::replace(&mut message.topic, local);
        if message.properties.iter().any(|property| is_for_one_hop(&property)) {
            let kept = message.properties.iter().filter(|property| !is_for_one_hop(property));
            message.properties = Properties::encode(kept)?;
        }
        if self.inward.forward(message, "", (&mut self.far, &mut self.near))? {
            home.status.received.fetch_add(1, Relaxed);
        } else {
            self.near.consumer.report_drop(&topic, DropCause::Oversized);
        }
        Ok(())
    }
}
