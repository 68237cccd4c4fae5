use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use caddis_broker::{Broker, Message, RequestError};
use caddis_codec::{PacketType, QoS};
use tokio::runtime::Handle;

use crate::record::{Happening, Kind, Pattern};
use crate::stage::Stage;
use crate::{
    Absence, Builder, Connection, Direction, Disconnection, Fault, FaultError, FaultHandle,
    PacketRecord, Published, State, Subscription, Wait,
};

/// The real broker, on the test's own Tokio runtime. Dropping it closes its port and every connection.
pub struct TestBroker {
    /// Taken by `shutdown`.
    broker: Option<Broker>,
    stage: Stage,
    address: SocketAddr,
    pub(crate) runtime: Handle,
}

impl TestBroker {
    /// Starts a broker on a free port of 127.0.0.1 that lets anyone in and stores nothing.
    ///
    /// # Panics
    ///
    /// If no port can be had. [`builder`](Self::builder) gives an error instead.
    pub async fn start() -> Self {
        Self::builder()
            .start()
            .await
            .unwrap_or_else(|error| panic!("the test broker did not start: {error}"))
    }

    /// For a broker with other settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(broker: Broker, stage: Stage, address: SocketAddr) -> Self {
        Self { broker: Some(broker), stage, address, runtime: Handle::current() }
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The host of [`address`](Self::address), such as `127.0.0.1`.
    pub fn host(&self) -> String {
        self.address.ip().to_string()
    }

    /// The port of [`address`](Self::address).
    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// The address as a URL, such as `mqtt://127.0.0.1:40123` or `wss://127.0.0.1:40123`.
    pub fn url(&self) -> String {
        self.urls().into_iter().find(|url| !url.starts_with("unix:")).unwrap_or_default()
    }

    /// The certificate of the authority that TLS clients must trust, in PEM. There is one if a
    /// TLS listener was given no certificate of its own, or with `mutual_tls`.
    pub fn ca_pem(&self) -> Option<&str> {
        self.stage.rig.ca_pem()
    }

    /// Has that authority, if there is one, issue a certificate for a client with this name.
    #[cfg(feature = "tls")]
    pub fn client_certificate(&self, name: &str) -> Option<crate::ClientCertificate> {
        Some(self.stage.rig.authority.as_ref()?.client_certificate(name))
    }

    /// Every bound URL, and last the HTTP API's if there is one.
    pub fn urls(&self) -> Vec<String> {
        self.broker.iter().flat_map(Broker::urls).collect()
    }

