//! Publishing with no client, and reading back messages and packets.

use caddis_testkit::codec::{Auth, Codec};
use caddis_testkit::config::User;
use tokio::io::AsyncWriteExt;
use tokio_util::codec::Decoder;

use crate::support::*;

const SECRET: &str = "open+sesame#";

#[test]
fn test_publishes_and_seeds_retained_messages_with_no_client() {
    with_each_version(async |broker, version| {
        broker.retain("settings/interval", "60").await.unwrap();
        let mut client = Client::new(broker, version, "pump").await.subscribed("#").await;
        broker.publish(Message::new("orders", "start")).await.unwrap();

        let (seeded, live) = (client.message().await, client.message().await);
        assert_eq!((&*seeded.topic, seeded.retain), ("settings/interval", true));
        assert_eq!((&*live.topic, live.retain), ("orders", false));
        assert_eq!(topics_of(broker), ["settings/interval", "orders"]);
        assert_eq!(broker.messages("settings/+")[0].client_id, None);
        assert!(broker.publish(Message::new("no/+/wildcards", "")).await.is_err());
    });
}

#[test]
#[should_panic(expected = "cannot list messages on \"a/#/b\"")]
fn bad_filter_is_not_taken_for_no_messages() {
    with_broker(async |broker| drop(broker.messages("a/#/b")));
}

#[test]
fn every_packet_is_recorded_in_order_over_all_connections() {
    with_each_version(async |broker, version| {
        use PacketType::*;
        let mut client = Client::new(broker, version, "pump").await;
        let message = codec::Publish { qos: QoS::ExactlyOnce, ..publish("state", 5) };
        client.send(Packet::Publish(message)).await;
        client.expect(PubRec).await;
        client.send(Packet::PubRel(Ack::new(5))).await;
        client.expect(PubComp).await;
        client.disconnect().await;
        Client::new(broker, version, "fan").await;
        Client::new(broker, version, "pump").await;

        let packets = broker.packets("pump");
        let types: Vec<_> = packets.iter().map(|record| record.packet.packet_type()).collect();
        assert_eq!(
            types,
            [Connect, ConnAck, Publish, PubRec, PubRel, PubComp, Disconnect, Connect, ConnAck]
        );
        assert_eq!((packets[2].direction, packets[3].direction), (ToBroker, ToClient));
        assert!(packets[2..6].iter().all(|record| record.topics == ["state"]));
        assert_eq!(packets[0].connection, packets[6].connection);
        assert!(packets[7].connection > packets[6].connection);
    });
}

#[test]
fn client_with_no_id_is_known_by_the_one_assigned() {
    with_each_version(async |broker, version| {
        let mut client = Client::new(broker, version, "").await;
        let id = broker.wait_for_any_connection().await.unwrap().client_id;

        assert!(id.starts_with("caddis-"), "{id}");
        assert_eq!((broker.packets(&id).len(), broker.packets("").len()), (2, 0));
        broker.inject(Fault::cut().client(&id)).unwrap();
        client.expect_end().await;
        broker.wait_for_disconnect(&id).await.unwrap();
    });
}

#[test]
fn recording_forgets_its_oldest_entries_and_says_so() {
    on_both_runtimes(async || {
        let broker = TestBroker::builder().recording_limit(64 * 1024).start().await.unwrap();
        for number in 0..500 {
            broker.publish(Message::new(number.to_string(), vec![0; 1024])).await.unwrap();
        }

        let kept = topics_of(&broker);
        assert!((32..64).contains(&kept.len()), "{} were kept", kept.len());
        assert_eq!(kept.last().unwrap(), "499");
        assert_eq!(broker.overflowed(), 500 - kept.len() as u64);
        let error = broker.wait_for_message("0").timeout(Duration::ZERO).await.unwrap_err();
        assert_mentions(&error.to_string(), &["the recording overflowed"]);
        assert_mentions(&broker.history(), &["the recording overflowed"]);

        broker.clear_recording();
        assert_eq!((broker.overflowed(), broker.history()), (0, String::new()));
    });
}

fn login(version: Version, client_id: &str, password: &'static str) -> Connect {
    let mut connect = Connect::new(version, client_id);
    (connect.username, connect.password) = (Some("ada".to_owned()), Some(password.into()));
    connect
}

fn auth_properties() -> Properties {
    properties([
        Property::AuthenticationMethod("plain"),
        Property::AuthenticationData(SECRET.as_bytes()),
    ])
}

/// `Debug` hides a password, so this looks at the packets as they would be sent.
#[track_caller]
fn assert_holds_no_secret(broker: &TestBroker, client_id: &str) {
    let mut held = broker.history().into_bytes();
    for record in broker.packets(client_id) {
        held.extend(encode(V5, record.packet));
    }
    let held = String::from_utf8_lossy(&held);
    assert!(!held.contains("sesame"), "{held}");
}

