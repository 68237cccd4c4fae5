//! A bad packet costs its sender the connection, and costs nobody else anything.

use fastrand::Rng;

use crate::support::*;

const MALFORMED: ReasonCode = ReasonCode::MALFORMED_PACKET;
const PROTOCOL_ERROR: ReasonCode = ReasonCode::PROTOCOL_ERROR;

/// Runs `offend`, which gives the client that was thrown out. A bystander must be unharmed, and
/// the log must have one line about it, with all of `words`.
#[track_caller]
fn check_offence(settings: &[&str], words: &[&str], offend: impl FnOnce(&Broker) -> Client) {
    let broker = Broker::with(settings);
    let mut bystander = broker.subscriber("bystander", "#", QOS_1);

    let address = format!("address={}", offend(&broker).address);

    bystander.publish(message("still", "here").qos(QOS_1));
    assert_eq!(bystander.receive().text(), "here");
    bystander.disconnect();
    let log = broker.stop();
    let is_about_it = |line: &&str| line.contains(&address) || !line.contains(" INFO ");
    let lines: Vec<&str> =
        log.lines().filter(is_about_it).filter(|line| !line.contains("connected over")).collect();
    assert_eq!(lines.len(), 1, "{lines:#?}");
    assert_mentions(lines[0], &[" WARN ", &address]);
    assert_mentions(lines[0], words);
}

/// An accepted client sends `bytes`, and then a message that must never be delivered.
#[track_caller]
fn check_bad_packet(version: Version, bytes: &[u8], reason: ReasonCode, cause: &str) {
    let code = format!("code=0x{:02X}", reason.as_u8());
    check_offence(&[], &["client=\"culprit\"", &code, cause], |broker| {
        let mut culprit = broker.client(version, "culprit");
        culprit.send_bytes(&[bytes, &encode(version, message("after", "too late"))].concat());
        culprit.expect_disconnect(reason);
        culprit
    });
}

#[test]
fn malformed_packet_closes_the_connection_in_every_version() {
    for (bytes, cause) in [
        ("00 00", "Packet Type"),
        ("36 06 00 01 61 00 01 00", "QoS is 3"),
        ("30 FF FF FF FF 01", "Remaining Length"),
        ("30 03 00 09 61", "Topic Name"),
        ("30 05 00 02 C3 28 00", "UTF-8"),
        ("30 05 00 02 61 00 00", "null character"),
        ("C0 01 00", "PINGREQ"),
        ("40 01 00", "Packet Identifier"),
    ] {
        for version in EVERY_VERSION {
            check_bad_packet(version, &hex(bytes), MALFORMED, cause);
        }
    }
}

#[test]
fn each_broken_rule_of_5_0_has_its_code() {
    let alias = |topic, alias| encode(V5, message(topic, "").with(Property::TopicAlias(alias)));
    let identified = message("a", "").with(Property::SubscriptionIdentifier(1));
    let prolonging = disconnect().with(Property::SessionExpiryInterval(1));
    for (bytes, reason, cause) in [
        (hex("80 07 00 01 00 00 01 61 00"), MALFORMED, "SUBSCRIBE"),
        (hex("82 07 00 01 00 00 01 61 C0"), MALFORMED, "MQTT-3.8.3-5"),
        (hex("30 06 00 01 61 02 7F 00"), MALFORMED, "0x7F"),
        (hex("82 03 00 01 00"), PROTOCOL_ERROR, "MQTT-3.8.3-2"),
        (hex("30 08 00 01 61 04 01 00 01 00"), PROTOCOL_ERROR, "Payload Format Indicator"),
        (hex("30 04 00 01 23 00"), PROTOCOL_ERROR, "wildcard"),
        (alias("a", 65), ReasonCode::TOPIC_ALIAS_INVALID, "Topic Alias 65"),
        (alias("", 1), PROTOCOL_ERROR, "Topic Alias"),
        (encode(V5, identified), PROTOCOL_ERROR, "Subscription Identifier"),
        (encode(V5, prolonging), PROTOCOL_ERROR, "Session Expiry Interval"),
        (hex("F0 00"), PROTOCOL_ERROR, "AUTH"),
    ] {
        check_bad_packet(V5, &bytes, reason, cause);
    }
}

#[test]
fn packet_out_of_its_place_is_a_protocol_error() {
    for version in EVERY_VERSION {
        for (packet, cause) in [
            (connect(version, "again").into_packet(), "a second CONNECT"),
            (Packet::ConnAck(Default::default()), "only a server may send CONNACK"),
            (Packet::PingResp, "only a server may send PINGRESP"),
        ] {
            check_bad_packet(version, &encode(version, packet), PROTOCOL_ERROR, cause);
        }
    }
}

