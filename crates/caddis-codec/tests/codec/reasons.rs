//! Each reason code in each packet, against the tables of chapter 3.

use caddis_codec::Version::V5;
use caddis_codec::{ConnAck, Packet, PacketType, QoS, ReasonCode, SubAck};

use crate::support::{FORBIDDEN, V3, assert_both_ways, code, decode, encode, hex, refusal};

const PUBLISH_CODES: &str = "00 10 80 83 87 90 91 97 99";
const SUBACK_CODES: &str = "00 01 02 80 83 87 8F 91 97 9E A1 A2";
const CONNACK_CODES: &str = "00 80 81 82 83 84 85 86 87 88 89 8A 8C 90 95 97 99 9A 9B 9C 9D 9F";
/// Table 3-10 leaves out 0x8C, which table 2-6 allows.
const DISCONNECT_CODES: &str =
    "00 04 80 81 82 83 87 89 8B 8C 8D 8E 8F 90 93 94 95 96 97 98 99 9A 9B 9C 9D 9E 9F A0 A1 A2";

/// A packet type, its codes, its clause, and its bytes before and after the code.
const TABLES: [(PacketType, &str, &str, &str, &str); 9] = [
    (PacketType::ConnAck, CONNACK_CODES, "MQTT-3.2.2-8", "20 03 00", "00"),
    (PacketType::PubAck, PUBLISH_CODES, "MQTT-3.4.2-1", "40 03 00 01", ""),
    (PacketType::PubRec, PUBLISH_CODES, "MQTT-3.5.2-1", "50 03 00 01", ""),
    (PacketType::PubRel, "00 92", "MQTT-3.6.2-1", "62 03 00 01", ""),
    (PacketType::PubComp, "00 92", "MQTT-3.7.2-1", "70 03 00 01", ""),
    (PacketType::SubAck, SUBACK_CODES, "MQTT-3.9.3-2", "90 05 00 01 00 00", ""),
    (PacketType::UnsubAck, "00 11 80 83 87 8F 91", "MQTT-3.11.3-2", "B0 05 00 01 00 00", ""),
    (PacketType::Disconnect, DISCONNECT_CODES, "MQTT-3.14.2-1", "E0 01", ""),
    (PacketType::Auth, "00 18 19", "MQTT-3.15.2-1", "F0 05", "03 15 00 00"),
];

pub(crate) fn codes_of(packet_type: PacketType) -> Vec<u8> {
    TABLES.into_iter().find(|row| row.0 == packet_type).map_or(Vec::new(), |row| hex(row.1))
}

fn last_reason(packet: &Packet) -> ReasonCode {
    match packet {
        Packet::ConnAck(connack) => connack.reason,
        Packet::PubAck(ack) | Packet::PubRec(ack) | Packet::PubRel(ack) | Packet::PubComp(ack) => {
            ack.reason
        }
        Packet::SubAck(ack) | Packet::UnsubAck(ack) => *ack.reasons.last().unwrap(),
        Packet::Disconnect(disconnect) => disconnect.reason,
        Packet::Auth(auth) => auth.reason,
        other => panic!("{other:?} has no reason code"),
    }
}

#[test]
fn a_packet_carries_the_codes_of_its_table_alone() {
    for (packet_type, codes, clause, before, after) in TABLES {
        let (codes, before, after) = (hex(codes), hex(before), hex(after));
        for value in 0..=u8::MAX {
            let bytes = [&before[..], &[value], &after].concat();
            if codes.contains(&value) {
                let packet = decode(V5, &bytes).unwrap();
                assert_eq!(packet.packet_type(), packet_type);
                assert_eq!(last_reason(&packet).as_u8(), value);
                assert_eq!(decode(V5, &encode(V5, &packet).unwrap()), Ok(packet));
            } else {
                assert_eq!(refusal(V5, &bytes), ("Reason Code", FORBIDDEN, clause, before.len()));
            }
        }
    }
}

#[test]
fn a_code_exists_if_some_packet_may_carry_it() {
    let types = (1..=15).filter_map(PacketType::from_u8);
    let tables: Vec<_> = types.map(|packet_type| (packet_type, codes_of(packet_type))).collect();
    for value in 0..=u8::MAX {
        let reason = ReasonCode::from_u8(value);
        assert_eq!(reason.is_some(), tables.iter().any(|(_, codes)| codes.contains(&value)));
        let Some(reason) = reason else { continue };
        assert_eq!(reason.is_failure(), value >= 0x80);
        for (packet_type, codes) in &tables {
            assert_eq!(reason.is_allowed_in(*packet_type), codes.contains(&value), "{reason}");
        }
    }
}

#[test]
fn a_code_displays_its_value_and_name() {
    assert_eq!(ReasonCode::SESSION_TAKEN_OVER.to_string(), "0x8E Session taken over");
    assert_eq!(ReasonCode::granted(QoS::ExactlyOnce).to_string(), "0x02 Granted QoS 2");
}

fn connack(reason: u8) -> Packet {
    Packet::ConnAck(ConnAck { reason: code(reason), ..ConnAck::default() })
}

#[test]
fn connect_return_codes_read_as_the_reason_code_with_their_meaning() {
    for (value, reason) in [0x00, 0x84, 0x85, 0x88, 0x86, 0x87].into_iter().enumerate() {
        assert_both_ways(&V3, &format!("20 02 00 {value:02X}"), &connack(reason));
    }
    for version in V3 {
        for value in 6..=u8::MAX {
            let expected = ("Return Code", FORBIDDEN, "section 3.2.2.3", 3);
            assert_eq!(refusal(version, &[0x20, 2, 0, value]), expected);
        }
    }
}

#[test]
fn every_refusal_is_still_a_refusal_before_5() {
    for version in V3 {
        for &reason in &hex(CONNACK_CODES)[1..] {
            let bytes = encode(version, &connack(reason)).unwrap();
            assert!(matches!(bytes[..], [0x20, 2, 0, 1..=5]), "{reason:02X}: {bytes:02X?}");
        }
        for &reason in &hex(SUBACK_CODES)[3..] {
            let ack = SubAck { packet_id: 1, reasons: vec![code(reason)], ..SubAck::default() };
            assert_eq!(encode(version, &Packet::SubAck(ack)), Ok(hex("90 03 00 01 80")));
        }
    }
}

#[test]
fn a_suback_before_5_has_four_return_codes() {
    for version in V3 {
        for value in (3..=u8::MAX).filter(|&value| value != 0x80) {
            let expected = ("Return Code", FORBIDDEN, "MQTT-3.9.3-2", 4);
            assert_eq!(refusal(version, &[0x90, 3, 0, 1, value]), expected);
        }
    }
}
