//! The library as a program that embeds it sees it.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use caddis_broker::{
    AuthFuture, AuthMethod, AuthRequest, AuthStep, Broker, Config, Message, Properties, Property,
    QoS, ReasonCode, StartError,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

fn config(settings: &str) -> Config {
    let mut config = Config::from_toml(settings).unwrap();
    config.listeners = vec!["mqtt://127.0.0.1:0".parse().unwrap()];
    config
}

fn kilobyte(number: usize) -> Message {
    Message::new("t", format!("{number:<1000}")).with_qos(QoS::ExactlyOnce)
}

async fn read_packet(stream: &mut TcpStream) -> Vec<u8> {
    let mut packet = vec![0; 2];
    stream.read_exact(&mut packet).await.unwrap();
    packet.resize(2 + usize::from(packet[1]), 0);
    stream.read_exact(&mut packet[2..]).await.unwrap();
    packet
}

#[tokio::test]
async fn subscription_gets_retained_then_live_messages_as_published() {
    let broker = Broker::start(config("")).await.unwrap();
    let properties = Properties::encode([Property::ContentType("text/plain")]).unwrap();
    let first = Message::new("$SYS/app/note", "kept").with_retain(true).with_properties(properties);
    let second = Message::new("$SYS/app/large", vec![7; 300_000]).with_qos(QoS::AtLeastOnce);
    broker.publish(first.clone()).await.unwrap();
    let mut subscription = broker.subscribe("$SYS/app/#").await.unwrap();
    broker.publish(second.clone()).await.unwrap();
    assert_eq!([subscription.recv().await, subscription.recv().await], [Some(first), Some(second)]);
    broker.shutdown().await;
    assert_eq!(subscription.recv().await, None);
}

#[tokio::test]
async fn bad_requests_are_refused_with_a_code_and_words() {
    let broker = Broker::start(config(
        "[mqtt]\nretain = false\nwildcard_subscriptions = false\n[limits]\nmax_packet_size = 500",
    ))
    .await
    .unwrap();
    let alias = Properties::encode([Property::TopicAlias(1)]).unwrap();
    let cases = [
        (Message::new("a/+", ""), ReasonCode::PROTOCOL_ERROR),
        (Message::new("", ""), ReasonCode::PROTOCOL_ERROR),
        (Message::new("a", "").with_properties(alias), ReasonCode::PROTOCOL_ERROR),
        (Message::new("a", "").with_retain(true), ReasonCode::RETAIN_NOT_SUPPORTED),
        (kilobyte(0), ReasonCode::PACKET_TOO_LARGE),
    ];
    for (message, reason) in cases {
        assert_eq!(broker.publish(message).await.unwrap_err().reason_code(), reason);
    }
    assert!(broker.subscribe("a#").await.unwrap_err().to_string().contains("MQTT-4.7.1-1"));
    assert!(
        broker.subscribe("#").await.unwrap_err().to_string().contains("wildcards are turned off")
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn publish_waits_for_a_slow_subscription_and_loses_nothing() {
    let broker = Broker::start(config("[queue]\nmax_memory = \"8KiB\"")).await.unwrap();
    let mut subscription = broker.subscribe("t").await.unwrap();
    let publishing = async {
        for number in 0..2000 {
            broker.publish(kilobyte(number)).await.unwrap();
        }
    };
    let receiving = async {
        for number in 0..2000 {
            assert_eq!(subscription.recv().await, Some(kilobyte(number)));
        }
    };
    tokio::join!(publishing, receiving);
}

#[tokio::test(start_paused = true)]
async fn subscription_that_is_never_read_holds_publishers_up_for_the_stall_timeout_only() {
    let broker = Broker::start(config("[queue]\nmax_memory = \"8KiB\"")).await.unwrap();
    let _unread = broker.subscribe("t").await.unwrap();
    let start = Instant::now();
    for number in 0..100 {
        broker.publish(kilobyte(number)).await.unwrap();
    }
    assert_eq!(start.elapsed().as_secs(), 10);
}

#[tokio::test]
async fn dropping_the_broker_closes_its_connections_and_frees_its_port() {
    let broker = Broker::start(config("")).await.unwrap();
    let address = broker.addresses()[0];
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(b"\x10\x0E\x00\x04MQTT\x05\x02\x00\x00\x00\x00\x01a").await.unwrap();
    assert_eq!(read_packet(&mut stream).await[0], 0x20);
    drop(broker);
    let goodbye = read_packet(&mut stream).await;
    assert_eq!((goodbye[0], goodbye[2]), (0xE0, 0x8B));
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    assert!(TcpStream::connect(address).await.is_err());
}

#[tokio::test]
async fn port_in_use_and_wrong_settings_are_told_apart() {
    let first = Broker::start(config("")).await.unwrap();
    let mut same = config("");
    same.listeners = vec![first.urls()[0].parse().unwrap()];
    assert!(matches!(Broker::start(same.clone()).await, Err(StartError::Listen { .. })));
    same.limits.max_inflight = 0;
    assert!(matches!(Broker::start(same).await, Err(StartError::Config(_))));
}

struct Slow;

impl AuthMethod for Slow {
    fn name(&self) -> &str {
        "S"
    }

    fn start(&self, _: AuthRequest) -> AuthFuture {
        let elsewhere = |step: AuthStep| async { tokio::spawn(async { step }).await.unwrap() };
        Box::pin(elsewhere(AuthStep::challenge("?", move |_| elsewhere(AuthStep::accept()))))
    }
}

#[tokio::test]
async fn method_that_awaits_runs_while_the_clients_next_packets_wait() {
    let broker = Broker::builder(config("")).auth_method(Slow).start().await.unwrap();
    let mut stream = TcpStream::connect(broker.addresses()[0]).await.unwrap();
    let connect = b"\x10\x12\x00\x04MQTT\x05\x02\x00\x00\x04\x15\x00\x01S\x00\x01a";
    let [answer, again] = [0x18, 0x19].map(|reason| [0xF0, 6, reason, 4, 0x15, 0, 1, b'S']);
    stream.write_all(&[&connect[..], &answer, &again, &answer].concat()).await.unwrap();
    let mut seen = Vec::new();
    for _ in 0..4 {
        let packet = timeout(Duration::from_secs(30), read_packet(&mut stream)).await.unwrap();
        seen.push((packet[0], packet[2]));
    }
    assert_eq!(seen, [(0xF0, 0x18), (0x20, 0), (0xF0, 0x18), (0xF0, 0)]);
}