#[test]
fn acknowledgement_out_of_order_is_a_protocol_error() {
    let broker = Broker::start();
    let mut culprit = broker.accept(connect(V5, "culprit").persistent());
    culprit.subscribe("echo", QOS_2);
    culprit.publish(message("echo", "").qos(QOS_2));
    let id = culprit.receive_unacknowledged().packet_id;

    culprit.send(Packet::PubComp(Ack::new(id)));

    culprit.expect_disconnect(PROTOCOL_ERROR);
    broker.wait_for_log(&["client=\"culprit\"", "PUBCOMP", "out of order"]);
}

#[track_caller]
fn check_bad_opening(bytes: &[u8], cause: &str) {
    check_offence(&[], &[cause], |broker| {
        let mut stranger = broker.open(V5);
        stranger.send_bytes(bytes);
        stranger.expect_end();
        stranger
    });
}

#[test]
fn opening_that_is_not_connect_is_closed_unanswered() {
    check_bad_opening(&encode(V3_1_1, message("a", "early")), "the first packet must be CONNECT");
}

#[test]
fn http_on_a_plain_listener_is_named_in_the_log() {
    check_bad_opening(b"GET / HTTP/1.1\r\n\r\n", "looks like HTTP");
}

#[test]
fn tls_on_a_plain_listener_is_named_in_the_log() {
    check_bad_opening(&hex("16 03 01 02 00 01 00 01 FC 03 03"), "looks like TLS");
}

#[test]
fn bad_connect_is_answered_as_its_version_allows() {
    let unsupported = ReasonCode::UNSUPPORTED_PROTOCOL_VERSION;
    let bad_id = ReasonCode::CLIENT_IDENTIFIER_NOT_VALID;
    for (version, after_name, answer, cause) in [
        (V5, "05 03 00 00 00 00 01 61", Some(MALFORMED), "MQTT-3.1.2-3"),
        (V3_1_1, "04 03 00 00 00 01 61", None, "MQTT-3.1.2-3"),
        (V3_1_1, "09 02 00 00 00 01 61", Some(unsupported), "Protocol Level"),
        (V3_1_1, "04 00 00 00 00 00", Some(bad_id), "the client id is empty"),
    ] {
        check_offence(&[], &["connection refused", cause], |broker| {
            let body = [b"\x00\x04MQTT", hex(after_name).as_slice()].concat();
            let mut stranger = broker.open(version);
            stranger.send_bytes(&[&[0x10, body.len() as u8], body.as_slice()].concat());
            match answer {
                Some(reason) => drop(stranger.expect_refused(reason)),
                None => stranger.expect_end(),
            }
            stranger
        });
    }
}

#[test]
fn connection_that_never_finishes_its_connect_is_closed() {
    let broker = Broker::with(&["limits.connect_timeout = '200ms'"]);
    for bytes in ["", "10 20 00"] {
        let mut idler = broker.open(V3_1_1);
        idler.send_bytes(&hex(bytes));
        idler.expect_end();
        broker.wait_for_log(&[&idler.address.to_string(), "limits.connect_timeout"]);
    }
}

#[test]
fn oversized_packet_is_refused_from_its_header() {
    for version in EVERY_VERSION {
        check_offence(&[], &["client=\"culprit\"", "code=0x95"], |broker| {
            let mut culprit = broker.client(version, "culprit");
            culprit.send_bytes(&hex("30 80 80 80 08"));
            culprit.expect_disconnect(ReasonCode::PACKET_TOO_LARGE);
            culprit
        });
    }
}

#[test]
fn oversized_connect_is_refused_from_its_header() {
    check_offence(&["limits.connect_timeout = '1h'"], &["code=0x95"], |broker| {
        let mut stranger = broker.open(V5);
        stranger.send_bytes(&hex("10 80 80 20 00 04 4D 51 54 54 05"));
        stranger.expect_refused(ReasonCode::PACKET_TOO_LARGE);
        stranger
    });
}

#[test]
fn packet_of_exactly_the_maximum_size_is_the_last_to_be_taken() {
    let broker = Broker::with(&["limits.max_packet_size = '1KiB'"]);
    let mut client = broker.subscriber("client", "a", QOS_0);
    assert_has(&client.connack.properties, Property::MaximumPacketSize(1024));
    let largest = numbered("a", 0, 1017);
    assert_eq!(encode(V5, largest.clone()).len(), 1024);

    client.publish(largest);
    client.expect_numbers([0]);
    client.send(numbered("a", 1, 1018));

    client.expect_disconnect(ReasonCode::PACKET_TOO_LARGE);
}

/// Puts `forgery` in each place that is logged. No line may start with it or hold a raw control.
#[track_caller]
fn check_forgery(format: &str, line_start: &str, forgery: &str) {
    let broker = Broker::with(&[&format!("log.format = '{format}'"), "log.level = 'trace'"]);
    let mut forger = broker.client(V5, forgery);
    forger.publish(message(&format!("$SYS/{forgery}"), ""));
    let mut bad_topic = encode(V5, message(&format!("{forgery}!"), ""));
    *bad_topic.iter_mut().rfind(|byte| **byte == b'!').unwrap() = b'#';
    forger.send_bytes(&bad_topic);
    forger.expect_disconnect(PROTOCOL_ERROR);
    let mut stranger = broker.open(V5);
    stranger.send(connect(V5, forgery).with(Property::AuthenticationMethod(forgery)));
    stranger.expect_refused(ReasonCode::BAD_AUTHENTICATION_METHOD);
    drop((forger, stranger));

    let log = broker.stop();

    assert_eq!(log.lines().filter(|line| line.contains("FORGED")).count(), 4, "{log}");
    for line in log.lines() {
        assert!(line.starts_with(line_start), "{line:?}");
        assert!(!line.contains(|c: char| c.is_control() || c == '\u{2028}'), "{line:?}");
    }
}

