//! Waiting for what has happened or is yet to, and what a failed wait says.

use crate::support::*;

#[test]
fn each_wait_ends_at_once_for_what_has_already_happened() {
    with_each_version(async |broker, version| {
        let mut client = Client::new(broker, version, "pump").await.subscribed("orders/+").await;
        client.publish("state/pump", 7).await;
        client.disconnect().await;
        let now = Duration::ZERO;

        let connection = broker.wait_for_connection("pump").timeout(now).await.unwrap();
        assert_eq!((connection.version, connection.session_present), (version, false));
        assert_eq!(broker.wait_for_any_connection().timeout(now).await.unwrap(), connection);
        let subscription = broker.wait_for_subscription("orders/+").timeout(now).await.unwrap();
        assert_eq!((&*subscription.client_id, subscription.qos), ("pump", QoS::ExactlyOnce));
        let message = broker.wait_for_message("state/#").timeout(now).await.unwrap();
        assert_eq!(message.client_id.as_deref(), Some("pump"));
        assert_eq!(message.message, qos_1("state/pump", "7"));
        let ack = broker.wait_for_packet(PacketType::PubAck, ToClient).timeout(now).await.unwrap();
        assert_eq!((ack.packet.packet_id(), &*ack.topics[0]), (Some(7), "state/pump"));
        let end = broker.wait_for_disconnect("pump").timeout(now).await.unwrap();
        assert_eq!((end.graceful, end.reason), (true, Some(ReasonCode::SUCCESS)));
    });
}

#[test]
fn each_wait_ends_when_the_thing_happens_later() {
    with_each_version(async |broker, version| {
        let (connection, subscription, message, packet, end, ()) = tokio::join!(
            biased;
            broker.wait_for_connection("pump").into_future(),
            broker.wait_for_subscription("orders/1").into_future(),
            broker.wait_for_message("state/+").into_future(),
            broker.wait_for_packet(PacketType::SubAck, ToClient).into_future(),
            broker.wait_for_disconnect("pump").into_future(),
            async {
                let client = Client::new(broker, version, "pump").await;
                client.subscribed("orders/+").await.publish("state/pump", 1).await;
            },
        );

        assert_eq!(connection.unwrap().client_id, "pump");
        assert_eq!(subscription.unwrap().filter, "orders/+");
        assert_eq!(message.unwrap().topic, "state/pump");
        assert_eq!(packet.unwrap().topics, ["orders/+"]);
        assert_eq!(end.map(|end| (end.graceful, end.reason)).unwrap(), (false, None));
    });
}

#[test]
fn message_published_right_after_the_wait_for_a_subscription_arrives() {
    with_broker(async |broker| {
        for round in 0..100 {
            let topic = format!("orders/{round}");
            let mut client = Client::knock(broker.address(), Connect::new(V5, "")).await;
            client.send(subscribe(&[&format!("$share/crew/{topic}")])).await;

            broker.wait_for_subscription(&topic).await.unwrap();
            broker.publish(Message::new(&topic, "go")).await.unwrap();

            client.answer().await;
            client.expect(PacketType::SubAck).await;
            assert_eq!(client.message().await.topic, topic);
        }
    });
}

#[test]
fn will_is_out_when_the_wait_for_a_disconnect_ends() {
    with_broker(async |broker| {
        for round in 1..=100 {
            drop(Client::accepted(broker, with_will(Connect::new(V5, "pump"))).await);
            broker.wait_for_disconnect("pump").count(round).await.unwrap();
            assert_eq!(broker.messages("wills/pump").len() as u64, round);
        }
    });
}

#[test]
fn wait_is_narrowed_by_count_client_and_topic() {
    with_broker(async |broker| {
        let mut pump = Client::new(broker, V5, "pump").await;
        let mut fan = Client::new(broker, V5, "fan").await;
        pump.publish("a", 1).await;
        fan.publish("b", 2).await;
        pump.publish("c", 3).await;

        assert_eq!(broker.wait_for_message("#").count(2).await.unwrap().topic, "b");
        assert_eq!(broker.wait_for_message("#").client("pump").count(2).await.unwrap().topic, "c");
        let ack = broker.wait_for_packet(PacketType::PubAck, ToClient).topic("b").await.unwrap();
        assert_eq!(ack.client_id, "fan");
    });
}

