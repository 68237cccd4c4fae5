//! A blocking MQTT connection to a broker.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use caddis_broker::internal::{Remote, Stream};
use caddis_codec::{
    Codec, Disconnect, MAX_PACKET_SIZE, Packet, Properties, Property, QoS, ReasonCode, Version,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Runtime;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};
use tokio_util::codec::{Decoder, Encoder};

use super::Endpoint;
use crate::failure::Failure;

/// How long a broker may take to answer.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const KEEP_ALIVE: u16 = 60;
const CHUNK: usize = 256 * 1024;

/// What a broker takes, as its CONNACK says.
pub(crate) struct Capacity {
    pub(crate) version: Version,
    pub(crate) max_packet_size: usize,
    pub(crate) receive_maximum: u16,
    pub(crate) max_qos: QoS,
    pub(crate) retains: bool,
    keep_alive: u16,
}

pub(crate) struct Link<'a> {
    endpoint: &'a Endpoint,
    pub(crate) capacity: Capacity,
    /// Another thread can end a wait with it.
    pub(super) wake: Arc<Notify>,
    stream: Box<dyn Stream>,
    runtime: Runtime,
    codec: Codec,
    input: BytesMut,
    output: BytesMut,
    last_read: Instant,
    last_ping: Instant,
    /// Since when a ping has brought no byte.
    silent_since: Option<Instant>,
    last_id: u16,
    is_accepted: bool,
}

impl<'a> Link<'a> {
    pub(crate) fn open(endpoint: &'a Endpoint) -> Result<Self, Failure> {
        let mut link = Self::dial(endpoint)?;
        let mut answer = link.log_in(endpoint.login.version.unwrap_or(Version::V5));
        // A broker that lacks 5.0 answers in its own version, or just closes.
        if endpoint.login.version.is_none()
            && link.last_read.elapsed() < CONNECT_TIMEOUT
            && matches!(answer, Err(_) | Ok((ReasonCode::UNSUPPORTED_PROTOCOL_VERSION, _)))
        {
            link = Self::dial(endpoint)?;
            answer = link.log_in(Version::V3_1_1);
        }
        let (reason, properties) = answer?;
        if reason.is_failure() {
            let why = explained(reason, &properties);
            return Err(link.failure(format!("it refused the connection: {why}")));
        }
        link.is_accepted = true;
        let capacity = &mut link.capacity;
        for property in properties.iter() {
            match property {
                Property::MaximumPacketSize(bytes) => capacity.max_packet_size = bytes as usize,
                Property::ReceiveMaximum(count) => capacity.receive_maximum = count,
                Property::MaximumQoS(qos) => {
                    capacity.max_qos = QoS::from_u8(qos).unwrap_or_default()
                }
                Property::RetainAvailable(flag) => capacity.retains = flag != 0,
                Property::ServerKeepAlive(seconds @ 1..) => capacity.keep_alive = seconds,
                _ => {}
            }
        }
        Ok(link)
    }

    fn dial(endpoint: &'a Endpoint) -> Result<Self, Failure> {
        let cannot = |words| Failure::Other(format!("cannot connect to {endpoint}: {words}"));
        let runtime = crate::serve::runtime(1)?;
        let opening = async { timeout(CONNECT_TIMEOUT, endpoint.remote.open()).await };
        let Ok(opened) = runtime.block_on(opening) else {
            // A name that is still being looked up would hold up the drop.
            runtime.shutdown_background();
            return Err(cannot(format!("it did not answer within {CONNECT_TIMEOUT:?}")));
        };
        Ok(Self {
            endpoint,
            capacity: Capacity {
                version: Version::V5,
                max_packet_size: MAX_PACKET_SIZE,
                receive_maximum: u16::MAX,
                max_qos: QoS::ExactlyOnce,
                retains: true,
                keep_alive: KEEP_ALIVE,
            },
            wake: Arc::default(),
            stream: opened.map_err(|words| cannot(endpoint.reworded(words)))?,
            runtime,
            codec: Codec::new(Version::V5),
            input: BytesMut::new(),
            output: BytesMut::new(),
            last_read: Instant::now(),
            last_ping: Instant::now(),
            silent_since: None,
            last_id: 0,
            is_accepted: false,
        })
    }

