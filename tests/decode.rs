//! `caddis decode`.

use crate::support::*;

const PUBLISH: &str = "30 05 00 01 6A 68 69";
const EXPLAINED: &str = r#"PUBLISH, MQTT 3.1.1, 7 bytes
offset  bytes                    field             meaning
     0  30                       Packet Type       PUBLISH, QoS 0
     1  05                       Remaining Length  5
     2  00 01 6A                 Topic Name        "j"
     5  68 69                    Payload           "hi"
"#;

fn decode(arguments: &[&str]) -> Outcome {
    caddis().arg("decode").args(arguments).run()
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn each_field_is_shown_with_its_offset_bytes_and_meaning() {
    assert_eq!(decode(&Vec::from_iter(PUBLISH.split(' '))).success(), EXPLAINED);
}

#[test]
fn hex_is_taken_however_it_was_pasted() {
    for pasted in [
        PUBLISH,
        "300500016a6869",
        "0x300500016A6869",
        "3005 0001 6a68 69",
        "30:05:00:01:6a:68:69",
        "30,05,00,01,6A,68,69",
        "30-05-00-01-6A-68-69",
        "0X30 0X05 0X00 0X01 0X6A 0X68 0X69",
        "[0x30, 0x5, 0x0, 0x1, 0x6a, 0x68, 0x69]",
        "{ 0x30, 0x05, 0x00, 0x01, 0x6A, 0x68, 0x69, };",
        r#""\x30\x05\x00\x01\x6a\x68\x69""#,
        "  30 05 00 01\r\n\t6a 68 69\r\n",
    ] {
        assert_eq!(decode(&[pasted]).success(), EXPLAINED, "{pasted:?}");
        let piped = caddis().arg("decode").run_with_input(pasted.as_bytes());
        assert_eq!(piped.success(), EXPLAINED, "{pasted:?}");
    }
}

#[test]
fn standard_input_may_be_named_by_a_dash_and_come_from_windows() {
    let text = format!("\u{FEFF}{PUBLISH}\r\n");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [text.as_bytes(), &utf16] {
        assert_eq!(caddis().args(["decode", "-"]).run_with_input(input).success(), EXPLAINED);
    }
}

#[test]
fn connect_sets_the_version_of_the_packets_after_it() {
    for version in EVERY_VERSION {
        let hello = encode(version, connect(version, "sensor"));
        let stream = [hello.clone(), encode(version, Packet::PingReq)].concat();

        assert_mentions(
            &decode(&[&to_hex(&stream)]).success(),
            &[
                &format!("CONNECT, MQTT {version}, {} bytes", hello.len()),
                "\"sensor\"",
                &format!("PINGREQ, MQTT {version}, 2 bytes"),
                &format!("{}  C0", hello.len()),
            ],
        );
    }
}

#[test]
fn version_is_guessed_unless_it_is_given() {
    let bytes = to_hex(&encode(V5, message("a", "hi").with(Property::ContentType("text/plain"))));

    let guessed = decode(&[&bytes]).success();
    let given = decode(&["--mqtt", "3.1.1", &bytes]).success();

    assert_mentions(&guessed, &["MQTT 5.0", "Content Type", "\"text/plain\"", "--mqtt 3.1.1"]);
    assert!(given.starts_with("PUBLISH, MQTT 3.1.1") && !given.contains("Content Type"), "{given}");
}

#[test]
fn malformed_packet_shows_where_and_why_and_exits_with_1() {
    for (bytes, words) in [
        ("36 05 00 01 61 68 69", ["At offset 0", "QoS is 3", "[MQTT-3.3.1-4]"]),
        ("30 05 00 01 61", ["At offset 1", "announces 5 bytes", "has 3"]),
        ("C0 00 30 05 00 02 C3 28 00", ["PINGREQ", "At offset 4", "UTF-8"]),
    ] {
        let outcome = decode(&[bytes]);

        assert_eq!(outcome.status, Some(1));
        assert_mentions(&outcome.stdout, &words);
        assert_mentions(&outcome.stdout, &["Malformed PUBLISH", "0x81 Malformed Packet"]);
        assert_mentions(&outcome.stderr, &["not valid MQTT"]);
    }
}

#[test]
fn bad_hex_is_wrong_usage() {
    for (text, words) in [
        ("30 0g", "'g' is not a hex digit"),
        ("300", "odd number of digits"),
        ("30 0x", "no digits"),
        (" ", "no hex to decode"),
    ] {
        assert_mentions(&decode(&[text]).failure(2), &[words]);
    }
    assert_mentions(&decode(&[]).failure(2), &["no hex to decode"]);
    assert_mentions(&decode(&["--mqtt", "4", PUBLISH]).failure(2), &["3.1.1"]);
}

#[test]
fn text_in_a_packet_cannot_drive_the_terminal() {
    let bytes = encode(V3_1_1, message("a\x1b[2J\u{9b}", "b\x1b]0;title\x07\r"));

    let printed = decode(&[&to_hex(&bytes)]).success();

    assert!(!printed.contains(|c: char| c.is_control() && c != '\n'), "{printed:?}");
}
