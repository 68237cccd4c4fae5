//! Unusual forms that are accepted, each beside the usual form that it equals.

use caddis_codec::Version::{V3_1, V5};
use caddis_codec::{Packet, Publish, Version};

use crate::support::{ALL, V3, decode, encode, hex};

#[track_caller]
fn assert_reads_as(version: Version, unusual: &str, usual: &str) {
    let packet = decode(version, &hex(unusual)).unwrap();
    assert_eq!(encode(version, &packet), Ok(hex(usual)));
}

#[test]
fn a_padded_remaining_length_is_accepted_before_5() {
    for version in V3 {
        assert_reads_as(version, "C0 80 00", "C0 00");
        assert_reads_as(version, "30 83 80 80 00 00 01 'a", "30 03 00 01 'a");
    }
}

#[test]
fn a_connect_is_judged_by_the_version_that_it_names() {
    let body = "00 04 'MQTT 04 02 00 00 00 00";
    assert_reads_as(V5, &format!("10 8C 00 {body}"), &format!("10 0C {body}"));
    let body = "00 06 'MQIsdp 03 02 00 00 00 01 'c";
    assert_reads_as(V5, &format!("1F 0F {body}"), &format!("10 0F {body}"));
}

#[test]
fn mqtt_3_1_ignores_unused_header_flags() {
    assert_reads_as(V3_1, "6A 02 00 01", "62 02 00 01");
    assert_reads_as(V3_1, "8A 06 00 01 00 01 'a 00", "82 06 00 01 00 01 'a 00");
    assert_reads_as(V3_1, "CF 00", "C0 00");
}

#[test]
fn mqtt_3_1_ignores_dup_at_qos_0() {
    assert_reads_as(V3_1, "38 03 00 01 'a", "30 03 00 01 'a");
}

#[test]
fn mqtt_3_1_ignores_unused_connect_and_connack_flags() {
    assert_reads_as(
        V3_1,
        "10 0F 00 06 'MQIsdp 03 3B 00 00 00 01 'c",
        "10 0F 00 06 'MQIsdp 03 02 00 00 00 01 'c",
    );
    assert_reads_as(V3_1, "20 02 FF 00", "20 02 00 00");
}

#[test]
fn mqtt_3_1_ignores_the_upper_bits_of_a_requested_qos() {
    assert_reads_as(V3_1, "82 06 00 01 00 01 'a FD", "82 06 00 01 00 01 'a 01");
}

#[test]
fn mqtt_3_1_lets_a_connect_end_before_its_credentials() {
    assert_reads_as(
        V3_1,
        "10 0F 00 06 'MQIsdp 03 C2 00 00 00 01 'c",
        "10 0F 00 06 'MQIsdp 03 02 00 00 00 01 'c",
    );
    assert_reads_as(
        V3_1,
        "10 12 00 06 'MQIsdp 03 C2 00 00 00 01 'c 00 01 'u",
        "10 12 00 06 'MQIsdp 03 82 00 00 00 01 'c 00 01 'u",
    );
}

#[test]
fn success_and_empty_properties_may_be_spelled_out() {
    assert_reads_as(V5, "40 03 00 01 00", "40 02 00 01");
    assert_reads_as(V5, "40 04 00 01 00 00", "40 02 00 01");
    assert_reads_as(V5, "50 04 00 01 80 00", "50 03 00 01 80");
    assert_reads_as(V5, "E0 01 00", "E0 00");
    assert_reads_as(V5, "E0 02 00 00", "E0 00");
    assert_reads_as(V5, "F0 02 00 00", "F0 00");
}

#[test]
fn strings_keep_a_byte_order_mark_control_characters_and_noncharacters() {
    // MQTT-1.5.4-3
    let packet = Packet::Publish(Publish::new("\u{FEFF}a\u{1}\u{9F}\u{FFFF}", ""));
    for version in ALL {
        assert_eq!(decode(version, &encode(version, &packet).unwrap()).as_ref(), Ok(&packet));
    }
}