    fn log_in(&mut self, version: Version) -> Result<(ReasonCode, Properties), Failure> {
        let mut connect = self.endpoint.connect(version).map_err(|error| self.failure(error))?;
        (connect.keep_alive, self.capacity.version) = (KEEP_ALIVE, version);
        if version != Version::V5 {
            // Mosquitto takes this many, and cannot say so.
            self.capacity.receive_maximum = 20;
        }
        self.send(&Packet::Connect(Box::new(connect)))?;
        match self.receive(Instant::now() + CONNECT_TIMEOUT)? {
            Some(Packet::ConnAck(connack)) => Ok((connack.reason, connack.properties)),
            _ => Err(self.failure("it did not answer the CONNECT")),
        }
    }

    pub(crate) fn failure(&self, problem: impl Display) -> Failure {
        Failure::Other(format!("{}: {problem}", self.endpoint))
    }

    fn broken(&self, error: io::Error) -> Failure {
        let is_closed = matches!(
            error.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        );
        self.failure(match (is_closed, self.is_accepted) {
            (true, true) => "it closed the connection".to_owned(),
            (true, false) => "it closed the connection; check the URL's scheme and port".to_owned(),
            _ => self.endpoint.reworded(Remote::explain(error)),
        })
    }

    pub(crate) fn new_id(&mut self) -> u16 {
        self.last_id = self.last_id % u16::MAX + 1;
        self.last_id
    }

    pub(crate) fn send(&mut self, packet: &Packet) -> Result<(), Failure> {
        if self.send_if_it_fits(packet)? {
            return Ok(());
        }
        Err(self.failure(format!("it takes no {} of this size", packet.packet_type())))
    }

    /// It goes out with those that follow, before the next read.
    pub(super) fn send_if_it_fits(&mut self, packet: &Packet) -> Result<bool, Failure> {
        let start = self.output.len();
        self.codec.encode(packet, &mut self.output).map_err(|error| self.failure(error))?;
        if self.output.len() - start > self.capacity.max_packet_size {
            self.output.truncate(start);
            return Ok(false);
        }
        if self.output.len() >= CHUNK {
            self.flush()?;
        }
        Ok(true)
    }

