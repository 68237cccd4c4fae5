//! Messages as MQTT packets, for one connection.

use caddis_codec::wire::{self, PublishHead};
use caddis_codec::{PacketType, Property, ReasonCode, Version};
use foldhash::HashMap;

use super::Output;
use super::output::SPLICE_FROM;
use crate::message::{DeliveryOptions, Incoming, Time};
use crate::transaction::Context;

/// Longer topics get no alias, which bounds what a connection remembers.
const MAX_ALIASED_TOPIC: usize = 1024;
const ALIAS_PROPERTY_LEN: usize = 3;

/// What the client can take, as its CONNECT and the broker's limits decide.
#[derive(Clone, Copy)]
pub(crate) struct ClientLimits {
    pub(crate) version: Version,

    pub(crate) max_packet_size: usize,
    pub(crate) max_aliases: u16,
}

pub(crate) struct Encoder {
    pub(super) limits: ClientLimits,
    pub(super) output: Output,
    aliases: HashMap<Box<str>, u16>,
    /// Reused for the properties that are this subscriber's own.
    own_properties: Vec<u8>,
}

/// The message is larger than the client's Maximum Packet Size.
pub(super) struct TooLarge;

impl Encoder {
    /// `output` holds what must go first, such as the CONNACK.
    pub(crate) fn new(limits: ClientLimits, output: Output) -> Self {
        Self { limits, output, aliases: HashMap::default(), own_properties: Vec::new() }
    }

    pub(super) fn put_ack(&mut self, packet_type: PacketType, id: u16, reason: ReasonCode) {
        wire::put_ack(packet_type, id, reason, self.limits.version, self.output.buffer());
    }

    #[inline]
    pub(super) fn put_publish(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        (packet_id, dup): (u16, bool),
        cx: &Context,
        now: Time,
    ) -> Result<(), TooLarge> {
        let message = incoming.message;
        let ClientLimits { version, max_packet_size, .. } = self.limits;
        let mut head = PublishHead {
            topic: message.topic.as_bytes(),
            qos: options.qos,
            retain: options.retain,
            dup,
            packet_id,
            properties: [message.properties, &[]],
            payload_len: message.payload.len(),
        };
        if version == Version::V5 {
            self.own_properties.clear();
            if let Some(expires_at) = message.expires_at {
                // MQTT-3.3.2-6
                self.add_property(Property::MessageExpiryInterval(now.seconds_until(expires_at)));
            }
            for &identifier in options.identifiers.as_slice() {
                self.add_property(Property::SubscriptionIdentifier(identifier));
            }
            if self.limits.max_aliases > 0 && self.add_alias(message.topic, head) {
                head.topic = &[];
            }
            head.properties[1] = &self.own_properties;
        }
        if head.packet_len(version) > max_packet_size {
            return Err(TooLarge); // MQTT-3.1.2-24
        }

        let buffer = self.output.buffer();
        let has_properties = version == Version::V5;
        if message.payload.len() + if has_properties { message.properties.len() } else { 0 }
            < SPLICE_FROM
        {
            head.put(version, buffer);
            buffer.extend_from_slice(message.payload);
        } else {
            // The subscriber's own properties go first, so that the shared ones run on into the payload.
            head.properties.swap(0, 1);
            head.put_up_to_second_run(version, buffer);
            self.output.splice(incoming.stored(&cx.budget), has_properties, cx);
        }
        self.output.messages += 1;
        self.output.payload_bytes += message.payload.len();
        Ok(())
    }

    fn add_property(&mut self, property: Property<'_>) {
        // These are numbers that were in range when they were decoded.
        let _ = wire::put_property(property, &mut self.own_properties);
    }

    /// Gives the first topics of a connection an alias each. True if the client already knows it.
    fn add_alias(&mut self, topic: &str, head: PublishHead<'_>) -> bool {
        let known = self.aliases.get(topic).copied();
        let is_spent = self.aliases.len() >= usize::from(self.limits.max_aliases);
        if known.is_none() && (is_spent || topic.len() > MAX_ALIASED_TOPIC) {
            return false;
        }
        let alias = known.unwrap_or(self.aliases.len() as u16 + 1);
        self.add_property(Property::TopicAlias(alias));
        let aliased = PublishHead {
            topic: if known.is_some() { &[] } else { head.topic },
            properties: [head.properties[0], &self.own_properties],
            ..head
        };
        // An alias must not cost the client a message that would fit without it.
        if aliased.packet_len(Version::V5) > self.limits.max_packet_size {
            self.own_properties.truncate(self.own_properties.len() - ALIAS_PROPERTY_LEN);
            return false;
        }
        if known.is_none() {
            self.aliases.insert(topic.into(), alias);
        }
        known.is_some()
    }
}