#[test]
fn client_text_cannot_forge_a_log_line() {
    check_forgery("text", "20", "x\"\r\nFORGED \x1b[2J");
    check_forgery("json", "{\"", "x\"}\r\nFORGED \x1b[2J");
}

#[test]
fn unicode_line_breaks_and_controls_are_escaped_in_the_text_log() {
    check_forgery("text", "20", "x\u{85}FORGED \u{2028}FORGED \u{9b}2J");
}

#[test]
fn unicode_line_breaks_and_controls_are_escaped_in_the_json_log() {
    check_forgery("json", "{\"", "x\u{85}FORGED \u{2028}FORGED \u{9b}2J");
}

#[test]
fn long_client_text_is_cut_short_in_the_log() {
    let broker = Broker::start();
    let long = "x".repeat(60_000);
    broker.client(V5, &long).publish(message(&format!("$SYS/{long}"), ""));

    assert!(broker.wait_for_log(&["refused 1 publish"]).len() < KIB);
}

/// A conversation that reaches most of the broker, for `damage` to start from.
fn sound_packets(version: Version, random: &mut Rng) -> Vec<Vec<u8>> {
    let id = format!("fuzz-{}", random.u8(..4));
    let will = message("f/will", "gone").qos(QOS_1).with(Property::WillDelayInterval(1));
    let hello = connect(version, &id).persistent().will(will).with(Property::TopicAliasMaximum(2));
    let mut packets = vec![hello.into_packet()];
    for _ in 0..random.usize(..12) {
        let (qos, ack) = (EVERY_QOS[random.usize(..3)], Ack::new(random.u16(1..4)));
        let publish = message("f/a", "payload").qos(qos).id(ack.packet_id * qos as u16);
        let filter = random.choice(["f/#", "f/+", "$share/g/f/a"]).unwrap();
        packets.push(match random.u8(..10) {
            0 => subscription(filter, qos).into_packet(),
            1 => subscription(filter, qos).with(Property::SubscriptionIdentifier(5)).into_packet(),
            2 => publish.with(Property::TopicAlias(1)).into_packet(),
            3 => publish.with(Property::MessageExpiryInterval(1)).retained().into_packet(),
            4 => publish.with(Property::UserProperty(("k", "v"))).into_packet(),
            5 => Packet::PubAck(ack),
            6 => Packet::PubRec(ack),
            7 => Packet::PubRel(ack),
            8 => Packet::PubComp(ack),
            _ => Packet::PingReq,
        });
    }
    packets.into_iter().map(|packet| encode(version, packet)).collect()
}

fn damage(packet: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(..packet.len());
    match random.u8(..5) {
        0 => packet[at] ^= 1 << random.u8(..8),
        1 => packet[at] = random.choice([0x00, 0x7F, 0x80, 0xFF]).unwrap(),
        2 => packet.insert(at, random.u8(..)),
        3 => packet.truncate(at),
        _ => *packet = noise(random.u64(..), random.usize(1..200)),
    }
}

#[test]
fn random_garbage_never_kills_the_broker() {
    let broker = Broker::start();
    let mut bystander = broker.subscriber("bystander", "quiet/place", QOS_1);

    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        let version = EVERY_VERSION[random.usize(..3)];
        let mut packets = sound_packets(version, &mut random);
        let victim = random.usize(..packets.len());
        damage(&mut packets[victim], &mut random);
        let mut client = broker.open(version);
        client.send_bytes(&packets.concat());
        client.hang_up();
    }

    broker.client(V5, "publisher").publish(message("quiet/place", "unharmed").qos(QOS_1));
    assert_eq!(bystander.receive().text(), "unharmed");
    bystander.disconnect();
    assert_mentions(&broker.stop(), &["malformed packet", "protocol error", "resuming"]);
}

#[test]
fn client_that_is_still_sending_gets_time_to_read_why_it_was_disconnected() {
    let broker = Broker::start();
    let mut slow = broker.client(V5, "slow");
    slow.send_bytes(&hex("36 00"));
    std::thread::scope(|scope| {
        let (waiting, mut pacer) =
            (scope.spawn(|| broker.outwait_keep_alive(1)), broker.client(V5, ""));
        while !waiting.is_finished() {
            slow.send(Packet::PingReq);
            pacer.ping();
        }
    });
    slow.expect_disconnect(ReasonCode::MALFORMED_PACKET);
}
