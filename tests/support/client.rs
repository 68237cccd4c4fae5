//! A blocking client that says only what a test tells it to, and fails on any surprise.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::{self, Sender};
use std::thread;

use bytes::BytesMut;
use caddis_codec::{Codec, ConnAck, Properties, Subscribe, SubscriptionOptions, Unsubscribe};
use socket2::Socket;
use tokio_util::codec::Decoder;

use super::*;

/// How many messages `publish_all` leaves unacknowledged: less than the default Receive Maximum.
const BATCH: usize = 500;

pub(crate) trait Duplex: Read + Write + Send {}

impl<S: Read + Write + Send> Duplex for S {}

/// Dropping it closes the socket without a DISCONNECT.
pub(crate) struct Client {
    pub(crate) version: Version,
    /// Its own end of the connection, as the broker's log names it.
    pub(crate) address: SocketAddr,
    pub(crate) connack: ConnAck,
    socket: Socket,
    /// The socket, inside any TLS and WebSocket.
    stream: Box<dyn Duplex>,
    background: Option<Sender<Vec<u8>>>,
    read_buffer: Vec<u8>,
    undecoded: BytesMut,
    /// Messages that arrived while a reply was awaited.
    early: VecDeque<Publish>,
    last_id: u16,
}

/// Bytes and packets.
impl Client {
    #[track_caller]
    pub(crate) fn open(broker: SocketAddr, version: Version) -> Self {
        let stream = TcpStream::connect_timeout(&broker, PATIENCE).unwrap();
        stream.set_nodelay(true).unwrap();
        Self::over(stream.try_clone().unwrap().into(), Box::new(stream), version)
    }

    pub(crate) fn over(socket: Socket, stream: Box<dyn Duplex>, version: Version) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self {
            version,
            address: socket.local_addr().unwrap().as_socket().unwrap_or(([0; 4], 0).into()),
            connack: ConnAck::default(),
            socket,
            stream,
            background: None,
            read_buffer: vec![0; 64 * KIB],
            undecoded: BytesMut::new(),
            early: VecDeque::new(),
            last_id: 0,
        }
    }

    /// From now on a thread does the writing, so the client can read while the broker does not.
    pub(crate) fn write_in_background(&mut self) {
        let (sender, writes) = mpsc::channel::<Vec<u8>>();
        let mut stream = self.socket.try_clone().unwrap();
        thread::spawn(move || writes.iter().try_for_each(|bytes| stream.write_all(&bytes)));
        self.background = Some(sender);
    }

    pub(crate) fn read_in_sips_of(&mut self, bytes: usize) {
        self.read_buffer.resize(bytes, 0);
    }

    /// One write. If the broker has closed the connection, the next read shows it.
    #[track_caller]
    pub(crate) fn send_bytes(&mut self, bytes: &[u8]) {
        if let Some(background) = &self.background {
            let _ = background.send(bytes.to_vec());
        } else if let Err(error) = self.stream.write_all(bytes) {
            assert!(is_closed(&error), "the broker does not read: {error}");
        }
    }

    #[track_caller]
    pub(crate) fn send(&mut self, packet: impl IntoPacket) {
        self.send_together([packet]);
    }

    /// All in one write.
    #[track_caller]
    pub(crate) fn send_together(&mut self, packets: impl IntoIterator<Item = impl IntoPacket>) {
        let encoded: Vec<_> = packets.into_iter().map(|each| encode(self.version, each)).collect();
        self.send_bytes(&encoded.concat());
    }

    /// The next packet, or `None` once the broker has closed the connection.
    #[track_caller]
    pub(crate) fn next_or_end(&mut self) -> Option<Packet> {
        match self.early.pop_front() {
            Some(message) => Some(Packet::Publish(message)),
            None => self.read_packet(),
        }
    }

    #[track_caller]
    pub(crate) fn next(&mut self) -> Packet {
        self.next_or_end().expect("the broker closed the connection")
    }

    /// The next packet that is not a PUBLISH. Those are kept for later.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> Packet {
        loop {
            match self.read_packet().expect("the broker closed the connection") {
                Packet::Publish(message) => self.early.push_back(message),
                reply => return reply,
            }
        }
    }

    #[track_caller]
    fn read_packet(&mut self) -> Option<Packet> {
        let packet = self.next_or_cut();
        let is_whole = packet.is_some() || self.undecoded.is_empty();
        assert!(is_whole, "the broker closed in the middle of a packet");
        packet
    }

    /// The next packet on the wire from a broker that may be killed halfway through one.
    #[track_caller]
    pub(crate) fn next_or_cut(&mut self) -> Option<Packet> {
        loop {
            let decoded = Codec::new(self.version).decode(&mut self.undecoded);
            if let Some(packet) = decoded.expect("the broker sent a bad packet") {
                return Some(packet);
            }
            if !self.read_more() {
                return None;
            }
        }
    }

    #[track_caller]
    fn read_more(&mut self) -> bool {
        let length = loop {
            match self.stream.read(&mut self.read_buffer) {
                Ok(length) => break length,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if is_closed(&error) => break 0,
                Err(error) => panic!("{} heard nothing from the broker: {error}", self.address),
            }
        };
        self.undecoded.extend_from_slice(&self.read_buffer[..length]);
        length > 0
    }
}

