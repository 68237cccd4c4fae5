//! The client's side of each transport.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use caddis_codec::Connect;
use socket2::Socket;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, ClientConnection, SupportedProtocolVersion};

use super::pki::Credentials;
use crate::support::*;

pub(super) const EVERY_TLS: [&SupportedProtocolVersion; 2] =
    [&rustls::version::TLS12, &rustls::version::TLS13];
pub(super) const MQTT: &str = "Sec-WebSocket-Protocol: mqtt";

/// How to reach one listener.
#[derive(Clone)]
pub(crate) struct Dial {
    pub(super) url: String,
    ca: String,
    /// Shared between connections, so that they resume sessions where they can.
    tls: Arc<ClientConfig>,
    /// Sent before anything else.
    pub(super) preamble: Vec<u8>,
}

// ring is the one provider that is built in.
#[allow(deprecated)]
fn tls_settings(
    ca: &str,
    version: &'static SupportedProtocolVersion,
    own: Option<&Credentials>,
) -> Arc<ClientConfig> {
    let certificates = |pem: &str| -> Vec<_> {
        CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::unwrap).collect()
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(certificates(ca));
    let builder =
        ClientConfig::builder_with_protocol_versions(&[version]).with_root_certificates(roots);
    let Some(own) = own else { return Arc::new(builder.with_no_client_auth()) };
    // This way rustls does not judge the pair, so the broker gets to.
    let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
    let key = rustls::crypto::ring::sign::any_supported_type(&key).unwrap();
    let pair = SingleCertAndKey::from(CertifiedKey::new(certificates(&own.cert), key));
    Arc::new(builder.with_client_cert_resolver(Arc::new(pair)))
}

impl Dial {
    pub(crate) fn new(url: &str, ca: &str) -> Self {
        let tls = tls_settings(ca, EVERY_TLS[1], None);
        Self { url: url.to_owned(), ca: ca.to_owned(), tls, preamble: Vec::new() }
    }

    pub(super) fn with_tls(
        &self,
        version: &'static SupportedProtocolVersion,
        own: Option<&Credentials>,
    ) -> Self {
        Self { tls: tls_settings(&self.ca, version, own), ..self.clone() }
    }

    pub(crate) fn showing(&self, own: &Credentials) -> Self {
        self.with_tls(EVERY_TLS[1], Some(own))
    }

    pub(crate) fn after(&self, preamble: impl AsRef<[u8]>) -> Self {
        Self { preamble: preamble.as_ref().to_vec(), ..self.clone() }
    }

    /// The same port, in another protocol.
    pub(super) fn speaking(&self, scheme: &str) -> Self {
        Self { url: format!("{scheme}://{}", self.parts().1), ..self.clone() }
    }

    fn parts(&self) -> (&str, &str) {
        self.url.split_once("://").unwrap()
    }

    /// The socket, and a stream over it that has any TLS but no WebSocket yet.
    pub(super) fn stream(&self) -> (Socket, Box<dyn Duplex>) {
        let mut socket: Socket = match self.parts() {
            ("unix", path) => UnixStream::connect(path).unwrap().into(),
            (_, address) => TcpStream::connect(address).unwrap().into(),
        };
        let _ = socket.set_tcp_nodelay(true);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(&self.preamble).unwrap();
        let copy = socket.try_clone().unwrap();
        if !matches!(self.parts().0, "mqtts" | "wss") {
            return (socket, Box::new(copy));
        }
        let tls = ClientConnection::new(self.tls.clone(), "127.0.0.1".try_into().unwrap());
        (socket, Box::new(rustls::StreamOwned::new(tls.unwrap(), copy)))
    }

    fn layers(&self) -> io::Result<(Socket, Box<dyn Duplex>)> {
        let (socket, mut stream) = self.stream();
        if !self.url.starts_with("ws") {
            return Ok((socket, stream));
        }
        stream.write_all(request("/mqtt", &[MQTT]).as_bytes())?;
        match read_head(&mut stream)? {
            head if head.starts_with("HTTP/1.1 101") => {
                Ok((socket, Box::new(Framed { stream, unread: io::Cursor::default() })))
            }
            head => Err(io::Error::other(head)),
        }
    }

    #[track_caller]
    pub(crate) fn open(&self, version: Version) -> Client {
        let (socket, stream) = self.layers().unwrap();
        Client::over(socket, stream, version)
    }

    #[track_caller]
    pub(crate) fn accept(&self, connect: Connect) -> Client {
        let mut client = self.open(connect.version);
        client.send(connect);
        client.expect_accepted();
        client
    }

    #[track_caller]
    pub(crate) fn client(&self, client_id: &str) -> Client {
        self.accept(connect(V5, client_id))
    }

    /// A CONNECT gets no CONNACK. Gives the client's own error.
    #[track_caller]
    pub(super) fn expect_turned_away(&self) -> String {
        let mut first = [0];
        let outcome = self.layers().and_then(|(_, mut stream)| {
            stream.write_all(&encode(V5, connect(V5, "stranger")))?;
            stream.read_exact(&mut first)
        });
        let Err(error) = outcome else { panic!("the broker answered with {first:02X?}") };
        assert_ne!(error.kind(), ErrorKind::WouldBlock, "the connection stayed open");
        error.to_string()
    }
}

/// With the key of the example in RFC 6455.
pub(super) fn request(path: &str, headers: &[&str]) -> String {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    format!(
        "GET {path} HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n\
         Connection: keep-alive, Upgrade\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n{headers}\r\n"
    )
}

pub(super) fn read_head(stream: &mut impl Read) -> io::Result<String> {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte)?;
        head.push(byte[0].into());
    }
    Ok(head)
}

/// A masked frame. `first` has the FIN bit and the opcode.
pub(super) fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let length = match payload.len() {
        length @ ..126 => vec![0x80 | length as u8],
        length @ ..65_536 => [&[0xFE][..], &(length as u16).to_be_bytes()].concat(),
        length => [&[0xFF][..], &(length as u64).to_be_bytes()].concat(),
    };
    let mask = fastrand::u32(..).to_be_bytes();
    let masked = payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask);
    [first].into_iter().chain(length).chain(mask).chain(masked).collect()
}

/// The first byte and the payload of the broker's next frame.
pub(super) fn read_frame(stream: &mut impl Read) -> io::Result<(u8, Vec<u8>)> {
    let (mut start, mut length) = ([0; 2], [0; 8]);
    stream.read_exact(&mut start)?;
    match start[1] {
        short @ ..126 => length[7] = short,
        126 => stream.read_exact(&mut length[6..])?,
        127 => stream.read_exact(&mut length)?,
        _ => panic!("the broker masked a frame"),
    }
    let mut payload = vec![0; u64::from_be_bytes(length) as usize];
    stream.read_exact(&mut payload)?;
    Ok((start[0], payload))
}

struct Framed {
    stream: Box<dyn Duplex>,
    unread: io::Cursor<Vec<u8>>,
}

impl Read for Framed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.position() == self.unread.get_ref().len() as u64 {
            match read_frame(&mut self.stream)? {
                (0x82, payload) => self.unread = io::Cursor::new(payload),
                (first, _) => assert_eq!(first, 0x88),
            }
        }
        self.unread.read(buffer)
    }
}

impl Write for Framed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write_all(&frame(0x82, bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