    /// However slow the line, it fails only if a whole chunk does not go in time.
    fn flush(&mut self) -> Result<(), Failure> {
        let (stream, output) = (&mut self.stream, self.output.split());
        let written = self.runtime.block_on(async {
            for chunk in output.chunks(CHUNK) {
                timeout(ANSWER_TIMEOUT, stream.write_all(chunk)).await??;
            }
            timeout(ANSWER_TIMEOUT, stream.flush()).await?
        });
        match written {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                Err(self.failure("it stopped reading"))
            }
            Err(error) => Err(self.parting_reason().unwrap_or_else(|| self.broken(error))),
        }
    }

    /// A broker that has closed may have said why before.
    fn parting_reason(&mut self) -> Option<Failure> {
        let deadline = Instant::now() + Duration::from_millis(100);
        loop {
            match self.take_packet() {
                Err(failure) => return Some(failure),
                Ok(Some(_)) => {}
                Ok(None) if Instant::now() < deadline && self.read(deadline).is_ok() => {}
                Ok(None) => return None,
            }
        }
    }

    /// Pings if that is due, and gives the time at which it is due next.
    pub(crate) fn keep_alive(&mut self) -> Result<Instant, Failure> {
        let interval = Duration::from_secs(self.capacity.keep_alive.into()) / 2;
        if self.last_ping.elapsed() >= interval {
            self.last_ping = Instant::now();
            self.silent_since.get_or_insert(self.last_ping);
            self.send(&Packet::PingReq)?;
            self.flush()?;
        }
        Ok(self.last_ping + interval)
    }

    /// A packet that has been read already.
    pub(super) fn take_packet(&mut self) -> Result<Option<Packet>, Failure> {
        match self.codec.decode(&mut self.input) {
            Ok(Some(Packet::Disconnect(Disconnect { reason, properties }))) => {
                let why = explained(reason, &properties);
                Err(self.failure(format!("it ended the connection: {why}")))
            }
            Ok(packet) => Ok(packet),
            Err(error) if self.is_accepted => {
                Err(self.failure(format!("what it sent is not valid MQTT: {error}")))
            }
            Err(_) => {
                Err(self.failure("it does not answer in MQTT; check the URL's scheme and port"))
            }
        }
    }

    /// `None` if no packet has come by `deadline`, or the wait was ended through `wake`.
    pub(crate) fn receive(&mut self, deadline: Instant) -> Result<Option<Packet>, Failure> {
        let mut is_over = false;
        loop {
            if let Some(packet) = self.take_packet()? {
                return Ok(Some(packet));
            }
            if is_over {
                return Ok(None);
            }
            self.flush()?;
            let until = deadline.min(self.keep_alive()?);
            is_over = self.read(until)? || Instant::now() >= deadline;
            if self.silent_since.is_some_and(|since| since.elapsed() >= ANSWER_TIMEOUT) {
                return Err(self.failure("it stopped answering"));
            }
        }
    }

    /// Waits for as long as the broker answers pings, or until it is woken.
    pub(super) fn wait(&mut self) -> Result<Option<Packet>, Failure> {
        self.receive(Instant::now() + Duration::from_secs(3600))
    }

    /// True if it was woken.
    fn read(&mut self, deadline: Instant) -> Result<bool, Failure> {
        self.input.reserve(CHUNK / 4);
        let Self { stream, input, wake, .. } = self;
        let read = self.runtime.block_on(async {
            tokio::select! {
                biased;
                read = timeout_at(deadline.into(), stream.read_buf(input)) => Some(read),
                () = wake.notified() => None,
            }
        });
        match read {
            Some(Ok(Ok(0))) => Err(self.broken(ErrorKind::UnexpectedEof.into())),
            Some(Ok(Err(error))) => Err(self.broken(error)),
            Some(Ok(Ok(_))) => {
                (self.last_read, self.silent_since) = (Instant::now(), None);
                Ok(false)
            }
            unread => Ok(unread.is_none()),
        }
    }

    /// Returns once the broker has handled everything, and fails if it objects to any of it.
    pub(super) fn close(mut self) -> Result<(), Failure> {
        // Before 5.0 a refusal is a close, which looks the same as the answer to a DISCONNECT.
        self.send(&Packet::PingReq)?;
        while !matches!(self.wait()?, Some(Packet::PingResp)) {}
        self.send(&Packet::Disconnect(Disconnect::default()))?;
        self.is_accepted = false;
        self.flush()?;
        // A ping can be answered ahead of messages that wait, and a DISCONNECT cannot.
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        while self.read(deadline).is_ok() {
            while self.take_packet()?.is_some() {}
            if Instant::now() >= deadline {
                return Err(
                    self.failure("it has not got through the last messages, so they may be lost")
                );
            }
        }
        Ok(())
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        if self.is_accepted {
            let _ = self.codec.encode(Packet::Disconnect(Disconnect::default()), &mut self.output);
        }
        let Self { stream, output, .. } = self;
        let leaving = async {
            stream.write_all(output).await?;
            stream.shutdown().await?;
            // A close with input unread is a reset, which may cost the broker our last packets.
            tokio::io::copy(stream, &mut tokio::io::sink()).await
        };
        let _ = self.runtime.block_on(async { timeout(Duration::from_millis(100), leaving).await });
    }
}

/// A reason code, with the broker's own words if it gave any.
pub(crate) fn explained(reason: ReasonCode, properties: &Properties) -> String {
    let words = properties.iter().find_map(|property| match property {
        Property::ReasonString(words) => {
            Some(format!(": {}", crate::terminal::text(words.as_bytes())))
        }
        _ => None,
    });
    format!("{reason}{}", words.unwrap_or_default())
}