/// Whole exchanges.
impl Client {
    #[track_caller]
    pub(crate) fn expect_accepted(&mut self) {
        match self.next() {
            Packet::ConnAck(connack) if !connack.reason.is_failure() => self.connack = connack,
            other => unexpected("to be accepted", &other),
        }
    }

    /// A CONNACK with `reason`, and then the end. Gives its properties.
    #[track_caller]
    pub(crate) fn expect_refused(&mut self, reason: ReasonCode) -> Properties {
        match self.next() {
            Packet::ConnAck(connack) if connack.reason == reason => {
                self.expect_end();
                connack.properties
            }
            other => unexpected(&format!("CONNACK {reason}"), &other),
        }
    }

    /// Subscribes, and must be granted the QoS that it asks for.
    #[track_caller]
    pub(crate) fn subscribe(&mut self, filter: &str, options: impl Into<SubscriptionOptions>) {
        let options = options.into();
        let reason = self.try_subscribe(subscription(filter, options));
        assert_eq!(reason, ReasonCode::granted(options.qos));
    }

    /// The answer to a SUBSCRIBE with one filter.
    #[track_caller]
    pub(crate) fn try_subscribe(&mut self, subscribe: Subscribe) -> ReasonCode {
        let packet_id = self.new_id();
        self.send(Subscribe { packet_id, ..subscribe });
        match self.reply() {
            Packet::SubAck(ack) if ack.packet_id == packet_id => ack.reasons[0],
            other => unexpected("SUBACK", &other),
        }
    }

    #[track_caller]
    pub(crate) fn unsubscribe(&mut self, filter: &str) {
        let (packet_id, filters) = (self.new_id(), vec![filter.to_owned()]);
        self.send(Packet::Unsubscribe(Unsubscribe { packet_id, filters, ..Default::default() }));
        match self.reply() {
            Packet::UnsubAck(ack) if ack.packet_id == packet_id => {}
            other => unexpected("UNSUBACK", &other),
        }
    }

    /// Returns once the broker has accepted the message, even at QoS 0.
    #[track_caller]
    pub(crate) fn publish(&mut self, message: Publish) {
        self.publish_all([message]);
    }

    /// As `publish`, without a round trip for each message.
    #[track_caller]
    pub(crate) fn publish_all(&mut self, messages: impl IntoIterator<Item = Publish>) {
        let mut messages = messages.into_iter().peekable();
        while messages.peek().is_some() {
            for reason in self.publish_batch(messages.by_ref().take(BATCH)) {
                assert!(!reason.is_failure(), "the message was refused with {reason}");
            }
        }
    }

    /// The broker's answer to a QoS 1 or 2 message.
    #[track_caller]
    pub(crate) fn try_publish(&mut self, message: Publish) -> ReasonCode {
        self.publish_batch([message].into_iter())[0]
    }

    #[track_caller]
    fn publish_batch(&mut self, messages: impl Iterator<Item = Publish>) -> Vec<ReasonCode> {
        let batch: Vec<Publish> = messages
            .map(|each| if each.qos == QOS_0 { each } else { each.id(self.new_id()) })
            .collect();
        self.send_together(batch.iter().cloned());

        let (mut reasons, mut unreleased) = (Vec::new(), Vec::new());
        for sent in batch.iter().filter(|sent| sent.qos != QOS_0) {
            let ack = match (sent.qos, self.reply()) {
                (QOS_1, Packet::PubAck(ack)) | (QOS_2, Packet::PubRec(ack)) => ack,
                (_, other) => unexpected("the message to be acknowledged", &other),
            };
            assert_eq!(ack.packet_id, sent.packet_id); // MQTT-4.6.0-2, MQTT-4.6.0-3
            reasons.push(ack.reason);
            if sent.qos == QOS_2 && !ack.reason.is_failure() {
                unreleased.push(Ack::new(ack.packet_id));
            }
        }
        self.send_together(unreleased.iter().cloned().map(Packet::PubRel));
        for ack in unreleased {
            assert_eq!(self.reply(), Packet::PubComp(ack));
        }
        if reasons.len() < batch.len() {
            self.ping();
        }
        reasons
    }