#[test]
fn failed_wait_says_what_did_happen() {
    with_broker(async |broker| {
        let briefly = Duration::from_millis(1);
        let error = broker.wait_for_connection("pump").timeout(briefly).await.unwrap_err();
        assert_eq!(
            error.to_string(),
            "timed out after 1ms waiting for a connection of client \"pump\"; nothing has happened"
        );

        let mut client = Client::new(broker, V5, "pump").await.subscribed("orders/#").await;
        client.publish("state/pump", 1).await;
        let error = broker.wait_for_message("state/+").count(2).timeout(briefly).await.unwrap_err();

        assert_eq!(format!("{error:?}"), error.to_string());
        assert_mentions(
            &error.to_string(),
            &[
                "waiting for a message on \"state/+\", having seen 1 of 2",
                "\"pump\" connected over MQTT 5.0",
                "\"pump\" subscribed to \"orders/#\" at QoS 2",
                "\"pump\" published \"1\" to \"state/pump\" at QoS 1",
            ],
        );
    });
}

#[test]
fn failed_wait_shows_only_the_end_of_a_long_history() {
    with_broker(async |broker| {
        for number in 0..80 {
            broker.publish(Message::new("count", number.to_string())).await.unwrap();
        }
        let error = broker.wait_for_message("other").timeout(Duration::ZERO).await.unwrap_err();

        assert_mentions(&error.to_string(), &["(30 earlier entries are not shown)", "\"79\""]);
        assert_eq!(broker.history().lines().count(), 80);
    });
}

#[test]
fn wait_for_a_bad_filter_fails_without_waiting() {
    with_broker(async |broker| {
        let error = broker.wait_for_message("a/#/b").timeout(Duration::MAX).await.unwrap_err();
        assert_mentions(&error.to_string(), &["cannot wait for a message on \"a/#/b\""]);
    });
}

#[test]
fn wait_fails_when_the_broker_is_dropped() {
    on_both_runtimes(async || {
        let broker = TestBroker::start().await;
        let wait = broker.wait_for_message("#").timeout(HOUR).into_future();
        let (outcome, ()) = tokio::join!(biased; wait, async { drop(broker) });
        assert_mentions(&outcome.unwrap_err().to_string(), &["the broker stopped"]);
    });
}

#[test]
fn wait_after_clearing_the_recording_sees_only_what_is_new() {
    with_broker(async |broker| {
        broker.publish(Message::new("old", "")).await.unwrap();
        broker.clear_recording();
        broker.publish(Message::new("new", "")).await.unwrap();
        assert_eq!(broker.wait_for_message("#").await.unwrap().topic, "new");
    });
}

#[test]
fn wait_is_narrowed_by_payload_or_json_field() {
    with_broker(async |broker| {
        let _client = Client::new(broker, V5, "pump").await.subscribed("3").await;
        let payloads = ["{", "on", r#"{"a": [{"b": 1}]}"#, r#"{"a": [{"b": 2.0}], "c.d": null}"#];
        for (index, payload) in payloads.into_iter().enumerate() {
            broker.publish(Message::new(index.to_string(), payload)).await.unwrap();
        }
        let any = || broker.wait_for_message("#").timeout(Duration::ZERO);

        assert_eq!(any().payload("on").await.unwrap().topic, "1");
        assert_eq!(any().payload_contains("b").await.unwrap().topic, "2");
        assert_eq!(any().json("/a/0/b", 1).await.unwrap().topic, "2");
        assert_eq!(any().json("a.0.b", 2).json("c.d", ()).await.unwrap().topic, "3");
        broker.wait_for_packet(PacketType::Publish, ToClient).json("a.0.b", 2).await.unwrap();
        let error = any().json("a.0.b", "1").await.unwrap_err().to_string();
        assert_mentions(&error, &[r##"a message on "#" with "a.0.b" = "1""##]);
    });
}

#[test]
fn absence_fails_for_what_has_happened_or_happens_meanwhile() {
    with_broker(async |broker| {
        broker.publish(Message::new("alarm", "smoke")).await.unwrap();
        let none = || broker.expect_no_message("alarm").timeout(Duration::ZERO);

        none().payload("fire").await.unwrap();
        none().count(2).await.unwrap();
        assert_mentions(&none().await.unwrap_err().to_string(), &["none was expected", "smoke"]);
        let later = none().payload("fire").timeout(HOUR).into_future();
        let (outcome, _) =
            tokio::join!(biased; later, broker.publish(Message::new("alarm", "fire")));
        outcome.unwrap_err();
    });
}

#[test]
fn absence_does_not_pass_when_it_cannot_be_known() {
    on_both_runtimes(async || {
        let broker = TestBroker::builder().recording_limit(1).start().await.unwrap();
        let acks = broker.expect_no_packet(PacketType::PubAck, ToClient).payload("x").await;
        assert_mentions(&acks.unwrap_err().to_string(), &["only a PUBLISH"]);

        broker.publish(Message::new("alarm", "fire")).await.unwrap();
        let error = broker.expect_no_message("alarm").timeout(Duration::ZERO).await.unwrap_err();
        assert_mentions(&error.to_string(), &["cannot be ruled out"]);
    });
}
