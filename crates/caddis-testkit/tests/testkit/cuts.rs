//! Connections that are cut, or ended with a DISCONNECT.

use tokio::io::AsyncWriteExt;

use crate::support::*;

#[test]
fn cut_ends_only_its_client_and_sets_off_the_will() {
    with_each_version(async |broker, version| {
        let mut pump = Client::accepted(broker, with_will(Connect::new(version, "pump"))).await;
        let mut fan = Client::new(broker, version, "fan").await.subscribed("wills/#").await;

        broker.inject(Fault::cut().client("pump")).unwrap();

        pump.expect_end().await;
        assert_eq!(fan.message().await.topic, "wills/pump");
        let end = broker.wait_for_disconnect("pump").await.unwrap();
        assert_eq!((end.graceful, end.reason), (false, None));
        assert_eq!(end.cause, "a test fault cut the connection");
        Client::new(broker, version, "pump").await.expect_nothing().await;
    });
}

#[test]
fn cut_waits_for_its_client_to_be_accepted() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::cut().times(2)).unwrap();
        for _ in 0..2 {
            Client::new(broker, version, "pump").await.expect_end().await;
        }
        Client::new(broker, version, "pump").await.expect_nothing().await;
    });
}

#[test]
fn cut_is_not_spent_on_a_connection_that_has_ended() {
    with_each_version(async |broker, version| {
        let mut ended = Client::new(broker, version, "pump").await;
        ended.stream.write_all(&[0x36, 0]).await.unwrap();
        ended.expect_disconnect(ReasonCode::MALFORMED_PACKET).await;

        broker.inject(Fault::cut().client("pump")).unwrap();

        Client::new(broker, version, "pump").await.expect_end().await;
    });
}

#[test]
fn message_arrives_or_not_as_the_cut_is_before_or_after_it() {
    for (fault, arrives, is_acknowledged) in [
        (Fault::cut_before(PacketType::Publish, ToBroker), false, false),
        (Fault::cut_after(PacketType::Publish, ToBroker), true, false),
        (Fault::cut_before(PacketType::PubAck, ToClient), true, false),
        (Fault::cut_after(PacketType::PubAck, ToClient), true, true),
    ] {
        with_each_version(async |broker, version| {
            broker.inject(fault.clone().topic("aim")).unwrap();
            let mut client = Client::new(broker, version, "pump").await;
            client.publish("other", 1).await;

            client.send_publish("aim", 2).await;

            if is_acknowledged {
                client.expect_puback(2).await;
            }
            client.expect_end().await;
            broker.wait_for_disconnect("pump").await.unwrap();
            assert_eq!(broker.messages("aim").len(), usize::from(arrives), "{fault:?}");
        });
    }
}

#[test]
fn packets_behind_a_cut_are_lost() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::cut_after(PacketType::Publish, ToBroker)).unwrap();
        let mut client = Client::new(broker, version, "pump").await;
        let both = ["a", "b"].map(|topic| encode(version, Packet::Publish(publish(topic, 1))));

        client.stream.write_all(&both.concat()).await.unwrap();

        broker.wait_for_disconnect("pump").await.unwrap();
        assert_eq!(topics_of(broker), ["a"]);
    });
}

#[test]
fn cut_does_not_wait_for_a_delayed_packet() {
    for (packet_type, direction) in
        [(PacketType::Publish, ToBroker), (PacketType::PubAck, ToClient)]
    {
        with_broker(async |broker| {
            broker.inject(Fault::delay(packet_type, direction, HOUR)).unwrap();
            let mut client = Client::new(broker, V5, "pump").await;
            client.send_publish("a", 1).await;
            broker.wait_for_packet(packet_type, direction).await.unwrap();

            broker.inject(Fault::cut()).unwrap();

            broker.wait_for_disconnect("pump").await.unwrap();
            client.expect_end().await;
        });
    }
}

#[test]
fn client_that_does_not_read_can_be_cut_or_disconnected() {
    for fault in [Fault::cut(), Fault::disconnect(ReasonCode::SERVER_BUSY)] {
        with_broker(async |broker| {
            let _deaf = Client::new(broker, V5, "pump").await.subscribed("#").await;
            broker.publish(Message::new("firmware", vec![0; 12 << 20])).await.unwrap();
            broker.wait_for_packet(PacketType::Publish, ToClient).await.unwrap();

            broker.inject(fault.clone()).unwrap();

            assert_mentions(&broker.wait_for_disconnect("pump").await.unwrap().cause, &["fault"]);
        });
    }
}

#[test]
fn packet_before_a_cut_arrives_whole_though_the_client_is_still_sending() {
    with_broker(async |broker| {
        broker.inject(Fault::cut_after(PacketType::Publish, ToClient)).unwrap();
        let mut client = Client::new(broker, V5, "pump").await.subscribed("#").await;
        broker.publish(Message::new("firmware", vec![0; 4 << 20])).await.unwrap();
        broker.wait_for_packet(PacketType::Publish, ToClient).await.unwrap();

        client.send(Packet::PingReq).await;

        assert_eq!(client.message().await.payload.len(), 4 << 20);
        client.expect_end().await;
    });
}

#[test]
fn disconnect_carries_its_code_now_or_after_the_connack() {
    with_each_version(async |broker, version| {
        let reason = ReasonCode::ADMINISTRATIVE_ACTION;
        let mut client = Client::new(broker, version, "pump").await;

        broker.inject(Fault::disconnect(reason).client("pump").times(2)).unwrap();

        client.expect_disconnect(reason).await;
        let end = broker.wait_for_disconnect("pump").await.unwrap();
        assert_eq!((end.graceful, end.reason), (false, Some(reason)));
        Client::new(broker, version, "pump").await.expect_disconnect(reason).await;
        Client::new(broker, version, "pump").await.expect_nothing().await;
    });
}

#[test]
fn disconnect_takes_the_place_of_the_packet_that_it_waits_for() {
    for (packet_type, direction) in
        [(PacketType::Subscribe, ToBroker), (PacketType::SubAck, ToClient)]
    {
        with_each_version(async |broker, version| {
            let reason = ReasonCode::QUOTA_EXCEEDED;
            broker.inject(Fault::disconnect(reason).on(packet_type, direction)).unwrap();
            let mut client = Client::new(broker, version, "pump").await;
            client.expect_nothing().await;

            client.send(subscribe(&["a"])).await;

            client.expect_disconnect(reason).await;
        });
    }
}
