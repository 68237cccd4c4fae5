//! What comes before MQTT on a TCP socket: a PROXY header, TLS and WebSocket, in that order.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{Files, Stream, proxy};
use crate::config::{ConfigError, Listener, parse_network};
use crate::events::{ClientCertificate, CloseCause, HEALTH_PROBE, HandshakeFault, Opening};
use caddis_codec::{ConnAck, Packet, Properties, Property, Version, wire};

/// How long a refused client has to take the reason, before unread input resets the connection.
const LINGER_TIME: Duration = Duration::from_millis(500);

/// The layers of one listener.
pub(crate) struct Layers {
    proxies: Vec<IpNet>,
    /// The proxies that name their clients in an HTTP header.
    http_proxies: Vec<IpNet>,
    pub(crate) packet_per_write: bool,
    /// What the socket must start with after any PROXY header, unless that is MQTT.
    first: Option<(Opening, &'static str)>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<Arc<super::Tls>>,
    #[cfg(feature = "websocket")]
    origins: Option<super::websocket::Origins>,
}

/// A connection that is ready for MQTT.
pub(crate) enum Opened {
    Plain(TcpStream),
    Wrapped(Box<dyn Stream>, Option<Arc<dyn ClientCertificate>>),
}

/// Why a handshake failed, with the connection if that is still there.
pub(crate) struct Failure {
    pub(crate) cause: CloseCause,
    stream: Option<Box<dyn Stream>>,
    reply: Vec<u8>,
}

impl Layers {
    /// Reads the listener's certificates.
    pub(crate) fn new(listener: &Listener, _files: &Files) -> Result<Self, ConfigError> {
        let scheme = listener.scheme();
        for (is_needed, feature, is_built) in [
            (scheme.has_tls(), "tls", cfg!(feature = "tls")),
            (scheme.has_websocket(), "websocket", cfg!(feature = "websocket")),
        ] {
            if is_needed && !is_built {
                return Err(ConfigError::new(format!("{listener} needs the {feature} feature")));
            }
        }
        let first = match (scheme.has_tls(), scheme.has_websocket()) {
            (true, _) => Some((Opening::Tls, "TLS")),
            (false, true) => Some((Opening::Http, "WebSocket without TLS")),
            (false, false) => None,
        };
        Ok(Self {
            proxies: listener.proxies.iter().filter_map(|text| parse_network(text)).collect(),
            http_proxies: listener
                .forwarded_for
                .iter()
                .filter_map(|it| parse_network(it))
                .collect(),
            packet_per_write: listener.packet_per_write,
            first,
            #[cfg(feature = "tls")]
            tls: scheme.has_tls().then(|| super::Tls::new(listener, _files)).transpose()?,
            #[cfg(feature = "websocket")]
            origins: scheme
                .has_websocket()
                .then(|| super::websocket::Origins::new(&listener.origins)),
        })
    }

    /// Whether MQTT starts with the first byte.
    pub(crate) fn is_empty(&self) -> bool {
        self.proxies.is_empty() && self.first.is_none()
    }

    /// Reads any PROXY header, and gives the socket back with the client's true address.
    pub(crate) async fn locate(
        &self,
        socket: TcpStream,
        address: SocketAddr,
    ) -> Result<(TcpStream, SocketAddr), Failure> {
        if self.proxies.is_empty() {
            return Ok((socket, address));
        }
        let (mut socket, opening) = sniff(socket).await?;
        if !self.proxies.iter().any(|network| network.contains(&address.ip())) {
            return Err(Failure::new(HandshakeFault::NotAProxy, socket));
        }
        if opening != Opening::Proxy {
            return Err(Failure::new(HandshakeFault::NoProxyHeader(opening), socket));
        }
        let source = proxy::read_header(&mut socket).await?;
        Ok((socket, source.map_or(address, super::canonical)))
    }

    /// Whether a client's true address comes only with its WebSocket request.
    pub(crate) fn is_http_proxy(&self, address: IpAddr) -> bool {
        self.http_proxies.iter().any(|network| network.contains(&address))
    }

