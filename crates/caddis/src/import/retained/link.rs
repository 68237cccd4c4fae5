//! A blocking MQTT connection to a broker.

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use caddis_codec::wire::Quoted;
use caddis_codec::{
    Codec, Disconnect, MAX_PACKET_SIZE, Packet, Properties, Property, QoS, ReasonCode, Version,
};
use tokio_util::codec::{Decoder, Encoder};

use super::endpoint::{Duplex, Endpoint};
use crate::failure::Failure;

/// How long a broker may take to answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
const CONNACK_PATIENCE: Duration = Duration::from_secs(15);
const KEEP_ALIVE: u16 = 60;
const CHUNK: usize = 256 * 1024;

/// What a broker takes, as its CONNACK says.
pub(super) struct Terms {
    pub(super) max_packet_size: usize,
    pub(super) receive_maximum: u16,
    pub(super) max_qos: QoS,
    pub(super) retains: bool,
    keep_alive: u16,
}

pub(super) struct Link<'a> {
    endpoint: &'a Endpoint,
    pub(super) terms: Terms,
    socket: TcpStream,
    stream: Box<dyn Duplex>,
    codec: Codec,
    chunk: Vec<u8>,
    input: BytesMut,
    output: BytesMut,
    last_write: Instant,
    last_id: u16,
}

impl<'a> Link<'a> {
    /// In 5.0, or else in 3.1.1.
    pub(super) fn open(endpoint: &'a Endpoint) -> Result<Self, Failure> {
        let mut link = Self::dial(endpoint)?;
        let mut answer = link.log_in(Version::V5);
        // A broker that lacks 5.0 answers in its own version, or just closes.
        if matches!(answer, Err(_) | Ok((ReasonCode::UNSUPPORTED_PROTOCOL_VERSION, _))) {
            link = Self::dial(endpoint)?;
            answer = link.log_in(Version::V3_1_1);
        }
        let (reason, properties) = answer?;
        if reason.is_failure() {
            return Err(link.failure(format!(
                "it refused the connection: {}",
                explained(reason, &properties)
            )));
        }
        for property in properties.iter() {
            match property {
                Property::MaximumPacketSize(bytes) => link.terms.max_packet_size = bytes as usize,
                Property::ReceiveMaximum(count) => link.terms.receive_maximum = count,
                Property::MaximumQoS(qos) => {
                    link.terms.max_qos = QoS::from_u8(qos).unwrap_or_default()
                }
                Property::RetainAvailable(flag) => link.terms.retains = flag != 0,
                Property::ServerKeepAlive(seconds @ 1..) => link.terms.keep_alive = seconds,
                _ => {}
            }
        }
        Ok(link)
    }

    fn dial(endpoint: &'a Endpoint) -> Result<Self, Failure> {
        let (socket, stream) = endpoint
            .dial()
            .map_err(|error| Failure::Other(format!("cannot connect to {endpoint}: {error}")))?;
        let link = Self {
            endpoint,
            terms: Terms {
                max_packet_size: MAX_PACKET_SIZE,
                receive_maximum: u16::MAX,
                max_qos: QoS::ExactlyOnce,
                retains: true,
                keep_alive: KEEP_ALIVE,
            },
            socket,
            stream,
            codec: Codec::new(Version::V5),
            chunk: vec![0; CHUNK],
            input: BytesMut::new(),
            output: BytesMut::new(),
            last_write: Instant::now(),
            last_id: 0,
        };
        // The first write does the TLS handshake, which reads.
        link.socket
            .set_read_timeout(Some(CONNACK_PATIENCE))
            .map_err(|error| link.failure(error))?;
        link.socket.set_write_timeout(Some(PATIENCE)).map_err(|error| link.failure(error))?;
        Ok(link)
    }

    fn log_in(&mut self, version: Version) -> Result<(ReasonCode, Properties), Failure> {
        let mut connect = self.endpoint.login(version);
        connect.keep_alive = KEEP_ALIVE;
        // Without this, Mosquitto keeps to its own window of 20.
        connect.properties = Properties::encode([Property::ReceiveMaximum(u16::MAX)])
            .map_err(|error| self.failure(error))?;
        self.send(&Packet::Connect(Box::new(connect)))?;
        match self.receive(Instant::now() + CONNACK_PATIENCE)? {
            Some(Packet::ConnAck(connack)) => Ok((connack.reason, connack.properties)),
            _ => Err(self.failure("it did not answer the CONNECT")),
        }
    }

