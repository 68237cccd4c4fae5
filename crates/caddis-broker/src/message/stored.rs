//! A message as it is routed: borrowed from a read buffer, and copied once if anyone must keep it.

use bytes::Bytes;
use caddis_codec::{Properties, Property, QoS, wire};
use triomphe::{Arc, ThinArc};

use super::{Budget, Charge, Envelope, Envelopes, Message, Publisher, Time, spares};

/// What a stored message counts for beyond its bytes: its head and the allocator's. Saved queues
/// hold sums of it, so it is part of the store's format.
const OVERHEAD: usize = 120;
const _: () = assert!(size_of::<Head>() + 32 <= OVERHEAD);

/// To copy these is several times as fast as to fill an allocation from an iterator.
static ZEROS: [u8; spares::SMALLEST] = [0; spares::SMALLEST];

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
pub(crate) struct Stored(ThinArc<Head, u8>);

/// The topic, the properties and the payload follow it in the same allocation, unless they are large.
struct Head {
    large: Option<Box<Large>>,
    /// A packet has less than 256 MiB.
    properties_start: u32,
    payload_start: u32,
    qos: QoS,
    retain: bool,
    expires_at: Option<Time>,
    envelope: Envelope,
    charge: Charge,
}

struct Large(Vec<u8>);

impl Drop for Large {
    fn drop(&mut self) {
        spares::give(std::mem::take(&mut self.0));
    }
}

impl Stored {
    pub(crate) fn new(message: &MessageRef<'_>, envelope: Envelope, budget: &Budget) -> Self {
        let names = envelope.publisher.as_deref().map_or(0, Publisher::size);
        let parts = [message.topic.as_bytes(), message.properties, message.payload];
        let length = message.size() - OVERHEAD;
        let large = (length >= spares::SMALLEST).then(|| {
            let mut bytes = spares::take(length);
            parts.iter().for_each(|part| bytes.extend_from_slice(part));
            Box::new(Large(bytes))
        });
        let blank = &ZEROS[..if large.is_some() { 0 } else { length }];
        let head = Head {
            large,
            properties_start: message.topic.len() as u32,
            payload_start: (message.topic.len() + message.properties.len()) as u32,
            qos: message.qos,
            retain: message.retain,
            expires_at: message.expires_at,
            envelope,
            charge: budget.charge(message.size() + names),
        };
        let mut stored = ThinArc::from_header_and_slice(head, blank);
        stored.with_arc_mut(|unshared| {
            let mut room = Arc::get_mut(unshared).map(|it| it.slice_mut()).unwrap_or_default();
            for part in parts {
                if let Some(place) = room.split_off_mut(..part.len()) {
                    place.copy_from_slice(part);
                }
            }
        });
        Self(stored)
    }

    #[inline]
    fn head(&self) -> &Head {
        &self.0.header.header
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        self.head().large.as_ref().map_or(&self.0.slice, |large| &large.0)
    }

    pub(crate) fn topic(&self) -> &str {
        str::from_utf8(&self.bytes()[..self.head().properties_start as usize]).unwrap_or_default()
    }

    /// The payload, after the properties if they are wanted.
    pub(crate) fn tail(&self, with_properties: bool) -> &[u8] {
        let head = self.head();
        let start = if with_properties { head.properties_start } else { head.payload_start };
        &self.bytes()[start as usize..]
    }

    pub(crate) fn qos(&self) -> QoS {
        self.head().qos
    }

    pub(crate) fn envelope(&self) -> &Envelope {
        &self.head().envelope
    }

    pub(crate) fn is_from(&self, client_id: &str) -> bool {
        self.envelope().publisher.as_ref().is_some_and(|from| *from.client_id == *client_id)
    }

    /// What it counts for in a queue.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        OVERHEAD + self.bytes().len()
    }

    /// What it takes of the memory budget.
    pub(crate) fn memory(&self) -> usize {
        self.head().charge.bytes()
    }

    pub(crate) fn expires_at(&self) -> Option<Time> {
        self.head().expires_at
    }

    pub(crate) fn has_expired(&self, now: Time) -> bool {
        self.expires_at().is_some_and(|expires_at| now >= expires_at)
    }

    /// For sending it, or for routing it again.
    pub(crate) fn incoming(&self) -> Incoming<'_> {
        Incoming { message: self.view(), source: Source::Stored(self) }
    }

    /// The same for every clone, and for no other message while one lives.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    pub(crate) fn view(&self) -> MessageRef<'_> {
        let Head { properties_start, payload_start, qos, retain, expires_at, .. } = self.head();
        MessageRef {
            topic: self.topic(),
            properties: &self.bytes()[*properties_start as usize..*payload_start as usize],
            payload: self.tail(false),
            qos: *qos,
            retain: *retain,
            expires_at: *expires_at,
        }
    }
}

/// A message on its way to subscribers. It is stored only when the first of them needs that.
pub(crate) struct Incoming<'a> {
    pub(crate) message: MessageRef<'a>,
    source: Source<'a>,
}

enum Source<'a> {
    Stored(&'a Stored),
    New {
        envelopes: &'a Envelopes,
        publisher: Option<&'a std::sync::Arc<Publisher>>,
        now: Time,
        stored: Option<Stored>,
        has_one_holder: bool,
    },
}

impl<'a> Incoming<'a> {
    #[inline]
    pub(crate) fn new(
        message: MessageRef<'a>,
        publisher: Option<&'a std::sync::Arc<Publisher>>,
        envelopes: &'a Envelopes,
        now: Time,
    ) -> Self {
        Self {
            message,
            source: Source::New { envelopes, publisher, now, stored: None, has_one_holder: false },
        }
    }

    /// It will be stored at most once, so no reference need be kept for a second time.
    #[inline]
    pub(crate) fn expect_one_holder(&mut self) {
        if let Source::New { has_one_holder, .. } = &mut self.source {
            *has_one_holder = true;
        }
    }

    #[inline]
    pub(crate) fn stored(&mut self, budget: &Budget) -> Stored {
        match &mut self.source {
            Source::Stored(stored) => (*stored).clone(),
            Source::New { envelopes, publisher, now, stored, has_one_holder } => {
                let store = || Stored::new(&self.message, envelopes.make(*publisher, *now), budget);
                if *has_one_holder { store() } else { stored.get_or_insert_with(store).clone() }
            }
        }
    }
}
