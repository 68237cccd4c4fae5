//! Packets that are dropped, delayed or delivered twice.

use std::time::Instant;

use crate::support::*;

const DELAY: Duration = Duration::from_millis(60);

#[test]
fn dropped_publish_never_reaches_the_broker_but_is_recorded() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::drop(PacketType::Publish, ToBroker)).unwrap();
        let mut client = Client::new(broker, version, "pump").await;

        client.send_publish("lost", 1).await;
        client.publish("kept", 2).await;

        assert_eq!(topics_of(broker), ["kept"]);
        let lost = broker.wait_for_packet(PacketType::Publish, ToBroker).await.unwrap();
        assert_eq!(lost.fault.as_deref(), Some("dropped by a fault"));
    });
}

#[test]
fn acknowledgements_are_dropped_by_client_and_topic_so_many_times() {
    with_each_version(async |broker, version| {
        let fault = Fault::drop(PacketType::PubAck, ToClient).client("pump").topic("a/#").times(2);
        let fault = broker.inject(fault).unwrap();
        Client::new(broker, version, "fan").await.publish("a/1", 1).await;
        let mut pump = Client::new(broker, version, "pump").await;

        for (id, topic) in (1..).zip(["a/1", "b", "a/2", "a/3"]) {
            pump.send_publish(topic, id).await;
        }

        pump.expect_puback(2).await;
        pump.expect_puback(4).await;
        assert_eq!((fault.fired(), broker.messages("#").len()), (2, 5));
    });
}

#[test]
fn broker_resends_after_a_loss_in_either_direction() {
    for (packet_type, direction) in
        [(PacketType::Publish, ToClient), (PacketType::PubAck, ToBroker)]
    {
        with_each_version(async |broker, version| {
            broker.inject(Fault::drop(packet_type, direction).topic("orders")).unwrap();
            let client = Client::accepted(broker, persistent(version, "pump")).await;
            let mut client = client.subscribed("orders").await;

            broker.publish(qos_1("orders", "start")).await.unwrap();
            if direction == ToBroker {
                let id = client.message().await.packet_id;
                client.send(Packet::PubAck(Ack::new(id))).await;
            }
            client.expect_nothing().await;
            client.disconnect().await;

            let mut client = Client::accepted(broker, persistent(version, "pump")).await;
            assert!(client.message().await.dup);
        });
    }
}

#[test]
fn drop_goes_on_until_faults_are_cleared() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::drop(PacketType::PingResp, ToClient).until_cleared()).unwrap();
        let mut client = Client::new(broker, version, "pump").await;
        for id in 1..=5 {
            client.send(Packet::PingReq).await;
            client.publish("a", id).await;
        }
        broker.clear_faults();
        client.expect_nothing().await;
    });
}

#[test]
fn dropped_connack_leaves_the_client_waiting_though_accepted() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::drop(PacketType::ConnAck, ToClient)).unwrap();
        let mut client = Client::knock(broker.address(), Connect::new(version, "pump")).await;
        broker.wait_for_connection("pump").await.unwrap();
        client.expect_nothing().await;
    });
}

#[test]
fn losing_the_message_that_sets_an_alias_costs_the_broker_no_other() {
    with_broker(async |broker| {
        broker.inject(Fault::drop(PacketType::Publish, ToBroker).topic("new")).unwrap();
        let mut client = Client::new(broker, V5, "pump").await;

        for (id, topic) in (1..).zip(["old", "new", "", ""]) {
            let properties = properties([Property::TopicAlias(1)]);
            client.send(Packet::Publish(Publish { properties, ..publish(topic, id) })).await;
        }

        broker.wait_for_message("#").count(3).await.unwrap();
        assert_eq!(topics_of(broker), ["old", "new", "new"]);
    });
}

