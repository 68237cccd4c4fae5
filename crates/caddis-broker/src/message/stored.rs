//! A message as it is routed: borrowed from a read buffer, and copied once if anyone must keep it.

use std::sync::Arc;

use bytes::Bytes;
use caddis_codec::{Properties, Property, QoS, wire};

use super::{Budget, Charge, Message, Time, spares};

/// What a stored message costs beyond its bytes: its header and the allocator's.
const OVERHEAD: usize = size_of::<Contents>() + 48;

#[derive(Clone, Copy)]
pub(crate) struct MessageRef<'a> {
    pub(crate) topic: &'a str,
    /// Encoded, and only those that every subscriber gets unaltered.
    pub(crate) properties: &'a [u8],
    pub(crate) payload: &'a [u8],
    pub(crate) qos: QoS,
    pub(crate) retain: bool,
    pub(crate) expires_at: Option<Time>,
}

impl MessageRef<'_> {
    /// As it was published, with the expiry that it has left at `now`.
    pub(crate) fn to_message(self, now: Time) -> Message {
        let expiry =
            self.expires_at.map(|at| Property::MessageExpiryInterval(now.seconds_until(at)));
        Message {
            topic: self.topic.to_owned(),
            payload: Bytes::copy_from_slice(self.payload),
            qos: self.qos,
            retain: self.retain,
            properties: Properties::encode(wire::properties(self.properties).chain(expiry))
                .unwrap_or_default(),
        }
    }

    /// The memory that storing it takes.
    pub(crate) fn size(&self) -> usize {
        OVERHEAD + self.topic.len() + self.properties.len() + self.payload.len()
    }
}

pub(crate) fn is_for_one_hop(property: &Property<'_>) -> bool {
    matches!(property, Property::TopicAlias(_) | Property::SubscriptionIdentifier(_))
}

/// Leaves out the properties that concern one hop only, or that change on the way.
pub(crate) fn forwarded_properties(encoded: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for property in wire::properties(encoded) {
        let dropped = matches!(
            property,
            Property::TopicAlias(_)
                | Property::MessageExpiryInterval(_)
                | Property::WillDelayInterval(_)
        );
        if !dropped {
            // It was decoded, so it can be encoded.
            let _ = wire::put_property(property, &mut kept);
        }
    }
    kept
}

/// A message that is published later than it is made, or again after a wait.
pub(crate) struct OwnedMessage {
    message: Message,
    forwarded: Vec<u8>,
    expiry_interval: Option<u32>,
}

impl OwnedMessage {
    pub(crate) fn new(message: Message) -> Self {
        let expiry_interval = message.properties.iter().find_map(|property| match property {
            Property::MessageExpiryInterval(seconds) => Some(seconds),
            _ => None,
        });
        Self {
            forwarded: forwarded_properties(message.properties.as_bytes()),
            expiry_interval,
            message,
        }
    }

    pub(crate) fn as_given(&self) -> &Message {
        &self.message
    }

    /// The message as it would be published at `now`.
    pub(crate) fn at(&self, now: Time) -> MessageRef<'_> {
        MessageRef {
            topic: &self.message.topic,
            properties: &self.forwarded,
            payload: &self.message.payload,
            qos: self.message.qos,
            retain: self.message.retain,
            expires_at: self.expiry_interval.map(|seconds| now.plus_seconds(seconds)),
        }
    }
}

/// A message in memory of its own, shared by every queue that holds it.
#[derive(Clone)]
pub(crate) struct Stored(Arc<Contents>);

struct Contents {
    /// The topic, the properties and the payload.
    bytes: Vec<u8>,
    /// A packet has less than 256 MiB.
    properties_start: u32,
    payload_start: u32,
    qos: QoS,
    retain: bool,
    expires_at: Option<Time>,
    charge: Charge,
}

impl Drop for Contents {
    fn drop(&mut self) {
        spares::give(std::mem::take(&mut self.bytes));
    }
}

impl Stored {
    fn new(message: &MessageRef<'_>, budget: &Budget) -> Self {
        let parts = [message.topic.as_bytes(), message.properties, message.payload];
        let mut bytes = spares::take(message.size() - OVERHEAD);
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        Self(Arc::new(Contents {
            bytes,
            properties_start: message.topic.len() as u32,
            payload_start: (message.topic.len() + message.properties.len()) as u32,
            qos: message.qos,
            retain: message.retain,
            expires_at: message.expires_at,
            charge: budget.charge(message.size()),
        }))
    }

    pub(crate) fn topic(&self) -> &str {
        str::from_utf8(&self.0.bytes[..self.0.properties_start as usize]).unwrap_or_default()
    }

    fn payload(&self) -> &[u8] {
        &self.0.bytes[self.0.payload_start as usize..]
    }

    /// The payload, after the properties if they are wanted.
    pub(crate) fn tail(&self, with_properties: bool) -> &[u8] {
        if with_properties {
            &self.0.bytes[self.0.properties_start as usize..]
        } else {
            self.payload()
        }
    }

    pub(crate) fn qos(&self) -> QoS {
        self.0.qos
    }

    pub(crate) fn size(&self) -> usize {
        self.0.charge.bytes()
    }

    pub(crate) fn expires_at(&self) -> Option<Time> {
        self.0.expires_at
    }

    pub(crate) fn has_expired(&self, now: Time) -> bool {
        self.0.expires_at.is_some_and(|expires_at| now >= expires_at)
    }

    /// For sending it, or for routing it again.
    pub(crate) fn incoming(&self) -> Incoming<'_> {
        Incoming { message: self.view(), stored: Some(self.clone()) }
    }

    /// The same for every clone, and for no other message while one lives.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    pub(crate) fn view(&self) -> MessageRef<'_> {
        let Contents { bytes, properties_start, payload_start, qos, retain, expires_at, .. } =
            &*self.0;
        MessageRef {
            topic: self.topic(),
            properties: &bytes[*properties_start as usize..*payload_start as usize],
            payload: self.payload(),
            qos: *qos,
            retain: *retain,
            expires_at: *expires_at,
        }
    }
}

/// A message on its way to subscribers. It is stored only when the first of them needs that.
pub(crate) struct Incoming<'a> {
    pub(crate) message: MessageRef<'a>,
    stored: Option<Stored>,
}

impl<'a> Incoming<'a> {
    pub(crate) fn new(message: MessageRef<'a>) -> Self {
        Self { message, stored: None }
    }

    pub(crate) fn stored(&mut self, budget: &Budget) -> Stored {
        self.stored.get_or_insert_with(|| Stored::new(&self.message, budget)).clone()
    }
}
