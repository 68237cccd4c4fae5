//! A queue of messages for one consumer, in memory or on disk. It hands out entries and takes
//! acknowledgements, and knows nothing of what the consumer does with them.

mod admission;
mod backlog;
mod backpressure;
mod durable;
mod id_table;
mod inflight;
mod link;

use std::ops::AddAssign;
use std::sync::Arc;

use caddis_codec::{PacketType, QoS, ReasonCode};

use crate::events::DropCause;
use crate::message::{Charge, Delivery, DeliveryOptions, Incoming};
use crate::store::{Flight, QueueChange};
use crate::transaction::{Context, Transaction};
pub(crate) use admission::{Forecast, Room};
use backlog::Backlog;
use backpressure::Backpressure;
pub(crate) use backpressure::{Verdict, least_pace};
use durable::Durable;
pub(crate) use inflight::Acked;
use inflight::{Inflight, Saving};

/// A queue has this much buffer memory without asking. It is part of the cost of a connection.
const FREE_BUFFER: usize = 4 * 1024;

pub(crate) struct Queue {
    /// The client id, or the filter of a shared group.
    name: Arc<str>,
    dropped: u64,
    /// The highest QoS at which a retained message has been dropped since this was last taken.
    missed_retained: Option<QoS>,
    backlog: Backlog,
    inflight: Inflight,
    presence: Presence,
    /// It is for another partition.
    is_link: bool,
    /// The most unacknowledged messages that the consumer takes.
    window: u16,
    backpressure: Option<Box<Backpressure>>,
    /// There if the queue is saved.
    durable: Option<Box<Durable>>,
    slots_charge: Charge,
    buffers_charge: Charge,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// Also in the gap between the two consumers of a takeover.
    Connected,
    Offline,
    Closed,
}

/// A message that has been handed out. Above QoS 0 it must be acknowledged by its packet id.
pub(crate) struct Entry {
    pub(crate) delivery: Delivery,
    pub(crate) packet_id: u16,
    pub(crate) is_resend: bool,
}

pub(crate) enum Taken {
    Entry(Entry),
    /// Something was passed over, and there may be more.
    Skipped,
    Nothing,
}

/// What a closed queue still had.
#[derive(Default)]
pub(crate) struct Leftovers {
    pub(crate) unacknowledged: Vec<Delivery>,
    pub(crate) unsent: Vec<Delivery>,
    /// How many more there were, of which none belongs to a shared group. They were never read.
    pub(crate) unread: u64,
    /// Whether that is all. If not, the rest comes with later reads.
    pub(crate) is_finished: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct QueueStats {
    pub(crate) queued: usize,
    pub(crate) queued_bytes: usize,
    pub(crate) inflight: usize,
    pub(crate) dropped: u64,
}

impl AddAssign for QueueStats {
    fn add_assign(&mut self, other: Self) {
        self.queued += other.queued;
        self.queued_bytes += other.queued_bytes;
        self.inflight += other.inflight;
        self.dropped += other.dropped;
    }
}

impl Queue {
    pub(crate) fn new(name: Arc<str>, cx: &Context) -> Self {
        Self {
            name,
            dropped: 0,
            missed_retained: None,
            backlog: Backlog::new(&cx.budget),
            inflight: Inflight::default(),
            presence: Presence::Offline,
            is_link: false,
            window: 0,
            backpressure: None,
            durable: None,
            slots_charge: cx.budget.charge(0),
            buffers_charge: cx.buffers.charge(0),
        }
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub(crate) fn stats(&self) -> QueueStats {
        let (queued, queued_bytes) = (self.backlog.len(), self.backlog.bytes());
        QueueStats { queued, queued_bytes, inflight: self.inflight.len(), dropped: self.dropped }
    }

    #[inline]
    pub(crate) fn is_connected(&self) -> bool {
        self.presence == Presence::Connected
    }

    /// Whether nothing waits to be handed out.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.backlog.is_empty() && !self.inflight.has_resends()
    }

    /// The place behind everything that is queued now.
    pub(crate) fn end(&self) -> u64 {
        self.backlog.end()
    }

    /// Whether all that lay before `place` has been handed out.
    pub(crate) fn has_reached(&self, place: u64) -> bool {
        !self.inflight.has_resends() && self.backlog.head() >= place
    }

    /// Counts a message as lost to this queue, and reports it.
    pub(crate) fn report_drop(&mut self, topic: &str, cause: DropCause, tx: &mut Transaction<'_>) {
        self.dropped += u64::from(!matches!(cause, DropCause::Denied(_)));
        tx.report_drop(&self.name, topic, cause);
    }

