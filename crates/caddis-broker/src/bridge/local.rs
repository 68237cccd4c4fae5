//! This broker's end of a link: the bridge's session, which it consumes and publishes through.

use caddis_codec::wire::PublishHead;
use caddis_codec::{PacketType, Publish, Version};

use super::lane::End;
use crate::events::CloseCause;
use crate::local::{Consumer, Item, Publisher};
use crate::message::{Message, Time};
use crate::queue::Entry;

pub(super) struct Local {
    pub(super) consumer: Consumer,
    pub(super) publisher: Publisher,
    /// The far broker has answered a message out of turn.
    pub(super) wrong_ack: Option<PacketType>,
}

pub(super) enum Outgoing {
    Message(Publish),
    Release(u16),
}

impl Local {
    pub(super) fn new(consumer: Consumer) -> Self {
        Self { publisher: Publisher::new(&consumer), consumer, wrong_ack: None }
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.publisher.is_backed_up(&self.consumer)
    }

    /// A message keeps the packet id that its queue gave it.
    pub(super) fn next_outgoing(&mut self, now: Time) -> Option<Outgoing> {
        Some(match self.consumer.next()? {
            Item::Release(packet_id) => Outgoing::Release(packet_id),
            Item::Message(Entry { delivery, packet_id, is_resend: dup }) => {
                let Message { topic, payload, qos, retain, properties } = delivery.to_message(now);
                Outgoing::Message(Publish {
                    topic,
                    payload,
                    qos,
                    retain,
                    properties,
                    packet_id,
                    dup,
                })
            }
        })
    }

    pub(super) fn close(mut self, cause: &CloseCause) {
        self.publisher.finish(&self.consumer);
        self.consumer.close(cause);
    }
}

impl End for Local {
    fn publish(&mut self, message: &Publish, limit: usize) -> bool {
        let head = PublishHead {
            topic: message.topic.as_bytes(),
            qos: message.qos,
            retain: message.retain,
            dup: message.dup,
            packet_id: message.packet_id,
            properties: [message.properties.as_bytes(), &[]],
            payload_len: message.payload.len(),
        };
        let fits = head.packet_len(Version::V5) <= limit;
        if fits {
            self.publisher.publish(message.clone(), &self.consumer);
        }
        fits
    }

    fn acknowledge(&mut self, kind: PacketType, packet_id: u16) {
        if kind == PacketType::PubRel {
            self.publisher.release(packet_id);
        } else if !self.consumer.acknowledge(kind, packet_id) {
            self.wrong_ack = Some(kind);
        }
    }
}