    /// The next packet, which must be a message, acknowledged as its QoS asks.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Publish {
        let message = self.receive_unacknowledged();
        self.acknowledge(&message);
        message
    }

    #[track_caller]
    pub(crate) fn receive_unacknowledged(&mut self) -> Publish {
        match self.next() {
            Packet::Publish(message) => message,
            other => unexpected("a message", &other),
        }
    }

    /// Receives the `numbered` messages with these numbers, in this order.
    #[track_caller]
    pub(crate) fn expect_numbers(&mut self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers {
            assert_eq!(self.receive().number(), number);
        }
    }

    /// Receives until the broker has nothing more for it.
    #[track_caller]
    pub(crate) fn receive_all(&mut self) -> Vec<Publish> {
        let mut messages = Vec::new();
        loop {
            self.ping();
            if self.early.is_empty() {
                return messages;
            }
            while !self.early.is_empty() {
                messages.push(self.receive());
            }
        }
    }

    #[track_caller]
    pub(crate) fn acknowledge(&mut self, message: &Publish) {
        let ack = Ack::new(message.packet_id);
        match message.qos {
            QOS_0 => {}
            QOS_1 => self.send(Packet::PubAck(ack)),
            QOS_2 => {
                self.send(Packet::PubRec(ack.clone()));
                assert_eq!(self.reply(), Packet::PubRel(ack.clone()));
                self.send(Packet::PubComp(ack));
            }
        }
    }

    #[track_caller]
    pub(crate) fn ping(&mut self) {
        self.send(Packet::PingReq);
        assert_eq!(self.reply(), Packet::PingResp);
    }

    /// Nothing is on its way: the answer to a PINGREQ is the very next packet.
    #[track_caller]
    pub(crate) fn expect_nothing(&mut self) {
        self.send(Packet::PingReq);
        match self.next() {
            Packet::PingResp => {}
            other => unexpected("nothing", &other),
        }
    }

    /// Nothing has come so far. For where the answer to a PINGREQ would have to wait as well.
    #[track_caller]
    pub(crate) fn expect_silence_so_far(&mut self) {
        self.socket.set_nonblocking(true).unwrap();
        let waiting = self.socket.peek(&mut [MaybeUninit::uninit()]);
        self.socket.set_nonblocking(false).unwrap();
        if waiting.is_ok() || !self.undecoded.is_empty() || !self.early.is_empty() {
            unexpected("silence", &self.next());
        }
    }

    /// The broker ends the connection, and a 5.0 client is first told `reason`.
    #[track_caller]
    pub(crate) fn expect_disconnect(&mut self, reason: ReasonCode) {
        if self.version == V5 {
            match self.next() {
                Packet::Disconnect(disconnect) if disconnect.reason == reason => {}
                other => unexpected(&format!("DISCONNECT {reason}"), &other),
            }
        }
        self.expect_end();
    }

    #[track_caller]
    pub(crate) fn expect_end(&mut self) {
        if let Some(packet) = self.next_or_end() {
            unexpected("the connection to end", &packet);
        }
    }

    /// Leaves with a DISCONNECT, and returns once the broker has seen it.
    #[track_caller]
    pub(crate) fn disconnect(mut self) {
        self.send(disconnect());
        while self.read_more() {}
    }

    /// Leaves without a DISCONNECT, and returns once the broker has noticed.
    #[track_caller]
    pub(crate) fn hang_up(mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        while self.read_more() {}
    }

    fn new_id(&mut self) -> u16 {
        self.last_id = self.last_id % u16::MAX + 1;
        self.last_id
    }
}

fn is_closed(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof
    )
}

#[track_caller]
pub(crate) fn unexpected(wanted: &str, packet: &Packet) -> ! {
    panic!("expected {wanted}, but got {:.500}", format!("{packet:?}"))
}