    fn drop_unsent(&mut self, delivery: &Delivery, cause: DropCause, tx: &mut Transaction<'_>) {
        let message = delivery.message.view();
        self.note_missed(message.retain, delivery.options.qos);
        self.report_drop(message.topic, cause, tx);
    }

    fn note_missed(&mut self, is_retained: bool, qos: QoS) {
        self.missed_retained = self.missed_retained.max(is_retained.then_some(qos));
    }

    pub(crate) fn take_missed_retained(&mut self) -> Option<QoS> {
        self.missed_retained.take()
    }

    /// Gives it a consumer, and gives the packet ids whose PUBREL is due again [MQTT-4.4.0-1].
    pub(crate) fn attach(&mut self, window: u16) -> Vec<u16> {
        debug_assert!(self.presence != Presence::Closed && self.inflight.in_window() == 0);
        (self.presence, self.window) = (Presence::Connected, window);
        let received = self.inflight.take_received();
        received.iter().for_each(|flight| self.inflight.insert(*flight, None, Saving::default()));
        self.account();
        received.iter().map(|flight| flight.packet_id).collect()
    }

    /// Its consumer has gone. What that had not acknowledged goes to the next one.
    pub(crate) fn detach(&mut self) {
        self.window = 0;
        self.inflight.close_window();
        self.account();
    }

    /// From here the rules for an offline subscriber apply, so waiting publishers go on.
    pub(crate) fn go_offline(&mut self, tx: &mut Transaction<'_>) {
        (self.presence, self.backpressure) = (Presence::Offline, None);
        self.unload(tx);
        self.trim();
    }

    /// Whether the consumer may be given another message at this QoS.
    ///
    /// Unacknowledged messages cannot be dropped, so they get only half of the queue's memory, and
    /// there is always room for the newest.
    #[inline]
    pub(crate) fn has_window(&self, qos: QoS, cx: &Context) -> bool {
        qos == QoS::AtMostOnce
            || (self.has_slot(cx)
                && self.inflight.bytes() <= admission::allowance(cx).min(self.own_limit(cx)) / 2)
    }

    #[inline]
    fn has_slot(&self, cx: &Context) -> bool {
        let may_double = || {
            let spare = cx.buffers.free_with_reserve().min(cx.budget.free());
            2 * self.inflight.window_memory() <= FREE_BUFFER.max(spare)
        };
        self.inflight.in_window() < usize::from(self.window)
            && (!self.inflight.must_grow() || may_double())
    }

    /// Hands out the next message: resends first, and then the backlog in its order.
    pub(crate) fn take(&mut self, tx: &mut Transaction<'_>) -> Taken {
        if self.inflight.has_resends() {
            let resend = self.has_slot(tx.cx).then(|| self.inflight.take_resend()).flatten();
            let Some((flight, delivery)) = resend else { return Taken::Nothing };
            self.keep_in_flight(flight, delivery.clone(), Saving::default(), tx.cx);
            return Taken::Entry(Entry { delivery, packet_id: flight.packet_id, is_resend: true });
        }

        let Some(next) = self.backlog.front() else { return Taken::Nothing };
        let (has_expired, qos) = (next.message.has_expired(tx.now), next.options.qos);
        if !has_expired && !self.has_window(qos, tx.cx) {
            return Taken::Nothing;
        }
        let Some((number, delivery)) = self.pop(tx) else { return Taken::Nothing };
        if has_expired {
            self.report_drop(delivery.message.topic(), DropCause::Expired, tx); // MQTT-3.3.2-5
            return Taken::Skipped;
        }
        let packet_id = match qos {
            QoS::AtMostOnce => {
                self.note_progress(1, tx.now);
                0
            }
            _ => self.start_flight(delivery.clone(), Some(number), tx),
        };
        Taken::Entry(Entry { delivery, packet_id, is_resend: false })
    }

    /// Hands out a message that was never queued, and gives its packet id, or 0 at QoS 0.
    #[inline]
    pub(crate) fn pass_through(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) -> u16 {
        if options.qos == QoS::AtMostOnce {
            return 0;
        }
        let delivery =
            Delivery { message: incoming.stored(&tx.cx.budget), options: options.clone() };
        self.start_flight(delivery, None, tx)
    }

    /// `number` is the message's place in the backlog, if it comes from there.
    #[inline(always)]
    fn start_flight(
        &mut self,
        delivery: Delivery,
        number: Option<u64>,
        tx: &mut Transaction<'_>,
    ) -> u16 {
        let flight = Flight {
            packet_id: self.inflight.free_id(),
            qos: Some(delivery.options.qos),
            // A packet has less than 256 MiB.
            size: delivery.size() as u32,
            number: number.unwrap_or_else(|| self.backlog.take_number()),
        };
        let mut saving = Saving::default();
        if self.is_durable() {
            let is_new = number.is_none();
            let watch = (is_new && flight.qos == Some(QoS::AtLeastOnce))
                .then(|| tx.watch_flight())
                .flatten();
            let change = QueueChange::Sent(flight, is_new.then(|| delivery.clone()));
            saving = Saving { watch, index: tx.next_index() };
            tx.awaited_if(saving.watch.is_none(), |tx| self.record(change, tx));
        }
        self.keep_in_flight(flight, delivery, saving, tx.cx);
        flight.packet_id
    }

