//! From the outbox to the connection: first resends, then replays and the queue in their order.

use caddis_codec::{PacketType, QoS, ReasonCode};

use super::{Outbox, Presence, allowance};
use crate::events::{Denial, DropCause};
use crate::message::{Incoming, Stored, Time};
use crate::session::inflight::Acked;
use crate::session::{Context, Delivery, Link, Output, RetainedSource, Step, Terms};

/// Messages looked at in one go, which bounds how long the session's lock is held.
const STEPS_AT_ONCE: usize = 2048;

/// An acknowledgement that does not fit the flow of its message.
pub(crate) struct OutOfOrder;

impl Outbox {
    /// Connects the outbox to a client, and starts on what it has not acknowledged [MQTT-4.4.0-1].
    pub(crate) fn attach(&mut self, link: Link, cx: &Context, now: Time) {
        self.link = Some(Box::new(link));
        self.presence = Presence::Connected;
        for id in self.inflight.restart() {
            let is_released = self.inflight.get(id).is_some_and(|flight| flight.delivery.is_none());
            let has_room = self.has_room(QoS::AtLeastOnce);
            let Some(link) = &mut self.link else { return };
            if is_released {
                // Flow control never delays a PUBREL [MQTT-3.3.4-10].
                link.put_ack(PacketType::PubRel, id, ReasonCode::SUCCESS);
                self.inflight.enter_window(id);
            } else if has_room && link.resends.is_empty() {
                self.resend(id, cx, now);
            } else {
                link.resends.push_back(id);
            }
        }
    }

    /// Takes the connection away, and gives what it had yet to write.
    pub(crate) fn detach(&mut self) -> Output {
        let mut output = self.link.take().map(|link| link.output).unwrap_or_default();
        output.depends_on = self.depends_on;
        output
    }

    pub(crate) fn wake(&self) {
        if let Some(link) = &self.link {
            link.wake();
        }
    }

    /// Where the connection puts its replies, so that they keep their order among the messages.
    pub(crate) fn output(&mut self) -> Option<&mut Output> {
        self.link.as_mut().map(|link| &mut link.output)
    }

    /// No acknowledgement of this form is larger than the CONNACK that the client has taken.
    #[inline]
    pub(crate) fn put_ack(&mut self, packet_type: PacketType, id: u16, reason: ReasonCode) {
        if let Some(link) = &mut self.link {
            link.put_ack(packet_type, id, reason);
        }
    }

    /// Gives the connection its next write.
    pub(crate) fn collect(
        &mut self,
        retained: &impl RetainedSource,
        cx: &Context,
        now: Time,
    ) -> Output {
        let unfinished = self.fill(retained, cx, now) == STEPS_AT_ONCE;
        self.release_waiters(cx);
        self.request_load(cx);
        let Some(link) = &mut self.link else { return Output::default() };
        link.output.depends_on = self.depends_on;
        link.woken = false;
        if unfinished {
            link.wake_if_idle();
        }
        std::mem::take(&mut link.output)
    }

    /// Moves messages to the output while they may go. Gives the number of steps that took.
    pub(crate) fn fill(
        &mut self,
        retained: &impl RetainedSource,
        cx: &Context,
        now: Time,
    ) -> usize {
        (0..STEPS_AT_ONCE).take_while(|_| self.step(retained, cx, now)).count()
    }

    fn step(&mut self, retained: &impl RetainedSource, cx: &Context, now: Time) -> bool {
        let Some(link) = &self.link else { return false };
        if let Some(&id) = link.resends.front() {
            let has_room = self.has_room(QoS::AtLeastOnce);
            if let Some(link) = self.link.as_mut().filter(|_| has_room) {
                link.resends.pop_front();
                self.resend(id, cx, now);
            }
            return has_room;
        }
        if self.replays.front().is_some_and(|(place, _)| self.queue.head() >= *place) {
            return self.step_replay(retained, cx, now);
        }
        let Some(next) = self.queue.front() else { return false };
        let (expired, qos) = (next.message.has_expired(now), next.terms.qos);
        if !expired && !self.may_start(qos, cx) {
            return false;
        }
        let Some((number, Delivery { message, terms })) = self.pop(cx) else { return false };
        if expired {
            self.owner.lose(cx, message.topic(), DropCause::Expired); // MQTT-3.3.2-5
        } else if let Some(denial) = self.denial_of(&message) {
            self.withdraw(Delivery { message, terms }, denial, cx);
        } else {
            self.send(&mut message.incoming(), terms, Some(number), cx, now);
        }
        true
    }

    fn step_replay(&mut self, retained: &impl RetainedSource, cx: &Context, now: Time) -> bool {
        if !self.replays.front().is_some_and(|(_, replay)| self.may_start(replay.qos, cx)) {
            return false;
        }
        let Some((_, replay)) = self.replays.front_mut() else { return false };
        match retained.step(&mut replay.cursor, &self.owner.name, now) {
            Step::Found(message)
                if replay.is_for_qos_0_only && replay.qos.min(message.qos()) != QoS::AtMostOnce => {
            }
            Step::Found(message) => {
                let terms = Terms {
                    qos: replay.qos.min(message.qos()),
                    retain: true,
                    identifiers: replay.identifiers.clone(),
                    group: None,
                };
                match self.denial_of(&message) {
                    Some(denial) => self.owner.lose(cx, message.topic(), DropCause::Denied(denial)),
                    None => self.send(&mut message.incoming(), terms, None, cx, now),
                }
                self.wait_for_own_changes();
            }
            Step::Skipped => {}
            Step::Done => {
                self.replays.pop_front();
                if self.replays.is_empty() {
                    self.replays.shrink_to_fit();
                }
                self.touch(cx);
            }
        }
        true
    }

