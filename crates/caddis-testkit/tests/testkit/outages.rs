//! Going down, coming back, and the reset.

use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use crate::support::*;

async fn set_the_scene(broker: &TestBroker, version: Version) -> Client {
    broker.retain("settings", "60").await.unwrap();
    let connect = with_will(persistent(version, "pump"));
    Client::accepted(broker, connect).await.subscribed("orders").await
}

async fn assert_state_is_gone(broker: &TestBroker, version: Version) {
    let client = Client::accepted(broker, persistent(version, "pump")).await;
    assert!(!client.connack.session_present);
    client.subscribed("#").await.expect_nothing().await;
    assert_eq!(broker.messages("wills/#"), []);
}

#[test]
fn broker_comes_back_on_the_same_port_with_its_state() {
    with_each_version(async |broker, version| {
        let mut client = set_the_scene(broker, version).await;

        broker.go_down(State::Kept).await;
        client.expect_end().await;
        assert_refuses_connections(broker.address());
        assert_eq!(broker.messages("wills/pump").len(), 1);
        broker.publish(qos_1("orders", "start")).await.unwrap();
        broker.come_back().await.unwrap();

        let mut client = Client::accepted(broker, persistent(version, "pump")).await;
        assert!(client.connack.session_present);
        assert_eq!(client.message().await.payload, "start");
        assert_eq!(client.subscribed("settings").await.message().await.payload, "60");
    });
}

#[test]
fn broker_comes_back_without_its_state_and_keeps_the_recording() {
    with_each_version(async |broker, version| {
        let mut client = set_the_scene(broker, version).await;

        broker.restart(State::Lost).await.unwrap();

        client.expect_end().await;
        assert_state_is_gone(broker, version).await;
        let end = broker.wait_for_disconnect("pump").await.unwrap();
        assert_eq!(end.cause, "the test took the broker down");
    });
}

#[test]
fn going_down_or_coming_back_twice_does_no_harm() {
    with_broker(async |broker| {
        broker.go_down(State::Kept).await;
        broker.go_down(State::Lost).await;
        broker.come_back().await.unwrap();
        let mut client = Client::new(broker, V5, "pump").await;
        broker.come_back().await.unwrap();
        client.expect_nothing().await;
    });
}

#[test]
fn no_client_hears_the_will_of_another_as_the_broker_goes_down() {
    with_broker(async |broker| {
        for _ in 0..20 {
            let mut clients = Vec::new();
            for number in 0..40 {
                let connect = with_will(Connect::new(V5, number.to_string()));
                clients.push(Client::accepted(broker, connect).await.subscribed("wills/#").await);
            }
            broker.restart(State::Lost).await.unwrap();
            for client in &mut clients {
                client.expect_end().await;
            }
        }
    });
}

#[test]
fn reset_leaves_no_client_state_fault_or_recording() {
    with_each_version(async |broker, version| {
        let mut client = set_the_scene(broker, version).await;
        broker.inject(Fault::refuse_connect(ReasonCode::BANNED).until_cleared()).unwrap();

        broker.reset().await.unwrap();

        assert_eq!(broker.history(), "");
        client.expect_end().await;
        assert_state_is_gone(broker, version).await;
    });
}

#[test]
fn reset_brings_back_a_broker_that_is_down() {
    with_broker(async |broker| {
        let _client = set_the_scene(broker, V5).await;
        broker.go_down(State::Kept).await;
        broker.reset().await.unwrap();
        assert_state_is_gone(broker, V5).await;
    });
}

async fn keep_reconnecting(address: SocketAddr, client_id: String) {
    loop {
        let mut client = Client::knock(address, with_will(persistent(V5, &client_id))).await;
        while client.next_or_end().await.is_some() {}
    }
}

#[test]
fn client_that_reconnects_during_a_reset_belongs_whole_to_the_next_test() {
    with_broker(async |broker| {
        let mut clients = JoinSet::new();
        for number in 0..8 {
            clients.spawn(keep_reconnecting(broker.address(), number.to_string()));
        }
        for _ in 0..50 {
            broker.reset().await.unwrap();
            for id in (0..8).map(|number| number.to_string()) {
                assert!(!broker.wait_for_connection(&id).await.unwrap().session_present);
                assert_eq!(broker.packets(&id)[0].packet.packet_type(), PacketType::Connect);
            }
            assert!(!broker.history().contains("wills/"), "{}", broker.history());
        }
    });
}

#[test]
fn reset_ends_floods_that_wait_for_each_other() {
    on_both_runtimes(async || {
        let small_queues = |config: &mut Config| {
            (config.queue.max_memory, config.queue.stall_timeout) = (16 * 1024, HOUR);
        };
        let broker = TestBroker::builder().configure(small_queues).start().await.unwrap();
        let message = Publish { payload: vec![0; 1024].into(), retain: true, ..publish("a", 1) };
        let burst = encode(V5, Packet::Publish(message)).repeat(64);
        for _ in 0..10 {
            let mut clients = Vec::new();
            for filter in ["a", "a", "other"] {
                clients.push(Client::new(&broker, V5, "").await.subscribed(filter).await);
            }
            let mut floods = JoinSet::new();
            for (mut client, burst) in clients.into_iter().map(|client| (client, burst.clone())) {
                floods.spawn(async move { while client.stream.write_all(&burst).await.is_ok() {} });
            }
            broker.wait_for_packet(PacketType::Publish, ToBroker).count(1500).await.unwrap();

            broker.reset().await.unwrap();

            floods.join_all().await;
            assert_eq!(broker.history(), "");
            assert_state_is_gone(&broker, V5).await;
        }
    });
}
