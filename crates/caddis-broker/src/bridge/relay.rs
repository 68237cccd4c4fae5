//! One link, from the far broker's CONNACK to its end.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use caddis_codec::{
    Ack, Disconnect, Packet, PacketType, Properties, Publish, QoS, ReasonCode, RetainHandling,
};
use foldhash::HashSet;
use tokio::task::coop::poll_proceed;
use tokio::time::{Instant, Interval, MissedTickBehavior, Sleep, interval_at, sleep, timeout};
use tracing::warn;

use super::STEADY;
use super::dial::{Dialect, Negotiated};
use super::echo::Echoes;
use super::fault::{Fault, Verdict};
use super::lane::{End, Inward};
use super::local::{Local, Outgoing};
use super::near::Near;
use super::opening::Opening;
use super::outward::{Habits, Outward, Step};
use super::pace::Pace;
use super::pairing::Meeting;
use super::subscriptions::Subscriptions;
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
/// A DISCONNECT with one of these asks for less.
const OVERLOADED: [ReasonCode; 2] = [ReasonCode::QUOTA_EXCEEDED, ReasonCode::MESSAGE_RATE_TOO_HIGH];

/// What outlasts a link.
pub(super) struct Memory {
    pub(super) habits: Habits,
    echoes: Echoes,
    granted: HashSet<String>,
    /// Links in a row that the far broker closed early, with no other message to blame.
    short_links: u8,
}

impl Memory {
    pub(super) fn new(settings: &config::Bridge) -> Self {
        let (echoes, granted, short_links) = Default::default();
        let habits = Habits { pace: Pace::new(settings), suspicion: Suspicion::default() };
        Self { habits, echoes, granted, short_links }
    }
}

