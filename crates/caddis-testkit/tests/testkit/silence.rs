//! A network that goes silent.

use crate::support::*;

#[test]
fn silence_loses_packets_both_ways_until_it_is_cleared() {
    with_each_version(async |broker, version| {
        let mut pump = Client::new(broker, version, "pump").await.subscribed("orders").await;
        let silence = broker.inject(Fault::silence().client("pump")).unwrap();

        pump.send_publish("unheard", 1).await;
        Client::new(broker, version, "fan").await.publish("orders", 1).await;
        for direction in [ToBroker, ToClient] {
            let wait = broker.wait_for_packet(PacketType::Publish, direction).client("pump");
            assert_eq!(wait.await.unwrap().fault.unwrap(), "lost in the silence of a fault");
        }

        silence.clear();
        pump.expect_nothing().await;
        assert_eq!(topics_of(broker), ["orders"]);
    });
}

#[test]
fn silence_swallows_the_next_connect_and_spares_the_one_after() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::silence().client("pump")).unwrap();
        let unanswered = Client::knock(broker.address(), Connect::new(version, "pump")).await;
        broker.wait_for_packet(PacketType::Connect, ToBroker).await.unwrap();

        Client::new(broker, version, "pump").await.expect_nothing().await;

        unanswered.assert_open_and_quiet();
    });
}

#[test]
fn silence_can_begin_with_a_packet() {
    with_each_version(async |broker, version| {
        broker.inject(Fault::silence().on(PacketType::PubAck, ToClient).topic("last")).unwrap();
        let mut client = Client::new(broker, version, "pump").await;
        client.publish("first", 1).await;

        client.send_publish("last", 2).await;
        broker.wait_for_packet(PacketType::PubAck, ToClient).count(2).await.unwrap();
        client.send_publish("unheard", 3).await;

        broker.wait_for_packet(PacketType::Publish, ToBroker).count(3).await.unwrap();
        assert_eq!(topics_of(broker), ["first", "last"]);
        client.assert_open_and_quiet();
    });
}

/// Silenced clients that the broker has given up on, and is done with.
async fn forsaken<const N: usize>(
    broker: &TestBroker,
    clients: [(Version, &str); N],
) -> Vec<Client> {
    let mut silenced = Vec::new();
    for (version, id) in clients {
        let connect = with_will(with_keep_alive(Connect::new(version, id), 1));
        silenced.push(Client::accepted(broker, connect).await);
        broker.inject(Fault::silence().client(id)).unwrap();
    }
    // Its keepalive runs out well after the broker has stopped lingering over the others.
    let mut timer = Client::accepted(broker, with_keep_alive(Connect::new(V5, "timer"), 2)).await;
    timer.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT).await;
    for (_, id) in clients {
        let end = broker.wait_for_disconnect(id).await.unwrap();
        assert_eq!(end.reason, Some(ReasonCode::KEEP_ALIVE_TIMEOUT));
    }
    silenced
}

#[test]
fn silence_outlives_the_keepalive_close_of_the_broker() {
    with_broker(async |broker| {
        let mut clients = forsaken(broker, [(V3_1_1, "pump"), (V5, "fan")]).await;
        assert_eq!(broker.messages("wills/#").len(), 2);

        for (count, client) in (1..).zip(&mut clients) {
            client.send(Packet::PingReq).await;
            broker.wait_for_packet(PacketType::PingReq, ToBroker).count(count).await.unwrap();
            client.assert_open_and_quiet();
        }

        broker.clear_faults();
        for client in &mut clients {
            client.expect_end().await;
        }
    });
}

#[test]
fn cut_and_outage_end_a_silence_that_the_broker_has_given_up_on() {
    with_broker(async |broker| {
        let mut clients = forsaken(broker, [(V5, "pump"), (V5, "fan")]).await;

        broker.inject(Fault::cut().client("pump")).unwrap();
        clients[0].expect_end().await;
        clients[1].assert_open_and_quiet();
        broker.go_down(State::Kept).await;
        clients[1].expect_end().await;
    });
}
