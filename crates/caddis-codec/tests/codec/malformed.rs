//! Packets that break a rule, with the field, reason code, clause and offset of each error.

use caddis_codec::Version::{self, V3_1, V3_1_1, V5};

use crate::support::{FORBIDDEN, Fault, MALFORMED, V3, decode, framed, hex, refusal};

const LENGTH: &str = "Remaining Length";
const ID: &str = "Packet Identifier";

#[track_caller]
fn assert_refused(versions: &[Version], rows: &[(&str, Fault<'_>)]) {
    for &version in versions {
        for (words, fault) in rows {
            assert_eq!(refusal(version, &hex(words)), *fault, "{version}: {words}");
        }
    }
}

/// Each row is a CONNECT from its flags on. The codec starts out in another version.
#[track_caller]
fn assert_connect_refused(version: Version, rows: &[(&str, Fault<'_>)]) {
    let (protocol, other) = match version {
        V3_1 => ("00 06 'MQIsdp 03", V5),
        V3_1_1 => ("00 04 'MQTT 04", V5),
        _ => ("00 04 'MQTT 05", V3_1),
    };
    for (words, fault) in rows {
        let bytes = framed(0x10, &hex(&format!("{protocol} {words}")));
        assert_eq!(refusal(other, &bytes), *fault, "{version}: {words}");
    }
}

#[test]
fn bad_fixed_headers() {
    assert_refused(
        &[V5],
        &[
            ("00", ("Packet Type", MALFORMED, "section 2.1.2", 0)),
            ("30 FF FF FF FF", (LENGTH, MALFORMED, "section 1.5.5", 1)),
            ("C0 80 00", (LENGTH, MALFORMED, "MQTT-1.5.5-1", 1)),
            ("30 FF FF 80 00", (LENGTH, MALFORMED, "MQTT-1.5.5-1", 1)),
        ],
    );
    assert_refused(
        &V3,
        &[
            ("00", ("Packet Type", MALFORMED, "section 2.2.1", 0)),
            ("F0 00", ("Packet Type", MALFORMED, "section 2.2.1", 0)),
            ("30 80 80 80 80", (LENGTH, MALFORMED, "section 2.2.3", 1)),
            ("10 8D 00 00 04 'MQTT 05 02 00 00 00 00 00", (LENGTH, MALFORMED, "MQTT-1.5.5-1", 1)),
        ],
    );
}

#[test]
fn every_wrong_set_of_reserved_flags() {
    for (version, level, clause) in [(V3_1_1, 4, "MQTT-2.2.2-2"), (V5, 5, "MQTT-2.1.3-1")] {
        let last_type = if version == V5 { 15 } else { 14 };
        for number in (1..=last_type).filter(|&number| number != 3) {
            let right = if matches!(number, 6 | 8 | 10) { 2 } else { 0 };
            for flags in (0..16).filter(|&flags| flags != right) {
                let bytes = framed(number << 4 | flags, &hex(&format!("00 04 'MQTT 0{level}")));
                assert_eq!(refusal(version, &bytes), ("Flags", MALFORMED, clause, 0));
            }
        }
    }
}

#[test]
fn bytes_after_the_last_field() {
    let v5 = |offset| (LENGTH, MALFORMED, "section 2.1.4", offset);
    let v3 = |offset| (LENGTH, MALFORMED, "section 2.2.3", offset);
    assert_refused(
        &[V5],
        &[
            ("10 0E 00 04 'MQTT 05 02 00 00 00 00 00 FF", v5(15)),
            ("20 04 00 00 00 FF", v5(5)),
            ("40 05 00 01 00 00 FF", v5(6)),
            ("C0 01 00", v5(2)),
            ("D0 01 00", v5(2)),
            ("E0 03 00 00 FF", v5(4)),
            ("F0 03 00 00 FF", v5(4)),
        ],
    );
    assert_refused(
        &V3,
        &[
            ("20 03 00 00 00", v3(4)),
            ("40 03 00 01 00", v3(4)),
            ("B0 03 00 01 00", v3(4)),
            ("E0 01 00", v3(2)),
        ],
    );
}

#[test]
fn fields_that_run_past_the_packet() {
    for (versions, clause) in [(&V3[..], "section 2.2.3"), (&[V5], "section 2.1.4")] {
        assert_refused(
            versions,
            &[
                ("20 00", ("Connect Acknowledge Flags", MALFORMED, clause, 2)),
                ("30 00", ("Topic Name", MALFORMED, clause, 2)),
                ("30 01 00", ("Topic Name", MALFORMED, clause, 2)),
                ("30 03 FF FF 'a", ("Topic Name", MALFORMED, clause, 2)),
                ("32 04 00 01 'a 00", (ID, MALFORMED, clause, 5)),
                ("40 00", (ID, MALFORMED, clause, 2)),
            ],
        );
    }
    assert_refused(
        &[V5],
        &[
            ("20 01 00", ("Reason Code", MALFORMED, "section 2.1.4", 3)),
            ("82 06 00 01 00 00 01 'a", ("Subscription Options", MALFORMED, "section 2.1.4", 8)),
        ],
    );
}

#[test]
fn bad_strings() {
    for (versions, ill_formed, null) in
        [(&V3[..], "MQTT-1.5.3-1", "MQTT-1.5.3-2"), (&[V5], "MQTT-1.5.4-1", "MQTT-1.5.4-2")]
    {
        let topic = |clause| ("Topic Name", MALFORMED, clause, 2);
        assert_refused(
            versions,
            &[
                ("30 04 00 01 FF 00", topic(ill_formed)),
                ("30 05 00 02 C0 80 00", topic(ill_formed)),
                ("30 05 00 02 E2 82 00", topic(ill_formed)),
                ("30 06 00 03 ED A0 80 00", topic(ill_formed)),
                ("30 07 00 04 F4 90 80 80 00", topic(ill_formed)),
                ("30 06 00 03 'a 00 'b 00", topic(null)),
            ],
        );
    }
}

#[test]
fn packet_identifier_0() {
    for (versions, request, ack, suback) in [
        (&V3[..], "MQTT-2.3.1-1", "MQTT-2.3.1-6", "MQTT-2.3.1-7"),
        (&[V5], "MQTT-2.2.1-3", "MQTT-2.2.1-5", "MQTT-2.2.1-6"),
    ] {
        assert_refused(
            versions,
            &[
                ("32 06 00 01 'a 00 00 00", (ID, FORBIDDEN, request, 5)),
                ("82 02 00 00", (ID, FORBIDDEN, request, 2)),
                ("A2 02 00 00", (ID, FORBIDDEN, request, 2)),
                ("40 02 00 00", (ID, FORBIDDEN, ack, 2)),
                ("50 02 00 00", (ID, FORBIDDEN, ack, 2)),
                ("62 02 00 00", (ID, FORBIDDEN, ack, 2)),
                ("70 02 00 00", (ID, FORBIDDEN, ack, 2)),
                ("90 02 00 00", (ID, FORBIDDEN, suback, 2)),
                ("B0 02 00 00", (ID, FORBIDDEN, suback, 2)),
            ],
        );
    }
}

#[test]
fn unknown_protocols() {
    assert_refused(
        &[V3_1_1, V5],
        &[
            ("10 07 00 04 'mqtt 04", ("Protocol Name", MALFORMED, "MQTT-3.1.2-1", 2)),
            ("10 07 00 04 'MQTT 03", ("Protocol Level", 0x84, "MQTT-3.1.2-2", 8)),
            ("10 07 00 04 'MQTT 06", ("Protocol Level", 0x84, "MQTT-3.1.2-2", 8)),
            ("10 09 00 06 'MQIsdp 04", ("Protocol Level", 0x84, "MQTT-3.1.2-2", 10)),
        ],
    );
}

#[test]
fn bad_connect_flags() {
    let flags = |clause| ("Connect Flags", MALFORMED, clause, 9);
    assert_connect_refused(
        V5,
        &[
            ("03", flags("MQTT-3.1.2-3")),
            ("0A", flags("MQTT-3.1.2-11")),
            ("1A", flags("MQTT-3.1.2-11")),
            ("1E", flags("MQTT-3.1.2-12")),
            ("22", flags("MQTT-3.1.2-13")),
        ],
    );
    assert_connect_refused(
        V3_1_1,
        &[
            ("03", flags("MQTT-3.1.2-3")),
            ("12", flags("MQTT-3.1.2-13")),
            ("1E", flags("MQTT-3.1.2-14")),
            ("22", flags("MQTT-3.1.2-15")),
            ("42", flags("MQTT-3.1.2-22")),
        ],
    );
    let flags = |clause| ("Connect Flags", MALFORMED, clause, 11);
    assert_connect_refused(V3_1, &[("1E", flags("MQTT-3.1.2-14")), ("42", flags("MQTT-3.1.2-22"))]);
}

#[test]
fn a_connect_without_the_fields_that_it_announces() {
    assert_connect_refused(
        V5,
        &[
            ("02 00 00 00", ("Client Identifier", MALFORMED, "MQTT-3.1.3-3", 13)),
            ("06 00 00 00 00 00", ("Will Property Length", MALFORMED, "MQTT-2.2.2-1", 15)),
            ("06 00 00 00 00 00 00", ("Will Topic", MALFORMED, "MQTT-3.1.2-9", 16)),
            ("06 00 00 00 00 00 00 00 01 'w", ("Will Payload", MALFORMED, "MQTT-3.1.2-9", 19)),
            ("82 00 00 00 00 00", ("User Name", MALFORMED, "MQTT-3.1.2-17", 15)),
            ("42 00 00 00 00 00", ("Password", MALFORMED, "MQTT-3.1.2-19", 15)),
        ],
    );
    assert_connect_refused(
        V3_1_1,
        &[
            ("02 00 00", ("Client Identifier", MALFORMED, "MQTT-3.1.3-3", 12)),
            ("06 00 00 00 00", ("Will Topic", MALFORMED, "MQTT-3.1.2-9", 14)),
            ("82 00 00 00 00", ("User Name", MALFORMED, "MQTT-3.1.2-19", 14)),
            ("C2 00 00 00 00 00 00", ("Password", MALFORMED, "MQTT-3.1.2-21", 16)),
        ],
    );
}

#[test]
fn bad_connect_payloads() {
    assert_connect_refused(
        V5,
        &[
            ("02 00 00 00 00 01 FF", ("Client Identifier", MALFORMED, "MQTT-1.5.4-1", 13)),
            ("82 00 00 00 00 00 00 01 00", ("User Name", MALFORMED, "MQTT-1.5.4-2", 15)),
            ("06 00 00 00 00 00 00 00 00 00 00", ("Will Topic", FORBIDDEN, "MQTT-4.7.3-1", 16)),
            ("06 00 00 00 00 00 00 00 01 '# 00 00", ("Will Topic", FORBIDDEN, "MQTT-4.7.0-1", 16)),
        ],
    );
    assert_connect_refused(
        V3_1_1,
        &[("06 00 00 00 00 00 01 '+ 00 00", ("Will Topic", FORBIDDEN, "MQTT-4.7.1-1", 14))],
    );
}

#[test]
fn authentication_without_a_method() {
    let data = ("Authentication Data", FORBIDDEN, "section 3.1.2.11.10", 15);
    assert_connect_refused(V5, &[("02 00 00 05 17 01 16 00 00 00 00", data)]);
    let method = |offset| ("Authentication Method", FORBIDDEN, "section 3.15.2.2.2", offset);
    assert_refused(
        &[V5],
        &[("F0 01 18", method(3)), ("F0 02 19 00", method(4)), ("F0 05 00 03 16 00 00", method(7))],
    );
}

#[test]
fn bad_connacks() {
    const FLAGS: &str = "Connect Acknowledge Flags";
    assert_refused(
        &[V5],
        &[
            ("20 03 02 00 00", (FLAGS, MALFORMED, "MQTT-3.2.2-1", 2)),
            ("20 03 01 87 00", (FLAGS, FORBIDDEN, "MQTT-3.2.2-6", 2)),
        ],
    );
    assert_refused(
        &[V3_1_1],
        &[
            ("20 02 80 00", (FLAGS, MALFORMED, "section 3.2.2.1", 2)),
            ("20 02 01 05", (FLAGS, FORBIDDEN, "MQTT-3.2.2-4", 2)),
        ],
    );
}

#[test]
fn bad_publishes() {
    assert_refused(
        &[V3_1, V3_1_1, V5],
        &[
            ("36 06 00 01 'a 00 01 00", ("QoS", MALFORMED, "MQTT-3.3.1-4", 0)),
            ("30 03 00 00 00", ("Topic Name", FORBIDDEN, "MQTT-4.7.3-1", 2)),
            ("30 06 00 03 'a/+ 00", ("Topic Name", FORBIDDEN, "MQTT-3.3.2-2", 2)),
            ("30 05 00 02 'a# 00", ("Topic Name", FORBIDDEN, "MQTT-3.3.2-2", 2)),
        ],
    );
    assert_refused(&[V3_1_1, V5], &[("38 04 00 01 'a 00", ("DUP", MALFORMED, "MQTT-3.3.1-2", 0))]);
}

#[test]
fn bad_property_lengths() {
    let length = |clause| ("Property Length", MALFORMED, clause, 5);
    assert_refused(
        &[V5],
        &[
            ("30 03 00 01 'a", length("MQTT-2.2.2-1")),
            ("30 04 00 01 'a 01", length("section 2.1.4")),
            ("30 04 00 01 'a 80", length("section 2.1.4")),
            ("30 05 00 01 'a 80 00", length("MQTT-1.5.5-1")),
            ("30 08 00 01 'a 80 80 80 80 00", length("section 1.5.5")),
            ("20 02 00 00", ("Property Length", MALFORMED, "MQTT-2.2.2-1", 4)),
        ],
    );
}

#[test]
fn a_bad_property_value_is_reported_at_its_identifier() {
    const IDENTIFIER: &str = "Subscription Identifier";
    const OVERRUN: &str = "section 2.2.2.1";
    assert_refused(
        &[V5],
        &[
            ("30 08 00 01 'a 04 03 00 01 FF", ("Content Type", MALFORMED, "MQTT-1.5.4-1", 6)),
            (
                "30 0A 00 01 'a 06 26 00 00 00 01 00",
                ("User Property", MALFORMED, "MQTT-1.5.4-2", 6),
            ),
            ("30 07 00 01 'a 03 0B 81 00", (IDENTIFIER, MALFORMED, "MQTT-1.5.5-1", 6)),
            ("30 0A 00 01 'a 06 0B FF FF FF FF 01", (IDENTIFIER, MALFORMED, "section 1.5.5", 6)),
            ("30 07 00 01 'a 02 23 00 'x", ("Topic Alias", MALFORMED, OVERRUN, 6)),
            ("30 09 00 01 'a 03 26 00 00 00 00", ("User Property", MALFORMED, OVERRUN, 6)),
        ],
    );
}

#[test]
fn bad_subscription_options() {
    const OPTIONS: &str = "Subscription Options";
    assert_refused(
        &[V5],
        &[
            ("82 07 00 01 00 00 01 'a 40", (OPTIONS, MALFORMED, "MQTT-3.8.3-5", 8)),
            ("82 07 00 01 00 00 01 'a 80", (OPTIONS, MALFORMED, "MQTT-3.8.3-5", 8)),
            ("82 07 00 01 00 00 01 'a 03", (OPTIONS, FORBIDDEN, "section 3.8.3.1", 8)),
            ("82 07 00 01 00 00 01 'a 30", (OPTIONS, FORBIDDEN, "section 3.8.3.1", 8)),
            ("82 10 00 01 00 00 0A '$share/g/a 04", (OPTIONS, FORBIDDEN, "MQTT-3.8.3-4", 17)),
        ],
    );
    let reserved = (OPTIONS, MALFORMED, "MQTT-3.8.3-4", 7);
    assert_refused(&[V3_1_1], &[("82 06 00 01 00 01 'a 04", reserved)]);
    assert_refused(&V3, &[("82 06 00 01 00 01 'a 03", (OPTIONS, FORBIDDEN, "MQTT-3.8.3-4", 7))]);
}

#[test]
fn bad_filters() {
    let filter = |clause, offset| ("Topic Filter", MALFORMED, clause, offset);
    assert_refused(
        &[V5],
        &[
            ("82 06 00 01 00 00 00 00", filter("MQTT-4.7.3-1", 5)),
            ("82 0C 00 01 00 00 01 'a 00 00 02 'a# 00", filter("MQTT-4.7.1-1", 9)),
            ("A2 07 00 01 00 00 02 'a+", filter("MQTT-4.7.1-2", 5)),
            ("A2 0E 00 01 00 00 09 '$share//a", filter("MQTT-4.8.2-1", 5)),
        ],
    );
    assert_refused(
        &V3,
        &[
            ("82 08 00 01 00 03 '#/a 00", filter("MQTT-4.7.1-2", 4)),
            ("A2 06 00 01 00 02 '+a", filter("MQTT-4.7.1-3", 4)),
            ("A2 0C 00 01 00 08 '$share/g", filter("5.0 MQTT-4.8.2-2", 4)),
        ],
    );
}

#[test]
fn empty_lists() {
    assert_refused(
        &[V5],
        &[
            ("82 03 00 01 00", ("Topic Filter", FORBIDDEN, "MQTT-3.8.3-2", 5)),
            ("90 03 00 01 00", ("Reason Code", FORBIDDEN, "MQTT-3.9.3-2", 5)),
            ("A2 03 00 01 00", ("Topic Filter", FORBIDDEN, "MQTT-3.10.3-2", 5)),
            ("B0 03 00 01 00", ("Reason Code", FORBIDDEN, "MQTT-3.11.3-2", 5)),
        ],
    );
    assert_refused(
        &V3,
        &[
            ("82 02 00 01", ("Topic Filter", FORBIDDEN, "MQTT-3.8.3-3", 4)),
            ("90 02 00 01", ("Return Code", FORBIDDEN, "MQTT-3.8.4-5", 4)),
            ("A2 02 00 01", ("Topic Filter", FORBIDDEN, "MQTT-3.10.3-2", 4)),
        ],
    );
}

#[test]
fn an_error_reads_as_a_sentence() {
    for (words, text) in [
        ("60 02 00 01", "Flags of PUBREL are 0000, and must be 0010 [MQTT-2.1.3-1]"),
        ("30 03 00 05 'a", "Topic Name needs 5 bytes, with only 1 left [section 2.1.4]"),
        ("30 03 00 01 'a", "Property Length is missing [MQTT-2.2.2-1]"),
        ("E0 05 00 03 23 00 01", "Topic Alias is not allowed in DISCONNECT [section 2.2.2.2]"),
    ] {
        assert_eq!(decode(V5, &hex(words)).unwrap_err().to_string(), text);
    }
}
