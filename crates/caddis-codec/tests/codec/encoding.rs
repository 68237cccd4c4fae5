//! What the Encoder refuses, and what it leaves out before 5.0.
//!
//! `encode` checks on every refusal that nothing was written.

use bytes::BytesMut;
use caddis_codec::Version::{self, V3_1, V3_1_1, V5};
use caddis_codec::{
    Ack, Auth, Codec, ConnAck, Connect, Disconnect, Packet, Properties, Property, Publish, QoS,
    RetainHandling, SubAck, Subscribe, SubscriptionOptions, Unsubscribe, Will, wire,
};
use tokio_util::codec::Encoder;

use crate::support::{
    ALL, FORBIDDEN, Fault, MALFORMED, V3, code, decode, encode, fault, hex, properties,
};

#[track_caller]
fn refusal(version: Version, packet: &Packet) -> Fault<'static> {
    fault(&encode(version, packet).map(|bytes| bytes.len()).unwrap_err())
}

fn connect(version: Version, change: impl FnOnce(&mut Connect)) -> Packet {
    let mut connect = Connect::new(version, "c");
    change(&mut connect);
    Packet::Connect(connect.into())
}

fn subscribe(filter: &str, options: SubscriptionOptions) -> Packet {
    let filters = vec![(filter.into(), options)];
    Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() })
}

#[test]
fn a_packet_that_no_version_allows_is_refused() {
    let publish = Publish::new("a", "");
    let packets = [
        (Packet::Publish(Publish::new("", "")), "Topic Name"),
        (Packet::Publish(Publish::new("a/#", "")), "Topic Name"),
        (Packet::Publish(Publish::new("a\0", "")), "Topic Name"),
        (Packet::Publish(Publish { qos: QoS::AtLeastOnce, ..publish }), "Packet Identifier"),
        (Packet::PubRel(Ack::new(0)), "Packet Identifier"),
        (subscribe("a#", SubscriptionOptions::default()), "Topic Filter"),
        (Packet::Subscribe(Subscribe { packet_id: 1, ..Default::default() }), "Topic Filter"),
        (Packet::Unsubscribe(Unsubscribe { packet_id: 1, ..Default::default() }), "Topic Filter"),
        (connect(V5, |connect| connect.will = Some(Will::default())), "Will Topic"),
    ];
    for (packet, field) in packets {
        for version in ALL {
            assert_eq!(refusal(version, &packet).0, field, "{version}: {packet:?}");
        }
    }
}

#[test]
fn a_packet_that_its_version_forbids_is_refused() {
    let alias = || properties([Property::TopicAlias(1)]);
    let no_local = SubscriptionOptions { no_local: true, ..Default::default() };
    let refused = ConnAck { session_present: true, reason: code(0x87), ..ConnAck::default() };
    let aliased = Publish { properties: alias(), ..Publish::new("", "") };
    for (version, packet, clause) in [
        (V3_1_1, Packet::Auth(Auth::default()), "section 2.2.1"),
        (V3_1_1, Packet::Publish(aliased), "MQTT-4.7.3-1"),
        (V3_1_1, connect(V3_1_1, |connect| connect.password = Some("p".into())), "MQTT-3.1.2-22"),
        (V5, Packet::Publish(Publish { dup: true, ..Publish::new("a", "") }), "MQTT-3.3.1-2"),
        (V5, Packet::ConnAck(refused), "MQTT-3.2.2-6"),
        (V5, Packet::PubAck(Ack { reason: code(0x92), ..Ack::new(1) }), "MQTT-3.4.2-1"),
        (V5, Packet::PubAck(Ack { properties: alias(), ..Ack::new(1) }), "section 2.2.2.2"),
        (V5, Packet::UnsubAck(SubAck { packet_id: 1, ..SubAck::default() }), "MQTT-3.11.3-2"),
        (V5, subscribe("$share/g/a", no_local), "MQTT-3.8.3-4"),
    ] {
        assert_eq!(refusal(version, &packet).2, clause, "{packet:?}");
    }
}

#[test]
fn a_refused_connect_does_not_change_the_version() {
    let mut codec = Codec::new(V3_1);
    let packet = connect(V5, |connect| connect.will = Some(Will::default()));
    assert!(codec.encode(packet, &mut BytesMut::new()).is_err());
    assert_eq!(codec.version(), V3_1);
}

