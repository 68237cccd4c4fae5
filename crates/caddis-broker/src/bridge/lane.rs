//! Messages that go one way across a link, and the answers that come back.

use std::collections::VecDeque;

use caddis_codec::{Ack, PacketType, Publish, QoS, ReasonCode};

use super::Fault;
/// One end of a link: the far broker's socket, or this broker's session.
pub(super) trait End {
    /// False if the message has more than `limit` bytes as a packet, and so is not taken.
    fn publish(&mut self, message: Publish, limit: usize) -> bool;

    /// Takes a PUBACK, PUBREC, PUBREL or PUBCOMP.
    fn acknowledge(&mut self, kind: PacketType, ack: Ack);
}

/// What the receiving broker takes.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub(super) max_qos: QoS,
    pub(super) retains: bool,
    pub(super) max_packet_size: usize,
}

/// A message whose sender has yet to get its PUBACK or PUBREC.
struct Flight {
    packet_id: u16,
    /// As it came, and as it went on.
    qos: (QoS, QoS),
    is_resend: bool,
    /// For the log, if it is refused.
    topic: String,
    answer: Option<ReasonCode>,
}

pub(super) struct Lane {
    capacity: Capacity,
    /// In the order that they must be answered in [MQTT-4.6.0-2, -3].
    flights: VecDeque<Flight>,
}

impl Lane {
    pub(super) fn new(capacity: Capacity) -> Self {
        Self { capacity, flights: VecDeque::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    /// Each one's id, and whether it had been sent before.
    pub(super) fn unanswered(&self) -> Vec<(u16, bool)> {
        let open = self.flights.iter().filter(|flight| flight.answer.is_none());
        open.map(|flight| (flight.packet_id, flight.is_resend)).collect()
    }

    /// Sends the message on under its new topic. False if it is too large, and has been turned away.
    /// `logged_topic` is given back with its answer.
    pub(super) fn forward(
        &mut self,
        message: Publish,
        logged_topic: &str,
        (sender, receiver): (&mut impl End, &mut impl End),
    ) -> Result<bool, Fault> {
        let Publish { qos: came_at, packet_id, dup, .. } = message;
        let qos = came_at.min(self.capacity.max_qos);
        let is_acknowledged = qos != QoS::AtMostOnce;
        let onward = Publish {
            qos,
            dup: dup && is_acknowledged,
            packet_id: if is_acknowledged { packet_id } else { 0 },
            retain: message.retain && self.capacity.retains,
            ..message
        };
        let fits = receiver.publish(onward, self.capacity.max_packet_size);
        let answer = (!fits || !is_acknowledged).then_some(ReasonCode::SUCCESS);
        if came_at != QoS::AtMostOnce {
            let topic = logged_topic.to_owned();
            self.add(
                Flight { packet_id, qos: (came_at, qos), is_resend: dup, topic, answer },
                sender,
            )?;
        }
        Ok(fits)
    }

    /// Answers a message that goes no further.
    pub(super) fn end(&mut self, message: &Publish, sender: &mut impl End) -> Result<(), Fault> {
        let Publish { qos, packet_id, .. } = *message;
        if qos == QoS::AtMostOnce {
            return Ok(());
        }
        let (topic, answer) = (String::new(), Some(ReasonCode::SUCCESS));
        self.add(Flight { packet_id, qos: (qos, qos), is_resend: false, topic, answer }, sender)
    }

    fn add(&mut self, flight: Flight, sender: &mut impl End) -> Result<(), Fault> {
        // The sender has used a packet id twice.
        if self.flights.len() >= usize::from(u16::MAX) {
            return Err(Fault::Unexpected(PacketType::Publish));
        }
        self.flights.push_back(flight);
        self.send_answers(sender);
        Ok(())
    }

    /// Takes the receiver's PUBACK or PUBREC for a message that went on at `qos`, and has the sender
    /// told `reason`. Gives the message's topic, unless there is no such message.
    pub(super) fn answer(
        &mut self,
        (qos, packet_id): (QoS, u16),
        reason: ReasonCode,
        sender: &mut impl End,
    ) -> Option<String> {
        let flight = self.flights.iter_mut().find(|flight| {
            flight.packet_id == packet_id && flight.qos.1 == qos && flight.answer.is_none()
        })?;
        flight.answer = Some(reason);
        let topic = std::mem::take(&mut flight.topic);
        self.send_answers(sender);
        Some(topic)
    }

    fn send_answers(&mut self, sender: &mut impl End) {
        while let Some(&Flight { packet_id, qos: (qos, _), answer: Some(reason), .. }) =
            self.flights.front()
        {
            let kind =
                if qos == QoS::AtLeastOnce { PacketType::PubAck } else { PacketType::PubRec };
            sender.acknowledge(kind, Ack { reason, ..Ack::new(packet_id) });
            self.flights.pop_front();
        }
    }

    /// Takes the sender's PUBREL. The receiver answers it even if it never had the message.
    pub(super) fn release(
        &self,
        packet_id: u16,
        (sender, receiver): (&mut impl End, &mut impl End),
    ) {
        if self.capacity.max_qos == QoS::ExactlyOnce {
            receiver.acknowledge(PacketType::PubRel, Ack::new(packet_id));
        } else {
            sender.acknowledge(PacketType::PubComp, Ack::new(packet_id));
        }
    }
}
