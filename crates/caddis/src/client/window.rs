//! The messages that were published and have no answer yet.

use std::collections::HashMap;

use caddis_codec::{Ack, Packet, Publish, QoS};

use super::Link;
use crate::failure::Failure;

const MAX_MESSAGES: usize = 500;
/// A broker that holds messages back reads only so far past them, and a ping must still reach it.
const MAX_BYTES: usize = 128 * 1024;

#[derive(Default)]
pub(crate) struct Window {
    /// By Packet Identifier.
    unanswered: HashMap<u16, Publish>,
    bytes: usize,
}

impl Window {
    pub(crate) fn is_empty(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub(crate) fn has_room(&self, link: &Link) -> bool {
        self.unanswered.len() < MAX_MESSAGES.min(link.capacity.receive_maximum.into())
            && self.bytes < MAX_BYTES
    }

    /// Sends it at `qos`, whatever its own is. False if it is larger than the broker takes.
    pub(crate) fn publish(
        &mut self,
        link: &mut Link,
        message: &Publish,
        qos: QoS,
    ) -> Result<bool, Failure> {
        let packet_id = if qos == QoS::AtMostOnce { 0 } else { link.new_id() };
        let fits =
            link.send_if_it_fits(&Packet::Publish(Publish { qos, packet_id, ..message.clone() }))?;
        if fits && qos != QoS::AtMostOnce {
            self.bytes += size(message);
            if self.unanswered.insert(packet_id, message.clone()).is_some() {
                return Err(link.failure("it left a message unacknowledged"));
            }
        }
        Ok(fits)
    }

    /// Gives the message that this packet is the last answer to, with that answer.
    pub(crate) fn take_answer(
        &mut self,
        link: &mut Link,
        packet: Packet,
    ) -> Result<Option<(Publish, Ack)>, Failure> {
        let ack = match packet {
            Packet::PubRec(ack) if !ack.reason.is_failure() => {
                return link.send(&Packet::PubRel(Ack::new(ack.packet_id))).map(|()| None);
            }
            Packet::PubAck(ack) | Packet::PubRec(ack) | Packet::PubComp(ack) => ack,
            _ => return Ok(None),
        };
        let message = self.unanswered.remove(&ack.packet_id);
        self.bytes -= message.as_ref().map_or(0, size);
        Ok(message.map(|message| (message, ack)))
    }
}

fn size(message: &Publish) -> usize {
    message.topic.len() + message.properties.as_bytes().len() + message.payload.len()
}
