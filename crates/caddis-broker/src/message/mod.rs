//! Messages, who they are from, the memory that they are charged to, and the time that they expire by.

mod bridges;
mod budget;
mod delivery;
mod envelope;
mod identity;
mod partition;
mod spares;
mod stored;
mod text;
mod time;

use bytes::Bytes;
use caddis_codec::{Properties, QoS};

pub(crate) use bridges::{BRIDGE_ID_PREFIX, bridge_of_state_topic, bridge_state_topic};
pub(crate) use budget::{Budget, Charge, Space};
pub(crate) use delivery::{Delivery, DeliveryOptions, GroupId, Identifiers};
pub(crate) use envelope::{Envelope, Envelopes, Publisher, SHARDS, own_shard, thread_index};
pub(crate) use identity::Identity;
pub(crate) use partition::{MAX_PARTITIONS, Partition, each_partition, lasting_hash, mix};
pub(crate) use stored::{
    Incoming, MessageRef, OwnedMessage, Stored, forwarded_properties, is_for_one_hop,
};
pub(crate) use text::TOPIC;
pub(crate) use time::{Time, unix_micros};

/// A message that a program publishes or receives through the [`Broker`](crate::Broker) handle.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The topic name.
    pub topic: String,
    /// The payload.
    pub payload: Bytes,
    /// The QoS that it is published at.
    pub qos: QoS,
    /// Whether it is published as a retained message.
    pub retain: bool,
    /// The 5.0 properties of its PUBLISH.
    pub properties: Properties,
}

impl Message {
    /// A QoS 0 message that is not retained.
    pub fn new(topic: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self {
            topic: topic.into(),
            payload: payload.into(),
            qos: QoS::AtMostOnce,
            retain: false,
            properties: Properties::new(),
        }
    }

    /// Sets the QoS.
    #[must_use]
    pub fn with_qos(self, qos: QoS) -> Self {
        Self { qos, ..self }
    }

    /// Sets the retain flag. An empty retained message deletes the one on its topic.
    #[must_use]
    pub fn with_retain(self, retain: bool) -> Self {
        Self { retain, ..self }
    }

    /// Sets the 5.0 properties.
    #[must_use]
    pub fn with_properties(self, properties: Properties) -> Self {
        Self { properties, ..self }
    }
}
