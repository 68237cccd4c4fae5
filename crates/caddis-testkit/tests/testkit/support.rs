//! Runners for each runtime and version, and a client that says only what a test tells it to.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use caddis_testkit::codec::{Codec, Subscribe, Will};
use parking_lot::RwLock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Builder;
use tokio::time::timeout;
use tokio_util::codec::{Decoder, Encoder};

pub(crate) use std::time::Duration;

pub(crate) use caddis_testkit::Direction::{ToBroker, ToClient};
pub(crate) use caddis_testkit::Version::{V3_1_1, V5};
pub(crate) use caddis_testkit::codec::{Ack, ConnAck, Connect, Disconnect, Publish};
pub(crate) use caddis_testkit::*;

/// Only a test that fails ever waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// A test that counts the process's resources, or knocks at a port that it has freed, writes this.
pub(crate) static PROCESS: RwLock<()> = RwLock::new(());

fn run_on_both(test: impl AsyncFn()) {
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let runtime = builder.worker_threads(3).enable_all().build().unwrap();
        println!("on a {:?} runtime", runtime.handle().runtime_flavor());
        runtime.block_on(async { timeout(4 * PATIENCE, test()).await.expect("the test hung") });
    }
}

pub(crate) fn on_both_runtimes(test: impl AsyncFn()) {
    let _shared = PROCESS.read();
    run_on_both(test);
}

pub(crate) fn alone_on_both_runtimes(test: impl AsyncFn()) {
    let _alone = PROCESS.write();
    run_on_both(test);
}

pub(crate) fn with_broker(test: impl AsyncFn(&TestBroker)) {
    on_both_runtimes(async || test(&TestBroker::start().await).await);
}

pub(crate) fn with_each_version(test: impl AsyncFn(&TestBroker, Version)) {
    for version in [V3_1_1, V5] {
        println!("over MQTT {version}");
        with_broker(async |broker| test(broker, version).await);
    }
}

