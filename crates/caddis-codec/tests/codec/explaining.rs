//! Text for people: `explain`, errors and `Debug`.

use std::ops::Range;

use caddis_codec::Version::{V3_1_1, V5};
use caddis_codec::{Connect, Explanation, Packet, Property, Publish, explain, topic};

use crate::invariants::assert_printable;
use crate::support::{MALFORMED, encode, fault, hex, properties};

fn rows(explanation: &Explanation) -> Vec<(Range<usize>, &str, &str)> {
    explanation.fields.iter().map(|f| (f.range.clone(), f.name, f.meaning.as_str())).collect()
}

#[test]
fn a_publish_is_explained_field_by_field() {
    let bytes = hex("3B 11 00 03 'a/b 00 0A 07 26 00 01 'k 00 01 'v FF FE  C0 00");
    assert_eq!(
        rows(&explain(&bytes, V5)),
        [
            (0..1, "Packet Type", "PUBLISH, QoS 1, DUP, RETAIN"),
            (1..2, "Remaining Length", "17"),
            (2..7, "Topic Name", r#""a/b""#),
            (7..9, "Packet Identifier", "10"),
            (9..10, "Property Length", "7"),
            (10..17, "User Property", r#""k" = "v""#),
            (17..19, "Payload", "2 bytes of binary data"),
        ]
    );
}

#[test]
fn a_connect_is_explained_as_the_version_that_it_names() {
    let bytes = hex("10 19 00 04 'MQTT 04 EE 00 3C 00 01 'c 00 01 'w 00 00 00 01 'u 00 02 'pw");
    assert_eq!(
        rows(&explain(&bytes, V5))[2..],
        [
            (2..8, "Protocol Name", r#""MQTT""#),
            (8..9, "Protocol Level", "MQTT 3.1.1"),
            (9..10, "Connect Flags", "clean session, retained will at QoS 1, user name, password"),
            (10..12, "Keep Alive", "60 s"),
            (12..15, "Client Identifier", r#""c""#),
            (15..18, "Will Topic", r#""w""#),
            (18..20, "Will Payload", "empty"),
            (20..23, "User Name", r#""u""#),
            (23..27, "Password", "2 bytes"),
        ]
    );
}

#[test]
fn code_0_is_explained_by_its_name_in_that_packet() {
    for (words, meaning) in [
        ("40 03 00 01 00", "Success"),
        ("90 04 00 01 00 00", "Granted QoS 0"),
        ("E0 01 00", "Normal disconnection"),
    ] {
        assert_eq!(explain(&hex(words), V5).fields.last().unwrap().meaning, meaning);
    }
}

#[test]
fn the_fields_before_a_fault_are_explained() {
    let explanation = explain(&hex("82 07 00 01 00 00 01 'a 03"), V5);
    assert_eq!(rows(&explanation).last(), Some(&(5..8, "Topic Filter", r#""a""#)));
    assert_eq!(explanation.packet.unwrap_err().offset(), 8);
}

#[test]
fn a_truncated_packet_is_explained_as_far_as_it_goes() {
    let explanation = explain(&hex("10 20 00 04 'MQTT 05 02 00"), V3_1_1);
    assert_eq!(explanation.fields.last().unwrap().name, "Connect Flags");
    assert_eq!(
        explanation.packet.unwrap_err().to_string(),
        "Remaining Length announces 32 bytes, but the input has 9 [section 2.1.4]"
    );
}

#[test]
fn a_truncated_fixed_header_names_the_field_that_is_missing() {
    for (words, expected) in [
        ("", ("Packet Type", MALFORMED, "section 2.1.2", 0)),
        ("30", ("Remaining Length", MALFORMED, "section 2.1.4", 1)),
        ("30 80", ("Remaining Length", MALFORMED, "section 2.1.4", 1)),
    ] {
        assert_eq!(fault(&explain(&hex(words), V5).packet.unwrap_err()), expected);
    }
}

#[test]
fn control_characters_are_escaped() {
    const TEXT: &str = "a\n\u{1B}[2J\u{9B}\u{202E}\"";
    const ESCAPED: &str = r#""a\n\u{1b}[2J\u{9b}\u{202e}\"""#;
    let properties = properties([
        Property::ContentType(TEXT),
        Property::CorrelationData(TEXT.as_bytes()),
        Property::UserProperty((TEXT, TEXT)),
    ]);
    let packet = Packet::Publish(Publish { properties, ..Publish::new(TEXT, TEXT) });
    let fields = explain(&encode(V5, &packet).unwrap(), V5).fields;
    let text: String = fields.into_iter().map(|field| field.meaning).collect();
    assert_printable(&text);
    assert_eq!(text.matches(ESCAPED).count(), 6);

    assert_printable(&topic::validate_name(&format!("{TEXT}#")).unwrap_err().to_string());
}

#[test]
fn long_text_is_cut_short_between_characters() {
    let text = topic::validate_name(&("€".repeat(20_000) + "#")).unwrap_err().to_string();
    assert!(text.len() < 1000 && text.contains("€\"... (60001 bytes)"), "{text}");
}

#[test]
fn secrets_are_hidden_from_debug_and_from_explanations() {
    let data = Property::AuthenticationData(b"sesame");
    let mut connect = Connect::new(V5, "c");
    connect.username = Some("alice".into());
    connect.password = Some("sesame".into());
    connect.properties = properties([Property::AuthenticationMethod("plain"), data]);
    let packet = Packet::Connect(connect.into());
    let explanation = explain(&encode(V5, &packet).unwrap(), V5);

    let shown = format!("{packet:?}");
    assert!(shown.contains("alice") && shown.contains(r#"AuthenticationMethod("plain")"#));
    for text in [shown, format!("{data:?}"), format!("{explanation:?}")] {
        assert!(!text.contains("sesame") && !text.contains("115, 101"), "{text}");
    }
}