pub(super) struct Relay {
    far: Wire,
    near: Local,
    outward: Outward,
    inward: Inward,
    subscriptions: Subscriptions,
    negotiated: Negotiated,
    has_will: bool,
    catches_up: bool,
    serves_new_filters: bool,
    began: Instant,
    opening: Option<Opening>,
    beat: Interval,
    silent_beats: u8,
    timer: Pin<Box<Sleep>>,
    /// For the answer that has been awaited since then: whether a ping has been answered meanwhile.
    pinged: Option<(Instant, bool)>,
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
        // A probe may lie far back in the queue.
        let has_probe = memory.habits.suspicion.awaits_probe().is_some();
        let window = if has_probe { u16::MAX } else { negotiated.window };
        let near = home.open(meeting, window, retained).await?;
        let subscriptions =
            Subscriptions::begin(&mut far, &negotiated, meeting, home, &memory.granted);
        let opening = Opening::begin(&negotiated, meeting, home);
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
            outward: Outward::new(negotiated.capacity, negotiated.window),
            inward: Inward::new(home.capacity()),
            subscriptions,
            negotiated,
            has_will: settings.remote_state_topic.is_some(),
            catches_up: replays && !replays_all,
            serves_new_filters: meeting.is_first,
            began: Instant::now(),
            opening: Some(opening),
            beat,
            silent_beats: 0,
            timer: Box::pin(sleep(Duration::ZERO)),
            pinged: None,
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
        let Habits { pace, suspicion } = &mut memory.habits;
        // A message that was sent alone has met no rate limit.
        let was_alone = suspicion.is_wary();
        suspicion.note_end(fault, &self.outward.unanswered().collect::<Vec<_>>());
        match fault {
            Fault::Overdue { is_alive, .. } => {
                pace.note_overdue(*is_alive);
                if *is_alive && !was_alone {
                    pace.slow_down(Instant::now());
                }
            }
            Fault::Disconnected(verdict) if OVERLOADED.contains(&verdict.reason) => {
                pace.slow_down(Instant::now());
            }
            _ => {}
        }
        let is_short = matches!(fault, Fault::Closed | Fault::Disconnected(_))
            && self.opening.is_none()
            && self.began.elapsed() < STEADY
            && !suspicion.is_wary()
            && memory.short_links < SHORT_LINKS_TO_BLAME_REPLAYS;
        memory.short_links = if is_short { memory.short_links + 1 } else { 0 };
        self.near.close(match fault {
            Fault::Near(cause) => cause,
            Fault::Shutdown => &CloseCause::Shutdown,
            _ => &CloseCause::ClientLeft(ReasonCode::SUCCESS),
        });
        if matches!(fault, Fault::Shutdown | Fault::Reloaded | Fault::Near(_))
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
            let (now, mut wake_at) = (Instant::now(), None);
            while self.opening.is_none() && !self.far.is_backed_up() {
                let has_taken = self.take_outgoing(home, &memory.habits);
                match self.outward.step((&mut self.near, &mut self.far), &mut memory.habits, now) {
                    Step::Sent(message) => {
                        home.status.sent.fetch_add(1, Relaxed);
                        let may_echo =
                            self.negotiated.dialect == Dialect::Plain || !home.has_seen_echo();
                        if may_echo && home.incoming.matches(&message.topic) {
                            memory.echoes.expect(&message.topic, &message.payload, message.dup);
                        }
                    }
                    Step::Moved => {}
                    _ if has_taken => {}
                    Step::Hungry => break,
                    Step::Waiting(until) => {
                        wake_at = until;
                        break;
                    }
                }
                has_moved = true;
                // Messages that all go no further never meet a full socket.
                if self.far.unwritten() == 0 {
                    ready!(poll_proceed(cx)).made_progress();
                }
            }
            let is_subscribed = self.subscriptions.are_answered();
            if self
                .opening
                .take_if(|opening| opening.go_on(&mut self.far) && is_subscribed)
                .is_some()
            {
                return Poll::Ready(Ok(()));
            }
            while self.beat.poll_tick(cx).is_ready() {
                self.keep_alive()?;
            }
            let deadlines = [
                wake_at,
                self.watch_answers(&memory.habits.pace, now)?,
                self.subscriptions.retry(&mut self.far, now),
                self.near.publisher.retry_at(),
            ];
            if let Some(first) = deadlines.into_iter().flatten().min() {
                // To be woken too early costs less than to set the timer each time.
                if first < self.timer.deadline() || self.timer.is_elapsed() {
                    self.timer.as_mut().reset(first);
                }
                has_moved |= self.timer.as_mut().poll(cx).is_ready();
            }
            if !(self.far.write(cx) || has_moved) {
                return Poll::Pending;
            }
        }
    }

    /// Takes what the queue has for the window, as far as there is room. False if that was nothing.
    fn take_outgoing(&mut self, home: &Near, habits: &Habits) -> bool {
        let mut has_taken = false;
        // A probe is chosen among all that wait.
        while (!has_taken || habits.suspicion.awaits_probe().is_some())
            && !self.outward.is_full()
            && let Some(outgoing) = self.near.next_outgoing(home.now())
        {
            has_taken = true;
            match outgoing {
                Outgoing::Release(id) => self.outward.release(id, (&mut self.near, &mut self.far)),
                Outgoing::Message(message) => match home.outgoing.rename(&message.topic) {
                    Some(remote) => self.outward.push(message, remote),
                    None => {
                        self.near.consumer.report_drop(&message.topic, DropCause::Unmapped);
                        self.near.answer(message.qos, message.packet_id);
                    }
                },
            }
        }
        has_taken
    }

    /// Ends a link on which an answer is overdue, and otherwise says when to look again.
    fn watch_answers(&mut self, pace: &Pace, now: Instant) -> Result<Option<Instant>, Fault> {
        let is_excused = std::mem::take(&mut self.far.has_drained) || self.near.is_backed_up();
        let Some(since) = &mut self.outward.awaited_since else { return Ok(None) };
        *since = if is_excused { now } else { *since };
        let (since, timeout) = (*since, pace.ack_timeout());
        self.pinged.take_if(|(pinged_for, _)| *pinged_for != since);
        match self.pinged {
            None if now < since + timeout / 2 => Ok(Some(since + timeout / 2)),
            // Its answer tells a message that was ignored from a line that is dead.
            None => {
                self.far.send(&Packet::PingReq);
                self.pinged = Some((since, false));
                Ok(Some(since + timeout))
            }
            Some(_) if now < since + timeout => Ok(Some(since + timeout)),
            Some((_, is_alive)) => {
                let topic = self.outward.unanswered().next().map(|it| it.topic.to_owned());
                Err(Fault::Overdue { topic: topic.unwrap_or_default(), timeout, is_alive })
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
            (Packet::PubAck(ack), _) => self.hear_answer(QoS::AtLeastOnce, &ack, home, memory),
            (Packet::PubRec(ack), _) => self.hear_answer(QoS::ExactlyOnce, &ack, home, memory),
            (Packet::PubRel(ack), _) => {
                self.inward.capacity.release(ack.packet_id, (&mut self.far, &mut self.near));
            }
            (Packet::PubComp(_), Some(opening)) => opening.hear_release(),
            (Packet::PubComp(ack), None) => {
                self.outward.hear_completion(ack.packet_id, &mut self.near)
            }
            (Packet::SubAck(ack), opening) => {
                let is_news = self.subscriptions.hear_grant(&ack, home, &mut memory.granted);
                opening.iter_mut().filter(|_| is_news).for_each(|opening| opening.idle_beats = 0);
            }
            (Packet::UnsubAck(_), _) => {}
            (Packet::PingResp, opening) => {
                opening.iter_mut().for_each(|opening| opening.has_pong = true);
                self.pinged.iter_mut().for_each(|(_, is_answered)| *is_answered = true);
            }
            (Packet::Disconnect(Disconnect { reason, properties }), _) => {
                return Err(Fault::Disconnected(Verdict::new(reason, &properties)));
            }
            (packet, _) => return Err(Fault::Unexpected(packet.packet_type())),
        }
        Ok(())
    }

    fn hear_answer(&mut self, qos: QoS, ack: &Ack, home: &Near, memory: &mut Memory) {
        let ends = (&mut self.near, &mut self.far);
        match self.outward.hear_answer((qos, ack), ends, &mut memory.habits) {
            Some((topic, verdict)) => home.report_refusal(&topic, &verdict),
            None if !ack.reason.is_failure() => home.note_accepted(),
            None => {}
        }
    }

    /// For this broker's answer to what came in.
    fn pass_on_answer(&mut self, kind: PacketType, ack: Ack, home: &Near) {
        let qos = match kind {
            PacketType::PubAck => QoS::AtLeastOnce,
            PacketType::PubRec => QoS::ExactlyOnce,
            _ => return self.far.acknowledge(kind, ack.packet_id),
        };
        home.status.refused.fetch_add(ack.reason.is_failure().into(), Relaxed);
        self.inward.answer(qos, ack, &mut self.far);
    }

    fn carry_in(
        &mut self,
        mut message: Publish,
        home: &Near,
        memory: &mut Memory,
    ) -> Result<(), Fault> {
        if memory.echoes.take(&message.topic, &message.payload) {
            if self.negotiated.dialect == Dialect::Plain {
                return self.inward.end(&message, &mut self.far);
            }
            // It may also be a like message of somebody else's, so it is not dropped.
            home.report_echo(&message.topic, self.negotiated.dialect);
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
        if self.inward.forward(message, (&mut self.far, &mut self.near))? {
            home.status.received.fetch_add(1, Relaxed);
        } else {
            self.near.consumer.report_drop(&topic, DropCause::Oversized);
        }
        Ok(())
    }
}