    pub(super) fn failure(&self, problem: impl Display) -> Failure {
        Failure::Other(format!("{}: {problem}", self.endpoint))
    }

    pub(super) fn new_id(&mut self) -> u16 {
        self.last_id = self.last_id % u16::MAX + 1;
        self.last_id
    }

    pub(super) fn send(&mut self, packet: &Packet) -> Result<(), Failure> {
        let is_sent = self.send_if_it_fits(packet)?;
        if is_sent {
            Ok(())
        } else {
            Err(self.failure(format!("it takes no {} of this size", packet.packet_type())))
        }
    }

    /// It goes out with those that follow, before the next read.
    pub(super) fn send_if_it_fits(&mut self, packet: &Packet) -> Result<bool, Failure> {
        let start = self.output.len();
        self.codec.encode(packet, &mut self.output).map_err(|error| self.failure(error))?;
        if self.output.len() - start > self.terms.max_packet_size {
            self.output.truncate(start);
            return Ok(false);
        }
        if self.output.len() >= CHUNK {
            self.flush()?;
        }
        Ok(true)
    }

    fn flush(&mut self) -> Result<(), Failure> {
        if !self.output.is_empty() {
            let output = self.output.split();
            self.stream
                .write_all(&output)
                .and_then(|()| self.stream.flush())
                .map_err(|error| self.failure(error))?;
            self.last_write = Instant::now();
        }
        Ok(())
    }

    /// Pings if that is due, and gives the time at which it is due next.
    pub(super) fn keep_alive(&mut self) -> Result<Instant, Failure> {
        let interval = Duration::from_secs(self.terms.keep_alive.into()) / 2;
        if self.last_write.elapsed() >= interval {
            self.send(&Packet::PingReq)?;
            self.flush()?;
        }
        Ok(self.last_write + interval)
    }

    /// `None` if no packet has come by `deadline`.
    pub(super) fn receive(&mut self, deadline: Instant) -> Result<Option<Packet>, Failure> {
        loop {
            match self.codec.decode(&mut self.input) {
                Ok(Some(Packet::Disconnect(Disconnect { reason, properties }))) => {
                    return Err(self.failure(format!(
                        "it ended the connection: {}",
                        explained(reason, &properties)
                    )));
                }
                Ok(Some(packet)) => return Ok(Some(packet)),
                Ok(None) => {}
                Err(error) => {
                    return Err(self.failure(format!("what it sent is not valid MQTT: {error}")));
                }
            }
            self.flush()?;
            if Instant::now() >= deadline {
                return Ok(None);
            }
            let wake = deadline.min(self.keep_alive()?);
            self.read(
                wake.saturating_duration_since(Instant::now()).max(Duration::from_millis(1)),
            )?;
        }
    }

    fn read(&mut self, timeout: Duration) -> Result<(), Failure> {
        let read = self
            .socket
            .set_read_timeout(Some(timeout))
            .and_then(|()| self.stream.read(&mut self.chunk));
        match read {
            Ok(0) => return Err(self.failure("it closed the connection")),
            Ok(length) => self.input.extend_from_slice(&self.chunk[..length]),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                ) => {}
            Err(error) => return Err(self.failure(error)),
        }
        Ok(())
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        let brief = Some(Duration::from_millis(100));
        let _ = self.socket.set_write_timeout(brief).and(self.socket.set_read_timeout(brief));
        let _ = self.send(&Packet::Disconnect(Disconnect::default())).and_then(|()| self.flush());
    }
}

/// A reason code, with the broker's own words if it gave any.
pub(super) fn explained(reason: ReasonCode, properties: &Properties) -> String {
    let words = properties.iter().find_map(|property| match property {
        Property::ReasonString(words) => Some(format!(", {}", Quoted(words))),
        _ => None,
    });
    format!("{reason}{}", words.unwrap_or_default())
}