#[test]
fn password_is_not_recorded_whether_right_or_wrong() {
    on_both_runtimes(async || {
        let user = |config: &mut Config| config.users.push(User::new("ada", SECRET));
        let broker = TestBroker::builder().configure(user).start().await.unwrap();
        for version in [V3_1_1, V5] {
            Client::accepted(&broker, login(version, "pump", SECRET)).await;
            let mut wrong = Client::knock(broker.address(), login(version, "pump", "sesame")).await;
            assert_eq!(wrong.answer().await, ReasonCode::BAD_USER_NAME_OR_PASSWORD);
        }

        let Packet::Connect(connect) = &broker.packets("pump")[0].packet else { panic!() };
        assert_eq!((connect.username.as_deref(), &connect.password), (Some("ada"), &None));
        assert_holds_no_secret(&broker, "pump");
    });
}

#[test]
fn authentication_data_is_not_recorded() {
    with_broker(async |broker| {
        let mut connect = Connect::new(V5, "pump");
        connect.properties = auth_properties();
        Client::knock(broker.address(), connect).await.answer().await;
        let mut client = Client::new(broker, V5, "pump").await;
        let auth = Auth { reason: ReasonCode::REAUTHENTICATE, properties: auth_properties() };
        client.send(Packet::Auth(auth)).await;

        let auth = broker.wait_for_packet(PacketType::Auth, ToBroker).await.unwrap();
        let method = properties([Property::AuthenticationMethod("plain")]);
        assert_eq!(auth.packet.properties(), Some(&method));
        assert_holds_no_secret(broker, "pump");
    });
}

#[test]
fn malformed_connect_leaves_no_secret_in_the_recording() {
    with_each_version(async |broker, version| {
        let mut connect = with_will(login(version, "pump", SECRET));
        connect.properties = auth_properties();
        let whole = encode(version, Packet::Connect(connect.into()));
        for bit in 0..whole.len() * 8 {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            if let Ok(Some(_)) = Codec::new(version).decode(&mut bytes[..].into()) {
                continue;
            }
            let mut client = Client::open(broker.address(), version).await;
            client.stream.write_all(&bytes).await.unwrap();
            client.stream.shutdown().await.unwrap();
            let _ = tokio::io::copy(&mut client.stream, &mut tokio::io::sink()).await;
        }

        assert_mentions(&broker.history(), &["did not get in: malformed packet"]);
        assert_holds_no_secret(broker, "pump");
    });
}

#[test]
fn malformed_packet_reaches_the_broker_and_is_explained() {
    with_each_version(async |broker, version| {
        let mut client = Client::new(broker, version, "pump").await;
        client.stream.write_all(&[0x36, 0]).await.unwrap();

        client.expect_disconnect(ReasonCode::MALFORMED_PACKET).await;
        assert_mentions(&broker.wait_for_disconnect("pump").await.unwrap().cause, &["QoS is 3"]);
    });
}

#[test]
fn large_message_passes_whole_both_ways() {
    with_each_version(async |broker, version| {
        let payload: Vec<u8> = (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect();
        let message = Publish::new("firmware", payload);
        let mut client = Client::new(broker, version, "pump").await.subscribed("#").await;

        client.send(Packet::Publish(message.clone())).await;

        assert!(client.message().await == message);
        assert!(broker.messages("firmware")[0].payload == message.payload);
        let sent = broker.wait_for_packet(PacketType::Publish, ToClient).await.unwrap();
        assert!(sent.packet == Packet::Publish(message));
    });
}

#[test]
fn packet_over_the_limit_is_refused_from_its_header() {
    with_broker(async |broker| {
        let mut client = Client::new(broker, V5, "pump").await;
        client.stream.write_all(&[0x30, 0xFF, 0xFF, 0xFF, 0x7F]).await.unwrap();
        client.expect_disconnect(ReasonCode::PACKET_TOO_LARGE).await;
    });
}

#[test]
fn packet_split_at_any_byte_is_seen_whole() {
    with_each_version(async |broker, version| {
        let mut client = Client::new(broker, version, "pump").await;
        let message = Packet::Publish(Publish { payload: vec![7; 140].into(), ..publish("a", 1) });
        let (ping, bytes) = (encode(version, Packet::PingReq), encode(version, message.clone()));

        for split in 1..bytes.len() {
            // The answer to the ping shows that the first part has been read.
            client.stream.write_all(&[&ping, &bytes[..split]].concat()).await.unwrap();
            client.expect(PacketType::PingResp).await;
            client.stream.write_all(&bytes[split..]).await.unwrap();
            client.expect_puback(1).await;
        }

        let packets = broker.packets("pump");
        let recorded = packets.iter().filter(|record| record.packet == message).count();
        assert_eq!(recorded, bytes.len() - 1);
    });
}