/// For what has no event to wait on.
pub(crate) async fn eventually(what: &str, is_so: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() {
        assert!(Instant::now() < deadline, "it never came true that {what}");
        tokio::task::yield_now().await;
    }
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[track_caller]
pub(crate) fn assert_refuses_connections(address: SocketAddr) {
    let error = std::net::TcpStream::connect(address).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
}

pub(crate) fn properties<const N: usize>(list: [Property<'_>; N]) -> Properties {
    Properties::encode(list).unwrap()
}

/// Resumes its session, and keeps it for two hours or, before 5.0, for good.
pub(crate) fn persistent(version: Version, client_id: &str) -> Connect {
    let mut connect = Connect::new(version, client_id);
    connect.clean_start = false;
    connect.properties = properties([Property::SessionExpiryInterval(7200)]);
    connect
}

/// The will goes to `wills/<client id>`, at QoS 1.
pub(crate) fn with_will(mut connect: Connect) -> Connect {
    let topic = format!("wills/{}", connect.client_id);
    connect.will = Some(Will { topic, qos: QoS::AtLeastOnce, ..Will::default() });
    connect
}

pub(crate) fn with_keep_alive(mut connect: Connect, seconds: u16) -> Connect {
    connect.keep_alive = seconds;
    connect
}

pub(crate) fn qos_1(topic: &str, payload: impl Into<Bytes>) -> Message {
    Message::new(topic, payload).with_qos(QoS::AtLeastOnce)
}

pub(crate) fn publish(topic: &str, packet_id: u16) -> Publish {
    Publish { qos: QoS::AtLeastOnce, packet_id, ..Publish::new(topic, packet_id.to_string()) }
}

pub(crate) fn subscribe(filters: &[&str]) -> Packet {
    let filters = filters.iter().map(|&filter| (filter.to_owned(), QoS::ExactlyOnce.into()));
    Packet::Subscribe(Subscribe {
        packet_id: 999,
        filters: filters.collect(),
        ..Default::default()
    })
}

pub(crate) fn encode(version: Version, packet: Packet) -> Vec<u8> {
    let mut bytes = BytesMut::new();
    Codec::new(version).encode(packet, &mut bytes).unwrap();
    bytes.into()
}

pub(crate) fn topics_of(broker: &TestBroker) -> Vec<String> {
    broker.messages("#").iter().map(|message| message.topic.clone()).collect()
}

/// Dropping it closes the socket without a DISCONNECT.
pub(crate) struct Client {
    pub(crate) stream: TcpStream,
    pub(crate) connack: ConnAck,
    version: Version,
    undecoded: BytesMut,
}

impl Client {
    pub(crate) async fn open(address: SocketAddr, version: Version) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, connack: ConnAck::default(), version, undecoded: BytesMut::new() }
    }

    /// Sends the CONNECT, and does not wait for an answer.
    pub(crate) async fn knock(address: SocketAddr, connect: Connect) -> Self {
        let mut client = Self::open(address, connect.version).await;
        client.send(Packet::Connect(connect.into())).await;
        client
    }

    pub(crate) async fn accepted(broker: &TestBroker, connect: Connect) -> Self {
        let mut client = Self::knock(broker.address(), connect).await;
        assert_eq!(client.answer().await, ReasonCode::SUCCESS);
        client
    }

    pub(crate) async fn new(broker: &TestBroker, version: Version, client_id: &str) -> Self {
        Self::accepted(broker, Connect::new(version, client_id)).await
    }

    pub(crate) async fn subscribed(mut self, filter: &str) -> Self {
        self.send(subscribe(&[filter])).await;
        assert_eq!(self.expect(PacketType::SubAck).await.reasons(), [ReasonCode::GRANTED_QOS_2]);
        self
    }

    pub(crate) async fn answer(&mut self) -> ReasonCode {
        let Packet::ConnAck(connack) = self.next().await else { panic!("expected CONNACK") };
        self.connack = connack;
        self.connack.reason
    }

    /// If the connection has been closed, the next read shows it.
    pub(crate) async fn send(&mut self, packet: Packet) {
        let _ = self.stream.write_all(&encode(self.version, packet)).await;
    }

    pub(crate) async fn send_publish(&mut self, topic: &str, packet_id: u16) {
        self.send(Packet::Publish(publish(topic, packet_id))).await;
    }

    pub(crate) async fn publish(&mut self, topic: &str, packet_id: u16) {
        self.send_publish(topic, packet_id).await;
        self.expect_puback(packet_id).await;
    }

    pub(crate) async fn next_or_end(&mut self) -> Option<Packet> {
        loop {
            if let Some(packet) = Codec::new(self.version).decode(&mut self.undecoded).unwrap() {
                return Some(packet);
            }
            self.undecoded.reserve(64 * 1024);
            let read = timeout(PATIENCE, self.stream.read_buf(&mut self.undecoded)).await;
            if !matches!(read.expect("nothing came from the broker"), Ok(1..)) {
                return None;
            }
        }
    }

    pub(crate) async fn next(&mut self) -> Packet {
        self.next_or_end().await.expect("the connection was closed")
    }

    pub(crate) async fn expect(&mut self, packet_type: PacketType) -> Packet {
        let packet = self.next().await;
        assert_eq!(packet.packet_type(), packet_type, "{packet:?}");
        packet
    }

    pub(crate) async fn expect_puback(&mut self, packet_id: u16) {
        let puback = self.expect(PacketType::PubAck).await;
        assert_eq!(puback.packet_id(), Some(packet_id));
        assert!(!puback.reasons()[0].is_failure(), "{puback:?}");
    }

    /// The next packet, which must be a message. It is not acknowledged.
    pub(crate) async fn message(&mut self) -> Publish {
        match self.next().await {
            Packet::Publish(publish) => publish,
            other => panic!("expected a message, but got {other:?}"),
        }
    }

    /// The connection is alive, and nothing else is on its way.
    pub(crate) async fn expect_nothing(&mut self) {
        self.send(Packet::PingReq).await;
        self.expect(PacketType::PingResp).await;
    }

    pub(crate) async fn expect_end(&mut self) {
        assert_eq!(self.next_or_end().await, None);
    }

    /// The connection ends, and a 5.0 client is first told `reason`.
    pub(crate) async fn expect_disconnect(&mut self, reason: ReasonCode) {
        if self.version == V5 {
            assert_eq!(self.expect(PacketType::Disconnect).await.reasons(), [reason]);
        }
        self.expect_end().await;
    }

    pub(crate) async fn disconnect(mut self) {
        self.send(Packet::Disconnect(Disconnect::default())).await;
        self.expect_end().await;
    }

    #[track_caller]
    pub(crate) fn assert_open_and_quiet(&self) {
        let read = self.stream.try_read(&mut [0]);
        assert_eq!(read.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    }
}