#[test]
fn strings_and_binary_data_run_to_65_535_bytes() {
    let packet = connect(V5, |connect| {
        connect.client_id = "c".repeat(65_535);
        connect.password = Some(vec![0; 65_535].into());
    });
    assert_eq!(decode(V5, &encode(V5, &packet).unwrap()), Ok(packet));

    let packet = connect(V5, |connect| connect.client_id = "c".repeat(65_536));
    assert_eq!(refusal(V5, &packet), ("Client Identifier", MALFORMED, "section 1.5.4", 13));
    let packet = connect(V5, |connect| connect.password = Some(vec![0; 65_536].into()));
    assert_eq!(refusal(V5, &packet), ("Password", MALFORMED, "section 1.5.6", 16));
    let packet = Packet::Publish(Publish::new("a".repeat(65_536), ""));
    assert_eq!(refusal(V5, &packet), ("Topic Name", MALFORMED, "section 1.5.4", 2));
}

#[test]
fn an_offset_counts_the_fixed_header_as_it_does_in_decoding() {
    let plain = SubscriptionOptions::default();
    assert_eq!(
        refusal(V5, &subscribe("\0", plain)),
        ("Topic Filter", MALFORMED, "MQTT-1.5.4-2", 5)
    );
    assert_eq!(
        refusal(V5, &subscribe("a#", plain)),
        ("Topic Filter", MALFORMED, "MQTT-4.7.1-1", 5)
    );
    let packet = Packet::PubAck(Ack::new(0));
    assert_eq!(refusal(V5, &packet), ("Packet Identifier", FORBIDDEN, "MQTT-2.2.1-5", 2));
}

#[test]
fn a_remaining_length_grows_by_a_byte_at_each_boundary() {
    for (length, words) in [(127, "7F"), (128, "80 01"), (16_383, "FF 7F"), (16_384, "80 80 01")] {
        let packet = subscribe(&"a".repeat(length - 5), SubscriptionOptions::default());
        let bytes = encode(V3_1_1, &packet).unwrap();
        assert!(bytes.starts_with(&hex(&format!("82 {words} 00 01"))), "{length}");
        assert_eq!(decode(V3_1_1, &bytes), Ok(packet));
    }
}

#[test]
fn a_payload_one_byte_too_large_to_frame_is_refused() {
    // Zeroed memory that is never touched costs next to nothing.
    let packet = Packet::Publish(Publish::new("a", vec![0; 268_435_455 - 3]));
    assert_eq!(refusal(V5, &packet), ("Remaining Length", MALFORMED, "section 1.5.5", 1));
}

#[test]
fn a_property_with_no_encoding_is_refused() {
    let long = "a".repeat(65_536);
    for (property, clause) in [
        (Property::ContentType(&long), "section 1.5.4"),
        (Property::CorrelationData(long.as_bytes()), "section 1.5.6"),
        (Property::UserProperty(("name", "\0")), "MQTT-1.5.4-2"),
        (Property::SubscriptionIdentifier(268_435_456), "section 1.5.5"),
    ] {
        let error = Properties::encode([Property::TopicAlias(1), property]).unwrap_err();
        assert_eq!(fault(&error), (property.name(), MALFORMED, clause, 3));

        let mut out = vec![0xAA];
        assert!(wire::put_property(property, &mut out).is_err());
        assert_eq!(out, [0xAA]);
    }
}

#[test]
fn put_packet_writes_nothing_when_a_late_field_is_too_long() {
    let mut out = vec![0xAA];
    let packet = connect(V5, |connect| connect.username = Some("u".repeat(65_536)));
    assert!(wire::put_packet(&packet, V5, &mut out).is_err());
    assert_eq!(out, [0xAA]);
}

#[test]
fn what_only_5_can_say_is_left_out_before_5() {
    let user = || properties([Property::UserProperty(("k", "v"))]);
    let options = SubscriptionOptions {
        qos: QoS::AtLeastOnce,
        no_local: true,
        retain_as_published: true,
        retain_handling: RetainHandling::Never,
    };
    let unsuback = SubAck { packet_id: 1, reasons: vec![code(0x11)], properties: user() };
    for (packet, words) in [
        (Packet::ConnAck(ConnAck { properties: user(), ..ConnAck::default() }), "20 02 00 00"),
        (
            Packet::Publish(Publish { properties: user(), ..Publish::new("a", "") }),
            "30 03 00 01 'a",
        ),
        (
            Packet::PubAck(Ack { packet_id: 1, reason: code(0x87), properties: user() }),
            "40 02 00 01",
        ),
        (subscribe("a", options), "82 06 00 01 00 01 'a 01"),
        (Packet::UnsubAck(unsuback), "B0 02 00 01"),
        (Packet::Disconnect(Disconnect { reason: code(0x8B), properties: user() }), "E0 00"),
    ] {
        for version in V3 {
            assert_eq!(encode(version, &packet), Ok(hex(words)));
        }
    }
    let resumed = Packet::ConnAck(ConnAck { session_present: true, ..ConnAck::default() });
    assert_eq!(encode(V3_1, &resumed), Ok(hex("20 02 00 00")));
}
