//! What each end of a link takes, and the answers to messages that come in.

use std::collections::VecDeque;

use caddis_codec::{Ack, PacketType, Publish, QoS};

use super::Fault;

/// One end of a link: the far broker's socket, or this broker's session.
pub(super) trait End {
    /// False if the message has more than `limit` bytes as a packet, and so is not taken.
    fn publish(&mut self, message: &Publish, limit: usize) -> bool;

    /// Takes a PUBACK, PUBREC, PUBREL or PUBCOMP.
    fn acknowledge(&mut self, kind: PacketType, packet_id: u16);

    /// Tells it that its message, which came at `qos`, has been dealt with.
    fn answer(&mut self, qos: QoS, packet_id: u16) {
        match qos {
            QoS::AtMostOnce => {}
            QoS::AtLeastOnce => self.acknowledge(PacketType::PubAck, packet_id),
            QoS::ExactlyOnce => self.acknowledge(PacketType::PubRec, packet_id),
        }
    }
}

/// What the receiving broker takes.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub(super) max_qos: QoS,
    pub(super) retains: bool,
    pub(super) max_packet_size: usize,
}

impl Capacity {
    pub(super) fn fit(self, message: Publish) -> Publish {
        let qos = message.qos.min(self.max_qos);
        let is_acknowledged = qos != QoS::AtMostOnce;
        Publish {
            qos,
            dup: message.dup && is_acknowledged,
            packet_id: if is_acknowledged { message.packet_id } else { 0 },
            retain: message.retain && self.retains,
            ..message
        }
    }

    /// Passes the sender's PUBREL on, and says whether it did. The receiver answers it even if it never
    /// had the message.
    pub(super) fn release(
        self,
        packet_id: u16,
        (sender, receiver): (&mut impl End, &mut impl End),
    ) -> bool {
        let goes_on = self.max_qos == QoS::ExactlyOnce;
        if goes_on {
            receiver.acknowledge(PacketType::PubRel, packet_id);
        } else {
            sender.acknowledge(PacketType::PubComp, packet_id);
        }
        goes_on
    }
}

/// A message whose sender has yet to get its PUBACK or PUBREC.
struct Flight {
    packet_id: u16,
    /// As it came, and as it went on.
    qos: (QoS, QoS),
    is_answered: bool,
}

/// The far broker is always told of success. It could do nothing about a refusal, which is logged
/// here, and Azure Event Grid closes the connection on one.
pub(super) struct Inward {
    pub(super) capacity: Capacity,
    /// In the order that they must be answered in [MQTT-4.6.0-2, -3].
    flights: VecDeque<Flight>,
}

impl Inward {
    pub(super) fn new(capacity: Capacity) -> Self {
        Self { capacity, flights: VecDeque::new() }
    }

    /// False if it is too large, and has been turned away.
    pub(super) fn forward(
        &mut self,
        message: Publish,
        (far, near): (&mut impl End, &mut impl End),
    ) -> Result<bool, Fault> {
        let Publish { qos: came_at, packet_id, .. } = message;
        let onward = self.capacity.fit(message);
        let fits = near.publish(&onward, self.capacity.max_packet_size);
        let is_answered = !fits || onward.qos == QoS::AtMostOnce;
        self.add(Flight { packet_id, qos: (came_at, onward.qos), is_answered }, far).map(|()| fits)
    }

    /// Answers a message that goes no further.
    pub(super) fn end(&mut self, message: &Publish, far: &mut impl End) -> Result<(), Fault> {
        let Publish { qos, packet_id, .. } = *message;
        self.add(Flight { packet_id, qos: (qos, qos), is_answered: true }, far)
    }

    fn add(&mut self, flight: Flight, far: &mut impl End) -> Result<(), Fault> {
        if flight.qos.0 == QoS::AtMostOnce {
            return Ok(());
        } else if self.flights.len() >= usize::from(u16::MAX) {
            // The sender has used a packet id twice.
            return Err(Fault::Unexpected(PacketType::Publish));
        }
        self.flights.push_back(flight);
        self.send_answers(far);
        Ok(())
    }

    /// Takes this broker's PUBACK or PUBREC for a message that went on at `qos`.
    pub(super) fn answer(&mut self, qos: QoS, Ack { packet_id, .. }: Ack, far: &mut impl End) {
        let is_it =
            |it: &&mut Flight| (it.packet_id, it.qos.1, it.is_answered) == (packet_id, qos, false);
        if let Some(flight) = self.flights.iter_mut().find(is_it) {
            flight.is_answered = true;
            self.send_answers(far);
        }
    }

    fn send_answers(&mut self, far: &mut impl End) {
        while let Some(&Flight { packet_id, qos, is_answered: true }) = self.flights.front() {
            far.answer(qos.0, packet_id);
            self.flights.pop_front();
        }
    }
}