    /// Another member of its group may still have the right to read it.
    fn withdraw(&mut self, delivery: Delivery, denial: Denial, cx: &Context) {
        match delivery.terms.group {
            Some(_) => cx.strays.add(self.owner.name.clone(), delivery, denial),
            None => self.owner.lose(cx, delivery.message.topic(), DropCause::Withdrawn(denial)),
        }
    }

    fn denial_of(&self, message: &Stored) -> Option<Denial> {
        self.rights.as_ref()?.check_read(message.topic()).err()
    }

    #[inline]
    fn has_room(&self, qos: QoS) -> bool {
        self.link.as_ref().is_some_and(|link| {
            let window_is_open = || self.inflight.in_window() < usize::from(link.limits.window);
            link.output.has_room() && (qos == QoS::AtMostOnce || window_is_open())
        })
    }

    /// Unacknowledged messages cannot be dropped, so they get only half of the session's memory,
    /// and there is always room for the newest.
    #[inline]
    fn may_start(&self, qos: QoS, cx: &Context) -> bool {
        self.has_room(qos)
            && (qos == QoS::AtMostOnce
                || self.inflight.bytes() <= allowance(cx).min(self.limit(cx)) / 2)
    }

    #[inline]
    pub(super) fn can_send_now(&self, qos: QoS, cx: &Context) -> bool {
        self.queue.is_empty()
            && self.replays.is_empty()
            && self.link.as_ref().is_some_and(|link| link.resends.is_empty())
            && self.may_start(qos, cx)
    }

    /// `number` is the message's place in the queue, if it comes from there.
    #[inline]
    pub(super) fn send(
        &mut self,
        incoming: &mut Incoming<'_>,
        terms: Terms,
        number: Option<u64>,
        cx: &Context,
        now: Time,
    ) {
        let Some(link) = &mut self.link else { return };
        let id = if terms.qos == QoS::AtMostOnce { 0 } else { self.inflight.free_id() };
        if link.put_publish(incoming, &terms, (id, false), &cx.budget, now).is_err() {
            self.owner.lose(cx, incoming.message.topic, DropCause::TooLarge); // MQTT-3.1.2-25
        } else if id != 0 {
            let delivery = Delivery { message: incoming.stored(&cx.budget), terms };
            let number = number.unwrap_or_else(|| {
                let number = self.queue.take_number();
                self.append(number, true, &delivery, cx);
                number
            });
            // A QoS 2 id must outlast a crash. At QoS 1 it is enough that the publisher's acknowledgement waits.
            if delivery.terms.qos == QoS::ExactlyOnce {
                self.wait_for_own_changes();
            }
            self.inflight.insert(id, number, Some(delivery));
        }
    }

    /// Does nothing for a message that the client has acknowledged in the meantime.
    fn resend(&mut self, id: u16, cx: &Context, now: Time) {
        let delivery = self.inflight.get(id).and_then(|flight| flight.delivery.as_ref());
        let Some(delivery) = delivery.cloned() else { return };
        let Delivery { message, terms } = &delivery;
        match (self.denial_of(message), &mut self.link) {
            (_, None) => return,
            // The client may have it, so no other member may [MQTT-4.8.2-5].
            (Some(denial), _) if terms.qos == QoS::ExactlyOnce => {
                self.owner.lose(cx, message.topic(), DropCause::Withdrawn(denial))
            }
            (Some(denial), _) => self.withdraw(delivery, denial, cx),
            (None, Some(link)) => {
                match link.put_publish(&mut message.incoming(), terms, (id, true), &cx.budget, now)
                {
                    Ok(()) => return self.inflight.enter_window(id),
                    Err(_) => self.owner.lose(cx, message.topic(), DropCause::TooLarge),
                }
            }
        }
        self.inflight.remove(id);
        self.touch(cx);
    }

    /// Takes a PUBACK, PUBREC or PUBCOMP from the client.
    #[inline]
    pub(crate) fn acknowledge(
        &mut self,
        kind: PacketType,
        id: u16,
        reason: ReasonCode,
        cx: &Context,
        now: Time,
    ) -> Result<(), OutOfOrder> {
        let Some(link) = &mut self.link else { return Ok(()) };
        match self.inflight.acknowledge(kind, id, reason.is_failure()) {
            Acked::OutOfOrder => return Err(OutOfOrder),
            Acked::Unknown => {
                if kind == PacketType::PubRec && !reason.is_failure() {
                    link.put_ack(PacketType::PubRel, id, ReasonCode::PACKET_IDENTIFIER_NOT_FOUND);
                }
                return Ok(());
            }
            Acked::ReceivedAgain => {
                link.put_ack(PacketType::PubRel, id, ReasonCode::SUCCESS);
                return Ok(());
            }
            Acked::Received => link.put_ack(PacketType::PubRel, id, ReasonCode::SUCCESS),
            Acked::Finished(flight) => {
                if let Some(delivery) = flight.delivery.filter(|_| reason.is_failure()) {
                    self.owner.lose(cx, delivery.message.topic(), DropCause::Rejected(reason));
                }
            }
        }
        self.progress_at = now;
        if kind == PacketType::PubRec {
            self.touch(cx)
        } else {
            self.note_finished(cx)
        }
        self.release_waiters(cx);
        Ok(())
    }

    /// The socket took bytes of a message.
    pub(crate) fn note_progress(&mut self, now: Time) {
        self.progress_at = now;
    }

    pub(crate) fn progress_at(&self) -> Time {
        self.progress_at
    }

    /// Since when the client has taken nothing, if publishers are waiting for it.
    pub(crate) fn stalled_since(&mut self) -> Option<Time> {
        self.waiters.any().then_some(self.progress_at)
    }
}
