//! The packets that the cases send.

use anyhow::Result;
use caddis_codec::{Connect, Packet, Properties, Property, Publish, QoS, Subscribe, Version, Will};

pub(in crate::compare) fn clean(client_id: &str) -> Connect {
    Connect::new(Version::V3_1_1, client_id)
}

pub(in crate::compare) fn persistent(client_id: &str) -> Connect {
    let mut connect = clean(client_id);
    connect.clean_start = false;
    connect
}

/// A persistent 5.0 client that takes `window` unacknowledged messages.
pub(in crate::compare) fn windowed(client_id: &str, window: u16) -> Result<Connect> {
    let mut connect = persistent(client_id);
    connect.version = Version::V5;
    connect.properties = Properties::encode([
        Property::SessionExpiryInterval(3600),
        Property::ReceiveMaximum(window),
    ])?;
    Ok(connect)
}

pub(in crate::compare) fn device(number: u64) -> Connect {
    persistent(&format!("device-{number}"))
}

/// The topic that only that device subscribes to.
pub(in crate::compare) fn inbox(number: u64) -> String {
    format!("inbox/{number}")
}

pub(in crate::compare) fn with_will(mut connect: Connect, topic: &str, number: u64) -> Connect {
    let Publish { topic, payload, qos, .. } = numbered(topic, number, 8);
    connect.will = Some(Will { topic, payload, qos, ..Will::default() });
    connect
}

pub(in crate::compare) fn subscribe(filters: Vec<String>) -> Packet {
    let filters = filters.into_iter().map(|filter| (filter, QoS::AtLeastOnce.into())).collect();
    Packet::Subscribe(Subscribe { packet_id: u16::MAX, filters, ..Subscribe::default() })
}

/// A QoS 1 message that starts with its number, as those of `Client::fill` do.
pub(in crate::compare) fn numbered(
    topic: impl Into<String>,
    number: u64,
    length: usize,
) -> Publish {
    let mut payload = number.to_be_bytes().to_vec();
    payload.resize(length, b'.');
    Publish { qos: QoS::AtLeastOnce, packet_id: 1, ..Publish::new(topic, payload) }
}

/// The same, retained and at QoS 0.
pub(in crate::compare) fn reading(topic: String, number: u64, length: usize) -> Packet {
    let message = numbered(topic, number, length);
    Packet::Publish(Publish { qos: QoS::AtMostOnce, packet_id: 0, retain: true, ..message })
}

pub(in crate::compare) fn number_in(payload: &[u8]) -> Option<u64> {
    payload.first_chunk().copied().map(u64::from_be_bytes)
}
