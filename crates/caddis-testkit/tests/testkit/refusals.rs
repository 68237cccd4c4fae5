//! Refusing a CONNECT, SUBSCRIBE or PUBLISH, and faults that are themselves refused.

use crate::support::*;

async fn answer(broker: &TestBroker, version: Version, client_id: &str) -> ReasonCode {
    Client::knock(broker.address(), Connect::new(version, client_id)).await.answer().await
}

#[test]
fn connect_is_refused_once_by_default() {
    with_each_version(async |broker, version| {
        let fault = broker.inject(Fault::refuse_connect(ReasonCode::BANNED)).unwrap();
        let told = if version == V5 { ReasonCode::BANNED } else { ReasonCode::NOT_AUTHORIZED };

        assert_eq!(answer(broker, version, "pump").await, told);
        assert_eq!(answer(broker, version, "pump").await, ReasonCode::SUCCESS);
        assert_eq!(fault.fired(), 1);
        assert_mentions(&broker.history(), &["did not get in: a test fault refused it with 0x8A"]);
    });
}

#[test]
fn connect_is_refused_for_one_client_until_cleared() {
    with_each_version(async |broker, version| {
        let reason = ReasonCode::SERVER_UNAVAILABLE;
        let fault = Fault::refuse_connect(reason).client("pump").until_cleared();
        let fault = broker.inject(fault).unwrap();

        for _ in 0..5 {
            assert_eq!(answer(broker, version, "pump").await, reason);
            assert_eq!(answer(broker, version, "fan").await, ReasonCode::SUCCESS);
        }
        fault.clear();
        assert_eq!(answer(broker, version, "pump").await, ReasonCode::SUCCESS);
    });
}

#[test]
fn fault_fires_its_number_of_times_among_racing_clients() {
    with_broker(async |broker| {
        broker.inject(Fault::refuse_connect(ReasonCode::SERVER_BUSY).times(7)).unwrap();
        let mut clients = Vec::new();
        for _ in 0..30 {
            clients.push(Client::knock(broker.address(), Connect::new(V5, "")).await);
        }
        let mut refused = 0;
        for client in &mut clients {
            refused += u32::from(client.answer().await.is_failure());
        }
        assert_eq!(refused, 7);
    });
}

#[test]
fn oldest_fault_that_fits_fires_first() {
    with_broker(async |broker| {
        let reasons = [ReasonCode::SERVER_BUSY, ReasonCode::BANNED];
        for reason in reasons {
            broker.inject(Fault::refuse_connect(reason)).unwrap();
        }
        assert_eq!([answer(broker, V5, "a").await, answer(broker, V5, "a").await], reasons);
    });
}

#[test]
fn only_the_filter_aimed_at_is_refused() {
    with_each_version(async |broker, version| {
        let reason = ReasonCode::NOT_AUTHORIZED;
        broker.inject(Fault::refuse_subscribe(reason).topic("secret/#")).unwrap();
        let mut client = Client::new(broker, version, "pump").await;

        client.send(subscribe(&["open", "secret/+"])).await;

        let told = if version == V5 { reason } else { ReasonCode::UNSPECIFIED_ERROR };
        assert_eq!(client.next().await.reasons(), [ReasonCode::GRANTED_QOS_2, told]);
        broker.publish(Message::new("secret/plan", "")).await.unwrap();
        client.expect_nothing().await;
    });
}

#[test]
fn refused_publish_gets_the_code_and_reaches_nobody() {
    with_broker(async |broker| {
        let reason = ReasonCode::QUOTA_EXCEEDED;
        broker.inject(Fault::refuse_publish(reason).topic("full").times(2)).unwrap();
        let mut client = Client::new(broker, V5, "pump").await;

        client.publish("other", 1).await;
        for (qos, ack) in
            [(QoS::AtLeastOnce, PacketType::PubAck), (QoS::ExactlyOnce, PacketType::PubRec)]
        {
            client.send(Packet::Publish(Publish { qos, ..publish("full", 2) })).await;
            assert_eq!(client.expect(ack).await.reasons(), [reason]);
        }
        client.publish("full", 3).await;
        assert_eq!(topics_of(broker), ["other", "full"]);
    });
}

#[test]
fn refused_publish_disconnects_where_no_acknowledgement_can_carry_the_code() {
    with_broker(async |broker| {
        let reason = ReasonCode::NOT_AUTHORIZED;
        broker.inject(Fault::refuse_publish(reason).until_cleared()).unwrap();
        for (version, message) in [(V3_1_1, publish("a", 1)), (V5, Publish::new("a", ""))] {
            let mut client = Client::new(broker, version, "pump").await;
            client.send(Packet::Publish(message)).await;
            client.expect_disconnect(reason).await;
        }
        assert_eq!(broker.messages("#"), []);
    });
}

#[test]
fn fault_that_could_never_fire_is_an_error() {
    with_broker(async |broker| {
        for (fault, words) in [
            (Fault::cut().times(0), "times: must be at least 1"),
            (Fault::cut().topic("a/#/b"), "topic: "),
            (Fault::drop(PacketType::ConnAck, ToBroker), "CONNACK only goes to the client"),
            (Fault::drop(PacketType::PingReq, ToBroker).topic("a"), "PINGREQ is about no topic"),
            (Fault::refuse_connect(ReasonCode::SUCCESS), "is no refusal"),
            (Fault::refuse_publish(ReasonCode::BANNED), "PUBACK cannot carry 0x8A"),
            (Fault::disconnect(ReasonCode::BANNED), "DISCONNECT cannot carry 0x8A"),
            (Fault::duplicate().on(PacketType::Publish, ToBroker), "only goes to the client"),
            (Fault::delay(PacketType::PubAck, ToClient, Duration::MAX), "at most a day"),
        ] {
            assert_mentions(&broker.inject(fault).unwrap_err().to_string(), &[words]);
        }
    });
}

#[test]
fn faults_are_bounded_and_spent_ones_make_room() {
    with_broker(async |broker| {
        let fault = Fault::refuse_connect(ReasonCode::BANNED);
        let armed = (0..2000).take_while(|_| broker.inject(fault.clone()).is_ok()).count();
        assert_eq!(armed, 1024);

        answer(broker, V5, "pump").await;
        broker.inject(fault).unwrap();
    });
}
