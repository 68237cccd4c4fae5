//! Short ways to say the packets that the tests send.

pub(super) use caddis_codec::QoS::{AtLeastOnce as Q1, AtMostOnce as Q0, ExactlyOnce as Q2};
pub(super) use caddis_codec::{
    Ack, Connect, Packet, Property, Publish, ReasonCode, SubscriptionOptions, Version,
};
use caddis_codec::{Disconnect, Properties, QoS, Subscribe, Unsubscribe, Will};

pub(super) use super::world::{Device, World};
pub(super) use crate::events::DropCause;

pub(super) fn properties<'a>(list: impl IntoIterator<Item = Property<'a>>) -> Properties {
    Properties::encode(list).unwrap()
}

pub(super) fn list(properties: &Properties) -> Vec<Property<'_>> {
    properties.iter().collect()
}

pub(super) fn connect<'a>(
    client_id: &str,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Connect {
    let mut connect = Connect::new(Version::V5, client_id);
    connect.properties = properties(list);
    connect
}

/// Resumes or starts a session that lasts `expiry` seconds.
pub(super) fn resume<'a>(
    client_id: &str,
    expiry: u32,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Connect {
    let mut connect =
        connect(client_id, list.into_iter().chain([Property::SessionExpiryInterval(expiry)]));
    connect.clean_start = false;
    connect
}

pub(super) fn with_will<'a>(
    mut connect: Connect,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Connect {
    let properties = properties(list);
    connect.will = Some(Will {
        topic: "status".into(),
        payload: "gone".into(),
        qos: Q1,
        retain: false,
        properties,
    });
    connect
}

pub(super) fn message(topic: &str, payload: impl ToString, qos: QoS) -> Publish {
    Publish { qos, ..Publish::new(topic, payload.to_string()) }
}

/// A numbered message of 1,000 bytes.
pub(super) fn kilobyte(topic: &str, number: usize, qos: QoS) -> Publish {
    message(topic, format!("{number:<1000}"), qos)
}

pub(super) fn retained(topic: &str, payload: impl ToString, qos: QoS) -> Publish {
    Publish { retain: true, ..message(topic, payload, qos) }
}

pub(super) fn having<'a>(
    publish: Publish,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Publish {
    Publish { properties: properties(list), ..publish }
}

pub(super) fn subscribe<'a>(
    filter: &str,
    options: impl Into<SubscriptionOptions>,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Packet {
    let filters = vec![(filter.to_owned(), options.into())];
    Packet::Subscribe(Subscribe { packet_id: 60_000, filters, properties: properties(list) })
}

pub(super) fn unsubscribe(filter: &str) -> Packet {
    Packet::Unsubscribe(Unsubscribe {
        packet_id: 60_001,
        filters: vec![filter.into()],
        ..Unsubscribe::default()
    })
}

pub(super) fn disconnect<'a>(
    reason: ReasonCode,
    list: impl IntoIterator<Item = Property<'a>>,
) -> Packet {
    Packet::Disconnect(Disconnect { reason, properties: properties(list) })
}

pub(super) fn numbers(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}

pub(super) fn drops(client_id: &str, cause: DropCause, count: usize) -> Vec<(String, DropCause)> {
    vec![(client_id.to_owned(), cause); count]
}

/// Leaves an offline session that is subscribed to `filter`.
pub(super) fn park(world: &World, client_id: &str, filter: &str, qos: QoS) {
    let device = world.connect_with(resume(client_id, 3600, []));
    device.subscribe(filter, qos);
    device.vanish();
}