    /// Where the HTTP API is served. That needs the `http` feature and `admin.listen`.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.broker.as_ref()?.admin_address()
    }

    /// Publishes a message with no client.
    pub async fn publish(&self, message: Message) -> Result<(), RequestError> {
        self.stage.control.publish(message).await
    }

    /// Seeds a retained message, at QoS 1.
    pub async fn retain(
        &self,
        topic: &str,
        payload: impl Into<Vec<u8>>,
    ) -> Result<(), RequestError> {
        self.publish(
            Message::new(topic, payload.into()).with_qos(QoS::AtLeastOnce).with_retain(true),
        )
        .await
    }

    /// The accepted messages whose topics match `filter`, oldest first. Wills are among them.
    ///
    /// # Panics
    ///
    /// If `filter` is not a valid topic filter, which would otherwise pass for "no messages".
    #[track_caller]
    pub fn messages(&self, filter: &str) -> Vec<Published> {
        let pattern = Pattern::of(Kind::Message).topic(filter);
        if let Err(error) = pattern.check() {
            panic!("cannot list messages on {filter:?}: {error}");
        }
        self.stage.rig.recorder.find(&pattern, Happening::published)
    }

    /// Every packet to and from one client, over all its connections, oldest first.
    pub fn packets(&self, client_id: &str) -> Vec<PacketRecord> {
        self.stage
            .rig
            .recorder
            .find(&Pattern::of(Kind::Packet).client(client_id), Happening::packet)
    }

    /// Everything recorded, one line each, for a person to read.
    pub fn history(&self) -> String {
        self.stage.rig.recorder.tell(usize::MAX, true).join("\n")
    }

    /// How many entries the recording has forgotten to stay within its limit. While this is 0,
    /// [`messages`](Self::messages) and [`packets`](Self::packets) are complete.
    pub fn overflowed(&self) -> u64 {
        self.stage.rig.recorder.overflowed()
    }

    /// Forgets what has happened, so that waits see only what happens next.
    pub fn clear_recording(&self) {
        self.stage.rig.recorder.clear();
    }

    /// Waits until the broker has accepted this client.
    pub fn wait_for_connection(&self, client_id: &str) -> Wait<Connection> {
        self.wait(Pattern::of(Kind::Connection).client(client_id), Happening::connection)
    }

    /// Waits until the broker has accepted a client, for when its id is not known.
    pub fn wait_for_any_connection(&self) -> Wait<Connection> {
        self.wait(Pattern::of(Kind::Connection), Happening::connection)
    }

    /// Waits until a client has subscribed to this filter, or to one that matches it as a topic.
    pub fn wait_for_subscription(&self, filter: &str) -> Wait<Subscription> {
        self.wait(Pattern::of(Kind::Subscription).topic(filter), Happening::subscription)
    }

    /// Waits until a message whose topic matches `filter` has been accepted.
    pub fn wait_for_message(&self, filter: &str) -> Wait<Published> {
        self.wait(Pattern::of(Kind::Message).topic(filter), Happening::published)
    }

    /// Waits until a connection of this client has ended, and its will has been seen to.
    pub fn wait_for_disconnect(&self, client_id: &str) -> Wait<Disconnection> {
        self.wait(Pattern::of(Kind::Disconnect).client(client_id), Happening::disconnection)
    }

    /// Waits until a packet has been sent, even if a fault then lost it.
    pub fn wait_for_packet(
        &self,
        packet_type: PacketType,
        direction: Direction,
    ) -> Wait<PacketRecord> {
        self.wait(Pattern::packet(packet_type, direction), Happening::packet)
    }

    /// Fails if a message whose topic matches `filter` has been accepted since the recording began, or is
    /// within 200 ms. With [`count`](Absence::count), fewer than that many are allowed.
    pub fn expect_no_message(&self, filter: &str) -> Absence {
        self.expect_none(Pattern::of(Kind::Message).topic(filter))
    }

    /// The same for a packet, such as a PUBLISH that must not reach a client.
    pub fn expect_no_packet(&self, packet_type: PacketType, direction: Direction) -> Absence {
        self.expect_none(Pattern::packet(packet_type, direction))
    }

    fn expect_none(&self, pattern: Pattern) -> Absence {
        Absence::new(self.stage.rig.clone(), self.runtime.clone(), pattern)
    }

    fn wait<T>(&self, pattern: Pattern, pick: fn(&Happening) -> Option<&T>) -> Wait<T> {
        Wait::new(self.stage.rig.clone(), self.runtime.clone(), pattern, pick)
    }

    /// Arms a fault. It fails for one that could never fire, such as a PUBACK code for a CONNECT.
    pub fn inject(&self, fault: Fault) -> Result<FaultHandle, FaultError> {
        self.stage.rig.inject(fault)
    }

    /// Removes every fault, and ends every silence.
    pub fn clear_faults(&self) {
        self.stage.rig.clear_faults(None);
    }

    /// Moves the clock that sessions, wills and messages expire by. When it returns, all that fell
    /// due has happened. Keepalive and the other timeouts of a connection go by real time.
    ///
    /// One call moves it by 158 years at most, which is more than any interval of MQTT.
    pub fn advance_clock(&self, span: Duration) {
        self.stage.advance_clock(span);
    }

    /// Cuts every connection with no DISCONNECT, and refuses new ones until [`come_back`](Self::come_back).
    pub async fn go_down(&self, state: State) {
        self.stage.go_down(state).await;
    }

    /// Listens again, on the same port.
    pub async fn come_back(&self) -> io::Result<()> {
        self.stage.come_back().await
    }

    /// Goes down and comes straight back.
    pub async fn restart(&self, state: State) -> io::Result<()> {
        self.go_down(state).await;
        self.come_back().await
    }

    /// Makes the broker as good as new: no clients, sessions, retained messages, faults or recording.
    pub async fn reset(&self) -> io::Result<()> {
        self.stage.reset().await
    }

    /// Stops as the real broker does, telling 5.0 clients why, and waits for that.
    pub async fn shutdown(mut self) {
        self.stage.rig.stop();
        if let Some(broker) = self.broker.take() {
            broker.shutdown().await;
        }
    }
}

impl Drop for TestBroker {
    fn drop(&mut self) {
        // Or a client that reconnects at once could get in behind the cut.
        self.stage.control.hold_clients();
        self.stage.rig.stop();
        self.stage.rig.cut_all("the test broker was dropped");
    }
}

impl fmt::Debug for TestBroker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestBroker").field("address", &self.address).finish_non_exhaustive()
    }
}