    #[inline(always)]
    fn keep_in_flight(&mut self, flight: Flight, delivery: Delivery, saving: Saving, cx: &Context) {
        let stays_in_memory = !self.is_durable() || self.may_buffer(delivery.size(), cx);
        self.inflight.insert(flight, stays_in_memory.then_some(delivery), saving);
        self.account();
    }

    /// Takes the consumer's PUBACK, PUBREC or PUBCOMP.
    #[inline]
    pub(crate) fn acknowledge(
        &mut self,
        kind: PacketType,
        packet_id: u16,
        reason: ReasonCode,
        tx: &mut Transaction<'_>,
    ) -> Acked {
        let is_qos_1 = kind == PacketType::PubAck;
        let start = (is_qos_1 && self.is_durable()).then(|| self.inflight.start_of(packet_id));
        let (acked, delivery) = self.inflight.acknowledge(kind, packet_id, reason.is_failure());
        match acked {
            Acked::Received => self.record(QueueChange::Received(packet_id), tx),
            Acked::Finished if start.flatten().is_some_and(|start| self.retract(start, tx)) => {}
            Acked::Finished => self.record(QueueChange::Finished(packet_id), tx),
            _ => return acked,
        }
        if reason.is_failure() && kind != PacketType::PubComp {
            let topic = delivery.as_ref().map_or("", |delivery| delivery.message.topic());
            self.report_drop(topic, DropCause::Rejected(reason), tx);
        }
        self.note_progress((kind != PacketType::PubComp).into(), tx.now);
        self.account();
        acked
    }

    /// Ends the flight of an entry that its consumer cannot use.
    pub(crate) fn discard(&mut self, packet_id: u16, tx: &mut Transaction<'_>) {
        if packet_id != 0 {
            self.inflight.remove(packet_id);
            self.record(QueueChange::Finished(packet_id), tx);
            self.account();
        }
    }

    /// The first queued message, if it is in memory.
    pub(crate) fn front(&self) -> Option<&Delivery> {
        self.backlog.front()
    }

    /// Removes the first queued message, with no flight. The caller answers for it.
    pub(crate) fn pop(&mut self, tx: &mut Transaction<'_>) -> Option<(u64, Delivery)> {
        let popped = self.backlog.pop()?;
        if self.is_durable() {
            if popped.1.options.qos != QoS::AtMostOnce {
                self.record(QueueChange::Moved(self.backlog.position()), tx);
            }
            self.account();
        }
        Some(popped)
    }

    /// Removes the queued messages in memory that `wanted` picks.
    pub(crate) fn extract(
        &mut self,
        wanted: impl FnMut(&Delivery) -> bool,
        tx: &mut Transaction<'_>,
    ) -> Vec<Delivery> {
        let extracted = self.backlog.extract(wanted);
        self.record_removal(&extracted, tx);
        extracted.into_iter().map(|(_, delivery)| delivery).collect()
    }

    /// Takes nothing more, and gives what it has in memory.
    pub(crate) fn close(&mut self, tx: &mut Transaction<'_>) -> Leftovers {
        self.detach();
        (self.presence, self.backpressure) = (Presence::Closed, None);
        self.record(QueueChange::Closed(self.name.clone()), tx);
        for flight in self.inflight.take_received() {
            self.record(QueueChange::Finished(flight.packet_id), tx);
        }
        self.take_leftovers(false, tx)
    }

    /// Gives back the memory of a past burst.
    pub(crate) fn trim(&mut self) {
        self.backlog.fit(0);
        self.inflight.trim();
        self.account();
    }

    #[inline]
    fn buffered(&self) -> usize {
        let cached = self.backlog.bytes_in_memory() + self.inflight.bytes_in_memory();
        self.inflight.window_memory() + if self.is_durable() { cached } else { 0 }
    }

    #[inline]
    fn may_buffer(&self, size: usize, cx: &Context) -> bool {
        self.buffered() + size <= FREE_BUFFER.max(cx.buffer_allowance())
    }

    #[inline]
    fn account(&mut self) {
        self.slots_charge.set(self.inflight.memory());
        // Rounded, so that it seldom changes.
        self.buffers_charge.set(self.buffered() / FREE_BUFFER * FREE_BUFFER);
    }
}
