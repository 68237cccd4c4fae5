//! Worked examples, from the standards and from captures that tutorials print.

use caddis_codec::Version::{V3_1_1, V5};
use caddis_codec::wire::{FixedHeader, PublishHead};
use caddis_codec::{Connect, Packet, Property, Publish, QoS, Subscribe, Will};

use crate::support::{ALL, V3, assert_both_ways, decode, encode, framed, hex, properties};

const LENGTHS: [(u32, &str); 12] = [
    (0, "00"),
    (64, "40"),
    (127, "7F"),
    (128, "80 01"),
    (321, "C1 02"),
    (364, "EC 02"),
    (16_383, "FF 7F"),
    (16_384, "80 80 01"),
    (25_897, "A9 CA 01"),
    (2_097_151, "FF FF 7F"),
    (2_097_152, "80 80 80 01"),
    (268_435_455, "FF FF FF 7F"),
];

#[test]
fn remaining_lengths_are_read() {
    for (length, words) in LENGTHS {
        let bytes = hex(&format!("30 {words}"));
        for version in ALL {
            let header = FixedHeader::parse(&bytes, version).unwrap().unwrap();
            assert_eq!(header.packet_len(), bytes.len() + length as usize);
        }
    }
}

#[test]
fn remaining_lengths_are_written() {
    assert_eq!(encode(V5, &Packet::PingReq), Ok(hex("C0 00")));
    for &(length, words) in &LENGTHS[1..] {
        let head = PublishHead {
            topic: b"a",
            qos: QoS::AtMostOnce,
            retain: false,
            dup: false,
            packet_id: 0,
            properties: [&[], &[]],
            payload_len: length as usize - 3,
        };
        let mut bytes = Vec::new();
        head.put(V3_1_1, &mut bytes);
        assert_eq!(bytes, hex(&format!("30 {words} 00 01 'a")));
        assert_eq!(head.packet_len(V3_1_1), bytes.len() + head.payload_len);
    }
}

#[test]
fn a_subscription_identifier_is_written_like_a_length() {
    for &(value, words) in &LENGTHS[1..] {
        let list = properties([Property::SubscriptionIdentifier(value)]);
        assert_eq!(list.as_bytes(), hex(&format!("0B {words}")));
        assert_eq!(list.iter().collect::<Vec<_>>(), [Property::SubscriptionIdentifier(value)]);
    }
}

#[test]
fn strings_carry_their_length_in_bytes() {
    let publish = |topic: &str| Packet::Publish(Publish::new(topic, ""));
    assert_both_ways(&V3, "30 06 00 04 4F 54 57 50", &publish("OTWP"));
    assert_both_ways(&V3, "30 07 00 05 41 F0 AA 9B 94", &publish("A\u{2A6D4}"));
}

#[test]
fn connect_with_a_clean_session_and_keepalive() {
    for (client_id, words) in [
        ("python1", "10 13 00 04 4D 51 54 54 04 02 00 3C 00 07 70 79 74 68 6F 6E 31"),
        ("PQRST", "10 11 00 04 4D 51 54 54 04 02 00 3C 00 05 50 51 52 53 54"),
    ] {
        let mut connect = Connect::new(V3_1_1, client_id);
        connect.keep_alive = 60;
        assert_both_ways(&ALL, words, &Packet::Connect(connect.into()));
    }
}

#[test]
fn a_publish_payload_has_no_length_prefix() {
    assert_both_ways(
        &V3,
        "30 11 00 0A 4F 50 45 4E 4C 41 42 50 52 4F 48 45 4C 4C 4F",
        &Packet::Publish(Publish::new("OPENLABPRO", "HELLO")),
    );
}

#[test]
fn subscribe_to_one_filter() {
    let filters = vec![("OPENLABPRO".into(), QoS::AtMostOnce.into())];
    assert_both_ways(
        &V3,
        "82 0F 00 01 00 0A 4F 50 45 4E 4C 41 42 50 52 4F 00",
        &Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() }),
    );
}

#[test]
fn subscribe_to_two_filters() {
    let filters =
        vec![("a/b".into(), QoS::AtLeastOnce.into()), ("c/d".into(), QoS::ExactlyOnce.into())];
    assert_both_ways(
        &[V5],
        "82 0F 00 0A 00 00 03 61 2F 62 01 00 03 63 2F 64 02",
        &Packet::Subscribe(Subscribe { packet_id: 10, filters, ..Subscribe::default() }),
    );
}

fn assert_connect(mut connect: Connect, variable_header: &str, payload: &str) {
    connect.username = Some("u".into());
    connect.password = Some("p".into());
    let bytes = framed(0x10, &[hex(variable_header), hex(payload)].concat());
    let packet = Packet::Connect(connect.into());
    assert_eq!(decode(V5, &bytes).as_ref(), Ok(&packet));
    assert_eq!(encode(V5, &packet), Ok(bytes));
}

#[test]
fn variable_header_of_a_connect_with_credentials() {
    let mut connect = Connect::new(V3_1_1, "c");
    connect.keep_alive = 100;
    assert_connect(connect, "00 04 4D 51 54 54 04 C2 00 64", "00 01 'c 00 01 'u 00 01 'p");
}

#[test]
fn variable_header_of_a_connect_with_a_will_and_session_expiry() {
    let mut connect = Connect::new(V5, "c");
    connect.keep_alive = 10;
    connect.properties = properties([Property::SessionExpiryInterval(10)]);
    connect.will = Some(Will { topic: "w".into(), qos: QoS::AtLeastOnce, ..Will::default() });
    assert_connect(
        connect,
        "00 04 4D 51 54 54 05 CE 00 0A 05 11 00 00 00 0A",
        "00 01 'c 00 00 01 'w 00 00 00 01 'u 00 01 'p",
    );
}