    /// Runs the TLS and WebSocket handshakes, and gives the client's address if a proxy names it.
    /// `_is_unguarded` is asked when a web page connects.
    pub(crate) async fn open(
        &self,
        socket: TcpStream,
        from: IpAddr,
        _is_unguarded: impl Fn() -> bool,
    ) -> Result<(Opened, Option<IpAddr>), Failure> {
        let _proxies = if self.is_http_proxy(from) { &self.http_proxies[..] } else { &[] };
        let (socket, found) = sniff(socket).await?;
        if let Some((_, expected)) = self.first.filter(|(opening, _)| *opening != found) {
            return Err(Failure::new(HandshakeFault::Mismatch { found, expected }, socket));
        }
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return self.open_tls(tls, socket, _proxies, _is_unguarded).await;
        }
        #[cfg(feature = "websocket")]
        if let Some(origins) = &self.origins {
            let (stream, client) =
                super::websocket::accept(socket, origins, _proxies, _is_unguarded).await?;
            return Ok((Opened::Wrapped(stream, None), client));
        }
        Ok((Opened::Plain(socket), None))
    }

    #[cfg(feature = "tls")]
    async fn open_tls(
        &self,
        tls: &Arc<super::Tls>,
        socket: TcpStream,
        _proxies: &[IpNet],
        _is_unguarded: impl Fn() -> bool,
    ) -> Result<(Opened, Option<IpAddr>), Failure> {
        let (stream, found, certificate) = tls.accept(socket).await?;
        let mismatch = |expected| HandshakeFault::Mismatch { found, expected };
        #[cfg(feature = "websocket")]
        if let Some(origins) = &self.origins {
            if found != Opening::Http {
                return Err(Failure::new(mismatch("WebSocket inside TLS"), stream));
            }
            let (stream, client) =
                super::websocket::accept(stream, origins, _proxies, _is_unguarded).await?;
            return Ok((super::tls::opened(stream, certificate)?, client));
        }
        if matches!(found, Opening::Http | Opening::Tls) {
            return Err(Failure::new(mismatch("MQTT inside TLS"), stream));
        }
        Ok((super::tls::opened(Box::new(stream), certificate)?, None))
    }
}

/// Waits for the first bytes, and leaves them in the socket.
///
/// `caddis health` is answered here, since it has no client certificate and is not a proxy.
async fn sniff(socket: TcpStream) -> Result<(TcpStream, Opening), Failure> {
    let mut bytes = [0; 64];
    // Load balancers end their probes with a reset as often as with a close.
    let Ok(length @ 1..) = socket.peek(&mut bytes).await else {
        return Err(CloseCause::Silent.into());
    };
    let (bytes, mark) = (&bytes[..length], HEALTH_PROBE.as_bytes());
    match Opening::of(bytes) {
        // It is both the client id and the Authentication Method of the probe.
        Opening::Mqtt if bytes.windows(mark.len()).filter(|text| *text == mark).count() == 2 => {
            Err(Failure::new(CloseCause::HealthProbe(None), socket))
        }
        opening => Ok((socket, opening)),
    }
}

/// The cause for an error of the socket during `stage`.
pub(super) fn interrupted(error: io::Error, stage: &'static str) -> CloseCause {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            HandshakeFault::Abandoned(stage).into()
        }
        _ => CloseCause::Network(error),
    }
}

impl Failure {
    /// Answers `caddis health`, if that is who it was, with a CONNACK that names any trouble.
    pub(crate) fn with_health(mut self, trouble: impl FnOnce() -> Option<&'static str>) -> Self {
        if let CloseCause::HealthProbe(found) = &mut self.cause {
            *found = trouble();
            let properties =
                Properties::encode(found.map(Property::ReasonString)).unwrap_or_default();
            let reason = self.cause.reason_code().unwrap_or_default();
            let connack = Packet::ConnAck(ConnAck { session_present: false, reason, properties });
            let _ = wire::put_packet(&connack, Version::V5, &mut self.reply);
        }
        self
    }
    pub(super) fn new(cause: impl Into<CloseCause>, stream: impl Stream + 'static) -> Self {
        Self { cause: cause.into(), stream: Some(Box::new(stream)), reply: Vec::new() }
    }

    pub(super) fn with_reply(self, reply: Vec<u8>) -> Self {
        Self { reply, ..self }
    }

    /// Closes the connection so that the reply, or a TLS alert, reaches the client.
    pub(crate) async fn see_out(self) {
        let Some(mut stream) = self.stream else { return };
        let closing = async {
            stream.write_all(&self.reply).await?;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER_TIME, closing).await;
    }
}

impl From<CloseCause> for Failure {
    fn from(cause: CloseCause) -> Self {
        Self { cause, stream: None, reply: Vec::new() }
    }
}
