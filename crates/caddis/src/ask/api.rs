//! Requests to the admin API of a running broker.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use caddis_codec::wire::Quoted;
use serde_json::Value;

use crate::health::reachable;

const MAX_ANSWER: u64 = 1 << 30;

pub(crate) struct Api {
    /// A host and port.
    pub(crate) address: String,
    pub(crate) token: Option<String>,
    pub(crate) timeout: Duration,
}

pub(crate) fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let address = (reachable(host), port).to_socket_addrs()?.min().ok_or(ErrorKind::NotFound)?;
    let stream = TcpStream::connect_timeout(&address, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    Ok(stream)
}

/// Reads until the other side closes.
pub(crate) fn exchange(mut stream: impl Read + Write, request: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(request)?;
    let mut answer = Vec::new();
    stream.take(MAX_ANSWER).read_to_end(&mut answer)?;
    Ok(answer)
}

impl Api {
    /// The status and the body.
    pub(crate) fn get(&self, path: &str) -> io::Result<(u16, Value)> {
        let parts = self
            .address
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)));
        let (host, port) =
            parts.ok_or_else(|| io::Error::other("the address must be a host and port"))?;
        let bearer = self
            .token
            .as_ref()
            .map(|token| format!("Authorization: Bearer {token}\r\n"))
            .unwrap_or_default();
        // Under HTTP/1.0 the body is all that comes before the close.
        let request = format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n{bearer}\r\n");
        let answer = exchange(connect(host, port, self.timeout)?, request.as_bytes())?;
        let answer = String::from_utf8_lossy(&answer);
        let parsed = answer.split_once("\r\n\r\n").and_then(|(head, body)| {
            Some((head.split(' ').nth(1)?.parse().ok()?, serde_json::from_str(body).ok()?))
        });
        parsed.ok_or_else(|| {
            io::Error::other(format!(
                "it does not answer as Caddis's admin API does, but with {}",
                Quoted(&answer)
            ))
        })
    }
}