#[test]
fn losing_the_message_that_sets_an_alias_costs_the_client_no_other() {
    with_broker(async |broker| {
        broker.inject(Fault::drop(PacketType::Publish, ToClient)).unwrap();
        let mut connect = Connect::new(V5, "pump");
        connect.properties = properties([Property::TopicAliasMaximum(4)]);
        let mut client = Client::accepted(broker, connect).await.subscribed("#").await;

        for payload in ["1", "2", "3"] {
            broker.publish(Message::new("orders/pump", payload)).await.unwrap();
        }

        let (second, third) = (client.message().await, client.message().await);
        assert_eq!((&*second.topic, &*second.payload), ("orders/pump", &b"2"[..]));
        assert_eq!((&*third.topic, third.properties), ("", second.properties));
    });
}

#[test]
fn delayed_packet_comes_late_and_those_behind_it_keep_their_place() {
    for (packet_type, direction) in
        [(PacketType::Publish, ToBroker), (PacketType::PubAck, ToClient)]
    {
        with_each_version(async |broker, version| {
            broker.inject(Fault::delay(packet_type, direction, DELAY)).unwrap();
            let mut client = Client::new(broker, version, "pump").await;
            let began = Instant::now();

            client.send_publish("a", 1).await;
            client.send_publish("a", 2).await;

            client.expect_puback(1).await;
            assert!(began.elapsed() >= DELAY);
            client.expect_puback(2).await;
        });
    }
}

#[test]
fn delay_holds_up_no_other_client_and_no_other_direction() {
    with_broker(async |broker| {
        broker.inject(Fault::delay(PacketType::Publish, ToBroker, HOUR).client("pump")).unwrap();
        let mut pump = Client::new(broker, V5, "pump").await.subscribed("#").await;
        pump.send_publish("held", 1).await;
        broker.wait_for_packet(PacketType::Publish, ToBroker).await.unwrap();

        Client::new(broker, V5, "fan").await.publish("free", 1).await;

        assert_eq!(pump.message().await.topic, "free");
    });
}

#[test]
fn delayed_packet_arrives_after_its_client_has_hung_up() {
    with_broker(async |broker| {
        broker.inject(Fault::delay(PacketType::Publish, ToBroker, DELAY)).unwrap();
        Client::new(broker, V5, "pump").await.send_publish("last", 1).await;
        broker.wait_for_disconnect("pump").await.unwrap();
        assert_eq!(topics_of(broker), ["last"]);
    });
}

#[test]
fn delayed_packet_arrives_after_the_broker_has_hung_up() {
    with_broker(async |broker| {
        let longer_than_the_broker_flushes = Duration::from_millis(2200);
        let delay = Fault::delay(PacketType::ConnAck, ToClient, longer_than_the_broker_flushes);
        broker.inject(delay).unwrap();
        broker.inject(Fault::refuse_connect(ReasonCode::SERVER_BUSY)).unwrap();

        let mut client = Client::knock(broker.address(), Connect::new(V5, "pump")).await;

        assert_eq!(client.answer().await, ReasonCode::SERVER_BUSY);
        client.expect_end().await;
    });
}

#[test]
fn qos_1_message_is_delivered_twice_and_may_be_acknowledged_twice() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::duplicate().topic("orders")).unwrap();
        let client = Client::accepted(broker, persistent(version, "pump")).await;
        let mut client = client.subscribed("#").await;
        broker.publish(Message::new("orders", "at most once")).await.unwrap();
        client.message().await;

        broker.publish(qos_1("orders", "start")).await.unwrap();
        let (first, second) = (client.message().await, client.message().await);
        assert!(!first.dup);
        assert_eq!(second, Publish { dup: true, ..first.clone() });

        // The second acknowledgement must not be taken for that of a later message.
        client.send(Packet::PubAck(Ack::new(first.packet_id))).await;
        client.expect_nothing().await;
        broker.publish(qos_1("orders", "stop")).await.unwrap();
        client.message().await;
        client.send(Packet::PubAck(Ack::new(first.packet_id))).await;
        client.expect_nothing().await;
        client.disconnect().await;
        let mut client = Client::accepted(broker, persistent(version, "pump")).await;
        assert_eq!(client.message().await.payload, "stop");
    });
}
